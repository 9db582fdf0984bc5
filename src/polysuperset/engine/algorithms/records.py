"""What an algorithm is given, what it yields at each iteration, and what it returns when it ends."""

import math
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from polysuperset.engine import tolerances
from polysuperset.engine.algorithms.polytopes import CutPool, Halfspaces, Projection
from polysuperset.engine.gate import CheckedBound, CheckedPoint, Multipliers
from polysuperset.engine.model.model import Model
from polysuperset.engine.model.pairs import FirstSuperset
from polysuperset.engine.reductions.chain import Chain
from polysuperset.engine.reductions.scenarios import ScenarioPool

KEPT_IMPROVING = "the objective kept improving as the variables grew"


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `solve` that algorithms read."""

    method: str = "auto"
    cut: str = "projection"
    tol: float = tolerances.DEFAULT_GAP
    epsilon: float | None = None
    nlp_solver: str | None = None
    first_supersets: Mapping[int, FirstSuperset] = field(default_factory=dict)
    trace: bool = False
    globally: bool = False
    wants_bound: bool = True  # if not, the counterpart's optimum is checked as a point alone
    solver: str | None = None
    solver_options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @property
    def insists_on_exact(self) -> bool:
        return self.method == "exact" or self.solver is not None

    @property
    def iterating(self) -> bool:
        """Whether the user has asked for something that only the iterating routes have."""
        return self.trace or self.epsilon is not None or bool(self.first_supersets) or self.nlp_solver is not None

    @property
    def may_be_exact(self) -> bool:
        """Whether a rewrite may add what only the exact routes take: variables that wait, or binary ones."""
        return self.method in ("auto", "exact") and not self.iterating


@dataclass(frozen=True, kw_only=True, eq=False)
class Geometry:
    """What an iteration did with the sets, over the v of chain.problem. Only `Result.trace` looks at it."""

    chain: Chain
    superset: Halfspaces | None
    projection: Projection | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Step:
    """One iteration. The gate has seen its point and its bound."""

    phase: str
    point: CheckedPoint
    bound: CheckedBound | None = None
    multipliers: Multipliers | None = None  # those of the subproblem that gave the point
    solved: bool = True  # that subproblem's solver converged
    distance: float = math.nan  # from the supersets' worst cases to their sets
    overdraft: float = 0.0  # in restoration: the largest violation over the supersets, in its row's own units
    cuts: int = 0
    geometry: Geometry | None = None
    attempt: str = ""  # the plan fills this in


class Ending(Enum):
    STALLED = auto()  # the algorithm can learn nothing more
    FAILED = auto()  # a solver did
    DIVERGED = auto()  # a subproblem seems unbounded
    RAN_AWAY = auto()  # the objective still falls at the edge of the box that the attempt allowed
    HOPELESS = auto()  # no other attempt would do better
    INFEASIBLE = auto()
    UNBOUNDED = auto()


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """Why an attempt ended. The verdicts INFEASIBLE and UNBOUNDED count only with what the gate gave for them."""

    ending: Ending
    reason: str = ""  # a clause, for the user
    proof: CheckedBound | None = None  # of infeasibility
    far_points: tuple[CheckedPoint, ...] = ()  # ever better and ever farther out


Steps = Generator[Step, None, Outcome]


@dataclass(frozen=True, kw_only=True, eq=False)
class SolveState:
    """All that the plan knows between two attempts."""

    model: Model
    options: Options
    reduced: Chain | None  # unscaled; None if some row is not affine in its parameters
    plan: Callable[[Model, Options], Steps]  # the whole plan, for an algorithm that solves models of its own making
    best: CheckedPoint | None = None  # the best feasible point so far
    # Scenarios and cuts are in the sets' own coordinates, so they outlast a change of algorithm or of scaling.
    pool: ScenarioPool = field(default_factory=ScenarioPool)
    cuts: CutPool = field(default_factory=CutPool)
    samples: ScenarioPool = field(default_factory=ScenarioPool)  # the restricted route's, in the user's units
    last: Outcome | None = None
    tried: tuple["Attempt", ...] = ()

    def has_run(self, algorithm: type) -> bool:
        return any(isinstance(attempt.run, algorithm) for attempt in self.tried)


@dataclass(frozen=True, eq=False)
class Attempt:
    """A row of the plan."""

    name: str  # for the history alone
    when: Callable[[SolveState], bool]
    run: Callable[[SolveState], Steps]
    times: int = 1  # the most runs in one solve
    share: float = 1.0  # of the time that is left
