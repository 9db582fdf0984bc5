"""Robust rows as cone constraints: base + support(slopes) <= 0, with each support function dualized.

If a slot's coefficients have rank one, all multiples of one sum g, its support value is a number times |g|. Over a cube
it is a sum of absolute values. Where the sign of g is known, |g| needs no variable. Over any other symmetric set, only
the coefficients that are not zero count. Slots with the same coefficients, up to signs, share their variables.
"""

from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algorithms.exact.copies import Copies
from polysuperset.engine.algorithms.exact.long_sums import SHORT_SUM, with_long_sums_named
from polysuperset.engine.arrays import Array, ranges, sum_by, unique_inverse
from polysuperset.engine.cones.builder import ConeBuilder, NoConeForm
from polysuperset.engine.cones.sums import Multiples, Sums, first_alike, probe
from polysuperset.engine.geometry.cone_form import SupportForm
from polysuperset.engine.geometry.normalized import NormalizedSet
from polysuperset.engine.geometry.unit_sets import cube
from polysuperset.engine.model.slots import Family, Slots

DRAWING_IN = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1)  # shares of the way to a set's inner point


class _Uses(NamedTuple):
    """Use k adds weight[k] times a support value to rows[k]. The uses' directions are laid end to end."""

    rows: Array
    weight: Array
    kind: Array  # the number of its set's support form
    lengths: Array  # of its direction
    directions: Array  # coordinate j is the unit slope of v[directions[j]], times factors[j]
    factors: Array
    # v[places[j]] is signs[j] times coordinate coordinates[j] of the uses' worst points.
    places: Array
    signs: Array
    coordinates: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class _Shared:
    """The uses, and the copies of support forms that they share."""

    uses: _Uses
    copies: Copies
    copy_of_use: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class RobustCones:
    slots: Slots
    rows: Array  # the program's row for each robust row
    fixed: Array  # over v: the worst points that do not depend on the solution
    shared: _Shared | None  # None if all are fixed

    def worst(self, duals: Array) -> Array:
        """Where each row's multiplier acts, from the duals of the support forms."""
        v = self.fixed.copy()
        if self.shared is None:
            return v
        uses, copies, copy = self.shared.uses, self.shared.copies, self.shared.copy_of_use
        points = copies.points(duals, sum_by(copy, uses.weight * duals[self.rows[uses.rows]], len(copies.lengths)))
        of_uses = points[ranges((copies.lengths.cumsum() - copies.lengths)[copy], uses.lengths)]
        v[uses.places] = uses.signs * of_uses[uses.coordinates]
        for family in self.slots.families:
            v[family.places] = _drawn_in(family.normalized, family.normalized.with_auxiliaries(v[family.places]))
        return v


def _drawn_in(normalized: NormalizedSet, points: Array) -> Array:
    """Move the points that a solver left just outside towards the inner point, which is quicker than projecting."""
    if not normalized.closed_form:
        return points
    outside = np.arange(len(points))
    moved = points
    for share in DRAWING_IN:
        inside = normalized.holds(moved[outside], tolerances.SET_INSIDE)
        points[outside[inside]] = moved[outside[inside]]
        outside = outside[~inside]
        if not len(outside):
            break
        moved = points + share * (normalized.inner_point - points)
    return points


def add_robust_rows(builder: ConeBuilder, slots: Slots, base: Sums, slope: Sums) -> RobustCones:
    """The entries of `slope` must be sorted, with none zero."""
    slopes = Multiples.of(slope)
    units = slopes.units
    sorter = _Sorter(slots, slopes, _known_signs(units, builder))
    for family in slots.families:
        sorter.add(family)
    fixed = sorter.fixed
    support_value = slope.with_values(slope.value * (fixed * sorter.settled)[slope.row]).into(slots.v_row, slots.count)
    support_value = support_value.where(support_value.value != 0)

    shared = None
    if sorter.uses:
        shared, values = _add_copies(builder, list(sorter.forms), _joined(sorter.uses), slopes)
        uses = shared.uses
        support_value += (values.take(shared.copy_of_use) * uses.weight).into(uses.rows, slots.count)
    else:
        for family in slots.families:
            fixed[family.places] = family.normalized.with_auxiliaries(fixed[family.places])
    if base.count > 1 and base.lengths.max() >= tolerances.LONG_SUM:
        base = with_long_sums_named(builder, base.merged(), np.ones(base.count))
    return RobustCones(slots=slots, rows=builder.nonnegative(-(base + support_value)), fixed=fixed, shared=shared)


def _add_copies(builder: ConeBuilder, forms: list[SupportForm], uses: _Uses, slopes: Multiples) -> tuple[_Shared, Sums]:
    """Add a copy for each distinct use. Return the copies' support values too."""
    chosen, copy_of_use = _distinct(uses, slopes.first)
    copies = Copies.of(forms, uses.kind[chosen], uses.lengths[chosen])
    coordinates = ranges((uses.lengths.cumsum() - uses.lengths)[chosen], copies.lengths)
    directions = uses.directions[coordinates]
    units = slopes.units
    if units.lengths.max() > SHORT_SUM:
        units = with_long_sums_named(builder, units, sum_by(directions, copies.appearances(), units.count))
    copies, values = copies.added(builder, units.take(directions) * uses.factors[coordinates])
    if len(copy_of_use) > values.count and values.lengths.max() >= tolerances.LONG_SUM:
        values = with_long_sums_named(builder, values.merged(), np.bincount(copy_of_use))
    return _Shared(uses=uses, copies=copies, copy_of_use=copy_of_use), values


