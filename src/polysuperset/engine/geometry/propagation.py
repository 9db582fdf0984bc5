"""A first bounding box, by bound propagation. It needs no solver, and is rounded outward, so it is proven."""

from dataclasses import dataclass, replace

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.intervals import Interval, greatest_sums
from polysuperset.engine.arrays import (
    Array,
    Matrix,
    finite,
    join,
    largest_by,
    matrix,
    only_entries,
    row_numbers,
    stack,
    sum_by,
    take_rows,
    unsigned,
)
from polysuperset.engine.geometry.cone_form import ConeForm, intersection
from polysuperset.engine.geometry.cones import Cone, rows_of_kind, runs, second_order_heads, triangle
from polysuperset.engine.geometry.constraints import Constraints, Defect
from polysuperset.engine.geometry.parts import LinearRows

MOST_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class _Relaxation:
    """What cones imply of s = table @ y + offset: floor <= s <= ceiling, and |s[i]| <= s[j]^share s[k]^(1 - share)."""

    table: Matrix
    offset: Array
    floor: Array
    ceiling: Array
    means: Array  # a row (i, j, k) for each such bound
    shares: Array


def simplified(constraints: Constraints) -> Constraints:
    """The same set. A row with one variable becomes a bound, two opposite rows an equality, and idle rows go."""
    rows = constraints.rows
    if constraints.only_ties:
        return constraints
    table = only_entries(rows.normals, rows.normals.data != 0)
    counts = np.diff(table.indptr)
    is_single = counts == 1
    entry = table.indptr[:-1][is_single]
    limit = rows.offsets[is_single] / table.data[entry]
    above = (table.data[entry] > 0) | rows.equal[is_single]
    below = (table.data[entry] < 0) | rows.equal[is_single]
    lower = constraints.lower.copy()
    upper = constraints.upper.copy()
    np.maximum.at(lower, table.indices[entry][below], limit[below])
    np.minimum.at(upper, table.indices[entry][above], limit[above])
    broken = (counts == 0) & ((rows.offsets < 0) | (rows.equal & (rows.offsets > 0)))
    others = _without_repeats(LinearRows(table, rows.offsets, rows.equal).only(np.flatnonzero((counts > 1) | broken)))
    box_lower, box_upper = np.maximum(constraints.box_lower, lower), np.minimum(constraints.box_upper, upper)
    return replace(constraints, lower=lower, upper=upper, box_lower=box_lower, box_upper=box_upper, rows=others)


def _without_repeats(rows: LinearRows) -> LinearRows:
    """The inequalities, and then the equalities."""
    if len(rows) < 2:
        return rows
    table = rows.normals
    sizes = largest_by(row_numbers(table), abs(table.data), len(rows))
    wanted = np.ones(len(rows), bool)
    equal = rows.equal.copy()
    seen: dict[bytes, int] = {}
    for k in np.flatnonzero(~rows.equal & (sizes > 0)).tolist():
        entries = slice(table.indptr[k], table.indptr[k + 1])
        numbers = np.append(table.data[entries], rows.offsets[k]) / sizes[k]
        same, opposite = (table.indices[entries].tobytes() + own.tobytes() for own in (0.0 + numbers, 0.0 - numbers))
        if opposite in seen:
            equal[seen[opposite]] = True
        wanted[k] = same not in seen and opposite not in seen
        if wanted[k]:
            seen[same] = k
    return replace(rows, equal=equal).only(join([np.flatnonzero(wanted & ~equal), np.flatnonzero(wanted & equal)], int))


