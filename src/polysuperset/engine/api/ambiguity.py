"""Input that can be solved as it stands, but probably means something else. Each refusal names what settles it."""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pyomo.environ as pyo

from polysuperset.engine.api.forgotten_states import check_equalities
from polysuperset.engine.arrays import Array
from polysuperset.engine.model.components import bounds_of, leaves_of, relation_of, stated_constraints, variables_of
from polysuperset.engine.model.model import Model
from polysuperset.engine.model.pairs import Pair, Uncertainty
from polysuperset.errors import InputError

NEARLY_INSIDE = 1e-5  # of a set's width: nominal values that were typed to a few digits still count as inside


def refuse_ambiguity(source: Any, model: Model, identities: Any, static: bool, pareto: bool) -> None:
    """`model` is the Pyomo model `source` as read. Under a `static` rule no variable follows the parameters."""
    read = np.zeros(len(model.uncertainty.parameters) + 1, bool)  # the last entry stands for no parameter
    read[model.slots.parameter[np.diff(model.uncertain.indptr) > 0]] = read[model.variables.parameter] = True
    check_parameters_are_used(source, model.uncertainty, read[:-1].tolist())
    check_equalities(source, model, identities, static)
    if pareto and model.uncertainty.is_random.any():
        raise InputError("pareto=True is for sets alone, but some of these parameters are random. Leave it out.")
    has_uses = pareto or model.waiting or model.variables.state.any() or model.nominal.any()
    if has_uses and not model.uncertainty.rescaled:
        _check_nominal_values(model.all_in_advance() if static else model, pareto)


def check_parameters_are_used(source: Any, uncertainty: Uncertainty, known: Sequence[bool] = ()) -> None:
    """Some entry of each listed component must reach the model. The parameters that are marked as `known` do."""
    if known and all(known):
        return
    owners = {id(parameter): parameter.parent_component() for parameter in uncertainty.parameters}
    unused = {id(owner): owner for owner in owners.values()}
    for owner in compress(owners.values(), known):
        unused.pop(id(owner), None)
    leaves = leaves_of(_expressions(source))
    while unused and (leaf := next(leaves, None)) is not None:
        if id(leaf) in owners:
            unused.pop(id(owners[id(leaf)]), None)
    for owner in unused.values():
        raise InputError(
            f"the uncertain '{owner.name}' reaches no active constraint, bound or objective. Pyomo has probably "
            "replaced it by its value, as it does in pyo.value(...) and when it initializes another Param. Use it "
            "there directly or through a pyo.Expression, or else leave it out of the uncertain parameters."
        )


def _expressions(source: Any) -> Iterable[Any]:
    for objective in source.component_data_objects(pyo.Objective, active=True):
        yield objective.expr
    for constraint, _ in stated_constraints(source):
        yield from relation_of(constraint)[:3]
    for variable in variables_of(source):
        for bounds in bounds_of(variable):
            yield from bounds


def _check_nominal_values(model: Model, pareto: bool) -> None:
    """A Param often holds a placeholder such as 0, which is harmless until something is evaluated there."""
    uncertainty = model.uncertainty
    ties = dict.fromkeys(range(len(uncertainty.pairs) * pareto), "pareto=True compares the objective there")
    for number, reason in (ties | _uses_of_nominal_values(model)).items():
        pair = uncertainty.pairs[number]
        values = uncertainty.nominal[uncertainty.starts[number] : uncertainty.starts[number + 1]]
        if not _is_plausible(pair, values):
            shown = [f"{parameter.name} = {value:.6g}" for parameter, value in zip(pair.parameters[:4], values)]
            raise InputError(
                f"the parameters' current values ({', '.join(shown)}{', ...' * (len(values) > 4)}) are not in their "
                f"set, and {reason}. Set them to nominal values in the set, such as its centre."
            )


def _uses_of_nominal_values(model: Model) -> dict[int, str]:
    """The number of each pair whose current values matter -> why, as a clause."""
    uncertainty = model.uncertainty
    reasons: dict[int, str] = {}
    if model.variables.state.any():
        entries = model.coefficients
        equation = model.equal[entries.row]
        inside = np.flatnonzero(model.variables.parameter >= 0)
        numbers = [*entries.parameter[equation].tolist(), *model.variables.parameter[inside].tolist()]
        reasons |= dict.fromkeys(numbers, "the states are solved for there")
    for sees in set(model.waiting.values()):
        reasons |= dict.fromkeys(sees, "the second stage is given its values there")
    known = {id(parameter): number for number, parameter in enumerate(uncertainty.parameters)}
    for row in np.flatnonzero(model.nominal)[::-1].tolist():
        source = model.sources[row]
        component = source.component
        parts = [component.expr] if component.ctype is pyo.Objective else []
        if component.ctype is pyo.Constraint:
            parts = list(relation_of(component)[:3])
        elif component.ctype is pyo.Var:
            parts = [component.lower, component.upper]
        numbers = [known[id(leaf)] for leaf in leaves_of(parts) if id(leaf) in known]
        reasons |= dict.fromkeys(numbers, f"'{source.name}' counts only there")
    reasons.pop(-1, None)
    return dict(zip((np.searchsorted(uncertainty.starts, list(reasons), "right") - 1).tolist(), reasons.values()))


def _is_plausible(pair: Pair, values: Array) -> bool:
    """In the set; or among finitely many scenarios, as their mean is."""
    region = pair.region
    if not np.isfinite(values).all():
        return False
    if pair.distribution is not None and not pair.distribution.is_bounded:
        return pair.distribution.allows(values)
    if region.contains(values, NEARLY_INSIDE):
        return True
    if region.points is None:
        return False
    nearest = region.affine_map.nearest_by_widths(values)
    return bool(np.isclose(values, nearest, rtol=1e-12, atol=NEARLY_INSIDE * np.ptp(region.points, axis=0)).all())
