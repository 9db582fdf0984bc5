"""The big-M form of a disjunction: a row g(x, u) <= 0 that counts only if y = 1 becomes g(x, u) <= M (1 - y).

M is an upper limit on g by interval arithmetic, over the variables' bounds and the sets' bounding boxes. Bounds that
the other constraints imply count too.
"""

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra import intervals
from polysuperset.engine.algebra.intervals import Interval, weighted_sums
from polysuperset.engine.algebra.templates import Operation, fold
from polysuperset.engine.algebra.terms import STRIDE, Terms, accumulate, nonzero, scaled
from polysuperset.engine.arrays import Array, join, row_numbers, sum_by
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.rewrites.builder import Builder
from polysuperset.errors import InputError

PROPAGATIONS = 3  # passes in which the rows that always hold tighten the variables' bounds
SPARE = 0.01  # of M, so that a row which is switched off is slack, and takes no share of a shadow price


def big_m(model: Model, soft: Array | None = None) -> Model:
    """The model with no conditions. Rows keep their numbers, and the other side of each equality is appended.

    The rows marked as `soft` may be broken, as a chance constraint may, so they imply no bound.
    """
    if not model.conditions:
        return model
    ranges = Ranges(model, soft)
    builder = Builder(model)
    builder.copy_rows(range(len(model.equal)))
    for row, condition in model.conditions.items():
        columns = model.basis.variable_columns[list(condition.indicators)]
        for sign in (1.0, -1.0) if model.equal[row] else (1.0,):
            highest, slopes = ranges.highest(row, sign, columns)
            if not np.isfinite(highest):
                if condition.relaxed:
                    continue
                raise ranges.refusal(row, sign)
            target = row
            if sign < 0:
                target = builder.add_row({}, model.sources[row]._replace(sign=-1.0), nominal=model.nominal[row])
                builder.add_multiples(np.array([target]), np.array([row]), -1.0)
            builder.equal[row] = False
            weights = max(highest, 0) * (1 + SPARE) - slopes  # of y - 1, in place of the row's own slope in each y
            places = builder.places[list(condition.indicators)].tolist()
            keys = [0, *(builder.table.variable_columns[place] for place in places)]
            builder.add_terms(target, dict(zip(keys, [-weights.sum(), *weights])))
    return builder.finish()


