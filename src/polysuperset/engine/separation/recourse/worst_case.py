"""The separation problem of column-and-constraint generation: the worst case of a second stage at a given plan.

Q(u) is convex, so its maximum is at a vertex. Where the vertices are few, each is tried. Otherwise a local search
alternates between the stage's dual and the set's support function (Konno's mountain climbing), and only when that finds
no violation does a proof follow: by a `VertexCover` if the vertices can be listed, or by the MILP of `bilinear`.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from polysuperset.engine import limits, tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.backends import highs
from polysuperset.engine.caching import cached
from polysuperset.engine.model.model import OBJECTIVE
from polysuperset.engine.separation.interface import Certificate, SeparationResult, WorstCase
from polysuperset.engine.separation.recourse import bilinear
from polysuperset.engine.separation.recourse.certificates import SearchedStage
from polysuperset.engine.separation.recourse.linear import LinearRecourse
from polysuperset.engine.separation.recourse.polytopes import UnitPolytope
from polysuperset.engine.separation.recourse.programs import Response, WarmStage, WarmSupport
from polysuperset.engine.separation.recourse.stage import Part, SecondStage
from polysuperset.engine.separation.recourse.vertex_cover import VertexCover

FEW_VERTICES = 64  # these are all tried in every round, which takes about as long as a local search
SOME_VERTICES = 3000  # up to so many that are left open, solving them all is a quicker proof than the MILP
MOST_VERTICES = 300_000
MOST_STORED = 15_000_000  # nonzero values, in the decisions for all open vertices together
BATCH = 100  # vertices
RANDOM_STARTS = 6
SHAKES = 20
SHAKING = 0.8  # of each parameter's half-width
KNOWN_STARTS = 8  # the latest scenarios
MOST_CLIMBS = 20  # steps from one start; over a curved set they never quite end
KEPT = 16  # of the worst responses


def can_prove(recourse: LinearRecourse) -> bool:
    """Whether `separate` ends with a proof or a violation, given time."""
    integer = recourse.model.variables.integer[recourse.places]
    return all(
        part.space.is_finite and part.space.vertices(MOST_VERTICES) is not None
        if integer[part.variables].any()
        else not len(part.variables) or not part.space.factors or part.space.polytope is not None
        for part in recourse.parts
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class StageCase(WorstCase):
    """A scenario of the whole second stage."""

    # Multipliers of the model's rows that show its value: 1 for the objective, or 0 if the stage is infeasible.
    weights: Array | None


@dataclass(frozen=True, kw_only=True, eq=False)
class StageSeparation(SeparationResult):
    worst_cases: tuple[StageCase, ...]

    def above(self, cost: float) -> list[StageCase]:
        """The cases that cost more, or are infeasible."""
        return [case for case in self.worst_cases if case.value > cost or case.value == math.inf]


@dataclass(frozen=True, kw_only=True, eq=False)
class RecourseSeparator:
    """Finds scenarios that the master problem lacks, or proves that there is none."""

    recourse: LinearRecourse
    known: Sequence[Array] = ()  # the master's scenarios
    enough: float = math.inf  # a cost above this is a violation
    acceptable: float = -math.inf  # a proof may settle for this worst cost, which is quicker than the least one
    deadline: float = math.inf  # for the proofs
    most: int = 1  # scenarios

    def separate(self, x: Array) -> StageSeparation:
        """The worst cases are in falling order. One at which the stage is infeasible has an infinite value."""
        constant, stages = self.recourse.parts_at(x)
        rng = np.random.default_rng(len(self.known))
        searches = [_Search(k, part, stage, rng) for k, (part, stage) in enumerate(zip(self.recourse.parts, stages))]
        for search in searches:
            search.explore([u[search.space.parameters] for u in self.known[-KNOWN_STARTS:]])
        now = limits.current()
        with suppress(limits.Stopped), now.until(min(now.deadline, self.deadline)):
            now.check()
            for search in searches:
                while search.certificate is None and not self._is_violated(searches, constant):
                    total = _total(searches, constant)
                    room = max(self.acceptable - total, 0) / len(searches) if search.part.has_cost else 0
                    if not search.prove(room, max(abs(total), search.stage.cost_size)):
                        break
        return StageSeparation(
            x=x,
            worst_cases=tuple(self._worst_cases(searches, constant, self.most)),
            upper_bounds=np.full(len(self.recourse.model.equal), math.inf),  # the gate derives them
            certificates=tuple(search.certificate for search in searches if search.certificate is not None),
        )

    def _is_violated(self, searches: list["_Search"], constant: float) -> bool:
        if any(search.worst.shortfall for search in searches):
            return True
        if _total(searches, constant) <= self.enough:
            return False
        worst = self._worst_cases(searches, constant, 1)[0].parameters
        return not any(np.array_equal(worst, u) for u in self.known)

    def _worst_cases(self, searches: list["_Search"], constant: float, most: int) -> list[StageCase]:
        """Whole scenarios from the parts' worst points. Parts that face independent sets share a scenario."""
        space = self.recourse.space
        cases = []
        for rank in range(min(most, max((len(search.found) for search in searches), default=0))):
            ranked = [(search, search.found[min(rank, len(search.found) - 1)]) for search in searches]
            costly = [(search, response) for search, response in ranked if search.part.has_cost]
            base = space.inner_point.copy()
            for search, response in costly:
                base[search.space.parameters] = response.u
            broken = sorted((pair for pair in ranked if pair[1].shortfall), key=lambda pair: -pair[1].shortfall)
            if not broken:
                value = constant + sum(response.value for _, response in costly)
                cases.append(self._case(OBJECTIVE, value, base, costly))
            while broken and len(cases) <= most:
                u, taken, joined, waiting = base.copy(), set[int](), [], []
                for search, response in broken:
                    groups = set(search.space.groups.tolist())
                    if taken & groups:
                        waiting.append((search, response))
                    else:
                        u[search.space.parameters] = response.u
                        taken |= groups
                        joined.append((search, response))
                cases.append(self._case(int(self.recourse.rows[broken[0][0].part.rows[0]]), math.inf, u, joined))
                broken = waiting
        return cases

    def _case(self, row: int, value: float, u: Array, responses: list[tuple["_Search", Response]]) -> StageCase:
        weights: Array | None = None
        multipliers = [search.multipliers(response) for search, response in responses]
        if all(own is not None for own in multipliers):
            weights = np.eye(1, len(self.recourse.model.equal))[0] * (row == OBJECTIVE)
            for (search, _), own in zip(responses, multipliers):
                weights[self.recourse.rows[search.part.rows]] = own
        return StageCase(row=row, value=value, size=abs(value), parameters=u, states=np.zeros(0), weights=weights)


