"""Constraints as matrices and cones. In that form they can be rescaled, tested and dualized."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.sizes import TIE_WEIGHT, robust_fit
from polysuperset.engine.arrays import (
    Array,
    Matrix,
    ReadOnly,
    combine_rows,
    join,
    largest_by,
    matrix,
    rescaled,
    row_numbers,
    stack,
    widened,
)
from polysuperset.engine.geometry.cones import LINEAR_KINDS, Cone, rows_of_kind, runs
from polysuperset.errors import InputError

LEAST_PIVOT = 0.01  # of the largest entry in its equation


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
    def cone_form(self) -> "ConeForm":
        return self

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

    def substituted(self, center: Array, T: Matrix) -> "ConeForm":
        """The same constraints over w, where v = center + T w."""
        own = self.matrix[:, : self.dim] if self.auxiliaries else self.matrix
        table = sp.hstack([own @ T, self.matrix[:, self.dim :]], format="csr") if self.auxiliaries else own @ T
        return ConeForm(sp.csr_array(table), self.offset + own @ center, self.cones, T.shape[1])

    def without_linear_rows(self, dropped: Array) -> "ConeForm":
        """Without the rows in a mask, which are all linear."""
        cones = [
            Cone(cone.kind, int((~dropped[rows]).sum())) if cone.kind in LINEAR_KINDS else cone
            for cone, rows in runs(self.cones)
        ]
        kept = np.flatnonzero(~dropped)
        return ConeForm(self.matrix[kept], self.offset[kept], tuple(cone for cone in cones if cone.rows), self.dim)

    def balanced(self) -> tuple["ConeForm", Matrix]:
        """The same set, with rows and z scaled so that the entries are near 1; and the map from its duals to ours."""
        if self.is_matrix_inequality:  # scale the matrix on both sides, so that its diagonal is near 1
            i, j = np.tril_indices(self.cones[0].order)
            sizes = np.maximum(abs(self.offset), largest_by(row_numbers(self.matrix), abs(self.matrix.data), len(i)))
            unit = 1 / np.sqrt(np.where(sizes > 0, sizes, 1)[i == j])
            factors, own = unit[i] * unit[j], np.arange(len(i))
            table = rescaled(self.matrix, factors, np.ones(self.dim))
            return replace(self, matrix=table, offset=factors * self.offset), matrix(factors, own, own, (len(i),) * 2)
        turn = _turn(self.cones)
        turned = self._turned_table(turn)
        row_factors, columns = _balancing_factors(turned, self.cones, fixed=1 + self.dim)
        row_factors /= _squared_lengths(turn)
        table = sp.csr_array(turn @ rescaled(turned, row_factors, columns))
        back = turn @ rescaled(turn, row_factors, np.ones(len(row_factors)))
        return replace(self, matrix=table[:, 1:], offset=table[:, [0]].toarray().ravel()), back

    def natural_units(self) -> Array:
        """A guess at the size of each coordinate of v: the units in which the entries would be near 1."""
        table = self._turned_table(_turn(self.cones))
        return _balancing_factors(table, self.cones, fixed=1)[1][1 : 1 + self.dim]

    def _turned_table(self, turn: Matrix) -> Matrix:
        table = sp.csr_array(turn @ sp.hstack([sp.csr_array(self.offset[:, None]), self.matrix], format="csr"))
        table.eliminate_zeros()
        return table

    def holds(self, points: Array, slack: float) -> Array:
        """Which points, each a row (v, z), meet the constraints to within about `slack`."""
        values = (self.matrix @ points.T).T + self.offset
        inside = np.ones(len(points), bool)
        for cone, rows in runs(self.cones):
            inside &= _within(cone, values[:, rows].reshape(len(points), cone.count, cone.size), slack).all(axis=1)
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

        # y, and then the equations that are left, as linear functions of (h, the y that are left).
        left = np.setdiff1d(np.arange(height), pivot_row)
        place = np.full(height, -1)
        place[left] = self.dim + np.arange(len(left))
        equations = np.setdiff1d(np.arange(width), solved)
        target = pivot_row.copy()
        target[equations] = height + np.arange(len(equations))
        used = place[row] >= 0
        sources = join([np.arange(self.dim), column[used]], int)
        functions = matrix(
            join([np.ones(len(left)), -join([np.ones(self.dim), table.data[used]]) / pivot[sources]]),
            join([left, target[sources]], int),
            join([place[left], np.arange(self.dim), place[row[used]]], int),
            (height + len(equations), self.dim + len(left)),
        )
        y = functions[:height]
        restricted = np.flatnonzero(~rows_of_kind(self.cones, "zero"))
        rows = stack([functions[height:], _for_each_cone(self.cones, _dual_to_primal)[restricted] @ y])
        cost = combine_rows(self.offset, y)
        cost *= abs(cost) > tolerances.SET_INSIDE * combine_rows(abs(self.offset), abs(y))
        cones = (Cone("zero", len(equations)), *(cone for cone, _ in runs(self.cones) if cone.kind != "zero"))
        return SupportForm(cost[self.dim :], cost[: self.dim], rows[:, : self.dim], rows[:, self.dim :], cones)


def intersection(forms: Sequence[ConeForm]) -> ConeForm:
    """All the constraints over one v, each form keeping its own z."""
    if len(forms) == 1:
        return forms[0]
    dim = forms[0].dim
    width = dim + sum(form.auxiliaries for form in forms)
    blocks = []
    shift = 0
    for form in forms:
        table = form.matrix
        columns = table.indices + shift * (table.indices >= dim).astype(np.int64)
        blocks.append(sp.csr_array((table.data, columns, table.indptr), shape=(table.shape[0], width)))
        shift += form.auxiliaries
    cones = tuple(cone for form in forms for cone in form.cones if cone.rows)
    return ConeForm(matrix=stack(blocks), offset=join([form.offset for form in forms]), cones=cones, dim=dim)


def unpack(triangles: Array, order: int) -> Array:
    """Symmetric matrices from the rows of semidefinite cones, which run along the last axis."""
    i, j = np.tril_indices(order)
    squares = np.zeros((*triangles.shape[:-1], order, order))
    squares[..., i, j] = triangles * np.where(i == j, 1, 0.5**0.5)
    squares[..., j, i] = squares[..., i, j]
    return squares


def into_dual_cones(duals: Array, cones: Sequence[Cone]) -> Array:
    """For each row of `duals`, nearby multipliers that are certainly in the dual cones, as weak duality needs."""
    mended = duals.copy()
    for cone, rows in runs(cones):
        y = mended[:, rows].reshape(-1, cone.size)
        if cone.kind == "nonnegative":
            np.maximum(y, 0, out=y)
        elif cone.kind == "second_order":
            y[:, 0] = np.maximum(y[:, 0], np.linalg.norm(y[:, 1:], axis=1))
        elif cone.kind == "semidefinite":  # each diagonal entry grows by its own share, since their units may differ
            i, j = np.tril_indices(cone.order)
            unit = np.sqrt(np.maximum(abs(y[:, i == j]), np.finfo(float).tiny ** 0.25))
            least = np.linalg.eigvalsh(unpack(y / (unit[:, i] * unit[:, j]), cone.order))[:, :1]
            y[:, i == j] += np.maximum(-least, 0) * unit**2
        elif cone.kind == "power":
            assert cone.parameter is not None
            share = cone.parameter
            y[:, :2] = np.maximum(y[:, :2], 0)
            room = (y[:, 0] / share) ** share * (y[:, 1] / (1 - share)) ** (1 - share)
            y[:, 2] = np.clip(y[:, 2], -room, room)
        elif cone.kind == "exponential":  # (-a, b, c) with b >= a log(a / c) - a
            a = np.maximum(-y[:, 0], 0)
            y[:, 0] = -a
            y[:, 2] = np.maximum(y[:, 2], np.where(a > 0, np.finfo(float).tiny, 0))
            logs = np.log(np.where(a > 0, a, 1)) - np.log(np.where(a > 0, y[:, 2], 1))
            y[:, 1] = np.maximum(y[:, 1], a * (logs - 1))
        mended[:, rows] = y.reshape(len(duals), -1)
    return mended


def cone_of_row(cones: Sequence[Cone]) -> Array:
    """The number of each row's cone. Each linear row counts as a cone of its own."""
    sizes = [[1] * cone.rows if cone.kind in LINEAR_KINDS else [cone.size] * cone.count for cone, _ in runs(cones)]
    return np.repeat(np.arange(sum(map(len, sizes))), join(sizes, int))


