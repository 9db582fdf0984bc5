"""Sets given by formulas, against the same sets written in CVXPY."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from models import support_model
from pytest import approx

import polysuperset as ps

Q = np.array([0.2, 0.3, 0.5])
FORM = np.array([[2.0, 1, 0], [1, 2, -1], [0, -1, 3]])
DIRECTION = np.array([1.0, -2, 0.5])
SAME_SETS = {  # g, the same in CVXPY, and the box
    "log-sum-exp": (lambda u: pyo.log(sum(map(pyo.exp, u))) - 1, lambda u: cp.log_sum_exp(u) - 1, (-2, 2)),
    "3-norm": (lambda u: sum(abs(a) ** 3 for a in u) - 1, lambda u: cp.norm(u, 3) - 1, (-2, 2)),
    "2-norm": (
        lambda u: pyo.sqrt(sum((3 * a) ** 2 for a in u)) - u[0] - 1,
        lambda u: 3 * cp.norm(u) - u[0] - 1,
        (-2, 2),
    ),
    "entropy": (
        lambda u: sum(a * pyo.log(a / q) - a + q for a, q in zip(u, Q)) - 0.1,
        lambda u: cp.sum(cp.kl_div(u, Q)) - 0.1,
        (0, 1),
    ),
    "binary entropy": (
        lambda u: sum(a * (pyo.log(a) - 1) + (1 - a) * pyo.log(1 - a) for a in u) + 3,
        lambda u: 3 - cp.sum(cp.entr(u) + u + cp.entr(1 - u)),
        (0, 1),
    ),
    "cross terms": (lambda u: u @ FORM @ u + u[0] - 1, lambda u: cp.quad_form(u, FORM) + u[0] - 1, (-2, 2)),
    "square over linear": (
        lambda u: (u[0] ** 2 + 2 * (u[1] - 1) ** 2) / (3 * u[2]) + u[2] - 1,
        lambda u: cp.quad_over_lin(cp.hstack([u[0], 2**0.5 * (u[1] - 1)]), 3 * u[2]) + u[2] - 1,
        (0.01, 2),
    ),
    "reciprocals": (lambda u: sum(1 / a for a in u) - 4, lambda u: cp.sum(cp.inv_pos(u)) - 4, (0.1, 2)),
}


def idle(u):
    """An inequality that cuts nothing off, but with which a sum of powers is a general set."""
    return sum(u) - 1000


@pytest.mark.parametrize("name", SAME_SETS)
def test_the_usual_sets_are_proven_convex_and_take_the_exact_route(name):
    g, in_cvxpy, (low, high) = SAME_SETS[name]
    u = cp.Variable(3)
    exact = cp.Problem(cp.Maximize(DIRECTION @ u), [in_cvxpy(u) <= 0, u >= low, u <= high]).solve(cp.CLARABEL)
    m = support_model(DIRECTION)
    result = ps.solve(m, (m.u, ps.Smooth(lambda u: [g(u), idle(u)], [low] * 3, high)), method="exact")
    assert result.status == "optimal" and result.certified and result.objective == approx(exact, abs=2e-6)


def test_a_support_value_is_sharp_though_the_box_is_far_wider_than_the_set():
    """A solver leaves a small slope in each of the many auxiliary variables, and those add up unless all are mended."""
    count = 100

    def g(p):
        return [sum(a * pyo.log(a * count) for a in p) - 0.1, sum(p) - 1, 1 - sum(p), p[0] + p[1] - 1]

    gains = 1 + np.random.default_rng(0).normal(size=(5, count)) / 10
    hull = ps.Smooth(g, np.zeros(count), 1).affine_map
    proven = hull.normalized.support(np.array(list(map(hull.direction, gains))))[1] + gains @ hull.center
    named = ps.Divergence(np.full(count, 1 / count), 0.1)
    assert proven == approx([named.support(gain) @ gain for gain in gains], abs=2e-8)


@pytest.mark.parametrize("others", [[], [idle]])
def test_a_flat_bottomed_set_in_a_wide_box_gets_a_box_that_fits(others):
    """In the wide box the set looks as if it had no interior, so the first box is that of a thickened set."""
    region = ps.Smooth(lambda u: [sum(a**6 for a in u) - 1, *(g(u) for g in others)], [-100] * 4, 100)
    assert region.bounding_box().upper == approx(np.ones(4), rel=1e-3)


def island(u):
    """The interval up to 1, and a short one around 1.7."""
    return [u[0] ** 2 - 1 - 3 * pyo.exp(-(((u[0] - 1.7) / 0.004) ** 2))]


def test_a_dent_too_narrow_to_sample_is_not_lost():
    region = ps.Smooth(island, [0], [2])
    grid = np.linspace(1.69, 1.71, 200_001)
    farthest = grid[grid**2 - 1 <= 3 * np.exp(-(((grid - 1.7) / 0.004) ** 2))].max()
    m = support_model([1])
    result = ps.solve(m, (m.u, region))
    assert not region.convex and region.contains([1.7]) and not region.contains([1.5])
    assert result.objective == approx(farthest, abs=1e-5)


def test_convexity_can_be_vouched_for_or_denied():
    def g(u):
        return [u[0] * pyo.exp(u[0]) - np.e]

    assert not ps.Smooth(g, [0], [2]).convex
    assert ps.Smooth(g, [0], [2], convex=True).support([1]) == approx([1])
    assert not ps.Smooth(lambda u: [u[0] ** 2 - 1], [0], [2], convex=False).convex
