"""The user's model as read: frozen, in the user's units, and the only thing that the gate believes.

Row i is   certain[i] @ psi(x) + sum over the row's entries k of u of   u[k] * (uncertain[k] @ psi(x)).
Row 0 is the objective, to be minimized. Every other row must be at most zero, or zero, for all of its parameters.
A variable is chosen in advance, unless it is a state or is `waiting` for some of the parameters.
"""

import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from operator import attrgetter, is_
from typing import Any, NamedTuple

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.basis import Basis, Definitions, Norms
from polysuperset.engine.algebra.curvature import Curvature
from polysuperset.engine.algebra.sizes import balanced_sizes
from polysuperset.engine.arrays import (
    Array,
    Matrix,
    ReadOnly,
    clean_product,
    first_column,
    join,
    largest_by,
    matrix,
    only_entries,
    rescaled,
    row_numbers,
    stack,
    sum_by,
    take_rows,
    unique_inverse,
    unsigned,
    with_entries,
)
from polysuperset.engine.caching import cached
from polysuperset.engine.model.pairs import Uncertainty
from polysuperset.engine.model.slots import Slots

OBJECTIVE = 0  # the number of its row

_STRUCTURE = attrgetter(
    *("basis", "definitions", "norms", "slots", "uncertain", "equal", "convex"),
    *(f"variables.{name}" for name in ("lower", "upper", "integer", "state", "parameter")),
)
_PLACES = attrgetter("indptr", "indices")
# The properties of a model that follow from its structure, and those that also need the places of `certain`'s entries
_FROM_STRUCTURE = ("varying_columns", "discrete_columns", "curved", "curvature", "half_width", "unsigned_uncertain")
_FROM_PLACES = ("affine", "_pattern")


@dataclass(frozen=True, kw_only=True, eq=False)
class Rule(ReadOnly):
    """A second-stage variable is the sum, over k, of x[variables[k]] times the product of z[p] for p in monomials[k].

    z = (u - center) / half_width is a parameter's deviation, so that all coefficients have the variable's own unit.
    The first monomial is empty.
    """

    component: Any
    variables: Array
    monomials: tuple[tuple[int, ...], ...]
    is_state: bool = False  # the rule is no choice: it is the solution of the state equations

    def factors(self, uncertainty: Uncertainty, u: Array) -> Array:
        """What each coefficient is multiplied by at the parameters u."""
        z = ((u - uncertainty.center) / np.where(uncertainty.half_width > 0, uncertainty.half_width, 1)).tolist()
        return np.array([math.prod([z[number] for number in monomial]) for monomial in self.monomials], dtype=float)


class Source(NamedTuple):
    """Where a row comes from."""

    component: Any  # a Pyomo objective, constraint or variable
    suffix: str = ""  # ".lb" or ".ub" for a variable's bound
    sign: float = 1.0  # 1 if the row is body - limit, -1 if it is limit - body, and 0 if it only serves that row

    @property
    def name(self) -> str:
        return self.component.name + self.suffix


class Condition(NamedTuple):
    """When a row of a disjunct counts."""

    indicators: tuple[int, ...]  # the places in x of binary variables, which must all be 1
    relaxed: bool = False  # the row already has a big-M term of the user's own, which serves if we find no M


@dataclass(frozen=True, kw_only=True, eq=False)
class Variables(ReadOnly):
    """The entries of x. Each array has an entry for each."""

    components: tuple[Any, ...]  # the user's Pyomo variables; None for one of ours
    lower: Array  # infinite for a state, whose bounds are rows
    upper: Array
    start: Array  # NaN where the user gave no value
    integer: Array
    state: Array
    parameter: Array  # the uncertain parameter that it stands for inside nonlinear terms, or -1


