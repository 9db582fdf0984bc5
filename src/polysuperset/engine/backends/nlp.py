"""The one module that talks to NLP solvers: Ipopt and Uno's filter SQP, both inside CasADi."""

import logging
import math
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from polysuperset.engine import limits, tolerances
from polysuperset.engine.arrays import Array, ReadOnly, join
from polysuperset.engine.backends import quiet
from polysuperset.engine.backends.child import solve_in_child
from polysuperset.engine.backends.derivatives import functions_of
from polysuperset.engine.backends.program import Program

NLP_PRIMAL_SHARE = 0.1  # rows are held tighter than the optimality conditions
NLP_BARRIER_SHARE = 0.01  # the barrier parameter must be able to fall below the tolerance
NLP_ACCEPTABLE = 1e-8  # Ipopt may stop at this accuracy
NLP_ACCEPTABLE_STEPS = 5  # once it has stayed there for so many iterations
NLP_ITERATIONS = 1000
WARM_PUSH = 1e-4  # a warm start stays this far inside its bounds, which leaves room for the new rows
ADRIFT = 1e9  # a solver that gives up this far out has diverged
CHILD_QP_VARIABLES = 1500  # from which one QP solve can outlast a time limit, so that it runs in a child process
CHILD_NONZEROS = 400_000  # from which the same holds for one of Ipopt's factorizations
CHILD_DENSE_NONZEROS = 20_000  # the same where the factors are likely to fill in
DENSE_COLUMNS = 5  # as they are with more nonzeros than this for each variable
POLL = 0.05  # seconds between looks at a solver that runs apart

SOLVERS = ("ipopt", "filtersqp")
_PLUGINS = {"ipopt": "ipopt", "filtersqp": "uno"}
_uno = threading.Lock()  # its QP solver keeps global state, as does the file descriptor that silences it
_log = logging.getLogger("polysuperset.solvers")


@dataclass(frozen=True)
class Engine:
    """A solver and its settings."""

    name: str = "ipopt"
    tolerance: float = tolerances.NLP_LOOSEST
    barrier: str = "adaptive"  # Ipopt's rule for its barrier parameter; "monotone" is slower and steadier
    iterations: int = NLP_ITERATIONS


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution(ReadOnly):
    y: Array
    multipliers: Array
    bound_multipliers: Array  # positive at an upper bound
    objective: float
    converged: bool
    diverged: bool
    status: str  # the solver's own word

    @property
    def infeasible(self) -> bool:
        """The solver thinks that the program has no feasible point."""
        return "infeasible" in self.status.lower()


def solve(program: Program, engine: Engine, warm: Solution | None = None) -> Solution:
    """Solve from the program's start, or `warm` from the solution of a program with fewer rows and variables."""
    count = len(program.start)
    rows = len(program.equal)
    # Ipopt ignores the objective, or refuses, unless variables outnumber equalities, even redundant ones.
    spare = max(0, 1 + int(program.equal.sum()) - int((program.lower < program.upper).sum()))
    program = program.with_idle_variables(spare)
    lower = program.lower
    upper = program.upper
    start = program.start if warm is None else warm.y
    arguments = {
        "x0": np.clip(_padded(start, count + spare), lower, upper),
        "lbx": lower,
        "ubx": upper,
        "lbg": np.where(program.equal, 0, -np.inf),
        "ubg": np.zeros(rows),
    }
    if warm is not None:
        arguments["lam_g0"] = _padded(warm.multipliers, rows)
        arguments["lam_x0"] = _padded(warm.bound_multipliers, count + spare)
    limits.current().check()
    problem, derivatives = functions_of(program, with_values=engine.name == "ipopt")
    limits.current().check()

    began = limits.clock()
    if _steps_may_be_long(program, engine):
        options = _options(engine, warm is not None, reused=False) | {"cache": derivatives}
        answer, converged, status = _run_in_child(problem, engine, options, arguments)
    else:
        solver = build(problem, engine, warm is not None, cache=derivatives)
        answer, converged, status = run(solver, engine, **arguments)
    _log.debug(
        "%s: %s", engine.name, status, extra={"solver_seconds": limits.clock() - began, "nonzeros": program.rows.nnz}
    )

    y = np.clip(answer["x"], lower, upper)[:count]
    objective = float(answer["f"][0])
    far = tolerances.DIVERGED if converged else ADRIFT
    diverged = bool(max(abs(y).max(), -objective) >= far) or "unbounded" in status.lower()
    return Solution(
        y=y,
        multipliers=answer["lam_g"],
        bound_multipliers=answer["lam_x"][:count],
        objective=objective,
        converged=converged and not diverged,
        diverged=diverged,
        status=status,
    )


def _padded(values: Array, length: int) -> Array:
    return join([values, np.zeros(max(0, length - len(values)))])[:length]


def _steps_may_be_long(program: Program, engine: Engine) -> bool:
    if not sys.executable or getattr(sys, "frozen", False):  # there is no interpreter to start
        return False
    if engine.name == "filtersqp":
        return len(program.start) > CHILD_QP_VARIABLES
    dense = program.rows.nnz > DENSE_COLUMNS * len(program.start)
    long = CHILD_DENSE_NONZEROS if dense else CHILD_NONZEROS
    return limits.current().deadline < math.inf and program.rows.nnz > long


