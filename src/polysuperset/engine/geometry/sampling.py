"""Points spread through a set that has no formula for drawing them."""

from collections.abc import Callable

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array

MOST_PAIRS = 200  # of support points, each of which may cost a solve
STEPS = 12
TRIES = 5  # for each step, on ever shorter segments


def opposite_directions(dim: int, rng: np.random.Generator) -> Array:
    """Random directions, followed by their opposites."""
    directions = rng.normal(size=(min(dim + 30, MOST_PAIRS), dim))
    return np.vstack([directions, -directions])


def walk(
    support: Callable[[Array], tuple[Array, Array]],
    holds: Callable[[Array, float], Array],
    dim: int,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Start from mixtures of support points, and take hit-and-run steps, which tend to the uniform distribution.

    Each step runs along the difference of two support points, so it stays in the plane of a flat set and suits a
    thin one. Where membership cannot be tested without a solver, no step is taken and the mixtures are the sample.
    """
    rim = support(opposite_directions(dim, rng))[0]
    weights = rng.dirichlet(np.full(3, 0.7), count)
    points = sum(weight[:, None] * rim[rng.integers(len(rim), size=count)] for weight in weights.T)
    points = np.reshape(points, (count, dim))
    walkers = np.flatnonzero(holds(points, tolerances.SET_NEARLY_INSIDE))
    for _ in range(STEPS if len(walkers) else 0):
        ends = rng.integers(len(rim), size=(2, count))
        along = rim[ends[0]] - rim[ends[1]]
        low = -rng.uniform(0, 2, count)
        high = low + 2
        waiting = walkers
        for _ in range(TRIES):
            step = rng.uniform(low[waiting], high[waiting])
            trial = points[waiting] + step[:, None] * along[waiting]
            inside = holds(trial, tolerances.SET_NEARLY_INSIDE)
            points[waiting[inside]] = trial[inside]
            low[waiting] = np.where(step < 0, step, low[waiting])
            high[waiting] = np.where(step > 0, step, high[waiting])
            waiting = waiting[~inside]
    return points
