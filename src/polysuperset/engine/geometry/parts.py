"""The kinds of constraint that state a set, besides cones: linear rows, quadrics and smooth functions."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from polysuperset.engine.algebra.symbolic import Batch, Jacobian, pick, times
from polysuperset.engine.arrays import Array, Matrix, ReadOnly, compressed, join, matrix, stack, take_rows, with_entries
from polysuperset.engine.caching import cached
from polysuperset.engine.geometry.cone_form import ConeForm, Substitution, left_product
from polysuperset.engine.geometry.cones import Cone


@dataclass(frozen=True, eq=False)
class LinearRows(ReadOnly):
    """normals @ y <= offsets, or == where `equal`."""

    normals: Matrix
    offsets: Array
    equal: Array

    @classmethod
    def of(cls, normals: Any, offsets: Any, equal: bool = False) -> "LinearRows":
        """Rows that are all inequalities or all equalities, from a dense or a sparse matrix."""
        if isinstance(normals, np.ndarray):
            rows, columns = normals.nonzero()
            table = matrix(normals[rows, columns], rows, columns, normals.shape)
        else:
            table = normals if isinstance(normals, sp.csr_array) else sp.csr_array(normals, dtype=float)
        sides = np.full(table.shape[0], offsets, dtype=float)
        return cls(table, sides, np.full(len(sides), equal))

    def __len__(self) -> int:
        return len(self.offsets)

    def only(self, rows: Array) -> "LinearRows":
        return LinearRows(take_rows(self.normals, rows), self.offsets[rows], self.equal[rows])

    def substituted(self, change: Substitution) -> "LinearRows":
        if not len(self):
            return no_rows(change.width)
        normals, shift = change.into(self.normals)
        return LinearRows(normals, self.offsets - shift, self.equal)

    @cached
    def cone_form(self) -> ConeForm:
        runs = itertools.groupby(self.equal.tolist())
        cones = tuple(Cone("zero" if equal else "nonnegative", len(list(run))) for equal, run in runs)
        return ConeForm(with_entries(self.normals, -self.normals.data), self.offsets, cones, self.normals.shape[1])


@lru_cache(maxsize=256)
def no_rows(width: int) -> LinearRows:
    return LinearRows(sp.csr_array((0, width)), np.zeros(0), np.zeros(0, bool))


def joined(parts: Sequence[LinearRows], width: int) -> LinearRows:
    filled = [part for part in parts if len(part)]
    if len(filled) <= 1:
        return filled[0] if filled else no_rows(width)
    normals = stack([part.normals for part in filled])
    return LinearRows(normals, join([part.offsets for part in filled]), join([part.equal for part in filled], bool))


@dataclass(frozen=True, eq=False)
class Quadric(ReadOnly):
    """||matrix @ y + shift||^2 - 1 <= 0. Its methods are those of a `Function` with one entry."""

    matrix: Matrix
    shift: Array
    equal = False

    def substituted(self, change: Substitution) -> "Quadric":
        table, shift = change.into(self.matrix)
        return Quadric(table, self.shift + shift)

    def image(self, points: Array) -> Array:
        return (self.matrix @ points.T).T + self.shift

    def values(self, points: Array) -> Array:
        return (self.image(points) ** 2).sum(axis=1, keepdims=True) - 1

    def gradients(self, points: Array) -> Array:
        return 2 * left_product(self.image(points), self.matrix)[:, None, :]

    def symbolic(self, y: ca.SX) -> ca.SX:
        return ca.sumsqr(times(self.matrix, y) + self.shift) - 1

    @cached
    def cone_form(self) -> ConeForm:
        own = self.matrix
        height, width = own.shape
        table = compressed(own.data, own.indices, np.append(0, own.indptr), (1 + height, width))
        return ConeForm(table, join([[1.0], self.shift]), (Cone("second_order", 1 + height),), width)


@dataclass(frozen=True, eq=False)
class Function:
    """g(y) <= 0 in each entry of g, or g(y) == 0 if `equal`."""

    g: ca.Function
    convex: bool = True  # within the stated bounds
    equal: bool = False
    cones: ConeForm | None = None  # the same constraints, if they have a cone form
    tangents: ca.Function | None = None  # its tangents in a smoother form: w in the cube -> (normal, offset)

    def substituted(self, change: Substitution) -> "Function":
        w = ca.SX.sym("w", change.width)
        moving = pick(ca.vertcat(w, 0), np.where(change.scale != 0, change.source, change.width))
        g = ca.Function("g", [w], [self.g(ca.DM(change.center.tolist()) + ca.DM(change.scale.tolist()) * moving)])
        return Function(g, self.convex, self.equal, self.cones and self.cones.substituted(change))

    def adjusted(self, divisors: Any = 1.0, allowances: Any = 0.0) -> "Function":
        """g / divisors - allowances."""
        [y] = self.g.sx_in()
        return replace(self, g=ca.Function("g", [y], [self.g(y) / divisors - allowances]))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name in self.__dataclass_fields__}

    @cached
    def _values(self) -> Batch:
        [y] = self.g.sx_in()
        return Batch(y, self.g(y))

    @cached
    def _slopes(self) -> tuple[Batch, Jacobian]:
        [y] = self.g.sx_in()
        jacobian = Jacobian.of(self.g(y), y)
        return Batch(y, jacobian.entries), jacobian

    def values(self, points: Array) -> Array:
        """Points by entries."""
        return self._values(points)[0]

    def gradients(self, points: Array) -> Array:
        """Points by entries by coordinates."""
        slopes, jacobian = self._slopes
        return jacobian.leading(slopes(points)[0], points.shape[1])

    def symbolic(self, y: ca.SX) -> ca.SX:
        return self.g(y)
