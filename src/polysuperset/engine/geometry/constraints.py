"""The one statement of a set: its constraints, in the user's units or in normalized coordinates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, ReadOnly, join, row_numbers, sum_by, with_entries
from polysuperset.engine.caching import cached
from polysuperset.engine.geometry.cone_form import ConeForm, Substitution, intersection, only_columns
from polysuperset.engine.geometry.cones import LINEAR_KINDS, rows_of_kind
from polysuperset.engine.geometry.parts import Function, LinearRows, Quadric, joined
from polysuperset.errors import InputError

STEEPEST = 1e3  # a gradient that is steeper, as near log(0), would make a distant point look near
LARGE_AUXILIARY = 100.0  # a larger value of a scaled auxiliary variable excuses no larger error

# Given a point, a half-space (normal, offset) that holds a set. It removes the point if that is outside the set.
Separator = Callable[[Array], tuple[Array, float]]


class Defect(InputError):
    """A set is empty or unbounded. The message lacks its subject, which the set supplies."""

    @classmethod
    def empty(cls) -> "Defect":
        return cls("is empty: no point meets all of its constraints. Check their signs and bounds.")


@dataclass(frozen=True, eq=False)
class Constraints(ReadOnly):
    """The set of those u for which some y = (u, auxiliary variables) meets all of these constraints.

    A set of your own returns `Constraints.of_cones(...)` from its `as_constraints` method.
    """

    dim: int  # the length of u
    lower: Array  # the bounds on y that are constraints of their own; infinite elsewhere
    upper: Array
    box_lower: Array  # a box around the set: those bounds, and any that the other constraints are known to imply
    box_upper: Array
    rows: LinearRows
    quadrics: tuple[Quadric, ...] = ()
    cones: tuple[ConeForm, ...] = ()  # each may have further auxiliary variables, which need no bounds
    functions: tuple[Function, ...] = ()
    separators: tuple[Separator, ...] = ()  # of sets that are known only by their own support and projection

    @classmethod
    def of(
        cls,
        dim: int,
        auxiliaries: int = 0,
        bounds: tuple[Any, Any] = (-np.inf, np.inf),
        implied: tuple[Any, Any] = (-np.inf, np.inf),
        rows: Sequence[LinearRows] = (),
        **others: Any,
    ) -> "Constraints":
        """Only the given constraints; `others` holds any further fields. A bound may be one number for all of y."""
        zeros = np.zeros(dim + auxiliaries)
        lower, upper = zeros + bounds[0], zeros + bounds[1]
        box = np.maximum(lower, implied[0]), np.minimum(upper, implied[1])
        return cls(dim, lower, upper, *box, joined(rows, len(zeros)), **others)

    @classmethod
    def of_cones(
        cls, dim: int, *blocks: tuple[Any, ...], implied: tuple[Any, Any] = (-np.inf, np.inf)
    ) -> "Constraints":
        """The u for which, with some auxiliary z, each A @ (u, z) + b lies in its cone.

        Args:
            dim: The length of u.
            blocks: A tuple `(kind, A, b)` for each cone. Columns of `A` beyond the first `dim` belong to z, which the
                blocks share, and missing ones are zero. With s = A @ (u, z) + b, the kinds are `"zero"` (s == 0),
                `"nonnegative"` (s >= 0), `"second_order"` (s[0] >= norm(s[1:])), `"exponential"`
                (s[1] * exp(s[0] / s[1]) <= s[2]) and `"semidefinite"` (s is a matrix's lower triangle, row by row, with
                the entries off the diagonal times sqrt(2)). A power cone, s[0]**a * s[1]**(1 - a) >= abs(s[2]), is
                `("power", A, b, a)`.
            implied: Bounds (lower, upper) on u that the cones imply, if you know some. They spare the search for a box.

        >>> disc = Constraints.of_cones(2, ("second_order", [[0, 0], [1, 0], [0, 1]], [1, 0, 0]))
        """
        return cls.of_form(ConeForm.of_blocks(dim, blocks), implied)

    @classmethod
    def of_form(cls, form: ConeForm, implied: tuple[Any, Any] = (-np.inf, np.inf)) -> "Constraints":
        """The form's linear rows over u alone become the set's own rows. The rest stay in cones."""
        table = form.matrix
        is_plain = rows_of_kind(form.cones, *LINEAR_KINDS)
        is_plain[row_numbers(table)[table.indices >= form.dim]] = False
        if not is_plain.any():
            return cls.of(form.dim, implied=implied, cones=(form,) if len(is_plain) else ())
        on_u = only_columns(with_entries(table, -table.data), np.arange(table.shape[1]) < form.dim)
        rows = LinearRows(on_u, form.offset, rows_of_kind(form.cones, "zero")).only(np.flatnonzero(is_plain))
        rest = form.without_linear_rows(is_plain)
        return cls.of(form.dim, implied=implied, rows=[rows], cones=(rest,) if rest.cones else ())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name in self.__dataclass_fields__}

    # What kind of set it is

    @property
    def width(self) -> int:
        """The length of y."""
        return len(self.lower)

    @property
    def convex(self) -> bool:
        return all(function.convex for function in self.functions)

    @property
    def has_all_tangents(self) -> bool:
        """Whether moving cuts can stand for every curved constraint. Otherwise fixed cuts are needed."""
        return not (self.cones or self.separators)

    @property
    def is_polytope(self) -> bool:
        return self.has_all_tangents and not self.curved_parts

    @property
    def has_cone_form(self) -> bool:
        return not self.separators and all(function.cones for function in self.functions)

    # Changes of variables

    def substituted(self, change: Substitution) -> "Constraints":
        """The constraints over w. The bounds are left out: only the caller can restate them."""
        return Constraints.of(
            change.width,
            rows=[self.rows.substituted(change)],
            quadrics=tuple(quadric.substituted(change) for quadric in self.quadrics),
            cones=tuple(form.substituted(change) for form in self.cones),
            functions=tuple(function.substituted(change) for function in self.functions),
            separators=tuple(partial(_separate, separator, change) for separator in self.separators),
        )

    def placed(self, columns: Array, dim: int, width: int, offset: Any = 0.0, scale: Any = 1.0) -> "Constraints":
        """The set among `width` variables, of which number columns[k] is offset[k] + scale[k] * y[k]; scale > 0."""
        if width == self.width and ((columns == np.arange(width)) & (offset == 0) & (scale == 1)).all():
            return self if dim == self.dim else replace(self, dim=dim)
        scale = np.broadcast_to(scale, self.width)

        def spread(bounds: Array, missing: float) -> Array:
            whole = np.full(width, missing)
            whole[columns] = offset + scale * bounds
            return whole

        return replace(
            self.substituted(Substitution(-offset / scale, 1 / scale, columns.copy(), width)),
            dim=dim,
            lower=spread(self.lower, -np.inf),
            upper=spread(self.upper, np.inf),
            box_lower=spread(self.box_lower, -np.inf),
            box_upper=spread(self.box_upper, np.inf),
        )

    def lifted(self) -> "Constraints":
        """The same set, with its cones' own auxiliary variables added to y."""
        if not self.cones:
            return self
        form = intersection(self.cones)
        width = self.width + form.auxiliaries
        wide = replace(self, cones=()).placed(np.arange(self.width), self.dim, width)
        return replace(wide, cones=(replace(form, dim=width),))

    # The same constraints, as solvers and certificates read them

    @cached
    def cone_form(self) -> ConeForm:
        """All that have a cone form, but the bounds: the rows, each quadric, each such function, and the cones."""
        twins = [function.cones for function in self.functions if function.cones]
        return intersection([self.rows.cone_form, *(own.cone_form for own in self.quadrics), *twins, *self.cones])

    @cached
    def function(self) -> ca.Function | None:
        """All the functions as one, for CasADi."""
        if not self.functions:
            return None
        y = ca.SX.sym("y", self.width)
        return ca.Function("g", [y], [ca.vertcat(*(function.symbolic(y) for function in self.functions))])

    @cached
    def leaders(self) -> Array:
        """For each variable, the first that a row y[i] == y[j] ties it to, as in a symmetric matrix; or else itself."""
        leader = np.arange(self.width)
        if not len(self.rows):
            return leader
        table = self.rows.normals
        first = table.indptr[:-1][self.rows.equal & (self.rows.offsets == 0) & (np.diff(table.indptr) == 2)]
        first = first[(table.data[first] == -table.data[first + 1]) & (table.data[first] != 0)]
        np.minimum.at(leader, table.indices[first + 1], table.indices[first])
        while (leader[leader] != leader).any():
            leader = leader[leader]
        return leader

    @cached
    def only_ties(self) -> bool:
        """Whether each row, if there is any, merely ties a variable to its leader."""
        return not len(self.rows) or len(self.rows) == np.count_nonzero(self.leaders != np.arange(self.width))

    @cached
    def upright_ellipsoid(self) -> tuple[int, Array, Array] | None:
        """The number, centre and radii of the first quadric that bounds every coordinate and is not tilted."""
        own = np.arange(self.dim)
        for number, quadric in enumerate(self.quadrics):
            table = quadric.matrix
            if np.array_equal(table.indices, own) and np.array_equal(table.indptr[1:], own + 1):
                return number, -quadric.shift / table.data, 1 / abs(table.data)
        return None

    @property
    def curved_parts(self) -> tuple[Quadric | Function, ...]:
        return *self.quadrics, *self.functions

    def curved_values(self, points: Array) -> Array:
        """Points by constraints: the quadrics, then the entries of the functions."""
        return np.hstack([points[:, :0], *(part.values(points) for part in self.curved_parts)])

    def curved(self, points: Array) -> tuple[Array, Array]:
        """The `curved_values`, and their gradients: points by constraints by coordinates."""
        return self.curved_values(points), self._gradients(points)

    def _gradients(self, points: Array) -> Array:
        return np.hstack(
            [np.zeros((len(points), 0, self.width)), *(part.gradients(points) for part in self.curved_parts)]
        )

    def halfspaces_at(self, point: Array) -> tuple[Array, Array]:
        """(normals, offsets) that hold a convex set: the functions' tangents at a point, then the separators' own."""
        values, gradients = (part[0, len(self.quadrics) :] for part in self.curved(point[None]))
        answers = [separate(point) for separate in self.separators]
        with np.errstate(invalid="ignore"):
            offsets = join([gradients @ point - values, [offset for _, offset in answers]])
        return np.vstack([gradients, *(normal for normal, _ in answers)]), offsets

    def excess(self, points: Array, depth: bool = False) -> Array:
        """About how far each point lies outside the box, rows, quadrics and functions.

        Inside it is at most zero, and with `depth`, about minus the distance to the edge.
        """
        parts = [points - self.box_upper, self.box_lower - points]
        if len(self.rows):
            gaps = (self.rows.normals @ points.T).T - self.rows.offsets
            parts.append(np.where(self.rows.equal, np.abs(gaps), gaps))
        if (values := self.curved_values(points)).size and (depth or not (values <= 0).all()):
            parts.append(_distances(values, self._gradients(points)))
        return np.concatenate(parts, axis=1).max(axis=1, initial=-np.inf)

    def holds(self, points: Array, slack: float = tolerances.SET_INSIDE) -> Array:
        """True only for the points y that are known, with no solver, to be within about `slack` of the set."""
        if self.separators or any(form.auxiliaries for form in self.cones):
            return np.zeros(len(points), bool)
        inside = self.excess(points, depth=slack < 0) <= slack
        for form in self.cones:
            if inside.any():
                inside[inside] = form.holds(points[inside], slack)
        return inside

    def holds_with(self, points: Array, auxiliaries: Array, slacks: Array) -> Array:
        """The same, given each point's values for the auxiliary variables of `cone_form`, and its own slack."""
        whole = np.hstack([points, auxiliaries])
        sizes = np.hstack([abs(points), np.minimum(abs(auxiliaries), LARGE_AUXILIARY)]).max(axis=1, initial=1)
        slack = (slacks * sizes)[:, None]  # the solvers' tolerances are relative
        inside = ((points >= self.lower - slack) & (points <= self.upper + slack)).all(axis=1)
        inside &= self.cone_form.holds(whole, slack)
        for k in np.flatnonzero(inside & (not self.has_cone_form)):
            inside[k] = not (self.tangents_near(points[k])[2] > slack[k]).any()
        return inside

    def tangents_near(self, point: Array) -> tuple[Array, Array, Array]:
        """For a set in the cube: a contact point, the `halfspaces_at` it as rows (normal, offset), and its distance
        beyond each."""
        edge = 1 - tolerances.SET_CANCELLATION
        at = np.clip(point, -edge, edge)  # g may have no gradient on a face
        normals, offsets = self.halfspaces_at(at)
        with np.errstate(all="ignore"):
            return at, np.column_stack([normals, offsets]), (normals @ at - offsets) / np.linalg.norm(normals, axis=1)


