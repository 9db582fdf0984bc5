"""What `scaled` returns for a set that has no scaled form of its own kind."""

from dataclasses import replace

import numpy as np

from polysuperset.engine.arrays import Array, join
from polysuperset.engine.caching import read_only
from polysuperset.engine.geometry.affine_map import AffineMap
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.sets.arguments import all_alike
from polysuperset.engine.sets.base import UncertaintySet, as_set


class Scaled(UncertaintySet):
    """center + factor * (u - center), for u in another set. The two share one normalized set."""

    def __init__(self, inner: UncertaintySet, center: Array, factor: float) -> None:
        self._inner = inner
        self._about = read_only(center.copy())
        self._factor = factor
        self.dim = inner.dim

    @property
    def _name(self) -> str:
        return f"({self._inner._name}).scaled({self._factor:g})"

    def __repr__(self) -> str:
        return f"({self._inner!r}).scaled({self._factor:g})"

    def _afresh(self) -> UncertaintySet:
        inner = as_set(self._inner)
        return self if inner is self._inner else self._labelled(Scaled(inner, inner._center(), self._factor))

    def _grown(self, u: Array) -> Array:
        return self._about + self._factor * (u - self._about)

    def as_constraints(self) -> Constraints:
        inner = self._inner._constraints
        extra = inner.width - self.dim
        offset = join([(1 - self._factor) * self._about, np.zeros(extra)])
        scale = join([np.full(self.dim, self._factor), np.ones(extra)])
        return inner.placed(np.arange(inner.width), self.dim, inner.width, offset, scale)

    def as_affine_map(self) -> AffineMap | None:
        if not self._inner._has_hull:
            return None
        own, factor = self._inner.affine_map, self._factor
        return replace(own, center=self._grown(own.center), values=factor * own.values, metric=factor * own.metric)

    @property
    def exchangeable(self) -> bool:
        return self._inner.exchangeable and all_alike(self._about)

    def _points(self) -> Array | None:
        points = self._inner._points()
        return None if points is None else read_only(self._grown(points))

    def _stated_center(self) -> Array:
        return self._about
