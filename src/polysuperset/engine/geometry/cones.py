"""The kinds of cone, as sets and solvers name them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from polysuperset.engine.arrays import Array

KINDS = ("zero", "nonnegative", "second_order", "exponential", "power", "semidefinite")
LINEAR_KINDS = ("zero", "nonnegative")


@dataclass(frozen=True)
class Cone:
    """A run of `count` cones, each over `size` consecutive rows s.

    zero          s == 0
    nonnegative   s >= 0
    second_order  s[0] >= norm(s[1:])
    exponential   s[1] * exp(s[0] / s[1]) <= s[2]
    power         s[0] ** parameter * s[1] ** (1 - parameter) >= abs(s[2])
    semidefinite  s is a matrix's lower triangle, row by row, with the entries off the diagonal times sqrt(2).
                  For an n by n matrix, `size` is n (n + 1) / 2.
    """

    kind: str
    size: int
    count: int = 1
    parameter: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(f"{self.kind!r} is not a kind of cone")
        if self.kind in ("exponential", "power") and self.size != 3:
            raise ValueError(f"a cone of kind {self.kind} has 3 rows, not {self.size}")
        if self.kind == "semidefinite" and self.order * (self.order + 1) != 2 * self.size:
            raise ValueError(f"{self.size} rows are not the triangle of a matrix")

    @property
    def rows(self) -> int:
        return self.size * self.count

    @property
    def order(self) -> int:
        """The side of a semidefinite cone's matrix."""
        return math.isqrt(2 * self.size)


def runs(cones: Sequence[Cone]) -> Iterator[tuple[Cone, slice]]:
    """Each run of cones that has any rows, with those rows."""
    first = 0
    for cone in cones:
        if cone.rows:
            yield cone, slice(first, first + cone.rows)
        first += cone.rows


def rows_of_kind(cones: Sequence[Cone], *kinds: str) -> Array:
    """A mask of the rows that belong to cones of these kinds."""
    chosen = np.array([cone.kind in kinds for cone in cones], dtype=bool)
    return np.repeat(chosen, np.array([cone.rows for cone in cones], dtype=np.int64))
