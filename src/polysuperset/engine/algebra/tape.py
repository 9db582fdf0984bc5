"""A vector function as a plain list of steps, which can be run on symbols, intervals or polynomials, and saved."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import casadi as ca

from polysuperset.engine.algebra.basis import Basis
from polysuperset.engine.algebra.functions import FUNCTIONS
from polysuperset.engine.algebra.symbolic import pick
from polysuperset.engine.algebra.templates import Operation, fold, symbolic

Value = TypeVar("Value")
OPERANDS = {"input": 0, "constant": 0, "add": 2, "multiply": 2, "pow": 2, "scale": 1, "power": 1, "sign": 1}
OPERANDS |= dict.fromkeys(FUNCTIONS, 1)
_NAMES = {getattr(ca, "OP_" + name.upper().replace("ABS", "FABS")): name for name in (*FUNCTIONS, "sign")}
_EXPONENTS = {ca.OP_SQ: 2.0, ca.OP_SQRT: 0.5, ca.OP_INV: -1.0}
_FACTORS = {ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0}


class Unsupported(Exception):
    """The function has an operation that this arithmetic lacks, or is too large for it."""


class Step(NamedTuple):
    operation: str  # a key of OPERANDS
    operands: tuple[int, ...] = ()  # earlier steps
    number: float = 0.0  # the input's place, the constant, the factor or the exponent

    @property
    def as_operation(self) -> Operation:
        """A nonlinear step, in the terms of a template."""
        return {"power": self.number, "multiply": "product"}.get(self.operation, self.operation)  # type: ignore[return-value]


@dataclass(frozen=True, kw_only=True, eq=False)
class Tape:
    inputs: int
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]  # the step that gives each

    @classmethod
    def of(cls, inputs: ca.SX, outputs: ca.SX) -> "Tape":
        """Record a column of CasADi expressions. Equal subexpressions become one step."""
        function = ca.Function("tape", [inputs], [ca.densify(outputs)])
        recorder = _Recorder()
        registers: dict[int, int] = {}
        results = [0] * outputs.numel()
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            sources = function.instruction_input(k)
            target = function.instruction_output(k)
            if code == ca.OP_OUTPUT:
                results[target[1]] = registers[sources[0]]
            elif code == ca.OP_INPUT:
                registers[target[0]] = recorder.step("input", (), sources[1])
            elif code == ca.OP_CONST:
                registers[target[0]] = recorder.step("constant", (), function.instruction_constant(k))
            else:
                registers[target[0]] = recorder.instruction(code, [registers[source] for source in sources])
        return cls(inputs=inputs.numel(), steps=tuple(recorder.steps), outputs=tuple(results))

    def needed(self) -> list[int]:
        """The places of the steps that the outputs depend on, in order."""
        needed = set(self.outputs)
        for place in reversed(range(len(self.steps))):
            if place in needed:
                needed.update(self.steps[place].operands)
        return sorted(needed)

    def run(self, arithmetic: Callable[[Step, list[Value]], Value]) -> list[Value]:
        """The outputs, where `arithmetic` gives each step's value from those of its operands."""
        values: dict[int, Value] = {}
        for place in self.needed():
            step = self.steps[place]
            values[place] = arithmetic(step, [values[operand] for operand in step.operands])
        return [values[place] for place in self.outputs]

    def with_input_at(self, place: int) -> "Tape":
        """The outputs as functions of one step, through which alone they must depend on the inputs."""
        return replace(self, inputs=1, steps=(*self.steps[:place], Step("input"), *self.steps[place + 1 :]))

    def symbolic(self, inputs: ca.SX) -> ca.SX:
        return ca.vertcat(ca.SX(0, 1), *self.run(lambda step, operands: _symbol(step, operands, inputs)))

    def as_data(self) -> dict[str, Any]:
        """Plain JSON. A number that is not finite is written as text."""
        steps = [
            [step.operation, list(step.operands), step.number if math.isfinite(step.number) else str(step.number)]
            for step in self.steps
        ]
        return {"inputs": self.inputs, "steps": steps, "outputs": list(self.outputs)}

    @classmethod
    def from_data(cls, data: Any) -> "Tape":
        """Raises ValueError, KeyError or TypeError if the data are malformed."""
        inputs = data["inputs"]
        if type(inputs) is not int or inputs < 0:
            raise ValueError("a formula has no proper count of inputs")
        steps: list[Step] = []
        for operation, operands, number in data["steps"]:
            step = Step(operation, _places(operands, len(steps)), float(number))
            if OPERANDS[operation] != len(operands):
                raise ValueError(f"a formula's step {operation!r} has {len(operands)} operands")
            if operation == "input" and not (step.number.is_integer() and 0 <= step.number < inputs):
                raise ValueError("a formula uses an input that it does not have")
            steps.append(step)
        return cls(inputs=inputs, steps=tuple(steps), outputs=_places(data["outputs"], len(steps)))


