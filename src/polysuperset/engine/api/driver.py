"""`solve`: read the model, rewrite it, solve the `Model` within the limits, and report."""

import gc
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from polysuperset.engine import limits
from polysuperset.engine.algorithms.monitor import Incumbent
from polysuperset.engine.algorithms.random_solve import RandomSolve
from polysuperset.engine.algorithms.records import Ending, Options, Outcome
from polysuperset.engine.algorithms.recourse.records import PolicyOutcome, PolicyStep
from polysuperset.engine.algorithms.solve_model import steps_for
from polysuperset.engine.api.ambiguity import refuse_ambiguity
from polysuperset.engine.api.options import check_options, check_route, check_rule
from polysuperset.engine.api.pareto import best_of_ties, wants_pareto
from polysuperset.engine.api.progress import progress_line
from polysuperset.engine.api.request import read_request
from polysuperset.engine.api.statement import Statement, for_kinks, rewritten, with_maxima_searched, with_rule
from polysuperset.engine.distributions import CVaR
from polysuperset.engine.model.components import check_model
from polysuperset.engine.model.pair_reading import read_supersets, read_uncertainty
from polysuperset.engine.model.pairs import Uncertainty
from polysuperset.engine.model.reading import read_model
from polysuperset.engine.model.reuse import read_or_reuse
from polysuperset.engine.model.stages import Stages, read_stages
from polysuperset.engine.results import reporting
from polysuperset.engine.results.last_check import discrepancy
from polysuperset.engine.results.loading import write_values
from polysuperset.engine.results.random_report import with_distributions
from polysuperset.engine.results.reporting import Stop
from polysuperset.engine.results.result import Result
from polysuperset.engine.results.status import Termination
from polysuperset.engine.results.trace import Iterate
from polysuperset.engine.results.two_stage import for_rule
from polysuperset.engine.rewrites.disjunctions import big_m
from polysuperset.engine.rewrites.expectations import Expectations
from polysuperset.engine.rewrites.maxima import lift_maxima

EXPLAINING_TIME = 2.0  # seconds that explaining an infeasible model may always take; or as long again as the solve


