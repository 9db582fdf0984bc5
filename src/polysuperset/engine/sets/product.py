"""Sets made of other sets, which some of PyROS's translate to."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from polysuperset.engine.arrays import Array, join
from polysuperset.engine.geometry.caching import cached, read_only
from polysuperset.engine.geometry.constraints import Constraints, LinearRows, combine, joined
from polysuperset.engine.sets.arguments import numbers
from polysuperset.engine.sets.base import UncertaintySet
from polysuperset.errors import InputError

MOST_POINTS = 1_000_000


class Image(UncertaintySet):
    """origin + matrix @ w, for auxiliary w in a convex set that holds zero."""

    def __init__(self, name: str, origin: ArrayLike, matrix: ArrayLike, inner: UncertaintySet) -> None:
        self._kind = name
        self._origin = numbers(name, "the origin", origin)
        self._matrix = numbers(name, "the data", matrix, ndim=2)
        self._inner = inner
        self.dim = len(self._origin)

    @property
    def _name(self) -> str:
        return f"{self._kind}(dim={self.dim})"

    def as_constraints(self) -> Constraints:
        inner = self._inner._constraints
        width = self.dim + inner.width
        moved = inner.placed(np.arange(self.dim, width), self.dim, width)
        link = sp.hstack(
            [sp.eye_array(self.dim), -sp.csr_array(self._matrix), sp.csr_array((self.dim, inner.width - inner.dim))]
        )
        return replace(moved, rows=joined([LinearRows.of(link, self._origin, equal=True), moved.rows], width))

    def _stated_center(self) -> Array:
        return self._origin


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
