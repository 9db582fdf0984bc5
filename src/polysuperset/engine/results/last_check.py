"""The last check of a point, on the user's own Pyomo expressions. It shares nothing with the reader or the rewrites.

The gate has proven the point for the `Model`. This looks for a sign that the `Model` is not what the user wrote:

- A certain constraint or bound, a disjunction and a logical constraint must hold at the values to be written.
- An uncertain one must hold at its reported worst case. If it has none, as an equality has not, it must hold at two
  points of the sets.
- The result's policy gives the states and the second stage at each such point. If that takes a solver, all
  constraints share a few points. The values to be written must hold at the nominal parameters too.
- The objective must be no worse than reported, and if it is certain, no better than a proven bound.
- With random parameters no single point decides. So a chance constraint's frequency and the objective's mean are taken
  under one finite distribution of those that the user has allowed.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.core.expr as pe
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.gdp import Disjunct, Disjunction

from polysuperset.engine import limits, tolerances
from polysuperset.engine.algebra.reader import deep_recursion
from polysuperset.engine.arrays import Array
from polysuperset.engine.distributions import Gaussian
from polysuperset.engine.distributions.atoms import independent
from polysuperset.engine.model.names import names_of
from polysuperset.engine.model.pairs import Uncertainty
from polysuperset.engine.model.stages import Stages
from polysuperset.engine.model.transformed import read_transformations
from polysuperset.engine.results.evaluation import Evaluator, Point
from polysuperset.engine.results.result import Result
from polysuperset.engine.results.trial_points import NoDecision, TrialPoints

SHARE_OF_TERMS = 1e-6  # a hundred times what the gate allows, so that only a real discrepancy counts
LEAST_VIOLATION = 1e-7  # the same for a row whose terms vanish
RANDOM_VALUES = 300  # atoms times rows, up to which frequencies and means are checked


@dataclass(slots=True)
class _Row:
    """sides[0] <= sides[1] <= ..., or with `equal` the two sides agree, wherever all the disjuncts are chosen."""

    name: str
    component: Any
    sides: Sequence[Any]
    equal: bool = False
    disjuncts: tuple[Any, ...] = ()


def discrepancy(
    source: Any, result: Result, variables: Mapping[str, Any], uncertainty: Uncertainty, stages: Stages
) -> str:
    """What Pyomo finds wrong with the result's point, as a clause; empty if nothing. `variables` are by name."""
    with deep_recursion(), limits.enforced(limits.Limits(shielded=True)):
        return next(_Check(source, result, variables, uncertainty, stages).findings(), "")


