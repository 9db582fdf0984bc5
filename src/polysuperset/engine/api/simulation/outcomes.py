"""The objective and the worst constraint at each observation."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from polysuperset.engine.api.ambiguity import check_parameters_are_used
from polysuperset.engine.api.request import read_chances
from polysuperset.engine.api.simulation.batch import Evaluator, Value
from polysuperset.engine.api.simulation.observations import read_observations
from polysuperset.engine.arrays import Array
from polysuperset.engine.distributions import CVaR
from polysuperset.engine.distributions.atoms import conditional_value_at_risk
from polysuperset.engine.model.components import (
    BLOCKS,
    bounds_of,
    check_model,
    relation_of,
    stated_constraints,
    variables_of,
)
from polysuperset.engine.model.names import names_of
from polysuperset.engine.model.pair_reading import read_uncertainty
from polysuperset.engine.model.pairs import Uncertainty
from polysuperset.engine.results.result import Result
from polysuperset.errors import InputError

# A row holds if it is broken by no more than `solve` allows itself: this share of its terms, and this much besides.
SHARE_OF_TERMS = 1e-8
VANISHING_TERMS = 1e-9
# Observations are taken in batches, since each named expression and each of a policy's variables keeps an array.
NUMBERS_AT_ONCE = 4_000_000
ROWS_AT_ONCE = 20_000
FEWEST_ROWS = 200  # with fewer, walking the expressions again and again would take the time
USUAL_LEVEL = 0.95  # of the CVaR that is reported, if the solve had none


def simulate(
    model: Any,
    uncertainty: Any,
    observations: Any,
    result: Result | None = None,
    *,
    objective: CVaR | None = None,
    chance: Any = None,
) -> pd.DataFrame:
    """Try a decision on each row of `observations`. The model is not changed.

    Args:
        model: the Pyomo model.
        uncertainty: as for `solve`. It says which parameters are observed.
        observations: a DataFrame or an array, with a column for each parameter.
        result: its values and its policy are the decision. With None, the model's current values are.
        objective: `ps.CVaR(level)`, for the CVaR that is reported. By default that of `result`, or else 0.95.
        chance: as for `solve`: the constraints whose frequencies are reported. By default those of `result`.

    Returns:
        A row for each observation: its `objective`, its largest `violation` (positive is violated, in the constraint's
        own units), and the `constraint` where that is. Each chance constraint adds a column "NAME holds".
        The table's `attrs` give the objective's "mean" and "cvar", and each chance constraint's "frequency".

    Example:
        table = ps.simulate(m, uncertainty, fresh_data, result)
        table.attrs["mean"], table.attrs["cvar"], table.attrs["frequency"]["reach"]
    """
    check_model(model)
    pairs = read_uncertainty(model, uncertainty)
    if not pairs.parameters:
        raise InputError("uncertainty is empty, so there is nothing to observe. List a (parameters, set) pair.")
    check_parameters_are_used(model, pairs)
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"the model has {len(objectives)} active objectives. Keep exactly one active.")
    result = getattr(result, "polysuperset", result)  # the results of SolverFactory("polysuperset") hold ours
    if result is not None and not isinstance(result, Result):
        raise InputError(f"result must be what ps.solve returned, not a {type(result).__name__}.")
    if result is not None and result.objective is None:
        raise InputError(f"result is {result.status} and holds no point to try. Pass one that does, or none.")

    if objective is not None and not isinstance(objective, CVaR):
        raise InputError(f"objective must be a ps.CVaR, such as ps.CVaR(0.95), not {objective!r}.")
    request = {} if result is None else result._request
    level = objective.level if objective is not None else request.get("level") or USUAL_LEVEL
    asked = request.get("chance", {})
    if chance is not None:
        asked = {entry.name: probability for entry, probability in read_chances(model, chance).items()}
    active = set(names_of(constraint for constraint, _ in stated_constraints(model))) if asked else set()
    asked = {name: probability for name, probability in asked.items() if name in active}

    table = read_observations(observations, pairs)
    arrays = sum(1 for _ in model.component_data_objects(pyo.Expression)) + (
        0 if result is None else len(result.values)
    )
    batch = min(ROWS_AT_ONCE, max(FEWEST_ROWS, NUMBERS_AT_ONCE // max(arrays, 1)))
    parts = []
    for start in range(0, len(table), batch):
        points = table.iloc[start : start + batch]
        given = {} if result is None else _decisions(model, pairs, points, result)
        given |= {id(parameter): points[name].to_numpy() for parameter, name in zip(pairs.parameters, pairs.names)}
        parts.append(_outcomes(model, objectives[0], Evaluator(given), points.index, asked))
    outcomes = pd.concat(parts)
    outcomes.attrs = {"level": level, "maximize": not objectives[0].is_minimizing(), "chance": dict(asked)}
    outcomes.attrs |= summary(outcomes)
    return outcomes


def summary(table: pd.DataFrame) -> dict[str, Any]:
    """The objective's mean and CVaR over a table from `simulate`, and each chance constraint's frequency."""
    sign = -1 if table.attrs.get("maximize") else 1
    losses = sign * table["objective"].to_numpy(float)
    weights = np.full(len(losses), 1 / len(losses))
    tail = conditional_value_at_risk(losses, weights, table.attrs.get("level", USUAL_LEVEL))
    columns = {name: f"{name} holds" for name in table.attrs.get("chance", ())}
    return {
        "mean": sign * float(losses.mean()),
        "cvar": math.nan if np.isnan(losses).any() else sign * tail,
        "frequency": {name: float(table[column].mean()) for name, column in columns.items() if column in table},
    }


def _decisions(model: Any, pairs: Uncertainty, points: pd.DataFrame, result: Result) -> dict[int, Any]:
    """The id of each variable -> an array of its values, or one number if it does not respond to the parameters.

    Where a second stage has no feasible decision, it takes the one that is violated least.
    """
    policy = result._policy
    solved_for = {} if policy.second_stage is None else policy.second_stage.named
    # Two more points tell which rules and states respond, even if the observations are all alike.
    steps = np.random.default_rng(0).uniform(-1, 1, (0 if solved_for else 2, len(pairs.names))) / len(pairs.names)
    probed = np.vstack([points.to_numpy(), pairs.center + pairs.half_width * steps])
    decided = policy.table(result.values, pd.DataFrame(probed, columns=pairs.names), nearest=True)
    variables = list(variables_of(model, (pyo.Var, pyo.BooleanVar)))
    by_name = dict(zip(names_of(variables), variables))
    given = {}
    for name, values in zip(decided.columns, decided.to_numpy(dtype=float).T):
        if name not in by_name:
            raise InputError(f"result has the variable '{name}', but the model does not. Pass the model it came from.")
        responds = name in solved_for or not (values == values[0]).all()
        given[id(by_name[name])] = values[: len(points)].copy() if responds else values[0]
    return given


def _outcomes(model: Any, objective: Any, evaluate: Evaluator, index: pd.Index, chance: Iterable[str]) -> pd.DataFrame:
    largest = np.full(len(index), -np.inf)
    names = np.full(len(index), None, dtype=object)
    holds = {name: np.ones(len(index), bool) for name in chance}
    for component, suffix, violation in _violations(model, evaluate):
        if holds and not suffix and component.name in holds:
            holds[component.name] &= violation <= 0
        larger = violation > largest
        if larger.any():
            largest = np.where(larger, violation, largest)
            names[larger] = component.name + suffix
    columns = {
        "objective": np.broadcast_to(evaluate(objective.expr).value, len(index)),
        "violation": np.where(largest == -np.inf, 0.0, largest),
        "constraint": names,
    }
    return pd.DataFrame(columns | {f"{name} holds": own for name, own in holds.items()}, index=index)


def _violations(model: Any, evaluate: Evaluator) -> Iterator[tuple[Any, str, Array]]:
    """(component, the suffix of its name, its violations) for each side of each constraint, and each bound."""
    for constraint, disjuncts in stated_constraints(model):
        chosen = np.bool_(True)
        for disjunct in disjuncts:
            chosen = chosen & (evaluate(disjunct.binary_indicator_var).value > 0.5)
        if not chosen.any():
            continue
        lower, expression, upper, equal = relation_of(constraint)
        body = evaluate(expression)
        if lower is not None:
            yield constraint, "", np.where(chosen, _violation(evaluate(lower), body), -np.inf)
        if upper is not None:
            yield constraint, "", np.where(chosen, _violation(body, evaluate(upper), equal), -np.inf)
    for variable in model.component_data_objects(pyo.Var, active=True, descend_into=BLOCKS):
        if variable.fixed or not evaluate.has_value(variable):
            continue
        lower_bounds, upper_bounds = bounds_of(variable)
        for bound in lower_bounds:
            yield variable, ".lb", _violation(evaluate(bound), evaluate(variable))
        for bound in upper_bounds:
            yield variable, ".ub", _violation(evaluate(variable), evaluate(bound))


def _violation(left: Value, right: Value, equal: bool = False) -> Array:
    """By how much left <= right, or left == right, is broken: infinitely where it is undefined.

    An equality, or a row that is the same at every observation, has no margin worth reporting: it is -inf if it holds.
    """
    with np.errstate(invalid="ignore"):
        excess = np.abs(left.value - right.value) if equal else left.value - right.value
    allowed = SHARE_OF_TERMS * (left.size + right.size) + VANISHING_TERMS
    holds = (excess <= allowed) & (excess < np.inf)
    margin = -np.inf if equal or np.ndim(excess) == 0 else np.minimum(excess, 0.0)
    return np.where(holds, margin, np.where(np.isnan(excess), np.inf, excess))
