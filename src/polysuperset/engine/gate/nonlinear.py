"""Check the certificates for the rows that are not affine in their parameters.

With states, the claim has two parts. For all parameters the state equations have a root within the states' bounds;
and every root within them meets the other rows. docs/restricted-route.md says how each is proven.
"""

import math
from dataclasses import dataclass

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, ReadOnly
from polysuperset.engine.gate.records import WorstCases
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.separation.allowance import Allowance
from polysuperset.engine.separation.certificates import (
    BoundingBox,
    ClosedForm,
    GlobalSolve,
    ProvenBounds,
    StateValues,
    Subdivision,
    Uniqueness,
)
from polysuperset.engine.separation.closed_forms import closed_form
from polysuperset.engine.separation.interface import Certificate, SeparationResult
from polysuperset.engine.separation.lower_level import LowerLevelProblem, lower_level_at


@dataclass(frozen=True, kw_only=True, eq=False)
class CheckedRows(ReadOnly):
    """Arrays have an entry for every row, and say nothing of those that are `Model.affine`."""

    x: Array  # with the states solved for at the parameters' current values
    values: Array  # the largest that was found
    sizes: Array  # of the terms there, or at most points if that is more
    upper_bounds: Array  # proven; for a state's equation, zero if it has a root for all parameters
    holds: Array  # no violation beyond the tolerance was found
    proven: Array
    worst_cases: WorstCases
    valueless: tuple[int, ...]  # the places in x of the states that have no root at the current values
    solver_trees: tuple[str, ...]


def check_rows(model: Model, x: Array, found: SeparationResult) -> CheckedRows:
    lower_level = lower_level_at(model, x)
    system = lower_level.system
    rows = system.rows
    [claimed] = (own for own in found.certificates if isinstance(own, StateValues))
    reference = lower_level.evaluate(system.space.reference_points, claimed.implicit)
    allowance = Allowance(model, lower_level, reference)

    count = len(model.equal)
    values = np.where(np.isin(np.arange(count), rows), -math.inf, 0.0)
    np.maximum.at(values, rows, np.where(system.nominal, reference.values[-1], reference.values[:-1].max(axis=0)))
    sizes = np.zeros(count)
    worst_cases = {}
    for case in sorted(found.worst_cases, key=lambda case: case.value):
        values[case.row] = max(values[case.row], case.value)
        sizes[case.row] = case.size
        worst_cases[case.row] = case.parameters
    allowed = np.zeros(count)
    allowed[rows] = allowance.at(values[rows], sizes[rows])
    np.maximum.at(sizes, rows, allowance.usual)
    holds = values <= allowed
    holds[OBJECTIVE] = values[OBJECTIVE] < math.inf
    allowed[OBJECTIVE] = values[OBJECTIVE] + tolerances.SAME_OBJECTIVE * sizes[OBJECTIVE]

    # A bound below a value that is known shows that its proof has gone wrong. An equality's two sides share one value.
    noise = np.maximum(allowed - values, tolerances.PLAIN_VIOLATION * sizes)
    least = np.maximum(
        np.where(model.equal, -math.inf, values - noise)[rows], reference.values[:-1].max(axis=0) - noise[rows]
    )
    bounds, trees = _upper_bounds(
        lower_level, found.certificates, np.append(least, np.full(len(system.states), -math.inf))
    )
    upper_bounds = values.copy()
    np.maximum.at(upper_bounds, rows, np.where(system.nominal, -math.inf, bounds[: len(rows)]))
    upper_bounds[system.equations[bounds[len(rows) :] == math.inf]] = math.inf

    proven = (upper_bounds <= allowed) & (upper_bounds < math.inf)

    nominal_states = reference.states[-1]
    x = x.copy()
    x[system.states] = np.where(np.isfinite(nominal_states), nominal_states, x[system.states])
    own = model.variables.parameter >= 0
    x[own] = system.space.nominal[model.variables.parameter[own]]
    used = {row: system.space.domain(lower_level.parameters_of(side)).numbers for side, row in enumerate(rows.tolist())}
    return CheckedRows(
        x=model.definitions.settle(model.basis, x)[0],
        values=values,
        sizes=sizes,
        upper_bounds=upper_bounds,
        holds=holds,
        proven=proven,
        worst_cases={
            row: dict(zip(numbers.tolist(), u[numbers].tolist()))
            for row, u in worst_cases.items()
            if len(numbers := used.get(row, np.arange(len(u)))) and not model.nominal[row]
        },
        valueless=tuple(system.states[~np.isfinite(nominal_states)].tolist()),
        solver_trees=trees if proven[rows].all() else (),
    )


def _upper_bounds(
    lower_level: LowerLevelProblem, certificates: tuple[Certificate, ...], least: Array
) -> tuple[Array, tuple[str, ...]]:
    """What the certificates prove of each function, and the solvers that this rests on. No bound is below `least`."""
    proven = ProvenBounds(lower_level)
    for certificate in certificates:
        match certificate:
            case BoundingBox():
                proven.at_all_roots = np.fmin(proven.at_all_roots, lower_level.over_bounding_box)
            case ClosedForm():
                problem = lower_level.problem(np.array([certificate.function]))
                proven.record(problem, closed_form(problem, certificate.point)[0])
            case Subdivision():
                problem = lower_level.problem(certificate.functions, certificate.all_roots)
                proven.record(problem, certificate.leaves(problem).upper_bounds)
            case Uniqueness():
                functions = certificate.existence.functions
                is_unique = certificate.holds(lower_level.problem(functions))
                proven.one_will_do[functions] |= is_unique & lower_level.has_states[functions]
    trees: dict[str, None] = {}
    for certificate in certificates:  # a solver passes over the points where a function is undefined
        if isinstance(certificate, GlobalSolve):
            function = certificate.function
            known = proven.at_all_roots if certificate.all_roots else proven.at_one_root
            if least[function] <= certificate.upper_bound < known[function] < math.inf:
                known[function] = certificate.upper_bound
                trees[certificate.solver] = None
    return np.where(proven.values >= least, proven.values, math.inf), tuple(trees)
