"""Read a Pyomo model into a `Model`."""

import math
from bisect import bisect_left
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyomo.core.expr as pe
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct, Disjunction

from polysuperset.engine import limits, tolerances
from polysuperset.engine.algebra.reader import Reader, Unreadable, deep_recursion
from polysuperset.engine.algebra.terms import Terms, add_constant, is_constant, is_uncertain
from polysuperset.engine.model.components import BLOCKS, Contents, bounds_of, is_defined_by_bounds, relation_of
from polysuperset.engine.model.draft import Declaration, Draft
from polysuperset.engine.model.logic import Logic, logical_components
from polysuperset.engine.model.model import OBJECTIVE, Condition, Model, Source
from polysuperset.engine.model.pairs import Uncertainty
from polysuperset.engine.model.stages import Stages
from polysuperset.engine.model.transformed import BigM, read_transformations
from polysuperset.errors import InputError


def read_model(
    source: Any, uncertainty: Uncertainty, stages: Stages, convex: bool | None = None, undivided: Container[int] = ()
) -> Model:
    """`convex` is the user's word on convexity. Every row copies the sets of the `undivided` pairs whole."""
    return read_rows(Contents(source), uncertainty, stages).finish(convex, undivided)


def read_rows(contents: Contents, uncertainty: Uncertainty, stages: Stages, symbols: Sequence[Any] = ()) -> "Reading":
    """The `symbols` are certain parameters and fixed variables that are read as further parameters, not as values."""
    objective = _only_objective(contents)
    reading = Reading(uncertainty, stages, symbols)
    big_m = {}
    if contents.has_logic:
        adapting = reading.sees.keys() | reading.state_ids
        big_m = read_transformations(contents.model, set(map(id, uncertainty.parameters)), adapting)
    now = limits.current()
    with deep_recursion():
        with _naming("objective", objective):
            reading.add_objective(objective)
        constraint = None
        try:
            for constraint, disjuncts in contents.constraints():
                now.check()
                if disjuncts or id(constraint) in big_m:
                    reading.add_conditional(constraint, disjuncts, big_m.get(id(constraint)))
                else:
                    reading.add_constraint(constraint)
            for constraint, disjuncts in logical_components(contents.model) if contents.has_logic else ():
                reading.add_logical(constraint, disjuncts)
        except Unreadable as fault:
            raise InputError(f"constraint '{constraint.name}' {fault}") from None  # type: ignore[union-attr]
        reading.add_bounds(contents.entries(pyo.Var))
    return reading


def read_excerpt(components: list[Any], uncertainty: Uncertainty, stages: Stages) -> Model:
    """A model of some constraints, and of some variables for their bounds. Its objective is zero."""
    reading = Reading(uncertainty, stages)
    nothing = pyo.Objective(expr=0)
    nothing.construct()
    with deep_recursion():
        reading.add_objective(nothing)
        for component in components:
            if component.ctype is pyo.Constraint:
                with _naming("constraint", component):
                    reading.add_constraint(component)
        reading.add_bounds([component for component in components if component.ctype is pyo.Var])
    return reading.finish(None, ())


def _only_objective(contents: Contents) -> Any:
    objectives = outside = contents.entries(pyo.Objective)
    if contents.has_logic:
        objectives = list(contents.model.component_data_objects(pyo.Objective, active=True, descend_into=BLOCKS))
    if not objectives:
        raise InputError("the model has no active objective. Add one; a constant will do for a feasibility problem.")
    if len(objectives) > 1:
        names = " and ".join(f"'{objective.name}'" for objective in objectives[:2])
        raise InputError(f"the model has {len(objectives)} active objectives, such as {names}. Deactivate all but one.")
    if not outside:
        raise InputError(f"the objective '{objectives[0].name}' is inside a Disjunct. Move it out.")
    return objectives[0]


@contextmanager
def _naming(subject: str, component: Any) -> Iterator[None]:
    try:
        yield
    except Unreadable as fault:
        raise InputError(f"{subject} '{component.name}' {fault}") from None


