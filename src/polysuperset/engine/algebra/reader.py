"""Turn Pyomo expressions into sums of (coefficient, uncertain parameter, basis column)."""

import math
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.core.expr as pe
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from polysuperset.engine import limits, tolerances
from polysuperset.engine.algebra.functions import FUNCTIONS
from polysuperset.engine.algebra.templates import Operation
from polysuperset.engine.algebra.terms import (
    STRIDE,
    Terms,
    TermTable,
    accumulate,
    add_constant,
    is_constant,
    is_uncertain,
    scaled,
)

DEEPEST_EXPRESSION = 1_000_000  # Python's recursion limit while reading
NODES_BETWEEN_CLOCKS = 4096  # a few milliseconds of reading

Handler = Callable[["Reader", Any, float, Terms], None]
_handlers: dict[type, Handler] = {}  # by the class of a node. Bound methods would leave each reader to the collector.
_PRODUCTS = {pe.MonomialTermExpression, pe.ProductExpression, pe.NPV_ProductExpression}
_NEGATIONS = {pe.NegationExpression, pe.NPV_NegationExpression}
_FACTORED = _PRODUCTS | _NEGATIONS
_LINEAR = pe.LinearExpression
_DATA_SUM = pe.NPV_SumExpression
_recursion_lock = threading.Lock()
_recursion_limits: list[int] = []  # the limit that each reader now at work found