def tangent_moves(duals: Array, cones: Sequence[Cone]) -> Matrix:
    """Columns along which multipliers, of length 1 or 0 in each cone, stay in the dual cones to first order."""
    blocks = []
    for cone, rows in runs(cones):
        if cone.kind in LINEAR_KINDS:
            blocks.append(sp.diags_array(duals[rows]))
            continue
        for y in duals[rows].reshape(cone.count, cone.size):
            if cone.kind == "second_order":  # at right angles to the normal (y[0], -y[1:])
                normal = np.append(y[0], -y[1:])
                blocks.append(np.eye(cone.size) - np.outer(normal, normal))
            elif cone.kind == "semidefinite":  # S Y + Y S, for symmetric S
                i, j = np.tril_indices(cone.order)
                products = unpack(np.eye(cone.size), cone.order) @ unpack(y, cone.order)
                blocks.append(((products[:, i, j] + products[:, j, i]) * np.where(i == j, 1, 2**0.5)).T)
            else:
                blocks.append(y[:, None])
    return sp.csr_array(sp.block_diag([sp.coo_array(block) for block in blocks], format="csr"))


def _within(cone: Cone, s: Array, slack: float) -> Array:
    """Whether s (points by cones by rows), moved by `slack` towards the inside of its cone, is in it."""
    if cone.kind == "zero":
        return np.abs(s).max(axis=2) <= slack
    if cone.kind == "nonnegative":
        return s.min(axis=2) >= -slack
    if cone.kind == "second_order":
        return np.linalg.norm(s[..., 1:], axis=2) <= s[..., 0] + slack
    if cone.kind == "semidefinite":
        return np.linalg.eigvalsh(unpack(s, cone.order))[..., 0] >= -slack
    with np.errstate(all="ignore"):  # outside the domain, a NaN compares as False
        if cone.kind == "exponential":
            y = s[..., 1] + slack
            return (y > 0) & (s[..., 0] - slack <= y * np.log((s[..., 2] + 2 * slack) / y))
        assert cone.parameter is not None
        mean = (s[..., 0] + slack) ** cone.parameter * (s[..., 1] + slack) ** (1 - cone.parameter)
        return np.abs(s[..., 2]) <= mean + slack


