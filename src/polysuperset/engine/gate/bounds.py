"""Check a lower bound, or a claim of infeasibility, by weak duality."""

import math

from polysuperset.engine import tolerances
from polysuperset.engine.gate.allowance import row_sizes
from polysuperset.engine.gate.convexity import is_convex
from polysuperset.engine.gate.records import CheckedBound, CheckedPoint
from polysuperset.engine.gate.tangent import Tangent
from polysuperset.engine.model.model import OBJECTIVE, Model

CANCELLED_GAP_FLOOR = 1e-3  # of the objective's terms at the point, where they cancel to within FEASIBLE


def check_bound(tangent: Tangent) -> CheckedBound | None:
    """The least value of a Lagrangian's tangent. It is a global bound if the Lagrangian is convex."""
    lagrangian = tangent.lagrangian
    model = lagrangian.model
    if tangent.least == -math.inf or lagrangian.multipliers.rows[OBJECTIVE] != 1:
        return None
    proven = lagrangian.convex and is_convex(model)
    return CheckedBound(value=tangent.least, proven=proven, multipliers=lagrangian.multipliers)


def check_infeasible(tangent: Tangent) -> CheckedBound | None:
    """Proof that no point is feasible: a weighted sum of the constraints that is convex, and positive everywhere."""
    lagrangian = tangent.lagrangian
    own = lagrangian.multipliers
    noise = tolerances.EXACT_CANCELLATION * lagrangian.gross_value
    if own.rows[OBJECTIVE] or not (tangent.least > max(noise, lagrangian.value / 2) and lagrangian.convex):
        return None
    weight = abs(own.rows).sum() + 2 * abs(own.along).sum()
    return CheckedBound(value=math.inf, proven=True, multipliers=own, shortfall=tangent.least / weight)


def relative_gap(model: Model, objective: float, bound: float, tol: float) -> float:
    """Where the plain ratio is above `tol`, a floor keeps it meaningful for an optimum near zero."""
    distance = abs(objective - bound)
    size = max(abs(objective), abs(bound))
    if size >= 1 or distance <= tol * size:
        return distance / size if distance else 0.0
    return distance / objective_size(model, size)


def objective_size(model: Model, objective: float) -> float:
    """What a gap is relative to: the objective's size, with a floor for one near zero."""
    size = abs(objective)
    return size if size >= 1 else max(size, min(1.0, tolerances.GAP_FLOOR * model.objective_scale))


def gap_at(model: Model, point: CheckedPoint, bound: float, tol: float) -> float:
    """The gap of a point. An objective whose large terms cancel to zero is known no better than those terms are."""
    gap = relative_gap(model, point.objective, bound, tol)
    if gap <= tol or not model.affine[OBJECTIVE]:
        return gap
    size = row_sizes(model, point.x, model.basis.evaluate(point.x), model.slots.to_user(point.worst))[0][OBJECTIVE]
    if max(abs(point.objective), abs(bound)) > tolerances.FEASIBLE * size:
        return gap
    return min(gap, abs(point.objective - bound) / (CANCELLED_GAP_FLOOR * size))