def first_box(constraints: Constraints) -> tuple[Array, Array]:
    """The known box, tightened through the rows and cones. Some bounds may remain infinite."""
    lower, upper = constraints.box_lower.copy(), constraints.box_upper.copy()
    bounded = np.isfinite(upper - lower).all()
    forms = [form for form in constraints.cones if not (bounded and form.is_matrix_inequality)]
    if forms or not constraints.only_ties:
        lower, upper = _forced(constraints.rows, lower, upper)
        lower, upper = propagate(intersection([constraints.rows.cone_form, *forms]), lower, upper)
    leader = constraints.leaders
    np.maximum.at(lower, leader, lower[: len(leader)].copy())
    np.minimum.at(upper, leader, upper[: len(leader)].copy())
    lower, upper = lower[leader], upper[leader]
    size = np.minimum(abs(lower), abs(upper))
    with np.errstate(invalid="ignore"):
        if (lower - upper > tolerances.SET_CANCELLATION * size).any():
            raise Defect.empty()
        pinned = np.isfinite(size) & (upper - lower <= tolerances.SET_ROUNDING * size)
    return np.where(pinned, upper, lower), upper


@np.errstate(invalid="ignore")
def _forced(rows: LinearRows, lower: Array, upper: Array) -> tuple[Array, Array]:
    """A forcing row holds only at a corner of the box, which fixes its variables there.

    Propagation would leave them a range of pure rounding. A row with a term as small as its rounding is left alone.
    """
    table = only_entries(rows.normals, rows.normals.data != 0)
    row, column = row_numbers(table), table.indices
    lower, upper = lower.copy(), upper.copy()
    for sign, counts in ((1, np.ones(len(rows), bool)), (-1, rows.equal)):
        corner = np.where(sign * table.data > 0, lower[column], upper[column])
        terms = table.data * corner
        noise = tolerances.ROUNDING * (sum_by(row, abs(terms), len(rows)) + abs(rows.offsets))
        reach = abs(table.data) * np.maximum(abs(corner), finite((upper - lower)[column], posinf=0))
        faint = (noise[row] > tolerances.SET_NOISE * reach) & (reach > 0)
        forcing = counts & np.isfinite(noise) & (abs(sum_by(row, terms, len(rows)) - rows.offsets) <= noise)
        fixed = (forcing & (sum_by(row, faint, len(rows)) == 0))[row]
        np.maximum.at(lower, column[fixed], corner[fixed])
        np.minimum.at(upper, column[fixed], corner[fixed])
    return lower, upper


def propagate(form: ConeForm, lower: Array, upper: Array) -> tuple[Array, Array]:
    """From bounds on the form's own variables, tighter ones on those and on its auxiliary variables."""
    free = np.full(form.auxiliaries, np.inf)
    lower = join([lower, -free])
    upper = join([upper, free])
    relaxation = _relax(_with_sums_of_pairs(form) if form.auxiliaries else form)
    with np.errstate(all="ignore"):
        for round_number in range(MOST_ROUNDS):
            open_ends = np.isinf(lower).sum() + np.isinf(upper).sum()
            lower, upper = _tighten(relaxation, lower, upper)
            if round_number and np.isinf(lower).sum() + np.isinf(upper).sum() == open_ends:
                break
    return lower, upper


def mirrored_rows(form: ConeForm) -> tuple[Array, Array, Matrix]:
    """Pairs of inequalities that seem to differ only in signs, as t >= a and t >= -a do; and the sum of each pair."""
    rows = np.flatnonzero(rows_of_kind(form.cones, "nonnegative"))
    keys = (unsigned(form.matrix) @ np.log(2 + np.arange(form.matrix.shape[1]) * np.pi) + abs(form.offset))[rows]
    order = np.argsort(keys, kind="stable")
    alike = np.flatnonzero(np.diff(keys[order]) == 0)
    first, second = rows[order[alike]], rows[order[alike + 1]]
    return first, second, take_rows(form.matrix, first) + take_rows(form.matrix, second)


def _with_sums_of_pairs(form: ConeForm) -> ConeForm:
    """From t >= a and t >= -a follows t >= 0, which no one row shows."""
    first, second, sums = mirrored_rows(form)
    offset = join([form.offset, form.offset[first] + form.offset[second]])
    return ConeForm(stack([form.matrix, sums]), offset, (*form.cones, Cone("nonnegative", len(first))), form.dim)


