"""Typical sizes of the variables and terms, found from a model's coefficients so that units do not matter."""

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.basis import Basis
from polysuperset.engine.algebra.templates import Operation, fold
from polysuperset.engine.arrays import Array, Matrix, dense, join, matrix, row_numbers, sum_by, take_rows, transposed

ARGUMENT_WEIGHT = 0.5  # of the wish that exp, sin and their kin get operands near 1
BOUND_WEIGHT = 0.2  # of the wish that a variable be as large as its bound
TIE_WEIGHT = 1e-3  # of the wish that it be 1, which decides only what nothing else does
TOLERABLE_MISFIT = 5  # a term that is off by e**5 may be a stray, and loses weight
REWEIGHTINGS = 6  # enough to silence a limit of 1e30
SETTLED_LOG_SIZE = 0.3  # sizes matter only to within a factor of two
SIZE_RIDGE = 1e-10  # keeps the normal equations regular
DIRECT_FIT = 80  # unknowns, up to which a dense solve is quicker than conjugate gradients
SIZE_ACCURACY = 1e-6  # of conjugate gradients
SIZE_STEPS = 200  # of conjugate gradients; rough sizes serve

LogSize = list[tuple[Array, float]]  # the logarithm of a size, as a weighted sum of unknowns
Triplets = list[tuple[Array, Array, Array]]  # the values, rows and columns of a matrix, in pieces


class _Equations:
    """Weighted linear equations in the logarithms of sizes, under construction."""

    def __init__(self, unknowns: int) -> None:
        self.unknowns = unknowns
        self.count = 0
        self.entries: Triplets = []
        self.targets: list[Array] = []
        self.weights: list[Array] = []

    def new(self, count: int) -> Array:
        self.unknowns += count
        return np.arange(self.unknowns - count, self.unknowns)

    def balance(self, coefficient: Array, size: LogSize, weight: float = 1.0) -> Array:
        """Ask for |coefficient| * size = 1, wherever the coefficient is neither zero nor infinite. Return the rows."""
        rows = self.count + np.arange(len(coefficient))
        usable = np.isfinite(coefficient) & (coefficient != 0)
        self.entries += [(np.full(len(rows), power), rows, unknown) for unknown, power in size]
        self.targets.append(-np.log(np.abs(np.where(usable, coefficient, 1.0))))
        self.weights.append(weight * usable)
        self.count += len(rows)
        return rows

    def combine(self, operation: Operation, children: list[LogSize], weights: list[Array]) -> LogSize:
        """The size of one operation of a template, for `fold`."""
        if operation == "sum":
            total = self.new(len(weights[0]))
            for weight, child in zip(weights, [[], *children]):
                self.balance(weight, [*child, (total, -1.0)])
            return [(total, 1.0)]
        if operation in ("product", "abs"):
            return [term for child in children for term in child]
        if not isinstance(operation, str):
            return [(unknown, power * operation) for unknown, power in children[0]]
        if children[-1] and operation != "log":  # exp, sin, an exponent and their kin do their work near 1
            self.balance(np.ones(len(children[-1][0][0])), children[-1], ARGUMENT_WEIGHT)
        return []


