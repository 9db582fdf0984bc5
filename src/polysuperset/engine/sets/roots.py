"""Many one-dimensional roots at once."""

from collections.abc import Callable

import numpy as np

from polysuperset.engine.arrays import Array


def bisect(too_low: Callable[[Array], Array], low: Array, high: Array, steps: int = 60) -> tuple[Array, Array]:
    """Narrow each interval around the place where `too_low` turns False. Callers pick the safe end."""
    for _ in range(steps):
        middle = (low + high) / 2
        rise = too_low(middle)
        low = np.where(rise, middle, low)
        high = np.where(rise, high, middle)
    return low, high
