"""Solving again: if only constants and linear costs have changed, the last cone program serves with new numbers.

Like any algorithm, this only proposes. The gate checks the point and the bound against the model as it is now, and
unless they close the gap, the plan starts from the beginning.
"""

from dataclasses import dataclass, replace

import numpy as np

from polysuperset.engine import gate, tolerances
from polysuperset.engine.algorithms.certify import certify
from polysuperset.engine.algorithms.duality import dual_bound
from polysuperset.engine.algorithms.exact.counterpart import Counterpart
from polysuperset.engine.algorithms.exact.solving import cone_tolerance, read_solution, solve_continuous
from polysuperset.engine.algorithms.records import Options, Step
from polysuperset.engine.arrays import Array, join, row_numbers
from polysuperset.engine.backends.cone_program import ConeStatus
from polysuperset.engine.caching import cached
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.reductions.chain import Chain
from polysuperset.engine.reductions.problem import OURS, Problem


@dataclass(frozen=True, kw_only=True, eq=False)
class LastCounterpart:
    chain: Chain  # scaled
    counterpart: Counterpart
    options: Options

    def solved_for(self, model: Model, options: Options) -> Step | None:
        """A checked point and bound that close the gap of `model`, if this program can give them."""
        if options != self.options or (counterpart := self._updated(model)) is None:
            return None
        tolerance = cone_tolerance(options)
        solution = solve_continuous(counterpart, options, tolerance, margin=tolerances.FIRST_MARGIN * tolerance)
        claim = read_solution(self.chain, counterpart, solution).claim
        if claim is None or solution.status is ConeStatus.STOPPED or not (point := certify(model, claim.x)).feasible:
            return None
        bound = dual_bound(model, claim, options.tol)
        if bound is None or gate.gap_at(model, point, bound.value, options.tol) > options.tol:
            return None
        point = gate.check_prices(model, point, bound.multipliers or claim, options.tol)
        step = Step(phase="exact", point=point, bound=bound, multipliers=claim, attempt="counterpart, again")
        return step if point.feasible else None

    def _updated(self, model: Model) -> Counterpart | None:
        """The counterpart with the constants and costs of `model`; None if anything else differs."""
        before = self.chain.model
        if not model.has_structure_of(before):
            return None
        change = model.certain - before.certain
        rows = row_numbers(change)
        variables = model.basis.variable_of_column[change.indices]
        in_cost = (rows == OBJECTIVE) & ~model.slots.occupied[OBJECTIVE]
        in_offset = ~in_cost & (change.indices == 0)
        in_cost &= (variables >= 0) | (change.indices == 0)
        if not (in_cost | in_offset).all() or np.isnan(self._row_scales[rows[in_offset]]).any():
            return None
        program = self.counterpart.program
        offset = np.append(program.offset, 0.0)  # the last entry takes the rows that the program does without
        offset[self._program_rows[rows[in_offset]]] -= change.data[in_offset] / self._row_scales[rows[in_offset]]
        priced = variables >= 0
        cost = program.cost.copy()
        scaling = self.chain.scaling
        units = scaling.variable_scale[variables[priced]] / scaling.problem.objective.scale
        cost[self.counterpart.variables[variables[priced]]] += change.data[priced] * units
        return replace(self.counterpart, program=replace(program, offset=offset[:-1], cost=cost))

    @cached
    def _row_scales(self) -> Array:
        """What each row of the model was divided by. NaN for one that presolve has dropped, or made a bound."""
        scaling = self.chain.scaling
        return self._by_source(scaling.problem, join([scaling.certain_scale, scaling.robust_scale]), np.nan)

    @cached
    def _program_rows(self) -> Array:
        own = self.counterpart
        return self._by_source(own.problem, join([own.certain_rows, own.robust.rows], int), -1)

    def _by_source(self, problem: Problem, values: Array, missing: float) -> Array:
        """From a value for each certain and robust row, that of the first one which comes from each of the model's."""
        sources, first = np.unique(join([problem.certain.source, problem.robust.source], int), return_index=True)
        found = np.full(len(self.chain.model.equal), missing, values.dtype)
        found[sources[sources != OURS]] = values[first[sources != OURS]]
        return found
