"""Prove rows convex: by composition rules term by term, or by the eigenvalues of their quadratic part."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from polysuperset.engine import tolerances
from polysuperset.engine.algebra import facts
from polysuperset.engine.algebra.basis import Basis, Definitions
from polysuperset.engine.algebra.facts import Facts
from polysuperset.engine.algebra.templates import fold
from polysuperset.engine.arrays import (
    Array,
    Matrix,
    join,
    matrix,
    rescaled,
    row_numbers,
    take_rows,
    unsigned,
    with_entries,
)
from polysuperset.engine.caching import cached


@dataclass(frozen=True, kw_only=True, eq=False)
class Curvature:
    """What is proven of each column of an unscaled basis. A defined variable counts as the expression it stands for."""

    basis: Basis
    columns: Facts

    @classmethod
    def of(cls, basis: Basis, lower: Array, upper: Array, definitions: Definitions) -> "Curvature":
        known = Facts.nothing(basis.size)
        known.write(np.zeros(1, int), Facts.of_variables(np.ones(1), np.ones(1)))
        known.write(basis.variable_columns, Facts.of_variables(lower, upper))
        levels = np.zeros(len(lower), np.int64)
        levels[definitions.variables] = definitions.levels
        column_levels = basis.touching(levels)
        with np.errstate(all="ignore"):
            _record_terms(known, basis.only(column_levels == 0))
            for variables, rows in definitions.batches:
                known.write(basis.variable_columns[variables], facts.of_rows(rows, known))
                _record_terms(known, basis.only(column_levels == levels[variables[0]]))
        return cls(basis=basis, columns=known)

    def convex_rows(self, rows: Matrix, gross: Matrix | None = None) -> Array:
        """Which rows of `rows @ psi` are proven convex.

        `gross` holds what was added up in each entry, without the signs. It tells rounding from a real term.
        """
        if gross is None:
            gross = unsigned(rows)
        elif self._wrong_way(rows.data, rows.indices).any():
            sizes = gross[row_numbers(rows), rows.indices]
            rows = with_entries(rows, rows.data * (abs(rows.data) > tolerances.FLAT * sizes))
        wrong = self._wrong_way(rows.data, rows.indices)
        owner = row_numbers(rows)
        proven = np.bincount(owner[wrong], minlength=rows.shape[0]) == 0
        hopeless = np.bincount(owner[wrong & ~self._quadratic[rows.indices]], minlength=rows.shape[0]) > 0
        doubtful = np.flatnonzero(~proven & ~hopeless)
        if len(doubtful):
            proven[doubtful] = self._semidefinite_rows(take_rows(rows, doubtful), take_rows(gross, doubtful))
        return proven

    def is_convex(self, weights: Array, gross: Array) -> bool:
        """The same for one dense row."""
        weights = np.where(abs(weights) > tolerances.FLAT * gross, weights, 0)
        if not self._wrong_way(weights, np.arange(len(weights))).any():
            return True
        used = np.flatnonzero((gross != 0) | (weights != 0))
        row, sizes = (matrix(own[used], 0 * used, used, (1, len(own))) for own in (weights, gross))
        return bool(self.convex_rows(row, sizes)[0])

    def _wrong_way(self, weights: Array, columns: Array) -> Array:
        return ((weights > 0) & ~self.columns.convex[columns]) | ((weights < 0) & ~self.columns.concave[columns])

    @property
    def _quadratic(self) -> Array:
        """The columns that a Hessian speaks for. That of a defined variable's own column would hide its curvature."""
        hidden = (self.basis.variable_of_column >= 0) & (self.columns.degree > 1)
        return (self.columns.degree <= 2) & ~hidden

    def _semidefinite_rows(self, rows: Matrix, gross: Matrix) -> Array:
        """Whether each row's quadratic part is convex. All rows are first tried at once, as one block matrix."""
        table, first, second = self._hessians
        entries = rows @ table
        sizes = gross @ unsigned(table)
        stride = np.int64(len(self.basis.scale))
        used = np.unique(row_numbers(sizes) * stride + first[sizes.indices])  # each row's own copy of its variables

        def block_matrix(part: Matrix) -> Matrix:
            i, j = (np.searchsorted(used, row_numbers(part) * stride + own[part.indices]) for own in (first, second))
            return matrix(part.data, i, j, (len(used), len(used)))

        hessian = block_matrix(entries)
        diagonal = block_matrix(sizes).diagonal()
        whole = _semidefinite(hessian, diagonal)
        if whole or rows.shape[0] == 1:
            return np.full(rows.shape[0], whole)
        ends = np.searchsorted(used // stride, np.arange(rows.shape[0] + 1))
        spans = [slice(begin, end) for begin, end in zip(ends, ends[1:])]
        proven = hessian.diagonal() >= -tolerances.FLAT * diagonal
        proven &= (diagonal > 0) | (abs(hessian).sum(axis=1) == 0)
        return np.array([proven[span].all() and _semidefinite(hessian[span, span], diagonal[span]) for span in spans])

    @cached
    def _hessians(self) -> tuple[Matrix, Array, Array]:
        """The constant Hessians of the quadratic columns, a row for each, and each entry's (i, j)."""
        values = []
        columns = []
        places = []
        count = np.int64(len(self.basis.scale))
        for block in self.basis.only(self._quadratic).blocks:
            curvature = block.template.curvature
            entries = block.numeric(curvature.function, np.zeros(count), np.ones(len(block.columns)))
            halved = entries * np.tile(np.where(curvature.rows == curvature.columns, 0.5, 1.0), len(block.columns))
            i = block.variables[:, curvature.rows].ravel()
            j = block.variables[:, curvature.columns].ravel()
            values += [halved, halved]
            columns += [np.repeat(block.columns[:, 0], len(curvature.rows))] * 2
            places += [i * count + j, j * count + i]
        distinct, place = np.unique(np.concatenate(places), return_inverse=True)
        table = matrix(join(values), join(columns, int), place, (self.basis.size, len(distinct)))
        return table, distinct // count, distinct % count


def _record_terms(known: Facts, basis: Basis) -> None:
    for block in basis.blocks:
        assert block.template.shape is not None
        leaves = (known.at(basis.variable_columns[variables]) for variables in block.variables.T)
        known.write(block.columns[:, 0], fold(block.template.shape, leaves, iter(block.constants.T), facts.combine))


def _semidefinite(hessian: Matrix, diagonal: Array) -> bool:
    """`diagonal` holds the size that each diagonal entry would have if nothing cancelled."""
    if hessian.data[diagonal[row_numbers(hessian)] == 0].any():
        return False
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scaled = rescaled(hessian, unit, unit)
    if len(diagonal) <= tolerances.DENSE_MATRIX:
        return bool(np.linalg.eigvalsh(scaled.toarray()).min(initial=0) >= -tolerances.FLAT)
    shifted = (scaled + tolerances.FLAT * sp.eye_array(len(diagonal))).tocsc()
    try:  # elimination down the diagonal has positive pivots exactly when the matrix is positive definite
        factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