def _total(searches: list["_Search"], constant: float) -> float:
    return constant + sum(search.worst.value for search in searches if search.part.has_cost)


class _Search:
    """What is known of one part."""

    def __init__(self, number: int, part: Part, stage: SecondStage, rng: np.random.Generator) -> None:
        self._rng = rng
        self._tried: set[bytes] = set()
        self.number = number
        self.part = part
        self.space = part.space
        self._whole = stage
        self.stage = stage = stage.with_bounds
        self.found: list[Response] = []  # the worst so far, in falling order
        self.certificate: Certificate | None = None
        self._solver = WarmStage(stage)
        self._convex = not stage.integer.any()
        self._seconds: list[float] = []  # of each solve
        self._cover: VertexCover | None = None

    @property
    def worst(self) -> Response:
        return self.found[0]

    @cached
    def _support(self) -> Callable[[Array], Array]:
        polytope = self.space.polytope
        return self.space.support if polytope is None or self.space.is_finite else WarmSupport(polytope)

    def multipliers(self, response: Response) -> Array | None:
        """Of the part's rows."""
        own = response.multipliers
        if own is None and self._convex and not response.shortfall:
            own = self._solver.at(response.u).multipliers
        return None if own is None else self._whole.all_multipliers(own, float(not response.shortfall))

    def explore(self, known: list[Array]) -> None:
        if (vertices := self.space.vertices(FEW_VERTICES)) is not None:
            self._solve_open(VertexCover(vertices, self._solver), FEW_VERTICES, -math.inf)
            return
        for u in known:
            self._climb(u)
        for _ in range(RANDOM_STARTS):
            self._climb(self._support(self._random_direction()))

    def _random_direction(self) -> Array:
        return self._rng.normal(size=len(self.stage.center)) / np.where(
            self.stage.half_width > 0, self.stage.half_width, 1
        )

    def _shake(self) -> None:
        """Climb from points near the worst ones. A miss of the local search costs a whole proof."""
        widths = self.stage.half_width
        for attempt in range(SHAKES):
            near = self.found[attempt % 2 * self._rng.integers(len(self.found))]
            position = (near.u - self.stage.center) / np.where(widths > 0, widths, 1) ** 2
            self._climb(self._support(position + SHAKING * self._random_direction()))

    def prove(self, room: float, unit: float) -> bool:
        """Prove that nothing costs `room` more than the worst so far. Return whether something worse has turned up."""
        before = self.worst
        polytope = self.space.polytope if self._convex else None
        if not len(self.stage.cost) or (polytope is None and not self.space.is_finite):
            return False
        now = limits.current()
        target = (before.value if math.isfinite(before.value) else 0.0) + room
        if self._cover is None and (vertices := self.space.vertices(MOST_VERTICES)) is not None:
            self._cover = VertexCover(vertices, self._solver)
            if self._convex:
                self._cover.split(target, self._rng)
        left = math.inf if self._cover is None else len(self._cover.open(target))
        fits = left * (1 + int(np.count_nonzero(before.y))) <= MOST_STORED
        seconds = left * float(np.median(self._seconds or [0])) if fits else math.inf
        is_one_list = len(self.space.factors) == 1 and self.space.is_finite
        if polytope is not None and left > SOME_VERTICES and not (is_one_list and fits):
            self._shake()
            if self.worst is not before:
                return True
            # The MILP is usually far quicker, but the vertices are sure to end. It gets half of their time.
            spare = seconds / 2 if 2 * seconds < now.seconds_left else now.seconds_left
            with suppress(limits.Stopped), now.until(min(now.deadline, limits.clock() + spare)):
                self._search_polytope(polytope, target, unit)
        # A search that was cut short may have left a bound, which is true but loose.
        is_loose = isinstance(self.certificate, SearchedStage) and self.certificate.upper_bound > target
        is_affordable = left <= SOME_VERTICES or seconds < now.seconds_left
        if self._cover and is_affordable and (self.certificate is None or is_loose) and self.worst is before:
            self._solve_open(self._cover, MOST_VERTICES, target)
        if self.worst is not before and isinstance(self.certificate, SearchedStage):
            self.certificate = None
        return self.worst is not before

    def _at(self, u: Array) -> Response:
        began = limits.clock()
        response = self._solver.at(u)
        self._seconds.append(limits.clock() - began)
        return response

    def _keep(self, responses: list[Response]) -> None:
        """The first stays first unless another is worse by more than rounding."""
        if not responses:
            return
        responses = heapq.nlargest(KEPT, responses, key=lambda response: response.severity)
        distinct = {response.u.tobytes(): response for response in responses}
        distinct |= {response.u.tobytes(): response for response in self.found}
        found = sorted(distinct.values(), key=lambda response: response.severity, reverse=True)
        if self.found and not _is_worse(found[0], self.worst):
            found = [self.worst, *(response for response in found if response is not self.worst)]
        self.found = found[:KEPT]

    def _climb(self, u: Array) -> None:
        """Q lies above its tangent, so the point that maximizes the tangent is no better than u."""
        path: list[Response] = []
        for _ in range(MOST_CLIMBS):
            if u.tobytes() in self._tried:
                break
            self._tried.add(u.tobytes())
            path.append(self._at(u))
            gradient = self._solver.gradient(path[-1])
            if not gradient.any() or (len(path) > 1 and not _is_worse(path[-1], path[-2])):
                break
            u = self._support(gradient)
        self._keep(path)

    def _solve_open(self, cover: VertexCover, most: int, target: float) -> None:
        """Until the cover is complete, or a batch has shown something worse."""
        numbers = cover.open(target)
        before = self.found[:1]
        for first in range(0, len(numbers), BATCH):
            if before and self.worst is not before[0]:
                return
            self._keep(cover.solve(np.sort(numbers[first : first + BATCH])))
        if not self.worst.shortfall and (self._convex or self.space.is_finite):
            self.certificate = cover.certificate(self.number, most)

    def _search_polytope(self, polytope: UnitPolytope, target: float, unit: float) -> None:
        before = self.worst
        verdict = bilinear.search(self.stage, polytope, target, unit)
        if verdict.candidate is not None:
            self._climb(verdict.candidate)
        if math.isfinite(verdict.upper_bound) and self.worst is before:
            self.certificate = SearchedStage(
                solver=highs.NAME,
                upper_bound=verdict.upper_bound,
                part=self.number,
                parameters=before.u,
                decision=before.y,
            )


def _is_worse(response: Response, other: Response) -> bool:
    """By more than rounding."""
    if response.shortfall or other.shortfall:
        return response.shortfall > other.shortfall * (1 + tolerances.ROUNDED_SUM)
    if math.isinf(other.value):
        return response.value > other.value
    return response.value > other.value + tolerances.ROUNDED_SUM * abs(other.value)
