"""The basis psi(x) = (1, x, phi(x)) in which every row of a model is linear.

Nonlinear terms that differ only in their variables and constants share one template. A year of hourly constraints
then costs no more symbolic work than one hour.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from polysuperset.engine.algebra.templates import Template
from polysuperset.engine.arrays import Array, Matrix, ReadOnly, join, matrix, take_rows
from polysuperset.engine.caching import cached


@lru_cache(maxsize=256)
def _mapped(function: ca.Function, uses: int, thread: int) -> tuple[Any, Callable[[], None], int]:
    """A buffer for one thread, what runs it, and the size of its output. They take longer to make than to use."""
    buffer, run = function.map(uses).buffer()
    return buffer, run, uses * function.nnz_out(0)


@dataclass(frozen=True, kw_only=True, eq=False)
class Block(ReadOnly):
    """Many uses of one template. Each array has a row for each use."""

    template: Template
    variables: Array
    constants: Array
    columns: Array  # where the template's outputs go in the basis

    def only(self, uses: Any) -> "Block":
        return replace(self, variables=self.variables[uses], constants=self.constants[uses], columns=self.columns[uses])

    def numeric(self, function: ca.Function, x: Array, *weights: Array) -> Array:
        """One of the template's functions at every use, as one flat array."""
        uses = len(self.variables)
        inputs = [
            np.array(part, dtype=float, order="C").ravel() for part in (x[self.variables], self.constants, *weights)
        ]
        if not uses:
            return np.zeros(0)
        buffer, run, size = _mapped(function, uses, threading.get_ident())
        output = np.zeros(size)
        if size:
            for number, values in enumerate(inputs):
                buffer.set_arg(number, values.data)
            buffer.set_res(0, output.data)
            run()
        return output

    def symbolic(self, function: ca.Function, x: Any, *weights: Any) -> Any:
        """The same for a CasADi vector x, as one column."""
        uses, width = self.variables.shape
        z = ca.reshape(x[self.variables.ravel().tolist()], width, uses)
        return ca.vec(function.map(uses)(z, self._constants, *weights))

    @cached
    def _constants(self) -> ca.DM:
        return ca.reshape(ca.DM(self.constants.ravel().tolist()), *self.constants.shape[::-1])


