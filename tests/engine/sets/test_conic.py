"""Semidefinite sets, and the choice between MOSEK and Clarabel."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator
from models import METHODS, support_model
from pytest import approx
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import polysuperset as ps
from polysuperset.engine.backends import conic, highs
from polysuperset.engine.geometry import bounding, general
from polysuperset.engine.geometry.certificates import Certificate
from polysuperset.engine.limits import SubsolverError

WEIGHTS = np.array([[1.0, 2, 0], [2, -1, 1], [0, 1, 0.5]])


def solve_over_the_spectral_ball(method="auto"):
    """Over semidefinite Q with ||Q||_F <= 1, the largest <W, Q> is the norm of W's positive eigenvalues."""
    m = support_model(WEIGHTS.ravel())
    result = ps.solve(m, [(m.u, ps.Ellipsoid(np.zeros(9), radii=1) & ps.PSD(3))], method=method)
    assert result.status == "optimal"
    assert result.objective == approx(np.linalg.norm(np.linalg.eigvalsh(WEIGHTS).clip(0)), rel=2e-6)
    return result


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_clarabel_projects(method):
    solvers = solve_over_the_spectral_ball(method).solvers
    assert "clarabel" in solvers and "mosek" not in solvers


@pytest.mark.parametrize("tolerance", [1e-10, 1e-4])
def test_a_cut_from_an_inexact_projection_still_contains_the_set(tolerance, monkeypatch):
    monkeypatch.setattr("polysuperset.engine.sets.solvers.SET_SOLVER_TOLERANCES", (tolerance, 100 * tolerance))
    monkeypatch.setattr(general, "ANSWER_WRONG", 100 * tolerance)
    region, rng = ps.Ellipsoid(np.zeros(9), radii=1) & ps.PSD(3), np.random.default_rng(0)
    for _ in range(20):
        point = rng.normal(size=(3, 3))
        made = region.cut((point + point.T).ravel())
        normal = made.A[0].reshape(3, 3)
        assert np.linalg.norm(np.linalg.eigvalsh((normal + normal.T) / 2).clip(0)) <= made.b[0]


@pytest.mark.parametrize("size", [1e-6, 1, 1e4])
def test_the_spectraplex_gives_the_largest_eigenvalue(size):
    m = support_model(WEIGHTS.ravel())
    result = ps.solve(m, [(m.u, ps.PSD(3) & ps.Polytope([np.eye(3).ravel()], [size]))])
    assert result.status == "optimal" and result.objective == approx(size * np.linalg.eigvalsh(WEIGHTS)[-1], rel=2e-6)


def test_psd_alone_is_unbounded():
    m = support_model([1, 0, 0, 1])
    with pytest.raises(ps.InputError, match=r"PSD\(2\) is unbounded"):
        ps.solve(m, [(m.u, ps.PSD(2))])


CONES = {  # each with the largest u0 + 2 u1 + 2 u2 on the set of size 1
    "norm": (lambda u, r: [cp.norm(u) <= r], 3),
    "squares": (lambda u, r: [cp.sum_squares(u) <= r**2], 3),
    "3-norm": (lambda u, r: [cp.norm(u, 3) <= r], np.linalg.norm([1, 2, 2], 1.5)),
    "1-norm": (lambda u, r: [cp.norm1(u) <= r], 2),
    "exponential": (lambda u, r: [cp.log_sum_exp(u / r) <= 0, u >= -9 * r], np.log(0.2) + 4 * np.log(0.4)),
    "power": (lambda u, r: [cp.PowCone3D(u[0], u[1], u[2], 0.25), u[0] <= r, u[1] <= 16 * r], 49),
    "spectral": (lambda u, r: [cp.sigma_max(cp.bmat([[u[0], u[1]], [u[1], u[2]]])) <= r], 3),
    "hidden": (lambda u, r: [u == np.eye(3, 2) @ (z := cp.Variable(2, nonneg=True)), cp.norm(z) <= r], 5**0.5),
}


@pytest.mark.parametrize("size", [1e-6, 1e-3, 1, 1e3, 1e6])
@pytest.mark.parametrize("name", CONES)
def test_every_cone_at_every_size(name, size):
    rows, exact = CONES[name]
    m = support_model([1, 2, 2])
    result = ps.solve(m, [(m.u, ps.Conic(3, lambda u: rows(u, size)))])
    assert result.status == "optimal" and -1e-9 <= (result.objective / size - exact) / abs(exact) <= 2e-6


SIZES = [1e-9, 1e-4, 1e4, 1e8, 1e12]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("order", [2, 4])
def test_a_semidefinite_set_keeps_its_size(order, size):
    corner = np.eye(order**2)[0]
    by_trace = ps.PSD(order) & ps.Polytope([np.eye(order).ravel()], [size])
    tilted = np.eye(order) + 0.4 * (1 - np.eye(order))  # interval arithmetic cannot bound this one
    by_solver = ps.PSD(order) & ps.Polytope([tilted.ravel()], [size])
    for region, support_value in ((by_trace, size), (by_solver, size * np.linalg.inv(tilted)[0, 0])):
        assert support_value <= region.bounding_box().upper[0] <= 2 * support_value
        assert region.exact_support(corner)[0] == approx(support_value, rel=1e-7) and region.contains(
            0.9 * size * corner
        )


