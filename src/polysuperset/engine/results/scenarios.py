"""The parameter values that decided an answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from polysuperset.engine.arrays import Array
from polysuperset.engine.model.naming import ByConstraint
from polysuperset.engine.model.pairs import Uncertainty


@dataclass(frozen=True, kw_only=True)
class DecidingScenarios:
    """A table that is kept row by row, since each of a year's hourly constraints has only its own hour's parameters."""

    sets: tuple[Mapping[str, float], ...] = ()  # for each uncertainty set: its parameters' names -> nominal values
    rows: Mapping[Any, Mapping[str, float]] = field(default_factory=dict)  # label -> {column -> value}

    @classmethod
    def of(
        cls, uncertainty: Uncertainty, rows: ByConstraint | Array, columns: list[str] | None = None
    ) -> "DecidingScenarios":
        """From worst cases by constraint, or from whole points. Those may have other `columns` than the parameters."""
        names, nominal, starts = uncertainty.names, uncertainty.nominal.tolist(), uncertainty.starts.tolist()
        table: Mapping[Any, Mapping[str, float]]
        if isinstance(rows, np.ndarray):
            table = {number: dict(zip(columns or names, row)) for number, row in enumerate(rows.tolist())}
        else:
            table = rows
        return cls(
            sets=tuple(dict(zip(names[first:end], nominal[first:end])) for first, end in zip(starts, starts[1:])),
            rows=table,
        )

    def table(self) -> pd.DataFrame:
        """Each distinct row once. A set that a row does not touch is at its nominal values; other gaps are NaN."""
        frame = pd.DataFrame(list(self.rows.values()), index=list(self.rows), dtype=float)
        names = [name for own in self.sets for name in own]
        extra = frame.columns.difference(names, sort=False).tolist()
        values = frame.reindex(columns=[*names, *extra]).to_numpy(float, copy=True)
        first = 0
        for own in self.sets:
            block = values[:, first : first + len(own)]
            block[np.isnan(block).all(axis=1)] = list(own.values())
            first += len(own)
        table = pd.DataFrame(values, index=frame.index, columns=[*names, *extra])
        return table if extra else table[~table.duplicated()]