def _for_each_cone(cones: Sequence[Cone], block_of: Callable[[Cone], Array | None]) -> Matrix:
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


def second_order_heads(cones: Sequence[Cone]) -> Array:
    """The first row of each second-order cone that has at least two."""
    chosen = [(cone, rows) for cone, rows in runs(cones) if cone.kind == "second_order" and cone.size > 1]
    return join([np.arange(rows.start, rows.stop, cone.size) for cone, rows in chosen], np.int64)


def _turn(cones: Sequence[Cone]) -> Matrix:
    """Turns each second-order cone (t, s, x) into (p, q, x) = (t + s, t - s, x), with p q >= ||x||^2.

    There p and q can be scaled apart, which a square needs: it is stated as (1 + t, 1 - t, 2 x).
    """
    size = sum(cone.rows for cone in cones)
    heads = second_order_heads(cones)
    diagonal = np.ones(size)
    diagonal[heads + 1] = -1
    rows = join([np.arange(size), heads, heads + 1], np.int64)
    columns = join([np.arange(size), heads + 1, heads], np.int64)
    return matrix(join([diagonal, np.ones(2 * len(heads))]), rows, columns, (size, size))


def _squared_lengths(turn: Matrix) -> Array:
    """Turning twice multiplies each row by this."""
    return np.diff(turn.indptr)


def _row_freedoms(cone: Cone) -> Array | None:
    """Maps free parameters to the logarithms of those row factors that keep a (turned) cone as it is."""
    if cone.kind in LINEAR_KINDS or cone.size == 1:
        return None
    if cone.kind in ("second_order", "power"):
        share = cone.parameter or 0.5
        return np.vstack([np.eye(2), np.tile([share, 1 - share], (cone.size - 2, 1))])
    return np.ones((cone.size, 1))


def _balancing_factors(table: Matrix, cones: Sequence[Cone], fixed: int) -> tuple[Array, Array]:
    """Row factors, and factors for all but the first `fixed` columns, that bring the entries near 1.

    An entry far smaller than its neighbours is harmless, so it loses its say. A factor that no entry decides is 1.
    """
    freedoms = _for_each_cone(cones, _row_freedoms)
    of_rows = freedoms[row_numbers(table)]
    [free] = np.nonzero(table.indices >= fixed)
    unknowns = freedoms.shape[1] + table.shape[1] - fixed
    own = np.arange(unknowns)
    system = matrix(
        join([of_rows.data, np.ones(len(free) + unknowns)]),
        join([row_numbers(of_rows), free, table.nnz + own], int),
        join([of_rows.indices, freedoms.shape[1] + table.indices[free] - fixed, own], int),
        (table.nnz + unknowns, unknowns),
    )
    target = join([-np.log(abs(table.data)), np.zeros(unknowns)])
    weight = np.repeat([1, TIE_WEIGHT], [table.nnz, unknowns])
    of_freedoms, of_columns = np.split(robust_fit(system, target, weight, -np.ones(len(target))), [freedoms.shape[1]])
    return np.exp(freedoms @ of_freedoms), np.exp(join([np.zeros(fixed), of_columns]))
