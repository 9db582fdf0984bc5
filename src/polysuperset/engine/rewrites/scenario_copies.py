"""A copy of the second stage, and of some rows, for each of finitely many scenarios. That is exact for any model.

Scenarios that agree in all that a variable sees share its copy, which gives the scenario tree of several stages.

Rows that are linear in the waiting variables and affine in the parameters are copied in one batch. Only a nonlinear
term that holds either is rewritten scenario by scenario, since each copy of it is a new function.
"""

import numpy as np

from polysuperset.engine import limits
from polysuperset.engine.algebra.terms import STRIDE
from polysuperset.engine.arrays import Array
from polysuperset.engine.cones.sums import Sums
from polysuperset.engine.distributions.pieces import Pieces, zeros
from polysuperset.engine.model.second_stage import nonlinear_in
from polysuperset.engine.rewrites.random_rows import RandomRows, as_sums
from polysuperset.engine.rewrites.scenario_tree import undefined_at


class ScenarioCopies:
    """The parameters with the rising `numbers` take the values in each row of `points`."""

    def __init__(self, rewrite: RandomRows, numbers: Array, points: Array) -> None:
        self._rewrite = rewrite
        self.numbers = numbers
        self.points = points
        model = rewrite.model
        old = model.variables
        self._waiting = np.flatnonzero(model.waits)
        nodes = {sees: self._nodes(sees) for sees in set(model.waiting.values())}
        columns = []
        for k in self._waiting.tolist():
            node = nodes[model.waiting[k]] if old.components[k] is not None else np.arange(len(points))
            own = rewrite.new_columns(
                int(node.max()) + 1, old.lower[k], upper=old.upper[k], start=old.start[k], integer=old.integer[k]
            )
            columns.append(own[node])
        self.columns = np.array(columns, dtype=np.int64).reshape(len(columns), len(points)).T  # scenarios by variables
        self._copy_of = np.full(model.basis.size, -1)  # for an old column: which of the waiting variables it holds
        self._copy_of[model.basis.variable_columns[self._waiting]] = np.arange(len(self._waiting))
        self.is_fixed = np.zeros(len(rewrite.is_random), bool)
        self.is_fixed[numbers] = True
        self._rewritten = (rewrite.waiting_columns & (self._copy_of < 0)) | nonlinear_in(model, self.is_fixed)

    def _nodes(self, sees: tuple[int, ...]) -> Array:
        """A number for each scenario. It is the same for those that agree in the parameters that are seen."""
        seen = self.points[:, np.isin(self.numbers, sees)] + 0.0  # so that -0.0 has the bytes of 0.0
        known: dict[bytes, int] = {}
        return np.array([known.setdefault(row.tobytes(), len(known)) for row in seen])

    def varies(self, keys: Array) -> Array:
        """Which keys over the old basis differ from one scenario to the next."""
        columns = keys % STRIDE
        return (
            np.append(False, self.is_fixed)[keys // STRIDE] | self._rewritten[columns] | (self._copy_of[columns] >= 0)
        )

    def of(self, old: Sums) -> Sums:
        """Sums over the old basis, in every scenario. Sum k of scenario s is number s * old.count + k."""
        columns = old.column % STRIDE
        nonlinear = self._rewritten[columns]
        waiting = self._copy_of[columns] >= 0
        shared = Pieces.of(self._rewrite.renewed(old.where(~nonlinear & ~waiting)), self.numbers).at(self.points)
        return shared + self._of_variables(old.where(waiting)) + self._of_nonlinear_terms(old.where(nonlinear))

    def _of_variables(self, old: Sums) -> Sums:
        """Each entry is a waiting variable, perhaps times a parameter."""
        count = len(self.points)
        factor, column = np.divmod(old.column, STRIDE)
        is_fixed = np.append(False, self.is_fixed)[factor]
        values = np.ones((count, len(factor)))
        values[:, is_fixed] = self.points[:, np.searchsorted(self.numbers, factor[is_fixed] - 1)]
        return Sums(
            count=count * old.count,
            row=(np.arange(count)[:, None] * old.count + old.row).ravel(),
            column=(self.columns[:, self._copy_of[column]] + STRIDE * factor * ~is_fixed).ravel(),
            value=(values * old.value).ravel(),
        )

    def _of_nonlinear_terms(self, old: Sums) -> Sums:
        count = len(self.points)
        if not len(old.value):
            return zeros(count * old.count)
        builder = self._rewrite.builder
        keys, which = np.unique(old.column, return_inverse=True)
        images = []
        for point, columns in zip(self.points.tolist(), self.columns.tolist()):
            limits.current().check()
            substitution = builder.substitution(
                {k: {column: 1.0} for k, column in zip(self._waiting.tolist(), columns)},
                {number: {0: value} for number, value in zip(self.numbers.tolist(), point)},
            )
            try:
                images += [builder.table.unbundled(substitution.term(key)) for key in keys.tolist()]
            except (ValueError, OverflowError):
                raise undefined_at(self._rewrite.model, self.numbers, np.array(point)) from None
        scenario = np.arange(count)[:, None]
        terms = as_sums(images).take((scenario * len(keys) + which).ravel()) * np.tile(old.value, count)
        return terms.into((scenario * old.count + old.row).ravel(), count * old.count)
