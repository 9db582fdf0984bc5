"""Which variables wait for random parameters, and which follow an affine rule."""

from dataclasses import replace

import numpy as np

from polysuperset.engine.arrays import Array
from polysuperset.engine.model.model import Model
from polysuperset.engine.model.second_stage import linear_stage, nonlinear_in, rows_using
from polysuperset.engine.rewrites.decision_rules import DecisionRules
from polysuperset.engine.rewrites.maxima import lift_maxima
from polysuperset.engine.rewrites.random_rows import Request
from polysuperset.errors import InputError


def is_users(model: Model) -> Array:
    """Which variables the user has declared. The others that wait stand for maxima."""
    return np.array([component is not None for component in model.variables.components])


def with_affine_rule(model: Model, marked: Array) -> Model:
    """The marked variables follow an affine rule; but one in a product or a nonlinear term is chosen in advance."""
    plain = ~model.curved
    used = model.basis.variable_of_column[model.uncertain.indices]
    plain[used[used >= 0]] = False
    return _with_rules(model, marked & plain, ~marked)


def _with_rules(model: Model, ruled: Array, waiting: Array) -> Model:
    """Of the variables that wait, some get an affine rule and some go on waiting. The rest are chosen in advance."""
    found = DecisionRules.apply(replace(model, waiting={k: sees for k, sees in model.waiting.items() if ruled[k]}), 1)
    return replace(found.model, waiting={int(found.places[k]): sees for k, sees in model.waiting.items() if waiting[k]})


def lifted(model: Model, request: Request) -> Model:
    """The model with waiting variables for its maxima and for its states.

    States that linear equations fix are affine in the parameters, so an affine rule gives them exactly. Beside a second
    stage they are part of it.
    """
    uncertainty = model.uncertainty
    states = np.flatnonzero(model.variables.state).tolist()
    named = {id(model.variables.components[k]) for k in states}
    has_stage = bool(model.waiting)
    if states:
        variables = replace(model.variables, state=np.zeros_like(model.variables.state))
        model = replace(
            model, variables=variables, waiting={**model.waiting, **dict.fromkeys(states, uncertainty.varying)}
        )
    whole = rows_using(model, model.waits, uncertainty.is_random, nonlinear_in(model, uncertainty.is_random))
    whole[1:] &= request.probabilities(model)[1:] > 0
    model = lift_maxima(model, whole=np.flatnonzero(whole).tolist(), may_branch=request.may_branch)
    if not states:
        return model
    marked = np.array([id(component) in named for component in model.variables.components])
    stage = linear_stage(model, marked)
    equations = np.flatnonzero(model.equal & rows_using(model, marked))
    is_linear = not rows_using(model, columns=model.varying_columns)[equations].any()
    if stage is None or not is_linear or np.linalg.matrix_rank(stage.table[equations].toarray()) < len(states):
        raise InputError(
            f"with random parameters, states such as '{model.variables.components[int(marked.argmax())].name}' must be "
            "fixed by linear equations, and enter the model linearly. List them in second_stage, which over scenarios "
            "may be nonlinear."
        )
    if has_stage:
        return model
    model = _with_rules(model, marked, ~marked)
    return replace(model, rules=tuple(replace(rule, is_state=id(rule.component) in named) for rule in model.rules))
