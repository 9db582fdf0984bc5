"""Check what users give to a set's constructor, and take a read-only copy of it."""

import math
from typing import Any

import numpy as np

from polysuperset.engine.arrays import Array
from polysuperset.engine.caching import read_only
from polysuperset.engine.sets.labels import Labels, labelled_table, labelled_vector, leading, order_of
from polysuperset.errors import InputError

PROBABILITY_SUM = 1e-6  # probabilities typed to six digits add up to 1 within this


def numbers(owner: str, name: str, values: Any, ndim: int = 1, infinite: bool = False) -> Array:
    """A vector, for which a matrix is read row by row; or with ndim=2, a matrix."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        array = np.array(values, dtype=float, ndmin=ndim)
    except (TypeError, ValueError):
        raise InputError(f"{owner}: {name} must be real numbers, in a list or an array.") from None
    if not array.size or (ndim == 2 and array.ndim != 2):
        wanted = "a list of numbers" if ndim == 1 else "a matrix"
        raise InputError(f"{owner}: {name} has shape {array.shape}. It must be {wanted}, and not empty.")
    if not np.isfinite(array).all():
        if np.isnan(array).any():
            raise InputError(f"{owner}: {name} contains a NaN. Correct the data.")
        if not infinite:
            raise InputError(f"{owner}: {name} contains an infinity, and a set must not be unbounded. Make it finite.")
    return read_only(array if array.ndim == ndim else array.ravel())


def vectors(owner: str, infinite: bool = False, **arguments: Any) -> tuple[list[Array], Labels]:
    """Vectors of one length and one order, and their labels. A single number serves for all coordinates."""
    given = {name: labelled_vector(values) for name, values in arguments.items()}
    labels = leading(*(own for _, own in given.values()))
    read = {
        name: numbers(owner, name, values, infinite=infinite)[order_of(own, labels, f"{owner}: {name}")]
        for name, (values, own) in given.items()
    }
    sizes = {name: len(read[name]) for name, (values, _) in given.items() if np.ndim(values)}
    shapes = {name: np.shape(values) for name, (values, own) in given.items() if np.ndim(values) > 1}
    for word, measures in (("shape", shapes), ("dimension", sizes)):
        if len(set(measures.values())) > 1:
            listed = " but ".join(f"{name} has {word} {measure}" for name, measure in measures.items())
            raise InputError(f"{owner}: {listed}. Make them agree.")
    size = max(sizes.values(), default=1)
    return [read_only(vector if len(vector) == size else np.repeat(vector, size)) for vector in read.values()], labels


def table(owner: str, name: str, values: Any) -> tuple[Array, Labels]:
    """A matrix with a column for each coordinate, and the columns' labels. A flat list is one column."""
    entries, _, labels = labelled_table(values)
    rows = numbers(owner, name, entries, ndim=2)
    return rows.T if np.ndim(entries) == 1 else rows, labels


def center_and_matrix(owner: str, center_name: str, center: Any, name: str, square: Any) -> tuple[Array, Array, Labels]:
    """A vector and a square matrix over the same coordinates, such as a mean and a covariance, and their labels."""
    values, own = labelled_vector(center)
    entries, rows, columns = labelled_table(square)
    labels = leading(own, columns, rows)
    middle = numbers(owner, center_name, values)
    matrix = numbers(owner, name, entries, ndim=2)
    dim = len(middle)
    if matrix.shape != (dim, dim):
        raise InputError(f"{owner}: {center_name} has dimension {dim}, so {name} must be {dim} by {dim}.")
    # A side with no labels of its own runs as the other side does.
    down, across = (
        order_of(leading(*sides), labels, f"{owner}: {name}") for sides in ((rows, columns), (columns, rows))
    )
    middle = middle[order_of(own, labels, f"{owner}: {center_name}")]
    return read_only(middle), read_only(matrix[down][:, across]), labels


def probability_vector(owner: str, values: Any) -> tuple[Array, Labels]:
    [given], labels = vectors(owner, probabilities=values)
    if given.min() < 0:
        raise InputError(f"{owner}: probability {given.argmin()} is negative. Each must be zero or more.")
    if abs(given.sum() - 1) > PROBABILITY_SUM * len(given):
        raise InputError(f"{owner}: the probabilities add up to {given.sum():g}. Divide them by their sum.")
    return read_only(given / given.sum()), labels


def all_alike(*data: Array) -> bool:
    """Whether each array, whose last axis runs over the coordinates, is the same in all of them."""
    return all((array == array[..., :1]).all() for array in data)


def bounds(owner: str, lower: Any, upper: Any, infinite: bool) -> tuple[Array, Array, Labels]:
    (low, high), labels = vectors(owner, infinite, lower=lower, upper=upper)
    for k in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf)):
        raise InputError(
            f"{owner} is empty: in coordinate {k}, lower is {low[k]:g} and upper is {high[k]:g}. Swap them."
        )
    return low, high, labels


def center_and_spread(owner: str, center: Any, name: str, spread: Any) -> tuple[Array, Array, Labels]:
    """A centre, and how far each coordinate may move from it."""
    (middle, widths), labels = vectors(owner, False, center=center, **{name: spread})
    if widths.min() < 0:
        raise InputError(f"{owner}: entry {widths.argmin()} of {name} is negative. Each must be zero or more.")
    return middle, widths, labels


def at_least(owner: str, name: str, value: Any, least: float, infinite: bool = False) -> float:
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not real or not value >= least or (value == math.inf and not infinite):
        raise InputError(
            f"{owner}: {name} must be a {'' if infinite else 'finite '}number, {least:g} or more, not {value!r}."
        )
    return float(value)


def whole_number(owner: str, name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        wanted = "a positive integer" if least else "an integer, 0 or more"
        raise InputError(f"{owner}: {name} must be {wanted}, not {value!r}.")
    return int(value)
