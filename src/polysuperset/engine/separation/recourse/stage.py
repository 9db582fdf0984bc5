"""A linear second stage at a fixed plan, as sparse matrices, and its division into independent parts."""

from dataclasses import dataclass, replace

import numpy as np

from polysuperset.engine.arrays import (
    Array,
    Matrix,
    ReadOnly,
    combine_rows,
    largest_by,
    rescaled,
    row_numbers,
    sum_by,
    take_rows,
)
from polysuperset.engine.caching import cached
from polysuperset.engine.model.second_stage import blocks, components
from polysuperset.engine.separation.recourse.space import Space

SCALING_SWEEPS = 30
SETTLED = 0.01  # a sweep that changes no size's logarithm by more is the last
LEAST_ROW_SIZE = 0.01  # of its typical term, for a row whose limit has no terms
CERTAIN_ROW_WEIGHT = 0.01  # in scaling. A limit that no parameter moves may be a huge number that stands for none.


@dataclass(frozen=True, kw_only=True, eq=False)
class SecondStage(ReadOnly):
    """The recourse function, which is convex in u unless some y are integers. With d = u - center,

        Q(u) = constant + drift @ d + min  cost @ y
                                      s.t. matrix @ y <= limit + slope @ d,  or == where `equal`
                                           lower <= y <= upper.

    Q(u) is infinite where no y meets the constraints.
    """

    cost: Array  # (variables,)
    constant: float
    drift: Array  # (parameters,)
    matrix: Matrix  # (rows, variables)
    limit: Array
    slope: Matrix  # (rows, parameters)
    equal: Array
    lower: Array
    upper: Array
    integer: Array
    center: Array
    half_width: Array  # about how far each parameter moves
    limit_size: Array  # (rows,) the unsigned terms that each limit is made of, which may cancel in it

    def values(self, u: Array, y: Array) -> Array:
        """The cost of decisions y at parameters u. Each may be one point, or have a row for each of many."""
        return self.constant + (u - self.center) @ self.drift + y @ self.cost

    def residuals(self, u: Array, y: Array) -> Array:
        """By how much each row is violated, for (points, parameters) and (points, variables): (points, rows)."""
        excess = (self.matrix @ y.T - self.slope @ (u - self.center).T).T - self.limit
        return np.where(self.equal, abs(excess), excess)

    def only(self, rows: Array, variables: Array, parameters: Array) -> "SecondStage":
        """Some rows, variables and parameters, by number, without the constant and the drift."""
        return SecondStage(
            cost=self.cost[variables],
            constant=0.0,
            drift=np.zeros(len(parameters)),
            matrix=take_rows(self.matrix, rows)[:, variables],
            limit=self.limit[rows],
            slope=take_rows(self.slope, rows)[:, parameters],
            equal=self.equal[rows],
            lower=self.lower[variables],
            upper=self.upper[variables],
            integer=self.integer[variables],
            center=self.center[parameters],
            half_width=self.half_width[parameters],
            limit_size=self.limit_size[rows],
        )

    @cached
    def with_bounds(self) -> "SecondStage":
        """The same, with each certain row in one variable as a bound, unless that variable's bounds would cross."""
        is_bound, lower, upper = self._bounds
        if not is_bound.any():
            return self
        kept = np.flatnonzero(~is_bound)
        return replace(
            self,
            matrix=take_rows(self.matrix, kept),
            limit=self.limit[kept],
            slope=take_rows(self.slope, kept),
            equal=self.equal[kept],
            limit_size=self.limit_size[kept],
            lower=lower,
            upper=upper,
        )

    def all_multipliers(self, multipliers: Array, cost_weight: float) -> Array:
        """From those of the rows of `with_bounds`. A row that became a bound takes its variable's reduced cost."""
        is_bound, lower, upper = self._bounds
        whole = np.zeros(len(self.limit))
        whole[~is_bound] = multipliers
        rows = np.flatnonzero(is_bound)
        variable, weight, bound = self._as_bounds(rows)
        reduced = (cost_weight * self.cost + combine_rows(whole, self.matrix))[variable]
        prices = -reduced / weight
        binds = (bound == np.where(reduced > 0, lower[variable], upper[variable])) & ((prices > 0) | self.equal[rows])
        first = np.flatnonzero(binds)[np.unique(variable[binds], return_index=True)[1]]
        whole[rows[first]] = prices[first]
        return whole

    @cached
    def _bounds(self) -> tuple[Array, Array, Array]:
        """Which rows become bounds, and the lower and upper bounds with those."""
        is_bound = (np.diff(self.matrix.indptr) == 1) & (np.diff(self.slope.indptr) == 0)
        single = np.flatnonzero(is_bound)
        variable, weight, bound = self._as_bounds(single)
        lower, upper = self.lower.copy(), self.upper.copy()
        np.maximum.at(lower, variable, np.where((weight < 0) | self.equal[single], bound, -np.inf))
        np.minimum.at(upper, variable, np.where((weight > 0) | self.equal[single], bound, np.inf))
        crossed = lower > upper
        is_bound[single] = ~crossed[variable]
        return is_bound, np.where(crossed, self.lower, lower), np.where(crossed, self.upper, upper)

    def _as_bounds(self, rows: Array) -> tuple[Array, Array, Array]:
        """For rows with one entry each: its variable, its coefficient, and the value at which the row is tight."""
        weight = self.matrix.data[self.matrix.indptr[rows]]
        return self.matrix.indices[self.matrix.indptr[rows]], weight, self.limit[rows] / weight + 0.0

    @cached
    def variable_sizes(self) -> Array:
        """Typical sizes of y, such that the terms of each row are alike: least squares in logarithms.

        A change of units changes these by the same factors, so the scaled program stays the same.
        """
        rows, columns = row_numbers(self.matrix), self.matrix.indices
        height, width = self.matrix.shape
        logs = np.log(abs(self.matrix.data))
        moves = abs(self.slope) @ self.half_width
        sides = np.where(moves > 0, abs(self.limit) + moves, np.where(self.limit != 0, self.limit_size, 0))
        weights = np.where(moves > 0, 1, CERTAIN_ROW_WEIGHT) * (sides > 0)
        targets = weights * np.log(np.where(sides > 0, sides, 1))
        in_row, in_column = np.bincount(rows, minlength=height), np.bincount(columns, minlength=width)
        weights, targets = weights * in_row, targets * in_row
        size = np.zeros(width)
        for _ in range(SCALING_SWEEPS):
            terms = sum_by(rows, logs + size[columns], height)
            if weights.any() and not self.integer.any():  # a shift of all sizes at once, which sweeps find slowly
                shift = (targets.sum() - weights @ (terms / np.maximum(in_row, 1))) / weights.sum()
                terms += shift * in_row
            row_size = (terms + targets) / np.maximum(in_row + weights, 1)
            before, size = (
                size,
                sum_by(columns, row_size[rows] - logs, width) / np.maximum(in_column, 1) * ~self.integer,
            )
            if abs(size - before).max(initial=0) < SETTLED:
                break
        return np.exp2(np.round(size / np.log(2)))  # powers of two, which cost no digits

    @cached
    def row_sizes(self) -> Array:
        """Each row's largest typical term."""
        terms = abs(self.matrix.data) * self.variable_sizes[self.matrix.indices]
        sizes = largest_by(row_numbers(self.matrix), terms, len(self.limit))
        return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1))))

    @cached
    def cost_size(self) -> float:
        """The cost's middle typical term. The largest may be a penalty that is never paid."""
        terms = abs(self.cost) * self.variable_sizes
        return float(np.exp2(np.round(np.log2(np.median(terms[terms > 0]))))) if terms.any() else 1.0

    @cached
    def scaled_matrix(self) -> Matrix:
        return rescaled(self.matrix, 1 / self.row_sizes, self.variable_sizes)


