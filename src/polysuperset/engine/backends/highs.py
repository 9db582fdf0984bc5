"""HiGHS, for linear programs with or without integer variables."""

import math
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from polysuperset.engine import limits
from polysuperset.engine.arrays import Array, Matrix
from polysuperset.engine.backends.cone_program import ConeProgram, ConeSolution, ConeStatus, no_point, rows_of_kind
from polysuperset.engine.backends.interruptible import may_take_long, run_interruptibly
from polysuperset.errors import InputError

HIGHS_FINEST_TOLERANCE = 1e-10  # HiGHS rejects a smaller one
HIGHS_SMALLEST_ENTRY = 1e-12  # smaller entries are dropped; this is the least that HiGHS allows
MOMENT = 0.1  # seconds for which a warm solve may be deaf to Ctrl-C

NAME = "highs"
Ending = highspy.HighsModelStatus
STOPS = (Ending.kTimeLimit, Ending.kIterationLimit, Ending.kSolutionLimit, Ending.kInterrupt, Ending.kObjectiveTarget)


def solve(
    program: ConeProgram, tolerance: float, options: Mapping[str, Any] | None = None, gap: float | None = None
) -> ConeSolution:
    """`options` are HiGHS's own. `gap` is the relative gap at which branching stops; by default, `tolerance`."""
    return WarmModel(program, tolerance, options, gap).solve()


class WarmModel:
    """A program held by HiGHS, so that each new cost starts from the last basis. For one thread at a time."""

    def __init__(
        self, program: ConeProgram, tolerance: float, options: Mapping[str, Any] | None = None, gap: float | None = None
    ) -> None:
        if not program.is_linear:
            raise InputError("HiGHS solves linear counterparts only, and this one is not. Choose another solver.")
        self._program = program
        self._has_integers = program.has_integers
        self._tolerance = tolerance
        self._highs: Any = highspy.Highs()
        for name, value in (_default_options(tolerance, gap) | dict(options or {})).items():
            self._set_option(name, value)
        self._time_limit = float((options or {}).get("time_limit", math.inf))
        self._loaded = _load(self._highs, program)
        self._long = may_take_long(program)
        self._is_warm = False

    def solve(self, cost: Array | None = None) -> ConeSolution:
        """Minimize, with a new cost if one is given."""
        limits.current().starting(NAME)
        if not self._loaded:
            return no_point(ConeStatus.FAILED, NAME)
        if cost is not None:
            self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        ending = self._run()
        if ending == Ending.kUnboundedOrInfeasible:
            return self._unbounded_or_infeasible()
        if ending == Ending.kModelEmpty:
            return _without_variables(self._program)
        if ending == Ending.kInfeasible:
            return no_point(ConeStatus.INFEASIBLE, NAME, self._ray(self._highs.getDualRay))
        if ending == Ending.kUnbounded:
            return no_point(ConeStatus.UNBOUNDED, NAME, self._ray(self._highs.getPrimalRay))
        if ending == Ending.kOptimal:
            return self._solution(ConeStatus.SOLVED)
        if ending in STOPS:
            return self._solution(ConeStatus.STOPPED)
        return no_point(ConeStatus.FAILED, NAME)

    def optimal_point(self) -> list[float] | None:
        """Minimize, and spare the time that reading the rest of the solution takes. None if there is no optimum."""
        limits.current().starting(NAME)
        return self._highs.getSolution().col_value if self._loaded and self._run() == Ending.kOptimal else None

    def fix(self, columns: Array, lower: Array, upper: Array | None = None) -> None:
        """Hold these variables at, or between, these values. The dual simplex method goes on from the last basis."""
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, lower if upper is None else upper)

    def extend(self, lower: Array, upper: Array, rows: Matrix, offset: Array, equal: Array) -> None:
        """Add variables with no cost, and then rows @ x + offset >= 0, or == 0 where `equal`. The basis is kept."""
        starts, columns = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        ceiling = np.where(equal, -offset, np.inf)
        statuses = (
            self._highs.addVars(len(lower), lower, upper),
            self._highs.addRows(len(offset), -offset, ceiling, rows.nnz, starts, columns, rows.data),
        )
        self._loaded &= highspy.HighsStatus.kError not in statuses

    def _set_option(self, name: str, value: Any) -> None:
        try:
            accepted = self._highs.setOptionValue(name, value) != highspy.HighsStatus.kError
        except TypeError:
            accepted = False
        if not accepted:
            raise InputError(f"HiGHS has no option {name!r} that can be {value!r}. Correct the name or the value.")

    def _run(self) -> Any:
        """A thread that Ctrl-C can reach takes longer than most warm solves, so those first get a moment without."""
        highs = self._highs
        now = highs.getRunTime()  # its clock runs on between solves
        end = now + min(self._time_limit, limits.current().seconds_left)
        is_warm, self._is_warm = self._is_warm, not self._has_integers
        if is_warm or not self._long:
            pause = min(end, now + MOMENT) if is_warm else end
            highs.setOptionValue("time_limit", pause)
            highs.run()
            if (ending := highs.getModelStatus()) != Ending.kTimeLimit or pause == end:
                return ending
        highs.setOptionValue("time_limit", end)
        stop = threading.Event()
        hooks = highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt
        for hook in hooks:
            hook.subscribe(lambda event: event.interrupt(stop.is_set()))
        try:
            run_interruptibly(highs.run, stop)
        finally:
            for hook in hooks:
                hook.clear()
        return highs.getModelStatus()

    def _unbounded_or_infeasible(self) -> ConeSolution:
        """Presolve cannot tell the two apart. With no cost, the program cannot be unbounded."""
        if not self._program.cost.any():
            return no_point(ConeStatus.INFEASIBLE, NAME)
        search = solve(replace(self._program, cost=np.zeros(len(self._program.cost))), self._tolerance)
        if search.status == ConeStatus.SOLVED:
            return no_point(ConeStatus.UNBOUNDED, NAME)
        return no_point(search.status, NAME, search.duals)

    def _ray(self, getter: Any) -> Array | None:
        if self._has_integers:
            return None
        _, exists, ray = getter()
        return np.array(ray) if exists else None

    def _solution(self, status: ConeStatus) -> ConeSolution:
        info = self._highs.getInfo()
        answer = self._highs.getSolution()
        solved = status == ConeStatus.SOLVED
        has_point = solved or info.primal_solution_status == highspy.kSolutionStatusFeasible
        objective = info.objective_function_value if has_point else math.inf
        if self._has_integers:
            duals = None
            bound = info.mip_dual_bound
        else:
            duals = np.array(answer.row_dual) if answer.dual_valid else None
            bound = objective if solved else -math.inf
        x = np.array(answer.col_value) if has_point else None
        return ConeSolution(status=status, x=x, duals=duals, objective=objective, bound=bound, solver=NAME)


