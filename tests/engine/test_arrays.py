"""The sparse-matrix helpers, against dense arithmetic."""

import numpy as np
import pytest

from polysuperset.engine import arrays
from polysuperset.engine.arrays import matrix, run_starts


@pytest.mark.parametrize("in_order", [False, True])
@pytest.mark.parametrize("count", [0, 1, 40])
def test_a_matrix_adds_up_its_entries_and_leaves_its_inputs_alone(count, in_order):
    rng = np.random.default_rng(count)
    rows = rng.integers(1, 5, count)
    if in_order:
        rows.sort()
    columns = rng.integers(0, 4, count)
    values = rng.normal(size=count)
    expected = np.zeros((6, 4))
    np.add.at(expected, (rows, columns), values)
    given = np.array([values, rows, columns])

    built = matrix(values, rows, columns, (6, 4))
    assert built.toarray() == pytest.approx(expected)
    assert built.has_canonical_format
    assert np.array_equal([values, rows, columns], given)


@pytest.mark.parametrize(("row", "column"), [(-1, 0), (2, 0), (0, -1), (0, 3)])
def test_an_entry_outside_the_matrix_is_refused(row, column):
    with pytest.raises(ValueError):
        matrix([1.0], [row], [column], (2, 3))


def test_run_starts():
    assert run_starts(np.array([2, 2, 5, 7, 7, 7])).tolist() == [0, 2, 3]
    assert run_starts(np.zeros(0)).tolist() == []


@pytest.mark.parametrize("entries", [0, 40, 8000])
def test_the_quick_constructors_agree_with_dense_algebra(entries):
    """They bypass SciPy's constructor, so a new SciPy could break them."""
    rng = np.random.default_rng(entries)
    values, rows, columns = rng.normal(size=entries), rng.integers(0, 90, entries), rng.integers(0, 70, entries)
    dense = np.zeros((90, 70))
    np.add.at(dense, (rows, columns), values)
    m = arrays.matrix(values, rows, columns, (90, 70))
    chosen, owner, weights = rng.integers(0, 90, 200), np.sort(rng.integers(0, 5, 90)), rng.normal(size=90)
    summed = dense[:5] + np.eye(5)[owner].T @ (weights[:, None] * dense)
    for built, expected in [
        (arrays.take_rows(m, chosen), dense[chosen]),
        (arrays.stack([m, arrays.unsigned(m)]), np.vstack([dense, abs(dense)])),
        (arrays.add_runs(m[:5], m, weights, owner), summed),
        (arrays.widened(m, 71).T @ m, np.pad(dense, ((0, 0), (0, 1))).T @ dense),
    ]:
        built.check_format(full_check=True)
        assert np.allclose(built.toarray(), expected)


@pytest.mark.parametrize("entries", [0, 40, 8000])
def test_parts_of_a_matrix_agree_with_dense_algebra(entries):
    rng = np.random.default_rng(entries)
    m = matrix(rng.normal(size=entries), rng.integers(0, 90, entries), rng.integers(0, 70, entries), (90, 70))
    dense = m.toarray()
    picking = matrix([2.0, -1.0, 3.0], [0, 2, 3], [7, 7, 1], (5, 90))
    for built, expected in [
        (arrays.only_entries(m, m.data > 0), np.maximum(dense, 0)),
        (arrays.clean_product(picking, m, 1e-15), picking.toarray() @ dense),
    ]:
        built.check_format(full_check=True)
        assert np.allclose(built.toarray(), expected)
    assert np.array_equal(arrays.first_column(m), dense[:, 0])


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
@pytest.mark.parametrize("entries", [0, 40, 8000])
def test_the_kernels_agree_with_dense_algebra(entries, index_type):
    rng = np.random.default_rng(entries)

    def drawn(*shape):
        m = matrix(rng.normal(size=entries), *(rng.integers(0, size, entries) for size in shape), shape)
        return arrays.compressed(m.data, m.indices.astype(index_type), m.indptr, shape), m.toarray()

    (a, A), (b, B), (c, C) = drawn(90, 70), drawn(90, 70), drawn(70, 30)
    pairs = [(a + b, A + B), (a - b, A - B), (a - a, 0 * A), (a @ c, A @ C), (arrays.transposed(a), A.T)]
    for built, expected in pairs:
        built.check_format(full_check=True)
        assert np.allclose(arrays.dense(built), expected)
    table = rng.normal(size=(90, 70))
    for factor in (table[0], table.T, table[:70, 3], np.arange(70)):  # in any layout, and of any type
        assert np.allclose(a @ factor, A @ factor)
    assert np.allclose(arrays.combine_rows(table[:, 0], a), table[:, 0] @ A)
    assert np.array_equal(arrays.row_numbers(a), A.nonzero()[0])
    assert np.array_equal(arrays.take_rows(a, np.array([-1, 3])).toarray(), A[[-1, 3]])


@pytest.mark.parametrize(
    "misuse",
    [
        lambda m: m @ np.ones(2),
        lambda m: m @ np.ones((2, 2)),
        lambda m: m @ m,
        lambda m: m + arrays.transposed(m),
        lambda m: arrays.combine_rows(np.ones(3), m),
        lambda m: arrays.take_rows(m, np.array([2])),
    ],
)
def test_no_kernel_is_given_shapes_that_do_not_fit(misuse):
    with pytest.raises((ValueError, IndexError)):
        misuse(matrix([1.0], [1], [2], (2, 3)))


def test_ranges():
    assert arrays.ranges(np.array([5, 9, 2]), np.array([2, 0, 3])).tolist() == [5, 6, 2, 3, 4]
