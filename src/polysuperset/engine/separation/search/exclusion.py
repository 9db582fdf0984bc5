"""Find the certificate that the state equations have no second root within the states' bounds."""

import numpy as np
import scipy.sparse as sp

from polysuperset.engine import limits
from polysuperset.engine.arrays import Array, Matrix
from polysuperset.engine.backends.cone_program import Cone, ConeProgram, ConeStatus
from polysuperset.engine.backends.highs import WarmModel
from polysuperset.engine.separation.certificates import Level, NoOtherRoot, Uniqueness
from polysuperset.engine.separation.enclosures import middles
from polysuperset.engine.separation.problem import SeparationProblem
from polysuperset.engine.separation.roots import Exclusion
from polysuperset.engine.separation.search.multistart import Multistart
from polysuperset.engine.separation.search.subdivision import LEVELS, MOST_WORK, Budget, cuts_of, subdivide

MOST_SUBDIVIDED = 2  # states in a block, above which its box is first tightened by linear programs
TIGHTENING_ROUNDS = 40
LEAST_PROGRESS = 0.01  # a round that takes less than this share off every range is the last
LP_TOLERANCE = 1e-9
NARROWEST = 1e-3  # of the known root's tube: a box this narrow that is still open will stay so


def exclude_other_roots(search: Multistart, problem: SeparationProblem, deadline: float) -> Uniqueness | None:
    """Raises Unsupported."""
    existence, (bounds, tubes) = subdivide(search, problem, deadline, existence=True)
    if not (bounds < np.inf).all():
        return None
    blocks = []
    for test in Exclusion.of_blocks(problem):
        duals = _dual_vectors(test, tubes, deadline) if test.size > MOST_SUBDIVIDED else ()
        if (levels := _levels(test, *test.boxes(tubes, duals), deadline)) is None:
            return None
        blocks.append(NoOtherRoot(duals=duals, levels=levels))
    return Uniqueness(existence=existence, blocks=tuple(blocks))


def _levels(test: Exclusion, lower: Array, upper: Array, deadline: float) -> tuple[Level, ...] | None:
    budget = Budget(test.intervals, deadline, MOST_WORK / 10)
    first = (upper - lower).max(axis=0)[: test.size]
    levels: list[Level] = []
    while len(lower):
        is_open: Array = ~test.holds(lower, upper)
        low, high = lower[is_open, : test.size], upper[is_open, : test.size]
        tube = upper[is_open, -test.size :] - lower[is_open, -test.size :]
        stuck = (high - low <= NARROWEST * tube).all(axis=1).any()
        if is_open.any() and (stuck or len(levels) == LEVELS or not budget.allows(2 * len(low))):
            return None
        unit = np.where(np.isfinite(first) & (first > 0), first, 1 + abs(middles(low, high)))
        levels.append(Level(open=is_open, cuts=cuts_of(low, high, np.minimum((high - low) / unit, 2), budget.few)))
        lower, upper = levels[-1].next_boxes(lower, upper)
    return tuple(levels)


def _dual_vectors(test: Exclusion, tubes: Array, deadline: float) -> tuple[Matrix, ...]:
    """Rounds of bound tightening, until the test holds on every box or a round gains nothing."""
    lower, upper = test.boxes(tubes, ())
    if test.holds(lower, upper).all():
        return ()
    relaxation = test.relaxation
    ranges = relaxation.ranges(lower.min(axis=0)[: -test.size], upper.max(axis=0)[: -test.size])
    rounds: list[Matrix] = []
    while np.isfinite(ranges.magnitude).all() and len(rounds) < TIGHTENING_ROUNDS and limits.clock() < deadline:
        table, equal = relaxation.rows(ranges)
        cones = (Cone("zero", int(equal.sum())), Cone("nonnegative", int((~equal).sum())))
        order = np.argsort(~equal, kind="stable")
        size = relaxation.size
        program = ConeProgram(np.zeros(size), -table[order], np.zeros(len(order)), cones, ranges.low, ranges.high)
        solver = WarmModel(program, LP_TOLERANCE, {"presolve": "off", "simplex_strategy": 4})  # primal simplex
        duals = sp.lil_array((2 * len(relaxation.targets), len(order)))
        for row, (sign, target) in enumerate((sign, own) for sign in (1, -1) for own in relaxation.targets.tolist()):
            if limits.clock() < deadline:
                solution = solver.solve(-sign * np.eye(1, size, target)[0])
                if solution.status is ConeStatus.SOLVED and solution.duals is not None:
                    used = np.flatnonzero(solution.duals)
                    duals[row, order[used]] = solution.duals[used]
        rounds.append(sp.csr_array(duals))
        before = ranges.high - ranges.low
        ranges = relaxation.propagated(relaxation.tightened(ranges, rounds[-1]))
        left = ((ranges.high - ranges.low) / before)[before > 0]
        if left.min() > 1 - LEAST_PROGRESS or (
            left.min() < 0.9 and test.holds(*test.boxes(tubes, tuple(rounds))).all()
        ):
            break
    return tuple(rounds)
