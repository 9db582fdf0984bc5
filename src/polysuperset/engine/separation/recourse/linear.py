"""Recognize a linear second stage in a staged `Model`, and write it down for a given plan."""

from dataclasses import dataclass, replace

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, Matrix, matrix, sum_by, unsigned
from polysuperset.engine.caching import cached
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.model.second_stage import (
    LinearStage,
    following,
    linear_stage,
    rows_using,
    sees_its_rows,
)
from polysuperset.engine.separation.recourse.space import Space
from polysuperset.engine.separation.recourse.stage import Part, SecondStage, divide

NOISE = 1e-11  # a multiplier whose effect is this small beside the others' is a solver's rounding


@dataclass(frozen=True, kw_only=True, eq=False)
class LinearRecourse(LinearStage):
    """Two stages with fixed recourse: the waiting variables and the states have constant coefficients.

    The parameters enter those rows linearly, alone or times any function of the first stage. Each variable sees every
    parameter that reaches its block of rows.
    """

    rows: Array  # the constraints that hold it, apart from the nominal ones

    @classmethod
    def of(cls, model: Model) -> "LinearRecourse | None":
        marked = following(model)
        counted = rows_using(model, marked)
        counted[1:] &= ~model.nominal[1:]  # a nominal cost is still the one that the policy minimizes
        rows = 1 + np.flatnonzero(counted[1:])
        stage = linear_stage(model, marked, counted, integer=True)
        is_curved = counted & rows_using(model, model.variables.parameter >= 0)
        if stage is None or is_curved.any() or not sees_its_rows(model, marked, rows):
            return None
        return cls(model=model, places=stage.places, table=stage.table, rows=rows)

    @cached
    def has_cost(self) -> bool:
        """Whether the objective's worst case depends on the second stage."""
        return bool(self.table.indptr[1] > 0 and not self.model.nominal[OBJECTIVE])

    @cached
    def has_continuous_plan(self) -> bool:
        """Whether the second stage depends on a continuous variable of the first."""
        model = self.model
        return bool(rows_using(model, ~(following(model) | model.variables.integer))[self.rows].any())

    @cached
    def space(self) -> Space:
        return Space.of(self.model.uncertainty)

    @cached
    def parts(self) -> tuple[Part, ...]:
        uses = parameters_of_rows(self.model)
        costly = self.has_cost & (self.table[[OBJECTIVE]].toarray()[0] != 0)
        drifting = self.has_cost & (uses[[OBJECTIVE]].toarray()[0] != 0)
        return divide(self.table[self.rows], uses[self.rows], costly, drifting, self.space)

    def at(self, x: Array) -> SecondStage:
        """The second stage for the plan in x, whose own entries for the second stage are ignored."""
        model = self.model
        uncertainty, variables, entries = model.uncertainty, model.variables, model.coefficients
        count = len(model.equal)
        psi = np.where(model.columns_using(following(model)), 0, model.basis.evaluate(x))
        terms = entries.value * psi[entries.column]
        moving = (entries.parameter >= 0) & (terms != 0)
        shape = (count, len(uncertainty.center))
        slopes = matrix(terms[moving], entries.row[moving], entries.parameter[moving], shape)
        slopes.eliminate_zeros()
        terms = terms * np.append(uncertainty.center, 1)[entries.parameter]
        rest = sum_by(entries.row, terms, count)
        # A big-M term that is switched off cancels against the constant, and must not excuse a leak in the others.
        variable = model.basis.variable_of_column[entries.column]
        switched = (entries.parameter < 0) & ((entries.column == 0) | ((variable >= 0) & variables.integer[variable]))
        sizes = abs(sum_by(entries.row, terms * switched, count)) + sum_by(entries.row, abs(terms) * ~switched, count)
        return SecondStage(
            cost=self.table[[OBJECTIVE]].toarray()[0],
            constant=float(rest[OBJECTIVE]),
            drift=slopes[[OBJECTIVE]].toarray()[0],
            matrix=self.table[self.rows],
            limit=-rest[self.rows],
            slope=-slopes[self.rows],
            equal=model.equal[self.rows],
            lower=variables.lower[self.places],
            upper=variables.upper[self.places],
            integer=variables.integer[self.places],
            center=uncertainty.center,
            half_width=uncertainty.half_width,
            limit_size=sizes[self.rows],
        )

    def cut(self, u: Array, multipliers: Array) -> tuple[Array, Array] | None:
        """A Benders cut, coefficients @ psi(x) <= weights[OBJECTIVE] * (the cost that depends on the scenario).

        It adds the rows up at u, and puts each variable of the second stage at the bound where that sum is least. So
        any multipliers give a valid one, once those of the wrong sign are dropped. Returns (weights, coefficients), or
        None if a variable has no such bound.
        """
        model, entries = self.model, self.model.coefficients
        weights = np.where(model.equal, multipliers, np.maximum(multipliers, 0))
        effects = abs(weights) * (unsigned(self.table) @ np.ones(len(self.places)))
        weights[1:] *= ((effects > NOISE * effects.max()) | (effects == 0))[1:]
        follows = model.columns_using(following(model))
        steady = (entries.row == OBJECTIVE) & (entries.parameter < 0) & ~follows[entries.column]
        terms = ~steady * weights[entries.row] * entries.value * np.append(u, 1)[entries.parameter]
        sums, sizes = (sum_by(entries.column, own, model.basis.size) for own in (terms, abs(terms)))
        sums[abs(sums) <= tolerances.ROUNDED_SUM * sizes] = 0
        slopes = sums[model.basis.variable_columns[self.places]]
        ends = np.where(slopes > 0, model.variables.lower[self.places], model.variables.upper[self.places])
        sums[0] += slopes[slopes != 0] @ ends[slopes != 0]
        return (weights, np.where(follows, 0, sums)) if np.isfinite(sums[0]) else None

    def parts_at(self, x: Array) -> tuple[float, list[SecondStage]]:
        """The cost that the plan alone fixes, and the stage of each of the `parts`. They have a cost if `has_cost`."""
        whole = self.at(x)
        if not self.has_cost:
            whole = replace(whole, cost=0 * whole.cost, constant=0.0, drift=0 * whole.drift)
        return whole.constant, [part.of(whole) for part in self.parts]


def parameters_of_rows(model: Model) -> Matrix:
    """Which of the varying parameters each row is multiplied by: (rows, parameters)."""
    entries = model.coefficients
    varies = np.append(model.uncertainty.half_width > 0, False)[entries.parameter]
    shape = (len(model.equal), len(model.uncertainty.center))
    return matrix(np.ones(varies.sum()), entries.row[varies], entries.parameter[varies], shape)
