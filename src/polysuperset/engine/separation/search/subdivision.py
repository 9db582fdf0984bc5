"""Find subdivisions for the gate, by branch and bound on all open boxes at once. They suit a few parameters."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from polysuperset.engine import limits, tolerances
from polysuperset.engine.algebra.tape import Unsupported
from polysuperset.engine.arrays import Array
from polysuperset.engine.separation.certificates import (
    Leaves,
    Level,
    Subdivision,
    bounds_over,
    halves,
    remaining,
)
from polysuperset.engine.separation.enclosures import Bounds, IntervalFunction, middles
from polysuperset.engine.separation.problem import SeparationProblem
from polysuperset.engine.separation.roots import Krawczyk, Tubes, is_scalar
from polysuperset.engine.separation.search.multistart import ANY_BOUND, Multistart
from polysuperset.engine.separation.search.newton import SMALL, Branch, factorized

ENDLESS_STRIDE = 8  # a side with no end is cut this many times farther out
BOX_MEMORY = 2_000_000  # boxes times operations
LEVELS = 80  # each halves every open box at least once
LEVEL_WORK = 50_000  # boxes times operations that NumPy takes about as long for as for one box
FEW_BOXES = (8, 256)  # the range of that many boxes
MOST_WORK = 50_000_000  # about a second, after which SCIP takes over
BRIEF_WORK = 1_000_000  # so much is allowed even when the time for proofs is up
MOST_OFFERS = 8  # of candidates to the local search, from one level
LEAST_SHARE = 0.02  # where a tube fails, any side may be to blame, through the states upstream
INFLATION = 2.0  # of a tube, so that Krawczyk's image can fall strictly inside
INFLATIONS = 3
BRACKETS = 4.0 ** np.arange(-22, 3)  # of a state's scale: how far from the root a change of sign is looked for


class Budget:
    def __init__(self, function: IntervalFunction, deadline: float, most: float = MOST_WORK) -> None:
        self._work = function.work
        self._deadline = deadline
        self._most = most
        self._used = 0
        self.few = int(np.clip(LEVEL_WORK // function.work, *FEW_BOXES))

    def allows(self, boxes: int) -> bool:
        limits.current().check()
        self._used += max(boxes, self.few) * self._work
        if self._used > BRIEF_WORK and limits.clock() > self._deadline:  # one hard row must not starve the easy ones
            return False
        return self._used <= self._most and boxes * self._work <= BOX_MEMORY


def subdivide(
    search: Multistart, problem: SeparationProblem, deadline: float, existence: bool = False
) -> tuple[Subdivision, Leaves]:
    """Cut boxes until each function meets its target on each, a violation shows, or the budget is spent.

    With `existence`, any finite bound will do. Returns the certificate and what it proves. Raises Unsupported.
    """
    lower, upper = problem.boxes()
    if len(lower) * problem.intervals.work > 10 * BOX_MEMORY:
        raise Unsupported
    followed = problem.follows_root
    few = lower.shape[1] <= tolerances.FEW_PARAMETERS  # with states, boxes then do far better than SCIP
    budget = Budget(problem.intervals, deadline, MOST_WORK if not followed else math.inf if few else MOST_WORK / 10)
    first = upper.max(axis=0) - lower.min(axis=0)
    given_up = np.full(len(problem.numbers), existence)
    found = Leaves.none(problem)
    levels: list[Level] = []
    depth = 0
    while True:
        points = middles(lower, upper)
        tubes = None
        if followed:
            roots = search.branch(problem).at(points[:, : problem.u.numel()])
            test = _tubes(problem, search.branch(problem), lower, upper, roots)
            points = np.hstack([points, roots])
            bounds, tubes = test.bounds(), test.tubes
        else:
            bounds = bounds_over(problem, lower, upper, None)
        waiting = ~(bounds.upper_bounds <= np.where(given_up, ANY_BOUND, search.targets[problem.numbers]))
        reached = _probe(search, problem, points, waiting)
        given_up |= reached
        waiting = ~(bounds.upper_bounds <= np.where(given_up, ANY_BOUND, search.targets[problem.numbers]))
        is_open: Any = waiting.any(axis=1)
        if followed and existence and not depth:  # narrow tubes make it easier to exclude other roots
            is_open |= (upper > lower).any(axis=1) & (len(lower) < budget.few)
        whole, (lower, upper) = (lower, upper), remaining(problem, bounds)
        stuck = (is_open & (bounds.enclosure.upper == bounds.enclosure.lower).all(axis=1)).any()
        lost = search.is_over(problem) or (reached.any() and not followed)
        if stuck or lost or depth == LEVELS or not (is_open.any() and budget.allows(2 * is_open.sum())):
            levels.append(Level(open=np.zeros(len(lower), bool), tubes=tubes))
            for k in np.flatnonzero(waiting.any(axis=0) & (not lost))[:MOST_OFFERS].tolist():
                search.offer(problem.numbers[k], problem, points[bounds.upper_bounds[:, k].argmax()])
            certificate = Subdivision(functions=problem.numbers, all_roots=problem.all_roots, levels=tuple(levels))
            return certificate, found.plus(bounds, ~levels[-1].open)
        found = found.plus(bounds, ~is_open)
        priority = _priority(bounds, waiting, first)[is_open]
        cuts = cuts_of(lower[is_open], upper[is_open], priority, budget.few)
        level = Level(open=is_open, cuts=cuts, tubes=tubes)
        if levels and is_open.all() and np.array_equal(whole, (lower, upper)):  # the gate can pass over it
            levels[-1] = replace(levels[-1], cuts=levels[-1].cuts + cuts)
        else:
            levels.append(level)
        lower, upper = level.next_boxes(lower, upper)
        depth += 1


def _probe(search: Multistart, problem: SeparationProblem, points: Array, waiting: Array) -> Array:
    """Offer the points of the open boxes at which a function is above its target. Returns the functions for which that
    did not raise the target, so that no cut can help."""
    count = len(problem.numbers)
    points = points[waiting.any(axis=1)]
    if problem.all_roots:
        points = _other_roots(search, problem, points[:: 1 + len(points) // FEW_BOXES[1]])
    [outputs] = problem.intervals.at(points)
    equal = problem.domain.formulas.equal
    sets = outputs[:, count : count + len(equal)]
    inside = np.where(equal, abs(sets), sets).max(axis=1, initial=0) <= 0
    values = np.where(inside[:, None], np.nan_to_num(outputs[:, :count], nan=np.inf, posinf=np.inf), -np.inf)
    highest = values.max(axis=0, initial=-np.inf)
    offered = np.zeros(count, bool)
    for k in np.flatnonzero(highest > search.targets[problem.numbers])[:MOST_OFFERS].tolist():
        offered[k] = True
        if problem.all_roots:
            search.other_root = problem, points[values[:, k].argmax()]
        elif not search.is_over(problem):
            search.offer(problem.numbers[k], problem, points[values[:, k].argmax()])
    return offered & (highest > search.targets[problem.numbers])


def _other_roots(search: Multistart, problem: SeparationProblem, points: Array) -> Array:
    """Those points whose own states lead to a root within the bounds, with the states at that root."""
    count = len(problem.implicit)
    branch = search.branch(problem)
    u = points[:, : problem.u.numel()]
    roots = branch.near(u, points[:, -count:])
    return np.hstack([points[:, :-count], roots])[branch.excess(u, roots) == 0]


def note_other_root(search: Multistart, problem: SeparationProblem, y: Array) -> None:
    """Look for a root near y at which the problem's function is above its target."""
    if (u := search.lifted(problem, y)) is not None:
        for point in _other_roots(search, problem, np.append(u[problem.domain.numbers], y[problem.u.numel() :])[None]):
            if problem.intervals.at(point[None])[0][0, 0] > search.targets[problem.numbers[0]]:
                search.other_root = problem, point


