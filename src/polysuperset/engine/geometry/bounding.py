"""Find a box that fits a set's constraints, and with it the set's affine map.

Bound propagation gives a proven box for most sets. A solver is asked only where that box is open, or far too large to
work in, and its answers are certified like any other support value.
"""

from dataclasses import replace

import numpy as np

from polysuperset.engine import limits, tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.geometry.affine_map import AffineMap
from polysuperset.engine.geometry.balancing import natural_units
from polysuperset.engine.geometry.cone_form import Substitution, intersection
from polysuperset.engine.geometry.constraints import Constraints, Defect
from polysuperset.engine.geometry.general import GeneralSet, NoOptimum, SolverFactory, find_inner_point
from polysuperset.engine.geometry.propagation import first_box, simplified
from polysuperset.engine.geometry.rescaling import SEARCH_RADIUS, Chart, Rescaled
from polysuperset.engine.geometry.unit_sets import cube

BOX_CENTER_MARGIN = 1e-7  # a computed box grows by this share of its distance from zero, as the rows' rounding does
BOX_SMALL_WIDTH = 0.05  # a set narrower than this along a diagonal is worth a tighter box
BOX_SMALL_STEP = (0.02, 1e-4)  # the same along an axis, in few dimensions and in many, where a box costs more
BOX_LOOSE_RADIUS = 10.0  # an ellipsoid this much larger than the box says nothing of how well the box fits

MOST_ZOOMS = 3
MOST_RESCALINGS = 6
FEW_DIMENSIONS = 10  # up to here, two solves for each coordinate are cheap


def enclose(given: Constraints, solver: SolverFactory) -> tuple[AffineMap, Chart]:
    """The affine map of the convex constraints alone, and a finite box around all variables, auxiliary ones included.

    Raises `Defect` if they leave the set empty or unbounded.
    """
    stated = simplified(replace(given, functions=tuple(function for function in given.functions if function.convex)))
    lower, upper = first_box(stated)
    if not np.isfinite(upper - lower).all():
        lower, upper = _close_box(stated, lower, upper, solver)
    # Propagation can be loose through cones, and fixed cuts start from the box.
    loose = stated.width <= FEW_DIMENSIONS and _has_general_cones(stated)
    for zoom in range(MOST_ZOOMS + 1):
        chart = Chart.of(lower, upper, stated.leaders)
        rescaled = Rescaled(stated, chart)
        constraints = rescaled.constraints
        if not constraints.dim:
            _check_single_point(constraints, solver)
        if not constraints.dim or (constraints.is_polytope and not len(constraints.rows)):
            return chart.affine_map(cube(constraints.dim), stated.dim), chart
        inner_point = find_inner_point(constraints, solver)
        rescaled.constraints = _thickened(constraints, inner_point) or constraints
        normalized = GeneralSet(rescaled, inner_point, solver)
        thin = rescaled.constraints is not constraints
        if zoom == MOST_ZOOMS or not (thin or loose or _looks_small(normalized)):
            break
        try:
            low, high = _extents(normalized, chart, np.ones(normalized.dim, bool))
        except limits.SubsolverError:  # the box is proven already, and is only loose
            break
        lower, upper = np.maximum(lower, low), np.minimum(upper, high)
        loose = thin  # these are then the extents of a thickened set
    if thin and any(function.cones for function in stated.functions):  # with no interior, the conic dual has no optimum
        functions = tuple(replace(function, cones=None) for function in stated.functions)
        return enclose(replace(stated, functions=functions, box_lower=lower, box_upper=upper), solver)
    return chart.affine_map(normalized, stated.dim), chart


def _has_general_cones(constraints: Constraints) -> bool:
    return not all(form.is_matrix_inequality for form in constraints.cones)


