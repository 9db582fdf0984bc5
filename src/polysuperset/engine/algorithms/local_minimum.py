"""Solve a nonconvex program to a local minimum, and not just to a KKT point.

A solver stops wherever the gradient of the Lagrangian is small: also at a saddle, at an inflection such as that of
x**3, and on a plateau. A point is kept at once if it meets the second-order sufficient condition with room to spare.
Otherwise the solver is restarted nearby, for as long as that finds a lower objective.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import SuperLU, splu

from polysuperset.engine import tolerances
from polysuperset.engine.algorithms.plateaus import beyond_plateau
from polysuperset.engine.arrays import Array, Matrix, combine_rows, join, matrix, row_numbers, sum_by, take_rows
from polysuperset.engine.backends import nlp
from polysuperset.engine.backends.program import Program
from polysuperset.engine.caching import cached

# All are for a scaled program, with each variable measured against its own value where that is above 1.
STRONGLY_ACTIVE = 1e-5  # a smaller multiplier may be only the barrier's
LEAST_CURVATURE = 1e-4
LEAST_SLOPE = 1e-7  # a variable whose terms have less, and less than that curvature, is on a plateau
CURVATURE_RADIUS = 0.01  # the curvature must hold this far to either side, as that at an inflection does not
PENALTY = 1e8  # on leaving an active constraint; a variable that enters linearly gets its inverse as curvature
RESTART_RADIUS = 0.1
LOWER_BY = 1e-7  # a restart that gains less has found the same minimum
MOST_ESCAPES = 20  # each frees about half of the variables that are at an inflection


def solve_to_local_minimum(
    program: Program, engine: nlp.Engine, warm: nlp.Solution | None, variables: int
) -> nlp.Solution:
    """The first so many `variables` are the model's. The others, such as dual variables, need not be unique."""
    solution = nlp.solve(program, engine, warm)
    rng = np.random.default_rng(0)
    steady = replace(engine, barrier="monotone", iterations=tolerances.MOVING_ITERATIONS)  # it stays near its start
    for _ in range(MOST_ESCAPES):
        if not solution.converged:
            break
        point = _KKTPoint(program, solution, variables)
        direction = point.units * point.curved * rng.uniform(0.5, 1, len(solution.y))
        direction *= rng.choice([-1, 1], len(direction))
        if not direction.any() or all(point.bends_up(side * CURVATURE_RADIUS * direction) for side in (1, -1)):
            break
        level = solution.objective - LOWER_BY * max(1, abs(solution.objective))
        for restart in point.restarts(direction):
            nearby = nlp.solve(restart, steady, replace(solution, y=restart.start))
            if nearby.converged and nearby.objective < level:
                break
        else:
            break
        solution = nlp.solve(program, steady, nearby)
        if not (solution.objective < level and (solution.converged or solution.diverged)):
            return replace(nearby, converged=False, status="a lower point was found, but no minimum")
    return solution


