"""Constraints as matrices and cones. In that form they can be substituted into, tested and dualized."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import (
    Array,
    Matrix,
    ReadOnly,
    combine_rows,
    compressed,
    join,
    largest_by,
    matrix,
    only_entries,
    row_numbers,
    stack,
    take_rows,
    transposed,
    unsigned,
    widened,
)
from polysuperset.engine.geometry.cones import LINEAR_KINDS, Cone, rows_of_kind, runs, within
from polysuperset.errors import InputError

LEAST_PIVOT = 0.01  # of the largest entry in its equation


@dataclass(frozen=True, eq=False)
class Substitution(ReadOnly):
    """y = center + scale * w[source], for a vector w of length `width`. Where the scale is zero, y is fixed."""

    center: Array
    scale: Array
    source: Array
    width: int

    def __call__(self, w: Array) -> Array:
        """The y of a point w."""
        return self.center + self.scale * np.append(w, 0)[np.minimum(self.source, self.width)]

    def into(self, table: Matrix) -> tuple[Matrix, Array]:
        """(A, b) with table @ (y, z) = A @ (w, z) + b, where z belongs to any further columns."""
        further = np.arange(table.shape[1] - len(self.center))
        row, column = row_numbers(table), table.indices
        values = table.data * np.append(self.scale, 1 + 0 * further)[column]
        moving = values != 0
        columns = np.append(self.source, self.width + further)[column[moving]]
        A = matrix(values[moving], row[moving], columns, (table.shape[0], self.width + len(further)))
        return only_entries(A, A.data != 0), table @ np.append(self.center, 0 * further)


@dataclass(frozen=True, eq=False)
class SupportForm(ReadOnly):
    """The conic dual of a set: its support function as a cone program in extra variables y, which have no bounds.

        max h @ v  =  min  cost @ y + offset @ h  subject to  on_direction @ h + on_extra @ y  in `cones`.

    With that program's duals, the worst v is offset - on_direction.T @ duals.
    """

    cost: Array
    offset: Array
    on_direction: Matrix
    on_extra: Matrix
    cones: tuple[Cone, ...]


@dataclass(frozen=True, eq=False)
class ConeForm(ReadOnly):
    """matrix @ (v, z) + offset lies in the cones for some auxiliary z. The first `dim` columns belong to v."""

    matrix: Matrix
    offset: Array
    cones: tuple[Cone, ...]
    dim: int

    @classmethod
    def of_blocks(cls, dim: int, blocks: Sequence[tuple[Any, ...]]) -> "ConeForm":
        """From a user's tuples (kind, A, b), with the exponent as a fourth entry for a power cone."""
        tables, offsets, cones = [sp.csr_array((0, dim))], [], []
        for number, block in enumerate(blocks):
            try:
                kind, A, b, *exponent = block
                tables.append(sp.csr_array(A if sp.issparse(A) else np.array(A, ndmin=2), dtype=float))
                offsets.append(np.broadcast_to(np.array(b, dtype=float), tables[-1].shape[0]))
                cones.append(Cone(kind, tables[-1].shape[0], 1, *exponent))
                if len(exponent) != (kind == "power") or not all(0 < share < 1 for share in exponent):
                    raise ValueError("a power cone, and no other, takes an exponent between 0 and 1")
                if tables[-1].shape[1] < dim or not np.isfinite(join([tables[-1].data, offsets[-1]])).all():
                    raise ValueError(f"A needs at least {dim} columns, and all numbers must be finite")
            except (TypeError, ValueError) as error:
                raise InputError(f"block {number} of the cones is not (kind, A, b): {error}.") from None
        width = max(table.shape[1] for table in tables)
        return cls(stack([widened(table, width) for table in tables]), join(offsets), tuple(cones), dim)

    @property
    def is_matrix_inequality(self) -> bool:
        """Whether it is one semidefinite cone over v alone."""
        return not self.auxiliaries and [(cone.kind, cone.count) for cone in self.cones] == [("semidefinite", 1)]

    @property
    def auxiliaries(self) -> int:
        return self.matrix.shape[1] - self.dim

    @property
    def is_linear(self) -> bool:
        return all(cone.kind in LINEAR_KINDS for cone, _ in runs(self.cones))

    def substituted(self, change: Substitution) -> "ConeForm":
        table, shift = change.into(self.matrix)
        return ConeForm(table, self.offset + shift, self.cones, change.width)

    def without_linear_rows(self, dropped: Array) -> "ConeForm":
        """Without the rows in a mask, which are all linear."""
        cones = [
            Cone(cone.kind, int((~dropped[rows]).sum())) if cone.kind in LINEAR_KINDS else cone
            for cone, rows in runs(self.cones)
        ]
        kept = np.flatnonzero(~dropped)
        return replace(
            self,
            matrix=take_rows(self.matrix, kept),
            offset=self.offset[kept],
            cones=tuple(cone for cone in cones if cone.rows),
        )

    def holds(self, points: Array, slack: Any) -> Array:
        """Which points, each a row (v, z), meet the constraints to within about `slack`: a number, or a column."""
        values = (self.matrix @ points.T).T + self.offset
        inside = np.ones(len(points), bool)
        for cone, rows in runs(self.cones):
            inside &= within(cone, values[:, rows].reshape(len(points), cone.count, cone.size), slack).all(axis=1)
        return inside

    def support_form(self) -> SupportForm:
        """By conic duality: the least offset @ y, over y in the dual cones with matrix.T @ y + (h, 0) = 0.

        A row of the matrix with a single entry has a y that appears in one equation, which is then solved for it.
        """
        table = self.matrix
        height, width = table.shape
        row, column = row_numbers(table), table.indices
        sizes = abs(table.data)
        single = (np.diff(table.indptr) == 1)[row] & (sizes > LEAST_PIVOT * largest_by(column, sizes, width)[column])
        solved, first = np.unique(column[single], return_index=True)
        pivot_row, pivot = np.full(width, -1), np.ones(width)
        pivot_row[solved], pivot[solved] = row[single][first], table.data[single][first]

        # The equations that are left, and then y, as linear functions of (h, the y that are left).
        is_left = np.ones(height, bool)
        is_left[pivot_row[solved]] = False
        left, equations = np.flatnonzero(is_left), np.flatnonzero(pivot_row < 0)
        place = self.dim + np.cumsum(is_left) - 1
        target = pivot_row + len(equations)
        target[equations] = np.arange(len(equations))
        used = is_left[row]
        sources = join([np.arange(self.dim), column[used]], int)
        functions = matrix(
            join([np.ones(len(left)), -join([np.ones(self.dim), table.data[used]]) / pivot[sources]]),
            join([len(equations) + left, target[sources]], int),
            join([place[left], np.arange(self.dim), place[row[used]]], int),
            (len(equations) + height, self.dim + len(left)),
        )
        offset = np.append(np.zeros(len(equations)), self.offset)
        cost = combine_rows(offset, functions)
        cost *= abs(cost) > tolerances.SET_INSIDE * combine_rows(abs(offset), unsigned(functions))
        on_equations = Cone("zero", len(equations))
        restricted = np.append(np.ones(len(equations), bool), ~rows_of_kind(self.cones, "zero"))
        to_cones = take_rows(for_each_cone([on_equations, *self.cones], _dual_to_primal), np.flatnonzero(restricted))
        cones = (on_equations, *(cone for cone, _ in runs(self.cones) if cone.kind != "zero"))
        return SupportForm(cost[self.dim :], cost[: self.dim], *split_columns(to_cones @ functions, self.dim), cones)


