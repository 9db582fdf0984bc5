"""Sets whose worst case takes no solver though they have no name: sums of powers, and a box with one row."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from models import support_model
from pytest import approx
from scipy.optimize import linprog

import polysuperset as ps
from polysuperset.engine.sets import roots, solvers

Q = np.array([0.1, 0.2, 0.3, 0.4])
DIRECTIONS = np.vstack([np.random.default_rng(0).normal(size=(3, 4)), [0, 0, 1, 1], np.ones(4), np.zeros(4)])
TERMS = {  # of a parameter and its nominal value; and the same in CVXPY
    "entropy": (lambda a, q: a * (pyo.log(a / q) - 1) + q, lambda u: cp.kl_div(u, Q)),
    "reversed entropy": (
        lambda a, q: pyo.log(1 - a) * (2 - 2 * a) + 2 * a,
        lambda u: 2 * u - 2 * cp.entr(1 - u),
    ),
    "Burg": (lambda a, q: a - q - q * pyo.log(a / q), lambda u: cp.kl_div(Q, u)),
    "Hellinger": (lambda a, q: a + q - 2 * pyo.sqrt(a * q), lambda u: u + Q - 2 * cp.sqrt(cp.multiply(Q, u))),
    "Neyman": (lambda a, q: q**2 / a + a - 2 * q, lambda u: cp.multiply(Q**2, cp.inv_pos(u)) + u - 2 * Q),
    "Pearson": (lambda a, q: (a - q) ** 2 / q, lambda u: (u - Q) ** 2 / Q),
    "cubes": (lambda a, q: 3 * a**3, lambda u: 3 * u**3),
    "1.5-norm": (lambda a, q: abs(q - a) ** 1.5, lambda u: cp.abs(u - Q) ** 1.5),
    "4-norm": (lambda a, q: (3 * (a - q)) ** 4, lambda u: (3 * (u - Q)) ** 4),
}


def power_set(term, radius, plane):
    def g(u):
        return [sum(map(term, u, Q.tolist())) - radius] + [sum(u) - 1, 1 - sum(u)] * plane

    return ps.Smooth(g, np.zeros(4), 0.6)


def supports(region, directions):
    hull = region.affine_map
    points, values = hull.normalized.support(np.array(list(map(hull.direction, directions))))
    return hull.to_user(points), values + directions @ hull.center


@pytest.fixture
def no_solver(monkeypatch):
    monkeypatch.setattr(solvers._ConeSolver, "__init__", None)


@pytest.mark.parametrize(("radius", "plane"), [(0.4, False), (0.4, True), (3, True)])
@pytest.mark.parametrize("name", TERMS)
def test_a_sum_of_powers(name, radius, plane, no_solver):
    term, in_cvxpy = TERMS[name]
    region = power_set(term, radius, plane)
    u, h = cp.Variable(4), cp.Parameter(4)
    rows = [cp.sum(in_cvxpy(u)) <= radius, u >= 0, u <= 0.6] + [cp.sum(u) == 1] * plane
    problem = cp.Problem(cp.Maximize(h @ u), rows)
    exact = [problem.solve(cp.CLARABEL) for h.value in DIRECTIONS]
    points, values = supports(region, DIRECTIONS)
    assert values == approx(exact, abs=1e-6) and (points * DIRECTIONS).sum(axis=1) == approx(exact, abs=1e-6)
    m = support_model(DIRECTIONS[0])
    result = ps.solve(m, (m.u, region), method="exact")
    assert result.certified and result.objective == approx(exact[0], abs=2e-6)


@pytest.mark.parametrize("radius", [1e-4, 0.05, 1])
def test_a_divergence_by_its_formula_has_the_digits_of_the_named_one(radius):
    region = ps.Smooth(lambda u: [sum(map(TERMS["entropy"][0], u, Q)) - radius, sum(u) - 1, 1 - sum(u)], 0 * Q, 1)
    assert supports(region, DIRECTIONS)[1] == approx(supports(ps.Divergence(Q, radius), DIRECTIONS)[1], abs=1e-10)


@pytest.mark.parametrize(("center", "radius", "box"), [(0, 1e-9, 1e6), (1e6, 1, 2), (1e6, 1e-3, 2), (1, 1e9, 1e3)])
@pytest.mark.parametrize("p", [1.5, 2, 6])
def test_a_tiny_huge_or_distant_ball_has_the_dual_norm(p, center, radius, box):
    def g(u):
        return [sum(abs((a - center) / radius) ** p for a in u) - 1]

    region = ps.Smooth(g, np.full(4, center - box * radius), center + box * radius)
    over = (supports(region, DIRECTIONS)[1] - center * DIRECTIONS.sum(axis=1)) / radius
    over -= np.linalg.norm(DIRECTIONS, p / (p - 1), axis=1)
    rounding = 1e-14 * (1 + center / radius)
    assert over.min() >= -rounding and over.max() <= 1e-7 + rounding


@pytest.mark.parametrize("total", [0, 1e-4, 2.4 - 1e-4])
def test_an_equation_that_leaves_only_a_corner(total):
    region = ps.Smooth(lambda u: [sum(a**2 for a in u) - 2, sum(u) - total, total - sum(u)], np.zeros(4), 0.6)
    assert region.support([1, 0, 0, 0])[0] == approx(min(total, 0.6), abs=1e-8)


def test_a_solver_takes_over_where_newtons_method_fails(monkeypatch):
    region = power_set(TERMS["entropy"][0], 0.1, True)
    right = supports(region, DIRECTIONS)[1]
    monkeypatch.setattr(roots, "MOST_STEPS", 1)
    assert supports(region, DIRECTIONS)[1] == approx(right, abs=1e-7)


NOT_CONVEX = {
    "a subtracted square": lambda u: u[0] ** 2 - u[1] ** 2 - 1,
    "cubes of either sign": lambda u: u[0] ** 3 + u[1] ** 3 - 1,
    "roots of sizes": lambda u: 1 - abs(u[0]) ** 0.5 - abs(u[1]) ** 0.5,
    "poles": lambda u: u[0] ** -2 + u[1] ** -2 - 4,
    "another's logarithm": lambda u: (u[0] + 3) * pyo.log(u[1] + 3) + (u[1] + 3) * pyo.log(u[0] + 3) - 6,
    "a shifted logarithm": lambda u: sum((a + 30) * pyo.log(a + 3) for a in u) - 60,
}


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_what_only_looks_like_a_sum_of_convex_powers_is_not_taken_for_one(name):
    assert not ps.Smooth(lambda u: [NOT_CONVEX[name](u)], [-2, -2], 2).convex


@pytest.mark.parametrize("equal", [False, True])
@pytest.mark.parametrize("offset", [-2, 0.5, 4])
def test_a_box_with_one_row(offset, equal, no_solver):
    row, signs = np.array([2.0, -1, 0, 0.5]), np.array([1, -1][: 1 + equal])
    region = ps.Box(-np.ones(4), 2) & ps.Polytope(np.outer(signs, row), signs * offset)
    exact = [-linprog(-h, np.outer(signs, row), signs * offset, bounds=(-1, 2)).fun for h in DIRECTIONS]
    points, values = supports(region, DIRECTIONS)
    assert values == approx(exact, abs=1e-9) and (points * DIRECTIONS).sum(axis=1) == approx(exact, abs=1e-9)
