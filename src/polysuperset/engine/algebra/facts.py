"""The rules of convexity: what is known of an expression, from what is known of its operands.

They are the composition rules of disciplined convex programming (Boyd and Vandenberghe, "Convex Optimization", 3.2),
with those for log-convex functions, norms, and two perspectives: x log(x / q) and x**2 / y.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra import intervals
from polysuperset.engine.algebra.functions import FUNCTIONS
from polysuperset.engine.algebra.intervals import Interval
from polysuperset.engine.algebra.tape import Step, Tape
from polysuperset.engine.algebra.templates import Operation
from polysuperset.engine.arrays import Array, Matrix, row_numbers, sum_by

# How an expression is built from its core, an affine function b. Here q stands for anything concave and positive.
OTHER, CORE, QUOTIENT, LOG, LOG_QUOTIENT = range(5)  # b; b / q; w log(b) + c; w log(b / q) + c


@dataclass(frozen=True, kw_only=True)
class Facts:
    """What is proven of many expressions, an entry for each, within the variables' bounds and where it is defined."""

    convex: Array
    concave: Array
    log_convex: Array  # it is positive and its logarithm is convex, as for a sum of exponentials
    low: Array
    high: Array
    degree: Array  # as a polynomial; infinite if it is none
    norm_power: Array  # p if it is the p-th power of a norm of affine functions, as a sum of squares is; else NaN
    inverse_power: Array  # p if it is q ** -p; else NaN
    form: Array  # one of the five above
    # (expressions, 3): b at zero, and its slopes along two fixed, generic directions. They tell whether two cores are
    # multiples of each other, up to a constant.
    core: Array
    weight: Array  # the sign of w

    @classmethod
    def nothing(cls, count: int) -> "Facts":
        return cls(
            convex=np.zeros(count, bool),
            concave=np.zeros(count, bool),
            log_convex=np.zeros(count, bool),
            low=np.full(count, -np.inf),
            high=np.full(count, np.inf),
            degree=np.full(count, np.inf),
            norm_power=np.full(count, np.nan),
            inverse_power=np.full(count, np.nan),
            form=np.full(count, OTHER),
            core=np.zeros((count, 3)),
            weight=np.ones(count),
        )

    @classmethod
    def of_variables(cls, lower: Array, upper: Array) -> "Facts":
        """Those of all the variables at once, each of which gets a core of its own."""
        count = len(lower)
        numbers = np.arange(1, count + 1)[:, None]
        return replace(
            cls.nothing(count),
            convex=np.ones(count, bool),
            concave=np.ones(count, bool),
            low=lower.astype(float),
            high=upper.astype(float),
            degree=np.ones(count),
            form=np.full(count, CORE),
            core=np.sin(numbers * np.sqrt(numbers + 0.5) * [0, 1, np.e]),
        )

    @property
    def affine(self) -> Array:
        return self.convex & self.concave

    @property
    def range(self) -> Interval:
        return Interval(self.low, self.high)

    def at(self, places: Array) -> "Facts":
        return Facts(**{name: getattr(self, name)[places] for name in FIELDS})

    def write(self, places: Array, found: "Facts") -> None:
        """For a table that is still being built."""
        for name in FIELDS:
            getattr(self, name)[places] = getattr(found, name)


FIELDS = [field.name for field in fields(Facts)]


def combine(operation: Operation, children: list[Facts], weights: list[Array]) -> Facts:
    """One operation of a template, for `fold`."""
    if operation == "sum":
        terms = Facts(**{name: np.concatenate([getattr(child, name) for child in children]) for name in FIELDS})
        owner = np.tile(np.arange(len(weights[0])), len(children))
        return of_sums(weights[0], np.concatenate(weights[1:]), owner, terms)
    if operation == "product":
        proven = _product(*children)
    elif isinstance(operation, str):
        proven = _function(operation, children[0]) if operation in FUNCTIONS else {}
    else:
        proven = _power(children[0], operation)
    low, high, _ = intervals.apply(operation, [child.range for child in children])
    return replace(Facts.nothing(len(low)), low=low, high=high, **proven)


def of_rows(rows: Matrix, columns: Facts) -> Facts:
    """The facts of rows @ psi, from those of psi's columns."""
    owner = row_numbers(rows)
    varying = rows.indices > 0
    offsets = sum_by(owner[~varying], rows.data[~varying], rows.shape[0])
    return of_sums(offsets, rows.data[varying], owner[varying], columns.at(rows.indices[varying]))


def of_tape(tape: Tape, lower: Array, upper: Array) -> list[Facts]:
    """The facts of each output over a box."""
    inputs = Facts.of_variables(lower, upper)

    def arithmetic(step: Step, operands: list[Facts]) -> Facts:
        number = np.array([step.number])
        match step.operation:
            case "input":
                return inputs.at(number.astype(int))
            case "constant":
                return of_sums(number, np.zeros(0), np.zeros(0, int), Facts.nothing(0))
            case "add":
                first, second = sorted(operands, key=lambda operand: operand.degree[0])
                if first.degree[0] == 0:
                    return combine("sum", [second], [first.low, np.ones(1)])
                return combine("sum", operands, [np.zeros(1), np.ones(1), np.ones(1)])
            case "scale":
                return combine("sum", operands, [np.zeros(1), number])
        return combine(step.as_operation, operands, [])

    with np.errstate(all="ignore"):
        return tape.run(arithmetic)


