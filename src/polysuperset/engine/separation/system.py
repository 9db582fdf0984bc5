"""The rows that are not affine in their parameters, as CasADi expressions in x, the parameters and the states.

A state that its equations give outright, as y == w * x does, is replaced by its formula. The others stay unknowns:
the implicit states.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np
import scipy.sparse as sp

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.structure import Undetermined, eliminate, independent_equations
from polysuperset.engine.algebra.symbolic import Batch, Jacobian, pattern, pick, times
from polysuperset.engine.algebra.tape import basis_values
from polysuperset.engine.arrays import Array, Matrix, ReadOnly, clean_product, join, matrix
from polysuperset.engine.model.model import Model
from polysuperset.engine.model.naming import listing
from polysuperset.engine.separation.domain import Space
from polysuperset.errors import InputError

STATE_BLUR = 0.01  # this share of the terms in a state's formula counts towards the size of a row that uses it


@dataclass(frozen=True, kw_only=True, eq=False)
class System(ReadOnly):
    """A side is a row that must be at most zero. An equality that fixes no state has two sides."""

    space: Space
    rows: Array  # of each side
    signs: Array
    nominal: Array  # the sides that count only at the parameters' current values
    bounding: Array  # the sides that are bounds of states
    equations: Array  # the row that fixes each state
    states: Array  # their places in x
    lower: Array  # each state's own bounds. They alone say which roots are physical.
    upper: Array
    pinned: dict[int, int]  # a row that limits a state from above -> the row that gives it the same limit from below
    implicit: Array  # the numbers of those states
    blocks: list[Array]  # as in `structure.Reduced`
    linear: Array
    parameters: Matrix  # which parameters each side uses outright, or through the states that have formulas
    stateful: Array  # which of the model's rows use a state
    # (x, u, implicit states) -> the sides, their sizes, the implicit states' residuals, their sizes, all states
    function: ca.Function


_systems: WeakKeyDictionary[Model, System] = WeakKeyDictionary()


def system_of(model: Model) -> System:
    """Raises InputError if the equalities leave a state undetermined."""
    if model not in _systems:
        try:
            _systems[model] = _build(model)
        except Undetermined as fault:
            raise InputError(_undetermined(model, fault)) from None
    return _systems[model]


def _undetermined(model: Model, fault: Undetermined) -> str:
    states = np.flatnonzero(model.variables.state)
    names = listing(model.variables.components[k].name for k in states[fault.states])
    if not fault.missing:
        return (
            f"the equalities leave {names} undetermined, since some of them follow from the others. Add an independent "
            "equation, such as one that fixes a reference angle or pressure, or take a variable out of states."
        )
    return (
        f"the equalities leave {names} undetermined: there are {len(states)} states, and the equalities can fix only "
        f"{len(states) - fault.missing}. Add {fault.missing} more, or take as many of these variables out of states, "
        "to be chosen in advance or in second_stage."
    )


def _build(model: Model) -> System:
    states = np.flatnonzero(model.variables.state)
    x = ca.SX.sym("x", len(model.variables.lower))
    u = ca.SX.sym("u", len(model.uncertainty.nominal))
    s = ca.SX.sym("s", len(states))
    lower, upper, bounding, pinned = _state_bounds(model, states)
    table, terms, sizes = _rows(model, x, u, s)
    values = times(table, terms)
    stateful = np.diff(pattern(values, s).indptr) > 0
    equations = np.flatnonzero(model.equal & stateful & ~model.nominal)
    if len(states):
        jacobian = Jacobian.of(pick(values, equations), s)
        slopes = _at_generic_points(model, jacobian, ca.vertcat(x, u, s), lower, upper)
        chosen, multipliers = independent_equations(
            jacobian.stacked(np.ones_like(slopes[:1])), *(jacobian.stacked(own[None]) for own in slopes)
        )
        # Wherever the chosen equations hold, a spare one equals itself less any multiples of them.
        i, j = multipliers.nonzero()
        less = matrix(multipliers.data, equations[i], equations[j], (len(stateful),) * 2)
        values = times(
            clean_product(sp.eye_array(len(stateful), format="csr") - less, table, tolerances.ROUNDED_SUM), terms
        )
        equations = equations[chosen]
    reduced = eliminate(pick(values, equations), u, s, np.isfinite(upper - lower))

    checked = np.setdiff1d(np.flatnonzero(~model.affine), equations)
    twice = checked[model.equal[checked]]
    rows = join([checked, twice], int)
    signs = join([np.ones(len(checked)), -np.ones(len(twice))])
    outputs = [pick(values, rows) * ca.DM(signs), pick(sizes, rows)]
    explicit = np.setdiff1d(np.arange(len(states)), reduced.implicit)
    if len(explicit) and len(rows):
        # A state that idles at zero is known only as well as the terms that cancel in its formula.
        own = ca.densify(ca.diag(ca.jacobian(pick(values, equations[explicit]), pick(s, explicit))))
        blur = ca.if_else(own != 0, pick(sizes, equations[explicit]) / ca.fabs(own), 0)
        outputs[1] += STATE_BLUR * ca.mtimes(ca.fabs(ca.jacobian(outputs[0], pick(s, explicit))), blur)
    outputs += [pick(values, equations[reduced.equations]), pick(sizes, equations[reduced.equations])]
    if len(explicit):
        outputs = ca.substitute(outputs, [s], [reduced.formulas])
    return System(
        space=Space(model.uncertainty, len(reduced.implicit)),
        rows=rows,
        signs=signs,
        nominal=model.nominal[rows],
        bounding=np.isin(rows, bounding),
        equations=equations,
        states=states,
        lower=lower,
        upper=upper,
        pinned=pinned,
        implicit=reduced.implicit,
        blocks=reduced.blocks,
        linear=reduced.linear,
        parameters=pattern(outputs[0], u),
        stateful=stateful,
        function=ca.Function("system", [x, u, pick(s, reduced.implicit)], [*outputs, reduced.formulas]),
    )


def _at_generic_points(model: Model, jacobian: Jacobian, symbols: ca.SX, lower: Array, upper: Array) -> Array:
    """The Jacobian's entries at two random points near the start, a row each. One with no value gets a random one."""
    variables = model.variables
    uncertainty = model.uncertainty
    rng = np.random.default_rng(0)
    low = join([variables.lower, uncertainty.center - uncertainty.half_width, lower])
    high = join([variables.upper, uncertainty.center + uncertainty.half_width, upper])
    start = np.nan_to_num(join([variables.start, uncertainty.center, variables.start[variables.state]]))
    start = np.clip(start, low, high)
    reach = np.where(start == 0, 1, abs(start) / 2)
    low, high = np.maximum(low, start - reach), np.minimum(high, start + reach)
    [slopes] = Batch(symbols, jacobian.entries)(low + (high - low) * rng.uniform(size=(2, len(start))))
    return np.where(np.isfinite(slopes), slopes, rng.uniform(1, 2, slopes.shape))


