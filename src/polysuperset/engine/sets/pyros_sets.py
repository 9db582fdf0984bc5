"""PyROS's uncertainty sets, translated through their public attributes."""

import sys
from typing import Any

import numpy as np

from polysuperset.engine.arrays import Array
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.parts import LinearRows
from polysuperset.engine.sets.arguments import numbers
from polysuperset.engine.sets.base import UncertaintySet, as_set
from polysuperset.engine.sets.box import Box
from polysuperset.engine.sets.budget import Budget
from polysuperset.engine.sets.ellipsoid import Ellipsoid
from polysuperset.engine.sets.intersection import Intersection
from polysuperset.engine.sets.polytope import Polytope
from polysuperset.engine.sets.product import Product
from polysuperset.engine.sets.pyros_custom import read_custom
from polysuperset.engine.sets.scenarios import Scenarios
from polysuperset.errors import InputError


class _Stated(UncertaintySet):
    """A set that we have no kind for, under PyROS's name."""

    def __init__(self, kind: str, constraints: Constraints, center: Array | None = None) -> None:
        self.dim = constraints.dim
        self._kind, self._stated, self._origin = kind, constraints, center

    @property
    def _name(self) -> str:
        return f"{self._kind}(dim={self.dim})"

    def as_constraints(self) -> Constraints:
        return self._stated

    def _stated_center(self) -> Array | None:
        return self._origin


@as_set.register(object)
def _(source: Any) -> UncertaintySet:
    translated = translate(source)
    translated._translates = source
    return translated


def translate(source: Any) -> UncertaintySet:
    """Only PyROS's own classes are read by their attributes. A subclass may mean something else by them."""
    pyros = sys.modules.get("pyomo.contrib.pyros.uncertainty_sets")  # whoever holds such a set has imported it
    name = type(source).__name__
    if pyros is None or not isinstance(source, pyros.UncertaintySet):
        raise InputError(
            f"a {name} cannot be used as an uncertainty set. Use Box, Polytope, Ellipsoid, Budget, NormBall, "
            "Scenarios, Divergence, Smooth, PSD or Conic, a subclass of UncertaintySet, or one of PyROS's sets."
        )
    if name in BUILT_IN and type(source) is getattr(pyros, name, None):
        return BUILT_IN[name](source)
    if source.geometry == pyros.Geometry.DISCRETE_SCENARIOS:  # PyROS too reads such a set by its list alone
        return _scenarios(source)
    return _Stated(name, read_custom(source))


def _box(source: Any) -> UncertaintySet:
    return Box(*np.array(source.bounds, dtype=float).T)


def _polytope(source: Any) -> UncertaintySet:
    return Polytope(source.coefficients_mat, source.rhs_vec)


def _upright_ellipsoid(source: Any) -> UncertaintySet:
    return Ellipsoid(source.center, radii=source.half_lengths)


def _ellipsoid(source: Any) -> UncertaintySet:
    return Ellipsoid(source.center, shape=source.scale * np.asarray(source.shape_matrix, dtype=float))


def _cardinality(source: Any) -> UncertaintySet:
    up = np.asarray(source.positive_deviation, dtype=float)
    down = np.asarray(getattr(source, "negative_deviation", 0 * up), dtype=float)  # only in newer versions of Pyomo
    return Budget(source.origin, up, float(source.gamma), down=down)


def _factor_model(source: Any) -> UncertaintySet:
    """origin + psi @ w, for auxiliary w in [-1, 1] whose mean is between -beta and beta."""
    origin = numbers("FactorModelSet", "the origin", source.origin)
    psi = numbers("FactorModelSet", "the data", source.psi_mat, ndim=2)
    dim, count = psi.shape
    link = LinearRows.of(np.hstack([np.eye(dim), -psi]), origin, equal=True)
    total = np.repeat([0.0, 1.0], [dim, count])
    net = LinearRows.of([total, -total], source.beta * count)
    limit = np.repeat([np.inf, 1.0], [dim, count])
    return _Stated("FactorModelSet", Constraints.of(dim, count, bounds=(-limit, limit), rows=[link, net]), origin)


def _scenarios(source: Any) -> UncertaintySet:
    return Scenarios(source.scenarios)


def _intersection(source: Any) -> UncertaintySet:
    return Intersection([translate(part) for part in source.all_sets])


def _product(source: Any) -> UncertaintySet:
    parts = [translate(part) for part in source._all_sets]  # it has no public way to its parts
    return parts[0] if len(parts) == 1 else Product(parts)


BUILT_IN = {
    "BoxSet": _box,
    "PolyhedralSet": _polytope,
    "BudgetSet": _polytope,
    "AxisAlignedEllipsoidalSet": _upright_ellipsoid,
    "EllipsoidalSet": _ellipsoid,
    "CardinalitySet": _cardinality,
    "FactorModelSet": _factor_model,
    "DiscreteScenarioSet": _scenarios,
    "IntersectionSet": _intersection,
    "CartesianProductSet": _product,
}
