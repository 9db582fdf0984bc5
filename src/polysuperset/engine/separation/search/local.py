"""A local maximum of one side over its sets, from one start."""

import warnings
from contextlib import suppress
from functools import lru_cache

import casadi as ca
import numpy as np

from polysuperset.engine import limits
from polysuperset.engine.algebra.symbolic import Batch
from polysuperset.engine.arrays import Array
from polysuperset.engine.separation.domain import SAMPLE_INSIDE, Domain
from polysuperset.engine.separation.problem import SeparationProblem
from polysuperset.engine.separation.search.newton import Branch

MOST_DENSE_PARAMETERS = 60  # above this, a dense quadratic program for each step is too slow
LOCAL_ACCURACY = 1e-13  # of a side's spread
LOCAL_STEPS = 60
LINE_SEARCH = 16  # halvings of the way to a support point


def pulled_inside(domain: Domain, u: Array) -> Array | None:
    """A point of the domain near u, which has all parameters; None if u is outside a set that has no projection."""
    if not np.isfinite(u).all():
        return None
    u = u.copy()
    for part in domain.parts:
        region = part.region
        if region.points is not None or not region.contains(u[part.numbers], SAMPLE_INSIDE):
            if not region.convex and region.points is None:
                return None
            u[part.numbers] = region.project(u[part.numbers])
    return u


class LocalSolver:
    """Points have all of the model's parameters, of which only those of `domain` move."""

    def __init__(self, function: ca.SX, problem: SeparationProblem, branch: Branch | None, domain: Domain) -> None:
        """`problem` is the one that the function belongs to, and `branch` gives its implicit states."""
        y = ca.vertcat(problem.u, problem.s)
        gradient = ca.gradient(function, y)
        count = problem.u.numel()
        self._linearization = Batch(y, function, gradient[:count, 0], gradient[count:, 0])
        self._inputs = problem.domain.numbers
        self._branch = branch
        continuous = tuple(part for part in domain.parts if part.region.points is None)
        self._domain = domain if continuous == domain.parts else Domain(parts=continuous)

    def solve(self, start: Array, implicit: Array, spread: float) -> tuple[float, Array]:
        """A value and a point of the sets. `implicit` are the states at the start, and `spread` is about how much the
        function varies."""
        limits.current().check()
        domain = self._domain
        end: Array | None = start
        if len(domain.numbers):
            by_formulas = len(domain.numbers) <= MOST_DENSE_PARAMETERS and domain.formulas.exact
            method = self._by_sqp if by_formulas or not domain.has_support else self._by_frank_wolfe
            end = method(start, implicit, spread)
            if end is not start and (not by_formulas or len(domain.formulas.equal)):
                end = pulled_inside(domain, end)
        if end is None or end is start or not np.isfinite(end).all():
            return -np.inf, start
        return float(self._values(end[None])[0]), end

    def _values(self, points: Array) -> Array:
        u = points[:, self._inputs]
        values = self._linearization(u if self._branch is None else np.hstack([u, self._branch.at(u)]))[0][:, 0]
        return np.where(np.isnan(values), np.inf, values)

    def _slope(self, point: Array, near: Array) -> tuple[float, Array]:
        """The value, and the gradient over the domain. The states are sought from `near`."""
        u = point[None, self._inputs]
        implicit = np.zeros((1, 0)) if self._branch is None else self._branch.near(u, near)
        value, along_u, along_s = self._linearization(np.hstack([u, implicit]))
        gradient = np.zeros(len(point))
        gradient[self._inputs] = along_u[0]
        if self._branch is not None:
            gradient[self._inputs] += along_s[0] @ self._branch.newton.sensitivity(u, implicit)[0]
        return float(value[0, 0]), gradient[self._domain.numbers]

    def _by_sqp(self, start: Array, near: Array, spread: float) -> Array:
        """Sequential quadratic programming, over z = (y - lower) / width."""
        from scipy.optimize import minimize

        numbers = self._domain.numbers
        formulas = self._domain.formulas
        count = len(numbers)
        width = np.where(formulas.upper > formulas.lower, formulas.upper - formulas.lower, 1)
        last = (formulas.upper - formulas.lower) / width
        first = np.full(len(width), 0.5)
        first[:count] = (start[numbers] - formulas.lower[:count]) / width[:count]
        first = np.clip(first, 0, last)

        def y_at(z: Array) -> Array:
            return np.where(z >= last, formulas.upper, formulas.lower + width * np.maximum(z, 0))

        def point_at(z: Array) -> Array:
            u = start.copy()
            u[numbers] = y_at(z)[:count]
            return u

        def descent(z: Array) -> tuple[float, Array]:
            value, gradient = self._slope(point_at(z), near)
            if not np.isfinite(value):
                raise _Undefined(z.copy())
            slopes = np.zeros(len(z))
            slopes[:count] = np.nan_to_num(gradient, posinf=0, neginf=0)
            return -value / spread, -slopes * width / spread

        @lru_cache(maxsize=1)
        def linearized(z: bytes) -> tuple[Array, Array]:
            values, slopes = (
                np.nan_to_num(part[0], posinf=0, neginf=0)
                for part in formulas.linearization(y_at(np.frombuffer(z))[None])
            )
            return -values, -slopes.reshape(len(values), len(width)) * width

        constraints = []
        if len(formulas.equal):
            steepness = np.linalg.norm(linearized(first.tobytes())[1], axis=1)
            steepness = np.where(steepness > 0, steepness, 1)
            constraints = [
                {
                    "type": kind,
                    "fun": lambda z, rows=rows: (linearized(z.tobytes())[0] / steepness)[rows],
                    "jac": lambda z, rows=rows: (linearized(z.tobytes())[1] / steepness[:, None])[rows],
                }
                for kind, rows in (("eq", formulas.equal), ("ineq", ~formulas.equal))
                if rows.any()
            ]
        try:
            if not constraints and (np.clip(first - descent(first)[1], 0, last) == first).all():
                return start  # a corner, with no way up
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # SciPy warns when it clips a step to the bounds
                options = {"ftol": LOCAL_ACCURACY, "maxiter": LOCAL_STEPS}
                bounds = [(0, end) for end in last]
                end = minimize(
                    descent, first, jac=True, method="SLSQP", bounds=bounds, constraints=constraints, options=options
                ).x
        except _Undefined as stop:
            end = stop.args[0]
        return point_at(end)

    def _by_frank_wolfe(self, start: Array, near: Array, spread: float) -> Array:
        """This asks a set for nothing but its support points."""
        u = start
        shares = 0.5 ** np.arange(LINE_SEARCH)[:, None]
        with suppress(limits.SubsolverError):
            for _ in range(LOCAL_STEPS):
                limits.current().check()
                value, gradient = self._slope(u, near)
                if not np.isfinite(gradient).all():
                    break
                target = u.copy()
                target[self._domain.numbers] = self._domain.support(gradient)
                line = u + shares * (target - u)
                values = self._values(line)
                if not values.max() > value + LOCAL_ACCURACY * spread:
                    break
                u = line[values.argmax()]
        return u


class _Undefined(Exception):
    """The search has met a point where the side has no value. Inside the sets, nothing is worse."""
