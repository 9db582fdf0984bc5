"""The best point and bound so far, and the stopping rules. It takes only what the gate has passed."""

import math
from dataclasses import dataclass, replace

from polysuperset.engine import gate, tolerances
from polysuperset.engine.algorithms.records import Options, Step
from polysuperset.engine.gate import CheckedBound
from polysuperset.engine.gate.prices import owes_lead_to_tolerance
from polysuperset.engine.model.model import OBJECTIVE, Model

BOUND_OVERSHOOT = 1e-7  # a bound above a feasible objective by no more than this is off by rounding, and not wrong


@dataclass(frozen=True, kw_only=True, eq=False)
class Incumbent:
    """Objectives are to be minimized here, as everywhere inside the engine."""

    model: Model
    options: Options
    best: Step | None = None  # the best robust-feasible step; for Polak, the last, once it meets the tolerance
    unproven: Step | None = None  # the best step whose proof did not finish
    bound: CheckedBound | None = None
    converged: str = ""  # the stopping rule that was met, as a sentence

    @property
    def objective(self) -> float | None:
        return None if self.best is None else self.best.point.objective

    @property
    def gap(self) -> float | None:
        return None if self.best is None else self.gap_of(self.best)

    def gap_of(self, step: Step) -> float | None:
        if self.bound is None:
            return None
        return gate.gap_at(self.model, step.point, min(self.bound.value, step.point.objective), self.options.tol)

    def after(self, step: Step) -> "Incumbent":
        incumbent = self._with_point(step)
        bounds = [bound for bound in (self.bound, step.bound) if bound is not None]
        if any(owes_lead_to_tolerance(self.model, step.point, bound, self.options.tol) for bound in bounds):
            incumbent = self
        incumbent = incumbent._with_bound(step.bound)
        if step.phase == "polak":
            return incumbent._by_violation(step)
        return incumbent._by_gap() if self.options.epsilon is None else incumbent._by_distance(step)

    def _with_point(self, step: Step) -> "Incumbent":
        if step.point.feasible and _better(step, self.best):
            return replace(self, best=step)
        if step.point.unproven and _better(step, self.unproven):
            return replace(self, unproven=step)
        return self

    def _with_bound(self, found: CheckedBound | None) -> "Incumbent":
        """Proven bounds accumulate. Any other is valid only locally, so the latest counts, unless `globally`."""
        bound = self.bound
        if found is not None and self.options.globally and not found.proven:
            found = None
        if found is not None and (bound is None or not bound.proven or (found.proven and found.value > bound.value)):
            bound = found
        if bound is not None and self.best is not None and bound.value > self.best.point.objective:
            slack = max(self.options.tol, BOUND_OVERSHOOT)
            refuted = gate.gap_at(self.model, self.best.point, bound.value, slack) > slack
            bound = None if refuted else bound.at_most(self.best.point.objective)
        return replace(self, bound=bound)

    def _by_gap(self) -> "Incumbent":
        gap = self.gap
        if self.bound is None or gap is None or gap > self.options.tol:
            return self
        if self.bound.proven:
            return self._met("The gap is closed.")
        return self._met("The gap is closed at a local optimum; the model is not known to be convex.")

    def _by_distance(self, step: Step) -> "Incumbent":
        close = step.phase != "restoration" and step.distance <= (self.options.epsilon or 0)
        return self._met("Every worst case is within epsilon of its set.") if close and step.solved else self

    def _by_violation(self, step: Step) -> "Incumbent":
        """Polak's points break their rows until the end, so here alone a point is kept that is only nearly feasible."""
        if step.bound is None:
            return self
        model = self.model
        tol = self.options.tol
        relative = gate.relative_violations(model, step.point).max()
        gap = gate.gap_at(model, step.point, step.bound.value, tol)
        if self.options.epsilon is None:
            small = relative <= tol and gap <= tol
        else:
            closed = model.slots.occupied[OBJECTIVE] or gap <= max(tol, tolerances.SAME_OBJECTIVE)
            small = math.isfinite(relative) and violation_of(model, step) <= self.options.epsilon and closed
        if not small:
            return self
        met = self._met("The worst-case violation is within the tolerance.")
        if not met.converged:
            return self
        bound = step.bound.at_most(step.point.objective)
        return replace(met, best=step, bound=bound)

    def _met(self, rule: str) -> "Incumbent":
        """With `globally`, no rule is enough until a proven bound closes the gap."""
        if self.options.globally and (self.bound is None or not self.bound.proven):
            return self
        return replace(self, converged=rule)


def violation_of(model: Model, step: Step) -> float:
    """An upper limit on the worst violation of an uncertain inequality. Polak's counts the objective too."""
    counted = (model.slots.occupied | ~model.affine) & ~model.equal
    counted[OBJECTIVE] = False
    violation = max(float(step.point.excess[counted].max(initial=0)), step.overdraft)
    if step.phase == "polak" and model.slots.occupied[OBJECTIVE] and step.bound is not None:
        violation = max(violation, step.point.objective - step.bound.value)
    return violation


def _better(step: Step, known: Step | None) -> bool:
    return known is None or step.point.objective <= known.point.objective
