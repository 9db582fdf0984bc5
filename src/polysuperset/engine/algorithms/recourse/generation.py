"""Column-and-constraint generation (Zeng and Zhao 2013): the loop, with a second stage for each scenario."""

import math
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from polysuperset.engine import limits, tolerances
from polysuperset.engine.algorithms.loop import Refinement, Separation, iterate
from polysuperset.engine.algorithms.records import Ending, Options, Outcome, Step
from polysuperset.engine.algorithms.recourse.master import Master
from polysuperset.engine.algorithms.recourse.records import (
    WITHOUT_PLAN,
    PolicyStep,
    Progress,
    Subproblem,
    with_integers,
)
from polysuperset.engine.algorithms.recourse.relaxation import CUTS_A_ROUND, Exploration, Relaxation
from polysuperset.engine.arrays import Array
from polysuperset.engine.gate import CheckedPoint, objective_size
from polysuperset.engine.gate import recourse as gate
from polysuperset.engine.reductions.scenarios import ScenarioPool
from polysuperset.engine.separation.recourse.linear import LinearRecourse
from polysuperset.engine.separation.recourse.worst_case import RecourseSeparator, StageCase

MASTER_SHARE = 0.25  # of `tol`, for the gap of a master problem; and as much for a violation to count
PROOF_SHARE = 0.5  # of what `tol` allows beyond its default: a proof may overstate the worst cost by so much
SCENARIOS_A_ROUND = 3  # with integers, where each copy costs far more, only one gets a copy and the others a cut
MANY_INTEGERS = 200  # with more, or once a master has been slow, the model is hard. A dive then gives a plan first,
FIRST_GAP = 1e-3  # and masters are solved to this, and later to a share of the last violation
VIOLATION_SHARE = 0.1
CLOSE = 2e-2  # the violation that a relaxation may leave, since its optimum is seldom nearer than that to the master's
CLOSE_IF_HARD = 2e-3  # then it may give the only bound
EXPLORING_ROUNDS = 300
EXPLORING_SHARE = 0.8  # of the time until the deadline
HARD_SHARE = 0.7  # the same for a master that may be hard, so that a dive can still repair its plan
# A master has few integers and many copies of continuous rows, on which SCIP's cuts and restarts cost more than they
# gain. Without them a unit commitment takes a quarter of the time.
FEW_CUTS = {
    "presolving/maxrestarts": 0,
    "separating/maxroundsroot": 5,
    "separating/maxrounds": 0,
    "separating/aggregation/freq": -1,
}


