"""From a solver's multipliers to a bound, or a proof of infeasibility, that the gate accepts."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polysuperset.engine import gate, tolerances
from polysuperset.engine.algorithms.polish import polished
from polysuperset.engine.gate import CheckedBound, Multipliers
from polysuperset.engine.gate.lagrangian import Lagrangian
from polysuperset.engine.gate.tangent import Tangent, tangent_of
from polysuperset.engine.model.model import OBJECTIVE, Model

POLISH_STEPS = 4  # each drops a layer of multipliers that were only noise
POLISHED_SHARE = 0.4  # of `tol`: a bound that has been polished may give this much away
STALLED = 0.01  # a step that changes the fall by a smaller share is the last
PLAINLY_SLACK = 1e-3  # of a constraint's terms
END_OF_RANGE = 1e-7  # a parameter this near the end of its range is put exactly there


def dual_bound(model: Model, claim: Multipliers, tol: float, needed: float = -math.inf) -> CheckedBound | None:
    """The lower bound that `claim` proves by weak duality, if any, polished until it gives away a fraction of `tol`.

    A claim that cannot reach the `needed` value is not polished.
    """
    if not model.affine[OBJECTIVE]:
        return None
    start = Lagrangian.of(model, claim, 1.0)
    tangents = [_best_tangent(start, tol, needed)]
    # An interior-point solver leaves a small multiplier on each slack constraint. Times a large slack, that costs.
    values, terms = start.row_values
    slack = ~model.equal & (values < -PLAINLY_SLACK * terms)
    slack[OBJECTIVE] = False
    cost = -start.multipliers.rows[slack] @ values[slack]
    affordable = max(POLISHED_SHARE * tol * abs(start.value) - (tangents[0].fall if tangents[0] else math.inf), 0)
    if cost > tolerances.BOUND_SHARE * tol * abs(start.value) + affordable and start.value + cost >= needed:
        complementary = replace(start.multipliers, rows=np.where(slack, 0, start.multipliers.rows))
        tangents.append(_best_tangent(Lagrangian.of(model, complementary, 1.0, start), tol, needed))
    best = max(filter(None, tangents), key=lambda tangent: tangent.least, default=None)
    return None if best is None else gate.check_bound(best)


def _best_tangent(start: Lagrangian, tol: float, needed: float) -> Tangent | None:
    best = None
    for tangent in _polishings(start, tol):
        share = tolerances.BOUND_SHARE if best is None else POLISHED_SHARE
        if best is None or tangent.least > best.least:
            best = tangent
        value = tangent.lagrangian.value
        if tangent.fall <= share * tol * abs(value) or value < needed:
            break
    return best


def farkas_proof(model: Model, claim: Multipliers) -> CheckedBound | None:
    """Proof that no point is feasible, from the multipliers of a problem that minimized the violation."""
    # A proof may need a parameter exactly at the end of its range.
    at_end = abs(claim.worst) > 1 - END_OF_RANGE
    worst = np.where(at_end, np.sign(claim.worst), claim.worst)
    as_given = Lagrangian.of(model, replace(claim, worst=worst), 0.0)
    if as_given.is_finite and (proof := gate.check_infeasible(tangent_of(as_given, None))):
        return proof
    # Polishing gains from room to move the others.
    worst = worst + END_OF_RANGE * (model.slots.inner_point - worst) * ~at_end
    for tangent in _polishings(Lagrangian.of(model, replace(claim, worst=worst), 0.0), None):
        if proof := gate.check_infeasible(tangent):
            return proof
    return None


def _polishings(start: Lagrangian, tol: float | None) -> Iterator[Tangent]:
    """The claim as it is, and then after each of a few Newton steps. `tol` is None for a claim of infeasibility.

    Moving the parameters gives Newton's method more freedom, but a set's edge may undo the move. So both are tried.
    """
    if not start.is_finite:
        return
    first = tangent_of(start, tol)
    yield first
    # The multipliers alone cannot cancel more slopes than there are multipliers.
    model = start.model
    straight = ~first.held & ~model.curved
    straight[model.definitions.variables] = False
    moves_first = tol is None or straight.sum() >= np.count_nonzero(start.multipliers.rows)
    for move_parameters in (moves_first, not moves_first) if model.slots.size else (False,):
        tangent = first
        free = ~first.held
        for _ in range(POLISH_STEPS if free.any() else 0):
            before, fall = tangent.lagrangian, tangent.fall
            claim = polished(tangent, free, move_parameters)
            if claim is None:
                break
            lagrangian = Lagrangian.of(model, claim, start.multipliers.rows[OBJECTIVE], before)
            if not lagrangian.is_finite:
                break
            tangent = tangent_of(lagrangian, tol)
            yield tangent
            if tol is not None and tangent.fall < math.inf and abs(tangent.fall - fall) < STALLED * fall:
                break
            free = free | ~tangent.held
