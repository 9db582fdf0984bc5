"""From what the gate has passed to a `Result`, in the user's names, units and sense."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from polysuperset.engine import limits, tolerances
from polysuperset.engine.algorithms.conflict import rows_and_bounds, smaller_proof
from polysuperset.engine.algorithms.feasibility import is_feasible
from polysuperset.engine.algorithms.monitor import Incumbent, violation_of
from polysuperset.engine.algorithms.records import Options, Step
from polysuperset.engine.algorithms.recourse.records import PolicyStep
from polysuperset.engine.arrays import Array, finite
from polysuperset.engine.gate import CheckedBound
from polysuperset.engine.gate.allowance import row_sizes
from polysuperset.engine.gate.points import check_point
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.model.naming import ByConstraint, by_name, listing, named_parameters, row_names, user_values
from polysuperset.engine.model.second_stage import rows_using
from polysuperset.engine.results.policy import Policy
from polysuperset.engine.results.result import Result
from polysuperset.engine.results.scenarios import DecidingScenarios
from polysuperset.engine.results.status import Status, Termination
from polysuperset.engine.results.two_stage import policy_of_step, with_scenarios
from polysuperset.errors import InputError, ModelWarning

BINDING = 1e-5  # of its size: a constraint with less room at its worst case has decided the answer

_CUT_SHORT = (limits.Stopped, limits.SubsolverError)


@dataclass(frozen=True, kw_only=True)
class Stop:
    termination: Termination
    reason: str = ""  # a clause, for the message
    proof: CheckedBound | None = None  # of infeasibility
    scenarios: Array | None = None  # those of the proof, if it is that no policy exists


def history_row(standing: Incumbent, step: Step, iteration: int, seconds: float) -> dict[str, Any]:
    sense = standing.model.sense
    return {
        "iteration": iteration,
        "phase": step.phase,
        "objective": math.nan if standing.objective is None else sense * standing.objective,
        "bound": math.nan if standing.bound is None else sense * standing.bound.value,
        "gap": math.nan if standing.gap is None else standing.gap,
        "violation": violation_of(standing.model, step),
        "distance": step.distance,
        "cuts": step.cuts,
        "seconds": seconds,
        "attempt": step.attempt,
    }


def without_answer(stop: Stop, history: list[dict[str, Any]]) -> Result:
    """The result of a solve that found nothing. The other functions here add to it."""
    return Result(
        status=Status.UNDECIDED,
        termination=stop.termination,
        message=f"No feasible point was found, and no proof that there is none: {stop.reason}.",
        objective=None,
        bound=None,
        gap=None,
        certified=False,
        violation=None,
        _history=history,
        worst_case={},
        solvers=(),
        seconds=0.0,
    )


def with_bound(result: Result, standing: Incumbent) -> Result:
    bound = standing.bound
    if bound is None:
        return result
    result = replace(result, bound=standing.model.sense * bound.value + 0.0, certified=bound.proven)
    return naming_trees(result, "The bound", bound.solver_trees)


def naming_trees(result: Result, claim: str, solvers: tuple[str, ...]) -> Result:
    """Say that a claim rests on these solvers' branch-and-bound trees, if there are any."""
    if not solvers:
        return result
    message = f"{result.message} {claim} rests on the search tree of {listing(solvers)}, which we cannot check."
    return replace(result, message=message, solver_trees=tuple(dict.fromkeys([*result.solver_trees, *solvers])))


def as_unbounded(result: Result) -> Result:
    message = "The objective improves without limit over robust-feasible points. Bound the variables."
    return replace(result, status=Status.UNBOUNDED, message=message)


def with_point(result: Result, standing: Incumbent, step: Step, stop: Stop) -> Result:
    """Add the point of `step`."""
    # A step of the search among policies comes from a model in which nothing waits, and that one has the details.
    solved, own = (step.origin, step.inner) if isinstance(step, PolicyStep) else (standing, step)
    model = solved.model
    point = own.point
    if point.in_doubt:
        status = Status.UNPROVEN
        names = listing(model.sources[row].name for row in point.in_doubt)
        message = f"No violation was found, but the proof did not finish for {names}. {point.advice}".strip()
    elif standing.converged:
        status = Status.OPTIMAL
        message = standing.converged
    else:
        status = Status.FEASIBLE
        message = f"The point is robust-feasible but may not be optimal: {stop.reason}."
    labels = row_names(model)
    prices = _shadow_prices(solved, own, labels)
    worst_cases, binding = _worst_cases(model, own, labels)
    scenarios: ByConstraint | Array = binding
    solved_again = None
    if isinstance(step, PolicyStep):
        solved_again = policy_of_step(standing.model, step)
        worst_cases, scenarios = with_scenarios(standing.model, step, worst_cases, binding)
    if solved_again is None:
        values, policy = user_values(model, point.x), Policy.of(model, point.x)
    else:
        values, policy = user_values(standing.model, solved_again.x), solved_again.policy
        message += solved_again.remark
    result = with_bound(replace(result, message=message), standing)
    result = replace(
        naming_trees(result, "The proof of feasibility", step.point.solver_trees),
        status=status,
        objective=model.sense * step.point.objective + 0.0,
        gap=standing.gap_of(step),
        violation=violation_of(standing.model, replace(step, overdraft=0.0) if step.overdraft else step),
        worst_case=worst_cases,
        values=by_name(values),
        duals=prices,
        _policy=policy,
        _scenarios=DecidingScenarios.of(model.uncertainty, scenarios),
    )
    if point.valueless and solved_again is None:
        states = listing(model.variables.components[k].name for k in point.valueless)
        warnings.warn(
            f"No solution for {states} was found at the parameters' current values, so what is written there belongs "
            "to other parameters. Use result.policy at a point of the set.",
            ModelWarning,
            stacklevel=4,  # at the user's call of `solve`
        )
    return result


