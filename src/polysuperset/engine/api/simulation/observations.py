"""Match the columns of a table of observations to the uncertain parameters."""

from typing import Any

import numpy as np
import pandas as pd

from polysuperset.engine.model.pair_reading import aliases
from polysuperset.engine.model.pairs import Uncertainty
from polysuperset.engine.sets.labels import Labels, labelled_table, labelled_vector, match
from polysuperset.errors import InputError


def read_observations(observations: Any, uncertainty: Uncertainty) -> pd.DataFrame:
    """Finite numbers, with the observations' own index, and a column for each parameter under its name."""
    names = uncertainty.names
    table, labels = _as_table(observations, len(names))
    if not len(table):
        raise InputError("observations has no rows. Give it a row for each observation.")
    chosen = table.iloc[:, _columns(labels, table.shape[1], uncertainty)]
    for heading, kind in chosen.dtypes.items():
        if kind.kind in "mMc":
            raise InputError(f"the column {heading!r} of observations holds {kind}, not real numbers. Drop it.")
    numbers = chosen.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    for row, column in np.argwhere(~np.isfinite(numbers)):
        raise InputError(
            f"observations has '{chosen.iat[row, column]}' in row {chosen.index[row]}, column "
            f"'{chosen.columns[column]}', where a finite number belongs. Correct it, or drop the row."
        )
    return pd.DataFrame(numbers, index=table.index, columns=names)


def _as_table(observations: Any, count: int) -> tuple[pd.DataFrame, Labels]:
    """The table and its columns' labels. A flat list is one parameter's observations, or else one observation."""
    if isinstance(observations, dict) and all(np.ndim(value) == 0 for value in observations.values()):
        observations = [observations]
    try:
        table = pd.DataFrame(observations)
    except (TypeError, ValueError):
        raise InputError("observations must be a DataFrame or a matrix, with a row for each observation.") from None
    if count > 1 and table.shape[1] == 1 and np.ndim(observations) == 1:
        return table.T, labelled_vector(observations)[1]
    return table, labelled_table(observations)[2]


def _columns(labels: Labels, count: int, uncertainty: Uncertainty) -> list[int]:
    """Each parameter's column."""
    names = uncertainty.names
    found = match(labels, aliases(uncertainty), "observations")
    if found is not None:
        return found.tolist()
    if count != len(names):
        raise InputError(
            f"observations has {count} columns, but there are {len(names)} uncertain parameters. "
            f"Give one column for each, in order, or name the columns after them, such as {names[0]!r}."
        )
    if any(pair.unordered for pair in uncertainty.pairs):
        raise InputError(
            f"the parameters' index is an unordered Set, so observations needs named columns, such as {names[0]!r}."
        )
    return list(range(count))
