"""Upper bounds on a convex set's support function, by weak duality. Nothing here calls a solver, or trusts one.

Let the set lie in a box, meet A (y, z) + b in K for some z, and lie in half-spaces N y <= d. For any multipliers
w in the dual cone of K, and l >= 0, each of its points has

    h y  <=  w b + l d + r y + s z,    where r = h + A_y' w - N' l  and  s = A_z' w.

Optimal multipliers leave in r only what the set's own bounds carry, and make s zero. Whatever else they leave is
paid for over the box, so bad multipliers give a loose bound and never a false one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import lsqr

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.intervals import Interval, greatest
from polysuperset.engine.arrays import Array, finite, rescaled, run_starts, take_rows, transposed, unsigned
from polysuperset.engine.caching import cached
from polysuperset.engine.geometry.cone_form import ConeForm, diagonal, left_product
from polysuperset.engine.geometry.cones import cone_of_row, into_dual_cones, tangent_moves
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.propagation import propagate

CANCELLED = 1e-13  # a slope in an auxiliary variable that is this small beside its terms is rounding alone
WORTH_REPAIR = 1e-11  # what auxiliary variables may add to a bound, of the box's width; a set can be far narrower
REPAIRS = 8


@dataclass(frozen=True, eq=False)
class Certificate:
    """Multipliers for one direction."""

    duals: Array  # w for the constraints' `cone_form`
    contacts: Sequence[tuple[Array, Array]] = ()  # a point, and l for the constraints' `halfspaces_at` that point


@dataclass(frozen=True, eq=False)
class Checker:
    """Checks certificates against some constraints, whose points y are known to lie between `lower` and `upper`."""

    constraints: Constraints
    lower: Array
    upper: Array

    @np.errstate(all="ignore")
    def upper_bounds(self, directions: Array, certificates: Sequence[Certificate]) -> tuple[Array, Array]:
        """For each row h of `directions`, a number that is at least h @ y throughout the set, and may be infinite; and
        how much of that number is an allowance for rounding."""
        constraints = self.constraints
        size = np.maximum(-self.lower, self.upper)
        form = constraints.cone_form
        duals = into_dual_cones(np.array([certificate.duals for certificate in certificates]), form.cones)
        bounds = self._repair(duals, abs(directions) @ (self.upper - self.lower))
        bounds += duals @ form.offset
        slopes = directions + left_product(duals, form.matrix)[:, : form.dim]  # becomes r
        pull = left_product(abs(duals), unsigned(form.matrix))[:, : form.dim]
        terms = (abs(directions) + pull) @ size + abs(duals) @ abs(form.offset)
        for k, certificate in enumerate(certificates):
            for point, weights in certificate.contacts:
                # A function is known to be convex only within the stated bounds.
                normals, offsets = constraints.halfspaces_at(np.clip(point, constraints.lower, constraints.upper))
                used = weights > 0
                slopes[k] -= weights[used] @ normals[used]
                bounds[k] += weights[used] @ offsets[used]
                terms[k] += weights[used] @ (abs(offsets) + abs(normals) @ size)[used]
        left_over = np.zeros(slopes.shape)
        np.add.at(left_over.T, constraints.leaders, slopes.T)
        rounding = finite(tolerances.ROUNDING * terms, posinf=0)
        bounds += greatest(left_over, Interval(self.lower, self.upper)).sum(axis=1) + rounding
        return np.where(np.isfinite(bounds) & np.isfinite(slopes).all(axis=1), bounds, np.inf), rounding

    @cached
    def _auxiliary_box(self) -> Interval:
        lower, upper = propagate(self.constraints.cone_form, self.lower, self.upper)
        return Interval(lower[len(self.lower) :], upper[len(self.lower) :])

    def _repair(self, duals: Array, widths: Array) -> Array:
        """Change each row of `duals` so that s is zero where it would cost much. Return the largest s z that remains,
        within the bounds that propagation proves for z. It is infinite if it needs a bound that z lacks."""
        form = self.constraints.cone_form
        if not form.auxiliaries or not (slopes := _auxiliary_slopes(form, duals)).any():
            return np.zeros(len(duals))
        box = self._auxiliary_box
        charges = greatest(slopes, box).sum(axis=1)
        for k in np.flatnonzero(charges > WORTH_REPAIR * widths).tolist():
            costly = ~(abs(slopes[k]) * box.magnitude <= WORTH_REPAIR * widths[k] / form.auxiliaries)
            repaired = _without_slopes(form, duals[k], form.dim + np.flatnonzero(costly))
            charge = greatest(_auxiliary_slopes(form, repaired[None]), box).sum()
            if charge < charges[k]:
                duals[k], charges[k] = repaired, charge
        return charges


def _auxiliary_slopes(form: ConeForm, duals: Array) -> Array:
    """s for each row of `duals`, without what the rounding of each cone's multipliers explains."""
    pull = left_product(duals, form.matrix)
    return (pull * (abs(pull) > CANCELLED * left_product(_lengths(form, duals), unsigned(form.matrix))))[:, form.dim :]


def _lengths(form: ConeForm, duals: Array) -> Array:
    """For each entry of `duals`, the norm of the entries that share its cone."""
    owner = cone_of_row(form.cones)
    return np.sqrt(np.add.reduceat(duals**2, run_starts(owner), axis=-1))[..., owner]


def _without_slopes(form: ConeForm, duals: Array, columns: Array) -> Array:
    """Nearby multipliers with s = 0 in some columns, if Newton's method along the dual cones' boundaries finds them."""
    on_columns = take_rows(transposed(form.matrix), columns)
    for _ in range(REPAIRS):
        slopes, lengths = on_columns @ duals, _lengths(form, duals)
        if (abs(slopes) <= CANCELLED / 2 * (unsigned(on_columns) @ lengths)).all():
            break
        moves = diagonal(np.sqrt(lengths)) @ tangent_moves(duals / np.where(lengths > 0, lengths, 1), form.cones)
        system = on_columns @ moves
        weights = 1 / np.maximum(unsigned(system) @ np.ones(system.shape[1]), np.finfo(float).tiny)
        scaled = rescaled(system, weights, np.ones(system.shape[1]))
        step = moves @ lsqr(scaled, -slopes * weights, atol=CANCELLED, btol=CANCELLED, conlim=0)[0]
        # A cone that would move by half its size is idle, and only the solver's barrier kept its multipliers from zero.
        idle = _lengths(form, step) > lengths / 2
        duals = into_dual_cones(np.where(idle, 0, duals + step)[None], form.cones)[0]
    return duals
