"""The convex hull of some points. A row that is affine in u holds on it exactly when it holds at each point."""

import casadi as ca
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import nnls

from polysuperset.engine import limits, tolerances
from polysuperset.engine.arrays import Array, join, matrix
from polysuperset.engine.caching import read_only
from polysuperset.engine.geometry.affine_map import AffineMap, axis_map, middle_and_radii
from polysuperset.engine.geometry.cone_form import SupportForm
from polysuperset.engine.geometry.cones import Cone
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.normalized import NormalizedSet
from polysuperset.engine.geometry.parts import Function, LinearRows
from polysuperset.engine.geometry.unit_sets import cube


def mixture_rows(points: Array) -> LinearRows:
    """Over (z, shares): z is the mixture of the points, and the shares add up to 1."""
    count, size = points.shape
    table = sp.block_array([[sp.eye_array(size), sp.csr_array(-points.T)], [None, sp.csr_array(np.ones((1, count)))]])
    return LinearRows.of(table, join([np.zeros(size), [1.0]]), equal=True)


class Hull(NormalizedSet):
    """v = (z, shares), where z is the mixture of the points with those auxiliary shares."""

    def __init__(self, points: Array) -> None:
        self._points = read_only(points)
        self._count, self._size = points.shape
        super().__init__(self._size + self._count, join([points.mean(axis=0), np.full(self._count, 1 / self._count)]))

    def _constraints(self) -> Constraints:
        signs = LinearRows.of(-sp.eye_array(self._count, self.dim, k=self._size), 0.0)
        return Constraints.of(self.dim, implied=(-1, 1), rows=[signs, mixture_rows(self._points)])

    def holds(self, points: Array, slack: float) -> Array:
        """The test of `constraints`, without the time that it takes to build them."""
        shares = points[:, self._size :]
        mismatch = abs(points[:, : self._size] - shares @ self._points)
        excess = np.column_stack([abs(points) - 1, -shares, mismatch, abs(shares.sum(axis=1) - 1)])
        return excess.max(axis=1) <= slack

    @property
    def needs_cuts(self) -> bool:
        return False

    def _lifted(self, chosen: Array) -> Array:
        lifted = np.zeros((len(chosen), self.dim))
        lifted[:, : self._size] = self._points[chosen]
        lifted[np.arange(len(chosen)), self._size + chosen] = 1
        return lifted

    def support(self, directions: Array) -> tuple[Array, Array]:
        values = directions[:, : self._size] @ self._points.T + directions[:, self._size :]
        return self._lifted(values.argmax(axis=1)), values.max(axis=1)

    def _nearest(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Least squares in shares >= 0, with one more row that asks their sum to be 1, is exact once they are scaled to
        that sum. The weights of the shares are unused."""
        nearest = np.zeros(points.shape)
        normals = np.zeros(points.shape)
        for k, (z, weight) in enumerate(zip(points[:, : self._size], weights[:, : self._size])):
            gaps = ((self._points - z) * weight).T
            system = np.vstack([gaps / np.abs(gaps).max(), np.ones(self._count)])
            try:
                shares = nnls(system, join([np.zeros(self._size), [1.0]]), maxiter=30 * self.dim)[0]
            except RuntimeError:
                raise limits.SubsolverError("a projection on scenarios did not converge") from None
            shares /= shares.sum()
            nearest[k] = join([shares @ self._points, shares])
            away = z - nearest[k, : self._size]
            if np.abs(away).max() > tolerances.SET_INSIDE:
                normals[k, : self._size] = weight**2 * away
        return nearest, normals

    def span(self) -> Array:
        """Only z matters to a model's directions, and all of it would be as large as shares by shares."""
        moves = scipy.linalg.orth((self._points - self._points[0]).T, tolerances.SET_INSIDE)
        return np.vstack([moves, np.zeros((self._count, moves.shape[1]))])

    def _support_form(self) -> SupportForm:
        """The least y that is at least the value of every point."""
        own = np.arange(self._count)
        values = np.column_stack([self._points, np.ones(self._count)])
        columns = np.column_stack([np.tile(np.arange(self._size), (self._count, 1)), self._size + own])
        used = values != 0
        return SupportForm(
            cost=np.ones(1),
            offset=np.zeros(self.dim),
            on_direction=matrix(-values[used], used.nonzero()[0], columns[used], (self._count, self.dim)),
            on_extra=matrix(np.ones(self._count), own, 0 * own, (self._count, 1)),
            cones=(Cone("nonnegative", self._count),),
        )


def hull_map(points: Array) -> AffineMap:
    center, radii = middle_and_radii(points.min(axis=0), points.max(axis=0))
    free = radii > 0
    scaled = np.ascontiguousarray((points - center)[:, free] / radii[free])
    if scaled.shape[1] <= 1:
        return axis_map(center, radii, cube)
    once = np.unique(scaled.view(f"V{scaled[0].nbytes}"), return_index=True)[1]  # rows as bytes sort far more quickly
    return axis_map(center, radii, lambda _: Hull(scaled[np.sort(once)]))


def point_constraints(points: Array) -> Constraints:
    """The points themselves: mixtures in which each share is 0 or 1."""
    count, dim = points.shape
    if not np.ptp(points, axis=0).any():
        return Constraints.of(dim, bounds=(points[0], points[0]))
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    mixture = mixture_rows(points - middle)
    y = ca.SX.sym("y", dim + count)
    whole = ca.Function("whole", [y], [y[dim:] * (1 - y[dim:])])
    return Constraints.of(
        dim,
        auxiliaries=count,
        bounds=(join([np.full(dim, -np.inf), np.zeros(count)]), np.inf),
        implied=(join([points.min(axis=0), np.zeros(count)]), join([points.max(axis=0), np.ones(count)])),
        rows=[LinearRows.of(mixture.normals, join([middle, [1.0]]), equal=True)],
        functions=(Function(whole, convex=False, equal=True),),
    )