def _priority(bounds: Bounds, waiting: Array, first: Array) -> Array:
    """How much each side of each box adds to the widths of the outputs in question. Long sides come first."""
    own = bounds.enclosure
    residuals = own.smooth.shape[1] - waiting.shape[1] - bounds.binding.shape[1]  # there are some if there are tubes
    rough = (waiting & ~own.smooth[:, : waiting.shape[1]]).any(axis=1, keepdims=True) & (residuals > 0)
    counted = np.hstack([waiting, bounds.binding, np.full((len(waiting), residuals), 2 / max(residuals, 1))])
    unit = np.where(np.isfinite(first), first, 1 + abs(middles(own.lower, own.upper)))
    relative = np.minimum((own.upper - own.lower) / np.where(unit > 0, unit, 1), 1)
    smear = (abs(own.slope) + own.doubt) * own.radius[:, None]
    smear = np.nan_to_num(np.where(own.smooth[..., None], smear, relative[:, None] * own.uses))
    shares = (np.nan_to_num(smear / smear.sum(axis=2, keepdims=True)) * counted[..., None]).sum(axis=1)
    least = np.where(rough, LEAST_SHARE * shares.max(axis=1, keepdims=True, initial=0), 0) + tolerances.ROUNDED_SUM
    return np.sqrt((shares + least) * relative)


