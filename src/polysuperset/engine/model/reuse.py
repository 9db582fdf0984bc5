"""Solving again: a model that has changed only in some numbers is not read afresh.

Pyomo signals no change, so a `_Snapshot` holds all that the reading looked at, and each solve compares the two.
The numbers that have been seen to change are read as symbols, which gives `certain` as an affine function of them.
Any other change, and any doubt, means a fresh reading.
"""

import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from itertools import chain, compress, pairwise
from operator import attrgetter, is_not
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.constraint import ConstraintData, ScalarConstraint
from pyomo.core.base.var import VarData

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.terms import STRIDE
from polysuperset.engine.arrays import Array, Matrix, first_column, matrix, only_entries, sum_by, with_entries
from polysuperset.engine.model.components import Contents, nodes_of
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.model.pairs import Uncertainty
from polysuperset.engine.model.reading import Reading, read_rows
from polysuperset.engine.model.stages import Stages
from polysuperset.errors import InputError

_DECLARATION = attrgetter("_lb", "_ub", "_domain", "_fixed", "ctype")  # all that the reader asks of a variable
_PLAIN_CONSTRAINTS = (ConstraintData, ScalarConstraint)
_FROM_SETS = ("slots", "certain", "uncertain", "undivided")  # the fields that `Model.of` derives


def read_or_reuse(
    contents: Contents, uncertainty: Uncertainty, stages: Stages, convex: bool | None, undivided: frozenset[int]
) -> Model:
    """As `read_model`. If the sets are the same objects too, the model shares all but `certain`, `uncertainty` and the
    variables' start with the last one."""
    source = contents.model
    last = getattr(source._component, "history", _History())
    if last.kept is not None and (model := last.kept.updated(contents, uncertainty, stages)):
        model = _over_sets(model, uncertainty, convex, undivided)
        model.taking_over(last.kept.model)
        _remember(source, replace(last, misses=0, kept=replace(last.kept, model=model)))
        return model
    reading = read_rows(contents, uncertainty, stages)
    model = reading.finish(convex, undivided)
    numbers = reading.nominal_reader.numbers | reading.robust_reader.numbers
    misses = last.misses + 1
    kept = None
    # The first solve keeps nothing, and a model that changes its structure each time is tried ever more rarely.
    if misses.bit_count() == 1 and _can_be_watched(contents, reading):
        changing = {key for key, value in numbers.items() if last.numbers.get(key, value) != value}
        changing.update(map(id, last.kept.symbols if last.kept else ()))
        model = replace(model, memory={})
        kept = _Kept.of(contents, reading, model, changing)
    _remember(source, _History(misses, numbers, kept))
    return model


def _over_sets(model: Model, uncertainty: Uncertainty, convex: bool | None, undivided: frozenset[int]) -> Model:
    """The same rows under this solve's arguments."""
    old, new = ([pair.region for pair in own.pairs] for own in (model.uncertainty, uncertainty))
    if _agree(old, new) and undivided == model.undivided:
        return replace(model, uncertainty=uncertainty, convex=convex)
    rest = {own.name: getattr(model, own.name) for own in fields(model) if own.name not in _FROM_SETS}
    return Model.of(model.coefficients, undivided, **rest | {"uncertainty": uncertainty, "convex": convex})


def _can_be_watched(contents: Contents, reading: Reading) -> bool:
    """Logic, external functions and the rows of a matrix constraint depend on more than a `_Snapshot` holds."""
    if contents.has_logic or reading.robust_reader.used_pyomo or reading.nominal_reader.used_pyomo:
        return False
    return all(constraint.__class__ in _PLAIN_CONSTRAINTS for constraint in contents.entries(pyo.Constraint))


@dataclass(frozen=True)
class _History:
    misses: int = -1  # the fresh readings in a row, without the first of all
    numbers: Mapping[int, float] = field(default_factory=dict)  # of the last fresh reading, by id; only a hint
    kept: "_Kept | None" = None


class _Reference(weakref.ref[Any]):
    history: _History


def _remember(source: Any, history: _History) -> None:
    """A constraint's rule can refer to its model, so a table of our own would keep that alive, even with weak keys.
    The history rides on the weak reference that every block has, which Pyomo makes anew in a clone or a pickle."""
    reference = _Reference(source.parent_component())
    reference.history = history
    source._component = reference


