"""Solve one of the restricted route's sampled models."""

from dataclasses import dataclass, replace

import numpy as np

from polysuperset.engine import gate, limits, tolerances
from polysuperset.engine.algorithms.exact.solving import cone_tolerance, solve_chain
from polysuperset.engine.algorithms.records import Ending, Options, Outcome, SolveState
from polysuperset.engine.algorithms.run import Run
from polysuperset.engine.algorithms.starts import starting_point
from polysuperset.engine.algorithms.subproblems import Task, nlp_tolerance, solve_reformulation
from polysuperset.engine.arrays import Array
from polysuperset.engine.backends import nlp
from polysuperset.engine.backends.cone_program import ConeStatus
from polysuperset.engine.gate import CheckedBound, Multipliers
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.reductions.chain import Chain, reduce
from polysuperset.engine.reductions.independent import IndependentEqualities
from polysuperset.engine.reductions.problem import Answer

SAMPLED_SHARE = 0.25  # of `tol`, for the gap of a sampled problem
SAMPLED_ITERATIONS = 200  # of the nonlinear solver, before the whole plan takes over


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    x: Array
    objective: float
    multipliers: Multipliers | None
    bound: CheckedBound | None = None  # None if it is still to be drawn from the multipliers


def solve_locally(state: SolveState, model: Model, warm: bool) -> Solution | None:
    """One call of a solver, which spares the plan's overhead. None if that cannot do, or fails."""
    if model.variables.integer.any() or state.options.solver is not None:
        return None
    if model.slots.size and (
        any(family.normalized.needs_cuts for family in model.slots.families) or gate.is_convex(model)
    ):
        return None
    options = replace(state.options, first_supersets={})
    chain = reduce(model).scaled()
    if model.basis.blocks or model.slots.size or options.nlp_solver:
        answer = _by_nonlinear_solver(chain, options, warm)
    else:  # the middle of a face of optima is a far better guess than its vertices
        solved = solve_chain(chain, options, cone_tolerance(options, precise=True), "interior")
        answer = solved.answer if solved.solution.status is ConeStatus.SOLVED else None
    if answer is None:
        return None
    claim = chain.invert(answer)
    return Solution(x=claim.x, objective=chain.problem.value(answer.y), multipliers=claim)


def _by_nonlinear_solver(chain: Chain, options: Options, warm: bool) -> Answer | None:
    model = chain.model
    independent = IndependentEqualities.apply(chain.problem)
    chain = chain.then(independent)
    x, psi = model.settle(np.nan_to_num(model.variables.start))
    if not (warm and np.isfinite(psi).all() and np.isfinite(model.basis.slopes(x)).all()):
        x = starting_point(chain, 0)
    task = Task(
        chain=chain,
        start=chain.forward(x),
        options=options,
        engine=nlp.Engine(options.nlp_solver or "ipopt", nlp_tolerance(options), iterations=SAMPLED_ITERATIONS),
        phase="restricted",
    )
    solved = solve_reformulation(task, None)
    return independent.invert(solved.answer) if solved.solution.converged else None


def solve_by_plan(state: SolveState, model: Model, globally: bool) -> Solution | Outcome:
    """Follow the whole plan, which gives the rows that kept their sets, and the integers, their usual treatment."""
    options = replace(
        state.options,
        method="exact" if globally and not model.slots.size and not state.options.nlp_solver else "auto",
        tol=SAMPLED_SHARE * state.options.tol,
        first_supersets={},
        trace=False,
        globally=globally,
    )
    run = Run(model, options, state.plan(model, options), most=tolerances.SAMPLED_STEPS).solved()
    incumbent = run.incumbent
    if incumbent.best is None or run.outcome.ending is Ending.UNBOUNDED:
        if run.outcome.ending is Ending.STALLED:
            limits.current().check()
        return run.outcome
    point = incumbent.best.point
    bound = incumbent.bound
    multipliers = (bound.multipliers if bound and incumbent.converged else None) or incumbent.best.multipliers
    return Solution(x=point.x, objective=float(point.excess[OBJECTIVE]), multipliers=multipliers, bound=bound)
