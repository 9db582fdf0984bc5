"""Read and check the arguments `uncertainty` and `first_superset`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.distributions import Distribution
from polysuperset.engine.distributions.reading import as_distribution
from polysuperset.engine.model.components import entries_of
from polysuperset.engine.model.names import names_of
from polysuperset.engine.model.pairs import FirstSuperset, Pair, Uncertainty
from polysuperset.engine.sets import UncertaintySet, as_set
from polysuperset.engine.sets.labels import Labels, Names, match
from polysuperset.errors import InputError

SUPERSET_SHORTFALL = 1e-6  # of a set's width: a first superset that misses by less is enlarged, and not refused


def read_uncertainty(model: Any, uncertainty: Any) -> Uncertainty:
    if isinstance(uncertainty, Uncertainty):
        return uncertainty
    usage = "uncertainty must be a list of (parameters, set) pairs, such as [(model.u, ps.Box([0, 0], [1, 1]))]."
    if isinstance(uncertainty, str | dict) or hasattr(uncertainty, "ctype") or not hasattr(uncertainty, "__iter__"):
        raise InputError(usage)
    root = model.model()
    pairs = []
    seen = set()
    for item in _listed(uncertainty):
        if not isinstance(item, tuple | list) or len(item) != 2 or isinstance(item[0], UncertaintySet | Distribution):
            raise InputError(usage)
        parameters = _parameters(item[0], root)
        for parameter in parameters:
            if id(parameter) in seen:
                raise InputError(
                    f"the uncertain parameter '{parameter.name}' is listed twice. "
                    "List it once; to keep it inside two sets, intersect them with &."
                )
            seen.add(id(parameter))
        try:
            pairs.append(_pair(parameters, as_distribution(item[1]) or as_set(item[1]), _has_order(item[0])))
        except InputError as error:
            raise InputError(f"the set for {_label(parameters)}: {error}") from None
    return Uncertainty(pairs=tuple(pairs))


def scaled(uncertainty: Uncertainty, factor: float) -> Uncertainty:
    pairs = tuple(replace(pair, region=as_set(pair.region).scaled(factor)) for pair in uncertainty.pairs)
    return Uncertainty(pairs=pairs, rescaled=True)


def aliases(uncertainty: Uncertainty) -> Names:
    """What the parameters answer to in a table: their own names and indices, and their sets' labels."""
    labels = [(pair.distribution or pair.region).labels or [None] * pair.region.dim for pair in uncertainty.pairs]
    return Names.of_parameters(uncertainty.names, [label for own in labels for label in own])


def _listed(pairs: Any) -> list[Any]:
    """A bare (parameters, set) pair stands for a list of one."""
    items = list(pairs)
    return [items] if _is_pair(items) and not _is_pair(items[0]) else items


def _is_pair(item: Any) -> bool:
    """Its second member is neither parameters nor another pair."""
    if not isinstance(item, tuple | list) or len(item) != 2:
        return False
    return not hasattr(item[1], "__iter__") and not hasattr(item[1], "ctype")


def _has_order(listed: Any) -> bool:
    """False if the parameters come from an unordered index, whose order may change from one run to the next."""
    if isinstance(listed, list | tuple):
        return all(map(_has_order, listed))
    if isinstance(listed, IndexedComponent_slice):
        listed = pyo.Reference(listed)
    if not hasattr(listed, "index_set") or not listed.is_indexed():
        return True
    index = listed.index_set()
    return not index.isfinite() or index.isordered() or len(index) == 1


def _parameters(listed: Any, root: Any) -> list[Any]:
    parameters = entries_of(listed, root, "as uncertain")
    if not parameters:
        raise InputError("a pair in uncertainty lists no parameters. Remove it, or list the parameters of its set.")
    for entry in parameters:
        if entry.ctype is not pyo.Param and not (entry.ctype is pyo.Var and entry.fixed):
            kind = "free variable" if entry.ctype is pyo.Var else entry.ctype.__name__
            raise InputError(f"'{entry.name}' is listed as uncertain but is a {kind}. Use a mutable Param.")
    return parameters


