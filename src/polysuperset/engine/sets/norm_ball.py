"""The ball of a p-norm."""

from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, join, matrix, stack
from polysuperset.engine.geometry.affine_map import AffineMap, axis_map
from polysuperset.engine.geometry.cone_form import ConeForm, SupportForm
from polysuperset.engine.geometry.cones import Cone
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.normalized import NormalizedSet
from polysuperset.engine.geometry.parts import Function
from polysuperset.engine.geometry.unit_sets import ball, cube
from polysuperset.engine.sets.arguments import all_alike, at_least, center_and_spread
from polysuperset.engine.sets.base import UncertaintySet
from polysuperset.engine.sets.budget import budget
from polysuperset.engine.sets.roots import bisect

NORM_SMOOTHING = 1e-10  # how far a p-norm's sum may be relaxed so that it has derivatives at zero


class NormBall(UncertaintySet):
    """The u for which the p-norm of (u - center) / radii is at most 1.

    Its support value is h @ center plus the q-norm of radii * h, where 1 / p + 1 / q = 1.

    Args:
        center: The centre: a list, an array, a dict or a Series.
        radii: The half-length along each axis, or one number for all. A zero fixes that parameter.
        p: Any number from 1, a diamond, through 2, an ellipsoid, to `np.inf`, a box.

    >>> NormBall([0, 0], radii=1, p=4).support([1, 1]).round(4).tolist()
    [0.8409, 0.8409]
    """

    def __init__(self, center: ArrayLike, radii: ArrayLike, p: float) -> None:
        self.center, self.radii, self.labels = center_and_spread("NormBall", center, "radii", radii)
        self.p = at_least("NormBall", "p", p, 1, infinite=True)
        self.dim = len(self.center)

    def as_affine_map(self) -> AffineMap:
        return axis_map(self.center, self.radii, lambda size: norm_ball(size, self.p))

    def as_constraints(self) -> Constraints:
        return NormBall.as_affine_map(self).constraints()

    def marginal(self, coordinates: Array) -> "NormBall":
        return NormBall._of_checked(
            len(coordinates), center=self.center[coordinates], radii=self.radii[coordinates], p=self.p
        )

    @property
    def exchangeable(self) -> bool:
        return all_alike(self.center, self.radii)

    def _stated_center(self) -> Array:
        return self.center

    def _scaled(self, center: Array, factor: float) -> "NormBall":
        return NormBall(center, factor * self.radii, self.p)

    def _extent(self) -> tuple[Array, Array]:
        return self.center - self.radii, self.center + self.radii

    def _details(self) -> dict[str, Any]:
        return {"p": self.p}


def norms(points: Array, p: float) -> Array:
    """Each row's p-norm, safe from overflow."""
    largest = np.abs(points).max(axis=1, initial=0)
    return largest * ((np.abs(points) / np.where(largest > 0, largest, 1)[:, None]) ** p).sum(axis=1) ** (1 / p)


def norm_function(dim: int, p: float) -> ca.Function:
    """sum(|v|^p) - 1, or where that lacks derivatives at zero, a smooth function just below it on the cube."""
    v = ca.SX.sym("v", dim)
    if p % 2 == 0:
        return ca.Function("g", [v], [ca.sum1(v**p) - 1])
    allowance = NORM_SMOOTHING / dim
    shift = allowance ** (2 / p) if p < 2 else allowance / p  # either way, no term grows by more than the allowance
    return ca.Function("g", [v], [ca.sum1((v**2 + shift) ** (p / 2)) - 1 - NORM_SMOOTHING])


def norm_cones(dim: int, p: float) -> ConeForm:
    """|v| <= r^(1 / p) in each coordinate, with sum(r) <= 1."""
    own = np.arange(dim)
    powers = matrix(np.ones(2 * dim), np.append(3 * own, 3 * own + 2), np.append(dim + own, own), (3 * dim, 2 * dim))
    total = matrix(-np.ones(dim), 0 * own, dim + own, (1, 2 * dim))
    offset = join([np.tile([0.0, 1, 0], dim), [1.0]])
    cones = (Cone("power", 3, dim, 1 / p), Cone("nonnegative", 1))
    return ConeForm(matrix=stack([powers, total]), offset=offset, cones=cones, dim=dim)


