"""Kinds of model that trip a smooth local solver, or a careless proof. Each runs by default and with moving cuts."""

import copy
import io
import pickle
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from models import blank
from pytest import approx

import polysuperset as ps
from polysuperset.engine.algebra.reader import Reader

INTERVAL = ps.Box(1, 2)


@pytest.fixture(params=["auto", "moving"])
def solve(request):
    return lambda m, region=INTERVAL, **options: ps.solve(m, [(m.u, region)], method=request.param, **options)


def maximize(m, expression):
    m.goal = pyo.Objective(expr=expression, sense=pyo.maximize)


@pytest.mark.parametrize("penalty", [1e3, 1e6])
@pytest.mark.parametrize("tol", [1e-6, 1e-12])
def test_a_penalized_slack(penalty, tol, solve):
    """At the worst case u = (1, 0, 0) the row is 3 (x0^2 + x1^2) + 4 x2^2 <= 12. Its dual norm is the optimum."""
    m = blank(3, 3, bounds=(0, 10))
    m.slack = pyo.Var(bounds=(0, None))
    maximize(m, 3 * m.x[0] + 2 * m.x[1] + m.x[2] - penalty * m.slack)
    m.row = pyo.Constraint(expr=sum((2 + k + m.u[k]) * m.x[k] ** 2 for k in range(3)) <= 12 + m.slack)
    result = solve(m, ps.Box([0] * 3, 1) & ps.Polytope([[1, 1, 1]], [1]), tol=tol)
    assert result.objective == approx((12 * (9 / 3 + 4 / 3 + 1 / 4)) ** 0.5, rel=1e-6)


@pytest.mark.parametrize(
    "term, limit, best", [(pyo.exp, 1e20, np.log(5e19)), (lambda x: x**12, 2e22, 1e22 ** (1 / 12))]
)
def test_a_huge_limit_that_is_reached(term, limit, best, solve):
    m = blank(bounds=(0, 100))
    maximize(m, m.x[0])
    m.row = pyo.Constraint(expr=m.u[0] * term(m.x[0]) <= limit)
    result = solve(m)
    assert result.status == "optimal" and result.objective == approx(best, rel=1e-6)


@pytest.mark.parametrize(
    "gain, best",
    [(lambda x: x[0] * x[1], 0.25), (lambda x: -x[0] * x[1], 0.25), (lambda x: x[0] ** 2 - x[1] ** 2, 0.5)],
)
def test_a_start_at_a_saddle(gain, best, solve):
    m = blank(2, initialize=0)
    maximize(m, gain(m.x))
    m.row = pyo.Constraint(expr=m.u[0] * (m.x[0] ** 2 + m.x[1] ** 2) <= 1)
    assert solve(m).objective == approx(best, rel=1e-5)


@pytest.mark.parametrize("wedge", [1e-7, 1e-10, 1e-12])
def test_a_thin_wedge_far_away_is_not_ruled_out(wedge, solve):
    m = blank(2, bounds=(0, None))
    maximize(m, -m.x[1])
    m.apart = pyo.Constraint(expr=m.x[0] - m.x[1] >= m.u[0])
    m.near = pyo.Constraint(expr=m.x[0] <= (1 + wedge) * m.x[1])
    assert solve(m).status != "infeasible"
    m.near.set_value(m.x[0] <= m.x[1])
    assert solve(m).status == "infeasible"


@pytest.mark.parametrize(
    "utility, best",
    [(pyo.log, np.log(10)), (pyo.sqrt, 10**0.5), (lambda step: pyo.log(pyo.log(step)), np.log(np.log(10)))],
)
def test_no_start_inside_the_domain(utility, best, solve):
    m = blank(10, initialize=0)
    steps = [m.x[0], *(m.x[k + 1] - m.x[k] for k in range(9))]
    maximize(m, sum(map(utility, steps)))
    m.row = pyo.Constraint(expr=m.u[0] * m.x[9] <= 200)
    result = solve(m)
    assert result.status == "optimal" and result.objective == approx(10 * best, rel=1e-6)


