"""Bounds on each parameter."""

import numpy as np
from numpy.typing import ArrayLike

from polysuperset.engine.arrays import Array
from polysuperset.engine.geometry.region import BoxRegion
from polysuperset.engine.sets.arguments import all_alike, bounds
from polysuperset.engine.sets.base import UncertaintySet


class Box(BoxRegion, UncertaintySet):
    """The u with lower <= u <= upper. Its support value is sum(max(h * lower, h * upper)).

    Args:
        lower: The least value of each parameter: a list, an array, a dict, a Series, or one number for all.
        upper: The greatest value of each. A bound may be infinite if the box is intersected with a bounded set.

    >>> demand = Box({"day": 80, "night": 40}, {"day": 120, "night": 60})
    >>> demand.support({"day": 1, "night": -1}).tolist()
    [120.0, 40.0]
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower, self.upper, self.labels = bounds("Box", lower, upper, infinite=True)
        self.dim = len(self.lower)

    def marginal(self, coordinates: Array) -> "Box":
        return Box._of_checked(len(coordinates), lower=self.lower[coordinates], upper=self.upper[coordinates])

    def halfspaces(self) -> tuple[Array, Array]:
        offsets = np.append(self.upper, -self.lower)
        finite = np.isfinite(offsets)
        return np.vstack([np.eye(self.dim), -np.eye(self.dim)])[finite], offsets[finite]

    @property
    def exchangeable(self) -> bool:
        return all_alike(self.lower, self.upper)

    def _center(self) -> Array:
        return self.affine_map.center

    def _scaled(self, center: Array, factor: float) -> "Box":
        growth = (factor - 1) * (self.upper - self.lower) / 2
        return Box(np.minimum(self.lower - growth, center), np.maximum(self.upper + growth, center))

    def _extent(self) -> tuple[Array, Array]:
        return self.lower, self.upper
