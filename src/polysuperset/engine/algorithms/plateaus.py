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
from polysuperset.engine.algebra.symbolic import times
from polysuperset.engine.algebra.tape import Tape, basis_values
from polysuperset.engine.arrays import Array, matrix
from polysuperset.engine.backends.program import Program
from polysuperset.engine.separation.certificates import halves

# All are for a scaled program.
LEAST_FALL = 1e-4
REACH = 1e6  # along a variable that has no bound
BOXES = (16, 256)  # the most promising so many are cut into so many
LEVELS = 12  # for each variable; each halves a box four times


def beyond_plateau(program: Program, weights: Array, y: Array, flat: Array) -> Array | None:
    """y with its `flat` variables moved to where weights @ psi is lower, or None."""
    basis = program.basis.only((weights != 0) & program.basis.touching(flat))
    entries = basis.entries
    own = flat[entries.variables]
    uses = matrix(np.ones(own.sum()), entries.columns[own], entries.variables[own], (basis.size, len(y)))
    group = np.unique(connected_components(uses.T @ uses)[1][flat], return_inverse=True)[1]  # these share no term
    marks = np.zeros(len(y), np.int64)
    marks[flat] = 1 + group
    owner = basis.touching(marks)[basis.columns] - 1
    terms = np.flatnonzero(owner >= 0)
    table = matrix(weights[basis.columns[terms]], owner[terms], terms, (group.max() + 1, len(owner)))

    z = ca.SX.sym("z", len(group))
    point = ca.SX(ca.DM(y))
    point[np.flatnonzero(flat).tolist()] = z
    tape = Tape.of(z, times(table, basis_values(basis, point)))
    start = y[flat]
    lower, upper = np.maximum(program.lower, y - REACH)[flat], np.minimum(program.upper, y + REACH)[flat]
    here, least = enclose(tape, np.array([start, lower]), np.array([start, upper])).low
    moved = y.copy()
    for k in np.flatnonzero(least < here - LEAST_FALL).tolist():
        function = IntervalExtension(replace(tape, outputs=(tape.outputs[k],)))
        found = _lowest(function, start, np.where(group == k, lower, start), np.where(group == k, upper, start))
        moved[marks == 1 + k] = found[group == k]
    return moved if (moved != y).any() else None


def _lowest(function: IntervalExtension, best: Array, lower: Array, upper: Array) -> Array:
    """Branch and bound on the most promising boxes alone (beam search). Returns `best` if nothing is plainly lower."""
    level = function(best[None], best[None]).low.item() - LEAST_FALL
    levels = LEVELS * np.count_nonzero(upper > lower)
    lower, upper = lower[None], upper[None]
    for _ in range(levels):
        limits.current().check()
        while 2 * len(lower) <= BOXES[1]:
            sides = (upper - lower).argmax(axis=1)
            lower, upper = halves(lower, upper, sides, (lower + upper)[np.arange(len(sides)), sides] / 2)
        middles = (lower + upper) / 2
        _, values, undefined = function(middles, middles)
        values = np.where(undefined, np.inf, values)[:, 0]
        if values.min() < level:
            best, level = middles[values.argmin()], values.min() - LEAST_FALL
        least = function(lower, upper).low[:, 0]
        kept = np.argsort(least, kind="stable")[: min(BOXES[0], (least < level).sum())]
        if not len(kept):
            break
        lower, upper = lower[kept], upper[kept]
    return best
