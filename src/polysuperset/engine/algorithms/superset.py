"""The superset algorithm (Algorithm 4 of the paper), with the lower bound of Section 3.6, and moving cuts on request.

The master problem is robust for a polytope around each set, so its solution is robust feasible. Separation projects
its worst cases onto the sets. Each projection gives a cut for the polytope, and a scenario for the lower bound.
"""

import math
from dataclasses import replace

from polysuperset.engine import gate, limits, tolerances
from polysuperset.engine.algorithms.certify import certify
from polysuperset.engine.algorithms.duality import dual_bound
from polysuperset.engine.algorithms.loop import Refinement, Separation
from polysuperset.engine.algorithms.polytopes import Projection, cuts_at, distance, project, supporting_cuts
from polysuperset.engine.algorithms.records import KEPT_IMPROVING, Ending, Geometry, Outcome, Step
from polysuperset.engine.algorithms.subproblems import Solved, Task, at_edge, solve_reformulation, solve_sampled
from polysuperset.engine.gate import CheckedBound
from polysuperset.engine.reductions.scenarios import ScenarioPool, scenario_of

WORTH_A_SCENARIO = 1e-10  # a smaller relative violation would add a scenario that is there already
FAR_OUT = 1e6  # in multiples of a variable's size
NEARLY_ACTIVE = 1e-3  # a constraint this near its limit at the sampled problem's solution gets a cut there


class Superset:
    def __init__(self, task: Task) -> None:
        self.task = task
        self.has_point = False
        self._upper: Solved | None = None  # the last master problem
        self._lower: Solved | None = None  # the last sampled problem, if it was solved
        self._highest = -math.inf  # of the lower bounds

    def solve_master(self, pool: ScenarioPool) -> Solved | Outcome:
        self._upper = solve_reformulation(self.task, self._upper)
        if self._upper.solution.diverged:
            return Outcome(ending=Ending.DIVERGED, reason=KEPT_IMPROVING)
        return self._upper

    def separate(self, solution: Solved, pool: ScenarioPool) -> Separation:
        task = self.task
        problem = task.chain.problem
        answer = solution.answer
        step = checked_step(task, solution)
        if solution.solution.infeasible or not step.point.feasible:
            found = f"no point that is feasible for the supersets ({solution.solution.status})"
            return Outcome(ending=Ending.FAILED, reason=f"{task.engine.name} found {found}")
        self.has_point = True
        if at_edge(task, answer.y):
            yield step
            return Outcome(ending=Ending.RAN_AWAY, reason=KEPT_IMPROVING, far_points=(step.point,))

        bound = None
        try:
            projection = project(problem.robust.slots, answer.worst, answer.robust > 0)
            if task.options.epsilon is None:
                pool.add([scenario_of(problem.robust, projection.nearest, answer.robust > 0)])
                bound = self._lower_bound(solution, projection, step.point.objective)
        except (limits.Stopped, limits.SubsolverError, KeyboardInterrupt):
            yield step  # its point has passed the gate, even if its bound came too late
            raise
        yield replace(with_projection(step, projection), bound=bound)

        cuts_before = len(task.cuts)
        task.cuts.add(cuts_at(problem.robust.slots, task.options.cut, projection))
        value = -math.inf if bound is None else bound.value
        rising = value > self._highest + tolerances.BOUND_PROGRESS * problem.objective.scale
        self._highest = max(self._highest, value)
        if self._lower is not None:
            separate_sampled(task, self._lower, rising)
        if not solution.solution.converged and task.moving == "convex":
            return Outcome(ending=Ending.FAILED, reason=solution.failure(task, "the moving cuts"))
        outcome = Outcome(ending=Ending.STALLED, reason="no further cut separates the worst cases from their sets")
        if bound is None and abs(answer.y).max() > FAR_OUT:  # a fall that slows, as -log(x) does, looks solved
            outcome = Outcome(ending=Ending.DIVERGED, reason=KEPT_IMPROVING)
        changed = len(task.cuts) > cuts_before or (rising and task.phase != "superset")
        return Refinement(changed=changed, otherwise=outcome)

    def _lower_bound(self, upper: Solved, projection: Projection, objective: float) -> CheckedBound | None:
        """The master problem's own multipliers often close the gap. Where they do not, solve the sampled problem."""
        chain = self.task.chain
        model = chain.model
        tol = self.task.options.tol
        claim = chain.invert(replace(upper.answer, worst=projection.nearest))
        bound = None
        if upper.solution.converged or gate.is_convex(model):  # otherwise the point may be on a saddle or a plateau
            bound = dual_bound(model, claim, tol, needed=objective - tol * max(abs(objective), 1))
        if bound is not None and gate.relative_gap(model, objective, bound.value, tol) <= tol:
            return bound
        # A nonconvex problem's bound is local, so it must start from the iterate.
        previous = self._lower if gate.is_convex(model) else None
        lower = solve_sampled(self.task, (previous or upper).answer.y, previous)
        self._lower = lower if lower.solution.converged else None
        found = None if self._lower is None else dual_bound(model, chain.invert(lower.answer), tol)
        return found if bound is None or (found is not None and found.value > bound.value) else bound


def checked_step(task: Task, solved: Solved) -> Step:
    claim = task.chain.invert(solved.answer)
    return Step(
        phase=task.phase,
        point=certify(task.chain.model, claim.x),
        multipliers=claim,
        solved=solved.solution.converged,
        cuts=len(task.cuts),
        geometry=Geometry(chain=task.chain, superset=solved.superset, projection=None),
    )


def with_projection(step: Step, projection: Projection) -> Step:
    assert step.geometry is not None
    slots = step.geometry.chain.problem.robust.slots
    return replace(step, distance=distance(slots, projection), geometry=replace(step.geometry, projection=projection))


def separate_sampled(task: Task, sampled: Solved, rising: bool) -> None:
    """Add the worst cases of the sampled problem's solution to the task's pool, as Polak does, and cut there too.

    The paper's "combined" method adds no such cut, and its "superset" method neither cut nor scenario.
    """
    if task.phase == "superset":
        return
    problem = task.chain.problem
    robust = problem.robust
    psi = problem.variables.basis.evaluate(sampled.answer.y)
    directions = robust.slope @ psi
    worst = robust.slots.support(directions).points
    values = robust.base @ psi + robust.slots.per_row(directions * worst)
    sizes = abs(robust.at(worst)) @ abs(psi)
    sizes[sizes == 0] = 1
    task.pool.add([scenario_of(robust, worst, values > WORTH_A_SCENARIO * sizes)])
    if rising and task.phase != "combined":
        task.cuts.add(supporting_cuts(robust.slots, directions, values > -NEARLY_ACTIVE * sizes))
