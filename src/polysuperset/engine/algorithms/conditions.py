"""When each row of the plan applies."""

import math
from collections.abc import Callable

import numpy as np

from polysuperset.engine import gate
from polysuperset.engine.algorithms.exact.continuous import Continuous
from polysuperset.engine.algorithms.exact.integers import BranchAndBound
from polysuperset.engine.algorithms.exact.solving import ExactOutcome
from polysuperset.engine.algorithms.iterating import ITERATING, Iterating, has_curved_sets
from polysuperset.engine.algorithms.records import Ending, SolveState
from polysuperset.engine.algorithms.restricted import Restricted
from polysuperset.engine.backends.cone_program import ConeStatus

SMALL_FOR_SQP = 1000  # variables and set coordinates; above this the dense QP solver of filter SQP is no fallback

Condition = Callable[[SolveState], bool]


def all_of(*conditions: Condition) -> Condition:
    return lambda state: all(condition(state) for condition in conditions)


def ended(ending: Ending) -> Condition:
    return lambda state: state.last is not None and state.last.ending is ending


def solver_said(*statuses: ConeStatus) -> Condition:
    """The last attempt was an exact one, and its solver ended in one of these ways."""
    return lambda state: isinstance(state.last, ExactOutcome) and state.last.status in statuses


def has_no_point(state: SolveState) -> bool:
    return state.best is None


# The iterating routes


def iterates(state: SolveState) -> bool:
    """They need a continuous model that is affine in its parameters."""
    is_continuous = not state.model.variables.integer.any()
    return state.reduced is not None and is_continuous and state.options.method in ("auto", *ITERATING)


def takes_moving_cuts(state: SolveState) -> bool:
    method = state.options.method
    return iterates(state) and (method == "moving" or (method == "auto" and has_curved_sets(state)))


def takes_fixed_cuts(state: SolveState) -> bool:
    return iterates(state) and state.options.method != "moving"


def failed_on_the_way_outward(state: SolveState) -> bool:
    last = state.tried[-1].run if state.tried else None
    was_outward = isinstance(last, Iterating) and last.radius < math.inf and not last.careful
    return was_outward and ended(Ending.FAILED)(state) and state.best is not None


def suits_filter_sqp(state: SolveState) -> bool:
    size = len(state.model.variables.lower) + state.model.slots.size
    return iterates(state) and state.options.nlp_solver is None and size <= SMALL_FOR_SQP


# The exact route


def _may_be_exact(state: SolveState) -> bool:
    return state.reduced is not None and state.options.method in ("auto", "exact")


def _branches_at_once(state: SolveState) -> bool:
    """Integers need branch and bound. So does a nonconvex model that is to be solved globally, on this route alone."""
    options = state.options
    if state.model.variables.integer.any() or options.solver == "scip":
        return True
    return options.globally and options.insists_on_exact and not gate.is_convex(state.model)


def has_conic_counterpart(state: SolveState) -> bool:
    if not _may_be_exact(state) or _branches_at_once(state):
        return False
    return state.options.insists_on_exact or (not state.options.iterating and gate.is_convex(state.model))


def needs_branching(state: SolveState) -> bool:
    """At once, or when a global proof is wanted and a local solver has had its turn."""
    if has_branched(state):
        return False
    return (_may_be_exact(state) and _branches_at_once(state)) or (state.options.globally and state.has_run(Iterating))


def cost_may_fall_endlessly(state: SolveState) -> bool:
    """No bound stops some linear term of the cost from falling."""
    assert state.reduced is not None
    problem = state.reduced.problem
    variables = problem.variables
    cost = problem.objective.cost[variables.basis.variable_columns]
    return bool((((cost > 0) & np.isinf(variables.lower)) | ((cost < 0) & np.isinf(variables.upper))).any())


def has_branched(state: SolveState) -> bool:
    return state.has_run(BranchAndBound)


def has_not_branched(state: SolveState) -> bool:
    return not has_branched(state)


def searches_agree(state: SolveState) -> bool:
    return isinstance(state.last, ExactOutcome) and not state.last.doubted


def may_go_outward(state: SolveState) -> bool:
    """No box has been tried, or the objective still fell at the edge of the last."""
    last = state.tried[-1].run
    return not (isinstance(last, Continuous) and last.radius < math.inf) or bool(state.last and state.last.far_points)


def is_exact_only(state: SolveState) -> bool:
    """No iterating attempt will follow."""
    return state.options.method == "exact"


# The restricted route


def restricts(state: SolveState) -> bool:
    return state.reduced is None or state.options.method == "restricted"


def sampling_fell_short(state: SolveState) -> bool:
    last = state.tried[-1].run if state.tried else None
    return last == Restricted() and (ended(Ending.STALLED)(state) or state.best is not None)


def is_local_and_nonlinear(state: SolveState) -> bool:
    """Nonlinear state equations can hide the feasible points from a local solver, or the proof that there are none."""
    return state.reduced is None and not state.options.globally


def lacks_a_route(state: SolveState) -> bool:
    """Only the exact route takes integers or proves a nonconvex optimum, and it needs each set's cone form.

    Scenarios also help where no route has found a point: they keep the digits that a very wide set loses when it is
    written as a centre and a deviation.
    """
    model = state.model
    needs_exact = bool(model.variables.integer.any()) or state.options.globally
    has_sets = bool((model.slots.occupied & ~model.equal).any())
    return not restricts(state) and state.options.method == "auto" and (needs_exact or state.best is None) and has_sets