def of_sums(offsets: Array, weights: Array, owner: Array, terms: Facts) -> Facts:
    """Sum number i is offsets[i], plus weights[k] * terms[k] for each k with owner[k] == i."""
    count = len(offsets)
    up = weights > 0

    def every(holds: Array) -> Array:
        return np.bincount(owner[~holds], minlength=count) == 0

    def last(values: Array) -> Array:
        chosen = np.full(count, np.nan)
        chosen[owner] = values
        return chosen

    degree = np.zeros(count)
    np.maximum.at(degree, owner, terms.degree)
    power = last(terms.norm_power)
    single = np.bincount(owner, minlength=count) == 1
    multiple = single & (offsets == 0)
    affine = every(terms.form == CORE)
    logarithm = terms.form >= LOG
    form = np.where((single & every(logarithm)) | multiple, last(terms.form), OTHER)
    core = terms.core * np.where(logarithm, 1, weights)[:, None]
    core = np.column_stack([sum_by(owner, column, count) for column in core.T])
    core[:, 0] += offsets * affine
    low, high, _ = intervals.weighted_sums(offsets, weights, owner, terms.range)
    return Facts(
        convex=every(np.where(up, terms.convex, terms.concave)),
        concave=every(np.where(up, terms.concave, terms.convex)),
        log_convex=every(up & terms.log_convex) & (offsets >= 0),
        low=low,
        high=high,
        degree=degree,
        norm_power=np.where(every(up & (terms.norm_power == power[owner])) & (offsets >= 0), power, np.nan),
        inverse_power=np.where(multiple & every(up), last(terms.inverse_power), np.nan),
        form=np.where(affine, CORE, form).astype(int),
        core=core,
        weight=last(np.sign(weights) * terms.weight),
    )


def _product(left: Facts, right: Facts) -> dict[str, Any]:
    log_convex = left.log_convex & right.log_convex
    proven = {"convex": log_convex, "concave": np.zeros(len(log_convex), bool), "log_convex": log_convex}
    form = np.full(len(log_convex), OTHER)
    core = np.zeros(left.core.shape)
    for first, second in ((left, right), (right, left)):
        if not (second.form >= QUOTIENT).any() and np.isnan(second.inverse_power).all():
            continue
        bend = _bend_of_perspective(first, second)
        # A norm to the power p, over q ** r, is convex if p >= r + 1.
        proven["convex"] = proven["convex"] | (bend > 0) | (first.norm_power >= second.inverse_power + 1)
        proven["concave"] = proven["concave"] | (bend < 0)
        quotient = (first.form == CORE) & (second.inverse_power == 1)
        form[quotient] = QUOTIENT
        core[quotient] = first.core[quotient]
    return proven | {"degree": left.degree + right.degree, "form": form, "core": core}


def _bend_of_perspective(factor: Facts, other: Facts) -> Array:
    """1 where factor * other is convex, and -1 where it is concave, since the factor is c b + d for the other's core b.

    The second derivative of (c b + d) log(b) is (c b - d) / b**2, whose sign is that of c if c d <= 0. With a quotient,
    d must be zero: b log(b / q) and b**2 / q are convex, and fall as q rises.
    """
    slopes = factor.core[:, 1:]
    c = (slopes * other.core[:, 1:]).sum(axis=1) / (other.core[:, 1:] ** 2).sum(axis=1)
    misfit = factor.core - c[:, None] * other.core
    parallel = abs(misfit[:, 1:]).sum(axis=1) <= tolerances.INTERVAL_NOISE * abs(slopes).sum(axis=1)
    d = np.where(abs(misfit[:, 0]) <= tolerances.INTERVAL_NOISE * abs(factor.core[:, 0]), 0, misfit[:, 0])
    known = (factor.form == CORE) & (other.form >= QUOTIENT) & parallel
    known &= np.where(other.form == LOG, c * d <= 0, d == 0)
    return np.where(known, np.sign(c) * np.where(other.form >= LOG, other.weight, 1), 0)


def _even_is_convex(inner: Facts) -> Array:
    """Whether a convex function that is least at zero stays convex around `inner`."""
    return inner.affine | (inner.convex & (inner.low >= 0)) | (inner.concave & (inner.high <= 0))


def _function(name: str, inner: Facts) -> dict[str, Any]:
    function = FUNCTIONS[name]
    if function.trend == "even":
        return {"convex": _even_is_convex(inner), "norm_power": np.where(inner.affine & (name == "abs"), 1.0, np.nan)}
    if name == "log":
        form = np.select([inner.form == CORE, inner.form == QUOTIENT], [LOG, LOG_QUOTIENT], OTHER)
        return {"convex": inner.log_convex, "concave": inner.concave, "form": form, "core": inner.core}
    return {  # every other function with a curvature rises
        "convex": inner.convex & (function.curvature == "convex"),
        "concave": inner.concave & (function.curvature == "concave"),
        "log_convex": inner.convex & (name == "exp"),
    }


def _power(inner: Facts, exponent: float) -> dict[str, Any]:
    positive = inner.low >= 0
    if exponent > 0 and exponent % 2 == 0:
        return {
            "convex": _even_is_convex(inner),
            "log_convex": inner.log_convex,
            "degree": exponent * inner.degree,
            "norm_power": exponent * np.where(inner.affine, 1.0, inner.norm_power),
        }
    defined = positive | (exponent % 1 != 0)  # a fractional power exists only where its base is positive
    if exponent < 0:
        convex = inner.concave & defined
        return {"convex": convex, "log_convex": convex, "inverse_power": np.where(convex, -exponent, np.nan)}
    norm_power = exponent * np.where(inner.affine & positive, 1.0, inner.norm_power)
    norm_power = np.where(norm_power.round(14) >= 1, norm_power, np.nan)  # 3 * (1 / 3) may round below 1
    convex = np.isfinite(norm_power) | inner.log_convex
    if exponent > 1:
        convex = convex | (inner.affine & defined) | (inner.convex & positive)
    return {
        "convex": convex,
        "concave": inner.concave & (exponent < 1),
        "log_convex": inner.log_convex,
        "norm_power": norm_power,
    }