def basis_values(basis: Basis, y: ca.SX) -> ca.SX:
    """The entries of psi at `basis.columns`, as written. A template's guard against overflow has no tape."""
    x = y * ca.DM(basis.scale)
    terms = []
    for block in basis.blocks:
        assert block.template.shape is not None
        leaves = (pick(x, variables) for variables in block.variables.T)
        terms.append(fold(block.template.shape, leaves, map(ca.DM, block.constants.T.tolist()), symbolic))
    return ca.vertcat(1, y, *terms)


def _places(places: Sequence[Any], count: int) -> tuple[int, ...]:
    if not all(type(place) is int and 0 <= place < count for place in places):
        raise ValueError("a formula refers to a step that it does not have")
    return tuple(places)


def _symbol(step: Step, operands: list[ca.SX], inputs: ca.SX) -> ca.SX:
    match step.operation:
        case "input":
            return inputs[int(step.number)]
        case "constant":
            return ca.SX(step.number)
        case "add":
            return operands[0] + operands[1]
        case "scale":
            return step.number * operands[0]
        case "sign":
            return ca.sign(operands[0])
    return symbolic(step.as_operation, operands, [])


class _Recorder:
    def __init__(self) -> None:
        self.steps: dict[Step, int] = {}
        self._listed: list[Step] = []

    def step(self, operation: str, operands: tuple[int, ...], number: float = 0.0) -> int:
        if operation == "scale" and self._listed[operands[0]].operation == "constant":
            return self.step("constant", (), number * self._listed[operands[0]].number)
        step = Step(operation, operands, float(number))
        if step not in self.steps:
            self.steps[step] = len(self._listed)
            self._listed.append(step)
        return self.steps[step]

    def instruction(self, code: int, operands: list[int]) -> int:
        """One of CasADi's operations, in terms of ours."""
        first = operands[0]
        last = operands[-1]
        if code in _NAMES:
            return self.step(_NAMES[code], (first,))
        if code in _EXPONENTS:
            return self._power(first, _EXPONENTS[code])
        if code in _FACTORS:
            return self.step("scale", (first,), _FACTORS[code])
        if code == ca.OP_ADD:
            return self.step("add", (first, last))
        if code == ca.OP_SUB:
            return self.step("add", (first, self.step("scale", (last,), -1)))
        if code == ca.OP_MUL:
            return self._product(first, last)
        if code == ca.OP_DIV:
            return self._product(first, self._power(last, -1))
        if code in (ca.OP_POW, ca.OP_CONSTPOW) and self._listed[last].operation == "constant":
            return self._power(first, self._listed[last].number)
        if code == ca.OP_POW:
            base = self._listed[first]
            if base.operation == "constant" and base.number > 0:
                return self.step("exp", (self.step("scale", (last,), math.log(base.number)),))
            return self.step("pow", (first, last))
        raise Unsupported

    def _power(self, base: int, exponent: float) -> int:
        inner = self._listed[base]
        if inner.operation == "constant" and exponent == -1 and inner.number:
            return self.step("constant", (), 1 / inner.number)
        if inner.operation == "power" and inner.number > 0 and inner.number % 1 == 0 and exponent % 1 == 0:
            return self.step("power", inner.operands, inner.number * exponent)
        return self.step("power", (base,), exponent)

    def _product(self, left: int, right: int) -> int:
        """CasADi writes a whole power as products. As one power again, its intervals and curvature are sharper."""
        for factor, other in ((left, right), (right, left)):
            if self._listed[factor].operation == "constant":
                return self.step("scale", (other,), self._listed[factor].number)
        left_base, left_exponent = self._as_power(left)
        right_base, right_exponent = self._as_power(right)
        if left_base == right_base:
            return self.step("power", (left_base,), left_exponent + right_exponent)
        return self.step("multiply", (min(left, right), max(left, right)))

    def _as_power(self, place: int) -> tuple[int, float]:
        step = self._listed[place]
        whole = step.operation == "power" and step.number > 0 and step.number % 1 == 0
        return (step.operands[0], step.number) if whole else (place, 1.0)
