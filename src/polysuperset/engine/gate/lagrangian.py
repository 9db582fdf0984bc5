"""The Lagrangian of the model as read: the rows, each at one point of its sets, added up with weights.

At any feasible point it is at most the objective. If it is convex, its tangent at x lies below it, so the least value
of that tangent within the variables' bounds is a lower bound. All of this holds for any weights of the right signs.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import (
    Array,
    Matrix,
    careful_product,
    combine_rows,
    finite,
    join,
    matrix,
    rescaled,
    sum_by,
    unsigned,
)
from polysuperset.engine.caching import cached
from polysuperset.engine.gate.records import Multipliers
from polysuperset.engine.model.model import OBJECTIVE, Model


@dataclass(frozen=True, kw_only=True, eq=False)
class Lagrangian:
    """Build it with `of`, which makes the multipliers admissible first."""

    model: Model
    multipliers: Multipliers
    psi: Array

    @classmethod
    def of(
        cls, model: Model, claim: Multipliers, objective_weight: float, before: "Lagrangian | None" = None
    ) -> "Lagrangian":
        """Parameters that are just as they were `before` are known to lie in their sets, and are left alone."""
        slots = model.slots
        x, psi = model.definitions.settle(model.basis, np.clip(claim.x, model.variables.lower, model.variables.upper))
        rows = finite(claim.rows, posinf=0, neginf=0)
        rows = np.where(model.equal, rows, np.maximum(rows, 0))
        rows[OBJECTIVE] = objective_weight
        rows[~model.affine] = 0
        along = np.zeros(slots.size)
        if claim.along.any():
            span = slots.span(model.equal & model.affine)[0]
            along = combine_rows(span @ finite(claim.along), span)
        lengths = np.sqrt(sum_by(model.norms.owner, claim.kinks**2, len(model.norms.columns)))
        worst = claim.worst
        if before is None or not np.array_equal(worst, before.multipliers.worst):
            worst = slots.pull_inside(finite(worst), (rows > 0) & ~model.equal)
        admissible = replace(
            claim,
            x=x,
            rows=rows,
            worst=worst,
            along=along,
            kinks=claim.kinks / np.maximum(lengths, 1)[model.norms.owner],
        )
        return cls(model=model, multipliers=admissible, psi=psi)

    @cached
    def parameter_weights(self) -> Array:
        """The weight of each row of `Model.uncertain`: its row's multiplier times its parameter's value."""
        slots = self.model.slots
        own = self.multipliers
        return own.rows[slots.u_row] * slots.to_user(own.worst) + slots.T @ own.along

    @cached
    def weights(self) -> Array:
        """The Lagrangian is weights @ psi."""
        model = self.model
        return combine_rows(self.multipliers.rows, model.certain) + combine_rows(
            self.parameter_weights, model.uncertain
        )

    @cached
    def strength(self) -> Array:
        """How strongly each row is weighted, whatever the sign."""
        return abs(self.multipliers.rows) + self.model.slots.per_row(abs(self.multipliers.along))

    @cached
    def swing(self) -> Array:
        """How far each weight could move, if the parameters went from their centres to the ends of their ranges."""
        model = self.model
        return combine_rows(self.strength[model.slots.u_row] * model.half_width, model.unsigned_uncertain)

    @cached
    def potential(self) -> Array:
        """The size that each weight could have, with no row cancelling another and the parameters anywhere."""
        return combine_rows(self.strength, self.model.unsigned_centered) + self.swing

    @cached
    def gross(self) -> Array:
        """The size of what was added up in each weight, and of what nudging the parameters inside their sets adds."""
        model = self.model
        slots = model.slots
        leeway = slots.unsigned_T @ (self.strength[slots.v_row] * np.maximum(1 - abs(self.multipliers.worst), 0))
        uncertain = combine_rows(abs(self.parameter_weights) + leeway, model.unsigned_uncertain)
        return combine_rows(abs(self.multipliers.rows), model.unsigned_certain) + uncertain

    @cached
    def _slopes(self) -> Array:
        return self.model.basis.slopes(self.multipliers.x)

    @cached
    def kinked(self) -> Array:
        """Which of the model's norms have their slopes given."""
        norms = self.model.norms
        return np.isfinite(sum_by(norms.owner, self.multipliers.kinks, len(norms.columns)))

    def _derivative(self, weights: Array, slopes: Array) -> Array:
        entries = self.model.basis.entries
        used = weights[entries.columns]
        return sum_by(entries.variables, np.where(used != 0, used * slopes, 0), len(self.multipliers.x))

    def _straightened(self, weights: Array, kinks: Array, parts: Matrix) -> Array:
        """Replace each norm that has a positive weight and given slopes by slopes @ parts, which is never above it."""
        norms = self.model.norms
        if not self.kinked.any():
            return weights
        moved = np.where(self.kinked, np.maximum(weights[norms.columns], 0), 0)
        weights = weights + combine_rows(moved[norms.owner] * finite(kinks), parts)
        weights[norms.columns] -= moved
        return weights

    def _through_definitions(self, weights: Array, signed: bool) -> Array:
        """Weights with the same value whose derivative by each defined variable is zero: the chain rule."""
        model = self.model
        if not len(model.definitions.variables) and not len(model.norms.columns):
            return weights
        slopes = self._slopes if signed else abs(self._slopes)
        kinks = self.multipliers.kinks if signed else np.ones(len(self.multipliers.kinks))
        parts = model.norms.parts if signed or not len(kinks) else abs(model.norms.parts)
        for variables, rows in reversed(model.definitions.batches):
            weights = self._straightened(weights, kinks, parts)
            passed_on = self._derivative(weights, slopes)[variables]
            weights = weights + combine_rows(passed_on, rows if signed else unsigned(rows))
            weights[model.basis.variable_columns[variables]] -= passed_on
        return self._straightened(weights, kinks, parts)

    @cached
    def chained(self) -> Array:
        return self._through_definitions(self.weights, signed=True)

    @cached
    def value(self) -> float:
        """Summed row by row, since a row's own terms may cancel far more than the weights show."""
        model = self.model
        own = self.multipliers
        psi = np.where((self.gross != 0) | (self.chained != 0), self.psi, 0)
        rows = own.rows @ careful_product(model.certain, psi) + self.parameter_weights @ (model.uncertain @ psi)
        if not self.kinked.any():
            return float(rows)
        return float(rows + (self.chained - self.weights) @ psi)

    @property
    def row_values(self) -> tuple[Array, Array]:
        """Each row's value at x and its parameters, and the sum of its unsigned terms."""
        model = self.model
        slots = model.slots
        u = slots.to_user(self.multipliers.worst)
        psi = finite(self.psi)
        values = model.certain @ psi + sum_by(slots.u_row, u * (model.uncertain @ psi), slots.count)
        uncertain_terms = sum_by(slots.u_row, abs(u) * (model.unsigned_uncertain @ abs(psi)), slots.count)
        return values, model.unsigned_certain @ abs(psi) + uncertain_terms

    @cached
    def gross_value(self) -> float:
        """The sum of the unsigned terms of `value`, in proportion to which the model's numbers were rounded."""
        return float(self.gross @ abs(finite(self.psi)))

    @cached
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())

    @cached
    def magnitude(self) -> float:
        """The size of the terms in `value`."""
        return float(self.potential @ abs(finite(self.psi)))

    @cached
    def gradient(self) -> Array:
        gradient = self._derivative(self.chained, self._slopes)
        gradient[self.model.definitions.variables] = 0
        return gradient

    def gradient_size(self, sizes: Array) -> Array:
        """What the gradient would be for weights of these sizes, if nothing cancelled."""
        return self._derivative(self._through_definitions(sizes, signed=False), self._unsigned_slopes)

    @cached
    def _unsigned_slopes(self) -> Array:
        return finite(abs(self._slopes))

    @cached
    def hessian(self) -> Matrix:
        hessian = self.model.basis.hessian(self.multipliers.x, self.chained)
        hessian.data[~np.isfinite(hessian.data)] = 0
        return hessian

    @cached
    def jacobian(self) -> Matrix:
        """The derivatives of psi, columns by variables, with the given slopes at the kinks."""
        basis = self.model.basis
        norms = self.model.norms
        slopes = finite(self._slopes, posinf=0, neginf=0)
        jacobian = matrix(slopes, basis.entries.columns, basis.entries.variables, (basis.size, len(basis.scale)))
        if not self.kinked.any():
            return jacobian
        smooth = np.setdiff1d(np.arange(basis.size), norms.columns[self.kinked])
        parts = rescaled(norms.parts, finite(self.multipliers.kinks), np.ones(basis.size)).tocoo()
        straighten = matrix(
            join([np.ones(len(smooth)), parts.data]),
            join([smooth, norms.columns[norms.owner[parts.row]]], int),
            join([smooth, parts.col], int),
            (basis.size, basis.size),
        )
        return sp.csr_array(straighten @ jacobian)

    @property
    def convex(self) -> bool:
        """Whether it is proven convex, or the user has vouched for that."""
        model = self.model
        if not model.basis.blocks:
            return model.convex is not False
        if model.convex is not None:
            return model.convex
        if (self.kinked & ~model.norms.affine).any():
            return False
        return model.curvature.is_convex(
            self.weights, self.potential + tolerances.ROUNDING / tolerances.FLAT * self.gross
        )
