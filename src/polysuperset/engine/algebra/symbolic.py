"""Columns of CasADi expressions: their patterns, their sparse Jacobians, and their values at many points at once."""

from dataclasses import dataclass
from typing import TypeVar

import casadi as ca
import numpy as np

from polysuperset.engine.arrays import Array, Matrix, matrix, sum_by
from polysuperset.engine.caching import cached

Symbols = TypeVar("Symbols", ca.SX, ca.MX)


def pick(column: ca.SX, places: Array) -> ca.SX:
    """Some entries of a column, as a column even if there are none."""
    return column[places.tolist(), 0] if len(places) else ca.SX(0, 1)


def times(table: Matrix, column: Symbols) -> Symbols:
    """table @ column, as a dense column. CasADi converts lists much faster than arrays, or than SciPy's matrices."""
    if not table.nnz:
        return type(column).zeros(table.shape[0])
    table = table.tocsr()
    table.sum_duplicates()
    transposed = ca.Sparsity(*table.shape[::-1], table.indptr.tolist(), table.indices.tolist())
    return ca.densify(ca.mtimes(ca.DM(transposed, ca.DM(table.data.tolist())).T, column))


def pattern(expressions: ca.SX, symbols: ca.SX) -> Matrix:
    """Which expression uses which symbol."""
    shape = (expressions.numel(), symbols.numel())
    rows, columns = ca.jacobian_sparsity(expressions, symbols).get_triplet() if all(shape) else ([], [])
    return matrix(np.ones(len(rows)), np.array(rows, dtype=np.int64), np.array(columns, dtype=np.int64), shape)


@dataclass(frozen=True, kw_only=True, eq=False)
class Jacobian:
    """Entry k is the derivative of output rows[k] with respect to input columns[k]. Entries are in order of row."""

    entries: ca.SX
    rows: Array
    columns: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, outputs: ca.SX, *inputs: ca.SX) -> "Jacobian":
        """Each group of inputs is taken apart, so that a full row and a full column do not cost a sweep each."""
        whole = ca.horzcat(*(ca.jacobian(outputs, own) if own.numel() else ca.SX(outputs.numel(), 0) for own in inputs))
        transposed = whole.T
        columns, rows = (np.array(side, dtype=np.int64) for side in transposed.sparsity().get_triplet())
        entries = ca.vec(transposed.nz[:]) if len(rows) else ca.SX(0, 1)
        shape = (outputs.numel(), sum(own.numel() for own in inputs))
        return cls(entries=entries, rows=rows, columns=columns, shape=shape)

    def stacked(self, values: Array, first_row: int = 0, first_column: int = 0) -> Matrix:
        """A block-diagonal matrix, with a block for each row of `values`: the Jacobian from that row and column on."""
        kept = np.flatnonzero((self.rows >= first_row) & (self.columns >= first_column))
        height = self.shape[0] - first_row
        width = self.shape[1] - first_column
        offsets = np.arange(len(values))[:, None]
        rows = self.rows[kept] - first_row + height * offsets
        columns = self.columns[kept] - first_column + width * offsets
        return matrix(
            values[:, kept].ravel(), rows.ravel(), columns.ravel(), (len(values) * height, len(values) * width)
        )

    def times(self, values: Array, vectors: Array) -> Array:
        """The product of each Jacobian, a row of `values`, with a row of `vectors`."""
        owner = self.rows + self.shape[0] * np.arange(len(values))[:, None]
        terms = values * vectors[:, self.columns]
        return sum_by(owner.ravel(), terms.ravel(), len(values) * self.shape[0]).reshape(len(values), self.shape[0])

    def leading(self, values: Array, width: int) -> Array:
        """The first columns as dense matrices, of shape (len(values), outputs, width)."""
        dense = np.zeros((len(values), self.shape[0], width), values.dtype)
        kept = self.columns < width
        dense[:, self.rows[kept], self.columns[kept]] = values[:, kept]
        return dense


class Batch:
    """Columns of expressions as a function of many points: a row of inputs in, and a row of each column out."""

    def __init__(self, inputs: ca.SX, *outputs: ca.SX) -> None:
        self._symbols = inputs, outputs
        self._mapped: ca.Function | None = None  # for the last number of points above one
        self._ends = np.cumsum([0, *(output.numel() for output in outputs)]).tolist()

    @cached
    def _function(self) -> ca.Function:
        inputs, outputs = self._symbols
        return ca.Function("batch", [inputs], [ca.densify(ca.vertcat(*outputs))])

    def __call__(self, points: Array) -> list[Array]:
        values = np.zeros((len(points), self._ends[-1]))
        if values.size:
            inputs = np.array(points, dtype=float, order="C").ravel()
            function = self._function
            if len(points) > 1:
                fits = self._mapped is not None and self._mapped.size2_in(0) == len(points)
                function = self._mapped = self._mapped if fits else function.map(len(points))
            buffer, run = function.buffer()
            buffer.set_arg(0, inputs.data)
            buffer.set_res(0, values.reshape(-1).data)
            run()
        return [values[:, begin:end] for begin, end in zip(self._ends, self._ends[1:])]
