"""How far a convex Lagrangian can fall below its value at x, within the variables' bounds."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, finite, rescaled, sum_by
from polysuperset.engine.gate.convexity import is_convex
from polysuperset.engine.gate.lagrangian import Lagrangian
from polysuperset.engine.model.model import OBJECTIVE

ROUNDOFF = np.finfo(float).eps / 2  # the relative error of one number
COEFFICIENT_ERROR = 1e-11  # of the terms that cancel in a slope: what polishing the multipliers may leave
PARAMETER_ERROR = 1e-8  # of a set's half-width: how far a solver's worst case may lie from one that cancels a slope
CURVATURE_SAFETY = 100  # a fall that curvature stops is taken to be this many times Newton's estimate
MAX_NEWTON_DECREMENT = 1e-8  # of the objective's terms: Newton's estimate is believed only if it is this small
ESTIMATED_FALL = 1e-4  # of those terms: a bound is dropped if more than this of it rests on estimates
HELD_BY_BOUND = 1e-7  # a slope that a bound stops within this share of the Lagrangian needs no polishing


@dataclass(frozen=True, kw_only=True, eq=False)
class Tangent:
    lagrangian: Lagrangian
    fall: float  # infinite if nothing stops it
    held: Array  # the variables whose slope needs no polishing, as when a bound stops it at once
    latitude: Array  # how much more slope each variable may keep than one that nothing bounds: a factor, at least 1

    @property
    def least(self) -> float:
        """The least value, less what rounding may have added. So huge multipliers or a huge M weaken a bound."""
        least = self.lagrangian.value - self.fall - ROUNDOFF * self.lagrangian.gross_value
        return least if math.isfinite(least) else -math.inf


def tangent_of(lagrangian: Lagrangian, tol: float | None) -> Tangent:
    """A slope is paid for all the way to its variable's bound, which is exact. Two small kinds are estimated instead.

    A slope that a change of the coefficients by COEFFICIENT_ERROR, or of the parameters by PARAMETER_ERROR, would
    cancel is paid for over one step of the variable's size.
    At an unconstrained minimum nothing cancels, but curvature stops the fall. For infeasibility (`tol` is None), only
    rounding is excused, since the feasible points might lie very far away.
    """
    model = lagrangian.model
    variables = model.variables
    x = lagrangian.multipliers.x
    gross = lagrangian.gradient_size(lagrangian.gross)
    noise = np.finfo(float).eps * gross  # huge multipliers that cancel must not hide a real slope
    slope = abs(lagrangian.gradient) + noise
    room = _room(lagrangian, slope, noise)
    to_bound = np.where(slope > 0, slope * room, 0)
    small = cancelled = slope <= tolerances.EXACT_CANCELLATION * gross
    negligible = tolerances.BOUND_SHARE * (1 if tol is None else tol) * abs(lagrangian.value)
    by_parameters = np.zeros(len(x))
    latitude = np.ones(len(x))
    if tol is not None:
        potential = lagrangian.gradient_size(lagrangian.potential)
        by_parameters = PARAMETER_ERROR * lagrangian.gradient_size(lagrangian.swing)
        small = cancelled | (slope <= tolerances.CANCELLATION * potential)
        # A local bound says nothing of what lies far away, so it may excuse any small slope.
        cancelled = cancelled | (slope <= COEFFICIENT_ERROR * potential + by_parameters) if is_convex(model) else small
        harmless = by_parameters + negligible / len(x) / (variables.upper - variables.lower)
        latitude = np.fmax(harmless / (COEFFICIENT_ERROR * potential), 1)
    sizes = lagrangian.multipliers.sizes
    one_step = slope * np.maximum(abs(x), model.sizes[model.basis.variable_columns] if sizes is None else sizes)
    estimated = cancelled & (one_step < to_bound)
    falls = np.where(estimated, one_step, to_bound)
    near = (to_bound <= HELD_BY_BOUND * lagrangian.magnitude) | (room <= tolerances.AT_BOUND * abs(x))

    fall = float(falls.sum())
    held = (near & ~small) | (variables.lower == variables.upper)
    held |= (slope < by_parameters / 10) & (falls < negligible / len(x))
    if fall <= negligible:
        return Tangent(lagrangian=lagrangian, fall=fall, held=held, latitude=latitude)
    scale = _scale(lagrangian)
    if falls[estimated].sum() > ESTIMATED_FALL * scale:
        falls = to_bound
    curved = np.flatnonzero(lagrangian.model.basis.curved & ~held)
    options = [float(falls.sum())]
    if falls[curved].sum() > negligible and math.isfinite(np.delete(falls, curved).sum()):
        largest = scale * (tolerances.EXACT_CANCELLATION if tol is None else MAX_NEWTON_DECREMENT)
        for by_curvature, gain in _newton_gains(lagrangian, curved, cancelled):
            if gain <= largest:
                options.append(CURVATURE_SAFETY * gain + float(np.delete(falls, by_curvature).sum()))
    return Tangent(lagrangian=lagrangian, fall=min(options), held=held, latitude=latitude)


def _room(lagrangian: Lagrangian, slope: Array, noise: Array) -> Array:
    """How far each variable can move downhill. A weighted row in that variable alone stops it as a bound does."""
    model = lagrangian.model
    x = lagrangian.multipliers.x
    down = np.where(lagrangian.gradient > -noise, x - model.variables.lower, 0)
    up = np.where(lagrangian.gradient < noise, model.variables.upper - x, 0)
    room = np.maximum(down, up)
    bounding = model.bounding_rows
    absorbing = abs(lagrangian.multipliers.rows[bounding.rows] * bounding.weights) >= slope[bounding.variables]
    absorbing |= model.equal[bounding.rows]
    variables = bounding.variables[absorbing]
    np.minimum.at(room, variables, abs(x[variables] - bounding.limits[absorbing]))
    room[model.definitions.variables] = 0
    return room


def _scale(lagrangian: Lagrangian) -> float:
    """The size of the objective's terms at x; with no objective, the Lagrangian's value."""
    model = lagrangian.model
    if not lagrangian.multipliers.rows[OBJECTIVE]:
        return abs(lagrangian.value)
    sizes = abs(finite(lagrangian.psi))
    uncertain = sum_by(model.slots.u_row, model.half_width * (model.unsigned_uncertain @ sizes), model.slots.count)
    scale = float((model.unsigned_centered @ sizes + uncertain)[OBJECTIVE])
    return scale if scale >= 1 else max(scale, min(1.0, model.objective_scale))


def _newton_gains(lagrangian: Lagrangian, curved: Array, cancelled: Array) -> list[tuple[Array, float]]:
    """Newton's estimate of the fall that the slopes of some variables cause: all that bend, or those not cancelled.

    A slope along a direction with no curvature meets only a tiny ridge, and is paid for over a whole step besides.
    """
    diagonal = abs(lagrangian.hessian.diagonal())
    bending = curved[diagonal[curved] > 0]
    if not len(bending):
        return []
    unit = 1 / np.sqrt(diagonal[bending])
    hessian = rescaled(lagrangian.hessian[bending][:, bending], unit, unit)
    try:
        factors = splu(sp.csc_array(hessian + tolerances.POLISH_RIDGE * sp.eye_array(len(bending))))
    except RuntimeError:
        return []
    gains = []
    for counted in (np.ones(len(bending), bool), ~cancelled[bending]):
        slopes = unit * lagrangian.gradient[bending] * counted
        step = factors.solve(slopes)
        unopposed = tolerances.POLISH_RIDGE * abs(step)  # the part of the slope that only the ridge met
        gain = abs(slopes @ step) + unopposed @ abs(lagrangian.multipliers.x[bending] / unit)
        gains.append((bending[counted], float(gain)))
    return gains
