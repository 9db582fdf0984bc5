"""From a solver's point to a checked one: separate, and let the gate check the certificates."""

from polysuperset.engine import gate
from polysuperset.engine.arrays import Array
from polysuperset.engine.gate import CheckedPoint
from polysuperset.engine.model.model import Model
from polysuperset.engine.separation.interface import Separator
from polysuperset.engine.separation.search.separator import NonlinearSeparator


def certify(model: Model, x: Array, *, every_row: bool = False, separator: Separator | None = None) -> CheckedPoint:
    """Check x, after rounding its integers and moving it into its bounds.

    A `separator` of the caller's may know where the worst cases were before. That can save time, and nothing else.
    A row that holds on its set's whole bounding box gets no worst case, unless `every_row` is asked for.
    """
    point = gate.check_point(model, x, every_row=every_row)
    if model.affine.all() or not point.holds[model.affine].all():
        return point
    return gate.check_separation(model, point, (separator or NonlinearSeparator(model=model)).separate(point.x))
