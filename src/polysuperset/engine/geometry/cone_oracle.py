"""Support points, their multipliers and projections, by a cone solver. Each point is checked to lie in the set."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from polysuperset.engine import limits, tolerances
from polysuperset.engine.arrays import Array, join
from polysuperset.engine.backends import conic, highs
from polysuperset.engine.backends.cone_program import Cone, ConeProgram, ConeSolution, ConeStatus
from polysuperset.engine.geometry.caching import cached
from polysuperset.engine.geometry.certificates import Certificate
from polysuperset.engine.geometry.cone_form import ConeForm, intersection
from polysuperset.engine.geometry.constraints import Constraints, LinearRows

SET_ANSWER_WRONG = 1e-5  # a cone solver's point that lies farther outside is not believed, whatever its status
SET_TANGENT_DEPTH = 10.0  # tangents are added until the point is within this many solver tolerances

MOST_ROUNDS = 2000  # of tangents, for one question

Proposal = tuple[Array, Certificate]  # a point of the set, and multipliers that may show that none goes farther


class NoOptimum(limits.SubsolverError):
    """A solver calls the set empty, or else unbounded along `direction`."""

    def __init__(self, direction: Array | None) -> None:
        super().__init__("a solver called a set empty or unbounded that is known to be neither")
        self.direction = direction


class ConeOracle:
    """Answers one batch of questions, in one thread.

    A constraint with no cone form is replaced by tangents, which are collected until the answer satisfies it.
    """

    def __init__(self, constraints: Constraints) -> None:
        self._constraints = constraints
        self._tangents = np.zeros((0, constraints.dim + 1))  # each a unit normal and an offset
        self._origins: list[tuple[Array, Array]] = []  # each one's contact point, and its weights there
        self._warm: highs.WarmModel | None = None

    @cached
    def _bounds(self) -> tuple[Array, Array]:
        """Tangents alone bound nothing, so they need the cube. Otherwise the computed faces are left out."""
        own = self._constraints
        lower, upper = (own.lower, own.upper) if own.has_cone_form else (own.box_lower, own.box_upper)
        free = np.full(own.cone_form.auxiliaries, np.inf)
        return join([lower, -free]), join([upper, free])

    def proposals(self, direction: Array) -> Iterator[Proposal]:
        """At least one, or else an error."""
        form = self._constraints.cone_form
        cost = join([-direction, np.zeros(form.auxiliaries)])
        if self._constraints.has_cone_form and form.is_linear:
            if self._warm is None:
                # Presolve confuses empty with unbounded, and would be thrown away at each new cost.
                program = self._program(form, cost)
                self._warm = highs.WarmModel(program, tolerances.SET_SOLVER_TOLERANCES[0], {"presolve": "off"})
            solution = self._warm.solve(cost)
            _require_optimum(solution, direction)
            if solution.status == ConeStatus.SOLVED and self._meets(solution, form, tolerances.SET_ANSWER_INSIDE):
                yield self._proposal(solution)
        for _ in range(MOST_ROUNDS):
            form = self._with_tangents()
            solution, tolerance = self._solve(self._program(form, cost), form)
            _require_optimum(solution, direction)
            proposal = self._proposal(solution)
            if not self._add_tangents(proposal[0], tolerance):
                yield proposal
                return
        raise limits.SubsolverError("the tangents of a set did not converge")

    def _proposal(self, solution: ConeSolution) -> Proposal:
        assert solution.x is not None and solution.duals is not None
        heights = [len(part.cone_form.offset) for part in self._constraints.conic_parts]
        *duals, on_tangents = np.split(solution.duals, np.cumsum(heights))
        contacts = [(point, dual * weights) for (point, weights), dual in zip(self._origins, on_tangents)]
        return solution.x[: self._constraints.dim], Certificate(dict(enumerate(duals)), contacts)

    def project(self, point: Array, weights: Array) -> tuple[Array, Array]:
        """The nearest point in the norm ||weights * v||, and the outward normal there."""
        dim = self._constraints.dim
        for _ in range(MOST_ROUNDS):
            form = self._with_tangents()
            solution, tolerance = self._solve(self._projection_program(form, point, weights), form)
            _require_optimum(solution, point)
            assert solution.x is not None and solution.duals is not None
            nearest = solution.x[:dim]
            if self._add_tangents(nearest, tolerance):
                continue
            if solution.objective <= tolerances.SET_NEARLY_INSIDE:
                return nearest, np.zeros(dim)
            # The multiplier gives the normal to full accuracy; point - nearest loses it as the two get close.
            return nearest, weights * solution.duals[-dim:]
        raise limits.SubsolverError("the tangents of a set did not converge")

    def _program(self, form: ConeForm, cost: Array) -> ConeProgram:
        return ConeProgram(cost, form.matrix, form.offset, form.cones, *self._bounds)

    def _projection_program(self, form: ConeForm, point: Array, weights: Array) -> ConeProgram:
        """The least t, a new last variable, with ||weights * (v - point)|| <= t."""
        dim = form.dim
        width = form.matrix.shape[1]
        values = join([form.matrix.data, [1.0], weights])
        columns = join([form.matrix.indices, [width], np.arange(dim)], np.int64)
        starts = join([form.matrix.indptr, form.matrix.nnz + 1 + np.arange(dim + 1)], np.int64)
        return ConeProgram(
            cost=join([np.zeros(width), [1.0]]),
            matrix=sp.csr_array((values, columns, starts), shape=(len(starts) - 1, width + 1)),
            offset=join([form.offset, [0.0], -weights * point]),
            cones=(*form.cones, Cone("second_order", dim + 1)),
            lower=join([self._bounds[0], [-np.inf]]),
            upper=join([self._bounds[1], [np.inf]]),
        )

    def _solve(self, program: ConeProgram, form: ConeForm) -> tuple[ConeSolution, float]:
        """An answer that holds up, and the tolerance at which it was found."""
        fallback = None
        for tolerance in tolerances.SET_SOLVER_TOLERANCES:
            solution = conic.solve(program, tolerance)
            if solution.status in (ConeStatus.INFEASIBLE, ConeStatus.UNBOUNDED):
                return solution, tolerance
            if solution.status == ConeStatus.SOLVED and self._meets(solution, form, SET_ANSWER_WRONG):
                return solution, tolerance
            if solution.status == ConeStatus.INACCURATE and self._meets(solution, form, tolerances.SET_ANSWER_INSIDE):
                if abs(solution.objective - solution.bound) <= tolerances.SET_SOLVER_GAP:
                    return solution, tolerance
                fallback = fallback or (solution, tolerance)
        limits.current().check()
        if fallback is None:
            raise limits.SubsolverError(f"{solution.solver} could not solve a problem over the set")
        return fallback

    def _meets(self, solution: ConeSolution, form: ConeForm, slack: float) -> bool:
        if solution.x is None or solution.duals is None:
            return False
        x = solution.x[: len(self._bounds[0])]
        slack *= max(1, np.abs(solution.x).max(initial=0))  # the solvers' tolerances are relative to this
        within_bounds = (x >= self._bounds[0] - slack).all() and (x <= self._bounds[1] + slack).all()
        return bool(within_bounds and form.holds(x[None], slack)[0])

    def _with_tangents(self) -> ConeForm:
        form = self._constraints.cone_form
        if not len(self._tangents):
            return form
        return intersection([form, LinearRows.of(self._tangents[:, :-1], self._tangents[:, -1]).cone_form])

    def _add_tangents(self, point: Array, tolerance: float) -> bool:
        """Cut off the point where it breaks a constraint that has no cone form. Return whether it did."""
        constraints = self._constraints
        if constraints.has_cone_form:
            return False
        edge = 1 - tolerances.SET_CANCELLATION
        at = np.clip(point, -edge, edge)  # g may have no gradient on a face
        normals, offsets = constraints.halfspaces_at(at)
        lengths = np.linalg.norm(normals, axis=1)
        fresh = np.flatnonzero(normals @ at - offsets > SET_TANGENT_DEPTH * tolerance * lengths)
        weights = np.eye(len(offsets))[fresh] / np.where(lengths > 0, lengths, 1)[fresh, None]
        room = min(30 * constraints.dim + 30, 1000)
        tightest = np.argsort(self._tangents[:, -1] - self._tangents[:, :-1] @ at)[:room]
        added = np.column_stack([normals, offsets])[fresh] * weights.sum(axis=1, keepdims=True)
        self._tangents = np.vstack([self._tangents[tightest], added])
        self._origins = [self._origins[k] for k in tightest] + [(at, own) for own in weights]
        return bool(len(fresh))


def _require_optimum(solution: ConeSolution, direction: Array) -> None:
    if solution.status in (ConeStatus.INFEASIBLE, ConeStatus.UNBOUNDED):
        raise NoOptimum(direction if solution.status == ConeStatus.UNBOUNDED else None)