@pytest.mark.parametrize(
    "cost, best",
    [
        (lambda x, u: abs(x[0]) + 2 * abs(x[1]) + 2 * abs(x[2]), 1),
        (lambda x, u: u * (abs(x[0]) + 2 * abs(x[1]) + 2 * abs(x[2])), 2),
        (lambda x, u: (abs(x[0]) + 2 * abs(x[1]) + 2 * abs(x[2]) + 1) ** 2, 4),
        (lambda x, u: pyo.exp(abs(x[1]) + abs(x[2])) + abs(x[0]) / 2, 1.5),
    ],
)
def test_an_optimum_at_a_kink(cost, best, solve):
    m = blank(3)
    m.cost = pyo.Objective(expr=cost(m.x, m.u[0]))
    m.row = pyo.Constraint(expr=m.u[0] * m.x[0] + m.x[1] + m.x[2] >= 1)
    result = solve(m)
    assert result.status == "optimal" and result.certified and result.objective == approx(best, rel=2e-6)


def test_an_absolute_value_that_is_subtracted_keeps_its_meaning(solve):
    m = blank(bounds=(-5, 5), initialize=3)
    m.cost = pyo.Objective(expr=m.x[0] ** 2)
    m.row = pyo.Constraint(expr=abs(m.x[0]) >= m.u[0])
    result = solve(m)
    assert result.objective == approx(4, rel=1e-6) and result.certified == ("scip" in result.solver_trees)


def variance(x):
    return sum((1 + (i == j)) * a * b for i, a in enumerate(x) for j, b in enumerate(x))


@pytest.mark.parametrize("n", [3, 60])
@pytest.mark.parametrize(
    "size, best",  # the largest sum of n variables with size(x) <= 1
    [
        (lambda x: pyo.sqrt(sum(a**2 for a in x)), lambda n: n**0.5),
        (lambda x: sum(a**4 for a in x) ** 0.25, lambda n: n**0.75),
        (lambda x: pyo.sqrt(variance(x)), lambda n: (n / (n + 1)) ** 0.5),
        (lambda x: pyo.log(sum(pyo.exp(a) for a in x)), lambda n: n * (1 - np.log(n))),
        (lambda x: sum(pyo.log(1 + pyo.exp(a)) for a in x), lambda n: n * np.log(np.exp(1 / n) - 1)),
    ],
)
def test_convex_terms_are_certified_at_any_length(size, best, n, solve):
    m = blank(n)
    maximize(m, sum(m.x.values()))
    m.row = pyo.Constraint(expr=m.u[0] * size(list(m.x.values())) <= 2)
    result = solve(m)
    assert result.status == "optimal" and result.certified and result.objective == approx(best(n), rel=2e-6)


def test_a_long_root_that_is_no_norm_is_not_certified(solve):
    m = blank(60, bounds=(0.1, 1))
    maximize(m, sum(m.x.values()))
    m.row = pyo.Constraint(expr=m.u[0] * pyo.sqrt(sum(x**2 for x in m.x.values()) - 0.5) <= 4)
    assert not solve(m).certified


@pytest.mark.parametrize("grow", [lambda s: s + 0.3 * s * (1 - s), lambda s: 0.5 * s + 0.4 * (s + 0.1)])
def test_a_shared_subexpression_is_read_in_linear_time(grow, monkeypatch):
    m = blank(40, bounds=(0, 1), initialize=0)
    stock = 0.5
    for catch in m.x.values():
        stock = grow(stock) - 0.01 * catch
    maximize(m, sum(m.x.values()))
    m.row = pyo.Constraint(expr=stock >= 0.1 * m.u[0])
    visits, honest = [], Reader.add

    def counted(reader, *arguments):
        visits.append(1)
        assert len(visits) < 20_000  # of about 2**40 in a walk over every use
        honest(reader, *arguments)

    monkeypatch.setattr(Reader, "add", counted)
    assert ps.solve(m, [(m.u, INTERVAL)]).objective == approx(40)
    assert ps.audit(m, [(m.u, INTERVAL)]).violation["row"] < 0