def solve(
    model: Any,
    uncertainty: Any,
    *,
    second_stage: Any = None,
    decision_rule: str | None = None,
    pareto: bool | None = None,
    states: Any = None,
    objective: str | CVaR = "worst_case",
    chance: Any = None,
    nominal_only: Any = None,
    identities: Any = None,
    method: str = "auto",
    globally: bool = False,
    cut: str = "projection",
    tol: float = 1e-6,
    max_iter: int = 500,
    time_limit: float | None = None,
    convex: bool | None = None,
    solver: str | None = None,
    solver_options: Mapping[str, Mapping[str, Any]] | None = None,
    nlp_solver: str | None = None,
    callback: Callable[[pd.Series], Any] | None = None,
    epsilon: float | None = None,
    first_superset: Any = None,
    trace: bool = False,
    progress: bool | None = None,
    verbose: bool = False,
) -> Result:
    """Optimize a Pyomo model so that its constraints hold for every parameter in the given sets.

    The solution is written into the model's variables if the status is "optimal", "feasible" or "unproven". Nothing
    else in the model changes, but for a `dual` Suffix. docs/interface.md has examples.

    Args:
        model: a ConcreteModel with one active objective. Its variables' values are the starting point. It may hold
            disjunctions, logical constraints, `ps.maximum` and `ps.minimum`.
        uncertainty: pairs (parameters, set or distribution), where the parameters are a mutable Param or a list of
            entries. Pairs vary independently. The parameters' current values are the nominal ones. An empty list
            solves the nominal model.
        second_stage: variables that are chosen once the parameters are known. An entry may be a pair
            (variables, parameters), if those variables see only those parameters. A variable that is neither here
            nor in `states` is chosen in advance.
        decision_rule: None lets the second stage depend on the parameters in any way. "static", "affine" or
            "quadratic" asks for the best rule of that kind, and the status, bound and gap then speak of such rules.
        pareto: among the points that tie on the worst case, take the one with the best nominal objective. That takes
            a second solve. None does so where the policy is an affine or a quadratic rule.
        states: variables that the equalities fix once the parameters are known.
        objective: "worst_case", or "nominal" to take it at the parameters' current values. With random parameters
            the worst case is the worst expected value, and `ps.CVaR(level)` asks for the worst CVaR.
        chance: pairs (constraint, probability), for random parameters. Each entry of the constraint must hold with
            that probability. Every other constraint must hold on the whole support.
        nominal_only: constraints, and variables for their bounds, that need hold only at the current values.
        identities: uncertain equalities that one value of each variable is meant to meet for all parameters. Without
            this word, one that seems to define a variable, pins one, or cannot hold is refused.
        method: "auto" takes the fastest route that suits the model. "exact" solves the robust counterpart, and
            "restricted" samples the sets and proves the result. "moving", "combined", "superset" (the paper's
            Algorithm 4) and "polak" (Algorithm 1) iterate, on continuous models that are affine in the parameters.
        globally: prove the optimum of a nonconvex model, or its infeasibility, with SCIP.
        cut: how a superset is cut: "projection", "kelley", "gradient_free", or the name of a registered cut.
        tol: the relative gap to stop at; for Polak, the relative violation. It never loosens a constraint.
        max_iter: stop after so many iterations, with the best feasible point.
        time_limit: the same, in seconds.
        convex: None detects convexity. True vouches that the model is convex at each parameter value, so that a local
            bound is certified. False claims no convexity.
        solver: of the exact route: "highs", "clarabel", "mosek", "scip", or None to choose.
        solver_options: for those solvers, as {solver: {option: value}}.
        nlp_solver: of the iterating routes: "ipopt", "filtersqp", or None to choose.
        callback: called with each new row of the history, a Series; a true return stops the solve.
        epsilon: use the paper's stopping rule in place of `tol`: a distance (superset) or a violation (Polak).
        first_superset: pairs (parameters, Box or Polytope) to start from in place of the bounding boxes.
        trace: keep every iterate in `Result.trace`.
        progress: show a progress line; None shows it in a terminal or notebook once a solve has taken 3 seconds.
        verbose: show the solvers' logs.

    Returns:
        A `Result`. Look at its `status` first. A limit, the callback and Ctrl-C all give the best point so far.

    Raises:
        InputError: if the model, a set or an option is at fault, or is ambiguous. The message names the fix.
    """
    check_options(**locals())
    log = _Log(began=limits.clock())
    now = limits.Limits(deadline=log.began + (math.inf if time_limit is None else time_limit), verbose=verbose)
    with limits.enforced(now), np.errstate(all="ignore"):
        try:
            with progress_line(progress) as show:
                with _collector_paused():
                    contents = check_model(model)
                    pairs = read_uncertainty(model, uncertainty)
                    stages = read_stages(
                        model,
                        pairs,
                        second_stage=second_stage,
                        states=states,
                        objective=objective if isinstance(objective, str) else "worst_case",
                        nominal_only=nominal_only,
                    )
                    request = read_request(model, pairs, objective, chance)
                    options = Options(
                        method=method,
                        cut=cut,
                        tol=tol,
                        epsilon=epsilon,
                        nlp_solver=nlp_solver,
                        first_supersets=read_supersets(model, pairs, first_superset),
                        trace=trace,
                        globally=globally,
                        solver=solver,
                        solver_options=solver_options or {},
                    )
                    vouched = None if convex is None else bool(convex)
                    read = read_or_reuse(contents, pairs, stages, vouched, frozenset(options.first_supersets))
                    refuse_ambiguity(model, read, identities, static=decision_rule == "static", pareto=bool(pareto))
                    if decision_rule is not None:
                        check_rule(read, decision_rule)
                    read = big_m(read, soft=request.probabilities(read) > 0)
                    log.statement = Statement(source=model, stages=stages, model=read, decision_rule=decision_rule)
                    if pairs.is_random.any():
                        request = replace(request, may_branch=options.may_be_exact)
                        expectations = Expectations.apply(with_rule(read, decision_rule), request)
                        final, options = expectations.model, for_kinks(options, log.statement, expectations.model)
                        log.random = RandomSolve(expectations, options)
                    else:
                        final = rewritten(read, decision_rule, options)
                        options = for_kinks(options, log.statement, final)
                    check_route(final, options)
                stop = _iterate(log, Incumbent(model=final, options=options), max_iter, callback, show)
                if stop.termination is Termination.STALLED and log.standing is not None and log.random is None:
                    log.standing = with_maxima_searched(log.statement, log.standing)
                    now.check()
            now.shielded = True
        except (limits.Stopped, KeyboardInterrupt) as stopped:
            now.shielded = True  # from here on, Ctrl-C would leave the model half written
            stop = Stop(termination=Termination.TIME_LIMIT, reason="the time limit was reached")
            if now.interrupted or isinstance(stopped, KeyboardInterrupt):
                stop = Stop(termination=Termination.INTERRUPTED, reason="the solve was interrupted")
        except limits.SubsolverError as error:
            stop = Stop(termination=Termination.STALLED, reason=str(error))
        with _collector_paused():
            result = _report(log, stop, model)
        if log.statement is not None and log.standing is not None:
            result = _finished(result, log, log.statement, log.standing, pareto)
    return replace(result, trace=log.trace, solvers=tuple(now.solvers), seconds=limits.clock() - log.began)


