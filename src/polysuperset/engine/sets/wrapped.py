"""A user's own subclass of `UncertaintySet`, as the engine sees it."""

import numpy as np
import pandas as pd

from polysuperset.engine.arrays import Array
from polysuperset.engine.geometry.affine_map import AffineMap
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.region import Region
from polysuperset.engine.sets.arguments import whole_number
from polysuperset.engine.sets.base import UncertaintySet
from polysuperset.errors import InputError


class Wrapped(UncertaintySet):
    """Shows only what the subclass states, and reads that afresh for each solve.

    So an attribute that happens to be called `points` cannot mislead the engine, nor can data that has since changed.
    """

    def __init__(self, own: UncertaintySet) -> None:
        self.dim = whole_number(type(own).__name__, "dim", getattr(own, "dim", None))
        if isinstance(own.labels, list | tuple | np.ndarray | pd.Index) and len(own.labels) == self.dim:
            self.labels = tuple(own.labels)
        self._own = own

    @property
    def as_given(self) -> UncertaintySet:
        return self._own

    @property
    def _name(self) -> str:
        return f"{type(self._own).__name__}(dim={self.dim})"

    def _afresh(self) -> UncertaintySet:
        fresh = Wrapped(self._own)
        if (fresh.dim, fresh.labels) != (self.dim, self.labels):
            raise InputError(f"the dim or labels of {self._name} have changed. Build again what you built from it.")
        return fresh

    def as_constraints(self) -> Constraints:
        return UncertaintySet.as_constraints(self._own) if self._own._by_oracle else self._own.as_constraints()

    def as_affine_map(self) -> AffineMap | None:
        return self._own.as_affine_map()

    def marginal(self, coordinates: Array) -> Region | None:
        return None if self._own._by_oracle else self._own.marginal(coordinates)