def test_equalities_that_repeat_each_other(solve):
    m = blank(2, bounds=(0, 1))
    maximize(m, m.x[0] - 3 * m.x[1])
    m.row = pyo.Constraint(expr=m.u[0] * (0.3 + 0.7 * m.x[0] - 1.1 * m.x[1]) == 0)
    assert solve(m, ps.Box(-2.3e-3, -5.7e-4)).objective == approx(-0.9 / 1.1, rel=1e-6)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: -x[0] + (x[0] - 3 * x[1]) ** 4,
        lambda x: -2 * x[0] + pyo.log(pyo.exp(x[0]) + pyo.exp(x[1])),
        lambda x: -pyo.sqrt(x[0]),
        lambda x: -pyo.log(x[0]),
    ],
)
def test_unbounded_past_nonlinear_terms(cost, solve):
    m = blank(2, bounds=(0, None))
    m.cost = pyo.Objective(expr=cost(m.x))
    m.row = pyo.Constraint(expr=m.u[0] * m.x[1] <= m.x[0] + 1)
    assert solve(m).status == "unbounded"


@pytest.mark.parametrize("cost, best", [(lambda x: -x + 1e-12 * x**2, -2.5e11), (lambda x: 1 + 1 / (1 + x), 1)])
def test_a_fall_that_ends_is_not_unbounded(cost, best, solve):
    m = blank(bounds=(0, None))
    m.cost = pyo.Objective(expr=cost(m.x[0]))
    m.row = pyo.Constraint(expr=m.u[0] * m.x[0] >= 1)
    assert solve(m).objective == approx(best, rel=1e-5)


@pytest.mark.parametrize(
    "gain, row",
    [
        (lambda x, u: x, lambda x, u: u * pyo.log(x) <= 100),
        (lambda x, u: x**0.9 - 0.001 * u * x, lambda x, u: x >= u),
        (lambda x, u: -u * x**-0.01, lambda x, u: x >= u),
    ],
)
def test_an_optimum_beyond_1e19_is_not_unbounded(gain, row, solve):
    m = blank(bounds=(1, None), initialize=3)
    maximize(m, gain(m.x[0], m.u[0]))
    m.row = pyo.Constraint(expr=row(m.x[0], m.u[0]))
    assert solve(m, max_iter=20).status in ("optimal", "feasible")


@pytest.mark.parametrize("make, name", [(lambda: ps.Budget([1], 2, 0.5), "gamma"), (lambda: ps.Box([1], [2]), "upper")])
def test_a_set_in_use_cannot_be_changed(make, name):
    region = make()
    region.support([1])
    with pytest.raises(ps.InputError, match=f"{name} cannot be changed"):
        setattr(region, name, 3)


def test_probabilities_cannot_be_added_past_their_checks():
    with pytest.raises(ps.InputError, match="probabilities cannot be changed"):
        ps.Scenarios([[0], [10]]).probabilities = np.array([1.0, 9])


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda given: pickle.loads(pickle.dumps(given))])
@pytest.mark.parametrize(
    "given, name", [(ps.Box([1], [2]), "upper"), (ps.Scenarios([[1]]), "points"), (ps.Gaussian([1], [[2]]), "mean")]
)
def test_a_copy_cannot_be_changed_in_place_either(copied, given, name):
    with pytest.raises(ValueError, match="read-only"):
        getattr(copied(given), name)[0] = 11


class Logger:
    def write(self, text):
        return len(text)


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("make", [lambda: None, closed, Logger])
@pytest.mark.parametrize("options", [{}, {"nlp_solver": "ipopt", "progress": True}, {"nlp_solver": "filtersqp"}])
def test_unusual_standard_streams(make, options, monkeypatch):
    m = blank()
    maximize(m, m.x[0])
    m.row = pyo.Constraint(expr=m.u[0] * m.x[0] <= 1)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", make())
        patch.setattr(sys, "stderr", make())
        result = ps.solve(m, [(m.u, INTERVAL)], **options)
    assert result.objective == approx(0.5)
