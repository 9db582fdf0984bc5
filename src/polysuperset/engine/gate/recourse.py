"""Check a policy for a staged model: a plan with a proven worst case, and a bound that holds for every policy."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, join
from polysuperset.engine.gate.records import CheckedBound, CheckedPoint
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.separation.interface import SeparationResult
from polysuperset.engine.separation.recourse.certificates import SearchedStage, VertexDecisions
from polysuperset.engine.separation.recourse.linear import LinearRecourse
from polysuperset.engine.separation.recourse.stage import Part, SecondStage, elasticity


def check_plan(recourse: LinearRecourse, first_stage: CheckedPoint, separation: SeparationResult) -> CheckedPoint:
    """The plan `separation.x`, with its second stage solved again for each value of the parameters.

    `first_stage` is the same plan as a checked point of a scenario tree, where the other rows keep their sets.
    """
    model = recourse.model
    worst = check_second_stage(recourse, separation)
    if worst is None or not first_stage.holds.all():
        return no_plan(model, separation.x)
    cost, violation = worst
    point = as_policy(model, separation.x, first_stage)
    objective = cost if recourse.has_cost else first_stage.objective
    checked = _point(model, separation.x, objective, max(violation, point.excess[1:].max(initial=0)), holds=True)
    trees = [own.solver for own in separation.certificates if isinstance(own, SearchedStage)]
    return replace(checked, in_doubt=point.in_doubt, solver_trees=tuple(dict.fromkeys([*point.solver_trees, *trees])))


def check_second_stage(recourse: LinearRecourse, separation: SeparationResult) -> tuple[float, float] | None:
    """The worst cost and the largest violation, if the certificates show that every part is always feasible."""
    certificates = {
        own.part: own for own in separation.certificates if isinstance(own, VertexDecisions | SearchedStage)
    }
    if any(len(part.variables) and number not in certificates for number, part in enumerate(recourse.parts)):
        return None
    cost, stages = recourse.parts_at(separation.x)
    violation = 0.0
    for number, (part, stage) in enumerate(zip(recourse.parts, (stage.with_bounds for stage in stages))):
        if not len(part.variables):  # parameters that only the cost holds
            worst = float(stage.values(part.space.support(stage.drift), np.zeros(0))), 0.0
        elif isinstance(own := certificates[number], VertexDecisions):
            worst = _over_vertices(part, stage, own)
        else:
            [known], [excess] = _checked(stage, own.parameters[None], own.decision[None])
            # The tree cannot be checked. But its bound must cover the worst point that is known.
            rounding = tolerances.ROUNDED_SUM * (abs(stage.cost) @ abs(own.decision) + abs(own.upper_bound))
            worst = own.upper_bound if known <= own.upper_bound + rounding else math.inf, float(excess)
        if not worst[0] < math.inf:
            return None
        cost += worst[0] * part.has_cost
        violation = max(violation, worst[1])
    return cost, violation


def _over_vertices(part: Part, stage: SecondStage, certificate: VertexDecisions) -> tuple[float, float]:
    vertices, weights, points = part.space.vertices(certificate.most), certificate.weights, certificate.points
    ends = np.cumsum([batch.shape[0] for batch in certificate.decisions])
    if vertices is None or ends[-1:].tolist() != [len(points)] or weights.shape != (len(vertices), len(points)):
        return math.inf, math.inf
    is_convex = (weights.data >= 0).all() and abs(weights @ np.ones(len(points)) - 1).max() <= tolerances.ROUNDED_SUM
    meets = (abs(weights @ points - vertices) <= tolerances.ROUNDED_SUM * abs(points).max(axis=0)).all()
    mixes_integers = stage.integer.any() and not (part.space.is_finite and np.isin(weights.data, (0, 1)).all())
    if not (is_convex and meets) or mixes_integers:
        return math.inf, math.inf
    batches = zip(np.split(points, ends), certificate.decisions)
    costs, violations = map(join, zip(*(_checked(stage, u, batch.toarray()) for u, batch in batches)))
    return float((weights @ costs).max()), float((weights @ violations).max())


def _checked(stage: SecondStage, u: Array, y: Array) -> tuple[Array, Array]:
    """The cost and the violation of decisions y at parameters u, a row each. One that breaks a row costs infinity."""
    residuals = stage.residuals(u, y)
    sizes = elasticity(stage) + (abs(stage.matrix) @ abs(y).T).T
    within = (stage.lower <= y) & (y <= stage.upper) & (~stage.integer | (y == np.round(y)))
    holds = residuals <= tolerances.FEASIBLE * np.maximum(sizes / 2, elasticity(stage))
    costs = np.where(within.all(axis=1) & holds.all(axis=1), stage.values(u, y), math.inf)
    return costs, residuals.max(axis=1, initial=0)


def no_plan(model: Model, x: Array) -> CheckedPoint:
    """A first stage of which nothing is proven."""
    return _point(model, x, math.inf, math.inf, holds=False)


def as_policy(model: Model, x: Array, point: CheckedPoint) -> CheckedPoint:
    """A checked point of a rewrite whose points are all policies, such as decision rules. x is its first stage."""
    violation = float(point.excess[1:].max(initial=0))
    checked = _point(model, x, point.objective, violation, holds=bool(point.holds.all()))
    return replace(checked, in_doubt=(OBJECTIVE,) if point.in_doubt else (), solver_trees=point.solver_trees)


def for_every_policy(bound: CheckedBound) -> CheckedBound:
    """A checked bound on a relaxation of the staged model, such as a scenario tree whose points are in the sets."""
    return replace(bound, multipliers=None)


def no_policy(
    proof: CheckedBound, worst_cases: Mapping[int, Mapping[int, float]], bounds: Sequence[str]
) -> CheckedBound:
    """A proof that such a relaxation is infeasible, with the staged model's rows and the bounds that it rests on."""
    return replace(proof, multipliers=None, worst_cases=worst_cases, bounds=tuple(bounds))


def _point(model: Model, x: Array, objective: float, violation: float, holds: bool) -> CheckedPoint:
    """No row has a worst case of its own, since the second stage can trade one row's slack for another's."""
    count = len(model.equal)
    return CheckedPoint(
        x=x,
        objective=objective,
        excess=np.where(np.arange(count) == OBJECTIVE, objective, violation),
        holds=np.full(count, holds),
        worst=model.slots.inner_point,
        attained=np.zeros(count, bool),
    )
