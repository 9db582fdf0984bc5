"""The kinds of cone: their rows, their points and their duals."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from polysuperset.engine.arrays import Array, Matrix, join, matrix

KINDS = ("zero", "nonnegative", "second_order", "exponential", "power", "semidefinite")
LINEAR_KINDS = ("zero", "nonnegative")


@dataclass(frozen=True)
class Cone:
    """A run of `count` cones, each over `size` consecutive rows s.

    zero          s == 0
    nonnegative   s >= 0
    second_order  s[0] >= norm(s[1:])
    exponential   s[1] * exp(s[0] / s[1]) <= s[2]
    power         s[0] ** parameter * s[1] ** (1 - parameter) >= abs(s[2])
    semidefinite  s is a matrix's lower triangle, row by row, with the entries off the diagonal times sqrt(2).
                  For an n by n matrix, `size` is n (n + 1) / 2.
    """

    kind: str
    size: int
    count: int = 1
    parameter: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(f"{self.kind!r} is not a kind of cone")
        if self.kind in ("exponential", "power") and self.size != 3:
            raise ValueError(f"a cone of kind {self.kind} has 3 rows, not {self.size}")
        if self.kind == "semidefinite" and self.order * (self.order + 1) != 2 * self.size:
            raise ValueError(f"{self.size} rows are not the triangle of a matrix")

    @property
    def rows(self) -> int:
        return self.size * self.count

    @property
    def order(self) -> int:
        """The side of a semidefinite cone's matrix."""
        return math.isqrt(2 * self.size)


def runs(cones: Sequence[Cone]) -> Iterator[tuple[Cone, slice]]:
    """Each run of cones that has any rows, with those rows."""
    first = 0
    for cone in cones:
        if cone.rows:
            yield cone, slice(first, first + cone.rows)
        first += cone.rows


def rows_of_kind(cones: Sequence[Cone], *kinds: str) -> Array:
    """A mask of the rows that belong to cones of these kinds."""
    chosen = np.array([cone.kind in kinds for cone in cones], dtype=bool)
    return np.repeat(chosen, np.array([cone.rows for cone in cones], dtype=np.int64))


@cache
def triangle(order: int) -> tuple[Array, Array]:
    """The place (i, j) in its matrix of each row of a semidefinite cone."""
    return np.tril_indices(order)


def unpack(triangles: Array, order: int) -> Array:
    """Symmetric matrices from the rows of semidefinite cones, which run along the last axis."""
    i, j = triangle(order)
    squares = np.zeros((*triangles.shape[:-1], order, order))
    squares[..., i, j] = triangles * np.where(i == j, 1, 0.5**0.5)
    squares[..., j, i] = squares[..., i, j]
    return squares


def into_dual_cones(duals: Array, cones: Sequence[Cone]) -> Array:
    """For each row of `duals`, nearby multipliers that are certainly in the dual cones, as weak duality needs."""
    mended = duals.copy()
    for cone, rows in runs(cones):
        y = mended[:, rows].reshape(-1, cone.size)
        if not y.any():
            continue
        if cone.kind == "nonnegative":
            np.maximum(y, 0, out=y)
        elif cone.kind == "second_order":
            y[:, 0] = np.maximum(y[:, 0], np.linalg.norm(y[:, 1:], axis=1))
        elif cone.kind == "semidefinite":  # each diagonal entry grows by its own share, since their units may differ
            i, j = triangle(cone.order)
            unit = np.sqrt(np.maximum(abs(y[:, i == j]), np.finfo(float).tiny ** 0.25))
            least = np.linalg.eigvalsh(unpack(y / (unit[:, i] * unit[:, j]), cone.order))[:, :1]
            y[:, i == j] += np.maximum(-least, 0) * unit**2
        elif cone.kind == "power":
            assert cone.parameter is not None
            share = cone.parameter
            y[:, :2] = np.maximum(y[:, :2], 0)
            room = (y[:, 0] / share) ** share * (y[:, 1] / (1 - share)) ** (1 - share)
            y[:, 2] = np.clip(y[:, 2], -room, room)
        elif cone.kind == "exponential":  # (-a, b, c) with b >= a log(a / c) - a
            a = np.maximum(-y[:, 0], 0)
            y[:, 0] = -a
            y[:, 2] = np.maximum(y[:, 2], np.where(a > 0, np.finfo(float).tiny, 0))
            logs = np.log(np.where(a > 0, a, 1)) - np.log(np.where(a > 0, y[:, 2], 1))
            y[:, 1] = np.maximum(y[:, 1], a * (logs - 1))
        mended[:, rows] = y.reshape(len(duals), -1)
    return mended


