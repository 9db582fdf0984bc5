"""Robust rows as cone constraints: base + support(slopes) <= 0, with each support function dualized.

If a slot's coefficients have rank one, all multiples of one sum g, its support value is a number times |g|. Over a cube
it is a sum of absolute values. Where the sign of g is known, |g| needs no variable. Over any other symmetric set, only
the coefficients that are not zero count. Slots with the same coefficients, up to signs, share their variables.
"""

from dataclasses import dataclass

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algorithms.exact.long_sums import with_long_sums_named
from polysuperset.engine.arrays import Array, join, sum_by, transposed
from polysuperset.engine.backends.cone_program import Cone, runs
from polysuperset.engine.cones.builder import ConeBuilder, NoConeForm
from polysuperset.engine.cones.sums import Multiples, Sums, first_alike, probe
from polysuperset.engine.geometry.cone_form import SupportForm
from polysuperset.engine.geometry.normalized import NormalizedSet
from polysuperset.engine.geometry.unit_sets import cube
from polysuperset.engine.model.slots import Family, Slots

DRAWING_IN = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1)  # shares of the way to a set's inner point


@dataclass(frozen=True, kw_only=True, eq=False)
class _Uses:
    """Use k adds weight[k] * support(units[directions[k]] * factors[k]) to rows[k], all over one set."""

    rows: Array
    weight: Array
    directions: Array  # uses by coordinates: entries of v
    factors: Array
    # v[places[j]] is signs[j] times entry coordinates[j] of the uses' worst points, laid end to end.
    places: Array
    signs: Array
    coordinates: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class _Copies:
    """Copies of one support form, which the uses share."""

    form: SupportForm
    uses: _Uses
    copy_of_use: Array
    rows: Array  # copies by the form's rows: the program's row, or -1 for one that always holds


@dataclass(frozen=True, kw_only=True, eq=False)
class RobustCones:
    slots: Slots
    rows: Array  # the program's row for each robust row
    fixed: Array  # over v: the worst points that do not depend on the solution
    copies: tuple[_Copies, ...]

    def worst(self, duals: Array) -> Array:
        """Where each row's multiplier acts, from the duals of the support forms."""
        multipliers = duals[self.rows]
        padded = np.append(duals, 0)
        v = self.fixed.copy()
        for copies in self.copies:
            uses = copies.uses
            total = sum_by(copies.copy_of_use, uses.weight * multipliers[uses.rows], len(copies.rows))
            pull = (transposed(copies.form.on_direction) @ padded[copies.rows].T).T
            points = copies.form.offset - pull / np.where(total > 0, total, np.inf)[:, None]
            shown = points[copies.copy_of_use, : uses.directions.shape[1]]
            v[uses.places] = uses.signs * shown.ravel()[uses.coordinates]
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

    groups = [(form, _joined(parts)) for form, parts in sorter.uses.items()]
    shared = [_distinct(uses, slopes.first) for _, uses in groups]
    repeats = np.zeros(slots.size)
    for (form, uses), (chosen, _) in zip(groups, shared):
        times = np.bincount(form.on_direction.indices, minlength=len(form.offset))[: uses.directions.shape[1]]
        np.add.at(repeats, uses.directions[chosen].ravel(), np.tile(1.0 * times, len(chosen)))
    units = with_long_sums_named(builder, units, repeats)

    copies = []
    support_values = []
    for (form, uses), (chosen, copy_of_use) in zip(groups, shared):
        directions = units.take(uses.directions[chosen].ravel()) * uses.factors[chosen].ravel()
        values, rows = _add_copies(builder, form, directions, len(chosen))
        support_values.append(values)
        copies.append(_Copies(form=form, uses=uses, copy_of_use=copy_of_use, rows=rows))
    if copies:
        support_value += _in_rows(builder, copies, Sums.stacked(support_values), slots.count)
    if base.count > 1 and base.lengths.max() >= tolerances.LONG_SUM:
        base = with_long_sums_named(builder, base.merged(), np.ones(base.count))
    return RobustCones(
        slots=slots, rows=builder.nonnegative(-(base + support_value)), fixed=fixed, copies=tuple(copies)
    )


