"""The cube and the ball. Sets of one kind and dimension share one, and so are treated in one batch."""

import itertools
from functools import cache

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, matrix
from polysuperset.engine.geometry.cone_form import SupportForm, diagonal
from polysuperset.engine.geometry.cones import Cone
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.normalized import NormalizedSet
from polysuperset.engine.geometry.parts import Quadric


class Cube(NormalizedSet):
    symmetric = True

    def _constraints(self) -> Constraints:
        return Constraints.of(self.dim, bounds=(-1, 1))

    def support(self, directions: Array) -> tuple[Array, Array]:
        return np.sign(directions), np.abs(directions).sum(axis=1)

    def holds(self, points: Array, slack: float) -> Array:
        return np.abs(points).max(axis=1, initial=0) <= 1 + slack

    def _nearest(self, points: Array, weights: Array) -> tuple[Array, Array]:
        nearest = np.clip(points, -1, 1)
        return nearest, weights**2 * (points - nearest)

    def _support_form(self) -> SupportForm:
        """The least sum(y) with y >= |h|."""
        rows, shape = np.arange(2 * self.dim), (2 * self.dim, self.dim)
        own = np.tile(np.arange(self.dim), 2)
        return SupportForm(
            cost=np.ones(self.dim),
            offset=np.zeros(self.dim),
            on_direction=matrix(np.repeat([-1, 1], self.dim), rows, own, shape),
            on_extra=matrix(np.ones(len(rows)), rows, own, shape),
            cones=(Cone("nonnegative", 2 * self.dim),),
        )

    def coordinate_projection(self, count: int) -> NormalizedSet:
        return cube(count)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return rng.uniform(-1, 1, (count, self.dim))

    def vertices(self, most: int) -> Array | None:
        if 2**self.dim > most:
            return None
        return np.array(list(itertools.product([-1.0, 1.0], repeat=self.dim)))


class Ball(NormalizedSet):
    is_unit_ball = True
    symmetric = True

    def _constraints(self) -> Constraints:
        sphere = Quadric(matrix=diagonal(np.ones(self.dim)), shift=np.zeros(self.dim))
        return Constraints.of(self.dim, implied=(-1, 1), quadrics=(sphere,))

    def support(self, directions: Array) -> tuple[Array, Array]:
        length = np.linalg.norm(directions, axis=1)
        return directions / np.where(length > 0, length, 1)[:, None], length

    def holds(self, points: Array, slack: float) -> Array:
        return np.linalg.norm(points, axis=1) <= 1 + slack

    def _nearest(self, points: Array, weights: Array) -> tuple[Array, Array]:
        return project_on_ball(points, weights)

    def coordinate_projection(self, count: int) -> NormalizedSet:
        return ball(count)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        on_sphere = self.support(rng.normal(size=(count, self.dim)))[0]
        return on_sphere * rng.uniform(size=(count, 1)) ** (1 / self.dim)


def project_on_ball(points: Array, weights: Array) -> tuple[Array, Array]:
    """The nearest point is w^2 p / (w^2 + t). Newton's method on 1 / norm - 1 rises to t from below."""
    outside = np.linalg.norm(points, axis=1) > 1
    p = points[outside]
    square = weights[outside] ** 2
    t = np.zeros((len(p), 1))
    for _ in range(100):
        z = square * p / (square + t)
        length = np.linalg.norm(z, axis=1, keepdims=True)
        if (length <= 1 + tolerances.SET_ROUNDING / 10).all():
            break
        t += np.maximum(length - 1, 0) * length**2 / (z**2 / (square + t)).sum(axis=1, keepdims=True)
    nearest = points.astype(float)
    nearest[outside] = z / length
    return nearest, nearest * outside[:, None]


@cache
def cube(dim: int) -> NormalizedSet:
    return Cube(dim)


@cache
def ball(dim: int) -> NormalizedSet:
    return Ball(dim) if dim > 1 else cube(dim)