def cuts_of(lower: Array, upper: Array, priority: Array, few: int) -> tuple[tuple[Array, Array], ...]:
    """Halve each box along its side of highest priority, and again while there are few, which cost as much as one."""
    priority = priority * (upper > lower)
    cuts: list[tuple[Array, Array]] = []
    while priority.any() and (not cuts or 2 * len(lower) <= few):
        boxes = np.arange(len(lower))
        sides = priority.argmax(axis=1)
        low, high = lower[boxes, sides], upper[boxes, sides]
        anchor = middles(low, high)
        stride = ENDLESS_STRIDE * np.maximum(abs(anchor), 1) * (1.0 * np.isinf(high) - np.isinf(low))
        cuts.append((sides, anchor + stride))
        priority[boxes, sides] /= 2
        priority = np.vstack([priority, priority])
        lower, upper = halves(lower, upper, *cuts[-1])
    return tuple(cuts)


def _tubes(problem: SeparationProblem, branch: Branch, lower: Array, upper: Array, roots: Array) -> Krawczyk:
    """Tubes through the roots at the boxes' middles, widened until they pass, if they soon do. Returns their test."""
    count = problem.u.numel()
    u = middles(lower, upper)[:, :count]
    tangent = np.pad(branch.newton.sensitivity(u, roots), ((0, 0), (0, 0), (0, lower.shape[1] - count)))
    test = Krawczyk(problem, lower, upper, Tubes(center=roots, tangent=tangent, radius=np.zeros(roots.shape)))
    least = tolerances.ROUNDED_SUM * (abs(np.nan_to_num(roots)) + SMALL * branch.scale)
    singular = np.zeros(roots.shape, bool)
    for _ in range(INFLATIONS):
        tubes = test.tubes
        own_gain = test.gain.diagonal().reshape(roots.shape)
        center, wanted = roots.copy(), np.nan_to_num(INFLATION * test.offset + least, posinf=0)
        singular |= is_scalar(problem) & ~(own_gain < 1) & np.isfinite(roots)
        if singular.sum() * len(BRACKETS) * problem.intervals.work > BOX_MEMORY:
            singular[:] = False
        if singular.any():
            center[singular], wanted[singular] = _brackets(test, branch, roots, *singular.nonzero())
        coupled = sp.diags_array((~singular & (own_gain < 1)).ravel() * 1.0) @ test.gain
        coupled.data = np.nan_to_num(coupled.data, posinf=0)
        radius = factorized(sp.csr_array(sp.eye_array(roots.size) - coupled))(wanted.ravel()).reshape(roots.shape)
        done: Any = test.holds.all(axis=1, keepdims=True)
        singular &= ~done
        wider = Tubes(
            center=np.where(done, tubes.center, center),
            tangent=np.where(done[..., None], tubes.tangent, tangent * ~singular[..., None]),
            radius=np.where(done, tubes.radius, np.nan_to_num(radius * (radius > 0), posinf=0)),
        )
        test = Krawczyk(problem, lower, upper, wider)
        if test.holds.all():
            break
    return test


def _brackets(test: Krawczyk, branch: Branch, roots: Array, box: Array, state: Array) -> tuple[Array, Array]:
    """The middle and the radius of the narrowest interval found at whose ends a residual has opposite signs."""
    root = roots[box, state][:, None]
    reach = np.maximum(abs(root), branch.scale[state, None]) * BRACKETS
    ends = np.stack([root - reach, root + reach])
    for end, bound in zip(ends, (own[state, None] for own in test.problem.state_bounds)):
        first_beyond = np.cumsum((end - bound) * (root - bound) < 0, axis=1) == 1  # a root may stop just at its bound
        end[:] = np.where(first_beyond, bound, end)
    signs = np.array([test.signs(box, state, end) for end in ends])  # (end, sign, bracket, reach)
    nearest = np.where(signs, abs(ends - root)[:, None], np.inf)
    every = np.arange(len(box))
    rising = nearest[0, 1].min(axis=1) + nearest[1, 0].min(axis=1) < np.inf
    low = ends[0, every, nearest[0, 1 * rising, every].argmin(axis=1)]
    high = ends[1, every, nearest[1, 1 - rising, every].argmin(axis=1)]
    return low / 2 + high / 2, high / 2 - low / 2
