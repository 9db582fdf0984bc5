"""Fourier-Motzkin elimination of a small or separable second stage.

Let the second stage y be linear with fixed recourse: row r is rest[r] + recourse[r] @ y, where only `rest` depends on
the first stage and the parameters. By Farkas's lemma, some y meets the rows exactly if w @ rest <= 0 for every extreme
ray w of the cone {w >= 0, w @ recourse = 0}. By duality, the least cost is the largest of w @ rest over the vertices of
{w >= 0, w @ recourse + cost = 0}. Elimination lists both, so nothing is left to wait.

Blocks of y that share no row are eliminated apart, and the least cost is then a sum with one maximum for each block.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from polysuperset.engine import limits, tolerances
from polysuperset.engine.arrays import Array, Matrix, join, matrix, row_numbers, take_rows
from polysuperset.engine.distributions.pieces import choices
from polysuperset.engine.model.model import OBJECTIVE, Model, Source
from polysuperset.engine.model.second_stage import (
    LinearStage,
    blocks,
    linear_stage,
    sees_its_rows,
)
from polysuperset.engine.rewrites.builder import Builder

MOST_FREEDOMS = 40  # variables of one block that no equality fixes; with more, the rows are hardly ever few
MOST_ENTRIES = 4_000_000  # of the dense tables of one block
MOST_COMPARISONS = 200_000_000  # of pairs of rows with all rows, in one step


@dataclass(frozen=True, kw_only=True, eq=False)
class Combinations:
    """Combination k is weights[k] @ rest + constants[k], with a column of `weights` for each row of the model."""

    weights: Matrix
    constants: Array

    @property
    def count(self) -> int:
        return len(self.constants)


@dataclass(frozen=True, kw_only=True, eq=False)
class Projection:
    """A second stage, as the first stage sees it."""

    rows: Combinations  # it is feasible exactly if these are at most 0, or 0 where `equal`
    equal: Array
    pieces: Combinations  # its least cost is the sum, over the terms, of each term's largest piece
    term: Array  # of each piece: 0, 1, ..., in rising order


def eliminate(stage: LinearStage, rows: Array, cost_row: int, most_rows: int) -> Projection | None:
    """Minimize the stage's part of `cost_row` subject to its bounds and to `rows`, which all hold some of it.

    None if a block needs more than `most_rows` combinations at some step, or if the cost has no lower limit.
    """
    model = stage.model
    table = take_rows(stage.table, rows)
    cost = _dense(stage.table, np.array([cost_row]), np.arange(len(stage.places)))[0]
    lower, upper = model.variables.lower[stage.places], model.variables.upper[stage.places]
    block = blocks(table)
    height = len(rows)
    wanted = np.union1d(block[:height], block[height:][cost != 0])
    order = np.argsort(block, kind="stable")
    starts = np.searchsorted(block[order], [wanted, wanted + 1]).T
    feasibility, equal, pieces = [], [], []
    for first, end in starts.tolist():
        limits.current().check()
        members = order[first:end]
        own, variables = members[members < height], members[members >= height] - height
        is_equal = model.equal[rows[own]]
        if len(variables) - is_equal.sum() > MOST_FREEDOMS or (len(own) + 2 * len(variables)) ** 2 > MOST_ENTRIES:
            return None
        recourse = _dense(table, own, variables)
        found = _eliminate_block(recourse, is_equal, lower[variables], upper[variables], cost[variables], most_rows)
        if found is None:
            return None
        feasibility.append((rows[own], found[0]))
        equal.append(found[1])
        if len(found[2]):
            pieces.append((rows[own], found[2]))
    return Projection(
        rows=_combinations(feasibility, len(model.equal)),
        equal=join(equal, bool),
        pieces=_combinations(pieces, len(model.equal)),
        term=np.repeat(np.arange(len(pieces)), np.array([len(part) for _, part in pieces], dtype=np.int64)),
    )


def _dense(table: Matrix, rows: Array, columns: Array) -> Array:
    """Some rows, all of whose entries are in these rising columns."""
    part = take_rows(table, rows)
    dense = np.zeros((len(rows), len(columns)))
    dense[row_numbers(part), columns.searchsorted(part.indices)] = part.data
    return dense


def _combinations(parts: Sequence[tuple[Array, Array]], width: int) -> Combinations:
    """From pairs (some rows, a table of weights for them whose last column holds the constants)."""
    starts = np.cumsum([0, *(len(table) for _, table in parts)])
    entries = [np.nonzero(table[:, :-1]) for _, table in parts]
    weights = matrix(
        join([table[own] for (_, table), own in zip(parts, entries)]),
        join([start + own[0] for start, own in zip(starts, entries)], int),
        join([rows[own[1]] for (rows, _), own in zip(parts, entries)], int),
        (starts[-1], width),
    )
    return Combinations(weights=weights, constants=join([table[:, -1] for _, table in parts]))


def _eliminate_block(
    recourse: Array, equal: Array, lower: Array, upper: Array, cost: Array, most_rows: int
) -> tuple[Array, Array, Array] | None:
    """The combinations that say whether a block is feasible, which of them are equalities, and the cost's pieces.

    A line of `table` holds the coefficients of y, the weight of each row, a constant, and the weight of the cost.
    """
    height, count = recourse.shape
    ends = np.append(upper, -lower)
    finite = np.isfinite(ends)
    coefficients = np.vstack([recourse, np.vstack([np.eye(count), -np.eye(count)])[finite], cost])
    table = np.hstack([coefficients, np.eye(len(coefficients), height), np.zeros((len(coefficients), 2))])
    table[height:-1, height + count :] = np.column_stack([-ends[finite], np.zeros(finite.sum())])
    table[-1, -1] = 1
    equal = np.append(equal, np.zeros(len(table) - height, bool))

    while (candidates := abs(table[equal, :count])).any():
        sizes = candidates.max(axis=1, keepdims=True)
        line = int(np.argmax(sizes[:, 0] > 0))
        pivot, variable = np.flatnonzero(equal)[line], int(candidates[line].argmax())
        touched = np.flatnonzero(table[:, variable])
        table[touched] = _sum(
            table[touched], -np.outer(table[touched, variable] / table[pivot, variable], table[pivot])
        )
        table[:, variable] = 0
        table, equal = np.delete(table, pivot, axis=0), np.delete(equal, pivot)

    ties = table[equal]
    lines = _without_variables(table[~equal], count, most_rows)
    if lines is None or not lines[:, -1].any():
        return None
    priced = lines[:, -1] > 0
    pieces = lines[priced, count:-1] / lines[priced, -1:]
    rows = np.vstack([ties, lines[~priced]])[:, count:-1]
    equal = np.arange(len(rows)) < len(ties)
    sizes = abs(rows[:, :-1]).max(axis=1, initial=0)
    needed = (sizes > 0) | (rows[:, -1] > 0)  # the two bounds of a variable say nothing together
    rows = rows[needed] / np.where(sizes > 0, sizes, 1)[needed, None]
    return rows, equal[needed], pieces if pieces.any() else pieces[:0]


def _without_variables(lines: Array, count: int, most_rows: int) -> Array | None:
    """The extreme combinations of these inequalities in which the first `count` columns vanish.

    Two lines of opposite signs are combined only if no third is made of their ingredients alone. That is the adjacency
    test of the double description method, and it leaves out every redundant ray.
    """
    ingredients = np.eye(len(lines), dtype=np.float32)
    done = 0
    while lines[:, :count].any():
        limits.current().check()
        rising, falling = (lines[:, :count] > 0).sum(axis=0), (lines[:, :count] < 0).sum(axis=0)
        growth = np.where(rising + falling > 0, rising * falling - rising - falling, np.inf)
        column = lines[:, int(growth.argmin())]
        above, below, kept = np.flatnonzero(column > 0), np.flatnonzero(column < 0), column == 0
        done += 1
        sizes = ingredients.sum(axis=1)
        together = sizes[above, None] + sizes[below] - ingredients[above] @ ingredients[below].T
        first, second = np.nonzero(together <= done + 1)  # an extreme ray has no more ingredients
        if len(first) * len(lines) > MOST_COMPARISONS:
            return None
        first, second = above[first], below[second]
        unions = np.maximum(ingredients[first], ingredients[second])
        batches = np.array_split(unions, 1 + len(unions) * len(lines) // MOST_ENTRIES)
        adjacent = join([((1 - batch) @ ingredients.T == 0).sum(axis=1) == 2 for batch in batches], bool)
        if kept.sum() + adjacent.sum() > most_rows:
            return None
        first, second = first[adjacent], second[adjacent]
        new = _sum(lines[first] / column[first, None], lines[second] / -column[second, None])
        lines = np.vstack([lines[kept], new])
        ingredients = np.vstack([ingredients[kept], unions[adjacent]])
    return lines


def _sum(left: Array, right: Array) -> Array:
    """With an exact zero where the two cancel down to rounding."""
    total = left + right
    return np.where(abs(total) > tolerances.ROUNDED_SUM * abs(left), total, 0)


def leading_sources(model: Model, combinations: Combinations) -> list[Source]:
    """A name for each combination: that of one of its rows, if possible a user's own, and one with a parameter."""
    weights = combinations.weights
    merit = 2.0 * np.array([source.sign != 0 for source in model.sources]) + model.slots.occupied
    leading = np.full(combinations.count, OBJECTIVE)
    order = np.argsort(merit[weights.indices], kind="stable")
    leading[row_numbers(weights)[order]] = weights.indices[order]
    return [model.sources[row]._replace(sign=0.0) for row in leading.tolist()]


