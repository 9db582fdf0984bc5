"""Solve a second stage at one value of the parameters after another, each from the last basis."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from polysuperset.engine import limits, tolerances
from polysuperset.engine.arrays import (
    Array,
    Matrix,
    combine_rows,
    join,
    matrix,
    rescaled,
    row_numbers,
    sum_by,
    take_rows,
)
from polysuperset.engine.backends.cone_program import Cone, ConeProgram, ConeSolution, ConeStatus
from polysuperset.engine.backends.highs import HIGHS_FINEST_TOLERANCE, WarmModel
from polysuperset.engine.caching import cached
from polysuperset.engine.separation.recourse.polytopes import UnitPolytope
from polysuperset.engine.separation.recourse.stage import SecondStage, elasticity

EXCUSED = tolerances.FEASIBLE / 4  # of a row's size. A plan that a solver has made tight misses by about so much.
EQUALITY_WEIGHT = 1e3


def linear_program(
    cost: Array, table: Matrix, limit: Array, equal: Array, lower: Array, upper: Array, integer: Array | None = None
) -> ConeProgram:
    """Minimize cost @ x with table @ x <= limit, or == where `equal`. The equalities move to the top."""
    order = np.argsort(~equal, kind="stable")
    cones = (Cone("zero", int(equal.sum())), Cone("nonnegative", int((~equal).sum())))
    return ConeProgram(cost, -take_rows(sp.csr_array(table), order), limit[order], cones, lower, upper, integer)


@dataclass(frozen=True, kw_only=True, eq=False)
class Response:
    """The best that the second stage can do at u."""

    u: Array
    y: Array  # if there is a shortfall, the decision that comes nearest
    value: float  # Q(u): infinite if there is a shortfall, and minus infinity if the cost has no least value
    shortfall: float  # the least relative violation, if that is more than can be excused; otherwise zero
    # The rows' multipliers in the program of the shortfall if there is one, or else of Q; None with integers.
    multipliers: Array | None = None

    @property
    def severity(self) -> tuple[float, float]:
        return self.shortfall, self.value


class WarmStage:
    """The programs have the columns (y, d, s): the scaled decision, the fixed deviation of u, and a relaxation."""

    def __init__(self, stage: SecondStage) -> None:
        self.stage = stage
        self._widths = np.where(stage.half_width > 0, stage.half_width, np.where(stage.center, abs(stage.center), 1))
        self._count = len(stage.cost)
        self._deviations = self._count + np.arange(len(stage.center))
        self._cost = stage.cost * stage.variable_sizes / stage.cost_size

    def at(self, u: Array) -> Response:
        stage = self.stage
        d = (u - stage.center) / self._widths
        if not self._count:
            return self._response(u, np.zeros(0), np.zeros(len(stage.limit)))
        solution, multipliers = self._exact.solve(d)
        if solution.status not in (ConeStatus.SOLVED, ConeStatus.UNBOUNDED):
            nearest, multipliers = self._least_violation.solve(d)
            y = self._solved(nearest)
            if nearest.objective > EXCUSED:
                return Response(u=u, y=y, value=math.inf, shortfall=nearest.objective, multipliers=multipliers)
            solution, multipliers = self._relaxed.solve(join([d, [nearest.objective]]))
            if solution.status not in (ConeStatus.SOLVED, ConeStatus.UNBOUNDED):
                solution, multipliers = self._relaxed.solve(join([d, [1.5 * EXCUSED]]))
        if solution.status is ConeStatus.UNBOUNDED:
            return Response(u=u, y=self._solved(self._least_violation.solve(d)[0]), value=-math.inf, shortfall=0.0)
        return self._response(u, self._solved(solution), None if multipliers is None else stage.cost_size * multipliers)

    def gradient(self, response: Response) -> Array:
        """A subgradient in u of the shortfall if there is one, or else of Q; zero if none is known."""
        if response.multipliers is None:
            return 0 * response.u
        return self.stage.drift * (not response.shortfall) - combine_rows(response.multipliers, self.stage.slope)

    def decisions(self, points: Array) -> Array:
        """The best decision for each row, in half the time that `at` takes; NaN where there is none."""
        if not self._count:
            return np.zeros((len(points), 0))
        found = map(self._exact.point, (points - self.stage.center) / self._widths)
        return self._decision(np.array([[math.nan] * self._count if x is None else x[: self._count] for x in found]))

    def _response(self, u: Array, y: Array, multipliers: Array | None) -> Response:
        return Response(u=u, y=y, value=float(self.stage.values(u, y)), shortfall=0.0, multipliers=multipliers)

    def _solved(self, solution: ConeSolution) -> Array:
        if solution.status is not ConeStatus.SOLVED or solution.x is None:
            limits.current().check()
            raise limits.SubsolverError("HiGHS could not solve the second stage")
        return self._decision(solution.x[: self._count])

    def _decision(self, scaled: Array) -> Array:
        stage = self.stage
        y = scaled * stage.variable_sizes
        y = np.minimum(np.maximum(y, stage.lower), stage.upper)
        return np.where(stage.integer, np.round(y), y) + 0.0  # last, since a derived bound can be 0.9999999999999993

    @cached
    def _exact(self) -> "_Parametric":
        return self._program(self._cost, elastic=False, fixed=self._deviations)

    @cached
    def _least_violation(self) -> "_Parametric":
        return self._program(0 * self._cost, elastic=True, fixed=self._deviations)

    @cached
    def _relaxed(self) -> "_Parametric":
        return self._program(self._cost, elastic=True, fixed=self._count + np.arange(len(self._deviations) + 1))

    def _program(self, cost: Array, elastic: bool, fixed: Array) -> "_Parametric":
        stage = self.stage
        rows = np.argsort(~stage.equal, kind="stable")
        signs = np.ones(len(rows))
        if elastic:  # each side of an equality gives way by itself
            rows, signs = join([rows, rows[stage.equal[rows]]], int), join([signs, -signs[stage.equal]])
        factors = signs / stage.row_sizes[rows]
        give = elasticity(stage)[rows] * signs if elastic else np.zeros(len(rows))
        own, slope = take_rows(stage.matrix, rows), take_rows(stage.slope, rows)
        zeros = np.zeros(len(self._deviations))
        last = self._count + len(zeros)
        table = matrix(
            join([own.data, -slope.data, -give]),
            join([row_numbers(own), row_numbers(slope), np.arange(len(rows))], int),
            join([own.indices, self._count + slope.indices, np.full(len(rows), last)], int),
            (len(rows), last + 1),
        )
        program = linear_program(
            join([cost, zeros, [elastic and len(fixed) == len(zeros)]]),
            rescaled(table, factors, join([stage.variable_sizes, self._widths, [1]])),
            stage.limit[rows] * factors,
            stage.equal[rows] & (not elastic),
            join([stage.lower / stage.variable_sizes, zeros, [0]]),
            join([stage.upper / stage.variable_sizes, zeros, [math.inf if elastic else 0]]),
            join([stage.integer, zeros, [0]], bool),
        )
        return _Parametric(program, fixed, rows, factors)


class NearestDecision:
    """For a stage with no feasible decision: the cheapest of those with the least sum of relative violations.

    A sum, unlike a maximum, puts the violation into few rows. Equalities give way last, since they are usually laws.
    """

    def __init__(self, stage: SecondStage) -> None:
        give = sp.diags_array(elasticity(stage), format="csc")
        slacks = sp.hstack([-give, give[:, np.flatnonzero(stage.equal)]], "csr")
        weights = np.where(join([stage.equal, np.ones(stage.equal.sum())], bool), EQUALITY_WEIGHT, 1.0)
        zeros = np.zeros(len(weights))
        self._count = len(stage.cost)
        self._least = WarmStage(
            replace(
                stage,
                cost=join([0 * stage.cost, weights]),
                matrix=sp.hstack([stage.matrix, slacks], "csr"),
                lower=join([stage.lower, zeros]),
                upper=join([stage.upper, zeros + math.inf]),
                integer=join([stage.integer, zeros], bool),
            )
        )
        self._cheapest = WarmStage(  # the violations are its further parameters
            replace(
                stage,
                slope=sp.hstack([stage.slope, -slacks], "csr"),
                drift=join([stage.drift, zeros]),
                center=join([stage.center, zeros]),
                half_width=join([stage.half_width, zeros]),
            )
        )

    def at(self, u: Array) -> Array:
        y, violations = np.split(self._least.at(u).y, [self._count])
        cheapest = self._cheapest.at(join([u, violations]))
        return y if cheapest.shortfall else cheapest.y


class WarmSupport:
    """Maximize one direction after another over a polytope, over its parameters or its coordinates z."""

    def __init__(self, polytope: UnitPolytope) -> None:
        self._polytope = polytope
        zeros = np.zeros(len(polytope.binary))
        program = linear_program(zeros, sp.csr_array(polytope.rows), polytope.limits, polytope.equal, zeros, zeros + 1)
        self._model = WarmModel(program, HIGHS_FINEST_TOLERANCE, {"presolve": "off"})

    def __call__(self, direction: Array) -> Array:
        return self._polytope.to_user(self.in_coordinates(direction @ self._polytope.directions))

    def in_coordinates(self, direction: Array) -> Array:
        solution = self._model.solve(-direction / (abs(direction).max() or 1.0))
        if solution.status is not ConeStatus.SOLVED or solution.x is None:
            limits.current().check()
            raise limits.SubsolverError("HiGHS could not find a vertex of a polytope")
        return np.clip(solution.x, 0, 1)


class _Parametric:
    """A program with some fixed columns. Its row k is factors[k] times the stage's rows[k]."""

    def __init__(self, program: ConeProgram, fixed: Array, rows: Array, factors: Array) -> None:
        options = {"mip_heuristic_run_feasibility_jump": False} if program.has_integers else {"presolve": "off"}
        self._model = WarmModel(program, HIGHS_FINEST_TOLERANCE, options)
        self._fixed = fixed
        self._rows = rows
        self._factors = factors

    def point(self, values: Array) -> list[float] | None:
        self._model.fix(self._fixed, values)
        return self._model.optimal_point()

    def solve(self, values: Array) -> tuple[ConeSolution, Array | None]:
        """The solution with the fixed columns at these values, and the multipliers of the stage's rows."""
        self._model.fix(self._fixed, values)
        solution = self._model.solve()
        if solution.status is not ConeStatus.SOLVED or solution.duals is None:
            return solution, None
        return solution, sum_by(self._rows, self._factors * solution.duals, 0)