class Reading:
    """The rows read so far."""

    def __init__(self, uncertainty: Uncertainty, stages: Stages, symbols: Sequence[Any] = ()) -> None:
        self.uncertainty = uncertainty
        self.stages = stages
        self.draft = Draft(uncertainty)
        self.table = self.draft.table
        self.robust_reader = Reader([*uncertainty.parameters, *symbols], self.table)
        self.nominal_reader = Reader(symbols, self.table, first=len(uncertainty.parameters))
        self.state_ids = set(map(id, stages.states))
        self.sees = {id(entry.component): entry.sees for entry in stages.adjustable}
        self.logic = Logic(self.draft, self.robust_reader, self.sees)
        self.bounds: dict[int, tuple[float, float, bool]] = {}  # by the id of the variable; and whether it is integer

    def _reader_for(self, component: Any) -> Reader:
        return self.nominal_reader if id(component) in self.stages.nominal_only else self.robust_reader

    def add_objective(self, objective: Any) -> None:
        reader = self.nominal_reader if self.stages.nominal_objective else self.robust_reader
        terms: Terms = {}
        reader.add(objective.expr, 1.0 if objective.is_minimizing() else -1.0, terms)
        if not all(map(math.isfinite, terms.values())):
            raise Unreadable("contains a NaN or an infinity. Correct the data.")
        self._add_row(terms, Source(objective), reader)

    def add_constraint(self, constraint: Any) -> None:
        lower, body, upper, equal = relation_of(constraint)
        reader = self._reader_for(constraint)
        terms = self.table.unbundled(reader.terms(body))
        below = None if lower is None else _less_limit(reader, terms.copy(), body, lower)
        above = None if upper is None else _less_limit(reader, terms, body, upper)
        if above is not None and (equal or _agree(below, above)):
            self._add_row(above, Source(constraint), reader, equal=True)
            return
        if below is not None:
            self._add_row(below, Source(constraint, "", -1.0), reader)
        if above is not None:
            self._add_row(above, Source(constraint), reader)

    def add_conditional(self, constraint: Any, disjuncts: tuple[Any, ...], big_m: BigM | None) -> None:
        """A constraint inside these disjuncts, or one that `gdp.bigm` has written, or both."""
        own = () if big_m is None else big_m.disjuncts
        if not _is_ruled_out(disjuncts + own):
            first = len(self.draft.sources)
            self.add_constraint(constraint)
            self._make_conditional(first, disjuncts[-1:] + own, big_m is not None and big_m.given and not disjuncts)

    def add_logical(self, component: Any, disjuncts: tuple[Any, ...]) -> None:
        """A disjunction, a logical constraint, or a disjunct, which is chosen only if the one around it is."""
        source = Source(component)
        if component.ctype is Disjunct:
            terms = self.robust_reader.terms(component.binary_indicator_var)
            if disjuncts:
                self.robust_reader.add(disjuncts[-1].binary_indicator_var, -1.0, terms)
                self.draft.add_row(terms, source)
        elif not _is_ruled_out(disjuncts):
            if component.ctype is Disjunction:
                row = self.draft.add_row(self.logic.disjunction(component), source, equal=bool(component.xor))
            else:
                row = self.draft.add_row(self.logic.proposition(component), source)
            self._make_conditional(row, disjuncts[-1:])

    def _make_conditional(self, first: int, disjuncts: tuple[Any, ...], relaxed: bool = False) -> None:
        """The rows from `first` on count only if these disjuncts are chosen."""
        indicators = [own.binary_indicator_var for own in disjuncts if not own.binary_indicator_var.fixed]
        if indicators and not any(indicator.is_continuous() for indicator in indicators):
            columns = [self.table.column_of(indicator) for indicator in indicators]
            places = tuple(bisect_left(self.table.variable_columns, column) for column in columns)
            self.draft.conditions |= dict.fromkeys(range(first, len(self.draft.sources)), Condition(places, relaxed))
        elif indicators and disjuncts[0].active:
            raise InputError(f"the indicator of '{disjuncts[0].name}' has been made continuous. Keep it binary.")

    def add_bounds(self, declared: list[Any]) -> None:
        """An active row may also use a variable of an inactive block, or of another model."""
        skipped = {id(None), *map(id, self.uncertainty.parameters)}
        adjustable = [entry.component for entry in self.stages.adjustable]
        variables = declared + adjustable + self.table.components
        used = self.table.component_columns
        special = self.state_ids | self.stages.nominal_only
        known: dict[tuple[Any, ...] | None, tuple[float, float, bool]] = {}  # most are declared as some other is
        for key, variable in dict(zip(map(id, variables), variables)).items():
            if key in skipped:
                continue
            kind = None
            if key not in special and variable.__class__ is VarData:
                lower, upper = variable._lb, variable._ub  # `lower` and `upper` would ask the domain for its own
                if lower.__class__ in native_types and upper.__class__ in native_types:
                    kind = lower, upper, id(variable.domain), key in used
            if (bounds := known.get(kind)) is None:
                rows = len(self.draft.sources)
                try:
                    bounds = *self._bounds(variable), _is_integer(variable)
                except Unreadable as fault:
                    raise InputError(f"a bound of variable '{variable.name}' {fault}") from None
                if kind is not None and rows == len(self.draft.sources):
                    known[kind] = bounds
            self.bounds[key] = bounds

    def _bounds(self, variable: Any) -> tuple[float, float]:
        """The variable's certain bounds. An uncertain or contradictory one becomes a row, as do all of a state's,
        and those of a second-stage variable that count only at the nominal parameters."""
        if variable.ctype is pyo.BooleanVar:
            return 0.0, 1.0
        lower_parts, upper_parts = bounds_of(variable)
        if id(variable) in self.state_ids and is_defined_by_bounds(variable):
            [value, *_] = [part for part in lower_parts if any(part is other for other in upper_parts)]
            self._add_bound_row(value, Source(variable, ".ub"), equal=True)
            lower_parts, upper_parts = (tuple(part for part in own if part is not value) for own in bounds_of(variable))
        lower = -self._tightest(variable, lower_parts, -1.0)
        upper = self._tightest(variable, upper_parts, 1.0)
        used = id(variable) in self.table.component_columns
        if used and not variable.is_continuous():
            if not variable.is_integer():
                raise InputError(
                    f"variable '{variable.name}' has a domain that is neither an interval nor a range of integers. "
                    "Choose among its values with binary variables."
                )
            lower = -((tolerances.WHOLE_NUMBER - lower) // 1) if math.isfinite(lower) else lower
            upper = (upper + tolerances.WHOLE_NUMBER) // 1 if math.isfinite(upper) else upper
        relaxed = id(variable) in self.sees and id(variable) in self.stages.nominal_only
        varies = used and (relaxed or id(variable) in self.state_ids)
        if varies and lower == upper:
            self._add_bound_row(lower, Source(variable, ".ub"), equal=id(variable) not in self.state_ids)
            if id(variable) in self.state_ids:
                self._add_bound_row(lower, Source(variable, ".lb", -1.0))
            return -math.inf, math.inf
        if varies:
            self._add_bound_row(lower, Source(variable, ".lb", -1.0))
            lower = -math.inf
        if varies or (used and lower > upper):
            self._add_bound_row(upper, Source(variable, ".ub"))
            upper = math.inf
        return lower, upper

    def _tightest(self, variable: Any, parts: tuple[Any, ...], sign: float) -> float:
        """The least of sign * bound, over the bounds that are certain."""
        tightest = math.inf
        for part in parts:
            if part.__class__ not in native_numeric_types:
                terms = self._reader_for(variable).terms(part)
                if is_uncertain(terms) or not is_constant(terms):
                    self._add_bound_row(part, Source(variable, ".ub" if sign > 0 else ".lb", sign))
                    continue
                part = terms.get(0, 0.0)
            if math.isnan(part):
                raise Unreadable("is NaN. Give it a number, or None for no bound.")
            tightest = min(tightest, sign * float(part))
        return tightest if tightest < tolerances.NO_LIMIT else math.inf

    def _add_bound_row(self, bound: Any, source: Source, equal: bool = False) -> None:
        reader = self._reader_for(source.component)
        terms = _less_limit(reader, reader.terms(source.component), source.component, bound)
        self._add_row(terms, source, reader, equal)

    def _add_row(self, terms: Terms, source: Source, reader: Reader, equal: bool = False) -> None:
        """`terms` hold body - limit."""
        sign = -1 if source.sign < 0 else 1
        if equal or sign * terms.get(0, 0.0) != -math.inf:  # or else it is no limit at all
            self.draft.add_row(terms, source, equal, reader is self.nominal_reader, sign)

    def finish(self, convex: bool | None, undivided: Container[int]) -> Model:
        for place, variable in enumerate(self.table.components):
            if variable is not None:
                key = id(variable)
                lower, upper, integer = self.bounds.get(key) or (-math.inf, math.inf, _is_integer(variable))
                start = math.nan if (value := variable.value) is None else value
                self.draft.declared[place] = Declaration(lower, upper, start, integer, key in self.state_ids)
                if key in self.sees:
                    self.draft.waiting[place] = self.sees[key]
        sense = 1 if self.draft.sources[OBJECTIVE].component.is_minimizing() else -1
        return self.draft.freeze(sense, convex, undivided)


def _is_integer(variable: Any) -> bool:
    return variable.ctype is pyo.BooleanVar or not variable.is_continuous()


def _is_ruled_out(disjuncts: tuple[Any, ...]) -> bool:
    return any(own.binary_indicator_var.fixed and own.binary_indicator_var.value == 0 for own in disjuncts)


def _less_limit(reader: Reader, terms: Terms, body: Any, limit: Any) -> Terms:
    """Take the limit from `terms`, which hold the body and are used up."""
    if limit.__class__ in native_numeric_types:
        add_constant(terms, -float(limit))
    else:
        reader.add(limit, -1.0, terms)
    if len(terms) == 1 and terms.get(0):
        allowance = tolerances.FEASIBLE * (_gross(reader, body) + _gross(reader, limit)) / 2
        if abs(terms[0]) <= allowance < math.inf:
            return {}  # every variable is fixed, and the row holds to the feasibility tolerance
    return terms


def _gross(reader: Reader, side: Any) -> float:
    """The size of a constant side before its terms cancel."""
    parts = side.args if isinstance(side, pe.SumExpression) else [side]
    return sum(abs(reader.terms(part).get(0, 0.0)) for part in parts)


def _agree(below: Terms | None, above: Terms) -> bool:
    """The constants are compared first, since they mostly differ."""
    return below is not None and below.get(0, 0.0) == above.get(0, 0.0) and below == above
