"""The nonlinear terms of a basis, taken apart into atoms: one operation each, on sums of other columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.basis import Basis, Block
from polysuperset.engine.algebra.functions import FUNCTIONS
from polysuperset.engine.algebra.templates import Operation, Shape, fold
from polysuperset.engine.arrays import Array, sum_by
from polysuperset.engine.caching import cached
from polysuperset.engine.cones.builder import ConeBuilder
from polysuperset.engine.cones.sums import Sums


@dataclass(frozen=True, kw_only=True, eq=False)
class Batch:
    """Column columns[k] stands for operation(sum k of each operand) + shift[k]. A "sum" is its one operand."""

    operation: Operation
    columns: Array
    operands: tuple[Sums, ...]
    shift: Array
    root: Array  # the column of the basis that it is part of

    def only(self, chosen: Array) -> "Batch":
        return Batch(
            operation=self.operation,
            columns=self.columns[chosen],
            operands=tuple(operand.take(chosen) for operand in self.operands),
            shift=self.shift[chosen],
            root=self.root[chosen],
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Atoms:
    batches: tuple[Batch, ...]  # an atom's operands come before it, but for defined variables

    @cached
    def by_operation(self) -> list[Batch]:
        """The same atoms, in one batch for each operation."""
        groups: dict[Operation, list[Batch]] = {}
        for batch in self.batches:
            groups.setdefault(batch.operation, []).append(batch)
        return [
            Batch(
                operation=operation,
                columns=np.concatenate([batch.columns for batch in group]),
                operands=tuple(Sums.stacked(side) for side in zip(*(batch.operands for batch in group))),
                shift=np.concatenate([batch.shift for batch in group]),
                root=np.concatenate([batch.root for batch in group]),
            )
            for operation, group in groups.items()
        ]

    def mask(self, width: int) -> Array:
        """Which of so many columns are atoms."""
        marked = np.zeros(width, bool)
        for batch in self.by_operation:
            marked[batch.columns] = True
        return marked

    def at(self, columns: Array) -> Iterator[tuple[Batch, Array]]:
        """The atoms in these columns, one operation at a time, with their places in `columns`."""
        for batch in self.by_operation:
            number = np.full(max(batch.columns.max(), columns.max(initial=0)) + 1, -1, np.int64)
            number[batch.columns] = np.arange(len(batch.columns))
            places = np.flatnonzero(number[columns] >= 0)
            if len(places):
                yield batch.only(number[columns[places]]), places


@dataclass(frozen=True, kw_only=True, eq=False)
class _Part:
    """A subexpression at each use of a template, in the user's units."""

    sums: Sums
    values: Array | None  # at the point near the solution, if there is one


def take_apart(builder: ConeBuilder, basis: Basis, near: Array | None, weights: Array) -> tuple[list[Batch], Array]:
    """The atoms, and the size of each column of the basis: a term is its size times its atom.

    Each atom is scaled to be about 1, at the point `near` if one is given. Otherwise an exponential, whose size
    its operand does not show, is scaled to suit `weights`: the largest coefficient of each column.
    """
    batches: list[Batch] = []
    sizes = np.ones(basis.size)
    for block in basis.blocks:
        shape = block.template.shape
        assert shape is not None
        leaves = (
            _Part(
                sums=Sums.of_columns(basis.variable_columns[variables]) * basis.scale[variables],
                values=None if near is None else (near * basis.scale)[variables],
            )
            for variables in block.variables.T
        )
        own = block.columns[:, 0]
        sizes[own] = _take_block_apart(builder, block, shape, leaves, batches)
        if shape[0] == "exp" and near is None:
            misfit = (weights[own] > 0) & (abs(np.log(weights[own])) > np.log(tolerances.EXPONENTIAL_MISFIT))
            sizes[own] = np.where(misfit, 1 / weights[own], 1)
            shifted = batches[-1].operands[0] - Sums.ones(len(own)) * np.log(sizes[own])
            batches[-1] = replace(batches[-1], operands=(shifted.merged(),))
    return batches, sizes


def _take_block_apart(
    builder: ConeBuilder, block: Block, shape: Shape, leaves: Iterator[_Part], batches: list[Batch]
) -> Array:
    root = block.columns[:, 0]

    def atom(operation: Operation, children: list[_Part], columns: Array) -> _Part:
        operands, size, shift = _normalized(operation, children)
        batches.append(Batch(operation=operation, columns=columns, operands=operands, shift=shift, root=root))
        return _Part(sums=Sums.of_columns(columns) * size, values=_values(operation, children))

    def combine(operation: Operation, children: list[_Part], weights: list[Array]) -> _Part:
        if operation != "sum":
            return atom(operation, children, builder.new_columns(len(root)))
        terms = Sums.stacked([Sums.ones(len(root)), *(child.sums for child in children)]) * np.concatenate(weights)
        owner = np.tile(np.arange(len(root)), len(weights))
        values = None
        if children[0].values is not None:
            parts = np.concatenate([np.ones(len(root)), *(child.values for child in children)])  # type: ignore[list-item]
            values = sum_by(owner, parts * np.concatenate(weights), len(root))
        return _Part(sums=terms.where(terms.value != 0).into(owner, len(root)), values=values)

    constants = iter(block.constants.T)
    operands = [fold(child, leaves, constants, combine) for child in shape[1]]
    return atom(shape[0], operands, root).sums.value


def _normalized(operation: Operation, children: list[_Part]) -> tuple[tuple[Sums, ...], Array, Array]:
    """The operands, size and shift for which operation(children) = size * (operation(operands) + shift)."""
    first = children[0]
    zeros = np.zeros(first.sums.count)
    if operation == "exp" and first.values is not None:
        level = np.clip(np.nan_to_num(first.values), 0, tolerances.LARGEST_LOG_SIZE)
        return (first.sums - Sums.ones(len(level)) * level,), np.exp(level), zeros
    if isinstance(operation, str) and operation not in ("product", "abs", "log"):
        return tuple(child.sums for child in children), zeros + 1, zeros
    units = [_unit(child) for child in children]
    operands = tuple(child.sums * (1 / unit) for child, unit in zip(children, units))
    if operation == "log":
        return operands, zeros + 1, np.log(units[0])
    return operands, np.prod(units, axis=0) ** (1 if isinstance(operation, str) else operation), zeros


def _unit(part: _Part) -> Array:
    if part.values is None:
        return part.sums.largest
    values = abs(np.nan_to_num(part.values, posinf=0, neginf=0))
    return np.maximum(values, tolerances.SMALLEST_RESCALE * part.sums.largest)


def _values(operation: Operation, children: list[_Part]) -> Array | None:
    first = children[0].values
    if first is None:
        return None
    if operation == "product":
        return first * children[1].values
    if operation == "pow":
        return first ** children[1].values
    return FUNCTIONS[operation].image(first) if isinstance(operation, str) else first**operation