@dataclass(frozen=True, kw_only=True, eq=False)
class Coefficients(ReadOnly):
    """Entry k adds value[k] * u[parameter[k]] * psi[column[k]] to row[k]. A parameter of -1 stands for 1."""

    row: Array
    parameter: Array
    column: Array
    value: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class BoundingRows(ReadOnly):
    """The certain rows in a single variable: rows[k] is weights[k] * (x[variables[k]] - limits[k])."""

    rows: Array
    variables: Array
    weights: Array
    limits: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Model(ReadOnly):
    variables: Variables
    basis: Basis
    definitions: Definitions
    norms: Norms
    rules: tuple[Rule, ...]
    uncertainty: Uncertainty
    slots: Slots
    certain: Matrix  # a row for each row
    uncertain: Matrix  # a row for each entry of the slots' u
    equal: Array
    nominal: Array  # the rows that count only at the parameters' current values, which are written into them
    sources: tuple[Source, ...]
    sense: int  # -1 if the user maximizes, in which case row 0 is minus the objective
    convex: bool | None  # the user's word
    # The place in x of each second-stage variable -> the numbers of the parameters that it sees. Its bounds hold for
    # all of them. The plan and the gate's bounds take only models in which nothing waits.
    waiting: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    # A defined variable's column -> its pieces, each as {column: coefficient}
    maxima: Mapping[int, tuple[dict[int, float], ...]] = field(default_factory=dict)
    conditions: Mapping[int, Condition] = field(default_factory=dict)  # by row. The first rewrite removes them.
    undivided: Container[int] = ()  # the pairs whose sets every row copies whole
    # For a model that is solved again and again: what an algorithm keeps, by its class. The gate never looks at it.
    memory: dict[type, Any] | None = None

    @classmethod
    def of(cls, coefficients: Coefficients, undivided: Container[int] = (), **fields: Any) -> "Model":
        """A model from its coefficients, and all fields but `slots`, `certain` and `uncertain`."""
        count = len(fields["equal"])
        width = fields["basis"].size
        varies = coefficients.parameter >= 0
        row = coefficients.row[varies]
        parameter = coefficients.parameter[varies]
        slots = Slots.of(fields["uncertainty"], count, row, parameter, undivided)
        certain = matrix(
            coefficients.value[~varies], coefficients.row[~varies], coefficients.column[~varies], (count, width)
        )
        uncertain = matrix(
            coefficients.value[varies],
            slots.position(row, parameter),
            coefficients.column[varies],
            (len(slots.center), width),
        )
        return cls(slots=slots, certain=certain, uncertain=uncertain, undivided=undivided, **fields)

    def has_structure_of(self, other: "Model") -> bool:
        """Whether the two are known to differ only in `certain`, the start and the nominal parameters."""
        return all(map(is_, _STRUCTURE(self), _STRUCTURE(other)))

    def taking_over(self, earlier: "Model") -> "Model":
        """This model, spared the work of finding again what an `earlier` one of its structure has found."""
        if self.has_structure_of(earlier):
            same_places = all(map(np.array_equal, _PLACES(self.certain), _PLACES(earlier.certain)))
            names = _FROM_STRUCTURE + _FROM_PLACES * same_places
            vars(self).update({name: vars(earlier)[name] for name in names if name in vars(earlier)})
        return self

    @cached
    def coefficients(self) -> Coefficients:
        entry = row_numbers(self.uncertain)
        return Coefficients(
            row=join([row_numbers(self.certain), self.slots.u_row[entry]], int),
            parameter=join([np.full(self.certain.nnz, -1), self.slots.parameter[entry]], int),
            column=join([self.certain.indices, self.uncertain.indices], int),
            value=join([self.certain.data, self.uncertain.data]),
        )

    @cached
    def varying_columns(self) -> Array:
        """The columns of psi that change with the parameters, directly or through a state."""
        return self.columns_using(self.variables.state | (self.variables.parameter >= 0))

    @cached
    def discrete_columns(self) -> Array:
        """The columns of psi that no continuous variable can move: the constant, and the functions of integers."""
        if not self.variables.integer.any():
            return np.arange(self.basis.size) == 0
        continuous = ~self.variables.integer
        continuous[self.definitions.variables] = False
        return ~self.columns_using(continuous)

    def columns_using(self, marked: Array) -> Array:
        """The columns of psi that depend on a marked variable, directly or through defined variables."""
        marked = marked.copy()
        if marked.any():
            for variables, rows in self.definitions.batches:
                marked[variables] |= abs(rows) @ self.basis.touching(marked) > 0
        return self.basis.touching(marked)

    def variables_in(self, column: int) -> Array:
        """The variables that a column depends on, directly or through defined variables."""
        marked = np.zeros(self.basis.size, bool)
        marked[column] = True
        entries = self.basis.entries
        for variables, rows in reversed(self.definitions.batches):
            used = np.isin(variables, entries.variables[marked[entries.columns]])
            marked[rows[np.flatnonzero(used)].indices] = True
        return np.unique(entries.variables[marked[entries.columns]])

    @cached
    def waits(self) -> Array:
        """Which variables are `waiting`."""
        waits = np.zeros(len(self.variables.lower), bool)
        waits[list(self.waiting)] = True
        return waits

    def source_of_bound(self, k: int, sign: float) -> Source:
        """For a row that states x[k]'s upper bound, or with a sign of -1 its lower one."""
        if self.variables.components[k] is None:
            return self.sources[OBJECTIVE]._replace(sign=0.0)
        return Source(self.variables.components[k], ".ub" if sign > 0 else ".lb", sign)

    def all_in_advance(self) -> "Model":
        """The same model with no variable waiting, as under a static rule."""
        return replace(self, waiting={}) if self.waiting else self

    @cached
    def curved(self) -> Array:
        """The variables that reach a nonlinear term, directly or through a defined variable."""
        curved = self.basis.curved.copy()
        for variables, rows in reversed(self.definitions.batches):
            used = self.basis.variable_of_column[rows[np.flatnonzero(curved[variables])].indices]
            curved[used[used >= 0]] = True
        return curved

    @cached
    def affine(self) -> Array:
        """The rows whose worst case is a support point: affine in u, over sets that act as their convex hulls do."""
        affine = np.ones(len(self.equal), bool)
        if self.varying_columns.any():
            affine[self.coefficients.row[self.varying_columns[self.coefficients.column]]] = False
        bent = [not pair.region.convex and pair.region.points is None for pair in self.uncertainty.pairs]
        affine[self.slots.slot_row[np.array(bent, dtype=bool)[self.slots.slot_pair]]] = False
        return affine

    def settle(self, x: Array) -> tuple[Array, Array]:
        """x within its bounds, with whole integers and exact defined variables; and psi there."""
        x = np.where(self.variables.integer, np.round(x) + 0.0, x)
        return self.definitions.settle(self.basis, np.clip(x, self.variables.lower, self.variables.upper))

    def at_parameters(self, u: Array) -> Matrix:
        """The rows with the slots' parameters fixed at u."""
        return self._added_up(self._entries_at(u)) if len(u) else self.certain

    def _entries_at(self, u: Array) -> Array:
        return join([self.certain.data, self.uncertain.data * u[row_numbers(self.uncertain)]])

    def _added_up(self, entries: Array, noise: float = 0.0) -> Matrix:
        """The rows, from a value for each of the `coefficients`. What cancels down to `noise` is left out."""
        pattern, place = self._pattern
        sums = sum_by(place, entries, len(pattern.data))
        least = noise and noise * sum_by(place, abs(entries), len(sums))
        return only_entries(with_entries(pattern, sums), ~(abs(sums) <= least))

    @cached
    def _pattern(self) -> tuple[Matrix, Array]:
        """The entries that the rows can have at any parameters, and the one that each of the `coefficients` adds to."""
        entries = self.coefficients
        width = self.certain.shape[1]
        keys, place = unique_inverse(entries.row * width + entries.column)
        rows, columns = np.divmod(keys, width)
        return matrix(np.ones(len(rows)), rows, columns, self.certain.shape), place

    @cached
    def centered(self) -> Matrix:
        """The rows at the centres of their sets, without the terms that cancel there."""
        return self._added_up(self._entries_at(self.slots.center), tolerances.ROUNDING)

    @cached
    def unsigned_centered(self) -> Matrix:
        """The rows at the centres of their sets, without signs."""
        return unsigned(self.centered)

    @cached
    def unsigned_certain(self) -> Matrix:
        return unsigned(self.certain)

    @cached
    def unsigned_uncertain(self) -> Matrix:
        return unsigned(self.uncertain)

    @cached
    def half_width(self) -> Array:
        """How far each entry of the slots' u can be from its centre."""
        return self.slots.unsigned_T @ np.ones(self.slots.size)

    @cached
    def constants(self) -> Array:
        """Each row's certain constant."""
        return first_column(self.certain)

    @cached
    def bounding_rows(self) -> BoundingRows:
        certain = self.certain
        owner = row_numbers(certain)
        varying = certain.indices > 0
        variable = self.basis.variable_of_column[certain.indices]
        single = (np.bincount(owner[varying], minlength=len(self.equal)) == 1) & ~self.slots.occupied
        single[OBJECTIVE] = False
        entries = np.flatnonzero(single[owner] & (variable >= 0))
        constants = self.constants
        return BoundingRows(
            rows=owner[entries],
            variables=variable[entries],
            weights=certain.data[entries],
            limits=-constants[owner[entries]] / certain.data[entries],
        )

    @cached
    def stated_bounds(self) -> tuple[Array, Array]:
        """The variables' lower and upper bounds, with the `bounding_rows`."""
        bounding = self.bounding_rows
        lower, upper = self.variables.lower.copy(), self.variables.upper.copy()
        equal = self.equal[bounding.rows]
        below, above = (bounding.weights < 0) | equal, (bounding.weights > 0) | equal
        np.maximum.at(lower, bounding.variables[below], bounding.limits[below])
        np.minimum.at(upper, bounding.variables[above], bounding.limits[above])
        return lower, upper

    @cached
    def curvature(self) -> Curvature:
        return Curvature.of(self.basis, self.variables.lower, self.variables.upper, self.definitions)

    @cached
    def _at_inner_point(self) -> Matrix:
        inner = self.slots.inner_point
        return self.at_parameters(self.slots.to_user(inner)) if inner.any() else self.centered

    def _with_swings(self, rows: Matrix) -> Matrix:
        """The sizes of these coefficients, plus about how far the parameters move each."""
        swings = self.uncertain.data * self.half_width[row_numbers(self.uncertain)]
        squares = self._added_up(join([np.zeros(self.certain.nnz), swings**2]))
        terms = unsigned(rows) + with_entries(squares, np.sqrt(squares.data))
        terms.data[: terms.indptr[1]] *= terms.indices[: terms.indptr[1]] > 0  # the objective's constant says nothing
        return terms

    @cached
    def sizes(self) -> Array:
        """A size for each column of psi that suits the coefficients. The gate and every algorithm scale by these."""
        return self.sizes_from(np.ones(len(self.equal), bool))

    def sizes_from(self, rows: Array) -> Array:
        """The same from the marked rows alone. A defined variable that they do not use is as large as its terms."""
        inner = self._at_inner_point
        lower, upper = self.stated_bounds
        if len(fixed := np.flatnonzero(lower == upper)):  # a big-M term that is switched off cancels
            inner = clean_product(inner, self.basis.folding(fixed, lower[fixed]), tolerances.ROUNDING)
        limited = (first_column(inner) < 0) & ~self.equal
        table = take_rows(self._with_swings(inner), np.flatnonzero(rows))
        used = np.bincount(table.indices, minlength=self.basis.size) > 0
        used[self.basis.variable_columns[self.basis.curved]] = True
        parts = [table]
        for variables, sums in reversed(self.definitions.batches):
            columns = self.basis.variable_columns[variables]
            [needed] = used[columns].nonzero()
            own = matrix(np.ones(len(needed)), np.arange(len(needed)), columns[needed], (len(needed), len(used)))
            parts.append(take_rows(sums, needed) + own)
            used[parts[-1].indices] = True
        table = stack(parts)
        limited = join([limited[rows], np.zeros(table.shape[0] - rows.sum())], bool)
        ends = (np.where(lower == upper, lower, end) for end in (self.variables.lower, self.variables.upper))
        sizes = balanced_sizes(self.basis, table, limited, *ends)
        for variables, sums in self.definitions.batches:
            columns = self.basis.variable_columns[variables]
            largest = largest_by(row_numbers(sums), abs(sums.data) * sizes[sums.indices], len(variables))
            sizes[columns] = np.where(used[columns] | (largest == 0), sizes[columns], largest)
        return sizes

    @cached
    def typical_terms(self) -> Matrix:
        """The size of each term of each row, with the variables at their `sizes`."""
        return rescaled(self._with_swings(self._at_inner_point), np.ones(len(self.equal)), self.sizes)

    @cached
    def row_scales(self) -> Array:
        """Each row's largest typical term."""
        return largest_by(row_numbers(self.typical_terms), self.typical_terms.data, len(self.equal))

    @cached
    def objective_scale(self) -> float:
        """The objective's middle typical term. The largest may be a penalty that is never paid."""
        terms = self.typical_terms.data[: self.typical_terms.indptr[1]]
        terms = np.sort(terms[terms > 0])
        return float(terms[(len(terms) - 1) // 2]) if len(terms) else 1.0
