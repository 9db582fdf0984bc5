"""Propose the support points and projections of a general set: by a formula, HiGHS, Ipopt or a cone solver.

None of this is trusted. `geometry.general` checks each point and each multiplier.
"""

import threading
from collections.abc import Callable, Iterator
from functools import partial

import casadi as ca
import numpy as np

from polysuperset.engine import limits, tolerances
from polysuperset.engine.arrays import Array, join, matrix, stack, widened
from polysuperset.engine.backends import conic, highs, nlp
from polysuperset.engine.backends.cone_program import ConeProgram, ConeSolution, ConeStatus
from polysuperset.engine.caching import cached
from polysuperset.engine.geometry.certificates import Certificate
from polysuperset.engine.geometry.cone_form import ConeForm, intersection
from polysuperset.engine.geometry.cones import Cone
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.formulas import formulas_of
from polysuperset.engine.geometry.general import Method, NoOptimum, Proposal
from polysuperset.engine.geometry.normalized import WELL_INSIDE
from polysuperset.engine.geometry.parts import LinearRows
from polysuperset.engine.geometry.unit_sets import project_on_ball

SET_SOLVER_TOLERANCES = (1e-10, 1e-9, 1e-8, 1e-6)  # tried in turn; sets with no interior need the looser ones
TANGENT_DEPTH = 10.0  # tangents are added until the point is within this many solver tolerances
TILT = 0.01  # of the tolerance
MOST_ROUNDS = 2000  # of tangents, for one question
IPOPT = nlp.Engine("ipopt", SET_SOLVER_TOLERANCES[0], "monotone", iterations=200)


class Solvers:
    """The `Solver` of every set. Threads may share one."""

    def __init__(self, constraints: Constraints) -> None:
        self._constraints = constraints
        self._ellipsoid = constraints.upright_ellipsoid
        self._is_bounded = np.isfinite(constraints.box_upper - constraints.box_lower).all()
        self._is_smooth = bool(constraints.functions and constraints.has_all_tangents and self._is_bounded)

    @cached
    def _ipopt(self) -> "_Ipopt":
        return _Ipopt(self._constraints)

    def support_methods(self, inner_point: Array, sharp: bool) -> Iterator[Method]:
        constraints = self._constraints
        if self._ellipsoid:
            yield self._farthest_on_ellipsoid
        if constraints.is_polytope and len(constraints.rows) == 1 and self._is_bounded:
            yield self._farthest_by_sorting
        # A cone solver is quicker than Ipopt. But it needs room inside the set, and its points have fewer digits.
        ipopt_first = self._is_smooth and (
            sharp or not constraints.has_cone_form or constraints.curved_values(inner_point[None]).max() >= -WELL_INSIDE
        )
        if ipopt_first:
            yield _each(partial(self._ipopt.support, inner_point))
        cones = _ConeSolver(constraints)
        if constraints.has_cone_form and constraints.cone_form.is_linear:
            yield _each(cones.support_by_simplex)
        for tolerance in SET_SOLVER_TOLERANCES:
            yield _each(partial(cones.support, tolerance))
        if self._is_smooth and not ipopt_first:
            yield _each(partial(self._ipopt.support, inner_point))

    def projection_methods(self, inner_point: Array) -> Iterator[Method]:
        if self._ellipsoid:
            yield self._nearest_on_ellipsoid
        if self._is_smooth:
            yield _each(partial(self._ipopt.project, inner_point))
        cones = _ConeSolver(self._constraints)
        for gap in (tolerances.SET_SOLVER_GAP, np.inf):
            for tolerance in SET_SOLVER_TOLERANCES:
                yield _each(partial(cones.project, tolerance, gap))

    def deepest(self) -> Array | None:
        return self._ipopt.deepest() if self._is_smooth else None

    def _farthest_on_ellipsoid(self, directions: Array) -> list[Proposal | None]:
        """The answers for one quadric alone, which stand wherever they meet the other constraints."""
        assert self._ellipsoid
        number, center, radii = self._ellipsoid
        lengths = np.linalg.norm(radii * directions, axis=1, keepdims=True)
        rim = center + radii**2 * directions / np.where(lengths > 0, lengths, 1)
        multipliers = np.zeros((len(rim), len(self._constraints.rows) + len(self._constraints.quadrics)))
        multipliers[:, len(self._constraints.rows) + number] = lengths[:, 0] / 2
        return list(map(Proposal, rim, _certificates(self._constraints, rim, multipliers)))

    def _farthest_by_sorting(self, directions: Array) -> list[Proposal | None]:
        """A box with one row is a continuous knapsack. From the corner where the row is least, move one coordinate
        after another, those first that gain most for what they use. The last one's ratio is the row's multiplier."""
        own = self._constraints
        [normal], [offset], [equal] = own.rows.normals.toarray(), own.rows.offsets, own.rows.equal
        points = np.where(directions > 0, own.box_upper, own.box_lower)
        [used] = normal.nonzero()
        start = np.where(normal > 0, own.box_lower, own.box_upper)[used]
        ratios = directions[:, used] / normal[used]
        order = np.argsort(-ratios, axis=1, kind="stable")
        ratios = np.take_along_axis(ratios, order, axis=1)
        uses = (abs(normal) * (own.box_upper - own.box_lower))[used][order] * (equal | (ratios > 0))
        left = offset - normal[used] @ start - (uses.cumsum(axis=1) - uses)
        points[np.arange(len(points))[:, None], used[order]] = start[order] + left.clip(0, uses) / normal[used][order]
        least = ratios[:, -1:] if equal else 0
        prices = np.where(left < uses, np.maximum(ratios, least), least).max(axis=1)
        return [Proposal(point, Certificate(price)) for point, price in zip(points, prices[:, None])]

    def _nearest_on_ellipsoid(self, points: Array, weights: Array) -> list[Proposal | None]:
        assert self._ellipsoid
        _, center, radii = self._ellipsoid
        if not weights.all():
            return []
        on_ball, outward = project_on_ball((points - center) / radii, weights * radii)
        return [
            Proposal(center + radii * own, normal / radii) if normal.any() else None
            for own, normal in zip(on_ball, outward)
        ]


