"""Finitely many parameter vectors."""

from typing import Any

import pandas as pd

from polysuperset.engine.arrays import Array
from polysuperset.engine.caching import read_only
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.hull import point_constraints
from polysuperset.engine.sets.arguments import probability_vector, table
from polysuperset.engine.sets.base import UncertaintySet
from polysuperset.engine.sets.labels import labelled_table, labels_in, order_of
from polysuperset.errors import InputError


class Scenarios(UncertaintySet):
    """These points only, and not the points between them.

    Args:
        points: A table with a row for each scenario; a DataFrame's columns label the set. A flat list holds the values
            of one parameter.
        probabilities: One for each row, or a set of such vectors such as a `Divergence`. The scenarios are then random.

    >>> days = Scenarios([[80, 40], [100, 70], [120, 50]])
    >>> days.support([0, 1]).tolist(), days.contains([90, 55])
    ([100.0, 70.0], False)
    """

    def __init__(self, points: Any, probabilities: Any = None) -> None:
        self._table, self.labels = table("Scenarios", "points", points)
        self.dim = self._table.shape[1]
        self.probabilities: Array | UncertaintySet | None
        if probabilities is None:
            self.probabilities = None
            return
        rows = labels_in(points.index) if isinstance(points, pd.Series) else labelled_table(points)[1]
        if isinstance(probabilities, UncertaintySet):
            self.probabilities = probabilities
            count, labels = probabilities.dim, probabilities.labels
        else:
            self.probabilities, labels = probability_vector("Scenarios", probabilities)
            count = len(self.probabilities)
        if count != len(self._table):
            raise InputError(
                f"Scenarios: there are {len(self._table)} points but {count} probabilities. Give each one."
            )
        self._table = read_only(self._table[order_of(rows, labels, "Scenarios: the index of points")])

    def refuse_if_random(self, action: str) -> None:
        if self.probabilities is not None:
            raise InputError(f"scenarios with probabilities cannot be {action}. Change the points, or leave those out.")

    def _points(self) -> Array:
        return self._table

    def as_constraints(self) -> Constraints:
        return point_constraints(self._table)

    def _scaled(self, center: Array, factor: float) -> "Scenarios":
        return Scenarios(self._table + (factor - 1) * (self._table - center))

    def marginal(self, coordinates: Array) -> "Scenarios":
        return Scenarios(self._table[:, coordinates])

    def _extent(self) -> tuple[Array, Array]:
        return self._table.min(axis=0), self._table.max(axis=0)

    def _stated_center(self) -> Array:
        return self._table.mean(axis=0)

    def _details(self) -> dict[str, Any]:
        return {"points": len(self._table)}
