"""A normalized set with any mix of constraints. Solvers propose its points and multipliers, and it checks them all."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from polysuperset.engine import limits, tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.caching import cached
from polysuperset.engine.geometry.constraints import Constraints, Defect
from polysuperset.engine.geometry.normalized import WELL_INSIDE, NormalizedSet
from polysuperset.engine.geometry.rescaling import Rescaled

ANSWER_WRONG = 1e-5  # a solver's point that lies farther outside is not believed, whatever the solver says
PULLS = np.array([0, 1e-9, 3e-9, 1e-8, 3e-8, 1e-7])  # how far a point may be drawn towards the inner point


@dataclass(frozen=True, eq=False)
class Proposal:
    """What a solver offers for one question. Nothing in it has been checked."""

    point: Array
    dual: Any  # for a support point, its `Certificate`; for a projection, the outward normal, which only aims a cut
    auxiliary: Array | None = None  # the values of the cones' auxiliary variables, if a cone solver found it
    final: bool = False  # the solver converged, and a looser tolerance would do no better


Method = Callable[..., Sequence[Proposal | None]]  # takes a batch of questions, and may offer something for each


class Solver(Protocol):
    """The means of solving problems over some constraints, the cheapest first. `sets.solvers` has ours.

    A method may raise `NoOptimum`. That can only get a set refused, or cost an answer.
    """

    def support_methods(self, inner_point: Array, sharp: bool) -> Iterator[Method]:
        """Each takes directions. `sharp` asks for accurate points, and not only for accurate values."""

    def projection_methods(self, inner_point: Array) -> Iterator[Method]:
        """Each takes points and weights."""

    def deepest(self) -> Array | None:
        """The point where the largest of the smooth constraints is least; None if the solver cannot tell."""


SolverFactory = Callable[[Constraints], Solver]


class NoOptimum(limits.SubsolverError):
    """A solver calls the set empty, or else unbounded along `direction`."""

    def __init__(self, direction: Array | None) -> None:
        super().__init__("a solver called a set empty or unbounded that is known to be neither")
        self.direction = direction


class GeneralSet(NormalizedSet):
    """A proposed point counts once it meets the constraints, and a bound comes only from a checked certificate."""

    closed_form = False

    def __init__(self, rescaled: Rescaled | Callable[[], Rescaled], inner_point: Array, solver: SolverFactory) -> None:
        """Constraints that are slow to build, and may never be needed, can be given as a function."""
        super().__init__(len(inner_point), inner_point)
        self._given = rescaled
        self._solver_for = solver

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solver"}

    @cached
    def _rescaled(self) -> Rescaled:
        return self._given() if callable(self._given) else self._given

    def _constraints(self) -> Constraints:
        return self._rescaled.constraints

    @cached
    def _solver(self) -> Solver:
        return self._solver_for(self.constraints)

    def support(self, directions: Array) -> tuple[Array, Array]:
        return self._support(directions, sharp=False)

    def farthest(self, directions: Array) -> Array:
        return (self.support(directions) if self.closed_form else self._support(directions, sharp=True))[0]

    def _support(self, directions: Array, sharp: bool) -> tuple[Array, Array]:
        sizes = np.abs(directions).max(axis=1, initial=0)
        if not np.isfinite(sizes).all():
            raise limits.SubsolverError("a direction over a set is not finite")
        units = directions / np.where(sizes > 0, sizes, 1)[:, None]
        points = np.tile(self.inner_point, (len(directions), 1))
        values = np.where(sizes > 0, np.inf, 0)
        waiting = sizes > 0
        methods = self._solver.support_methods(self.inner_point, sharp)
        while waiting.any() and (method := next(methods, None)):
            found = _inside(self.constraints, np.flatnonzero(waiting), method(units[waiting]))
            if not found:
                continue
            asked = np.array(list(found))
            proposed = np.array([proposal.point for proposal in found.values()])
            attained = (units[asked] * proposed).sum(axis=1)
            bounds = self._rescaled.upper_bounds(units[asked], [proposal.dual for proposal in found.values()])
            better = bounds <= values[asked]
            points[asked[better]], values[asked[better]] = proposed[better], np.maximum(bounds, attained)[better]
            close_enough = tolerances.SET_SOLVER_GAP * (abs(units[asked]).sum(axis=1) + abs(attained))
            exhausted = np.isfinite(values[asked]) & [proposal.final for proposal in found.values()]
            waiting[asked] = (values[asked] - attained > close_enough) & ~exhausted
        if not np.isfinite(values).all():
            raise limits.SubsolverError(
                "no solver's multipliers proved a support value; an auxiliary variable may need bounds"
            )
        return points, values * sizes

    def _nearest(self, points: Array, weights: Array) -> tuple[Array, Array]:
        nearest, normals = np.zeros((2, *points.shape))
        weights = weights / weights.max(axis=1, keepdims=True)
        waiting = np.ones(len(points), bool)
        for method in self._solver.projection_methods(self.inner_point):
            offers = method(points[waiting], weights[waiting])
            for k, proposal in _inside(self.constraints, np.flatnonzero(waiting), offers).items():
                nearest[k], normals[k], waiting[k] = proposal.point, proposal.dual, False
            if not waiting.any():
                return nearest, normals
        raise limits.SubsolverError("no solver could project a point on a set")

    def _onto_plane(self, points: Array) -> Array:
        return _onto_equalities(self.constraints, points)

    def with_auxiliaries(self, points: Array) -> Array:
        return self._onto_plane(points) if self.closed_form else points

    def pull_inside(self, points: Array) -> Array:
        """A point that is barely outside moves onto the equalities and towards the inner point, with no solver."""
        pulled = points.astype(float)
        outside = np.flatnonzero(self._in_doubt(points, tolerances.SET_INSIDE))
        if not len(outside):
            return pulled
        near = self._onto_plane(points[outside])[:, None]
        inward = self.inner_point - near
        trials = near + PULLS[:, None] * inward / abs(inward).max(axis=2, keepdims=True, initial=PULLS[-1])
        inside = self.holds(trials.reshape(-1, self.dim), tolerances.SET_INSIDE).reshape(len(outside), -1)
        pulled[outside] = trials[np.arange(len(outside)), inside.argmax(axis=1)]
        if len(far := outside[~inside.any(axis=1)]):
            pulled[far] = super().pull_inside(pulled[far])
        return pulled


def _inside(constraints: Constraints, numbers: Array, offers: Sequence[Proposal | None]) -> dict[int, Proposal]:
    """The proposals whose points meet the constraints, by the numbers of their questions."""
    given = {k: offer for k, offer in zip(numbers.tolist(), offers) if offer is not None}
    if not given:
        return given
    points = np.array([offer.point for offer in given.values()])
    if any(offer.auxiliary is None for offer in given.values()):
        inside = constraints.holds(points, tolerances.SET_ANSWER_INSIDE)
    else:
        slacks = np.array([ANSWER_WRONG if offer.final else tolerances.SET_ANSWER_INSIDE for offer in given.values()])
        inside = constraints.holds_with(points, np.array([offer.auxiliary for offer in given.values()]), slacks)
    return dict(itertools.compress(given.items(), inside))


def find_inner_point(constraints: Constraints, solver_for: SolverFactory) -> Array:
    """A point that meets the constraints, and lies well inside smooth ones if any does. Raises `Defect` for none."""
    solver = solver_for(constraints)
    origin = np.zeros((1, constraints.dim))
    if constraints.functions and constraints.has_all_tangents:
        guess = _onto_equalities(constraints, origin)
        if constraints.holds(guess)[0] and constraints.curved_values(guess).max() < -WELL_INSIDE:
            return guess[0]
        if (point := solver.deepest()) is not None:
            on_rows = replace(constraints, quadrics=(), functions=()).holds(point[None], tolerances.SET_FLAT_WIDTH)[0]
            if not (on_rows and constraints.curved_values(point[None]).max() <= tolerances.SET_THICKENING):
                raise Defect.empty()
            return point
    ellipsoid = constraints.upright_ellipsoid
    guesses = origin if ellipsoid is None else np.vstack([origin, ellipsoid[1]])
    if (inside := constraints.holds(guesses)).any():
        return guesses[inside.argmax()]
    try:
        for method in solver.support_methods(origin[0], False):
            if found := _inside(constraints, np.zeros(1, int), method(origin)):
                return found[0].point
    except NoOptimum:
        raise Defect.empty() from None
    raise limits.SubsolverError("no solver found a point of the set")


def _onto_equalities(constraints: Constraints, points: Array) -> Array:
    """The nearest points that meet the linear equalities, unless there are very many of those."""
    rows = constraints.rows
    if not 0 < rows.equal.sum() <= tolerances.DENSE_MATRIX or not np.isfinite(points).all():
        return points
    equalities = rows.only(np.flatnonzero(rows.equal))
    normals = equalities.normals.toarray()
    return points + np.linalg.lstsq(normals, (equalities.offsets - points @ normals.T).T, rcond=None)[0].T
