"""A policy that is no formula: it looks the second stage up, or solves it again for each observation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from polysuperset.engine.algebra.tape import Tape
from polysuperset.engine.arrays import Array, ReadOnly, matrix, row_numbers
from polysuperset.engine.backends import nlp
from polysuperset.engine.model.model import Model
from polysuperset.engine.separation.recourse.programs import NearestDecision, WarmStage
from polysuperset.engine.separation.recourse.stage import SecondStage
from polysuperset.errors import InputError

SAME_SCENARIO = 1e-9  # of each parameter's size: an observation this near a scenario is that scenario


@dataclass(frozen=True, kw_only=True, eq=False)
class NonlinearStage(ReadOnly):
    """Minimize f[0] subject to f[1:] <= 0, or == 0 where `equal`, and lower <= y <= upper, for f = tape(u, y)."""

    tape: Tape
    equal: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, model: Model, x: Array, places: Array, rows: Array) -> "NonlinearStage":
        """The variables x[places] under the objective and the `rows`, with the other variables as they are in x."""
        basis, variables, entries = model.basis, model.variables, model.coefficients
        u = ca.SX.sym("u", len(model.uncertainty.parameters))
        y = ca.SX.sym("y", len(places))
        full = ca.SX(ca.DM(x))
        full[places.tolist()] = y
        for k in np.flatnonzero(variables.parameter >= 0).tolist():
            full[k] = u[int(variables.parameter[k])]
        for defined, table in model.definitions.batches:
            weights = ca.DM(sp.csc_matrix(table[:, basis.columns]))
            full[defined.tolist()] = ca.mtimes(weights, basis.symbolic_values(full, full))
        psi = dict(zip(basis.columns.tolist(), ca.vertsplit(basis.symbolic_values(full, full))))
        factors = [*ca.vertsplit(u), 1.0]
        values = dict.fromkeys([0, *rows.tolist()], ca.SX(0))
        for row, parameter, column, value in zip(entries.row, entries.parameter, entries.column, entries.value):
            if row in values:
                values[row] = values[row] + float(value) * factors[parameter] * psi[column]
        return cls(
            tape=Tape.of(ca.vertcat(u, y), ca.vertcat(*values.values())),
            equal=model.equal[rows],
            lower=variables.lower[places],
            upper=variables.upper[places],
        )

    def solver(self) -> Callable[[Array, Array], tuple[Array, bool]]:
        """A function from parameters and a start to a local solution by Ipopt, and whether that is feasible."""
        u = ca.SX.sym("u", self.tape.inputs - len(self.lower))
        y = ca.SX.sym("y", len(self.lower))
        spare = ca.SX.sym("spare", max(0, 1 + int(self.equal.sum()) - int((self.lower < self.upper).sum())))
        values = ca.vertsplit(self.tape.symbolic(ca.vertcat(u, y)))
        outputs = [values[0] + ca.sumsqr(spare), ca.vertcat(ca.SX(0, 1), *values[1:])]
        engine = nlp.Engine()
        ipopt = nlp.build(ca.Function("stage", [ca.vertcat(y, spare), u], outputs, ["x", "p"], ["f", "g"]), engine)
        extra = (0, spare.numel())  # Ipopt needs more variables than equalities, even if they repeat each other
        bounds = {
            "lbx": np.pad(self.lower, extra, constant_values=-1),
            "ubx": np.pad(self.upper, extra, constant_values=1),
            "lbg": np.where(self.equal, 0, -math.inf),
            "ubg": np.zeros(len(self.equal)),
        }

        def solve(parameters: Array, start: Array) -> tuple[Array, bool]:
            answer, converged, _ = nlp.run(ipopt, engine, x0=np.pad(start, extra), p=parameters, **bounds)
            return np.clip(answer["x"][: len(start)], self.lower, self.upper), converged

        return solve


@dataclass(frozen=True, kw_only=True, eq=False)
class SecondStagePolicy(ReadOnly):
    """The decisions that the solve made, at some scenarios, and the program that gives them anywhere else."""

    names: tuple[str | None, ...]  # of the variables; None for one of ours
    scenarios: Array  # (count, parameters)
    decisions: Array  # (count, variables)
    program: SecondStage | NonlinearStage | None  # None in several stages, or with both integers and nonlinear terms

    @property
    def named(self) -> dict[str, int]:
        """The user's own variables, with their columns."""
        return {name: column for column, name in enumerate(self.names) if name is not None}

    def solve(self, parameters: Array, nearest: bool = False) -> Array:
        """A row of variables for each row of parameters.

        Where no decision is feasible the row is NaN, or with `nearest` the one that violates the constraints least.
        """
        solve = None
        decisions = np.empty((len(parameters), len(self.names)))
        for row, u in enumerate(parameters):
            distances = self.distances(u)
            closest = self.decisions[distances.argmin()] if len(distances) else np.zeros(len(self.names))
            if distances.min(initial=math.inf) <= SAME_SCENARIO:
                decisions[row] = closest
                continue
            solve = solve or self._solver(nearest)
            y, feasible = solve(u, closest)
            decisions[row] = y if feasible or nearest else math.nan
        return decisions

    def distances(self, u: Array) -> Array:
        """From u to each scenario, relative to the parameters' sizes."""
        sizes = np.maximum(abs(self.scenarios).max(axis=0, initial=0), abs(u))
        return (abs(self.scenarios - u) / np.where(sizes > 0, sizes, 1)).max(axis=1, initial=0)

    def _solver(self, nearest: bool) -> Callable[[Array, Array], tuple[Array, bool]]:
        if self.program is None:
            raise InputError(
                "these parameters are not one of the scenarios, and only there is the policy known, since the model "
                "has several stages, or a second stage that is both integer and nonlinear. Add them to the scenarios, "
                'or solve with decision_rule="affine".'
            )
        if isinstance(self.program, NonlinearStage):
            return self.program.solver()
        stage = WarmStage(self.program.with_bounds)
        fallback = NearestDecision(self.program) if nearest else None

        def solve(u: Array, _: Array) -> tuple[Array, bool]:
            response = stage.at(u)
            return fallback.at(u) if response.shortfall and fallback else response.y, not response.shortfall

        return solve

    def as_data(self) -> dict[str, Any]:
        """Plain JSON."""
        program = self.program
        own = {} if program is None else {field.name: _plain(getattr(program, field.name)) for field in fields(program)}
        return {
            "names": list(self.names),
            "scenarios": self.scenarios.tolist(),
            "decisions": self.decisions.tolist(),
            "linear": own if isinstance(program, SecondStage) else None,
            "nonlinear": own if isinstance(program, NonlinearStage) else None,
        }

    @classmethod
    def from_data(cls, data: Any, parameters: int) -> "SecondStagePolicy":
        """Raises ValueError, KeyError or TypeError if the data are malformed."""
        names = data["names"]
        if not isinstance(names, list) or not all(name is None or isinstance(name, str) for name in names):
            raise TypeError("the variables' names are not a list of texts")
        count = len(data["scenarios"])
        program: SecondStage | NonlinearStage | None = None
        if data["linear"] is not None:
            program = _linear(data["linear"], len(names), parameters)
        elif data["nonlinear"] is not None:
            program = _nonlinear(data["nonlinear"], len(names), parameters)
        return cls(
            names=tuple(names),
            scenarios=_numbers(data["scenarios"], count, parameters),
            decisions=_numbers(data["decisions"], count, len(names)),
            program=program,
        )


