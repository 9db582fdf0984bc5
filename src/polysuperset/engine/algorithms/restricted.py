"""The restricted route: enforce the constraints at scenarios, less a margin, and add those that each point violates.

With no margin the sampled model is a relaxation, and gives the bound. With one it gives feasible points after finitely
many rounds (Mitsos, "Global optimization of semi-infinite programs via restriction of the right-hand side", 2011).
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from polysuperset.engine import gate, limits, tolerances
from polysuperset.engine.algorithms.certify import certify
from polysuperset.engine.algorithms.conflict import rows_and_bounds, smaller_proof
from polysuperset.engine.algorithms.duality import dual_bound
from polysuperset.engine.algorithms.loop import Refinement, Separation, iterate
from polysuperset.engine.algorithms.records import Ending, Outcome, SolveState, Step, Steps
from polysuperset.engine.algorithms.sampled import Solution, solve_by_plan, solve_locally
from polysuperset.engine.algorithms.scenario_choice import (
    at_other_roots,
    closer_scenarios,
    first_scenarios,
    inequalities,
    violators,
)
from polysuperset.engine.arrays import Array, sum_by
from polysuperset.engine.gate import CheckedBound, CheckedPoint, Multipliers
from polysuperset.engine.gate.prices import check_prices, possible_violations
from polysuperset.engine.gate.samples import RelaxationCheck, Sampled
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.reductions.sampling import Sampling, invert, tightened
from polysuperset.engine.reductions.scenarios import ScenarioPool
from polysuperset.engine.separation.search.separator import NonlinearSeparator

STEADY_FALL = 0.5  # a far point of a sampled problem that keeps less of its gain over the whole set calls for a sample
LEEWAY_SHARE = 0.3  # of `tol`, for the cost of the margins, and again for the objective between its samples
MARGIN_FACTOR = 2  # a margin is this many times the violation that it is to absorb
PATIENT_ROUNDS = 12  # with no feasible point, after which margins are used whatever they cost
PATIENT_SHARE = 0.2  # of the time limit, likewise
WIDENINGS = 2  # of the margins, for a proof that does not finish
WIDEST_MARGIN = 0.1  # of a row's size
STALLED = Outcome(ending=Ending.STALLED, reason="the sampled problems give no closer bound")


@dataclass(frozen=True)
class Unbounded:
    """A sampled model with no optimum, and its ever better points."""

    points: tuple[CheckedPoint, ...]


@dataclass(frozen=True, kw_only=True)
class Restricted:
    """An attempt of the plan."""

    thorough: bool = False  # follow the whole plan on every sampled model, where one call of a solver might do
    globally: bool = False  # and solve it globally, for a short while, though the user did not ask

    def __call__(self, state: SolveState) -> Steps:
        model = state.model
        chosen = ~model.affine
        if state.reduced is not None and state.options.method != "restricted":  # no other route could take the sets
            chosen = model.slots.occupied & ~model.equal
        if not state.samples.scenarios:
            state.samples.add(first_scenarios(model, chosen))
        return iterate(_Restriction(state, chosen, self), state.samples)


class _Restriction:
    """The master problem enforces the `chosen` constraints at their scenarios, each tightened by its margin."""

    def __init__(self, state: SolveState, chosen: Array, attempt: Restricted) -> None:
        self._state = state
        self._model = state.model
        self._chosen = chosen
        self._attempt = attempt
        self._has_point = state.best is not None
        self._sampling = Sampling(state.model, chosen)
        self._sampled: Sampled
        self._check = RelaxationCheck(state.model)
        self._margins = np.zeros(len(chosen))
        self._widenings = 0  # of the margins, for a proof that did not finish
        self._crowded = False  # a margin has made the sampled model infeasible
        self._began = limits.clock()
        self._rounds = 0
        self._idle_at = -1  # the size of the pool when the margins were last dropped for a closer bound
        self._last = None if state.best is None else state.best.x[self._sampling.apply().places >= 0]

    def solve_master(self, pool: ScenarioPool) -> Solution | Unbounded | Outcome:
        for scenario in pool.scenarios[len(self._sampling.scenarios) :]:
            self._sampling.add(scenario)
        found = self._solve()
        if isinstance(found, Outcome) and self._margins.any():  # the margins may leave no room
            if self._widenings:
                return Outcome(ending=Ending.HOPELESS, reason="the rows leave no room for an easier proof")
            self._crowded = True
            self._margins = 0 * self._margins
            found = self._solve()
        if isinstance(found, Solution):
            return found
        return Unbounded(found.far_points) if found.ending is Ending.UNBOUNDED else self._infeasible_or_failed(found)

    def _solve(self) -> Solution | Outcome:
        state = self._state
        self._rounds += 1
        attempt = self._attempt
        self._sampled = self._sampling.apply(self._last)
        model = tightened(self._sampled, self._margins)
        solution = None if attempt.thorough else solve_locally(state, model, warm=self._last is not None)
        now = limits.current()
        with now.until(min(now.deadline, self._began + tolerances.PROOF_TIME if attempt.globally else math.inf)):
            found = solution or solve_by_plan(state, model, attempt.globally or state.options.globally)
        if isinstance(found, Solution):
            self._last = found.x
        return found

    def separate(self, solution: Solution | Unbounded, pool: ScenarioPool) -> Separation:
        if isinstance(solution, Unbounded):
            return self._separate_far_points(solution.points, pool)
        model = self._model
        allowed = solution.objective + self._leeway(solution)  # a worse objective calls for a scenario
        point = self._point(solution.x, math.inf if self._needs_a_point() else allowed)
        new = violators(model, self._chosen, point, allowed, pool)
        if point.unproven and point.objective > allowed and not new and not self._needs_a_point():
            point = self._point(solution.x)
            new = violators(model, self._chosen, point, allowed, pool)
        prices = self._prices(solution, point)
        if prices is not None:
            point = check_prices(model, point, prices, self._state.options.tol)
        bound = self._bound(solution)
        restart = not new and not (bound and bound.proven) and self._takes_other_roots(solution)
        self._has_point |= point.feasible
        bound = None if restart else bound
        yield Step(phase="restricted", point=point, bound=bound, multipliers=prices, cuts=len(pool.scenarios))

        if not new:
            outcome = None if restart else self._change_margins(point, pool)
            return outcome or Refinement(changed=True, otherwise=STALLED)
        if solution.multipliers is not None:
            new += closer_scenarios(model, self._sampled, solution.multipliers.rows, point, new)
        # Margins as large as the violations are used once they cost next to nothing, or a feasible point is overdue.
        margins = self._least_margins(point) * (not self._crowded)
        cost = math.inf if prices is None else abs(prices.rows) @ margins
        affordable = cost <= self._leeway(solution) or self._needs_a_point()
        self._margins = np.maximum(self._margins * bool(self._widenings), margins * affordable)
        return Refinement(scenarios=new, otherwise=STALLED)

    def _takes_other_roots(self, solution: Solution) -> bool:
        """Whether other roots of the state equations lead further. If not, the one that the user began at is kept."""
        if solution.multipliers is None:
            return False
        self._last = at_other_roots(self._model, self._sampled, solution.x, solution.multipliers.rows)
        if self._last is not None:
            found = self._solve()
            if isinstance(found, Solution):
                if found.objective < solution.objective - self._leeway(solution):
                    return True
            elif found.ending is Ending.UNBOUNDED:
                return True
        self._last = solution.x
        return False

    def _change_margins(self, point: CheckedPoint, pool: ScenarioPool) -> Outcome | None:
        """For a round that has found no scenario. An outcome if no change can help."""
        if point.unproven:
            self._margins = _wider(self._model, self._chosen, point, self._margins)
            self._widenings += 1
            if not self._margins.any() or self._widenings > WIDENINGS:
                return Outcome(ending=Ending.HOPELESS, reason="the proof did not finish closer to the optimum")
        elif not (self._attempt.thorough or point.holds[self._model.affine].all()):
            return STALLED
        elif not point.feasible:  # it misses its own scenarios, by the solver's error
            before, self._margins = self._margins, np.maximum(self._margins, self._least_margins(point))
            if self._crowded or not (self._margins > before).any():
                return Outcome(ending=Ending.FAILED, reason="a sampled problem's solution breaks its own samples")
        elif self._widenings:
            return Outcome(ending=Ending.HOPELESS, reason="the proof finishes only with a margin on the rows")
        elif self._margins.any() and self._idle_at != len(pool.scenarios):
            self._idle_at = len(pool.scenarios)
            self._margins = 0 * self._margins
        else:
            return STALLED
        return None

    def _separate_far_points(self, points: tuple[CheckedPoint, ...], pool: ScenarioPool) -> Refinement | Outcome:
        """The model is unbounded too, unless the sampled model's far points call for scenarios."""
        reason = "a sampled problem is unbounded"
        checked = []
        for far in points:
            checked.append(self._point(far.x))
            allowed = far.objective + STEADY_FALL * abs(far.objective)
            if new := violators(self._model, self._chosen, checked[-1], allowed, pool):
                failed = Outcome(ending=Ending.FAILED, reason=reason)
                return (
                    Refinement(scenarios=new, otherwise=failed) if self._rounds < tolerances.SAMPLED_STEPS else failed
                )
        return Outcome(ending=Ending.STALLED, reason=reason, far_points=tuple(checked))

    def _infeasible_or_failed(self, outcome: Outcome) -> Outcome:
        proof = outcome.proof
        if outcome.ending is not Ending.INFEASIBLE or proof is None:
            return Outcome(ending=Ending.FAILED, reason=outcome.reason or "a sampled problem could not be solved")
        bounds: list[str] = []
        with suppress(limits.Stopped, limits.SubsolverError):  # the verdict stands without its explanation
            proof = smaller_proof(self._sampled.model, proof)
            bounds = rows_and_bounds(self._sampled.model, proof)[1]
        if conflict := self._check.conflict(self._sampled, proof, bounds):
            return Outcome(ending=Ending.INFEASIBLE, proof=conflict)
        return Outcome(ending=Ending.FAILED, reason="a sampled problem does not agree with the model")

    def _leeway(self, solution: Solution) -> float:
        """How much of the gap each of the margins and the objective's scenarios may take."""
        return LEEWAY_SHARE * self._state.options.tol * gate.objective_size(self._model, solution.objective)

    def _needs_a_point(self) -> bool:
        """Whether it is time to secure a feasible point, however far from optimal."""
        late = limits.clock() - self._began > PATIENT_SHARE * (limits.current().deadline - self._began)
        return not self._has_point and (self._rounds >= PATIENT_ROUNDS or late)

    def _point(self, x: Array, worth_proving: float = math.inf) -> CheckedPoint:
        model = self._model
        samples = zip(self._sampling.scenarios, self._sampled.parameters)
        known = [u for own, u in samples if not model.nominal[own.rows].any()]
        separator = NonlinearSeparator(model=model, hints=known, worth_proving=worth_proving)
        return certify(model, invert(model, self._sampled, x), separator=separator)

    def _bound(self, solution: Solution) -> CheckedBound | None:
        """Multipliers found with margins prove a bound for the sampled model without them, too."""
        bound = None if self._margins.any() else solution.bound
        if bound is None and solution.multipliers is not None:
            bound = dual_bound(self._sampled.model, solution.multipliers, self._state.options.tol)
        return bound and self._check.bound(self._sampled, bound, solution.x)

    def _prices(self, solution: Solution, point: CheckedPoint) -> Multipliers | None:
        """A constraint's shadow price is the sum of those of its scenarios."""
        model = self._model
        if solution.multipliers is None:
            return None
        rows = sum_by(self._sampled.source[1:], solution.multipliers.rows[1:], len(model.equal))
        none = np.full(len(model.norms.owner), np.nan)
        return Multipliers(x=point.x, rows=rows, worst=point.worst, along=np.zeros(model.slots.size), kinks=none)

    def _least_margins(self, point: CheckedPoint) -> Array:
        broken = inequalities(self._model, self._chosen) & ~point.holds & np.isfinite(point.excess)
        broken[OBJECTIVE] = False
        return np.where(broken, MARGIN_FACTOR * np.maximum(point.excess, possible_violations(self._model, point)), 0)


def _wider(model: Model, chosen: Array, point: CheckedPoint, margins: Array) -> Array:
    """Margins that would let the proofs finish, judging by how far they got. All are zero if some row has none."""
    wider = margins.copy()
    for row in point.in_doubt:
        size = max((case.size for case in point.local_maxima if case.row == row), default=0.0)
        reached = math.inf if point.upper_bounds is None else point.upper_bounds[row]
        if row == OBJECTIVE or not inequalities(model, chosen)[row] or not reached <= WIDEST_MARGIN * size:
            return 0 * margins
        wider[row] = MARGIN_FACTOR * (margins[row] + reached)
    return wider
