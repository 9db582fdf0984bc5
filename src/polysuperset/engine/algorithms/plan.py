"""Every attempt and every retry, in one table.

After each attempt the first row whose condition holds, and that has runs left, is run next. The caller stops asking
for steps once the gap is closed. Its history names the attempt behind each iteration.
"""

import math
from collections.abc import Generator
from contextlib import suppress
from dataclasses import replace

from polysuperset.engine import gate, limits
from polysuperset.engine.algorithms import conditions as when
from polysuperset.engine.algorithms.conditions import all_of, ended, solver_said
from polysuperset.engine.algorithms.exact.again import LastCounterpart
from polysuperset.engine.algorithms.exact.continuous import Continuous
from polysuperset.engine.algorithms.exact.infeasibility import least_violation, search_conflict
from polysuperset.engine.algorithms.exact.integers import BranchAndBound
from polysuperset.engine.algorithms.exact.unboundedness import Ray
from polysuperset.engine.algorithms.far_points import shows_unbounded
from polysuperset.engine.algorithms.iterating import ITERATING, Iterating
from polysuperset.engine.algorithms.records import Attempt, Ending, Options, Outcome, SolveState, Step, Steps
from polysuperset.engine.algorithms.restricted import Restricted
from polysuperset.engine.backends.cone_program import ConeStatus
from polysuperset.engine.gate import CheckedPoint
from polysuperset.engine.model.model import Model
from polysuperset.engine.reductions.chain import reduce

BOX_RADIUS = 1e4  # of the box in which a falling objective is followed, in multiples of the variables' sizes
OUTWARD_STEPS = 16  # enough such boxes to pass NO_LIMIT
# Shares of the time that is left, so that a solver that has lost its way leaves some for the next.
EXACT_SHARE = 0.7
MOVING_SHARE = 0.6
PLAIN_FORM_SHARE = 0.5

METHODS = ("auto", *ITERATING, "exact", "restricted")
INFEASIBLE, UNBOUNDED, FAILED = ConeStatus.INFEASIBLE, ConeStatus.UNBOUNDED, ConeStatus.FAILED
NEARLY = (ConeStatus.SOLVED, ConeStatus.INACCURATE)  # but the gate refused the point, or the gap is still open

PLAN = (
    # An optimum can lie far beyond the first scales, so a falling objective is followed outward.
    Attempt("in a box", all_of(ended(Ending.DIVERGED), when.iterates), Iterating(moving="plain", radius=BOX_RADIUS)),
    Attempt(
        "outward",
        all_of(ended(Ending.RAN_AWAY), when.iterates),
        Iterating(moving="plain", always_moving=True, rescaled=True, radius=BOX_RADIUS),
        times=OUTWARD_STEPS,
    ),
    Attempt(  # so far out, Ipopt's adaptive barrier fails now and then on a problem that its monotone one solves
        "outward, carefully",
        when.failed_on_the_way_outward,
        Iterating(rescaled=True, careful=True, radius=BOX_RADIUS),
        times=3,
    ),
    # The exact route. On an unbounded model, branch and bound may never end, or may call some point optimal.
    Attempt("counterpart", when.has_conic_counterpart, Continuous(), share=EXACT_SHARE),
    Attempt(
        "ray before a search",
        all_of(when.needs_branching, when.cost_may_fall_endlessly),
        Ray(precaution=True),
        share=EXACT_SHARE,
    ),
    Attempt("search", when.needs_branching, BranchAndBound()),
    # A solver's verdict is confirmed another way.
    Attempt(
        "least violation",
        all_of(solver_said(INFEASIBLE, FAILED), when.has_no_point),
        least_violation,
        share=EXACT_SHARE,
    ),
    Attempt(
        "conflict search",
        all_of(solver_said(INFEASIBLE), when.has_no_point, when.has_branched, when.searches_agree),
        search_conflict,
    ),
    Attempt("ray", solver_said(UNBOUNDED), Ray(), share=EXACT_SHARE),
    # An answer that is not accurate enough is sought again, scaled by itself.
    Attempt(
        "counterpart, rescaled",
        all_of(solver_said(*NEARLY, INFEASIBLE), when.has_not_branched),
        Continuous(rescaled=True),
        share=EXACT_SHARE,
    ),
    Attempt(  # an objective that falls ever more slowly, as -log(x) does, looks solved
        "counterpart in a box",
        all_of(solver_said(*NEARLY, UNBOUNDED, FAILED), when.is_exact_only, when.has_not_branched, when.may_go_outward),
        Continuous(radius=BOX_RADIUS),
        times=OUTWARD_STEPS,
    ),
    Attempt(
        "search, precisely",
        all_of(solver_said(*NEARLY, INFEASIBLE, UNBOUNDED, FAILED), when.has_branched),
        BranchAndBound(precise=True),
    ),
    # The iterating routes. Cuts and scenarios carry over from one attempt to the next.
    Attempt("moving cuts", when.takes_moving_cuts, Iterating(moving="convex", restore=False), share=MOVING_SHARE),
    Attempt(
        "moving cuts, plain form",
        all_of(ended(Ending.FAILED), when.takes_moving_cuts),
        Iterating(moving="plain"),
        share=PLAIN_FORM_SHARE,
    ),
    Attempt("cutting planes", when.takes_fixed_cuts, Iterating()),
    Attempt("rescaled", when.iterates, Iterating(rescaled=True, careful=True, seed=1)),
    Attempt("filter SQP", when.suits_filter_sqp, Iterating(rescaled=True, seed=2, solver="filtersqp")),
    # The restricted route.
    Attempt("restricted", when.restricts, Restricted()),
    Attempt(
        "restricted, globally",
        all_of(ended(Ending.FAILED), when.has_no_point, when.is_local_and_nonlinear),
        Restricted(thorough=True, globally=True),
    ),
    Attempt("sampled sets", when.lacks_a_route, Restricted()),
    # One local solve is only as accurate as its first scaling, and proves no global bound.
    Attempt("restricted, thoroughly", when.sampling_fell_short, Restricted(thorough=True)),
)


