"""Each row gets its own copy of each set that it uses: a slot.

The parameters of all slots make one flat vector u, and their normalized coordinates another, v, both in order of row.
They are tied by u = center + T v.
"""

from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from itertools import compress, pairwise

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import (
    Array,
    Matrix,
    ReadOnly,
    combine_rows,
    compressed,
    join,
    matrix,
    ranges,
    run_starts,
    stack,
    sum_by,
    take_rows,
    tiled,
    unsigned,
)
from polysuperset.engine.caching import cached
from polysuperset.engine.geometry.affine_map import AffineMap
from polysuperset.engine.geometry.normalized import NormalizedSet
from polysuperset.engine.geometry.region import Region
from polysuperset.engine.model.pairs import Uncertainty

LEAST_PROJECTION_WEIGHT = 0.01  # cuts crawl when the parameters' units differ by more


@dataclass(frozen=True, kw_only=True, eq=False)
class Family(ReadOnly):
    """Slots that share a normalized set, and so are treated in one batch. Each array has a row for each."""

    normalized: NormalizedSet
    slots: Array
    rows: Array
    places: Array  # positions in v

    def only(self, chosen: Array) -> "Family":
        return replace(self, slots=self.slots[chosen], rows=self.rows[chosen], places=self.places[chosen])


@dataclass(frozen=True, kw_only=True, eq=False)
class Support(ReadOnly):
    points: Array  # the v that goes farthest
    values: Array  # for each row, a proven upper bound on its share of directions @ v


