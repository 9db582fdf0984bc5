"""Batches of affine expressions. A small counterpart takes hundreds of steps, and SciPy's overhead would dominate."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.intervals import Interval, greatest
from polysuperset.engine.arrays import (
    Array,
    Matrix,
    join,
    largest_by,
    ranges,
    row_numbers,
    sum_by,
    unique_inverse,
)
from polysuperset.engine.caching import cached


@dataclass(kw_only=True, eq=False)  # a frozen one takes twice as long to build
class Sums:
    """`count` sums. Entry k adds value[k] times column column[k] to sum row[k]. Column 0 is the constant 1."""

    count: int
    row: Array
    column: Array
    value: Array

    @classmethod
    def of_matrix(cls, rows: Matrix) -> "Sums":
        return cls(count=rows.shape[0], row=row_numbers(rows), column=rows.indices.astype(np.int64), value=rows.data)

    @classmethod
    def of_columns(cls, columns: Array) -> "Sums":
        return cls(count=len(columns), row=np.arange(len(columns)), column=columns, value=np.ones(len(columns)))

    @classmethod
    def ones(cls, count: int) -> "Sums":
        return cls.of_columns(np.zeros(count, np.int64))

    @classmethod
    def stacked(cls, parts: Sequence["Sums"]) -> "Sums":
        if len(parts) == 1:
            return parts[0]
        starts = list(accumulate((part.count for part in parts), initial=0))
        return cls(
            count=starts[-1],
            row=join([part.row + start for part, start in zip(parts, starts)], int),
            column=join([part.column for part in parts], int),
            value=join([part.value for part in parts]),
        )

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            count=self.count,
            row=np.concatenate([self.row, other.row]),
            column=np.concatenate([self.column, other.column]),
            value=np.concatenate([self.value, other.value]),
        )

    def __mul__(self, factors: Any) -> "Sums":
        """By one number, or by one for each sum."""
        return self.with_values(self.value * (factors[self.row] if np.ndim(factors) else factors))

    def __neg__(self) -> "Sums":
        return self.with_values(-self.value)

    def __sub__(self, other: "Sums") -> "Sums":
        return self + -other

    def with_values(self, value: Array) -> "Sums":
        return Sums(count=self.count, row=self.row, column=self.column, value=value)

    def where(self, kept: Array) -> "Sums":
        """Only some of the entries."""
        return Sums(count=self.count, row=self.row[kept], column=self.column[kept], value=self.value[kept])

    def into(self, rows: Array, count: int) -> "Sums":
        """`count` new sums, with sum k added into rows[k]."""
        return Sums(count=count, row=rows[self.row], column=self.column, value=self.value)

    def take(self, rows: Array) -> "Sums":
        """Some of the sums, in any order and any number of times."""
        lengths = self.lengths[rows]
        owner = np.arange(len(rows)).repeat(lengths)
        entries = self._order[ranges(self.starts[rows], lengths)]
        return Sums(count=len(rows), row=owner, column=self.column[entries], value=self.value[entries])

    def merged(self, noise: float = tolerances.ROUNDING) -> "Sums":
        """With the entries sorted, one for each place, and none that cancelled down to `noise`."""
        stride = self.column.max(initial=0) + 1
        places, place = unique_inverse(self.row * stride + self.column)
        value = sum_by(place, self.value, len(places))
        kept = abs(value) > noise * sum_by(place, abs(self.value), len(places))
        return Sums(count=self.count, row=places[kept] // stride, column=places[kept] % stride, value=value[kept])

    def least(self, lower: Array, upper: Array) -> Array:
        """The least value of each sum, with the columns within these bounds."""
        terms = Interval(lower[self.column], upper[self.column])
        return -sum_by(self.row, greatest(-self.value, terms), self.count)

    def having(self, marked: Array) -> Array:
        """Which sums have a marked entry."""
        return np.bincount(self.row[marked], minlength=self.count) > 0

    @cached
    def lengths(self) -> Array:
        return np.bincount(self.row, minlength=self.count)

    @cached
    def starts(self) -> Array:
        """Where each sum begins, once the entries are sorted."""
        return self.lengths.cumsum() - self.lengths

    @cached
    def largest(self) -> Array:
        """The largest unsigned coefficient of each sum."""
        return largest_by(self.row, abs(self.value), self.count)

    @cached
    def _order(self) -> Array:
        return self.row.argsort(kind="stable")


@dataclass(frozen=True, kw_only=True, eq=False)
class Multiples:
    """Sum k is factor[k] times sum k of `units`, which is the same as sum first[k] of `units`."""

    units: Sums  # the largest coefficient of each is 1 or -1
    factor: Array  # zero for an empty sum
    first: Array

    @classmethod
    def of(cls, sums: Sums) -> "Multiples":
        """The entries of `sums` must be sorted, with none zero."""
        factor = np.zeros(sums.count)
        filled = sums.lengths > 0
        factor[filled] = np.sign(sums.value[sums.starts[filled]]) * sums.largest[filled]
        units = sums.with_values(sums.value / factor[sums.row])
        [used] = filled.nonzero()
        columns = np.arange(units.column.max(initial=0) + 1)
        keys = [sum_by(units.row, units.value * probe(columns, seed)[units.column], units.count) for seed in (0, 1)]
        first = np.full(sums.count, filled.argmin() if len(used) < sums.count else 0)  # the empty ones are alike
        first[used] = used[first_alike(keys[0][used], keys[1][used])]
        return cls(units=units, factor=factor, first=first)


def probe(numbers: Array, seed: int) -> Array:
    """A value in [1, 2) for each number, with no pattern. Sums that agree at two such points are taken to be alike."""
    return 1 + (40000 * np.sin(numbers + seed / 7 + 0.5)) % 1


def first_alike(keys: Array, checks: Array) -> Array:
    """For each item, one item that stands for all those with the same key and check, up to rounding."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    new = np.ones(len(keys), bool)
    new[1:] = ordered[1:] - ordered[:-1] > tolerances.SAME_SUM * (1 + abs(ordered[1:]))
    first = np.empty(len(keys), np.int64)
    first[order] = order[new][np.cumsum(new) - 1]
    confirmed = abs(checks - checks[first]) <= tolerances.SAME_SUM * (1 + abs(checks))
    return np.where(confirmed, first, np.arange(len(keys)))
