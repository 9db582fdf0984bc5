"""Templates: nonlinear terms with their variables and constants left open, so that each is differentiated once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from polysuperset.engine.algebra.functions import FUNCTIONS
from polysuperset.engine.arrays import Array
from polysuperset.engine.caching import cached

Value = TypeVar("Value")
# "variable", "sum", "product", "pow" (whose exponent varies), a name in FUNCTIONS, or the constant exponent of a power
Operation = str | float
Shape = tuple[Operation, tuple["Shape", ...]]  # an operation and its operands


def fold(
    shape: Shape,
    variables: Iterator[Value],
    constants: Iterator[Any],
    combine: Callable[[Operation, list[Value], list[Any]], Value],
) -> Value:
    """Evaluate a shape from the leaves up. A sum takes its offset and then one weight per child from `constants`."""
    operation, children = shape
    if operation == "variable":
        return next(variables)
    weights = [next(constants) for _ in range(len(children) + 1)] if operation == "sum" else []
    return combine(operation, [fold(child, variables, constants, combine) for child in children], weights)


@dataclass(frozen=True)
class Derivative:
    """The nonzero entries of a matrix of derivatives: entry k of `function` sits at (rows[k], columns[k])."""

    function: ca.Function
    rows: Array
    columns: Array


@dataclass(frozen=True, eq=False)
class Template:
    """A small vector function of variables z and constants c."""

    value: ca.Function
    shape: Shape | None = None  # None for a template that no model's term gave rise to

    @classmethod
    def of(cls, z: ca.SX, c: ca.SX, outputs: ca.SX, shape: Shape | None = None) -> "Template":
        return cls(value=ca.Function("value", [z, c], [ca.densify(outputs)]), shape=shape)

    @property
    def outputs(self) -> int:
        return self.value.numel_out(0)

    @cached
    def slope(self) -> Derivative:
        """The Jacobian, outputs by variables, as a function of (z, c)."""
        z, c = self.value.sx_in()
        outputs = self.value(z, c)
        # A tangent's first output uses every variable, and its weight is in every output. Taken together, that
        # full row and full column would cost CasADi one sweep for each variable.
        parts = ca.vertsplit(outputs, [0, 1, self.outputs]) if self.outputs > 1 else [outputs]
        return _derivative("slope", [z, c], ca.vertcat(*(ca.jacobian(part, z) for part in parts)))

    @cached
    def curvature(self) -> Derivative:
        """The upper triangle of the Hessian of weights @ outputs, as a function of (z, c, weights)."""
        z, c = self.value.sx_in()
        weights = ca.SX.sym("w", self.outputs)
        hessian = ca.hessian(ca.dot(weights, self.value(z, c)), z)[0]
        return _derivative("curvature", [z, c, weights], ca.triu(hessian))


def _derivative(name: str, inputs: list[ca.SX], entries: ca.SX) -> Derivative:
    rows, columns = entries.sparsity().get_triplet()
    return Derivative(
        function=ca.Function(name, inputs, [ca.vec(entries.nz[:])]),
        rows=np.array(rows, dtype=np.int64),
        columns=np.array(columns, dtype=np.int64),
    )


def symbolic(operation: Operation, children: list[Any], weights: list[Any]) -> Any:
    """One operation on CasADi expressions, for `fold`."""
    if operation == "sum":
        total = weights[0]
        for weight, child in zip(weights[1:], children):
            total = total + weight * child
        return total
    if operation == "product":
        return children[0] * children[1]
    if operation == "pow":
        return children[0] ** children[1]
    if isinstance(operation, str):
        return FUNCTIONS[operation].symbol(children[0])
    return children[0] ** operation


@lru_cache(maxsize=1024)
def template_of(shape: Shape, variables: int, constants: int) -> Template:
    z = ca.SX.sym("z", variables)
    c = ca.SX.sym("c", constants)
    leaves = (_Symbol(value=variable) for variable in z.elements())
    return Template.of(z, c, fold(shape, leaves, iter(c.elements()), _without_overflow).value, shape)


@dataclass(frozen=True, kw_only=True)
class _Symbol:
    """An expression. If it is offset + the sum of weights[k] * exp(exponents[k]), those parts are kept too."""

    value: ca.SX
    offset: Any = 0
    weights: tuple[Any, ...] = ()
    exponents: tuple[ca.SX, ...] = ()


def _without_overflow(operation: Operation, children: list[_Symbol], weights: list[ca.SX]) -> _Symbol:
    """As `symbolic`, but the logarithm of a sum of exponentials takes the largest one out first."""
    inner = children[0]
    if operation == "log" and inner.exponents:
        largest = ca.mmax(ca.vertcat(ca.if_else(inner.offset == 0, -ca.inf, 0), *inner.exponents))
        shift = ca.floor(largest)  # which has no derivative
        terms = [weight * ca.exp(exponent - shift) for weight, exponent in zip(inner.weights, inner.exponents)]
        return _Symbol(value=shift + ca.log(inner.offset * ca.exp(ca.fmin(-shift, 0)) + sum(terms)))
    value = symbolic(operation, [child.value for child in children], weights)
    if operation == "exp":
        return _Symbol(value=value, weights=(1,), exponents=(inner.value,))
    if operation == "sum" and all(child.exponents for child in children):  # a sum is never the child of a sum
        exponents = tuple(child.exponents[0] for child in children)
        return _Symbol(value=value, offset=weights[0], weights=tuple(weights[1:]), exponents=exponents)
    return _Symbol(value=value)