class UnitNormBall(NormalizedSet):
    """For 1 < p < infinity. Its support is the dual norm, whose power is q."""

    symmetric = True

    def __init__(self, dim: int, p: float) -> None:
        super().__init__(dim)
        self._p = p
        self._q = p / (p - 1)

    def _constraints(self) -> Constraints:
        """Below p = 2 the ball is sharply curved at the axes, but Young's inequality is smooth in the normal w."""
        young = None
        if self._p < 2:
            w = ca.SX.sym("w", self.dim)
            young = ca.Function("young", [w], [w, ca.sum1(ca.fabs(w) ** self._q) / self._q + 1 / self._p])
        function = Function(norm_function(self.dim, self._p), cones=norm_cones(self.dim, self._p), tangents=young)
        return Constraints.of(self.dim, implied=(-1, 1), functions=(function,))

    def holds(self, points: Array, slack: float) -> Array:
        return norms(points, self._p) <= 1 + slack

    def support(self, directions: Array) -> tuple[Array, Array]:
        dual_norms = norms(directions, self._q)
        shares = np.abs(directions) / np.where(dual_norms > 0, dual_norms, 1)[:, None]
        points = np.sign(directions) * shares ** (self._q - 1)
        return points / np.maximum(norms(points, self._p), 1)[:, None], dual_norms * (1 + tolerances.SET_ROUNDING)

    def _nearest(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Each size z solves z + c z^(p - 1) = |point|, for c = price / weight^2, at the price where the norm is 1."""
        square = (weights / weights.max(axis=1, keepdims=True)) ** 2
        target = np.abs(points)

        def sizes(log_price: Array) -> Array:
            c = np.exp(log_price)[:, None] / square
            if self._p > 2:
                return _root(np.ones(c.shape), c, self._p - 1, target)
            return _root(c, np.ones(c.shape), self._q - 1, target) ** (self._q - 1)

        highest = np.log(norms(square * target, self._q)) + 1
        log_price = bisect(lambda at: norms(sizes(at), self._p) > 1, highest - 120, highest, steps=56)[1]
        nearest = np.sign(points) * sizes(log_price)
        return nearest, np.sign(points) * np.abs(nearest) ** (self._p - 1)

    def _support_form(self) -> SupportForm:
        """The least t, with |h| <= r^(1 / q) t^(1 - 1 / q) in each coordinate and sum(r) <= t. Here y = (t, r)."""
        dim = self.dim
        own = np.arange(dim)
        powers = matrix(
            np.ones(2 * dim), np.append(3 * own, 3 * own + 1), np.append(1 + own, 0 * own), (3 * dim, 1 + dim)
        )
        return SupportForm(
            cost=join([[1.0], np.zeros(dim)]),
            offset=np.zeros(dim),
            on_direction=matrix(np.ones(dim), 3 * own + 2, own, (3 * dim + 1, dim)),
            on_extra=stack([powers, sp.csr_array(join([[1.0], -np.ones(dim)])[None])]),
            cones=(Cone("power", 3, dim, 1 / self._q), Cone("nonnegative", 1)),
        )

    def coordinate_projection(self, count: int) -> NormalizedSet:
        return norm_ball(count, self._p)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Uniform: the direction has independent coordinates of density exp(-|x|^p)."""
        shape = (count, self.dim)
        draws = rng.uniform(-1, 1, shape) * rng.gamma(1 + 1 / self._p, size=shape) ** (1 / self._p)
        return draws / norms(draws, self._p)[:, None] * rng.uniform(size=(count, 1)) ** (1 / self.dim)


def _root(a: Array, b: Array, power: float, target: Array) -> Array:
    """The x >= 0 with a x + b x^power = target, for a power above 1. Newton's method falls to it from above."""
    x = np.minimum(target / a, (target / b) ** (1 / power))
    for _ in range(60):
        bent = b * x ** (power - 1)
        step = ((a + bent) * x - target) / (a + power * bent)
        x = x - step
        if (step <= tolerances.SET_ROUNDING * x).all():
            break
    return x


@lru_cache(maxsize=4096)
def norm_ball(dim: int, p: float) -> NormalizedSet:
    if dim <= 1 or p == np.inf:
        return cube(dim)
    if p == 1:
        return budget(dim, 1.0)
    return ball(dim) if p == 2 else UnitNormBall(dim, p)
