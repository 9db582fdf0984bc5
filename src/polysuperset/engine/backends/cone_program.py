"""A cone program and its solution, in the one form that Clarabel, MOSEK and HiGHS are all given."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from polysuperset.engine.arrays import Array, Matrix
from polysuperset.engine.geometry.cones import LINEAR_KINDS, Cone, runs
from polysuperset.engine.geometry.cones import rows_of_kind as rows_of_kind


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """Minimize cost @ x + x' quadratic x / 2, with matrix @ x + offset in the cones and lower <= x <= upper."""

    cost: Array
    matrix: Matrix
    offset: Array
    cones: Sequence[Cone]
    lower: Array  # may be infinite, as may `upper`
    upper: Array
    integer: Array | None = None  # a mask of the variables
    quadratic: Matrix | None = None  # symmetric, with both triangles stored, and positive semidefinite

    def __post_init__(self) -> None:
        rows = sum(cone.rows for cone in self.cones)
        columns = len(self.cost)
        sizes = (*self.matrix.shape, len(self.offset), len(self.lower), len(self.upper))
        if sizes != (rows, columns, rows, columns, columns):
            raise ValueError(f"{rows} cone rows and {columns} costs do not fit a matrix, offset and bounds of {sizes}")

    @property
    def has_integers(self) -> bool:
        return self.integer is not None and bool(np.any(self.integer))

    @property
    def has_quadratic(self) -> bool:
        return self.quadratic is not None and self.quadratic.nnz > 0

    @property
    def is_linear(self) -> bool:
        return not self.has_quadratic and all(cone.kind in LINEAR_KINDS for cone, _ in runs(self.cones))


class ConeStatus(StrEnum):
    SOLVED = "solved"
    INACCURATE = "inaccurate"  # a solution, but to a looser tolerance than was asked
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"  # the dual is infeasible; that alone does not show that the program has a point
    STOPPED = "stopped"  # by a limit or Ctrl-C
    FAILED = "failed"


@dataclass(frozen=True, eq=False)
class ConeSolution:
    """What a solver claims. Nothing in it has been checked.

    x          The solution; if stopped, the incumbent or last iterate; if unbounded, a ray. None if there is none.
    duals      One for each row, in the dual cones: cost + quadratic @ x - matrix.T @ duals is what the bounds carry.
               If infeasible, Farkas's vector: duals @ (matrix @ x + offset) < 0 for every x within the bounds.
               None if there are none, as with integers.
    objective  The cost at x: inf if there is no point, and -inf if unbounded.
    bound      The solver's own lower bound on the optimum: -inf if it has none, and inf if infeasible.
    in_range   False if the program has numbers that the solver takes for zero or infinite. Its bound and its verdict
               then say nothing.
    """

    status: ConeStatus
    x: Array | None
    duals: Array | None
    objective: float
    bound: float
    solver: str
    in_range: bool = True


def no_point(status: ConeStatus, solver: str, certificate: Array | None = None) -> ConeSolution:
    """An ending without a solution. `certificate` is Farkas's vector if infeasible, and a ray if unbounded."""
    infeasible = status == ConeStatus.INFEASIBLE
    unbounded = status == ConeStatus.UNBOUNDED
    return ConeSolution(
        status=status,
        x=certificate if unbounded else None,
        duals=certificate if infeasible else None,
        objective=-math.inf if unbounded else math.inf,
        bound=math.inf if infeasible else -math.inf,
        solver=solver,
    )