def _close_box(stated: Constraints, lower: Array, upper: Array, solver: SolverFactory) -> tuple[Array, Array]:
    """Find the missing bounds with a solver.

    With an open box, a support value is proven only for the points within `SEARCH_RADIUS`. If those stay clear of that
    radius, a convex set has no others. If they do not, or are all tiny, the search starts again in units that fit.
    """
    origin = np.zeros(stated.width)
    unit = natural_units(stated.cone_form) if stated.cones else np.ones(stated.width)
    for attempt in range(MOST_RESCALINGS):
        chart = Chart.of(lower, upper, stated.leaders, origin, unit)
        rescaled = Rescaled(stated, chart)
        constraints = rescaled.constraints
        normalized = GeneralSet(rescaled, find_inner_point(constraints, solver), solver)
        is_open = np.isinf(constraints.box_upper - constraints.box_lower)
        low, high = _extents(normalized, chart, is_open | (normalized.dim <= FEW_DIMENSIONS))
        low = np.maximum(lower, low)
        high = np.minimum(upper, high)
        farthest = np.maximum(high - chart.center, chart.center - low)
        too_far = (farthest >= SEARCH_RADIUS * chart.scale)[chart.leaders].any()
        tiny = (np.maximum(-low, high) * SEARCH_RADIUS < chart.scale)[chart.leaders[is_open]].all()
        if not too_far and not (tiny and attempt < MOST_ZOOMS):
            return low, high
        origin = (low + high) / 2
        unit = (high - low) / 2
    raise limits.SubsolverError("its extent kept growing as the units were changed")


def _extents(normalized: GeneralSet, chart: Chart, wanted: Array) -> tuple[Array, Array]:
    """Bounds on the variables from the support values along the `wanted` axes, with a margin."""
    values = np.array([-normalized.constraints.box_lower, normalized.constraints.box_upper])
    axes = np.eye(normalized.dim)[wanted]
    try:
        values[:, wanted] = normalized.support(np.vstack([-axes, axes]))[1].reshape(2, -1)
    except NoOptimum as ending:
        if ending.direction is None:
            raise Defect.empty() from None
        variable = chart.leaders[abs(ending.direction).argmax()]
        raise Defect(f"is unbounded in coordinate {variable}. Intersect it with a Box or an Ellipsoid.") from None
    values += tolerances.BOX_MARGIN * (1 + np.abs(values))
    low, high = chart(-values[0]), chart(values[1])
    return low - BOX_CENTER_MARGIN * abs(low), high + BOX_CENTER_MARGIN * abs(high)


def _check_single_point(constraints: Constraints, solver: SolverFactory) -> None:
    """Every variable is fixed. Raise `Defect` unless the constraints that are left hold there."""
    nowhere = np.zeros(0)
    if any(separate(nowhere)[1] < -tolerances.SET_ROUNDING for separate in constraints.separators):
        raise Defect.empty()
    if not constraints.cones:
        return
    form = intersection(constraints.cones)
    if form.auxiliaries:  # give the solver one coordinate, which nothing uses
        padded = form.substituted(Substitution(nowhere, nowhere, np.zeros(0, int), 1))
        find_inner_point(Constraints.of(1, bounds=(-1, 1), cones=(padded,)), solver)
    elif not form.holds(nowhere[None], tolerances.SET_EMPTY_BY)[0]:
        raise Defect.empty()


def _thickened(constraints: Constraints, inner_point: Array) -> Constraints | None:
    """Solvers need points with g < 0. If there may be none, loosen g by a hair, which each zoom makes finer."""
    if not constraints.has_all_tangents:
        return None
    excess = [function.values(inner_point[None])[0] + tolerances.SET_THICKENING for function in constraints.functions]
    if not any((own > 0).any() for own in excess):
        return None
    pairs = zip(constraints.functions, excess)
    return replace(constraints, functions=tuple(g.adjusted(allowances=np.maximum(own, 0)) for g, own in pairs))


def _looks_small(normalized: GeneralSet) -> bool:
    """Whether the set fills so little of the cube that a tighter box is worth two solves for each coordinate."""
    constraints = normalized.constraints
    ellipsoid = constraints.upright_ellipsoid
    fitted = ellipsoid is not None and ellipsoid[2].min() < BOX_LOOSE_RADIUS
    if constraints.is_polytope or (fitted and not _has_general_cones(constraints)):
        return False
    if constraints.cones:
        direction = np.random.default_rng(0).choice([-1.0, 1.0], normalized.dim)
        return bool(normalized.support(np.array([direction, -direction]))[1].sum() < BOX_SMALL_WIDTH)
    steps = BOX_SMALL_STEP[normalized.dim > 3 * FEW_DIMENSIONS] * np.eye(normalized.dim)
    forward = constraints.curved_values(np.clip(normalized.inner_point + steps, -1, 1)).max(axis=1, initial=0)
    backward = constraints.curved_values(np.clip(normalized.inner_point - steps, -1, 1)).max(axis=1, initial=0)
    return bool((np.minimum(forward, backward) > 0).any())
