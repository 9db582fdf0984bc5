"""Pyomo expressions evaluated by Pyomo's own operations, at values that are not written into the model."""

import math
from collections.abc import Callable, Container
from typing import Any, NamedTuple

import numpy as np
import pyomo.core.expr as pe
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.gdp.disjunct import AutoLinkedBooleanVar

EDGE = 1e-9  # of its terms: an operand that is this near a function's domain is outside only by rounding

BATCH_SHARE = 0.02  # of some points: an expression that is wanted at more is evaluated at them all

Point = Callable[[int], Any]  # the id of a parameter, or of a variable that follows the parameters -> its value


class Cases(NamedTuple):
    """Several points, each given by the values of some parameters."""

    given: list[dict[int, float]]  # by id
    otherwise: Point  # for any other value

    def everywhere(self, key: int) -> Any:
        """A `Point` whose values are arrays, with an entry for each case."""
        return np.array([case[key] if key in case else self.otherwise(key) for case in self.given])


class Evaluator:
    """What is the same at every point is evaluated once, and a shared subexpression once at each point.

    Nodes are known by their ids, so the caller must keep each expression alive while it uses the evaluator.
    """

    def __init__(self, values: dict[int, float], varying: Container[int], cases: Cases | None = None) -> None:
        """`values` has those of the variables, by id. A point gives the `varying` ones, and the model all others."""
        self.lookups = 0  # it rises whenever a varying value is used, which tells whether an expression has used any
        self._varying = varying
        self._cases = cases or Cases([], values.__getitem__)
        self._steady: dict[int, Any] = {key: value for key, value in values.items() if key not in varying}
        self._here: dict[int, Any] = {}  # the values that are known at the current point, of those that vary
        self._sizes: dict[int, float] = {}
        self._point: Point | int = values.__getitem__
        self._uses: dict[int, int] = {}
        self._arrays: dict[int, Any] = {}  # as `_here`, at all the cases at once
        self._batched: list[int] = []  # the named expressions that have been evaluated so
        self._batches: list[list[float]] = [[] for _ in self._cases.given]  # for each case, their values

    def move_to(self, point: Point | int) -> None:
        """A number stands for that one of the cases."""
        if point != self._point:
            self._point = point
            self._sizes = {}
            self._here = {}
            if isinstance(point, int):
                self._here.update(self._cases.given[point])
                if self._batched:
                    self._here.update(zip(self._batched, self._batches[point]))

    def value(self, node: Any) -> Any:
        """At the current point. It is NaN where it is undefined, or uses a variable that has no value."""
        if node.__class__ in native_types:
            return node
        key = id(node)
        if key in self._steady:
            return self._steady[key]
        if key in self._here:
            self.lookups += 1
            return self._here[key]
        before = self.lookups
        if key in self._varying:
            self.lookups += 1
            value = (self._cases.otherwise if isinstance(self._point, int) else self._point)(key)
        else:
            value = (_rules.get(node.__class__) or self._rule(node))(self, node)
        (self._steady if self.lookups == before else self._here)[key] = value
        return value

    @staticmethod
    def _rule(node: Any) -> Callable[["Evaluator", Any], Any]:
        rule = Evaluator._operation
        if not node.is_expression_type():
            rule = Evaluator._leaf
        elif isinstance(node, pe.SumExpression):
            rule = Evaluator._sum
        elif isinstance(node, pe.Expr_ifExpression):
            rule = Evaluator._branch
        elif node.is_named_expression_type():
            rule = Evaluator._named
        _rules[node.__class__] = rule
        return rule

    def _sum(self, node: Any) -> Any:
        """Most terms are products of numbers, variables and parameters. A loop takes those quicker than calls."""
        steady = self._steady
        here = self._here
        total = 0.0
        varies = False
        for term in node.args:
            weight = 1.0
            while (kind := term.__class__) in _FACTORED:
                if kind in _NEGATIONS:
                    weight, [term] = -weight, term.args
                    continue
                left, term = term.args
                if left.__class__ is float:
                    weight = weight * left
                elif left.__class__ in native_types:
                    weight = weight * float(left)
                elif (key := id(term)) in steady:
                    weight, term = weight * steady[key], left
                elif key in here:
                    weight, term, varies = weight * here[key], left, True
                else:
                    weight = weight * self.value(left)
            if kind in native_types:
                total = total + weight * term
            elif kind is pe.LinearExpression:  # it holds no other sum, so it is not worth remembering
                total = total + weight * self._sum(term)
            elif (key := id(term)) in steady:
                total = total + weight * steady[key]
            elif key in here:
                total, varies = total + weight * here[key], True
            elif kind is pe.NPV_SumExpression and term.args[0].__class__ in native_types:  # mostly a + b * u
                total = total + weight * self._sum(term)
            else:
                total = total + weight * self.value(term)
        if varies:
            self.lookups += 1
        return total

    def _named(self, node: Any) -> Any:
        """One that many rows use, each at its own worst case, is evaluated at all of those at once if NumPy can."""
        if isinstance(self._point, int):
            uses = self._uses[id(node)] = self._uses.get(id(node), 0) + 1
            if uses == 2 + int(BATCH_SHARE * len(self._batches)):
                self._add_batch(node)
        return self.value(node.expr)

    def _add_batch(self, node: Any) -> None:
        state = self._point, self._here
        self._point, self._here = self._cases.everywhere, self._arrays
        try:
            values = np.broadcast_to(self.value(node.expr), len(self._batches))
        except (ValueError, TypeError):
            return
        finally:
            self._point, self._here = state
        if np.isfinite(values).all():
            self._batched.append(id(node))
            for batch, value in zip(self._batches, values.tolist()):
                batch.append(value)

    def _branch(self, node: Any) -> Any:
        """The other one need not have a value."""
        return self.value(node.args[1 if self.value(node.args[0]) else 2])

    def _operation(self, node: Any) -> Any:
        operands = [operand if operand.__class__ in native_types else self.value(operand) for operand in node.args]
        try:
            value = node._apply_operation(operands)
        except (ValueError, TypeError, ArithmeticError):
            value = None
        return self._at_the_edge(node, operands) if value is None or value.__class__ is complex else value

    def _leaf(self, node: Any) -> Any:
        if isinstance(node, AutoLinkedBooleanVar):
            return self.value(node.get_associated_binary()) > 0.5
        value = pyo.value(node, exception=False)
        return math.nan if value is None else value

    def _at_the_edge(self, node: Any, operands: list[Any]) -> Any:
        """An operation that has failed, such as sqrt(-1e-17). Overflow is raised, since it proves nothing."""
        if any(isinstance(operand, np.ndarray) for operand in operands):
            raise TypeError("Pyomo's functions take one number at a time")
        if node.is_logical_type():
            return node._apply_operation([bool(operand) for operand in operands])
        step = EDGE * self.size(node.args[0])
        for first in (operands[0] + step, operands[0] - step, operands[0]):
            try:
                value = node._apply_operation([first, *operands[1:]])
            except (ValueError, TypeError, ZeroDivisionError):
                continue
            if value.__class__ is not complex:
                return value
        return math.nan

    def size(self, node: Any) -> float:
        """The sum of its unsigned terms, against which rounding and the solvers' errors are measured."""
        if node.__class__ in native_types or not node.is_expression_type():
            return abs(self.value(node))
        if id(node) not in self._sizes:
            size = abs(self.value(node))
            if node.is_named_expression_type() or isinstance(node, _ADDITIVE):
                size = sum(self.size(argument) for argument in node.args)
            elif isinstance(node, pe.ProductExpression):
                size = self.size(node.args[0]) * self.size(node.args[1])
            elif isinstance(node, pe.DivisionExpression) and self.value(node.args[1]):
                size = self.size(node.args[0]) / abs(self.value(node.args[1]))
            self._sizes[id(node)] = size
        return self._sizes[id(node)]


_rules: dict[type, Callable[[Evaluator, Any], Any]] = {}  # by the class of a node
_NEGATIONS = {pe.NegationExpression, pe.NPV_NegationExpression}
_FACTORED = {pe.MonomialTermExpression, pe.ProductExpression, pe.NPV_ProductExpression, *_NEGATIONS}
_ADDITIVE = (pe.SumExpression, pe.NegationExpression, pe.AbsExpression, MaxExpression, MinExpression)