def _in_rows(builder: ConeBuilder, copies: list[_Copies], support_values: Sums, count: int) -> Sums:
    """What the copies' support values add to each of the `count` robust rows."""
    starts = np.cumsum([0, *(len(own.rows) for own in copies)])
    used = join([own.copy_of_use + start for own, start in zip(copies, starts)], int)
    if len(used) > support_values.count and support_values.lengths.max() >= tolerances.LONG_SUM:
        support_values = with_long_sums_named(builder, support_values.merged(), np.bincount(used))
    weighted = support_values.take(used) * join([own.uses.weight for own in copies])
    return weighted.into(join([own.uses.rows for own in copies], int), count)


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
        self.uses: dict[SupportForm, list[_Uses]] = {}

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
        if normalized.coordinate_projection(1) is None:
            if normalized.support_form is None:
                raise NoConeForm(slot=int(family.slots[others][0]))
            self._add_whole(normalized.support_form, family.rows[others], places[others], symmetric=False)
            return
        for count in np.unique(counts[others]).tolist():
            chosen = others & (counts == count)
            own = places[chosen][used[chosen]].reshape(-1, count)
            self.fixed[places[chosen]] = 0
            self._add_symmetric(normalized.coordinate_projection(count), family.rows[chosen], own)

    def _add_multiples(self, family: Family, lead: Array) -> None:
        """The slopes of each slot are multiples of the one at `lead`."""
        signs = self.signs[lead]
        points, support_value = family.normalized.support(
            self.slopes.factor[family.places] * np.where(signs == 0, 1, signs)[:, None]
        )
        self._add_absolute(family.rows, lead, support_value, family.places, points)

    def _add_symmetric(self, normalized: NormalizedSet | None, rows: Array, places: Array) -> None:
        assert normalized is not None and normalized.support_form is not None
        count = places.shape[1]
        if normalized is not cube(count):
            self._add_whole(normalized.support_form, rows, places, symmetric=True)
            return
        lead = places.ravel()
        factor = self.slopes.factor[lead]
        points = np.sign(factor) * np.where(self.signs[lead] < 0, -1, 1)
        self._add_absolute(np.repeat(rows, count), lead, abs(factor), lead[:, None], points[:, None])

    def _add_absolute(self, rows: Array, lead: Array, weight: Array, places: Array, points: Array) -> None:
        """weight * |unit slope at `lead`|. Its worst case is `points` if that slope is positive, or of known sign."""
        known = self.signs[lead] != 0
        self.fixed[places[known]] = points[known]
        self.settled[places[known]] = True
        count = int((~known).sum())
        if count:
            form = cube(1).support_form
            assert form is not None
            uses = _Uses(
                rows=rows[~known],
                weight=weight[~known],
                directions=lead[~known, None],
                factors=np.ones((count, 1)),
                places=places[~known].ravel(),
                signs=points[~known].ravel(),
                coordinates=np.repeat(np.arange(count), places.shape[1]),
            )
            self.uses.setdefault(form, []).append(uses)

    def _add_whole(self, form: SupportForm, rows: Array, places: Array, symmetric: bool) -> None:
        factors = self.slopes.factor[places]
        weight = abs(factors).max(axis=1)
        uses = _Uses(
            rows=rows,
            weight=weight,
            directions=places,
            factors=(abs(factors) if symmetric else factors) / weight[:, None],
            places=places.ravel(),
            signs=np.sign(factors).ravel() if symmetric else np.ones(places.size),
            coordinates=np.arange(places.size),
        )
        self.uses.setdefault(form, []).append(uses)


def _joined(parts: list[_Uses]) -> _Uses:
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0, *(part.directions.size for part in parts)])
    return _Uses(
        rows=join([part.rows for part in parts], int),
        weight=join([part.weight for part in parts]),
        directions=np.vstack([part.directions for part in parts]),
        factors=np.vstack([part.factors for part in parts]),
        places=join([part.places for part in parts], int),
        signs=join([part.signs for part in parts]),
        coordinates=join([part.coordinates + start for part, start in zip(parts, starts)], int),
    )


def _distinct(uses: _Uses, first: Array) -> tuple[Array, Array]:
    """One use of each kind, and the kind of every use."""
    if len(uses.rows) == 1:
        return np.zeros(1, np.int64), np.zeros(1, np.int64)
    kinds = first[uses.directions]
    keys = [(probe(kinds, seed) * uses.factors) @ probe(np.arange(kinds.shape[1]), seed + 2) for seed in (0, 1)]
    return np.unique(first_alike(*keys), return_inverse=True)


def _add_copies(builder: ConeBuilder, form: SupportForm, directions: Sums, count: int) -> tuple[Sums, Array]:
    """Add `count` copies of a form, for directions laid end to end. Return each one's support value, and its rows."""
    shown = directions.count // count
    height, extras = form.on_extra.shape
    copy = np.arange(count)[:, None]
    first_extra = len(builder.lower)
    builder.new_columns(count * extras)

    def on_directions(table: Sums) -> Sums:
        table = table.where(table.column < shown)
        terms = directions.take((copy * shown + table.column).ravel()) * np.tile(table.value, count)
        return terms.into((copy * table.count + table.row).ravel(), count * table.count)

    def on_extras(table: Sums) -> Sums:
        return Sums(
            count=count * table.count,
            row=(copy * table.count + table.row).ravel(),
            column=(first_extra + copy * extras + table.column).ravel(),
            value=np.tile(table.value, count),
        )

    on_direction = Sums.of_matrix(form.on_direction)
    on_extra = Sums.of_matrix(form.on_extra)
    rows = on_directions(on_direction) + on_extras(on_extra)
    numbers = np.full((count, height), -1, np.int64)
    for cone, span in runs(form.cones):
        own = np.arange(span.start, span.stop)
        part = rows if len(own) == height else rows.take((copy * height + own).ravel())
        if cone.kind != "nonnegative":
            tiled = Cone(cone.kind, cone.size, cone.count * count, cone.parameter)
            numbers[:, span] = builder.add([tiled], part).reshape(count, -1)
            continue
        # A row "y >= 0" becomes a bound. Then some other rows may be seen to hold wherever the bounds do.
        signs = on_extra.where(((on_extra.lengths == 1) & (on_direction.lengths == 0))[on_extra.row])
        signs = signs.where((signs.value > 0) & (signs.row >= span.start) & (signs.row < span.stop))
        builder.lower[(first_extra + copy * extras + signs.column).ravel()] = 0
        needed = np.flatnonzero(part.least(builder.lower, builder.upper) < 0)
        numbers[needed // len(own), own[needed % len(own)]] = builder.nonnegative(part.take(needed))
    return on_extras(_one_sum(form.cost)) + on_directions(_one_sum(form.offset)), numbers


def _one_sum(values: Array) -> Sums:
    columns = np.flatnonzero(values)
    return Sums(count=1, row=0 * columns, column=columns, value=values[columns])
