"""Copies of the sets' support forms in a cone program, all in one batch however many forms there are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from polysuperset.engine.arrays import (
    Array,
    Matrix,
    combine_rows,
    compressed,
    join,
    matrix,
    ranges,
    stack,
    take_rows,
    tiled,
)
from polysuperset.engine.cones.builder import ConeBuilder
from polysuperset.engine.cones.sums import Sums
from polysuperset.engine.geometry.cone_form import SupportForm
from polysuperset.engine.geometry.cones import LINEAR_KINDS, Cone, runs


@dataclass(frozen=True, kw_only=True, eq=False)
class _Table:
    """A form's rows, and then its support value, over its operands: the direction h, and then the extra variables y."""

    rows: Matrix
    cones: tuple[Cone | None, ...]  # the runs of its rows. None is that of the support value.
    heights: list[int]
    lower: Array  # NaN for h. A row "y >= 0" becomes a bound.

    @classmethod
    def of(cls, form: SupportForm) -> "_Table":
        on_h, on_y = form.on_direction, form.on_extra
        height, dim = on_h.shape
        shape = (height, dim + len(form.cost))
        rows = compressed(on_h.data, on_h.indices, on_h.indptr, shape)
        rows = rows + compressed(on_y.data, dim + on_y.indices, on_y.indptr, shape)
        value = join([form.offset, form.cost])
        [used] = value.nonzero()
        cones = [cone for cone, _ in runs(form.cones)]
        heights = [cone.rows for cone in cones]
        is_single = rows.indptr[1:] - rows.indptr[:-1] == 1
        is_inequality = np.array([cone.kind == "nonnegative" for cone in cones], bool).repeat(heights)
        signs = rows.indptr[:-1][is_single & is_inequality]
        lower = np.full(shape[1], -np.inf)
        lower[rows.indices[signs][rows.data[signs] > 0]] = 0
        lower[:dim] = np.nan
        rows = stack([rows, compressed(value[used], used, np.array([0, len(used)]), (1, shape[1]))])
        return cls(rows=rows, cones=(*cones, None), heights=[*heights, 1], lower=lower)


_tables: WeakKeyDictionary[SupportForm, _Table] = WeakKeyDictionary()


@dataclass(frozen=True, kw_only=True, eq=False)
class Copies:
    """The copies' tables, down the diagonal of one matrix."""

    table: Matrix
    lower: Array  # of each operand
    shown: Array  # the operands that are the coordinates of the copies' directions. The rest of each h is zero.
    lengths: Array  # of each copy's direction
    heights: Array  # of its table
    cones: Sequence[Cone | None]
    cone_of_row: Array
    program_rows: Array | None = None  # once they are added: -1 for a support value, or a row that always holds

    @classmethod
    def of(cls, forms: Sequence[SupportForm], kind: Array, lengths: Array) -> "Copies":
        """Copy k is of forms[kind[k]], and its direction has lengths[k] coordinates."""
        tables = [_tables.get(form) or _tables.setdefault(form, _Table.of(form)) for form in forms]
        cones = [cone for own in tables for cone in own.cones]
        cone_of_row = np.arange(len(cones)).repeat([height for own in tables for height in own.heights])
        rows, heights = tiled([own.rows.shape[0] for own in tables], kind)
        operands, widths = tiled([len(own.lower) for own in tables], kind)
        firsts = widths.cumsum() - widths
        table = tables[kind[0]].rows
        if len(kind) > 1:
            shapes = [(own.rows, (own.rows.shape[0], len(operands))) for own in tables]
            table = take_rows(stack([compressed(m.data, m.indices, m.indptr, shape) for m, shape in shapes]), rows)
            table.indices += firsts.repeat(np.array([own.rows.nnz for own in tables])[kind])
        return cls(
            table=table,
            lower=join([own.lower for own in tables])[operands],
            shown=ranges(firsts, lengths),
            lengths=lengths,
            heights=heights,
            cones=cones,
            cone_of_row=cone_of_row[rows],
        )

    def appearances(self) -> Array:
        """In how many of the cones' rows each coordinate of the directions is written."""
        entries = take_rows(self.table, self.heights.cumsum() - 1).indices
        in_all, in_values = (np.bincount(own, minlength=len(self.lower)) for own in (self.table.indices, entries))
        return (in_all - in_values)[self.shown]

    def added(self, builder: ConeBuilder, directions: Sums) -> tuple["Copies", Sums]:
        """Add the cones, for directions laid end to end. Return the copies' support values too."""
        [extras] = (~np.isnan(self.lower)).nonzero()
        columns = builder.new_columns(len(extras))
        builder.lower[columns] = self.lower[extras]
        operands = matrix(
            join([directions.value, np.ones(len(extras))]),
            join([self.shown[directions.row], extras], int),
            join([directions.column, columns], int),
            (len(self.lower), len(builder.lower)),
        )
        terms = self.table @ operands
        is_needed = np.array([cone is not None for cone in self.cones])[self.cone_of_row]
        may_hold = np.array([cone is not None and cone.kind == "nonnegative" for cone in self.cones])
        if may_hold.any():
            is_needed &= ~may_hold[self.cone_of_row] | (Sums.of_matrix(terms).least(builder.lower, builder.upper) < 0)
        [needed] = is_needed.nonzero()
        needed = needed[self.cone_of_row[needed].argsort(kind="stable")]
        heights = np.bincount(self.cone_of_row[needed], minlength=len(self.cones)).tolist()
        cones = [_filling(cone, height) for cone, height in zip(self.cones, heights) if cone is not None]
        program_rows = np.full(len(is_needed), -1)
        program_rows[needed] = builder.add(cones, Sums.of_matrix(take_rows(terms, needed)))
        return replace(self, program_rows=program_rows), Sums.of_matrix(take_rows(terms, self.heights.cumsum() - 1))

    def points(self, duals: Array, weights: Array) -> Array:
        """The worst point of each copy, whose support value has this weight in the Lagrangian, laid end to end."""
        shares = np.append(duals, 0)[self.program_rows] / np.where(weights > 0, -weights, np.inf).repeat(self.heights)
        shares[self.heights.cumsum() - 1] = 1
        return combine_rows(shares, self.table)[self.shown]


def _filling(cone: Cone, rows: int) -> Cone:
    """As many cones of this kind as take up so many rows."""
    if cone.kind in LINEAR_KINDS:
        return Cone(cone.kind, rows)
    return Cone(cone.kind, cone.size, rows // cone.size, cone.parameter)
