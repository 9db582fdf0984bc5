"""SCIP, for programs with integers or with nonconvex terms. It searches globally, and gives no duals."""

import math
import os
import signal
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import Expr, ExprCons, Term

from polysuperset.engine import limits, tolerances
from polysuperset.engine.algebra.intervals import Interval, weighted_sums
from polysuperset.engine.algebra.templates import Operation
from polysuperset.engine.arrays import Array, Matrix, join, largest_by, row_numbers
from polysuperset.engine.backends.cone_program import Cone, ConeProgram, ConeSolution, ConeStatus, no_point, runs
from polysuperset.engine.backends.interruptible import run_interruptibly, timed
from polysuperset.engine.backends.quiet import compiled_output_hidden
from polysuperset.engine.backends.scip_formulas import LARGEST, Formula, Formulas, rows_in_range, steep_variables
from polysuperset.errors import InputError

NAME = "scip"
VERDICTS = {"infeasible": ConeStatus.INFEASIBLE, "unbounded": ConeStatus.UNBOUNDED, "inforunbd": ConeStatus.UNBOUNDED}
# A counterpart has many continuous rows for each integer. By default, most of the time then goes to late rounds of cuts
# from sums of those rows, and to the linear programs of strong branching.
FEW_INTEGERS = {
    "separating/aggregation/maxroundsroot": 2,
    "separating/aggregation/maxrounds": 1,
    "branching/relpscost/inititer": 30,
}
# Presolve would substitute away the variables that show a cone's shape. SCIP then treats the cone as nonconvex, which
# is slow, and on which it has pruned the optimum.
KEEP_SHAPES = {"presolving/donotaggr": True, "presolving/donotmultaggr": True}
# Tangents alone solve a convex program. SCIP's calls to Ipopt and its searches of neighbourhoods take half of the time.
BY_TANGENTS = {"nlp/disable": True, "heuristics/alns/freq": -1}
# A start is a local optimum already. It needs only its missing values, and no local search around or beside it.
FROM_A_START = {
    "heuristics/completesol/maxunknownrate": 1.0,
    "heuristics/completesol/boundwidening": 0.0,
    "heuristics/completesol/solutions": 1,
    "heuristics/multistart/freq": -1,
}


@dataclass(frozen=True, kw_only=True, eq=False)
class Terms:
    """The program's variable variables[k] is operation(row k of each operand @ (1, x)) + shift[k]."""

    operation: Operation
    variables: Array
    operands: tuple[Matrix, ...]
    shift: Array


def solve(
    program: ConeProgram,
    tolerance: float,
    options: Mapping[str, Any] | None = None,
    gap: float | None = None,
    terms: Sequence[Terms] = (),
    start: Array | None = None,
) -> ConeSolution:
    """`options` are SCIP's own. `gap` is the relative gap at which branching stops; by default, `tolerance`.

    Each of the `terms` may use those before it. `start` holds values to begin from, with NaN where there is none.
    """
    if any(cone.kind == "semidefinite" for cone in program.cones):
        raise InputError("SCIP cannot solve a counterpart with a semidefinite cone. Choose solver='clarabel'.")
    assert program.quadratic is None, "a search has its squares in cones"
    limits.current().starting(NAME)
    with timed(NAME, program):
        chosen = FEW_INTEGERS | {"limits/gap": tolerance if gap is None else gap}
        if not program.is_linear:
            chosen |= KEEP_SHAPES if terms else KEEP_SHAPES | BY_TANGENTS
        if start is not None:
            chosen |= FROM_A_START
        model = new_model(tolerance, chosen | dict(options or {}))
        variables, in_range = _load(model, program, terms)
        if start is not None:
            _suggest(model, variables, start)
        if not optimize(model):
            return no_point(ConeStatus.FAILED, NAME)
        solution = _solution(model, variables)
        if solution.x is not None:  # a point so far out in a cone may have been stopped by what SCIP takes for infinite
            in_range &= abs(solution.x[steep_variables(program, join([], int))]).max(initial=0) <= LARGEST
        return replace(solution, in_range=bool(in_range))


def new_model(tolerance: float, options: Mapping[str, Any] | None = None) -> Any:
    model = pyscipopt.Model()
    model.hideOutput(not limits.current().verbose)
    model.setParam("numerics/feastol", max(tolerance, tolerances.SCIP_FINEST))
    for name, value in (options or {}).items():
        try:
            model.setParam(name, value)
        except (KeyError, LookupError, TypeError, ValueError, OverflowError):
            raise InputError(f"SCIP has no option {name!r} that can be {value!r}. Correct the name or value.") from None
    return model


