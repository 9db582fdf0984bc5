"""Keep a program sparse, by giving variables to long sums that are repeated or that extend one another."""

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, sum_by
from polysuperset.engine.cones.builder import ConeBuilder
from polysuperset.engine.cones.sums import Multiples, Sums

SHORT_SUM = 2  # terms, up to which a sum is never worth a variable
WORTH_A_NAME = 1.5  # a repeated sum gets a variable if that divides its nonzeros by this


def with_long_sums_named(builder: ConeBuilder, sums: Sums, repeats: Array) -> Sums:
    """Sums with the same values and fewer entries. Sum k, whose entries are sorted, will be written repeats[k] times.

    Sums that differ only by a factor and a constant share a variable. A running total is defined by the one before it.
    """
    if not ((sums.lengths > SHORT_SUM) & (repeats > 0)).any():
        return sums
    varying = Multiples.of(sums.where(sums.column > 0))
    units = varying.units
    times = sum_by(varying.first, repeats, sums.count)
    wanted = times * units.lengths > WORTH_A_NAME * (times + units.lengths + 1)
    later, earlier, ratio, steps = _running_totals(units, (times > 0) & (units.lengths >= tolerances.LONG_SUM))
    wanted[later] = True
    wanted[earlier] = True
    if not wanted.any():
        return sums
    columns = np.zeros(sums.count, np.int64)
    columns[wanted] = builder.new_columns(int(wanted.sum()))
    wanted[later] = False
    builder.zero(units.take(np.flatnonzero(wanted)) - Sums.of_columns(columns[wanted]))
    builder.zero(steps + Sums.of_columns(columns[earlier]) * ratio - Sums.of_columns(columns[later]))
    column = columns[varying.first]
    shortened = (Sums.of_columns(column) * varying.factor).where(column > 0)
    return sums.where((column[sums.row] == 0) | (sums.column == 0)) + shortened


def _running_totals(sums: Sums, candidate: Array) -> tuple[Array, Array, Array, Sums]:
    """The pairs for which sum later[k] is ratio[k] times sum earlier[k], plus the much shorter sum steps[k]."""
    candidates = np.flatnonzero(candidate)
    lead = sums.starts[candidates]
    order = np.lexsort((sums.lengths[candidates], sums.column[lead]))
    candidates = candidates[order]
    lead = lead[order]
    pairs = np.flatnonzero((np.diff(sums.column[lead]) == 0) & (np.diff(sums.lengths[candidates]) > 0))
    if not len(pairs):
        return pairs, pairs, np.zeros(0), Sums.ones(0)
    later = candidates[pairs + 1]
    earlier = candidates[pairs]
    ratio = sums.value[lead[pairs + 1]] / sums.value[lead[pairs]]
    steps = (sums.take(later) - sums.take(earlier) * ratio).merged(tolerances.SAME_SUM)
    short = np.flatnonzero(steps.lengths * WORTH_A_NAME + 2 < sums.lengths[later])
    return later[short], earlier[short], ratio[short], steps.take(short)
