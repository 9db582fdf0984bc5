"""Sets stated in CVXPY."""

from collections.abc import Callable
from typing import Any

from polysuperset.engine.arrays import Array
from polysuperset.engine.geometry.affine_map import AffineMap
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.region import Region
from polysuperset.engine.sets.arguments import whole_number
from polysuperset.engine.sets.base import UncertaintySet
from polysuperset.engine.sets.cvxpy_reader import read_cones
from polysuperset.engine.sets.recognition import as_polytope, presolved, recognize


class Conic(UncertaintySet):
    """The u that meet some CVXPY constraints, which must be convex by CVXPY's rules (DCP).

    Constraints that restate a box, an upright ellipsoid or a budget are recognized, and run as quickly as that set.

    Args:
        dim: The number of parameters.
        constraints: A function from a CVXPY vector of that length to a list of constraints. It may make variables of
            its own. It is called once.

    >>> import cvxpy as cp
    >>> diamond = Conic(2, lambda u: [cp.norm(u, 1) <= 1])
    >>> diamond.contains([0.5, 0.5]), diamond.contains([0.8, 0.8])
    (True, False)
    """

    def __init__(self, dim: int, constraints: Callable[[Any], Any]) -> None:
        self.dim = whole_number("Conic", "dim", dim)
        stated = presolved(read_cones(self.dim, constraints))
        self._same_as = recognize(stated)
        self._stated = stated if self._same_as else as_polytope(stated) or stated

    def as_constraints(self) -> Constraints:
        return self._same_as.as_constraints() if self._same_as else self._stated

    def as_affine_map(self) -> AffineMap | None:
        return self._same_as.as_affine_map() if self._same_as else None

    def marginal(self, coordinates: Array) -> Region | None:
        return self._same_as.marginal(coordinates) if self._same_as else None

    def _stated_center(self) -> Array | None:
        return self._same_as._stated_center() if self._same_as else None
