"""A `PowerSum`, alone or with one linear equation. Its worst case needs no solver.

With a multiplier for the sum and one for the equation, the Lagrangian is maximized in each coordinate by a formula. Any
multipliers give an upper bound on the support value, and Newton's method finds those that make it tight.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.cones.builder import ConeBuilder
from polysuperset.engine.cones.sums import Sums
from polysuperset.engine.geometry.affine_map import AffineMap
from polysuperset.engine.geometry.cone_form import SupportForm, split_columns
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.general import GeneralSet
from polysuperset.engine.geometry.parts import LinearRows
from polysuperset.engine.geometry.propagation import simplified
from polysuperset.engine.geometry.rescaling import Chart, Rescaled
from polysuperset.engine.sets.power_sums import PowerSum
from polysuperset.engine.sets.roots import bisect, newton
from polysuperset.engine.sets.solvers import Solvers

LEAST_ROOM = 1e-6  # of the sum's terms: with less between its least value and its limit, too few digits are left
NEAR_CORNER = 0.01  # of the largest term of the equation: a plane so near a corner of the box leaves a far smaller set
NEAR_PLANE = 1e-7  # a linear step mends so small a miss, and leaves its square
LEAST_LOG = -40.0  # of the share of the stated box that a set fills
LARGEST_LOG_TILT = 23.0  # the sum's multiplier then adds 1e-10 to a bound

Plane = tuple[Array, float]  # normal @ y == offset


@np.errstate(all="ignore")
def separable_map(stated: PowerSum, rows: LinearRows, constraints: Callable[[], Constraints]) -> AffineMap | None:
    """None unless the rows are at most one equation, and the set plainly has an interior within that.

    `constraints` states the same set, for the questions that need a solver.
    """
    dim = len(stated.lower)
    plane = None
    if len(rows):
        linear = simplified(Constraints.of(dim, bounds=(stated.lower, stated.upper), rows=[rows]))
        if linear.rows.equal.tolist() not in ([], [True]) or not (linear.lower < linear.upper).all():
            return None
        stated, rows = replace(stated, lower=linear.lower, upper=linear.upper), linear.rows
    if len(rows):
        plane = rows.normals.toarray()[0], rows.offsets[0]
        # On the plane this is the same sum, and now each term is least at the set's deepest point.
        unit = np.linalg.norm(stated.weight * stated.factor) / np.linalg.norm(plane[0])
        [level] = _on_plane(stated, plane, np.zeros((1, dim)), np.zeros(1), np.array([unit]))[2]
        stated = replace(stated, linear=stated.linear + level * plane[0], limit=stated.limit + level * plane[1])
    deepest = stated.maximizer(np.zeros(dim))[0]
    least, size = stated.terms(deepest), stated.sizes(deepest)
    room = stated.limit - least.sum()
    if not room > LEAST_ROOM * size:
        return None

    # No term can rise by more than the room.
    ends = np.array([stated.lower, stated.upper])
    most = least + room * (1 + tolerances.BOX_MARGIN)
    ways = ends - deepest
    logs = bisect(lambda log: stated.terms(deepest + np.exp(log) * ways) <= most, 0 * ways + LEAST_LOG, 0 * ways, 16)[1]
    box = np.where(logs < 0, deepest + np.exp(logs) * ways, ends)
    if not (box[1] - box[0] > tolerances.SET_FLAT_WIDTH * abs(deepest)).all():
        return None
    chart = Chart.of(box[0], box[1], np.arange(dim))
    own = replace(stated, limit=stated.limit + tolerances.ROUNDING * size).on_cube(chart.center, chart.scale, room)
    binding = stated.terms(ends) < least + room * (1 - tolerances.SET_NEARLY_INSIDE)
    if stated.p <= 1:  # the cones keep x from falling below zero
        binding &= stated.factor * ends + stated.shift > 0

    inner, middle = (deepest - chart.center) / chart.scale, np.zeros(dim)
    if plane is not None:
        length = np.linalg.norm(plane[0] * chart.scale)
        normal, offset = plane = plane[0] * chart.scale / length, (plane[1] - plane[0] @ chart.center) / length
        if abs(normal).sum() - abs(offset) < NEAR_CORNER * abs(normal).max():
            return None
        middle = np.sign(normal) * offset / abs(normal).sum()
        inner = _towards_corner(plane, inner)
    floor = own.terms(inner).sum()
    if not floor < own.limit - 0.9:
        return None
    inner += (middle - inner) / max(1, 2 * (own.terms(middle).sum() - floor))  # by convexity, about halfway up at most
    normalized = SeparableSet(partial(_rescaled, constraints, chart), own, plane, inner, binding)
    return chart.affine_map(normalized, dim)


def _rescaled(constraints: Callable[[], Constraints], chart: Chart) -> Rescaled:
    return Rescaled(simplified(constraints()), chart)


def _towards_corner(plane: Plane, points: Array) -> Array:
    """Where the way from each point to a corner of the cube meets the plane."""
    normal, offset = plane
    missing = (offset - points @ normal)[..., None]
    way = np.copysign(1, missing) * np.sign(normal) - points * (normal != 0)
    return points + way * missing / (way @ normal)[..., None]


def _on_plane(own: PowerSum, plane: Plane, prices: Array, start: Array, unit: Array) -> tuple[Array, Array, Array]:
    """The `maximizer` of each row of prices - level * normal, at the level that puts it on the plane; and the level."""
    normal, offset = plane

    def shortfall(level: Array) -> tuple[Array, Array, tuple[Array, Array, Array]]:
        y, rates = own.maximizer(prices - level[:, None] * normal)
        missing = offset - y @ normal
        is_met = abs(missing) <= NEAR_PLANE * (abs(y) @ abs(normal) + abs(offset))
        return np.where(is_met, 0, missing), rates @ normal**2, (y, rates, level)

    return newton(shortfall, start, unit)


class SeparableSet(GeneralSet):
    """The sum's least value is 1 below its limit. A solver projects, and takes over where Newton's method fails."""

    closed_form = True

    def __init__(
        self, rescaled: Callable[[], Rescaled], own: PowerSum, plane: Plane | None, inner_point: Array, binding: Array
    ) -> None:
        """`binding` marks the lower and the upper faces of the cube that may cut into the sum's own set."""
        super().__init__(rescaled, inner_point, Solvers)
        self._sum = own
        self._plane = plane
        self._binding = binding

    def _support(self, directions: Array, sharp: bool) -> tuple[Array, Array]:
        sizes = abs(directions).max(axis=1)
        with np.errstate(all="ignore"):
            units = directions / np.where(sizes > 0, sizes, 1)[:, None]
            points, bounds = self._tilted(units)
            gaps = bounds - (units * points).sum(axis=1)
        values = bounds * sizes
        failed = ~((gaps <= tolerances.SET_SOLVER_GAP) & self.holds(points, tolerances.SET_INSIDE))
        if failed.any():
            points[failed], values[failed] = super()._support(directions[failed], sharp)
        return points, values

    def _tilted(self, directions: Array) -> tuple[Array, Array]:
        """Maximize tilt * direction @ v - sum(v), at the tilt that brings the sum to its limit. The sum's rise above
        its least value is nearly a power of the tilt, so Newton's method works on the logarithms of both."""
        own, plane = self._sum, self._plane
        normal, offset = plane or (np.zeros(self.dim), 0.0)
        level = last_tilt = np.zeros(len(directions))
        drift = directions @ normal  # how the level changes with the tilt
        accuracy = tolerances.SET_CANCELLATION + tolerances.ROUNDING * own.sizes(self.inner_point)

        def log_rise(log_tilt: Array) -> tuple[Array, Array, tuple[Array, Array, Array]]:
            nonlocal level, drift, last_tilt
            tilt = np.exp(np.minimum(log_tilt, LARGEST_LOG_TILT))
            prices, along = tilt[:, None] * directions, directions
            if plane is None:
                best, rates = own.maximizer(prices)
                v = best
            else:
                best, rates, level = _on_plane(own, plane, prices, level + drift * (tilt - last_tilt), 1 + tilt)
                moves = rates * normal / np.maximum(rates @ normal**2, np.finfo(float).tiny)[:, None]
                drift, last_tilt = (moves * directions).sum(axis=1), tilt
                along = directions - drift[:, None] * normal
                v = best + moves * (offset - best @ normal)[:, None]
            rise = np.maximum(own.terms(v).sum(axis=1) - own.limit + 1, 0)
            is_met = (abs(rise - 1) <= accuracy) | ((rise < 1) & (log_tilt >= LARGEST_LOG_TILT))
            slope = tilt**2 * (rates * along**2).sum(axis=1) / rise
            return np.where(is_met, 0, np.log(rise)), slope, (v, best, tilt)

        lengths = np.linalg.norm(directions - drift[:, None] * normal, axis=1)
        start = np.minimum(np.log(2 / lengths), LARGEST_LOG_TILT)  # which is right for the unit ball
        v, best, tilt = newton(log_rise, start, np.full(len(directions), 2.0))
        spare = own.limit - own.terms(best).sum(axis=1) + level * (offset - best @ normal)
        sizes = abs(directions).sum(axis=1) + (own.sizes(best) + abs(level) * (abs(offset) + abs(normal).sum())) / tilt
        return v, (directions * best).sum(axis=1) + spare / tilt + tolerances.ROUNDING * sizes

    @np.errstate(all="ignore")
    def holds(self, points: Array, slack: float) -> Array:
        """A point counts if it is near the cube and the plane, and a step of `slack` inward brings the sum down."""
        away = points - self.inner_point
        distance = np.maximum(abs(away).max(axis=1, keepdims=True), max(slack, tolerances.SET_ROUNDING))
        inside = self._sum.terms(points - away * slack / distance).sum(axis=1) <= self._sum.limit
        if self._plane is not None:
            inside &= abs(points @ self._plane[0] - self._plane[1]) <= slack
        return inside & (abs(points).max(axis=1) <= 1 + slack)

    def _onto_plane(self, points: Array) -> Array:
        inside = np.clip(points, -1, 1)
        return inside if self._plane is None else _towards_corner(self._plane, inside)

    def span(self) -> Array | None:
        return None if self._plane is None else scipy.linalg.null_space(self._plane[0][None])

    def _support_form(self) -> SupportForm:
        """The Lagrangian's largest value, over y = its multipliers and a bound t on each term's conjugate.

        Each x is measured in a unit of its own. The conjugate of the power p is the power q, with 1 / p + 1 / q = 1.
        """
        own, p, dim = self._sum, self._sum.p, self.dim
        unit = abs(own.shift) + abs(own.factor) if p > 1 else own.shift + own.factor * self.inner_point
        builder = ConeBuilder(np.ones(1), np.ones(1))
        h, t = builder.new(dim), builder.new(dim)
        price = Sums.of_columns(builder.new_columns(1).repeat(dim))
        slope, cost = h - price * own.linear, price * (own.limit / dim)
        if self._plane is not None:
            level = Sums.of_columns(builder.new_columns(1).repeat(dim))
            slope, cost = slope - level * self._plane[0], cost + level * (self._plane[1] / dim)
        if self._binding.any():
            side, coordinate = self._binding.nonzero()
            faces = builder.new(len(side))
            builder.nonnegative(faces)
            slope -= (faces * (2.0 * side - 1)).into(coordinate, dim)
            cost += faces.into(coordinate, dim)
        cost -= slope * (own.shift / own.factor)
        slope *= 1 / (own.weight * own.factor * unit ** (p - 1))
        if p == 1:
            builder.cones("exponential", [(slope - price * np.log(unit)).merged(tolerances.SET_CANCELLATION), price, t])
            cost += t * (own.weight * unit)
        elif p == 0:
            builder.cones("exponential", [-t, price, -slope])
            cost += (t + price * (np.log(unit) - 1)) * own.weight
        else:
            q, s = p / (p - 1), slope * (p - 1)
            means = (t, price, 1 / q, s) if q > 1 else (s, price, q, t) if q > 0 else (t, s, 1 / (1 - q), price)
            builder.mean_above(*means)
            cost += t * (own.weight * unit**p / p)
        cost = cost.into(np.zeros(dim, np.int64), 1).merged(tolerances.SET_CANCELLATION)
        nothing = Sums.ones(0)
        program = builder.build(cost, nothing, nothing.column, h.column).program
        on_direction, on_extra = split_columns(program.matrix, dim)
        return SupportForm(program.cost[dim:], program.cost[:dim], on_direction, on_extra, tuple(program.cones))