def _worst_cases(model: Model, step: Step, labels: list[str]) -> tuple[ByConstraint, ByConstraint]:
    """Those of every constraint; and those of the objective and of the constraints that bind, or else come nearest."""
    point = step.point
    worst = point.worst
    excess = point.excess
    known = point.attained | ~model.affine
    if not known.all():  # these rows were proven without finding their worst cases
        with suppress(*_CUT_SHORT):
            again = check_point(model, point.x, every_row=True)
            worst = again.worst
            excess = np.where(model.affine, again.excess, excess)
            known[:] = True
    [rows] = (known & ~model.equal & (model.slots.occupied | ~model.affine)).nonzero()
    binding = rows
    if len(rows) > 1:
        # Of a ranged constraint's two rows, which are neighbours, the tighter must come last.
        first_rows: dict[int, int] = {}
        groups = [first_rows.setdefault(id(model.sources[row].component), row) for row in rows.tolist()]
        rows = rows[np.lexsort((excess[rows], np.array(groups)))]
        sizes = row_sizes(model, point.x, finite(model.basis.evaluate(point.x)), model.slots.to_user(worst))[0][rows]
        room = np.where(rows == OBJECTIVE, 0, finite(-excess[rows] / sizes))
        binding = rows[room <= max(BINDING, room.min())]
    cases = named_parameters(model, worst, rows.tolist(), point.searched, labels)
    return cases, {labels[row]: dict(cases[labels[row]]) for row in binding.tolist() if labels[row] in cases}


def _shadow_prices(standing: Incumbent, step: Step, labels: list[str]) -> dict[str, float]:
    """For each constraint, the objective's gain for a unit more of its limit."""
    model = standing.model
    multipliers = None if step.phase == "restoration" or not step.solved else step.multipliers
    if standing.converged and standing.bound is not None and not model.variables.integer.any():
        multipliers = standing.bound.multipliers or multipliers
    if multipliers is None or not np.isfinite(multipliers.rows).all():
        return {}
    prices: dict[str, float] = {}
    for name, (component, _, sign), multiplier in zip(labels, model.sources, multipliers.rows.tolist()):
        if sign and component.ctype is pyo.Constraint:  # one with only helper rows has no price
            prices[name] = prices.get(name, 0.0) - model.sense * sign * multiplier
    return prices


def as_infeasible(
    result: Result,
    standing: Incumbent,
    proof: CheckedBound,
    read_nominal: Callable[[], Model],
    scenarios: Array | None = None,
) -> Result:
    model = standing.model
    rows = list(proof.worst_cases)
    bounds: list[str] = []
    with suppress(*_CUT_SHORT):
        proof = smaller_proof(model, proof)
    now = limits.current()
    with suppress(*_CUT_SHORT), now.until(now.deadline + tolerances.GRACE):
        rows, bounds = rows_and_bounds(model, proof)
    names = tuple(dict.fromkeys([*(model.sources[row].name for row in rows), *bounds]))
    waits = rows_using(model, model.waits)
    uncertain = [row for row in rows if model.slots.occupied[row] or not model.affine[row] or waits[row]]
    worst = model.slots.inner_point if proof.multipliers is None else proof.multipliers.worst

    nominal_feasible: bool | None = False
    if uncertain or not rows:
        nominal_feasible = None
        with suppress(*_CUT_SHORT, InputError):  # a parameter may have no value
            options = Options(tol=standing.options.tol, globally=standing.options.globally)
            nominal_feasible = is_feasible(read_nominal(), options)

    adapts = bool(model.rules or model.waiting) or bool(model.variables.state.any())
    if model.equal[uncertain].any() and not adapts:
        where = " for every parameter in the set: an equality must hold at all of them with the same x"
    elif uncertain:
        where = " for every parameter in the set" if adapts else " at the parameter values in worst_case"
    else:
        where = ", whatever the parameters are" if rows else ""
    what = "policy" if model.waiting and not model.rules else "point"
    sentences = [f"No {what} satisfies {listing(names) or 'the constraints'}{where}."]
    if proof.shortfall is not None:
        subject = "it" if len(names) - len(bounds) == 1 and not bounds else "one of these constraints"
        sentences.append(f"At best, {subject} is violated by {proof.shortfall:.3g}.")
    if not all(rule.is_state for rule in model.rules) and uncertain and nominal_feasible is not False:
        sentences.append("That is for this decision_rule; one of a higher degree, or that sees more, may do.")
    if nominal_feasible is not None and model.uncertainty.pairs:
        sentences.append(
            "The nominal model is feasible; ps.largest_scale finds how much uncertainty it can take."
            if nominal_feasible
            else "The nominal model is already infeasible."
        )
    shown = [row for row in uncertain[::-1] if not model.equal[row] or row in proof.worst_cases]
    worst_cases = named_parameters(model, worst, shown, proof.worst_cases)
    return replace(
        naming_trees(replace(result, message=" ".join(sentences)), "The proof", proof.solver_trees),
        status=Status.INFEASIBLE,
        certified=True,
        worst_case=worst_cases,
        conflict=names,
        shortfall=proof.shortfall,
        nominal_feasible=nominal_feasible,
        _scenarios=DecidingScenarios.of(model.uncertainty, worst_cases if scenarios is None else scenarios),
    )