class _KKTPoint:
    """A solver's solution, with the constraints and bounds that hold it firmly."""

    def __init__(self, program: Program, solution: nlp.Solution, variables: int) -> None:
        self.program = program
        self.y = y = solution.y
        self.units = np.minimum(np.maximum(abs(y), 1), program.upper - program.lower)
        multipliers = np.where(abs(solution.multipliers) > STRONGLY_ACTIVE, solution.multipliers, 0)
        self.active = take_rows(program.rows, np.flatnonzero(program.equal | (multipliers > 0)))
        self.free = (abs(solution.bound_multipliers) * self.units <= STRONGLY_ACTIVE) & (self.units > 0)
        self.weights = program.cost + combine_rows(multipliers, program.rows)  # the Lagrangian is weights @ psi
        self.gross = abs(program.cost) + combine_rows(abs(multipliers), abs(program.rows))  # if nothing cancelled
        self.curved = program.basis.only(self.gross > 0).curved & self.free & (np.arange(len(y)) < variables)

    @cached
    def _jacobian(self) -> Matrix:
        """That of the active constraints."""
        return self.active @ self.program.basis.jacobian(self.y)

    def _moved(self, step: Array) -> Array:
        return np.clip(self.y + step, self.program.lower, self.program.upper)

    def _factors(self, hessian: Matrix, shift: Array, jacobian: Matrix) -> SuperLU:
        """Those of the KKT matrix [[H + diag(shift), J'], [J, -1 / PENALTY]], over the free variables."""
        units = np.append(self.units * self.free, np.ones(jacobian.shape[0]))
        constraints = len(self.y) + row_numbers(jacobian)
        i = join([row_numbers(hessian), constraints, jacobian.indices], int)
        j = join([hessian.indices, jacobian.indices, constraints], int)
        kept = units[i] * units[j] > 0
        values = (join([hessian.data, jacobian.data, jacobian.data]) * units[i] * units[j])[kept]
        diagonal = np.append(shift, np.full(jacobian.shape[0], -1 / PENALTY))
        own = np.arange(len(units))
        system = matrix(join([values, diagonal]), join([i[kept], own], int), join([j[kept], own], int), (len(own),) * 2)
        return splu(system.T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def bends_up(self, step: Array) -> bool:
        """Whether the Lagrangian's Hessian at y + step is positive definite along the active constraints.

        That is when the KKT matrix has a positive pivot for each variable (Sylvester's law of inertia). The
        constraints are taken at both points: their turning can hide an inflection, and so can a gradient that vanishes.
        """
        basis = self.program.basis
        y = self._moved(step)
        hessian = basis.hessian(y, self.weights)
        shift = np.where(self.curved, -LEAST_CURVATURE, 100 / PENALTY)
        try:
            both = [self._factors(hessian, shift, own) for own in (self._jacobian, self.active @ basis.jacobian(y))]
        except RuntimeError:
            return False
        return all((lu.perm_r == lu.perm_c).all() and (lu.U.diagonal() > 0).sum() == len(y) for lu in both)

    def _along_constraints(self, direction: Array) -> Array:
        """The projection of a direction on the null space of J, with a largest entry of one unit."""
        count = len(direction)
        right = np.append(direction / np.where(self.free, self.units, 1), np.zeros(self.active.shape[0]))
        projected = np.zeros(count)
        with suppress(RuntimeError):
            factors = self._factors(matrix([], [], [], (count, count)), np.ones(count), self._jacobian)
            projected = factors.solve(right)[:count]
        return self.units * projected / (abs(projected).max() or 1)

    def restarts(self, direction: Array) -> Iterator[Program]:
        """The program from other starts: beyond a plateau, if there is one, and on both sides of y.

        The first gets a small box, or the barrier would push the solver out of a narrow well. But only a box that
        reaches back to y is sure to hold a feasible point, so that is tried next.
        """
        basis = self.program.basis
        slopes = np.nan_to_num(self.gross[basis.entries.columns] * abs(basis.slopes(self.y)))
        slope = sum_by(basis.entries.variables, slopes, len(self.y)) * self.units
        curvature = abs(basis.hessian(self.y, self.weights).diagonal()) * self.units**2
        flat = self.curved & (slope < LEAST_SLOPE) & (curvature < LEAST_CURVATURE)
        if flat.any() and (lower := beyond_plateau(self.program, self.weights, self.y, flat)) is not None:
            yield self._around(lower, RESTART_RADIUS * np.maximum(abs(lower), 1))
            yield self._around(lower)
        aside = RESTART_RADIUS * self._along_constraints(direction)
        yield self._around(self._moved(aside))
        yield self._around(self._moved(-aside))

    def _around(self, start: Array, radius: Array | None = None) -> Program:
        """The program in a box about `start`, or the solver might leap past the minimum. By default it takes in y."""
        if radius is None:
            radius = self.units * (abs(start - self.y)[self.curved] / self.units[self.curved]).max()
        radius = np.where(self.curved, radius, np.inf)
        lower, upper = np.maximum(self.program.lower, start - radius), np.minimum(self.program.upper, start + radius)
        return replace(self.program, lower=lower, upper=upper, start=start)
