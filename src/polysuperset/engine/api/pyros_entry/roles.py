"""What PyROS's call implies of each variable and constraint."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.collections import ComponentSet
from pyomo.core.base.suffix import SuffixFinder
from pyomo.repn import generate_standard_repn
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from polysuperset.engine.model.components import is_defined_by_bounds, leaves_of, relation_of, stated_constraints
from polysuperset.engine.model.naming import listing
from polysuperset.errors import InputError

PRIORITY_SUFFIX = "pyros_separation_priority"


@dataclass(frozen=True)
class Roles:
    """Every other variable is chosen in advance."""

    objective: Any
    second_stage: list[Any]  # those that follow a rule which is not static
    states: list[Any]
    undetermined: list[Any]  # unlisted, but no equality is left to determine them, so they are chosen in advance too
    nominal_only: list[Any]  # constraints, and variables for their bounds
    equalities: list[Any]  # and ranges, which may have no width


def assign_roles(model: Any, config: Any) -> Roles:
    """Call this while the uncertain variables are fixed."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"the model has {len(objectives)} active objectives. Keep exactly one active.")
    _refuse_overlaps(config)
    stated = list(stated_constraints(model))
    constraints = [row for row, _ in stated]
    variables = ComponentSet(variable for part in objectives + constraints for variable in _free_variables(part))
    nominal_only = _without_priority(model, config, [*constraints, *variables])

    listed = ComponentSet(config.first_stage_variables + config.second_stage_variables)
    ruled = ComponentSet(config.second_stage_variables if config.decision_rule_order else [])
    parameters = ComponentSet(config.uncertain_params)
    adjustable = ComponentSet(
        variable
        for variable in variables
        if (variable in ruled or variable not in listed) and not _fixed_by_bounds(variable, parameters)
    )
    equalities = [row for row, disjuncts in stated if row.equality and not disjuncts and row not in nominal_only]
    adjustable -= _settled_in_advance(equalities, adjustable, parameters)
    unlisted = [variable for variable in adjustable if variable not in listed]
    continuous = [variable for variable in unlisted if variable.is_continuous()]
    states = ComponentSet(variable for variable in continuous if is_defined_by_bounds(variable))
    states |= _determined(
        [variable for variable in continuous if variable not in states], equalities, parameters | ruled
    )
    return Roles(
        objective=objectives[0],
        second_stage=[variable for variable in adjustable if variable in ruled],
        states=list(states),
        undetermined=[variable for variable in unlisted if variable not in states],
        nominal_only=list(nominal_only),
        equalities=[row for row, _ in stated if row.lower is not None and row.upper is not None],
    )


def _leaves(component: Any) -> list[Any]:
    """The variables and mutable parameters of an objective or a constraint."""
    sides = [component.expr] if component.ctype is pyo.Objective else relation_of(component)[:3]
    return list(leaves_of(sides))


def _free_variables(component: Any) -> list[Any]:
    return list(ComponentSet(leaf for leaf in _leaves(component) if leaf.is_variable_type() and not leaf.fixed))


def _fixed_by_bounds(variable: Any, parameters: Any) -> bool:
    certain = not any(leaf in parameters for leaf in leaves_of([variable.lower, variable.upper]))
    return certain and variable.lb is not None and variable.lb == variable.ub


def _refuse_overlaps(config: Any) -> None:
    listed_in = pyo.ComponentMap()
    for argument in ("first_stage_variables", "second_stage_variables", "uncertain_params"):
        for component in config[argument]:
            if listed_in.setdefault(component, argument) != argument:
                raise InputError(f"'{component.name}' is in both {listed_in[component]} and {argument}. List it once.")


def _without_priority(model: Any, config: Any, components: list[Any]) -> Any:
    """Those whose separation priority is None. A Suffix takes precedence over `separation_priority_order`."""
    unset = object()
    finder = SuffixFinder(PRIORITY_SUFFIX, default=unset)
    by_name = config.separation_priority_order
    found = ComponentSet()
    for component in components:
        priority = finder.find(component)
        if priority is unset and by_name:
            priority = by_name.get(component.getname(fully_qualified=True, relative_to=model), unset)
        if priority is None:
            found.add(component)
    return found


def _settled_in_advance(equalities: list[Any], adjustable: Any, parameters: Any) -> Any:
    """The adjustable variables that cannot move, since a certain equality gives each from variables that cannot."""
    certain = [
        (row, _free_variables(row))
        for row in (equalities if adjustable else [])
        if not any(leaf in parameters for leaf in _leaves(row))
    ]
    settled = ComponentSet()
    while True:
        before = len(settled)
        for row, variables in certain:
            moving = [variable for variable in variables if variable in adjustable and variable not in settled]
            if len(moving) == 1 and _enters_linearly(moving[0], row):
                settled.add(moving[0])
        if len(settled) == before:
            return settled


def _enters_linearly(variable: Any, row: Any) -> bool:
    parts = generate_standard_repn(row.body, quadratic=False)
    return variable in ComponentSet(parts.linear_vars) and variable not in ComponentSet(parts.nonlinear_vars)


def _determined(candidates: list[Any], equalities: list[Any], moving: Any) -> Any:
    """As many of the candidates as can each be given an equality of its own.

    If one is left over among equalities that use something `moving`, the answer would depend on which it is.
    """
    if not candidates or not equalities:
        return ComponentSet()
    column = pyo.ComponentMap((variable, j) for j, variable in enumerate(candidates))
    incidence = sp.lil_array((len(equalities), len(candidates)))
    moves = np.zeros(len(equalities))
    for i, row in enumerate(equalities):
        for leaf in _leaves(row):
            moves[i] += leaf in moving
            if leaf in column:
                incidence[i, column[leaf]] = 1
    uses = sp.csr_matrix(incidence)
    matched = maximum_bipartite_matching(uses, perm_type="row") >= 0
    group = connected_components(uses.T @ uses, directed=False)[1]
    for own in np.intersect1d(group[~matched], group[uses.T @ moves > 0]):
        raise InputError(
            f"{listing(candidates[j].name for j in np.flatnonzero(group == own))} are listed nowhere, so they are "
            "states, but the equalities cannot determine them all. List those that you choose in "
            "first_stage_variables or second_stage_variables."
        )
    return ComponentSet(candidates[j] for j in np.flatnonzero(matched))
