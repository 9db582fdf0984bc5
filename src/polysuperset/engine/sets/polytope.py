"""Linear inequalities."""

from typing import Any

import scipy.sparse as sp
from numpy.typing import ArrayLike

from polysuperset.engine.arrays import Array
from polysuperset.engine.caching import read_only
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.parts import LinearRows
from polysuperset.engine.sets.arguments import all_alike, numbers
from polysuperset.engine.sets.base import UncertaintySet
from polysuperset.engine.sets.labels import labelled_table, labelled_vector, order_of
from polysuperset.errors import InputError


class Polytope(UncertaintySet):
    """The u with A @ u <= b. It must be bounded, alone or in an intersection.

    Args:
        A: A matrix with a row for each inequality and a column for each parameter. A DataFrame's columns label the set.
        b: The right-hand side of each inequality. For an equality, give a row and its negative.

    >>> triangle = Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    >>> triangle.contains([0.5, 0.5]), triangle.contains([0.6, 0.5])
    (True, False)
    """

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        normals, rows, self.labels = labelled_table(A.toarray() if sp.issparse(A) else A)  # type: ignore[union-attr]
        offsets, own = labelled_vector(b)
        self.A = numbers("Polytope", "A", normals, ndim=2)
        self.b = read_only(numbers("Polytope", "b", offsets)[order_of(own, rows, "Polytope: b")])
        self.dim = self.A.shape[1]
        if len(self.A) != len(self.b):
            raise InputError(f"Polytope: A has {len(self.A)} rows but b has {len(self.b)} entries. Make them agree.")

    def as_constraints(self) -> Constraints:
        return Constraints.of(self.dim, rows=[LinearRows.of(self.A, self.b)])

    def halfspaces(self) -> tuple[Array, Array]:
        return self.A, self.b

    @property
    def exchangeable(self) -> bool:
        return all_alike(self.A)

    def _scaled(self, center: Array, factor: float) -> "Polytope":
        return Polytope(self.A, self.b + (factor - 1) * (self.b - self.A @ center))

    def _details(self) -> dict[str, Any]:
        return {"inequalities": len(self.b)}
