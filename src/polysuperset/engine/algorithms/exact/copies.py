"""Copies of the sets' support forms in a cone program, all in one batch however many forms there are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from polysuperset.engine.arrays import Array, join, ranges, row_numbers, sum_by
from polysuperset.engine.cones.builder import ConeBuilder
from polysuperset.engine.cones.sums import Sums
from polysuperset.engine.geometry.cone_form import SupportForm
from polysuperset.engine.geometry.cones import LINEAR_KINDS, Cone, runs


@dataclass(frozen=True, kw_only=True, eq=False)
class _Table:
    """A form's rows, and then its support value. Column j is h[j], and column -1 - j is the extra variable y[j]."""

    sums: Sums
    cones: tuple[Cone | None, ...]  # the runs of its rows. None is that of the support value.
    heights: list[int]
    lower: Array  # of the extra variables: a row "y >= 0" becomes a bound

    @classmethod
    def of(cls, form: SupportForm) -> "_Table":
        on_h, on_y = form.on_direction, form.on_extra
        cones = [cone for cone, _ in runs(form.cones)]
        heights = [cone.rows for cone in cones]
        [shifted], [priced] = form.offset.nonzero(), form.cost.nonzero()
        h_rows, y_rows = row_numbers(on_h), row_numbers(on_y)
        sums = Sums(
            count=on_h.shape[0] + 1,
            row=join([h_rows, y_rows, np.full(len(shifted) + len(priced), on_h.shape[0])], int),
            column=join([on_h.indices, -1 - on_y.indices, shifted, -1 - priced], int),
            value=join([on_h.data, on_y.data, form.offset[shifted], form.cost[priced]]),
        )
        is_sign = np.repeat([cone.kind == "nonnegative" for cone in cones], heights) & (sums.lengths[:-1] == 1)
        lower = np.full(len(form.cost), -np.inf)
        lower[on_y.indices[is_sign[y_rows] & (on_y.data > 0)]] = 0
        return cls(sums=sums, cones=(*cones, None), heights=[*heights, 1], lower=lower)


_tables: WeakKeyDictionary[SupportForm, _Table] = WeakKeyDictionary()


@dataclass(frozen=True, kw_only=True, eq=False)
class Copies:
    """The rows of all copies, each copy's followed by its support value. Their directions are laid end to end."""

    on_directions: Sums
    on_extras: Sums  # over the extra variables of all copies
    lower: Array  # of those
    cones: Sequence[Cone | None]
    cone_of_row: Array
    value_rows: Array  # for each copy
    lengths: Array  # of each copy's direction
    program_rows: Array | None = None  # once they are added: -1 for a support value, or a row that always holds

    @classmethod
    def of(cls, forms: Sequence[SupportForm], kind: Array, lengths: Array) -> "Copies":
        """Copy k is of forms[kind[k]]. Its direction has lengths[k] coordinates, and is zero in any further ones."""
        tables = [_tables.get(form) or _tables.setdefault(form, _Table.of(form)) for form in forms]
        rows, heights = _in_copies([table.sums.count for table in tables], kind)
        extras, widths = _in_copies([len(table.lower) for table in tables], kind)
        sums = Sums.stacked([table.sums for table in tables]).take(rows)
        copy = np.arange(len(kind)).repeat(heights)[sums.row]
        is_extra = sums.column < 0
        is_shown = ~is_extra & (sums.column < lengths[copy])
        first_extra, first_coordinate = widths.cumsum() - widths, lengths.cumsum() - lengths
        columns = np.where(is_extra, (first_extra - 1)[copy] - sums.column, first_coordinate[copy] + sums.column)
        sums = Sums(count=sums.count, row=sums.row, column=columns, value=sums.value)
        cones = [cone for table in tables for cone in table.cones]
        return cls(
            on_directions=sums.where(is_shown),
            on_extras=sums.where(is_extra),
            lower=join([table.lower for table in tables])[extras],
            cones=cones,
            cone_of_row=np.arange(len(cones)).repeat([height for table in tables for height in table.heights])[rows],
            value_rows=heights.cumsum() - 1,
            lengths=lengths,
        )

    def appearances(self) -> Array:
        """In how many of the cones' rows each coordinate of the directions is written."""
        in_cones = np.array([cone is not None for cone in self.cones])[self.cone_of_row]
        return sum_by(self.on_directions.column, in_cones[self.on_directions.row], int(self.lengths.sum()))

    def added(self, builder: ConeBuilder, sums: Sums, directions: Array, factors: Array) -> tuple["Copies", Sums]:
        """Add the cones, with sums[directions[j]] * factors[j] as coordinate j. Return the support values too."""
        extras = builder.new_columns(len(self.lower))
        builder.lower[extras] = self.lower
        shown, own = self.on_directions, self.on_extras
        terms = sums.take(directions[shown.column]) * (factors[shown.column] * shown.value)
        terms = terms.into(shown.row, shown.count) + replace(own, column=extras[own.column])
        is_needed = np.array([cone is not None for cone in self.cones])[self.cone_of_row]
        may_hold = np.array([cone is not None and cone.kind == "nonnegative" for cone in self.cones])
        if may_hold.any():
            is_needed &= ~may_hold[self.cone_of_row] | (terms.least(builder.lower, builder.upper) < 0)
        [needed] = is_needed.nonzero()
        needed = needed[self.cone_of_row[needed].argsort(kind="stable")]
        heights = np.bincount(self.cone_of_row[needed], minlength=len(self.cones)).tolist()
        cones = [_filling(cone, height) for cone, height in zip(self.cones, heights) if cone is not None]
        place = np.full(terms.count, -1)
        place[needed] = np.arange(len(needed))
        place[self.value_rows] = np.arange(len(self.value_rows))
        program_rows = np.full(terms.count, -1)
        program_rows[needed] = builder.add(cones, terms.where(is_needed[terms.row]).into(place, len(needed)))
        values = terms.where((~is_needed & (place >= 0))[terms.row]).into(place, len(self.value_rows))
        return replace(self, program_rows=program_rows), values

    def points(self, duals: Array, weights: Array) -> Array:
        """The worst point of each copy, whose support value has this weight in the Lagrangian, laid end to end."""
        shares = np.append(duals, 0)[self.program_rows]
        shares /= np.where(weights > 0, -weights, np.inf).repeat(np.diff(self.value_rows, prepend=-1))
        shares[self.value_rows] = 1
        shown = self.on_directions
        return sum_by(shown.column, shown.value * shares[shown.row], int(self.lengths.sum()))


def _in_copies(sizes: list[int], kind: Array) -> tuple[Array, Array]:
    """Each form has so many things, laid end to end. Those of each copy in turn, and how many it has."""
    starts = np.array([0, *sizes]).cumsum()
    own = np.array(sizes)[kind]
    return ranges(starts[kind], own), own


def _filling(cone: Cone, rows: int) -> Cone:
    """As many cones of this kind as take up so many rows."""
    if cone.kind in LINEAR_KINDS:
        return Cone(cone.kind, rows)
    return Cone(cone.kind, cone.size, rows // cone.size, cone.parameter)
