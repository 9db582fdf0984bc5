"""Tell a distribution from a set, among what a user lists in `uncertainty`."""

from typing import Any

import numpy as np

from polysuperset.engine.distributions.base import Distribution, OnSupport
from polysuperset.engine.distributions.finite import Finite
from polysuperset.engine.distributions.wasserstein import Wasserstein
from polysuperset.engine.sets import UncertaintySet, as_set
from polysuperset.errors import InputError

PROBABILITY_SLACK = 1e-6  # by which a vector in a set of probabilities may miss the simplex


def as_distribution(given: Any) -> Distribution | None:
    """None if `given` is an ordinary set."""
    if isinstance(given, Wasserstein) and given.finite is not None and not given.support.is_stated:
        return given.finite
    if isinstance(given, Distribution):
        return given.afresh() if isinstance(given, OnSupport) else given
    probabilities = getattr(given, "probabilities", None)
    if probabilities is None or not isinstance(given, UncertaintySet) or as_set(given).points is None:
        return None
    if isinstance(probabilities, UncertaintySet):
        probabilities = as_set(probabilities)
        _check_probabilities(probabilities)
    return Finite(np.asarray(given.points), probabilities, given.given_labels)


def _check_probabilities(region: UncertaintySet) -> None:
    """Every vector in the set must be a distribution."""
    if not region.convex:
        raise InputError(
            f"Scenarios: the set of probabilities {region!r} is not known to be convex. Give a convex one."
        )
    advice = "Intersect it with the probability vectors: p >= 0 and sum(p) == 1, as a Polytope."
    ones = np.ones(region.dim)
    for total in (region.support(ones).sum(), region.support(-ones).sum()):
        if abs(total - 1) > PROBABILITY_SLACK * region.dim:
            raise InputError(f"Scenarios: the probabilities in {region!r} can add up to {total:g}, not 1. {advice}")
    for k in np.flatnonzero(region.bounding_box().lower < -PROBABILITY_SLACK).tolist():
        if region.support(-np.eye(1, region.dim, k)[0])[k] < -PROBABILITY_SLACK:
            raise InputError(f"Scenarios: probability {k} can be negative in {region!r}. {advice}")
