"""Solve the state equations at given parameters."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from polysuperset.engine import limits
from polysuperset.engine.algebra.symbolic import Batch, pick, times
from polysuperset.engine.algebra.tape import Step, Tape
from polysuperset.engine.arrays import Array, ReadOnly, join, matrix
from polysuperset.engine.caching import cached
from polysuperset.engine.model.model import Model
from polysuperset.engine.model.naming import names_of
from polysuperset.engine.separation.lower_level import lower_level_at
from polysuperset.engine.separation.problem import with_room
from polysuperset.engine.separation.search.newton import Branch, Newton

STATES_AT_ONCE = 200_000  # points times implicit states


@dataclass(frozen=True, kw_only=True, eq=False)
class StateEquations(ReadOnly):
    """The equations that fix the states, with every other variable at its value. They hold no Pyomo object."""

    names: tuple[str, ...]  # of the states
    tape: Tape  # (parameters, implicit states) -> the latter's residuals, the residuals' sizes, all states
    parameters: Array  # where a root is known
    root: Array  # the implicit states there
    lower: Array  # of all the states. A root within these bounds goes before any other.
    upper: Array

    @classmethod
    def of(cls, model: Model, x: Array) -> "StateEquations":
        with limits.enforced(limits.Limits(shielded=True)):  # a solve that has run out of time still gets its policy
            lower_level = lower_level_at(model, x)
            branch = Branch.of(lower_level, x)
        system = lower_level.system
        outputs = ca.vertcat(lower_level.residuals, lower_level.residual_sizes, lower_level.states)
        return cls(
            names=tuple(names_of([model.variables.components[k] for k in system.states])),
            tape=Tape.of(lower_level.y, outputs),
            parameters=branch.parameters.copy(),
            root=branch.root.copy(),
            lower=system.lower,
            upper=system.upper,
        )

    @classmethod
    def of_rules(cls, model: Model, x: Array) -> "StateEquations":
        """For a model whose states have become affine rules in z = (u - center) / half_width."""
        uncertainty = model.uncertainty
        rules = [rule for rule in model.rules if rule.is_state]
        columns = [1 + monomial[0] if monomial else 0 for rule in rules for monomial in rule.monomials]
        rows = np.repeat(np.arange(len(rules)), [len(rule.monomials) for rule in rules])
        table = matrix(
            x[join([rule.variables for rule in rules], int)], rows, columns, (len(rules), 1 + len(uncertainty.center))
        )
        u = ca.SX.sym("u", len(uncertainty.center))
        return cls(
            names=tuple(names_of([rule.component for rule in rules])),
            tape=Tape.of(u, times(table, ca.vertcat(1, (u - uncertainty.center) / uncertainty.half_width))),
            parameters=uncertainty.nominal.copy(),
            root=np.zeros(0),
            lower=np.full(len(rules), -np.inf),
            upper=np.full(len(rules), np.inf),
        )

    def solve(self, parameters: Array) -> Array:
        """A row of states for each row of all the uncertain parameters; NaN where no root is found."""
        states = np.empty((len(parameters), len(self.names)))
        rows = max(1, STATES_AT_ONCE // max(1, len(self.root)))
        with np.errstate(all="ignore"):
            for first in range(0, len(parameters), rows):
                own = parameters[first : first + rows]
                [states[first : first + rows]] = self._branch.states(np.hstack([own, self._branch.at(own)]))
        return np.where(np.isfinite(states), states, np.nan)

    @cached
    def _branch(self) -> Branch:
        count = len(self.root)
        u = ca.SX.sym("u", len(self.parameters))
        s = ca.SX.sym("s", count)
        y = ca.vertcat(u, s)
        outputs = self.tape.symbolic(y)
        residuals, sizes, states = (
            pick(outputs, own) for own in np.split(np.arange(outputs.numel()), [count, 2 * count])
        )
        # An implicit state stands for itself, as may a state that equals it.
        steps = [self.tape.steps[place] for place in self.tape.outputs[2 * count :]]
        places = {int(step.number): k for k, step in enumerate(steps) if step.operation == "input"}
        return Branch(
            newton=Newton(u, s, residuals, sizes),
            states=Batch(y, states),
            bounds=with_room(self.lower, self.upper),
            implicit=np.array([places[k] for k in range(u.numel(), y.numel())], dtype=np.int64),
            parameters=self.parameters,
            root=self.root,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_branch"}

    def as_data(self) -> Any:
        return {
            "names": list(self.names),
            "formulas": self.tape.as_data(),
            "parameters": self.parameters.tolist(),
            "root": self.root.tolist(),
            "lower": [str(bound) for bound in self.lower.tolist()],  # as text, since JSON has no infinity
            "upper": [str(bound) for bound in self.upper.tolist()],
        }

    @classmethod
    def from_data(cls, data: Any) -> "StateEquations":
        """Raises ValueError, KeyError or TypeError if the data are malformed."""
        names = data["names"]
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            raise TypeError("the states' names are not a list of texts")
        try:
            tape = Tape.from_data(data["formulas"])
            unbounded = {"lower": ["-inf"] * len(names), "upper": ["inf"] * len(names)}  # a file may have no bounds
            parameters, root, lower, upper = (
                np.array([float(value) for value in (unbounded | data)[key]])
                for key in ("parameters", "root", "lower", "upper")
            )
        except OverflowError:
            raise ValueError("the state equations hold a number that is too large") from None
        counts = (tape.inputs - len(parameters), len(tape.outputs) - 2 * len(root), len(lower), len(upper))
        shown = {tape.steps[place] for place in tape.outputs[2 * len(root) :]}
        implicit = {Step("input", (), k) for k in range(len(parameters), len(parameters) + len(root))}
        if counts != (len(root), *[len(names)] * 3) or not implicit <= shown:
            raise ValueError("the state equations do not match their parameters and states")
        return cls(names=tuple(names), tape=tape, parameters=parameters, root=root, lower=lower, upper=upper)
