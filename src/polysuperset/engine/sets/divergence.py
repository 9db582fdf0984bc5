"""Probability vectors p near a given q > 0, by Kullback and Leibler's divergence or by Pearson's chi-squared.

In both, the worst p tilts q towards the direction, and one number says how far. Any tilt gives a valid bound.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import kl_div

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, join, matrix
from polysuperset.engine.geometry.affine_map import AffineMap, box_map
from polysuperset.engine.geometry.cone_form import ConeForm, SupportForm, diagonal
from polysuperset.engine.geometry.cones import Cone
from polysuperset.engine.geometry.constraints import Constraints, combine
from polysuperset.engine.geometry.general import GeneralSet
from polysuperset.engine.geometry.parts import Function, LinearRows, Quadric
from polysuperset.engine.geometry.rescaling import Chart, Rescaled
from polysuperset.engine.sets.arguments import all_alike, at_least, probability_vector
from polysuperset.engine.sets.base import UncertaintySet
from polysuperset.engine.sets.display import MOST_IN_TABLE
from polysuperset.engine.sets.solvers import Solvers
from polysuperset.errors import InputError

LARGEST_LOG_TILT = 45.0  # puts all of the mass on the largest value
TILT_ACCURACY = 1e-12  # of its logarithm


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
        ball = EntropyBall if self.kind == "kl" else ChiSquaredBall
        return chart.affine_map(
            ball(partial(_rescaled, q, self.radius, self.kind, chart), chart, q, self.radius), self.dim
        )

    @property
    def exchangeable(self) -> bool:
        return all_alike(self.probabilities)

    def _stated_center(self) -> Array:
        return self.probabilities

    def _extent(self) -> tuple[Array, Array]:
        axes = np.eye(min(self.dim, MOST_IN_TABLE), self.dim)
        lower, upper = (np.array([self.exact_support(sign * axis) @ axis for axis in axes]) for sign in (-1, 1))
        return lower.round(14) + 0.0, upper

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
        ball = Constraints.of(len(own), quadrics=(Quadric(diagonal(weights), -weights * own),))
    total = LinearRows.of(np.ones((1, len(q))), 1.0, equal=True)
    simplex = Constraints.of(
        len(q), bounds=(0, np.where(q > 0, np.inf, 0)), implied=_box(q, radius, kind), rows=[total]
    )
    return combine(len(q), [simplex, ball], [np.arange(len(q)), possible])


def _rescaled(q: Array, radius: float, kind: str, chart: Chart) -> Rescaled:
    return Rescaled(_constraints(q, radius, kind), chart)


def _box(q: Array, radius: float, kind: str) -> tuple[Array, Array]:
    """Bounds that the divergence implies for each probability.

    Between two outcomes, Kullback and Leibler's is at least (p - q)^2 / (2 max(p, q)), and so for 1 - p and 1 - q.
    """
    radius *= 1 + tolerances.BOX_MARGIN
    if kind == "chi2":
        fall = rise = np.sqrt(radius * q * (1 - q))
    else:
        shrink = np.sqrt(2 * radius * np.array([q, 1 - q]))
        grow = radius + np.hypot(radius, shrink)
        fall, rise = np.minimum(shrink[0], grow[1]), np.minimum(grow[0], shrink[1]) * (q > 0)
    rounding = tolerances.SET_ROUNDING * q
    return np.maximum(q - fall - rounding, 0), np.minimum(q + rise + rounding, 1)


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


class DivergenceBall(GeneralSet):
    """p = center + radii * v over the possible outcomes. Only projections need a solver."""

    closed_form = True

    def __init__(self, rescaled: Callable[[], Rescaled], chart: Chart, q: Array, radius: float) -> None:
        self._q = q[chart.leaders]
        self._radius = radius
        self._center = chart.center[chart.leaders]
        self._radii = chart.scale[chart.leaders]
        super().__init__(rescaled, (self._q - self._center) / self._radii, Solvers)

    @abstractmethod
    def _divergence(self, p: Array) -> Array:
        """Of each row of p >= 0."""

    @abstractmethod
    def _tilted(self, values: Array, tilt: float) -> tuple[Array, float]:
        """For values between -1 and 0: the tilted probabilities, and their divergence."""

    @abstractmethod
    def _bound(self, values: Array, tilt: float) -> float:
        """An upper bound on the expected value, which is tight at the tilt whose divergence is the radius."""

    def _tilt(self, values: Array) -> float:
        """Nearly the largest that stays in the ball. In both kinds, a quarter of min(1, sqrt(radius)) does."""

        def excess(log_tilt: float) -> float:
            return self._tilted(values, math.exp(log_tilt))[1] - self._radius

        low = math.log(min(1, self._radius) / 16) / 2
        if excess(LARGEST_LOG_TILT) <= 0:
            return math.exp(LARGEST_LOG_TILT)
        if excess(low) >= 0:  # by rounding, if the radius is tiny
            return math.exp(low)
        return math.exp(brentq(excess, low, LARGEST_LOG_TILT, xtol=TILT_ACCURACY, disp=False) - 2 * TILT_ACCURACY)

    def support(self, directions: Array) -> tuple[Array, Array]:
        points = np.tile(self.inner_point, (len(directions), 1))
        largest = directions @ self.inner_point
        for k, slopes in enumerate(directions / self._radii):
            if spread := np.ptp(slopes):
                values = (slopes - slopes.max()) / spread
                tilt = self._tilt(values)
                points[k] = (self._tilted(values, tilt)[0] - self._center) / self._radii
                largest[k] += spread * (min(self._bound(values, tilt), 0) - values @ self._q + tolerances.SET_ROUNDING)
        return points, largest

    def holds(self, points: Array, slack: float) -> Array:
        """A point counts if its probabilities nearly add up to 1, and a step of `slack` towards q brings it inside."""
        away = points - self.inner_point
        distance = np.maximum(abs(away).max(axis=1, keepdims=True), max(slack, tolerances.SET_ROUNDING))
        p = self._q + self._radii * away * (1 - slack / distance)
        adds_up = abs(away @ self._radii) <= slack * np.linalg.norm(self._radii)
        in_cube = abs(points).max(axis=1) <= 1 + slack
        return adds_up & in_cube & (self._divergence(np.maximum(p, 0)) <= self._radius)

    def _onto_plane(self, points: Array) -> Array:
        p = np.maximum(self._center + self._radii * points, 0)
        total = p.sum(axis=1, keepdims=True)
        return (p / np.where(total > 0, total, 1) - self._center) / self._radii

    def span(self) -> Array:
        return scipy.linalg.null_space(self._radii[None])


class EntropyBall(DivergenceBall):
    def _divergence(self, p: Array) -> Array:
        return kl_div(p, self._q).sum(axis=1)

    def _log_mean(self, values: Array, tilt: float) -> float:
        """log(q @ exp(tilt * values)), accurate both near 0 and far below it."""
        change = np.expm1(tilt * values) @ self._q
        return math.log1p(change) if change > -0.5 else math.log(np.exp(tilt * values) @ self._q)

    def _tilted(self, values: Array, tilt: float) -> tuple[Array, float]:
        logs = tilt * values - self._log_mean(values, tilt)
        p = self._q * np.exp(logs)
        return p, p @ logs

    def _bound(self, values: Array, tilt: float) -> float:
        return (self._radius + self._log_mean(values, tilt)) / tilt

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

    def _tilted(self, values: Array, tilt: float) -> tuple[Array, float]:
        change = np.maximum(tilt * values, -1)
        ratio = (change - change @ self._q) / ((1 + change) @ self._q)  # p / q - 1
        return self._q * (1 + ratio), ratio**2 @ self._q

    def _bound(self, values: Array, tilt: float) -> float:
        """Raising the values to a floor only raises their mean, which Cauchy and Schwarz then bound."""
        raised = np.maximum(values, -1 / tilt)
        mean = raised @ self._q
        return mean + math.sqrt(self._radius * ((raised - mean) ** 2 @ self._q))
