"""A program's exact derivatives for CasADi, assembled from its templates by sparse matrix products.

Each call to CasADi takes as long as a small program's whole evaluation, so all that can be is done in NumPy.
"""

import casadi as ca
import numpy as np

from polysuperset.engine.algebra.basis import Basis
from polysuperset.engine.arrays import Array, join, matrix, row_numbers, take_rows, unique_inverse
from polysuperset.engine.backends.program import Program


def functions_of(program: Program, with_values: bool) -> tuple[ca.Function, dict[str, ca.Function]]:
    """The problem, and its derivatives under the names that CasADi would give its own.

    `with_values`, the gradient and the Jacobian come after the values, as Ipopt's plugin wants them.
    """
    table, cost = program.rows, program.cost
    height, count = len(program.equal), len(program.start)
    is_used = (np.bincount(table.indices, minlength=len(cost)) > 0) | (cost != 0)
    basis = program.basis.only(is_used)  # an unused term may well be undefined
    y = ca.MX.sym("y", count)
    x = y * ca.DM(basis.scale.tolist())  # CasADi converts lists twice as fast as arrays
    psi = basis.symbolic_values(y, x)
    place = np.full(len(cost), -1)  # of each column in that psi
    place[basis.columns] = np.arange(len(basis.columns))
    entries = np.flatnonzero(place[table.indices] >= 0)
    row, column, value = row_numbers(table)[entries], table.indices[entries], table.data[entries]
    priced = np.flatnonzero(cost * (place >= 0))
    objective = _sums(cost[priced], 0 * priced, place[priced], 1, psi)
    rows = _sums(value, row, place[column], height, psi)

    # Entry k of the basis's Jacobian sits at (of_column[k], variable[k]) and equals factor[k] * slopes[source[k]].
    slopes = ca.vertcat(1, *(block.symbolic(block.template.slope.function, x) for block in basis.blocks))
    of_column, variable = basis.entries.columns, basis.entries.variables
    source = join([np.zeros(count), 1 + np.arange(len(variable) - count)], int)
    factor = join([np.ones(count), basis.scale[variable[count:]]])
    spread = take_rows(matrix(value, column, row, (len(cost), height)), of_column)
    k = row_numbers(spread)
    jacobian = _assemble(spread.data * factor[k], spread.indices, variable[k], source[k], (height, count), slopes)
    k = np.flatnonzero(cost[of_column])
    gradient = _sums(cost[of_column[k]] * factor[k], variable[k], source[k], count, slopes)

    # The Lagrangian's weight on each nonlinear column; the objective's multiplier comes first.
    multipliers = [ca.MX.sym("sigma"), ca.MX.sym("lam", height)]
    term = place[join([priced, column], int)] - 1 - count
    curved = term >= 0
    value, row = join([cost[priced], value])[curved], join([0 * priced, 1 + row], int)[curved]
    weights = _sums(value, term[curved], row, len(basis.nonlinear_columns), ca.vertcat(*multipliers))

    inputs = [y, ca.MX.sym("p", 0)]
    signatures = {
        "nlp_grad_f": (inputs, [objective] * with_values + [gradient]),
        "nlp_jac_g": (inputs, [rows] * with_values + [jacobian]),
        "nlp_hess_l": (inputs + multipliers, [_hessian(basis, x, weights)]),
    }
    problem = ca.Function("nlp", inputs, [objective, rows], ["x", "p"], ["f", "g"])
    return problem, {name: ca.Function(name, *signature) for name, signature in signatures.items()}


def _hessian(basis: Basis, x: ca.MX, weights: ca.MX) -> ca.MX:
    """The upper triangle of the Hessian of weights @ (the nonlinear columns)."""
    count = len(basis.scale)
    if not basis.blocks:
        return ca.MX(count, count)
    shares = ca.vertsplit(weights, np.cumsum([0, *(block.columns.size for block in basis.blocks)]).tolist())
    parts = []
    firsts = []
    seconds = []
    mirrored = []
    for block, share in zip(basis.blocks, shares):
        curvature = block.template.curvature
        parts.append(block.symbolic(curvature.function, x, ca.reshape(share, *block.columns.shape[::-1])))
        firsts.append(block.variables[:, curvature.rows].ravel())
        seconds.append(block.variables[:, curvature.columns].ravel())
        mirrored.append(np.tile(curvature.rows != curvature.columns, len(block.variables)))
    i = join(firsts, int)
    j = join(seconds, int)
    # A template's off-diagonal entry counts twice when both of its inputs are the same variable.
    factor = basis.scale[i] * basis.scale[j] * (1 + (join(mirrored, bool) & (i == j)))
    return _assemble(factor, np.minimum(i, j), np.maximum(i, j), np.arange(len(i)), (count, count), ca.vertcat(*parts))


def _assemble(
    factor: Array, rows: Array, columns: Array, source: Array, shape: tuple[int, int], vector: ca.MX
) -> ca.MX:
    """The sparse matrix that has factor[k] * vector[source[k]] added at (rows[k], columns[k]) for every k."""
    if not len(factor):
        return ca.MX(*shape)
    places, place = unique_inverse(columns.astype(np.int64) * shape[0] + rows)
    starts = np.searchsorted(places, np.arange(shape[1] + 1, dtype=np.int64) * shape[0])
    pattern = ca.Sparsity(*shape, starts.tolist(), (places % shape[0]).tolist())
    return ca.MX(pattern, _sums(factor, place, source, len(places), vector))


def _sums(factor: Array, target: Array, source: Array, count: int, vector: ca.MX) -> ca.MX:
    """The dense column that has factor[k] * vector[source[k]] added at target[k] for every k."""
    if not len(factor):
        return ca.MX.zeros(count)
    by_column = matrix(factor, source, target, (vector.numel(), count))
    pattern = ca.Sparsity(count, vector.numel(), by_column.indptr.tolist(), by_column.indices.tolist())
    sums = ca.mtimes(ca.MX(ca.DM(pattern, by_column.data.tolist())), vector)
    return sums if sums.is_dense() else ca.densify(sums)
