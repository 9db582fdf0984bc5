"""What the exact attempts share: the choice of solver, and the record of an attempt that fell short."""

from dataclasses import dataclass, replace

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algorithms.exact.counterpart import Counterpart, derive
from polysuperset.engine.algorithms.records import Ending, Options, Outcome, SolveState
from polysuperset.engine.arrays import Array
from polysuperset.engine.backends import conic
from polysuperset.engine.backends.cone_program import ConeSolution, ConeStatus
from polysuperset.engine.cones.builder import NoConeForm
from polysuperset.engine.gate import Multipliers
from polysuperset.engine.model.model import Model
from polysuperset.engine.reductions.chain import Chain
from polysuperset.engine.reductions.problem import Answer, Problem
from polysuperset.errors import InputError

CONE_SHARE = 1e-3  # the solver's tolerance, as a share of `tol`
CONE_LOOSEST = 1e-9  # so that its points pass FEASIBLE
CONE_ITERATIONS = 100  # with another route in reserve, Clarabel has lost its way after so many
CAREFUL_STEP = 0.65  # of the way to a cone's edge: twice the iterations, for an x that is 100 times as accurate
CAREFUL_ENTRIES = 200  # up to so many nonzeros, those iterations cost next to nothing
SIMPLEX_ENTRIES = 400  # up to so many nonzeros, HiGHS's simplex method is quicker than an interior point
SIMPLEX_TOL = 1e-8  # for a `tol` below this, only a vertex is accurate enough


@dataclass(frozen=True, kw_only=True, eq=False)
class ExactOutcome(Outcome):
    """An exact attempt that did not end the solve. It tells the next one what the solver said, and where."""

    ending: Ending = Ending.STALLED
    status: ConeStatus
    solver: str = ""
    near: Array | None = None  # the solver's x, in the model's units; the gate may have refused it
    claimed: float | None = None  # a search's objective: infinite if it said infeasible or unbounded
    doubted: bool = False  # searches have disagreed, so none of their bounds or verdicts counts


def outcome_of(solution: ConeSolution, near: Array | None = None) -> ExactOutcome:
    reasons = {
        ConeStatus.INFEASIBLE: "found the counterpart infeasible, but that could not be confirmed",
        ConeStatus.UNBOUNDED: "found the counterpart unbounded, but that could not be confirmed",
        ConeStatus.STOPPED: "reached a limit of its own",
        ConeStatus.FAILED: "broke down on the counterpart",
    }
    reason = reasons.get(solution.status, "did not solve the counterpart accurately enough")
    return ExactOutcome(
        status=solution.status, solver=solution.solver, near=near, reason=f"the solver {solution.solver!r} {reason}"
    )


def unconfirmed(state: SolveState) -> Outcome:
    """The last outcome stands, for the next row of the plan."""
    return replace(state.last or Outcome(ending=Ending.STALLED), far_points=())


def last_point(state: SolveState) -> Array | None:
    if isinstance(state.last, ExactOutcome) and state.last.near is not None:
        return state.last.near
    return None if state.best is None else state.best.x


def refusal(state: SolveState, problem: Problem, fault: NoConeForm) -> Outcome:
    """Leave the model to the other routes, unless the user has asked for this one."""
    model = state.model
    if not state.options.insists_on_exact:
        return Outcome(ending=Ending.STALLED)
    advice = 'Leave out method="exact" and solver=, and another route will solve it'
    if fault.slot is not None:
        slots = problem.robust.slots
        name = model.sources[problem.robust.source[slots.slot_row[fault.slot]]].name
        region = model.uncertainty.pairs[slots.slot_pair[fault.slot]].region
        raise InputError(f"the set {region.as_given!r}, which '{name}' uses, has no cone form. {advice}.")
    raise InputError(
        f"{_user_of(model, fault.column)} has a term with no cone form: it is not convex by the rules of composition, "
        f"or its coefficient changes sign over the set. {advice}; or add globally=True for SCIP."
    )


