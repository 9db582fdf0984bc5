"""One constraint's tolerance must not open another.

If a constraint holds y at 1, then y = 1 - 1e-8 is within its tolerance, and yet it moves `x <= 10 + 1e8 * (1 - y)` by
a whole unit. No test of one constraint at a time can see that, but the multipliers do: to first order, violations e
lower the optimal objective by the sum of |multiplier_i| * e_i.
"""

from dataclasses import replace

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, finite, sum_by
from polysuperset.engine.gate.allowance import magnitudes, rounding
from polysuperset.engine.gate.bounds import gap_at
from polysuperset.engine.gate.records import CheckedBound, CheckedPoint, Multipliers
from polysuperset.engine.model.model import OBJECTIVE, Model


def possible_violations(model: Model, point: CheckedPoint) -> Array:
    """How far each constraint may be violated, beyond the rounding of its own terms.

    A parameter is a centre plus a deviation, so the small end of a wide range has an error that counts against it.
    """
    slots = model.slots
    psi = np.where(model.varying_columns, 0, model.basis.evaluate(point.x))
    by_parameters = (abs(slots.center) + model.half_width) * abs(model.uncertain @ psi)
    error = sum_by(slots.u_row, by_parameters, slots.count) - model.unsigned_certain @ magnitudes(model, psi)
    violations = np.maximum(point.excess + np.finfo(float).eps * error, 0)
    violations[OBJECTIVE] = 0
    return violations


def check_prices(model: Model, point: CheckedPoint, claim: Multipliers, tol: float) -> CheckedPoint:
    """The point, refused if its violations have bought it more than `tol` of its objective.

    Wrong multipliers can cost a good point, but cannot pass a bad one.
    """
    if not point.holds.all():
        return point
    tol = max(tol, tolerances.DEFAULT_GAP)
    gains = finite(abs(claim.rows) * possible_violations(model, point))
    if gap_at(model, point, point.objective + gains.sum(), tol) <= tol:
        return point
    return replace(point, holds=gains < gains.max())


def owes_lead_to_tolerance(model: Model, point: CheckedPoint, bound: CheckedBound, tol: float) -> bool:
    """Whether a point beats a proven bound by more than `tol`, but by no more than violations and rounding can buy.

    Then the point is at fault. A larger lead refutes the bound.
    """
    lead = bound.value - point.objective
    tol = max(tol, tolerances.DEFAULT_GAP)
    if not (bound.proven and bound.multipliers and lead > 0 and gap_at(model, point, bound.value, tol) > tol):
        return False
    doubt = np.maximum(point.excess, 0) + rounding(model, model.basis.evaluate(point.x))
    doubt[OBJECTIVE] = 0
    return bool(lead <= abs(bound.multipliers.rows) @ doubt)