def _relax(form: ConeForm) -> _Relaxation:
    count = len(form.offset)
    floor = np.where(rows_of_kind(form.cones, "zero", "nonnegative"), 0, -np.inf)
    ceiling = np.where(rows_of_kind(form.cones, "zero"), 0, np.inf)
    unscale = np.ones(count)
    means = [np.zeros((0, 3), np.int64)]
    shares: list[Array] = []

    def bound_by_mean(i: Array, j: Array, k: Array, share: float | None = 0.5) -> None:
        means.append(np.stack(np.broadcast_arrays(i, j, k), axis=-1).reshape(-1, 3))
        shares.append(np.full(len(means[-1]), share))

    # New rows that are at least zero: t + s and t - s for a second-order cone, and z - y - x for an exponential one.
    heads = second_order_heads(form.cones)
    triples = np.flatnonzero(rows_of_kind(form.cones, "exponential"))[::3]
    for cone, span in runs(form.cones):
        s = np.arange(span.start, span.stop, dtype=np.int64).reshape(cone.count, cone.size)
        if cone.kind == "second_order":
            floor[s[:, 0]] = 0
            plus = count + np.searchsorted(heads, s[:, :1])
            bound_by_mean(s[:, 1:], s[:, :1], s[:, :1])
            bound_by_mean(s[:, 2:], plus, plus + len(heads))
        elif cone.kind == "exponential":
            floor[s[:, 1:]] = 0
        elif cone.kind == "power":
            floor[s[:, :2]] = 0
            bound_by_mean(s[:, 2], s[:, 0], s[:, 1], cone.parameter)
        elif cone.kind == "semidefinite":
            i, j = triangle(cone.order)
            diagonal = s[:, i == j]
            floor[diagonal] = 0
            unscale[s[:, i != j]] = 0.5**0.5
            bound_by_mean(s[:, i != j], diagonal[:, i[i != j]], diagonal[:, j[i != j]])
    own, pairs = np.arange(count), count + np.arange(2 * len(heads))
    last = count + len(pairs) + np.arange(len(triples))
    signs = np.repeat([1, 1, -1, 1, -1, -1], [2 * len(heads), len(heads), len(heads), *[len(triples)] * 3])
    mix = matrix(
        join([unscale, signs]),
        join([own, pairs, pairs, last, last, last], int),
        join([own, heads, heads, heads + 1, heads + 1, triples + 2, triples + 1, triples], int),
        (count + len(pairs) + len(last), count),
    )
    table, offset = mix @ form.matrix, mix @ form.offset  # a product keeps no zeros
    added = len(offset) - count
    return _Relaxation(
        table=table,
        offset=offset,
        floor=join([floor, np.zeros(added)]),
        ceiling=join([ceiling, np.full(added, np.inf)]),
        means=np.vstack(means),
        shares=join(shares),
    )


def _tighten(relaxation: _Relaxation, lower: Array, upper: Array) -> tuple[Array, Array]:
    """One round: bound each row by its variables and its cone, and then each variable by the rest of its rows."""
    table = relaxation.table
    row = row_numbers(table)
    column = table.indices
    rising = table.data > 0
    terms = Interval(lower[column], upper[column])
    top, others_top = greatest_sums(relaxation.offset, table.data, row, terms)
    others_bottom = -greatest_sums(-relaxation.offset, -table.data, row, terms)[1]

    i, j, k = relaxation.means.T
    top = np.maximum(top, 0)
    mean = top[j] ** relaxation.shares * top[k] ** (1 - relaxation.shares) * (1 + tolerances.SET_CANCELLATION)
    size = np.full(len(top), np.inf)
    np.minimum.at(size, i, np.where(np.isnan(mean), np.inf, mean))
    from_floor = (np.maximum(relaxation.floor, -size)[row] - others_top) / table.data
    from_ceiling = (np.minimum(relaxation.ceiling, size)[row] - others_bottom) / table.data

    lower = lower.copy()
    upper = upper.copy()
    np.fmax.at(lower, column, np.where(rising, from_floor, from_ceiling))
    np.fmin.at(upper, column, np.where(rising, from_ceiling, from_floor))
    return lower, upper
