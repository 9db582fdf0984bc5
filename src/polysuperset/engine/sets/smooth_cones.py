"""The cone form of convex formulas, by the rules that serve a model's rows, and two perspectives besides."""

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.set_function import SetFunction
from polysuperset.engine.arrays import Array, sum_by
from polysuperset.engine.cones.atoms import Atoms, Batch, take_apart
from polysuperset.engine.cones.builder import ConeBuilder, NoConeForm
from polysuperset.engine.cones.epigraphs import Epigraphs, EuclideanNorms
from polysuperset.engine.cones.squares import Factors
from polysuperset.engine.cones.sums import Sums
from polysuperset.engine.geometry.cone_form import ConeForm


def cone_form(read: SetFunction, chosen: Array, lower: Array, upper: Array) -> ConeForm | None:
    """The `chosen` entries of g(u) <= 0 as cones, which agree with them within the bounds; None if no rule applies."""
    basis = read.basis
    column_lower, column_upper = np.full(basis.size, -np.inf), np.full(basis.size, np.inf)
    column_lower[: 1 + len(lower)], column_upper[: 1 + len(lower)] = np.append(1, lower), np.append(1, upper)
    builder = ConeBuilder(column_lower, column_upper)
    with np.errstate(all="ignore"):
        batches, sizes = take_apart(builder, basis, None, abs(read.table[chosen]).max(axis=0))
        table = read.table[chosen] * sizes
        row, column = table.nonzero()
        entries = Sums(count=len(table), row=row, column=column, value=table[row, column])
        parts = Sums.of_matrix(read.norms.parts) * (1 / sizes[read.norms.columns])[read.norms.owner]
        norms = EuclideanNorms(columns=read.norms.columns * read.norms.affine, parts=parts, owner=read.norms.owner)
        try:
            entries = _without_cross_terms(builder, batches, entries)
            epigraphs = _WithPerspectives(builder, Atoms(batches=tuple(batches)), norms, np.zeros(0, np.int64))
            builder.nonnegative(-epigraphs.above(entries))
        except NoConeForm:
            return None
    nothing = Sums.ones(0)
    program = builder.build(nothing, nothing, nothing.column, basis.variable_columns).program
    if not (np.isfinite(program.matrix.data).all() and np.isfinite(program.offset).all()):
        return None
    return ConeForm(program.matrix, program.offset, tuple(program.cones), len(lower))


def _without_cross_terms(builder: ConeBuilder, batches: list[Batch], entries: Sums) -> Sums:
    """Each quadratic part that holds a product or a subtracted square becomes a sum of squares, added to `batches`."""
    if not any(batch.operation in (2, "product") for batch in batches):
        return entries
    factors = Factors(Atoms(batches=tuple(batches)), len(builder.lower))
    quadratic = factors.quadratic[entries.column]
    mixed = entries.having(quadratic & ((entries.value < 0) | factors.product[entries.column]))
    rewritten = entries.where(~(quadratic & mixed[entries.row]))
    for row in np.flatnonzero(mixed)[:, None]:
        _, squares, affine = factors.squares(builder, entries.where(quadratic).take(row), batches, either_sign=False)
        rewritten += (squares + affine).into(row, entries.count)
    return rewritten.merged()


class _WithPerspectives(Epigraphs):
    """Knows two more products: x log(x) is an exponential cone, and (sum of squares) / y a rotated second-order one."""

    def _keep_above(self, batch: Batch) -> None:
        if batch.operation == "product":
            for first, second in ((0, 1), (1, 0)):
                done = self._perspectives(batch.columns, batch.operands[first], batch.operands[second])
                batch = batch.only(np.flatnonzero(~done))
        if len(batch.columns):
            super()._keep_above(batch)

    def _perspectives(self, columns: Array, factor: Sums, other: Sums) -> Array:
        """Add the cones of those products in which `other` is weight * atom + constant, and return which they are."""
        done = np.zeros(len(columns), bool)
        terms = other.where(other.column > 0)
        terms = terms.where((terms.lengths == 1)[terms.row])
        constants = sum_by(other.row, other.value * (other.column == 0), other.count)
        for atoms, places in self.atoms.at(terms.column):
            rows, weight, inner = terms.row[places], terms.value[places], atoms.operands[0]
            own, left = Sums.of_columns(columns[rows]), factor.take(rows)
            if atoms.operation == "log":  # left = ratio * inner
                ratio = np.sign(weight) * left.largest / inner.largest
                alike = (left - inner * ratio).merged(tolerances.SET_ROUNDING).lengths == 0
                fits = np.flatnonzero(alike & ~inner.having(self._curved[inner.column]))
                entropy = (own - left * (weight * atoms.shift + constants[rows])) * (1 / (ratio * weight))
                self.builder.cones("exponential", [-entropy.take(fits), inner.take(fits), Sums.ones(len(fits))])
            elif atoms.operation == -1:
                positive = (weight > 0) & (constants[rows] == 0) & (self._facts(inner).low >= 0)
                fits = np.flatnonzero(positive & (self._facts(left).norm_power == 2))
                if len(fits):
                    norm = self._norm_above(left.take(fits), 2)
                    self.builder.mean_above((own * (1 / weight)).take(fits), self.below(inner.take(fits)), 0.5, norm)
            else:
                continue
            done[rows[fits]] = True
        return done
