"""Undo CVXPY's reduction where that helps: drop needless auxiliary variables, and spot a budget or an ellipsoid."""

from dataclasses import replace

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, Matrix, clean_product, join, matrix, row_numbers, take_rows
from polysuperset.engine.geometry.cone_form import ConeForm, intersection, only_columns, split_columns
from polysuperset.engine.geometry.cones import Cone, rows_of_kind, second_order_heads
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.parts import LinearRows, joined
from polysuperset.engine.geometry.propagation import mirrored_rows, propagate, simplified
from polysuperset.engine.sets.base import UncertaintySet
from polysuperset.engine.sets.box import Box
from polysuperset.engine.sets.budget import Budget
from polysuperset.engine.sets.ellipsoid import Ellipsoid

FEW_DIMENSIONS = 10  # up to here cuts are quick, and a trace can show them, which auxiliary coordinates prevent


def presolved(form: ConeForm) -> Constraints:
    return simplified(Constraints.of_form(_without_slack_auxiliaries(_without_copies_of_u(form))))


def _offset_at(form: ConeForm, constants: Array) -> Array:
    """The offset with these parts of the variables moved into it. A row that cancels must not be left to rounding."""
    offset = form.offset + form.matrix @ constants
    return np.where(abs(offset) > tolerances.SET_ROUNDING * abs(form.offset), offset, 0)


def _without_copies_of_u(form: ConeForm) -> ConeForm:
    """Substitute for each auxiliary z that an equality ties to one coordinate, as in u == center + width * z."""
    table = form.matrix
    width = table.shape[1]
    rows = np.flatnonzero(rows_of_kind(form.cones, "zero") & (np.diff(table.indptr) == 2))
    first = table.indptr[rows]
    ties = (table.indices[first] < form.dim) & (table.indices[first + 1] >= form.dim)
    copies, chosen = np.unique(table.indices[first[ties] + 1], return_index=True)
    if not len(copies):
        return form
    rows = rows[ties][chosen]
    first = first[ties][chosen]
    kept = np.setdiff1d(np.arange(width), copies)
    values = join([np.ones(len(kept)), -table.data[first] / table.data[first + 1]])
    columns = join([np.arange(len(kept)), table.indices[first]], np.int64)
    substitution = matrix(values, join([kept, copies], np.int64), columns, (width, len(kept)))
    constants = np.bincount(copies, -form.offset[rows] / table.data[first + 1], width)
    product = clean_product(table, substitution, tolerances.SET_ROUNDING)
    product.eliminate_zeros()
    substituted = replace(form, matrix=product, offset=_offset_at(form, constants))
    return substituted.without_linear_rows(np.isin(np.arange(len(form.offset)), rows))


def as_polytope(stated: Constraints) -> Constraints | None:
    """Linear constraints with bounded auxiliaries, restated with those as coordinates: they need no cuts."""
    if not stated.cones or not stated.cones[0].is_linear or stated.dim <= FEW_DIMENSIONS:
        return None
    wide = stated.lifted()
    [form] = wide.cones
    lower, upper = propagate(intersection([stated.rows.cone_form, *stated.cones]), stated.box_lower, stated.box_upper)
    if not (np.isfinite(upper - lower) & (lower <= upper)).all():
        return None
    rows = joined([wide.rows, LinearRows(-form.matrix, form.offset, rows_of_kind(form.cones, "zero"))], wide.width)
    return simplified(replace(wide, box_lower=lower, box_upper=upper, rows=rows, cones=()))


def _without_slack_auxiliaries(form: ConeForm) -> ConeForm:
    """CVXPY states norm(u) <= r as norm(u) <= t, t <= r. Only its bound minds t being large, so t can be r."""
    table = form.matrix
    row = row_numbers(table)
    width = table.shape[1]
    is_inequality = rows_of_kind(form.cones, "nonnegative")
    likes_large = is_inequality.copy()
    likes_large[second_order_heads(form.cones)] = True
    is_cap = (is_inequality & (np.diff(table.indptr) == 1))[row] & (table.data < 0)
    objects = ~is_cap & ~(likes_large[row] & (table.data > 0))
    cap = np.full(width, np.inf)
    np.minimum.at(cap, table.indices[is_cap], -form.offset[row[is_cap]] / table.data[is_cap])
    fixed = (np.arange(width) >= form.dim) & np.isfinite(cap) & (np.bincount(table.indices, objects, width) == 0)
    if not fixed.any():
        return form
    kept = np.ones(len(form.offset), bool)
    kept[row[is_cap & fixed[table.indices]]] = False
    offset = _offset_at(form, np.where(fixed, cap, 0))
    return replace(form, matrix=only_columns(table, ~fixed), offset=offset).without_linear_rows(~kept)


