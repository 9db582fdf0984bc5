"""PyROS's arguments: read with PyROS's own defaults and checks, and turned into options of `ps.solve`."""

import logging
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo
from pyomo.common.config import ConfigValue
from pyomo.contrib import pyros
from pyomo.contrib.pyros.config import pyros_config

from polysuperset.engine.model.pair_reading import in_order_of
from polysuperset.engine.sets import UncertaintySet, as_set
from polysuperset.errors import InputError

# Taken as they come, so that a script which names a solver that is not installed still runs.
SUBSOLVERS = ("local_solver", "global_solver", "backup_local_solvers", "backup_global_solvers")
# These steer PyROS's search or its debugging files, and cannot change an answer.
WITHOUT_EFFECT = (
    "bypass_local_separation",
    "keepfiles",
    "subproblem_file_directory",
    "subproblem_format_options",
    "symbolic_solver_labels",
)
HONOURED = (
    "first_stage_variables",
    "second_stage_variables",
    "uncertain_params",
    "uncertainty_set",
    "nominal_uncertain_param_vals",
    "objective_focus",
    "decision_rule_order",
    "solve_master_globally",
    "separation_priority_order",
    "robust_feasibility_tolerance",
    "bypass_global_separation",
    "time_limit",
    "max_iter",
    "load_solution",
    "progress_logger",
    "tee",
)
RULES = ("static", "affine", "quadratic")  # by decision_rule_order
NO_ITERATION_LIMIT = 1_000_000


def read_config(arguments: dict[str, Any]) -> Any:
    """PyROS's `ConfigDict` for these keyword arguments, which take precedence over their own `options` entry."""
    config = pyros_config()
    for name in (*SUBSOLVERS, "uncertainty_set"):
        default = config[name]
        del config[name]
        config.declare(name, ConfigValue(default=default))
    given = dict(arguments.get("options") or {}) | {name: arguments[name] for name in arguments.keys() - {"options"}}
    for name, value in given.items():
        if name not in config:
            raise InputError(f"{name!r} is not an argument of PyROS's solve. Choose among {', '.join(config)}.")
        default = config[name]
        try:
            config[name] = value
        except (ValueError, TypeError) as error:
            raise InputError(f"{name} is not valid: {' '.join(str(error).split())}") from None
        if name not in SUBSOLVERS + WITHOUT_EFFECT + HONOURED and config[name] != default:
            raise InputError(f"{name} is not supported, and ignoring it could change the answer. Leave it out.")
    if config.bypass_local_separation and config.bypass_global_separation:
        raise InputError("bypass_local_separation and bypass_global_separation cannot both be True. Leave one out.")
    return config


def nominal_values(config: Any) -> list[float]:
    """The nominal value of each uncertain parameter, checked to be a point of the set."""
    parameters = config.uncertain_params
    region = config.uncertainty_set
    if not isinstance(region, pyros.UncertaintySet | UncertaintySet):
        raise InputError(f"uncertainty_set must be one of PyROS's sets or of ours, not a {type(region).__name__}.")
    if region.dim != len(parameters):
        raise InputError(
            f"uncertainty_set has dimension {region.dim}, but uncertain_params has {len(parameters)} entries. "
            "Give the set one coordinate for each parameter."
        )
    values = config.nominal_uncertain_param_vals or [_current_value(parameter) for parameter in parameters]
    if len(values) != len(parameters):
        raise InputError(
            f"nominal_uncertain_param_vals has {len(values)} entries, but uncertain_params has {len(parameters)}. "
            "Give one value for each parameter."
        )
    try:
        point = [float(pyo.value(value)) for value in values]
    except (TypeError, ValueError):
        raise InputError(f"nominal_uncertain_param_vals must be a list of numbers, not {values!r}.") from None
    if not _holds(region, parameters, point):
        raise InputError(
            f"the nominal point {point} is not in uncertainty_set. "
            "Pass a point of the set as nominal_uncertain_param_vals."
        )
    return point


def _holds(region: Any, parameters: list[Any], point: list[float]) -> bool:
    if isinstance(region, pyros.UncertaintySet):
        with suppress(NotImplementedError):  # a user's subclass may lack the test
            return bool(region.point_in_set(point))
    ours = as_set(region)
    value_of = pyo.ComponentMap(zip(parameters, point))
    return ours.contains([value_of[parameter] for parameter in in_order_of(ours.labels, parameters)])


def _current_value(parameter: Any) -> float:
    fixed_by_bounds = parameter.is_variable_type() and not parameter.fixed
    value = pyo.value(parameter.lower if fixed_by_bounds else parameter, exception=False)
    if value is None:
        raise InputError(f"'{parameter.name}' has no value. Give it one, or pass nominal_uncertain_param_vals.")
    return value


def solve_options(config: Any) -> dict[str, Any]:
    """The options of `ps.solve`, apart from the roles of the variables and constraints."""
    return {
        "objective": config.objective_focus.name,
        "pareto": False,
        "globally": config.solve_master_globally,
        "max_iter": NO_ITERATION_LIMIT if config.max_iter == -1 else config.max_iter,
        "time_limit": config.time_limit,
        "verbose": config.tee,
        "progress": None if config.progress_logger.isEnabledFor(logging.INFO) else False,
    }