@pytest.mark.parametrize("size", SIZES)
def test_sets_that_only_a_solver_can_bound(size):
    turn = np.array([[1.0, 1], [1, -1]])
    diamond = ps.Polytope(np.vstack([turn, -turn]), [size] * 4)
    disc = ps.Conic(2, lambda u: [cp.norm(turn @ u) <= 2**0.5 * size])
    for region in (diamond, disc):
        assert size <= region.bounding_box().upper[0] <= 1.01 * size
        assert region.support([1, 0])[0] == approx(size, rel=1e-7)


def test_a_wrong_bounding_box_does_not_shrink_the_support(monkeypatch):
    honest = bounding._close_box
    monkeypatch.setattr(bounding, "_close_box", lambda *given: tuple(side / 2 for side in honest(*given)))
    diamond = ps.Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], [1] * 4)
    assert diamond.bounding_box().upper[0] < 0.6
    assert diamond.exact_support([1, 0]) == approx([1, 0]) and diamond.contains([0.9, 0])


@pytest.mark.parametrize("lie", ["short", "duals", "outside", "empty"])
@pytest.mark.parametrize("name", ["3-norm", "1-norm", "exponential", "power", "spectral"])
def test_a_lying_solver_cannot_lower_a_support_value(name, lie, monkeypatch):
    rows, exact = CONES[name]
    hull = ps.Conic(3, lambda u: rows(u, 1.0)).affine_map

    def lying(honest):
        def solve(*arguments):
            true = honest(*arguments)
            changes = {
                "short": {"x": 0.9 * true.x, "duals": 0.9 * true.duals},
                "duals": {"x": 0 * true.x, "duals": -true.duals},
                "outside": {"x": 3 * true.x},
                "empty": {"status": "infeasible"},
            }
            return replace(true, **changes[lie])

        return solve

    monkeypatch.setattr(conic, "solve", lying(conic.solve))
    monkeypatch.setattr(highs.WarmModel, "solve", lying(highs.WarmModel.solve))
    direction = np.array([1.0, 2, 2])
    with suppress(SubsolverError):
        support_value = hull.normalized.support(hull.direction(direction)[None])[1][0]
        assert lie in ("short", "duals") and support_value + direction @ hull.center >= exact - 1e-9


@pytest.mark.parametrize("final", [False, True])
@pytest.mark.parametrize("auxiliary", [None, np.zeros(0)])
def test_a_point_that_a_solver_makes_up_is_not_believed(final, auxiliary):
    """The set asks any solver that it is given, so its own checks must stop a wrong point."""
    honest = (ps.Ellipsoid([0, 0], radii=1) & ps.Box([0, 0], 1)).affine_map.normalized
    certificate = Certificate(np.zeros(len(honest.constraints.cone_form.offset)))

    class Inventive:
        def support_methods(self, *_):
            yield lambda *_: [general.Proposal(np.full(2, 0.9), certificate, auxiliary, final)]

        projection_methods = support_methods

    normalized = general.GeneralSet(honest._rescaled, honest.inner_point, lambda _: Inventive())
    for question in (normalized.support, normalized.pull_inside):
        with pytest.raises(SubsolverError):
            question(np.ones((1, 2)))


def test_a_huge_auxiliary_value_excuses_no_error():
    stated = ps.Constraints.of_cones(1, ("nonnegative", [[-1, 0], [0, 1]], [1, 0]))  # u <= 1, and an idle z >= 0
    inside = stated.holds_with(np.array([[1.0], [1.1]]), np.full((2, 1), 1e9), np.full(2, general.ANSWER_WRONG))
    assert inside.tolist() == [True, False]


def test_threads_share_a_set():
    tilted = ps.Conic(2, lambda u: [cp.norm(cp.hstack([u[0] + u[1], u[0] - u[1]])) <= 2**0.5])
    smooth = ps.Smooth(lambda u: [u[0] ** 2 + u[1] ** 2 - 1], [-2, -2], 2)
    directions = np.random.default_rng(0).normal(size=(40, 2))
    for disc in (tilted, smooth):
        with ThreadPoolExecutor(4) as pool:
            points = np.array(list(pool.map(disc.support, directions)))
        assert points == approx(directions / np.linalg.norm(directions, axis=1, keepdims=True), abs=1e-4)


@pytest.mark.parametrize(
    "rows", [lambda u: [cp.FiniteSet(u, [0, 1, 2])], lambda u: [indicator([cp.FiniteSet(u, [0, 1, 2])]) <= 0]]
)
def test_a_constraint_that_cvxpy_would_drop_is_refused(rows):
    with pytest.raises(ps.InputError, match="FiniteSet"):
        ps.Conic(1, rows)


