"""Sets fitted to observations, sized so that a new observation falls inside with a stated probability."""

import math
from typing import Any

import numpy as np
import pandas as pd

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.sets.box import Box
from polysuperset.engine.sets.ellipsoid import Ellipsoid
from polysuperset.engine.sets.labels import Labels, labelled_table
from polysuperset.errors import InputError

FIT_RANK = 1e-8  # observations spread less than this in some direction, beside the widest, are flat there
FIT_ROUNDING = 1e-9  # keeps a whole number of observations, or a leverage of 1, from being rounded past


def fit_ellipsoid(observations: Any, coverage: float = 0.95) -> Ellipsoid:
    """An ellipsoid shaped like the covariance. Rows are observations, and the columns label the set.

    Each row is scored against the fit to the other rows, and the radius is a quantile of those scores.
    That assumes no distribution, only that new rows are like the old ones.

    Args:
        observations: A DataFrame or an array, with a row for each observation and a column for each parameter.
        coverage: The probability with which a new row should fall inside.

    >>> rows = np.random.default_rng(0).normal([10, 20], [1, 2], (500, 2))
    >>> fitted = fit_ellipsoid(rows, coverage=0.9)
    >>> fitted.contains([11, 22]), fitted.contains([13, 20])
    (True, False)
    """
    rows, labels = _table(observations, coverage)
    n = len(rows)
    center = _mean(rows)
    deviations = rows - center
    spread = np.where(deviations.any(axis=0), deviations.std(axis=0), 1)
    left, lengths, _ = np.linalg.svd(deviations / spread, full_matrices=False)
    leverage = (left[:, lengths > FIT_RANK * lengths[0]] ** 2).sum(axis=1) * n / (n - 1)
    with np.errstate(divide="ignore"):  # Sherman-Morrison gives each squared distance with its own row left out
        scores = n * (n - 2) / (n - 1) * leverage / np.where(leverage < 1 - FIT_ROUNDING, 1 - leverage, 0)
    fitted = Ellipsoid(center, shape=_quantile(scores, coverage) * (deviations.T @ deviations) / (n - 1))
    fitted.labels = labels
    return fitted


def fit_box(observations: Any, coverage: float = 0.95) -> Box:
    """A box of so many standard deviations around the mean that all columns fall inside together at `coverage`.

    Args:
        observations: A DataFrame or an array, with a row for each observation. A DataFrame's columns label the set.
        coverage: The probability with which a new row should fall inside.

    >>> rows = np.random.default_rng(0).normal([10, 20], [1, 2], (500, 2))
    >>> fit_box(rows, coverage=0.9).upper.round().tolist()
    [12.0, 24.0]
    """
    rows, labels = _table(observations, coverage)
    n = len(rows)
    center = _mean(rows)
    squares = (rows - center) ** 2
    rest = squares.sum(axis=0) - squares * n / (n - 1)  # rounding error alone, where one row holds all of the spread
    others = np.where(rest > tolerances.SET_CANCELLATION * squares, rest, 0) / (n - 2)  # variances without each row
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = np.where(squares > 0, np.sqrt(squares / others) * n / (n - 1), 0).max(axis=1)
    half = _quantile(scores, coverage) * np.sqrt(squares.sum(axis=0) / (n - 1))
    fitted = Box(center - half, center + half)
    fitted.labels = labels
    return fitted


def _mean(rows: Array) -> Array:
    return rows[0] + (rows - rows[0]).mean(axis=0)  # exact for a constant column


def _quantile(scores: Array, coverage: float) -> float:
    score = np.sort(scores)[math.ceil(coverage * (len(scores) + 1) - FIT_ROUNDING) - 1]
    if not np.isfinite(score):
        raise InputError(
            "the observations vary too little to size a set at this coverage. Add rows, or lower coverage."
        )
    return float(score)


def _table(observations: Any, coverage: float) -> tuple[Array, Labels]:
    if not isinstance(coverage, float | int | np.floating) or not 0 < coverage < 1:
        raise InputError(f"coverage must be a fraction between 0 and 1, such as 0.95, not {coverage!r}.")
    try:
        table = pd.DataFrame(observations)
    except (TypeError, ValueError):
        raise InputError("observations must be a table with a row for each observation.") from None
    for name, column in table.items():
        if len(column) and column.dtype.kind not in "iuf":
            raise InputError(f"column {name!r} of the observations is not numeric. Keep only the parameters' columns.")
        if not np.isfinite(column.to_numpy(float, na_value=np.nan)).all():
            raise InputError(f"column {name!r} of the observations has a NaN or an infinity. Drop or fill those rows.")
    if len(table) and not table.shape[1]:
        raise InputError("the observations have no columns. Give them one for each parameter.")
    needed = max(math.ceil(coverage / (1 - coverage) - FIT_ROUNDING), table.shape[1] + 2)
    if len(table) < needed:
        raise InputError(
            f"a coverage of {coverage:g} in {table.shape[1]} columns needs at least {needed} observations, "
            f"and there are {len(table)}. Add rows, or lower coverage."
        )
    return table.to_numpy(float), labelled_table(observations)[2]
