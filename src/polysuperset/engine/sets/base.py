"""`UncertaintySet`: what a kind of set states, and the questions that every set then answers."""

from functools import singledispatch
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.caching import restore
from polysuperset.engine.geometry.affine_map import AffineMap
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.region import CACHED, SET_CONTAINS, Region
from polysuperset.engine.geometry.sampling import opposite_directions
from polysuperset.engine.sets import display
from polysuperset.engine.sets.arguments import at_least, numbers, whole_number
from polysuperset.engine.sets.cuts import cut_names, make_cuts
from polysuperset.engine.sets.drawing import plot_set
from polysuperset.engine.sets.labels import labelled_vector, order_of
from polysuperset.engine.sets.own_methods import own_map
from polysuperset.engine.sets.solvers import Solvers
from polysuperset.errors import InputError

# What a kind of set may say of itself. A user's subclass that states another set must not inherit these.
STATEMENTS = (
    *("as_constraints", "as_affine_map", "marginal", "halfspaces", "exchangeable"),
    *("_points", "_stated_center", "_center", "_scaled", "_extent", "_details"),
)
# The package's own kinds, by name. Their files import this one, which needs a few of them for `&`, `cut` and the like.
_BUILT_IN: dict[str, Any] = {}


class UncertaintySet(Region):
    """A compact set of parameter vectors. `a & b` is the intersection of two.

    For a convex set of your own, subclass this and give it `dim` and `as_constraints()`. It then takes the exact route,
    as the built-in sets do. If it has no cone form, give it `support(direction)` and `project(point)` instead.

    >>> import polysuperset as ps
    >>> class Disc(ps.UncertaintySet):
    ...     dim = 2
    ...     def as_constraints(self):
    ...         return ps.Constraints.of_cones(2, ("second_order", [[0, 0], [1, 0], [0, 1]], [1, 0, 0]))
    >>> Disc().support([3, 4]).round(4).tolist()
    [0.6, 0.8]
    """

    partly_labelled = False  # some of its data goes by label, and some by position
    _solver_factory = Solvers
    _is_users_own = False
    _translates: Any = None  # the PyROS set that it was made from
    _by_oracle = False  # it is known only by its own `support` and `project`

    def __init_subclass__(cls) -> None:
        if _is_ours(cls):
            _BUILT_IN[cls.__name__] = cls
            return
        author = _definer(cls, "as_constraints", "support")
        cls._is_users_own = author is UncertaintySet or not _is_ours(author)
        if cls._is_users_own:
            cls._by_oracle = author is UncertaintySet or "as_constraints" not in vars(author)
            for name in STATEMENTS:
                if _is_ours(_definer(cls, name)):
                    setattr(cls, name, vars(_definer(UncertaintySet, name))[name])

    def __setattr__(self, name: str, value: Any) -> None:
        """A set keeps what it has worked out from its data. A user's own forgets that, and ours refuse the change."""
        if self._is_users_own:
            for derived in CACHED:
                vars(self).pop(derived, None)
        elif name in vars(self) and self._keeps(name, value):
            raise InputError(f"{self._name}: its {name} cannot be changed. Build a new set with that value.")
        super().__setattr__(name, value)

    def _keeps(self, name: str, value: Any) -> bool:
        """Labels may be given late, and a subclass of one of our kinds may set its data again until it is used."""
        known = vars(self)[name]
        if known is value or name.startswith("_") or (name == "given_labels" and known is None):
            return False
        return _is_ours(type(self)) or any(other.startswith("_") or other in CACHED for other in vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if self._is_users_own:
            vars(self).update(state)
        else:
            restore(self, state)

    # What a kind of set states. Only `as_constraints` is needed; the others are shortcuts.

    def as_constraints(self) -> Constraints:
        """The set's constraints, in the user's units."""
        return self._own_map().constraints()

    def as_affine_map(self) -> AffineMap | None:
        """A convex set as the image of a normalized set that has its own support function; None if it has none."""
        return self._own_map() if self._by_oracle else None

    def halfspaces(self) -> tuple[Array, Array] | None:
        """The finite rows (A, b) of a Box, a Polytope or an intersection of those; None for any other set."""
        return None

    @property
    def exchangeable(self) -> bool:
        """Whether it is known to stay the same set if its coordinates are permuted."""
        return False

    def refuse_if_random(self, action: str) -> None:
        """Scenarios with probabilities are a distribution, to which some operations on sets do not apply."""

    def _stated_center(self) -> Array | None:
        return None

    def _scaled(self, center: Array, factor: float) -> "UncertaintySet | None":
        """A set of the same kind, where there is one."""
        return None

    def _extent(self) -> tuple[Array, Array] | None:
        """The least and the greatest value of the coordinates that are displayed, if they take no solver."""
        return None

    def _details(self) -> dict[str, Any]:
        """Further arguments, for display."""
        return {}

    def _afresh(self) -> "UncertaintySet":
        """For `as_set`: the same set, with any sets that it holds read again, since their data may have changed."""
        return self

    def _own_map(self) -> AffineMap:
        kind = type(self)
        if kind.support is UncertaintySet.support or kind.project is UncertaintySet.project:
            raise InputError(
                f"{kind.__name__} must define both support(direction) and project(point), or else as_constraints(). "
                "A subclass of UncertaintySet is known by those and by dim."
            )
        dim = whole_number(kind.__name__, "dim", getattr(self, "dim", None))
        return own_map(self, dim)

    # What users ask

    def __and__(self, other: Any) -> "UncertaintySet":
        return _BUILT_IN["Intersection"]([as_set(self), as_set(other)])

    def __rand__(self, other: Any) -> "UncertaintySet":
        return _BUILT_IN["Intersection"]([as_set(other), as_set(self)])

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str | None:
        return display.as_html(as_set(self))

    def contains(self, point: ArrayLike, tol: float = SET_CONTAINS) -> bool:
        """Whether `point` is in the set, to `tol` times the set's width in each coordinate."""
        return super().contains(point, at_least(self._name, "tol", tol, 0))

    def sample(self, n: int, seed: Any = 0) -> Array:
        """`n` points of the set, a row each. They are uniform in a Box, an Ellipsoid, a Budget, a NormBall and among
        scenarios, and well spread in other sets."""
        count = whole_number(self._name, "n", n, least=0)
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise InputError(f"{self._name}: seed must be an integer, 0 or more, not {seed!r}.") from None
        return super().sample(count, rng)

    def bounding_box(self) -> Any:
        """A `Box` that contains the set. It is the tightest one for a Box or an Ellipsoid."""
        return self._labelled(_BUILT_IN["Box"](*as_set(self).affine_map.box()))

    def scaled(self, factor: float) -> "UncertaintySet":
        """The set grown about its centre by `factor`: 1 leaves it as it is, and 0 leaves only the centre."""
        factor = at_least(self._name, "factor", factor, 0)
        self.refuse_if_random("scaled")
        center = self._center()
        if factor == 0:
            return self._labelled(_BUILT_IN["Box"](center, center))
        return self._labelled(self._scaled(center, factor) or _BUILT_IN["Scaled"](as_set(self), center, factor))

    def cut(self, point: ArrayLike, kind: str = "projection") -> Any:
        """A `Polytope` that holds the set but not `point`, or None if the point is in its hull (Section 3.3)."""
        if kind not in cut_names():
            raise InputError(f"kind must be one of {', '.join(map(repr, cut_names()))}, not {kind!r}.")
        hull = self._hull_map("cut")
        u = self._point(point)
        v, nearest, outward = hull.project(u, hull.metric)
        _, normals, offsets = make_cuts(hull.normalized, kind, v[None], nearest[None], outward[None], [self])
        if len(offsets) and not normals[:, hull.metric == 0].any():
            A = normals @ hull.inverse
            lengths = np.linalg.norm(A, axis=1)
            return self._labelled(_BUILT_IN["Polytope"](A / lengths[:, None], (offsets + A @ hull.center) / lengths))
        away = u - hull.to_user(nearest)  # u is off a flat set's plane, or the set has auxiliary coordinates
        if not away.any() or self.contains(u, tolerances.SET_NEARLY_INSIDE):
            return None
        away /= np.linalg.norm(away)
        offset = hull.normalized.support(hull.direction(away)[None])[1][0] + away @ hull.center
        return self._labelled(_BUILT_IN["Polytope"]([away], [offset])) if away @ u > offset else None

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw a two-dimensional set; see `drawing.plot_set` for cuts and other options."""
        return plot_set(as_set(self), ax, **options)

    def _center(self) -> Array:
        """The point about which the set is scaled."""
        if (stated := self._stated_center()) is not None:
            return stated
        if (points := self._points()) is not None:
            return points.mean(axis=0)
        hull = self.affine_map
        if not self._has_hull:
            return hull.center
        directions = opposite_directions(hull.normalized.dim, np.random.default_rng(0)) * (hull.metric > 0)
        return hull.to_user(hull.normalized.farthest(directions).mean(axis=0))

    def _point(self, point: Any) -> Array:
        values, labels = labelled_vector(point)
        u = numbers(self._name, "the point", values)[order_of(labels, self.labels, f"{self._name}: the point")]
        if len(u) != self.dim:
            raise InputError(f"{self._name}: the point has {len(u)} coordinates. Give it {self.dim}.")
        return u

    @classmethod
    def _of_checked(cls, dim: int, **data: Any) -> Any:
        """A set from data that needs no checks. A long model takes thousands of marginals."""
        fresh = object.__new__(cls)
        vars(fresh).update(data, dim=dim)
        return fresh

    def _labelled(self, fresh: Any) -> Any:
        """Finish building a set by naming its coordinates as this one's."""
        vars(fresh).update(given_labels=self.labels or self.given_labels, partly_labelled=self.partly_labelled)
        return fresh


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("polysuperset.")


def _definer(kind: type, *names: str) -> type:
    """The class from which `kind` inherits the first of these members."""
    return next(base for base in kind.__mro__ if vars(base).keys() & names)


@singledispatch
def as_set(candidate: Any) -> UncertaintySet:
    """A set that the engine can read. The module `pyros_sets` registers the translation of other objects."""
    raise InputError(f"a {type(candidate).__name__} cannot be used as an uncertainty set.")


@as_set.register
def _(candidate: UncertaintySet) -> UncertaintySet:
    if candidate._is_users_own:
        return _BUILT_IN["Wrapped"](candidate)
    return candidate._afresh() if candidate._translates is None else as_set(candidate._translates)
