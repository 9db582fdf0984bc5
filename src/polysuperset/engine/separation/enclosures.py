"""Upper bounds over boxes, from intervals and the mean value theorem. Axes are boxes, outputs and sides, in that order.

The error of these bounds shrinks as the square of a box's width, which is what lets subdivision reach a tolerance of
1e-8 at a constraint that is active (Neumaier, "Interval Methods for Systems of Equations", section 2.3).
"""

from contextlib import suppress
from dataclasses import dataclass

import casadi as ca
import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.extension import IntervalExtension
from polysuperset.engine.algebra.intervals import Interval
from polysuperset.engine.algebra.symbolic import Batch, Jacobian
from polysuperset.engine.algebra.tape import Tape
from polysuperset.engine.arrays import Array

STATE_WEIGHT = 1e3  # multipliers cancel the slopes along the states before those along the parameters
MULTIPLIER_RIDGE = 1e-12


def inverses(matrices: Array) -> Array:
    """The inverse of each square matrix; NaN for one that has none."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.inv(matrices)
    regular = np.linalg.slogdet(np.nan_to_num(matrices, posinf=0, neginf=0))[0] != 0
    found = np.full(matrices.shape, np.nan)
    found[regular] = np.linalg.inv(matrices[regular])
    return found


def products(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def middles(lower: Array, upper: Array) -> Array:
    """A point of each box: its middle, or along an endless side the point nearest to zero."""
    return np.where(np.isinf(upper - lower), np.clip(0, lower, upper), lower / 2 + upper / 2)


class IntervalFunction:
    """Some outputs and their sparse Jacobian, ready for interval arithmetic. Raises Unsupported if it cannot be."""

    def __init__(self, outputs: ca.SX, *inputs: ca.SX) -> None:
        y = ca.vertcat(*inputs)
        self.count = outputs.numel()
        self.jacobian = Jacobian.of(outputs, *inputs)
        self.at = Batch(y, outputs)
        self.extension = IntervalExtension(Tape.of(y, ca.vertcat(outputs, self.jacobian.entries)))
        self.work = self.extension.nodes + self.count + len(self.jacobian.rows)  # for each box

    def over(self, lower: Array, upper: Array, sides: int | None = None) -> "Enclosure":
        """The enclosure spans the boxes' first so many `sides`, or all of them."""
        jacobian = self.jacobian
        whole = self.extension(lower, upper)
        values = Interval(*(part[:, : self.count] for part in whole))
        entries = Interval(*(part[:, self.count :] for part in whole))
        middle = middles(lower, upper)
        [at_middle] = self.at(middle)
        uses = (entries.magnitude > 0) & (upper > lower)[:, jacobian.columns]
        bounded = np.isfinite(entries.high - entries.low)
        smooth = ~values.undefined & np.isfinite(at_middle)
        box, entry = (uses & (~bounded | np.isinf(upper - lower)[:, jacobian.columns])).nonzero()
        smooth[box, jacobian.rows[entry]] = False
        known = smooth[:, jacobian.rows] & bounded
        slope = np.where(known, entries.low / 2 + entries.high / 2, 0)
        doubt = np.where(known, entries.high / 2 - entries.low / 2, 0)
        sides = lower.shape[1] if sides is None else sides
        return Enclosure(
            lower=lower[:, :sides],
            upper=upper[:, :sides],
            values=values,
            entries=entries,
            smooth=smooth,
            at_middle=np.where(smooth, at_middle, 0),
            noise=tolerances.INTERVAL_NOISE * jacobian.times(abs(slope), abs(middle)),
            slope=jacobian.leading(slope, sides),
            doubt=jacobian.leading(doubt, sides),
            remainder=np.zeros(smooth.shape),
            uses=jacobian.leading(uses, sides),
            sparse=(slope, doubt),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Enclosure:
    """At middle + d in a box, each `smooth` output is within  doubt @ |d| + remainder  of  at_middle + slope @ d."""

    lower: Array
    upper: Array
    values: Interval
    entries: Interval  # (boxes, the Jacobian's entries)
    smooth: Array  # whether the output is defined with bounded slopes, so that the mean value theorem holds
    at_middle: Array  # zero unless `smooth`, like the next three
    noise: Array  # the rounding error in that value
    slope: Array  # the middle of each derivative's interval
    doubt: Array  # and its radius
    remainder: Array
    uses: Array  # whether the output can change along each side
    sparse: tuple[Array, Array]  # the slope and the doubt of all the Jacobian's entries

    @property
    def radius(self) -> Array:
        """Zero along an endless side, on which no smooth output depends."""
        return np.nan_to_num(self.upper / 2 - self.lower / 2, posinf=0)

    def ranges(self) -> Interval:
        """For each output, the tighter of its natural interval and its mean value form."""
        reach = np.where(self.smooth, products(abs(self.slope) + self.doubt, self.radius) + self.remainder, np.inf)
        low = np.maximum(self.values.low, self.at_middle - reach)
        return Interval(low, np.minimum(self.values.high, self.at_middle + reach), self.values.undefined)


@dataclass(frozen=True, kw_only=True, eq=False)
class Bounds:
    """What an enclosure says of some functions, its first outputs, subject to the constraints that follow them."""

    enclosure: Enclosure
    upper_bounds: Array  # (boxes, functions): -inf in a box with no feasible point, and inf if one may be undefined
    binding: Array  # (boxes, constraints): those that may not hold throughout the box
    tubes: Array | None = None  # (2, boxes, y): the corners of boxes that hold the root which is followed

    @classmethod
    def of(cls, enclosure: Enclosure, count: int, equal: Array, states: int = 0) -> "Bounds":
        """There are `count` functions. The boxes' last sides are so many `states`."""
        own = slice(count, count + len(equal))
        low, high, undefined = enclosure.ranges()
        noise = enclosure.noise[:, own]  # a function's own rounding is part of its allowance
        empty = ((low[:, own] > noise) | (equal & (high[:, own] < -noise))).any(axis=1)
        binding = equal | ~(high[:, own] <= 0) | undefined[:, own]
        bounds = high[:, :count]
        if binding.any():
            bounds = np.minimum(bounds, _lagrangian_bounds(enclosure, count, equal, binding, states))
        bounds = np.where(empty[:, None], -np.inf, np.where(undefined[:, :count] | np.isnan(bounds), np.inf, bounds))
        return cls(enclosure=enclosure, upper_bounds=bounds, binding=binding)

    def faces(self) -> tuple[Array, Array]:
        """The boxes, each flattened to its far face along the sides where the first function is monotone, and on which
        no binding constraint depends. Its maximum is then the same."""
        own = self.enclosure
        constrained = (own.uses[:, 1 : 1 + self.binding.shape[1]] & self.binding[..., None]).any(axis=1)
        free = ~constrained & own.smooth[:, :1] & own.uses[:, 0]
        lower = np.where(free & (own.slope[:, 0] >= own.doubt[:, 0]), own.upper, own.lower)
        return lower, np.where(free & (own.slope[:, 0] <= -own.doubt[:, 0]), lower, own.upper)


def _lagrangian_bounds(own: Enclosure, count: int, equal: Array, binding: Array, states: int) -> Array:
    """The mean value form of function - multipliers @ constraints, which is never below the function where they hold.

    The multipliers are those that best cancel the slopes, so that the bound stays sharp on the boundary of a set.
    """
    constraints = slice(count, count + len(equal))
    radius = own.radius
    weights = radius * np.where(np.arange(radius.shape[1]) < radius.shape[1] - states, 1, STATE_WEIGHT)
    normals = own.slope[:, constraints] * weights[:, None] * binding[..., None]
    lengths = np.linalg.norm(normals, axis=2, keepdims=True)
    lengths[~(lengths > 0)] = 1
    normals = np.nan_to_num(normals / lengths)
    gram = normals @ normals.transpose(0, 2, 1) + MULTIPLIER_RIDGE * np.eye(len(equal))
    gradients = (own.slope[:, :count] * weights[:, None]).transpose(0, 2, 1)
    multipliers = (inverses(gram) @ (normals @ gradients) / lengths).transpose(0, 2, 1)
    multipliers = np.where(equal, multipliers, np.maximum(multipliers, 0))
    slope = abs(own.slope[:, :count] - multipliers @ own.slope[:, constraints])
    slope += own.doubt[:, :count] + abs(multipliers) @ own.doubt[:, constraints]
    bounds = own.at_middle[:, :count] - products(multipliers, own.at_middle[:, constraints])
    bounds += products(slope, radius) + own.remainder[:, :count]
    return np.where(own.smooth[:, :count] & np.isfinite(bounds), bounds, np.inf)
