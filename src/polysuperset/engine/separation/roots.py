"""Proofs about the roots of the state equations r(u, s) = 0, block by block: that one exists, and that it is alone.

Around an approximate root p(u), affine in u, let C hold the inverse of each diagonal block of the Jacobian J in s. The
map d -> d - C r(u, p(u) + d) takes |d| <= e into |d| <= g + G e, where g bounds |C r(u, p(u))| and G bounds |I - C J|.
If g + G e < e, it has a fixed point for every u in the box, and that is a root (Krawczyk, 1969). G is as sparse as the
blocks are small, and an error upstream reaches a block through |C J|, so that it does not swell along a chain.
"""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
import scipy.sparse as sp

from polysuperset.engine.algebra.symbolic import pattern, pick
from polysuperset.engine.algebra.tape import Tape
from polysuperset.engine.arrays import Array, Matrix, ReadOnly, join, matrix
from polysuperset.engine.caching import cached
from polysuperset.engine.separation.enclosures import Bounds, IntervalFunction, inverses, products
from polysuperset.engine.separation.problem import SeparationProblem
from polysuperset.engine.separation.relaxation import LinearRelaxation


@dataclass(frozen=True, kw_only=True, eq=False)
class Tubes(ReadOnly):
    """A claim for each box: at its middle + d, some root is within `radius` of center + tangent @ d."""

    center: Array  # (boxes, states)
    tangent: Array  # (boxes, states, sides)
    radius: Array  # (boxes, states)


class Krawczyk:
    """The test of some tubes."""

    def __init__(self, problem: SeparationProblem, lower: Array, upper: Array, tubes: Tubes) -> None:
        self.problem = problem
        self.tubes = tubes = replace(tubes, radius=abs(tubes.radius))
        jacobian = problem.intervals.jacobian
        boxes, width = lower.shape
        half_widths = upper / 2 - lower / 2
        reach = products(abs(tubes.tangent), half_widths) + tubes.radius
        self.lower = np.hstack([lower, tubes.center - reach])  # a box over all of y, around each tube
        self.upper = np.hstack([upper, tubes.center + reach])
        own = problem.intervals.over(self.lower, self.upper, width)
        self._slope, self._doubt = (jacobian.stacked(part, 0, width) for part in own.sparse)
        tangent = tubes.tangent.reshape(tubes.center.size, width)
        self._along = along = replace(  # the outputs along the tubes' axes
            own,
            slope=own.slope + (self._slope @ tangent).reshape(own.slope.shape),
            doubt=own.doubt + (self._doubt @ abs(tangent)).reshape(own.slope.shape),
        )

        first = jacobian.shape[0] - len(problem.implicit)
        slope, doubt = (jacobian.stacked(part, first, width) for part in own.sparse)
        inverse = _block_inverses(slope, problem.blocks, own.smooth[:, first:])
        drift = abs(inverse @ along.slope[:, first:].reshape(tangent.shape)).reshape(tubes.tangent.shape)
        error = products(along.doubt[:, first:], half_widths) + along.noise[:, first:]
        offset = abs(inverse @ along.at_middle[:, first:].ravel()) + abs(inverse) @ error.ravel()
        self.offset = offset.reshape(boxes, -1) + products(drift, half_widths)  # g
        self.gain = abs(sp.eye_array(len(offset)) - inverse @ slope) + abs(inverse) @ doubt  # G, for all boxes
        self._image = self.offset + (self.gain @ tubes.radius.ravel()).reshape(boxes, -1)

    @cached
    def holds(self) -> Array:
        """For each box and state, whether the claim is proven, given that it is for the blocks upstream.

        A block of one state may be singular, as s |s| is at zero. It has a root if its residual changes sign.
        """
        holds = self._image < self.tubes.radius
        defined = ~self._along.values.undefined[:, -holds.shape[1] :]
        box, state = (~holds & is_scalar(self.problem) & defined & ~self.tubes.tangent.any(axis=2)).nonzero()
        if len(box):
            ends = np.column_stack([end[box, state - holds.shape[1]] for end in (self.lower, self.upper)])
            nonnegative, nonpositive = self.signs(box, state, ends)
            holds[box, state] = (nonnegative & nonpositive[:, ::-1]).any(axis=1)
        return holds

    def signs(self, box: Array, state: Array, values: Array) -> tuple[Array, Array]:
        """Whether residual state[k] is at least zero throughout box[k], and whether at most, with that state fixed at
        each of values[k]."""
        every = np.arange(values.size)
        place = np.repeat(state, values.shape[1]) - len(self.problem.implicit)
        lower, upper = (np.repeat(end[box], values.shape[1], axis=0) for end in (self.lower, self.upper))
        lower[every, place] = upper[every, place] = values.ravel()
        found = self.problem.intervals.extension(lower, upper)
        low, high, undefined = (
            part[every, place + self.problem.intervals.count].reshape(values.shape) for part in found
        )
        return (low >= 0) & ~undefined, (high <= 0) & ~undefined

    def bounds(self) -> Bounds:
        """On the problem's functions at the root in each tube. They are infinite where the claim is not proven."""
        along = self._along
        count = len(self.problem.numbers)
        radius = np.fmin(self._image, self.tubes.radius)
        remainder = ((abs(self._slope) + self._doubt) @ radius.ravel()).reshape(along.smooth.shape)
        failed = ~self.holds.all(axis=1, keepdims=True) & (np.arange(remainder.shape[1]) < count)
        values = along.values._replace(undefined=along.values.undefined | failed)
        enclosure = replace(along, values=values, smooth=along.smooth & ~failed, remainder=remainder)
        return replace(Bounds.of(enclosure, count, self.problem.equal), tubes=np.array([self.lower, self.upper]))


