"""A program's exact derivatives for CasADi, assembled from its templates by sparse matrix products."""

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from polysuperset.engine.algebra.basis import Basis
from polysuperset.engine.algebra.symbolic import times
from polysuperset.engine.arrays import Array, join, matrix
from polysuperset.engine.backends.program import Program


def functions_of(program: Program, with_values: bool) -> tuple[ca.Function, dict[str, ca.Function]]:
    """The problem, and its derivatives under the names that CasADi would give its own.

    `with_values`, the gradient and the Jacobian come after the values, as Ipopt's plugin wants them.
    """
    table = sp.csc_array(program.rows)
    cost = program.cost
    basis = program.basis.only((np.diff(table.indptr) > 0) | (cost != 0))  # an unused term may well be undefined
    count = len(program.start)
    y = ca.MX.sym("y", count)
    objective_weight = ca.MX.sym("sigma")
    multipliers = ca.MX.sym("lam", len(program.equal))
    x = y * _dense(basis.scale)
    psi = basis.symbolic_values(y, x)

    # Entry k of the basis's Jacobian sits at (column[k], variable[k]) and equals factor[k] * slopes[source[k]].
    slopes = ca.vertcat(1, *(block.symbolic(block.template.slope.function, x) for block in basis.blocks))
    column = basis.entries.columns
    variable = basis.entries.variables
    source = join([np.zeros(count), 1 + np.arange(len(column) - count)], int)
    factor = join([np.ones(count), basis.scale[variable[count:]]])
    spread = table[:, column].tocoo()
    k = spread.col
    jacobian = _assemble(
        spread.data * factor[k], spread.row, variable[k], source[k], (len(program.equal), count), slopes
    )
    k = np.flatnonzero(cost[column])
    gradient = _assemble(cost[column[k]] * factor[k], variable[k], 0 * k, source[k], (count, 1), slopes)

    nonlinear = basis.nonlinear_columns
    weights = objective_weight * _dense(cost[nonlinear]) + times(table[:, nonlinear].T, multipliers)
    priced = np.flatnonzero(cost[basis.columns])
    objective = times(matrix(cost[basis.columns][priced], 0 * priced, priced, (1, len(basis.columns))), psi)
    rows = times(table[:, basis.columns], psi)
    inputs = [y, ca.MX.sym("p", 0)]
    signatures = {
        "nlp_grad_f": (inputs, [objective] * with_values + [ca.densify(gradient)]),
        "nlp_jac_g": (inputs, [rows] * with_values + [jacobian]),
        "nlp_hess_l": ([*inputs, objective_weight, multipliers], [_hessian(basis, x, weights)]),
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


def _assemble(factor: Array, rows: Array, columns: Array, source: Array, shape: tuple[int, int], vector: Any) -> ca.MX:
    """The sparse matrix that has factor[k] * vector[source[k]] added at (rows[k], columns[k]) for every k."""
    if not len(factor):
        return ca.MX(*shape)
    places, place = np.unique(columns.astype(np.int64) * shape[0] + rows, return_inverse=True)
    starts = np.searchsorted(places, np.arange(shape[1] + 1, dtype=np.int64) * shape[0])
    pattern = ca.Sparsity(*shape, starts.tolist(), (places % shape[0]).tolist())
    return ca.MX(pattern, times(matrix(factor, place, source, (len(places), vector.numel())), vector))


def _dense(values: Array) -> ca.DM:
    return ca.DM(values.tolist())  # CasADi converts lists twice as fast as arrays
