"""Restate a set over a box's own coordinates v, in which that box is the cube, and carry certificates back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, Matrix, join, matrix, rescaled, row_numbers, sum_by, take_rows, unsigned
from polysuperset.engine.caching import cached
from polysuperset.engine.geometry.affine_map import AffineMap
from polysuperset.engine.geometry.balancing import balance
from polysuperset.engine.geometry.certificates import Certificate, Checker
from polysuperset.engine.geometry.cone_form import Substitution, diagonal
from polysuperset.engine.geometry.constraints import Constraints, Defect
from polysuperset.engine.geometry.normalized import NormalizedSet
from polysuperset.engine.geometry.parts import Function, LinearRows, Quadric, no_rows

SLOPE_RANGE = (1e-150, 1e150)  # a smooth constraint is divided by its slope, whose square must not overflow
ROUNDINGS = 4  # a bound in the user's units may exceed the true one by so many of its allowances for rounding
SEARCH_RADIUS = 30.0  # in units of v: where a box is still open, support values are proven only this far out


@dataclass(frozen=True, eq=False)
class Chart(Substitution):
    """Takes the cube of v onto a box around all of a set's variables y. The `scale` is the box's radii."""

    lower: Array
    upper: Array
    leaders: Array  # for each coordinate of v, a variable that it moves

    @classmethod
    def of(cls, lower: Array, upper: Array, leader: Array, origin: Any = 0.0, unit: Any = 1.0) -> "Chart":
        """Variables with one `leader` share a coordinate. Where the box is open, `origin` and `unit` stand in for its
        middle and its radius."""
        bounded = np.isfinite(lower) & np.isfinite(upper)
        with np.errstate(invalid="ignore"):
            center = np.where(bounded, (lower + upper) / 2, np.clip(origin, lower, upper))
        radii = np.where(bounded, np.maximum(upper - center, center - lower), unit)
        leaders = np.flatnonzero((leader == np.arange(len(leader))) & (radii > 0))
        source = np.searchsorted(leaders, leader)
        return cls(center[leader], radii[leader], source, len(leaders), lower[leader], upper[leader], leaders)

    def affine_map(self, normalized: NormalizedSet, dim: int) -> AffineMap:
        """Onto the first `dim` variables."""
        [rows] = self.scale[:dim].nonzero()
        columns = self.source[rows]
        values = self.scale[rows]
        metric = np.sqrt(sum_by(columns, values**2, normalized.dim))
        return AffineMap(normalized, self.center[:dim], rows, columns, values, metric)


class Rescaled:
    """A convex set's `constraints` over v, scaled for the solvers. Raises `Defect` if the fixed variables break some.

    Solvers see only these. Their multipliers are taken back to the `stated` constraints and checked there, so a fault
    in the scaling cannot make a support value too low.
    """

    def __init__(self, stated: Constraints, chart: Chart) -> None:
        self.stated = stated
        self.chart = chart
        plain = replace(stated, rows=no_rows(stated.width)) if stated.only_ties else stated  # the chart keeps the ties
        over_v = plain.substituted(chart)
        rows, to_rows = _unit_rows(over_v.rows, stated.rows, chart)
        quadrics = [_plain_quadric(quadric) for quadric in over_v.quadrics]
        scaled = [_unit_function(function) for function in over_v.functions]
        self._slopes = join([*(divisors for _, divisors in scaled), np.ones(len(stated.separators))])
        balanced = [balance(form) for form in (*(own.cones for own in over_v.functions), *over_v.cones) if form]
        forms = iter(form for form, _ in balanced)
        functions = [replace(function, cones=function.cones and next(forms)) for function, _ in scaled]
        self._to_stated = [to_rows, *(back for _, back in (*quadrics, *balanced))]  # for the multipliers of each part

        own = chart.leaders
        bounded = np.isfinite(chart.upper - chart.lower)[own]
        box_lower = np.where(bounded, -1, (chart.lower - chart.center)[own] / chart.scale[own])
        box_upper = np.where(bounded, 1, (chart.upper - chart.center)[own] / chart.scale[own])
        moving = chart.scale > 0
        below, above = (
            sum_by(chart.source[moving], binding[moving], len(own)) > 0
            for binding in (stated.lower >= chart.lower, stated.upper <= chart.upper)
        )
        self.constraints = Constraints.of(
            len(own),
            bounds=(np.where(below, box_lower, -np.inf), np.where(above, box_upper, np.inf)),
            implied=(box_lower, box_upper),
            rows=[rows],
            quadrics=tuple(quadric for quadric, _ in quadrics if quadric is not None),
            cones=tuple(forms),
            functions=tuple(functions) if len(own) else (),
            separators=over_v.separators,
        )

    def upper_bounds(self, directions: Array, certificates: Sequence[Certificate]) -> Array:
        """Bounds on directions @ v, from certificates for the rescaled constraints.

        In the user's units a tiny, distant or tangent set leaves the check few digits. The rescaled constraints then
        supply the rest, but only within the rounding error of the stated check.
        """
        chart = self.chart
        slopes = np.zeros((len(directions), len(chart.center)))
        slopes[:, chart.leaders] = directions / chart.scale[chart.leaders]
        bounds, rounding = self._checker.upper_bounds(slopes, self._for_stated(certificates))
        bounds -= slopes @ chart.center
        blurred = np.flatnonzero(rounding > tolerances.SET_CANCELLATION * abs(directions).sum(axis=1))
        if len(blurred):
            sharp = self._own_checker.upper_bounds(directions[blurred], [certificates[k] for k in blurred.tolist()])[0]
            bounds[blurred] = np.clip(sharp, (bounds - ROUNDINGS * rounding)[blurred], bounds[blurred])
        return bounds

    def _for_stated(self, certificates: Sequence[Certificate]) -> list[Certificate]:
        given = np.array([certificate.duals for certificate in certificates]).T
        ends = pairwise(accumulate((back.shape[1] for back in self._to_stated), initial=0))
        duals = np.concatenate([back @ given[first:end] for back, (first, end) in zip(self._to_stated, ends)]).T
        return [
            Certificate(own, [(self.chart(v), weights / self._slopes) for v, weights in certificate.contacts])
            for own, certificate in zip(duals, certificates)
        ]

    @cached
    def _own_checker(self) -> Checker:
        own = self.constraints
        lower = np.where(np.isinf(own.box_lower), -SEARCH_RADIUS, own.box_lower)
        return Checker(own, lower, np.where(np.isinf(own.box_upper), SEARCH_RADIUS, own.box_upper))

    @cached
    def _checker(self) -> Checker:
        chart = self.chart
        far = SEARCH_RADIUS * chart.scale
        lower = np.where(np.isinf(chart.lower), chart.center - far, chart.lower)
        return Checker(self.stated, lower, np.where(np.isinf(chart.upper), chart.center + far, chart.upper))


def _unit_rows(rows: LinearRows, stated: LinearRows, chart: Chart) -> tuple[LinearRows, Matrix]:
    """The rows that matter, with unit normals; and the map from their multipliers to those of all the rows."""
    if not len(rows):
        return rows, matrix([], [], [], (len(stated), 0))
    owner = row_numbers(rows.normals)
    lengths = np.sqrt(sum_by(owner, rows.normals.data**2, len(rows)))
    noise = tolerances.SET_CANCELLATION * (abs(stated.offsets) + unsigned(stated.normals) @ abs(chart.center))
    if (np.where(rows.equal, abs(rows.offsets), -rows.offsets) > noise)[lengths == 0].any():
        raise Defect.empty()
    wanted = lengths > 0
    if np.isfinite(chart.upper - chart.lower).all():  # a row far outside the cube only upsets the solvers
        wanted &= rows.equal | (rows.offsets < 2 * sum_by(owner, abs(rows.normals.data), len(rows)))
    kept = np.flatnonzero(wanted)
    factors = 1 / lengths[kept]
    normals = rescaled(take_rows(rows.normals, kept), factors, np.ones(len(chart.leaders)))
    back = matrix(factors, kept, np.arange(len(kept)), (len(rows), len(kept)))
    return LinearRows(normals, rows.offsets[kept] * factors, rows.equal[kept]), back


def _plain_quadric(quadric: Quadric) -> tuple[Quadric | None, Matrix]:
    """An upright ellipsoid with one row for each coordinate that it bounds; and the map from its duals to the given's.

    With orthogonal columns, M v + m = M (v - c) + e, where e is orthogonal to M. The constraint is then
    ||M (v - c)||^2 <= room = 1 - e e, and its dual (t, w) is the dual (t, M radii w - t e) / room of the given.
    """
    table = quadric.matrix
    height, dim = table.shape
    if np.diff(table.indptr).max(initial=0) > 1:
        return quadric, diagonal(np.ones(1 + height))
    row = row_numbers(table)
    squares = sum_by(table.indices, table.data**2, dim)
    center = -sum_by(table.indices, table.data * quadric.shift[row], dim) / np.where(squares > 0, squares, 1)
    rest = table @ center + quadric.shift
    rest = np.where(abs(rest) > tolerances.ROUNDING * abs(quadric.shift), rest, 0)
    if rest @ rest > 1 + tolerances.SET_EMPTY_BY:
        raise Defect.empty()
    [touched] = squares.nonzero()
    if not len(touched):
        return None, matrix([], [], [], (1 + height, 0))
    room = max(1 - rest @ rest, tolerances.SET_THICKENING**2)
    radii = np.sqrt(room / squares[touched])
    place = np.searchsorted(touched, table.indices)
    values = join([[1.0], -rest, table.data * radii[place]]) / room
    back = matrix(
        values,
        join([np.arange(1 + height), 1 + row], int),
        join([np.zeros(1 + height), 1 + place], int),
        (1 + height, 1 + len(touched)),
    )
    upright = matrix(1 / radii, np.arange(len(touched)), touched, (len(touched), dim))
    return Quadric(upright, -center[touched] / radii), back


def _unit_function(function: Function) -> tuple[Function, Array]:
    """The function with each entry divided by its typical slope in the cube; and those divisors."""
    dim = function.g.numel_in(0)
    if not dim and not (function.values(np.zeros((1, 0))) <= tolerances.SET_CANCELLATION).all():
        raise Defect.empty()
    with np.errstate(all="ignore"):
        slopes = np.linalg.norm(function.gradients(np.random.default_rng(0).uniform(-1, 1, (9, dim))), axis=2)
    typical = [np.median(row[row > 0]) if (row > 0).any() else 1.0 for row in np.nan_to_num(slopes.T)]
    divisors = np.clip(typical, *SLOPE_RANGE)
    return function.adjusted(divisors), divisors
