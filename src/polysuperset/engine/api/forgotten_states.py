"""Uncertain equalities in which nothing follows the parameters.

Such an equality h(x, u) = 0 must hold for all u with one x, so each change h(x, u) - h(x, u') must vanish. That is
meant in a balance with participation factors. In  used == u * x  it forces x to zero, and a state was forgotten.
So it does in  cost == 2 * used  if only `used` is listed, since the sum of the two equalities has no state in it.
And in  cost == 2 * shipped  a forgotten `cost` keeps the second-stage variable `shipped` from responding.
"""

from collections.abc import Container, Iterable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy.linalg import null_space

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.terms import Terms, accumulate
from polysuperset.engine.arrays import Array, Matrix, clean_product, matrix, only_entries, row_numbers, sum_by
from polysuperset.engine.model.components import entries_of, relation_of
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.model.second_stage import rows_using
from polysuperset.engine.rewrites.builder import Builder, fixed_at
from polysuperset.errors import InputError

PROBES = 12  # points of the sets, at which an equality that is not affine in the parameters is compared
LARGEST_SYSTEM = 250_000  # entries in the changes of one equality, up to which they are also combined


def check_equalities(source: Any, model: Model, identities: Any, static: bool) -> None:
    """Refuse one that has a lone variable for a side, pins a variable, or cannot hold, unless it is in `identities`."""
    vouched = entries_of([] if identities is None else identities, source.model(), "in identities")
    for entry in vouched:
        if entry.ctype is not pyo.Constraint:
            raise InputError(f"'{entry.name}' is in identities but is a {entry.ctype.__name__}. List constraints.")
    stated = _stated_equalities(model, set(map(id, vouched)))
    if not stated.any():
        return
    waiting, stateful = (rows_using(model, marked) for marked in (model.waits, model.variables.state))
    if not static and (stated & waiting).any():  # under a static rule, the second stage is meant to hold still
        _check_second_stage(model, np.flatnonzero(stated & waiting))
    plain = stated & ~waiting & ~stateful
    if (chosen := plain & model.affine).any():
        _check_changes(model, *_affine_changes(model, chosen))
    if rows := np.flatnonzero(plain & ~model.affine).tolist():
        _check_changes(model, *_sampled_changes(model, {row: {row: 1.0} for row in rows}))
    _check_state_equations(model, np.flatnonzero(stated & ~waiting & stateful))


def _stated_equalities(model: Model, vouched: set[int]) -> Array:
    """Those that the parameters reach, if only through a variable, and that the user has not vouched for."""
    stated = model.equal & ~model.nominal
    if stated.any():
        stated &= model.slots.occupied | ~model.affine | rows_using(model, model.waits)
    if not stated.any():
        return stated
    holds_ranges = cache(_holds_ranges)
    for row in np.flatnonzero(stated).tolist():
        constraint, suffix, _ = model.sources[row]
        is_open = not suffix and constraint.ctype is pyo.Constraint and id(constraint) not in vouched
        stated[row] = is_open and (relation_of(constraint).equal or not holds_ranges(constraint.parent_component()))
    return stated


def _holds_ranges(component: Any) -> bool:
    """Whether a rule gives other entries a width. A range with none, as for an idle generator, then means just that."""
    relations = map(relation_of, () if isinstance(component, pyo.ConstraintList) else component.values())
    limits = ((pyo.value(own.lower, False), pyo.value(own.upper, False)) for own in relations if own.lower is not None)
    return any(lower != upper for lower, upper in limits)


def _check_second_stage(model: Model, rows: Array) -> None:
    """Refuse a lone variable, chosen in advance, that seems only to name an expression in the second stage.

    A real decision can stand there too, as in  made == sold + left. But that lets the second stage vary, is not the
    whole objective, and has a bound or another constraint.
    """
    variables = model.variables
    entries = model.coefficients
    places = {id(variables.components[k]): k for k in np.flatnonzero(~model.waits & ~variables.state).tolist()}
    variable = model.basis.variable_of_column[entries.column]
    varying = (model.columns_using(model.waits) | model.varying_columns)[entries.column] | (entries.parameter >= 0)
    held_still = sum_by(entries.row, varying * np.where(variable >= 0, 1, 2), len(model.equal)) == 1
    objective = variable[(entries.row == OBJECTIVE) & (entries.column > 0)].tolist()
    uses = np.bincount(variable[(variable >= 0) & (entries.row != OBJECTIVE)], minlength=len(variables.lower))
    is_free = np.isinf(variables.lower) & np.isinf(variables.upper) & (uses == 1) & ~model.curved
    for row in rows.tolist():
        sides = [own for own in map(_variable, relation_of(model.sources[row].component)[1:3]) if own is not None]
        place = places.get(id(sides[0])) if len(sides) == 1 else None
        if place is not None and (held_still[row] or is_free[place] or objective == [place]):
            finding = f"seems to define '{sides[0].name}', which is chosen in advance, from the second stage"
            raise _refusal(model, row, finding)