def combine(dim: int, parts: Sequence[Constraints], places: Sequence[Array]) -> Constraints:
    """All the parts' constraints, where part k's own u is u[places[k]]. Each keeps its own auxiliary variables."""
    ends = np.cumsum([dim, *(part.width - part.dim for part in parts)])
    placed = [
        part.placed(join([place, np.arange(first, end)], int), dim, ends[-1])
        for part, place, first, end in zip(parts, places, ends, ends[1:])
    ]
    return Constraints(
        dim=dim,
        lower=np.max([part.lower for part in placed], axis=0),
        upper=np.min([part.upper for part in placed], axis=0),
        box_lower=np.max([part.box_lower for part in placed], axis=0),
        box_upper=np.min([part.box_upper for part in placed], axis=0),
        rows=joined([part.rows for part in placed], ends[-1]),
        quadrics=tuple(own for part in placed for own in part.quadrics),
        cones=tuple(own for part in placed for own in part.cones),
        functions=tuple(own for part in placed for own in part.functions),
        separators=tuple(own for part in placed for own in part.separators),
    )


def _distances(values: Array, gradients: Array) -> Array:
    """Curved constraints' values as rough distances: infinite where a constraint is undefined."""
    with np.errstate(all="ignore"):
        steepness = np.linalg.norm(gradients, axis=-1)
        steepness = np.clip(np.where(np.isnan(steepness), 1.0, steepness), tolerances.SET_CANCELLATION, STEEPEST)
        return np.where(np.isnan(values), np.inf, values / steepness)


def _separate(separator: Separator, change: Substitution, w: Array) -> tuple[Array, float]:
    normal, offset = separator(change(w))
    moving = change.scale != 0
    return sum_by(change.source[moving], (normal * change.scale)[moving], change.width), offset - normal @ change.center