WEIGHT = 0.3337  # CVXPY would take 1/3, or a fraction near it
AS_STATED = {  # each with the largest u0 + u1
    "power": (lambda u: [cp.power(u, 1.4997) <= 1e4], 2 * 1e4 ** (1 / 1.4997)),
    "root": (lambda u: [u[0] <= cp.power(u[1], WEIGHT), u[0] >= 0, u[1] <= 50], 50 + 50**WEIGHT),
    "even power": (lambda u: [(u - 3) ** 6 <= 1, u <= 2.5], 5),
    "pnorm": (lambda u: [cp.pnorm(u, 1.4997) <= 1], 2 ** (1 - 1 / 1.4997)),
    "geo_mean": (
        lambda u: [cp.geo_mean(cp.hstack([9 - u[0], 7, 50]), [WEIGHT, 0, 1 - WEIGHT]) >= 20, u >= 0, u[1] <= 0],
        9 - 50 * 0.4 ** (1 / WEIGHT),
    ),
    "quad_form": (lambda u: [cp.quad_form(u, np.diag([1e6, 1e-6])) <= 1, cp.abs(u) <= 1e4], (1e6 + 1e-6) ** 0.5),
    "concave quad_form": (lambda u: [cp.quad_form(u, -np.array([[2.0, 1], [1, 2]])) >= -6], 2),
}


@pytest.mark.parametrize("name", AS_STATED)
def test_a_set_is_the_one_stated_though_cvxpy_would_round_it(name):
    rows, exact = AS_STATED[name]
    assert ps.Conic(2, rows).support([1, 1]).sum() == approx(exact, rel=1e-7)


def test_a_variables_own_bounds_are_kept():
    assert ps.Conic(1, lambda u: [u == cp.Variable(1, bounds=[1, 3])]).support([1]) == approx([3])


@pytest.mark.parametrize("outcomes, radius", [(3, 1e-6), (5, 0.1), (30, 0.01), (200, 0.1)])
@pytest.mark.parametrize("atom", [cp.rel_entr, cp.kl_div])
def test_a_kullback_leibler_ball(atom, outcomes, radius):
    rng = np.random.default_rng(outcomes)
    q, loss = rng.dirichlet(np.full(outcomes, 3.0)), rng.normal(size=outcomes)
    region = ps.Conic(outcomes, lambda p: [cp.sum(p) == 1, cp.sum(atom(p, q)) <= radius])
    dual = minimize_scalar(lambda s: np.exp(s) * (radius + logsumexp(loss / np.exp(s), b=q)), bounds=(-5, 9))
    assert region.support(loss) @ loss == approx(dual.fun, abs=1e-6)


N = 12
MIDDLE, WIDTH = np.linspace(-3, 8, N), np.linspace(0.5, 2, N)
RESTATED = {  # each with whether it is a built-in set
    "budget": (lambda z: [cp.abs(z) <= 1, cp.sum(cp.abs(z)) <= 2.5], True),
    "budget by bounds": (lambda z: [z <= 1, z >= -1, cp.norm1(3 * z) <= 9], True),
    "budget of copies": (lambda z: [z == (y := cp.Variable(N)), cp.abs(y) <= 1, cp.norm1(y) <= 2], True),
    "tied copies": (lambda z: [z == (y := cp.Variable(N)), z[0] == 2 * y[1], cp.norm1(y) <= 2], False),
    "diamond": (lambda z: [cp.norm1(z) <= 2], True),
    "ball": (lambda z: [cp.norm(z) <= 2], True),
    "box": (lambda z: [cp.norm(z, "inf") <= 2], True),
    "one-sided": (lambda z: [z <= 1, z >= 0, cp.norm1(z) <= 3], False),
    "lopsided": (lambda z: [z <= 1, z >= -0.5, cp.norm1(z) <= 3], False),
    "weighted": (lambda z: [cp.abs(z) <= 1, WIDTH @ cp.abs(z) <= 3], False),
    "shifted": (lambda z: [cp.abs(z) <= 1, cp.norm1(z - 0.1) <= 3], False),
    "leaning": (lambda z: [cp.abs(z) <= 1, cp.norm1(z) + z[0] / 2 <= 3], False),
    "clipped ball": (lambda z: [cp.norm(z) <= 2, z[0] <= 0.1], False),
    "two norms": (lambda z: [cp.norm(z) + cp.norm(z, "inf") <= 2], False),
}


@pytest.mark.parametrize("name", RESTATED)
def test_only_a_true_restatement_is_read_as_a_built_in_set(name):
    rows, built_in = RESTATED[name]
    region = ps.Conic(N, lambda u: rows((u - MIDDLE) / WIDTH))
    assert region.affine_map.normalized.closed_form == built_in
    assert region.affine_map.normalized.needs_cuts == (name in ("ball", "clipped ball", "two norms"))
    u = cp.Variable(N)
    for direction in np.random.default_rng(0).normal(size=(2, N)):
        exact = cp.Problem(cp.Maximize(direction @ u), rows((u - MIDDLE) / WIDTH)).solve(cp.CLARABEL)
        assert region.support(direction) @ direction == approx(exact, abs=1e-6)
