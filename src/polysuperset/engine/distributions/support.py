"""Where random parameters can lie: a polyhedron, which may be unbounded, or any bounded convex set.

This is the one file here that asks a set how it is made.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, sum_by
from polysuperset.engine.caching import cached
from polysuperset.engine.cones.sums import Sums
from polysuperset.engine.distributions.pieces import Pieces, inner_products, transformed
from polysuperset.engine.distributions.reformulation import Reformulation, Solution
from polysuperset.engine.sets import Box, UncertaintySet
from polysuperset.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False)
class Majorants:
    """Affine functions that lie above given ones on the support: a @ (u - p) <= lifts + slopes @ (u - p) there."""

    lifts: Sums
    slopes: Sums
    # Given the solution, the numbers of some functions, and their worst points to a solver's accuracy: those points
    # within the support.
    inside: Callable[[Solution, Array, Array], Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class Extension:
    """How some rows were carried to an unbounded support."""

    owners: Array  # the row behind each one that was added
    rows: Sums | None = None  # what stands for them now, free of these parameters; None if they stay as they are


class Support:
    """`given` comes from `as_set`. `data` holds points that must lie in it, a row each, and tell which part matters."""

    def __init__(self, owner: str, given: UncertaintySet | None, data: Array) -> None:
        dim = data.shape[1]
        self.is_stated = given is not None
        self.region = Box(np.full(dim, -np.inf), np.full(dim, np.inf)) if given is None else given
        self._data = data
        if self.region.dim != dim:
            raise InputError(
                f"{owner}: the support has dimension {self.region.dim}, but the data has {dim}. Make them agree."
            )
        self._halfspaces = self.region.halfspaces() if self.is_stated else (np.zeros((0, dim)), np.zeros(0))
        if self._halfspaces is None:
            try:
                self.region.bounding_box()
            except InputError as fault:
                raise InputError(f"{owner}: only a Box or a Polytope can be an unbounded support. {fault}") from None
            if not self.region.convex:
                raise InputError(
                    f"{owner}: the support {self.region!r} is not known to be convex. Give a convex one; for finitely "
                    "many outcomes, use Scenarios(points, probabilities=)."
                )
        plain = self.region.labels is None and not self.region.exchangeable
        self.goes_by_position = plain or self.region.partly_labelled

    @cached
    def ends(self) -> tuple[Array, Array] | None:
        """The lower and upper ends if the support is a box, and None otherwise."""
        if self._halfspaces is None or (np.count_nonzero(self._halfspaces[0], axis=1) != 1).any():
            return None
        return self.extent

    @cached
    def extent(self) -> tuple[Array, Array]:
        """The ends of a box around it. Of a polyhedron, only the faces in one coordinate count."""
        if self._halfspaces is None:
            box = self.region.bounding_box()
            return box.lower, box.upper
        normals, offsets = self._halfspaces
        face, coordinate = np.nonzero(normals * (np.count_nonzero(normals, axis=1) == 1)[:, None])
        weights = normals[face, coordinate]
        limits = offsets[face] / weights
        lower, upper = np.full((2, self.region.dim), [[-np.inf], [np.inf]])
        np.maximum.at(lower, coordinate[weights < 0], limits[weights < 0])
        np.minimum.at(upper, coordinate[weights > 0], limits[weights > 0])
        return lower, upper

    @property
    def is_everything(self) -> bool:
        return self._halfspaces is not None and not len(self._halfspaces[1])

    @cached
    def is_bounded(self) -> bool:
        if self.ends is not None:
            return bool(np.isfinite(self.ends).all())
        try:
            self.region.bounding_box()
        except InputError:
            return False
        return True

    def outside(self, points: Array, slack: float = 0.0) -> Array:
        """The numbers of the points that do not lie in it, even if each coordinate is off by that share of its size."""
        if self._halfspaces is None:
            return np.flatnonzero([not self.region.contains(point) for point in points])
        normals, offsets = self._halfspaces
        allowed = self._rounding + slack * abs(normals) @ abs(points).max(axis=0)
        return np.flatnonzero((points @ normals.T - offsets > allowed).any(axis=1))

    @cached
    def _rounding(self) -> Array:
        """How far beyond each face a point may seem to lie."""
        assert self._halfspaces is not None
        return tolerances.SET_NEARLY_INSIDE * abs(self._halfspaces[0]) @ abs(self._data).max(axis=0)

    def bounded_part(self, spread: Array) -> UncertaintySet:
        """All of a bounded support. Else a part with the same affine hull, which reaches `spread` past the data."""
        if self.is_bounded:
            return self.region
        spread = np.where(spread > 0, spread, np.where(self._data.any(axis=0), abs(self._data).max(axis=0), 1))
        low, high = self._data.min(axis=0) - spread, self._data.max(axis=0) + spread
        if self.ends is None:
            return self.region & Box(low, high)
        lower, upper = self.ends
        return Box(np.where(np.isfinite(lower), lower, low), np.where(np.isfinite(upper), upper, high))

    def extend(self, program: Reformulation, rows: Pieces) -> Extension:
        """Carry rows from the `bounded_part` to the whole. Over a box, they need only never rise towards infinity."""
        piece = np.repeat(np.arange(rows.count), rows.dim)
        if self.ends is None:
            above = self.majorants(program, rows.slopes, np.tile(self._data[0], (rows.count, 1)))
            program.require(above.slopes, equal=True)
            return Extension(owners=piece, rows=rows.at(self._data[:1]) + above.lifts)
        falls, rises = (np.tile(np.isinf(end), rows.count) for end in self.ends)
        chosen = np.flatnonzero((rows.slopes.lengths > 0) & (falls | rises))
        program.require(rows.slopes.take(chosen) * np.where(rises, 1.0, -1.0)[chosen], equal=(falls & rises)[chosen])
        return Extension(owners=piece[chosen])

    def majorants(self, program: Reformulation, slopes: Sums, points: Array, by_norm: bool = False) -> Majorants:
        """For slopes a[k] and points p[k] of the support, let the solver choose a majorant of each a[k] @ (u - p[k]).

        For a convex penalty c, the largest value of a @ (u - p) - c(u) over the support equals the least, over these
        majorants, of their largest value less c(u) over all u (Fenchel duality). That takes the support out of a worst
        expected value. `by_norm` says that c is a multiple of a p-norm of u - p[k].
        """
        if self._halfspaces is None:
            free = program.variables(slopes.count)
            lifts = program.variables(len(points))
            left = slopes - free
            rows = program.require(program.over(self.region, left) - inner_products(left, points) - lifts)
            return Majorants(
                lifts=lifts, slopes=free, inside=lambda solution, chosen, _: solution.worst(rows[chosen], self.region)
            )
        normals, offsets = self._halfspaces
        needed = np.ones((len(points), len(offsets)), bool)
        if (
            by_norm and self.ends is not None
        ):  # a coordinate moves only the way its slope points, so only that face counts
            fixed = slopes.column == 0
            signs = sum_by(slopes.row[fixed], slopes.value[fixed], slopes.count).reshape(len(points), -1)
            needed = (signs @ normals.T > 0) | (slopes.having(~fixed).reshape(len(points), -1) @ (normals.T != 0))
        prices = program.variables(int(needed.sum()), lower=0).into(np.flatnonzero(needed), needed.size)
        return Majorants(
            lifts=inner_products(prices, np.maximum(offsets - points @ normals.T, 0)),
            slopes=slopes - transformed(normals.T, prices) if len(offsets) else slopes,
            inside=lambda solution, chosen, worst: self._drawn_in(worst),
        )

    def room(self, points: Array, directions: Array) -> Array:
        """How many times its direction each point can move. In a curved support, 0 is all that is known."""
        if self._halfspaces is None:
            return np.zeros(len(points))
        normals, offsets = self._halfspaces
        speeds = directions @ normals.T
        slack = np.maximum(offsets - points @ normals.T, 0)
        return np.divide(slack, speeds, out=np.full(speeds.shape, np.inf), where=speeds > 0).min(axis=1, initial=np.inf)

    def _drawn_in(self, points: Array) -> Array:
        """Move the points that lie outside a polyhedron towards the middle of the data, until they are in it."""
        if self.ends is not None:
            return np.clip(points, *self.ends)
        assert self._halfspaces is not None
        normals, offsets = self._halfspaces
        middle = self._data.mean(axis=0)
        room = np.maximum(offsets - normals @ middle, 0) + self._rounding
        needed = (points - middle) @ normals.T
        share = np.divide(room, needed, out=np.ones_like(needed), where=needed > room).min(axis=1)
        return middle + share[:, None] * (points - middle)
