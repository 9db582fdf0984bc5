"""Array types, frozen records of arrays, and the few sparse-matrix idioms that the package repeats.

SciPy's sparse classes spend longer on checks than a small model's arithmetic takes, and a solve calls them hundreds of
times. So this file alone calls their compiled kernels directly. The kernels check nothing, and SciPy does not list
them as public; the tests compare each with dense arithmetic.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse import _sparsetools as kernels

Array = NDArray[Any]
Matrix: TypeAlias = sp.csr_array

_EMPTY = {name: value for name, value in vars(sp.csr_array((1, 1))).items() if not name.startswith("_has_")}


class ReadOnly:
    """The base of a frozen dataclass whose arrays and matrices cannot be written to either."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if value.__class__ is np.ndarray:
                value.setflags(write=False)
            elif value.__class__ in _MATRICES:
                value.sum_duplicates()  # SciPy would otherwise do this later, in place
                for part in (value.data, value.indices, value.indptr):
                    part.setflags(write=False)


class _Direct(sp.csr_array):
    """A matrix whose products and sums go straight to the kernels, if the shapes fit and all numbers are floats."""

    def __matmul__(self, other: Any) -> Any:
        height, width = self._shape[0], self._shape[-1]
        if other.__class__ is np.ndarray and other.dtype == float == self.dtype:
            if other.shape == self._shape[1:]:
                product = np.zeros(height)
                kernels.csr_matvec(height, width, self.indptr, self.indices, self.data, other, product)
                return product
            if other.ndim == 2 and other.shape[:1] == self._shape[1:]:
                product = np.zeros((height, other.shape[1]))
                kernels.csr_matvecs(height, width, other.shape[1], *_parts(self), other.ravel(), product.ravel())
                return product
        if self._suits(other) and width == other.shape[0]:
            shape = (height, other.shape[1])
            most = kernels.csr_matmat_maxnnz(*shape, self.indptr, self.indices, other.indptr, other.indices)
            return _filled(kernels.csr_matmat, shape, most, *shape, *_parts(self), *_parts(other))
        return super().__matmul__(other)

    def __add__(self, other: Any) -> Any:
        if self._suits(other) and self._shape == other._shape:
            most = len(self.data) + len(other.data)
            return _filled(kernels.csr_plus_csr, self._shape, most, *self._shape, *_parts(self), *_parts(other))
        return super().__add__(other)

    def __sub__(self, other: Any) -> Any:
        return self + with_entries(other, -other.data) if self._suits(other) else super().__sub__(other)

    def _suits(self, other: Any) -> bool:
        return other.__class__ in _MATRICES and self.ndim == other.ndim == 2 and other.dtype == float == self.dtype


_MATRICES = (sp.csr_array, _Direct)


def _parts(m: Matrix) -> tuple[Array, Array, Array]:
    return m.indptr, m.indices, m.data


def _filled(kernel: Callable[..., None], shape: tuple[int, int], most: int, *inputs: Any) -> Matrix:
    """The matrix that a kernel writes, which has at most so many entries."""
    starts, columns, values = np.empty(shape[0] + 1, np.int64), np.empty(most, np.int64), np.empty(most)
    kernel(*inputs, starts, columns, values)
    return compressed(values[: starts[-1]], columns[: starts[-1]], starts, shape)


def compressed(values: Array, columns: Array, starts: Array, shape: tuple[int, int], tidy: bool = False) -> Matrix:
    """A matrix from the three arrays of its CSR form, which it keeps and does not check. In a `tidy` one, the columns
    of each row are known to rise."""
    built: Matrix = object.__new__(_Direct)
    starts = starts.astype(columns.dtype, copy=False)
    vars(built).update(_EMPTY, data=values, indices=columns, indptr=starts, _shape=(int(shape[0]), int(shape[1])))
    if tidy:
        built.has_canonical_format = True
    return built


def _is_tidy(m: Matrix) -> bool:
    """Whether SciPy knows it to be, without looking."""
    return vars(m).get("_has_canonical_format", False)