@dataclass(frozen=True, kw_only=True, eq=False)
class Part(ReadOnly):
    """Rows and variables of a second stage, by number, that share none with the rest; and the sets that they face."""

    rows: Array
    variables: Array
    space: Space
    has_cost: bool  # those that have face independent sets, so their worst cases add up

    def of(self, whole: SecondStage) -> SecondStage:
        own = whole.only(self.rows, self.variables, self.space.parameters)
        return replace(own, drift=whole.drift[self.space.parameters] * self.has_cost)


def divide(pattern: Matrix, uses: Matrix, costly: Array, drifting: Array, space: Space) -> tuple[Part, ...]:
    """The finest parts whose worst cases can be found one by one.

    `pattern` (rows, variables) and `uses` (rows, parameters) mark what each row holds; `costly` and `drifting` mark the
    variables and the parameters in the cost. A block with no cost need only be feasible, so it is a part by itself.
    Blocks with a cost are joined where their parameters cannot vary independently, or where they have none.
    """
    height, width = pattern.shape
    rows, variables = row_numbers(pattern), height + pattern.indices
    block = blocks(pattern)
    has_cost = np.isin(block, block[height:][costly])
    using = row_numbers(uses)
    first_group = height + width
    certain = np.flatnonzero(~np.isin(block, block[using]))
    nowhere = first_group + len(drifting)  # the node that all blocks without a parameter are joined to
    label = components(
        np.concatenate([rows, using[has_cost[using]], certain]),
        np.concatenate(
            [variables, first_group + space.groups[uses.indices[has_cost[using]]], np.full(len(certain), nowhere)]
        ),
        nowhere + 1,
    )
    of_parameter = label[first_group + space.groups]
    alone = drifting & ~np.isin(of_parameter, label[:first_group])  # in the cost, but in no row of a block with a cost
    parts = []
    for own in np.unique(label[:first_group]):
        own_rows = np.flatnonzero(label[:height] == own)
        used = drifting & (of_parameter == own)
        used[uses.indices[label[using] == own]] = True
        own_variables = np.flatnonzero(label[height:first_group] == own)
        parts.append(
            Part(
                rows=own_rows,
                variables=own_variables,
                space=space.only(used),
                has_cost=bool(costly[own_variables].any()),
            )
        )
    if alone.any():
        nothing = np.zeros(0, int)
        parts.append(Part(rows=nothing, variables=nothing, space=space.only(alone), has_cost=True))
    return tuple(parts)


def elasticity(stage: SecondStage) -> Array:
    """The size of each row, as far as it is known before y is. Violations are measured in these units."""
    sizes = stage.limit_size + abs(stage.slope) @ stage.half_width
    return np.maximum(sizes, LEAST_ROW_SIZE * stage.row_sizes)
