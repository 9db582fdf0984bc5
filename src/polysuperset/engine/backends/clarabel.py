"""Clarabel, an interior-point solver for every cone of `ConeProgram`. It takes no integer variables."""

import math
import threading
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import clarabel
import numpy as np

from polysuperset.engine import limits
from polysuperset.engine.arrays import Matrix, compressed, join, matrix, only_entries, row_numbers, transposed
from polysuperset.engine.backends.cone_program import Cone, ConeProgram, ConeSolution, ConeStatus, no_point
from polysuperset.engine.backends.interruptible import may_take_long, run_interruptibly
from polysuperset.errors import InputError

NAME = "clarabel"
THIN = 20  # entries in a column of the KKT factor, on average, up to which QDLDL is the quicker method
STATUSES = {
    "Solved": ConeStatus.SOLVED,
    "AlmostSolved": ConeStatus.INACCURATE,
    "PrimalInfeasible": ConeStatus.INFEASIBLE,
    "DualInfeasible": ConeStatus.UNBOUNDED,
    "MaxTime": ConeStatus.STOPPED,
    "CallbackTerminated": ConeStatus.STOPPED,
}


def solve(program: ConeProgram, tolerance: float, options: Mapping[str, Any] | None = None) -> ConeSolution:
    """`options` are attributes of Clarabel's `DefaultSettings`."""
    if program.has_integers:
        raise InputError("Clarabel cannot solve a model with integer variables. Choose solver='highs' or 'scip'.")
    settings = _settings(tolerance, options or {})
    limits.current().starting(NAME)
    try:
        solver = _solver(_data(program), settings)
    except Exception as error:  # Clarabel raises a bare Exception for a setting that it rejects
        if options:
            raise InputError(f"Clarabel rejects the options {dict(options)} ({error}). Correct them.") from None
        return no_point(ConeStatus.FAILED, NAME)
    try:
        if may_take_long(program):
            stop = threading.Event()
            solver.set_termination_callback(lambda _: stop.is_set())
            answer = run_interruptibly(solver.solve, stop)
        else:
            answer = solver.solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # a breakdown in Rust; its class cannot be imported
            raise
        return no_point(ConeStatus.FAILED, NAME)
    return _solution(answer, len(program.offset))


def _solver(data: tuple[Any, ...], settings: Any) -> Any:
    """Clarabel turns to its supernodal factorization too soon: one dense corner is enough, in a thin factor.

    So it may choose only for a thick one, whose iterations dwarf the second set-up.
    """
    if settings.direct_solve_method == "auto":
        settings.direct_solve_method = "qdldl"
        solver = clarabel.DefaultSolver(*data, settings)
        if solver.get_info().linsolver.nnzL < THIN * sum(data[2].shape):
            return solver
        settings.direct_solve_method = "auto"
    return clarabel.DefaultSolver(*data, settings)


def _settings(tolerance: float, options: Mapping[str, Any]) -> Any:
    now = limits.current()
    settings = clarabel.DefaultSettings()
    settings.verbose = now.verbose
    settings.tol_feas = tolerance
    settings.tol_gap_abs = tolerance
    settings.tol_gap_rel = tolerance
    for name, value in options.items():
        try:
            setattr(settings, name, value)
        except AttributeError:
            raise InputError(f"Clarabel has no option {name!r}. See clarabel.DefaultSettings() for them.") from None
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"Clarabel's option {name!r} cannot be {value!r}. Correct its value.") from None
    settings.time_limit = min(settings.time_limit, now.seconds_left)
    return settings


def _data(program: ConeProgram) -> tuple[Any, ...]:
    """Clarabel's P, q, A, b and cones, for b - A x in the cones. The bounds become rows after the program's own."""
    size = len(program.cost)
    is_fixed = program.lower == program.upper
    [fixed] = is_fixed.nonzero()
    [below] = ((program.lower > -np.inf) & ~is_fixed).nonzero()
    [above] = ((program.upper < np.inf) & ~is_fixed).nonzero()
    bounded = join([fixed, below, above], np.int64)
    own = program.matrix.tocsr()
    ends = join([program.upper[fixed], -program.lower[below], program.upper[above]])
    shrink = 1 / np.maximum(abs(ends), 1)  # Clarabel's tolerances grow with its largest limit, even an idle one
    values = join([-own.data, shrink * join([np.ones(len(fixed)), -np.ones(len(below)), np.ones(len(above))])])
    starts = join([own.indptr, own.nnz + 1 + np.arange(len(bounded))], np.int64)
    A = compressed(values, join([own.indices, bounded], np.int64), starts, (len(starts) - 1, size))
    b = join([program.offset, shrink * ends])
    cones = [*program.cones, Cone("zero", len(fixed)), Cone("nonnegative", len(below) + len(above))]
    curvature = matrix([], [], [], (size, size)) if program.quadratic is None else program.quadratic.tocsr()
    P = only_entries(curvature, curvature.indices >= row_numbers(curvature))
    parts = [part for cone in cones for part in _cones(cone)]
    return _by_columns(P), program.cost.tolist(), _by_columns(A), b.tolist(), parts


def _by_columns(m: Matrix) -> SimpleNamespace:
    """What Clarabel reads of a SciPy CSC matrix. It takes one number at a time, which is far quicker from a list."""
    columns = transposed(m)
    columns.sum_duplicates()
    lists = {name: getattr(columns, name).tolist() for name in ("data", "indices", "indptr")}
    return SimpleNamespace(**lists, shape=m.shape, has_canonical_format=True)


def _cones(cone: Cone) -> list[Any]:
    if not cone.rows:
        return []
    if cone.kind == "zero":
        return [clarabel.ZeroConeT(cone.rows)]
    if cone.kind == "nonnegative" or cone.size == 1:
        return [clarabel.NonnegativeConeT(cone.rows)]
    if cone.kind == "second_order":
        return [clarabel.SecondOrderConeT(cone.size)] * cone.count
    if cone.kind == "exponential":
        return [clarabel.ExponentialConeT()] * cone.count
    if cone.kind == "power":
        return [clarabel.PowerConeT(cone.parameter)] * cone.count
    return [clarabel.PSDTriangleConeT(cone.order)] * cone.count


def _solution(answer: Any, rows: int) -> ConeSolution:
    status = STATUSES.get(str(answer.status), ConeStatus.FAILED)
    x = np.array(answer.x)
    duals = np.array(answer.z)[:rows]
    if not (np.isfinite(x).all() and np.isfinite(duals).all()):
        return no_point(ConeStatus.FAILED, NAME)
    if status == ConeStatus.INFEASIBLE:
        return no_point(status, NAME, duals)
    if status == ConeStatus.UNBOUNDED:
        return no_point(status, NAME, x)
    if status == ConeStatus.FAILED:
        return no_point(status, NAME)
    bound = -math.inf if status == ConeStatus.STOPPED else answer.obj_val_dual
    return ConeSolution(status=status, x=x, duals=duals, objective=answer.obj_val, bound=bound, solver=NAME)