class _Check:
    def __init__(
        self, source: Any, result: Result, variables: Mapping[str, Any], uncertainty: Uncertainty, stages: Stages
    ) -> None:
        self.source = source
        objective = next(source.component_data_objects(pyo.Objective, active=True))
        sides = objective.expr, result.objective
        self.objective = _Row(objective.name, objective, sides if objective.is_minimizing() else sides[::-1])
        self.result = result
        self.uncertainty = uncertainty
        self.stages = stages
        self.variables = variables
        self.points = points = TrialPoints(result, variables, uncertainty)
        self.evaluator = Evaluator(points.values, points.adapting.keys() | points.numbers.keys(), points.cases())
        self.nominal_only = stages.nominal_only | (
            {id(self.objective.component)} if stages.nominal_objective else set()
        )
        self.allowed = LEAST_VIOLATION + (result.violation or 0)  # Polak's point is only nearly feasible

    def findings(self) -> Iterator[str]:
        bounds: list[_Row] = []
        domains: dict[int, tuple[bool, tuple[Any, Any]]] = {}  # by id: whether it is integer, and its ends
        for name, value in self.result.values.items():
            variable = self.variables[name]
            if variable.ctype is pyo.Var:
                if id(domain := variable.domain) not in domains:
                    domains[id(domain)] = variable.is_integer(), domain.bounds()
                is_integer, ends = domains[id(domain)]
                if is_integer and value % 1:
                    yield f"the integer '{variable.name}' is {value:.6g}"
                is_inside = _is_within(value, ends) and _is_within(value, (variable._lb, variable._ub))
                if not is_inside or id(variable) in self.points.adapting:
                    bounds += _bounds(name, variable)
        chance = self.result._request.get("chance", {})
        # Where gdp.bigm's M is too small for the sets, its constraint stands for the one in the disjunct.
        big_m = read_transformations(self.source, self.points.numbers, ())
        rows = [*_constraints(self.source), *bounds, self.objective]
        for k, row in enumerate(rows if big_m else ()):
            if id(row.component) in big_m:
                rows[k] = replace(row, disjuncts=row.disjuncts + big_m[id(row.component)].disjuncts)
        is_random = {self.objective.name, *chance} if self.uncertainty.is_random.any() else set()
        if self.stages.nominal_objective:
            is_random.discard(self.objective.name)
        yield from self._over_sets([row for row in rows if row.name not in is_random])
        if is_random:
            yield from self._under_a_distribution([row for row in rows if row.name in is_random], chance)
        yield from self._beyond_the_bound(self.objective.component)

    def _over_sets(self, rows: list[_Row]) -> Iterator[str]:
        points = self.points
        cases = points.worst_cases()
        evaluator = self.evaluator
        for row in rows:
            if id(row.component) in self.nominal_only:
                yield from self._at(row, points.nominal, "the nominal parameters")
                continue
            before = evaluator.lookups
            case = cases.get(row.name)
            if excess := self._excess(row, points.first_probe if case is None else case):
                yield _finding(row, excess, "the values found" if case is None else "its worst case")
            if evaluator.lookups > before:  # the row has turned out to depend on the parameters
                for probe in points.probes[1:] if case is None else ():
                    yield from self._at(row, probe, "a point of the set")
                if points.adapting and points.nominal_is_inside:
                    yield from self._at(row, points.nominal, "the nominal parameters")

    def _at(self, row: _Row, point: Point, where: str) -> list[str]:
        return [_finding(row, excess, where)] if (excess := self._excess(row, point)) else []

    def _excess(self, row: _Row, point: Point | int) -> float:
        """By how much the row is broken; 0 if it holds to the tolerance, or if that cannot be told."""
        evaluator = self.evaluator
        evaluator.move_to(point)
        try:
            if row.disjuncts and not all(evaluator.value(disjunct.indicator_var) for disjunct in row.disjuncts):
                return 0.0
            before = left = None
            for side in row.sides:
                right = side if side.__class__ in native_types else evaluator.value(side)
                if left is not None:
                    excess = abs(left - right) if row.equal else left - right
                    # A decision of zero may be a sum of large terms that cancel.
                    if not excess <= self.allowed + tolerances.FEASIBLE * self.points.largest_decision:
                        size = evaluator.size(before) + evaluator.size(side)
                        if not excess <= SHARE_OF_TERMS * size < math.inf:
                            return float(excess)
                before, left = side, right
        except (OverflowError, NoDecision):
            pass
        return 0.0

    def _beyond_the_bound(self, objective: Any) -> Iterator[str]:
        is_uncertain = self.objective.name in self.result.worst_case and not self.stages.nominal_objective
        if self.result.certified and self.result.bound is not None and not is_uncertain:
            sides = self.result.bound, objective.expr
            before = self.evaluator.lookups
            row = _Row(self.objective.name, objective, sides if objective.is_minimizing() else sides[::-1])
            excess = self._excess(row, self.points.nominal)
            if excess > 0 and (self.stages.nominal_objective or self.evaluator.lookups == before):
                yield f"'{row.name}' is better than its proven bound by {excess:.3g}"

    def _under_a_distribution(self, rows: list[_Row], chance: Mapping[str, float]) -> Iterator[str]:
        """A Gaussian has no atoms. Alone, its mean serves for a constraint that holds at least half of the time."""
        uncertainty = self.uncertainty
        laws = [pair.distribution for pair in uncertainty.pairs if pair.distribution is not None]
        gaussian = [isinstance(law, Gaussian) for law in laws]
        if any(gaussian):
            rows = [row for row in rows if all(gaussian) and chance.get(row.name, 0) >= 0.5]
        if (
            not rows
            or self.points.adapting
            or math.prod(len(law.member.points) for law in laws) * len(rows) > RANDOM_VALUES
        ):
            return
        atoms = independent([law.member for law in laws])
        u = np.tile(
            uncertainty.nominal if uncertainty.is_random.all() else self.points.samples[0], (len(atoms.points), 1)
        )
        u[:, uncertainty.is_random] = atoms.points
        points = self.points.at(u)
        for row in rows:
            if row.name in chance:
                frequency = atoms.probabilities @ [not self._excess(row, point) for point in points]
                if frequency < chance[row.name] - SHARE_OF_TERMS:
                    yield f"'{row.name}' holds with probability {frequency:.3g} under an allowed distribution"
            elif excess := self._mean_excess(row, points, atoms.probabilities):
                yield f"the mean of '{row.name}' is off by {excess:.3g} under an allowed distribution"

    def _mean_excess(self, row: _Row, points: list[Point], probabilities: Array) -> float:
        def mean(measure: Callable[[Any], float]) -> Array:
            table = []
            for point in points:
                self.evaluator.move_to(point)
                table.append(list(map(measure, row.sides)))
            return probabilities @ np.array(table, dtype=float)

        with suppress(OverflowError):
            left, right = mean(self.evaluator.value)
            if left - right > self.allowed and left - right > 10 * SHARE_OF_TERMS * mean(self.evaluator.size).sum():
                return float(left - right)
        return 0.0


