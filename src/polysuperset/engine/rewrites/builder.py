"""Build one `Model` from another: keep some of its variables, add more, and copy its rows under substitutions.

A copy of the second stage at the scenario u, for example, is

    builder = Builder(model, without=model.waits)
    copies = {k: builder.variable(builder.copy_variable(k)) for k in model.waiting}
    builder.copy_rows(rows, builder.substitution(copies, fixed_at(u)))
    master = builder.finish()

Expressions are `Terms`. `accumulate` adds them, and `builder.table` multiplies them and applies functions.
"""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from polysuperset.engine import limits
from polysuperset.engine.algebra.basis import Block
from polysuperset.engine.algebra.templates import fold
from polysuperset.engine.algebra.terms import STRIDE, Terms, accumulate, is_constant, is_uncertain, nonzero
from polysuperset.engine.arrays import Array, join
from polysuperset.engine.caching import cached
from polysuperset.engine.model.draft import Draft
from polysuperset.engine.model.model import Model, Rule
from polysuperset.engine.model.pairs import Uncertainty


def parameter(number: int) -> Terms:
    """u[number] as an expression."""
    return {STRIDE * (1 + number): 1.0}


def fixed_at(u: Array) -> dict[int, Terms]:
    """The `parameters` of a substitution that fixes all of them."""
    return {number: {0: value} for number, value in enumerate(u.tolist())}


class Builder(Draft):
    """A draft that starts with no rows, and with the variables of `model` in their order.

    Those marked in `without` are left out, and each substitution must say what stands for them. If `uncertainty` is
    given, it is the new model's, and a parameter that is not substituted keeps its number.
    """

    def __init__(self, model: Model, without: Array | None = None, uncertainty: Uncertainty | None = None) -> None:
        super().__init__(model.uncertainty if uncertainty is None else uncertainty)
        self.model = model
        kept = model.variables.parameter < 0
        kept[model.definitions.variables] = False
        if without is not None:
            kept &= ~without
        self.places = np.where(kept, np.cumsum(kept) - 1, -1)  # of each old variable in the new x; -1 if it has none
        self.shared: dict[int, Terms] = {0: {0: 1.0}}  # the old columns that a substitution leaves alone
        for k, column in zip(np.flatnonzero(kept).tolist(), model.basis.variable_columns[kept].tolist()):
            self.shared[column] = self.variable(self.copy_variable(k, model.waiting.get(k, ())))

    def copy_variable(self, k: int, sees: tuple[int, ...] = ()) -> int:
        """The place of a new variable with the name, bounds, start and kind of the old x[k]."""
        old = self.model.variables
        return self.add_variable(
            old.components[k],
            sees,
            lower=old.lower[k],
            upper=old.upper[k],
            start=old.start[k],
            integer=old.integer[k],
            state=old.state[k],
        )

    def substitution(
        self, variables: Mapping[int, Terms] | None = None, parameters: Mapping[int, Terms] | None = None
    ) -> "Substitution":
        """Read the old x[k] as variables[k], and the old u[p] as parameters[p]. All else stands for itself."""
        return Substitution(self, variables or {}, parameters or {})

    def copy_rows(self, rows: Iterable[int] | Array, substitution: "Substitution | None" = None) -> Array:
        """Add some old rows, in the order given, and return their new numbers."""
        rows = np.fromiter(rows, np.int64)
        first = len(self.sources)
        self.sources += [self.model.sources[row] for row in rows.tolist()]
        self.equal += self.model.equal[rows].tolist()
        self.nominal += self.model.nominal[rows].tolist()
        self.add_multiples(first + np.arange(len(rows)), rows, 1.0, substitution)
        return first + np.arange(len(rows))

    def add_multiples(
        self, targets: Array, rows: Array, weights: Array | float, substitution: "Substitution | None" = None
    ) -> None:
        """Add weights[k] times the old row rows[k] to the new row targets[k]. Each distinct term is rewritten once."""
        limits.current().check()
        substitution = substitution or self.substitution()
        starts, keys, values = self.entries
        owner, entry = _spans(starts, rows)
        distinct, which = np.unique(keys[entry], return_inverse=True)
        images = [self.table.unbundled(substitution.term(key)) for key in distinct.tolist()]
        new_keys = np.fromiter(chain.from_iterable(images), np.int64)
        new_values = np.fromiter(chain.from_iterable(image.values() for image in images), float)
        parent, part = _spans(np.cumsum([0, *map(len, images)]), which)
        scaled = values[entry] * np.broadcast_to(weights, len(rows))[owner]
        self.add_entries(targets[owner[parent]], new_keys[part], scaled[parent] * new_values[part])

    def old_row(self, row: int) -> Terms:
        """A row of the old model, over its own basis."""
        starts, keys, values = self.entries
        span = slice(starts[row], starts[row + 1])
        return dict(zip(keys[span].tolist(), values[span].tolist()))

    def finish(self, rules: Sequence[Rule] = (), undivided: Container[int] | None = None) -> Model:
        """The new model. It keeps the old one's rules, and gains `rules`. More may be added, and finished again."""
        old = self.model
        kept = [replace(rule, variables=self.places[rule.variables]) for rule in old.rules]
        return self.freeze(old.sense, old.convex, old.undivided if undivided is None else undivided, [*kept, *rules])

    @cached
    def entries(self) -> tuple[Array, Array, Array]:
        """The old rows as `Terms` laid end to end: where each row starts, the keys, and the values."""
        old = self.model.coefficients
        order = np.argsort(old.row, kind="stable")
        starts = np.searchsorted(old.row[order], np.arange(len(self.model.equal) + 1))
        return starts, (STRIDE * (1 + old.parameter) + old.column)[order], old.value[order]

    @cached
    def uses(self) -> dict[int, tuple[Block, int]]:
        """The block of each old nonlinear column, and its row there."""
        blocks = self.model.basis.blocks
        return {column: (block, use) for block in blocks for use, column in enumerate(block.columns[:, 0].tolist())}

    @cached
    def definitions(self) -> dict[int, Terms]:
        """What the column of each old defined variable stands for, over the old basis."""
        defined = self.model.definitions
        columns = self.model.basis.variable_columns[defined.variables].tolist()
        spans = map(slice, defined.rows.indptr, defined.rows.indptr[1:])
        return {
            column: dict(zip(defined.rows.indices[span].tolist(), defined.rows.data[span].tolist()))
            for column, span in zip(columns, spans)
        }