@dataclass(frozen=True, kw_only=True, eq=False)
class Entries(ReadOnly):
    """Entry k of a sparse Jacobian is the derivative of column columns[k] with respect to variable variables[k]."""

    columns: Array
    variables: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Basis(ReadOnly):
    """Column 0 is the constant. A variable's column holds the scaled y; the templates see x = scale * y.

    A column that belongs to no variable and no block is unused, and zero.
    """

    size: int
    variable_columns: Array
    blocks: tuple[Block, ...]
    scale: Array

    @cached
    def nonlinear_columns(self) -> Array:
        return join([block.columns.ravel() for block in self.blocks], int)

    @cached
    def columns(self) -> Array:
        """The columns in use, in the order of `symbolic_values`."""
        return join([[0], self.variable_columns, self.nonlinear_columns], int)

    @cached
    def variable_of_column(self) -> Array:
        """-1 for a column that holds no variable."""
        variable = np.full(self.size, -1, dtype=np.int64)
        variable[self.variable_columns] = np.arange(len(self.variable_columns))
        return variable

    @cached
    def curved(self) -> Array:
        """Which variables appear in a nonlinear term."""
        used = join([block.variables.ravel() for block in self.blocks], int)
        return np.bincount(used, minlength=len(self.scale)) > 0

    @cached
    def entries(self) -> Entries:
        """The pattern of the Jacobian of psi: first the variables' own columns, then each block's."""
        columns = [block.columns[:, block.template.slope.rows].ravel() for block in self.blocks]
        variables = [block.variables[:, block.template.slope.columns].ravel() for block in self.blocks]
        return Entries(
            columns=join([self.variable_columns, *columns], int),
            variables=join([np.arange(len(self.scale)), *variables], int),
        )

    def evaluate(self, y: Array) -> Array:
        """psi at y."""
        x = y * self.scale
        psi = np.zeros(self.size)
        psi[0] = 1
        psi[self.variable_columns] = y
        for block in self.blocks:
            psi[block.columns.ravel()] = block.numeric(block.template.value, x)
        return psi

    def slopes(self, y: Array) -> Array:
        """The derivatives of psi with respect to y, in the order of `entries`."""
        x = y * self.scale
        nonlinear = join([block.numeric(block.template.slope.function, x) for block in self.blocks])
        return join([np.ones(len(y)), nonlinear * self.scale[self.entries.variables[len(y) :]]])

    def jacobian(self, y: Array) -> Matrix:
        """The derivatives of psi, columns by variables."""
        return matrix(self.slopes(y), self.entries.columns, self.entries.variables, (self.size, len(y)))

    def hessian(self, y: Array, weights: Array) -> Matrix:
        """The Hessian of weights @ psi. A term with no weight is left out, even where it is singular."""
        x = y * self.scale
        values = []
        firsts = []
        seconds = []
        for whole in self.blocks:
            weighted = weights[whole.columns].any(axis=1)
            block = whole if weighted.all() else whole.only(weighted)
            curvature = block.template.curvature
            halved = np.tile(np.where(curvature.rows == curvature.columns, 0.5, 1.0), len(block.variables))
            values.append(halved * block.numeric(curvature.function, x, weights[block.columns]))
            firsts.append(block.variables[:, curvature.rows].ravel())
            seconds.append(block.variables[:, curvature.columns].ravel())
        i = join(firsts, int)
        j = join(seconds, int)
        entries = join(values) * self.scale[i] * self.scale[j]
        return matrix(join([entries, entries]), join([i, j], int), join([j, i], int), (len(y), len(y)))

    def symbolic_values(self, y: Any, x: Any) -> Any:
        """The entries of psi at `columns`, for CasADi vectors y and x = scale * y."""
        return ca.vertcat(1, y, *(block.symbolic(block.template.value, x) for block in self.blocks))

    def touching(self, marked: Array) -> Array:
        """For each column, the largest mark among the variables that it depends on."""
        marks = np.zeros(self.size, marked.dtype)
        marks[self.variable_columns] = marked
        for block in self.blocks:
            marks[block.columns] = marked[block.variables].max(axis=1)[:, None]
        return marks

    def only(self, wanted: Array) -> "Basis":
        """The basis without the nonlinear terms whose columns are not `wanted`. Columns keep their numbers."""
        blocks = [block.only(wanted[block.columns].any(axis=1)) for block in self.blocks]
        return replace(self, blocks=tuple(block for block in blocks if len(block.columns)))

    def folding(self, variables: Array, values: Array) -> Matrix:
        """Rows over psi, times this matrix, have the linear terms of these fixed variables in their constants."""
        target, factor = np.arange(self.size), np.ones(self.size)
        target[self.variable_columns[variables]] = 0
        factor[self.variable_columns[variables]] = values
        return matrix(factor, np.arange(self.size), target, (self.size, self.size))

    def with_variables(self, columns: Array) -> "Basis":
        """More variables, at these columns. A column may be new, or one of a nonlinear term, which it replaces."""
        size = max(self.size, int(columns.max(initial=0)) + 1)
        wanted = np.ones(size, bool)
        wanted[columns] = False
        return Basis(
            size=size,
            variable_columns=join([self.variable_columns, columns], int),
            blocks=self.blocks if wanted[: self.size].all() else self.only(wanted).blocks,
            scale=join([self.scale, np.ones(len(columns))]),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Definitions(ReadOnly):
    """Variables that stand for subexpressions: variable variables[k] equals rows[k] @ psi, in the user's units.

    They keep templates small and Hessians sparse. Each depends only on definitions of a lower level, counted from 1.
    """

    variables: Array
    rows: Matrix
    levels: Array

    @cached
    def batches(self) -> list[tuple[Array, Matrix]]:
        """The variables and the rows of each level in turn."""
        chosen = [np.flatnonzero(self.levels == level) for level in sorted(set(self.levels.tolist()))]
        return [(self.variables[batch], take_rows(self.rows, batch)) for batch in chosen]

    def settle(self, basis: Basis, x: Array) -> tuple[Array, Array]:
        """x with the defined variables set exactly, and psi there. The basis must be unscaled."""
        psi = basis.evaluate(x)
        for variables, rows in self.batches:
            x = x.copy()
            x[variables] = rows @ psi
            psi = basis.evaluate(x)
        return x, psi


@dataclass(frozen=True, kw_only=True, eq=False)
class Norms(ReadOnly):
    """The terms that have a kink. Column columns[k] is the Euclidean norm of the `parts` @ psi that k owns.

    An absolute value is a norm with one part.
    """

    columns: Array
    affine: Array  # whether all parts of the norm are affine
    parts: Matrix
    owner: Array  # of each part