def _plain(value: Any) -> Any:
    """A matrix is written as its entries, and an infinite bound as null."""
    if isinstance(value, Tape):
        return value.as_data()
    if isinstance(value, sp.csr_array):
        return {"rows": row_numbers(value).tolist(), "columns": value.indices.tolist(), "values": value.data.tolist()}
    if isinstance(value, np.ndarray):
        return [entry if math.isfinite(entry) else None for entry in value.tolist()]
    return value


def _numbers(values: Any, *shape: int) -> Array:
    array = np.array(values, dtype=float)
    array = array if array.size or math.prod(shape) else array.reshape(shape)
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError("an array has the wrong size, or an entry that is not a number")
    return array


def _bounds(data: Any, count: int) -> dict[str, Array]:
    bounds = {}
    for name, endless in (("lower", -math.inf), ("upper", math.inf)):
        missing = [entry is None for entry in data[name]]
        bounds[name] = np.where(missing, endless, _numbers([entry or 0 for entry in data[name]], count))
    return bounds


def _linear(data: Any, variables: int, parameters: int) -> SecondStage:
    rows = len(data["limit"])

    def table(entries: Any, width: int) -> sp.csr_array:
        places = [np.array(entries[axis], dtype=np.int64) for axis in ("rows", "columns")]
        if any(((own < 0) | (own >= size)).any() for own, size in zip(places, (rows, width))):
            raise ValueError("a matrix has an entry outside it")
        return matrix(_numbers(entries["values"], len(places[0])), places[0], places[1], (rows, width))

    return SecondStage(
        cost=_numbers(data["cost"], variables),
        constant=float(_numbers(data["constant"])),
        drift=_numbers(data["drift"], parameters),
        matrix=table(data["matrix"], variables),
        limit=_numbers(data["limit"], rows),
        slope=table(data["slope"], parameters),
        equal=_numbers(data["equal"], rows) != 0,
        integer=_numbers(data["integer"], variables) != 0,
        center=_numbers(data["center"], parameters),
        half_width=_numbers(data["half_width"], parameters),
        limit_size=_numbers(data["limit_size"], rows),
        **_bounds(data, variables),
    )


def _nonlinear(data: Any, variables: int, parameters: int) -> NonlinearStage:
    tape = Tape.from_data(data["tape"])
    if tape.inputs != parameters + variables:
        raise ValueError("the formulas do not match their parameters and variables")
    return NonlinearStage(
        tape=tape, equal=_numbers(data["equal"], len(tape.outputs) - 1) != 0, **_bounds(data, variables)
    )