class Unreadable(Exception):
    """The end of a sentence whose subject, the component being read, the caller supplies."""


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Models built in a loop nest thousands deep. The reader recurses in pure Python, which needs no C stack."""
    with _recursion_lock:
        _recursion_limits.append(sys.getrecursionlimit())
        sys.setrecursionlimit(max(sys.getrecursionlimit(), DEEPEST_EXPRESSION))
    try:
        yield
    finally:
        with _recursion_lock:
            sys.setrecursionlimit(_recursion_limits.pop())


def brief(expression: Any) -> str:
    text = str(expression)
    return text if len(text) <= 80 else text[:77] + "..."


class Reader:
    """Reads expressions into a `TermTable`. Each shared subexpression is walked at most twice."""

    def __init__(self, parameters: Iterable[Any], table: TermTable, first: int = 0) -> None:
        """`parameters` are the uncertain ones, numbered from `first`. Any other is read as its value."""
        self.table = table
        self.numbers: dict[int, float] = {}  # the certain parameters and fixed variables that have been met, by id
        self.used_pyomo = False  # to evaluate some operation, such as an external function
        self._keys = {id(parameter): STRIDE * (1 + k) for k, parameter in enumerate(parameters, first)}
        self._visited: dict[int, Any] = {}  # holding each node keeps its id from being reused
        self._remembered: dict[int, Terms] = {}
        self._short: dict[int, list[tuple[int, float]]] = {}  # the terms of short named expressions with no constant
        self._limits = limits.current()

    def terms(self, expression: Any) -> Terms:
        out: Terms = {}
        if expression.__class__ is _LINEAR:
            self._add_each(expression.args, 1.0, out)
        else:
            self.add(expression, 1.0, out)
        return out

    def add(self, node: Any, factor: float, out: Terms) -> None:
        """Add factor * node to `out`."""
        key = self._keys.get(id(node))
        if key is not None:
            out[key] = out.get(key, 0.0) + factor
        else:
            (_handlers.get(node.__class__) or self._handler(node))(self, node, factor, out)

    @staticmethod
    def _handler(node: Any) -> Handler:
        kinds = (
            (pe.LinearExpression, Reader._sum),  # it holds no other sum, so walking it again costs no more than a copy
            (pe.SumExpression, _shared(Reader._sum)),
            (pe.ProductExpression, Reader._product),
            (pe.NegationExpression, Reader._negation),
            (pe.DivisionExpression, _shared(Reader._division)),
            (pe.PowExpression, _shared(Reader._power)),
            (MaxExpression, _shared(Reader._extremum)),
            (MinExpression, _shared(Reader._extremum)),
            (pe.UnaryFunctionExpression, _shared(Reader._function)),
        )
        handler: Handler
        if not hasattr(node, "is_expression_type"):
            handler = Reader._number
        elif node.is_named_expression_type():
            handler = Reader._named_expression
        elif node.is_expression_type():
            handler = next((method for kind, method in kinds if isinstance(node, kind)), Reader._other)
        elif node.is_variable_type():
            handler = Reader._variable
        else:
            handler = Reader._unknown if node.is_potentially_variable() else Reader._constant
        _handlers[node.__class__] = handler
        return handler

    def _number(self, node: Any, factor: float, out: Terms) -> None:
        try:
            add_constant(out, factor * float(node))
        except (TypeError, ValueError):
            raise Unreadable(f"contains {node!r}, which is not a real number. Correct the data.") from None

    def _constant(self, node: Any, factor: float, out: Terms) -> None:
        value = node(exception=False)
        if isinstance(value, str) or getattr(value, "ndim", None):
            raise Unreadable(f"uses '{brief(node)}', whose value {value!r} is not a real number. Correct the data.")
        if value is None or value != value:
            state = "has no value" if value is None else "is NaN"
            raise Unreadable(f"uses '{brief(node)}', which {state}. Give it a finite value.")
        self._number(value, factor, out)
        self._visited[id(node)] = node
        self.numbers[id(node)] = float(value)

    def _unknown(self, node: Any, factor: float, out: Terms) -> None:
        kind = getattr(node, "ctype", type(node)).__name__
        advice = 'Apply TransformationFactory("core.expand_connectors") first.' if kind == "Connector" else "Use a Var."
        raise Unreadable(f"uses '{getattr(node, 'name', node)}', a {kind}, which cannot be read. {advice}")

    def _variable(self, node: Any, factor: float, out: Terms) -> None:
        if key := self._key_if_free(node):
            out[key] = out.get(key, 0.0) + factor
        elif node.ctype is pyo.Var:
            self._constant(node, factor, out)
        else:
            self._unknown(node, factor, out)

    def _key_if_free(self, variable: Any) -> int:
        """The key of a variable that is met for the first time; 0 if it is fixed, or is no ordinary Var."""
        if variable.ctype is not pyo.Var or variable.fixed:
            return 0
        key = self._keys[id(variable)] = self.table.column_of(variable)
        return key

    def _named_expression(self, node: Any, factor: float, out: Terms) -> None:
        terms = self._remembered.get(id(node))
        if terms is None:
            if node.expr is None:
                raise Unreadable(f"uses the Expression '{node.name}', which is empty. Give it a body.")
            terms = self.terms(node.expr)
            self._visited[id(node)] = node
            self._remembered[id(node)] = terms
            if len(terms) <= self.table.largest_term and 0 not in terms:
                self._short[id(node)] = list(terms.items())
        elif len(terms) > self.table.largest_term and self.table.is_affine(terms):
            terms = self._remembered[id(node)] = {self.table.define(terms): 1.0}  # a long sum that many rows share
        accumulate(out, terms, factor)

    def _sum(self, node: Any, factor: float, out: Terms) -> None:
        self._add_each(node.args, factor, out)

    def _product(self, node: Any, factor: float, out: Terms) -> None:
        if node.__class__ in _PRODUCTS:
            self._add_each((node,), factor, out)
        else:
            _shared_product(self, node, factor, out)

    def _negation(self, node: Any, factor: float, out: Terms) -> None:
        self.add(node.args[0], -factor, out)

    def _add_each(self, nodes: Iterable[Any], factor: float, out: Terms) -> None:
        """Most of a large model is numbers times a variable, a parameter or one of each. Those factors are taken off a
        term in a loop, since a call costs more than all the arithmetic."""
        key_of = self._keys.get
        numbers = self.numbers
        so_far = out.get
        for term in nodes:
            weight = factor
            leaf = 0  # the key of a variable or a parameter that has been taken off
            while (kind := term.__class__) in _FACTORED:
                if kind in _NEGATIONS:
                    weight, [term] = -weight, term.args
                    continue
                left, right = term.args
                if left.__class__ is float:
                    weight, term = weight * left, right
                elif left.__class__ in native_numeric_types:
                    weight, term = weight * float(left), right
                elif right.__class__ in native_numeric_types:
                    weight, term = weight * float(right), left
                elif numbers and id(left) in numbers:
                    weight, term = weight * numbers[id(left)], right
                elif leaf:
                    break
                elif leaf := key_of(id(right)) or (right.__class__ is VarData and self._key_if_free(right)):
                    term = left
                elif leaf := key_of(id(left), 0):
                    term = right
                else:
                    break
            key = key_of(id(term)) or (kind is VarData and not leaf and self._key_if_free(term))
            if leaf:
                if key and (key < STRIDE) != (leaf < STRIDE):
                    key += leaf
                    out[key] = so_far(key, 0.0) + weight
                else:
                    self._times_leaf(term, leaf, weight, out)
            elif key:
                out[key] = so_far(key, 0.0) + weight
            elif kind in native_numeric_types:
                add_constant(out, weight * float(term))
            elif kind is _LINEAR:
                self._add_each(term.args, weight, out)
            elif short := self._short.get(id(term)):
                for key, coefficient in short:
                    out[key] = so_far(key, 0.0) + weight * coefficient
            elif kind in _PRODUCTS:
                _shared_product(self, term, weight, out)
            else:
                (_handlers.get(kind) or self._handler(term))(self, term, weight, out)

    def _times_leaf(self, node: Any, leaf: int, factor: float, out: Terms) -> None:
        """Most are a certain sum times a parameter, or a short sum of parameters times a variable."""
        if leaf < STRIDE and node.__class__ is _DATA_SUM and self._add_deviation(node.args, leaf, factor, out):
            return
        terms = self.terms(node)
        if leaf >= STRIDE:
            linear = not is_uncertain(terms)
        else:
            linear = len(terms) < tolerances.LEAST_BUNDLE
            for key in terms if linear else ():
                linear = linear and not key % STRIDE
        if linear:
            accumulate(out, terms, factor, leaf)
        else:
            self.table.multiply(terms, {leaf: 1.0}, factor, out)

    def _add_deviation(self, operands: Any, variable: int, factor: float, out: Terms) -> bool:
        """Add (a + b * u) * variable, the usual uncertain coefficient. False if the operands are not of that form."""
        if len(operands) != 2 or operands[0].__class__ not in native_numeric_types:
            return False
        center, parameter = operands
        width = 1.0
        if parameter.__class__ is pe.NPV_ProductExpression:
            width, parameter = parameter.args
        key = self._keys.get(id(parameter), 0)
        if key < STRIDE or width.__class__ not in native_numeric_types:
            return False
        out[variable] = out.get(variable, 0.0) + factor * float(center)
        out[key + variable] = out.get(key + variable, 0.0) + factor * float(width)
        return True

    def _general_product(self, node: Any, factor: float, out: Terms) -> None:
        left = self.terms(node.args[0])
        if is_constant(left):
            self.add(node.args[1], factor * left.get(0, 0.0), out)
        else:
            self.table.multiply(left, self.terms(node.args[1]), factor, out)

    def _division(self, node: Any, factor: float, out: Terms) -> None:
        inverse = self._apply(node, -1.0, self.terms(node.args[1]))
        self.table.multiply(self.terms(node.args[0]), inverse, factor, out)

    def _power(self, node: Any, factor: float, out: Terms) -> None:
        base, exponent = node.args
        terms = self.terms(base)
        if exponent.__class__ in native_numeric_types and exponent == 2 and _is_plain(terms):  # the usual power
            column = self.table.apply(2.0, terms)
            out[column] = out.get(column, 0.0) + factor
        else:
            accumulate(out, self._apply(node, "pow", terms, self.terms(exponent)), factor)

    def _function(self, node: Any, factor: float, out: Terms) -> None:
        operation = node.getname()
        if operation == "sqrt":
            operation = 0.5
        elif operation == "log10":
            operation = "log"
            factor /= math.log(10)
        elif operation not in FUNCTIONS:
            return self._other(node, factor, out)
        accumulate(out, self._apply(node, operation, self.terms(node.args[0])), factor)

    def _extremum(self, node: Any, factor: float, out: Terms) -> None:
        sign = 1.0 if isinstance(node, MaxExpression) else -1.0
        pieces = [scaled(self.terms(argument), sign) for argument in node.args]
        for piece in pieces:
            if any(math.isnan(value) or (math.isinf(value) and len(piece) > 1) for value in piece.values()):
                raise Unreadable(f"contains a NaN or an infinity, in {brief(node)}. Correct the data.")
        accumulate(out, self.table.maximum(pieces), sign * factor)

    def _other(self, node: Any, factor: float, out: Terms) -> None:
        """Anything else is accepted only where the data alone decide it."""
        branch = isinstance(node, pe.Expr_ifExpression)
        decided = node.args[0] if branch else node
        leaves = [*pe.identify_variables(decided), *pe.identify_mutable_parameters(decided)]
        if any(id(leaf) in self._keys or not leaf.is_fixed() for leaf in leaves):
            raise Unreadable(
                f"contains {brief(node)}, which is not a function that can be differentiated. "
                "Rewrite it with smooth functions, ps.maximum, ps.minimum or abs, or as a Disjunction."
            )
        self.used_pyomo = True
        self.add(node.args[1 if pyo.value(decided) else 2] if branch else pyo.value(node), factor, out)

    def _apply(self, node: Any, operation: Operation, *operands: Terms) -> Terms:
        for operand in operands:
            if not all(map(math.isfinite, operand.values())):
                raise Unreadable(f"contains a NaN or an infinity, in {brief(node)}. Correct the data.")
        try:
            return self.table.combine(operation, list(operands), [])
        except (ValueError, OverflowError):
            raise Unreadable(f"contains {brief(node)}, which is undefined for its data. Correct the data.") from None


def _is_plain(terms: Terms) -> bool:
    """Whether a sum varies, and each of its terms is finite and not zero."""
    return not is_constant(terms) and all(terms.values()) and math.isfinite(sum(terms.values()))


def _shared(handler: Handler) -> Handler:
    """Most nodes are met once, and go straight into `out`. One that is met again has its terms remembered."""

    def once(reader: Reader, node: Any, factor: float, out: Terms) -> None:
        visited = reader._visited
        if id(node) not in visited:
            visited[id(node)] = node
            if not len(visited) % NODES_BETWEEN_CLOCKS:
                reader._limits.check()
            handler(reader, node, factor, out)
            return
        if id(node) not in reader._remembered:
            terms: Terms = {}
            handler(reader, node, 1.0, terms)
            reader._remembered[id(node)] = terms
        accumulate(out, reader._remembered[id(node)], factor)

    return once


_shared_product = _shared(Reader._general_product)
