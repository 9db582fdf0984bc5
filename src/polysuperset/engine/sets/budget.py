"""The budget of Bertsimas and Sim (2004), with a deviation that may differ above and below the centre."""

import itertools
import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, join, matrix
from polysuperset.engine.caching import read_only
from polysuperset.engine.geometry.affine_map import AffineMap, axis_map
from polysuperset.engine.geometry.cone_form import SupportForm
from polysuperset.engine.geometry.cones import Cone
from polysuperset.engine.geometry.constraints import Constraints
from polysuperset.engine.geometry.normalized import NormalizedSet
from polysuperset.engine.geometry.parts import LinearRows
from polysuperset.engine.geometry.unit_sets import cube
from polysuperset.engine.sets.arguments import all_alike, at_least, vectors
from polysuperset.engine.sets.base import UncertaintySet
from polysuperset.engine.sets.roots import bisect
from polysuperset.errors import InputError

LEAST_RATE = 1e-6  # an exponential law this flat is uniform, and its formulas still have digits


class Budget(UncertaintySet):
    """center + deviation * z, with abs(z) <= 1 and sum(abs(z)) <= gamma. Where z < 0, `down` stands for `deviation`.

    Its support value is h @ center plus the gamma largest of the gains max(deviation * h, -down * h).

    Args:
        center: The nominal values: a list, an array, a dict or a Series.
        deviation: How far each parameter may move from its centre, or one number for all. A zero fixes it.
        gamma: How many parameters may move all the way at once. It need not be a whole number.
        down: How far each may move below its centre, where that differs. 0 makes the set one-sided.

    >>> demand = Budget([10, 10, 10], deviation=4, gamma=1.5, down=0)
    >>> demand.support([3, 2, -5]).tolist()
    [14.0, 12.0, 10.0]
    """

    def __init__(self, center: ArrayLike, deviation: ArrayLike, gamma: float, down: ArrayLike | None = None) -> None:
        below = deviation if down is None else down
        (self.center, self.deviation, self.down), self.labels = vectors(
            "Budget", center=center, deviation=deviation, down=below
        )
        for name, moves in (("deviation", self.deviation), ("down", self.down)):
            if moves.min() < 0:
                raise InputError(f"Budget: entry {moves.argmin()} of {name} is negative. Each must be zero or more.")
        self.gamma = at_least("Budget", "gamma", gamma, 0, infinite=True)
        self.dim = len(self.center)

    def as_affine_map(self) -> AffineMap:
        """A gamma below 1 only shortens the moves."""
        up, down = min(self.gamma, 1) * self.deviation, min(self.gamma, 1) * self.down
        radii = (up + down) / 2
        skew = tuple(((down - up)[radii > 0] / (up + down)[radii > 0]).tolist()) if (up != down).any() else ()
        return axis_map(self.center + (up - down) / 2, radii, lambda size: budget(size, max(self.gamma, 1.0), skew))

    def as_constraints(self) -> Constraints:
        return Budget.as_affine_map(self).constraints()

    def marginal(self, coordinates: Array) -> "Budget":
        own = {name: vars(self)[name][coordinates] for name in ("center", "deviation", "down")}
        return Budget._of_checked(len(coordinates), gamma=self.gamma, **own)

    @property
    def exchangeable(self) -> bool:
        return all_alike(self.center, self.deviation, self.down)

    def _stated_center(self) -> Array:
        return self.center

    def _scaled(self, center: Array, factor: float) -> "Budget":
        return Budget(center, factor * self.deviation, self.gamma, factor * self.down)

    def _extent(self) -> tuple[Array, Array]:
        return self.center - min(self.gamma, 1) * self.down, self.center + min(self.gamma, 1) * self.deviation

    def _details(self) -> dict[str, Any]:
        return {"gamma": self.gamma}