def _default_options(tolerance: float, gap: float | None) -> dict[str, Any]:
    feasibility = max(float(tolerance), HIGHS_FINEST_TOLERANCE)
    return {
        "output_flag": bool(limits.current().verbose),
        "primal_feasibility_tolerance": feasibility,
        "dual_feasibility_tolerance": feasibility,
        "mip_feasibility_tolerance": feasibility,
        "mip_rel_gap": float(tolerance if gap is None else gap),
        "mip_abs_gap": 0.0,
        "small_matrix_value": HIGHS_SMALLEST_ENTRY,
    }


def _load(highs: Any, program: ConeProgram) -> bool:
    table = program.matrix.tocsc(copy=True)
    table.sum_duplicates()
    floor = -np.asarray(program.offset, dtype=float)
    ceiling = np.where(rows_of_kind(program.cones, "zero"), floor, np.inf)
    integer = np.zeros(len(program.cost)) if program.integer is None else program.integer
    status = highs.passModel(
        table.shape[1],
        table.shape[0],
        table.nnz,
        int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMinimize),
        0.0,
        program.cost,
        program.lower,
        program.upper,
        floor,
        ceiling,
        table.indptr.astype(np.int32),
        table.indices.astype(np.int32),
        table.data,
        np.asarray(integer, dtype=np.int32),
    )
    return status != highspy.HighsStatus.kError


def _without_variables(program: ConeProgram) -> ConeSolution:
    """HiGHS does not look at the rows of such a program."""
    broken = np.where(rows_of_kind(program.cones, "zero"), program.offset, np.minimum(program.offset, 0))
    if broken.any():
        return no_point(ConeStatus.INFEASIBLE, NAME, -broken)
    return ConeSolution(status=ConeStatus.SOLVED, x=np.zeros(0), duals=broken, objective=0.0, bound=0.0, solver=NAME)