class Substitution:
    """Writes expressions over the old basis as expressions over the new one.

    A function of constants that is undefined, such as log(u) at u = 0, raises ValueError or OverflowError.
    """

    def __init__(self, builder: Builder, variables: Mapping[int, Terms], parameters: Mapping[int, Terms]) -> None:
        model = builder.model
        self._builder = builder
        self._table = builder.table
        self._parameters = parameters
        self._own = {int(model.basis.variable_columns[k]): terms for k, terms in variables.items()}
        marked = model.variables.parameter >= 0
        for k, number in zip(np.flatnonzero(marked).tolist(), model.variables.parameter[marked].tolist()):
            self._own[int(model.basis.variable_columns[k])] = self._parameter(number)
        marked[join([list(variables)], int)] = True
        self._changed = model.columns_using(marked)

    def row(self, row: int) -> Terms:
        return self.terms(self._builder.old_row(row))

    def terms(self, old: Terms) -> Terms:
        out: Terms = {}
        for key, value in old.items():
            accumulate(out, self.term(key), value)
        return out

    def term(self, key: int) -> Terms:
        """An old column, or a parameter times one. The caller must not change what is returned."""
        if key < STRIDE:
            return self._column(key)
        out: Terms = {}
        self._table.multiply(self._parameter(key // STRIDE - 1), self._column(key % STRIDE), 1.0, out)
        return out

    def _parameter(self, number: int) -> Terms:
        return self._parameters[number] if number in self._parameters else parameter(number)

    def _column(self, column: int) -> Terms:
        known = self._own if self._changed[column] else self._builder.shared
        if column not in known:
            known[column] = self._rewritten(column)
        return known[column]

    def _rewritten(self, column: int) -> Terms:
        builder = self._builder
        model = builder.model
        if column in model.maxima:
            return self._table.maximum([self.terms(piece) for piece in model.maxima[column]])
        if column in builder.definitions:
            terms = nonzero(self.terms(builder.definitions[column]))
            short = self._changed[column] and len(terms) <= self._table.largest_term
            return terms if short or is_constant(terms) or is_uncertain(terms) else {self._table.define(terms): 1.0}
        block, use = builder.uses[column]
        assert block.template.shape is not None
        leaves = map(self._column, model.basis.variable_columns[block.variables[use]].tolist())
        return fold(block.template.shape, leaves, iter(block.constants[use].tolist()), self._table.combine)


def _spans(starts: Array, chosen: Array) -> tuple[Array, Array]:
    """The positions from starts[k] up to starts[k + 1], for each chosen k in turn: whose each is, and the position."""
    lengths = starts[chosen + 1] - starts[chosen]
    owner = np.repeat(np.arange(len(chosen)), lengths)
    return owner, np.arange(len(owner)) + (starts[chosen] - np.cumsum(lengths) + lengths)[owner]
