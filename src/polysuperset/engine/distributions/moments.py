"""All distributions with a given mean, and at most a given covariance."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from polysuperset.engine.arrays import Array, join, matrix
from polysuperset.engine.cones.sums import Sums
from polysuperset.engine.distributions.atoms import NEGLIGIBLE, Atoms
from polysuperset.engine.distributions.base import Risk, normalized
from polysuperset.engine.distributions.covariance import MeanAndCovariance
from polysuperset.engine.distributions.pieces import Pieces, transformed
from polysuperset.engine.distributions.reformulation import Reformulation, Solution
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.sets import Ellipsoid, UncertaintySet


class Moments(MeanAndCovariance):
    """Every distribution on the support with this mean, and with a covariance of at most this one.

    "At most" means that no combination of the parameters has a larger variance.

    Args:
        mean: a vector. The labels of a Series are matched to the parameters.
        covariance: a positive semidefinite matrix, with the variances on its diagonal.
        support: a convex set in which the parameters always lie. A Box or a Polytope may be unbounded.
            None allows every value.

    >>> Moments([100], [[20**2]], support=Box([0], [float("inf")])).dim
    1
    """

    most_pieces = 32  # each adds a row and a column to a semidefinite matrix

    def __init__(self, mean: Any, covariance: Any, support: Any = None) -> None:
        super().__init__(mean, covariance, support)

    def on(self, support: UncertaintySet) -> "Moments":
        return Moments(self.mean, self.covariance, support)

    def quantile_region(self, level: float) -> UncertaintySet | None:
        """Cantelli's inequality, which some distribution attains unless the support forbids it."""
        return self.within(math.sqrt(level / (1 - level))) if self.support.is_everything else None

    def at_quantile(self, slopes: Array, level: float) -> Atoms:
        """The two atoms that attain Cantelli's inequality."""
        away = self.within(math.sqrt(level / (1 - level))).support(slopes) - self.mean
        return Atoms(points=self.mean + np.outer([1, 1 - 1 / level], away), probabilities=np.array([1 - level, level]))

    def expectation(self, program: Reformulation, pieces: Pieces) -> Risk:
        """The worst distribution has an atom for each piece: the mean of the outcomes at which that piece is largest.

        Let atom k have probability p[k] and lie at mean + factor @ m[k] / p[k]. The expected value is linear in (p, m),
        so it is one robust row over the convex set of all (p, m) with the right moments.
        """
        count = pieces.count
        rank = self.factor.shape[1]
        if count == 1:
            return Risk(value=pieces.at(self.mean[None]), worst=lambda solution: self.member)
        above = self.support.majorants(program, pieces.slopes, np.tile(self.mean, (count, 1)))
        weights = Sums.stacked([pieces.at(self.mean[None]) + above.lifts, transformed(self.factor.T, above.slopes)])
        region, origin, table = _partial_moments(count, rank)
        value = program.variables(1)
        slopes = transformed(table.T, weights).merged()
        row = program.require(transformed(origin[None], weights) + program.over(region, slopes) - value)

        def worst(solution: Solution) -> Atoms:
            shares, moments = np.split(origin + table @ solution.worst(row, region)[0], [count])
            kept = np.flatnonzero(shares > NEGLIGIBLE)
            shares = normalized(shares[kept])
            points = self.mean + moments.reshape(count, rank)[kept] / shares[:, None] @ self.factor.T
            return self._admissible(above.inside(solution, kept, points), shares)

        return Risk(value=value, worst=worst)

    def _admissible(self, points: Array, probabilities: Array) -> Atoms:
        """Take out what a solver has left of an error in the mean, and of an excess in the covariance."""
        away = points - probabilities @ points
        standard = np.linalg.lstsq(self.factor, away.T * np.sqrt(probabilities), rcond=None)[0]
        excess = np.linalg.norm(standard, 2) if standard.size else 1.0
        points = self.mean + away / max(excess, 1.0)
        if len(self.support.outside(points, NEGLIGIBLE)):
            return self.member
        ends = self.support.ends
        return Atoms(points=points if ends is None else np.clip(points, *ends), probabilities=probabilities)


@lru_cache(maxsize=32)
def _partial_moments(count: int, rank: int) -> tuple[UncertaintySet, Array, Array]:
    """A set, and (origin, table) that map it onto the (p, m) with sum(p) = 1, sum(m) = 0 and sum(m m' / p) <= I.

    p has `count` entries, and m has `count` rows of length `rank`. For two atoms the set is a ball, which gives
    Scarf's (1958) formula. For more it needs a semidefinite cone.
    """
    others = np.vstack([np.eye(count - 1), -np.ones(count - 1)])  # the last atom makes up the sums
    table = np.zeros((count * (1 + rank), (count - 1) * (1 + rank)))
    table[:count, : count - 1] = others
    table[count:, count - 1 :] = np.kron(others, np.eye(rank))
    origin = np.append(np.full(count, 1 / count), np.zeros(count * rank))
    if count == 2:
        return Ellipsoid(np.zeros(1 + rank), radii=0.5), origin, table
    return _PartialMoments(count, rank, origin, table), origin, table


class _PartialMoments(UncertaintySet):
    """The v for which (p, m) = origin + table @ v makes [[diag(p), m], [m', I]] semidefinite."""

    def __init__(self, count: int, rank: int, origin: Array, table: Array) -> None:
        self.dim = table.shape[1]
        i, j = np.tril_indices(count + rank)
        shares, moments = np.flatnonzero((i == j) & (i < count)), np.flatnonzero((i >= count) & (j < count))
        pick = matrix(
            join([np.ones(count), np.full(count * rank, 2**0.5)]),
            join([shares, moments], int),
            join([i[shares], count + j[moments] * rank + i[moments] - count], int),
            (len(i), len(origin)),
        )
        self._cone = "semidefinite", pick @ sp.csr_array(table), pick @ origin + ((i == j) & (i >= count))
        reach = np.full((count - 1) * rank, 0.5)
        self._box = (
            np.append(np.full(count - 1, -1 / count), -reach),
            np.append(np.full(count - 1, 1 - 1 / count), reach),
        )

    def as_constraints(self) -> Constraints:
        return Constraints.of_cones(self.dim, self._cone, implied=self._box)