def optimize(model: Any) -> bool:
    """Search until the time limit or Ctrl-C. False if SCIP broke down."""
    now = limits.current()
    in_main_thread = threading.current_thread() is threading.main_thread()
    # Heuristics for integers run whole searches of their own, which hear only SCIP's own handler of Ctrl-C.
    catches = in_main_thread and callable(signal.getsignal(signal.SIGINT))
    catches = catches and model.getNIntVars() + model.getNBinVars() > 0
    model.setParam("misc/catchctrlc", catches)
    stop = threading.Event()

    def search() -> bool:
        model.setParam("limits/time", min(model.getParam("limits/time"), now.seconds_left))
        try:
            model.optimizeNogil()
        except Exception:  # PySCIPOpt raises a bare Exception for numerical trouble
            return False
        if model.getStatus() == "userinterrupt" and not stop.is_set():
            signal.raise_signal(signal.SIGINT)  # pass it on to Python
            stop.wait(1)
        return True

    # SCIP's LP solver writes warnings past SCIP's own switch. The stream belongs to every thread, so only one hides it.
    hidden = in_main_thread and not limits.current().verbose
    with compiled_output_hidden(descriptor=2) if hidden else nullcontext():
        return run_interruptibly(search, stop, model.interruptSolve, _worker(os.getpid()))


@cache
def _worker(process: int) -> ThreadPoolExecutor:
    """The one thread of a process in which SCIP runs. Its derivatives number each new thread, and crash after 64."""
    return ThreadPoolExecutor(1, thread_name_prefix="scip")


class _Columns:
    """What stands for 1 and for each of the program's variables: a variable of SCIP's, or a formula."""

    def __init__(self, formulas: Formulas, variables: list[Any], program: ConeProgram) -> None:
        self.formulas = formulas
        self.low = np.append(1.0, program.lower)
        self.high = np.append(1.0, program.upper)
        self.terms = [Term(), *(None if variable is None else Term(variable) for variable in variables)]
        self.expressions: dict[int, Formula] = {}

    def add(self, batch: Terms) -> None:
        operands = zip(*map(self._operands, batch.operands))
        for column, own, shift in zip((1 + batch.variables).tolist(), operands, batch.shift.tolist()):
            formula = self.formulas.apply(batch.operation, own)
            self.expressions[column] = formula = formula + shift if shift else formula
            self.low[column], self.high[column], _ = formula.span

    def _operands(self, rows: Matrix) -> list[Formula]:
        used = Interval(self.low[rows.indices], self.high[rows.indices])
        low, high, _ = weighted_sums(np.zeros(rows.shape[0]), rows.data, row_numbers(rows), used)
        parts: list[list[tuple[Formula, float]]] = [[] for _ in low]
        for row, column, size in zip(row_numbers(rows).tolist(), rows.indices.tolist(), abs(rows.data).tolist()):
            if column in self.expressions:
                parts[row].append((self.expressions[column], size))
        return list(map(partial(Formula, self.formulas), self.sums(rows), map(Interval, low, high), parts))

    def sums(self, rows: Matrix, offset: Array | None = None) -> list[Any]:
        """The rows are over (1, x), or with an offset, over x."""
        columns = (rows.indices + (offset is not None)).tolist()
        values = rows.data.tolist()
        ends = rows.indptr.tolist()
        constants = [0.0] * rows.shape[0] if offset is None else offset.tolist()
        sums = []
        for begin, end, constant in zip(ends, ends[1:], constants):
            entries = list(zip(columns[begin:end], values[begin:end]))
            linear = {self.terms[column]: value for column, value in entries if column not in self.expressions}
            if constant:
                linear[self.terms[0]] = constant
            total = Expr(linear)
            if self.expressions:
                for column, value in entries:
                    if column in self.expressions:
                        total += value * self.expressions[column].expression
            sums.append(total)
        return sums


