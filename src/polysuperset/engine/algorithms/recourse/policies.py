"""Choose how to search among all policies, and share out the time.

| the model                                   | the plan comes from            | the bound comes from          |
|---------------------------------------------|--------------------------------|-------------------------------|
| a small linear second stage, a curved set   | its elimination                | the same                      |
| linear in two stages, over polytopes        | an exact separation            | the master problem            |
| any other over finite sets                  | the tree of all scenarios      | the same                      |
| the rest, and where those run out of time   | an affine rule                 | a tree of some scenarios      |
"""

import math
from collections.abc import Generator
from dataclasses import replace

import numpy as np

from polysuperset.engine import limits
from polysuperset.engine.algorithms.loop import iterate
from polysuperset.engine.algorithms.records import Ending, Options, Outcome, Step, Steps
from polysuperset.engine.algorithms.recourse.equivalents import solve_eliminated, solve_whole_tree
from polysuperset.engine.algorithms.recourse.generation import Generation
from polysuperset.engine.algorithms.recourse.master import Master
from polysuperset.engine.algorithms.recourse.records import WITHOUT_PLAN, Progress
from polysuperset.engine.algorithms.recourse.rules import RuleSearch
from polysuperset.engine.arrays import Array
from polysuperset.engine.model.model import Model
from polysuperset.engine.model.second_stage import following, rows_using
from polysuperset.engine.reductions.scenarios import ScenarioPool
from polysuperset.engine.rewrites.elimination import Elimination
from polysuperset.engine.separation.recourse.linear import LinearRecourse
from polysuperset.engine.separation.recourse.worst_case import can_prove
from polysuperset.engine.separation.system import system_of

PATIENCE = 60.0  # seconds that a search with no time limit goes on for
BOUND_PATIENCE = 10.0  # the same for a bound alone, where no exact proof is to come
FIRST_PROOF_SHARE = 0.1  # of the time: a proof that takes longer waits until an affine rule has given a plan
STATIC_SHARE = 0.1
PROVEN_SHARE = 0.9  # what is left then proves the last master's plan
ROUGH_GAP = 1e-3  # for a plan that only stands by
RULE_SHARE = 0.5  # of `tol`
INEXACT_ROUNDS = 30  # of generation, where they can only raise the bound
MOST_ELIMINATED = 20_000  # rows
MANY_PARTS = 8  # a scenario copies all parts for the sake of one, so with more it is better to eliminate them
MOST_TREE_ENTRIES = 2_000_000  # coefficients, over all scenarios
FEW_VERTICES = 256  # are all offered to a tree that only gives a bound


def solve_policies(model: Model, options: Options, first_stop: int) -> Steps:
    """Steps whose points are policies with a proven worst case, and whose bounds hold for every policy.

    The caller may stop asking after `first_stop` steps, so by then there is a plan if one can be had.
    """
    if model.variables.state.any():
        system_of(model.all_in_advance())  # it refuses states that the equalities do not determine
    return (yield from _Search(model, options, first_stop).run())


