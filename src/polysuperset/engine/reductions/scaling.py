"""Divide each variable by its size and each row by its largest term, so that tolerances mean the same in all."""

from dataclasses import dataclass, replace

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import (
    Array,
    Matrix,
    join,
    largest_by,
    rescaled,
    row_numbers,
    stack,
)
from polysuperset.engine.model.model import OBJECTIVE, Model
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


def sizes_in(problem: Problem, model: Model, sizes: Array) -> Array:
    """From a size for each of the model's columns, one for each of its unscaled problem's."""
    if model.slots.occupied[OBJECTIVE]:  # the variable that bounds the objective is as large as its terms
        rows = problem.robust
        own = (rows.base.indptr[1], rows.slope.indptr[np.searchsorted(rows.slots.v_row, 1)])
        padded = np.append(sizes, 0)
        terms = join(
            [abs(part.data[:end]) * padded[part.indices[:end]] for part, end in zip((rows.base, rows.slope), own)]
        )
        sizes = np.append(sizes, np.exp(np.log(terms[terms > 0]).mean()) if terms.any() else 1.0)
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
