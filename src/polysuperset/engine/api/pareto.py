"""`pareto`: a second solve, which keeps the worst case and makes the nominal objective as good as it can be."""

from dataclasses import replace

import numpy as np

from polysuperset.engine import gate, limits
from polysuperset.engine.algebra.reader import deep_recursion
from polysuperset.engine.algorithms.monitor import Incumbent
from polysuperset.engine.algorithms.records import Ending, Options
from polysuperset.engine.algorithms.recourse.records import PolicyStep
from polysuperset.engine.algorithms.solve_model import solve_model
from polysuperset.engine.api.statement import Statement, rewritten
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.results import reporting
from polysuperset.engine.results.evaluation import Evaluator
from polysuperset.engine.results.result import Result
from polysuperset.engine.results.status import Status, Termination
from polysuperset.engine.rewrites.ties import NOMINAL, nominal_among_ties, started_from

TIE = 0.02  # of `tol`: a worst case that is dearer by so little is a tie. With no room, solvers would find no point.
LEAST_SECONDS = 10.0  # that the second solve may take; or three times as long as the first
CHOSEN = "Of the points that tie on the worst case, this one was chosen for its nominal objective."


def wants_pareto(pareto: bool | None, statement: Statement, result: Result, options: Options) -> bool:
    """By default, where the policy is a decision rule, unless one of the paper's own algorithms is being watched."""
    model = statement.model
    if pareto is None:
        is_rule = bool(model.waiting and result._policy.rules) and result._policy.second_stage is None
        is_watched = options.trace or options.epsilon is not None or options.method == "polak"
        pareto = is_rule and not (is_watched or model.uncertainty.is_random.any() or model.uncertainty.rescaled)
    has_ended = result.termination in (Termination.CONVERGED, Termination.STALLED)
    return pareto and has_ended and result.status in (Status.OPTIMAL, Status.FEASIBLE) and _has_worst_case(model)


def _has_worst_case(model: Model) -> bool:
    entries = model.coefficients
    waits = model.columns_using(model.waits)[entries.column[entries.row == OBJECTIVE]].any()
    return not model.nominal[OBJECTIVE] and (waits or model.slots.occupied[OBJECTIVE] or not model.affine[OBJECTIVE])


def best_of_ties(statement: Statement, result: Result, first: Incumbent, seconds: float) -> Result:
    """`result` with a better point, if one is found. Its bound and its shadow prices hold for every optimal point.

    `first` is the incumbent behind `result`, which took `seconds`.
    """
    assert first.best is not None and result.objective is not None
    sense = first.model.sense
    options = replace(first.options, trace=False, epsilon=None, method=first.options.method.replace("polak", "auto"))
    worst = first.best.point.objective
    size = gate.objective_size(statement.model, worst)
    limit = worst + TIE * options.tol * size
    solved, step = (first.best.origin, first.best.inner) if isinstance(first.best, PolicyStep) else (first, first.best)
    by_affine_rule = statement.decision_rule is None and result._policy.second_stage is None and result.rules
    rule = "affine" if by_affine_rule else statement.decision_rule

    now = limits.current()
    with now.until(min(now.deadline, limits.clock() + max(LEAST_SECONDS, 3 * seconds))):
        try:
            model = rewritten(nominal_among_ties(statement.model, limit), rule, options)
        except (limits.Stopped, ValueError, OverflowError):  # the objective may be undefined at the nominal values
            return result
        solution = solve_model(started_from(model, solved.model, step.point.x), options)
    second = solution.incumbent
    if second.best is None or (solution.outcome is not None and solution.outcome.ending is Ending.UNBOUNDED):
        return result
    if second.best.point.objective >= sense * _nominal_objective(statement, result) - options.tol * size:
        return result

    name = statement.model.sources[OBJECTIVE].name
    objective = statement.model.sources[OBJECTIVE].component
    limiting = [own.component is objective and own.sign != 0 and not own.suffix for own in model.sources]
    new_worst = limit + float(second.best.point.excess[np.array(limiting)].max())
    bound = gap = None
    if first.bound is not None:
        bound = min(first.bound.value, new_worst)
        gap = gate.gap_at(first.model, first.best.point, bound - (new_worst - worst), options.tol)
        if result.status is Status.OPTIMAL and first.options.epsilon is None and gap > options.tol:
            return result
    tied = reporting.with_point(result, second, second.best, reporting.Stop(termination=result.termination))
    return replace(
        result,
        message=f"{result.message} {CHOSEN}",
        objective=sense * new_worst + 0.0,
        bound=None if bound is None else sense * bound + 0.0,
        gap=gap,
        violation=tied.violation,
        worst_case={own: case for own, case in tied.worst_case.items() if own != name + NOMINAL},
        values=tied.values,
        _policy=tied._policy,
    )


def _nominal_objective(statement: Statement, result: Result) -> float:
    uncertainty = statement.model.uncertainty
    values = {id(statement.variables[name]): value for name, value in result.values.items()}
    values |= dict(zip(map(id, uncertainty.parameters), uncertainty.nominal.tolist()))
    with deep_recursion():
        return float(Evaluator(values, ()).value(statement.model.sources[OBJECTIVE].component.expr))