def follow_plan(model: Model, options: Options) -> Steps:
    """Yield the steps of one attempt after another, until one gives a verdict or none is left."""
    with suppress(limits.SubsolverError):
        if model.memory and (step := model.memory[LastCounterpart].solved_for(model, options)):
            yield step
    reduced = reduce(model) if model.affine.all() else None
    state = SolveState(model=model, options=options, reduced=reduced, plan=follow_plan)
    far_points: tuple[CheckedPoint, ...] = ()
    reason = ""
    while attempt := next((row for row in PLAN if state.tried.count(row) < row.times and row.when(state)), None):
        best, outcome = yield from _run(attempt, state)
        if outcome.ending is Ending.INFEASIBLE and outcome.proof is not None and best is None:
            return outcome
        far_points += outcome.far_points
        if outcome.far_points and shows_unbounded(model, far_points):
            return Outcome(ending=Ending.UNBOUNDED, far_points=far_points)
        if outcome.ending is Ending.STALLED or not reason:
            reason = outcome.reason or reason
        if outcome.ending is Ending.HOPELESS:
            return outcome
        state = replace(state, best=best, last=outcome, tried=(*state.tried, attempt))
    return Outcome(ending=Ending.STALLED, reason=reason or "no algorithm applies to this model with these options")


def _priced(step: Step, state: SolveState) -> Step:
    """Polak's points are meant to break their constraints. Any other must not owe its objective to that."""
    claim = (step.bound and step.bound.multipliers) or (step.multipliers if step.solved else None)
    if claim is None or step.phase in ("polak", "restoration"):
        return step
    return replace(step, point=gate.check_prices(state.model, step.point, claim, state.options.tol))


def _run(attempt: Attempt, state: SolveState) -> Generator[Step, None, tuple[CheckedPoint | None, Outcome]]:
    """Run one attempt within its share of the time. Return the best feasible point, and how the attempt ended."""
    clock = limits.current()
    clock.check()
    deadline = clock.deadline
    if deadline < math.inf and not state.options.insists_on_exact:
        deadline -= (1 - attempt.share) * clock.seconds_left
    best = state.best
    steps = None
    while True:
        try:
            with clock.until(deadline):
                steps = steps or attempt.run(state)
                step = next(steps)
        except StopIteration as end:
            return best, end.value
        except limits.Stopped:
            clock.check()
            return best, Outcome(ending=Ending.STALLED, reason=f"'{attempt.name}' used up its share of the time")
        except limits.SubsolverError as error:
            return best, Outcome(ending=Ending.FAILED, reason=str(error))
        step = _priced(step, state)
        if step.point.feasible and (best is None or step.point.objective <= best.objective):
            best = step.point
        yield replace(step, attempt=attempt.name)