def balanced_sizes(basis: Basis, terms: Matrix, limited: Array, lower: Array, upper: Array) -> Array:
    """A size for each column, such that the terms of each sum and of each row of `terms` are as alike as can be.

    This is least squares in logarithms (the scaling of Curtis and Reid, carried through products and powers).
    A change of units shifts the solution by exactly that change. `limited` marks the rows whose constant is an upper
    limit, which may be far larger than anything that the row will reach.
    """
    own = np.arange(len(lower))
    equations = _Equations(len(own))
    size_entries = [(np.ones(len(own)), basis.variable_columns, own)]
    for block in basis.blocks:
        assert block.template.shape is not None
        leaves = ([(variable, 1.0)] for variable in block.variables.T)
        size = fold(block.template.shape, leaves, iter(block.constants.T), equations.combine)
        size_entries += [(np.full(len(unknown), power), block.columns[:, 0], unknown) for unknown, power in size]
    widest = np.maximum(*(np.where(abs(bound) < tolerances.VERY_FAR, abs(bound), 0) for bound in (lower, upper)))
    with np.errstate(divide="ignore"):
        bound_rows = equations.balance(1 / widest, [(own, 1.0)], BOUND_WEIGHT)
    equations.balance(np.ones(len(own)), [(own, 1.0)], TIE_WEIGHT)
    owner = row_numbers(terms)
    term_rows = equations.balance(terms.data, [(equations.new(terms.shape[0])[owner], -1.0)])

    sizes = _assemble(size_entries, (basis.size, equations.unknowns))
    of_terms = take_rows(sizes, terms.indices)
    equations.entries.append((of_terms.data, term_rows[row_numbers(of_terms)], of_terms.indices))
    generous = np.zeros(equations.count)
    generous[bound_rows] = -1
    generous[term_rows[limited[owner] & (terms.indices == 0)]] = 1
    system = _assemble(equations.entries, (equations.count, equations.unknowns))
    logs = robust_fit(system, join(equations.targets), join(equations.weights), generous)

    nearest = np.maximum(np.maximum(lower, -upper), 0)
    farthest = np.maximum(-lower, upper)
    with np.errstate(divide="ignore"):
        logs[own] = np.clip(logs[own], np.log(nearest), np.log(np.where(farthest > 0, farthest, np.inf)))
    return np.exp(np.clip(sizes @ logs, -tolerances.LARGEST_LOG_SIZE, tolerances.LARGEST_LOG_SIZE))


def sizes_at(basis: Basis, x: Array, least: Array) -> Array:
    """A size for each column of an unscaled basis, from a point near the solution. No variable's is below `least`."""
    own = np.maximum(abs(x), least)
    entries = basis.entries
    change = sum_by(
        entries.columns, abs(np.nan_to_num(basis.slopes(x), posinf=0, neginf=0)) * own[entries.variables], basis.size
    )
    values = abs(np.nan_to_num(basis.evaluate(x), posinf=0, neginf=0))
    sizes = np.maximum(values, tolerances.SMALLEST_RESCALE * change)
    sizes[basis.variable_columns] = own
    return sizes


def robust_fit(system: Matrix, target: Array, weight: Array, generous: Array) -> Array:
    """Least squares for system @ logs = target, in which a stray tiny coefficient or a huge limit loses its say.

    `generous` is the sign of the misfit that a generous limit would cause in each equation, and 0 for the others.
    """
    logs = _least_squares(system, target, weight, np.zeros(system.shape[1]))
    for _ in range(REWEIGHTINGS):
        misfit = (system @ logs - target) * (weight > TIE_WEIGHT)
        if abs(misfit).max() < TOLERABLE_MISFIT:
            break
        doubt = np.where(generous == 0, abs(misfit) / 2, np.maximum(generous * misfit, 0) ** 2)
        before = logs
        logs = _least_squares(system, target, weight / np.maximum(1, doubt), before)
        if abs(logs - before).max() < SETTLED_LOG_SIZE:
            break
    return logs


def _assemble(entries: Triplets, shape: tuple[int, int]) -> Matrix:
    values, rows, columns = zip(*entries)
    return matrix(join(values), join(rows, int), join(columns, int), shape)


def _least_squares(system: Matrix, target: Array, weight: Array, guess: Array) -> Array:
    weighted = transposed(system)
    weighted.data *= (weight**2)[weighted.indices]
    normal = weighted @ system
    right = weighted @ target
    if len(guess) > DIRECT_FIT:
        return _conjugate_gradients(normal, right, guess)
    table = dense(normal)
    table.flat[:: len(guess) + 1] += SIZE_RIDGE
    return np.linalg.solve(table, right)


def _conjugate_gradients(normal: Matrix, right: Array, x: Array) -> Array:
    """With Jacobi's preconditioner. SciPy's wrappers would take several times as long as these few products."""
    inverse = 1 / np.maximum(normal.diagonal(), SIZE_RIDGE)
    enough = SIZE_ACCURACY**2 * (right @ right)
    residual = right - normal @ x
    direction, before = 0 * x, 1.0
    for _ in range(SIZE_STEPS):
        if residual @ residual <= enough:
            break
        descent = inverse * residual
        size = residual @ descent
        direction = descent + size / before * direction
        change = normal @ direction
        length = size / (direction @ change)
        x, residual, before = x + length * direction, residual - length * change, size
    return x if enough else right
