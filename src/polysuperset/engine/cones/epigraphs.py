"""Atoms as cones. The column of a convex atom becomes a variable that is at least the atom, and that of a concave one
a variable that is at most the atom. That is exact where the rules of composition hold, and refused elsewhere.

Each case below is the cone form of one rule of `algebra/facts.py`, which it asks for the signs and norms that it needs.
"""

from dataclasses import dataclass, replace

import numpy as np

from polysuperset.engine.algebra import facts
from polysuperset.engine.algebra.facts import Facts
from polysuperset.engine.algebra.functions import FUNCTIONS
from polysuperset.engine.arrays import Array, join, sum_by
from polysuperset.engine.cones.atoms import Atoms, Batch
from polysuperset.engine.cones.builder import ConeBuilder, NoConeForm
from polysuperset.engine.cones.sums import Sums


@dataclass(frozen=True, kw_only=True, eq=False)
class EuclideanNorms:
    """Column columns[k] is the norm of the parts that k owns. These are `Model.norms`, in the atoms' units."""

    columns: Array  # 0 for a norm whose parts are not affine
    parts: Sums
    owner: Array


class Epigraphs:
    """Adds the cones that some sums need, each atom once."""

    def __init__(self, builder: ConeBuilder, atoms: Atoms, norms: EuclideanNorms, nonnegative: Array) -> None:
        """The columns `nonnegative` are known to be so, though no bound says it."""
        self.builder = builder
        self.atoms = atoms
        self.norms = norms
        self.part_rows = np.full(len(norms.owner), -1, np.int64)  # the program's row for each part of a norm
        self.head_rows = np.full(len(norms.columns), -1, np.int64)
        width = len(builder.lower)
        self._curved = atoms.mask(width)
        self._side = np.zeros(width)  # 1 for a column that is kept above its atom, and -1 below
        self._lower = builder.lower.copy()
        self._lower[nonnegative] = np.maximum(self._lower[nonnegative], 0)

    def above(self, sums: Sums) -> Sums:
        """Make each sum at least what it stands for, and return it."""
        entries = sums.where(self._curved[sums.column])
        for side in (1, -1):
            columns = np.unique(entries.column[side * entries.value > 0])
            if (self._side[columns] == -side).any():
                raise NoConeForm(column=int(columns[self._side[columns] == -side][0]))
            columns = columns[self._side[columns] == 0]
            if not len(columns):
                continue
            self._side[columns] = side
            for batch, _ in self.atoms.at(self._without_norms(columns) if side > 0 else columns):
                (self._keep_above if side > 0 else self._keep_below)(batch)
        return sums

    def below(self, sums: Sums) -> Sums:
        return -self.above(-sums)

    def _without_norms(self, columns: Array) -> Array:
        """Add the cones of the Euclidean norms among the columns, and return the others."""
        norms = self.norms
        if not len(norms.columns):
            return columns
        chosen = np.isin(norms.columns, columns)
        parts = np.flatnonzero(chosen[norms.owner])
        owner = (np.cumsum(chosen) - 1)[norms.owner[parts]]
        rows = self.builder.norms(Sums.of_columns(norms.columns[chosen]), norms.parts.take(parts), owner)
        self.head_rows[chosen], self.part_rows[parts] = rows
        return np.setdiff1d(columns, norms.columns)

    def _keep_above(self, batch: Batch) -> None:
        operation = batch.operation
        own = Sums.of_columns(batch.columns)
        inner = batch.operands[0]
        if operation == "sum":
            self.builder.nonnegative(own - self.above(inner))
        elif operation == "log":
            self.builder.nonnegative(own - self._log_above(inner, batch.root) - Sums.ones(own.count) * batch.shift)
        elif operation == "product":
            self._function("exp", self._log_of_atoms(batch), own)
        elif not isinstance(operation, str):
            self._keep_above_power(batch, operation)
        elif operation == "pow" or FUNCTIONS[operation].curvature != "convex":
            raise NoConeForm(column=int(batch.root[0]))
        else:
            even = FUNCTIONS[operation].trend == "even"
            self._function(operation, self._unsigned(inner) if even else self.above(inner), own)

    def _keep_below(self, batch: Batch) -> None:
        operation = batch.operation
        own = Sums.of_columns(batch.columns)
        ones = Sums.ones(own.count)
        if operation == "sum":
            self.builder.nonnegative(self.below(batch.operands[0]) - own)
        elif operation in FUNCTIONS and FUNCTIONS[str(operation)].curvature == "concave":
            self._function(str(operation), self.below(batch.operands[0]), own - ones * batch.shift)
        elif isinstance(operation, str) or not 0 < operation < 1:
            raise NoConeForm(column=int(batch.root[0]))
        else:
            self.builder.mean_above(self.below(batch.operands[0]), ones, operation, own)

    def _keep_above_power(self, batch: Batch, exponent: float) -> None:
        own = Sums.of_columns(batch.columns)
        inner = batch.operands[0]
        ones = Sums.ones(own.count)
        if exponent % 1 == 0 and (exponent < 0 or exponent % 2 == 1):  # convex only where the base is positive
            self._require(self._facts(inner).low >= 0, batch.root)
        if exponent < 0:
            self.builder.mean_above(own, self.below(inner), 1 / (1 - exponent), ones)
        elif exponent > 1:
            base = self._unsigned(inner) if exponent % 2 == 0 else self.above(inner)
            if exponent % 2 != 0:
                self.builder.nonnegative(base)
            self.builder.mean_above(own, ones, 1 / exponent, base)
        else:  # a root is convex around a sum of powers, or of exponentials
            powers = np.nan_to_num(self._facts(inner).norm_power)
            for power in np.unique(powers).tolist():
                chosen = np.flatnonzero(powers == power)
                part = batch.only(chosen)
                if round(power * exponent, 14) < 1:
                    self._function("exp", self._log_of_atoms(part), own.take(chosen))
                    continue
                norm = self._norm_above(part.operands[0], power)
                self.builder.mean_above(own.take(chosen), ones.take(chosen), round(1 / (power * exponent), 14), norm)

    def _function(self, name: str, operand: Sums, value: Sums) -> None:
        form = FUNCTIONS[name].cones
        assert form is not None
        for kind, parts in form(operand, value, Sums.ones(value.count), lambda: self.builder.new(value.count)):
            self.builder.cones(kind, parts)

    def _unsigned(self, sums: Sums) -> Sums:
        """For a function that is least at zero: the sums themselves if affine, and else at least their size."""
        curved = sums.having(self._curved[sums.column])
        if not curved.any():
            return sums
        low, high, _ = self._facts(sums).range
        signs = np.where(low >= 0, 1.0, -1.0)
        known = ~curved | (low >= 0) | (high <= 0)
        self._require(known[sums.row] | ~self._curved[sums.column], sums.column)
        return self.above(sums * signs)

    def _facts(self, sums: Sums) -> Facts:
        """What the rules of convexity prove of each sum. A defined variable is looked through."""
        varying = sums.where(sums.column > 0)
        terms = Facts.of_variables(self._lower[varying.column], self.builder.upper[varying.column])
        for batch, places in self.atoms.at(varying.column):
            operands = [self._facts(operand) for operand in batch.operands]
            found = operands[0] if batch.operation == "sum" else facts.combine(batch.operation, operands, [])
            terms.write(places, replace(found, low=found.low + batch.shift, high=found.high + batch.shift))
        constants = sum_by(sums.row, sums.value * (sums.column == 0), sums.count)
        return facts.of_sums(constants, varying.value, varying.row, terms)

    def _log_above(self, sums: Sums, root: Array) -> Sums:
        """Affine sums that are at least the logarithms of positive combinations of log-convex atoms."""
        self._require(~sums.having((sums.value < 0) | ~(self._curved[sums.column] | (sums.column == 0))), root)
        count = len(sums.value)
        logs = Sums.ones(count) * np.log(sums.value)
        for batch, places in self.atoms.at(sums.column):
            logs += self._log_of_atoms(batch).into(places, count)
        if (sums.lengths == 1).all():
            return logs.into(sums.row, sums.count)
        total = self.builder.new(sums.count)
        shares = self.builder.new(count)
        self._function("exp", logs - total.take(sums.row), shares)
        self.builder.nonnegative(Sums.ones(sums.count) - shares.into(sums.row, sums.count))
        return total

    def _log_of_atoms(self, batch: Batch) -> Sums:
        operation = batch.operation
        inner = batch.operands[0]
        if operation == "exp":
            return self.above(inner)
        if operation == "sum":
            return self._log_above(inner, batch.root)
        if operation == "product":
            return self._log_above(inner, batch.root) + self._log_above(batch.operands[1], batch.root)
        if isinstance(operation, str):
            raise NoConeForm(column=int(batch.root[0]))
        if operation > 0:
            return self._log_above(inner, batch.root) * operation
        self._require((self._facts(inner).low >= 0) | (operation % 1 != 0), batch.root)
        logs = self.builder.new(inner.count)
        self._function("log", self.below(inner), logs)
        return logs * operation

    def _norm_above(self, sums: Sums, power: float) -> Sums:
        """New variables that are at least sums ** (1 / power), where each sum is that power of a norm."""
        count = len(sums.value)
        roots = Sums.ones(count).where(sums.column == 0)
        for batch, places in self.atoms.at(sums.column):
            inner = batch.operands[0]
            curved = inner.having(self._curved[inner.column])
            roots += inner.where(~curved[inner.row]).into(places, count)
            if curved.any():
                exponent = 1.0 if isinstance(batch.operation, str) else batch.operation
                nested = self._norm_above(inner.take(np.flatnonzero(curved)), power / exponent)
                roots += nested.into(places[curved], count)
        roots *= sums.value ** (1 / power)
        norm = self.builder.new(sums.count)
        if power == 2:
            self.builder.norms(norm, roots, sums.row)
            return norm
        shares = self.builder.new(count)
        self.builder.mean_above(shares, norm.take(sums.row), 1 / power, roots)
        self.builder.nonnegative(norm - shares.into(sums.row, sums.count))
        return norm

    @staticmethod
    def _require(holds: Array, columns: Array) -> None:
        if not holds.all():
            raise NoConeForm(column=int(columns[np.argmin(holds)]))


def kinks_of(part_rows: Array, head_rows: Array, owner: Array, duals: Array) -> Array:
    """The slope of each norm in each of its parts, from the duals of its cone; NaN if it has none."""
    padded = join([duals, [np.nan]])
    weight = padded[head_rows][owner]
    return np.where(weight <= 0, 0, -padded[part_rows] / np.where(weight <= 0, 1, weight))
