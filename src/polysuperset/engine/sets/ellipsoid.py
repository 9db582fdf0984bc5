"""Ellipsoids, given by their radii or by a matrix such as a covariance."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from polysuperset.engine.arrays import Array, ReadOnly, matrix
from polysuperset.engine.geometry.affine_map import AffineMap, axis_map, ball_map
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.parts import LinearRows, Quadric
from polysuperset.engine.geometry.unit_sets import ball
from polysuperset.engine.sets.arguments import all_alike, center_and_matrix, center_and_spread
from polysuperset.engine.sets.base import UncertaintySet
from polysuperset.errors import InputError

SHAPE_ROUNDING = 1e-8  # the asymmetry or negative eigenvalue that a correlation matrix may owe to rounding
SHAPE_RANK = 4e-16  # times its size and largest eigenvalue: the least eigenvalue that can be told from zero


@dataclass(frozen=True, eq=False)
class _Factors(ReadOnly):
    """shape = F F', where F = diag(spread) @ axes @ diag(lengths)."""

    spread: Array
    axes: Array
    lengths: Array

    @property
    def factor(self) -> Array:
        """F, without its columns of zeros."""
        return (self.spread[:, None] * self.axes * self.lengths)[:, self.lengths > 0]


class Ellipsoid(UncertaintySet):
    """The u with sum(((u - center) / radii)**2) <= 1, or with (u - center)' inv(shape) (u - center) <= 1.

    Its support value is h @ center + sqrt(h' shape h), where radii mean a diagonal shape of their squares.

    Args:
        center: The centre: a list, an array, a dict or a Series.
        radii: The half-length along each axis, or one number for all. A zero fixes that parameter.
        shape: Instead of radii, a positive semidefinite matrix such as a covariance. A singular one fixes directions.

    >>> Ellipsoid([10, 20], radii=[3, 4]).support([1, 1]).round(4).tolist()
    [11.8, 23.2]
    """

    def __init__(self, center: ArrayLike, radii: ArrayLike | None = None, shape: ArrayLike | None = None) -> None:
        if (radii is None) == (shape is None):
            raise InputError("Ellipsoid: give exactly one of radii and shape.")
        self.radii: Array | None
        self.shape: Array | None
        if radii is not None:
            self.center, self.radii, self.labels = center_and_spread("Ellipsoid", center, "radii", radii)
            self.dim, self.shape = len(self.center), None
            return
        self.center, self.shape, self.labels = center_and_matrix("Ellipsoid", "center", center, "shape", shape)
        self.dim, self.radii = len(self.center), None
        self._factors = decompose(self.shape, "Ellipsoid: shape")

    def as_affine_map(self) -> AffineMap:
        if self.radii is not None:
            return axis_map(self.center, self.radii, ball)
        return ball_map(self.center, self._factors.factor)

    def as_constraints(self) -> Constraints:
        if self.radii is not None:
            [free] = self.radii.nonzero()
            table = matrix(1 / self.radii[free], np.arange(len(free)), free, (len(free), self.dim))
            quadric = Quadric(table, -self.center[free] / self.radii[free])
            return Constraints.of(
                self.dim, implied=(self.center - self.radii, self.center + self.radii), quadrics=(quadric,)
            )
        spread = self._factors.spread
        lengths = self._factors.lengths
        rows = self._factors.axes.T * np.divide(1, spread, out=np.zeros(self.dim), where=spread > 0)
        wide = lengths > 0
        table = sp.csr_array(rows[wide] / lengths[wide, None])
        flat = LinearRows.of(rows[~wide], rows[~wide] @ self.center, equal=True)
        box = (self.center - spread, self.center + spread)
        return Constraints.of(self.dim, implied=box, rows=[flat], quadrics=(Quadric(table, -(table @ self.center)),))

    @property
    def exchangeable(self) -> bool:
        return self.radii is not None and all_alike(self.center, self.radii)

    def _extent(self) -> tuple[Array, Array]:
        radii = self._factors.spread if self.radii is None else self.radii
        return self.center - radii, self.center + radii

    def _stated_center(self) -> Array:
        return self.center

    def _scaled(self, center: Array, factor: float) -> "Ellipsoid":
        if self.shape is not None:
            return Ellipsoid(center, shape=factor**2 * self.shape)
        return Ellipsoid(center, radii=factor * np.asarray(self.radii))

    def marginal(self, coordinates: Array) -> "Ellipsoid":
        if self.shape is not None:
            return Ellipsoid(self.center[coordinates], shape=self.shape[np.ix_(coordinates, coordinates)])
        radii = np.asarray(self.radii)[coordinates]
        return Ellipsoid._of_checked(len(coordinates), center=self.center[coordinates], radii=radii, shape=None)


def decompose(shape: Array, subject: str) -> _Factors:
    """Split off the diagonal first, so that the rank does not depend on the units of the coordinates."""
    spread = np.sqrt(np.abs(shape.diagonal()))
    unit = np.where(spread > 0, spread, 1)
    correlation = shape / np.outer(unit, unit)
    if np.abs(correlation - correlation.T).max() > SHAPE_ROUNDING:
        raise InputError(f"{subject} is not symmetric. Pass a matrix such as a covariance, not its factor.")
    values, axes = np.linalg.eigh((correlation + correlation.T) / 2)
    if values[0] < -SHAPE_ROUNDING:
        raise InputError(f"{subject} has a negative eigenvalue. It must be positive semidefinite.")
    lengths = np.sqrt(np.where(values > SHAPE_RANK * len(values) * values[-1], values, 0))
    return _Factors(spread=spread, axes=axes, lengths=lengths)
