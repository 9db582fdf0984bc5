"""What `Gaussian` and `Moments` share: a mean, a covariance, and the ellipsoids that they span."""

from typing import Any

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.caching import cached, read_only
from polysuperset.engine.distributions.atoms import Atoms
from polysuperset.engine.distributions.base import OnSupport
from polysuperset.engine.distributions.pieces import Pieces, transformed
from polysuperset.engine.distributions.reformulation import Reformulation
from polysuperset.engine.distributions.support import Extension, Support
from polysuperset.engine.sets import Ellipsoid, UncertaintySet, as_set
from polysuperset.engine.sets.arguments import center_and_matrix
from polysuperset.engine.sets.labels import leading, order_of
from polysuperset.errors import InputError


class MeanAndCovariance(OnSupport):
    """u = mean + factor @ z, where z has mean 0 and the identity as its covariance."""

    def __init__(self, mean: Any, covariance: Any, support: Any) -> None:
        owner = type(self).__name__
        mean, covariance, labels = center_and_matrix(owner, "mean", mean, "covariance", covariance)
        support = None if support is None else as_set(support)
        self.given_labels = leading(support and support.given_labels, labels)
        places = order_of(labels, self.given_labels, f"{owner}: mean")
        self.mean = read_only(mean[places])
        self.covariance = read_only(covariance[places][:, places])
        self.dim = len(self.mean)
        try:
            self._ellipsoids = {1.0: Ellipsoid(self.mean, shape=self.covariance)}
        except InputError as fault:
            raise InputError(str(fault).replace("Ellipsoid: shape", f"{owner}: covariance")) from None
        self.support = Support(owner, support, self.mean[None])
        if not self.allows(self.mean):
            raise InputError(
                f"{owner}: the mean lies outside the support, so no distribution has it. Widen the support."
            )
        self.is_diffuse = self.support.is_everything
        self.partly_labelled = self.labels is not None and (self.support.goes_by_position or labels is None)

    @cached
    def factor(self) -> Array:
        """dim by rank, with factor @ factor.T equal to the covariance."""
        found = self._ellipsoids[1.0].ellipsoid
        assert found is not None
        return found[1]

    def within(self, deviations: float) -> UncertaintySet:
        """The points within so many standard deviations of the mean."""
        if deviations not in self._ellipsoids:
            self._ellipsoids[deviations] = Ellipsoid(self.mean, shape=deviations**2 * self.covariance)
        return self._ellipsoids[deviations]

    @cached
    def region(self) -> UncertaintySet:
        if self.support.is_everything:
            return self.within(1.0)
        return self.support.bounded_part(np.sqrt(self.covariance.diagonal()))

    @property
    def member(self) -> Atoms:
        """All of the mass at the mean, by Jensen's inequality."""
        return Atoms.at(self.mean)

    def extend(self, program: Reformulation, rows: Pieces) -> Extension:
        """On a whole subspace, an affine row is bounded only if it is constant."""
        if not self.support.is_everything:
            return super().extend(program, rows)
        along = transformed(self.factor.T, rows.slopes).merged(tolerances.ROUNDED_SUM)
        chosen = np.flatnonzero(along.lengths)
        program.require(along.take(chosen), equal=True)
        return Extension(owners=chosen // max(self.factor.shape[1], 1))