def _each(answer: Callable[..., Proposal | None]) -> Method:
    return lambda *batches: list(map(answer, *batches))


def _certificates(constraints: Constraints, points: Array, multipliers: Array) -> list[Certificate]:
    """From the KKT multipliers of the rows, the quadrics and the functions at some points, a row for each."""
    first, end = len(constraints.rows), len(constraints.rows) + len(constraints.quadrics)
    parts, on_quadrics, on_functions = [multipliers[:, :first]], multipliers[:, first:end], multipliers[:, end:]
    for quadric, weights in zip(constraints.quadrics, np.maximum(on_quadrics, 0).T):
        pull = -2 * weights[:, None] * quadric.image(points)
        parts += [np.linalg.norm(pull, axis=1, keepdims=True), pull]
    idle = [form for form in (*(function.cones for function in constraints.functions), *constraints.cones) if form]
    duals = np.hstack([*parts, *(np.zeros((len(points), len(form.offset))) for form in idle)])
    return [
        Certificate(own, [(point, weights)] if weights.any() else ())
        for own, point, weights in zip(duals, points, on_functions)
    ]


class _Ipopt:
    """Minimizes level - direction @ v + weights @ (v - target)^2 / 2, with no inequality above the level.

    The program is built once, and threads take turns with it.
    """

    def __init__(self, constraints: Constraints) -> None:
        self._constraints = constraints
        self._turn = threading.Lock()
        v, direction, target, weights = (ca.SX.sym(name, constraints.dim) for name in "vdtw")
        level = ca.SX.sym("level")
        formulas, self._equal = formulas_of(constraints, v)
        problem = {
            "x": ca.vertcat(v, level),
            "p": ca.vertcat(direction, target, weights),
            "f": level - ca.dot(direction, v) + ca.dot(weights, (v - target) ** 2) / 2,
            "g": formulas - level * (1.0 - self._equal),
        }
        self._solver = nlp.build(problem, IPOPT, reused=True)

    def _solve(self, start: Array, data: list[Array], free_level: bool = False) -> tuple[Array, Array, bool]:
        """The point, the multipliers, and whether Ipopt converged. The level is zero unless it is free."""
        lower, upper = self._constraints.box_lower, self._constraints.box_upper
        reach = np.inf if free_level else 0
        with self._turn:
            answer, converged, _ = nlp.run(
                self._solver,
                IPOPT,
                p=join(data),
                x0=np.append(start, free_level),
                lbx=np.append(lower, -reach),
                ubx=np.append(upper, reach),
                lbg=np.where(self._equal, 0, -np.inf),
                ubg=np.zeros(len(self._equal)),
            )
        return np.clip(answer["x"][:-1], lower, upper), answer["lam_g"], converged

    def support(self, start: Array, direction: Array) -> Proposal:
        point, multipliers, _ = self._solve(start, [direction, 0 * start, 0 * start])
        return Proposal(point, _certificates(self._constraints, point[None], multipliers[None])[0])

    def project(self, start: Array, point: Array, weights: Array) -> Proposal | None:
        if not weights.all():  # the point may be on the edge for some auxiliary values, where the barrier repels it
            return None
        # Dividing by the distance keeps the multipliers near 1, or the barrier would hold the answer far inside.
        within_cube = np.clip(self._constraints.excess(np.clip(point, -1, 1)[None])[0], tolerances.SET_FLAT_WIDTH, 1)
        distance = max(within_cube, np.abs(point).max() - 1)
        nearest = self._solve(start, [0 * point, point, weights**2 / distance])[0]
        return Proposal(nearest, weights**2 * (point - nearest))

    def deepest(self) -> Array | None:
        origin = np.zeros(self._constraints.dim)
        point, _, converged = self._solve(origin, [origin] * 3, free_level=True)
        return point if converged or self._constraints.holds(point[None])[0] else None


