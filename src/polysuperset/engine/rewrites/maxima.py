"""Maxima and absolute values, as more rows and variables. The optimum does not change.

Take the row  r + w max(a, b) <= 0,  with w > 0. An absolute value is max(a, -a), and a minimum is -max(-a, -b).

- If the maximum is certain, it becomes a variable t with a <= t and b <= t: its epigraph.
- If it depends on the parameters, the row is split into  r + w a <= 0  and  r + w b <= 0.
- A sum of k such maxima would split into 2**k rows. If that is too many, each becomes a variable t that waits for the
  parameters. One chosen in advance would cover each maximum's own worst case, and those need not come together
  (Gorissen and den Hertog 2013).

With w < 0, or in an equality, the row is not convex. A certain maximum then becomes a variable t, and binary variables
choose a piece that t may not exceed, with a big-M from the pieces' ranges if those are moderate.

An uncertain one asks that  r + w a <= 0  or  r + w b <= 0  for each u. Often the two cannot both hold, as in
|x + u| >= 2. They then cut a connected set into closed parts that do not meet, so one of them holds on all of it, and
binary variables choose that one in advance. Any other maximum stays as the term (a + b + |a - b|) / 2, and
`has_only_kinks` tells the caller that a global search is needed.
"""

import math
from collections.abc import Collection
from itertools import combinations, product

import numpy as np

from polysuperset.engine import limits, tolerances
from polysuperset.engine.algebra.functions import FUNCTIONS
from polysuperset.engine.algebra.intervals import domain_of
from polysuperset.engine.algebra.templates import Operation
from polysuperset.engine.algebra.terms import STRIDE, Terms, accumulate, is_uncertain, nonzero, scaled
from polysuperset.engine.caching import cached
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.rewrites.builder import Builder
from polysuperset.engine.rewrites.disjunctions import Ranges

LARGEST_BIG_M = 1e7  # in multiples of a piece's largest typical term
MOST_CHOICES = 64  # rows into which a sum of maxima is split


def lift_maxima(model: Model, whole: Collection[int] = (), may_wait: bool = True, may_branch: bool = False) -> Model:
    """The model without its convex maxima. Rows keep their numbers, and more are appended.

    The `whole` rows are never split, since the mean of a maximum is not the maximum of the means. Other rows get
    waiting variables only if that leaves a linear model, for which exact recourse is better than a search of the set.
    With `may_branch`, nonconvex maxima get binary variables, unless something else is nonconvex too.
    """
    if not _has_kinks(model):
        return model
    lifted = _Lifting(model, whole, may_wait, False).finish()
    if may_branch := may_branch and _has_kinks(lifted) and has_only_kinks(model):
        lifted = _Lifting(model, whole, may_wait, True).finish()
    if may_wait and not whole and lifted.waiting and not model.waiting and not _is_linear(lifted):
        return _Lifting(model, whole, False, may_branch).finish()
    return lifted


def has_only_kinks(model: Model) -> bool:
    """Whether some terms of the rows may be nonconvex, and each of those is a maximum or an absolute value."""
    if model.convex or not _has_kinks(model):
        return False
    facts, entries = model.curvature.columns, model.coefficients
    column = entries.column
    is_convex = np.where(entries.value > 0, facts.convex[column], facts.concave[column]) & ~model.equal[entries.row]
    bent = column[~facts.affine[column] & ~(is_convex & (entries.parameter < 0))]
    return bool(len(bent)) and set(bent.tolist()) <= {*model.maxima, *_absolute_values(model)}


def _has_kinks(model: Model) -> bool:
    return bool(model.maxima) or len(model.norms.columns) > 0


def _is_linear(model: Model) -> bool:
    return not model.basis.blocks and bool(model.affine.all())