def _pair(parameters: list[Any], region: UncertaintySet | Distribution, has_order: bool) -> Pair:
    if region.dim != len(parameters):
        raise InputError(
            f"{region!r} has dimension {region.dim}, but there are {len(parameters)} parameters. "
            "Give the set one coordinate for each parameter."
        )
    unordered = not has_order and region.labels is None
    if (
        not has_order
        and not region.exchangeable
        and (_positions(region.labels, parameters) is None or region.partly_labelled)
    ):
        raise InputError(
            "the parameters' index is an unordered Set, so they cannot be matched by position. "
            "Label the set's data with that index, as in a dict, or declare the Set with ordered=True."
        )
    ordered = in_order_of(region.given_labels, parameters)
    if region.partly_labelled and any(ours is not theirs for ours, theirs in zip(ordered, parameters)):
        raise InputError(
            f"the labels of {region!r} are in another order than the parameters, so the order of its plain part is "
            "unclear. Label that part too, or put the labelled data in the parameters' order."
        )
    if isinstance(region, Distribution):
        return Pair(parameters=tuple(ordered), region=region.region, unordered=unordered, distribution=region)
    _ = region.affine_map  # building it finds an empty or unbounded set
    return Pair(parameters=tuple(ordered), region=region, unordered=unordered)


def in_order_of(labels: Labels, parameters: list[Any]) -> list[Any]:
    """The parameters in the order of a set's coordinates."""
    positions = _positions(labels, parameters)
    return parameters if positions is None else [parameters[k] for k in np.argsort(positions)]


def _positions(labels: Labels, parameters: list[Any]) -> Array | None:
    return None if labels is None else match(labels, Names.of_parameters(names_of(parameters)), "it")


def _label(parameters: Any) -> str:
    if len(parameters) > 4:
        return f"'{parameters[0].name}', '{parameters[1].name}', ..., '{parameters[-1].name}'"
    return ", ".join(f"'{parameter.name}'" for parameter in parameters)


def read_supersets(model: Any, uncertainty: Uncertainty, supersets: Any) -> dict[int, FirstSuperset]:
    """The user's first supersets by the number of their pair, checked to contain their sets."""
    if supersets is None:
        return {}
    usage = "first_superset must be a list of (parameters, Box or Polytope) pairs, with parameters as in uncertainty."
    if not isinstance(supersets, list | tuple):
        raise InputError(usage)
    numbers = {frozenset(map(id, pair.parameters)): number for number, pair in enumerate(uncertainty.pairs)}
    given = {}
    for item in _listed(supersets):
        if not isinstance(item, list | tuple) or len(item) != 2 or not isinstance(item[1], UncertaintySet):
            raise InputError(usage)
        parameters = _parameters(item[0], model.model())
        halfspaces = item[1].halfspaces()
        if halfspaces is None or item[1].dim != len(parameters):
            raise InputError(usage)
        number = numbers.get(frozenset(map(id, parameters)))
        if number is None:
            raise InputError(usage)
        pair = uncertainty.pairs[number]
        names = Names.of_parameters(names_of(pair.parameters), pair.region.labels or [None] * len(parameters))
        columns = match(item[1].labels, names, "the first superset")
        if columns is None:
            position = {id(parameter): k for k, parameter in enumerate(parameters)}
            columns = np.array([position[id(parameter)] for parameter in pair.parameters])
        given[number] = _normalized(pair, halfspaces[0][:, columns], halfspaces[1])
    return given


def _normalized(pair: Pair, A: Array, b: Array) -> FirstSuperset:
    affine_map = pair.region.affine_map
    normals = A @ affine_map.T
    offsets = b - A @ affine_map.center
    lengths = np.linalg.norm(normals, axis=1)
    support_value = affine_map.normalized.support(normals)[1]
    if (support_value - offsets > SUPERSET_SHORTFALL * lengths + tolerances.ROUNDED_SUM * abs(b)).any():
        raise InputError(
            f"the first superset for {_label(pair.parameters)} does not contain its set. Enlarge it, or leave it out."
        )
    kept = lengths > 0
    return FirstSuperset(
        normals=normals[kept] / lengths[kept, None],
        offsets=np.maximum(offsets, support_value)[kept] / lengths[kept],
    )