def cone_of_row(cones: Sequence[Cone]) -> Array:
    """The number of each row's cone. Each linear row counts as a cone of its own."""
    sizes = [[1] * cone.rows if cone.kind in LINEAR_KINDS else [cone.size] * cone.count for cone, _ in runs(cones)]
    return np.repeat(np.arange(sum(map(len, sizes))), join(sizes, int))


def tangent_moves(duals: Array, cones: Sequence[Cone]) -> Matrix:
    """Columns along which multipliers, of length 1 or 0 in each cone, stay in the dual cones to first order."""
    values, rows, columns = [], [], []
    width = 0
    for cone, span in runs(cones):
        y = duals[span].reshape(-1, 1 if cone.kind in LINEAR_KINDS else cone.size)
        blocks = y[:, :, None]  # along the multipliers themselves
        if cone.kind == "second_order":  # at right angles to the normal (y[0], -y[1:])
            normals = np.hstack([y[:, :1], -y[:, 1:]])
            blocks = np.eye(cone.size) - normals[:, :, None] * normals[:, None]
        elif cone.kind == "semidefinite":  # S Y + Y S, for symmetric S
            i, j = triangle(cone.order)
            products = unpack(np.eye(cone.size), cone.order) @ unpack(y, cone.order)[:, None]
            blocks = ((products[..., i, j] + products[..., j, i]) * np.where(i == j, 1, 2**0.5)).transpose(0, 2, 1)
        number, row, column = blocks.nonzero()
        values.append(blocks[number, row, column])
        rows.append(span.start + number * blocks.shape[1] + row)
        columns.append(width + number * blocks.shape[2] + column)
        width += len(blocks) * blocks.shape[2]
    return matrix(join(values), join(rows, int), join(columns, int), (len(duals), width))


def within(cone: Cone, s: Array, slack: Any) -> Array:
    """Whether s (points by cones by rows), moved by `slack` towards the inside of its cone, is in it."""
    if cone.kind == "zero":
        return np.abs(s).max(axis=2) <= slack
    if cone.kind == "nonnegative":
        return s.min(axis=2) >= -slack
    if cone.kind == "second_order":
        return np.linalg.norm(s[..., 1:], axis=2) <= s[..., 0] + slack
    if cone.kind == "semidefinite":
        return np.linalg.eigvalsh(unpack(s, cone.order))[..., 0] >= -slack
    with np.errstate(all="ignore"):  # outside the domain, a NaN compares as False
        if cone.kind == "exponential":
            y = s[..., 1] + slack
            return (y > 0) & (s[..., 0] - slack <= y * np.log((s[..., 2] + 2 * slack) / y))
        assert cone.parameter is not None
        mean = (s[..., 0] + slack) ** cone.parameter * (s[..., 1] + slack) ** (1 - cone.parameter)
        return np.abs(s[..., 2]) <= mean + slack


def second_order_heads(cones: Sequence[Cone]) -> Array:
    """The first row of each second-order cone that has at least two."""
    chosen = [(cone, rows) for cone, rows in runs(cones) if cone.kind == "second_order" and cone.size > 1]
    return join([np.arange(rows.start, rows.stop, cone.size) for cone, rows in chosen], np.int64)
