"""Disjunctions and logical constraints, as linear rows in binary variables."""

import math
from collections.abc import Iterator
from typing import Any

import pyomo.core.expr.logical_expr as le
import pyomo.environ as pyo
from pyomo.gdp import Disjunct
from pyomo.gdp.disjunct import AutoLinkedBooleanVar

from polysuperset.engine.algebra.reader import Reader, Unreadable, brief
from polysuperset.engine.algebra.terms import Terms, accumulate, is_constant, nonzero
from polysuperset.engine.model.components import LOGIC
from polysuperset.engine.model.draft import Draft
from polysuperset.engine.model.model import Source
from polysuperset.errors import InputError


def logical_components(block: Any, disjuncts: tuple[Any, ...] = ()) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Each active disjunction, logical constraint and disjunct, with the disjuncts that enclose it."""
    for component in block.component_data_objects(LOGIC, active=True):
        yield component, disjuncts
        if component.ctype is Disjunct:
            yield from logical_components(component, (*disjuncts, component))


class Logic:
    """The truth of a proposition is an affine expression that is 0 or 1. Each connective gets a binary variable."""

    def __init__(self, draft: Draft, reader: Reader, sees: dict[int, tuple[int, ...]]) -> None:
        """`sees` has the parameters that each second-stage variable waits for, by its id."""
        self._draft = draft
        self._reader = reader
        self._sees = sees
        self._known: dict[int, Terms] = {}
        self._waits: dict[int, tuple[int, ...]] = {}  # by column

    def disjunction(self, disjunction: Any) -> Terms:
        """An expression that must be zero if it is exclusive, and otherwise at most zero."""
        terms = {0: 1.0}
        for disjunct in disjunction.disjuncts:
            if not (disjunct.active or disjunct.binary_indicator_var.fixed or disjunct.transformation_block):
                raise InputError(
                    f"the disjunct '{disjunct.name}' is deactivated, but its indicator_var is not fixed. "
                    "Fix that at False, or activate the disjunct."
                )
            self._reader.add(disjunct.binary_indicator_var, -1.0, terms)
        return terms

    def proposition(self, constraint: Any) -> Terms:
        """An expression that must be at most zero."""
        return _negated(self._truth(constraint.expr, Source(constraint, sign=0.0)))

    def _truth(self, node: Any, source: Source) -> Terms:
        if not hasattr(node, "is_expression_type"):
            return {0: float(bool(node))}
        if id(node) not in self._known:
            is_leaf = not node.is_expression_type()
            self._known[id(node)] = self._leaf(node, source) if is_leaf else self._connective(node, source)
        return self._known[id(node)]

    def _leaf(self, node: Any, source: Source) -> Terms:
        if isinstance(node, AutoLinkedBooleanVar):
            return self._variable(node.get_associated_binary())
        if getattr(node, "ctype", None) is not pyo.BooleanVar:
            return self._constant(node, (0, 1))
        if node.fixed and node.value is None:
            raise Unreadable(f"uses '{node.name}', which is fixed but has no value. Fix it at True or False.")
        terms = {0: float(node.value)} if node.fixed else self._variable(node)
        if node.get_associated_binary() is not None:  # a transformation has stood it in for this one elsewhere
            tie = dict(terms)
            self._reader.add(node.get_associated_binary(), -1.0, tie)
            self._draft.add_row(tie, source, equal=True)
        return terms

    def _variable(self, node: Any) -> Terms:
        terms = self._reader.terms(node) if node.ctype is pyo.Var else {self._draft.table.column_of(node): 1.0}
        self._waits.update(dict.fromkeys(terms, self._sees.get(id(node), ())))
        return terms

    def _constant(self, node: Any, allowed: tuple[int, ...] = ()) -> Terms:
        terms = nonzero(self._reader.terms(node))
        if not is_constant(terms) or (allowed and terms.get(0, 0) not in allowed):
            raise Unreadable(f"uses '{brief(node)}' where only a certain constant can stand. Restate it with binaries.")
        return terms

    def _connective(self, node: Any, source: Source) -> Terms:
        if node.is_named_expression_type():
            return self._truth(node.expr, source)
        counting = isinstance(node, le.AtLeastExpression | le.AtMostExpression | le.ExactlyExpression)
        count = self._constant(node.args[0]).get(0, 0.0) if counting else 0.0

        def operands() -> list[Terms]:
            return [self._truth(argument, source) for argument in node.args[counting:]]

        match node:
            case le.NotExpression():
                return _negated(operands()[0])
            case le.AndExpression():
                return self._between(node.nargs(), math.inf, operands(), source)
            case le.OrExpression():
                return self._between(1, math.inf, operands(), source)
            case le.ImplicationExpression():
                premise, conclusion = operands()
                return self._between(1, math.inf, [_negated(premise), conclusion], source)
            case le.XorExpression():
                return self._between(1, 1, operands(), source)
            case le.EquivalenceExpression():
                return _negated(self._between(1, 1, operands(), source))
            case le.AtLeastExpression():
                return self._between(count, math.inf, operands(), source)
            case le.AtMostExpression():
                return self._between(0, count, operands(), source)
            case le.ExactlyExpression():
                return self._between(count, count, operands(), source)
        raise Unreadable(
            f"contains {brief(node)}, which is not a proposition in Boolean variables. "
            "Put such a condition in a Disjunct, and use its indicator_var."
        )

    def _between(self, least: float, most: float, operands: list[Terms], source: Source) -> Terms:
        """The truth of: from `least` to `most` of the operands are true."""
        terms = self._at_least(math.ceil(least), operands, source)
        if most < len(operands):
            accumulate(terms, self._at_least(math.floor(most) + 1, operands, source), -1.0)
        return terms

    def _at_least(self, k: int, operands: list[Terms], source: Source) -> Terms:
        """A binary z with  k z <= sum <= k - 1 + (n - k + 1) z,  for n operands."""
        if not 0 < k <= len(operands):
            return {0: float(k <= 0)}
        total: Terms = {}
        for operand in operands:
            accumulate(total, operand, 1.0)
        sees = tuple(sorted({number for column in total for number in self._waits.get(column, ())}))
        [column] = self._draft.variable(self._draft.add_variable(sees=sees, lower=0, upper=1, integer=True))
        self._waits[column] = sees
        above = {column: float(k)}
        accumulate(above, total, -1.0)
        below = {0: 1.0 - k, column: k - 1.0 - len(operands)}
        accumulate(below, total, 1.0)
        self._draft.add_row(above, source)
        self._draft.add_row(below, source)
        return {column: 1.0}


def _negated(truth: Terms) -> Terms:
    terms = {0: 1.0}
    accumulate(terms, truth, -1.0)
    return terms