def _check_state_equations(model: Model, rows: Array) -> None:
    """Refuse a lone variable, chosen in advance, that these equalities tie to states which they fix without it.

    If the states cancel in some sum of them, that sum is judged as an equality with no state. Otherwise the variable
    could be constant only by a coincidence of nonlinear terms.
    """
    states = {id(model.variables.components[k]) for k in np.flatnonzero(model.variables.state)}
    lone = {k: own for k, row in enumerate(rows.tolist()) if (own := _lone_variable(model, row, states)) is not None}
    if not lone or model.conditions.keys() & set(rows.tolist()):
        return
    entries = model.coefficients
    own = np.isin(entries.row, rows) & model.columns_using(model.variables.state)[entries.column]
    terms, term = np.unique((entries.parameter[own] + 1) * model.basis.size + entries.column[own], return_inverse=True)
    if len(rows) * max(len(rows), len(terms)) > LARGEST_SYSTEM:
        return
    table = matrix(entries.value[own], np.searchsorted(rows, entries.row[own]), term, (len(rows), len(terms))).toarray()
    table /= np.maximum(abs(table).max(axis=0), np.finfo(float).tiny)
    sizes = np.maximum(abs(table).max(axis=1), np.finfo(float).tiny)
    table /= sizes[:, None]
    cancelling = null_space(table.T)
    sums = {}
    for weights in cancelling.T:
        used = np.flatnonzero(abs(weights) > tolerances.SET_NOISE)
        if (k := max(lone, key=lambda k: abs(weights[k]))) in used:
            sums[int(rows[k])] = dict(zip(rows[used].tolist(), (weights / sizes)[used].tolist()))
    findings = _pins(*_sampled_changes(model, sums)) if sums else {}

    # With random slopes for the terms, the null vectors of the Jacobian in the states show which equations are spare.
    slopes = np.zeros((len(terms), len(model.variables.state)))
    rng = np.random.default_rng(0)
    for k, column in enumerate((terms % model.basis.size).tolist()):
        used = model.variables_in(column)
        slopes[k, used] = rng.uniform(1, 2, len(used))
    spare = null_space(np.hstack([table @ slopes[:, model.variables.state], cancelling]).T, tolerances.SET_NOISE)
    uncertain = (model.slots.occupied | rows_using(model, model.variables.parameter >= 0))[rows]
    for k in lone:
        if (abs(spare[uncertain] @ spare[k]) > tolerances.SET_NOISE).any():
            findings.setdefault(int(rows[k]), "holds only where the parameters do not move them")
    for row, finding in sorted(findings.items()):
        name = lone[int(np.searchsorted(rows, row))].name
        raise _refusal(model, row, f"ties '{name}', which is chosen in advance, to the states, and so {finding}")


def _affine_changes(model: Model, chosen: Array) -> tuple[Model, Matrix, Array]:
    """A model, expressions over its basis that must vanish, and the row that each comes from."""
    span, owners = model.slots.span(chosen)
    directions = only_entries(span, abs(span.data) > tolerances.SET_NOISE)
    T = model.slots.T
    own = chosen[model.slots.v_row[T.indices]]
    transposed = matrix(T.data[own], T.indices[own], row_numbers(T)[own], T.shape[::-1])
    slopes = clean_product(transposed, model.uncertain, tolerances.SET_NOISE)
    return model, clean_product(directions, slopes, tolerances.SET_NOISE), owners


def _sampled_changes(model: Model, sums: dict[int, dict[int, float]]) -> tuple[Model, Matrix, Array]:
    """The same from points of the sets, for weighted sums of rows, each listed under the row that answers for it."""
    builder = Builder(model)
    builder.add_row({}, model.sources[OBJECTIVE])
    points = np.hstack([pair.region.sample(PROBES) for pair in model.uncertainty.pairs])
    substitutions = [builder.substitution(parameters=fixed_at(u)) for u in points]
    owners = []
    for row, weights in sums.items():
        values = []
        for substitution in substitutions:
            with suppress(ValueError, OverflowError):  # the solve will say where the row is undefined
                values.append(_weighted_sum((substitution.row(k), weight) for k, weight in weights.items()))
        for value in values[1:]:
            builder.add_row(_change(builder, values[0], value), model.sources[row], equal=True)
            owners.append(row)
    differences = builder.finish()
    return differences, differences.certain[1:], np.array(owners, dtype=np.int64)


def _weighted_sum(parts: Iterable[tuple[Terms, float]]) -> Terms:
    """Terms that cancel to within rounding are left out."""
    total: Terms = {}
    sizes: Terms = {}
    for terms, weight in parts:
        accumulate(total, terms, weight)
        accumulate(sizes, {key: abs(value) for key, value in terms.items()}, abs(weight))
    return {key: value for key, value in total.items() if abs(value) > tolerances.SET_NOISE * sizes[key]}


