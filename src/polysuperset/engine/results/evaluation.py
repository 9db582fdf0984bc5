"""Pyomo expressions evaluated by Pyomo's own operations, at values that are not written into the model."""

import math
from collections import Counter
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


class OneOf(NamedTuple):
    """A point among several."""

    value_of: Point
    everywhere: Point  # gives an array, with an entry for each of those
    number: int
    total: int


class Evaluator:
    """What is the same at every point is evaluated once, and a shared subexpression once at each point.

    Nodes are known by their ids, so the caller must keep each expression alive while it uses the evaluator.
    """

    def __init__(self, values: dict[int, float], varying: Container[int]) -> None:
        """`values` has those of the variables, by id. A point gives the `varying` ones, and the model all others."""
        self.lookups = 0  # of varying values so far, which tells whether an expression has used any
        self._varying = varying
        self._steady: dict[int, Any] = {key: value for key, value in values.items() if key not in varying}
        self._here: dict[int, Any] = {}
        self._sizes: dict[int, float] = {}
        self._point: Point = values.__getitem__
        self._among: OneOf | None = None
        self._uses: Counter[int] = Counter()
        self._batches: dict[int, list[float]] = {}  # of named expressions, at all the points that `_among` is one of

    def move_to(self, point: Point | OneOf) -> None:
        """Every `OneOf` must be among the same points."""
        self._among = among = point if isinstance(point, OneOf) else None
        value_of = point.value_of if isinstance(point, OneOf) else point
        if value_of != self._point:
            self._point = value_of
            self._here = {key: values[among.number] for key, values in self._batches.items()} if among else {}
            self._sizes = {}

    def value(self, node: Any) -> Any:
        """At the current point. It is NaN where it is undefined, or uses a variable that has no value."""
        if node.__class__ in native_types:
            return node
        key = id(node)
        if key in self._steady:
            return self._steady[key]
        if key in self._varying:
            self.lookups += 1
            return self._point(key)
        if key in self._here:
            self.lookups += 1
            return self._here[key]
        before = self.lookups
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
        varying = self._varying
        here = self._here
        total = 0.0
        for term in node.args:
            weight = 1.0
            while term.__class__ in _FACTORED:
                if term.__class__ in _NEGATIONS:
                    weight, [term] = -weight, term.args
                    continue
                left, right = term.args
                if left.__class__ in native_types:
                    weight, term = weight * float(left), right
                elif id(right) in steady:
                    weight, term = weight * steady[id(right)], left
                elif id(left) in steady:
                    weight, term = weight * steady[id(left)], right
                elif id(right) in varying:
                    self.lookups += 1
                    weight, term = weight * self._point(id(right)), left
                else:
                    break
            key = id(term)
            if key in steady:
                total = total + weight * steady[key]
            elif key in varying:
                self.lookups += 1
                total = total + weight * self._point(key)
            elif key in here:
                self.lookups += 1
                total = total + weight * here[key]
            elif term.__class__ in native_types:
                total = total + weight * term
            elif term.__class__ is pe.LinearExpression:  # it holds no other sum, so it is not worth remembering
                total = total + weight * self._sum(term)
            else:
                total = total + weight * self.value(term)
        return total

    def _named(self, node: Any) -> Any:
        """One that many rows use, each at its own worst case, is evaluated at all of those at once if NumPy can."""
        among = self._among
        if among is not None:
            self._uses[id(node)] += 1
            if self._uses[id(node)] == 2 + int(BATCH_SHARE * among.total):
                values = self._everywhere(node.expr, among)
                if values is not None:
                    self._batches[id(node)] = values
        return self.value(node.expr)

    def _everywhere(self, expression: Any, among: OneOf) -> list[float] | None:
        state = self._among, self._point, self._here
        self._among, self._point, self._here = None, among.everywhere, {}
        try:
            values = np.broadcast_to(self.value(expression), among.total)
        except (ValueError, TypeError):
            return None
        finally:
            self._among, self._point, self._here = state
        return values.tolist() if np.isfinite(values).all() else None

    def _branch(self, node: Any) -> Any:
        """The other one need not have a value."""
        return self.value(node.args[1 if self.value(node.args[0]) else 2])

    def _operation(self, node: Any) -> Any:
        operands = list(map(self.value, node.args))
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
