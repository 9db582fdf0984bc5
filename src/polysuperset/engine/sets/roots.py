"""Many one-dimensional roots at once."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from polysuperset.engine.arrays import Array

MOST_STEPS = 60

Found = TypeVar("Found")


def bisect(too_low: Callable[[Array], Array], low: Array, high: Array, steps: int = 60) -> tuple[Array, Array]:
    """Narrow each interval around the place where `too_low` turns False. Callers pick the safe end."""
    for _ in range(steps):
        middle = (low + high) / 2
        rise = too_low(middle)
        low = np.where(rise, middle, low)
        high = np.where(rise, high, middle)
    return low, high


def newton(function: Callable[[Array], tuple[Array, Array, Found]], start: Array, reach: Array) -> Found:
    """Seek a root of each of some rising functions, and return what `function` found at the last trial.

    `function` gives the values, which must be zero where a root is near enough, the slopes, and what else it found.
    A step that does not halve the value is followed by bisection, or until there is a bracket, by ever longer steps.
    """
    x = start
    low: Any = -np.inf
    high = before = -low
    for _ in range(MOST_STEPS):
        value, slope, found = function(x)
        if not value.any():
            break
        low, high = np.where(value < 0, x, low), np.where(value > 0, x, high)
        step = value / slope
        trial = x - np.minimum(np.maximum(step, -reach), reach)
        useful = (low < trial) & (trial < high) & (abs(value) <= before)
        otherwise = np.where(high - low < np.inf, (low + high) / 2, x - np.sign(value) * reach)
        trial = np.where(value == 0, x, np.where(useful, trial, otherwise))
        if (trial == x).all():
            break
        x, before, reach = trial, np.where(useful, abs(value) / 2, np.inf), 2 * reach
    return found
