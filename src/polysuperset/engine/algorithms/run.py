"""Take an algorithm's steps on a model of our own making, and keep the best point and bound."""

import math
from collections.abc import Generator
from contextlib import closing
from typing import Self

from polysuperset.engine import limits
from polysuperset.engine.algorithms.monitor import Incumbent
from polysuperset.engine.algorithms.records import Ending, Options, Outcome, Step, Steps
from polysuperset.engine.model.model import Model

MOST_STEPS = 500


class Run:
    """It goes on until the gap closes, the algorithm ends, the `most` steps are taken, or a deadline passes.

    At the current deadline it ends with what it has, so a caller that goes on must check the limits itself.
    """

    def __init__(
        self, model: Model, options: Options, steps: Steps, deadline: float = math.inf, most: int = MOST_STEPS
    ) -> None:
        self.incumbent = Incumbent(model=model, options=options)
        # The algorithm's verdict, or why it stalled, once it has ended by itself
        self.outcome = Outcome(ending=Ending.STALLED, reason="a subproblem took too many iterations")
        self.out_of_time = False
        self._steps = steps
        self._deadline = deadline
        self._most = most

    def __iter__(self) -> Generator[Step, None, None]:
        now = limits.current()
        with closing(self._steps):
            for _ in range(self._most):
                try:
                    with now.until(min(now.deadline, self._deadline)):
                        step = next(self._steps)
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

    def solved(self) -> Self:
        for _ in self:
            pass
        return self

    @property
    def best(self) -> Step | None:
        return self.incumbent.best or self.incumbent.unproven
