"""Solve the state equations r(u, s) = 0 at many points at once, by Newton's method and continuation.

The points' sparse Jacobians are stacked into one block-diagonal matrix, so that a step is one factorization. The
damping and the tests of a step are those that no change of units can fool (Deuflhard, "Newton Methods for Nonlinear
Problems", chapters 3 and 5).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from polysuperset.engine import limits, tolerances
from polysuperset.engine.algebra.symbolic import Batch, Jacobian, pick
from polysuperset.engine.arrays import Array, Matrix, row_numbers, sum_by
from polysuperset.engine.caching import cached
from polysuperset.engine.separation.enclosures import inverses
from polysuperset.engine.separation.lower_level import LowerLevelProblem
from polysuperset.engine.separation.problem import SeparationProblem, with_room

ROOT_ACCURACY = 1e-13  # relative, of a residual or of Newton's step
NEWTON_STEPS = 100  # a triple root gains little more than half a bit in each
NEWTON_HALVINGS = 12
SAFE_NEWTON_STEP = 1e-6  # a relative step this short needs no damping, and rounding would upset the test
SMALL = 1e-3  # of a state's scale: a move this short is no jump to another root
SHORTEST_STRIDE = 1 / 64  # of a path; at a singular point no stride looks smooth, so one this short is always taken
MOST_DENSE_STATES = 12  # up to here, dense inverses are quicker
FAR_END = 10  # times a state's size: this far from its root stands for a bound that it lacks
ROOT_STARTS = 35  # if the given values of the states lead to no root within their bounds


def factorized(table: Matrix) -> Callable[[Array], Array]:
    """A solver of table @ x = b. One singular point must not spoil the others, so that is made just regular."""
    for shift in (0, tolerances.ROUNDED_SUM):
        with suppress(RuntimeError):
            shifted = table + sp.diags_array(shift * abs(table).sum(axis=1), format="csr") if shift else table
            factors = splu(shifted.T)
            return lambda right: factors.solve(right, "T")
    return lambda right: right * np.nan


class Newton:
    """`sizes` are those of the residuals' terms."""

    def __init__(self, u: ca.SX, s: ca.SX, residuals: ca.SX, sizes: ca.SX) -> None:
        y = ca.vertcat(u, s)
        self._jacobian = Jacobian.of(residuals, u, s)
        self._residuals = Batch(y, residuals)
        self._linearization = Batch(y, residuals, sizes, self._jacobian.entries)

    def _inverse(self, entries: Array, parameters: int) -> tuple[Callable[[Array], Array], Array]:
        """A solver for the Jacobians in s, and which points have one that is plainly singular, or not finite."""
        useless: Any
        if self._jacobian.shape[0] <= MOST_DENSE_STATES:
            inverse: Any = inverses(self._jacobian.leading(entries, self._jacobian.shape[1])[:, :, parameters:])
            useless = ~(np.isfinite(inverse).all(axis=(1, 2)) & inverse.any(axis=2).all(axis=1))
            return lambda right: (inverse @ right.reshape(*right.shape[:2], -1)).reshape(right.shape), useless
        table = self._jacobian.stacked(entries, 0, parameters)
        count = table.shape[0]
        sums: Any = np.array([sum_by(side, abs(table.data), count) for side in (row_numbers(table), table.indices)])
        useless = ~(np.isfinite(sums) & (sums > 0)).reshape(2, len(entries), -1).all(axis=(0, 2))
        if useless.any():
            table = self._jacobian.stacked(np.where(useless[:, None], 0, entries), 0, parameters)
            table += sp.diags_array(np.repeat(1.0 * useless, count // len(entries)), format="csr")
        solve = factorized(table)
        return lambda right: solve(right.reshape(count, -1)).reshape(right.shape), useless

    def sensitivity(self, parameters: Array, states: Array) -> Array:
        """ds/du, of shape (points, states, parameters); zero where there is none."""
        if not (states.size and parameters.size):
            return np.zeros((*states.shape, parameters.shape[1]))
        entries = self._linearization(np.hstack([parameters, states]))[2]
        solve, useless = self._inverse(entries, parameters.shape[1])
        slopes = np.nan_to_num(self._jacobian.leading(entries, parameters.shape[1]), posinf=0, neginf=0)
        return np.nan_to_num(-solve(slopes), posinf=0, neginf=0) * ~useless[:, None, None]

    def velocity(self, parameters: Array, states: Array, directions: Array) -> Array:
        """The same along one direction for each point, which takes no dense matrix."""
        entries = self._linearization(np.hstack([parameters, states]))[2]
        solve, useless = self._inverse(entries, parameters.shape[1])
        change = self._jacobian.times(entries, np.hstack([directions, np.zeros(states.shape)]))
        change = np.nan_to_num(change, posinf=0, neginf=0)
        return np.nan_to_num(-solve(change), posinf=0, neginf=0) * ~useless[:, None]

    def near(self, parameters: Array, starts: Array, scale: Array) -> Array:
        """A root for each row of parameters, from one start or one for each; NaN where none is found."""
        states = np.array(np.broadcast_to(starts, (len(parameters), len(scale))))
        solved = np.zeros(len(states), bool)
        waiting = np.arange(len(states) if len(scale) else 0)
        for steps in range(NEWTON_STEPS):
            if not len(waiting):
                break
            limits.current().check()
            u, s = parameters[waiting], states[waiting]
            residuals, sizes, entries = self._linearization(np.hstack([u, s]))
            defined: Any = np.isfinite(residuals).all(axis=1)
            done = defined & (abs(residuals) <= ROOT_ACCURACY * sizes).all(axis=1)
            going = ~done
            if going.any():
                solve, useless = self._inverse(entries, u.shape[1])
                step = -solve(np.where(defined[:, None], residuals, 0))
                done |= defined & ~useless & (abs(step) <= ROOT_ACCURACY * (abs(s) + SMALL * scale)).all(axis=1)
                regular = ~done & defined & ~useless & np.isfinite(step).all(axis=1)
                lengths = self._step_lengths(u, s, step, solve, scale, regular)
                states[waiting] += np.where(lengths[:, None] > 0, lengths[:, None] * step, 0)
                flat = ~done & defined & useless & (steps == 0)  # such as a start at zero flow
                states[waiting[flat]] += tolerances.NUDGE * scale * np.linspace(1, 2, len(scale))
                going = (lengths > 0) | flat
            solved[waiting[done]] = True
            waiting = waiting[going]
        return np.where(solved[:, None], states, np.nan)

    def _step_lengths(
        self, u: Array, s: Array, step: Array, solve: Callable[[Array], Array], scale: Array, wanted: Array
    ) -> Array:
        """Shorten each `wanted` step until the next would be shorter. The length is zero if that does not happen."""
        unit = abs(s) + abs(step) + tolerances.ROUNDING * abs(step).max(axis=1, keepdims=True)
        before = np.linalg.norm(step / unit, axis=1)
        lengths = 1.0 * wanted
        waiting = wanted & (before > SAFE_NEWTON_STEP)
        within_scale = ((abs(s) + scale) / abs(step)).min(axis=1)  # near a singular point a full step is far too long
        for _ in range(NEWTON_HALVINGS):
            if not waiting.any():
                break
            [residuals] = self._residuals(np.hstack([u, s + lengths[:, None] * step]))
            defined: Any = np.isfinite(residuals).all(axis=1)
            after = np.linalg.norm(solve(np.where(defined[:, None], residuals, 0)) / unit, axis=1)
            waiting &= ~(defined & (after < before))
            lengths = np.where(waiting, np.minimum(lengths / 2, within_scale), lengths)
        return np.where(waiting, 0, lengths)


@dataclass(frozen=True, kw_only=True, eq=False)
class Branch:
    """The root that is followed: the one that a known root continues into, for as long as that is within the bounds."""

    newton: Newton
    states: Batch  # (u, s) -> some states, implicit or not, that have the bounds below
    bounds: tuple[Array, Array]
    implicit: Array  # the places of s among those states
    parameters: Array  # where a root is known
    root: Array

    @classmethod
    def of(cls, lower_level: LowerLevelProblem, x: Array) -> "Branch":
        """The known root is the one that the states in x lead to, at the parameters' current values."""
        system = lower_level.system
        guess = cls(
            newton=Newton(lower_level.u, lower_level.s, lower_level.residuals, lower_level.residual_sizes),
            states=Batch(lower_level.y, lower_level.states),
            bounds=with_room(system.lower, system.upper),
            implicit=system.implicit,
            parameters=system.space.nominal,
            root=np.nan_to_num(x[system.states[system.implicit]]),
        )
        for u in (system.space.nominal, system.space.start_points[-1]) if len(system.implicit) else ():
            roots = guess.near(u[None], guess.root)
            roots = guess._mended(u[None], roots, guess.excess(u[None], roots) > 0, ROOT_STARTS)
            if np.isfinite(roots).all():
                return replace(guess, parameters=u, root=roots[0])
        return guess

    def of_problem(self, lower_level: LowerLevelProblem, problem: SeparationProblem) -> "Branch":
        """The same root, for just the states that a problem needs, as a function of its domain's parameters."""
        return Branch(
            newton=Newton(problem.u, problem.s, problem.residuals, pick(lower_level.residual_sizes, problem.implicit)),
            states=Batch(ca.vertcat(problem.u, problem.s), problem.states),
            bounds=problem.physical,
            implicit=np.arange(len(problem.implicit)),
            parameters=self.parameters[problem.domain.numbers],
            root=self.root[problem.implicit],
        )

    @cached
    def scale(self) -> Array:
        """A size for each implicit state that is not zero."""
        lower, upper = self.bounds
        return np.maximum(abs(self.root), tolerances.NUDGE * np.minimum((upper - lower)[self.implicit], 1))

    def near(self, parameters: Array, starts: Array) -> Array:
        return self.newton.near(parameters, starts, self.scale)

    def from_afar(self, parameters: Array, count: int) -> tuple[Array, Array]:
        """Roots from so many starts, of shape (count, points, states), and the `excess` of each.

        The starts are the middle of the bounds, their two ends, and then random points.
        """
        lower, upper = (bound[self.implicit] for bound in self.bounds)
        reach = np.maximum(abs(self.root), 1)
        starts = np.array([lower / 2 + upper / 2, lower, upper])
        starts = np.where(np.isfinite(starts), starts, self.root + FAR_END * np.outer([0, -1, 1], reach))
        scattered = self.root + reach * np.random.default_rng(0).normal(size=(count, len(lower)))
        starts = np.clip(np.vstack([starts, scattered]), lower, upper)[:count]
        points = np.tile(parameters, (count, 1))
        roots = self.near(points, np.repeat(starts, len(parameters), axis=0))
        return roots.reshape(count, len(parameters), -1), self.excess(points, roots).reshape(count, -1)

    def _mended(self, parameters: Array, states: Array, astray: Array, count: int) -> Array:
        """Where they are `astray`, the states give way to a root within the bounds, or to any if they have no value."""
        if not astray.any():
            return states
        roots, excess = self.from_afar(parameters[astray], count)
        better = (excess.min(axis=0) == 0) | np.isnan(states[astray]).any(axis=1)
        states = states.copy()
        states[np.flatnonzero(astray)[better]] = roots[excess.argmin(axis=0), np.arange(len(better))][better]
        return states

    def excess(self, parameters: Array, implicit: Array) -> Array:
        """How far each point's states are beyond their bounds; infinite if they have no value."""
        [states] = self.states(np.hstack([parameters, implicit]))
        return np.nan_to_num(abs(states - np.clip(states, *self.bounds)).sum(axis=1), nan=np.inf)

    def at(self, parameters: Array) -> Array:
        """The implicit states at each row of parameters; NaN where no root is found."""
        if not (len(self.root) and parameters.size):
            return np.tile(self.near(parameters[:1], self.root), (len(parameters), 1))
        states = self._continued(parameters)
        states = self._mended(parameters, states, self.excess(parameters, states) > 0, 1)
        # Past a fold, the middle lies near the two roots that have vanished, and the remaining one is further out.
        return self._mended(parameters, states, np.isnan(states.sum(axis=1)), 3)

    def _continued(self, parameters: Array) -> Array:
        """Move along a line from the known root. A stride is taken only if the tangents at both of its ends predict it,
        which a jump to another root does not pass."""
        count = len(parameters)
        directions = parameters - self.parameters
        states = np.tile(self.root, (count, 1))
        leaving = self.newton.velocity(np.tile(self.parameters, (count, 1)), states, directions)
        left = np.ones(count)  # the share of its path that each point has yet to go
        strides = np.ones(count)
        while len(going := np.flatnonzero(left > 0)):
            stride = np.minimum(strides[going], left[going])[:, None]
            u = parameters[going] - (left[going, None] - stride) * directions[going]
            last_resort = stride <= SHORTEST_STRIDE
            found = self.near(u, states[going] + stride * leaving[going] * ~last_resort)
            arriving = self.newton.velocity(u, found, directions[going])
            move = found - states[going]
            error = np.maximum(abs(move - stride * leaving[going]), abs(move - stride * arriving)) / self.scale
            taken = (error.max(axis=1) <= (abs(move) / self.scale).max(axis=1) / 2 + SMALL) | last_resort[:, 0]
            states[going[taken]] = found[taken]
            leaving[going[taken]] = arriving[taken]
            left[going] -= np.where(np.isnan(found).any(axis=1), 1, stride[:, 0]) * taken
            strides[going] = np.maximum(stride[:, 0] * np.where(taken, 2, 0.25), SHORTEST_STRIDE)
        return states