class Ranges:
    """Intervals for the columns of psi, and for each term of each row: a column times a weight that is affine in u.

    They hold at every feasible point. The rows marked as `soft` imply none.
    """

    def __init__(self, model: Model, soft: Array | None) -> None:
        self.model = model
        parameters = Interval(*model.uncertainty.extent)
        low, high = np.append(parameters.low, 1.0), np.append(parameters.high, 1.0)
        self.factors = Interval(low, high, np.zeros(len(low), bool))  # each parameter, and last the number 1
        entries = model.coefficients
        codes, term = np.unique(entries.row * model.basis.size + entries.column, return_inverse=True)
        self.row, self.column = np.divmod(codes, model.basis.size)
        self.starts = np.searchsorted(self.row, np.arange(len(model.equal) + 1))
        self.weights = weighted_sums(np.zeros(len(codes)), entries.value, term, _at(self.factors, entries.parameter))
        number = model.variables.parameter
        self.lower = np.where(number >= 0, np.append(parameters.low, 0)[number], model.variables.lower)
        self.upper = np.where(number >= 0, np.append(parameters.high, 0)[number], model.variables.upper)
        self._evaluate()
        always = ~model.nominal if soft is None else ~(model.nominal | soft)
        always[[OBJECTIVE, *model.conditions]] = False
        for _ in range(PROPAGATIONS):
            before = join([self.lower, self.upper])
            self._tighten(always)
            if np.array_equal(before, join([self.lower, self.upper])):
                break
            self._evaluate()

    def _evaluate(self) -> None:
        basis = self.model.basis
        self.psi = psi = Interval(np.ones(basis.size), np.ones(basis.size), np.zeros(basis.size, bool))
        psi.low[basis.variable_columns] = self.lower
        psi.high[basis.variable_columns] = self.upper

        def record(columns: Array, found: Interval) -> None:
            for known, part in zip(psi, found):
                known[columns] = part

        def record_nonlinear_terms() -> None:
            for block in basis.blocks:
                assert block.template.shape is not None
                leaves = (_at(psi, basis.variable_columns[variables]) for variables in block.variables.T)
                record(block.columns[:, 0], fold(block.template.shape, leaves, iter(block.constants.T), _combine))

        record_nonlinear_terms()
        for variables, rows in self.model.definitions.batches:
            owner = row_numbers(rows)
            terms = _at(psi, rows.indices)
            sums = weighted_sums(np.zeros(len(variables)), rows.data, owner, terms)
            undefined = sum_by(owner, terms.undefined, len(variables)) > 0
            record(basis.variable_columns[variables], sums._replace(undefined=undefined))
            record_nonlinear_terms()
        self.terms = intervals.apply("product", [self.weights, _at(psi, self.column)])

    def _tighten(self, rows: Array) -> None:
        """In one of these rows, w x + rest <= 0 gives w x <= -(the least of the rest)."""
        model = self.model
        variable = model.basis.variable_of_column[self.column]
        plain = (variable >= 0) & (self.weights.low == self.weights.high) & (self.weights.low != 0)
        for sign, least, chosen in ((1, self.terms.low, rows), (-1, -self.terms.high, rows & model.equal)):
            endless = np.isinf(least)
            finite = np.where(endless, 0, least)
            rest = sum_by(self.row, finite, len(rows))[self.row] - finite
            usable = plain & chosen[self.row] & (sum_by(self.row, endless, len(rows))[self.row] == endless)
            weight = sign * self.weights.low[usable]
            limit = -rest[usable] / weight
            np.minimum.at(self.upper, variable[usable][weight > 0], limit[weight > 0])
            np.maximum.at(self.lower, variable[usable][weight < 0], limit[weight < 0])
        self.lower = np.minimum(self.lower, self.upper)  # if they cross, the model is infeasible whatever M is

    def highest_of(self, terms: Terms) -> float:
        """An upper limit on an expression."""
        weights = np.array(list(terms.values()))
        numbers, columns = np.divmod(np.array(list(terms), int), STRIDE)
        own = intervals.apply("product", [_at(self.factors, numbers - 1), _at(self.psi, columns)])
        return np.inf if own.undefined.any() else float(weights @ np.where(weights > 0, own.high, own.low))

    def exclude_each_other(self, first: Terms, second: Terms) -> bool:
        """Whether the sum of two expressions is positive by more than rounding, so that both cannot be at most zero."""
        negated = scaled(first, -1.0)
        accumulate(negated, second, -1.0)
        constants = abs(first.get(0, 0.0)) + abs(second.get(0, 0.0))
        return self.highest_of(nonzero(negated)) < -tolerances.ROUNDED_SUM * constants

    def highest(self, row: int, sign: float, indicators: Array) -> tuple[float, Array]:
        """An upper limit on sign * row with the indicators' columns at 1, and its certain slope in each of those."""
        span = slice(self.starts[row], self.starts[row + 1])
        own = (self.column[span] == indicators[:, None]) & (self.weights.low[span] == self.weights.high[span])
        slopes = sign * np.where(own, self.weights.low[span], 0).sum(axis=1)
        return float(self._highs(span, sign)[~own.any(axis=0)].sum() + slopes.sum()), slopes

    def _highs(self, span: slice, sign: float) -> Array:
        highs = self.terms.high[span] if sign > 0 else -self.terms.low[span]
        return np.where(self.terms.undefined[span], np.inf, highs)

    def refusal(self, row: int, sign: float) -> InputError:
        model = self.model
        span = slice(self.starts[row], self.starts[row + 1])
        term = self.starts[row] + int(np.argmax(~np.isfinite(self._highs(span, sign))))
        subject = f"'{model.sources[row].name}' is in a disjunct, so it needs a limit for when that is not chosen"
        names = []
        for k in model.variables_in(self.column[term]).tolist():
            if (component := model.variables.components[k]) is not None:
                names.append(f"'{component.name}'")
                rises = sign * self.weights.low[term] > 0 or sign * self.weights.high[term] > 0
                linear = model.basis.variable_columns[k] == self.column[term]
                if self.upper[k] == np.inf and (rises or not linear):
                    return InputError(f"{subject}, but '{component.name}' has no upper bound. Give it one.")
                if self.lower[k] == -np.inf:
                    return InputError(f"{subject}, but '{component.name}' has no lower bound. Give it one.")
        if not names or np.isinf(self.weights.magnitude[term]):
            return InputError(f"{subject}, but a random parameter has no bound. Give it a bounded support=.")
        return InputError(
            f"{subject}, but its term in {', '.join(names)} may be undefined or infinite within the bounds. "
            "Tighten them, or write the term in a variable of its own whose bounds keep it defined."
        )


def _at(table: Interval, places: Array) -> Interval:
    return Interval(*(part[places] for part in table))


def _combine(operation: Operation, children: list[Interval], weights: list[Array]) -> Interval:
    if operation != "sum":
        return intervals.apply(operation, children)
    owner = np.tile(np.arange(len(weights[0])), len(children))
    terms = Interval(*(join([child[end] for child in children]) for end in (0, 1)))
    sums = weighted_sums(weights[0], join(weights[1:]), owner, terms)
    return sums._replace(undefined=np.any([child.undefined for child in children], axis=0))