def recognize(stated: Constraints) -> UncertaintySet | None:
    """The built-in set that a Conic's constraints restate, if it is one that we can tell."""
    if len(stated.rows.offsets) or (stated.lower > stated.upper).any():
        return None
    if not stated.cones:
        bounded = np.isfinite(stated.upper - stated.lower).all()
        return Box(stated.lower, stated.upper) if bounded else None
    form = stated.cones[0]
    if form.is_linear:
        return _budget(form, stated.lower, stated.upper) if form.dim > FEW_DIMENSIONS else None
    return None if np.isfinite([stated.lower, stated.upper]).any() else _upright_ellipsoid(form)


def _one_coordinate_each(table: Matrix, offset: Array) -> tuple[Array, Array] | None:
    """(center, slopes) if the rows are slopes * (u - center), one for each coordinate, in any order."""
    if (np.diff(table.indptr) != 1).any() or not np.array_equal(np.sort(table.indices), np.arange(table.shape[1])):
        return None
    order = np.argsort(table.indices)
    return -offset[order] / table.data[order], np.abs(table.data[order])


def _upright_ellipsoid(form: ConeForm) -> Ellipsoid | None:
    if form.auxiliaries or form.cones != (Cone("second_order", form.dim + 1),) or form.matrix.indptr[1]:
        return None
    found = _one_coordinate_each(take_rows(form.matrix, 1 + np.arange(form.dim)), form.offset[1:])
    return None if found is None or form.offset[0] < 0 else Ellipsoid(found[0], radii=form.offset[0] / found[1])


def _budget(form: ConeForm, lower: Array, upper: Array) -> Budget | None:
    """Rows that make each t at least |slope * (u - center)|, bounds on each t, and one row weights @ t <= total."""
    dim = form.dim
    first, second, sums = mirrored_rows(form)
    on_u, on_t = split_columns(form.matrix, dim)
    own_t = take_rows(on_t, first)
    # Each pair must be t + a(u) >= 0 and t - a(u) >= 0, for a t of its own.
    if not form.auxiliaries == len(first) == own_t.nnz == sums.nnz == len(set(own_t.indices.tolist())) == dim:
        return None
    if (own_t.data != 1).any() or (sums.data != 2).any() or (sums.indices != dim + own_t.indices).any():
        return None
    if (np.diff([own_t.indptr, sums.indptr]) != 1).any() or (form.offset[first] != -form.offset[second]).any():
        return None
    sizes = take_rows(on_u, first)
    found = _one_coordinate_each(sizes, form.offset[first])
    others = np.delete(np.arange(len(form.offset)), join([first, second], int))
    if found is None or np.diff(on_u.indptr)[others].any() or not rows_of_kind(form.cones, "nonnegative").all():
        return None
    coordinate = sizes.indices[np.argsort(own_t.indices)]  # of each t
    rest = take_rows(on_t, others)
    on_shares = matrix(-rest.data, row_numbers(rest), coordinate[rest.indices], rest.shape)
    limits = simplified(Constraints.of(dim, rows=[LinearRows.of(on_shares, form.offset[others])]))
    if len(limits.rows.offsets) != 1 or limits.rows.equal[0] or limits.lower.max() > 0:
        return None
    weights = limits.rows.normals.toarray()[0]
    if weights.min() <= 0:
        return None

    center, slopes = found
    alone = limits.rows.offsets[0] / (slopes * weights)  # how far the budget lets each move while the others rest
    room = np.minimum(alone, limits.upper / slopes)
    above = np.minimum(upper - center, room)
    below = np.minimum(center - lower, room)
    deviation = np.maximum(above, below)
    if deviation.min() <= 0:
        return None
    gammas = alone / deviation
    noise = tolerances.SET_ROUNDING * (1 + abs(center) / deviation)
    if (abs(above - below) > noise * deviation).any() or np.ptp(gammas) > noise.max() * gammas.max():
        return None
    gamma = float(gammas.max())
    whole = round(gamma)
    return Budget(center, deviation, whole if abs(gamma - whole) <= tolerances.SET_CANCELLATION * whole else gamma)
