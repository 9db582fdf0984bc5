"""A set's convex hull, moved and scaled to lie inside the cube [-1, 1]^dim.

Algorithms work on normalized sets, so that tiny, huge and distant sets all look alike. Every method takes a batch, with
a row for each point or direction. Auxiliary coordinates make a polytope with very many faces the projection of one with
few. A model's directions are zero in those.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
import scipy.linalg

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, matrix
from polysuperset.engine.caching import cached, read_only
from polysuperset.engine.geometry.cone_form import SupportForm
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.parts import LinearRows, joined
from polysuperset.engine.geometry.sampling import walk
from polysuperset.engine.geometry.vertices import enumerate_vertices

INNER_STEP = 1e-3  # so long that a set which is only tangent to its equalities does not hold it to SET_INSIDE
WELL_INSIDE = 1e-4  # this deep, a point shows that the set has an interior and can start an NLP solver


class NormalizedSet(ABC):
    """Never changed once it is built, and equal only to itself.

    A subclass gives `_constraints`, `support` and `_nearest`. The rest follows from those, and is overridden only
    where a formula is quicker.
    """

    closed_form = True  # `support` needs no solver
    symmetric = False  # h and -h have the same support value, for h that is zero in the auxiliary coordinates
    is_unit_ball = False

    def __init__(self, dim: int, inner_point: Array | None = None) -> None:
        self.dim = dim
        self.inner_point = read_only(np.zeros(dim) if inner_point is None else inner_point)  # some point of the set

    @abstractmethod
    def _constraints(self) -> Constraints: ...

    @abstractmethod
    def support(self, directions: Array) -> tuple[Array, Array]:
        """For each row h, a point that maximizes h @ v, and a proven upper bound on that support value.

        The bound is a closed form or comes from a checked certificate; it is never a solver's word.
        """

    def farthest(self, directions: Array) -> Array:
        """The points of `support`, for a caller that needs their coordinates to many digits."""
        return self.support(directions)[0]

    @abstractmethod
    def _nearest(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """As `project`, for points that are not known to be inside."""

    @cached
    def constraints(self) -> Constraints:
        """Built on demand, since many routes never ask for them."""
        return self._constraints()

    @property
    def needs_cuts(self) -> bool:
        """False when `first_rows` already is the set."""
        return not self.constraints.is_polytope

    def holds(self, points: Array, slack: float) -> Array:
        """True only for the points that are known, with no solver, to be within about `slack` of the set."""
        return self.constraints.holds(points, slack)

    def _in_doubt(self, points: Array, slack: float) -> Array:
        """Which points may be outside. The inner point is not, though only a solver can show that for some sets."""
        return ~self.holds(points, slack) & (points != self.inner_point).any(axis=1)

    def project(self, points: Array, weights: Array, slack: float | None = None) -> tuple[Array, Array]:
        """The points nearest in the norm ||weights * v||, and the outward normals there (zero for a point inside).

        Points within `slack` stay as they are. By default, so do those that a polytope's own rows held in for a solver.
        """
        if slack is None:
            slack = tolerances.SET_INSIDE if self.needs_cuts else tolerances.SET_ANSWER_INSIDE
        nearest = points.astype(float)
        normals = np.zeros(points.shape)
        outside = self._in_doubt(points, slack)
        if outside.any():
            nearest[outside], normals[outside] = self._nearest(nearest[outside], weights[outside])
        return nearest, normals

    def pull_inside(self, points: Array) -> Array:
        """Nearby points that are known to be in the set. Those that already are stay as they are."""
        near = np.clip(points, -1, 1)  # a solver's error grows with the distance
        return self.project(near, np.ones(points.shape), tolerances.SET_NEARLY_INSIDE)[0]

    def first_rows(self, lean: bool, own_faces_only: bool = False) -> LinearRows:
        """A polytope around the set: faces of the cube, then the set's own rows and equalities.

        `own_faces_only` keeps just the faces that the set itself states. `lean` leaves out those that tangents can
        stand in for, since such a face lets a moving cut's weight drop to zero, where its contact point sticks.
        """
        constraints = self.constraints
        chosen = np.ones(2 * self.dim, bool)
        if own_faces_only or (lean and (constraints.quadrics or constraints.is_polytope)):
            chosen = np.isfinite(np.append(constraints.upper, constraints.lower))
        if lean and not own_faces_only and constraints.function is not None:
            own = np.eye(self.dim, dtype=bool)
            on_face = np.vstack([np.where(own, sign, self.inner_point) for sign in (1.0, -1.0)])
            chosen &= (constraints.function(on_face.T).full() < -tolerances.SET_NEARLY_INSIDE).all(axis=0)
        face = np.flatnonzero(chosen)
        signs = np.where(face < self.dim, 1.0, -1.0)
        normals = matrix(signs, np.arange(len(face)), face % max(self.dim, 1), (len(face), self.dim))
        return joined([LinearRows.of(normals, 1.0), constraints.rows], self.dim)

    @cached
    def support_form(self) -> SupportForm | None:
        """The support function as a cone program, for the robust counterpart; None if there is no cone form."""
        return self._support_form()

    def _support_form(self) -> SupportForm | None:
        if not self.constraints.has_cone_form:
            return None
        # A row through the middle of a padded box misses it by rounding. That would be a coefficient of 1e-12 in the
        # counterpart, which branch and bound cannot be trusted with.
        rows = self.first_rows(lean=False, own_faces_only=True)
        rows = replace(rows, offsets=np.where(abs(rows.offsets) < tolerances.SET_INSIDE, 0, rows.offsets))
        return replace(self.constraints, rows=rows).cone_form.support_form()

    def span(self) -> Array | None:
        """Columns that span the directions in which the set has width; None for all directions."""
        return self._span

    @cached
    def _span(self) -> Array | None:
        """Measure the width in one unknown direction after another."""
        if self.symmetric:  # it reaches along each axis
            return None
        rows = self.constraints.rows
        flat = list(rows.normals[np.flatnonzero(rows.equal)].toarray())
        wide: list[Array] = []
        rng = np.random.default_rng(0)
        has_interior = self.holds(self.inner_point[None], -WELL_INSIDE)[0]
        if flat and not has_interior:  # a step along each direction that the equalities leave may stay in the set
            steps = INNER_STEP * _null_space(flat, self.dim).T
            has_interior = self.holds(self.inner_point + np.vstack([steps, -steps]), tolerances.SET_INSIDE).all()
        found = self.inner_point[None]
        while not has_interior and (unknown := _null_space([*flat, *wide], self.dim)).size:
            direction = unknown @ rng.normal(size=unknown.shape[1])
            direction /= np.linalg.norm(direction)
            ends = self.support(np.array([direction, -direction]))[0]
            chord = ends[0] - ends[1]
            if direction @ chord > tolerances.SET_FLAT_WIDTH:
                wide.append(chord / np.linalg.norm(chord))
                found = np.vstack([found, ends])
                has_interior = self.holds(found.mean(axis=0)[None], -WELL_INSIDE)[0]
            else:  # a random direction with no width: what is left unknown is flat altogether
                flat += list(unknown.T)
        return _null_space(flat, self.dim) if flat else None

    def coordinate_projection(self, count: int) -> "NormalizedSet | None":
        """The set of any `count` of the coordinates, if permuting and flipping those changes nothing."""
        return None

    def with_auxiliaries(self, points: Array) -> Array:
        """A solver's points, made to meet the equalities where that is quick. For a set that has a
        `coordinate_projection`, they are whole points, made from the leading coordinates."""
        return points

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Points spread through the set."""
        return walk(self.support, self.holds, self.dim, count, rng)

    def vertices(self, most: int) -> Array | None:
        """A polytope's vertices; None for other sets, and if there are more than `most` or too many to search."""
        if self.needs_cuts:
            return None
        return enumerate_vertices(self.first_rows(lean=False, own_faces_only=True), most)


def _null_space(rows: list[Array], dim: int) -> Array:
    return scipy.linalg.null_space(np.array([*rows, np.zeros(dim)]), tolerances.SET_RANK)