def _change(builder: Builder, before: Terms, after: Terms) -> Terms:
    """after - before. But a term such as exp(u * x) is another function at each point, and so must be constant."""
    gone, new = (
        [column for column in one.keys() - other.keys() if not builder.table.is_affine({column: 1.0})]
        for one, other in ((before, after), (after, before))
    )
    if gone and new:
        return {min(new): 1.0}
    change = dict(after)
    accumulate(change, before, -1.0)
    return {key: value for key, value in change.items() if abs(value) > tolerances.SET_NOISE * abs(before.get(key, 0))}


def _check_changes(model: Model, over: Model, changes: Matrix, owners: Array) -> None:
    findings = _pins(over, changes, owners)
    for row in np.unique(owners[np.diff(changes.indptr) > 0]).tolist():
        if (variable := _lone_variable(model, row)) is not None:
            findings[row] = f"seems to define '{variable.name}', which is chosen in advance"
    if findings:
        raise _refusal(model, *min(findings.items()))


def _lone_variable(model: Model, row: int, states: Container[int] = ()) -> Any:
    """A variable that is a whole side of the row, and whose id is not among the `states`; or None."""
    sides = map(_variable, relation_of(model.sources[row].component)[1:3])
    return next((side for side in sides if side is not None and id(side) not in states), None)


def _variable(side: Any) -> Any:
    while getattr(side, "ctype", None) is pyo.Expression:
        side = side.expr
    return side if getattr(side, "ctype", None) is pyo.Var and not side.fixed else None


def _pins(model: Model, changes: Matrix, owners: Array) -> dict[int, str]:
    """The rows whose changes cannot vanish, or fix the value of a term, each with a clause that says so."""
    change = row_numbers(changes)
    count = changes.shape[0]
    columns = model.curvature.columns
    ends = changes.data * columns.low[changes.indices], changes.data * columns.high[changes.indices]
    low, high = (sum_by(change, end, count) for end in (np.fmin(*ends), np.fmax(*ends)))
    defined = np.zeros(model.basis.size, bool)  # a long sum, which can be constant while its variables are free
    defined[model.basis.variable_columns[model.definitions.variables]] = True
    terms = sum_by(change, (changes.indices > 0) * (1 + defined[changes.indices]), count)
    slack = tolerances.SET_NOISE * sum_by(change, abs(changes.data) * (changes.indices == 0), count)

    pinned: dict[int, int] = {}  # a row -> a column that it pins; 0 if it cannot hold
    for k in np.flatnonzero((np.diff(changes.indptr) > 0) & ((terms <= 1) | (low >= -slack) | (high <= slack))):
        pinned.setdefault(int(owners[k]), int(changes.indices[changes.indptr[k] : changes.indptr[k + 1]].max()))
    for row in owners[(slack > 0) & ((low > slack) | (high < -slack))].tolist():
        pinned[row] = 0
    uses = np.unique(owners[change] * model.basis.size + changes.indices, return_counts=True)
    for row in set((uses[0][uses[1] > 1] // model.basis.size).tolist()) - pinned.keys():
        implied = [column for column in _implied_columns(changes[np.flatnonzero(owners == row)]) if not defined[column]]
        if implied:
            pinned[row] = implied[0]
    return {row: _clause(model, column) for row, column in pinned.items()}


def _implied_columns(changes: Matrix) -> list[int]:
    """The columns that these equations fix between them. Column 0 comes first, if they contradict each other."""
    used = np.union1d(changes.indices, [0])
    if changes.shape[0] * len(used) > LARGEST_SYSTEM:
        return []
    system = changes[:, used].toarray()
    system /= np.maximum(abs(system).max(axis=0), np.finfo(float).tiny)

    def spanned(part: Array) -> Array:
        """Which unit vectors lie in the row space."""
        _, values, axes = np.linalg.svd(part, full_matrices=False)
        return (axes[values > tolerances.SET_NOISE * values.max(initial=0)] ** 2).sum(axis=0) > 1 - tolerances.SET_NOISE

    return [0] if spanned(system)[0] else used[1:][spanned(system[:, 1:])].tolist()


def _clause(model: Model, column: int) -> str:
    if not column:
        return "cannot hold for every parameter with the same values of the variables"
    components = [model.variables.components[k] for k in model.variables_in(column)]
    name = next(component.name for component in components if component is not None)
    term = f"'{name}'" if model.basis.variable_of_column[column] >= 0 else f"its term in '{name}'"
    return f"holds for every parameter only by pinning {term} to a constant"


def _refusal(model: Model, row: int, finding: str) -> InputError:
    return InputError(
        f"the equality '{model.sources[row].name}' {finding}. List a variable that follows the parameters in states=, "
        "if the equalities fix it, or in second_stage=, if it is chosen once they are known. If one value of each "
        "variable must meet the equality for all parameters, list the constraint in identities=."
    )
