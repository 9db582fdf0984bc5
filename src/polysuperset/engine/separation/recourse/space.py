"""The product of uncertainty sets that a second stage faces. Exact recourse reaches the sets through here alone."""

from dataclasses import dataclass

import numpy as np

from polysuperset.engine.arrays import Array, ReadOnly, join
from polysuperset.engine.caching import cached
from polysuperset.engine.geometry.region import BoxRegion, Region
from polysuperset.engine.model.pairs import Uncertainty
from polysuperset.engine.separation.recourse import polytopes
from polysuperset.engine.separation.recourse.polytopes import UnitPolytope

NOISE = 1e-10  # of a parameter's range
BOX_NOISE = 1e-6  # in a box, where moving a coordinate cannot leave the set
LARGEST_POLYTOPE = 2000  # coordinates; the rows are dense, and no search of a larger one would end


@dataclass(frozen=True, kw_only=True, eq=False)
class Factor(ReadOnly):
    """One set, and the numbers of the parameters that range over it."""

    parameters: Array
    region: Region

    @property
    def has_support(self) -> bool:
        return self.region.convex or self.region.points is not None

    @cached
    def is_box(self) -> bool:
        lower, upper = self.region.affine_map.box()
        normalized = self.region.affine_map.normalized
        if not self.region.convex or normalized.needs_cuts or normalized.dim != np.count_nonzero(upper > lower):
            return False
        return len(normalized.constraints.rows.offsets) == 0 and len(self.region.affine_map.values) == normalized.dim

    @cached
    def inner_point(self) -> Array:
        if self.region.convex:
            return self.region.affine_map.to_user(self.region.affine_map.normalized.inner_point)
        if (points := self.region.points) is not None:
            return self.region.project(points.mean(axis=0))
        return self.region.sample(1)[0]

    def support(self, direction: Array) -> Array:
        return self.region.support(direction) if direction.any() else self.inner_point

    @cached
    def polytope(self) -> UnitPolytope | None:
        """None unless the set is a polytope or finite."""
        if (points := self.region.points) is not None:
            return polytopes.of_points(points)
        affine_map = self.region.affine_map
        if not self.region.convex or affine_map.normalized.needs_cuts or affine_map.normalized.dim > LARGEST_POLYTOPE:
            return None
        rows = affine_map.normalized.constraints.rows
        return polytopes.of_rows(
            affine_map.center, affine_map.T.toarray(), rows.normals.toarray(), rows.offsets, rows.equal
        )

    def vertices(self, most: int) -> Array | None:
        if self.region.points is None and self.polytope is not None and self.polytope.binary.all():
            corners = self.polytope.binary_points(most)
            return None if corners is None else self.polytope.to_user(corners)
        return self.region.vertices(most)

    def cleaned(self, u: Array) -> Array:
        """A point without a solver's noise, which would become tiny coefficients that spoil a model's scaling."""
        if self.region.points is not None:
            return u
        lower, upper = self.region.affine_map.box()
        noise = (BOX_NOISE if self.is_box else NOISE) * (upper - lower)
        for plain in (lower, upper, (lower + upper) / 2, np.clip(0, lower, upper)):
            u = np.where(abs(u - plain) <= noise, plain, u)
        return u

    def only(self, used: Array) -> "Factor":
        """A box's projection on the `used` ones of its parameters, which vary independently. Other sets stay whole."""
        if used.all() or not self.is_box:
            return self
        lower, upper = self.region.affine_map.box()
        return Factor(parameters=self.parameters[used], region=BoxRegion(lower[used], upper[used]))


@dataclass(frozen=True, kw_only=True, eq=False)
class Space:
    """Points and directions have an entry for each of `parameters`, in that order."""

    factors: tuple[Factor, ...]

    @classmethod
    def of(cls, uncertainty: Uncertainty) -> "Space":
        starts = uncertainty.starts
        return cls(
            factors=tuple(
                Factor(parameters=np.arange(starts[k], starts[k + 1]), region=pair.region)
                for k, pair in enumerate(uncertainty.pairs)
            )
        )

    @cached
    def parameters(self) -> Array:
        return join([factor.parameters for factor in self.factors], int)

    @cached
    def groups(self) -> Array:
        """A label for each parameter. Parameters with different labels vary independently."""
        labels = [
            factor.parameters if factor.is_box else np.full(len(factor.parameters), factor.parameters[0])
            for factor in self.factors
        ]
        return join(labels, int)

    @cached
    def inner_point(self) -> Array:
        return join([factor.inner_point for factor in self.factors])

    @property
    def is_finite(self) -> bool:
        return all(factor.region.points is not None for factor in self.factors)

    @property
    def has_support(self) -> bool:
        return all(factor.has_support for factor in self.factors)

    def only(self, used: Array) -> "Space":
        """The sets of the parameters in a mask."""
        parts = zip(self.factors, self._split(used))
        return Space(factors=tuple(factor.only(own) for factor, own in parts if own.any()))

    def support(self, direction: Array) -> Array:
        """A point that maximizes direction @ u."""
        return join([factor.support(own) for factor, own in zip(self.factors, self._split(direction))])

    def cleaned(self, u: Array) -> Array:
        return join([factor.cleaned(own) for factor, own in zip(self.factors, self._split(u))])

    def contains(self, u: Array) -> bool:
        return all(factor.region.contains(own) for factor, own in zip(self.factors, self._split(u)))

    def vertices(self, most: int) -> Array | None:
        """Points of the space, a row each, with all its vertices among them; None if more than `most` are needed."""
        lists = self._vertices
        if most not in lists:
            known = [points for points in lists.values() if points is not None and len(points) <= most]
            lists[most] = known[0] if known else self._listed(most)
        return lists[most]

    @cached
    def polytope(self) -> UnitPolytope | None:
        parts = [factor.polytope for factor in self.factors if factor.polytope is not None]
        return polytopes.product(parts) if parts and len(parts) == len(self.factors) else None

    @cached
    def _vertices(self) -> dict[int, Array | None]:
        return {}

    def _listed(self, most: int) -> Array | None:
        points = np.zeros((1, 0))
        for factor in self.factors:
            own = factor.vertices(most // len(points))
            if own is None:
                return None
            is_first = not points.size
            points = (
                own if is_first else np.hstack([np.repeat(points, len(own), axis=0), np.tile(own, (len(points), 1))])
            )
        return points

    def _split(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([len(factor.parameters) for factor in self.factors])[:-1])
