"""How far a row may miss its limit and still hold. docs/interface.md states the rule under "Tolerances"."""

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, row_numbers, sum_by, unsigned
from polysuperset.engine.model.model import OBJECTIVE, Model

CANCELLATION_RTOL = 1e-6  # of a row's typical size: the most that it may miss by, with rounding counted against it
DOMINANT_TERM = 0.4  # a term with this share of its row can cancel only against the constant, as a big-M term does


def magnitudes(model: Model, psi: Array) -> Array:
    """The size of each entry of psi. A defined variable has that of its terms, which may cancel in its value."""
    sizes = abs(psi)
    for variables, rows in model.definitions.batches:
        sizes[model.basis.variable_columns[variables]] = unsigned(rows) @ sizes
    return sizes


def rounding(model: Model, psi: Array) -> Array:
    """The error that floating point can make in each row, anywhere in its sets."""
    sizes = magnitudes(model, psi)
    farthest = abs(model.slots.center) + model.half_width
    uncertain = sum_by(model.slots.u_row, farthest * (model.unsigned_uncertain @ sizes), model.slots.count)
    return np.finfo(float).eps * (model.unsigned_certain @ sizes) + tolerances.ROUNDING * uncertain


def onto_limits(model: Model, x: Array) -> Array:
    """x, with each variable that barely misses a constraint in that variable alone put exactly on its limit.

    Such a constraint is a bound by another name. Its tolerance could be multiplied by a large coefficient elsewhere.
    """
    bounding = model.bounding_rows
    miss = x[bounding.variables] - bounding.limits
    barely = abs(miss) <= 2 * tolerances.FEASIBLE * abs(bounding.limits)
    moved = barely & ((miss * bounding.weights > 0) | model.equal[bounding.rows]) & model.affine[bounding.rows]
    x = x.copy()
    x[bounding.variables[moved]] = bounding.limits[moved]
    return x


def row_sizes(model: Model, x: Array, psi: Array, u: Array) -> tuple[Array, Array]:
    """Half the sum of each row's unsigned terms with the parameters at u, and its unsigned constant term.

    A big-M term that is switched off cancels against the constant, and must not excuse a leak in the other terms.
    So the terms of integers alone, linear or not, and any term that dominates an inequality from a variable's bound,
    join the constant.
    """
    rows = model.at_parameters(u)
    owner = row_numbers(rows)
    count = rows.shape[0]
    terms = rows.data * psi[rows.indices]
    gross = abs(rows.data) * magnitudes(model, psi)[rows.indices]
    constant = sum_by(owner, gross * (rows.indices == 0), count)

    variables = model.variables
    reach = tolerances.AT_BOUND * abs(x)
    at_bound = (x - variables.lower <= reach) | (variables.upper - x <= reach)
    bounding = model.bounding_rows
    at_bound[bounding.variables[abs(x[bounding.variables] - bounding.limits) <= reach[bounding.variables]]] = True
    variable = model.basis.variable_of_column[rows.indices]
    dominant = (gross >= DOMINANT_TERM * sum_by(owner, gross, count)[owner]) & ~model.equal[owner]
    switched = model.discrete_columns[rows.indices] | ((variable >= 0) & at_bound[variable] & dominant)
    sizes = abs(sum_by(owner, terms * switched, count)) + sum_by(owner, gross * ~switched, count)
    return sizes / 2, constant


def within_allowance(model: Model, x: Array, psi: Array, excess: Array, u: Array, effect: Array, noise: Array) -> Array:
    """Which rows hold, given their worst values at u.

    `effect` is how much the uncertainty can move each row, and `noise` is each row's `rounding`.
    """
    if (excess <= noise).all():
        return np.ones(len(excess), bool)
    sizes, constant = row_sizes(model, x, psi, u)
    # Large terms that cancel must not hide a violation that rivals the whole effect of the uncertainty.
    cap = np.where((effect > 0) & ~model.equal, tolerances.SHARE_OF_EFFECT * effect, np.inf)
    allowed = noise + np.minimum(tolerances.FEASIBLE * sizes, cap)
    # A row whose terms all vanish has no size, so it gets a small absolute allowance.
    floor = np.minimum(tolerances.ABSOLUTE_FLOOR, np.where(constant > 0, tolerances.FEASIBLE * constant, np.inf))
    if ((excess > allowed) & (excess <= allowed + floor)).any():
        allowed += np.minimum(floor, tolerances.SCALED_FLOOR * model.row_scales)
    return excess <= allowed


def is_blurred(model: Model, noise: Array, excess: Array, objective: float) -> Array:
    """Which rows are known too roughly to count as holding, although they are within their allowance.

    Along a direction that changes nothing, such as x - y with both free, a solver can drift to huge values that cancel.
    The allowance grows with them, and the solver spends it. So a row must also hold nearly at its typical size, with
    rounding counted against it. That size grows only as far as the objective has, since an optimum can lie far out.
    """
    doubt = noise + np.where(np.arange(len(excess)) == OBJECTIVE, 0, excess)
    constants = model.constants
    gain = abs(objective - constants[OBJECTIVE])
    sizes = abs(constants)
    sizes[OBJECTIVE] += gain
    blurred = doubt > np.maximum(CANCELLATION_RTOL * sizes, tolerances.ABSOLUTE_FLOOR)
    if blurred.any():  # the typical sizes take time to find
        blurred &= doubt > CANCELLATION_RTOL * model.row_scales * max(1, gain / model.objective_scale)
    return blurred
