"""Staged models that equal one model in which nothing waits, so that one solve gives both the plan and the bound."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from polysuperset.engine import limits
from polysuperset.engine.algorithms.certify import certify
from polysuperset.engine.algorithms.monitor import Incumbent
from polysuperset.engine.algorithms.records import Ending, Options, Step, Steps
from polysuperset.engine.algorithms.recourse.master import Master, explained, no_policy
from polysuperset.engine.algorithms.recourse.records import WITHOUT_PLAN, PolicyStep, Progress, Subproblem
from polysuperset.engine.gate import gap_at
from polysuperset.engine.gate import recourse as gate
from polysuperset.engine.model.second_stage import staged_point
from polysuperset.engine.rewrites.elimination import Elimination, made_of
from polysuperset.engine.rewrites.scenario_tree import ScenarioTree

TREE_SHARE = 0.5  # of `tol`, for the gap of the tree
ROOM_SHARE = 0.1  # and for what the worst cost may rise while the other scenarios' fall
LEAST_POLISHING = 5.0  # seconds that this may take; or as long as the tree did


def solve_eliminated(elimination: Elimination, options: Options, progress: Progress, deadline: float) -> Steps:
    model = elimination.before
    solve = Subproblem(elimination.model, options, deadline)
    for step in solve:
        if solve.incumbent.bound is not None:
            progress.bound = gate.for_every_policy(solve.incumbent.bound)
        x = staged_point(model, elimination.places, step.point.x, model.uncertainty.nominal)
        point = gate.as_policy(model, x, step.point)
        yield progress.note(
            PolicyStep(phase="recourse", attempt="elimination", point=point, origin=solve.incumbent, inner=step)
        )
    if solve.outcome.ending is not Ending.INFEASIBLE or solve.outcome.proof is None:
        return solve.outcome
    proof, rows, bounds = explained(elimination.model, solve.outcome.proof)
    names = made_of(model, elimination.weights[rows])
    return no_policy(model, elimination.model, proof, dict.fromkeys(rows), [*names, *bounds], None)


def solve_whole_tree(master: Master, options: Options, progress: Progress, deadline: float) -> Steps:
    """The `master` holds every scenario."""
    tree = master.tree
    began = limits.clock()
    solve = Subproblem(tree.finish(), replace(options, tol=TREE_SHARE * options.tol), deadline)
    scenarios = np.array(tree.scenarios)

    def noted(step: Step) -> PolicyStep:
        if solve.incumbent.bound is not None:
            progress.bound = gate.for_every_policy(solve.incumbent.bound)
        points = np.array([tree.invert(step.point.x, number) for number in range(len(scenarios))])
        own = PolicyStep(
            phase="recourse",
            attempt="scenario tree",
            point=gate.as_policy(master.model, points[0], step.point),
            cuts=len(scenarios),
            origin=solve.incumbent,
            inner=step,
            scenarios=np.unique(scenarios, axis=0),
            worst=tree.worst_scenario(solve.incumbent.model, step.point.x),
            decided=(scenarios, points),
        )
        return progress.note(own)

    for step in solve:  # the best point is held back, if it can be, until its other scenarios have been improved
        is_slow = limits.clock() - began > WITHOUT_PLAN
        if not solve.incumbent.converged and (is_slow or progress.may_stop or not step.point.feasible):
            yield noted(step)
    if solve.best is not None:
        seconds = max(LEAST_POLISHING, limits.clock() - began)
        yield noted(_cheapest(tree, solve.incumbent, solve.best, options, limits.clock() + seconds))
    return master.verdict(solve) or solve.outcome


def _cheapest(tree: ScenarioTree, solved: Incumbent, best: Step, options: Options, deadline: float) -> Step:
    """The same plan and nearly the same worst cost, with no waste in the other scenarios; or else `best` itself."""
    room = ROOM_SHARE * options.tol * abs(best.point.objective)
    total = tree.total_cost(best.point.x, room)
    cheaper = None if total is None else Subproblem(total, replace(options, globally=False), deadline).solved().best
    if cheaper is None:
        return best
    with suppress(limits.Stopped):
        point = certify(solved.model, tree.with_least_height(solved.model, cheaper.point.x))
        rise = gap_at(solved.model, point, min(best.point.objective, point.objective), options.tol)
        if point.feasible and rise <= 2 * ROOM_SHARE * options.tol:
            return replace(best, point=point)
    return best
