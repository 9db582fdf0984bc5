"""A point that was checked with some variables fixed, as a point of the model in which they are free."""

from dataclasses import replace

import numpy as np

from polysuperset.engine.arrays import Array
from polysuperset.engine.gate.points import check_point
from polysuperset.engine.gate.records import CheckedPoint
from polysuperset.engine.model.model import OBJECTIVE, Model


def from_restriction(model: Model, x: Array, restricted: Model, point: CheckedPoint) -> CheckedPoint:
    """`restricted` has the rows of `model`, and x is its checked `point` with the fixed values put back.

    The rows are then the same functions of the parameters, so the proofs carry over, and no search is needed.
    """
    slots = restricted.slots
    if not point.attained[restricted.affine].all():
        point = replace(point, worst=check_point(restricted, point.x, every_row=True).worst)
    values = slots.to_user(point.worst).tolist()
    starts = np.searchsorted(slots.u_row, np.arange(slots.count + 1))
    searched = dict(point.searched)
    for row in np.flatnonzero(restricted.affine & ~model.affine).tolist():
        span = slice(starts[row], starts[row + 1])
        searched[row] = dict(zip(slots.parameter[span].tolist(), values[span]))
    own = check_point(model, x)
    excess = np.where(model.affine, own.excess, point.excess)
    return replace(
        own,
        objective=float(excess[OBJECTIVE]),
        excess=excess,
        holds=np.where(model.affine, own.holds, point.holds),
        in_doubt=point.in_doubt,
        searched=searched,
        advice=point.advice,
        solver_trees=point.solver_trees,
    )