def _known_signs(sums: Sums, builder: ConeBuilder) -> Array:
    """1 or -1 for each sum that keeps its sign within the bounds, and 0 for the others."""
    positive = sums.least(builder.lower, builder.upper) >= 0
    negative = (-sums).least(builder.lower, builder.upper) >= 0
    return np.where(positive, 1.0, -1.0 * negative)


class _Sorter:
    """Finds the cheapest way to write each slot's support value."""

    def __init__(self, slots: Slots, slopes: Multiples, signs: Array) -> None:
        self.slopes = slopes
        self.signs = signs
        self.fixed = slots.inner_point.copy()
        self.settled = np.zeros(slots.size, bool)  # where `fixed` is the worst point for every x
        self.forms: dict[SupportForm, int] = {}  # with their numbers
        self.uses: list[_Uses] = []

    def add(self, family: Family) -> None:
        normalized = family.normalized
        places = family.places
        used = self.slopes.factor[places] != 0
        counts = used.sum(axis=1)
        lead = places[np.arange(len(places)), used.argmax(axis=1)]
        closed = ((self.slopes.first[places] == self.slopes.first[lead][:, None]) | ~used).all(axis=1)
        closed &= (counts > 0) & normalized.closed_form & (normalized.symmetric | (self.signs[lead] != 0))
        if closed.any():
            self._add_multiples(family.only(closed), lead[closed])
        others = (counts > 0) & ~closed
        if not others.any():
            return
        rows, places, used, counts = family.rows[others], places[others], used[others], counts[others]
        if normalized.coordinate_projection(1) is None:
            if normalized.support_form is None:
                raise NoConeForm(slot=int(family.slots[others][0]))
            kind = np.full(len(rows), self._number(normalized))
            self._add_whole(kind, rows, np.full(len(rows), normalized.dim), places.ravel(), symmetric=False)
            return
        self.fixed[places] = 0
        kinds = np.full(normalized.dim + 1, -1)  # by the count. A cube needs no form of its own.
        for count in set(counts.tolist()):
            if (projection := normalized.coordinate_projection(count)) is not cube(count):
                kinds[count] = self._number(projection)
        is_cube = kinds[counts] < 0
        if is_cube.any():
            self._add_cubes(rows[is_cube].repeat(counts[is_cube]), places[used & is_cube[:, None]])
        if (rest := ~is_cube).any():
            self._add_whole(kinds[counts[rest]], rows[rest], counts[rest], places[used & rest[:, None]], symmetric=True)

    def _number(self, normalized: NormalizedSet | None) -> int:
        assert normalized is not None and normalized.support_form is not None
        return self.forms.setdefault(normalized.support_form, len(self.forms))

    def _add_multiples(self, family: Family, lead: Array) -> None:
        """The slopes of each slot are multiples of the one at `lead`."""
        signs = self.signs[lead]
        points, support_value = family.normalized.support(
            self.slopes.factor[family.places] * np.where(signs == 0, 1, signs)[:, None]
        )
        self._add_absolute(family.rows, lead, support_value, family.places, points)

    def _add_cubes(self, rows: Array, places: Array) -> None:
        """Each of these coordinates adds its own absolute value."""
        factor = self.slopes.factor[places]
        points = np.sign(factor) * np.where(self.signs[places] < 0, -1, 1)
        self._add_absolute(rows, places, abs(factor), places[:, None], points[:, None])

    def _add_absolute(self, rows: Array, lead: Array, weight: Array, places: Array, points: Array) -> None:
        """weight * |unit slope at `lead`|. Its worst case is `points` if that slope is positive, or of known sign."""
        known = self.signs[lead] != 0
        self.fixed[places[known]] = points[known]
        self.settled[places[known]] = True
        if count := np.count_nonzero(either := ~known):
            uses = _Uses(
                rows=rows[either],
                weight=weight[either],
                kind=np.full(count, self._number(cube(1))),
                lengths=np.ones(count, np.int64),
                directions=lead[either],
                factors=np.ones(count),
                places=places[either].ravel(),
                signs=points[either].ravel(),
                coordinates=np.arange(count).repeat(places.shape[1]),
            )
            self.uses.append(uses)

    def _add_whole(self, kind: Array, rows: Array, lengths: Array, places: Array, symmetric: bool) -> None:
        factors = self.slopes.factor[places]
        weight = np.maximum.reduceat(abs(factors), lengths.cumsum() - lengths)
        uses = _Uses(
            rows=rows,
            weight=weight,
            kind=kind,
            lengths=lengths,
            directions=places,
            factors=(abs(factors) if symmetric else factors) / weight.repeat(lengths),
            places=places,
            signs=np.sign(factors) if symmetric else np.ones(len(places)),
            coordinates=np.arange(len(places)),
        )
        self.uses.append(uses)


def _joined(parts: list[_Uses]) -> _Uses:
    if len(parts) == 1:
        return parts[0]
    starts = accumulate((len(part.directions) for part in parts), initial=0)
    shifted = [part._replace(coordinates=part.coordinates + start) for part, start in zip(parts, starts)]
    return _Uses(*map(np.concatenate, zip(*shifted)))


def _distinct(uses: _Uses, first: Array) -> tuple[Array, Array]:
    """One of each set of uses that are alike, and which of those every use is like."""
    count = len(uses.rows)
    if count == 1:
        return np.zeros(1, np.int64), np.zeros(1, np.int64)
    owner = np.arange(count).repeat(uses.lengths)
    position = ranges(np.zeros(count, np.int64), uses.lengths)
    units = first[uses.directions]
    keys = [
        sum_by(owner, probe(units, seed) * probe(position, seed + 2) * uses.factors, count) + probe(uses.kind, seed + 4)
        for seed in (0, 1)
    ]
    return unique_inverse(first_alike(*keys))