class _Search:
    def __init__(self, model: Model, options: Options, first_stop: int) -> None:
        now = limits.current()
        self.model = model
        self.options = options
        self.began = limits.clock()
        self.is_limited = now.deadline < math.inf
        self.end = now.deadline if self.is_limited else self.began + PATIENCE
        self.progress = Progress(model, options, first_stop)
        self.master = Master(model)
        recourse = LinearRecourse.of(model)
        self.recourse = recourse if recourse and all(part.space.has_support for part in recourse.parts) else None
        # The paper's methods and the trace are for one robust problem, so the rule's then comes first.
        self.wants_rule = options.method not in ("auto", "exact") or options.trace or bool(options.first_supersets)
        self.plain = replace(options, method="auto", trace=False, first_supersets={})
        self.is_exact = self.recourse is not None and can_prove(self.recourse)
        self.generation = Generation(self.master, self.recourse, self.plain, self.progress, self._secure)
        self.rule: RuleSearch | None = None
        self._tried_static = self._tried_affine = False

    def run(self) -> Steps:
        model, recourse, generation, is_exact = self.model, self.recourse, self.generation, self.is_exact
        if recourse is not None and not self.wants_rule and (not is_exact or len(recourse.parts) > MANY_PARTS):
            eliminated = Elimination.apply(model, MOST_ELIMINATED)
            if eliminated is not None:
                outcome = yield from solve_eliminated(eliminated, self.options, self.progress, self._limit(self.end))
                return self._explained(outcome)
        if not is_exact and not self.wants_rule and (scenarios := self._all_scenarios()) is not None:
            self.master.add(scenarios, checked=True)
            outcome = yield from solve_whole_tree(self.master, self.plain, self.progress, self._limit(self.end))
            return self._explained(outcome)

        self.master.add([self.master.first_scenario()], checked=self.master.space.has_support)
        generation.deadline = self._share(0.5)  # the rest is kept for a rule, unless a plan is proven without one
        generation.deadline_once_proven = self._share(PROVEN_SHARE)
        generation.proof_seconds = FIRST_PROOF_SHARE * (self.end - self.began)
        if is_exact and not self.wants_rule:
            yield from generation.explore()
        # With integers an affine rule is a poor first step, since with those fixed it is only a linear program.
        if recourse is not None and not self.wants_rule and (is_exact or model.variables.integer.any()):
            outcome = yield from self._generate(math.inf if is_exact else INEXACT_ROUNDS)
        else:
            first = generation.solve_master(ScenarioPool())
            outcome = first if isinstance(first, Outcome) else Outcome(ending=Ending.STALLED)
        if outcome.ending is Ending.INFEASIBLE:
            return outcome
        is_unbounded = outcome.ending is Ending.UNBOUNDED
        if is_unbounded and is_exact and (vertices := self._vertices()) is not None:
            self.master.add(vertices, checked=True)
            outcome = yield from self._generate(math.inf)
            if outcome.ending in (Ending.INFEASIBLE, Ending.UNBOUNDED):  # the tree of all vertices is the problem
                return outcome

        rule = yield from self._affine_rule()
        if rule.solve.outcome.ending is Ending.UNBOUNDED:
            return rule.solve.outcome
        if not is_exact or is_unbounded:
            self._learn_from(rule)
        generation.deadline = self.end if is_exact or self.is_limited else limits.clock() + BOUND_PATIENCE
        generation.proof_seconds = math.inf
        outcome = yield from self._generate(math.inf if is_exact else INEXACT_ROUNDS)
        if outcome.ending is Ending.INFEASIBLE and not self.progress.has_plan:
            return outcome
        return Outcome(ending=Ending.STALLED, reason=self._reason(rule, outcome))

    def _generate(self, rounds: float) -> Steps:
        try:
            return (yield from iterate(self.generation, ScenarioPool(), rounds))
        except limits.SubsolverError as error:
            return Outcome(ending=Ending.FAILED, reason=str(error))

    def _share(self, share: float) -> float:
        """The deadline for work that may take this share of the time that is left."""
        return limits.clock() + share * (self.end - limits.clock())

    def _limit(self, deadline: float) -> float:
        """With no time limit, only branch and bound needs a deadline."""
        return deadline if self.is_limited or self.model.variables.integer.any() else math.inf

    def _secure(self) -> Generator[Step, None, None]:
        """Find some plan, if the caller may be about to stop."""
        is_late = limits.clock() - self.began > min(WITHOUT_PLAN, STATIC_SHARE * (self.end - self.began))
        if not self._tried_static and self.rule is None and (is_late or self.progress.may_stop):
            self._tried_static = True
            rough = replace(self.plain, tol=max(self.options.tol, ROUGH_GAP), wants_bound=bool(self.model.basis.blocks))
            yield from RuleSearch(self.model, 0, rough, self._share(STATIC_SHARE)).steps(self.progress)
        if self.progress.may_stop and not self.progress.has_plan and self.rule is None and not self._tried_affine:
            self._tried_affine = True
            yield from self._affine_rule()
            self.rule = None  # a later plan may have better integers

    def _affine_rule(self) -> Generator[Step, None, RuleSearch]:
        """With the integers of the last plan, if it has seen enough scenarios for them to be good; or else with any."""
        model, plan = self.model, self.generation.plan
        # A rule that only stands by needs no bound, and the first point of a linear model is its best.
        wants_bound = not self.is_exact or self.wants_rule or bool(model.basis.blocks)
        options = replace(self.options, tol=RULE_SHARE * self.options.tol, wants_bound=wants_bound)
        integer = model.variables.integer
        if (integer & ~model.waits).any() and plan is not None and self.recourse is not None and not self.wants_rule:
            self.rule = RuleSearch(model, 1, options, self._rule_deadline(bool((integer & model.waits).any())), plan)
            yield from self.rule.steps(self.progress)
            if self.rule.solve.best is not None or self.rule.solve.out_of_time:
                return self.rule
        self.rule = RuleSearch(model, 1, options, self._rule_deadline(bool(integer.any())))
        yield from self.rule.steps(self.progress)
        return self.rule

    def _rule_deadline(self, has_integers: bool) -> float:
        if self.progress.has_plan:
            return self._share(0.5)
        return limits.clock() + PATIENCE if has_integers and not self.is_limited else math.inf

    def _learn_from(self, rule: RuleSearch) -> None:
        """Offer the rule's worst cases to the master, which starts from the rule's own decisions."""
        scenarios = rule.scenarios(self.master.space.inner_point)
        if rule.solve.best is not None:
            x = rule.solve.best.point.x
            self.master.tree.start_from(lambda u: rule.at(x, u))
        if self.recourse is None or self.generation.plan is None:
            vertices = self.master.space.vertices(FEW_VERTICES)
            scenarios += [] if vertices is None else list(vertices)
        scenarios = scenarios[: max(1, MOST_TREE_ENTRIES // self._entries)]
        is_small = self.generation.plan is None or not self.model.variables.integer.any()
        first = len(scenarios) if self.generation.plan is None else 8 if is_small and self.recourse else 1
        self.master.add(scenarios[:first])
        self.generation.candidates = scenarios[first:]

    @property
    def _entries(self) -> int:
        """The coefficients that one scenario adds to a tree."""
        model = self.model
        return max(1, int(rows_using(model, following(model))[model.coefficients.row].sum()))

    def _vertices(self) -> Array | None:
        return self.master.space.vertices(MOST_TREE_ENTRIES // self._entries // 10)

    def _all_scenarios(self) -> Array | None:
        """Every point of the sets that the later stages face, if those are finite and a tree can hold them."""
        model, space = self.model, self.master.space
        staged = rows_using(model, following(model))
        used = np.isin(space.parameters, model.coefficients.parameter[staged[model.coefficients.row]])
        used[model.variables.parameter[model.variables.parameter >= 0]] = True
        faced = space.only(used & (model.uncertainty.half_width > 0))
        points = faced.vertices(MOST_TREE_ENTRIES // self._entries) if faced.is_finite else None
        if points is None:
            return None
        scenarios = np.tile(space.inner_point, (len(points), 1))
        scenarios[:, faced.parameters] = points
        return scenarios

    def _explained(self, outcome: Outcome) -> Outcome:
        if outcome.ending in (Ending.INFEASIBLE, Ending.UNBOUNDED) or self.is_limited or limits.clock() < self.end:
            return outcome
        return Outcome(
            ending=Ending.STALLED, reason=f"the search stopped after {PATIENCE:g} s; give a longer time_limit"
        )

    def _reason(self, rule: RuleSearch, outcome: Outcome) -> str:
        """Why the gap is open, and how to go on."""
        if self.is_exact and limits.clock() >= self.end:
            return f"the search stopped after {PATIENCE:g} s; give a longer time_limit, or a larger tol"
        if self.is_exact:
            cause = outcome.reason or "the worst case of the best plan could not be proven accurately enough"
            return f"{cause}; rescale the model, or give a larger tol"
        if self.wants_rule:
            return 'these options find an affine rule, and other policies may do better; say decision_rule="affine"'
        if self.recourse is None:
            obstacle = "a nonlinear second stage, or several stages, can be solved exactly only over Scenarios"
        elif (self.model.variables.integer & self.model.waits).any():
            obstacle = "an integer second stage is solved exactly only over Scenarios"
        else:
            obstacle = "a second stage of this size is solved exactly only over a polytope or Scenarios"
        if rule.solve.best is not None:
            found = "the best affine rule was used" if rule.solve.incumbent.converged else "an affine rule was used"
        elif rule.solve.outcome.ending is Ending.INFEASIBLE:
            found = "no affine rule is feasible, though another policy may be"
        else:
            found = "no affine rule was found"
        if rule.solve.out_of_time:
            advice = "give a longer time_limit"
        elif (self.model.variables.integer & self.model.waits).any():  # these can follow no rule
            advice = "use such a set"
        else:
            advice = 'use such a set, or try decision_rule="quadratic"'
        return f"{obstacle}, and {found}; {advice}"