class _Snapshot:
    """The components, the options, the operands that can change, and the declaration of each variable."""

    def __init__(self, contents: Contents, uncertainty: Uncertainty, stages: Stages) -> None:
        self._stated = _stated(contents, uncertainty, stages)
        variables = [*contents.entries(pyo.Var), *(entry.component for entry in stages.adjustable)]
        relations = [constraint.expr for constraint in contents.entries(pyo.Constraint)]
        nodes = list(nodes_of([*contents.entries(pyo.Objective), *relations, *variables]))
        self._variables = [node for node in nodes if isinstance(node, VarData)]
        bounds = list(nodes_of(chain.from_iterable(map(attrgetter("_lb", "_ub"), self._variables))))
        self.in_bounds = set(map(id, bounds))
        self._operations = []
        self.data = []  # the parameters and the fixed variables
        for node in [node for node in nodes if id(node) not in self.in_bounds] + bounds:
            if not node.is_expression_type():
                if node.is_fixed():
                    self.data.append(node)
            elif node.args.__class__ is not tuple or node.is_named_expression_type():
                self._operations.append(node)  # only named ones are meant to change, but a sum keeps the user's list
        self._domains = list({id(variable.domain): variable.domain for variable in self._variables}.values())
        self._parts = self._current_parts()

    def _current_parts(self) -> list[Any]:
        operands = [node.args for node in self._operations]
        parts = list(chain.from_iterable(operands))
        parts += chain.from_iterable(map(_DECLARATION, self._variables))
        return [*parts, tuple(map(len, operands)), *((own.bounds(), own.get_interval()) for own in self._domains)]

    def holds(self, contents: Contents, uncertainty: Uncertainty, stages: Stages) -> bool:
        stated = _stated(contents, uncertainty, stages)
        return _agree(self._stated, stated) and _agree(self._parts, self._current_parts())


def _stated(contents: Contents, uncertainty: Uncertainty, stages: Stages) -> list[Any]:
    """What is there to be read, as one list."""
    objectives, constraints = contents.entries(pyo.Objective), contents.entries(pyo.Constraint)
    groups = (
        [contents.has_logic, stages.nominal_objective, *stages.nominal_only],
        [*objectives, *(objective.sense for objective in objectives)],
        [*constraints, *(getattr(constraint, "expr", None) for constraint in constraints)],
        contents.entries(pyo.Var),
        uncertainty.parameters,
        stages.states,
        [part for entry in stages.adjustable for part in (entry.component, entry.sees)],
    )
    return [*map(len, groups), *chain.from_iterable(groups)]


def _agree(old: list[Any], new: list[Any]) -> bool:
    """Numbers, and tuples of them, must be equal. Anything else must be the same object."""
    if len(old) != len(new):
        return False
    return all(
        a.__class__ is b.__class__ and (a.__class__ in native_numeric_types or a.__class__ is tuple) and a == b
        for a, b in compress(zip(old, new), map(is_not, old, new))
    )


def _values(leaves: list[Any]) -> Array | None:
    """NaN for one that has none; None if one is not a number."""
    try:
        given = [leaf(exception=False) for leaf in leaves]
        values = np.array([np.nan if value is None else value + 0.0 for value in given], dtype=float)
    except (TypeError, ValueError, OverflowError):
        return None
    return values if values.ndim == 1 else None


