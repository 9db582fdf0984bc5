"""Sums of one convex power of each parameter, which include p-norms and the divergences of Cressie and Read.

The power is phi(x) = |x|^p / (p (p - 1)), with the limits x log(x) - x at p = 1 and -log(x) at p = 0. So its second
derivative is always |x|^(p - 2). For p <= 1 it is defined only where x >= 0.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.set_function import SetFunction
from polysuperset.engine.algebra.templates import Operation, fold
from polysuperset.engine.arrays import Array, join
from polysuperset.engine.caching import cached

FLATTEST = 1e30  # the inverse of a second derivative is cut off here, as that of x^4 is infinite at zero


@dataclass(frozen=True, kw_only=True, eq=False)
class PowerSum:
    """The y between `lower` and `upper` with sum(weight * phi(factor * y + shift) + linear * y) <= limit."""

    p: float
    weight: Array  # positive
    factor: Array  # not zero
    shift: Array
    linear: Array
    limit: float
    lower: Array
    upper: Array

    def terms(self, y: Array) -> Array:
        p, x = self.p, self._argument(y)
        phi = xlogy(x, x) - x if p == 1 else -np.log(x) if p == 0 else abs(x) ** p / (p * (p - 1))
        return self.weight * phi + self.linear * y

    def sizes(self, y: Array) -> Any:
        """What the sum's rounding at each point is relative to. That of x changes phi by a share of |x|^p."""
        straight = self.linear * y
        parts = abs(self.terms(y) - straight) + abs(straight) + self.weight * abs(self._argument(y)) ** self.p
        return parts.sum(axis=-1) + abs(self.limit)

    def maximizer(self, prices: Array) -> tuple[Array, Array]:
        """The y within the bounds that maximizes prices * y - terms(y) in each coordinate, and its derivative."""
        p, (least, most) = self.p, self._slope_range
        wanted = (prices - self.linear) / (self.weight * self.factor)
        slope = np.minimum(np.maximum(wanted, least), most)
        x = np.exp(slope) if p == 1 else np.copysign(abs((p - 1) * slope) ** (1 / (p - 1)), slope if p > 1 else 1)
        rate = np.minimum(abs(x) ** (2 - p) / (self.weight * self.factor**2), FLATTEST)
        return np.minimum(np.maximum((x - self.shift) / self.factor, self.lower), self.upper), rate * (slope == wanted)

    def on_cube(self, center: Array, radii: Array, unit: float) -> "PowerSum":
        """Over the v in the cube, where y = center + radii * v, and with both sides divided by `unit`."""
        return PowerSum(
            p=self.p,
            weight=self.weight / unit,
            factor=self.factor * radii,
            shift=self.shift + self.factor * center,
            linear=self.linear * radii / unit,
            limit=(self.limit - self.linear @ center) / unit,
            lower=-np.ones(len(center)),
            upper=np.ones(len(center)),
        )

    def _argument(self, y: Array) -> Array:
        x = self.factor * y + self.shift
        return x if self.p > 1 else np.maximum(x, 0)

    @cached
    def _slope_range(self) -> Array:
        """The least and the greatest slope of phi within the bounds."""
        p, x = self.p, np.sort(self._argument(np.array([self.lower, self.upper])), axis=0)
        return np.log(x) if p == 1 else np.copysign(abs(x) ** (p - 1), x) / (p - 1)


class _Term(NamedTuple):
    """weight * f(x) + slope * x + constant at each use of a template, where x = factor * u + shift."""

    f: Operation  # "variable" for x itself, "abs", or the p of phi
    factor: Any = 1.0
    shift: Any = 0.0
    weight: Any = 1.0
    slope: Any = 0.0
    constant: Any = 0.0
    signed: bool = False  # whether the term is still that where x < 0


def power_sum(read: SetFunction, lower: Array, upper: Array) -> PowerSum | None:
    """The one entry of g that is not affine, if it has one term for each parameter, all with the same convex power."""
    if np.count_nonzero(read.curved) != 1 or len(read.basis.scale) != len(lower):
        return None
    [row] = read.table[read.curved]
    variables, terms = [], []
    for block in read.basis.blocks:
        assert block.template.shape is not None
        leaves: list[_Term | None] = [_Term("variable")] * block.variables.shape[1]
        term = fold(block.template.shape, iter(leaves), iter(block.constants.T), _combine)
        if term is None or isinstance(term.f, str) or (block.variables != block.variables[:, :1]).any():
            return None
        own = row[block.columns[:, 0]]
        variables.append(block.variables[:, 0])
        terms.append(np.broadcast_arrays(*term[:3], own * term.weight, own * term.slope, term.signed))
    order = np.argsort(join(variables, int))
    if not np.array_equal(join(variables, int)[order], np.arange(len(lower))):
        return None
    p, factor, shift, weight, slope, signed = np.hstack(terms)[:, order]
    in_domain = (signed > 0) | (np.minimum(factor * lower, factor * upper) + shift >= 0)
    if not ((p == p[0]) & (weight > 0) & (factor != 0) & in_domain).all():
        return None
    return PowerSum(
        p=float(p[0]),
        weight=weight,
        factor=factor,
        shift=shift,
        linear=row[1 : 1 + len(lower)] + slope * factor,
        limit=-row[0] - slope @ shift,
        lower=lower,
        upper=upper,
    )


def _combine(operation: Operation, children: list[Any], weights: list[Array]) -> _Term | None:
    """One operation of a template, for `fold`. A template's last operation is never a sum, so it has no constant."""
    if None in children:
        return None
    if operation == "product":
        return _entropy(*children) or _entropy(*children[::-1])
    inner = children[0]
    if len(children) > 1:
        return None
    if operation == "sum" and inner.f == "variable":
        return _Term("variable", weights[1], weights[0])
    if operation == "sum" and inner.f == 0:
        return inner._replace(weight=inner.weight * weights[1], constant=weights[0])
    if inner.f == "variable" and operation in ("abs", "log"):
        return inner._replace(f="abs") if operation == "abs" else inner._replace(f=0.0, weight=-1.0)
    if isinstance(operation, str) or operation in (0, 1):
        return None
    if inner.f == "variable" or (inner.f == "abs" and operation > 1):
        signed = inner.f == "abs" or (operation > 1 and operation % 2 == 0)
        return inner._replace(f=operation, weight=operation * (operation - 1), signed=signed)
    return None


def _entropy(left: _Term, right: _Term) -> _Term | None:
    """left * right, if `left` is a multiple of the x whose logarithm `right` holds."""
    if left.f != "variable" or right.f != 0:
        return None
    ratio = left.factor / right.factor
    if not np.all(abs(left.shift - ratio * right.shift) <= tolerances.SET_ROUNDING * abs(left.shift)):
        return None
    return _Term(1.0, right.factor, right.shift, -ratio * right.weight, ratio * (right.constant - right.weight))
