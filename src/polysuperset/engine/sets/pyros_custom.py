"""A user's own subclass of PyROS's `UncertaintySet`, read from the Pyomo constraints that it states."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.core.expr import identify_variables, replace_expressions

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.set_function import read_function
from polysuperset.engine.arrays import Array, join
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.parts import joined
from polysuperset.engine.sets.arguments import whole_number
from polysuperset.engine.sets.smooth import constraints_of, undefined_point
from polysuperset.errors import InputError

KNOWN_COMPONENTS = (pyo.Block, pyo.Var, pyo.Constraint, pyo.Param, pyo.Expression, pyo.Set, pyo.RangeSet, pyo.Suffix)


def read_custom(source: Any) -> Constraints:
    """Convex if its equalities are linear and its inequalities are proven convex; else nonconvex."""
    name = type(source).__name__
    dim = whole_number(name, "dim", source.dim)
    scratch = pyo.ConcreteModel()
    scratch.parameters = pyo.Var(range(dim))
    scratch.stated = pyo.Block()
    parameters = list(scratch.parameters.values())
    try:
        parts = source.set_as_constraint(uncertain_params=parameters, block=scratch.stated)
        listed = list(parts.uncertainty_cons)
        ranges = np.array(source.parameter_bounds or [(None, None)] * dim, dtype=float).reshape(dim, 2)
    except Exception as error:
        raise InputError(
            f"{name} could not be read ({type(error).__name__}: {error}). Its set_as_constraint(uncertain_params, "
            "block) must return an UncertaintyQuantification, and its parameter_bounds a pair for each parameter."
        ) from error
    for component in scratch.stated.component_objects(active=True, descend_into=True):
        if component.ctype not in KNOWN_COMPONENTS:
            raise InputError(f"{name} states a {component.ctype.__name__}. Describe the set by Constraints alone.")
    listed = [row for entry in listed for row in (entry.values() if entry.is_indexed() else [entry]) if row.active]
    rows = list(ComponentSet([*scratch.component_data_objects(pyo.Constraint, active=True), *listed]))
    used = [variable for row in rows for variable in identify_variables(row.expr, include_fixed=False)]
    variables = list(ComponentSet([*parameters, *used]))

    at_most_zero, zero = _expressions(name, rows, variables)
    lower, upper = _bounds(name, rows, variables, ranges)
    bounded = np.isfinite(upper - lower).all()
    try:
        read, read_zero = (read_function(_restated(own, variables), len(lower)) for own in (at_most_zero, zero))
        stated = constraints_of(read, lower, upper, None if bounded else False)
        if bounded and undefined_point(stated) is not None:  # tangents would need the functions' domains
            stated = constraints_of(read, lower, upper, False)
        equalities = constraints_of(read_zero, lower, upper, False)
    except InputError as fault:
        reason = str(fault).removeprefix("Smooth: ").replace(" of g ", " of its constraints ")
        raise InputError(f"{name}: {reason}") from None
    return replace(
        stated,
        dim=dim,
        rows=joined([stated.rows, replace(equalities.rows, equal=~equalities.rows.equal)], stated.width),
        functions=(*stated.functions, *(replace(function, equal=True) for function in equalities.functions)),
    )


def _expressions(name: str, rows: list[Any], variables: list[Any]) -> tuple[list[Any], list[Any]]:
    """The expressions that are at most zero, and those that are zero."""
    at_most_zero = []
    zero = []
    for row in rows:
        if row.equality:
            zero.append(row.body - row.ub)
            continue
        at_most_zero += [row.body - row.ub] if row.has_ub() else []
        at_most_zero += [row.lb - row.body] if row.has_lb() else []
    for variable in variables:
        if variable.is_binary():
            zero.append(variable * (1 - variable))
        elif not variable.is_continuous():
            raise InputError(f"{name} has the integer variable '{variable.local_name}'. State it by binary ones.")
    return at_most_zero, zero


def _bounds(name: str, rows: list[Any], variables: list[Any], ranges: Array) -> tuple[Array, Array]:
    """The variables' own bounds and `parameter_bounds`, which PyROS imposes too. Pyomo tries to derive missing ones."""
    from pyomo.contrib.fbbt.fbbt import fbbt  # slow to import

    def current() -> Array:
        pairs = [(variable.value,) * 2 if variable.fixed else variable.bounds for variable in variables]
        return np.array(pairs, dtype=float)  # None becomes NaN, which fmax and fmin pass over

    free = np.full(len(variables) - len(ranges), np.inf)
    stated = current()
    lower = np.fmax(np.fmax(stated[:, 0], join([ranges[:, 0], -free])), -np.inf)
    upper = np.fmin(np.fmin(stated[:, 1], join([ranges[:, 1], free])), np.inf)
    if np.isfinite(upper - lower).all():
        return lower, upper

    # On a copy, since a variable may belong to the user's own object.
    copy = pyo.ConcreteModel()
    copy.y = pyo.Var(range(len(variables)), bounds=lambda _, k: (lower[k], upper[k]))
    swaps = {id(variable): copy.y[k] for k, variable in enumerate(variables)}
    copy.rows = pyo.ConstraintList()
    for row in rows:
        copy.rows.add(replace_expressions(row.expr, swaps))
    try:
        fbbt(copy)
    except InfeasibleConstraintException:
        raise InputError(
            f"{name} is empty: no point meets all of its constraints. Check their signs and bounds."
        ) from None
    derived = np.array([variable.bounds for variable in copy.y.values()], dtype=float)
    margin = tolerances.BOX_MARGIN * np.nan_to_num(abs(derived)).max(axis=1)
    return np.fmax(lower, derived[:, 0] - margin), np.fmin(upper, derived[:, 1] + margin)


def _restated(expressions: list[Any], variables: list[Any]) -> Callable[[list[Any]], list[Any]]:
    """The expressions as a function of symbols that stand for the variables."""

    def function(symbols: list[Any]) -> list[Any]:
        swaps = {id(variable): symbol for variable, symbol in zip(variables, symbols)}
        return [replace_expressions(expression, swaps) for expression in expressions]

    return function
