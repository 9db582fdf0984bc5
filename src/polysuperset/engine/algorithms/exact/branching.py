"""Hand a problem with integers or nonconvex terms to a solver that branches."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from polysuperset.engine import gate, limits, tolerances
from polysuperset.engine.algebra.intervals import Interval
from polysuperset.engine.algorithms.exact.counterpart import Counterpart, derive
from polysuperset.engine.algorithms.records import Options
from polysuperset.engine.arrays import Array, join, largest_by, rescaled, row_numbers, stack, widened
from polysuperset.engine.backends import conic, highs, scip
from polysuperset.engine.backends.cone_program import LINEAR_KINDS, ConeProgram, ConeSolution, ConeStatus, rows_of_kind
from polysuperset.engine.backends.interruptible import timed
from polysuperset.engine.backends.scip_formulas import rows_in_range, steep_variables
from polysuperset.engine.cones.builder import NoConeForm
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.reductions.chain import Chain
from polysuperset.engine.reductions.problem import OURS, CertainRows, Problem
from polysuperset.engine.reductions.scenarios import Scenario, ScenarioPool, sampled_points, scenario_of
from polysuperset.errors import InputError

SEARCH_GAP_SHARE = 0.5  # of `tol`; the rest is for what rounding and solving again cost
SEARCH_COST = 100.0  # the size that the objective is given, well above the solvers' absolute tolerances
SEARCH_COST_RANGE = 1e9  # but no cost is made larger than this
SEARCH_ROW_RANGE = 1e5  # nor a coefficient larger than this, to keep a big-M row's small ones in sight
FAINTEST_TERM = 1e-12  # a term whose coefficients are all smaller matters only where its value is out of range
GLOBAL_SEARCH_TIME = 300.0  # seconds for a nonconvex search with no time limit, which might never end


@dataclass(frozen=True, kw_only=True, eq=False)
class Found:
    """What a search claims. Its `solution.objective` and `solution.bound` are in the units of `Problem.value`."""

    solution: ConeSolution
    y: Array | None
    lower: Array  # the bounds on y that the solver was given
    upper: Array
    trusted: bool  # the program's numbers were within the solver's range
    steep: bool  # it has terms other than convex quadratics and norms
    resolution: float  # objectives that differ by less look alike to the solver, whose tolerances are absolute


def search(
    problem: Problem, model: Model, options: Options, size: float, precise: bool, start: Array | None = None
) -> Found:
    """`size` is what the objective is expected to be, without its sign. Raises `NoConeForm` for a set."""
    counterpart = _counterpart(problem, model)
    objective = problem.objective
    largest = abs(counterpart.program.cost).max(initial=0) or 1.0
    stretch = min(SEARCH_COST * objective.scale / size, SEARCH_COST_RANGE / largest)
    constant = counterpart.constant + objective.offset / objective.scale
    program = _for_branching(counterpart.program, stretch, constant)
    suggestion = None
    if start is not None:
        suggestion = np.full(len(program.cost), np.nan)
        suggestion[counterpart.variables] = start
    solution = _solve(program, counterpart, options, precise, suggestion)
    unit = objective.scale / stretch
    has_point = solution.x is not None and solution.status is not ConeStatus.UNBOUNDED
    return Found(
        solution=replace(solution, objective=solution.objective * unit, bound=solution.bound * unit),
        y=solution.x[counterpart.variables] if has_point and solution.x is not None else None,
        lower=program.lower[counterpart.variables],
        upper=program.upper[counterpart.variables],
        trusted=counterpart.faintest > FAINTEST_TERM and solution.in_range,
        steep=bool(counterpart.terms) or bool(steep_variables(program, join([], int)).any()),
        resolution=tolerances.SEARCH_FEASIBLE * unit,
    )


def _solve(
    program: ConeProgram, counterpart: Counterpart, options: Options, precise: bool, start: Array | None
) -> ConeSolution:
    tolerance = tolerances.SCIP_FINEST if precise else tolerances.SEARCH_FEASIBLE
    gap = SEARCH_GAP_SHARE * options.tol
    solver = options.solver or "scip"
    own = options.solver_options.get(solver, {})
    if solver == "scip":
        endless = counterpart.terms and limits.current().deadline == math.inf
        own = {"limits/time": GLOBAL_SEARCH_TIME, **own} if endless else own
        return scip.solve(program, tolerance, own, gap, counterpart.terms, start)
    if counterpart.terms:
        raise InputError(f"solver={solver!r} cannot solve a model that is not convex. Choose solver='scip'.")
    if solver == "highs":
        with timed(solver, program):
            solution = highs.solve(program, tolerance, own, gap)
    else:
        solution = conic.solve(program, tolerance, solver, {solver: {"MSK_DPAR_MIO_TOL_REL_GAP": gap, **own}})
    return replace(solution, in_range=rows_in_range(program, join([], int), Interval(program.lower, program.upper)))


def _counterpart(problem: Problem, model: Model) -> Counterpart:
    """With cones where the model is convex, so that the solver need not branch on its terms."""
    if problem.variables.basis.blocks and gate.is_convex(model):
        try:
            return derive(problem, model, squares_in_cost=False)
        except NoConeForm as fault:
            if fault.slot is not None:
                raise
    return derive(problem, model, as_cones=False)


def _for_branching(program: ConeProgram, stretch: float, constant: float) -> ConeProgram:
    """The same program with its cost stretched, and with a last variable, fixed at 1, to carry the cost's constant.

    A big-M row is scaled to have 1 between its largest and smallest coefficient, or it would leak by M tolerances.
    """
    table = program.matrix
    owner = row_numbers(table)
    sizes = abs(table.data)
    largest = largest_by(owner, sizes, table.shape[0])
    inverse = largest_by(owner, 1 / np.where(sizes > 0, sizes, np.inf), table.shape[0])
    usable = rows_of_kind(program.cones, *LINEAR_KINDS) & (largest > 0)
    factors = np.where(usable, np.minimum(np.sqrt(inverse / largest), SEARCH_ROW_RANGE / largest), 1)
    factors = np.minimum(factors, np.maximum(1, SEARCH_COST_RANGE / abs(program.offset)))
    return ConeProgram(
        cost=stretch * np.append(program.cost, constant),
        matrix=widened(rescaled(table, factors, np.ones(table.shape[1])), table.shape[1] + 1),
        offset=program.offset * factors,
        cones=program.cones,
        lower=np.append(program.lower, 1),
        upper=np.append(program.upper, 1),
        integer=None if program.integer is None else np.append(program.integer, False),
    )


def rows_to_sample(problem: Problem, options: Options) -> Array:
    """The robust rows whose sets need cones that SCIP takes badly or not at all: all but the second-order one."""
    slots = problem.robust.slots
    sampled = np.zeros(slots.count, bool)
    for family in slots.families:
        form = family.normalized.support_form
        if form is None:
            raise NoConeForm(slot=int(family.slots[0]))
        if options.solver in (None, "scip") and rows_of_kind(form.cones, "exponential", "power", "semidefinite").any():
            sampled[family.rows] = True
    return sampled


def at_scenarios(problem: Problem, sampled: Array, pool: ScenarioPool) -> Problem:
    """A relaxation, in which the `sampled` robust rows need hold only at their scenarios."""
    if not sampled.any():
        return problem
    robust = problem.robust
    rows, points = sampled_points(robust, pool)
    wanted = np.flatnonzero(sampled[rows])
    certain = CertainRows(
        terms=stack([problem.certain.terms, sp.csr_array(robust.base[rows[wanted]] + points[wanted] @ robust.slope)]),
        equal=join([problem.certain.equal, np.zeros(len(wanted))], bool),
        source=join([problem.certain.source, robust.source[rows[wanted]]], int),
    )
    return replace(problem, certain=certain, robust=robust.only(np.flatnonzero(~sampled)))


def worst_scenario(problem: Problem, y: Array, wanted: Array) -> Scenario:
    """Where the `wanted` robust rows are worst at y."""
    robust = problem.robust
    directions = robust.slope @ np.nan_to_num(problem.variables.basis.evaluate(y))
    return scenario_of(robust, robust.slots.support(directions, wanted).points, wanted)


def tree_of(chain: Chain, found: Found) -> gate.Tree:
    """What a search of the scaled `chain` claims, in the model's terms."""
    model = chain.model
    problem = chain.problem
    certain, robust = problem.certain, problem.robust
    # An uncertain equality became several rows, none of which has its value.
    made = (certain.source == OURS) | (model.equal & model.slots.occupied)[certain.source]

    def constraints(x: Array, v: Array) -> tuple[Array, Array]:
        y = chain.forward(x)
        psi = problem.variables.basis.evaluate(y)
        fixed = certain.terms @ psi
        fixed = np.where(made, np.where(certain.equal, abs(fixed), fixed), fixed * chain.scaling.certain_scale)
        varying = robust.base @ psi + robust.slots.per_row(v[chain.places] * (robust.slope @ psi))
        varying *= chain.scaling.robust_scale
        is_objective = robust.source == OBJECTIVE  # the row "objective - t <= 0", where t is the cost
        rows = join([[OBJECTIVE], np.where(made, OURS, certain.source), robust.source[~is_objective]], int)
        return rows, join([[problem.value(y) + varying[is_objective].sum()], fixed, varying[~is_objective]])

    units = chain.scaling.variable_scale[: len(model.variables.lower)]
    return gate.Tree(
        solver=found.solution.solver,
        bound=found.solution.bound,
        objective=found.solution.objective,
        lower=found.lower[: len(units)] * units,
        upper=found.upper[: len(units)] * units,
        constraints=constraints,
    )
