"""A set's constraints as CasADi formulas over a finite box, for a global search."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from polysuperset.engine import limits, tolerances
from polysuperset.engine.algebra.symbolic import times
from polysuperset.engine.arrays import Array, ReadOnly, join
from polysuperset.engine.geometry.bounding import enclose
from polysuperset.engine.geometry.cone_form import ConeForm
from polysuperset.engine.geometry.cones import Cone, runs
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.general import SolverFactory
from polysuperset.engine.geometry.propagation import first_box, simplified
from polysuperset.errors import InputError

Formula = tuple[ca.SX, bool | Array]  # rows that are at most zero, or where True, equal to zero


@dataclass(frozen=True, eq=False)
class SetAlgebra(ReadOnly):
    """u is in the set if some y = (u, auxiliary variables) lies between `lower` and `upper`, which are finite, and
    function(y) is zero in the `equal` rows and at most zero in the others."""

    function: ca.Function
    equal: Array
    lower: Array
    upper: Array
    exact: bool  # False if the formulas describe only a set around this one


def write_algebra(constraints: Constraints, box: tuple[Array, Array], solver: SolverFactory) -> SetAlgebra:
    """`box` bounds u. The cones' auxiliary variables join y. If they cannot be bounded, their cones are left out."""
    constraints = simplified(constraints)
    try:
        return _write(_boxed(constraints.lifted(), box, solver), exact=True)
    except (InputError, limits.SubsolverError):
        cones = tuple(form for form in constraints.cones if not form.auxiliaries)
        return _write(replace(_boxed(constraints, box, solver), cones=cones), exact=False)


def _boxed(constraints: Constraints, box: tuple[Array, Array], solver: SolverFactory) -> Constraints:
    """With a finite box around all of y."""
    free = np.full(constraints.width - constraints.dim, np.inf)
    known = replace(
        constraints,
        box_lower=np.maximum(constraints.box_lower, join([box[0], -free])),
        box_upper=np.minimum(constraints.box_upper, join([box[1], free])),
    )
    lower, upper = first_box(known)
    if not np.isfinite(upper - lower).all():
        chart = enclose(known, solver)[1]
        lower, upper = chart.lower, chart.upper
    return replace(constraints, box_lower=lower, box_upper=upper)


def _write(constraints: Constraints, exact: bool) -> SetAlgebra:
    y = ca.SX.sym("y", constraints.width)
    formulas, equal = formulas_of(constraints, y)
    # A matrix of more than two rows is described only by its minors of two.
    large_matrix = any(
        cone.kind == "semidefinite" and cone.order > 2 for own in constraints.cones for cone in own.cones
    )
    return SetAlgebra(
        function=ca.Function("set", [y], [formulas]),
        equal=equal,
        lower=constraints.box_lower,
        upper=constraints.box_upper,
        exact=exact and not large_matrix and not constraints.separators,
    )


def formulas_of(constraints: Constraints, y: ca.SX) -> tuple[ca.SX, Array]:
    """The rows, the quadrics, the functions and the cones as expressions that are at most zero; and which are zero."""
    rows = constraints.rows
    formulas: list[Formula] = [(times(rows.normals, y) - rows.offsets, rows.equal)] if len(rows) else []
    formulas += [(part.symbolic(y), part.equal) for part in constraints.curved_parts]
    formulas += [formula for form in constraints.cones for formula in _form_formulas(form, y)]
    equal = join([np.full(part.numel(), equal) for part, equal in formulas], bool)
    return ca.densify(ca.vertcat(ca.SX(0, 1), *(part for part, _ in formulas))), equal


def _form_formulas(form: ConeForm, y: ca.SX) -> list[Formula]:
    entries = (times(form.matrix, y) + form.offset).elements()
    formulas: list[Formula] = []
    for cone, span in runs(form.cones):
        for first in range(span.start, span.stop, cone.size):
            rows = _cone_formulas(cone, entries[first : first + cone.size])
            formulas.append((ca.vertcat(*rows), cone.kind == "zero"))
    return formulas


def _cone_formulas(cone: Cone, s: list[ca.SX]) -> list[ca.SX]:
    if cone.kind in ("zero", "nonnegative") or cone.size == 1:
        return [-entry for entry in s]
    if cone.kind == "second_order":
        squares = ca.sumsqr(ca.vertcat(*s[1:]))
        if s[0].is_constant() and float(s[0]) > 0:
            return [squares / s[0] ** 2 - 1]
        return [-s[0], squares - s[0] ** 2]
    if cone.kind == "exponential":
        if s[1].is_constant() and float(s[1]) > 0:
            return [s[1] * ca.exp(s[0] / s[1]) - s[2]]
        y = s[1] + tolerances.ENTROPY_SHIFT
        return [-s[1], -s[2], s[0] + y * ca.log(y) - y * ca.log(s[2] + tolerances.ENTROPY_SHIFT)]
    if cone.kind == "power":
        assert cone.parameter is not None
        mean = s[0] ** cone.parameter * s[1] ** (1 - cone.parameter)
        return [-s[0], -s[1], s[2] - mean, -s[2] - mean]
    places = list(zip(*np.tril_indices(cone.order)))
    diagonal = [entry for entry, (i, j) in zip(s, places) if i == j]
    minors = [entry**2 / 2 - diagonal[i] * diagonal[j] for entry, (i, j) in zip(s, places) if i != j]
    return [-entry for entry in diagonal] + minors
