"""A set as the engine and the gate read it. `UncertaintySet` adds what only users ask."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.caching import cached
from polysuperset.engine.geometry.affine_map import AffineMap, box_map
from polysuperset.engine.geometry.bounding import enclose
from polysuperset.engine.geometry.constraints import Constraints, Defect
from polysuperset.engine.geometry.formulas import SetAlgebra, write_algebra
from polysuperset.engine.geometry.hull import hull_map
from polysuperset.engine.geometry.nonconvex import PointSearch
from polysuperset.engine.geometry.unit_sets import cube
from polysuperset.engine.geometry.vertices import distinct
from polysuperset.engine.limits import SubsolverError
from polysuperset.errors import InputError

SET_CONTAINS = 1e-7  # the default of `contains`, as a share of the width: well above any solver's error

CACHED = ("affine_map", "_closed_form", "_constraints", "_convex_map", "_algebra", "_search")


class Region:
    """A compact set of vectors u, of length `dim`. It states its constraints once, and the rest is derived."""

    dim: int
    given_labels: Sequence[Hashable] | None = None
    _solver_factory: Any = None  # a `SolverFactory`. It proposes points and multipliers where there is no formula.

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in CACHED}

    # What a kind of set states. Only `as_constraints` is needed; the others are shortcuts.

    def as_constraints(self) -> Constraints:
        """The set's constraints, in the user's units."""
        raise NotImplementedError

    def as_affine_map(self) -> AffineMap | None:
        """A convex set as the image of a normalized set that has its own support function; None if it has none."""
        return None

    def marginal(self, coordinates: Array) -> "Region | None":
        """The set's projection on some of its coordinates, where that has a closed form."""
        return None

    def _points(self) -> Array | None:
        return None

    # What follows from that

    @property
    def _name(self) -> str:
        """The set in a message."""
        return f"{type(self).__name__}(dim={getattr(self, 'dim', '?')})"

    @property
    def as_given(self) -> "Region":
        """The object that the user made, which `as_set` may have wrapped."""
        return self

    @property
    def labels(self) -> Sequence[Hashable] | None:
        """The coordinates' names, or None if the set was given plain data."""
        return None if isinstance(self.given_labels, range) else self.given_labels

    @labels.setter
    def labels(self, labels: Sequence[Hashable] | None) -> None:
        self.given_labels = labels

    @cached
    def _constraints(self) -> Constraints:
        stated = self.as_constraints()
        if not isinstance(stated, Constraints) or stated.dim != self.dim:
            raise InputError(f"{self._name}: as_constraints must return ps.Constraints.of_cones({self.dim}, ...).")
        return stated

    @cached
    def _closed_form(self) -> AffineMap | None:
        return self.as_affine_map()

    @property
    def _has_hull(self) -> bool:
        """Whether the normalized set is the convex hull, and not merely a box around it."""
        return self._points() is not None or self._closed_form is not None or self._constraints.convex

    @cached
    def affine_map(self) -> AffineMap:
        """The convex hull, as the image of a normalized set. For a set that is neither convex nor finite, its box."""
        if (points := self._points()) is not None:
            return hull_map(points)
        return self._closed_form or (self._convex_map if self._has_hull else box_map(*self._convex_map.box()))

    @cached
    def _convex_map(self) -> AffineMap:
        """That of the set's convex constraints."""
        try:
            return enclose(self._constraints, self._solver_factory)[0]
        except Defect as fault:
            raise InputError(f"{self._name} {fault}") from None
        except SubsolverError as fault:
            raise InputError(
                f"{self._name} could not be bounded: {fault}. Intersect it with a Box that fits it."
            ) from None

    @property
    def ellipsoid(self) -> tuple[Array, Array] | None:
        """(center, factor) if the set is center + factor @ v for ||v|| <= 1, and None if it is not."""
        normalized = self.affine_map.normalized
        if self.convex and (normalized.is_unit_ball or normalized is cube(min(normalized.dim, 1))):
            return self.affine_map.center, self.affine_map.T.toarray()
        return None

    def vertices(self, most: int) -> Array | None:
        """Points of the set, a row each, among which are all its vertices. None unless it is a polytope or finite, and
        has at most `most` that can be listed in about a second."""
        found = self._points()
        if found is None:
            corners = self.affine_map.normalized.vertices(most) if self._has_hull else None
            if corners is None:
                return None
            found = self.affine_map.to_user(distinct(corners * (self.affine_map.metric > 0)))
        return found if len(found) <= most else None

    def algebra(self) -> SetAlgebra:
        """The set as formulas, for a global search."""
        return self._algebra

    @cached
    def _algebra(self) -> SetAlgebra:
        return write_algebra(self._constraints, self.affine_map.box(), self._solver_factory)

    @cached
    def _search(self) -> PointSearch:
        return PointSearch(self._algebra, self.dim)

    @cached
    def points(self) -> Array | None:
        """The points of a finite set, a row each; None for any other."""
        return self._points()

    @property
    def convex(self) -> bool:
        """Whether the set is known to be convex."""
        points = self._points()
        return self._has_hull if points is None else not np.ptp(points, axis=0).any()

    def support(self, direction: ArrayLike) -> Array:
        """A point of the set that maximizes direction @ u."""
        slope = self._point(direction)
        if (points := self._points()) is not None:
            return points[((points - points[0]) @ slope).argmax()].copy()
        hull = self._hull_map("support")
        return hull.to_user(hull.normalized.farthest(hull.direction(slope)[None])[0])

    exact_support = support  # which a user's subclass does not override

    def project(self, point: ArrayLike) -> Array:
        """The point of the set nearest to `point`, in the Euclidean norm."""
        u = self._point(point)
        if (points := self._points()) is not None:
            return points[np.linalg.norm(points - u, axis=1).argmin()].copy()
        hull = self._hull_map("project")
        return hull.to_user(hull.project(u, hull.metric)[1])

    def contains(self, point: ArrayLike, tol: float = SET_CONTAINS) -> bool:
        """Whether `point` is in the set, to `tol` times the set's width in each coordinate."""
        u = self._point(point)
        if (points := self._points()) is not None:
            return bool(_close(u, points, tol * np.ptp(points, axis=0)).any())
        return _in_image(self.affine_map, u, tol) if self._has_hull else self._nonconvex_contains(u, tol)

    def sample(self, n: int, seed: Any = 0) -> Array:
        """`n` points of the set, a row each."""
        rng = np.random.default_rng(seed)
        if (points := self._points()) is not None:
            return points[rng.integers(len(points), size=n)]
        if not n:
            return np.zeros((0, self.dim))
        if not self._has_hull:
            return self._nonconvex_sample(n, rng)
        return self.affine_map.to_user(self.affine_map.normalized.sample(n, rng))

    def _nonconvex_contains(self, u: Array, tol: float) -> bool:
        return self._search.contains(u, tol) and (self._algebra.exact or _in_image(self._convex_map, u, tol))

    def _nonconvex_sample(self, count: int, rng: np.random.Generator) -> Array:
        found = self._search.sample(count, rng)
        if not self._algebra.exact:
            found = found[[_in_image(self._convex_map, u, tolerances.SET_NEARLY_INSIDE) for u in found]]
        if not len(found):
            raise InputError(
                f"no point of {self._name} was found, so it may be empty. Check its constraints and bounds."
            )
        return found[np.arange(count) % len(found)]

    def _hull_map(self, method: str) -> AffineMap:
        if not self._has_hull:
            raise InputError(f"{self._name} is not known to be convex, so it has no {method}. Use sample and contains.")
        return self.affine_map

    def _point(self, point: Any) -> Array:
        return np.asarray(point, dtype=float)


class BoxRegion(Region):
    """The u with lower <= u <= upper."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper, self.dim = lower, upper, len(lower)

    def as_constraints(self) -> Constraints:
        return Constraints.of(self.dim, bounds=(self.lower, self.upper))

    def as_affine_map(self) -> AffineMap | None:
        return box_map(self.lower, self.upper) if np.isfinite(self.upper - self.lower).all() else None


def _in_image(hull: AffineMap, u: Array, tol: float) -> bool:
    lower, upper = hull.box()
    return bool(_close(u, hull.nearest_by_widths(u), tol * (upper - lower)))


def _close(u: Array, others: Array, slack: Array) -> Array:
    return (np.abs(u - others) <= slack + tolerances.SET_ROUNDING * np.abs(u)).all(axis=-1)