class _Lifting:
    """Expressions here are over the old basis, but for those that `_above` returns."""

    def __init__(self, model: Model, whole: Collection[int], may_wait: bool, may_branch: bool) -> None:
        self.model = model
        self.whole = set(whole)
        self.may_wait = may_wait and not model.variables.state.any()
        self.may_branch = may_branch
        self.varying = model.varying_columns | model.columns_using(model.waits)
        # The reductions see to certain absolute values, where those are convex.
        absolute = {
            column: own for column, own in _absolute_values(model).items() if may_branch or self.varying[column]
        }
        self.pieces = absolute | dict(model.maxima)
        self.heights: dict[tuple[int, int, bool], Terms] = {}  # by the column, its sign, and if it is for nominal rows
        self.counts: dict[int, int] = {}

    def finish(self) -> Model:
        model = self.model
        marked = np.zeros(len(model.variables.lower), bool)
        marked[model.basis.variable_of_column[list(model.maxima)]] = True
        self.kinked = model.columns_using(marked)
        self.kinked[list(self.pieces)] = True
        entries = model.coefficients
        chosen = np.zeros(len(model.equal), bool)
        chosen[entries.row[self.kinked[entries.column]]] = True
        chosen &= ~model.equal | self.may_branch
        if not chosen.any():
            return model

        self.builder = builder = Builder(model)
        self.same = builder.substitution()
        for row, source in enumerate(model.sources):
            builder.add_row({}, source, model.equal[row], model.nominal[row])
        builder.add_multiples(np.flatnonzero(~chosen), np.flatnonzero(~chosen), 1.0, self.same)
        for row in np.flatnonzero(chosen).tolist():
            limits.current().check()
            self._lift_row(row)
        changed = self.heights or len(builder.sources) > len(model.sources)
        return builder.finish() if changed else model

    def _lift_row(self, row: int) -> None:
        model = self.model
        builder = self.builder
        terms = builder.old_row(row)
        if model.equal[row]:
            builder.add_terms(row, self._above(terms, row, exactly=True))
            return
        is_robust = not (model.nominal[row] or row in self.whole)
        if is_robust and row != OBJECTIVE and (alternatives := self._exclusive_rows(terms, row)):
            builder.add_terms(row, alternatives.pop(0))
            for alternative in alternatives:
                builder.add_row(alternative, model.sources[row])
            return
        uncertain = self._uncertain_maxima(terms) if is_robust else []
        flat = len(uncertain) == 1 and self._count(terms) == len(self.pieces[uncertain[0]])
        if not uncertain or not (flat or self._count(terms) <= MOST_CHOICES):
            builder.add_terms(row, self._above(terms, row))
            return
        height: Terms = {}
        if row == OBJECTIVE:  # its certain terms stay, and a variable bounds the rest
            certain = {key: value for key, value in terms.items() if key < STRIDE and not self.varying[key]}
            terms = {key: value for key, value in terms.items() if key not in certain}
            height = builder.variable(builder.add_variable())
            builder.add_terms(row, self._above(certain, row) | height)
        choices = [self._above(choice, row) | scaled(height, -1.0) for choice in self._choices(terms)]
        if row != OBJECTIVE:
            builder.add_terms(row, choices.pop(0))
        for choice in choices:
            builder.add_row(choice, model.sources[row])

    def _exclusive_rows(self, terms: Terms, row: int) -> list[Terms]:
        """A big-M row for each piece of an uncertain, subtracted maximum, if the same piece must serve for all u."""
        model = self.model
        varying = [key for key in terms if self.varying[key % STRIDE]]
        if not self.may_branch or len(varying) != 1 or varying[0] not in self.pieces or terms[varying[0]] > 0:
            return []
        [column] = varying
        pieces, weight = self.pieces[column], terms[column]
        plain = ~self.varying
        plain[model.basis.variable_columns[model.variables.parameter >= 0]] = True
        is_connected = all(pair.region.convex for pair in model.uncertainty.pairs)
        if not (is_connected and all(plain[list(piece)].all() for piece in pieces) and self._has_big_m(column)):
            return []
        choices = [{key: value for key, value in terms.items() if key != column} for _ in pieces]
        for choice, piece in zip(choices, pieces):
            accumulate(choice, piece, weight)
        if not all(self._ranges.exclude_each_other(*pair) for pair in combinations(choices, 2)):
            return []
        rows = [self._above(choice, row) for choice in choices]
        for own, lead, chosen in zip(rows, self._leads(column), self._one_of(len(pieces), row)):
            accumulate(own, chosen | {0: -1.0}, -weight * lead)
        return rows

    def _one_of(self, count: int, row: int) -> list[Terms]:
        """Binary variables, of which exactly one is 1."""
        builder, model = self.builder, self.model
        chosen = [builder.variable(k) for k in builder.add_variables(count, lower=0, upper=1, integer=True)]
        total = {0: -1.0} | {key: 1.0 for own in chosen for key in own}
        builder.add_row(total, model.sources[row]._replace(sign=0.0), True, model.nominal[row])
        return chosen

    def _uncertain_maxima(self, terms: Terms) -> list[int]:
        return [key for key, value in terms.items() if value > 0 and key in self.pieces and self.varying[key]]

    def _count(self, terms: Terms) -> int:
        """The number of `_choices`."""
        maxima = self._uncertain_maxima(terms)
        for column in maxima:
            if column not in self.counts:
                self.counts[column] = sum(map(self._count, self.pieces[column]))
        return math.prod(self.counts[column] for column in maxima)

    def _choices(self, terms: Terms) -> list[Terms]:
        """Sums whose maximum is `terms`: one for each way to choose a piece of each uncertain maximum."""
        maxima = self._uncertain_maxima(terms)
        rest = {key: value for key, value in terms.items() if key not in maxima}
        options = [[choice for piece in self.pieces[column] for choice in self._choices(piece)] for column in maxima]
        choices = []
        for chosen in product(*options):
            choices.append(dict(rest))
            for column, piece in zip(maxima, chosen):
                accumulate(choices[-1], piece, terms[column])
        return choices

    def _above(self, terms: Terms, row: int, exactly: bool = False) -> Terms:
        """An expression over the new basis that is at least `terms`, and equal for the best of the new variables."""
        weights: dict[int, Terms] = {}  # of each kinked column, as a sum over the parameters
        out: Terms = {}
        for key, value in nonzero(terms).items():
            column = key % STRIDE
            if self.kinked[column]:
                weights.setdefault(column, {})[key - column] = value
            else:
                accumulate(out, self.same.term(key), value)
        for column, weight in weights.items():
            sign = 0 if exactly or (self.varying[column] and is_uncertain(weight)) else self._sign(weight, row)
            self.builder.table.multiply(weight, self._column(column, sign, row), 1.0, out)
        return out

    def _sign(self, weight: Terms, row: int) -> int:
        """The sign that a sum of the row's parameters has all over their bounding box; 0 if it has none."""
        numbers = np.array([key // STRIDE - 1 for key in weight if key], dtype=np.int64)
        if not len(numbers):
            return 1 if weight[0] > 0 else -1
        slopes = np.array([value for key, value in weight.items() if key])
        if self.model.uncertainty.is_unbounded[numbers].any():  # the row's slots then hold only a part of the support
            ends = slopes * np.array(self.model.uncertainty.extent)[:, numbers]
            least, most = weight.get(0, 0.0) + np.sort(ends, axis=0).sum(axis=1)
            return int(least >= 0) - int(most <= 0)
        places = self.model.slots.position(np.full(len(numbers), row), numbers)
        middle = weight.get(0, 0.0) + slopes @ self.model.slots.center[places]
        swing = (1 - tolerances.ROUNDED_SUM) * abs(slopes) @ self.model.half_width[places]
        return int(middle >= swing) - int(middle <= -swing)

    def _column(self, column: int, sign: int, row: int) -> Terms:
        """What stands for an old column whose weight has this sign."""
        nominal = bool(self.model.nominal[row])
        waits = self.varying[column] and not nominal
        if sign > 0:
            is_lifted = not waits or self.may_wait or row in self.whole
        else:
            is_lifted = self.may_branch and not self.varying[column]
        if column in self.pieces and is_lifted and (sign > 0 or self._has_big_m(column)):
            if (column, sign, nominal) not in self.heights:
                self.heights[column, sign, nominal] = self._height(column, sign, waits, row)
            return self.heights[column, sign, nominal]
        if sign and not waits and (outer := self._rising_function(column, sign)):
            operation, operand = outer
            inner = nonzero(scaled(self._above(scaled(operand, sign), row), sign))
            return {self.builder.table.apply(operation, inner): 1.0}
        return self.same.term(column)

    def _height(self, column: int, sign: int, waits: bool, row: int) -> Terms:
        """A variable that is at least the maximum if its sign is positive, at most if negative, and else equal."""
        builder, pieces = self.builder, self.pieces[column]
        height = builder.variable(builder.add_variable(sees=self.model.uncertainty.varying if waits else ()))
        source, nominal = self.model.sources[row]._replace(sign=0.0), self.model.nominal[row]
        for piece in pieces if sign >= 0 else ():
            builder.add_row(self._above(piece, row) | scaled(height, -1.0), source, nominal=nominal)
        if sign <= 0:
            for piece, lead, own in zip(pieces, self._leads(column), self._one_of(len(pieces), row)):
                terms = self._above(scaled(piece, -1.0), row) | height | scaled(own, lead)
                accumulate(terms, {0: -lead}, 1.0)  # height <= piece + lead (1 - chosen)
                builder.add_row(nonzero(terms), source, nominal=nominal)
        return height

    def _has_big_m(self, column: int) -> bool:
        """Bounds that are far beyond the pieces' typical terms are idle. An M from those would drown the pieces."""
        typical = max(
            abs(value) * self.model.sizes[key] for piece in self.pieces[column] for key, value in piece.items()
        )
        return max(self._leads(column)) <= LARGEST_BIG_M * typical

    def _leads(self, column: int) -> list[float]:
        """For each piece of a maximum, the most that another can exceed it by."""

        def lead(piece: Terms, other: Terms) -> float:
            difference = dict(other)
            accumulate(difference, piece, -1.0)
            return self._ranges.highest_of(nonzero(difference))

        return [max(lead(piece, other) for other in self.pieces[column]) for piece in self.pieces[column]]

    @cached
    def _ranges(self) -> Ranges:
        return Ranges(self.model, soft=np.isin(np.arange(len(self.model.equal)), list(self.whole)))

    def _rising_function(self, column: int, sign: int) -> tuple[Operation, Terms] | None:
        """The column as f(operand), if f rises from there on in the direction `sign`, as in max(0, x)**2."""
        if column not in self.builder.uses:
            return None
        block, use = self.builder.uses[column]
        assert block.template.shape is not None
        operation, (inner, *_) = block.template.shape
        if operation == "product" or any(leaf != "variable" for leaf, _ in inner[1] or [inner]):
            return None
        columns = self.model.basis.variable_columns[block.variables[use]].tolist()
        operand: Terms = {}
        if inner[0] == "variable":
            operand = {columns[0]: 1.0}
        elif inner[0] == "sum":
            operand = nonzero(dict(zip([0, *columns], block.constants[use].tolist())))
        if isinstance(operation, str):
            rises = FUNCTIONS[operation].trend == "rising"
        elif operation % 2 == 0:
            operand = operand if self._is_nonnegative(operand) else scaled(operand, -1.0)
            rises = operation > 0 and sign > 0 and self._is_nonnegative(operand)
        else:
            rises = operation > 0
        return (operation, operand) if operand and rises and self._keeps_domain(operation, operand, sign) else None

    def _keeps_domain(self, operation: Operation, operand: Terms, sign: int) -> bool:
        """Whether f(operand) is defined wherever f is for an operand that has moved in the direction `sign`."""
        low, high = domain_of(operation)
        if sign < 0:
            return high == math.inf
        return low == -math.inf or (low <= 0 and self._is_nonnegative(operand))

    def _is_nonnegative(self, terms: Terms) -> bool:
        """By the signs of the terms alone."""

        def holds(column: int) -> bool:
            if column in self.pieces:
                return any(map(self._is_nonnegative, self.pieces[column]))
            variable = self.model.basis.variable_of_column[column]
            return not column or (variable >= 0 and self.model.variables.lower[variable] >= 0)

        return all(value > 0 and holds(column) for column, value in terms.items())


def _absolute_values(model: Model) -> dict[int, tuple[Terms, ...]]:
    """The pieces of each, by its column."""
    norms = model.norms
    single = np.bincount(norms.owner, minlength=len(norms.columns)) == 1
    pieces: dict[int, tuple[Terms, ...]] = {}
    for part in np.flatnonzero(single[norms.owner]).tolist():
        span = slice(*norms.parts.indptr[part : part + 2])
        inside = dict(zip(norms.parts.indices[span].tolist(), norms.parts.data[span].tolist()))
        pieces[int(norms.columns[norms.owner[part]])] = inside, scaled(inside, -1.0)
    return pieces
