"""What lets many rows and threads share one record: a cached property, and arrays that cannot be written to."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from polysuperset.engine.arrays import Array

Value = TypeVar("Value")


def read_only(array: Array) -> Array:
    array.flags.writeable = False
    return array


def restore(record: object, state: dict[str, Any]) -> None:
    """For `__setstate__`. NumPy's copies can be written to, and a write would not reach what the record has cached."""
    vars(record).update(state)
    for value in state.values():
        if isinstance(value, np.ndarray):
            read_only(value)


class cached(Generic[Value]):
    """As `functools.cached_property`, which in Python 3.11 holds one lock for all the instances of a class.

    That is slow, and since records are built of records, two threads could each wait for the other's lock. Here they
    may both do the work, and both get the value that was stored first.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))
