"""The reductions from a `Model` to one problem, in order."""

from dataclasses import dataclass, replace

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.sizes import sizes_at
from polysuperset.engine.arrays import Array
from polysuperset.engine.caching import cached
from polysuperset.engine.gate import Multipliers
from polysuperset.engine.model.model import Model
from polysuperset.engine.reductions.epigraphs import AbsoluteValues
from polysuperset.engine.reductions.equalities import UncertainEqualities
from polysuperset.engine.reductions.presolve import Presolve
from polysuperset.engine.reductions.problem import Answer, Problem, Reduction
from polysuperset.engine.reductions.scaling import Scaling, sizes_in
from polysuperset.engine.reductions.standard_form import StandardForm


@dataclass(frozen=True, kw_only=True, eq=False)
class Chain:
    first: StandardForm
    steps: tuple[Reduction, ...] = ()

    @property
    def model(self) -> Model:
        return self.first.model

    @property
    def problem(self) -> Problem:
        return self.steps[-1].problem if self.steps else self.first.problem

    def then(self, step: Reduction) -> "Chain":
        """A longer chain. `step` must have been applied to `problem`."""
        return replace(self, steps=(*self.steps, step))

    def forward(self, x: Array) -> Array:
        """A point of the model, as a point of `problem`."""
        y = self.first.forward(x)
        for step in self.steps:
            y = step.forward(y)
        return y

    def invert(self, answer: Answer) -> Multipliers:
        """An answer to `problem`, as a claim about the model."""
        for step in reversed(self.steps):
            answer = step.invert(answer)
        claim = self.first.invert(answer)
        return replace(claim, sizes=self.problem.variables.basis.scale[: len(claim.x)])

    @cached
    def places(self) -> Array:
        """Where the entries of the problem's v are in the model's v."""
        return np.flatnonzero(np.isin(self.model.slots.v_row, self.problem.robust.source))

    @cached
    def sizes(self) -> Array:
        """The typical size of each column of `problem`, which must be unscaled."""
        return sizes_in(self.problem, self.model, self.model.sizes)

    @property
    def scaling(self) -> Scaling:
        return next(step for step in self.steps if isinstance(step, Scaling))

    def scaled(self, near: Array | None = None, outward: bool = False) -> "Chain":
        """Scaled by the coefficients, or by the model's point `near`. `outward`, no variable's size may shrink."""
        sizes = self.sizes
        if near is not None:
            basis = self.problem.variables.basis
            least = sizes[basis.variable_columns] * (1 if outward else tolerances.SMALLEST_RESCALE)
            sizes = sizes_at(basis, self.forward(near), least)
        return self.then(Scaling.apply(self.problem, sizes))


def reduce(model: Model) -> Chain:
    """The unscaled problem that every route starts from."""
    chain = Chain(first=StandardForm.apply(model))
    if chain.problem.robust.equal.any():
        chain = chain.then(UncertainEqualities.apply(chain.problem))
    if len(model.norms.columns):
        chain = chain.then(AbsoluteValues.apply(chain.problem, model))
    return chain.then(Presolve.apply(chain.problem))
