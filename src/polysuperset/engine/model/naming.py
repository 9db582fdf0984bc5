"""The model's rows, variables and parameters under the user's names."""

from collections.abc import Iterable, Mapping
from operator import add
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


def row_names(model: Model) -> list[str]:
    """The `name` of each row's source."""
    components, suffixes, _ = zip(*model.sources)
    ids = list(map(id, components))
    distinct = dict(zip(ids, components))
    names = dict(zip(distinct, names_of(distinct.values())))
    return list(map(add, map(names.__getitem__, ids), suffixes))


def named_parameters(
    model: Model,
    v: Array,
    rows: Iterable[int],
    searched: Mapping[int, Mapping[int, float]] | None = None,
    labels: list[str] | None = None,
) -> ByConstraint:
    """The parameters of some rows: from `searched` where it has them, and otherwise from v.

    Of a ranged constraint's two rows, the later in `rows` wins. `labels` are the `row_names`, if they are at hand.
    """
    slots = model.slots
    names = model.uncertainty.names
    values = slots.to_user(v).tolist()
    entry_names = np.array(names, dtype=object)[slots.parameter].tolist()
    starts = slots.u_row.searchsorted(np.arange(slots.count + 1)).tolist()
    named = {}
    for name, row in {labels[row] if labels else model.sources[row].name: row for row in rows}.items():
        if searched and row in searched:
            named[name] = {names[number]: float(value) for number, value in searched[row].items()}
        elif (first := starts[row]) < (end := starts[row + 1]):
            named[name] = dict(zip(entry_names[first:end], values[first:end]))
    return named


def by_name(pairs: list[tuple[Any, float]]) -> dict[str, float]:
    return dict(zip(names_of([component for component, _ in pairs]), [value for _, value in pairs]))


def user_values(model: Model, x: Array) -> list[tuple[Any, float]]:
    """Each of the user's variables with its value. A second-stage one has that at the parameters' current values."""
    values = [pair for pair in zip(model.variables.components, x.tolist()) if pair[0] is not None]
    alike = {rule.monomials: rule for rule in model.rules}
    factors = {key: rule.factors(model.uncertainty, model.uncertainty.nominal) for key, rule in alike.items()}
    return values + [(rule.component, float(x[rule.variables] @ factors[rule.monomials])) for rule in model.rules]
