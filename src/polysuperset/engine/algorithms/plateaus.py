"""Find the way off a plateau, where a solver sees no slope, and where the terms may even have underflowed to zero.

Values near the point say nothing there. Interval arithmetic does: it tells which boxes can hold a lower point, however
narrow its well is and however far away.
"""

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import connected_components

from polysuperset.engine import limits
from polysuperset.engine.algebra.extension import IntervalExtension, enclose
from polysuperset.engine.algebra.symbolic import pattern, pick, times
from polysuperset.engine.algebra.tape import Tape, basis_values
from polysuperset.engine.arrays import Array, matrix, stack
from polysuperset.engine.backends.program import Program
from polysuperset.engine.separation.certificates import halves

# All are for a scaled program.
LEAST_FALL = 1e-4
REACH = 1e6  # along a variable that has no bound
BOXES = (16, 256)  # the most promising so many are cut into so many
LEVELS = 12  # for each variable; each halves a box four times


def beyond_plateau(program: Program, weights: Array, y: Array, flat: Array) -> Array | None:
    """y with its `flat` variables moved to where weights @ psi is lower, and no constraint is seen to fail; or None."""
    basis = program.basis.only((weights != 0) & program.basis.touching(flat))
    entries = basis.entries
    own = flat[entries.variables]
    uses = matrix(np.ones(own.sum()), entries.columns[own], entries.variables[own], (basis.size, len(y)))
    group = np.zeros(len(y), np.int64)  # counted from 1. Different groups share no term, and are searched apart.
    group[flat] = 1 + np.unique(connected_components(uses.T @ uses)[1][flat], return_inverse=True)[1]
    owner = basis.touching(group)[basis.columns]
    table = matrix(weights[basis.columns] * (owner > 0), owner, np.arange(len(owner)), (1 + group.max(), len(owner)))

    # In the sums the other variables stay as they are. In the constraints they may be anywhere within their bounds.
    z = ca.SX.sym("z", len(y))
    sums = times(table, basis_values(basis, z * ca.DM(1.0 * flat) + ca.DM(y * ~flat)))
    outputs = ca.vertcat(sums, _inequalities(program, flat, z))
    used = np.unique(pattern(outputs, z).indices)
    tape = Tape.of(pick(z, used), outputs)
    lower, upper = np.maximum(program.lower, y - REACH)[used], np.minimum(program.upper, y + REACH)[used]
    here, least = enclose(tape, np.array([y[used], lower]), np.array([y[used], upper])).low[:, : sums.numel()]
    moved = y.copy()
    for k in np.flatnonzero(least < here - LEAST_FALL).tolist():
        function = IntervalExtension(replace(tape, outputs=(tape.outputs[k], *tape.outputs[sums.numel() :])))
        cut = group[used] == k
        if (found := _lowest(function, here[k], lower, upper, cut)) is not None:
            moved[used[cut]] = found[cut]
    return moved if (moved != y).any() else None


def _inequalities(program: Program, flat: Array, z: ca.SX) -> ca.SX:
    """The constraints on the flat variables, but for those with moving cuts, as expressions that are at most zero."""
    basis = replace(program.basis, blocks=tuple(own for own in program.basis.blocks if own.template.shape))
    unknown = ~np.isin(np.arange(basis.size), basis.columns)
    chosen = (abs(program.rows) @ basis.touching(flat) > 0) & (abs(program.rows) @ unknown == 0)
    rows = stack([program.rows[chosen], -program.rows[chosen & program.equal]])
    basis = basis.only(np.isin(np.arange(basis.size), rows.indices))
    return times(rows[:, basis.columns], basis_values(basis, z))


def _lowest(function: IntervalExtension, value: float, lower: Array, upper: Array, cut: Array) -> Array | None:
    """A point at which the first output is plainly below `value`, and the others may be at most zero.

    This is branch and bound along the `cut` sides, on the most promising boxes alone (beam search).
    """
    best = None
    lower, upper = lower[None], upper[None]
    for _ in range(LEVELS * cut.sum()):
        limits.current().check()
        while 2 * len(lower) <= BOXES[1]:
            sides = ((upper - lower) * cut).argmax(axis=1)
            lower, upper = halves(lower, upper, sides, (lower + upper)[np.arange(len(sides)), sides] / 2)
        middles = (lower + upper) / 2
        low, high, undefined = function(np.where(cut, middles, lower), np.where(cut, middles, upper))
        values = np.where(undefined[:, 0] | (low[:, 1:] > 0).any(axis=1), np.inf, high[:, 0])
        if values.min() < value - LEAST_FALL:
            best, value = middles[values.argmin()], values.min()
        low = function(lower, upper).low
        least = np.where((low[:, 1:] > 0).any(axis=1), np.inf, low[:, 0])
        kept = np.argsort(least, kind="stable")[: min(BOXES[0], (least < value - LEAST_FALL).sum())]
        if not len(kept):
            break
        lower, upper = lower[kept], upper[kept]
    return best
