"""The problem that the user has stated, and its rewrite into a model that an algorithm can take."""

import math
from dataclasses import dataclass, replace
from typing import Any

from polysuperset.engine import limits
from polysuperset.engine.algorithms.monitor import Incumbent
from polysuperset.engine.algorithms.records import Options
from polysuperset.engine.algorithms.recourse.policies import PATIENCE
from polysuperset.engine.algorithms.solve_model import solve_model
from polysuperset.engine.caching import cached
from polysuperset.engine.gate.recourse import for_every_policy
from polysuperset.engine.model.model import Model
from polysuperset.engine.model.names import names_of
from polysuperset.engine.model.stages import Stages
from polysuperset.engine.rewrites import linear_states
from polysuperset.engine.rewrites.decision_rules import DEGREES, DecisionRules
from polysuperset.engine.rewrites.maxima import has_only_kinks, lift_maxima


@dataclass(frozen=True, kw_only=True, eq=False)
class Statement:
    source: Any  # the Pyomo model
    stages: Stages
    model: Model  # as read, with its disjunctions in big-M form
    decision_rule: str | None

    @cached
    def variables(self) -> dict[str, Any]:
        """Those of the user's that the model uses, by name."""
        components = [component for component in self.model.variables.components if component is not None]
        return dict(zip(names_of(components), components))


def with_rule(model: Model, decision_rule: str | None) -> Model:
    return model if decision_rule is None else DecisionRules.apply(model, DEGREES[decision_rule]).model


def rewritten(model: Model, decision_rule: str | None, options: Options, may_wait: bool = True) -> Model:
    """Rules go in before maxima are lifted, so that a maximum is exact whatever the rule is."""
    model = with_rule(model, decision_rule)
    model = model if options.method == "restricted" else linear_states.as_rules(model)
    return lift_maxima(model, may_wait=may_wait and options.may_be_exact, may_branch=options.may_be_exact)


def for_kinks(options: Options, statement: Statement, final: Model) -> Options:
    """A model that is nonconvex only in maxima is solved globally: by their binary variables, or else as it is.

    The user has not asked for that search, so with no time limit it gets one.
    """
    if not options.may_be_exact or options.globally:
        return options
    is_global = has_only_kinks(final)
    has_binaries = final.variables.integer.any() and not statement.model.variables.integer.any()
    if (is_global or has_binaries) and limits.current().deadline == math.inf:
        given = options.solver_options
        options = replace(options, solver_options={**given, "scip": {"limits/time": PATIENCE, **given.get("scip", {})}})
    return replace(options, globally=is_global)


def with_maxima_searched(statement: Statement, standing: Incumbent) -> Incumbent:
    """If only maxima have waited, and exact recourse has left a gap, leave them as terms and search the sets instead.

    That proves a long sum of maxima over a small curved set. Both models are the stated one, so their bounds agree.
    """
    model, options = standing.model, standing.options
    if not model.waiting or any(model.variables.components[k] is not None for k in model.waiting):
        return standing
    searched = rewritten(statement.model, statement.decision_rule, options, may_wait=False)
    if searched.waiting or options.method != "auto":
        return standing
    other = solve_model(searched, options).incumbent
    if other.best is not None and (standing.best is None or other.best.point.objective < standing.best.point.objective):
        standing, other = other, standing
    if standing.best is None or other.bound is None or not other.bound.proven:
        return standing
    return standing.after(replace(standing.best, bound=for_every_policy(other.bound)))
