"""The uncertain parameters: pairs of some parameters and the set that they range over."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from polysuperset.engine.arrays import Array, ReadOnly, join, sum_by
from polysuperset.engine.caching import cached
from polysuperset.engine.geometry.region import Region
from polysuperset.engine.model.names import names_of


@dataclass(frozen=True, kw_only=True, eq=False)
class Pair:
    parameters: tuple[Any, ...]  # in the order of the set's coordinates
    region: Region
    unordered: bool = False  # they were listed by an index that has no order, and the set has no labels
    # A `Distribution`, if the parameters are random. `region` is then its support, or a bounded part of that with the
    # same affine hull. The rewrites remove all that is random, so the gate has no need to import that class.
    distribution: Any = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Uncertainty:
    """All pairs. Their parameters are numbered one after another, and u is the vector of them all."""

    pairs: tuple[Pair, ...]
    rescaled: bool = False  # these are scaled copies of the user's sets, which need not hold the nominal values

    @cached
    def parameters(self) -> list[Any]:
        return [parameter for pair in self.pairs for parameter in pair.parameters]

    @cached
    def names(self) -> list[str]:
        return names_of(self.parameters)

    @cached
    def starts(self) -> Array:
        """The number of each pair's first parameter, and at the end the count of all."""
        return np.array([0, *(pair.region.dim for pair in self.pairs)], dtype=np.int64).cumsum()

    @cached
    def is_random(self) -> Array:
        """For each parameter."""
        random = np.array([pair.distribution is not None for pair in self.pairs], bool)
        return random.repeat([pair.region.dim for pair in self.pairs])

    @cached
    def is_unbounded(self) -> Array:
        """For each parameter: whether it can leave its pair's `region`."""
        endless = [pair.distribution is not None and not pair.distribution.is_bounded for pair in self.pairs]
        return np.repeat(np.array(endless, bool), np.diff(self.starts))

    @cached
    def extent(self) -> tuple[Array, Array]:
        """The lower and upper ends of a box around all values. Those of a random parameter may be infinite."""
        boxes = [
            pair.region.affine_map.box() if pair.distribution is None else pair.distribution.extent
            for pair in self.pairs
        ]
        return join([box[0] for box in boxes]), join([box[1] for box in boxes])

    @cached
    def center(self) -> Array:
        return join([pair.region.affine_map.center for pair in self.pairs])

    @cached
    def half_width(self) -> Array:
        """About how far each parameter reaches from `center`."""
        maps = [pair.region.affine_map for pair in self.pairs]
        return join(
            [np.sqrt(sum_by(affine_map.rows, affine_map.values**2, len(affine_map.center))) for affine_map in maps]
        )

    @cached
    def varying(self) -> tuple[int, ...]:
        """The numbers of the parameters that their sets allow to change."""
        return tuple(np.flatnonzero(self.half_width > 0).tolist())

    @cached
    def nominal(self) -> Array:
        """The parameters' current values. A point of the set stands in for one that has none."""
        values = np.array([parameter(exception=False) for parameter in self.parameters], dtype=float)
        if not np.isnan(values).any():
            return values
        maps = [pair.region.affine_map for pair in self.pairs]
        return np.where(
            np.isnan(values),
            join([affine_map.to_user(affine_map.normalized.inner_point) for affine_map in maps]),
            values,
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class FirstSuperset(ReadOnly):
    """normals @ v <= offsets, in the normalized coordinates of one pair's set."""

    normals: Array
    offsets: Array
