"""Check what can be checked of a claim that rests on a solver's branch-and-bound tree.

A tree leaves no multipliers, so it is believed only once the problem that it searched is seen to be the model's:
no variable has lost part of its range, and the constraints and the objective have their true values.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.gate.bounds import relative_gap
from polysuperset.engine.gate.lagrangian import Lagrangian
from polysuperset.engine.gate.records import CheckedBound, CheckedPoint, Multipliers
from polysuperset.engine.gate.tangent import ROUNDOFF
from polysuperset.engine.model.model import OBJECTIVE, Model

SAME_VALUE = 1e-9  # of its terms: a searched constraint and the model's agree to this if the reductions are right
LEAST_CONFLICT = 1e-6  # a bound on the scaled violation must be this far above the solver's tolerances


@dataclass(frozen=True, kw_only=True, eq=False)
class Tree:
    """A solver's claim that no point of the searched problem has an objective below `bound`."""

    solver: str
    bound: float
    objective: float  # of its best point
    lower: Array  # the bounds that the solver was given, for the model's variables and in their units
    upper: Array
    # (x, v) -> for each constraint of the searched problem, the model's row and its value in the model's units.
    # A negative row marks a scaled constraint that the reductions made, which any feasible x must meet.
    constraints: Callable[[Array, Array], tuple[Array, Array]]


def check_tree_bound(model: Model, tree: Tree, point: CheckedPoint, prices: Multipliers | None) -> CheckedBound | None:
    """`point` is a feasible one with the objective that the tree claims, and `prices` hold with its integers fixed."""
    claimed = tree.objective
    if tree.bound <= point.objective < claimed:  # an incumbent's continuous variables need not be at their best
        claimed = point.objective
    agrees = relative_gap(model, point.objective, claimed, tolerances.SAME_OBJECTIVE) <= tolerances.SAME_OBJECTIVE
    if not (point.feasible and math.isfinite(tree.bound) and agrees and _searched_the_model(model, tree, point)):
        return None
    rounding = 0.0
    if prices is not None:
        lagrangian = Lagrangian.of(model, prices, 1.0)
        rounding = ROUNDOFF * lagrangian.gross_value
        # A constraint with a price that is slack in the model was tighter in the counterpart.
        slack = point.objective - lagrangian.value
        if slack > tolerances.SAME_OBJECTIVE * max(lagrangian.magnitude, model.objective_scale):
            return None
    return CheckedBound(value=tree.bound - rounding, proven=True, solver_trees=(tree.solver,))


def check_tree_conflict(
    model: Model, tree: Tree, point: CheckedPoint, rows: Array, scale: Array
) -> CheckedBound | None:
    """The tree minimized the largest violation of the `rows`, each divided by its `scale`, and `point` is its best."""
    broken = rows & ~point.holds & (point.excess >= tree.bound * scale / 2)
    if not (tree.bound > LEAST_CONFLICT and broken.any() and _searched_the_model(model, tree, point)):
        return None
    slots = model.slots
    u = slots.to_user(point.worst)
    worst_cases: dict[int, dict[int, float]] = {row: {} for row in np.flatnonzero(rows).tolist()}
    for entry in np.flatnonzero(rows[slots.u_row]):
        worst_cases[int(slots.u_row[entry])][int(slots.parameter[entry])] = float(u[entry])
    shortfall = float(tree.bound * scale[rows].min())
    return CheckedBound(
        value=math.inf, proven=True, shortfall=shortfall, worst_cases=worst_cases, solver_trees=(tree.solver,)
    )


def _searched_the_model(model: Model, tree: Tree, point: CheckedPoint) -> bool:
    """Compare the bounds, and the constraints at the point and at a random one."""
    lower, upper = _stated_bounds(model)
    if (
        (tree.lower > lower + SAME_VALUE * abs(tree.lower)) | (tree.upper < upper - SAME_VALUE * abs(tree.upper))
    ).any():
        return False
    rng = np.random.default_rng(0)
    inward = np.where(tree.upper - point.x > point.x - tree.lower, 1, -1)
    sizes = abs(point.x) + model.sizes[model.basis.variable_columns]
    moved = point.x + inward * rng.uniform(0.1, 0.9, len(sizes)) * np.minimum(sizes, (tree.upper - tree.lower) / 2)
    for start, is_feasible in ((point.x, point.feasible), (moved, False)):
        x, psi = model.definitions.settle(model.basis, np.clip(start, tree.lower, tree.upper))
        v = rng.uniform(-1, 1, model.slots.size)
        rows, claimed = tree.constraints(x, v)
        values = model.at_parameters(model.slots.to_user(v)) @ psi
        farthest = model.slots.spread_parameters(abs(model.slots.center) + model.half_width)
        terms = model.unsigned_certain @ abs(psi) + farthest @ (model.unsigned_uncertain @ abs(psi))
        terms[OBJECTIVE] += model.objective_scale
        own = rows >= 0
        if (abs(claimed[own] - values[rows[own]]) > SAME_VALUE * terms[rows[own]]).any():
            return False
        if is_feasible and (claimed[~own] > LEAST_CONFLICT * max(1, abs(x / sizes).max())).any():
            return False
    return True


def _stated_bounds(model: Model) -> tuple[Array, Array]:
    """The variables' bounds, with the constraints in one variable. An uncertain equality may fix any that it uses."""
    variables = model.variables
    lower, upper = model.stated_bounds
    lower = np.where(variables.integer, np.ceil(lower - tolerances.WHOLE_NUMBER), lower)
    upper = np.where(variables.integer, np.floor(upper + tolerances.WHOLE_NUMBER), upper)
    entries = model.coefficients
    used = model.basis.variable_of_column[entries.column[(model.equal & model.slots.occupied)[entries.row]]]
    lower[used[used >= 0]], upper[used[used >= 0]] = np.inf, -np.inf
    return lower, upper
