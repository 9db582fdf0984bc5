"""Probability vectors p near a given q > 0, by Kullback and Leibler's divergence or by Pearson's chi-squared.

In both, the worst p tilts q towards the direction, and one number says how far. Any tilt gives a valid bound.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.special import kl_div, rel_entr

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, join, matrix, stack
from polysuperset.engine.geometry.affine_map import AffineMap, box_map
from polysuperset.engine.geometry.cone_form import ConeForm, SupportForm
from polysuperset.engine.geometry.cones import Cone
from polysuperset.engine.geometry.constraints import Constraints, Function, LinearRows, Quadric, combine
from polysuperset.engine.geometry.general import GeneralSet
from polysuperset.engine.geometry.rescaling import Chart, Rescaled
from polysuperset.engine.sets.arguments import all_alike, at_least, probability_vector
from polysuperset.engine.sets.base import UncertaintySet
from polysuperset.engine.sets.roots import bisect
from polysuperset.errors import InputError

DIVERGENCE_LOG_TILTS = (-40.0, 45.0)  # from no visible tilt to all of the mass on the largest value


class Divergence(UncertaintySet):
    """The probability vectors p whose divergence from q = `probabilities` is at most `radius`. Where q is 0, so is p.

    Args:
        probabilities: The estimate q of each outcome's probability. They must add up to 1.
        radius: The largest divergence.
        kind: `"kl"` for Kullback and Leibler's sum(p * log(p / q)), or `"chi2"` for Pearson's sum((p - q)**2 / q).

    >>> Divergence([0.5, 0.5], radius=0.04, kind="chi2").support([1, 0]).round(4).tolist()
    [0.6, 0.4]
    """

    def __init__(self, probabilities: ArrayLike, radius: float, kind: str = "kl") -> None:
        self.probabilities, self.labels = probability_vector("Divergence", probabilities)
        if not isinstance(kind, str) or kind not in ("kl", "chi2"):
            raise InputError(f"Divergence: kind must be 'kl' or 'chi2', not {kind!r}.")
        self.radius = at_least("Divergence", "radius", radius, 0)
        self.kind = kind
        self.dim = len(self.probabilities)

    @property
    def _is_one_point(self) -> bool:
        return self.radius == 0 or np.count_nonzero(self.probabilities) == 1

    def as_constraints(self) -> Constraints:
        q = self.probabilities
        return (
            Constraints.of(self.dim, bounds=(q, q)) if self._is_one_point else _constraints(q, self.radius, self.kind)
        )

    def as_affine_map(self) -> AffineMap:
        """The exact route never asks for the normalized constraints, so they are built on demand."""
        q = self.probabilities
        if self._is_one_point:
            return box_map(q, q)
        chart = Chart.of(*_box(q, self.radius, self.kind), np.arange(self.dim))
        rescaled = partial(_rescaled, q, self.radius, self.kind, chart)
        return chart.affine_map(
            (EntropyBall if self.kind == "kl" else ChiSquaredBall)(rescaled, chart, q, self.radius), self.dim
        )

    @property
    def exchangeable(self) -> bool:
        return all_alike(self.probabilities)

    def _stated_center(self) -> Array:
        return self.probabilities

    def _extent(self) -> tuple[Array, Array]:
        return (self.probabilities,) * 2 if self._is_one_point else _box(self.probabilities, self.radius, self.kind)

    def _details(self) -> dict[str, Any]:
        return {"radius": self.radius, "kind": self.kind}


def _constraints(q: Array, radius: float, kind: str) -> Constraints:
    """For a radius above zero and at least two outcomes."""
    [possible] = q.nonzero()
    own = q[possible]
    if kind == "kl":
        ball = Constraints.of(
            len(own), functions=(Function(_entropy_function(own, radius), cones=_entropy_cones(own, radius)),)
        )
    else:
        weights = 1 / np.sqrt(radius * own)
        ball = Constraints.of(len(own), quadrics=(Quadric(sp.csr_array(sp.diags_array(weights)), -weights * own),))
    total = LinearRows.of(np.ones((1, len(q))), 1.0, equal=True)
    simplex = Constraints.of(
        len(q), bounds=(0, np.where(q > 0, np.inf, 0)), implied=_box(q, radius, kind), rows=[total]
    )
    return combine(len(q), [simplex, ball], [np.arange(len(q)), possible])


def _rescaled(q: Array, radius: float, kind: str, chart: Chart) -> Rescaled:
    return Rescaled(_constraints(q, radius, kind), chart)


def _box(q: Array, radius: float, kind: str) -> tuple[Array, Array]:
    """Bounds that the divergence implies for each probability."""
    if kind == "chi2":
        move = np.sqrt(radius * q * (1 - q)) * (1 + tolerances.BOX_MARGIN)
        return np.maximum(q - move, 0), np.minimum(q + move, 1)
    lower = np.zeros(len(q))
    upper = np.zeros(len(q))
    lower[q > 0], upper[q > 0] = _entropy_box(q[q > 0], radius)
    return lower, upper


def _entropy_function(q: Array, radius: float) -> ca.Function:
    """Shifting both p and q can only lower p log(p / q) - p + q, and gives it a value at p = 0."""
    p = ca.SX.sym("p", len(q))
    shifted = p + tolerances.ENTROPY_SHIFT
    terms = shifted * ca.log(shifted / (q + tolerances.ENTROPY_SHIFT)) - p + q
    return ca.Function("g", [p], [ca.sum1(terms) - radius])


def _entropy_cones(q: Array, radius: float) -> ConeForm:
    """(-t, p / q, 1) in the exponential cone means q t >= p log(p / q). Then q @ t <= radius."""
    size = len(q)
    own = np.arange(size)
    values = join([-np.ones(size), 1 / q, -q])
    rows = join([3 * own, 3 * own + 1, np.full(size, 3 * size)], np.int64)
    table = matrix(values, rows, join([size + own, own, size + own], np.int64), (3 * size + 1, 2 * size))
    offset = join([np.tile([0.0, 0, 1], size), [radius]])
    return ConeForm(matrix=table, offset=offset, cones=(Cone("exponential", 3, size), Cone("nonnegative", 1)), dim=size)


def _entropy_box(q: Array, radius: float) -> tuple[Array, Array]:
    """An outcome moves farthest when the others keep their proportions, which leaves a divergence between two."""

    def outside(p: Array) -> Array:
        return rel_entr(p, q) + rel_entr(1 - p, 1 - q) > radius * (1 + tolerances.BOX_MARGIN) + tolerances.SET_ROUNDING

    falling = np.array([[True], [False]])  # the first row seeks the lower ends, and the second the upper ones
    low, high = bisect(lambda p: outside(p) == falling, np.array([0 * q, q]), np.array([q, np.ones(len(q))]))
    return low[0], high[1]


class DivergenceBall(GeneralSet):
    """p = center + radii * v over the possible outcomes. Only projections need a solver."""

    closed_form = True

    def __init__(self, rescaled: Callable[[], Rescaled], chart: Chart, q: Array, radius: float) -> None:
        self._q = q[chart.leaders]
        self._radius = radius
        self._center = chart.center[chart.leaders]
        self._radii = chart.radii[chart.leaders]
        super().__init__(rescaled, (self._q - self._center) / self._radii)

    @abstractmethod
    def _divergence(self, p: Array) -> Array:
        """Of each row of p >= 0."""

    @abstractmethod
    def _tilted(self, values: Array, tilt: Array) -> tuple[Array, Array]:
        """For values of at most 0, and a column of tilts: the tilted probabilities and their divergences."""

    @abstractmethod
    def _bound(self, values: Array, tilt: Array) -> Array:
        """An upper bound on the expected value, which is tight at the tilt whose divergence is the radius."""

    def support(self, directions: Array) -> tuple[Array, Array]:
        points = np.tile(self.inner_point, (len(directions), 1))
        largest = directions @ self.inner_point
        slopes = directions / self._radii
        spread = np.ptp(slopes, axis=1)
        moving = np.flatnonzero(spread)
        if len(moving):
            values = (slopes[moving] - slopes[moving].max(axis=1, keepdims=True)) / spread[moving, None]
            low, high = (np.full((len(moving), 1), end) for end in DIVERGENCE_LOG_TILTS)
            log_tilt = bisect(lambda at: self._tilted(values, np.exp(at))[1] < self._radius, low, high, steps=52)[0]
            points[moving] = (self._tilted(values, np.exp(log_tilt))[0] - self._center) / self._radii
            bound = np.minimum(self._bound(values, np.exp(log_tilt)), 0)
            largest[moving] += spread[moving] * (bound - values @ self._q + tolerances.SET_ROUNDING)
        return points, largest

    def holds(self, points: Array, slack: float) -> Array:
        """A point counts if its probabilities nearly add up to 1, and a step of `slack` towards q brings it inside."""
        away = points - self.inner_point
        distance = np.maximum(abs(away).max(axis=1, keepdims=True), max(slack, tolerances.SET_ROUNDING))
        p = self._q + self._radii * away * (1 - slack / distance)
        adds_up = abs(away @ self._radii) <= slack * np.linalg.norm(self._radii)
        in_cube = abs(points).max(axis=1) <= 1 + slack
        return adds_up & in_cube & (self._divergence(np.maximum(p, 0)) <= self._radius)

    def pull_inside(self, points: Array) -> Array:
        """A cone solver leaves the probabilities' sum a little off, and mending that first spares a projection."""
        p = np.maximum(self._center + self._radii * points, 0)
        total = p.sum(axis=1, keepdims=True)
        mended = (p / np.where(total > 0, total, 1) - self._center) / self._radii
        near = np.where(self.holds(points, tolerances.SET_NEARLY_INSIDE)[:, None], points, mended)
        return near if self.holds(near, tolerances.SET_NEARLY_INSIDE).all() else super().pull_inside(near)

    def span(self) -> Array:
        return scipy.linalg.null_space(self._radii[None])


