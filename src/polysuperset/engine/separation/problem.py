"""The separation problem of a few functions: how high can each get, over the sets that it uses?"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.symbolic import pick
from polysuperset.engine.algebra.tape import Tape
from polysuperset.engine.arrays import Array, join
from polysuperset.engine.caching import cached
from polysuperset.engine.separation.domain import Domain
from polysuperset.engine.separation.enclosures import IntervalFunction

BOUND_ROOM = 1e-7  # relative: a root this near a state's bound counts as within it


def with_room(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The states' bounds, widened by what a solver may miss them by."""
    floor = tolerances.ABSOLUTE_FLOOR * np.where(upper > lower, np.minimum(upper - lower, 1), 1)
    return lower - BOUND_ROOM * abs(lower) - floor, upper + BOUND_ROOM * abs(upper) + floor


@dataclass(frozen=True, kw_only=True, eq=False)
class SeparationProblem:
    """Maximize each function of y = (parameters, the sets' auxiliary variables, implicit states).

    Either the states are a function of the parameters, one root of their equations, and boxes span the first two parts
    of y. Or, with `all_roots`, boxes span the states too, whose equations and bounds are then constraints.
    """

    numbers: Array  # of the functions, in the lower-level problem
    functions: ca.SX
    domain: Domain
    u: ca.SX  # the domain's parameters
    implicit: Array  # places among all the implicit states
    s: ca.SX
    residuals: ca.SX
    blocks: list[Array]  # places in s, in the order of their dependence
    linear: Array  # whether each block's equations are linear in its own states
    states: ca.SX  # s, and then the formulas of the bounded states that follow from u and s
    state_bounds: tuple[Array, Array]  # theirs
    all_roots: bool

    @property
    def follows_root(self) -> bool:
        return len(self.implicit) > 0 and not self.all_roots

    @cached
    def physical(self) -> tuple[Array, Array]:
        return with_room(*self.state_bounds)

    @cached
    def v(self) -> ca.SX:
        """The first two parts of y."""
        return ca.vertcat(self.u, ca.SX.sym("auxiliary", len(self.domain.formulas.lower) - self.u.numel()))

    @cached
    def y(self) -> ca.SX:
        return ca.vertcat(self.v, self.s)

    @cached
    def formula_bounds(self) -> ca.SX:
        """At most zero where the states with formulas are within their bounds."""
        lower, upper = self.physical
        formulas = np.arange(len(lower)) >= len(self.implicit)
        below, above = (np.flatnonzero(formulas & np.isfinite(ends)) for ends in (lower, upper))
        return ca.vertcat(
            ca.DM(lower[below]) - pick(self.states, below), pick(self.states, above) - ca.DM(upper[above])
        )

    @cached
    def outputs(self) -> ca.SX:
        """The functions, the inequalities and equalities of the sets, any `formula_bounds`, and the residuals."""
        bounds = self.formula_bounds if self.all_roots else ca.SX(0, 1)
        return ca.vertcat(self.functions, self.domain.formulas.constraints(self.v), bounds, self.residuals)

    @cached
    def equal(self) -> Array:
        """Which of the constraints, the outputs that follow the functions, must be zero and not just at most zero."""
        states = [np.zeros(self.formula_bounds.numel()), np.ones(len(self.implicit))] if self.all_roots else []
        return join([self.domain.formulas.equal, *states], bool)

    @cached
    def tape(self) -> Tape:
        return Tape.of(self.y, self.outputs)

    @cached
    def intervals(self) -> IntervalFunction:
        return IntervalFunction(self.outputs, self.v, self.s)

    def boxes(self) -> tuple[Array, Array]:
        """The lower and upper corners of boxes that cover all that is in question, a row each."""
        lower, upper = self.domain.boxes()
        count = len(self.implicit) * self.all_roots
        return (
            np.hstack([lower, np.tile(self.physical[0][:count], (len(lower), 1))]),
            np.hstack([upper, np.tile(self.physical[1][:count], (len(lower), 1))]),
        )
