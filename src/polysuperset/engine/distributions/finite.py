"""Scenarios with probabilities: one vector of them, or a set of such vectors."""

from collections.abc import Sequence

import numpy as np

from polysuperset.engine.algebra.terms import STRIDE
from polysuperset.engine.arrays import Array
from polysuperset.engine.caching import cached
from polysuperset.engine.cones.sums import Sums
from polysuperset.engine.distributions.atoms import Atoms
from polysuperset.engine.distributions.base import Distribution, Risk, normalized
from polysuperset.engine.distributions.pieces import Pieces, repeated, total, zeros
from polysuperset.engine.distributions.reformulation import Reformulation, Solution
from polysuperset.engine.sets import Scenarios, UncertaintySet
from polysuperset.engine.sets.labels import Labels


class Finite(Distribution):
    """What `Scenarios(points, probabilities)` stands for. Each vector in a set of probabilities must add up to 1."""

    def __init__(self, points: Array, probabilities: Array | UncertaintySet, labels: Labels = None) -> None:
        self.points = points
        self.probabilities = probabilities
        self.given_labels = labels
        self.dim = points.shape[1]

    def __repr__(self) -> str:
        return f"Scenarios(dim={self.dim})"

    @cached
    def region(self) -> UncertaintySet:
        return Scenarios(self.points)

    @property
    def member(self) -> Atoms:
        given = self.probabilities
        if isinstance(given, UncertaintySet):
            given = normalized(given.support(np.zeros(given.dim)))
        return Atoms(points=self.points, probabilities=given)

    def risk(self, program: Reformulation, terms: Sequence[Pieces], level: float) -> Risk:
        losses = [largest_at(program, term, self.points) for term in terms]
        return self.risk_of_outcomes(program, sum(losses[1:], losses[0]), level)

    def risk_of_outcomes(self, program: Reformulation, losses: Sums, level: float) -> Risk:
        """The worst CVaR of a loss that is given for each scenario."""
        threshold = program.variables(1) if level else zeros(1)
        given = self.probabilities
        is_set = isinstance(given, UncertaintySet)
        # A variable stands for a loss that is not linear, so that it is seen to stay convex under a set's weights.
        if level or (is_set and not (program.is_linear and (losses.column < STRIDE).all())):
            excess = program.variables(losses.count, lower=0 if level else -np.inf)
            program.require(losses - repeated(threshold, losses.count) - excess)
            losses = excess * (1 / (1 - level))
        if not isinstance(given, UncertaintySet):
            return Risk(value=threshold + total(losses * given), worst=lambda solution: self.member)
        value = program.variables(1)
        row = program.require(threshold + program.over(given, losses) - value)

        def worst(solution: Solution) -> Atoms:
            return Atoms(points=self.points, probabilities=normalized(solution.worst(row, given)[0]))

        return Risk(value=value, worst=worst)


def largest_at(program: Reformulation, pieces: Pieces, points: Array) -> Sums:
    """For each point, an expression that is at least every piece there."""
    if pieces.count == 1:
        return pieces.at(points)
    heights = program.variables(len(points))
    program.require(pieces.at(points) - heights.take(np.repeat(np.arange(len(points)), pieces.count)))
    return heights
