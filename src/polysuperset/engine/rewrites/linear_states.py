"""States that are affine in the parameters become affine decision rules, which the exact route takes.

If the equalities read A s = b(x) + B(x) u with a constant A of full column rank, their one solution is affine in u. So
an affine rule that meets them on a set with an interior is that solution, and nothing is given up.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from polysuperset.engine.algebra.structure import Undetermined, independent_equations
from polysuperset.engine.arrays import Array, Matrix, largest_by, matrix, rescaled, row_numbers
from polysuperset.engine.geometry.region import Region
from polysuperset.engine.model.model import Model
from polysuperset.engine.rewrites.decision_rules import DEGREES, DecisionRules

LARGEST_GAIN = 1e5  # of an error in the equations on the states, beyond which a rule may meet them and still be wrong


def as_rules(model: Model) -> Model:
    """The model with rules in place of its states, if every row is then affine; otherwise the model itself."""
    state = model.variables.state
    if not state.any() or model.waiting:
        return model
    entries = model.coefficients
    variable = model.basis.variable_of_column[entries.column]
    linear = (variable >= 0) & state[variable] & (entries.parameter < 0)
    if (model.varying_columns[entries.column] & ~linear).any():
        return model
    if not all(_has_interior(pair.region) for pair in model.uncertainty.pairs):
        return model
    fixing = (model.equal & ~model.nominal)[entries.row]
    own = fixing & linear
    rows = len(model.equal)
    slopes = matrix(entries.value[own], entries.row[own], np.cumsum(state)[variable[own]] - 1, (rows, int(state.sum())))
    if not _is_well_determined(slopes[np.unique(entries.row[own])]):
        return model

    # A state sees the parameters of the equations that it is connected to.
    group = connected_components(sp.block_array([[None, slopes], [slopes.T, None]]))[1]
    seen: dict[int, set[int]] = {}
    uncertain = fixing & (entries.parameter >= 0)
    for number, parameter in zip(group[entries.row[uncertain]].tolist(), entries.parameter[uncertain].tolist()):
        seen.setdefault(number, set()).add(parameter)
    sees = {number: tuple(sorted(parameters)) for number, parameters in seen.items()}
    waiting = {k: sees[own] for k, own in zip(np.flatnonzero(state).tolist(), group[rows:].tolist()) if own in sees}
    staged = replace(model, variables=replace(model.variables, state=np.zeros(len(state), bool)), waiting=waiting)
    ruled = DecisionRules.apply(staged, DEGREES["affine"]).model
    chosen = len(model.rules)
    return replace(ruled, rules=(*ruled.rules[:chosen], *(replace(own, is_state=True) for own in ruled.rules[chosen:])))


def _has_interior(region: Region) -> bool:
    if not region.convex or region.points is not None:
        return False
    normalized = region.affine_map.normalized
    lower, upper = region.affine_map.box()
    return bool((upper > lower).all()) and normalized.dim >= region.dim and normalized.span() is None


def _is_well_determined(slopes: Matrix) -> bool:
    """Whether the equations fix every state, and magnify no error by much. Each is first scaled, as is each state."""
    sizes = abs(slopes.data)
    slopes = rescaled(slopes, 1 / largest_by(row_numbers(slopes), sizes, slopes.shape[0]), np.ones(slopes.shape[1]))
    try:
        square = slopes[independent_equations(abs(slopes), slopes, slopes)[0]]
        errors: Array = np.random.default_rng(0).uniform(0.5, 1, (square.shape[0], 2))
        errors[::2, 1] *= -1
        response = splu(sp.csc_array(square)).solve(errors)
    except (Undetermined, RuntimeError):
        return False
    units = largest_by(square.indices, abs(square.data), square.shape[1])
    return bool((abs(response) * units[:, None] <= LARGEST_GAIN).all())
