"""Branch and bound on the counterpart, for integers and for the global optimum of a nonconvex model."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from polysuperset.engine import gate, limits, tolerances
from polysuperset.engine.algorithms.certify import certify
from polysuperset.engine.algorithms.exact.branching import (
    Found,
    at_scenarios,
    rows_to_sample,
    search,
    tree_of,
    worst_scenario,
)
from polysuperset.engine.algorithms.exact.solving import (
    ExactOutcome,
    cone_tolerance,
    last_point,
    model_point,
    outcome_of,
    refusal,
    solve_chain,
)
from polysuperset.engine.algorithms.iterating import Iterating
from polysuperset.engine.algorithms.loop import Refinement, Separation, iterate
from polysuperset.engine.algorithms.records import Ending, Options, Outcome, SolveState, Step, Steps
from polysuperset.engine.arrays import Array
from polysuperset.engine.backends.cone_program import ConeSolution, ConeStatus
from polysuperset.engine.cones.builder import NoConeForm
from polysuperset.engine.gate import CheckedPoint
from polysuperset.engine.model.model import Model
from polysuperset.engine.reductions.amended import Amended
from polysuperset.engine.reductions.chain import Chain
from polysuperset.engine.reductions.presolve import Presolve
from polysuperset.engine.reductions.scaling import Scaling
from polysuperset.engine.reductions.scenarios import Scenario, ScenarioPool, scenario_of

SEARCHES_AGREE = 1e-3  # two searches of steep terms whose objectives differ by more are both in doubt
POLISHING_STEPS = 10  # iterations in which a nonconvex incumbent is made accurate

VERDICTS = (ConeStatus.SOLVED, ConeStatus.INFEASIBLE, ConeStatus.UNBOUNDED)


class _NoOptimum(Exception):
    """With its integers fixed at the search's point the model seems unbounded, so the search's bound is wrong."""

    def __init__(self, solution: ConeSolution) -> None:
        super().__init__()
        self.solution = solution


@dataclass(frozen=True, kw_only=True)
class BranchAndBound:
    """An attempt of the plan."""

    precise: bool = False  # to the solver's finest tolerance, and rescaled by the last point

    def __call__(self, state: SolveState) -> Steps:
        assert state.reduced is not None
        rescaled = self.precise and not _has_steep_terms(state.model)
        chain = state.reduced.scaled(last_point(state) if rescaled else None)
        try:
            sampled = rows_to_sample(chain.problem, state.options)
        except NoConeForm as fault:
            return refusal(state, chain.problem, fault)
        pool = ScenarioPool(_relaxed_worst_cases(chain, state.options, sampled))
        return (yield from iterate(_Search(state, chain, sampled, self.precise), pool, tolerances.SAMPLING_ROUNDS))


class _Search:
    """The master problem is the counterpart, but for the `sampled` rows, whose cones SCIP cannot take."""

    def __init__(self, state: SolveState, chain: Chain, sampled: Array, precise: bool) -> None:
        self._state = state
        self._chain = chain
        self._sampled = sampled
        self._precise = precise
        self._best = state.best
        self._seen: list[Array] = []

    def solve_master(self, pool: ScenarioPool) -> Found | Outcome:
        chain = self._chain
        best = self._best
        size = chain.model.objective_scale if best is None else gate.objective_size(chain.model, best.objective)
        start = None if best is None else chain.forward(best.x)
        problem = at_scenarios(chain.problem, self._sampled, pool)
        return search(problem, chain.model, self._state.options, size, self._precise, start)

    def separate(self, solution: Found, pool: ScenarioPool) -> Separation:
        chain = self._chain
        model = chain.model
        sampled = self._sampled
        doubted = _contradicts(model, solution, self._state.last, check_value=not sampled.any())
        if solution.y is None:
            return _ending(solution, None, doubted)
        raw = certify(model, model_point(chain, solution.y))
        try:
            step = _finished(self._state, chain, raw)
        except _NoOptimum as contradiction:
            yield Step(phase="exact", point=raw, solved=False)
            return replace(outcome_of(contradiction.solution, raw.x), doubted=True)
        if step.point.feasible and (self._best is None or step.point.objective < self._best.objective):
            self._best = step.point
        # A relaxation's own point is not feasible, so its bound counts once it has risen to a known one.
        point, prices = (step.point, step.multipliers) if step.point.feasible else (self._best, None)
        if point is not None and solution.trusted and not doubted and _resolves(model, solution, point):
            step = replace(step, bound=gate.check_tree_bound(model, tree_of(chain, solution), point, prices))
        yield step

        outcome = _ending(solution, step.point, doubted)
        repeated = any(np.allclose(solution.y, y, rtol=0, atol=tolerances.SEARCH_FEASIBLE) for y in self._seen)
        if not sampled.any() or repeated or solution.solution.status is not ConeStatus.SOLVED:
            return outcome
        self._seen.append(solution.y)
        robust = chain.problem.robust
        scenarios = [worst_scenario(chain.problem, solution.y, sampled)]
        if step.multipliers is not None:
            priced = robust.slots.pull_inside(step.multipliers.worst[chain.places], sampled)
            scenarios.append(scenario_of(robust, priced, sampled))
        return Refinement(scenarios=scenarios, otherwise=outcome)


def _has_steep_terms(model: Model) -> bool:
    """Any but convex quadratics and norms. Far from a point they leave their sizes there, so it cannot scale them."""
    if not model.basis.blocks:
        return False
    columns = np.setdiff1d(model.basis.nonlinear_columns, model.norms.columns)
    return not (gate.is_convex(model) and (model.curvature.columns.degree[columns] <= 2).all())


def _resolves(model: Model, found: Found, point: CheckedPoint) -> bool:
    """An objective that turns out far smaller than was expected is lost in the tolerances. The next search knows it."""
    return found.resolution <= tolerances.DEFAULT_GAP * gate.objective_size(model, point.objective)


def _contradicts(model: Model, found: Found, last: Outcome | None, check_value: bool) -> bool:
    """Whether an earlier search said otherwise. Without steep terms, a lower objective was only a big-M row's leak."""
    if not isinstance(last, ExactOutcome) or last.claimed is None:
        return isinstance(last, ExactOutcome) and last.doubted
    now = found.solution.objective
    if last.doubted or last.claimed == now or found.solution.status not in VERDICTS:
        return last.doubted
    if math.isinf(last.claimed) or now == -math.inf:
        return True
    agreement = SEARCHES_AGREE
    differs = now == math.inf or (check_value and gate.relative_gap(model, now, last.claimed, agreement) > agreement)
    return found.steep and differs


