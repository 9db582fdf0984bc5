"""Separation for the rows that are not affine: multistart, and then for each row the cheapest proof that applies."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from polysuperset.engine import limits, tolerances
from polysuperset.engine.algebra.symbolic import Batch
from polysuperset.engine.algebra.tape import Unsupported
from polysuperset.engine.arrays import Array, join
from polysuperset.engine.backends import scip, scip_search
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.separation.certificates import BoundingBox, ClosedForm, GlobalSolve, ProvenBounds
from polysuperset.engine.separation.closed_forms import closed_form
from polysuperset.engine.separation.enclosures import middles
from polysuperset.engine.separation.interface import Certificate, SeparationResult
from polysuperset.engine.separation.problem import SeparationProblem
from polysuperset.engine.separation.search import advice, subdivision
from polysuperset.engine.separation.search.exclusion import exclude_other_roots
from polysuperset.engine.separation.search.multistart import ANY_BOUND, Multistart

PROOF_SHARE = 0.25  # of the time that is left, if that is more than PROOF_TIME
PROOF_GRACE = 1.0  # seconds more for the cheap proofs of the rows that a hard one has kept waiting
RESTARTS = 12  # times that a proof may find a maximum higher than was thought, and start again
MOST_JOINT_STATES = 6  # boxes span the states only if they are so few


@dataclass(frozen=True, kw_only=True, eq=False)
class NonlinearSeparator:
    model: Model
    hints: Sequence[Array] = ()  # parameters that were worst before
    worth_proving: float = math.inf  # a point whose objective is seen to be worse than this is left unproven
    maximize_all: bool = False  # follow every row to its worst value, violated or not

    def separate(self, x: Array) -> SeparationResult:
        search = Multistart(self.model, x, self.hints, self.maximize_all)
        rows = search.system.rows
        proofs = _Proofs(search)
        objective = search.values[rows == OBJECTIVE].max(initial=-math.inf)
        attempted = self.maximize_all or not (search.violated or objective > self.worth_proving)
        if attempted:
            with suppress(limits.Stopped):  # what is proven by then still counts
                proofs.prove_all(_deadline())
        upper_bounds = np.where(self.model.affine, math.inf, -math.inf)
        np.maximum.at(upper_bounds, rows, proofs.bounds[: len(rows)])
        unfinished = attempted and not search.violated and proofs.waiting.any()
        return SeparationResult(
            x=x,
            worst_cases=(*search.rootless, *(case for own in search.worst_cases for case in own)),
            upper_bounds=upper_bounds,
            certificates=(search.state_values, *proofs.certificates),
            advice=advice.on(self.model, search, proofs.waiting, proofs.obstacles) if unfinished else "",
        )


def _deadline() -> float:
    now = limits.current()
    seconds = tolerances.PROOF_TIME
    if now.deadline < math.inf:
        seconds = max(min(seconds, now.seconds_left / 2), PROOF_SHARE * now.seconds_left)
    return limits.clock() + seconds


def _share(deadline: float, waiting: int) -> float:
    """The deadline for the first of the `waiting` proofs. Most need next to no time, so it may take half."""
    return deadline if waiting == 1 else min(deadline, (limits.clock() + deadline) / 2)


class _Proofs:
    """The certificates so far, and the bounds that they should give on the lower-level problem's functions."""

    def __init__(self, search: Multistart) -> None:
        self.search = search
        self.certificates: list[Certificate] = []
        self.obstacles: list[str] = []
        self.proven = ProvenBounds(search.lower_level)

    @property
    def bounds(self) -> Array:
        """A side that counts only at the parameters' current values needs no proof."""
        bounds = self.proven.values
        nominal = np.flatnonzero(self.search.system.nominal)
        bounds[nominal] = self.search.values[nominal]
        return bounds

    @property
    def waiting(self) -> Array:
        return ~(self.bounds <= self.search.targets)

    def prove_all(self, deadline: float) -> None:
        lower_level = self.search.lower_level
        self.certificates.append(BoundingBox())
        self.proven.at_all_roots = lower_level.over_bounding_box.copy()
        groups = {lower_level.groups[k][0]: lower_level.groups[k] for k in np.flatnonzero(self.waiting).tolist()}
        for done, functions in enumerate(groups.values()):
            limits.current().check()
            problem = lower_level.problem(functions)
            if self.search.is_over(problem) or limits.clock() > deadline + PROOF_GRACE:
                continue
            own = _share(deadline, len(groups) - done)
            if len(problem.implicit):
                with suppress(Unsupported):
                    self._prove_with_states(problem, own)
            elif functions[0] < len(self.search.values):
                self._prove(problem, [self._by_closed_form, self._by_subdivision, self._by_scip], own)
            else:
                self._prove(problem, [self._by_subdivision], own)

    def _prove(self, problem: SeparationProblem, methods: list[Callable[..., float]], deadline: float) -> None:
        """Bound a problem's one function over all roots. A method is repeated while it raises the target."""
        search = self.search
        [function] = problem.numbers
        first = len(self.certificates)
        for method in methods:
            for _ in range(RESTARTS):
                bound, target = self.proven.at_all_roots[function], search.targets[function]
                if bound <= target or search.is_over(problem):
                    return
                with suppress(Unsupported):
                    found = method(problem, deadline)
                    if found < bound and method != self._by_scip:  # the gate need not check those that it replaces
                        del self.certificates[first:-1]
                    self.proven.record(problem, found)
                if not search.targets[function] > target + abs(target) * tolerances.ROUNDING:
                    break

    def _prove_with_states(self, problem: SeparationProblem, deadline: float) -> None:
        """First at the root that is followed. That settles the states' own bounds; the other rows must also hold at
        any further root within them."""
        search = self.search
        proven = self.proven
        certificate, (followed, tubes) = subdivision.subdivide(search, problem, deadline)
        self.certificates.append(certificate)
        proven.record(problem, followed)
        if (followed < ANY_BOUND).all() and not search.is_over(problem):
            self._sharpen(problem, tubes, deadline)
        sides = problem.numbers[(self.waiting & ~proven.one_will_do)[problem.numbers] & (followed < ANY_BOUND)]
        if not len(sides) or search.is_over(problem):
            return
        if unique := exclude_other_roots(search, search.lower_level.problem(sides), deadline):
            self.certificates.append(unique)
            proven.one_will_do[sides] = True
            return
        self.obstacles.append(advice.MAYBE_OTHER_ROOTS)
        for done, side in enumerate(sides.tolist()):
            joint = search.lower_level.problem(np.array([side]), all_roots=True)
            methods = [self._by_subdivision] * (len(joint.implicit) <= MOST_JOINT_STATES) + [self._by_scip]
            self._prove(joint, methods, _share(deadline, len(sides) - done))

    def _sharpen(self, problem: SeparationProblem, tubes: Array, deadline: float) -> None:
        """Where boxes show that the root exists but bound it too loosely, SCIP searches the hull of its tubes."""
        known = self.proven.at_one_root
        loose = problem.numbers[(known > self.search.targets)[problem.numbers]].tolist()
        for done, side in enumerate(loose):
            joint = self.search.lower_level.problem(np.array([side]), all_roots=True)
            own = problem.v.numel() + np.searchsorted(problem.implicit, joint.implicit)
            hull = tubes[0][:, own].min(axis=0), tubes[1][:, own].max(axis=0)
            joint = replace(joint, states=joint.s, state_bounds=hull)
            with suppress(Unsupported):
                bound = self._scip_bound(joint, _share(deadline, len(loose) - done))[0]
                tree = GlobalSolve(solver=scip.NAME, upper_bound=bound, function=side, all_roots=False)
                self.certificates.append(tree)
                known[side] = min(known[side], bound)

    def _by_closed_form(self, problem: SeparationProblem, deadline: float) -> float:
        [function] = problem.numbers.tolist()
        point = self.search.worst_cases[function][0].parameters[problem.domain.numbers]
        bound, candidate = closed_form(problem, point)
        if bound < math.inf:
            self.certificates.append(ClosedForm(function=function, point=point))
        if candidate is not None and bound > self.search.targets[function]:
            self.search.offer(function, problem, candidate)
        return bound

    def _by_subdivision(self, problem: SeparationProblem, deadline: float, existence: bool = False) -> float:
        certificate, ([bound], _) = subdivision.subdivide(self.search, problem, deadline, existence)
        if bound < math.inf:
            self.certificates.append(certificate)
        return bound

    def _by_scip(self, problem: SeparationProblem, deadline: float) -> float:
        search = self.search
        [function] = problem.numbers.tolist()
        bound, candidate = self._scip_bound(problem, deadline)
        if problem.all_roots and candidate is not None:
            subdivision.note_other_root(search, problem, candidate)
        # SCIP passes over the points where the function is undefined, so intervals must show that there are none.
        in_doubt = bound < math.inf and search.lower_level.over_bounding_box[function] == math.inf
        if in_doubt and self._by_subdivision(problem, deadline, existence=True) == math.inf:
            self.obstacles.append(advice.MAYBE_UNDEFINED)
            return math.inf
        self.certificates.append(GlobalSolve(solver=scip.NAME, upper_bound=bound, function=function, all_roots=True))
        return bound

    def _scip_bound(self, problem: SeparationProblem, deadline: float) -> tuple[float, Array | None]:
        """SCIP's bound and, if that is above the target, its best point, which is offered to the local search."""
        search = self.search
        [function] = problem.numbers.tolist()
        target = search.targets[function]
        lower, upper = problem.boxes()
        sizes = _output_sizes(search, problem, lower[0], upper[0])
        bound = -math.inf
        for low, high in zip(lower, upper):
            if limits.clock() >= deadline:
                return math.inf, None
            found = scip_search.maximize(
                scip_search.BranchAndBound(
                    tape=problem.tape,
                    equal=problem.equal,
                    lower=low,
                    upper=high,
                    sizes=sizes,
                    limit=target,
                    seconds=deadline - limits.clock(),
                )
            )
            if not found.in_range:
                self.obstacles.append(advice.OUT_OF_RANGE)
            if not found.bound <= target:
                if found.point is not None:
                    search.offer(function, problem, found.point)
                return (found.bound if len(lower) == 1 and found.bound > target else math.inf), found.point
            bound = max(bound, found.bound)
        return bound, None


def _output_sizes(search: Multistart, problem: SeparationProblem, lower: Array, upper: Array) -> Array:
    """What to divide the outputs by, so that SCIP's absolute tolerance suits each: their slopes near the worst case."""
    [function] = problem.numbers
    worst = search.worst_cases[function][0]
    near = middles(lower, upper)[: problem.v.numel()]
    near[: problem.u.numel()] = worst.parameters[problem.domain.numbers]
    near = join([near, worst.states[search.system.implicit[problem.implicit]]])
    steps = np.diag(np.where(np.isfinite(upper - lower), (upper - lower) / 2, np.maximum(abs(near), 1)))
    [outputs] = Batch(problem.y, problem.outputs)(np.vstack([near, near + tolerances.NUDGE * steps]))
    sizes = np.nan_to_num(abs(outputs - outputs[0]), posinf=0).max(axis=0) / tolerances.NUDGE
    sizes[0] = worst.size or sizes[0]
    target = search.targets[function]
    if room := max(target - worst.value, abs(target)):  # SCIP's tolerance must not exceed what the side may miss by
        sizes[0] = min(sizes[0], room / tolerances.PROOF_FEASIBILITY)
    return np.where(sizes > 0, sizes, 1)
