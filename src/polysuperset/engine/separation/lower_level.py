"""The lower-level problem: at a fixed x, the rows as functions of the parameters u and the implicit states s."""

from dataclasses import dataclass
from functools import reduce
from operator import or_
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.extension import enclose
from polysuperset.engine.algebra.symbolic import Batch, pattern, pick
from polysuperset.engine.algebra.tape import Tape, Unsupported
from polysuperset.engine.arrays import Array, Matrix, ReadOnly, join
from polysuperset.engine.caching import cached
from polysuperset.engine.model.model import Model
from polysuperset.engine.separation.problem import SeparationProblem, with_room
from polysuperset.engine.separation.system import System, system_of


@dataclass(frozen=True, kw_only=True, eq=False)
class Evaluations(ReadOnly):
    """Each array has a row for each point."""

    parameters: Array
    states: Array  # not finite where the equations are not met
    values: Array  # of the sides; infinite where one is undefined
    sizes: Array

    def only(self, points: Array | slice) -> "Evaluations":
        return Evaluations(**{name: table[points] for name, table in vars(self).items()})


class LowerLevelProblem:
    """Its `functions` are the system's sides and then the states. A finite upper bound on a state shows that the state
    exists for all parameters, so that is proven by the same means as a side."""

    def __init__(self, system: System, x: Array) -> None:
        self.system = system
        self.u = ca.SX.sym("u", system.function.numel_in(1))
        self.s = ca.SX.sym("s", system.function.numel_in(2))
        self.y = ca.vertcat(self.u, self.s)
        outputs = system.function(ca.SX(ca.DM(np.nan_to_num(x))), self.u, self.s)
        sides, sizes, self.residuals, self.residual_sizes, self.states = (ca.densify(ca.vec(own)) for own in outputs)
        self.functions = ca.vertcat(sides, self.states)
        self._evaluate = Batch(self.y, sides, sizes, self.states, self.residuals, self.residual_sizes)
        self._parameters: dict[int, Array] = {}
        self._problems: dict[tuple[bytes, bool], SeparationProblem] = {}

    def evaluate(self, parameters: Array, implicit: Array) -> Evaluations:
        """Implicit states that do not solve their equations count as NaN."""
        values, sizes, states, residuals, terms = self._evaluate(np.hstack([parameters, implicit]))
        # The terms of an equation may vanish, as when a flow stops. It is then judged by those at the other points.
        allowed = tolerances.FEASIBLE * terms + tolerances.ROUNDED_SUM * np.fmax.reduce(terms, initial=1e-12)
        if (unsolved := ~(abs(residuals) <= allowed).all(axis=1)).any():
            implicit = np.where(unsolved[:, None], np.nan, implicit)
            values, sizes, states, _, _ = self._evaluate(np.hstack([parameters, implicit]))
        return Evaluations(
            parameters=parameters.copy(),
            states=states,
            values=np.where(np.isnan(values), np.inf, values),
            sizes=np.nan_to_num(sizes, posinf=0),
        )

    @cached
    def over_bounding_box(self) -> Array:
        """An upper bound on each function, over the sets' bounding box and all states within their bounds."""
        lower, upper = self.system.space.whole.box
        implicit = self.system.implicit
        least, most = with_room(self.system.lower[implicit], self.system.upper[implicit])
        try:
            span = enclose(Tape.of(self.y, self.functions), join([lower, least])[None], join([upper, most])[None])
        except Unsupported:
            return np.full(self.functions.numel(), np.inf)
        return np.where(span.undefined, np.inf, span.high)[0]

    @cached
    def _needs(self) -> list[int]:
        """For each function, a bit for each entry of y that it depends on, directly or through the state equations."""
        count = self.u.numel()
        through = [1 << k for k in range(self.y.numel())]

        def bits(uses: Matrix, row: int) -> int:
            return reduce(or_, (through[k] for k in uses.indices[uses.indptr[row] : uses.indptr[row + 1]].tolist()), 0)

        uses = pattern(self.residuals, self.y)
        for block in self.system.blocks:
            together = reduce(or_, (bits(uses, state) | through[count + state] for state in block.tolist()))
            for state in block.tolist():
                through[count + state] = together
        uses = pattern(self.functions, self.y)
        return [bits(uses, row) for row in range(uses.shape[0])]

    @cached
    def has_states(self) -> Array:
        """Which functions depend on an implicit state."""
        count = self.u.numel()
        return np.array([bits >> count > 0 for bits in self._needs], dtype=bool)

    @cached
    def has_parameters(self) -> Array:
        parameters = (1 << self.u.numel()) - 1
        return np.array([bits & parameters > 0 for bits in self._needs], dtype=bool)

    def needs(self, functions: Array) -> tuple[Array, Array]:
        """The parameters and the implicit states that some functions depend on."""
        count = self.u.numel()
        bits = reduce(or_, (self._needs[k] for k in functions.tolist()), 0)
        packed = np.frombuffer(bits.to_bytes(bits.bit_length() // 8 + 1, "little"), np.uint8)
        used = np.flatnonzero(np.unpackbits(packed, bitorder="little"))
        return used[used < count], used[used >= count] - count

    def parameters_of(self, function: int) -> Array:
        """The same, for the parameters of one function."""
        bits = self._needs[function]
        if bits not in self._parameters:
            self._parameters[bits] = self.needs(np.array([function]))[0]
        return self._parameters[bits]

    @cached
    def groups(self) -> list[Array]:
        """For each function, those that are proven with it: all that need implicit states and the same parameters."""
        parameters = (1 << self.u.numel()) - 1
        members: dict[int, list[int]] = {}
        shared = self.has_states & np.append(~self.system.nominal, np.ones(len(self.system.states), bool))
        keys = [bits & parameters if shared[k] else -1 - k for k, bits in enumerate(self._needs)]
        for k, key in enumerate(keys):
            members.setdefault(key, []).append(k)
        arrays = {key: np.array(own) for key, own in members.items()}
        return [arrays[key] for key in keys]

    @cached
    def _bounded_formulas(self) -> dict[int, list[int]]:
        """The states with a formula and a bound, by the last implicit state that they need."""
        system = self.system
        found: dict[int, list[int]] = {}
        bounded = np.flatnonzero(np.isfinite(system.lower) | np.isfinite(system.upper))
        for state in np.setdiff1d(bounded, system.implicit).tolist():
            found.setdefault(self._needs[len(system.rows) + state].bit_length() - 1 - self.u.numel(), []).append(state)
        return found

    def problem(self, functions: Array, all_roots: bool = False) -> SeparationProblem:
        """The separation problem of some functions; with `all_roots`, over every root within the states' bounds."""
        key = (functions.tobytes(), all_roots)
        if key not in self._problems:
            system = self.system
            parameters, implicit = self.needs(functions)
            bits = reduce(or_, (self._needs[k] for k in functions.tolist()))
            formulas = [state for k in implicit.tolist() for state in self._bounded_formulas.get(k, ())]
            formulas = [state for state in formulas if self._needs[len(system.rows) + state] | bits == bits]
            states = join([system.implicit[implicit], formulas], int)
            domain = system.space.domain(parameters, projected=True)
            place = np.full(self.s.numel(), -1)
            place[implicit] = np.arange(len(implicit))
            own = [k for k, block in enumerate(system.blocks) if place[block[0]] >= 0]
            self._problems[key] = SeparationProblem(
                numbers=functions,
                functions=pick(self.functions, functions),
                domain=domain,
                u=pick(self.u, domain.numbers),
                implicit=implicit,
                s=pick(self.s, implicit),
                residuals=pick(self.residuals, implicit),
                blocks=[place[system.blocks[k]] for k in own],
                linear=system.linear[own],
                states=pick(self.states, states),
                state_bounds=(system.lower[states], system.upper[states]),
                all_roots=all_roots,
            )
        return self._problems[key]


_latest: WeakKeyDictionary[Model, tuple[bytes, LowerLevelProblem]] = WeakKeyDictionary()


def lower_level_at(model: Model, x: Array) -> LowerLevelProblem:
    """A model's last one is kept, since the gate asks for it just after a search has."""
    if _latest.get(model, (None,))[0] != x.tobytes():
        _latest[model] = x.tobytes(), LowerLevelProblem(system_of(model), x)
    return _latest[model][1]