def made_of(model: Model, weights: Matrix) -> list[str]:
    """The names of the rows in some combinations, and of the bounds that cancel the waiting variables left in those."""
    places = np.flatnonzero(model.waits)
    table = model.certain[:, model.basis.variable_columns[places]]
    slopes = sp.csr_array(weights @ table)
    slopes = slopes.multiply(abs(slopes) > tolerances.CANCELLATION * (abs(weights) @ abs(table))).tocoo()
    return [
        *(model.sources[row].name for row in np.unique(weights.indices).tolist() if row != OBJECTIVE),
        *bound_names(model, places[slopes.col[slopes.data > 0]], places[slopes.col[slopes.data < 0]]),
    ]


def bound_names(model: Model, lower: Array, upper: Array) -> list[str]:
    """Of the finite lower bounds of the variables at some places, and the upper bounds of those at others."""
    variables = model.variables
    return [
        variables.components[k].name + suffix
        for places, ends, suffix in ((lower, variables.lower, ".lb"), (upper, variables.upper, ".ub"))
        for k in np.unique(places).tolist()
        if np.isfinite(ends[k]) and variables.components[k] is not None
    ]


@dataclass(frozen=True, kw_only=True, eq=False)
class Elimination:
    """A model in which nothing waits, with the same worst cost as `before` for every first stage."""

    before: Model
    model: Model
    places: Array  # of each variable of `before` in the new x; -1 for one that waited, or is a defined variable
    weights: Matrix  # new rows by old rows: what each is made of. So multipliers @ weights belong to the old rows.

    @classmethod
    def apply(cls, before: Model, most_rows: int) -> "Elimination | None":
        """None unless the second stage is linear with fixed recourse, sees all of its parameters, and is small."""
        stage = linear_stage(before, before.waits)
        if stage is None:
            return None
        staged = np.diff(stage.table.indptr) > 0
        rows = 1 + np.flatnonzero(staged[1:])
        if (staged & before.nominal).any() or not sees_its_rows(before, before.waits, rows):
            return None
        found = eliminate(stage, rows, OBJECTIVE, most_rows)
        if found is None:
            return None
        counts = np.bincount(found.term).tolist()
        if found.rows.count + math.prod(counts) > most_rows:
            return None

        # The worst case of a sum of maxima is not the sum of their worst cases, so each choice of pieces gets a row.
        ways = choices(counts).T + np.cumsum([0, *counts])[:-1] if counts else np.zeros((1, 0), np.int64)
        choose = matrix(
            np.ones(ways.size),
            np.repeat(np.arange(len(ways)), len(counts)),
            ways.ravel(),
            (len(ways), found.pieces.count),
        )
        identity = sp.eye_array(len(staged), format="csr")
        costs = choose @ found.pieces.weights + identity[[OBJECTIVE] * len(ways)]
        kept = 1 + np.flatnonzero(~staged[1:])
        heads = int(len(ways) > 1)  # with several rows for the cost, the objective is a variable above them
        weights = sp.csr_array(sp.vstack([identity[:heads] * 0, costs, identity[kept], found.rows.weights]))
        constants = join([np.zeros(heads), choose @ found.pieces.constants, np.zeros(len(kept)), found.rows.constants])

        builder = Builder(before, without=before.waits)
        height = builder.variable(builder.add_variable()) if heads else {}
        builder.add_row(height, before.sources[OBJECTIVE], nominal=before.nominal[OBJECTIVE])
        for _ in range(heads * len(ways)):
            builder.add_row(dict.fromkeys(height, -1.0), before.sources[OBJECTIVE]._replace(sign=0.0))
        for row in kept.tolist():
            builder.add_row({}, before.sources[row], before.equal[row], before.nominal[row])
        for source, equal in zip(leading_sources(before, found.rows), found.equal.tolist()):
            builder.add_row({}, source, equal)
        without_stage = builder.substitution({k: {} for k in stage.places.tolist()})
        builder.add_multiples(row_numbers(weights), weights.indices.astype(np.int64), weights.data, without_stage)
        builder.add_entries(np.arange(len(constants)), np.zeros(len(constants), np.int64), constants)
        return cls(before=before, model=builder.finish(), places=builder.places, weights=weights)