def _ending(found: Found, point: CheckedPoint | None, doubted: bool) -> ExactOutcome:
    solution = found.solution
    claimed = solution.objective if solution.status in VERDICTS else None
    outcome = replace(outcome_of(solution, None if point is None else point.x), claimed=claimed, doubted=doubted)
    if solution.status is ConeStatus.STOPPED:  # another search would meet the same limit
        advice = "; give a time_limit to go on" * (limits.current().deadline == math.inf)
        return replace(outcome, ending=Ending.HOPELESS, reason=outcome.reason + advice)
    if found.trusted and not doubted:
        return outcome
    reason = (
        "the model's terms span more orders of magnitude than branch and bound can be trusted with; "
        "tighten the variables' bounds, or take logarithms"
    )
    has_point = point is not None and point.feasible
    return replace(outcome, reason=reason, ending=Ending.HOPELESS if has_point else Ending.STALLED)


def _relaxed_worst_cases(chain: Chain, options: Options, sampled: Array) -> list[Scenario]:
    """The worst cases of the continuous relaxation, which keep the search bounded."""
    robust = chain.problem.robust
    with suppress(NoConeForm):
        relaxed = chain.then(Amended.relaxed(chain.problem))
        answer = solve_chain(relaxed, options, cone_tolerance(options)).answer if sampled.any() else None
        if answer is not None:
            return [scenario_of(robust, robust.slots.pull_inside(answer.worst, sampled), sampled)]
    return []


def _finished(state: SolveState, chain: Chain, raw: CheckedPoint) -> Step:
    """Fix the integers and solve again. That closes the leaks of big-M rows, and gives duals."""
    now = limits.current()
    step = None
    with suppress(limits.Stopped, limits.SubsolverError), now.until(now.deadline + tolerances.GRACE):
        step = _solved_again(state, raw)
    if step is not None and step.multipliers is not None:
        raw = gate.check_prices(chain.model, raw, step.multipliers, state.options.tol)
    if step is not None and step.point.feasible:
        tol = tolerances.BOUND_SHARE * state.options.tol
        close = gate.relative_gap(chain.model, step.point.objective, raw.objective, tol) <= tol
        if not raw.feasible or close or step.point.objective < raw.objective:
            return _without_integer_prices(chain.model, step)
    return Step(phase="exact", point=raw)


def _without_integer_prices(model: Model, step: Step) -> Step:
    """Presolve credits x <= 2.7 with the reduced cost of an integer x that is fixed at 2, though the row is slack."""
    if step.multipliers is None:
        return step
    entries = model.coefficients
    continuous = model.basis.touching(~model.variables.integer)[entries.column]
    priced = np.bincount(entries.row, continuous, len(model.equal)) > 0
    return replace(step, multipliers=replace(step.multipliers, rows=step.multipliers.rows * priced))


def _solved_again(state: SolveState, raw: CheckedPoint) -> Step | None:
    model = state.model
    reduced = state.reduced
    assert reduced is not None
    if raw.feasible and model.variables.integer.all():
        return None
    fixed = reduced.then(Amended.fixed(reduced.problem, reduced.forward(raw.x)))
    for _ in range(2):  # the first folds the integers into the constants, and the second finds the bounds that remain
        fixed = fixed.then(Presolve.apply(fixed.problem))
    options = Options(tol=state.options.tol, solver_options=state.options.solver_options)
    if state.options.solver != "scip":
        options = replace(options, solver=state.options.solver)
    tolerance = cone_tolerance(options)
    with suppress(NoConeForm):
        # A margin keeps an interior point inside, unless what is switched off has left no interior.
        for margin in (tolerances.FIRST_MARGIN * tolerance, 0.0):
            solved = solve_chain(
                fixed.then(Scaling.apply(fixed.problem, reduced.sizes)), options, tolerance, "simplex", margin=margin
            )
            if solved.solution.status is ConeStatus.UNBOUNDED:
                raise _NoOptimum(solved.solution)
            claim = solved.claim
            if claim is not None and (point := certify(model, claim.x)).feasible:
                return Step(phase="exact", point=point, multipliers=claim)
        if claim is None or raw.feasible:
            return None
    local = Iterating(moving="plain", rescaled=True, restore=False)
    steps = local(SolveState(model=model, options=options, reduced=fixed, plan=state.plan, best=raw))
    for own in islice(steps, POLISHING_STEPS):
        if own.point.feasible and own.solved:
            return Step(phase="exact", point=own.point, multipliers=own.multipliers)
    return None
