"""Solve a continuous counterpart, adding its robust rows as they are violated where that pays."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algorithms.certify import certify
from polysuperset.engine.algorithms.duality import dual_bound
from polysuperset.engine.algorithms.exact.again import LastCounterpart
from polysuperset.engine.algorithms.exact.solving import (
    ExactOutcome,
    Solved,
    cone_tolerance,
    last_point,
    outcome_of,
    refusal,
    solve_chain,
)
from polysuperset.engine.algorithms.loop import Refinement, Separation, iterate
from polysuperset.engine.algorithms.records import Outcome, SolveState, Step, Steps
from polysuperset.engine.arrays import Array, add_runs, row_numbers, sum_by, unsigned
from polysuperset.engine.backends.cone_program import ConeStatus
from polysuperset.engine.cones.builder import NoConeForm
from polysuperset.engine.model.model import OBJECTIVE
from polysuperset.engine.reductions.amended import Amended
from polysuperset.engine.reductions.chain import Chain
from polysuperset.engine.reductions.problem import Answer
from polysuperset.engine.reductions.scaling import Scaling, sizes_in
from polysuperset.engine.reductions.scenarios import Scenario, ScenarioPool
from polysuperset.engine.reductions.some_rows import SomeRows

LAZY_ENTRIES = 5000  # in the robust rows, from which adding them as they are violated can pay
LAZY_ROWS_PER_VARIABLE = 3  # it does if there are so many more rows than can bind at once
LAZY_LEAST_ROWS = 100  # a round may always add so many
LAZY_SIZING_ROWS = 100  # of the rows left out, so many help to size the variables that the first rows lack
LAZY_NEAR = 0.02  # a row this near its limit is added along with the violated ones
LAZY_ROUNDS = 8  # after so many, all rows are added


@dataclass(frozen=True, kw_only=True)
class Continuous:
    """An attempt of the plan."""

    rescaled: bool = False  # by the last point, to a finer tolerance, and for a linear program by the other solver
    radius: float = math.inf  # of a box around the variables, in multiples of their sizes at the last point

    def __call__(self, state: SolveState) -> Steps:
        assert state.reduced is not None
        first = _first_rows(state.reduced)
        pool = ScenarioPool([Scenario(rows=state.reduced.problem.robust.source[first], parameters=None)])
        return iterate(_Counterpart(self, state, first), pool)


class _Counterpart:
    """The master problem is the exact counterpart of the robust constraints in the pool. Most pools start with all."""

    def __init__(self, settings: Continuous, state: SolveState, first: Array) -> None:
        assert state.reduced is not None
        self._settings = settings
        self._state = state
        self._boxed = settings.radius < math.inf
        self._near = last_point(state) if settings.rescaled or self._boxed else None
        if first.all() or self._near is not None:
            chain = state.reduced.scaled(self._near, outward=self._boxed)
        else:
            chain = state.reduced.then(Scaling.apply(state.reduced.problem, _sizes_from(state.reduced, first)))
        self._chain = chain.then(Amended.boxed(chain.problem, settings.radius)) if self._boxed else chain
        self._kept = first
        self._rounds = 0

    def solve_master(self, pool: ScenarioPool) -> Solved | Outcome:
        chain = self._chain
        self._rounds += 1
        if not self._kept.all():
            self._kept = np.isin(chain.problem.robust.source, list(pool.rows_at(None))) | (self._rounds > LAZY_ROUNDS)
        if not self._kept.all():
            with suppress(NoConeForm):
                solved = self._solve(chain.then(SomeRows.apply(chain.problem, chain.model, self._kept)))
                if solved.answer is not None or solved.solution.status is ConeStatus.INFEASIBLE:
                    return solved
            self._kept = np.ones(len(self._kept), bool)
        try:
            return self._solve(chain)
        except NoConeForm as fault:
            return refusal(self._state, chain.problem, fault)

    def _solve(self, chain: Chain) -> Solved:
        state = self._state
        tolerance = cone_tolerance(state.options, precise=self._settings.rescaled)
        if not self._settings.rescaled:
            margin = 0.0 if self._boxed else tolerances.FIRST_MARGIN * tolerance
            return solve_chain(chain, state.options, tolerance, "", self._near, margin)
        by_simplex = isinstance(state.last, ExactOutcome) and state.last.solver == "highs"
        return solve_chain(chain, state.options, tolerance, "interior" if by_simplex else "simplex", self._near)

    def separate(self, solution: Solved, pool: ScenarioPool) -> Separation:
        chain = self._chain
        claim = solution.claim
        if claim is None or solution.answer is None:
            return outcome_of(solution.solution, self._near)
        if not self._kept.all():
            excess = np.where(self._kept, -np.inf, _excess(chain, solution.answer))
            if (excess > 0).any():
                worst = np.argsort(-excess, kind="stable")[: max(LAZY_LEAST_ROWS, _freedoms(chain))]
                rows = chain.problem.robust.source[worst[excess[worst] > -LAZY_NEAR]]
                new = Scenario(rows=rows, parameters=None)
                return Refinement(scenarios=[new], otherwise=outcome_of(solution.solution, claim.x))
        point = certify(chain.model, claim.x)
        options = self._state.options
        if chain.model.memory is not None and point.feasible and not self._boxed:
            last = LastCounterpart(chain=solution.chain, counterpart=solution.counterpart, options=options)
            chain.model.memory[LastCounterpart] = last
        at_edge = self._boxed and abs(solution.answer.y).max() > self._settings.radius / 2
        yield Step(
            phase="exact",
            point=point,
            bound=dual_bound(chain.model, claim, options.tol) if options.wants_bound and not at_edge else None,
            multipliers=claim,
            solved=solution.solution.status is not ConeStatus.STOPPED,
        )
        outcome = outcome_of(solution.solution, point.x)
        return replace(outcome, status=ConeStatus.UNBOUNDED, far_points=(point,)) if at_edge else outcome


def _freedoms(chain: Chain) -> int:
    return len(chain.problem.variables.lower) - len(chain.model.definitions.variables)


def _first_rows(chain: Chain) -> Array:
    """The robust rows to begin with: all, unless there are far more than can bind, and their supports are quick.

    Rows in one or two variables act as bounds, and without them the first rounds would wander or be unbounded.
    """
    problem = chain.problem
    robust = problem.robust
    slots = robust.slots
    many = slots.count > LAZY_ROWS_PER_VARIABLE * _freedoms(chain)
    if not many or robust.base.nnz + robust.slope.nnz < LAZY_ENTRIES or problem.variables.basis.blocks:
        return np.ones(slots.count, bool)
    terms = add_runs(unsigned(robust.base), unsigned(robust.slope), np.ones(slots.size), slots.v_row)
    weights = np.ones(terms.shape[1])
    weights[0] = 0
    weights[chain.model.basis.variable_columns[chain.model.definitions.variables]] = np.inf
    variables = sum_by(row_numbers(terms), weights[terms.indices], slots.count)
    return (variables <= 2) | slots.needs_solver | (robust.source == OBJECTIVE)


def _sizes_from(reduced: Chain, rows: Array) -> Array:
    """Sizes from these robust rows. The others are mostly slack, so they would make the variables seem too large."""
    model = reduced.model
    source = reduced.problem.robust.source
    counted = np.ones(len(model.equal), bool)
    counted[source[~rows]] = False
    entries = model.coefficients
    seen = np.bincount(entries.column[counted[entries.row]], minlength=model.basis.size) > 0
    if not np.delete(seen[model.basis.variable_columns], model.definitions.variables).all():
        counted[source[:: 1 + len(rows) // LAZY_SIZING_ROWS]] = True
    return sizes_in(reduced.problem, model, model.sizes_from(counted))


def _excess(chain: Chain, answer: Answer) -> Array:
    """The worst value of each scaled robust row."""
    problem = chain.problem
    model = chain.model
    basis = problem.variables.basis
    y = answer.y.copy()
    own = len(model.variables.lower)
    y[:own] = model.settle((y * basis.scale)[:own])[0] / basis.scale[:own]
    psi = basis.evaluate(y)
    robust = problem.robust
    return robust.base @ psi + robust.slots.support(robust.slope @ psi, ~robust.slots.needs_solver).values
