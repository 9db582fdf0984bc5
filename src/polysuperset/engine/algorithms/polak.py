"""Polak's outer approximation (Algorithm 1 of the paper).

The master problem enforces each robust constraint at its scenarios only, so its optimum is a lower bound and its
solution is in general not robust feasible. Separation adds each violated constraint's worst case.
"""

import numpy as np

from polysuperset.engine import gate, tolerances
from polysuperset.engine.algorithms.certify import certify
from polysuperset.engine.algorithms.duality import dual_bound
from polysuperset.engine.algorithms.loop import Refinement, Separation
from polysuperset.engine.algorithms.polytopes import Projection
from polysuperset.engine.algorithms.records import KEPT_IMPROVING, Ending, Geometry, Outcome, Step
from polysuperset.engine.algorithms.restoration import refute_certain_rows, refute_scenarios
from polysuperset.engine.algorithms.subproblems import Solved, Task, at_edge, solve_sampled
from polysuperset.engine.model.model import OBJECTIVE
from polysuperset.engine.reductions.scenarios import ScenarioPool, scenario_of

DOWN_TO_ROUNDING = 1e-14  # a smaller relative violation adds no scenario


class Polak:
    def __init__(self, task: Task) -> None:
        self.task = task
        self._last: Solved | None = None

    def solve_master(self, pool: ScenarioPool) -> Solved | Outcome:
        task = self.task
        solved = solve_sampled(task, task.start if self._last is None else self._last.answer.y, self._last)
        if solved.solution.converged:
            return solved
        reason = solved.failure(task, "a sampled problem")
        if solved.solution.diverged:  # too few scenarios may leave the problem unbounded
            return Outcome(ending=Ending.DIVERGED, reason=reason)
        proof = refute_scenarios(task) or refute_certain_rows(task)
        return Outcome(ending=Ending.INFEASIBLE if proof else Ending.FAILED, reason=reason, proof=proof)

    def separate(self, solution: Solved, pool: ScenarioPool) -> Separation:
        task = self.task
        chain = task.chain
        model = chain.model
        y = solution.answer.y
        claim = chain.invert(solution.answer)
        point = certify(model, claim.x, every_row=True)
        worst = point.worst[chain.places]
        projection = Projection(points=worst, nearest=worst, normals=np.zeros(len(worst)))
        yield Step(
            phase="polak",
            point=point,
            bound=dual_bound(model, claim, task.options.tol),
            multipliers=claim,
            geometry=Geometry(chain=chain, superset=None, projection=projection),
        )

        violation = gate.relative_violations(model, point)
        if at_edge(task, y) and violation.max() <= max(task.options.tol, tolerances.DEFAULT_GAP):
            return Outcome(ending=Ending.RAN_AWAY, reason=KEPT_IMPROVING)
        violation[OBJECTIVE] = (point.objective - chain.problem.value(y)) / (abs(point.objective) or 1)
        stalled = Outcome(ending=Ending.STALLED, reason="the violation is down to rounding error")
        before, self._last = self._last, solution
        if before is not None and np.allclose(y, before.answer.y, tolerances.ROUNDED_SUM, tolerances.ROUNDING):
            return stalled
        robust = chain.problem.robust
        violated = violation[robust.source] > DOWN_TO_ROUNDING
        return Refinement(scenarios=[scenario_of(robust, worst, violated)], otherwise=stalled)