@dataclass(frozen=True, kw_only=True, eq=False)
class _Kept:
    """Term k adds weights[k] * (1, *symbols)[factors[k]] to entry places[k] of `certain`, which has this `pattern`."""

    model: Model
    snapshot: _Snapshot
    steady: list[Any]  # the other certain parameters and fixed variables
    steady_values: Array
    symbols: list[Any]
    pattern: Matrix
    places: Array
    factors: Array
    weights: Array
    curved: Array  # the entries in nonlinear columns
    constant_rows: Array  # those with a symbol and no variable
    ranges: Array  # the first of a ranged constraint's two rows, if one has a symbol

    @classmethod
    def of(cls, contents: Contents, reading: Reading, model: Model, changing: set[int]) -> "_Kept | None":
        """None if a `changing` number is in a bound or a nonlinear term, or multiplies another or a parameter."""
        uncertainty, stages = reading.uncertainty, reading.stages
        snapshot = _Snapshot(contents, uncertainty, stages)
        uncertain = set(map(id, uncertainty.parameters))
        symbols = [leaf for leaf in snapshot.data if id(leaf) in changing and id(leaf) not in uncertain]
        ignored = set(map(id, symbols)) | (uncertain - reading.nominal_reader.numbers.keys())
        steady = [leaf for leaf in snapshot.data if id(leaf) not in ignored]
        if (steady_values := _values(steady)) is None or not snapshot.in_bounds.isdisjoint(map(id, symbols)):
            return None
        try:
            draft = (read_rows(contents, uncertainty, stages, symbols) if symbols else reading).draft
        except InputError:
            return None
        if draft.equal != reading.draft.equal or not draft.table.has_columns_of(reading.table):
            return None
        rows, keys, weights = draft.summed_entries()
        factors, columns = np.divmod(keys, np.int64(STRIDE))
        certain = ((factors == 0) | (factors > len(uncertainty.parameters))) & (weights != 0)
        variable_rows = np.bincount(rows[(columns > 0) | (~certain & (factors > 0))], minlength=len(model.equal))
        rows, columns = rows[certain], columns[certain]
        factors = np.maximum(factors[certain] - len(uncertainty.parameters), 0)
        pattern = matrix(np.ones(len(rows)), rows, columns, model.certain.shape)
        moving = set(rows[factors > 0].tolist())
        ranges = [k for k, (own, after) in enumerate(pairwise(model.sources)) if own.component is after.component]
        kept = cls(
            model=model,
            snapshot=snapshot,
            steady=steady,
            steady_values=steady_values,
            symbols=symbols,
            pattern=pattern,
            places=np.unique(rows * pattern.shape[1] + columns, return_inverse=True)[1],
            factors=factors,
            weights=weights[certain],
            curved=(pattern.indices > 0) & (model.basis.variable_of_column[pattern.indices] < 0),
            constant_rows=np.unique(rows[(factors > 0) & (variable_rows[rows] == 0) & (rows != OBJECTIVE)]),
            ranges=np.array([row for row in ranges if row in moving or row + 1 in moving], dtype=np.int64),
        )
        return None if kept._certain() is None else kept

    def _certain(self) -> Matrix | None:
        """At the symbols' current values. None where the reader would treat those specially."""
        if not self.symbols:
            return self.model.certain
        if (values := _values(self.symbols)) is None:
            return None
        terms = self.weights * np.append(1.0, values)[self.factors]
        sums, sizes = (sum_by(self.places, own, len(self.curved)) for own in (terms, abs(terms)))
        cancels = (sums != 0) & (abs(sums) <= tolerances.FEASIBLE * sizes)
        if not np.isfinite(values.sum() + sizes.sum()) or cancels.any() or not sums[self.curved].all():
            return None
        certain = only_entries(with_entries(self.pattern, sums), sums != 0)
        constants = first_column(certain)
        is_broken = np.where(self.model.equal, constants != 0, constants > 0)[self.constant_rows]
        below, above = constants[self.ranges], constants[self.ranges + 1]
        has_no_width = abs(below + above) <= tolerances.FEASIBLE * abs(above)
        return None if is_broken.any() or has_no_width.any() else certain

    def updated(self, contents: Contents, uncertainty: Uncertainty, stages: Stages) -> Model | None:
        """The kept model with the current numbers, and still with its own sets' slots."""
        if not self.snapshot.holds(contents, uncertainty, stages):
            return None
        values = _values(self.steady)
        if values is None or values.tobytes() != self.steady_values.tobytes() or (certain := self._certain()) is None:
            return None
        old = self.model
        start = np.array([None if own is None else own.value for own in old.variables.components], dtype=float)
        if (inside := old.variables.parameter >= 0).any():
            start[inside] = uncertainty.nominal[old.variables.parameter[inside]]
        variables = replace(old.variables, start=start)
        return replace(old, certain=certain, variables=variables)