class EntropyBall(DivergenceBall):
    def _divergence(self, p: Array) -> Array:
        return kl_div(p, self._q).sum(axis=1)

    def _log_mean(self, values: Array, tilt: Array) -> Array:
        """log(q @ exp(tilt * values)), accurate both near 0 and far below it."""
        mean = np.exp(tilt * values) @ self._q
        return np.where(mean < 0.5, np.log(mean), np.log1p(np.maximum(np.expm1(tilt * values) @ self._q, -0.75)))

    def _tilted(self, values: Array, tilt: Array) -> tuple[Array, Array]:
        logs = tilt * values - self._log_mean(values, tilt)[:, None]
        p = self._q * np.exp(logs)
        return p, (p * logs).sum(axis=1, keepdims=True)

    def _bound(self, values: Array, tilt: Array) -> Array:
        return (self._radius + self._log_mean(values, tilt)) / tilt[:, 0]

    def _support_form(self) -> SupportForm:
        """The least level + (radius - 1) price + q @ s, with s >= price exp((g - level) / price) for g = h / radii."""
        size = self.dim
        own = np.arange(size)
        values = join([-np.ones(size), np.ones(2 * size)])
        rows = join([3 * own, 3 * own + 1, 3 * own + 2], np.int64)
        unit = self._radii.max()  # y is in units of 1 / unit, so that the entries are near 1
        return SupportForm(
            cost=join([[1.0, self._radius - 1], self._q]) / unit,
            offset=-self._center / self._radii,
            on_direction=matrix(unit / self._radii, 3 * own, own, (3 * size, size)),
            on_extra=matrix(values, rows, join([0 * own, 0 * own + 1, 2 + own], np.int64), (3 * size, 2 + size)),
            cones=(Cone("exponential", 3, size),),
        )


