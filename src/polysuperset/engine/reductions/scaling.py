"""Divide each variable by its size and each row by its largest term, so that tolerances mean the same in all."""

from dataclasses import dataclass, replace

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.sizes import balanced_sizes
from polysuperset.engine.arrays import (
    Array,
    Matrix,
    first_column,
    join,
    largest_by,
    matrix,
    rescaled,
    row_numbers,
    stack,
    unsigned,
    with_entries,
)
from polysuperset.engine.reductions.problem import Answer, Problem


@dataclass(frozen=True, kw_only=True, eq=False)
class Scaling:
    problem: Problem
    variable_scale: Array  # multiply by these to undo the scaling
    certain_scale: Array
    robust_scale: Array

    @classmethod
    def apply(cls, before: Problem, sizes: Array) -> "Scaling":
        """`sizes` has the typical size of each column of the unscaled problem `before`. Integers keep their unit."""
        basis = before.variables.basis
        robust = before.robust
        variable_scale = np.where(before.variables.integer, 1.0, sizes[basis.variable_columns])
        columns = np.ones(basis.size)
        columns[basis.variable_columns] = variable_scale

        def largest_terms(rows: Matrix) -> Array:
            return largest_by(row_numbers(rows), abs(rows.data) * sizes[rows.indices], rows.shape[0])

        uncertain_terms = largest_by(robust.slots.v_row, largest_terms(robust.slope), robust.slots.count)
        robust_scale = _or_one(np.maximum(largest_terms(robust.at_inner_point), uncertain_terms))
        certain_scale = _or_one(largest_terms(before.certain.terms))
        cost_scale = float((abs(before.objective.cost) * sizes).max()) or 1.0
        problem = Problem(
            variables=replace(
                before.variables,
                basis=replace(basis, scale=variable_scale),
                lower=before.variables.lower / variable_scale,
                upper=before.variables.upper / variable_scale,
            ),
            objective=replace(before.objective, cost=before.objective.cost * columns / cost_scale, scale=cost_scale),
            certain=replace(before.certain, terms=rescaled(before.certain.terms, 1 / certain_scale, columns)),
            robust=replace(
                robust,
                base=rescaled(robust.base, 1 / robust_scale, columns),
                slope=rescaled(robust.slope, 1 / robust_scale[robust.slots.v_row], columns),
            ),
        )
        return cls(
            problem=problem, variable_scale=variable_scale, certain_scale=certain_scale, robust_scale=robust_scale
        )

    def forward(self, y: Array) -> Array:
        return y / self.variable_scale

    def invert(self, answer: Answer) -> Answer:
        cost_scale = self.problem.objective.scale
        return replace(
            answer,
            y=answer.y * self.variable_scale,
            reduced_costs=answer.reduced_costs * cost_scale / self.variable_scale,
            certain=answer.certain * cost_scale / self.certain_scale,
            robust=answer.robust * cost_scale / self.robust_scale,
        )


def typical_sizes(problem: Problem) -> Array:
    """A size for each column of an unscaled problem, from its coefficients."""
    robust = problem.robust
    variables = problem.variables
    priced = np.flatnonzero(problem.objective.cost)
    parts = [
        problem.certain.terms,
        matrix(problem.objective.cost[priced], 0 * priced, priced, (1, variables.basis.size)),
    ]
    if robust.slots.count:
        slope = robust.slope
        swing = matrix(slope.data**2, robust.slots.v_row[row_numbers(slope)], slope.indices, robust.base.shape)
        parts.insert(0, unsigned(robust.at_inner_point) + with_entries(swing, np.sqrt(swing.data)))
    limited = [
        first_column(robust.at_inner_point) < 0,
        (first_column(problem.certain.terms) < 0) & ~problem.certain.equal,
    ]
    sizes = balanced_sizes(
        variables.basis, stack(parts), join([*limited, [False]], bool), variables.lower, variables.upper
    )
    return sizes / _exponential_excess(problem, sizes)


def _exponential_excess(problem: Problem, sizes: Array) -> Array:
    """The fit takes an exponential to be 1. But in 1e11 * exp(-x) <= 2 it is as small as the row makes it."""
    basis = problem.variables.basis
    exponential = np.zeros(basis.size, bool)
    for block in basis.blocks:
        exponential[block.columns] = block.template.shape is not None and block.template.shape[0] == "exp"
    if not exponential.any():
        return np.ones(basis.size)
    rows = stack([problem.certain.terms, problem.robust.at_inner_point])
    owner = row_numbers(rows)
    terms = abs(rows.data) * sizes[rows.indices]
    others = largest_by(owner, terms * ~exponential[rows.indices], rows.shape[0])[owner]
    own = exponential[rows.indices] & (others > 0)
    excess = largest_by(rows.indices[own], terms[own] / others[own], basis.size)
    return np.where(excess > tolerances.EXPONENTIAL_MISFIT, excess, 1)


def _or_one(scales: Array) -> Array:
    return np.where(scales > 0, scales, 1)