def matrix(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Matrix:
    """Build a sparse matrix from its entries; repeated positions add up."""
    count = len(values)
    if not count == len(rows) == len(columns):
        raise ValueError("each entry of a matrix needs a value, a row and a column")
    starts, indices, data = np.zeros(shape[0] + 1, np.int64), np.empty(count, np.int64), np.empty(count)
    if count:
        rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
        np.ravel_multi_index((rows, columns), shape)  # it refuses those that are outside
        kernels.coo_tocsr(*shape, count, rows, columns, np.asarray(values, float), starts, indices, data)
        if not kernels.csr_has_canonical_format(shape[0], starts, indices):
            kernels.csr_sort_indices(shape[0], starts, indices, data)
            kernels.csr_sum_duplicates(*shape, starts, indices, data)
            indices, data = indices[: starts[-1]], data[: starts[-1]]
    return compressed(data, indices, starts, shape, tidy=True)


def transposed(m: Matrix) -> Matrix:
    """m.T, stored by its rows."""
    return _filled(kernels.csr_tocsc, m.shape[::-1], len(m.data), *m.shape, *_parts(m))


def dense(m: Matrix) -> Array:
    table = np.zeros(m.shape)
    kernels.csr_todense(*m.shape, *_parts(m), table)
    return table


def finite(values: Array, **replacements: float) -> Array:
    """As `np.nan_to_num`, which is slow to find that there is nothing to replace. The result may be `values` itself."""
    return values if np.count_nonzero(np.isfinite(values)) == values.size else np.nan_to_num(values, **replacements)  # type: ignore[call-overload]


def join(parts: Sequence[Any], dtype: type = float) -> Array:
    """Concatenate flat arrays, of which there may be none. `int` means 64 bits on every platform."""
    kind = np.int64 if dtype is int else dtype
    return np.concatenate(parts).astype(kind, copy=False) if len(parts) else np.zeros(0, kind)


def stack(parts: Sequence[Matrix]) -> Matrix:
    """The rows of several matrices of one width."""
    filled = [part for part in parts if part.shape[0]] or [parts[0]]
    if len(filled) == 1:
        return filled[0]
    if len({part.shape[1] for part in filled}) > 1:
        raise ValueError("only matrices of one width can be stacked")
    filled = [part.tocsr() for part in filled]
    starts = join([[0], *map(_lengths, filled)], int).cumsum()
    values, columns = join([part.data for part in filled]), join([part.indices for part in filled], int)
    return compressed(values, columns, starts, (len(starts) - 1, filled[0].shape[1]))


def ranges(firsts: Array, lengths: Array) -> Array:
    """The numbers from firsts[k] on, lengths[k] of them, for each k in turn."""
    shifts = (firsts + lengths - lengths.cumsum()).repeat(lengths)
    return shifts + np.arange(len(shifts))


def tiled(sizes: Sequence[int], kind: Array) -> tuple[Array, Array]:
    """Runs of these sizes lie end to end. The numbers in run kind[k], for each k in turn, and how many each has."""
    ends = np.array([0, *sizes], np.int64)
    lengths = ends[1:][kind]
    return ranges(ends.cumsum()[kind], lengths), lengths


def take_rows(m: Matrix, rows: Array) -> Matrix:
    """m[rows], for an array of row numbers."""
    rows = np.arange(m.shape[0])[rows]  # which refuses those that are outside
    starts = np.zeros(len(rows) + 1, np.int64)
    np.add.accumulate(_lengths(m)[rows], out=starts[1:])
    columns, values = np.empty(starts[-1], np.int64), np.empty(starts[-1], m.dtype)
    kernels.csr_row_index(len(rows), rows, *_parts(m), columns, values)
    return compressed(values, columns, starts, (len(rows), m.shape[1]), _is_tidy(m))


def only_entries(m: Matrix, kept: Array) -> Matrix:
    """`m` without the entries that are not `kept`. It is `m` itself if all are."""
    if np.count_nonzero(kept) == len(kept):
        return m
    return compressed(m.data[kept], m.indices[kept], join([[0], kept], int).cumsum()[m.indptr], m.shape, _is_tidy(m))


def first_column(m: Matrix) -> Array:
    """Column 0, which holds the constants."""
    return sum_by(row_numbers(m), np.where(m.indices, 0, m.data), m.shape[0])


def add_runs(base: Matrix, m: Matrix, weights: Array, owner: Array) -> Matrix:
    """`base`, with weights[k] * m[k] added to its row owner[k] for each k. The owners must not decrease."""
    starts = m.indptr[np.searchsorted(owner, np.arange(base.shape[0] + 1))]
    return base + compressed(m.data * weights.repeat(_lengths(m)), m.indices.copy(), starts, base.shape)


def _lengths(m: Matrix) -> Array:
    return m.indptr[1:] - m.indptr[:-1]


def widened(m: Matrix, width: int) -> Matrix:
    """The same matrix with empty columns added on the right."""
    return compressed(m.data.copy(), m.indices.copy(), m.indptr.copy(), (m.shape[0], width), _is_tidy(m))


def row_numbers(m: Matrix) -> Array:
    """The row of each stored entry."""
    rows = np.empty(m.indptr[-1], np.int64)
    kernels.expandptr(len(m.indptr) - 1, m.indptr, rows)
    return rows


def run_starts(ordered: Array) -> Array:
    """Where each run of equal entries begins. On sorted integers this is ten times as quick as np.unique."""
    new = np.empty(len(ordered), bool)
    new[:1] = True
    np.not_equal(ordered[1:], ordered[:-1], out=new[1:])
    return new.nonzero()[0]


def unique_inverse(keys: Array) -> tuple[Array, Array]:
    """As np.unique with `return_inverse`, and quicker on integers that come in a few sorted runs."""
    ordered = np.sort(keys, kind="stable")
    values = ordered[run_starts(ordered)]
    return values, values.searchsorted(keys)


def sum_by(groups: Array, values: Any, count: int) -> Array:
    """The sum of the values in each of `count` groups."""
    return np.bincount(groups, values, count).astype(float, copy=False)


def largest_by(groups: Array, values: Array, count: int) -> Array:
    """The largest of the nonnegative values in each of `count` groups; 0 for an empty group."""
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest


def combine_rows(weights: Array, m: Matrix) -> Array:
    """weights @ m."""
    height, width = m.shape
    if weights.shape != (height,):
        raise ValueError("each row of the matrix needs a weight")
    total = np.zeros(width)
    kernels.csc_matvec(width, height, *_parts(m), weights, total)
    return total


def careful_product(m: Matrix, vector: Array) -> Array:
    """m @ vector, summed so that huge terms that cancel do not wipe out the digits of the small ones.

    Adding and taking away a large power of two rounds each term to a grid on which sums are exact (Rump, Ogita and
    Oishi, 2008). What the rounding left over is small, and is summed apart.
    """
    owner = row_numbers(m)
    terms = m.data * vector[m.indices]
    large = np.ldexp(4.0, np.frexp(sum_by(owner, abs(terms), m.shape[0]))[1])[owner]
    coarse = (large + terms) - large
    return sum_by(owner, coarse, m.shape[0]) + sum_by(owner, terms - coarse, m.shape[0])


def with_entries(m: Matrix, values: Array) -> Matrix:
    """A matrix with the pattern of `m` and other values. It shares no memory with `m`."""
    return compressed(values, m.indices.copy(), m.indptr.copy(), m.shape, _is_tidy(m))


def unsigned(m: Matrix) -> Matrix:
    """abs(m), for a matrix with no repeated positions."""
    return with_entries(m, abs(m.data))


def rescaled(m: Matrix, rows: Array, columns: Array) -> Matrix:
    """diag(rows) @ m @ diag(columns)."""
    return with_entries(m, m.data * rows[row_numbers(m)] * columns[m.indices])


def clean_product(left: Matrix, right: Matrix, noise: float) -> Matrix:
    """left @ right without the entries that cancelled down to noise, which scaling would blow up into real terms."""
    if _lengths(left).max(initial=0) <= 1:  # it only picks rows and scales them, so nothing can cancel
        picked = take_rows(right, left.indices)
        values = picked.data * left.data.repeat(_lengths(picked))
        product = compressed(values, picked.indices, picked.indptr[left.indptr], (left.shape[0], right.shape[1]))
        return only_entries(product, values != 0)
    product = left @ right
    gross = unsigned(left) @ unsigned(right)
    if product.nnz == gross.nnz and np.array_equal(product.indices, gross.indices):
        product.data[abs(product.data) <= noise * gross.data] = 0
        product.eliminate_zeros()
        return product
    return sp.csr_array(product.multiply(abs(product) > noise * gross))
