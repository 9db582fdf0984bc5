"""Positive semidefinite matrices."""

from functools import lru_cache
from typing import Any

import numpy as np

from polysuperset.engine.arrays import Array, matrix
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.sets.arguments import whole_number
from polysuperset.engine.sets.base import UncertaintySet


class PSD(UncertaintySet):
    """The entries, row by row, of a symmetric positive semidefinite matrix. It is bounded only in an intersection.

    Args:
        n: The matrix's number of rows. The set has n * n coordinates.

    >>> import polysuperset as ps
    >>> correlations = PSD(2) & ps.Box([1, -2, -2, 1], [1, 2, 2, 1])
    >>> correlations.support([0, 1, 0, 0]).round(4).tolist()
    [1.0, 1.0, 1.0, 1.0]
    """

    def __init__(self, n: int) -> None:
        self.n = whole_number("PSD", "n", n)
        self.dim = self.n**2

    def as_constraints(self) -> Constraints:
        return _constraints(self.n)

    @property
    def _name(self) -> str:
        return f"PSD({self.n})"


@lru_cache(maxsize=64)
def _constraints(n: int) -> Constraints:
    def entries(i: Array, j: Array, factors: Any = 1.0) -> Any:
        return matrix(factors * np.ones(len(i)), np.arange(len(i)), i * n + j, (len(i), n * n))

    i, j = np.tril_indices(n, -1)
    symmetry = ("zero", entries(i, j) - entries(j, i), 0)
    i, j = np.tril_indices(n)
    return Constraints.of_cones(n * n, symmetry, ("semidefinite", entries(i, j, np.where(i == j, 1, 2**0.5)), 0))