def _rows(model: Model, x: ca.SX, u: ca.SX, s: ca.SX) -> tuple[Matrix, ca.SX, ca.SX]:
    """The rows as a table times some terms, and half the sum of each row's unsigned terms. Affine rows are empty."""
    variables = model.variables
    basis = model.basis
    full = ca.SX(x)
    for chosen, symbols in (
        (variables.state, s),
        (variables.parameter >= 0, pick(u, variables.parameter[variables.parameter >= 0])),
    ):
        if chosen.any():
            full[np.flatnonzero(chosen).tolist()] = symbols
    for defined, rows in model.definitions.batches:
        full[defined.tolist()] = times(rows[:, basis.columns], basis_values(basis, full))
    psi = basis_values(basis, full)
    place = np.zeros(basis.size, np.int64)
    place[basis.columns] = np.arange(len(basis.columns))

    entries = model.coefficients
    own = ~model.affine[entries.row]
    distinct, term = np.unique((entries.parameter[own] + 1) * basis.size + entries.column[own], return_inverse=True)
    factor, column = np.divmod(distinct, basis.size)
    terms = pick(ca.vertcat(1, u), factor) * pick(psi, place[column])
    table = matrix(entries.value[own], entries.row[own], term, (len(model.equal), len(distinct)))
    # A big-M term that is switched off cancels against the constant, and must not excuse a leak in the others.
    variable = basis.variable_of_column[column]
    switched = (factor == 0) & ((column == 0) | ((variable >= 0) & variables.integer[variable]))
    joined = times(table[:, switched], pick(terms, np.flatnonzero(switched)))
    apart = times(abs(table[:, ~switched]), ca.fabs(pick(terms, np.flatnonzero(~switched))))
    return table, terms, (ca.fabs(joined) + apart) / 2


def _state_bounds(model: Model, states: Array) -> tuple[Array, Array, list[int], dict[int, int]]:
    """The states' lower and upper bounds, the rows that state them, and `System.pinned`."""
    state_of = {column: k for k, column in enumerate(model.basis.variable_columns[states].tolist())}
    tightest = np.full((2, len(states)), np.inf)  # minus the lower limit, and the upper limit
    bounds = tightest.copy()  # the same, leaving out the constraints
    bounding = []
    source = np.zeros(tightest.shape, np.int64)
    table = model.certain
    plain = ~(model.affine | model.equal | model.nominal | model.slots.occupied) & (np.diff(table.indptr) <= 2)
    for row in np.flatnonzero(plain[1:]) + 1:
        own = slice(table.indptr[row], table.indptr[row + 1])
        terms = dict(zip(table.indices[own].tolist(), table.data[own].tolist()))
        constant = terms.pop(0, 0.0)
        if len(terms) == 1 and terms.keys() <= state_of.keys():
            [(column, slope)] = terms.items()
            place = (int(slope > 0), state_of[column])
            if model.sources[row].component is model.variables.components[states[place[1]]]:
                bounds[place] = min(bounds[place], -constant / abs(slope))
                bounding.append(int(row))
            if -constant / abs(slope) < tightest[place]:
                tightest[place] = -constant / abs(slope)
                source[place] = row
    pinned = source[:, -tightest[0] == tightest[1]]
    return -bounds[0], bounds[1], bounding, dict(zip(pinned[1].tolist(), pinned[0].tolist()))
