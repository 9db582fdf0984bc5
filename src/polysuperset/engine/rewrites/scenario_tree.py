"""The deterministic equivalent of a staged model, for some of its scenarios.

Each scenario u has its own copy of the waiting variables and the states, and of the rows that use them. Two scenarios
share the copy of a variable if they agree in all that it sees, which is non-anticipativity. The other rows keep their
sets. With every point of a finite set this is the problem itself. With any fewer points of any set it is a relaxation,
since each policy gives it a feasible point: so its optimum is a bound for every policy. A Benders cut, which is a
weighted sum of one scenario's rows, keeps it a relaxation.
"""

import math
from bisect import bisect_right
from collections.abc import Callable

import numpy as np

from polysuperset.engine.algebra.terms import STRIDE, Terms, accumulate, scaled
from polysuperset.engine.arrays import Array, join
from polysuperset.engine.caching import cached
from polysuperset.engine.model.draft import Declaration
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.model.second_stage import following, rows_using, staged_point
from polysuperset.engine.rewrites.builder import Builder, Substitution, fixed_at
from polysuperset.errors import InputError


def undefined_at(model: Model, numbers: Array, values: Array) -> InputError:
    """For a scenario at which a function of the parameters with these numbers has no value."""
    where = ", ".join(f"{model.uncertainty.names[k]} = {value:.6g}" for k, value in zip(numbers[:8], values))
    return InputError(
        f"the model is undefined at {where}, whatever the variables are. "
        "Drop that scenario, or shrink the set to where its logarithms, roots and quotients exist."
    )


