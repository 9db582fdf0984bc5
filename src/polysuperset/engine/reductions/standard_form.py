"""From the `Model` to a `Problem`: substitute u = center + T v, and bound an uncertain objective by a new variable."""

from dataclasses import dataclass

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, clean_product, join, matrix, stack, take_rows, transposed, widened
from polysuperset.engine.gate import Multipliers
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.reductions.problem import OURS, Answer, CertainRows, Objective, Problem, RobustRows, Variables


@dataclass(frozen=True, kw_only=True, eq=False)
class StandardForm:
    """The first step of every chain. All rows of the model must be affine in their parameters."""

    model: Model
    problem: Problem

    @classmethod
    def apply(cls, model: Model) -> "StandardForm":
        added = int(model.slots.occupied[OBJECTIVE])  # the variable t of the row "objective - t <= 0"
        basis = model.basis.with_variables(model.basis.size + np.arange(added)) if added else model.basis
        variables = Variables(
            basis=basis,
            lower=join([model.variables.lower, [-np.inf] * added]),
            upper=join([model.variables.upper, [np.inf] * added]),
            integer=join([model.variables.integer, [False] * added], bool),
        )
        cost = np.zeros(basis.size)
        if added:
            cost[-1] = 1
        else:
            own = slice(0, model.certain.indptr[1])
            cost[model.certain.indices[own]] = model.certain.data[own]
        problem = Problem(
            variables=variables,
            objective=Objective(cost=np.append(0, cost[1:]), offset=float(cost[0])),
            certain=_certain_rows(model, basis.size),
            robust=_robust_rows(model, basis.size),
        )
        return cls(model=model, problem=problem)

    def forward(self, x: Array) -> Array:
        if not self.model.slots.occupied[OBJECTIVE]:
            return x
        value = self.problem.robust.at_inner_point @ np.append(self.model.basis.evaluate(x), 0)
        return np.append(x, np.nan_to_num(value[OBJECTIVE], posinf=0, neginf=0))

    def invert(self, answer: Answer) -> Multipliers:
        model = self.model
        source = self.problem.certain.source
        rows = np.zeros(model.slots.count)
        rows[source[source != OURS]] = answer.certain[source != OURS]
        rows[self.problem.robust.source] = answer.robust
        return Multipliers(
            x=answer.y[: len(model.variables.lower)],
            rows=rows,
            worst=answer.worst,
            along=np.zeros(model.slots.size) if answer.along is None else answer.along,
            kinks=np.full(len(model.norms.owner), np.nan) if answer.kinks is None else answer.kinks,
        )


def _certain_rows(model: Model, width: int) -> CertainRows:
    """The rows with no parameter, and then "expression - variable == 0" for each defined variable."""
    source = np.flatnonzero(~model.slots.occupied)
    source = source[source != OBJECTIVE]
    terms = take_rows(model.certain, source)
    definitions = model.definitions
    count = len(definitions.variables)
    if count:
        columns = model.basis.variable_columns[definitions.variables]
        own = matrix(np.ones(count), np.arange(count), columns, definitions.rows.shape)
        terms = stack([terms, definitions.rows - own])
    return CertainRows(
        terms=terms if width == terms.shape[1] else widened(terms, width),
        equal=join([model.equal[source], np.ones(count)], bool),
        source=join([source, np.full(count, OURS)], int),
    )


def _robust_rows(model: Model, width: int) -> RobustRows:
    source = np.flatnonzero(model.slots.occupied)
    slots = model.slots.of_rows(source)
    count = len(source)
    if not count:
        none = matrix([], [], [], (0, width))
        return RobustRows(slots=slots, base=none, slope=none, equal=model.equal[source], source=source)
    base = take_rows(model.centered, source)
    slope = clean_product(transposed(slots.T), model.uncertain, tolerances.ROUNDING)
    if width > base.shape[1]:
        base = widened(base, width) + matrix([-1.0], [OBJECTIVE], [width - 1], (count, width))
        slope = widened(slope, width)
    return RobustRows(slots=slots, base=base, slope=slope, equal=model.equal[source], source=source)
