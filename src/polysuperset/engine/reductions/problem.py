"""The problem that algorithms work on, over a basis psi(y):

    minimize    cost @ psi
    subject to  certain @ psi <= 0 (or == 0),   lower <= y <= upper,
                base[i] @ psi + v[slots of i] @ slope[slots of i] @ psi <= 0   for every v in the slots' sets.

In the paper's symbols, slope @ psi is h_i(x) and -base[i] @ psi is b_i(x).
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from polysuperset.engine.algebra.basis import Basis
from polysuperset.engine.arrays import Array, Matrix, ReadOnly, add_runs, combine_rows, take_rows
from polysuperset.engine.backends.program import ProgramBuilder
from polysuperset.engine.caching import cached
from polysuperset.engine.model.slots import Slots

OURS = -1  # the source of a row that defines a variable of our own


@dataclass(frozen=True, kw_only=True, eq=False)
class Variables(ReadOnly):
    basis: Basis
    lower: Array
    upper: Array
    integer: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Objective(ReadOnly):
    """In the model's units it is scale * (cost @ psi) + offset."""

    cost: Array
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True, kw_only=True, eq=False)
class CertainRows(ReadOnly):
    terms: Matrix
    equal: Array
    source: Array  # the model's row behind each, or OURS

    def only(self, rows: Array) -> "CertainRows":
        return CertainRows(terms=take_rows(self.terms, rows), equal=self.equal[rows], source=self.source[rows])


@dataclass(frozen=True, kw_only=True, eq=False)
class RobustRows(ReadOnly):
    slots: Slots
    base: Matrix
    slope: Matrix  # a row for each entry of v
    equal: Array  # all False once the uncertain equalities are expanded
    source: Array

    def only(self, rows: Array) -> "RobustRows":
        """Some of the rows, given in rising order."""
        kept = np.bincount(rows, minlength=len(self.equal)) > 0
        return RobustRows(
            slots=self.slots.of_rows(rows),
            base=take_rows(self.base, rows),
            slope=take_rows(self.slope, np.flatnonzero(kept[self.slots.v_row])),
            equal=self.equal[rows],
            source=self.source[rows],
        )

    def at(self, v: Array) -> Matrix:
        """The rows with their parameters fixed at v."""
        return add_runs(self.base, self.slope, v, self.slots.v_row)

    @cached
    def at_inner_point(self) -> Matrix:
        """The rows at a point of each set. `base` is at the centre of a box, which can be far from the set."""
        return self.at(self.slots.inner_point) if self.slots.inner_point.any() else self.base


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    variables: Variables
    objective: Objective
    certain: CertainRows
    robust: RobustRows

    def program(self, start: Array, radius: float = np.inf) -> ProgramBuilder:
        """The certain part as a nonlinear program to add to, with no variable beyond `radius`."""
        variables = self.variables
        builder = ProgramBuilder(
            basis=variables.basis,
            cost=self.objective.cost,
            lower=np.clip(-radius, variables.lower, variables.upper),
            upper=np.clip(radius, variables.lower, variables.upper),
            start=start,
        )
        builder.add_rows(self.certain.terms, self.certain.equal)
        return builder

    def value(self, y: Array) -> float:
        """The objective at y, in the model's units."""
        cost = self.objective.cost
        psi = np.where(cost != 0, self.variables.basis.evaluate(y), 0)
        return float(self.objective.scale * (cost @ psi) + self.objective.offset)

    def weights(self, answer: "Answer") -> Array:
        """The Lagrangian of an answer is weights @ psi."""
        robust = self.robust
        pull = answer.robust[robust.slots.v_row] * answer.worst
        rows = combine_rows(answer.certain, self.certain.terms) + combine_rows(answer.robust, robust.base)
        return answer.objective_weight * self.objective.cost + rows + combine_rows(pull, robust.slope)


@dataclass(frozen=True, kw_only=True, eq=False)
class Answer(ReadOnly):
    """A point of one problem, with multipliers. Nothing in it is believed until the gate has seen it."""

    y: Array
    reduced_costs: Array  # the Lagrangian's slope in each variable, which a bound holds back
    certain: Array  # the multipliers of the certain rows
    robust: Array
    worst: Array  # over v: where each robust row's multiplier acts
    objective_weight: float = 1.0  # 0 if the multipliers are to show infeasibility
    along: Array | None = None  # as in `Multipliers`, once the uncertain equalities are put back
    kinks: Array | None = None  # as in `Multipliers`


class Reduction(Protocol):
    """One step. Its class has `apply`, which takes a problem and returns the step."""

    @property
    def problem(self) -> Problem:
        """The problem after the step."""

    def forward(self, y: Array) -> Array:
        """A point before the step, as a point after it."""

    def invert(self, answer: Answer) -> Answer:
        """An answer to `problem`, as an answer to the problem before the step."""
