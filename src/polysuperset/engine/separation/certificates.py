"""The certificates for rows that are not affine in their parameters, each with the check that needs no search.

A function's number is its place in `LowerLevelProblem.functions`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polysuperset.engine.arrays import Array, Matrix, ReadOnly
from polysuperset.engine.separation.enclosures import Bounds
from polysuperset.engine.separation.interface import Certificate, SolverTree
from polysuperset.engine.separation.lower_level import LowerLevelProblem
from polysuperset.engine.separation.problem import SeparationProblem
from polysuperset.engine.separation.roots import Exclusion, Krawczyk, Tubes


@dataclass(frozen=True, kw_only=True, eq=False)
class StateValues(Certificate):
    """The implicit states at each of `Space.reference_points`. The rows' sizes there set their tolerances."""

    implicit: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class BoundingBox(Certificate):
    """Interval arithmetic over the sets' bounding box, which is enough for many functions."""


@dataclass(frozen=True, kw_only=True, eq=False)
class ClosedForm(Certificate):
    """A function's shape gives its maximum. If it is concave, that is by its tangent at `point`."""

    function: int
    point: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class GlobalSolve(SolverTree):
    """A solver's bound on a function over all roots, or else at the one that a subdivision has shown to exist.

    It says nothing of the points where the function is undefined.
    """

    function: int
    all_roots: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Level(ReadOnly):
    """One level of a subdivision. The boxes that are not `open` are its leaves, and the others are cut up."""

    open: Array
    cuts: tuple[tuple[Array, Array], ...] = ()  # each doubles the boxes: the side of each box, and where it is cut
    tubes: Tubes | None = None

    def next_boxes(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """They cover the open boxes, whatever the cuts are."""
        boxes = lower[self.open], upper[self.open]
        for sides, places in self.cuts:
            boxes = halves(*boxes, sides, places)
        return boxes


def halves(lower: Array, upper: Array, sides: Array, places: Array) -> tuple[Array, Array]:
    boxes = np.arange(len(lower))
    places = np.fmin(np.fmax(places, lower[boxes, sides]), upper[boxes, sides])
    lower, upper = np.vstack([lower, lower]), np.vstack([upper, upper])
    upper[boxes, sides] = lower[boxes + len(boxes), sides] = places
    return lower, upper


@dataclass(frozen=True, kw_only=True, eq=False)
class Subdivision(Certificate):
    """A list of boxes that covers a separation problem, given by the cuts that make it."""

    functions: Array
    all_roots: bool
    levels: tuple[Level, ...]

    def leaves(self, problem: SeparationProblem) -> "Leaves":
        """Nothing is proven if boxes are left open."""
        lower, upper = problem.boxes()
        found = Leaves.none(problem)
        for level in self.levels:
            if level.tubes is None or not level.open.all():
                bounds = bounds_over(problem, lower, upper, level.tubes)
                found = found.plus(bounds, ~level.open)
                lower, upper = remaining(problem, bounds)
            lower, upper = level.next_boxes(lower, upper)
        return found._replace(upper_bounds=np.full(len(self.functions), np.inf)) if len(lower) else found


class Leaves(NamedTuple):
    """What a subdivision proves. Where it follows a root and its bounds are finite, the `tubes` hold that root."""

    upper_bounds: Array
    tubes: Array  # (2, boxes, y): their lower and upper corners

    @classmethod
    def none(cls, problem: SeparationProblem) -> "Leaves":
        return cls(np.full(len(problem.numbers), -np.inf), np.zeros((2, 0, problem.y.numel())))

    def plus(self, bounds: Bounds, closed: Array) -> "Leaves":
        """With the `closed` boxes of one more level."""
        highest = np.maximum(self.upper_bounds, bounds.upper_bounds[closed].max(axis=0, initial=-np.inf))
        in_sets = closed & (bounds.upper_bounds[:, 0] > -np.inf)
        tubes = self.tubes if bounds.tubes is None else np.hstack([self.tubes, bounds.tubes[:, in_sets]])
        return Leaves(highest, tubes)


def bounds_over(problem: SeparationProblem, lower: Array, upper: Array, tubes: Tubes | None) -> Bounds:
    if problem.follows_root:
        assert tubes is not None
        return Krawczyk(problem, lower, upper, tubes).bounds()
    return Bounds.of(problem.intervals.over(lower, upper), len(problem.numbers), problem.equal, len(problem.implicit))


def remaining(problem: SeparationProblem, bounds: Bounds) -> tuple[Array, Array]:
    """The part of each box that still matters. A root must be shown to exist in all of it."""
    if len(problem.numbers) == 1 and not problem.follows_root:
        return bounds.faces()
    return bounds.enclosure.lower, bounds.enclosure.upper


@dataclass(frozen=True, kw_only=True, eq=False)
class NoOtherRoot:
    """For one block: dual vectors that shrink the box of its bounds, and a subdivision of what is left."""

    duals: tuple[Matrix, ...]
    levels: tuple[Level, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Uniqueness(Certificate):
    """The states that some functions need have just one root within their bounds, for all parameters."""

    existence: Subdivision
    blocks: tuple[NoOtherRoot, ...]  # for each of `Exclusion.of_blocks`

    def holds(self, problem: SeparationProblem) -> bool:
        bounds, tubes = self.existence.leaves(problem)
        tests = Exclusion.of_blocks(problem)
        if not (bounds < np.inf).all() or len(tests) != len(self.blocks):
            return False
        for test, block in zip(tests, self.blocks):
            lower, upper = test.boxes(tubes, block.duals)
            for level in block.levels:
                if any((sides >= test.size).any() or (sides < 0).any() for sides, _ in level.cuts):
                    return False
                if not level.open.all() and not test.holds(lower[~level.open], upper[~level.open]).all():
                    return False
                lower, upper = level.next_boxes(lower, upper)
            if len(lower):
                return False
        return True


class ProvenBounds:
    """Upper bounds on the lower-level problem's functions. The search and the gate each keep such an account."""

    def __init__(self, lower_level: LowerLevelProblem) -> None:
        system = lower_level.system
        self.at_all_roots = np.full(len(lower_level.has_states), np.inf)
        self.at_one_root = np.where(lower_level.has_states, np.inf, -np.inf)  # below infinity, it shows that one exists
        # A state's own bounds hold at every physical root by definition. The other sides need a proof of uniqueness.
        self.one_will_do = lower_level.has_states & np.append(system.bounding, np.ones(len(system.states), bool))

    def record(self, problem: SeparationProblem, bounds: Array | float) -> None:
        known = self.at_one_root if problem.follows_root else self.at_all_roots
        known[problem.numbers] = np.fmin(known[problem.numbers], bounds)

    @property
    def values(self) -> Array:
        return np.where(self.one_will_do, self.at_one_root, np.maximum(self.at_one_root, self.at_all_roots))
