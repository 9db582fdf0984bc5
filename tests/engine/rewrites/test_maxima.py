"""Maxima, minima and absolute values, against optima found by hand or at every vertex."""

import itertools
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression
from pytest import approx
from scipy.optimize import linprog, minimize_scalar

import polysuperset as ps

RANGE = ps.Box([2], [6])


def one_order(cost, bounds=(0, 10), **start):
    m = pyo.ConcreteModel()
    m.u, m.x = pyo.Param(initialize=4.0, mutable=True), pyo.Var(bounds=bounds, **start)
    m.cost = pyo.Objective(expr=cost(m))
    return m


def test_pyomo_evaluates_prints_and_copies_them():
    m = one_order(lambda m: ps.maximum(m.x, m.u, 1) - ps.minimum([m.x, 2 * m.u]), initialize=3)
    m.y = pyo.Var([7, 8], initialize={7: 1, 8: 5})
    assert pyo.value(m.cost) == pyo.value(m.clone().cost) == pyo.value(pickle.loads(pickle.dumps(m)).cost) == 1
    assert str(m.cost.expr) == "max(x, u, 1.0) - min(x, 2*u)"
    assert pyo.value(ps.maximum(m.y)) == pyo.value(ps.maximum(m.y[:])) == ps.maximum(np.array([2, 5])) == 5
    assert not ps.minimum(m.u, 3).is_potentially_variable()


@pytest.mark.parametrize("pieces", [(), ([],), ("ab",), (1, None), (1, float("nan")), ([1], [2])])
def test_what_is_no_expression_is_refused(pieces):
    with pytest.raises(ps.InputError, match="ps.maximum"):
        ps.maximum(*pieces)


@pytest.mark.parametrize(
    "cost, optimum, order",
    [
        (lambda m: ps.maximum(m.x - m.u, 3 * (m.u - m.x)), 3, 5),
        (lambda m: MaxExpression((m.x - m.u, 3 * (m.u - m.x))), 3, 5),
        (lambda m: ps.maximum(m.x - m.u, 0) + 3 * ps.maximum(m.u - m.x, 0), 3, 5),  # two epigraphs would pay 4
        (lambda m: m.x - 3 * ps.minimum(m.x, m.u), -4, 2),
        (lambda m: ps.maximum(1, abs(m.x - m.u) + ps.maximum(m.x - 3, 0) / 2), 2.5, 4),
        (lambda m: m.u * ps.maximum(m.x - 1, 3 - m.x), 6, 2),
        (lambda m: ps.maximum((m.x - 1) ** 2, (m.x - 5) ** 2) + m.u, 10, 3),
        (lambda m: ps.maximum(0, 3 - m.x) ** 2 + m.u * m.x / 6, 2.75, 2.5),
        (lambda m: ps.minimum(0, m.x - 3) ** 2 + m.u * m.x / 6, 2.75, 2.5),
        (lambda m: m.u - pyo.log(ps.minimum(m.x, 8 - m.x)), 6 - np.log(4), 4),
        (lambda m: ps.maximum(m.x + 1, m.x, -np.inf) + ps.minimum(m.u, np.inf), 7, 0),
    ],
)
def test_convex_maxima_are_solved_exactly(cost, optimum, order):
    m = one_order(cost, initialize=1)
    result = ps.solve(m, [(m.u, RANGE)])
    assert (result.status, result.certified) == ("optimal", True)
    assert (result.objective, m.x.value) == approx((optimum, order), abs=1e-3)
    assert result.objective == approx(optimum, rel=1e-5) and set(result.values) == {"x"}


def test_a_split_constraint_keeps_its_name_its_price_and_its_worst_case():
    m = one_order(lambda m: -m.x)
    m.near = pyo.Constraint(expr=ps.maximum(2 * (m.x - m.u), m.u - m.x) <= 5)
    result = ps.solve(m, [(m.u, RANGE)])
    assert m.x.value == approx(4.5) and result.duals == approx({"near": -0.5})
    assert result.worst_case == {"near": approx({"u": 2})}
    assert ps.audit(m, [(m.u, RANGE)]).violation["near"] == approx(0, abs=1e-6)


