"""From a solver's point to a checked one: separate, and let the gate check the certificates."""

import math
from dataclasses import dataclass

from polysuperset.engine import gate
from polysuperset.engine.arrays import Array
from polysuperset.engine.gate import CheckedPoint
from polysuperset.engine.model.model import Model
from polysuperset.engine.separation.search.separator import NonlinearSeparator


@dataclass(frozen=True, kw_only=True, eq=False)
class Hints:
    points: Array | None = None  # parameters that were worst before, a row each
    worth_proving: float = math.inf  # a point whose objective is seen to be worse than this is left unproven


def certify(model: Model, x: Array, *, every_row: bool = False, hints: Hints | None = None) -> CheckedPoint:
    """Check x, after rounding its integers and moving it into its bounds.

    `hints` for a search say where the worst cases may be. They can save time, and nothing else.
    A row that holds on its set's whole bounding box gets no worst case, unless `every_row` is asked for.
    """
    point = gate.check_point(model, x, every_row=every_row)
    if model.affine.all() or not point.holds[model.affine].all():
        return point
    hints = hints or Hints()
    separator = NonlinearSeparator(model=model, hints=hints.points, worth_proving=hints.worth_proving)
    return gate.check_separation(model, point, separator.separate(point.x))
