"""The set `a & b`."""

from collections.abc import Sequence
from operator import is_

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.caching import cached, read_only
from polysuperset.engine.geometry.constraints import Constraints, combine
from polysuperset.engine.sets.base import UncertaintySet, as_set
from polysuperset.engine.sets.box import Box
from polysuperset.engine.sets.labels import leading, order_of
from polysuperset.errors import InputError


class Intersection(UncertaintySet):
    """With a finite set among the parts, it is those of its points that lie in the others: not a cut of their hull."""

    def __init__(self, parts: Sequence[UncertaintySet]) -> None:
        self._operands = list(parts)
        self.parts: list[UncertaintySet] = [
            own for part in parts for own in (part.parts if isinstance(part, Intersection) else [part])
        ]
        self.dim = self.parts[0].dim
        for part in self.parts:
            part.refuse_if_random("intersected")
        if any(part.dim != self.dim for part in self.parts):
            raise InputError(f"{self._name}: the sets differ in dimension. Intersect sets over the same parameters.")
        self.labels = leading(*(part.given_labels for part in self.parts))
        self.partly_labelled = self.labels is not None and any(
            part.partly_labelled or (part.labels is None and not part.exchangeable) for part in self.parts
        )
        # Coordinate k of the whole is coordinate order[k] of a part.
        self._orders = [np.arange(self.dim)[order_of(part.labels, self.labels, part._name)] for part in self.parts]
        if self.partly_labelled and any((order != np.arange(self.dim)).any() for order in self._orders):
            raise InputError(
                f"{self._name}: the labelled sets are in different orders, so the order of the plain one is unclear. "
                "Label it too."
            )

    @property
    def _name(self) -> str:
        return " & ".join(part._name for part in self.parts)

    @property
    def exchangeable(self) -> bool:
        return all(part.exchangeable for part in self.parts)

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.parts))

    def _afresh(self) -> UncertaintySet:
        parts = [as_set(part) for part in self._operands]
        return self if all(map(is_, parts, self._operands)) else self._labelled(Intersection(parts))

    def as_constraints(self) -> Constraints:
        return combine(self.dim, [part._constraints for part in self.parts], list(map(np.argsort, self._orders)))

    def halfspaces(self) -> tuple[Array, Array] | None:
        rows = [own for part in self.parts if (own := part.halfspaces()) is not None]
        if len(rows) < len(self.parts):
            return None
        return np.vstack([A[:, order] for (A, _), order in zip(rows, self._orders)]), np.hstack([b for _, b in rows])

    def _stated_center(self) -> Array | None:
        stated = ((part._stated_center(), order) for part, order in zip(self.parts, self._orders))
        centers = (center[order] for center, order in stated if center is not None)
        return next(filter(self.contains, centers), None)

    def _points(self) -> Array | None:
        return self._surviving_points

    @cached
    def _surviving_points(self) -> Array | None:
        lists = [
            points[:, order] for part, order in zip(self.parts, self._orders) if (points := part._points()) is not None
        ]
        if not lists:
            return None
        points = lists[0]
        for other in lists[1:]:
            points = points[
                [np.isclose(other, point, tolerances.SET_CANCELLATION, 0).all(axis=1).any() for point in points]
            ]
        others = [part for part in self.parts if part._points() is None]
        if others and len(points):
            room = np.ptp(points, axis=0) + np.abs(points).max(axis=0) / 1000  # the others need not be bounded
            around = Box(points.min(axis=0) - room, points.max(axis=0) + room)
            around.labels = self.labels
            region = Intersection([around, *others])
            points = points[[region.contains(point) for point in points]]
        if not len(points):
            raise InputError(f"{self._name} is empty: no scenario lies in all of the sets. Widen them.")
        return read_only(points)
