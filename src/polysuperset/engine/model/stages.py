"""When each variable gets its value: in advance, once it has seen some parameters, or as a state."""

from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp.disjunct import AutoLinkedBooleanVar

from polysuperset.engine.model.components import entries_of
from polysuperset.engine.model.pairs import Uncertainty
from polysuperset.errors import InputError


@dataclass(frozen=True, kw_only=True, eq=False)
class Adjustable:
    component: Any
    sees: tuple[int, ...]  # the numbers of the parameters that are known when it is chosen


@dataclass(frozen=True, kw_only=True, eq=False)
class Stages:
    """The options of `solve` that change what the model means."""

    adjustable: tuple[Adjustable, ...] = ()
    states: tuple[Any, ...] = ()
    nominal_objective: bool = False
    nominal_only: frozenset[int] = frozenset()  # ids of constraints, and of variables for their bounds


def read_stages(
    model: Any,
    uncertainty: Uncertainty,
    *,
    second_stage: Any = None,
    states: Any = None,
    objective: str = "worst_case",
    nominal_only: Any = None,
) -> Stages:
    root = model.model()
    listed = _second_stage(root, uncertainty, second_stage)
    state_variables = _variables([] if states is None else states, root, "in states")
    seen = set()
    for variable in [entry.component for entry in listed] + state_variables:
        if id(variable) in seen:
            raise InputError(f"'{variable.name}' is listed twice in second_stage and states. List it once.")
        seen.add(id(variable))
    adjustable = tuple(entry for entry in listed if entry.sees)
    for variable in state_variables:
        if variable.ctype is pyo.BooleanVar or not variable.is_continuous():
            raise InputError(
                f"'{variable.name}' is integer, so it cannot vary smoothly with the parameters. "
                "Leave it out of states, to have it chosen in advance."
            )
    nominal = entries_of([] if nominal_only is None else nominal_only, root, "in nominal_only")
    for entry in nominal:
        if entry.ctype not in (pyo.Constraint, pyo.Var):
            raise InputError(f"'{entry.name}' is in nominal_only but is a {entry.ctype.__name__}. List constraints.")
    return Stages(
        adjustable=adjustable,
        states=tuple(state_variables),
        nominal_objective=objective == "nominal",
        nominal_only=frozenset(map(id, nominal)),
    )


def _second_stage(root: Any, uncertainty: Uncertainty, second_stage: Any) -> list[Adjustable]:
    if second_stage is None:
        return []
    numbers = {id(parameter): number for number, parameter in enumerate(uncertainty.parameters)}
    varying = uncertainty.varying

    def as_pair(item: Any) -> list[Any] | None:
        """The parameters of a pair (variables, parameters), or None for a plain list of variables."""
        if not isinstance(item, tuple | list) or len(item) != 2:
            return None
        second = entries_of(item[1], root, "in second_stage")
        if not second and (
            getattr(item[1], "ctype", None) is pyo.Var or (item is second_stage and isinstance(item, list))
        ):
            return None  # a group of variables that happens to be empty, and not a stage that sees nothing
        return second if all(entry.ctype is pyo.Param or id(entry) in numbers for entry in second) else None

    single = not isinstance(second_stage, list | tuple | set) or as_pair(second_stage) is not None
    listed = []
    for item in [second_stage] if single else second_stage:
        parameters = as_pair(item)
        sees = varying
        if parameters is not None:
            for parameter in parameters:
                if id(parameter) not in numbers:
                    raise InputError(
                        f"second_stage names '{parameter.name}', which is not in uncertainty. Add it there."
                    )
            sees = tuple(sorted({numbers[id(parameter)] for parameter in parameters}.intersection(varying)))
        variables = _variables(item if parameters is None else item[0], root, "in second_stage")
        listed += [Adjustable(component=variable, sees=sees) for variable in variables]
    return listed


def _variables(listed: Any, root: Any, role: str) -> list[Any]:
    entries = [
        entry.get_associated_binary() if isinstance(entry, AutoLinkedBooleanVar) else entry
        for entry in entries_of(listed, root, role)
    ]
    for entry in entries:
        if entry.ctype not in (pyo.Var, pyo.BooleanVar):
            raise InputError(f"'{entry.name}' is listed {role} but is a {entry.ctype.__name__}. List variables.")
    return [entry for entry in entries if not entry.fixed]
