"""The cheap search: evaluate the sides at many start points, and solve locally from the best.

Finding no violation proves nothing. The worst cases found are the incumbents of the proofs, which may improve them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.separation.allowance import Allowance
from polysuperset.engine.separation.certificates import StateValues
from polysuperset.engine.separation.domain import Space
from polysuperset.engine.separation.interface import WorstCase
from polysuperset.engine.separation.lower_level import Evaluations, lower_level_at
from polysuperset.engine.separation.problem import SeparationProblem
from polysuperset.engine.separation.search.local import LocalSolver, pulled_inside
from polysuperset.engine.separation.search.newton import Branch

START_DEPTH = 0.1  # of a side's spread: a start that is farther below its limit is not worth a local solve
MOST_STARTS = 10  # for each side, from the start points and again from earlier scenarios
MOST_STARTS_WITH_STATES = 2  # the same, if each step must solve the state equations
SAME_MAXIMUM = 1e-4  # of the sets' half-widths: local maxima this near each other are one
NEIGHBOURS = 5  # for each dimension: a point that is the highest of so many starts a local solve
MANY_SIDES = 10
OPEN_POINTS = 8  # the latest points that a further maximum may join
MAXIMUM_ACCURACY = 1e-9  # of its size: how closely a maximum is pinned down, where its value is wanted
ANY_BOUND = 1e300  # the target for a state, which need only be shown to exist


class LocalMaximum(NamedTuple):
    side: int
    value: float
    numbers: Array  # of the parameters that it fixes; the others may be anywhere in their sets
    parameters: Array


class Multistart:
    """The worst cases known at one x. A proof of function k is done once its bound is at most `targets[k]`."""

    def __init__(self, model: Model, x: Array, hints: Sequence[Array], maximize_all: bool) -> None:
        """The objective is followed to its maximum, and with `maximize_all` so is every side."""
        self.lower_level = lower_level = lower_level_at(model, x)
        self.system = system = lower_level.system
        self._maximized = maximize_all | (system.rows == OBJECTIVE)
        self._stops_early = not maximize_all
        self.other_root: tuple[SeparationProblem, Array] | None = None  # one at which a side is above its target
        self._branch = Branch.of(lower_level, x)
        self._branches: dict[SeparationProblem, Branch] = {}
        self._solvers: dict[int, LocalSolver] = {}

        reference = system.space.reference_points
        points = np.vstack([reference, *hints])
        implicit = self._branch.at(points)
        self.state_values = StateValues(implicit=implicit[: len(reference)])
        found = lower_level.evaluate(points, implicit)
        at_reference = found.only(slice(len(reference)))
        self._allowance = Allowance(model, lower_level, at_reference)
        self._starts = found.only(np.arange(len(points)) != len(reference) - 1)  # those that are in the sets
        self._spread = np.ptp(self._starts.values, axis=0)
        self.rootless = self._without_roots(self._starts)
        if system.nominal.any():
            self.rootless += self._without_roots(at_reference.only(slice(-1, None)))

        self.worst_cases: list[list[WorstCase]] = [[] for _ in system.rows]  # of each side, the worst first
        for side in np.flatnonzero(system.nominal).tolist():
            self.worst_cases[side].append(self._worst_case(side, at_reference, -1))
        self._record([own for side in np.flatnonzero(~system.nominal).tolist() for own in self._local_maxima(side)])

    @property
    def violated(self) -> bool:
        """Whether x is known not to be robust feasible. A side that is maximized must only be defined."""
        return bool(self.rootless) or not (self.values <= np.minimum(self.targets[: len(self.values)], ANY_BOUND)).all()

    def is_over(self, problem: SeparationProblem) -> bool:
        """Whether a proof of this problem can no longer succeed, or is no longer wanted."""
        if problem.all_roots and self.other_root:
            return True
        if self.rootless and (len(problem.implicit) or problem.numbers[0] >= len(self.values)):
            return True
        return self._stops_early and self.violated

    def at(self, parameters: Array) -> Evaluations:
        return self.lower_level.evaluate(parameters, self._branch.at(parameters))

    def branch(self, problem: SeparationProblem) -> Branch:
        if problem not in self._branches:
            self._branches[problem] = self._branch.of_problem(self.lower_level, problem)
        return self._branches[problem]

    def offer(self, function: int, problem: SeparationProblem, y: Array) -> None:
        """A proof's candidate counts only once it is put inside the sets, and evaluated there afresh."""
        u = self.lifted(problem, y)
        if u is None:
            return
        found = self.at(u[None])
        self.rootless += self._without_roots(found)
        if function < len(self.values):
            value = float(found.values[0, function])
            spread = max(self._spread[function], abs(value - self.values[function]))
            best = self._local_solve(function, found, 0, spread if 0 < spread < math.inf else 1.0)
            if best.value > self.values[function]:
                self._record([best])

    def lifted(self, problem: SeparationProblem, y: Array) -> Array | None:
        """All of the model's parameters, in their sets and near a point of a problem."""
        space = self.system.space
        u = space.inner_point.copy()
        u[problem.domain.numbers] = y[: len(problem.domain.numbers)]
        return pulled_inside(space.domain(problem.domain.numbers), u)

    def _without_roots(self, found: Evaluations) -> list[WorstCase]:
        """The farthest point at which a state has no value, as a violation of that state's equation."""
        lost = ~np.isfinite(found.states)
        if not lost.any():
            return []
        space = self.system.space
        distance = np.linalg.norm((found.parameters - space.inner_point) / space.unit, axis=1)
        point = np.where(lost.any(axis=1), distance, -1).argmax()
        implicit = np.isin(np.arange(lost.shape[1]), self.system.implicit)
        row = int(self.system.equations[(lost[point] * (1 + implicit)).argmax()])
        return [
            WorstCase(row=row, value=math.inf, size=0, parameters=found.parameters[point], states=found.states[point])
        ]

    def _local_maxima(self, side: int) -> list[LocalMaximum]:
        """The distinct ones that may matter, from the starts that are the best of their neighbourhoods."""
        space = self.system.space
        used = self.lower_level.parameters_of(side)
        values = self._starts.values[:, side]
        spread = self._spread[side]
        best = int(values.argmax())
        few = len(used) <= tolerances.FEW_PARAMETERS  # in many dimensions a start says little of the maximum near it
        floor = (values[best] if self._maximized[side] else 0) - START_DEPTH * spread if few else -math.inf
        if not len(used) or not 0 < spread < math.inf or values[best] < floor or self._is_maximum(side, best):
            return [self._local_solve(side, self._starts, best, 0)]
        count = len(space.start_points)
        tops = np.arange(count)
        if few:
            tops = tops[values[:count] >= values[_neighbours(space, used)].max(axis=1)]
        most = 1 if not few else MOST_STARTS_WITH_STATES if self.lower_level.has_states[side] else MOST_STARTS
        starts = [own[np.argsort(-values[own], kind="stable")[:most]] for own in (tops, np.arange(count, len(values)))]

        numbers = space.domain(used).numbers
        unit = np.where(np.isin(numbers, used), space.unit[numbers], math.inf)

        def is_near(own: LocalMaximum, others: list[LocalMaximum], reach: float) -> bool:
            higher = (other for other in others if other.value >= own.value)
            return any((abs(other.parameters - own.parameters) <= reach * unit).all() for other in higher)

        solved: list[LocalMaximum] = []
        for start in np.concatenate(starts).tolist():
            unmoved = self._local_solve(side, self._starts, start, 0)
            if values[start] >= floor and not is_near(unmoved, solved, tolerances.SAME_BASIN):
                solved.append(self._local_solve(side, self._starts, start, spread))
        distinct: list[LocalMaximum] = []
        for own in sorted(solved, key=lambda own: -own.value):
            if not is_near(own, distinct, SAME_MAXIMUM):
                distinct.append(own)
        return distinct

    def _is_maximum(self, side: int, start: int) -> bool:
        """Whether intervals show that no point is higher. For many rows, that is much quicker than local solves."""
        if len(self.system.rows) < MANY_SIDES or self.lower_level.has_states[side]:
            return False
        room = self.lower_level.over_bounding_box[side] - self._starts.values[start, side]
        return room <= tolerances.ROUNDED_SUM * self._starts.sizes[start, side]

    def _local_solve(self, side: int, starts: Evaluations, start: int, spread: float) -> LocalMaximum:
        """It is at least as high as the start. With a spread of zero, it is the start."""
        lower_level = self.lower_level
        domain = self.system.space.domain(lower_level.parameters_of(side))
        best = float(starts.values[start, side]), starts.parameters[start]
        if spread and math.isfinite(best[0]):
            problem = lower_level.problem(lower_level.groups[side])
            if side not in self._solvers:
                branch = self.branch(problem) if len(problem.implicit) else None
                self._solvers[side] = LocalSolver(lower_level.functions[side], problem, branch, domain)
            implicit = starts.states[start, self.system.implicit[problem.implicit]]
            best = max(best, self._solvers[side].solve(best[1], implicit, spread), key=lambda found: found[0])
        return LocalMaximum(side, best[0], domain.numbers, best[1][domain.numbers])

    def _record(self, maxima: list[LocalMaximum]) -> None:
        """Maxima that do not disagree on any parameter share one point, and so become one scenario."""
        space = self.system.space
        points: list[Array] = []
        places: list[int] = []
        by_content: dict[bytes, int] = {}
        for _, _, numbers, parameters in maxima:
            key = numbers.tobytes() + parameters.tobytes()
            if key not in by_content:
                latest = range(len(points))[-OPEN_POINTS:]
                fitting = (k for k in latest if not (abs(points[k][numbers] - parameters) > 0).any())
                by_content[key] = next(fitting, len(points))
                if by_content[key] == len(points):
                    points.append(np.full(len(space.unit), np.nan))
                points[by_content[key]][numbers] = parameters
            places.append(by_content[key])
        if points:
            found = self.at(np.where(np.isnan(points), space.inner_point, points))
            self.rootless += [] if self.rootless else self._without_roots(found)
            for own, place in zip(maxima, places):
                self.worst_cases[own.side].append(self._worst_case(own.side, found, place))
                self.worst_cases[own.side].sort(key=lambda known: -known.value)

        self.values = np.array([own[0].value for own in self.worst_cases])
        sizes = np.array([own[0].size for own in self.worst_cases])
        maximum = self.values + MAXIMUM_ACCURACY * np.maximum(sizes, self._allowance.usual)
        targets = np.where(self._maximized, maximum, self._allowance.at(self.values, sizes))
        self.targets = np.append(targets, np.full(len(self.system.states), ANY_BOUND))

    def _worst_case(self, side: int, found: Evaluations, point: int) -> WorstCase:
        return WorstCase(
            row=int(self.system.rows[side]),
            value=float(found.values[point, side]),
            size=float(found.sizes[point, side]),
            parameters=found.parameters[point],
            states=found.states[point],
        )


_nearest: WeakKeyDictionary[Space, dict[bytes, Array]] = WeakKeyDictionary()


def _neighbours(space: Space, used: Array) -> Array:
    """For each start point, those nearest to it in the `used` parameters."""
    known = _nearest.setdefault(space, {})
    if used.tobytes() not in known:
        from scipy.spatial import KDTree

        points = space.start_points[:, used] / space.unit[used]
        count = min(len(points), NEIGHBOURS * min(len(used), 3))
        known[used.tobytes()] = KDTree(points).query(points, list(range(1, count + 1)))[1]
    return known[used.tobytes()]
