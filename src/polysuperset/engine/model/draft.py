"""A `Model` in the making: variables and rows are added to a draft, which is then frozen."""

import math
from collections.abc import Container, Sequence
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.terms import STRIDE, Terms, TermTable
from polysuperset.engine.arrays import Array, run_starts
from polysuperset.engine.model.model import Coefficients, Condition, Model, Rule, Source, Variables
from polysuperset.engine.model.pairs import Uncertainty
from polysuperset.errors import InputError


class Declaration(NamedTuple):
    """What is known of one variable. The default is a free one that is chosen in advance."""

    lower: float = -math.inf
    upper: float = math.inf
    start: float = math.nan
    integer: bool = False
    state: bool = False


class Draft:
    """Expressions are `Terms` over `table`, which multiplies them and applies functions. Row 0 is the objective."""

    def __init__(self, uncertainty: Uncertainty) -> None:
        self.uncertainty = uncertainty
        self.table = TermTable()
        self.declared: dict[int, Declaration] = {}  # by the variable's place in x
        self.waiting: dict[int, tuple[int, ...]] = {}  # as in `Model`
        self.conditions: dict[int, Condition] = {}
        self.sources: list[Source] = []
        self.equal: list[bool] = []
        self.nominal: list[bool] = []
        self._rows: list[int] = []  # those that came one at a time, each as its number, its length and its sign
        self._keys: list[int] = []  # their entries
        self._values: list[float] = []
        self._batches: list[tuple[Array, Array, Array]] = []  # the rows, keys and values of the others

    def add_variable(self, component: Any = None, sees: tuple[int, ...] = (), **declaration: Any) -> int:
        """The place in x of a new variable, with the fields of a `Declaration`. It waits if it `sees` parameters."""
        place = len(self.table.components)
        self.table.new_variable(component)
        if declaration:
            self.declared[place] = Declaration(**declaration)
        if sees:
            self.waiting[place] = sees
        return place

    def add_variables(self, count: int, **declaration: Any) -> range:
        """The places of several variables of our own, all declared alike."""
        places = range(len(self.table.components), len(self.table.components) + count)
        self.table.new_variables(count)
        self.declared.update(dict.fromkeys(places, Declaration(**declaration)))
        return places

    def variable(self, place: int) -> Terms:
        """x[place] as an expression."""
        return {self.table.variable_columns[place]: 1.0}

    def add_row(self, terms: Terms, source: Source, equal: bool = False, nominal: bool = False, sign: int = 1) -> int:
        """Add the row sign * terms <= 0, or terms == 0, and return its number."""
        terms = self.table.unbundled(terms)
        self._rows += len(self.sources), len(terms), sign
        self._keys += terms
        self._values += terms.values()
        self.sources.append(source)
        self.equal.append(equal)
        self.nominal.append(nominal)
        return len(self.sources) - 1

    def add_terms(self, row: int, terms: Terms) -> None:
        """Add an expression to an existing row."""
        terms = self.table.unbundled(terms)
        self.add_entries(np.full(len(terms), row), np.fromiter(terms, np.int64), np.fromiter(terms.values(), float))

    def add_entries(self, rows: Array, keys: Array, values: Array) -> None:
        """Add values[k] times the term keys[k] to the existing row rows[k]. Repeated terms add up."""
        self._batches.append((rows, keys, values))

    def freeze(
        self, sense: int, convex: bool | None, undivided: Container[int] = (), rules: Sequence[Rule] = ()
    ) -> Model:
        if not self.table.components:
            self.table.new_variable()  # nothing to choose, but the constraints can still hold or fail
        rows, keys, values = self.summed_entries()
        for row in rows[~np.isfinite(values)]:
            raise InputError(f"constraint '{self.sources[row].name}' contains a NaN or an infinity. Correct the data.")
        kept = values != 0
        factor, column = np.divmod(keys[kept], np.int64(STRIDE))
        basis, definitions, norms = self.table.finish(column)
        return Model.of(
            Coefficients(row=rows[kept], parameter=factor - 1, column=column, value=values[kept]),
            undivided,
            variables=self._variables(),
            basis=basis,
            definitions=definitions,
            norms=norms,
            maxima=dict(self.table.maxima),
            waiting=dict(self.waiting),
            conditions=dict(self.conditions),
            rules=tuple(rules),
            uncertainty=self.uncertainty,
            equal=np.array(self.equal, dtype=bool),
            nominal=np.array(self.nominal, dtype=bool),
            sources=tuple(self.sources),
            sense=sense,
            convex=convex,
        )

    def summed_entries(self) -> tuple[Array, Array, Array]:
        """Rows, keys and values, with each term of a row once. What cancels down to rounding is zero."""
        numbers, lengths, signs = np.array(self._rows, np.int64).reshape(-1, 3).T
        values = np.fromiter(self._values, float, len(self._values)) * signs.repeat(lengths)
        single = numbers.repeat(lengths), np.fromiter(self._keys, np.int64, len(values)), values
        if not self._batches:
            return single
        rows, keys, values = (np.concatenate(parts) for parts in zip(single, *self._batches))
        if not len(rows):
            return single
        parts = rows, *np.divmod(keys, np.int64(STRIDE))
        codes = np.ravel_multi_index(parts, [int(part.max()) + 1 for part in parts])
        order = np.argsort(codes, kind="stable")
        firsts = run_starts(codes[order])
        sums = np.add.reduceat(values[order], firsts)
        sums[abs(sums) < tolerances.ROUNDING * np.add.reduceat(abs(values[order]), firsts)] = 0
        return rows[order[firsts]], keys[order[firsts]], sums

    def _variables(self) -> Variables:
        count = len(self.table.components)
        declarations = map(self.declared.get, range(count), repeat(Declaration()))
        fields = np.fromiter(chain.from_iterable(declarations), float, count * len(Declaration._fields))
        lower, upper, start, integer, state = fields.reshape(count, -1).T.copy()
        parameter = np.full(count, -1, dtype=np.int64)
        for number, variable in self.table.parameter_variables.items():
            parameter[variable] = number
            start[variable] = self.uncertainty.nominal[number]
        return Variables(
            components=tuple(self.table.components),
            lower=lower,
            upper=upper,
            start=start,
            integer=integer.astype(bool),
            state=state.astype(bool),
            parameter=parameter,
        )
