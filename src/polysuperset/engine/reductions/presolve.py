"""Turn rows in one variable into bounds, drop rows that always hold, and fold fixed variables into the constants."""

from dataclasses import dataclass, replace

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import (
    Array,
    ReadOnly,
    clean_product,
    combine_rows,
    first_column,
    join,
    row_numbers,
)
from polysuperset.engine.reductions.problem import OURS, Answer, Problem


@dataclass(frozen=True, kw_only=True, eq=False)
class _Absorbed(ReadOnly):
    """Row rows[k], whose only coefficient is weights[k], now is a bound on variables[k]: the upper one if upper[k]."""

    rows: Array
    variables: Array
    weights: Array
    upper: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Presolve:
    before: Problem
    problem: Problem
    kept: Array  # the certain rows that remain
    absorbed: _Absorbed
    pinned: Array  # the variables that were folded

    @classmethod
    def apply(cls, before: Problem) -> "Presolve":
        problem, kept, absorbed = _absorb_bounds(before)
        pinned = np.flatnonzero(problem.variables.lower == problem.variables.upper)
        if len(pinned):
            problem = _fold(problem, pinned)
            idle = _always_hold(problem)
            problem = replace(problem, certain=problem.certain.only(np.flatnonzero(~idle)))
            kept = kept[~idle]
        return cls(before=before, problem=problem, kept=kept, absorbed=absorbed, pinned=pinned)

    def forward(self, y: Array) -> Array:
        return y

    def invert(self, answer: Answer) -> Answer:
        if len(self.kept) == len(self.before.certain.equal) and not len(self.pinned):
            return answer
        certain = np.zeros(len(self.before.certain.equal))
        certain[self.kept] = answer.certain
        reduced_costs = answer.reduced_costs.copy()
        if len(self.pinned):
            columns = self.before.variables.basis.variable_columns[self.pinned]
            folded = self.before.weights(replace(answer, certain=certain.copy()))[columns]
            reduced_costs[self.pinned] += folded - answer.objective_weight * self.problem.objective.cost[columns]
        # What a bound held back, the row behind it now does.
        absorbed = self.absorbed
        held = reduced_costs[absorbed.variables]
        held = np.where(absorbed.upper, np.minimum(held, 0), np.maximum(held, 0))
        np.add.at(certain, absorbed.rows, -held / absorbed.weights)
        np.subtract.at(reduced_costs, absorbed.variables, held)
        return replace(answer, certain=certain, reduced_costs=reduced_costs)


def _constants(problem: Problem) -> tuple[Array, Array]:
    """Each certain row's constant, and its number of other terms."""
    terms = problem.certain.terms
    return first_column(terms), np.bincount(row_numbers(terms)[terms.indices > 0], minlength=terms.shape[0])


def _always_hold(problem: Problem) -> Array:
    constant, lengths = _constants(problem)
    return (lengths == 0) & np.where(problem.certain.equal, constant == 0, constant <= 0)


def _absorb_bounds(problem: Problem) -> tuple[Problem, Array, _Absorbed]:
    """The problem with tighter bounds, the certain rows that it keeps, and those that give it a bound."""
    certain = problem.certain
    old = problem.variables
    constant, lengths = _constants(problem)
    if (lengths > 1).all():
        none = np.zeros(0, np.int64)
        return problem, np.arange(len(lengths)), _Absorbed(rows=none, variables=none, weights=none, upper=none > 0)
    owner = row_numbers(certain.terms)
    variable_of = old.basis.variable_of_column[certain.terms.indices]
    single = np.flatnonzero((variable_of >= 0) & ((lengths == 1) & (certain.source != OURS))[owner])
    entries = join([single, single[certain.equal[owner[single]]]], int)  # an equality is two bounds
    rows = owner[entries]
    variables = variable_of[entries]
    weights = certain.terms.data[entries]
    above = (weights > 0) == (np.arange(len(entries)) < len(single))
    limit = -constant[rows] / weights
    whole = np.where(above, np.floor(limit + tolerances.WHOLE_NUMBER), np.ceil(limit - tolerances.WHOLE_NUMBER))
    limit = np.where(old.integer[variables], whole, limit)

    lower = old.lower.copy()
    upper = old.upper.copy()
    np.minimum.at(upper, variables[above], limit[above])
    np.maximum.at(lower, variables[~above], limit[~above])
    binding = limit == np.where(above, upper[variables], lower[variables])
    touching = (lower > upper) & (lower - upper <= tolerances.ROUNDED_SUM * abs(lower))
    lower[touching] = upper[touching] = np.clip(upper, old.lower, old.upper)[touching]
    clash = lower > upper  # these stay rows, so that the verdict can name them
    dropped = _always_hold(problem)
    dropped[rows] = ~clash[variables]

    candidates = np.flatnonzero(binding & ~clash[variables])
    chosen = candidates[np.unique(2 * variables[candidates] + above[candidates], return_index=True)[1]]
    absorbed = _Absorbed(rows=rows[chosen], variables=variables[chosen], weights=weights[chosen], upper=above[chosen])
    kept = np.flatnonzero(~dropped)
    if dropped.any():
        tighter = replace(old, lower=np.where(clash, old.lower, lower), upper=np.where(clash, old.upper, upper))
        problem = replace(problem, variables=tighter, certain=certain.only(kept))
    return problem, kept, absorbed


def _fold(problem: Problem, pinned: Array) -> Problem:
    """Move the linear terms of fixed variables into the constants, so that a big-M term that is off cancels exactly."""
    fold = problem.variables.basis.folding(pinned, problem.variables.lower[pinned])
    cost = combine_rows(problem.objective.cost, fold)
    robust = problem.robust
    return replace(
        problem,
        objective=replace(problem.objective, cost=np.append(0, cost[1:]), offset=problem.objective.offset + cost[0]),
        certain=replace(problem.certain, terms=clean_product(problem.certain.terms, fold, tolerances.ROUNDING)),
        robust=replace(
            robust,
            base=clean_product(robust.base, fold, tolerances.ROUNDING),
            slope=clean_product(robust.slope, fold, tolerances.ROUNDING),
        ),
    )
