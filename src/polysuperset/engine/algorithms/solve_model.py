"""Solve a `Model` in one call, for an algorithm or a rewrite that makes models of its own."""

from polysuperset.engine.algorithms.plan import follow_plan
from polysuperset.engine.algorithms.quadratic_rules import solve_quadratic_rules
from polysuperset.engine.algorithms.records import Options, Steps
from polysuperset.engine.algorithms.recourse.policies import solve_policies
from polysuperset.engine.algorithms.run import MOST_STEPS, Run
from polysuperset.engine.model.model import Model


def steps_for(model: Model, options: Options, first_stop: int) -> Steps:
    """The algorithm that suits a model. The caller may stop asking after `first_stop` steps."""
    if model.waiting:
        return solve_policies(model, options, first_stop)
    if any(len(rule.monomials[-1]) > 1 for rule in model.rules):
        return solve_quadratic_rules(model, options)
    return follow_plan(model, options)


def solve_model(model: Model, options: Options) -> Run:
    return Run(model, options, steps_for(model, options, MOST_STEPS)).solved()
