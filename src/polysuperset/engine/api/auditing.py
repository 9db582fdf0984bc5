"""`audit`: the worst-case violations at the model's current point.

A row that is affine in its parameters is evaluated by Pyomo's own algebra, not the solver's.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyomo.core.expr as pe
import pyomo.environ as pyo

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.reader import deep_recursion
from polysuperset.engine.api.ambiguity import check_parameters_are_used
from polysuperset.engine.api.audit_search import Entry, Recourse, read_recourse, searched_entries
from polysuperset.engine.api.audit_second_stage import second_stage_entries, solved_again
from polysuperset.engine.model.components import BLOCKS, bounds_of, check_model, relation_of, stated_constraints
from polysuperset.engine.model.pair_reading import read_uncertainty
from polysuperset.engine.model.pairs import Uncertainty
from polysuperset.engine.results.result import Result
from polysuperset.errors import InputError

COLUMNS = {"violation": float, "relative_violation": float, "worst_case": object, "proven": bool}


def audit(model: Any, uncertainty: Any, *, states: Any = None, result: Result | None = None) -> pd.DataFrame:
    """A row for each uncertain constraint or variable bound, indexed by its name, at the variables' current values.

    `violation` is the worst over the sets, in the constraint's units; positive is violated. `relative_violation`
    divides it by the size of the constraint's sides. `worst_case` maps the parameters' names to where it occurs.
    `proven` says that no parameters are worse; otherwise the violation is only the largest that a search found.

    Args:
        model: a ConcreteModel whose variables have values. It is left as it was.
        uncertainty: pairs (parameters, set), as for `solve`.
        states: variables that are solved for at each value of the parameters. Their equations are violated only where
            they have no solution.
        result: supplies the decision in place of the current values, with its rules and states. A second stage that
            has no rule is solved again, and its rows report 0 if it is proven to be always feasible.
    """
    check_model(model)
    pairs = read_uncertainty(model, uncertainty)
    check_parameters_are_used(model, pairs)
    if pairs.is_unbounded.any():
        raise InputError(
            f"'{pairs.names[pairs.is_unbounded.argmax()]}' is random with an unbounded support, so it has no worst "
            "case to audit. Use ps.simulate on samples, or pass a bounded set."
        )
    solved = solved_again(model, pairs, result)
    recourse = solved or read_recourse(model, pairs, states, result)
    evaluator = _Evaluator(pairs, recourse)
    rows: dict[str, Entry | None] = {}
    left_over = {}
    solved_for = {}
    second_stage = set() if solved is None else set(map(id, recourse.variables))
    with deep_recursion():
        for name, component, sides in _relations(model, recourse):
            if second_stage and any(id(own) in second_stage for pair in sides for own in _variables_in(pair)):
                rows[name] = None
                solved_for[name] = component, sides
            elif any(evaluator.is_uncertain(side) for pair in sides for side in pair):
                try:
                    cases = [_worst(pairs, *(evaluator.affine(name, side) for side in pair)) for pair in sides]
                    rows[name] = max(cases, key=lambda case: case[0])
                except NotAffine:
                    rows[name] = None
                    left_over[id(component)] = component
    searched = searched_entries(list(left_over.values()), pairs, recourse) if left_over else {}
    if solved_for and result is not None:
        searched |= second_stage_entries(model, solved_for, pairs, recourse, result)
    table = {name: entry or searched[name] for name, entry in rows.items() if entry or name in searched}
    return pd.DataFrame(list(table.values()), list(table), list(COLUMNS)).rename_axis("constraint").astype(COLUMNS)


def _variables_in(sides: tuple[Any, Any]) -> Iterator[Any]:
    return (own for side in sides if hasattr(side, "is_expression_type") for own in pe.identify_variables(side))


def _relations(model: Any, recourse: Recourse) -> Iterator[tuple[str, Any, list[tuple[Any, Any]]]]:
    """The name and the component of each constraint and bound, with pairs (left, right) that mean left <= right."""
    for constraint, disjuncts in stated_constraints(model):
        if not all(_is_chosen(disjunct, recourse) for disjunct in disjuncts):
            continue
        relation = relation_of(constraint)
        lower = relation.upper if relation.equal else relation.lower
        sides = [(lower, relation.body), (relation.body, relation.upper)]
        yield constraint.name, constraint, [pair for pair in sides if pair[0] is not None and pair[1] is not None]
    varying_ids = set(map(id, recourse.variables))
    for variable in model.component_data_objects(pyo.Var, active=True, descend_into=BLOCKS):
        lower_parts, upper_parts = bounds_of(variable)
        has_expression = any(hasattr(part, "is_expression_type") for part in (*lower_parts, *upper_parts))
        if has_expression or id(variable) in varying_ids:
            yield f"{variable.name}.lb", variable, [(part, variable) for part in lower_parts]
            yield f"{variable.name}.ub", variable, [(variable, part) for part in upper_parts]


def _is_chosen(disjunct: Any, recourse: Recourse) -> bool:
    indicator = disjunct.binary_indicator_var
    if any(own is indicator for own in recourse.variables):
        raise InputError(
            f"'{disjunct.indicator_var.name}' is in the second stage, so its constraints need not hold on the whole "
            "set, and cannot be audited one by one. Use ps.simulate on samples of the set."
        )
    value = recourse.values.get(id(indicator), indicator.value)
    if value is None:
        raise InputError(f"'{disjunct.indicator_var.name}' has no value. Solve the model first, or set it.")
    return bool(value > 0.5)


class NotAffine(Exception):
    """A parameter enters an expression nonlinearly, or through a variable that follows it."""


@dataclass(frozen=True, kw_only=True)
class _Affine:
    """constant + the sum of slopes[k] * u[k]."""

    constant: float
    slopes: dict[int, float]
    size: float  # of the certain terms, which `constant` understates when they cancel

    def times(self, factor: float) -> "_Affine":
        slopes = {number: factor * slope for number, slope in self.slopes.items()} if factor else {}
        return _Affine(constant=factor * self.constant, slopes=slopes, size=abs(factor) * self.size)


def _number(value: Any) -> _Affine:
    return _Affine(constant=float(value), slopes={}, size=abs(float(value)))


class _Evaluator:
    """Swaps the roles: variables become numbers, and parameters the unknowns. Each subexpression is met once."""

    def __init__(self, uncertainty: Uncertainty, recourse: Recourse) -> None:
        self._varying = set(map(id, recourse.variables))
        self._given = recourse.values
        self._numbers = {id(parameter): number for number, parameter in enumerate(uncertainty.parameters)}
        self._uncertain: dict[int, tuple[Any, bool]] = {}  # holding each node keeps its id from being reused
        self._values: dict[int, _Affine] = {}

    def is_uncertain(self, node: Any) -> bool:
        if not _is_expression(node):
            return id(node) in self._numbers or id(node) in self._varying
        if id(node) not in self._uncertain:
            self._uncertain[id(node)] = node, sum(map(self.is_uncertain, node.args)) > 0
        return self._uncertain[id(node)][1]

    def affine(self, name: str, side: Any) -> _Affine:
        self.is_uncertain(side)
        try:
            value = self._value(side)
        except _NoValue as missing:
            raise InputError(f"'{missing}' in '{name}' has no value. Solve the model first, or set it.") from None
        except (ValueError, TypeError, ArithmeticError) as error:
            raise InputError(f"constraint '{name}' cannot be evaluated at the current point ({error}).") from None
        if np.isnan(value.constant) or not np.isfinite(list(value.slopes.values())).all():
            raise InputError(f"constraint '{name}' contains a NaN at the current point. Correct the data or the point.")
        return value

    def _value(self, node: Any) -> _Affine:
        if id(node) in self._numbers:
            return _Affine(constant=0.0, slopes={self._numbers[id(node)]: 1.0}, size=0.0)
        if id(node) in self._varying:
            raise NotAffine
        if not _is_expression(node):
            value = self._given.get(id(node), node(exception=False) if callable(node) else node)
            if value is None:
                raise _NoValue(node.name)
            return _number(value)
        if id(node) not in self._values:
            self._values[id(node)] = self._operation(node)
        return self._values[id(node)]

    def _operation(self, node: Any) -> _Affine:
        if isinstance(node, pe.Expr_ifExpression) and not self.is_uncertain(node.args[0]):
            return self._value(node.args[1 if self._value(node.args[0]).constant else 2])
        parts = [self._value(argument) for argument in node.args]
        if node.is_named_expression_type() or isinstance(node, pe.SumExpression):
            slopes: dict[int, float] = {}
            for part in parts:
                for number, slope in part.slopes.items():
                    slopes[number] = slopes.get(number, 0.0) + slope
            constant = sum(part.constant for part in parts)
            return _Affine(constant=constant, slopes=slopes, size=sum(part.size for part in parts))
        if isinstance(node, pe.NegationExpression):
            return parts[0].times(-1)
        if not any(part.slopes for part in parts):
            return _number(node._apply_operation([part.constant for part in parts]))
        if isinstance(node, pe.ProductExpression) and not all(part.slopes for part in parts):
            varying, steady = parts if parts[0].slopes else parts[::-1]
            return varying.times(steady.constant)
        if isinstance(node, pe.DivisionExpression) and not parts[1].slopes:
            return parts[0].times(1 / parts[1].constant)
        if isinstance(node, pe.PowExpression) and not parts[1].slopes and parts[1].constant == 1:
            return parts[0]
        raise NotAffine


class _NoValue(Exception):
    """Its argument is the name of the component that has none."""


def _is_expression(node: Any) -> bool:
    return hasattr(node, "is_expression_type") and node.is_expression_type()


def _worst(uncertainty: Uncertainty, left: _Affine, right: _Affine) -> Entry:
    """The entries of a row of the table, for left <= right."""
    by_pair: dict[int, dict[int, float]] = {}
    for number in left.slopes | right.slopes:
        pair = int(np.searchsorted(uncertainty.starts, number, "right")) - 1
        slope = left.slopes.get(number, 0.0) - right.slopes.get(number, 0.0)
        by_pair.setdefault(pair, {})[number - uncertainty.starts[pair]] = slope
    terms = [left.constant, -right.constant]
    worst_case: dict[str, float] = {}
    for pair, direction in by_pair.items():
        whole = uncertainty.pairs[pair].region
        if not whole.convex and whole.points is None:
            raise NotAffine
        coordinate_projection = None
        if whole.dim > max(tolerances.LARGE_SET, 2 * len(direction)):
            coordinate_projection = whole.marginal(np.array(list(direction)))
        coordinates = range(whole.dim) if coordinate_projection is None else list(direction)
        slopes = np.array([direction.get(coordinate, 0.0) for coordinate in coordinates])
        u = (whole if coordinate_projection is None else coordinate_projection).exact_support(slopes)
        terms += list(slopes * u)
        names = [uncertainty.names[uncertainty.starts[pair] + coordinate] for coordinate in coordinates]
        worst_case |= dict(zip(names, u.tolist()))
    violation = float(sum(terms))
    size = max(np.abs(terms).sum(), left.size, right.size) / 2
    return violation, violation / size if size else 0.0, worst_case, True
