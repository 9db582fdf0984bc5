"""Interval arithmetic, on many intervals at once (Moore, Kearfott and Cloud, "Introduction to Interval Analysis").

Ends are rounded to nearest. That error is far below the gate's tolerance, which makes an allowance for it. Only
`greatest_sums` rounds outward, since a set's box is proven with it.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.functions import FUNCTIONS
from polysuperset.engine.algebra.templates import Operation
from polysuperset.engine.arrays import Array, sum_by


class Interval(NamedTuple):
    """The values that an expression takes where it is defined. The fields are arrays of one shape, or NumPy scalars."""

    low: Any
    high: Any
    undefined: Any = False  # it may have no value, or a pole, somewhere

    @property
    def magnitude(self) -> Any:
        """The largest absolute value."""
        return np.maximum(-self.low, self.high)

    @property
    def mignitude(self) -> Any:
        """The least absolute value."""
        return np.maximum(np.maximum(self.low, -self.high), 0)


def greatest(weights: Array, terms: Interval) -> Array:
    """The greatest value of each weight times its term. A weight of zero gives zero, even with an infinite end."""
    return weights * np.where(weights > 0, terms.high, np.where(weights < 0, terms.low, 0))


def weighted_sums(offsets: Array, weights: Array, owner: Array, terms: Interval) -> Interval:
    """Sum number i is offsets[i], plus weights[k] * terms[k] for each k with owner[k] == i."""
    with np.errstate(invalid="ignore"):
        low = offsets - sum_by(owner, greatest(-weights, terms), len(offsets))
        high = offsets + sum_by(owner, greatest(weights, terms), len(offsets))
    return without_nan(Interval(low, high))


def greatest_sums(offsets: Array, weights: Array, owner: Array, terms: Interval) -> tuple[Array, Array]:
    """Upper bounds on those sums, rounded upward; and for each term, one on its sum without it."""
    ends = greatest(weights, terms)
    endless = np.isinf(ends)
    ends[endless] = 0
    noise = tolerances.SET_CANCELLATION * (sum_by(owner, abs(ends), len(offsets)) + abs(offsets))
    total = sum_by(owner, ends, len(offsets)) + offsets + noise
    open_terms = sum_by(owner, endless, len(offsets))
    return np.where(open_terms > 0, np.inf, total), np.where(open_terms[owner] > endless, np.inf, total[owner] - ends)


def apply(operation: Operation, operands: Sequence[Interval]) -> Interval:
    """The range of "product", "pow", "sign", a constant power or one of FUNCTIONS."""
    with np.errstate(all="ignore"):
        if operation == "product":
            found = _product(*operands)
        elif operation == "pow":
            found = _varying_power(*operands)
        elif isinstance(operation, str):
            found = _function(operation, operands[0])
        else:
            found = _power(operands[0], operation)
    return without_nan(found._replace(undefined=found.undefined | operands[0].undefined | operands[-1].undefined))


def domain_of(operation: Operation) -> tuple[float, float]:
    """The interval in which an operation's first operand must lie, poles aside."""
    if operation == "pow":
        return 0, math.inf
    if isinstance(operation, str):
        return FUNCTIONS[operation].domain if operation in FUNCTIONS else (-math.inf, math.inf)
    return (0 if operation % 1 else -math.inf), math.inf


def without_nan(span: Interval) -> Interval:
    """Nothing is known where an end is NaN."""
    unknown = np.isnan(span.low) | np.isnan(span.high)
    if not unknown.any():
        return span
    low = np.where(unknown, -np.inf, span.low)
    return Interval(low, np.where(unknown, np.inf, span.high), span.undefined | unknown)


def _product(left: Interval, right: Interval) -> Interval:
    corners = np.array([left.low * right.low, left.low * right.high, left.high * right.low, left.high * right.high])
    corners[np.isnan(corners)] = 0  # zero times an infinite end
    return Interval(corners.min(axis=0), corners.max(axis=0))


def _function(name: str, inner: Interval) -> Interval:
    low, high, _ = inner
    match name:
        case "sign":
            return Interval(np.sign(low), np.sign(high))
        case "sin":
            return _wave(low - math.pi / 2, high - math.pi / 2, np.sin(low), np.sin(high))
        case "cos":
            return _wave(low, high, np.cos(low), np.cos(high))
        case "tan":
            pole = (np.floor(low / math.pi + 0.5) != np.floor(high / math.pi + 0.5)) | np.isinf(low)
            return Interval(np.where(pole, -np.inf, np.tan(low)), np.where(pole, np.inf, np.tan(high)), pole)
    function = FUNCTIONS[name]
    if function.trend == "even":
        return Interval(function.image(inner.mignitude), function.image(inner.magnitude))
    if function.domain[0] == -math.inf:
        return Interval(function.image(low), function.image(high))
    ends = [function.image(np.clip(end, *function.domain)) for end in (low, high)]
    outside = (low < function.domain[0]) | (high > function.domain[1])
    pole = (np.isinf(ends[0]) & np.isfinite(low)) | (np.isinf(ends[1]) & np.isfinite(high))
    return Interval(*(ends if function.trend == "rising" else ends[::-1]), undefined=outside | pole)  # type: ignore[misc]


def _power(inner: Interval, exponent: float) -> Interval:
    low, high, _ = inner
    undefined = False
    if exponent % 1:
        undefined = low < 0
        low = np.maximum(low, 0)
        high = np.maximum(high, 0)
    elif exponent % 2 == 0:
        low = inner.mignitude
        high = inner.magnitude
    if exponent >= 0:
        return Interval(low**exponent, high**exponent, undefined)
    pole = (low <= 0) & (high >= 0)
    return Interval(
        np.where(pole & (low < 0), -np.inf, high**exponent), np.where(pole, np.inf, low**exponent), undefined | pole
    )


def _varying_power(base: Interval, exponent: Interval) -> Interval:
    """It is monotone in each operand where the base is at least zero. A negative base needs a whole exponent."""
    whole = (exponent.low == exponent.high) & (exponent.low % 1 == 0)
    corners = np.array([b**e for b in (base.mignitude, base.magnitude) for e in (exponent.low, exponent.high)])
    least = corners.min(axis=0)
    most = corners.max(axis=0)
    signed = (base.low < 0) & ~(whole & (exponent.low % 2 == 0))
    return Interval(
        np.where(signed, -most, least),
        np.where(signed & whole & (base.high <= 0), -least, most),
        ((base.low < 0) & ~whole) | ((base.mignitude == 0) & (exponent.low < 0)),
    )


def _wave(low: Any, high: Any, at_low: Any, at_high: Any) -> Interval:
    """The range of the cosine between `low` and `high`, given its values there."""
    turn = 2 * math.pi
    crest = np.floor(high / turn) * turn >= low
    trough = np.floor((high - math.pi) / turn) * turn + math.pi >= low
    return Interval(np.where(trough, -1, np.minimum(at_low, at_high)), np.where(crest, 1, np.maximum(at_low, at_high)))