def is_scalar(problem: SeparationProblem) -> Array:
    """Which states are a nonlinear block by themselves."""
    scalar = np.zeros(len(problem.implicit), bool)
    scalar[[block[0] for block, linear in zip(problem.blocks, problem.linear) if len(block) == 1 and not linear]] = True
    return scalar


def _block_inverses(jacobians: Matrix, blocks: list[Array], smooth: Array) -> Matrix:
    """C, for all boxes. A block that is singular or not smooth gets zeros, with which no test passes."""
    boxes, count = smooth.shape
    by_size: dict[int, list[Array]] = {}
    for block in blocks:
        by_size.setdefault(len(block), []).append(block)
    entries = []
    for size, own in by_size.items():
        places = (np.array(own) + count * np.arange(boxes)[:, None, None]).reshape(-1, size)
        rows, columns = (side.ravel() for side in np.broadcast_arrays(places[:, :, None], places[:, None]))
        found = inverses(jacobians[rows, columns].reshape(-1, size, size))
        found[~(np.isfinite(found).all(axis=(1, 2)) & smooth.ravel()[places].all(axis=1))] = 0
        entries.append((found.ravel(), rows, columns))
    values, rows, columns = zip(*entries)
    return matrix(join(values), join(rows, int), join(columns, int), jacobians.shape)


class Exclusion:
    """The test that a block has no root within its bounds but the known one, given the same of the blocks upstream.

    A box's sides are the block's states, what else its equations use, and then the states again: the last always span
    the known root's tube.
    """

    def __init__(self, problem: SeparationProblem, block: Array, bounds: ca.SX) -> None:
        """`bounds` are further inequalities that a physical root meets, in this block and those before it."""
        self.size = len(block)
        self._own = problem.v.numel() + block
        outputs = ca.vertcat(pick(problem.residuals, block), bounds)
        self._others = np.setdiff1d(pattern(outputs, problem.y).indices, self._own)
        self._ends = [bound[block] for bound in problem.physical]
        self._outputs = outputs
        self._inputs = pick(problem.y, self._own), pick(problem.y, self._others)
        self.intervals = IntervalFunction(outputs, *self._inputs)

    @cached
    def relaxation(self) -> LinearRelaxation:
        equal = np.arange(self.intervals.count) < self.size
        return LinearRelaxation(Tape.of(ca.vertcat(*self._inputs), self._outputs), equal)

    @classmethod
    def of_blocks(cls, problem: SeparationProblem) -> list["Exclusion"]:
        """A linear block needs none, since Krawczyk's test has shown it to be regular."""
        rank = np.zeros(len(problem.implicit), np.int64)
        rank[join(problem.blocks, int)] = np.repeat(np.arange(len(problem.blocks)), list(map(len, problem.blocks)))
        last = np.zeros(problem.formula_bounds.numel(), np.int64)
        bound, state = pattern(problem.formula_bounds, problem.s).nonzero()
        np.maximum.at(last, bound, rank[state])
        nonlinear = np.flatnonzero(~problem.linear).tolist()
        return [
            cls(problem, problem.blocks[k], pick(problem.formula_bounds, np.flatnonzero(last == k))) for k in nonlinear
        ]

    def boxes(self, tubes: Array, duals: tuple[Matrix, ...]) -> tuple[Array, Array]:
        """The first boxes, from `Leaves.tubes`, less what the dual vectors rule out."""
        first, second = (
            np.hstack([np.tile(bound, (len(end), 1)), end[:, self._others], end[:, self._own]])
            for bound, end in zip(self._ends, tubes)
        )
        if duals:
            own = slice(-self.size)
            first[:, own], second[:, own] = self.relaxation.contracted(first[:, own], second[:, own], duals)
        return first, second

    def holds(self, lower: Array, upper: Array) -> Array:
        """Which boxes have no root at all, or none but the known one."""
        size = self.size
        jacobian = self.intervals.jacobian
        low, high = lower[:, :-size].copy(), upper[:, :-size].copy()
        enclosure = self.intervals.over(low, high)
        equal = np.arange(self.intervals.count) < size
        ranges = enclosure.ranges()
        empty = ((ranges.low > enclosure.noise) | (equal & (ranges.high < -enclosure.noise))).any(axis=1)

        # Two roots in one box would differ by a null vector of some matrix in the interval Jacobian.
        low[:, :size] = np.minimum(low[:, :size], lower[:, -size:])
        high[:, :size] = np.maximum(high[:, :size], upper[:, -size:])
        found = self.intervals.over(low, high, sides=0)
        least, most = (jacobian.leading(part, size)[:, :size] for part in found.entries[:2])
        if size == 1:
            regular = ((least > 0) | (most < 0))[:, 0, 0]
        else:
            inverse = inverses(least / 2 + most / 2)
            gain = abs(np.eye(size) - inverse @ (least / 2 + most / 2)) + abs(inverse) @ (most / 2 - least / 2)
            weights = inverses(np.eye(size) - np.nan_to_num(gain)).sum(axis=2)
            regular = ((weights > 0) & (products(gain, weights) < weights)).all(axis=1)  # its spectral radius is < 1
        return empty | (regular & ~found.values.undefined[:, :size].any(axis=1))
