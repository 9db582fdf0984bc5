"""A support value is proven against the set as it was stated, whatever the solvers and the scaling do."""

import cvxpy as cp
import numpy as np
import pytest

import polysuperset as ps
from polysuperset.engine.geometry import bounding, rescaling
from polysuperset.engine.geometry.certificates import Certificate, Checker
from polysuperset.engine.geometry.parts import LinearRows
from polysuperset.engine.limits import SubsolverError


def support_value(region, direction):
    hull = region.affine_map
    return hull.normalized.support(hull.direction(direction)[None])[1][0] + direction @ hull.center


def test_any_multipliers_give_an_upper_bound():
    region = ps.Conic(2, lambda u: [cp.sum(cp.exp(u)) <= 4, cp.norm(u, 3) <= 2, u[0] <= 2 * u[1]])
    checker = Checker(region.as_constraints(), *region.affine_map.box())
    rng = np.random.default_rng(0)
    certificates = list(map(Certificate, rng.normal(size=(50, len(checker.constraints.cone_form.offset))) / 10))
    directions = rng.normal(size=(50, 2))
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 201)] * 2), axis=-1).reshape(-1, 2)
    inside = grid[(np.exp(grid).sum(1) <= 4) & ((abs(grid) ** 3).sum(1) <= 8) & (grid[:, 0] <= 2 * grid[:, 1])]
    bounds = checker.upper_bounds(directions, certificates)[0]
    assert np.isfinite(bounds).sum() > 25 and (bounds >= (directions @ inside.T).max(axis=1)).all()


def test_an_unbounded_auxiliary_variable_gets_no_guessed_range():
    """u <= 1e-9 z allows u = 1, but only with z = 1e9. A multiplier of 1 on that row seems to prove u <= 0."""
    stated = ps.Constraints.of_cones(1, ("nonnegative", [[-1, 1e-9]], 0))
    checker = Checker(stated, -np.ones(1), np.ones(1))
    assert checker.upper_bounds(np.ones((1, 1)), [Certificate(np.ones(1))])[0] >= 1


def difference(u):
    z = cp.Variable(4, nonneg=True)
    return [u == z - cp.Variable(4, nonneg=True), cp.norm(u) <= 1]


ATOMS = {
    "unbounded difference": difference,
    "nuclear norm": lambda u: [cp.normNuc(cp.reshape(u, (2, 2), order="C")) <= 1],
    "sum of the largest": lambda u: [cp.sum_largest(cp.square(u), 2) <= 1],
    "huber": lambda u: [cp.sum(cp.huber(u, 0.3)) <= 1],
    "log det": lambda u: [cp.log_det(cp.bmat([[1 + u[0], u[1]], [u[1], 1 + u[2]]])) >= -1, cp.norm(u) <= 2],
    "eigenvalues": lambda u: [cp.lambda_sum_largest(cp.bmat([[u[0], u[1]], [u[1], u[2]]]), 1) + 2 * cp.norm(u) <= 1],
    "sorted": lambda u: [cp.dotsort(u, np.arange(4.0)) + 5 * cp.norm(u, 1.5) <= 1],
    "idle cone": lambda u: [cp.norm(u) <= 1, cp.exp(u[0]) <= cp.Variable()],
    "free shift": lambda u: [cp.norm(u - cp.Variable()) <= 1, cp.abs(cp.sum(u)) <= 1],
}


@pytest.mark.parametrize("name", ATOMS)
def test_sets_with_auxiliary_variables_are_proven_sharply(name):
    u, direction = cp.Variable(4), np.array([1.0, -2, 0.5, 3])
    exact = cp.Problem(cp.Maximize(direction @ u), ATOMS[name](u)).solve(cp.CLARABEL)
    slack = 1e-5 if name == "eigenvalues" else 1e-6  # its dual has no interior, so the solver has fewer digits
    assert exact - 1e-7 <= support_value(ps.Conic(4, ATOMS[name]), direction) <= exact + slack


def test_a_loose_box_stands_if_no_solver_can_tighten_it(monkeypatch):
    def stalled(*arguments):
        raise SubsolverError("stalled")

    monkeypatch.setattr(bounding, "_extents", stalled)
    region = ps.Conic(2, lambda u: [cp.norm(u, 3) <= 1, cp.abs(u) <= 5])
    assert support_value(region, np.ones(2)) == pytest.approx(2 ** (2 / 3))


def test_a_fault_in_the_scaling_cannot_lower_a_support_value(monkeypatch):
    honest = rescaling._unit_rows

    def too_tight(*arguments):
        rows, back = honest(*arguments)
        return LinearRows(rows.normals, rows.offsets - 0.2, rows.equal), back

    monkeypatch.setattr(rescaling, "_unit_rows", too_tight)
    region = ps.Box([0, 0], 1) & ps.Polytope([[1, 1]], [1.5])
    assert region.support([1, 1]).sum() < 1.4
    assert support_value(region, np.ones(2)) >= 1.5