def _finding(row: _Row, excess: float, where: str) -> str:
    amount = "is undefined" if math.isnan(excess) else f"is off by {excess:.3g}"
    return f"'{row.name}' {amount} at {where}"


def _is_within(value: float, ends: tuple[Any, Any]) -> bool:
    """Whether each end is missing, or a plain number that the value meets. Such bounds need no rows."""
    lower, upper = ends
    return (lower is None or (lower.__class__ in (int, float) and lower <= value)) and (
        upper is None or (upper.__class__ in (int, float) and value <= upper)
    )


def _bounds(name: str, variable: Any) -> Iterator[_Row]:
    if (lower := variable.lower) is not None:
        yield _Row(f"{name}.lb", variable, (lower, variable))
    if (upper := variable.upper) is not None:
        yield _Row(f"{name}.ub", variable, (variable, upper))


def _constraints(block: Any, disjuncts: tuple[Any, ...] = ()) -> Iterator[_Row]:
    """Those of a block, with its disjunctions and logical constraints, and then those of its disjuncts."""
    components = block.component_objects(pyo.Constraint, active=True)
    entries = [entry for component in components for entry in component.values() if entry.active]
    for name, entry in zip(names_of(entries), entries):
        relation = getattr(entry, "expr", None)
        if relation is None:  # a row of a matrix constraint
            sides = [side for side in (entry.lower, entry.body, entry.upper) if side is not None]
            yield _Row(name, entry, sides, False, disjuncts)
        else:
            yield _Row(name, entry, relation.args, isinstance(relation, pe.EqualityExpression), disjuncts)
    for entry in block.component_data_objects((Disjunction, pyo.LogicalConstraint, Disjunct), active=True):
        if entry.ctype is Disjunct:
            yield from _constraints(entry, (*disjuncts, entry))
        elif entry.ctype is Disjunction:
            chosen = sum(disjunct.binary_indicator_var for disjunct in entry.disjuncts)
            yield _Row(entry.name, entry, (1, chosen), entry.xor, disjuncts)
        else:
            yield _Row(entry.name, entry, (1, entry.expr), False, disjuncts)
