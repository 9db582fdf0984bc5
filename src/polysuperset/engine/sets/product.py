"""The Cartesian product of sets, which one of PyROS's translates to."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from polysuperset.engine.arrays import Array, join
from polysuperset.engine.caching import cached, read_only
from polysuperset.engine.geometry.constraints import Constraints, combine
from polysuperset.engine.sets.base import UncertaintySet
from polysuperset.errors import InputError

MOST_POINTS = 1_000_000


class Product(UncertaintySet):
    """Each part ranges over its own coordinates, whatever the others do."""

    def __init__(self, parts: Sequence[UncertaintySet]) -> None:
        self.parts = list(parts)
        self.dim = sum(part.dim for part in parts)
        self._places = np.split(np.arange(self.dim, dtype=np.int64), np.cumsum([part.dim for part in parts])[:-1])

    @property
    def _name(self) -> str:
        return f"CartesianProductSet({', '.join(part._name for part in self.parts)})"

    def as_constraints(self) -> Constraints:
        return combine(self.dim, [part._constraints for part in self.parts], self._places)

    def _stated_center(self) -> Array:
        return join([part._center() for part in self.parts])

    def _points(self) -> Array | None:
        return self._combinations

    @cached
    def _combinations(self) -> Array | None:
        lists = [part.points for part in self.parts if part.points is not None]
        if len(lists) < len(self.parts):
            return None
        if (count := math.prod(map(len, lists))) > MOST_POINTS:
            raise InputError(
                f"{self._name} has {count} scenarios. Give each of its sets to ps.solve as a pair of its own."
            )
        return read_only(np.array([np.concatenate(choice) for choice in itertools.product(*lists)]))

    def _nonconvex_contains(self, u: Array, tol: float) -> bool:
        return all(part.contains(u[place], tol) for part, place in zip(self.parts, self._places))

    def _nonconvex_sample(self, count: int, rng: np.random.Generator) -> Array:
        return np.hstack([part.sample(count, int(rng.integers(2**31))) for part in self.parts])