def _load(model: Any, program: ConeProgram, terms: Sequence[Terms]) -> tuple[list[Any], bool]:
    """SCIP's variable for each of the program's, or None for a nonlinear term; and whether SCIP can hold it all."""
    count = len(program.cost)
    curved = np.zeros(count, bool)
    for batch in terms:
        curved[batch.variables] = True
    integer = np.zeros(count, bool) if program.integer is None else program.integer
    entries = zip(
        curved.tolist(), integer.tolist(), program.lower.tolist(), program.upper.tolist(), program.cost.tolist()
    )
    variables = [
        None if is_term else model.addVar(vtype="I" if whole else "C", lb=lower, ub=upper, obj=cost)
        for is_term, whole, lower, upper, cost in entries
    ]
    columns = _Columns(Formulas(model), variables, program)
    for batch in terms:
        columns.add(batch)
    weights = np.maximum(largest_by(program.matrix.indices, abs(program.matrix.data), count), abs(program.cost))
    for column, formula in columns.expressions.items():
        formula.weight = weights[column - 1]

    costly = np.flatnonzero(curved & (program.cost != 0)).tolist()
    costs = [program.cost[k] * columns.expressions[1 + k].expression for k in costly]
    if costs:
        model.addCons(sum(costs[1:], costs[0]) <= model.addVar(lb=None, obj=1.0))

    rows = columns.sums(program.matrix, program.offset)
    for cone, own in runs(program.cones):
        limits.current().check()
        if cone.kind in ("zero", "nonnegative"):
            for row in rows[own]:
                model.addCons(ExprCons(row, lhs=0.0, rhs=0.0 if cone.kind == "zero" else None))
        else:
            for first in range(own.start, own.stop, cone.size):
                _add_cone(model, cone, rows[first : first + cone.size])
    span = Interval(columns.low[1:], columns.high[1:])
    return variables, columns.formulas.in_range() and rows_in_range(program, np.flatnonzero(curved), span)


def _add_cone(model: Any, cone: Cone, rows: list[Any]) -> None:
    def named(row: Any, lower: float | None = None) -> Any:
        """A number or a variable, around which SCIP can see the cone's shape."""
        if isinstance(row, Expr) and not row.degree():
            return row[Term()]
        variable = model.addVar(lb=lower)
        model.addCons(row == variable)
        return variable

    zero = Expr()
    if cone.kind == "second_order" and cone.size == 2:
        model.addCons(rows[0] - rows[1] >= 0)
        model.addCons(rows[0] + rows[1] >= 0)
    elif cone.kind == "second_order":
        squares = pyscipopt.quicksum(named(row) ** 2 for row in rows[1:])
        head = named(rows[0], 0)
        model.addCons(pyscipopt.sqrt(squares) <= head)
        # Once the integers are fixed, this may be the root of a constant plus one square. SCIP takes that for
        # nonconvex, and branches without end. It does know the cone in its squared form, which is less accurate.
        if sum(map(_has_continuous_variable, rows[1:])) == 1:
            model.addCons(squares <= head**2)
    elif cone.kind == "exponential":
        scale = named(rows[1], tolerances.SCIP_FINEST)
        model.addCons(scale * pyscipopt.exp((zero + named(rows[0])) / scale) <= rows[2])
    else:
        assert cone.parameter is not None
        first = named(rows[0], 0)
        second = named(rows[1], 0)
        size = named(rows[2])
        if isinstance(size, float):
            model.addCons(zero + (abs(size) / second ** (1 - cone.parameter)) ** (1 / cone.parameter) <= first)
        elif isinstance(second, float):
            model.addCons(abs(size) ** (1 / cone.parameter) <= first * second ** (1 / cone.parameter - 1))
        else:
            model.addCons(abs(size) <= first**cone.parameter * second ** (1 - cone.parameter))


def _has_continuous_variable(row: Any) -> bool:
    return any(variable.vtype() == "CONTINUOUS" for term in row.terms for variable in term.vartuple)


def _suggest(model: Any, variables: list[Any], start: Array) -> None:
    suggestion = model.createPartialSol()
    for variable, value in zip(variables, start.tolist()):
        if variable is not None and math.isfinite(value):
            model.setSolVal(suggestion, variable, value)
    model.addSol(suggestion)


def _solution(model: Any, variables: list[Any]) -> ConeSolution:
    ending = model.getStatus()
    if ending in VERDICTS:
        return no_point(VERDICTS[ending], NAME)
    status = ConeStatus.SOLVED if ending in ("optimal", "gaplimit") else ConeStatus.STOPPED
    if not model.getNSols():
        return no_point(ConeStatus.STOPPED, NAME)
    best = model.getBestSol()
    x = np.array([0.0 if variable is None else model.getSolVal(best, variable) for variable in variables])
    bound = model.getDualbound()
    return ConeSolution(
        status=status,
        x=x,
        duals=None,
        objective=model.getSolObjVal(best),
        bound=-math.inf if model.isInfinity(abs(bound)) else bound,
        solver=NAME,
    )
