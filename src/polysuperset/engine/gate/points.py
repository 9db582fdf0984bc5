"""Check a point: prove each row over its whole set, and find the objective's worst case."""

import math
from dataclasses import replace

import numpy as np

from polysuperset.engine import limits, tolerances
from polysuperset.engine.arrays import Array, careful_product, sum_by
from polysuperset.engine.gate.allowance import is_blurred, onto_limits, rounding, row_sizes, within_allowance
from polysuperset.engine.gate.nonlinear import check_rows
from polysuperset.engine.gate.records import CheckedPoint
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.separation.interface import SeparationResult

LEAST_SIDE = 0.01  # Polak's violation is relative to at least this share of the row's terms


def check_separation(model: Model, point: CheckedPoint, found: SeparationResult) -> CheckedPoint:
    """Complete `check_point` for the rows that are not affine, from what a separator has found at that point."""
    rows = check_rows(model, point.x, found)
    excess = np.where(model.affine, point.excess, rows.values)
    if rows.proven[OBJECTIVE] and not model.affine[OBJECTIVE]:
        excess[OBJECTIVE] = rows.upper_bounds[OBJECTIVE]
    holds = np.where(model.affine, point.holds, rows.holds)
    if holds.all():
        psi = np.where(model.varying_columns, 0, model.basis.evaluate(point.x))
        holds = ~is_blurred(model, rounding(model, psi), excess, float(excess[OBJECTIVE]))
    return replace(
        point,
        x=rows.x,
        objective=float(excess[OBJECTIVE]),
        excess=excess,
        holds=holds,
        in_doubt=tuple(np.flatnonzero(~model.affine & ~rows.proven).tolist()),
        searched=rows.worst_cases,
        advice=found.advice,
        local_maxima=found.worst_cases,
        upper_bounds=rows.upper_bounds,
        valueless=rows.valueless,
        solver_trees=rows.solver_trees,
    )


def check_point(model: Model, x: Array, *, every_row: bool = False) -> CheckedPoint:
    """Check the affine rows at x, with its integers rounded and within its bounds. The others count as broken.

    An affine row's worst value is that of its sets' support functions, which each set gives by a closed form or proves
    by a dual vector. A row that holds on its set's whole bounding box gets no worst case, unless `every_row` is asked
    for.
    """
    slots = model.slots
    x, psi = model.settle(onto_limits(model, x))
    psi[model.varying_columns] = 0
    slopes = model.uncertain @ psi
    at_center = careful_product(model.certain, psi) + sum_by(slots.u_row, slopes * slots.center, slots.count)
    directions = slots.to_normalized(slopes)
    if not (np.isfinite(psi).all() and np.isfinite(at_center).all() and np.isfinite(directions).all()):
        nowhere = np.zeros(slots.count, bool)
        broken = np.full(slots.count, math.inf)
        return CheckedPoint(
            x=x, objective=math.inf, excess=broken, holds=nowhere, worst=slots.inner_point, attained=nowhere
        )

    over_box = np.where(model.equal, abs(at_center), at_center) + slots.per_row(abs(directions))
    noise = rounding(model, psi)
    attained = model.affine.copy()
    if not every_row and slots.needs_solver.any():
        attained &= ~slots.needs_solver | (over_box > noise) | (np.arange(slots.count) == OBJECTIVE)
    now = limits.current()
    with now.until(now.deadline + tolerances.GRACE):  # a point found just in time deserves its check
        highest = slots.support(directions, attained)
        lowest = slots.support(-directions, attained & model.equal)
    excess = at_center + highest.values
    below = model.equal & (lowest.values - at_center > excess)
    excess = np.where(attained, np.where(below, lowest.values - at_center, excess), over_box)
    worst = np.where(below[slots.v_row], lowest.points, highest.points)

    objective = float(excess[OBJECTIVE])
    excess[OBJECTIVE] = 0
    effect = np.sqrt(slots.per_row(directions**2))
    holds = within_allowance(model, x, psi, np.where(model.affine, excess, 0), slots.to_user(worst), effect, noise)
    holds[OBJECTIVE] = math.isfinite(objective)
    excess[OBJECTIVE] = objective
    if model.affine[OBJECTIVE]:  # otherwise this waits for the search, which finds the objective
        holds &= ~is_blurred(model, noise, np.where(holds & model.affine, excess, -math.inf), objective)
    return CheckedPoint(
        x=x, objective=objective, excess=excess, holds=holds & model.affine, worst=worst, attained=attained
    )


def relative_violations(model: Model, point: CheckedPoint) -> Array:
    """Polak's measure of each row: its worst value, over the mean size of its nominal and its uncertain part.

    A row whose terms vanish counts as zero if it holds. So does one with no parameter, and otherwise as infinite.
    """
    slots = model.slots
    psi = model.basis.evaluate(point.x)
    nominal = model.certain @ psi + sum_by(
        slots.u_row, (model.uncertain @ psi) * slots.to_user(slots.inner_point), slots.count
    )
    sizes = row_sizes(model, point.x, psi, slots.to_user(point.worst))[0]
    sides = np.clip((abs(nominal) + abs(point.excess - nominal)) / 2, LEAST_SIDE * sizes, sizes)
    relative = np.divide(point.excess, sides, out=np.full(slots.count, math.inf), where=sides > 0)
    relative = np.where(slots.occupied & ~model.equal, relative, math.inf)
    relative = np.where(point.holds, np.where(relative <= tolerances.FEASIBLE / LEAST_SIDE, relative, 0), relative)
    relative[OBJECTIVE] = 0
    return np.maximum(relative, 0)
