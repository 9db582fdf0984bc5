"""Quadratic rules, from the best affine one.

An affine rule is a quadratic rule whose second-order coefficients are zero. It usually has an exact counterpart, so it
gives a proven point at once, and a start for the much harder search that follows.
"""

from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from polysuperset.engine import gate, limits
from polysuperset.engine.algorithms.plan import follow_plan
from polysuperset.engine.algorithms.records import Ending, Options, Outcome, Step, Steps
from polysuperset.engine.algorithms.run import Run
from polysuperset.engine.gate import CheckedPoint
from polysuperset.engine.gate.restriction import from_restriction
from polysuperset.engine.model.model import Model
from polysuperset.engine.rewrites.builder import Builder


def solve_quadratic_rules(model: Model, options: Options) -> Steps:
    """The steps of the affine rule come first, without its bounds, which say nothing of quadratic rules."""
    known = yield from _affine_steps(model, options)
    if isinstance(known, Outcome):
        return known
    if known is not None:
        model = replace(model, variables=replace(model.variables, start=known.x))
    with closing(follow_plan(model, options)) as steps:
        while True:
            try:
                step = next(steps)
            except StopIteration as end:
                return end.value
            # If this step's bound shows the affine rule to be optimal, its multipliers are that rule's shadow prices.
            if known is not None and known.feasible and step.bound is not None:
                gap = gate.gap_at(model, known, min(step.bound.value, known.objective), options.tol)
                step = replace(step, point=known) if gap <= options.tol else step
            yield step


def _affine_steps(model: Model, options: Options) -> Generator[Step, None, CheckedPoint | Outcome | None]:
    """Returns the best point, if there is one, or the verdict that the model is unbounded."""
    second_order = np.zeros(len(model.variables.lower), bool)
    for rule in model.rules:
        second_order[rule.variables] = [len(monomial) > 1 for monomial in rule.monomials]
    builder = Builder(model, without=second_order)
    zeros = builder.substitution({k: {} for k in np.flatnonzero(second_order).tolist()})
    builder.copy_rows(range(len(model.equal)), zeros)
    affine, options = builder.freeze(model.sense, model.convex), replace(options, method="auto")

    point = None
    run = Run(affine, options, follow_plan(affine, options))
    with suppress(limits.SubsolverError):
        for step in run:
            if step is run.best:
                others = np.nan_to_num(model.variables.start) * ~second_order
                x = np.where(builder.places >= 0, step.point.x[builder.places], others)
                point = from_restriction(model, x, affine, step.point)
                yield Step(phase="rule", attempt="affine rule", point=point)
    return run.outcome if run.outcome.ending is Ending.UNBOUNDED else point
