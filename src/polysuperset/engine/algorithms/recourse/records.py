"""What the search for a policy yields and returns, and what it knows as it goes."""

import math
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, replace

from polysuperset.engine import limits
from polysuperset.engine.algorithms.monitor import Incumbent
from polysuperset.engine.algorithms.plan import follow_plan
from polysuperset.engine.algorithms.records import Ending, Options, Outcome, Step, Steps
from polysuperset.engine.arrays import Array
from polysuperset.engine.gate import CheckedBound
from polysuperset.engine.model.model import Model

WITHOUT_PLAN = 2.0  # seconds after which some plan is sought and shown, so that Ctrl-C finds one
MOST_STEPS = 500  # of the plan, on one model of ours


@dataclass(frozen=True, kw_only=True, eq=False)
class PolicyStep(Step):
    """A step on the staged model. Its point and its bound speak of policies."""

    origin: Incumbent  # the model in which nothing waits, whose best point has this first stage
    inner: Step  # the step of that model
    by_rule: bool = False  # that model is the one of a decision rule
    scenarios: Array | None = None  # those that decided the plan; None for the worst cases of `origin`
    worst: Array | None = None  # the scenario with the worst objective, if `origin` does not know it
    decided: tuple[Array, Array] | None = None  # scenarios, and for each a point of the staged model, a row each


@dataclass(frozen=True, kw_only=True, eq=False)
class PolicyOutcome(Outcome):
    scenarios: Array | None  # those of the proof that no policy exists; None for its worst cases


class Progress:
    """The best plan and bound so far. Every step passes through `note` on its way out."""

    def __init__(self, model: Model, options: Options, first_stop: int) -> None:
        self.incumbent = Incumbent(model=model, options=options)
        self.bound: CheckedBound | None = None  # the latest, which the next step carries
        self._steps_left = first_stop

    @property
    def has_plan(self) -> bool:
        return self.incumbent.best is not None

    @property
    def may_stop(self) -> bool:
        """Whether the caller may ask for no step after the next one."""
        return self._steps_left <= 1

    def note(self, step: PolicyStep) -> PolicyStep:
        step = replace(step, bound=self.bound)
        self.incumbent = self.incumbent.after(step)
        self._steps_left -= 1
        return step


class Subproblem:
    """Follows the plan on a model in which nothing waits, until its gap closes, the plan ends or a deadline passes.

    `first` may give a step more cheaply than the plan would.
    """

    def __init__(
        self, model: Model, options: Options, deadline: float = math.inf, first: Callable[[], Step | None] | None = None
    ) -> None:
        self.incumbent = Incumbent(model=model, options=options)
        self.outcome = Outcome(ending=Ending.STALLED, reason="a subproblem took too many iterations")
        self.out_of_time = False
        self._deadline = deadline
        self._first = first

    def __iter__(self) -> Generator[Step, None, None]:
        now = limits.current()
        with closing(self._steps()) as steps:
            for _ in range(MOST_STEPS):
                try:
                    with now.until(min(now.deadline, self._deadline)):
                        step = next(steps)
                except StopIteration as end:
                    self.outcome = end.value
                    break
                except limits.Stopped:
                    break
                self.incumbent = self.incumbent.after(step)
                yield step
                is_enough = not self.incumbent.options.wants_bound and step.solved and step.point.feasible
                if self.incumbent.converged or is_enough:
                    return
        self.out_of_time = limits.clock() >= min(now.deadline, self._deadline)

    def _steps(self) -> Steps:
        if self._first is not None and (step := self._first()) is not None:
            yield step
        return (yield from follow_plan(self.incumbent.model, self.incumbent.options))

    def solved(self) -> "Subproblem":
        for _ in self:
            pass
        return self

    @property
    def best(self) -> Step | None:
        return self.incumbent.best or self.incumbent.unproven


def with_integers(model: Model, marked: Array, values: Array | None) -> Model:
    """The marked integers are fixed at the `values`, in order, or with none are continuous."""
    own = model.variables
    lower, upper = own.lower.copy(), own.upper.copy()
    if values is not None:
        lower[marked] = upper[marked] = values
    return replace(model, variables=replace(own, lower=lower, upper=upper, integer=own.integer & ~marked))
