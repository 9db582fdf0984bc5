"""A cone program under construction."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polysuperset.engine.arrays import Array, join, matrix, sum_by
from polysuperset.engine.backends.cone_program import Cone, ConeProgram
from polysuperset.engine.cones.sums import Sums


class NoConeForm(Exception):
    """The term in `column`, or else the set of the robust rows' `slot`, cannot be written with cones."""

    def __init__(self, *, column: int | None = None, slot: int | None = None) -> None:
        super().__init__()
        self.column = column
        self.slot = slot


@dataclass(frozen=True, kw_only=True, eq=False)
class Built:
    program: ConeProgram
    variable_of_column: Array  # -1 for a column that the program does without


class ConeBuilder:
    """Collects columns, and sums of them that must lie in cones. Column 0 is the constant."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower = lower
        self.upper = upper
        self._rows: list[Sums] = []
        self._cones: list[Cone] = []
        self._height = 0

    def new_columns(self, count: int, lower: float = -np.inf) -> Array:
        first = len(self.lower)
        self.lower = np.concatenate([self.lower, np.full(count, lower)])
        self.upper = np.concatenate([self.upper, np.full(count, np.inf)])
        return first + np.arange(count)

    def new(self, count: int) -> Sums:
        """New free variables."""
        return Sums.of_columns(self.new_columns(count))

    def add(self, cones: Sequence[Cone], rows: Sums) -> Array:
        """Return the numbers of the new rows."""
        if rows.count:
            self._rows.append(rows)
            self._cones += cones
            self._height += rows.count
        return np.arange(self._height - rows.count, self._height)

    def zero(self, rows: Sums) -> Array:
        return self.add([Cone("zero", rows.count)], rows)

    def nonnegative(self, rows: Sums) -> Array:
        return self.add([Cone("nonnegative", rows.count)], rows)

    def cones(self, kind: str, parts: Sequence[Sums], parameter: float | None = None) -> None:
        """A cone for each k, which holds sum k of each of the parts."""
        size = len(parts)
        count = parts[0].count
        places = np.arange(size * count).reshape(count, size).T.ravel()
        self.add([Cone(kind, size, count, parameter)], Sums.stacked(parts).into(places, size * count))

    def mean_above(self, first: Sums, second: Sums, share: float, value: Sums) -> None:
        """first ** share * second ** (1 - share) >= |value|."""
        if share == 1:
            self.cones("second_order", [first, value])
        elif share == 0.5:
            self.cones("second_order", [first + second, first - second, value * 2])
        else:
            self.cones("power", [first, second, value], share)

    def norms(self, heads: Sums, parts: Sums, owner: Array) -> tuple[Array, Array]:
        """Each head is at least the Euclidean norm of the parts that it owns. Return the rows of both."""
        everything = join([np.arange(heads.count), owner], int)
        places = np.argsort(np.argsort(everything, kind="stable"))
        cones = [Cone("second_order", size) for size in np.bincount(everything).tolist()]
        rows = self.add(cones, Sums.stacked([heads, parts]).into(places, len(places)))[places]
        return rows[: heads.count], rows[heads.count :]

    def build(self, cost: Sums, squared: Sums, integer: Array, kept: Array) -> Built:
        """Minimize the one sum `cost`, plus the weighted squares of the columns in the one sum `squared`.

        The columns `integer` are whole numbers. Those in `kept` get variables even if no row uses them.
        """
        rows = Sums.stacked(self._rows)
        used = np.zeros(len(self.lower), bool)
        used[join([rows.column, cost.column, squared.column, kept], int)] = True
        used[0] = False
        variable = np.where(used, np.cumsum(used) - 1, -1)
        count = int(used.sum())
        constant = rows.column == 0
        varying = rows.where(~constant)
        whole = np.zeros(len(used), bool)
        whole[integer] = True
        curved = variable[squared.column]
        program = ConeProgram(
            cost=sum_by(cost.column, cost.value, len(used))[used],
            matrix=matrix(varying.value, varying.row, variable[varying.column], (rows.count, count)),
            offset=sum_by(rows.row[constant], rows.value[constant], rows.count),
            cones=self._cones,
            lower=self.lower[used],
            upper=self.upper[used],
            integer=whole[used],
            quadratic=matrix(2 * squared.value, curved, curved, (count, count)) if len(curved) else None,
        )
        return Built(program=program, variable_of_column=variable)
