"""Support points and projections of a set with smooth constraints, by a small NLP that is built once."""

import threading
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, join
from polysuperset.engine.backends import nlp
from polysuperset.engine.geometry.certificates import certificates_at
from polysuperset.engine.geometry.cone_oracle import Proposal
from polysuperset.engine.geometry.constraints import Constraints, times

ENGINE = nlp.Engine("ipopt", tolerances.SET_SOLVER_TOLERANCES[0], "monotone", iterations=200)


def _formulas(constraints: Constraints, v: ca.SX) -> tuple[ca.SX, Array]:
    """The rows, the quadrics and the function, each at most zero, and a floor that is zero for an equality."""
    assert constraints.function is not None
    rows = constraints.rows
    quadrics = [ca.sumsqr(times(quadric.matrix, v) + quadric.shift) - 1 for quadric in constraints.quadrics]
    linear = [times(rows.normals, v) - rows.offsets] if len(rows.offsets) else []
    formulas = ca.densify(ca.vertcat(*linear, *quadrics, constraints.function(v)))
    floor = np.full(formulas.numel(), -np.inf)
    floor[np.flatnonzero(rows.equal)] = 0
    return formulas, floor


class SmoothOracle:
    """A point is given only if it is in the set. Threads take turns with the one solver."""

    def __init__(self, constraints: Constraints, start: Array) -> None:
        self._constraints = constraints
        self._start = start
        self._turn = threading.Lock()
        v = ca.SX.sym("v", constraints.dim)
        formulas, self._floor = _formulas(constraints, v)
        direction, target, weights = (ca.SX.sym(name, constraints.dim) for name in "dtw")
        cost = ca.dot(weights, (v - target) ** 2) / 2 - ca.dot(direction, v)
        problem = {"x": v, "p": ca.vertcat(direction, target, weights), "f": cost, "g": formulas}
        self._solver: Any = nlp.build(problem, ENGINE, reused=True)

    def _solve(self, direction: Array, target: Array, weights: Array) -> dict[str, Array]:
        with self._turn:
            return nlp.run(
                self._solver,
                ENGINE,
                p=join([direction, target, weights]),
                x0=self._start,
                lbx=self._constraints.box_lower,
                ubx=self._constraints.box_upper,
                lbg=self._floor,
                ubg=np.zeros(len(self._floor)),
            )[0]

    def proposals(self, direction: Array) -> Iterator[Proposal]:
        constraints = self._constraints
        answer = self._solve(direction, 0 * direction, 0 * direction)
        point = np.clip(answer["x"], constraints.box_lower, constraints.box_upper)
        if self._inside(point):
            on_rows, on_curved = np.hsplit(answer["lam_g"][None], [len(constraints.rows)])
            yield point, certificates_at(constraints, point[None], on_rows, on_curved)[0]

    def project(self, point: Array, weights: Array) -> Array | None:
        # Dividing by the distance keeps the multipliers near 1, or the barrier would hold the answer far inside.
        within_cube = np.clip(self._constraints.excess(np.clip(point, -1, 1)[None])[0], tolerances.SET_FLAT_WIDTH, 1)
        distance = max(within_cube, np.abs(point).max() - 1)
        nearest = self._solve(0 * point, point, weights**2 / distance)["x"]
        return nearest if self._inside(nearest) else None

    def _inside(self, point: Array) -> bool:
        return bool(self._constraints.holds(point[None], tolerances.SET_ANSWER_INSIDE)[0])


def deepest(constraints: Constraints) -> tuple[Array, float | None]:
    """The point where the largest constraint is least, and that value (None if the solver could not tell)."""
    v = ca.SX.sym("v", constraints.dim)
    level = ca.SX.sym("level")
    formulas, floor = _formulas(constraints, v)
    problem = {"x": ca.vertcat(v, level), "f": level, "g": formulas - level * np.isinf(floor)}
    answer, converged, _ = nlp.run(
        nlp.build(problem, ENGINE, reused=True),
        ENGINE,
        x0=join([np.zeros(constraints.dim), [1]]),
        lbx=join([constraints.box_lower, [-np.inf]]),
        ubx=join([constraints.box_upper, [np.inf]]),
        lbg=floor,
        ubg=np.zeros(len(floor)),
    )
    point = np.clip(answer["x"][:-1], constraints.box_lower, constraints.box_upper)
    if constraints.holds(point[None])[0]:
        return point, 0.0
    return point, float(answer["x"][-1]) if converged else None
