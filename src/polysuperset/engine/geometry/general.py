"""A normalized set with any mix of constraints. Solvers propose its support points, and certificates prove them."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from polysuperset.engine import limits, tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.geometry.caching import cached
from polysuperset.engine.geometry.certificates import certificates_at
from polysuperset.engine.geometry.cone_oracle import ConeOracle, NoOptimum, Proposal
from polysuperset.engine.geometry.constraints import Constraints, Defect
from polysuperset.engine.geometry.normalized import WELL_INSIDE, NormalizedSet
from polysuperset.engine.geometry.rescaling import Rescaled
from polysuperset.engine.geometry.smooth_oracle import SmoothOracle, deepest
from polysuperset.engine.geometry.unit_sets import project_on_ball


class GeneralSet(NormalizedSet):
    """Each question goes to the cheapest means that answers it: a closed form, a guess, Ipopt, HiGHS, a cone solver."""

    closed_form = False

    def __init__(self, rescaled: Rescaled | Callable[[], Rescaled], inner_point: Array) -> None:
        """Constraints that are slow to build, and may never be needed, can be given as a function."""
        super().__init__(len(inner_point), inner_point)
        self._given = rescaled

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_smooth_oracle", "_guesser")}

    @cached
    def _rescaled(self) -> Rescaled:
        return self._given() if callable(self._given) else self._given

    def _constraints(self) -> Constraints:
        return self._rescaled.constraints

    @cached
    def _smooth_oracle(self) -> SmoothOracle | None:
        return SmoothOracle(self.constraints, self.inner_point) if _suits_ipopt(self.constraints) else None

    def support(self, directions: Array) -> tuple[Array, Array]:
        points = np.tile(self.inner_point, (len(directions), 1))
        values = np.zeros(len(directions))
        sizes = np.abs(directions).max(axis=1, initial=0)
        if not np.isfinite(sizes).all():
            raise limits.SubsolverError("a direction over a set is not finite")
        waiting = np.flatnonzero(sizes)
        units = directions / np.where(sizes > 0, sizes, 1)[:, None]

        if len(waiting) and (found := upright_ellipsoid(self.constraints)):
            number, center, radii = found
            lengths = np.linalg.norm(radii * units[waiting], axis=1)
            rim = center + radii**2 * units[waiting] / lengths[:, None]
            stands = self.constraints.holds(rim)  # the ellipsoid's own answer meets the other constraints
            solved, waiting = waiting[stands], waiting[~stands]
            if len(solved):
                on_curved = np.outer(lengths[stands] / 2, np.arange(len(self.constraints.quadrics)) == number)
                on_rows = np.zeros((len(solved), len(self.constraints.rows)))
                certificates = certificates_at(self.constraints, rim[stands], on_rows, on_curved)
                points[solved], values[solved] = rim[stands], self._rescaled.upper_bounds(units[solved], certificates)

        oracle = ConeOracle(self.constraints)
        values[waiting] = np.inf
        sources = {k: self._proposals(units[k], oracle) for k in waiting}
        while offers := {k: offer for k in waiting if (offer := next(sources[k], None))}:
            asked = np.array(list(offers))
            points[asked] = [point for point, _ in offers.values()]
            attained = (units[asked] * points[asked]).sum(axis=1)
            bounds = self._rescaled.upper_bounds(units[asked], [certificate for _, certificate in offers.values()])
            values[asked] = np.minimum(values[asked], np.maximum(bounds, attained))
            close_enough = tolerances.SET_SOLVER_GAP * (abs(units[asked]).sum(axis=1) + abs(attained))
            waiting = asked[values[asked] - attained > close_enough]
        if not np.isfinite(values).all():
            raise limits.SubsolverError(
                "no solver's multipliers proved a support value; an auxiliary variable may need bounds"
            )
        return points, values * sizes

    def _proposals(self, direction: Array, oracle: ConeOracle) -> Iterator[Proposal]:
        """Points of the set with multipliers, the cheapest first."""
        if not self.constraints.has_cone_form and self._smooth_oracle is not None:
            yield from self._smooth_oracle.proposals(direction)
        yield from oracle.proposals(direction)

    def _nearest(self, points: Array, weights: Array) -> tuple[Array, Array]:
        nearest = np.zeros(points.shape)
        normals = np.zeros(points.shape)
        weights = weights / weights.max(axis=1, keepdims=True)
        waiting = np.arange(len(points))

        if weights.all() and (found := upright_ellipsoid(self.constraints)):
            _, center, radii = found
            on_ball, outward = project_on_ball((points - center) / radii, weights * radii)
            nearest = center + radii * on_ball
            normals = outward / radii
            waiting = np.flatnonzero(~(outward.any(axis=1) & self.constraints.holds(nearest)))

        oracle = ConeOracle(self.constraints)
        for k in waiting:
            point = None
            # Auxiliary values are not given, so the point may be on the edge, where Ipopt's barrier would push it away.
            if weights[k].all() and self._smooth_oracle is not None:
                point = self._smooth_oracle.project(points[k], weights[k])
            if point is None:
                nearest[k], normals[k] = oracle.project(points[k], weights[k])
            else:
                nearest[k], normals[k] = point, weights[k] ** 2 * (points[k] - point)
        return nearest, normals

    def pull_inside(self, points: Array) -> Array:
        """A point that is barely outside moves onto the equalities and towards the inner point, with no solver."""
        pulled = points.astype(float)
        if self.constraints.rows.equal.any():
            outside = ~self.holds(points, tolerances.SET_NEARLY_INSIDE)
            points = np.where(outside[:, None], _onto_equalities(self.constraints, points), points)
        waiting = np.arange(len(points))
        for share in (0, tolerances.SET_ANSWER_INSIDE, tolerances.SET_FLAT_WIDTH):
            trial = points[waiting] + share * (self.inner_point - points[waiting])
            inside = self.holds(trial, tolerances.SET_NEARLY_INSIDE)
            pulled[waiting[inside]] = trial[inside]
            waiting = waiting[~inside]
            if not len(waiting):
                return pulled
        pulled[waiting] = super().pull_inside(points[waiting])
        return pulled


def upright_ellipsoid(constraints: Constraints) -> tuple[int, Array, Array] | None:
    """The number, centre and radii of the first quadric that bounds every coordinate and is not tilted."""
    own = np.arange(constraints.dim)
    for number, quadric in enumerate(constraints.quadrics):
        table = quadric.matrix
        if np.array_equal(table.indices, own) and np.array_equal(table.indptr[1:], own + 1):
            return number, -quadric.shift / table.data, 1 / abs(table.data)
    return None


def _suits_ipopt(constraints: Constraints) -> bool:
    bounded = np.isfinite(constraints.box_upper - constraints.box_lower).all()
    return bool(constraints.functions and constraints.has_all_tangents and bounded)


def find_inner_point(constraints: Constraints) -> Array:
    """A point that meets the constraints. Raises `Defect` if there is none."""
    origin = np.zeros(constraints.dim)
    if _suits_ipopt(constraints):
        guess = _onto_equalities(constraints, origin[None])
        if constraints.holds(guess)[0] and constraints.curved(guess)[0].max() < -WELL_INSIDE:
            return guess[0]
        point, least = deepest(constraints)
        if least is not None and least > tolerances.SET_THICKENING:
            raise Defect.empty()
        if least is not None:
            return point
    ellipsoid = upright_ellipsoid(constraints)
    guesses = np.array([origin] if ellipsoid is None else [origin, ellipsoid[1]])
    inside = constraints.holds(guesses)
    if inside.any():
        return guesses[inside.argmax()]
    try:
        return next(ConeOracle(constraints).proposals(origin))[0]
    except NoOptimum:
        raise Defect.empty() from None


def _onto_equalities(constraints: Constraints, points: Array) -> Array:
    """The nearest points that meet the linear equalities, unless there are very many of those."""
    rows = constraints.rows
    if not 0 < rows.equal.sum() <= tolerances.DENSE_MATRIX or not np.isfinite(points).all():
        return points
    equalities = rows.only(np.flatnonzero(rows.equal))
    normals = equalities.normals.toarray()
    return points + np.linalg.lstsq(normals, (equalities.offsets - points @ normals.T).T, rcond=None)[0].T