@dataclass(frozen=True, kw_only=True, eq=False)
class Slots(ReadOnly):
    count: int  # of rows, with or without a slot
    regions: tuple[Region, ...]  # each slot's set, or its projection on the parameters that the row uses
    slot_row: Array
    slot_pair: Array  # which of the user's pairs each slot copies
    u_slot: Array  # the slot of each entry of u
    v_slot: Array
    parameter: Array  # the parameter that each entry of u stands for
    center: Array
    T: Matrix
    families: tuple[Family, ...]
    metric: Array  # the length of each coordinate of v in the user's units

    @classmethod
    def of(
        cls, uncertainty: Uncertainty, count: int, row: Array, parameter: Array, undivided: Container[int] = ()
    ) -> "Slots":
        """The slots of `count` rows, in which row[k] uses parameter[k]. The `undivided` pairs are copied whole."""
        starts = uncertainty.starts
        stride = starts[-1] + 1
        uses = np.sort(row.astype(np.int64) * stride + parameter)
        used_row, used = np.divmod(uses[run_starts(uses)], stride)
        used_pair = np.searchsorted(starts, used, "right") - 1
        firsts = run_starts(used_row * stride + used_pair)
        slot_row, slot_pair = used_row[firsts], used_pair[firsts]
        lengths = join([firsts[1:], [len(used)] * bool(len(used))], int) - firsts

        # A slot's parameters are a stretch of `numbers`: its whole pair, or the part of a large one that the row uses.
        numbers = join([np.arange(starts[-1]), used], int)
        begins = starts[slot_pair]
        dims = starts[slot_pair + 1] - begins
        regions = [uncertainty.pairs[pair].region for pair in slot_pair.tolist()]
        marginals: dict[bytes, Region | None] = {}
        for slot in np.flatnonzero(dims > np.maximum(tolerances.LARGE_SET, 2 * lengths)).tolist():
            own = used[firsts[slot] : firsts[slot] + lengths[slot]]
            if own.tobytes() not in marginals:
                divided = int(slot_pair[slot]) not in undivided
                marginals[own.tobytes()] = regions[slot].marginal(own - begins[slot]) if divided else None
            if (marginal := marginals[own.tobytes()]) is not None:
                regions[slot], begins[slot], dims[slot] = marginal, starts[-1] + firsts[slot], len(own)

        distinct: dict[AffineMap, int] = {}
        kind = np.array([distinct.setdefault(region.affine_map, len(distinct)) for region in regions], dtype=np.int64)

        in_v, widths = tiled([len(own.metric) for own in distinct], kind)
        in_T, entries = tiled([len(own.values) for own in distinct], kind)
        u_starts, v_starts = dims.cumsum() - dims, widths.cumsum() - widths
        metric = join([own.metric for own in distinct])[in_v]
        values = join([own.values for own in distinct])[in_T]
        rows = join([own.rows for own in distinct], int)[in_T] + u_starts.repeat(entries)
        columns = join([own.columns for own in distinct], int)[in_T] + v_starts.repeat(entries)
        center = join([own.center for own in distinct])[tiled([len(own.center) for own in distinct], kind)[0]]
        return cls(
            count=count,
            regions=tuple(regions),
            slot_row=slot_row,
            slot_pair=slot_pair,
            u_slot=np.arange(len(kind)).repeat(dims),
            v_slot=np.arange(len(kind)).repeat(widths),
            parameter=numbers[ranges(begins, dims)],
            center=center,
            T=matrix(values, rows, columns, (len(center), len(metric))),
            families=_families([own.normalized for own in distinct], kind, slot_row, v_starts),
            metric=metric,
        )

    def of_rows(self, rows: Array) -> "Slots":
        """The slots of some rows, given in rising order and numbered afresh."""
        number = np.full(self.count, -1, dtype=np.int64)
        number[rows] = np.arange(len(rows))
        kept = number[self.slot_row] >= 0
        if kept.all():
            renumbered = tuple(replace(family, rows=number[family.rows]) for family in self.families)
            return replace(self, count=len(rows), slot_row=number[self.slot_row], families=renumbered)
        in_u = kept[self.u_slot]
        in_v = kept[self.v_slot]
        new_slot = np.cumsum(kept) - 1
        new_place = np.cumsum(in_v) - 1
        families = [
            replace(part, slots=new_slot[part.slots], rows=number[part.rows], places=new_place[part.places])
            for part in self.select(number >= 0)
        ]
        T = take_rows(self.T, in_u.nonzero()[0])
        return Slots(
            count=len(rows),
            regions=tuple(compress(self.regions, kept.tolist())),
            slot_row=number[self.slot_row[kept]],
            slot_pair=self.slot_pair[kept],
            u_slot=new_slot[self.u_slot[in_u]],
            v_slot=new_slot[self.v_slot[in_v]],
            parameter=self.parameter[in_u],
            center=self.center[in_u],
            T=compressed(T.data, new_place[T.indices], T.indptr, (T.shape[0], int(in_v.sum()))),
            families=tuple(families),
            metric=self.metric[in_v],
        )

    @property
    def size(self) -> int:
        """The length of v."""
        return len(self.v_slot)

    @cached
    def u_row(self) -> Array:
        return self.slot_row[self.u_slot]

    @cached
    def v_row(self) -> Array:
        return self.slot_row[self.v_slot]

    @cached
    def unsigned_T(self) -> Matrix:
        return unsigned(self.T)

    @cached
    def occupied(self) -> Array:
        """Which rows have a slot."""
        return np.bincount(self.slot_row, minlength=self.count) > 0

    @cached
    def inner_point(self) -> Array:
        """A v that lies in every set."""
        v = np.zeros(self.size)
        for family in self.families:
            v[family.places] = family.normalized.inner_point
        v.flags.writeable = False
        return v

    @cached
    def needs_solver(self) -> Array:
        """Which rows have a set whose support has no closed form."""
        rows = join([family.rows for family in self.families if not family.normalized.closed_form], int)
        return np.bincount(rows, minlength=self.count) > 0

    def span(self, wanted: Array) -> tuple[Matrix, Array]:
        """Orthonormal directions over v in which the `wanted` rows' sets have width, and the row of each."""
        parts = [matrix([], [], [], (0, self.size))]
        rows = []
        for family in self.select(wanted):
            copies, dim = family.places.shape
            directions = family.normalized.span()
            count = dim if directions is None else directions.shape[1]
            own, coordinate = (np.arange(dim),) * 2 if directions is None else directions.T.nonzero()
            values = np.ones(dim) if directions is None else directions[coordinate, own]
            numbers = (count * np.arange(copies)[:, None] + own).ravel()
            places = family.places[:, coordinate].ravel()
            parts.append(matrix(np.tile(values, copies), numbers, places, (copies * count, self.size)))
            rows.append(np.repeat(family.rows, count))
        return stack(parts), join(rows, int)

    def position(self, row: Array, parameter: Array) -> Array:
        """Where each (row, parameter) sits in u."""
        stride = np.int64(self.parameter.max(initial=0)) + 1
        return np.searchsorted(self.u_row * stride + self.parameter, row.astype(np.int64) * stride + parameter)

    def to_user(self, v: Array) -> Array:
        return self.center + self.T @ v

    def to_normalized(self, directions: Array) -> Array:
        """Directions over u, as directions over v."""
        return combine_rows(directions, self.T)

    def per_row(self, values: Array) -> Array:
        """Add up a vector over v, for each row."""
        return sum_by(self.v_row, values, self.count)

    def spread(self, v: Array) -> Matrix:
        """A matrix with a row for each row, holding that row's part of v."""
        return _spread(v, self.v_row, self.count)

    def spread_parameters(self, u: Array) -> Matrix:
        """The same for a vector over u."""
        return _spread(u, self.u_row, self.count)

    def support(self, directions: Array, wanted: Array | None = None) -> Support:
        """Maximize directions @ v in the `wanted` rows. The others get their inner points, and a value of zero."""
        points = self.inner_point.copy()
        values = np.zeros(self.count)
        for family in self.select(wanted):
            points[family.places], own = family.normalized.support(directions[family.places])
            values += sum_by(family.rows, own, self.count)
        return Support(points=points, values=values)

    def pull_inside(self, v: Array, wanted: Array) -> Array:
        """Points of the sets near v. Rows not `wanted` get their inner points."""
        inside = self.inner_point.copy()
        for family in self.select(wanted):
            inside[family.places] = family.normalized.pull_inside(v[family.places])
        return inside

    def projection_weights(self, family: Family) -> Array:
        """Of each coordinate, in the norm of projections."""
        metric = self.metric[family.places]
        widest = np.maximum(metric.max(axis=1, keepdims=True), np.finfo(float).tiny)
        return np.maximum(metric / widest, LEAST_PROJECTION_WEIGHT)

    def select(self, wanted: Array | None) -> Iterator[Family]:
        """The families, cut down to the slots of the `wanted` rows."""
        for family in self.families:
            if wanted is None or wanted[family.rows].all():
                yield family
            elif wanted[family.rows].any():
                yield family.only(wanted[family.rows])


def _spread(values: Array, row: Array, count: int) -> Matrix:
    starts = np.searchsorted(row, np.arange(count + 1))
    return compressed(values.copy(), np.arange(len(values)), starts, (count, len(values)))


def _families(sets: list[NormalizedSet], kind: Array, slot_row: Array, v_starts: Array) -> tuple[Family, ...]:
    """Slot k has the normalized set sets[kind[k]], and its entries of v begin at v_starts[k]."""
    numbers: dict[NormalizedSet, int] = {}
    family = np.array([numbers.setdefault(normalized, len(numbers)) for normalized in sets], dtype=np.int64)[kind]
    order = family.argsort(kind="stable")
    ends = pairwise([0, *np.bincount(family).cumsum().tolist()])
    families = []
    for normalized, (first, end) in zip(numbers, ends):
        if not normalized.dim:
            continue
        slots = order[first:end]
        places = v_starts[slots][:, None] + np.arange(normalized.dim)
        families.append(Family(normalized=normalized, slots=slots, rows=slot_row[slots], places=places))
    return tuple(families)
