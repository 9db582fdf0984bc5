"""Rows that are nonlinear in their parameters. Every optimum is derived by hand, or published."""

import math
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib import pyros

import polysuperset as ps
from polysuperset.studies.benchmark import problems

NONLINEAR = [
    *("watson_2", "watson_3", "watson_8", "chebyshev", "least_squares", "noisy_point", "defined_variable"),
    *("two_stage_static", "two_stage_affine", "hydro_static", "hydro_affine", "reactor_static", "reactor_affine"),
]


def ceiling_of(function, nominal):
    """Minimize x subject to function(u) <= x. The optimum is the function's largest value."""
    m = pyo.ConcreteModel()
    m.u = pyo.Param(range(len(nominal)), initialize=dict(enumerate(nominal)), mutable=True)
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=m.x)
    m.row = pyo.Constraint(expr=function(m.u) <= m.x)
    return m


def spike(u, width=1e-5, at=0.3217):
    return 2 * pyo.exp(-(((u - at) / width) ** 2))


def assert_optimal(result, optimum):
    assert result.status == "optimal", result.message
    assert result.objective == pytest.approx(optimum, rel=2e-6, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", NONLINEAR)
def test_published_problems(name):
    case = problems.make(name, 0)
    stated = case.state()
    result = ps.solve(stated.model, stated.uncertainty(), **stated.options)
    assert result.status == "optimal", result.message
    assert stated.unit * result.objective == pytest.approx(case.reference(), rel=1e-5)
    has_counterpart = name in ("defined_variable", "noisy_point")  # a linear state, and a side chosen in advance
    assert ("restricted" in set(result.history["phase"])) != has_counterpart
    if "reactor" not in name:  # whose audit spends its time on the 0/0 of the mean temperature difference
        assert (ps.audit(stated.model, stated.uncertainty(), result=result)["relative_violation"] <= 1e-7).all()


class Disc(ps.UncertaintySet):
    dim = 2

    def support(self, direction):
        return np.asarray(direction) / np.linalg.norm(direction)

    def project(self, point):
        return np.asarray(point) / max(1, np.linalg.norm(point))


class Ring(pyros.UncertaintySet):
    """1 <= |u| <= 2"""

    dim = 2
    geometry = pyros.uncertainty_sets.Geometry.GENERAL_NONLINEAR
    parameter_bounds = ((-2, 2), (-2, 2))

    def set_as_constraint(self, uncertain_params=None, block=None):
        block = pyo.ConcreteModel() if block is None else block
        if uncertain_params is None:
            block.u = uncertain_params = pyo.Var(range(2))
        u = list(uncertain_params.values() if hasattr(uncertain_params, "values") else uncertain_params)
        block.ring = pyo.Constraint(expr=(1, u[0] ** 2 + u[1] ** 2, 4))
        return pyros.uncertainty_sets.UncertaintyQuantification(block, [block.ring], u, [])

    def point_in_set(self, point):
        return 1 <= np.linalg.norm(point) <= 2


SIMPLEX = ps.Polytope([[1, 1], [-1, -1], [-1, 0], [0, -1]], [1, -1, 0, 0])


@pytest.mark.parametrize(
    ("region", "optimum"),
    [
        (ps.Box([-1, -1], [2, 1]), 2),
        (ps.Ellipsoid([0, 0], radii=[1, 2]), 1),
        (ps.Budget([0, 0], [1, 1], 1), 0.25),
        (ps.NormBall([0, 0], [1, 1], 4), 0.5**0.5),
        (ps.Scenarios([[1, 0], [0, 1], [0.3, 0.3]]), 0.09),  # their hull would give 0.25
        (SIMPLEX, 0.25),
        (ps.Divergence([0.45, 0.55], 0.1), 0.25),
        (ps.Smooth(lambda u: [u[0] ** 4 + u[1] ** 4 - 1], [-1, -1], [1, 1]), 0.5**0.5),
        (ps.Box([0, 0], [1, 0.6]) & ps.Ellipsoid([0, 0], radii=1), 0.48),
        (pyros.BoxSet([(0, 1), (0, 3)]), 3),
        (Ring(), 2),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_kind_of_set(region, optimum):
    m = ceiling_of(lambda u: pyo.sinh(u[0] * u[1]), [0.3, 0.3])
    assert_optimal(ps.solve(m, [(m.u, region)]), math.sinh(optimum))


def test_a_ring_is_not_its_hull():
    m = ceiling_of(lambda u: -((u[0] - 0.2) ** 2) - u[1] ** 2, [1.5, 0])
    assert_optimal(ps.solve(m, [(m.u, Ring())]), -0.64)


def test_an_affine_row_over_a_nonconvex_set():
    m = ceiling_of(lambda u: 3 * u[0] + 4 * u[1], [1.5, 0])
    assert_optimal(ps.solve(m, [(m.u, Ring())]), 10)


def test_a_concave_row_needs_only_a_sets_support():
    m = ceiling_of(lambda u: -((u[0] - 2) ** 2) - (u[1] - 2) ** 2, [0, 0])
    assert_optimal(ps.solve(m, [(m.u, Disc())]), -((8**0.5 - 1) ** 2))


def test_a_set_without_formulas_leaves_a_general_row_unproven():
    m = ceiling_of(lambda u: pyo.sin(u[0] * u[1]), [0, 0])
    result = ps.solve(m, [(m.u, Disc())])
    assert result.status == "unproven"
    assert "'row'" in result.message and "formulas" in result.message
    assert m.x.value == pytest.approx(math.sin(0.5), rel=1e-5)


def test_pairs_vary_independently():
    m = ceiling_of(lambda u: u[0] * pyo.sin(u[1]), [1, 1])
    result = ps.solve(m, [([m.u[0]], ps.Scenarios([[1], [-3], [2]])), ([m.u[1]], ps.Box([0], [3]))])
    assert_optimal(result, 2)
    assert result.worst_case["row"] == pytest.approx({"u[0]": 2, "u[1]": math.pi / 2}, abs=1e-3)


@pytest.mark.parametrize("width", [1e-3, 1e-5, 1e-7])
def test_a_spike_is_found_however_narrow(width):
    m = ceiling_of(lambda u: spike(u[0], width) + 0.5 * u[0] ** 2, [0])
    result = ps.solve(m, [(m.u, ps.Box([-1], [1]))])
    assert_optimal(result, 2 + 0.5 * 0.3217**2)
    assert result.worst_case["row"]["u[0]"] == pytest.approx(0.3217, abs=width)


def test_a_spike_in_the_objective_over_a_disc():
    m = ceiling_of(lambda u: 0 * u[0] + 1, [0, 0])
    m.cost.expr = m.x + spike(m.u[0], 1e-4) * spike(m.u[1], 1e-4, at=-0.6)
    assert_optimal(ps.solve(m, [(m.u, ps.Ellipsoid([0, 0], radii=1))]), 5)


@pytest.mark.parametrize(
    ("function", "region", "optimum"),
    [
        (lambda u: sum(pyo.log(2 + u[k]) for k in u), ps.Budget([0] * 12, [1] * 12, 6), 12 * math.log(2.5)),
        (lambda u: sum(pyo.cosh(u[k] + 0.1) for k in u), ps.Box([-1] * 12, [1] * 12), 12 * math.cosh(1.1)),
        (
            lambda u: pyo.exp(u[0] * u[1] - sum(u[k] ** 2 for k in range(2, 12))),
            ps.Ellipsoid([0] * 12, radii=2),
            math.e**2,
        ),
        (lambda u: sum(pyo.sin(2 * u[k]) for k in u), ps.Box([-1] * 12, [1] * 12), 12),
    ],
    ids=["concave", "convex", "quadratic", "neither"],
)
def test_a_dozen_parameters(function, region, optimum):
    m = ceiling_of(function, [0] * 12)
    assert_optimal(ps.solve(m, [(m.u, region)]), optimum)


def test_the_square_of_a_parameter_is_not_a_parameter_of_its_own():
    """u**2 - 4 u is at most 0 on [0, 4]. With u and its square apart, it would seem to reach 16."""
    m = ceiling_of(lambda u: u[0] ** 2 - 4 * u[0] + 4, [1])
    result = ps.solve(m, [(m.u, ps.Box([0], [4]))])
    assert_optimal(result, 4)
    assert result.certified


def mixed(integer=False):
    """y <= 2 by the affine row at its worst, and x <= 7.5 / e by the other."""
    m = pyo.ConcreteModel()
    m.a = pyo.Param(range(2), initialize=0, mutable=True)
    m.w = pyo.Param(initialize=0, mutable=True)
    m.x = pyo.Var(bounds=(0, 10), domain=pyo.Integers if integer else pyo.Reals)
    m.y = pyo.Var(bounds=(0, 10))
    m.gain = pyo.Objective(expr=m.x + m.y, sense=pyo.maximize)
    m.affine = pyo.Constraint(expr=(1 + 0.3 * m.a[0] + 0.4 * m.a[1]) * m.y <= 3)
    m.curved = pyo.Constraint(expr=pyo.exp(pyo.sin(3 * m.w)) * m.x <= 7.5)
    return m, [(m.a, ps.Ellipsoid([0, 0], radii=1)), (m.w, ps.Box([-1], [1]))]


def test_beside_affine_rows_with_duals():
    result = ps.solve(*mixed())
    assert_optimal(result, 2 + 7.5 / math.e)
    assert result.certified
    assert result.duals == pytest.approx({"affine": 1 / 1.5, "curved": 1 / math.e}, rel=1e-4)


def test_integers():
    result = ps.solve(*mixed(integer=True))
    assert_optimal(result, 4)
    assert result.values["x"] == 2


def test_integers_over_a_set_with_no_cone_form():
    m, uncertainty = mixed(integer=True)
    m.curved.set_value((2 + m.a[0]) * m.x <= 7.5)
    assert_optimal(ps.solve(m, [(m.a, Disc())]), 4)


def test_the_method_can_be_asked_for_on_an_affine_model():
    m, uncertainty = mixed()
    m.curved.deactivate()
    result = ps.solve(m, uncertainty[:1], method="restricted")
    assert_optimal(result, 12)
    assert set(result.history["phase"]) == {"restricted"}


def test_globally_leaves_a_local_valley():
    m = ceiling_of(lambda u: -5 + 0 * u[0], [0])
    m.x.bounds = (-5, 5)
    m.x.value = 4
    m.cost.expr = (m.x + 1) ** 2
    m.apart = pyo.Constraint(expr=(m.x + m.u[0]) ** 2 >= 4)
    result = ps.solve(m, [(m.u, ps.Box([-1], [1]))], globally=True)
    assert_optimal(result, 4)
    assert result.certified


@pytest.mark.parametrize("second", [lambda u: u**2, pyo.exp], ids=["polynomial", "exponential"])
def test_an_equality_matches_its_coefficients(second):
    m = ceiling_of(lambda u: -10 + 0 * u[0], [0.5, 0.5])
    m.y = pyo.Var(range(3))
    u, v = m.u.values()
    m.match = pyo.Constraint(expr=m.y[0] * u * v + m.y[1] * second(u) + m.y[2] == 2 * u * v + m.x * second(u) + 1)
    m.cost.expr = (m.x - 3) ** 2 + m.y[1] ** 2 + m.y[0]
    result = ps.solve(m, [(m.u, ps.Box([0, 0], [1, 1]))], identities=[m.match])
    assert_optimal(result, 6.5)
    assert [m.y[k].value for k in range(3)] == pytest.approx([2, 1.5, 1], abs=1e-3)


def test_an_equality_that_cannot_hold():
    m = ceiling_of(lambda u: u[0] ** 2, [0.5])
    m.row.set_value(m.u[0] ** 2 == m.x)
    assert ps.solve(m, [(m.u, ps.Box([0], [1]))], identities=[m.row]).status == "infeasible"


def test_infeasible_only_at_a_spike():
    m = ceiling_of(lambda u: spike(u[0]), [0])
    m.x.setub(1.5)
    result = ps.solve(m, [(m.u, ps.Box([-1], [1]))])
    assert result.status == "infeasible"
    assert result.nominal_feasible
    assert result.worst_case["row"]["u[0]"] == pytest.approx(0.3217, abs=1e-5)
    assert m.x.value is None


def test_unbounded():
    m = ceiling_of(lambda u: u[0] ** 2, [0])
    m.cost.expr = -m.x
    assert ps.solve(m, [(m.u, ps.Box([-1], [1]))]).status == "unbounded"


def test_bounded_only_by_a_spike():
    m = ceiling_of(lambda u: 0 * u[0], [0])
    m.cost.expr = -m.x
    m.cap = pyo.Constraint(expr=(spike(m.u[0], 1e-3) - 1) * m.x <= 3)
    assert_optimal(ps.solve(m, [(m.u, ps.Box([-1], [1]))]), -3)


def test_a_row_that_is_undefined_in_part_of_the_set():
    m = ceiling_of(lambda u: pyo.log(u[0]), [1])
    with pytest.raises(ps.InputError, match=r"'row' is undefined at u\[0\] = -"):
        ps.solve(m, [(m.u, ps.Box([-1], [2]))])


def test_a_nominal_value_outside_the_set_is_no_sample():
    m = ceiling_of(lambda u: u[0] ** 2, [5])
    assert_optimal(ps.solve(m, [(m.u, ps.Box([0], [2]))]), 4)


def test_max_iter_returns_no_broken_point():
    m = ceiling_of(lambda u: spike(u[0]), [0])
    result = ps.solve(m, [(m.u, ps.Box([-1], [1]))], max_iter=1)
    assert (result.status, result.termination) == ("undecided", "iteration_limit")
    assert result.bound <= 2 and m.x.value is None


def test_a_stubborn_proof_keeps_the_time_limit():
    """The row is an identity that no argument here can see, in six parameters."""
    m = ceiling_of(
        lambda u: sum(2 * pyo.sin(u[k] * u[k - 1]) ** 2 + pyo.cos(2 * u[k] * u[k - 1]) for k in range(1, 6)), [0] * 6
    )
    began = time.perf_counter()
    result = ps.solve(m, [(m.u, ps.Box([-3] * 6, [3] * 6))], time_limit=3)
    assert time.perf_counter() - began < 1.2 * 3 + 2
    assert result.status in ("unproven", "feasible")
    assert m.x.value >= 5 - 1e-6


def test_a_row_that_is_active_along_a_curve():
    """Watson's problem 9, whose optimum is -12."""
    m = ceiling_of(lambda u: 0 * u[0], [0, 0])
    a, b = m.u.values()
    m.c = pyo.Var(range(6), bounds=(-100, 100))
    m.cost.expr = m.x - 4 * m.c[0] - 2 / 3 * (m.c[3] + m.c[5])
    fit = m.c[0] + m.c[1] * a + m.c[2] * b + m.c[3] * a**2 + m.c[4] * a * b + m.c[5] * b**2
    m.below = pyo.Constraint(expr=fit <= 3 + (a - b) ** 2 * (a + b) ** 2)
    result = ps.solve(m, [(m.u, ps.Box([-1, -1], [1, 1]))], time_limit=20)
    assert result.status in ("optimal", "feasible")
    assert result.bound <= -12 + 1e-6 and -12 - 1e-6 <= result.objective <= -11.9


def test_audit_follows_each_row_to_its_worst_case():
    m = ceiling_of(lambda u: spike(u[0]), [0])
    m.slack = pyo.Constraint(expr=(-9, pyo.sin(4 * m.u[0]), m.x + 4))
    m.affine = pyo.Constraint(expr=m.u[0] <= m.x)
    m.x.value = 0.5
    table = ps.audit(m, [(m.u, ps.Box([-1], [1]))])
    assert table["violation"].to_dict() == pytest.approx({"row": 1.5, "slack": -3.5, "affine": 0.5})
    assert table["worst_case"]["row"]["u[0]"] == pytest.approx(0.3217, abs=1e-6)
    assert table["proven"].all()


def test_audit_says_what_it_could_not_prove():
    m = ceiling_of(lambda u: pyo.sin(u[0] * u[1]), [0, 0])
    m.x.value = 1
    table = ps.audit(m, [(m.u, Disc())])
    assert table["violation"]["row"] == pytest.approx(math.sin(0.5) - 1, abs=1e-5)
    assert not table["proven"]["row"]


@pytest.mark.parametrize("far", [1e5, 1e8, 1e11])
@pytest.mark.parametrize("sign", [1, -1])
def test_idle_bounds_leave_no_gap(far, sign):
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=0, mutable=True)
    m.x = pyo.Var([0, 1], bounds=(-far, far))
    m.cost = pyo.Objective(expr=sign * m.x[0] + m.x[1])
    m.first = pyo.Constraint(expr=sign * m.x[0] >= pyo.cosh(m.u))
    m.second = pyo.Constraint(expr=m.x[1] >= m.u**3)
    result = ps.solve(m, [(m.u, ps.Box(-1, 2))])
    assert result.status == "optimal" and result.objective == pytest.approx(np.cosh(2) + 8, rel=1e-6)


def test_a_soft_maximum_of_parameters_is_proven():
    m = pyo.ConcreteModel()
    m.u = pyo.Param([0, 1], initialize=0, mutable=True)
    m.x = pyo.Var(bounds=(0, 9))
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.limit = pyo.Constraint(expr=pyo.log(pyo.exp(m.u[0] * m.x) + pyo.exp(m.u[1])) <= 3)
    result = ps.solve(m, [(m.u, ps.Box([-1, -1], [1, 1]))])
    assert result.status == "optimal" and result.objective == pytest.approx(np.log(np.exp(3) - np.e), rel=1e-6)
