"""A user's own subclass that is known only by its `support` and `project`."""

from typing import Any

import numpy as np

from polysuperset.engine import limits, tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.geometry.affine_map import AffineMap, axis_map, middle_and_radii
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.normalized import NormalizedSet
from polysuperset.engine.geometry.unit_sets import cube
from polysuperset.errors import InputError

OWN_SET_SLACK = 1e-6  # a subclass's `project` may pass its `support` by this share of the width before it is refused


def _ask(own: Any, method: str, argument: Array) -> Array:
    """Call the user's "support" or "project", and check what it returns."""
    limits.current().check()
    name = f"{type(own).__name__}.{method}"
    argument = argument / (np.linalg.norm(argument) if method == "support" else 1)
    try:
        answer = np.array(getattr(own, method)(argument), dtype=float).ravel()
    except (limits.Stopped, limits.SubsolverError):
        raise
    except Exception as error:
        raise InputError(f"{name} failed at {argument} ({type(error).__name__}: {error}).") from error
    if len(answer) != len(argument) or not np.isfinite(answer).all():
        raise InputError(
            f"{name} returned {answer} at {argument}. "
            f"It must return a point of the set, which must be bounded: {len(argument)} finite numbers."
        )
    return answer


class OracleSet(NormalizedSet):
    """u = center + radii * v, over the coordinates whose radius is not zero."""

    closed_form = False  # its `support` may well call a solver

    def __init__(self, own: Any, center: Array, radii: Array, inner_point: Array) -> None:
        self._own = own
        self._center = center
        self._free = np.flatnonzero(radii)
        self._radii = radii[self._free]
        super().__init__(len(self._free), (inner_point - center)[self._free] / self._radii)

    def _answer(self, method: str, values: Array, origin: Any = 0.0) -> Array:
        """The v that a method returns for origin + values, where those are spread over the free coordinates."""
        u = _ask(self._own, method, origin + np.bincount(self._free, values, len(self._center)))
        return (u - self._center)[self._free] / self._radii

    def _separate(self, v: Array) -> tuple[Array, float]:
        """A half-space that holds the set, facing v. Its offset is the support, however rough `project` is."""
        away = self._radii * (v - self._answer("project", self._radii * v, self._center))
        if np.abs(away).max() <= tolerances.SET_ROUNDING * np.abs(self._center[self._free] + self._radii * v).max():
            return 0 * v, 0.0
        normal = self._radii * away / np.linalg.norm(self._radii * away)
        return normal, float(normal @ self._answer("support", away))

    def _constraints(self) -> Constraints:
        return Constraints.of(self.dim, implied=(-1, 1), separators=(self._separate,))

    def support(self, directions: Array) -> tuple[Array, Array]:
        points = np.tile(self.inner_point, (len(directions), 1))
        for k in np.flatnonzero(directions.any(axis=1)):
            points[k] = self._answer("support", directions[k] / np.abs(directions[k]).max() / self._radii)
        return points, (directions * points).sum(axis=1) + tolerances.SET_ROUNDING * np.abs(directions).sum(axis=1)

    def _nearest(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """The user's projection is Euclidean in the user's units, whatever the weights."""
        nearest = np.array([self._answer("project", self._radii * v, self._center) for v in points])
        outside = np.abs(points - nearest).max(axis=1, keepdims=True) > tolerances.SET_INSIDE
        normals = (points - nearest) * (self._radii / self._radii.max()) ** 2
        return np.where(outside, nearest, points), normals * outside


def own_map(own: Any, dim: int) -> AffineMap:
    """Bound the set by its support along each axis, and check the two methods against each other."""
    axes = np.eye(dim)
    ends = np.array([_ask(own, "support", axis) for axis in (*axes, *-axes)])
    center, radii = middle_and_radii(ends.min(axis=0), ends.max(axis=0))
    scale = np.where(radii > 0, radii, radii.max() or 1)
    diagonals = np.random.default_rng(0).normal(size=(8, dim)) / scale
    for direction in [*axes[:8], *-axes[:8], *diagonals]:
        farthest = _ask(own, "support", direction)
        beyond = _ask(own, "project", farthest + np.linalg.norm(scale) * direction / np.linalg.norm(direction))
        slack = OWN_SET_SLACK * abs(direction) @ scale + tolerances.SET_ROUNDING * abs(direction) @ abs(center)
        if max((ends @ direction).max(), beyond @ direction) > farthest @ direction + slack:
            raise InputError(
                f"{type(own).__name__}.support({direction}) returned {farthest}, but `support` or `project` gave a "
                "point that goes farther in that direction. Both must describe the same convex set."
            )
    return axis_map(center, radii, lambda size: OracleSet(own, center, radii, ends.mean(axis=0)) if size else cube(0))