class ChiSquaredBall(DivergenceBall):
    def _divergence(self, p: Array) -> Array:
        return ((p - self._q) ** 2 / self._q).sum(axis=1)

    def _tilted(self, values: Array, tilt: Array) -> tuple[Array, Array]:
        change = np.maximum(tilt * values, -1)
        ratio = (change - (change @ self._q)[:, None]) / ((1 + change) @ self._q)[:, None]  # p / q - 1
        return self._q * (1 + ratio), (ratio**2 @ self._q)[:, None]

    def _bound(self, values: Array, tilt: Array) -> Array:
        """Raising the values to a floor only raises their mean, which Cauchy and Schwarz then bound."""
        raised = np.maximum(values, -1 / tilt)
        mean = raised @ self._q
        return mean + np.sqrt(self._radius * ((raised - mean[:, None]) ** 2 @ self._q))

    def _support_form(self) -> SupportForm:
        """The least q @ (g + m) + t, with t >= ||sqrt(radius q) (g + m - level)|| and m >= 0, for g = h / radii.

        Here y = (t, level, radii * m), with the level in units that bring its entries near 1.
        """
        size = self.dim
        root = np.sqrt(self._radius * self._q)
        weighted = sp.diags_array(root / self._radii)
        level = sp.csr_array(-root[:, None] / root.max())
        blocks = [[sp.csr_array([[1.0]]), None, None], [None, level, weighted], [None, None, sp.eye_array(size)]]
        return SupportForm(
            cost=join([[1.0, 0.0], self._q / self._radii]),
            offset=self.inner_point,
            on_direction=stack([sp.csr_array((1, size)), sp.csr_array(weighted), sp.csr_array((size, size))]),
            on_extra=sp.csr_array(sp.block_array(blocks, format="csr")),
            cones=(Cone("second_order", 1 + size), Cone("nonnegative", size)),
        )
