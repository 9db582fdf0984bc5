"""Bound a convex function Q at every vertex of a set, from its values at far fewer points.

Under a budget, a vertex v differs from the nominal point c in at most K coordinates. Split those K places into groups,
let s[g] be the share of the places in group g, and let d[g] be that group's part of v - c. Then

    v = sum of s[g] (c + d[g] / s[g]),    and so    Q(v) <= sum of s[g] Q(c + d[g] / s[g]),

by Jensen's inequality. These *pieces* lie outside the set, but many vertices share each: the 142,506 ways to choose 5
of 30 stores are made of 435 pairs and 4,060 triples. Only a vertex whose bound is too high needs a program of its own.
"""

import math

import numpy as np
import scipy.sparse as sp

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, Matrix, matrix
from polysuperset.engine.separation.recourse.certificates import VertexDecisions
from polysuperset.engine.separation.recourse.programs import Response, WarmStage

MOST_PLACES = 64  # a vertex that differs in more shares its pieces with few others
TRIES = 12  # ways to form groups of one size. Once their pieces are known, each costs next to nothing.
WORTHWHILE = 0.75  # halves that leave more than this share of all vertices open are not tried again
KEY_RANGE = 2.0**46  # sums of MOST_PLACES whole numbers below this are exact
BATCH = 500  # pieces


class VertexCover:
    """Each vertex as a convex combination of points at which the second stage has been solved."""

    def __init__(self, vertices: Array, solver: WarmStage) -> None:
        self._vertices = vertices
        self._solver = solver
        self._bounds = np.full(len(vertices), math.inf)  # on Q; minus infinity once the vertex itself is solved
        self._points: list[Array] = []
        self._decisions: list[Matrix] = []
        self._values = np.zeros(0)  # of Q at the points
        self._uses: Array = np.zeros((len(vertices), 1), np.int64)  # the numbers of each vertex's points
        self._shares: Array = np.zeros((len(vertices), 1))

    def open(self, target: float) -> Array:
        """The numbers of the unsolved vertices at which Q may exceed the target, the likeliest first."""
        numbers = np.flatnonzero(self._bounds > target)
        return numbers[np.argsort(-self._bounds[numbers], kind="stable")]

    def solve(self, numbers: Array) -> list[Response]:
        """The second stage at some vertices. One at which it is infeasible stays open."""
        solver, points = self._solver, self._vertices[numbers]
        y = solver.decisions(points)
        responses = [
            solver.at(u) if math.isnan(value) else Response(u=u, y=own, value=value, shortfall=0.0)
            for u, own, value in zip(points, y, solver.stage.values(points, y).tolist())
        ]
        self._uses[numbers, 0] = self._add(points, np.array([own.y for own in responses]))
        self._shares[numbers] = np.eye(1, self._shares.shape[1])
        self._bounds[numbers] = [math.inf if own.shortfall else -math.inf for own in responses]
        return responses

    def split(self, target: float, rng: np.random.Generator) -> None:
        """Try groups of two places, and then ever larger ones, for as long as pieces are fewer than open vertices."""
        center, columns, deviations = _deviations(self._vertices)
        places = columns.shape[1]
        if not 2 <= places <= MOST_PLACES:
            return
        spread = np.ptp(self._vertices[:: 1 + len(columns) // BATCH], axis=0)
        marks = deviations * (rng.uniform(0.5, 1, len(center)) / np.where(spread > 0, spread, 1))[columns]
        marks = np.round(marks * (KEY_RANGE / abs(marks).max()))  # their sum over a group identifies its piece
        counts = sorted({max(2, math.ceil(places / size)) for size in range(2, places + 1)})
        self._uses, self._shares = (np.pad(own, ((0, 0), (0, counts[-1] - 1))) for own in (self._uses, self._shares))
        known: dict[float, int] = {}
        for count in np.repeat(counts[::-1], TRIES).tolist():
            numbers = np.flatnonzero(self._bounds > target)
            groups = rng.permutation(places)[:, None] % count == np.arange(count)
            shares = groups.mean(axis=0)
            keys = marks[numbers] @ groups + groups.sum(axis=0)
            distinct, first, which = np.unique(keys.ravel(), return_index=True, return_inverse=True)
            new = np.flatnonzero([key not in known for key in distinct.tolist()])
            if len(new) >= len(numbers) / 2:
                return
            new = new[np.lexsort(np.divmod(first[new], count))]  # neighbours in the list are a few pivots apart
            for batch in np.split(new, range(BATCH, len(new), BATCH)) if len(new) else ():
                vertex, group = numbers[first[batch] // count], first[batch] % count
                points = np.tile(center, (len(batch), 1))
                moves = deviations[vertex] * groups.T[group] / shares[group, None]
                np.add.at(points, (np.arange(len(batch))[:, None], columns[vertex]), moves)
                known.update(zip(distinct[batch].tolist(), self._add(points, self._solver.decisions(points)).tolist()))
            uses = np.array([known[key] for key in distinct.tolist()])[which].reshape(keys.shape)
            bounds = np.append(self._values, math.inf)[uses] @ shares
            better = bounds < self._bounds[numbers]
            chosen = numbers[better]
            self._bounds[chosen], self._uses[chosen, :count] = bounds[better], uses[better]
            self._shares[chosen] = np.pad(shares, (0, self._shares.shape[1] - count))
            if np.count_nonzero(self._bounds > target) > WORTHWHILE * len(self._bounds) and count == 2:
                return

    def certificate(self, part: int, most: int) -> VertexDecisions:
        """Once no vertex is open."""
        vertex, place = np.nonzero(self._shares)
        shape = (len(self._vertices), len(self._values))
        return VertexDecisions(
            part=part,
            most=most,
            weights=matrix(self._shares[vertex, place], vertex, self._uses[vertex, place], shape),
            points=np.vstack(self._points),
            decisions=tuple(self._decisions),
        )

    def _add(self, points: Array, decisions: Array) -> Array:
        """Keep the points that have a decision. Return their numbers, and -1 for the others."""
        kept = ~np.isnan(decisions).any(axis=1)
        numbers = np.where(kept, len(self._values) + np.cumsum(kept) - 1, -1)
        self._points.append(points[kept])
        self._decisions.append(sp.csr_array(decisions[kept]))
        self._values = np.append(self._values, self._solver.stage.values(points[kept], decisions[kept]))
        return numbers


def _deviations(vertices: Array) -> tuple[Array, Array, Array]:
    """The median point; and a row for each vertex, padded with zeros, of where it differs from that and by how much."""
    sample = np.sort(vertices[:: 1 + len(vertices) // BATCH], axis=0)
    center = sample[len(sample) // 2]
    moves = vertices - center
    vertex, column = np.nonzero(abs(moves) > tolerances.EXACT_CANCELLATION * abs(sample).max(axis=0))
    counts = np.bincount(vertex, minlength=len(vertices))
    place = np.arange(len(vertex)) - (np.cumsum(counts) - counts)[vertex]
    columns, deviations = np.zeros((len(vertices), counts.max()), np.int64), np.zeros((len(vertices), counts.max()))
    columns[vertex, place], deviations[vertex, place] = column, moves[vertex, column]
    return center, columns, deviations
