"""Scale the rows of cones and their auxiliary variables, by the least squares in logarithms that scales a model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polysuperset.engine.algebra.sizes import TIE_WEIGHT, robust_fit
from polysuperset.engine.arrays import Array, Matrix, join, largest_by, matrix, rescaled, row_numbers, take_rows
from polysuperset.engine.geometry.cone_form import ConeForm, diagonal, for_each_cone, split_columns
from polysuperset.engine.geometry.cones import LINEAR_KINDS, Cone, second_order_heads, triangle


def balance(form: ConeForm) -> tuple[ConeForm, Matrix]:
    """The same set, with rows and z scaled so that the entries are near 1; and the map back for its duals."""
    if form.is_matrix_inequality:  # scale the matrix on both sides, so that its diagonal is near 1
        i, j = triangle(form.cones[0].order)
        sizes = np.maximum(abs(form.offset), largest_by(row_numbers(form.matrix), abs(form.matrix.data), len(i)))
        unit = 1 / np.sqrt(np.where(sizes > 0, sizes, 1)[i == j])
        factors = unit[i] * unit[j]
        table = rescaled(form.matrix, factors, np.ones(form.dim))
        return replace(form, matrix=table, offset=factors * form.offset), diagonal(factors)
    turn = _turn(form.cones)
    turned = turn @ _with_offset(form)
    row_factors, columns = _balancing_factors(turned, form.cones, fixed=1 + form.dim)
    row_factors /= np.diff(turn.indptr)  # which turning twice multiplies each row by
    offset, table = split_columns(turn @ rescaled(turned, row_factors, columns), 1)
    back = turn @ rescaled(turn, row_factors, np.ones(len(row_factors)))
    return replace(form, matrix=table, offset=offset @ np.ones(1)), back


def natural_units(form: ConeForm) -> Array:
    """A guess at the size of each coordinate of v: the units in which the entries would be near 1."""
    return _balancing_factors(_turn(form.cones) @ _with_offset(form), form.cones, fixed=1)[1][1 : 1 + form.dim]


def _with_offset(form: ConeForm) -> Matrix:
    """The form's matrix, with its offset as a new first column."""
    table, own = form.matrix, np.arange(len(form.offset))
    rows, columns = join([own, row_numbers(table)], int), join([0 * own, 1 + table.indices], int)
    return matrix(join([form.offset, table.data]), rows, columns, (len(own), 1 + table.shape[1]))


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
    freedoms = for_each_cone(cones, _row_freedoms)
    of_rows = take_rows(freedoms, row_numbers(table))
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