class Generation:
    """With no linear `recourse` there is no separation, and the scenarios come from a list, in growing batches."""

    def __init__(
        self,
        master: Master,
        recourse: LinearRecourse | None,
        options: Options,
        progress: Progress,
        secure: Callable[[], Generator[Step, None, None]],
    ) -> None:
        """`secure` is run before each step that has no plan, and may find one."""
        model = master.model
        self.deadline = math.inf  # for the next masters and proofs
        self.deadline_once_proven = -math.inf
        self.proof_seconds = math.inf  # for each proof, unless masters take longer still
        self.candidates: list[Array] = []
        self.plan: Array | None = None  # the last master's, as a point of the staged model
        self._master = master
        self._recourse = recourse
        self._options = options
        self._progress = progress
        self._secure = secure
        self._has_integers = bool(model.variables.integer.any())
        self._is_hard = recourse is not None and model.variables.integer.sum() > MANY_INTEGERS
        self._finest = MASTER_SHARE * options.tol
        self._gap = max(FIRST_GAP, self._finest) if self._is_hard else self._finest
        self._last: Subproblem | None = None
        is_linear = not (model.basis.blocks or len(model.definitions.variables))
        waits_whole = (model.variables.integer & model.waits).any()
        suits = recourse is not None and is_linear and not waits_whole and options.solver is None
        # With the costs of several parts to trade, many plans tie. An interior point among them is a far better guess.
        has_ties = recourse is not None and not self._has_integers and sum(part.has_cost for part in recourse.parts) > 1
        self._relaxation = Relaxation(master.tree) if suits and not has_ties else None

    def solve_master(self, pool: ScenarioPool) -> Subproblem | Outcome:
        master, solved = self._master, self._last
        tree = master.tree.finish()
        is_same = solved is not None and solved.incumbent.model is tree and solved.incumbent.options.tol == self._gap
        if solved is None or solved.out_of_time or not is_same:
            given = self._options.solver_options
            chosen = {**given, "scip": {**FEW_CUTS, **given.get("scip", {})}} if self._recourse is not None else given
            options = replace(self._options, tol=self._gap, solver_options=chosen)
            warm = None if self._has_integers else self._relaxation
            first = None if warm is None else partial(warm.step, self._gap)
            began = limits.clock()
            may_dive = self._has_integers and self._relaxation is not None
            is_cut_short = may_dive and (self._is_hard or not self._progress.has_plan)
            deadline = self._until(HARD_SHARE) if is_cut_short else self.deadline
            self._last = solved = Subproblem(tree, options, deadline, first).solved()
            self._is_hard |= may_dive and (solved.out_of_time or limits.clock() - began > WITHOUT_PLAN)
        if solved.incumbent.bound is not None:
            self._progress.bound = gate.for_every_policy(solved.incumbent.bound)
        if solved.best is None or solved.outcome.ending is Ending.UNBOUNDED:
            return master.verdict(solved) or replace(solved.outcome, proof=None, far_points=())
        self.plan = master.tree.invert(solved.best.point.x, 0)
        return solved

    def separate(self, solved: Subproblem, pool: ScenarioPool) -> Separation:
        """The master keeps the scenarios, in its tree, so the pool stays empty."""
        master, recourse = self._master, self._recourse
        if recourse is None:
            assert self.plan is not None
            yield from self._report(solved, gate.no_plan(master.model, self.plan), None)
            batch = 2 * len(master.tree.scenarios)
            offered, self.candidates = self.candidates[:batch], self.candidates[batch:]
            master.add(offered)
            changed = bool(offered)  # they may all be known, while later ones are not
        else:
            worst, cases = yield from self._judge(recourse, solved)
            master.add_cases(recourse, cases, copies=1 if self._has_integers else SCENARIOS_A_ROUND)
            changed = self._refine_gap(solved, worst, bool(cases)) or bool(cases)
            if cases:
                yield from self.explore(near=solved.best)
        return Refinement(changed=changed and limits.clock() < self.deadline, otherwise=Outcome(ending=Ending.STALLED))

    def explore(self, near: Step | None = None) -> Generator[Step, None, None]:
        """Spare some masters with integers, by rounds on their relaxation: the whole, or that near a master's point.

        A hard model's dive then starts from that point, and may only raise its integers. Another keeps them.
        """
        master, recourse, relaxation, is_hard = self._master, self._recourse, self._relaxation, self._is_hard
        if recourse is None or relaxation is None or not self._has_integers:
            return
        variables = master.tree.finish().variables
        integers = np.flatnonzero(variables.integer)
        if near is not None:
            if not (is_hard or recourse.has_continuous_plan):
                return
            whole = near.point.x[integers]
            relaxation.hold(integers, whole, variables.upper[integers] if is_hard else whole)
        is_fixed = near is not None and not is_hard
        exploration = Exploration(
            master=master,
            recourse=recourse,
            relaxation=relaxation,
            copies=math.inf if is_fixed else 0 if is_hard else int(recourse.has_continuous_plan),
            close=self._finest if is_fixed else CLOSE_IF_HARD if is_hard else CLOSE,
            dives=is_hard,
            deadline=self._until(EXPLORING_SHARE),
            # A caller that may stop at the next step should get a bound with it, and so gets none of these.
            meanwhile=tuple if self._progress.may_stop or self._progress.has_plan else self._secure,
        )
        with suppress(limits.SubsolverError):
            yield from iterate(exploration, ScenarioPool(), EXPLORING_ROUNDS)
            if exploration.plan is not None:
                yield from self._prove_dive(recourse, exploration.plan[integers])

    def _until(self, share: float) -> float:
        return limits.clock() + share * (self.deadline - limits.clock())

    def _prove_dive(self, recourse: LinearRecourse, integers: Array) -> Generator[Step, None, None]:
        """Report the best plan with these integers, with the relaxation's bound if there is none yet."""
        tree = self._master.tree.finish()
        marked = tree.variables.integer
        if self._progress.bound is None:
            bound = Subproblem(with_integers(tree, marked, None), self._options, self.deadline).solved().incumbent.bound
            self._progress.bound = None if bound is None else gate.for_every_policy(bound)
        fixed = Subproblem(with_integers(tree, marked, integers), self._options, self.deadline).solved()
        if fixed.best is not None:
            self.plan = self._master.tree.invert(fixed.best.point.x, 0)
            yield from self._judge(recourse, fixed)

    def _judge(
        self, recourse: LinearRecourse, solved: Subproblem
    ) -> Generator[Step, None, tuple[float, list[StageCase]]]:
        """Separate the plan, and report it. Return its worst known cost, and the cases that are violated and new."""
        assert solved.best is not None and self.plan is not None
        objective, bound = solved.best.point.objective, self._progress.bound
        enough = objective + self._finest * objective_size(recourse.model, objective) if recourse.has_cost else math.inf
        spare = PROOF_SHARE * max(self._options.tol - tolerances.DEFAULT_GAP, 0)
        # Where the next plan is long in coming, any that may beat the best so far is worth a proof.
        best = self._progress.incumbent.objective
        rival = (math.inf if best is None else best) if self._is_hard else -math.inf
        known = self._master.offered
        found = RecourseSeparator(
            recourse=recourse,
            known=list(known.values()),
            enough=max(enough, rival),
            acceptable=-math.inf if bound is None else bound.value + spare * abs(bound.value),
            deadline=self.deadline if self._is_hard else min(self.deadline, limits.clock() + self.proof_seconds),
            most=CUTS_A_ROUND if self._has_integers else SCENARIOS_A_ROUND,
        ).separate(self.plan)
        worst = found.worst_cases[0]
        point = gate.check_plan(recourse, solved.best.point, found)
        yield from self._report(solved, point, worst.parameters if recourse.has_cost else None)
        return worst.value, [case for case in found.above(enough) if case.parameters.tobytes() not in known]

    def _report(self, solved: Subproblem, point: CheckedPoint, worst: Array | None) -> Generator[Step, None, None]:
        assert solved.best is not None and self.plan is not None
        inner, plan, tree = solved.best, self.plan, self._master.tree
        scenarios = list(tree.scenarios)
        if tree.cuts and (prices := inner.multipliers) is not None:
            scenarios += [u for row, (u, _) in tree.cuts.items() if prices.rows[row]]
            inner = replace(inner, multipliers=replace(prices, rows=tree.without_cuts(prices.rows)))
        if point.feasible:
            self.deadline = max(self.deadline, self.deadline_once_proven)
        elif not self._progress.has_plan:
            yield from self._secure()
        yield self._progress.note(
            PolicyStep(
                phase="recourse",
                attempt="scenario bound" if self._recourse is None else "column-and-constraint generation",
                point=point,
                cuts=len(tree.scenarios),
                origin=solved.incumbent,
                inner=inner,
                scenarios=np.array(list({u.tobytes(): u for u in scenarios}.values())),
                worst=worst,
                decided=(tree.scenarios[0][None], plan[None]) if tree.has_nominal else None,
            )
        )

    def _refine_gap(self, solved: Subproblem, worst: float, is_violated: bool) -> bool:
        """Ask the next master for an accuracy that suits the violation. Return whether that alone may help."""
        assert solved.best is not None
        objective = solved.best.point.objective
        before = self._gap
        if not is_violated:
            if (solved.incumbent.gap or 0) > self._finest:
                self._gap = self._finest
        elif math.isfinite(worst):
            violation = (worst - objective) / max(abs(worst), abs(objective))
            self._gap = max(self._finest, min(before, VIOLATION_SHARE * violation))
        return self._gap < before