def diagonal(values: Array) -> Matrix:
    return compressed(values.copy(), np.arange(len(values)), np.arange(len(values) + 1), (len(values), len(values)))


def left_product(rows: Array, table: Matrix) -> Array:
    """rows @ table, without the overhead of SciPy's transpose."""
    return (transposed(table) @ rows.T).T


def only_columns(table: Matrix, kept: Array) -> Matrix:
    """The columns in a mask."""
    left = only_entries(table, kept[table.indices])
    places = kept.cumsum() - 1
    return compressed(left.data.copy(), places[left.indices], left.indptr.copy(), (table.shape[0], kept.sum()))


def split_columns(table: Matrix, count: int) -> tuple[Matrix, Matrix]:
    """The first `count` columns, and the others."""
    first = np.arange(table.shape[1]) < count
    return only_columns(table, first), only_columns(table, ~first)


def intersection(forms: Sequence[ConeForm]) -> ConeForm:
    """All the constraints over one v, each form keeping its own z."""
    forms = [form for form in forms if len(form.offset)] or forms[:1]
    if len(forms) == 1:
        return forms[0]
    dim = forms[0].dim
    width = dim + sum(form.auxiliaries for form in forms)
    blocks = []
    shift = 0
    for form in forms:
        table = form.matrix
        columns = table.indices + shift * (table.indices >= dim).astype(np.int64)
        blocks.append(compressed(table.data, columns, table.indptr, (table.shape[0], width)))
        shift += form.auxiliaries
    cones = tuple(cone for form in forms for cone in form.cones if cone.rows)
    return ConeForm(matrix=stack(blocks), offset=join([form.offset for form in forms]), cones=cones, dim=dim)


def for_each_cone(cones: Sequence[Cone], block_of: Callable[[Cone], Array | None]) -> Matrix:
    """A block-diagonal matrix with a block for each cone. None stands for the identity."""
    values, rows, columns = [], [], []
    width = 0
    for cone, span in runs(cones):
        block = block_of(cone)
        block, count = (np.ones((1, 1)), cone.rows) if block is None else (block, cone.count)
        i, j = block.nonzero()
        copy = np.arange(count)[:, None]
        values.append(np.tile(block[i, j], count))
        rows.append((span.start + copy * len(block) + i).ravel())
        columns.append((width + copy * block.shape[1] + j).ravel())
        width += count * block.shape[1]
    return matrix(join(values), join(rows, int), join(columns, int), (sum(cone.rows for cone in cones), width))


def _dual_to_primal(cone: Cone) -> Array | None:
    """A map that takes the dual cone onto the cone itself. Most cones are their own duals."""
    if cone.parameter is not None:
        return np.diag([1 / cone.parameter, 1 / (1 - cone.parameter), 1])
    return np.array([[1.0, -1, 0], [-1, 0, 0], [0, 0, 1]]) if cone.kind == "exponential" else None
