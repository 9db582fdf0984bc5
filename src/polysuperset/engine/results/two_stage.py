"""The policy of a staged model, for a given plan."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polysuperset.engine import limits
from polysuperset.engine.algebra.tape import Unsupported
from polysuperset.engine.algorithms.recourse.records import PolicyStep
from polysuperset.engine.arrays import Array, join
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.model.names import names_of
from polysuperset.engine.model.naming import ByConstraint, listing
from polysuperset.engine.model.pairs import Uncertainty
from polysuperset.engine.model.second_stage import following, rows_using
from polysuperset.engine.results.policy import Policy
from polysuperset.engine.results.result import Result
from polysuperset.engine.results.second_stage import SAME_SCENARIO, NonlinearStage, SecondStagePolicy
from polysuperset.engine.separation.recourse.linear import LinearRecourse
from polysuperset.engine.separation.recourse.stage import SecondStage


class SolvedAgain(NamedTuple):
    x: Array  # with the second stage for the nominal parameters, or if it has none there, for the nearest that do
    policy: Policy
    remark: str  # then a sentence that says so, to append to the message


def for_rule(result: Result, decision_rule: str) -> Result:
    """Say that the result's claims are for one kind of rule."""
    if result.objective is None:
        return result
    caveat = f"That is among {decision_rule} rules; with no decision_rule, any policy counts."
    return replace(result, message=f"{result.message} {caveat}")


def policy_of_step(model: Model, step: PolicyStep) -> SolvedAgain | None:
    """As `solved_again`. None if the step's decision rule is the only policy that is known."""
    if not step.by_rule:
        return solved_again(model, step.point.x, step.decided)
    if LinearRecourse.of(model) is None:
        return None
    # The second stage, solved again, is never worse than the rule. But it knows nothing of the nominal rows.
    has_nominal = (model.nominal & rows_using(model, following(model))).any()
    decided = (model.uncertainty.nominal[None], step.point.x[None]) if has_nominal else None
    again = solved_again(model, step.point.x, decided)
    by_rule = Policy.of(step.origin.model, step.inner.point.x)
    return again._replace(policy=replace(again.policy, rules=by_rule.rules, states=by_rule.states))


def with_scenarios(
    model: Model, step: PolicyStep, worst_cases: ByConstraint, binding: ByConstraint
) -> tuple[ByConstraint, ByConstraint | Array]:
    """The worst cases of `step.origin` with that of the objective; and the deciding scenarios, the worst one first."""
    if step.scenarios is None:
        return worst_cases, binding
    if step.worst is None:
        return worst_cases, step.scenarios
    objective = {model.sources[OBJECTIVE].name: dict(zip(model.uncertainty.names, step.worst.tolist()))}
    others = step.scenarios[(step.scenarios != step.worst).any(axis=1)]
    return objective | worst_cases, np.vstack([step.worst, others])


def solved_again(model: Model, x: Array, decided: tuple[Array, Array] | None = None) -> SolvedAgain:
    """The policy that keeps the first stage of x and solves for the rest.

    `decided` has scenarios, and for each a whole point of the model. Only a linear second stage can do without.
    """
    places = np.flatnonzero(following(model))
    nominal = model.uncertainty.nominal
    with limits.enforced(limits.Limits(shielded=True)):  # a solve that has run out of time still gets its policy
        scenarios, points = decided or (np.zeros((0, len(nominal))), np.zeros((0, len(x))))
        components = [model.variables.components[k] for k in places.tolist()]
        names = iter(names_of(component for component in components if component is not None))
        second_stage = SecondStagePolicy(
            names=tuple(None if component is None else next(names) for component in components),
            scenarios=scenarios,
            decisions=points[:, places],
            program=_program(model, x, places),
        )
        u = nominal
        is_known = second_stage.program is not None or second_stage.distances(u).min() <= SAME_SCENARIO
        y = second_stage.solve(u[None])[0] if is_known else np.full(len(places), np.nan)
        if np.isnan(y).any():
            u = scenarios[second_stage.distances(u).argmin()] if decided else _inside(model.uncertainty)
            y = second_stage.solve(u[None], nearest=True)[0]
        elif decided is None:  # so that the policy repeats the values that are written into the model
            second_stage = replace(second_stage, scenarios=u[None], decisions=y[None])
    x = x.copy()
    x[places] = y
    if not second_stage.named:  # only variables of ours have waited
        return SolvedAgain(x, Policy.of(model, x), "")
    remark = "" if np.array_equal(u, nominal) else _elsewhere(model.uncertainty, u, is_known)
    return SolvedAgain(x, replace(Policy.of_rules(model, x), second_stage=second_stage), remark)


def _inside(uncertainty: Uncertainty) -> Array:
    """The point of the sets that is nearest to the nominal one."""
    own = np.split(uncertainty.nominal, uncertainty.starts[1:-1])
    regions = [pair.region for pair in uncertainty.pairs]
    return join(
        [region.project(u) if region.convex or region.points is not None else u for region, u in zip(regions, own)]
    )


def _elsewhere(uncertainty: Uncertainty, u: Array, is_known: bool) -> str:
    moved = np.flatnonzero(u != uncertainty.nominal).tolist()
    where = listing(f"{uncertainty.names[k]} = {u[k]:.6g}" for k in moved)
    cause = "no feasible second stage was found" if is_known else "the policy is not known"
    return f" At the parameters' current values {cause}, so the values of the second stage are those for {where}."


def _program(model: Model, x: Array, places: Array) -> SecondStage | NonlinearStage | None:
    recourse = LinearRecourse.of(model)
    if recourse is not None:
        return recourse.at(x)
    everything = len(model.uncertainty.varying)
    if all(len(sees) == everything for sees in model.waiting.values()) and not model.variables.integer[places].any():
        rows = 1 + np.flatnonzero((rows_using(model, following(model)) & ~model.nominal)[1:])
        with suppress(Unsupported):
            return NonlinearStage.of(model, x, places, rows)
    return None
