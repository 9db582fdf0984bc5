"""The model's rows, variables and parameters under the user's names."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from polysuperset.engine.arrays import Array
from polysuperset.engine.model.model import Model
from polysuperset.engine.model.names import names_of

MOST_NAMES = 5  # in one message
ByConstraint = dict[str, dict[str, float]]  # constraint name -> {parameter name -> value}


def listing(names: Iterable[str]) -> str:
    """A few names for a message."""
    distinct = [f"'{name}'" for name in dict.fromkeys(names)]
    more = len(distinct) - MOST_NAMES
    return ", ".join(distinct[:MOST_NAMES]) + (f" and {more} more" if more > 0 else "")


def named_parameters(
    model: Model, v: Array, rows: Iterable[int], searched: Mapping[int, Mapping[int, float]] | None = None
) -> ByConstraint:
    """The parameters of some rows: from `searched` where it has them, and otherwise from v.

    Of a ranged constraint's two rows, the later in `rows` wins.
    """
    slots = model.slots
    names = model.uncertainty.names
    values = slots.to_user(v).tolist()
    entry_names = np.array(names, dtype=object)[slots.parameter].tolist()
    starts = np.searchsorted(slots.u_row, np.arange(slots.count + 1)).tolist()
    last_rows = {(id(model.sources[row].component), model.sources[row].suffix): row for row in rows}
    named = {}
    own_names = names_of(model.sources[row].component for row in last_rows.values())
    for row, name in zip(last_rows.values(), own_names):
        if searched and row in searched:
            named[name + model.sources[row].suffix] = {
                names[number]: float(value) for number, value in searched[row].items()
            }
        elif starts[row] < starts[row + 1]:
            own = slice(starts[row], starts[row + 1])
            named[name + model.sources[row].suffix] = dict(zip(entry_names[own], values[own]))
    return named


def by_name(pairs: list[tuple[Any, float]]) -> dict[str, float]:
    return dict(zip(names_of(component for component, _ in pairs), (value for _, value in pairs)))


def user_values(model: Model, x: Array) -> list[tuple[Any, float]]:
    """Each of the user's variables with its value. A second-stage one has that at the parameters' current values."""
    values = [pair for pair in zip(model.variables.components, x.tolist()) if pair[0] is not None]
    if model.rules:
        uncertainty = model.uncertainty
        widths = np.where(uncertainty.half_width > 0, uncertainty.half_width, 1)
        deviation = (uncertainty.nominal - uncertainty.center) / widths
        for rule in model.rules:
            value = float(x[rule.variables[0]])
            if deviation.any():
                value = float(x[rule.variables] @ [deviation[list(monomial)].prod() for monomial in rule.monomials])
            values.append((rule.component, value))
    return values