class _ConeSolver:
    """Answers one batch of questions, in one thread.

    A constraint with no cone form is replaced by tangents, which are collected until the answer satisfies it.
    """

    def __init__(self, constraints: Constraints) -> None:
        self._constraints = constraints
        self._tangents = np.zeros((0, constraints.dim + 1))  # each a unit normal and an offset
        self._origins: list[tuple[Array, Array]] = []  # each one's contact point, and its weights there
        self._warm: highs.WarmModel | None = None
        # Tangents alone bound nothing, so they need the cube. Otherwise the computed faces are left out.
        self._lower = constraints.lower if constraints.has_cone_form else constraints.box_lower
        self._upper = constraints.upper if constraints.has_cone_form else constraints.box_upper

    def support_by_simplex(self, direction: Array) -> Proposal | None:
        form = self._constraints.cone_form
        cost = np.append(-direction, np.zeros(form.auxiliaries))
        if self._warm is None:  # presolve confuses empty with unbounded, and would be thrown away at each new cost
            program = self._program(form, cost)
            self._warm = highs.WarmModel(program, SET_SOLVER_TOLERANCES[0], {"presolve": "off"})
        solution = self._warm.solve(cost)
        if not _has_answer(solution, direction):
            return None
        assert solution.x is not None and solution.duals is not None
        return Proposal(solution.x[: form.dim], Certificate(solution.duals), solution.x[form.dim :])

    def support(self, tolerance: float, direction: Array) -> Proposal | None:
        """A solver can stall where symmetry holds a power cone at zero, and with a looser tolerance alone it would
        retrace the same steps. So a retry tilts the direction, by far less than that tolerance."""
        form = self._constraints.cone_form
        tilt = TILT * (tolerance - SET_SOLVER_TOLERANCES[0]) * np.sin(1 + np.arange(form.dim))
        cost = np.append(-direction - tilt, np.zeros(form.auxiliaries))
        solution = self._solve(lambda whole: self._program(whole, cost), tolerance, direction)
        if solution is None:
            return None
        assert solution.x is not None and solution.duals is not None
        duals, on_tangents = np.split(solution.duals, [len(form.offset)])
        contacts = [(point, dual * weights) for (point, weights), dual in zip(self._origins, on_tangents)]
        solved = solution.status == ConeStatus.SOLVED
        return Proposal(solution.x[: form.dim], Certificate(duals, contacts), solution.x[form.dim :], solved)

    def project(self, tolerance: float, gap: float, point: Array, weights: Array) -> Proposal | None:
        """The least t, a new last variable, with ||weights * (v - point)|| <= t. An inaccurate solution needs `gap`."""
        dim, width = len(point), self._constraints.cone_form.matrix.shape[1]
        norm = matrix(np.append(1, weights), np.arange(1 + dim), np.append(width, np.arange(dim)), (1 + dim, 1 + width))

        def program(form: ConeForm) -> ConeProgram:
            table, offset = stack([widened(form.matrix, 1 + width), norm]), join([form.offset, [0], -weights * point])
            whole = ConeForm(table, offset, (*form.cones, Cone("second_order", 1 + dim)), dim)
            return self._program(whole, np.append(np.zeros(width), 1))

        solution = self._solve(program, tolerance, point)
        if solution is None:
            return None
        solved = solution.status == ConeStatus.SOLVED
        if not solved and abs(solution.objective - solution.bound) > gap:
            return None
        assert solution.x is not None and solution.duals is not None
        # The multiplier gives the normal to full accuracy; point - nearest loses it as the two get close.
        normal = weights * solution.duals[-dim:] * (solution.objective > tolerances.SET_NEARLY_INSIDE)
        return Proposal(solution.x[:dim], normal, solution.x[dim:-1], solved)

    def _program(self, form: ConeForm, cost: Array) -> ConeProgram:
        free = np.full(form.auxiliaries, np.inf)
        return ConeProgram(
            cost, form.matrix, form.offset, form.cones, join([self._lower, -free]), join([self._upper, free])
        )

    def _solve(
        self, program: Callable[[ConeForm], ConeProgram], tolerance: float, direction: Array
    ) -> ConeSolution | None:
        for _ in range(MOST_ROUNDS):
            form = self._constraints.cone_form
            if len(self._tangents):
                form = intersection([form, LinearRows.of(self._tangents[:, :-1], self._tangents[:, -1]).cone_form])
            solution = conic.solve(program(form), tolerance)
            if not _has_answer(solution, direction):
                limits.current().check()
                return None
            assert solution.x is not None
            point = solution.x[: form.dim]
            if (self._tangents @ np.append(point, -1) > TANGENT_DEPTH * tolerance).any():
                return None  # the solver cannot keep to this tolerance, so more tangents would not help
            if self._constraints.has_cone_form or not self._add_tangents(point, tolerance):
                return solution
        raise limits.SubsolverError("the tangents of a set did not converge")

    def _add_tangents(self, point: Array, tolerance: float) -> bool:
        """Cut off the point where it breaks a constraint that has no cone form. Return whether it did."""
        at, halfspaces, depths = self._constraints.tangents_near(point)
        fresh = np.flatnonzero(depths > TANGENT_DEPTH * tolerance)
        if not len(fresh):
            return False
        lengths = np.linalg.norm(halfspaces[fresh, :-1], axis=1, keepdims=True)
        lengths[lengths == 0] = 1
        room = min(30 * len(point) + 30, 1000)
        tightest = np.argsort(self._tangents[:, -1] - self._tangents[:, :-1] @ at)[:room]
        self._tangents = np.vstack([self._tangents[tightest], halfspaces[fresh] / lengths])
        weights = np.eye(len(depths))[fresh] / lengths
        self._origins = [self._origins[k] for k in tightest] + [(at, own) for own in weights]
        return True


def _has_answer(solution: ConeSolution, direction: Array) -> bool:
    if solution.status in (ConeStatus.INFEASIBLE, ConeStatus.UNBOUNDED):
        raise NoOptimum(direction if solution.status == ConeStatus.UNBOUNDED else None)
    return solution.status in (ConeStatus.SOLVED, ConeStatus.INACCURATE) and solution.duals is not None