def _user_of(model: Model, column: int | None) -> str:
    """The first row that uses a column, directly or through defined variables."""
    coefficients = model.coefficients
    definitions = model.definitions
    marked = np.arange(model.basis.size) == column
    for _ in range(1 + 2 * len(definitions.batches)):
        rows = coefficients.row[marked[coefficients.column]]
        if len(rows):
            return f"'{model.sources[rows.min()].name}'"
        variables = marked[model.basis.variable_columns]
        variables[definitions.variables] |= abs(definitions.rows) @ marked > 0
        marked = marked | model.basis.touching(variables)
    return "the model"


def cone_tolerance(options: Options, precise: bool = False) -> float:
    tolerance = min(options.tol * CONE_SHARE, CONE_LOOSEST)
    return max(tolerance * (tolerances.PRECISE_SHARE if precise else 1), tolerances.CONE_TIGHTEST)


def solve_continuous(
    counterpart: Counterpart, options: Options, tolerance: float, prefer: str = "", margin: float = 0.0
) -> ConeSolution:
    """`prefer` is "simplex" or "interior", if it matters; the user's choice of solver goes before it.

    An interior-point solver ends slightly outside, so its rows are tightened by the `margin`.
    """
    program = counterpart.program
    solver = None if options.solver == "scip" else options.solver  # SCIP has no duals to check
    small = program.matrix.nnz <= SIMPLEX_ENTRIES or options.tol < SIMPLEX_TOL
    if solver is None and program.is_linear and (prefer == "simplex" or (small and not prefer)):
        solver = "highs"
    chosen = dict(options.solver_options)
    settings: dict[str, object] = {} if options.insists_on_exact else {"max_iter": CONE_ITERATIONS}
    if not prefer:  # the program is scaled already, and Clarabel's own scaling can double its iterations
        settings["equilibrate_enable"] = False
    if program.is_linear and not prefer:  # refinement takes a third of the time, and only cones often need it
        settings["iterative_refinement_enable"] = False
        # Near a linear program's optimum an iteration gains two digits, and costs less than polishing the multipliers.
        settings["tol_gap_abs"] = settings["tol_gap_rel"] = tolerance * tolerances.PRECISE_SHARE
    if not program.is_linear and (prefer or program.matrix.nnz <= CAREFUL_ENTRIES):
        settings["max_step_fraction"] = CAREFUL_STEP
    chosen["clarabel"] = settings | dict(chosen.get("clarabel", {}))
    if margin and solver != "highs":
        program = counterpart.tightened(margin)
    return conic.solve(program, tolerance, solver, chosen)


@dataclass(frozen=True, kw_only=True, eq=False)
class Solved:
    chain: Chain
    counterpart: Counterpart
    solution: ConeSolution
    answer: Answer | None  # None if the solver has no point
    claim: Multipliers | None


def solve_chain(
    chain: Chain, options: Options, tolerance: float, prefer: str = "", near: Array | None = None, margin: float = 0.0
) -> Solved:
    """Derive and solve the counterpart of a chain's problem, which is continuous and scaled. Raises `NoConeForm`."""
    counterpart = derive(chain.problem, chain.model, None if near is None else chain.forward(near))
    return read_solution(chain, counterpart, solve_continuous(counterpart, options, tolerance, prefer, margin))


def read_solution(chain: Chain, counterpart: Counterpart, solution: ConeSolution) -> Solved:
    if solution.x is None or solution.status is ConeStatus.UNBOUNDED:
        return Solved(chain=chain, counterpart=counterpart, solution=solution, answer=None, claim=None)
    answer = counterpart.answer(solution)
    return Solved(chain=chain, counterpart=counterpart, solution=solution, answer=answer, claim=chain.invert(answer))


def model_point(chain: Chain, y: Array) -> Array:
    """A point of the chain's problem, as a point of the model."""
    problem = chain.problem
    answer = Answer(
        y=y,
        reduced_costs=np.zeros(len(y)),
        certain=np.zeros(len(problem.certain.equal)),
        robust=np.zeros(problem.robust.slots.count),
        worst=problem.robust.slots.inner_point,
    )
    return chain.invert(answer).x
