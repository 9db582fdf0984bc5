"""The linear relaxation of a linear master problem, as one warm program that grows with the tree.

With no integers it is the master itself. With integers, most rounds only serve to find scenarios, and those are better
spent here, where each costs a few pivots, than in branch and bound (McDaniel and Devine 1977). Nothing of such an
`Exploration` is proven or reported. The master inherits what it finds, and is then solved only once or twice.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from polysuperset.engine import gate, limits
from polysuperset.engine.algorithms.certify import certify
from polysuperset.engine.algorithms.duality import dual_bound
from polysuperset.engine.algorithms.loop import Refinement, Separation
from polysuperset.engine.algorithms.records import Ending, Outcome, Step
from polysuperset.engine.algorithms.recourse.master import Master
from polysuperset.engine.arrays import Array, first_column, join, matrix, take_rows
from polysuperset.engine.backends.cone_program import ConeProgram, ConeStatus
from polysuperset.engine.backends.highs import WarmModel
from polysuperset.engine.gate import Multipliers
from polysuperset.engine.model.model import OBJECTIVE
from polysuperset.engine.reductions.scenarios import ScenarioPool
from polysuperset.engine.rewrites.scenario_tree import ScenarioTree
from polysuperset.engine.separation.recourse.linear import LinearRecourse
from polysuperset.engine.separation.recourse.worst_case import RecourseSeparator, StageCase

ACCURACY = 1e-9  # of the solver, for a point that is to pass the gate
ACCURACY_WITH_CUTS = 1e-6  # whose terms are sums of many costs, and which only guide a search
CUTS_A_ROUND = 10
CLOSE_IN_A_DIVE = 1e-2  # of the objective: the next variables are rounded once no violation is larger
CUT_SHARE = 0.1  # of the violation that keeps an exploration going: a smaller one gets no cut
ROUNDED_SHARE = 0.25  # of the fractional variables, in each step of a dive
FRACTIONAL = 1e-5
DONE = Outcome(ending=Ending.STALLED)


class Relaxation:
    """A row that keeps its sets is taken at one point of them."""

    def __init__(self, tree: ScenarioTree) -> None:
        self._tree = tree
        self._program: WarmModel | None = None
        self._shape = 1, 0  # the rows and variables of the tree that the program has

    def solve(self) -> tuple[Multipliers, float] | None:
        """The optimum with its multipliers, and its objective. None if there is none."""
        program, model = self._extended(), self._tree.finish()
        solution = program.solve()
        if solution.status is not ConeStatus.SOLVED or solution.x is None or solution.duals is None:
            return None
        inner = model.slots.inner_point
        claim = Multipliers(
            x=solution.x, rows=np.append(1, solution.duals), worst=inner, along=0 * inner, kinks=join([])
        )
        return claim, solution.objective + self._constant

    def step(self, tol: float) -> Step | None:
        """The optimum as the gate sees it."""
        if (solved := self.solve()) is None:
            return None
        model, claim = self._tree.finish(), solved[0]
        point = gate.check_prices(model, certify(model, claim.x), claim, tol)
        return Step(phase="exact", point=point, bound=dual_bound(model, claim, tol), multipliers=claim)

    def hold(self, variables: Array, lower: Array, upper: Array) -> None:
        """New bounds for some variables of the tree."""
        self._extended().fix(variables, lower, upper)

    def _extended(self) -> WarmModel:
        model = self._tree.finish()
        lower, upper, columns = model.variables.lower, model.variables.upper, model.basis.variable_columns
        (height, width), self._shape = self._shape, (len(model.equal), len(lower))
        table = model.at_parameters(model.slots.to_user(model.slots.inner_point))
        if self._program is None:
            cost = table[[OBJECTIVE]].toarray()[0]
            self._constant, width = float(cost[0]), len(lower)
            empty = ConeProgram(cost[columns], matrix([], [], [], (0, width)), join([]), (), lower, upper)
            accuracy = ACCURACY_WITH_CUTS if model.variables.integer.any() else ACCURACY
            self._program = WarmModel(empty, accuracy, {"presolve": "off"})
        if height < len(model.equal):
            new = -take_rows(table, np.arange(height, len(model.equal)))
            offset = first_column(new)
            self._program.extend(lower[width:], upper[width:], new[:, columns], offset, model.equal[height:])
        return self._program


@dataclass(kw_only=True, eq=False)
class Exploration:
    """The loop on the relaxation of a master with integers, and with a local search for its separation.

    Each copy of the second stage slows branch and bound down, so most scenarios leave only their Benders cut.
    """

    master: Master
    recourse: LinearRecourse
    relaxation: Relaxation
    copies: float  # so many rounds also copy the second stage for their worst scenario
    close: float  # it ends once no violation exceeds this share of the objective,
    dives: bool  # unless it then rounds variables up, some at a time, until none is fractional
    deadline: float
    meanwhile: Callable[[], Iterable[Step]]  # its steps are passed on in each round
    plan: Array | None = None  # where a dive has ended, as a point of the tree
    _known: list[Array] = field(default_factory=list)
    _is_diving: bool = False

    def solve_master(self, pool: ScenarioPool) -> tuple[Multipliers, float] | Outcome:
        return (self.relaxation.solve() if limits.clock() < self.deadline else None) or DONE

    def separate(self, solution: tuple[Multipliers, float], pool: ScenarioPool) -> Separation:
        yield from self.meanwhile()
        x, objective, tree = solution[0].x, solution[1], self.master.tree
        known = self._known = self._known or tree.scenarios[tree.has_nominal :]
        separator = RecourseSeparator(recourse=self.recourse, known=known, deadline=-math.inf, most=CUTS_A_ROUND)
        found = separator.separate(tree.invert(x, 0))
        known += [case.parameters for case in found.worst_cases[:1]]

        def violated(share: float) -> list[StageCase]:
            return found.above(objective + share * abs(objective) if self.recourse.has_cost else math.inf)

        before = tree.finish()
        fractional = np.flatnonzero(before.variables.integer & (abs(x - np.round(x)) > FRACTIONAL))
        is_violated = bool(violated(CLOSE_IN_A_DIVE if self._is_diving and len(fractional) else self.close))
        self.master.add_cases(self.recourse, violated(CUT_SHARE * self.close), copies=is_violated and self.copies > 0)
        self.copies -= is_violated
        if is_violated or not self.dives:
            return Refinement(changed=is_violated and tree.finish() is not before, otherwise=DONE)
        if not len(fractional):
            self.plan = np.round(x)
            return DONE
        self._is_diving = True
        nearest = fractional[np.argsort(-(x[fractional] % 1))][: math.ceil(ROUNDED_SHARE * len(fractional))]
        self.relaxation.hold(nearest, np.ceil(x[nearest]), before.variables.upper[nearest])
        return Refinement(changed=True, otherwise=DONE)