def test_the_rows_of_an_epigraph_add_nothing_to_the_price():
    m = one_order(lambda m: -m.x)
    m.near = pyo.Constraint(expr=ps.maximum(2 * m.x, 1 - m.x) + m.u <= 10)
    assert ps.solve(m, [(m.u, RANGE)]).duals == approx({"near": -0.5})


@pytest.mark.parametrize(
    "row, optimum",
    [
        (lambda m: ps.minimum(m.u, 10 - m.u) <= m.x, 5),  # the worst case is inside the set
        (lambda m: ps.maximum(m.x, 2 * m.x - 3) >= m.u, 4.5),
        (lambda m: ps.maximum(m.x, 2 * m.x - 3) == 7 + 0 * m.u, 5),
        (lambda m: (m.u - 5) * ps.maximum(m.x, 1) + 3 <= 2 * m.x, 3),
    ],
)
def test_a_maximum_of_the_wrong_curvature_is_no_epigraph(row, optimum):
    m = one_order(lambda m: m.x + m.u, initialize=8)
    m.row = pyo.Constraint(expr=row(m))
    result = ps.solve(m, [(m.u, RANGE)])
    assert result.status == "optimal" and m.x.value == approx(optimum, rel=1e-5)


@pytest.mark.parametrize(
    "cost, optimum, order",
    [  # the start, x = 1, is in the valley of another local minimum
        (lambda m: ps.minimum(m.x + 1, 8 - m.x) + m.u, 4, 10),
        (lambda m: ps.minimum(m.x + 1, 12 - m.x, abs(m.x - 6) - 1) + m.u, 5, 6),
        (lambda m: ps.minimum((m.x - 1) ** 2 + 1, (m.x - 7) ** 2) + m.u, 6, 7),
        (lambda m: m.u - abs(m.x - 2) - abs(m.x - 4), -8, 10),
        (lambda m: (m.u - 7) * ps.maximum(2 - m.x, m.x - 5), -5, 10),
        (lambda m: ps.minimum(m.x + m.u, 16 - m.u - m.x), 4, 10),  # which piece is less depends on u
    ],
)
def test_nonconvex_maxima_are_solved_globally(cost, optimum, order):
    m = one_order(cost, initialize=1)
    result = ps.solve(m, [(m.u, RANGE)])
    assert (result.status, result.certified) == ("optimal", True)
    assert (result.objective, result.bound, m.x.value) == approx((optimum, optimum, order), abs=2e-3)


def test_a_maximum_in_an_equality_is_solved_globally():
    m = one_order(lambda m: m.u - m.x, initialize=1)
    m.away = pyo.Constraint(expr=abs(m.x - 5) == 3)
    result = ps.solve(m, [(m.u, RANGE)])
    assert (result.status, result.certified, m.x.value) == ("optimal", True, approx(8))


@pytest.mark.parametrize(
    "row, region, order, is_chosen_in_advance",
    [
        (lambda m: abs(m.x - m.u) >= 1, RANGE, 7, True),
        (lambda m: 2 * abs(m.x - m.u) >= m.u - 1, RANGE, 1.5, True),
        (lambda m: ps.maximum(m.u - 1 - m.x, m.x - m.u - 2) >= 0, RANGE, 1, True),
        (lambda m: abs(m.x - m.u) >= 1, ps.Scenarios([[2], [6]]), 4.2, False),  # there is room between the scenarios
        (lambda m: abs(m.x - m.u) >= m.u - 5, RANGE, 4.2, False),  # the two sides overlap where u is at most 5
        (lambda m: ps.maximum(m.u - m.x + 0.3, m.x - m.u - 0.1 - 0.2) >= 0, RANGE, 4.2, False),  # and here they touch
    ],
)
def test_one_side_is_chosen_in_advance_only_if_the_set_cannot_lie_on_both(row, region, order, is_chosen_in_advance):
    m = one_order(lambda m: (m.x - 4.2) ** 2, initialize=0)
    m.row = pyo.Constraint(expr=row(m))
    result = ps.solve(m, [(m.u, region)])
    assert (result.status, result.certified, m.x.value) == ("optimal", True, approx(order, abs=2e-3))
    assert ("restricted" not in set(result.history.phase)) == is_chosen_in_advance