@dataclass
class _Log:
    """What has happened so far. It is all that is left when Ctrl-C or the time limit ends a solve."""

    began: float
    statement: Statement | None = None
    standing: Incumbent | None = None
    random: RandomSolve | None = None  # if some parameters are random
    history: list[dict[str, Any]] = field(default_factory=list)
    trace: list[Iterate] = field(default_factory=list)


def _iterate(
    log: _Log,
    standing: Incumbent,
    max_iter: int,
    callback: Callable[[pd.Series], Any] | None,
    show: Callable[[dict[str, Any]], None],
) -> Stop:
    """Take steps until a stopping rule, a limit or a verdict ends the solve."""
    log.standing = standing
    first_stop = max_iter if callback is None else 1
    steps = steps_for(standing.model, standing.options, first_stop) if log.random is None else log.random.steps()
    with closing(steps):
        while True:
            try:
                step = next(steps)
            except StopIteration as end:
                return _stop_after(end.value)
            log.standing = standing = standing.after(step)
            log.history.append(reporting.history_row(standing, step, len(log.history) + 1, limits.clock() - log.began))
            if standing.options.trace:
                own, solved = (step.inner, step.origin) if isinstance(step, PolicyStep) else (step, standing)
                log.trace.append(Iterate(own, solved.model, standing.options.cut))
            show(log.history[-1])
            asked = callback is not None and callback(pd.Series(log.history[-1]))
            if standing.converged:
                return Stop(termination=Termination.CONVERGED)
            if asked:
                return Stop(termination=Termination.CALLBACK, reason="the callback stopped the solve")
            if len(log.history) >= max_iter:
                return Stop(termination=Termination.ITERATION_LIMIT, reason="the iteration limit was reached")
            limits.current().check()


def _stop_after(outcome: Outcome) -> Stop:
    if outcome.ending is Ending.INFEASIBLE:
        scenarios = outcome.scenarios if isinstance(outcome, PolicyOutcome) else None
        return Stop(termination=Termination.INFEASIBLE, proof=outcome.proof, scenarios=scenarios)
    if outcome.ending is Ending.UNBOUNDED:
        return Stop(termination=Termination.UNBOUNDED)
    limits.current().check()
    return Stop(termination=Termination.STALLED, reason=outcome.reason)


def _report(log: _Log, stop: Stop, source: Any) -> Result:
    standing = log.standing
    if log.random is not None and (refutation := log.random.refutation) is not None:  # a relaxation has no point
        assert refutation.outcome is not None
        standing, stop = refutation.incumbent, _stop_after(refutation.outcome)
    if standing is not None and standing.converged:  # Ctrl-C may have come just after the last step
        stop = Stop(termination=Termination.CONVERGED)
    result = reporting.without_answer(stop, log.history)
    if standing is None:
        return result
    if stop.termination is Termination.UNBOUNDED:
        return reporting.as_unbounded(result)
    now = limits.current()
    if stop.proof is not None:
        allowed = max(EXPLAINING_TIME, limits.clock() - log.began)
        with now.until(min(now.deadline, limits.clock() + allowed)):
            return reporting.as_infeasible(
                result,
                standing,
                stop.proof,
                lambda: lift_maxima(big_m(read_model(source, Uncertainty(pairs=()), Stages(), standing.model.convex))),
                stop.scenarios,
            )
    step = standing.best or standing.unproven
    if step is None:
        return reporting.with_bound(result, standing)
    # The worst cases of the slack rows are still to be found. After Ctrl-C they get a moment, and no more.
    deadline = limits.clock() if now.interrupted else now.deadline
    now.interrupted = False
    with now.until(deadline):
        return reporting.with_point(result, standing, step, stop)


def _finished(result: Result, log: _Log, statement: Statement, standing: Incumbent, pareto: bool | None) -> Result:
    """Break ties, have Pyomo check the point, and only then write it into the user's model."""
    if log.random is not None:
        result = with_distributions(result, log.random, standing)
    if statement.decision_rule is not None and statement.model.waiting:
        result = for_rule(result, statement.decision_rule)
    if result.objective is None:
        return result
    if wants_pareto(pareto, statement, result, standing.options):
        result = best_of_ties(statement, result, standing, limits.clock() - log.began)
    with _collector_paused():
        variables = statement.variables
        if fault := discrepancy(statement.source, result, variables, statement.model.uncertainty, statement.stages):
            return _withheld(fault, log)
        write_values(statement.source, variables, result.values, result.duals)
    return result


def _withheld(fault: str, log: _Log) -> Result:
    """The bound goes with the point, since it belongs to the same reading of the model."""
    message = (
        f"A point was found, but it was withheld: by Pyomo's own evaluation, {fault}. "
        "That should not happen, so please report it with the model."
    )
    return replace(reporting.without_answer(Stop(termination=Termination.STALLED), log.history), message=message)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Reading makes many small objects and no cycles; each collection would walk the user's whole model."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