def _options(engine: Engine, warm: bool, reused: bool) -> dict[str, Any]:
    now = limits.current()
    verbose = now.verbose and not reused
    seconds = tolerances.LONGEST_TIME if reused else now.seconds_left
    common = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
    if engine.name == "filtersqp":
        uno = {
            "preset": "filtersqp",
            "logger": "INFO" if verbose else "SILENT",
            "primal_tolerance": engine.tolerance * NLP_PRIMAL_SHARE,
            "dual_tolerance": engine.tolerance,
            "max_iterations": engine.iterations,
        }
        # Uno's own time limit counts the CPU time of all threads, so it is not used: a long solve runs in a child.
        return common | {"uno": uno}  # Uno corrupts memory when given no_nlp_grad, so that option is Ipopt's alone
    ipopt = {
        "print_level": 5 if verbose else 0,
        "sb": "yes",
        "option_file_name": "",  # a stray ipopt.opt must not change the answer
        "bound_relax_factor": 0.0,  # a point outside its bounds would not pass the gate
        "mu_strategy": engine.barrier,
        "mu_min": engine.tolerance * NLP_BARRIER_SHARE,
        "tol": engine.tolerance,
        "constr_viol_tol": engine.tolerance * NLP_PRIMAL_SHARE,
        "compl_inf_tol": engine.tolerance,
        "acceptable_tol": NLP_ACCEPTABLE,
        "acceptable_iter": NLP_ACCEPTABLE_STEPS,
        "max_iter": engine.iterations,
        "max_wall_time": seconds,
        "diverging_iterates_tol": tolerances.DIVERGED,
        "mumps_pivot_order": 6,  # QAMD, which sets long rows aside
        "mumps_permuting_scaling": 0,
        "mumps_scaling": 0,
        "mumps_mem_percent": 100,
        "min_refinement_steps": 0,
    }
    if warm:
        pushes = ("warm_start_bound_push", "warm_start_slack_bound_push", "warm_start_mult_bound_push", "mu_init")
        ipopt |= {"warm_start_init_point": "yes"} | dict.fromkeys(pushes, WARM_PUSH)
    return common | {"ipopt": ipopt, "no_nlp_grad": True, "calc_lam_p": False}


def build(problem: Any, engine: Engine, warm: bool = False, reused: bool = False, **extra: Any) -> Any:
    """A CasADi solver. One that is `reused` in later solves has no time limit of its own."""
    with _silenced(engine):
        return ca.nlpsol("subproblem", _PLUGINS[engine.name], problem, _options(engine, warm, reused) | extra)


def run(solver: Any, engine: Engine, **arguments: Array) -> tuple[dict[str, Array], bool, str]:
    """Call a solver; return its answer, whether it converged, and its own word for how it ended."""
    limits.current().starting(engine.name)
    try:
        with _silenced(engine):
            found = solver(**{name: value.tolist() for name, value in arguments.items()})
        reply = solver.stats() | {name: found[name].nonzeros() for name in ("x", "f", "lam_g", "lam_x")}
    except (RuntimeError, SystemError):  # how CasADi reports an interrupt or a breakdown inside the solver
        reply = None
    return _unpacked(reply, arguments)


def _run_in_child(
    problem: ca.Function, engine: Engine, options: dict[str, Any], arguments: dict[str, Array]
) -> tuple[dict[str, Array], bool, str]:
    now = limits.current()
    now.starting(engine.name)
    request = {
        "plugin": _PLUGINS[engine.name],
        "problem": problem,
        "options": options,
        "arguments": {name: value.tolist() for name, value in arguments.items()},
    }
    last_moment = now.deadline + tolerances.GRACE  # a solver that stops by itself still hands back its point
    reply = solve_in_child(request, lambda: now.interrupted or limits.clock() > last_moment, POLL, now.verbose)
    return _unpacked(reply, arguments)


def _unpacked(reply: dict[str, Any] | None, arguments: dict[str, Array]) -> tuple[dict[str, Array], bool, str]:
    if limits.current().interrupted:
        raise limits.Stopped
    if reply is None:
        start = arguments["x0"]
        nothing = {
            "x": start,
            "f": np.zeros(1),
            "lam_x": np.zeros(len(start)),
            "lam_g": np.zeros(len(arguments["ubg"])),
        }
        return nothing, False, "the solver broke down"
    answer = {name: np.nan_to_num(np.array(reply[name], dtype=float)) for name in ("x", "f", "lam_g", "lam_x")}
    return answer, bool(reply["success"]), str(reply["return_status"])


@contextmanager
def _silenced(engine: Engine) -> Iterator[None]:
    with ExitStack() as undo:
        if engine.name == "filtersqp":
            undo.enter_context(_uno)
        if not limits.current().verbose:
            undo.enter_context(quiet.python_warnings_hidden())
            if engine.name == "filtersqp":  # its QP solver prints whatever the options say
                undo.enter_context(quiet.compiled_output_hidden())
        yield
