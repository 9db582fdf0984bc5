"""A set given by formulas."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polysuperset.engine.algebra.set_function import SetFunction, read_function
from polysuperset.engine.arrays import Array
from polysuperset.engine.geometry.affine_map import AffineMap
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.parts import Function, LinearRows
from polysuperset.engine.sets.arguments import bounds
from polysuperset.engine.sets.base import UncertaintySet
from polysuperset.engine.sets.power_sums import power_sum
from polysuperset.engine.sets.separable import separable_map
from polysuperset.engine.sets.smooth_cones import cone_form
from polysuperset.errors import InputError

EDGE = 1e-3  # g is tried this share of the width inside its box, as it may be singular on it
TRIALS = 200  # points at which g must have a value


class Smooth(UncertaintySet):
    """The u in a finite box with g(u) <= 0.

    A convex set takes the exact route if the rules know a cone form of g, and moving cuts otherwise. A set that is not
    proven convex takes the restricted route, and has no `support`, `project` or `cut`.

    Args:
        g: A function from a list of the parameters to a list of expressions, written with operators and Pyomo's
            functions. It must have a value throughout the box.
        lower: The box's lower bounds: a list, an array, a dict or a Series. g gets the parameters in this order.
        upper: The box's upper bounds.
        convex: None proves each entry of g convex, or else treats it as nonconvex. True vouches that all are convex
            on the whole box, and the promise then rests on that. False treats all nonlinear entries as nonconvex.

    >>> four_norm = Smooth(lambda u: [u[0] ** 4 + u[1] ** 4 - 1], [-1, -1], [1, 1])
    >>> four_norm.convex, four_norm.contains([0.8, 0.8])
    (True, True)
    """

    def __init__(
        self, g: Callable[[list[Any]], Any], lower: ArrayLike, upper: ArrayLike, convex: bool | None = None
    ) -> None:
        if not (convex is None or isinstance(convex, bool | np.bool_)):
            raise InputError(f"Smooth: convex must be None, True or False, not {convex!r}.")
        self.lower, self.upper, self.labels = bounds("Smooth", lower, upper, infinite=False)
        self.dim = len(self.lower)
        read = read_function(g, self.dim)
        self._powers = power_sum(read, self.lower, self.upper) if convex is None or convex else None
        self._rows = affine_rows(read)
        self._state = partial(constraints_of, read, self.lower, self.upper, True if self._powers else convex)
        if self._powers is None and (at := undefined_point(self._constraints)) is not None:
            raise InputError(
                f"Smooth: g is undefined (NaN) at {at.round(6)}, inside its box. Shrink the box to g's domain."
            )

    def as_constraints(self) -> Constraints:
        return self._state()

    def as_affine_map(self) -> AffineMap | None:
        return separable_map(self._powers, self._rows, self._state) if self._powers else None

    def _details(self) -> dict[str, Any]:
        return {} if self._powers or self._constraints.convex else {"convex": False}


def affine_rows(read: SetFunction) -> LinearRows:
    own = read.table[~read.curved]
    return LinearRows.of(own[:, 1 : 1 + len(read.basis.scale)], -own[:, 0])


def constraints_of(read: SetFunction, lower: Array, upper: Array, convex: bool | None) -> Constraints:
    """g(y) <= 0 in a box, split into its affine entries, its convex ones and the rest."""
    curved = read.curved
    is_convex = read.convex_entries(lower, upper) if convex is None else np.full(len(curved), convex)
    functions = []
    if (chosen := curved & is_convex).any():
        functions.append(Function(read.function(chosen), cones=cone_form(read, chosen, lower, upper)))
    if (chosen := curved & ~is_convex).any():
        functions.append(Function(read.function(chosen), convex=False))
    return Constraints.of(len(lower), bounds=(lower, upper), rows=[affine_rows(read)], functions=tuple(functions))


def undefined_point(constraints: Constraints) -> Array | None:
    """A point of the box at which some function is NaN, if a few trials find one."""
    shares = np.random.default_rng(0).uniform(EDGE, 1 - EDGE, (TRIALS, constraints.width))
    points = constraints.lower + (constraints.upper - constraints.lower) * shares
    undefined = np.isnan(constraints.curved_values(points)).any(axis=1)
    return points[undefined.argmax()] if undefined.any() else None
