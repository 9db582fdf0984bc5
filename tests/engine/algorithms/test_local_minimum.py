"""On a nonconvex model, "optimal" is a local optimum, and not an inflection, a saddle or a flat start."""

import pyomo.environ as pyo
import pytest
from models import blank
from pytest import approx

import polysuperset as ps
from polysuperset.engine.backends import nlp

SPREAD = ps.Box(1, 2)
# The second puts the parameter inside a function, which calls for the restricted route. Both are 1 at their least.
FACTORS = {"affine": lambda u: u, "restricted": lambda u: 1 + pyo.log(u)}
TRAPS = {  # the cost, the number of variables, their bounds and start, and the only local minimum
    "inflection": (lambda x: x[0] ** 5, 1, (-1, 1), 0.7, -1),
    "inflection where the worst case flips": (lambda x: x[0] ** 3 / 27, 1, (-3, 3), 2, -1),
    "many inflections": (lambda x: sum((v - 0.25) ** 3 for v in x.values()), 8, (-0.75, 1), 0.9, -8),
    "flat start": (lambda x: -pyo.exp(-((x[0] - 3) ** 2)), 1, (None, None), 12, -1),
    "flat start in a plane": (lambda x: -pyo.exp(-((x[0] - 3) ** 2) - (x[1] + 2) ** 2), 2, (None, None), 9, -1),
    "flat start at a bound": (lambda x: -pyo.exp(-2 * (x[0] - 9) ** 2), 1, (0, 10), 0, -1),
    "flat start far from a narrow well": (lambda x: -pyo.exp(-4 * (x[0] - 7) ** 2), 1, (0, 10), 0, -1),
    "flat start before a narrow well": (lambda x: -pyo.exp(-10 * (x[0] - 5.5) ** 2), 1, (0, 10), 0, -1),
    "underflow, far from the origin": (lambda x: -pyo.exp(-30 * (x[0] - 60) ** 2), 1, (None, None), 0, -1),
    "underflow in a long tail": (lambda x: -x[0] * pyo.exp(1 - x[0]), 1, (0, 5000), 4000, -1),
    "underflow in many terms": (lambda x: -sum(pyo.exp(-50 * (x[k] - k) ** 2) for k in x), 6, (-9, 20), 15, -6),
    "flat top": (lambda x: -(x[0] ** 8), 1, (-1, 1), 0, -1),
}


@pytest.mark.parametrize("route", FACTORS)
@pytest.mark.parametrize("trap", TRAPS)
def test_a_stationary_point_that_is_no_minimum_is_left(trap, route):
    cost, count, bounds, start, least = TRAPS[trap]
    m = blank(count, bounds=bounds, initialize=start)
    m.cost = pyo.Objective(expr=FACTORS[route](m.u[0]) * cost(m.x))
    result = ps.solve(m, [(m.u, SPREAD)])
    assert result.status == "optimal" and result.objective == approx(least, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "superset", "polak"])
def test_an_inflection_that_only_a_curved_constraint_shows(method):
    """Along y = x**2 the cost is x**3, though the Lagrangian is flat along the tangent at the origin."""
    m = blank(2, bounds=(-1, 4), initialize=0.5)
    m.parabola = pyo.Constraint(expr=m.x[1] == m.x[0] ** 2)
    m.cost = pyo.Objective(expr=m.x[0] * m.x[1])
    m.idle = pyo.Constraint(expr=m.u[0] * m.x[0] <= 9)
    assert ps.solve(m, [(m.u, SPREAD)], method=method).objective == approx(-1, rel=1e-5)


def test_the_way_off_a_plateau_passes_over_a_well_that_is_infeasible():
    m = blank(2, bounds=lambda m, k: (0, (100, 1)[k]), initialize=lambda m, k: (85, 0)[k])
    m.floor = pyo.Constraint(expr=m.x[0] + m.x[1] >= 15)
    m.cost = pyo.Objective(expr=-m.u[0] * (3 * pyo.exp(-30 * (m.x[0] - 5) ** 2) + pyo.exp(-30 * (m.x[0] - 33) ** 2)))
    assert ps.solve(m, [(m.u, SPREAD)]).objective == approx(-1, rel=1e-5)


@pytest.mark.slow
def test_a_solver_that_gives_up_on_a_plateau_has_found_no_optimum():
    """The long sum becomes a variable of its own, and Ipopt runs out of iterations."""
    m = blank(36, bounds=(-50, 50), initialize=30)
    m.cost = pyo.Objective(expr=-m.u[0] * pyo.exp(-sum((m.x[k] - k / 9) ** 2 for k in m.x)))
    assert ps.solve(m, [(m.u, SPREAD)]).objective == approx(-1, rel=1e-5)


def test_a_start_that_overflows_is_replaced():
    m = blank(2, bounds=lambda m, k: ((None, None), (1, 2))[k], initialize=lambda m, k: (800, 1)[k])
    m.gain = pyo.Objective(expr=m.x[0], sense=pyo.maximize)
    m.limit = pyo.Constraint(expr=m.u[0] * pyo.exp(m.x[0]) * m.x[1] <= 2)
    assert ps.solve(m, [(m.u, SPREAD)]).objective == approx(0, abs=1e-6)


def test_a_strict_minimum_costs_no_restart(monkeypatch):
    solves, honest = [], nlp.solve
    monkeypatch.setattr(nlp, "solve", lambda *arguments: (solves.append(1), honest(*arguments))[1])
    m = blank(2, bounds=(0, 10), initialize=1)
    m.area = pyo.Objective(expr=m.x[0] * m.x[1], sense=pyo.maximize)
    m.fence = pyo.Constraint(expr=m.u[0] * m.x[0] + m.x[1] <= 8)
    assert ps.solve(m, [(m.u, SPREAD)]).objective == approx(8) and len(solves) == 1
