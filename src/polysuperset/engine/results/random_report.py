"""What a result says of random parameters: the worst distribution, the policy, and any approximation."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from polysuperset.engine import limits
from polysuperset.engine.algorithms.feasibility import is_feasible
from polysuperset.engine.algorithms.monitor import Incumbent
from polysuperset.engine.algorithms.random_solve import RandomSolve
from polysuperset.engine.algorithms.records import Options, Step
from polysuperset.engine.arrays import Array
from polysuperset.engine.distributions import Gaussian
from polysuperset.engine.model.names import names_of
from polysuperset.engine.model.naming import by_name, listing, user_values
from polysuperset.engine.results.policy import Policy
from polysuperset.engine.results.reporting import naming_trees
from polysuperset.engine.results.result import Result
from polysuperset.engine.results.scenarios import DecidingScenarios
from polysuperset.engine.results.status import Status
from polysuperset.engine.results.two_stage import solved_again
from polysuperset.engine.rewrites.builder import Builder, fixed_at
from polysuperset.engine.separation.recourse.linear import LinearRecourse
from polysuperset.errors import InputError


def with_distributions(result: Result, solve: RandomSolve, standing: Incumbent) -> Result:
    """Restate the result of the rewritten model for the user's own."""
    rewritten = solve.rewritten
    uncertainty = rewritten.stated.uncertainty
    request = rewritten.rewrite.request
    known = set(uncertainty.names)
    worst_cases = {
        name: own
        for name, values in result.worst_case.items()
        if (own := {key: value for key, value in values.items() if key in known})
    }
    deciding = {name: worst_cases[name] for name in result._scenarios.rows if name in worst_cases}
    result = replace(
        result,
        worst_case=worst_cases,
        _scenarios=DecidingScenarios.of(uncertainty, deciding),
        _request={
            "level": request.level,
            "chance": dict(zip(names_of(request.chance), request.chance.values())),
            "approximated": bool(rewritten.reasons),
        },
    )
    if result.status is Status.INFEASIBLE:
        return _as_infeasible(result, solve)
    if rewritten.reasons and result.status is not Status.UNBOUNDED:
        result = replace(result, message=f"{result.message} {_approximation(result, solve)}")
    step = standing.best or standing.unproven
    if step is None or result.objective is None:
        return result
    with suppress(limits.Stopped, limits.SubsolverError):
        result = replace(result, _scenarios=_worst_distribution(solve, standing, step) or result._scenarios)
    return _with_policy(result, solve, step.point.x)


def _as_infeasible(result: Result, solve: RandomSolve) -> Result:
    """The proof's rows may have lost their parameters in the rewrite, and need not be in the user's units."""
    stated = solve.rewritten.stated
    nominal_feasible = result.nominal_feasible
    if nominal_feasible is False:
        nominal_feasible = None
        with suppress(limits.Stopped, limits.SubsolverError, InputError, ValueError, OverflowError):
            builder = Builder(stated.all_in_advance())
            builder.copy_rows(range(len(stated.equal)), builder.substitution({}, fixed_at(stated.uncertainty.nominal)))
            nominal_feasible = is_feasible(
                builder.finish(), Options(tol=solve.options.tol, globally=solve.options.globally)
            )
    names = [name for name in result.conflict if name in solve.rewritten.unbounded]
    if names and nominal_feasible is not False:
        raise InputError(
            f"no point meets {listing(names)} for every value of the random parameters, since their support is "
            "unbounded. If it may fail now and then, say how rarely, as in chance=[(constraint, 0.95)]. "
            "Otherwise give the distribution a support= that it can hold on."
        )
    result = replace(result, conflict=solve.rewritten.whole_conflict(result.conflict))
    message = f"No point satisfies {listing(result.conflict) or 'the constraints'} under these distributions."
    if nominal_feasible is not None:
        message += f" The nominal model is {'feasible' if nominal_feasible else 'already infeasible'}."
    result = replace(result, message=message, nominal_feasible=nominal_feasible, shortfall=None)
    return naming_trees(result, "The proof", result.solver_trees)


def _approximation(result: Result, solve: RandomSolve) -> str:
    sentence = f"A safe approximation was solved: {'; '.join(solve.rewritten.reasons)}."
    if result.objective is None:
        if solve.rewritten.unbounded:
            sentence += f" {listing(sorted(solve.rewritten.unbounded))} must hold on an unbounded support."
        return sentence
    if solve.rewritten.approximations and result.status is not Status.OPTIMAL:
        sentence += " The point's true risk is no worse than the objective."
    return sentence


def _worst_distribution(solve: RandomSolve, standing: Incumbent, step: Step) -> DecidingScenarios | None:
    """A Gaussian has no atoms, so alone it gives only the point that decides."""
    worst, u = solve.worst_at(standing, step)
    if not worst.atoms:
        return None
    atoms = solve.joint(worst, u)[0]
    uncertainty = solve.rewritten.stated.uncertainty
    if all(isinstance(vector.distribution, Gaussian) for vector in solve.rewritten.rewrite.vectors):
        return DecidingScenarios.of(uncertainty, atoms.points)
    columns = ["probability (parameter)" if name == "probability" else name for name in uncertainty.names]
    table = np.column_stack([atoms.points, atoms.probabilities])
    return DecidingScenarios.of(uncertainty, table, [*columns, "probability"])


def _with_policy(result: Result, solve: RandomSolve, x: Array) -> Result:
    """The rewrite has no variable for the second stage, which is solved again for each observation."""
    rewritten = solve.rewritten
    model = rewritten.rewrite.model
    own = rewritten.point_before(x)
    if not any(model.variables.components[k] is not None for k in model.waiting):
        return replace(result, _policy=Policy.of(model, own))
    # A copy that adds nothing to a CVaR need not be at its best, so a linear second stage is never looked up.
    own, policy, remark = solved_again(model, own, None if LinearRecourse.of(model) else rewritten.decisions(x))
    return replace(result, message=result.message + remark, values=by_name(user_values(model, own)), _policy=policy)
