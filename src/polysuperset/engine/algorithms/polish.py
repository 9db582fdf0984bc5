"""One Newton step towards exact stationarity. It only proposes: whatever it returns is checked like any other claim.

A solver leaves a small slope in the Lagrangian. Along an unbounded direction any slope at all spoils the bound, so the
multipliers, and the point where there is curvature, are nudged until the slope is down to rounding.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse.linalg import splu

from polysuperset.engine import limits, tolerances
from polysuperset.engine.arrays import (
    Array,
    Matrix,
    combine_rows,
    compressed,
    dense,
    finite,
    join,
    matrix,
    only_entries,
    rescaled,
    row_numbers,
    stack,
    sum_by,
    take_rows,
    transposed,
)
from polysuperset.engine.backends.interruptible import run_or_abandon
from polysuperset.engine.gate.lagrangian import Lagrangian
from polysuperset.engine.gate.records import Multipliers
from polysuperset.engine.gate.tangent import Tangent
from polysuperset.engine.model.model import OBJECTIVE

ABANDONED_FROM = 100_000  # nonzeros, from which the factors may fill in and outlast a time limit
DENSE_ROW = 10  # times the square root of the order: the entries of a dense row
STATIC_RIDGE = 1e-11  # keeps a factorization with no pivoting accurate enough to be refined
LARGEST_RIDGE = 1e-4  # so that a step still takes away most of any slope that it can
VANISHED_MULTIPLIER = 1e-4  # a multiplier that polishing shrinks by this much was noise, and becomes zero


def polished(tangent: Tangent, free: Array, move_parameters: bool) -> Multipliers | None:
    """Multipliers for which the gradient should vanish in the `free` variables; None if the step fails."""
    lagrangian = tangent.lagrangian
    model = lagrangian.model
    slots = model.slots
    own = lagrangian.multipliers
    weighted = np.flatnonzero(own.rows)
    weighted = weighted[weighted != OBJECTIVE]
    at_worst = model.at_parameters(slots.to_user(own.worst))
    moves = _parameter_moves(lagrangian, move_parameters)
    kink_moves = _kink_moves(lagrangian)

    # Each row of `changes` is what one unknown adds to the Lagrangian's weights. Multipliers change in proportion.
    columns = np.ones(model.basis.size)
    changes = [rescaled(take_rows(at_worst, weighted), own.rows[weighted], columns)]
    if moves.shape[0]:
        changes.append(moves @ transposed(slots.T) @ model.uncertain)
    if len(kink_moves):
        strength = finite(lagrangian.potential[model.norms.columns])[model.norms.owner]
        changes.append(rescaled(model.norms.parts, kink_moves * strength, columns))
    found = _newton_step(tangent, stack(changes), free)
    if found is None:
        return None
    step, amounts = found
    by_row, by_move, by_kink = np.split(amounts, np.cumsum([len(weighted), moves.shape[0]]))

    rows = own.rows.copy()
    rows[weighted] *= np.where(abs(1 + by_row) < VANISHED_MULTIPLIER, 0, 1 + by_row)
    shift = combine_rows(by_move, moves)
    equal = model.equal[slots.v_row]
    along = np.where(equal, own.along + shift, 0)
    along[abs(along) < VANISHED_MULTIPLIER * abs(own.along)] = 0
    share = rows[slots.v_row]
    worst = own.worst + np.divide(shift, share, out=np.zeros(slots.size), where=~equal & (share > 0))
    return replace(own, x=own.x + step, rows=rows, worst=worst, along=along, kinks=own.kinks + by_kink * kink_moves)


def _parameter_moves(lagrangian: Lagrangian, inequalities: bool) -> Matrix:
    """Changes over v to multiplier * worst, a row for each. A parameter at the end of its range stays there."""
    model = lagrangian.model
    slots = model.slots
    own = lagrangian.multipliers
    parts = [matrix([], [], [], (0, slots.size))]
    if (model.equal & slots.occupied).any():
        span, row = slots.span(model.equal & model.affine)
        parts.append(rescaled(span, abs(span @ own.along) + abs(own.rows[row]), np.ones(slots.size)))
    if inequalities:
        leeway = np.where(model.equal, 0, own.rows)[slots.v_row] * np.maximum(1 - abs(own.worst), 0)
        places = np.flatnonzero(leeway)
        moves = matrix(leeway[places], np.arange(len(places)), places, (len(places), slots.size))
        if any(family.normalized.span() is not None for family in slots.families):  # a flat set must not be left
            span = slots.span(slots.per_row(leeway) > 0)[0]
            moves = moves @ transposed(span) @ span
        parts.append(moves)
    return stack(parts)


def _kink_moves(lagrangian: Lagrangian) -> Array:
    """How far each given slope of a norm may move."""
    norms = lagrangian.model.norms
    lengths = np.sqrt(sum_by(norms.owner, lagrangian.multipliers.kinks**2, len(norms.columns)))
    return finite(np.maximum(1 - lengths, 0))[norms.owner]


def _newton_step(tangent: Tangent, changes: Matrix, free: Array) -> tuple[Array, Array] | None:
    """The least change that cancels the gradient: a step in x, and an amount of each row of `changes`.

    Where not all slopes can be cancelled, least squares leaves the rest with the variables that have the latitude.
    """
    lagrangian = tangent.lagrangian
    model = lagrangian.model
    definitions = model.definitions
    count = len(definitions.variables)
    free = np.flatnonzero(free | (np.bincount(definitions.variables, minlength=len(free)) > 0))
    unit = np.sqrt(lagrangian.magnitude / max(changes.shape[0], 1)) or 1.0  # puts both kinds of change on one footing
    pulls = _columns(changes @ lagrangian.jacobian, free)
    pulls.data /= unit
    hessian = _columns(take_rows(lagrangian.hessian, free), free)
    stiffness = abs(hessian.diagonal()) + sum_by(pulls.indices, pulls.data**2, len(free))
    moved = model.basis.curved.copy()
    ties = matrix([], [], [], (0, len(free)))
    if count:  # the step must keep each defined variable equal to its expression
        own = matrix(np.ones(count), np.arange(count), definitions.variables, (count, len(moved)))
        whole = definitions.rows @ lagrangian.jacobian - own
        moved[whole.indices] = True
        ties = _columns(whole, free)
        stiffness = _passed_down(stiffness, ties, np.searchsorted(free, definitions.variables))
    scale = 1 / np.sqrt(np.where(stiffness > 0, stiffness, 1))
    hessian = rescaled(hessian, scale, scale)
    pulls = rescaled(pulls, np.ones(pulls.shape[0]), scale)
    ties = rescaled(ties, 1 / scale[np.searchsorted(free, definitions.variables)], scale)

    coupling = stack([pulls, ties])
    small = len(free) + coupling.shape[0] <= tolerances.DENSE_MATRIX
    ridge = tolerances.POLISH_RIDGE if small else STATIC_RIDGE
    latitude = tangent.latitude.copy()
    latitude[definitions.variables] = 1
    diagonal = join(
        [np.minimum(ridge * latitude[free] ** 2, LARGEST_RIDGE), -np.ones(pulls.shape[0]), np.full(count, -ridge)]
    )
    everything = np.arange(len(diagonal))
    below = len(free) + row_numbers(coupling)
    system = matrix(
        join([diagonal, hessian.data, coupling.data, coupling.data]),
        join([everything, row_numbers(hessian), below, coupling.indices], int),
        join([everything, hessian.indices, coupling.indices, below], int),
        (len(diagonal), len(diagonal)),
    )
    right = join([-scale * lagrangian.gradient[free], np.zeros(coupling.shape[0])])
    try:
        if small:
            solution = np.linalg.solve(dense(system), right)
        else:
            solve = partial(_solve_sparse, system, right)
            solution = run_or_abandon(solve) if system.nnz > ABANDONED_FROM else solve()
    except (RuntimeError, np.linalg.LinAlgError, limits.Stopped):  # the point still counts, with no better bound
        return None
    step = np.zeros(len(moved))
    step[free] = scale * solution[: len(free)]
    amounts = solution[len(free) : len(free) + pulls.shape[0]] / unit
    return (step * moved, amounts) if np.isfinite(solution).all() else None


def _solve_sparse(system: Matrix, right: Array) -> Array:
    """The system is quasi-definite, so any symmetric order has pivots. Pivoting for size would fill it in.

    Minimum degree takes quadratic time on a dense row, such as that of a variable that all samples share. So those are
    left out of the ordering, and come last.
    """
    factorize = partial(splu, diag_pivot_thresh=0, options={"SymmetricMode": True})
    is_dense = np.diff(system.indptr) > DENSE_ROW * np.sqrt(len(right))
    order = np.flatnonzero(~is_dense)
    factors = factorize(_columns(take_rows(system, order), order).T, "MMD_AT_PLUS_A")
    if is_dense.any():
        order = np.append(order[np.argsort(factors.perm_c)], np.flatnonzero(is_dense))
        factors = factorize(system[order][:, order].T, "NATURAL")
    solution = np.zeros(len(right))
    for _ in range(2):  # the second pass refines
        solution[order] += factors.solve((right - system @ solution)[order])
    return solution


def _columns(m: Matrix, columns: Array) -> Matrix:
    """m[:, columns], for columns in rising order."""
    number = np.full(m.shape[1], -1)
    number[columns] = np.arange(len(columns))
    kept = only_entries(m, number[m.indices] >= 0)
    return compressed(kept.data.copy(), number[kept.indices], kept.indptr.copy(), (m.shape[0], len(columns)))


def _passed_down(stiffness: Array, ties: Matrix, defined: Array) -> Array:
    """A variable is also as stiff as the defined variables that it feeds."""
    return stiffness + sum_by(ties.indices, ties.data**2 * stiffness[defined][row_numbers(ties)], len(stiffness))