@pytest.mark.parametrize("reach", [1e2, 1e3, 1e4])
def test_bounds_far_beyond_a_quadratic_optimum_leave_no_gap(reach):
    """The big-M rows size x by its bounds, so the first search cannot see the cost."""
    m = one_order(lambda m: (m.x - 6.6) ** 2, bounds=(-reach, reach))
    m.row = pyo.Constraint(expr=abs(m.x - m.u) >= 1)
    result = ps.solve(m, [(m.u, RANGE)])
    assert (result.status, result.certified, result.objective) == ("optimal", True, approx(0.4**2, rel=1e-5))


def test_a_random_minimum_is_solved_globally():
    m = one_order(lambda m: -abs(m.x - m.u), initialize=0)
    result = ps.solve(m, [(m.u, ps.Scenarios([[2], [6]], probabilities=[0.5, 0.5]))])
    assert (result.status, result.certified, result.objective) == ("optimal", True, approx(-6))


def solve_a_falling_minimum():
    m = one_order(lambda m: ps.minimum(m.x + 1, 8 - m.x) + m.u, bounds=(0, None), initialize=1)
    result = ps.solve(m, [(m.u, RANGE)])  # it falls without limit beyond a local minimum at 0
    return result.status, result.bound


@pytest.mark.slow
def test_a_minimum_with_no_finite_range_gets_no_local_bound():
    """In a process of its own, since SCIP breaks down on its way out to infinity, and can crash as it does."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        status, bound = process.submit(solve_a_falling_minimum).result()
    assert status in ("feasible", "unbounded") and bound is None


def test_a_rule_is_put_in_before_the_maximum_is_taken():
    m = one_order(lambda m: ps.maximum(m.x - m.u, 3 * (m.u - m.x)))
    result = ps.solve(m, [(m.u, RANGE)], second_stage=[m.x], decision_rule="affine")
    assert result.objective == approx(0, abs=1e-6) and result.policy({"u": 5}) == approx({"x": 5}, abs=1e-5)


@pytest.mark.slow
def test_a_long_sum_over_a_disc_against_its_boundary():
    """Recourse is not exact over a curved set, and 2**16 choices of pieces are too many to list."""
    slopes, offsets = np.random.default_rng(0).normal(size=(16, 2)), np.linspace(-2, 2, 16)
    m = pyo.ConcreteModel()
    m.u, m.x = pyo.Param([0, 1], initialize=0, mutable=True), pyo.Var(bounds=(-1, 1))
    m.cost = pyo.Objective(expr=sum(abs(a * m.u[0] + b * m.u[1] + c - m.x) for (a, b), c in zip(slopes, offsets)))
    result = ps.solve(m, [(m.u, ps.Ellipsoid([0, 0], radii=1))])

    angles = np.linspace(0, 2 * np.pi, 20_000)
    terms = np.c_[np.cos(angles), np.sin(angles)] @ slopes.T + offsets
    optimum = minimize_scalar(lambda x: abs(terms - x).sum(axis=1).max(), bounds=(-1, 1), options={"xatol": 1e-8}).fun
    assert (result.status, result.certified, result.objective) == ("optimal", True, approx(optimum, rel=1e-5))


@pytest.mark.parametrize("periods", [3, 7])
def test_a_sum_of_maxima_against_every_vertex(periods):
    m = pyo.ConcreteModel()
    m.demand, m.order = pyo.Param(range(periods), initialize=5, mutable=True), pyo.Var(range(periods), bounds=(0, 9))
    stocks = [sum(m.order[s] - m.demand[s] for s in range(t + 1)) for t in range(periods)]
    m.cost = pyo.Objective(expr=sum(ps.maximum(stock, -2 * stock) for stock in stocks))
    result = ps.solve(m, [(m.demand, ps.Budget([5] * periods, 2, 1))])

    summed = np.tril(np.ones((periods, periods)))
    slopes = np.array(list(itertools.product([1, -2], repeat=periods))) @ summed
    vertices = 5 + 2 * np.vstack([np.eye(periods), -np.eye(periods)])
    rows = np.c_[slopes, -np.ones(len(slopes))]
    bounds = [(0, 9)] * periods + [(None, None)]
    optimum = linprog(np.eye(periods + 1)[-1], rows, (slopes @ vertices.T).min(axis=1), bounds=bounds).fun
    assert result.status == "optimal" and result.objective == approx(optimum, rel=1e-5)
