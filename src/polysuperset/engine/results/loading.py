"""Write values into a Pyomo model by name."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from polysuperset.engine.model.components import stated_constraints, variables_of
from polysuperset.engine.model.names import names_of
from polysuperset.engine.model.naming import listing
from polysuperset.errors import InputError


def load_values(model: Any, values: Mapping[str, float], duals: Mapping[str, float]) -> None:
    """Either every value is written, or none."""
    if getattr(model, "ctype", None) is not pyo.Block:
        raise InputError(f"values can be loaded into a Pyomo model only, not a {type(model).__name__}.")
    variables = {variable.name: variable for variable in variables_of(model.model(), (pyo.Var, pyo.BooleanVar))}
    if missing := [name for name in values if name not in variables]:
        raise InputError(f"the model has no variable named {listing(missing)}. Build the model that was solved.")
    if fixed := [name for name, value in values.items() if variables[name].fixed and variables[name].value != value]:
        raise InputError(f"{listing(fixed)} was free in the solve, but is fixed at another value here. Unfix it first.")
    write_values(model, variables, values, duals)


def write_values(
    model: Any, variables: Mapping[str, Any], values: Mapping[str, float], duals: Mapping[str, float]
) -> None:
    """Set the `variables`, which are by name, and replace what the model's `dual` Suffix holds, if it has one.

    A Suffix that is only for export holds the user's input to a solver, and is left alone.
    """
    for name, value in values.items():
        variables[name].set_value(value, skip_validation=True)
    suffix = model.component("dual")
    if isinstance(suffix, pyo.Suffix) and suffix.direction != pyo.Suffix.EXPORT:
        suffix.clear_all_values()
        constraints = [constraint for constraint, _ in stated_constraints(model)]
        for name, constraint in zip(names_of(constraints), constraints):
            if name in duals:
                suffix[constraint] = duals[name]