class ScenarioTree:
    """It only grows, so a variable or a row keeps its number from one `finish` to the next."""

    def __init__(self, model: Model, nominal: Array) -> None:
        """`nominal` is the scenario at which the nominal rows hold, if any of those has a following variable."""
        self.before = model
        self.followers = np.flatnonzero(following(model))
        self.scenarios: list[Array] = []
        self.copies: list[Array] = []  # for each scenario, the places of its followers in the new x
        self._builder = builder = Builder(model, without=following(model))
        self.places = builder.places
        self._first_stage = builder.substitution()
        self._staged = rows_using(model, following(model))
        self._copy_of: dict[tuple[int, bytes], int] = {}
        self._written: set[tuple[int, bytes]] = set()
        self._substitutions: list[Substitution] = []
        self._policy: Callable[[Array], Array] | None = None
        self._cost_rows: list[int] = []
        self._finished: Model | None = None
        self._first_rows: list[int] = []  # of each scenario
        self._latest_copy = np.zeros(len(model.equal), np.int64)  # of each row
        self.cuts: dict[int, tuple[Array, Array]] = {}  # by row: the scenario, and the weights of the model's rows

        # The cost that no scenario changes stays in the objective. A variable, the height, bounds the rest.
        self._cost = builder.old_row(OBJECTIVE)
        self._height = -1
        if self._staged[OBJECTIVE]:
            varies = model.columns_using(following(model)) | model.varying_columns
            steady = {key: value for key, value in self._cost.items() if key < STRIDE and not varies[key]}
            self._cost = {key: value for key, value in self._cost.items() if key not in steady}
            self._height = builder.add_variable(lower=self._least_cost())
            objective = self._first_stage.terms(steady) | builder.variable(self._height)
            builder.add_row(objective, model.sources[OBJECTIVE])
        builder.copy_rows(np.flatnonzero(~self._staged))
        self.has_nominal = bool((self._staged & model.nominal).any())  # then it is the first scenario
        if self.has_nominal:
            self.add(nominal, is_nominal=True)

    def _least_cost(self) -> float:
        """By the variables' bounds alone. A solver that knows one need not first rule out an unbounded model."""
        model = self.before
        keys = np.fromiter(self._cost, np.int64)
        if (keys >= STRIDE).any() or ((variables := model.basis.variable_of_column[keys]) < 0).any():
            return -math.inf
        weights = np.fromiter(self._cost.values(), float)
        return float(
            weights @ np.where(weights > 0, model.variables.lower[variables], model.variables.upper[variables])
        )

    @cached
    def _sees(self) -> list[tuple[int, ...]]:
        everything = self.before.uncertainty.varying
        return [self.before.waiting.get(k, everything) for k in self.followers.tolist()]

    @cached
    def _stages(self) -> list[tuple[Array, Array]]:
        """The rows that are copied, in groups: a mask of the parameters that they depend on, and their numbers."""
        model = self.before
        rows = np.flatnonzero(self._staged & ~model.nominal)
        rows = rows[rows != OBJECTIVE]
        depends = np.zeros((len(model.equal), len(model.uncertainty.parameters)), bool)
        for sees in set(self._sees):
            marked = np.zeros(len(model.variables.lower), bool)
            marked[self.followers[[own == sees for own in self._sees]]] = True
            depends[np.ix_(rows_using(model, marked), np.array(sees, int))] = True
        entries = model.coefficients
        depends[entries.row[entries.parameter >= 0], entries.parameter[entries.parameter >= 0]] = True
        for number in model.variables.parameter[model.variables.parameter >= 0].tolist():
            depends[rows_using(model, model.variables.parameter == number), number] = True
        groups: dict[bytes, list[int]] = {}
        for row in rows.tolist():
            groups.setdefault(depends[row].tobytes(), []).append(row)
        return [(depends[own[0]], np.array(own)) for own in groups.values()]

    def add(self, u: Array, is_nominal: bool = False) -> None:
        model, builder = self.before, self._builder
        self._finished = None
        u = u + 0.0  # so that -0.0 has the bytes of 0.0
        seen = {sees: u[list(sees)].tobytes() for sees in set(self._sees)}
        start = model.variables.start if self._policy is None else self._policy(u)
        copies = []
        for k, sees in zip(self.followers.tolist(), self._sees):
            if (k, seen[sees]) not in self._copy_of:
                self._copy_of[k, seen[sees]] = place = builder.copy_variable(k)
                builder.declared[place] = builder.declared[place]._replace(state=False, start=start[k])
            copies.append(self._copy_of[k, seen[sees]])
        substitution = builder.substitution(
            dict(zip(self.followers.tolist(), map(builder.variable, copies))), fixed_at(u)
        )
        rows = [own for group, (used, own) in enumerate(self._stages) if self._is_new(group, u[used])]
        if is_nominal:
            rows.append(1 + np.flatnonzero((self._staged & model.nominal)[1:]))
        first = len(builder.nominal)
        try:
            self._latest_copy[join(rows, int)] = builder.copy_rows(join(rows, int), substitution)
            builder.nominal[first:] = [False] * (len(builder.nominal) - first)
            if self._staged[OBJECTIVE] and (is_nominal if model.nominal[OBJECTIVE] else self._is_new(-1, u)):
                terms = substitution.terms(self._cost) | scaled(builder.variable(self._height), -1.0)
                self._cost_rows.append(builder.add_row(terms, model.sources[OBJECTIVE]))
        except (ValueError, OverflowError) as fault:
            if isinstance(fault, InputError):
                raise
            raise undefined_at(model, np.arange(len(u)), u) from None
        self.scenarios.append(u)
        self._first_rows.append(first)
        self.copies.append(np.array(copies, dtype=np.int64))
        self._substitutions.append(substitution)

    def _is_new(self, group: int, values: Array) -> bool:
        count = len(self._written)
        self._written.add((group, values.tobytes()))
        return len(self._written) > count

    def add_cut(self, u: Array, weights: Array, coefficients: Array) -> None:
        """Add coefficients @ psi <= weights[OBJECTIVE] * height, over the old basis without the followers."""
        builder = self._builder
        self._finished = None
        columns = np.flatnonzero(coefficients)
        terms = self._first_stage.terms(dict(zip(columns.tolist(), coefficients[columns].tolist())))
        if weights[OBJECTIVE]:
            terms |= scaled(builder.variable(self._height), -weights[OBJECTIVE])
        self.cuts[builder.add_row(terms, self.before.sources[OBJECTIVE]._replace(sign=0.0))] = u, weights

    def without_cuts(self, multipliers: Array) -> Array:
        """Multipliers of the tree's rows, with that of each cut handed on to copies of the rows that it is made of."""
        multipliers = multipliers.copy()
        for row, (_, weights) in self.cuts.items():
            if multipliers[row]:
                used = 1 + np.flatnonzero(weights[1:])
                multipliers[self._latest_copy[used]] += multipliers[row] * weights[used]
        return multipliers

    def scenario_of_row(self, row: int) -> Array | None:
        """The scenario that a row was written for; None for a row that keeps its sets."""
        number = bisect_right(self._first_rows, row) - 1
        return self.cuts[row][0] if row in self.cuts else self.scenarios[number] if number >= 0 else None

    def start_from(self, policy: Callable[[Array], Array]) -> None:
        """Start every variable, now and later, from a function that gives a point of the staged model for each u."""
        self._policy, self._finished = policy, None
        declared = self._builder.declared
        first = np.flatnonzero(self.places >= 0)
        for u, copies in zip(self.scenarios, self.copies):
            x = policy(u)
            for place, value in zip([*self.places[first].tolist(), *copies.tolist()], [*x[first], *x[self.followers]]):
                declared[place] = declared[place]._replace(start=value)

    def worst_scenario(self, model: Model, x: Array) -> Array | None:
        """The one that costs most at a point of the finished `model`; None if no follower has a cost."""
        if not self._cost_rows:
            return None
        costs = model.certain[self._cost_rows] @ model.settle(x)[1]
        return self.scenario_of_row(self._cost_rows[int(costs.argmax())])

    def finish(self) -> Model:
        """The same object, until the tree changes."""
        if self._finished is None:
            self._finished = self._builder.finish()
        return self._finished

    def invert(self, x: Array, scenario: int) -> Array:
        """A point of the tree as one of the staged model, with the followers as they are in one scenario."""
        places = self.places.copy()
        places[self.followers] = self.copies[scenario]
        return staged_point(self.before, places, x, self.scenarios[scenario])

    def total_cost(self, x: Array, room: float) -> Model | None:
        """Minimize the sum of the scenarios' costs, with the first stage as in x and a worst cost at most `room` more.

        An optimum of the tree may waste money in every scenario but the worst. This uses the tree up. None if no
        follower has a cost.
        """
        if self._height < 0:
            return None
        builder = self._builder
        for place, value in enumerate(x.tolist()):
            if place in builder.declared:
                builder.declared[place] = builder.declared[place]._replace(start=value)
        fixed = [*self.places[self.places >= 0].tolist(), self._height]
        for place in fixed:
            builder.declared[place] = Declaration(*[x[place] + room * (place == self._height)] * 3)
        total: Terms = {}
        for substitution in self._substitutions:
            accumulate(total, substitution.terms(self._cost), 1.0)
        builder.add_terms(OBJECTIVE, total)
        return builder.finish()

    def with_least_height(self, model: Model, x: Array) -> Array:
        """A point of `total_cost` as one of the `model` that was finished before it, with the height at its least."""
        x = x[: len(model.variables.lower)].copy()
        x[self._height] += (model.certain[self._cost_rows] @ model.settle(x)[1]).max()
        return x