class UnitBudget(NormalizedSet):
    """v = (z, t), with -(1 + origin) t <= z - origin <= (1 - origin) t, t <= 1 and sum(t) <= gamma.

    The auxiliary t is the share of its move that each z uses; without it the set would take 2^size rows.
    Here 1 <= gamma < size.
    """

    def __init__(self, origin: Array, gamma: float) -> None:
        self.origin = read_only(origin)
        self.gamma = gamma
        self.symmetric = not origin.any()
        self._size = len(origin)
        self._up, self._down = 1 - origin, 1 + origin
        share = gamma / self._size / 2
        super().__init__(2 * self._size, join([origin * (1 - share), np.full(self._size, share)]))

    def _constraints(self) -> Constraints:
        size = self._size
        own = np.arange(size)
        rows = join([own, own, size + own, size + own, np.full(size, 2 * size)], int)
        columns = join([own, size + own, own, size + own, size + own], int)
        values = join([np.ones(size), -self._up, -np.ones(size), -self._down, np.ones(size)])
        table = matrix(values[values != 0], rows[values != 0], columns[values != 0], (2 * size + 1, self.dim))
        return Constraints.of(
            self.dim,
            bounds=(-np.inf, np.repeat([np.inf, 1 if self.gamma > 1 else np.inf], size)),
            implied=(np.repeat([-1, 0], size), 1),
            rows=[LinearRows.of(table, join([self.origin, -self.origin, [self.gamma]]))],
        )

    @property
    def needs_cuts(self) -> bool:
        return False

    def holds(self, points: Array, slack: float) -> Array:
        """The test of `constraints`, without the time that it takes to build them."""
        z, t = points[:, : self._size], points[:, self._size :]
        within = (z - self.origin <= self._up * t + slack) & (self.origin - z <= self._down * t + slack)
        return (within & (t <= 1 + slack)).all(axis=1) & (t.sum(axis=1) <= self.gamma + slack)

    def _moves(self, rising: Array) -> Array:
        """The whole move of each z, upward or downward."""
        return np.where(rising, self._up, -self._down)

    def support(self, directions: Array) -> tuple[Array, Array]:
        """Spend the budget on the coordinates that gain most."""
        on_z, on_t = directions[:, : self._size], directions[:, self._size :]
        moves = self._moves(on_z > 0) * (on_z != 0)
        gains = on_z * moves + on_t
        t = np.zeros(gains.shape)
        shares = np.clip(self.gamma - np.arange(self._size), 0, 1)
        np.put_along_axis(t, np.argsort(-gains, axis=1, kind="stable"), shares[None], axis=1)
        t *= gains > 0
        return np.hstack([self.origin + moves * t, t]), on_z @ self.origin + (gains * t).sum(axis=1)

    def _nearest(self, points: Array, weights: Array) -> tuple[Array, Array]:
        """Shrink each share by price / (weight * move)^2, at the price that just meets the budget."""
        z = points[:, : self._size]
        square = weights[:, : self._size] ** 2
        moves = self._moves(z > self.origin)
        wanted = np.divide(z - self.origin, moves, out=np.zeros(z.shape), where=moves != 0)
        stiffness = square * np.where(moves != 0, moves, 1) ** 2

        def shares(price: Array) -> Array:
            return np.clip(wanted - price[:, None] / stiffness, 0, 1)

        free = np.zeros(len(z))
        highest = (stiffness * wanted).max(axis=1) * (shares(free).sum(axis=1) > self.gamma)
        t = shares(bisect(lambda price: shares(price).sum(axis=1) > self.gamma, free, highest, steps=90)[1])
        nearest = self.origin + moves * t
        moved = np.abs(z - nearest).max(axis=1, keepdims=True) > tolerances.SET_ROUNDING
        return np.hstack([nearest, t]), np.hstack([square * (z - nearest) * moved, 0 * t])

    def _support_form(self) -> SupportForm:
        """The least gamma * price + sum(y), with price, y >= 0 and price + y >= each gain. For gamma = 1, y = 0."""
        size = self._size
        extras = 1 + size if self.gamma > 1 else 1
        rows = np.arange(2 * size)
        own = rows % size
        height = 2 * size + extras
        values = join([-self._up, self._down, -np.ones(2 * size)])
        on_direction = matrix(values, np.tile(rows, 2), np.append(own, size + own), (height, self.dim))
        on_direction.eliminate_zeros()
        covered = rows if self.gamma > 1 else rows[:0]
        places = join([rows, covered, np.arange(2 * size, height)], int)
        columns = join([0 * rows, 1 + own[covered], np.arange(extras)], int)
        return SupportForm(
            cost=join([[self.gamma], np.ones(extras - 1)]),
            offset=join([self.origin, np.zeros(size)]),
            on_direction=on_direction,
            on_extra=matrix(np.ones(len(places)), places, columns, (height, extras)),
            cones=(Cone("nonnegative", height),),
        )

    def span(self) -> None:
        return None

    def coordinate_projection(self, count: int) -> NormalizedSet | None:
        return budget(count, self.gamma) if self.symmetric else None

    def with_auxiliaries(self, points: Array) -> Array:
        """Points that are barely outside are shrunk into the budget, which is quicker than projecting them."""
        away = np.clip(points[:, : self._size], -1, 1) - self.origin
        moves = self._moves(away > 0)
        t = np.divide(away, moves, out=np.zeros(away.shape), where=moves != 0)
        t /= np.maximum(t.sum(axis=1, keepdims=True) / self.gamma, 1)
        return np.hstack([self.origin + moves * t, t])

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Uniform. Each share comes from an exponential law that spends about the budget; rejection evens that out."""
        share = self.gamma / self._size
        ends = (np.array([LEAST_RATE]), np.array([1 / share]))
        rate = bisect(lambda rate: 1 / rate - np.exp(-rate) / -np.expm1(-rate) > share, *ends)[0][0]
        kept = [np.zeros((0, self._size))]
        while sum(map(len, kept)) < count:
            batch = min(20 * count + 100, 1 + 1_000_000 // self._size)
            t = -np.log1p(rng.uniform(size=(batch, self._size)) * np.expm1(-rate)) / rate
            spare = self.gamma - t.sum(axis=1)
            kept.append(t[(spare >= 0) & (rng.exponential(size=batch) >= rate * spare)])
        t = np.vstack(kept)[:count]
        return np.hstack([self.origin + t * self._moves(rng.uniform(-1, 1, t.shape) > self.origin), t])

    def vertices(self, most: int) -> Array | None:
        """The points that spend the whole budget; and if some z moves only one way, those with fewer whole moves."""
        whole = math.floor(self.gamma)
        options = [[move for move in pair if move] for pair in zip((-self._down).tolist(), self._up.tolist())]
        patterns = [np.ones(count) for count in range(whole + 1 if min(map(len, options)) == 1 else 0)]
        if whole < self.gamma:
            patterns += [np.where(np.arange(whole + 1) == k, self.gamma - whole, 1) for k in range(whole + 1)]
        elif not patterns:
            patterns = [np.ones(whole)]
        ways = np.eye(1, whole + 2)[0]  # ways[k] counts the choices of k moves
        for own in options:
            ways[1:] = np.minimum(ways[1:] + len(own) * ways[:-1], most + 1)
        if sum(ways[len(pattern)] for pattern in patterns) > most:
            return None
        corners = []
        for pattern in patterns:
            for places in itertools.combinations(range(self._size), len(pattern)):
                for moves in itertools.product(*(options[place] for place in places)):
                    corners.append(np.zeros(self.dim))
                    corners[-1].reshape(2, -1)[:, list(places)] = pattern * moves, pattern
        return np.array(corners) + join([self.origin, np.zeros(self._size)])


@lru_cache(maxsize=4096)
def budget(size: int, gamma: float, origin: tuple[float, ...] = ()) -> NormalizedSet:
    """For gamma of 1 or more. The origin is zero unless it is given."""
    return UnitBudget(np.array(origin or np.zeros(size)), gamma) if gamma < size else cube(size)
