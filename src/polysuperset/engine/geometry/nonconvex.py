"""Find points of a set that is not convex, by Gauss-Newton steps from many starts. Finding none proves nothing."""

import casadi as ca
import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.geometry.formulas import SetAlgebra

STEPS = 40
STARTS = 64  # for the auxiliary values of one point, and the least for a batch of samples
EMPTY_BATCHES = 20  # before sampling gives up


class PointSearch:
    """Works in z, where y = lower + (upper - lower) * z, so that distances are shares of the widths."""

    def __init__(self, algebra: SetAlgebra, dim: int) -> None:
        self._algebra = algebra
        self._dim = dim
        self._width = algebra.upper - algebra.lower
        z = ca.SX.sym("z", len(self._width))
        rows = algebra.function(algebra.lower + self._width * z)
        self._linearization = ca.Function("linearization", [z], [rows, ca.jacobian(rows, z)])

    def contains(self, point: Array, tol: float) -> bool:
        lower = self._algebra.lower[: self._dim]
        width = self._width[: self._dim]
        slack = tol * width + tolerances.SET_ROUNDING * abs(point)
        if ((point < lower - slack) | (point > lower + width + slack)).any():
            return False
        auxiliary = len(self._width) - self._dim
        starts = np.random.default_rng(0).uniform(size=(STARTS if auxiliary else 1, len(self._width)))
        starts[:, : self._dim] = np.clip((point - lower) / np.where(width > 0, width, 1), 0, 1)
        movable = np.arange(len(self._width)) >= self._dim
        return bool(self._settle(starts, movable, max(tol, tolerances.SET_ROUNDING))[1].any())

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Up to `count` points. Random points that are inside as drawn come first, so the sample is uniform if they are
        not rare; the others are moved onto the set."""
        size = len(self._width)
        found = [np.zeros((0, size))]
        for _ in range(0 if self._algebra.equal.any() else 30):
            draws = rng.uniform(size=(max(count, STARTS), size))
            found.append(draws[self._settle(draws, np.zeros(size, bool), 0.0)[1]])
            if sum(map(len, found)) >= count:
                break
        failures = 0
        while (missing := count - sum(map(len, found))) > 0 and failures < EMPTY_BATCHES:
            draws = rng.uniform(size=(max(missing, STARTS), size))
            points, inside = self._settle(draws, np.ones(size, bool), tolerances.SET_CANCELLATION)
            found.append(points[inside])
            failures = 0 if inside.any() else failures + 1
        return (self._algebra.lower + self._width * np.vstack(found))[:count, : self._dim]

    def _settle(self, starts: Array, movable: Array, slack: float) -> tuple[Array, Array]:
        """Move each start towards the set. Return where it ends, and whether that is within `slack` of the set."""
        points = starts.copy()
        inside = np.zeros(len(points), bool)
        waiting = np.arange(len(points))
        for _ in range(STEPS):
            gaps, normals = self._broken(points[waiting])
            inside[waiting] = np.abs(gaps).max(axis=1, initial=0) <= slack
            going = ~inside[waiting] & np.isfinite(gaps).all(axis=1)
            waiting = waiting[going]
            if not len(waiting) or not movable.any():
                break
            normals = normals[going] * movable
            step = -(np.linalg.pinv(normals) @ gaps[going, :, None])[..., 0]
            blocked = ((points[waiting] <= 0) & (step < 0)) | ((points[waiting] >= 1) & (step > 0))
            step = -(np.linalg.pinv(normals * ~blocked[:, None, :]) @ gaps[going, :, None])[..., 0]
            points[waiting] = np.clip(points[waiting] + step, 0, 1)
        return points, inside

    def _broken(self, points: Array) -> tuple[Array, Array]:
        """The signed distances to the broken rows and the equalities, and their unit normals. Other rows give zeros."""
        equal = self._algebra.equal
        values, slopes = (part.full() for part in self._linearization(points.T))
        values = values.T.reshape(len(points), len(equal))
        slopes = slopes.reshape(len(equal), *points.shape).transpose(1, 0, 2)
        slopes = np.where(np.isfinite(slopes), slopes, 0)
        lengths = np.linalg.norm(slopes, axis=2)
        lengths[lengths == 0] = 1
        counts = equal | ~(values <= 0)
        return np.where(counts, values / lengths, 0), slopes * (counts / lengths)[..., None]
