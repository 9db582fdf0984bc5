"""Where a nonlinear solver starts: at the user's values if it can, and always where the model is defined."""

from dataclasses import replace

import casadi as ca
import numpy as np

from polysuperset.engine import gate, tolerances
from polysuperset.engine.algebra.basis import Block
from polysuperset.engine.algebra.intervals import domain_of
from polysuperset.engine.algebra.templates import Operation, Template, fold, symbolic
from polysuperset.engine.arrays import Array, matrix
from polysuperset.engine.backends import nlp
from polysuperset.engine.backends.program import ProgramBuilder
from polysuperset.engine.model.model import Model
from polysuperset.engine.reductions.chain import Chain

BOUND_PUSH = 0.01  # a start lies this far inside its bounds, as Ipopt would put it
DOMAIN_DEPTH = 5  # logarithms and roots inside each other, for which a start is sought
DOMAIN_RADIUS = 100  # how far that search may move a variable
DOMAIN_ROOM = 0.1  # the room at which it is content


def starting_point(chain: Chain, seed: int) -> Array:
    """A point of the model, for the scaled `chain`. Seed 0 keeps the user's values; any other draws afresh."""
    model = chain.model
    count = len(model.variables.start)
    variables = chain.problem.variables
    scale = variables.basis.scale[:count]
    push = BOUND_PUSH * np.minimum(variables.upper - variables.lower, 1)
    lower = (variables.lower + push)[:count]
    upper = (variables.upper - push)[:count]
    rng = np.random.default_rng(seed)

    # A variable with no value starts near its typical size if it is in a nonlinear term, and otherwise at zero.
    y = rng.normal(0.5, 1, count) if seed else rng.uniform(0.7, 1, count) * model.curved
    inward = np.minimum(upper - lower, 2) * rng.uniform(0.4, 0.6, count)
    inside = np.where(y <= lower, lower + inward, np.where(y >= upper, upper - inward, y))
    y = np.where(np.isfinite(upper - lower), inside, y)
    if not seed:
        y = np.where(np.isfinite(model.variables.start), model.variables.start / scale, y)
    nudge = tolerances.NUDGE * rng.uniform(0.5, 1, count) * model.curved
    if not gate.is_convex(model):  # a start on an axis of symmetry would end at a saddle
        y = np.clip(y, lower, upper)
        y += (
            nudge * np.minimum(upper - lower, 1) * np.where(upper - y > y - lower, 1, -1) * rng.choice([1, -0.5], count)
        )

    for moved in (y, y + nudge):
        x = model.definitions.settle(model.basis, np.clip(moved, lower, upper) * scale)[0]
        if _is_smooth_at(chain, x):
            return x
    for _ in range(DOMAIN_DEPTH):
        x = _deeper_inside(model, np.nan_to_num(x, posinf=1, neginf=-1), lower, upper, scale)
        if _is_smooth_at(chain, x):
            return x
    return np.nan_to_num(x, posinf=1, neginf=-1)


def _is_smooth_at(chain: Chain, x: Array) -> bool:
    basis = chain.problem.variables.basis
    y = chain.forward(x)
    return bool(np.isfinite(basis.evaluate(y)).all() and np.isfinite(basis.slopes(y)).all())


def _deeper_inside(model: Model, x: Array, lower: Array, upper: Array, scale: Array) -> Array:
    """Maximize the room that the operands of logarithms, roots and their kin have. `lower` and `upper` are scaled.

    An operand that is itself undefined at x has to wait until those inside it have room.
    """
    slacks = [(replace(block, template=own), width) for block in model.basis.blocks for own, width in _slacks(block)]
    if not slacks:
        return x
    y = np.clip(x / scale, lower, upper)
    defined = np.isfinite(model.basis.evaluate(x))
    basis = model.basis.only(defined)
    builder = ProgramBuilder(
        basis=replace(basis, scale=scale).with_variables(np.array([basis.size])),
        cost=-np.eye(1, basis.size + 1, basis.size)[0],
        lower=np.append(np.maximum(lower, y - DOMAIN_RADIUS), -np.inf),
        upper=np.append(np.minimum(upper, y + DOMAIN_RADIUS), DOMAIN_ROOM),
        start=np.append(y, 0),
    )

    definitions = model.definitions
    usable = np.flatnonzero(abs(definitions.rows) @ ~defined == 0)
    units = np.ones(basis.size)
    units[basis.variable_columns] = scale
    own = matrix(
        np.ones(len(usable)),
        np.arange(len(usable)),
        basis.variable_columns[definitions.variables[usable]],
        (len(usable), basis.size),
    )
    builder.add_rows((definitions.rows[usable] - own).multiply(units).tocsr(), equal=True)

    for whole, width in slacks:  # room - slack / size <= 0
        block = whole.only(np.isfinite(whole.numeric(whole.template.value, x)))
        if count := len(block.columns):
            slope = block.template.slope
            slopes = abs(block.numeric(slope.function, x)).reshape(count, -1) * scale[block.variables[:, slope.columns]]
            size = np.nan_to_num(slopes, posinf=0).max(axis=1, initial=0)
            size = np.minimum(np.where(size > 0, size, 1), width)
            columns = builder.add_terms(block.template, block.variables, block.constants)[:, 0]
            rows = builder.add_rows(matrix(-1 / size, np.arange(count), columns, (count, columns.max() + 1)))
            builder.add_entries(1.0, rows, np.array(basis.size))
    solution = nlp.solve(builder.build(), nlp.Engine(iterations=tolerances.MOVING_ITERATIONS))
    return definitions.settle(model.basis, solution.y[: len(x)] * scale)[0]


def _slacks(block: Block) -> list[tuple[Template, float]]:
    """For each limit on an operand in a block's template: how far it is within that, and the width of its domain."""
    assert block.template.shape is not None
    z, c = block.template.value.sx_in()
    found = []

    def combine(operation: Operation, children: list[ca.SX], weights: list[ca.SX]) -> ca.SX:
        low, high = domain_of(operation)
        for limit, slack in ((low, children[0] - low), (high, high - children[0])):
            if np.isfinite(limit):
                found.append((Template.of(z, c, slack), high - low))
        return symbolic(operation, children, weights)

    fold(block.template.shape, iter(z.elements()), iter(c.elements()), combine)
    return found
