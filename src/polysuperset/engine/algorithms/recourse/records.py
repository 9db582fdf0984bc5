"""What the search for a policy yields and returns, and what it knows as it goes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from polysuperset.engine.algorithms.monitor import Incumbent
from polysuperset.engine.algorithms.plan import follow_plan
from polysuperset.engine.algorithms.records import Options, Outcome, Step, Steps
from polysuperset.engine.algorithms.run import Run
from polysuperset.engine.arrays import Array
from polysuperset.engine.gate import CheckedBound
from polysuperset.engine.model.model import Model

WITHOUT_PLAN = 2.0  # seconds after which some plan is sought and shown, so that Ctrl-C finds one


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


class Subproblem(Run):
    """The plan, on a model in which nothing waits. `first` may give a step more cheaply than the plan would."""

    def __init__(
        self, model: Model, options: Options, deadline: float = math.inf, first: Callable[[], Step | None] | None = None
    ) -> None:
        def steps() -> Steps:
            if first is not None and (step := first()) is not None:
                yield step
            return (yield from follow_plan(model, options))

        super().__init__(model, options, steps(), deadline)


def with_integers(model: Model, marked: Array, values: Array | None) -> Model:
    """The marked integers are fixed at the `values`, in order, or with none are continuous."""
    own = model.variables
    lower, upper = own.lower.copy(), own.upper.copy()
    if values is not None:
        lower[marked] = upper[marked] = values
    return replace(model, variables=replace(own, lower=lower, upper=upper, integer=own.integer & ~marked))
