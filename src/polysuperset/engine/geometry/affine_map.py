"""A set as the image u = center + T v of a normalized set."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, Matrix, ReadOnly, join, matrix
from polysuperset.engine.caching import cached
from polysuperset.engine.geometry.constraints import Constraints, combine
from polysuperset.engine.geometry.normalized import NormalizedSet
from polysuperset.engine.geometry.unit_sets import ball, cube


@dataclass(frozen=True, eq=False)
class AffineMap(ReadOnly):
    """T is given by its entries. Its columns are orthogonal, with lengths `metric`: zero for auxiliary coordinates."""

    normalized: NormalizedSet
    center: Array
    rows: Array
    columns: Array
    values: Array
    metric: Array

    @cached
    def T(self) -> Matrix:
        return matrix(self.values, self.rows, self.columns, (len(self.center), self.normalized.dim))

    @cached
    def inverse(self) -> Matrix:
        """Maps u - center to v."""
        values = self.values / self.metric[self.columns] ** 2
        return matrix(values, self.columns, self.rows, (self.normalized.dim, len(self.center)))

    def to_user(self, v: Array) -> Array:
        """The u of one point v, or of each row of v."""
        if v.ndim == 2:
            return self.center + (self.T @ v.T).T
        return self.center + np.bincount(self.rows, self.values * v[self.columns], len(self.center))

    def direction(self, direction: Array) -> Array:
        """A direction over u as one over v."""
        return np.bincount(self.columns, self.values * direction[self.rows], self.normalized.dim).astype(float)

    def project(self, u: Array, weights: Array) -> tuple[Array, Array, Array]:
        """A point in normalized coordinates, its projection in the norm ||weights * v||, and the normal there."""
        v = self.inverse @ (u - self.center)
        slack = tolerances.SET_CANCELLATION if self.normalized.closed_form else tolerances.SET_INSIDE
        nearest, normals = self.normalized.project(v[None], weights[None], slack)
        return v, nearest[0], normals[0]

    def nearest_by_widths(self, u: Array) -> Array:
        """The set's nearest point, with each coordinate measured in the set's own width there."""
        return self.to_user(self.project(u, 1.0 * (self.metric > 0))[1])

    def box(self) -> tuple[Array, Array]:
        """Bounds on u. A row of T has several entries only where the normalized set is a ball."""
        radii = np.sqrt(np.bincount(self.rows, self.values**2, len(self.center)))
        return self.center - radii, self.center + radii

    def constraints(self) -> Constraints:
        """The normalized set's constraints in the user's units, for a map that `axis_map` built."""
        dim = len(self.center)
        extra = self.normalized.dim - len(self.rows)
        columns = join([self.rows, dim + np.arange(extra)], int)
        offset, scale = join([self.center[self.rows], np.zeros(extra)]), join([self.values, np.ones(extra)])
        moving = self.normalized.constraints.placed(columns, dim, dim + extra, offset, scale)
        slack = np.where(np.isin(np.arange(dim), self.rows), np.inf, 0)
        fixed = Constraints.of(dim, bounds=(self.center - slack, self.center + slack))
        return moving if slack.all() else combine(dim, [moving, fixed], [np.arange(dim)] * 2)


def axis_map(center: Array, radii: Array, set_of: Callable[[int], NormalizedSet]) -> AffineMap:
    """A set stretched along the axes. `set_of` gets the number of nonzero radii, and may add auxiliary coordinates."""
    [free] = radii.nonzero()
    normalized = set_of(len(free))
    values = radii[free]
    metric = values if normalized.dim == len(free) else np.append(values, np.zeros(normalized.dim - len(free)))
    return AffineMap(normalized, center, free, np.arange(len(free)), values, metric)


def middle_and_radii(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Rounded so that they cover the box."""
    middle = (lower + upper) / 2
    return middle, np.maximum(upper - middle, middle - lower)


def box_map(lower: Array, upper: Array) -> AffineMap:
    return axis_map(*middle_and_radii(lower, upper), cube)


def ball_map(center: Array, factor: Array) -> AffineMap:
    """The image of the unit ball under `factor`, turned so that its columns are the ellipsoid's axes."""
    axes = factor @ np.linalg.svd(factor, full_matrices=False)[2].T if factor.size else factor
    axes = axes[:, axes.any(axis=0)]
    rows, columns = axes.nonzero()
    metric = np.linalg.norm(axes, axis=0)
    return AffineMap(
        normalized=ball(len(metric)),
        center=center,
        rows=rows,
        columns=columns,
        values=axes[rows, columns],
        metric=metric,
    )
