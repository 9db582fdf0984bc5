"""The policy of a staged model, for a given plan."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from polysuperset.engine import limits
from polysuperset.engine.algebra.tape import Unsupported
from polysuperset.engine.algorithms.recourse.records import PolicyStep
from polysuperset.engine.arrays import Array
from polysuperset.engine.model.components import names_of
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.model.naming import ByConstraint
from polysuperset.engine.model.second_stage import (
    following,
    rows_using,
)
from polysuperset.engine.results.policy import Policy
from polysuperset.engine.results.result import Result
from polysuperset.engine.results.second_stage import NonlinearStage, SecondStagePolicy
from polysuperset.engine.separation.recourse.linear import LinearRecourse
from polysuperset.engine.separation.recourse.programs import WarmStage
from polysuperset.engine.separation.recourse.stage import SecondStage


def for_rule(result: Result, decision_rule: str) -> Result:
    """Say that the result's claims are for one kind of rule."""
    if result.objective is None:
        return result
    caveat = f"That is among {decision_rule} rules; with no decision_rule, any policy counts."
    return replace(result, message=f"{result.message} {caveat}")


def policy_of_step(model: Model, step: PolicyStep) -> tuple[Array, Policy] | None:
    """As `solved_again`. None if the step's decision rule is the only policy that is known."""
    if not step.by_rule:
        return solved_again(model, step.point.x, step.decided)
    if LinearRecourse.of(model) is None:
        return None
    # The second stage, solved again, is never worse than the rule. But it knows nothing of the nominal rows.
    has_nominal = (model.nominal & rows_using(model, following(model))).any()
    decided = (model.uncertainty.nominal[None], step.point.x[None]) if has_nominal else None
    x, policy = solved_again(model, step.point.x, decided)
    by_rule = Policy.of(step.origin.model, step.inner.point.x)
    return x, replace(policy, rules=by_rule.rules, states=by_rule.states)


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


def solved_again(model: Model, x: Array, decided: tuple[Array, Array] | None = None) -> tuple[Array, Policy]:
    """The policy that keeps the first stage of x and solves for the rest; and x with the rest at the nominal values.

    `decided` has scenarios, and for each a whole point of the model. Only a linear second stage can do without.
    """
    places = np.flatnonzero(following(model))
    nominal = model.uncertainty.nominal
    with limits.enforced(limits.Limits(shielded=True)):  # a solve that has run out of time still gets its policy
        program = _program(model, x, places)
        scenarios, points = decided or (np.zeros((0, len(nominal))), np.zeros((0, len(x))))
        components = [model.variables.components[k] for k in places.tolist()]
        names = iter(names_of(component for component in components if component is not None))
        second_stage = SecondStagePolicy(
            names=tuple(None if component is None else next(names) for component in components),
            scenarios=scenarios,
            decisions=points[:, places],
            program=program,
        )
        x = x.copy()
        if decided is None:
            assert isinstance(program, SecondStage)
            response = WarmStage(program.with_bounds).at(nominal)
            x[places] = response.y
            if not response.shortfall:  # so that the policy repeats the values that are written into the model
                second_stage = replace(second_stage, scenarios=nominal[None], decisions=response.y[None])
        elif program is None:
            x[places] = second_stage.decisions[second_stage.distances(nominal).argmin()]
        else:
            x[places] = second_stage.solve(nominal[None], nearest=True)[0]
    if not second_stage.named:  # only variables of ours have waited
        return x, Policy.of(model, x)
    return x, replace(Policy.of_rules(model, x), second_stage=second_stage)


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
