"""A user's own subclass that is known only by its `support` and `project`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polysuperset.engine import limits, tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.geometry.affine_map import AffineMap, axis_map, middle_and_radii
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.normalized import NormalizedSet
from polysuperset.engine.geometry.unit_sets import cube
from polysuperset.errors import InputError

OWN_SET_SLACK = 1e-6  # a subclass's `project` may pass its `support` by this share of the width before it is refused


@dataclass(frozen=True, eq=False)
class OwnMethods:
    """The two methods, in the user's units, with what they return checked."""

    name: str
    dim: int
    given_support: Callable[[Array], Array]
    given_project: Callable[[Array], Array]

    def support(self, direction: Array) -> Array:
        return self._call("support", self.given_support, direction / np.linalg.norm(direction))

    def project(self, point: Array) -> Array:
        return self._call("project", self.given_project, point.copy())

    def separate(self, point: Array) -> tuple[Array, float]:
        """A half-space that holds the set, facing the point. Its offset is the support, however rough `project` is."""
        away = point - self.project(point)
        if np.abs(away).max() <= tolerances.SET_ROUNDING * np.abs(point).max():
            return 0 * away, 0.0
        away /= np.linalg.norm(away)
        return away, float(away @ self.support(away))

    def _call(self, method: str, function: Callable[[Array], Array], argument: Array) -> Array:
        try:
            answer = np.array(function(argument), dtype=float).ravel()
        except (limits.Stopped, limits.SubsolverError):
            raise
        except Exception as error:
            raise InputError(f"{self.name}.{method} failed at {argument} ({type(error).__name__}: {error}).") from error
        if len(answer) != self.dim or not np.isfinite(answer).all():
            raise InputError(
                f"{self.name}.{method} returned {answer} at {argument}. "
                f"It must return a point of the set, which must be bounded: {self.dim} finite numbers."
            )
        return answer


class OracleSet(NormalizedSet):
    closed_form = False  # its `support` may well call a solver

    def __init__(self, methods: OwnMethods, center: Array, radii: Array, inner_point: Array) -> None:
        self._methods = methods
        self._center = center
        self._free = np.flatnonzero(radii)
        self._radii = radii[self._free]
        super().__init__(len(self._free), self._normalized(inner_point))

    def _normalized(self, u: Array) -> Array:
        return (u - self._center)[self._free] / self._radii

    def _spread(self, values: Array) -> Array:
        whole = np.zeros(len(self._center))
        whole[self._free] = values
        return whole

    def _separate(self, v: Array) -> tuple[Array, float]:
        normal, offset = self._methods.separate(self._center + self._spread(self._radii * v))
        return normal[self._free] * self._radii, offset - normal @ self._center

    def _constraints(self) -> Constraints:
        return Constraints.of(self.dim, implied=(-1, 1), separators=(self._separate,))

    def support(self, directions: Array) -> tuple[Array, Array]:
        points = np.tile(self.inner_point, (len(directions), 1))
        for k in np.flatnonzero(directions.any(axis=1)):
            limits.current().check()
            unit = directions[k] / np.abs(directions[k]).max()
            points[k] = self._normalized(self._methods.support(self._spread(unit / self._radii)))
        return points, (directions * points).sum(axis=1) + tolerances.SET_ROUNDING * np.abs(directions).sum(axis=1)

    def _nearest(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """The user's projection is Euclidean in the user's units, whatever the weights."""
        nearest = np.zeros(points.shape)
        for k, v in enumerate(points):
            limits.current().check()
            nearest[k] = self._normalized(self._methods.project(self._center + self._spread(self._radii * v)))
        outside = np.abs(points - nearest).max(axis=1, keepdims=True) > tolerances.SET_INSIDE
        normals = (points - nearest) * (self._radii / self._radii.max()) ** 2
        return np.where(outside, nearest, points), normals * outside


def oracle_map(methods: OwnMethods) -> AffineMap:
    """Bound the set by its support along each axis, and check the two methods against each other."""
    axes = np.eye(methods.dim)
    highest = np.array([methods.support(axis) for axis in axes])
    lowest = np.array([methods.support(-axis) for axis in axes])
    ends = np.vstack([highest, lowest])
    center, radii = middle_and_radii(ends.min(axis=0), ends.max(axis=0))
    scale = np.where(radii > 0, radii, radii.max() or 1)
    diagonals = np.random.default_rng(0).normal(size=(8, methods.dim)) / scale
    for direction in [*axes[:8], *-axes[:8], *diagonals]:
        farthest = methods.support(direction)
        beyond = methods.project(farthest + np.linalg.norm(scale) * direction / np.linalg.norm(direction))
        slack = OWN_SET_SLACK * abs(direction) @ scale + tolerances.SET_ROUNDING * abs(direction) @ abs(center)
        if max((ends @ direction).max(), beyond @ direction) > farthest @ direction + slack:
            raise InputError(
                f"{methods.name}.support({direction}) returned {farthest}, but `support` or `project` gave a point "
                "that goes farther in that direction. Both must describe the same convex set."
            )
    return axis_map(center, radii, lambda dim: OracleSet(methods, center, radii, ends.mean(axis=0)) if dim else cube(0))
