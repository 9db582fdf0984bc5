"""All distributions near the samples, by the type-1 Wasserstein distance.

By Mohajerin Esfahani and Kuhn (2018), the worst expected loss is the least, over a price of transport, of

    radius * price + the mean over i of the largest value of  loss(u) - price * ||u - samples[i]||  on the support.

For an affine piece and no support, that largest value is the piece at the sample if the dual norm of its slope is at
most the price, and infinite otherwise. `Support.majorants` brings every support back to this case.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from polysuperset.engine.arrays import Array, Matrix, join, matrix
from polysuperset.engine.caching import cached, read_only
from polysuperset.engine.cones.sums import Sums
from polysuperset.engine.distributions.atoms import NEGLIGIBLE, Atoms, coupled
from polysuperset.engine.distributions.base import OnSupport, Risk, normalized, with_tail
from polysuperset.engine.distributions.finite import Finite
from polysuperset.engine.distributions.pieces import (
    Pieces,
    as_one_maximum,
    repeated,
    take_vectors,
    total,
    transformed,
    zeros,
)
from polysuperset.engine.distributions.reformulation import Reformulation, Solution
from polysuperset.engine.distributions.support import Support
from polysuperset.engine.sets import NormBall, UncertaintySet, as_set
from polysuperset.engine.sets.arguments import at_least, table
from polysuperset.engine.sets.labels import leading, order_of
from polysuperset.errors import InputError

MOST_PIECES = 256  # of one maximum
MOST_ROWS = 50_000  # samples times pieces, where that allows fewer
FEW_PIECES = 16  # so many are always allowed


@dataclass(frozen=True, kw_only=True, eq=False)
class _Transport:
    """Rows that keep slopes within the price. Their multipliers say how the worst distribution moves the samples."""

    lifts: Sums  # what the support adds to each piece at each sample
    # Given the solution and the probability of each piece at each sample: probability times displacement, for each.
    moved: Callable[[Solution, Array], Array]
    inside: Callable[[Solution, Array, Array], Array]  # as in `Majorants`


class Wasserstein(OnSupport):
    """Every distribution that can be reached by moving the samples' mass a mean distance of at most `radius`.

    Args:
        samples: a row for each observation. A DataFrame's columns are matched to the parameters. A flat list holds
            the observations of one parameter.
        radius: in the parameters' own units. 0 gives the sample average.
        norm: 1, 2 or np.inf: how the distance of a move is measured.
        support: a convex set in which the parameters always lie. A Box or a Polytope may be unbounded.
            None allows every value; or, if the radius is 0, only the samples.

    >>> Wasserstein([[95, 70], [110, 85], [102, 78]], radius=3, support=Box([0, 0], [200, 200])).dim
    2
    """

    def __init__(self, samples: Any, radius: float, norm: float = 1, support: Any = None) -> None:
        rows, labels = table("Wasserstein", "samples", samples)
        support = None if support is None else as_set(support)
        self.given_labels = leading(support and support.given_labels, labels)
        self.samples = read_only(rows[:, order_of(labels, self.given_labels, "Wasserstein: samples")])
        self.dim = self.samples.shape[1]
        self.radius = at_least("Wasserstein", "radius", radius, 0)
        if not np.isscalar(norm) or isinstance(norm, bool) or norm not in (1, 2, math.inf):
            raise InputError(f"Wasserstein: norm must be 1, 2 or np.inf, not {norm!r}.")
        self.norm = float(norm)
        self.support = Support("Wasserstein", support, self.samples)
        for row in self.support.outside(self.samples):
            name = samples.index[row] if isinstance(samples, pd.DataFrame | pd.Series) else row
            raise InputError(
                f"Wasserstein: sample {name} lies outside the support. Widen the support, or drop the sample."
            )
        self.is_diffuse = self.radius > 0
        self.partly_labelled = self.labels is not None and (self.support.goes_by_position or labels is None)
        self.most_pieces = max(FEW_PIECES, min(MOST_PIECES, MOST_ROWS // len(self.samples)))

    def on(self, support: UncertaintySet) -> "Wasserstein":
        return Wasserstein(self.samples, self.radius, self.norm, support)

    @cached
    def region(self) -> UncertaintySet:
        return self.support.bounded_part(self.samples.std(axis=0) + self.radius)

    @property
    def member(self) -> Atoms:
        return Atoms(points=self.samples, probabilities=np.full(len(self.samples), 1 / len(self.samples)))

    @property
    def finite(self) -> Finite | None:
        return None if self.radius else Finite(self.samples, self.member.probabilities, self.given_labels)

    def risk(self, program: Reformulation, terms: Sequence[Pieces], level: float) -> Risk:
        if self.finite is not None:
            return self.finite.risk(program, terms, level)
        groups = _on_separate_coordinates(terms) if self._separates and not level else [list(terms)]
        if all(math.prod(term.count for term in group) <= self.most_pieces or len(group) == 1 for group in groups):
            return self._expectation(program, [with_tail(program, as_one_maximum(group), level) for group in groups])
        # As a second stage: a variable for each term, which is at least each of its pieces.
        owner = np.repeat(np.arange(len(terms)), [term.count for term in terms])
        recourse = matrix(-np.ones(len(owner)), np.arange(len(owner)), owner, (len(owner), len(terms)))
        nothing = Pieces.constant(zeros(1), self.dim)
        rows = Pieces.stacked([*terms, nothing])
        return self.risk_by_rules(
            program, rows, sp.csr_array(sp.vstack([recourse, np.ones(len(terms))])), np.zeros(len(owner), bool), level
        )

    @property
    def _separates(self) -> bool:
        """Whether each coordinate can be moved without regard to the others."""
        return (self.norm == 1 or self.dim == 1) and self.support.ends is not None

    @cached
    def _unit_ball(self) -> UncertaintySet:
        return NormBall(np.zeros(self.dim), 1.0, self.norm)

    def _expectation(self, program: Reformulation, groups: list[Pieces]) -> Risk:
        """Of the sum of the groups' largest pieces. If there are several, no two share a coordinate."""
        count = len(self.samples)
        price = program.variables(1, lower=0)
        value = price * self.radius
        parts = []
        for pieces in groups:
            if self._separates:
                transport = self._by_coordinate(program, pieces, price)
            elif self.support.is_everything:
                transport = self._by_piece(program, pieces, price)
            else:
                slopes = take_vectors(pieces.slopes, np.tile(np.arange(pieces.count), count), self.dim)
                transport = self._by_sample(program, slopes, repeated(price, count * pieces.count))
            heights = program.variables(count)
            above = heights.take(np.repeat(np.arange(count), pieces.count))
            parts.append((program.require(pieces.at(self.samples) + transport.lifts - above), transport))
            value += total(heights) * (1 / count)
        columns = [pieces.coordinates for pieces in groups] if len(groups) > 1 else None
        return Risk(value=value, worst=lambda solution: self._worst(solution, parts, columns))

    def _by_piece(self, program: Reformulation, pieces: Pieces, price: Sums) -> _Transport:
        """With no support, one bound on a piece's slope serves all samples."""
        rows = program.require(program.over(self._unit_ball, pieces.slopes) - repeated(price, pieces.count))

        def moved(solution: Solution, shares: Array) -> Array:
            whole = solution.multipliers[rows, None] * solution.worst(rows, self._unit_ball)
            return normalized(shares.T).T[:, :, None] * whole

        none = zeros(len(self.samples) * pieces.count)
        return _Transport(lifts=none, moved=moved, inside=lambda solution, chosen, points: points)

    def _by_coordinate(self, program: Reformulation, pieces: Pieces, price: Sums) -> _Transport:
        """Under the 1-norm, a coordinate goes to the end of its range if its slope is above the price, and else stays.

        The gain is the slope's excess over the price, times the room. That excess is the same for all samples, which
        spares the general counterpart's variable for each sample, piece and face.
        """
        ends = self.support.ends
        assert ends is not None
        count = len(self.samples)
        used = np.flatnonzero(pieces.slopes.lengths)
        signs = np.repeat([-1.0, 1.0], len(used))
        piece, coordinate = np.divmod(np.tile(used, 2), self.dim)
        end = np.where(signs > 0, ends[1][coordinate], ends[0][coordinate])
        finite = np.flatnonzero(np.isfinite(end))
        room = np.where(np.isfinite(end), np.maximum(signs * (end - self.samples[:, coordinate]), 0), 1)
        excess = program.variables(len(finite), lower=0)
        rows = program.require(
            pieces.slopes.take(np.tile(used, 2)) * signs - repeated(price, len(end)) - excess.into(finite, len(end))
        )
        sample, face = np.nonzero(room[:, finite])
        lifts = Sums(
            count=count * pieces.count,
            row=sample * pieces.count + piece[finite[face]],
            column=excess.column[face],
            value=room[sample, finite[face]],
        )

        def moved(solution: Solution, shares: Array) -> Array:
            amounts = normalized((shares[:, piece] * room).T).T * signs * solution.multipliers[rows]
            down, up = np.split(amounts, 2, axis=1)
            whole = np.zeros((count, pieces.count * self.dim))
            whole[:, used] = down + up
            return whole.reshape(count, pieces.count, self.dim)

        return _Transport(lifts=lifts, moved=moved, inside=lambda solution, chosen, points: np.clip(points, *ends))

    def _by_sample(self, program: Reformulation, slopes: Sums, prices: Sums) -> _Transport:
        """The general counterpart, for the same number of slopes at each sample. Each slope has its own price."""
        count = len(self.samples)
        above = self.support.majorants(
            program, slopes, np.repeat(self.samples, prices.count // count, axis=0), by_norm=True
        )
        rows = program.require(program.over(self._unit_ball, above.slopes) - prices)

        def moved(solution: Solution, shares: Array) -> Array:
            return (solution.multipliers[rows, None] * solution.worst(rows, self._unit_ball)).reshape(
                count, -1, self.dim
            )

        return _Transport(lifts=above.lifts, moved=moved, inside=above.inside)

    def risk_by_rules(self, program: Reformulation, rows: Pieces, recourse: Matrix, equal: Array, level: float) -> Risk:
        """A safe approximation for a second stage y, with rows + recourse @ y <= 0; the last row is the cost instead.

        Each sample has its own rule for y, affine in u and in the distance t from that sample. Every rule is feasible
        on the whole support.
        """
        if level:  # one more variable, for the cost's excess over a threshold
            threshold = Pieces.constant(program.variables(1), self.dim)
            others = rows.take(np.arange(rows.count - 1))
            rows = Pieces.stacked(
                [others, rows.take(np.array([rows.count - 1])) + threshold * -1, threshold * 0, threshold]
            )
            excess = np.append(np.zeros(others.count), [-1, -1, 1 / (1 - level)])[:, None]
            padded = sp.vstack([recourse, sp.csr_array((2, recourse.shape[1]))])
            recourse = sp.csr_array(sp.hstack([padded, sp.csr_array(excess)]))
            equal = np.append(equal, [False, False])
        count = len(self.samples)
        size = count * recourse.shape[1]
        values = rows.at(self.samples) + transformed(recourse, program.variables(size))
        slopes = take_vectors(rows.slopes, np.tile(np.arange(rows.count), count), self.dim)
        slopes += transformed(sp.kron(recourse, sp.eye_array(self.dim)), program.variables(size * self.dim))
        growth = transformed(recourse, program.variables(size))  # with t

        is_equal = np.tile(np.append(equal, False), count)
        tied = np.flatnonzero(is_equal)
        ties = program.require(
            Sums.stacked([values.take(tied), take_vectors(slopes, tied, self.dim), growth.take(tied)]), True
        )
        price = program.variables(1, lower=0)
        heights = program.variables(count)
        costs = np.arange(1, count + 1) * rows.count - 1
        chosen = np.flatnonzero(~is_equal)
        prices = (repeated(price, count).into(costs, values.count) - growth).take(chosen)
        transport = self._by_sample(program, take_vectors(slopes, chosen, self.dim), prices)
        numbers = np.zeros(values.count, np.int64)
        numbers[chosen] = program.require((values - heights.into(costs, values.count)).take(chosen) + transport.lifts)
        numbers[tied] = ties[: len(tied)]

        def worst(solution: Solution) -> Atoms:
            weights = solution.multipliers[numbers].reshape(count, rows.count)
            return self._moved_uphill(weights @ solution.value(rows.slopes).reshape(rows.count, self.dim))

        return Risk(
            value=price * self.radius + total(heights) * (1 / count),
            worst=worst,
            approximation="the second stage follows an affine rule for each sample",
        )

    def _moved_uphill(self, gradients: Array) -> Atoms:
        """A bad distribution, given the cost's gradient at each sample: the steepest move first, as far as they can.

        An extreme point of the support comes along with probability 0, since a second stage must be feasible there too.
        """
        count = len(self.samples)
        sizes = abs(gradients)
        if self.norm == 1:
            sizes = np.arange(self.dim) == sizes.argmax(axis=1, keepdims=True)
        directions = np.sign(gradients) * (1 if self.norm == math.inf else sizes)
        lengths = np.linalg.norm(directions, self.norm, axis=1, keepdims=True)
        directions = np.divide(directions, lengths, out=np.zeros_like(gradients), where=lengths > 0)
        room = np.minimum(self.support.room(self.samples, directions), count * self.radius) * (lengths[:, 0] > 0)
        order = np.argsort(-(gradients * directions).sum(axis=1))
        steps = np.zeros(count)
        steps[order] = np.diff(np.minimum(np.cumsum(room[order]), count * self.radius), prepend=0)
        points = np.vstack([self.samples + steps[:, None] * directions, self.region.support(gradients.sum(axis=0))])
        return Atoms(points=points, probabilities=np.append(self.member.probabilities, 0))

    def _worst(self, solution: Solution, parts: list[tuple[Array, _Transport]], columns: list[Array] | None) -> Atoms:
        """Each part moves its own `columns` of the samples. The distance is measured afresh, and kept to the radius."""
        tables = []
        for number, (rows, transport) in enumerate(parts):
            sample, points, probabilities = self._moved_samples(solution, rows, transport)
            own = points if columns is None else points[:, columns[number]]
            tables.append(Atoms(points=own if number else np.column_stack([sample, own]), probabilities=probabilities))
        joint = coupled(tables)
        origins = self.samples[joint.points[:, 0].astype(np.int64)]
        points = origins.copy()
        points[:, slice(None) if columns is None else join(columns, int)] = joint.points[:, 1:]
        distance = joint.probabilities @ np.linalg.norm(points - origins, self.norm, axis=1)
        if distance > self.radius:
            points = origins + self.radius / distance * (points - origins)
        return Atoms(points=points, probabilities=joint.probabilities)

    def _moved_samples(self, solution: Solution, rows: Array, transport: _Transport) -> tuple[Array, Array, Array]:
        """The sample, the place and the probability of each atom, from the multipliers of one group's rows."""
        count = len(self.samples)
        weight = solution.multipliers[rows].sum()
        shares = normalized(solution.multipliers[rows].reshape(count, -1))
        moved = transport.moved(solution, shares) * (count / weight if weight > 0 else 0)
        # The worst case may be a limit in which ever less mass goes ever farther. One light atom then carries it.
        piece = np.arange(shares.shape[1])
        carrier = shares.argmax(axis=0)
        light = shares < NEGLIGIBLE
        pooled = (moved * light[:, :, None]).sum(axis=0)
        moved[light] = 0
        shares[light] = 0
        escapes = np.linalg.norm(pooled, self.norm, axis=1) > NEGLIGIBLE * self.radius * count
        moved[carrier, piece] += pooled * escapes[:, None]
        shares[carrier, piece] = np.maximum(shares[carrier, piece], NEGLIGIBLE * escapes)
        shares = normalized(shares).ravel()
        kept = np.flatnonzero(shares)
        sample = kept // len(piece)
        points = self.samples[sample] + moved.reshape(-1, self.dim)[kept] / shares[kept, None]
        return sample, transport.inside(solution, kept, points), shares[kept] / count


def _on_separate_coordinates(terms: Sequence[Pieces]) -> list[list[Pieces]]:
    """The same sum, in as many groups as can be that share no coordinate. An affine term is dealt out among them."""
    kinked = [term for term in terms if term.count > 1]
    if len(kinked) < 2:
        return [list(terms)]
    dim = terms[0].dim
    used = [term.coordinates for term in kinked]
    owner = np.repeat(np.arange(len(kinked)), [len(own) for own in used])
    links = matrix(np.ones(len(owner)), owner, len(kinked) + join(used, int), (len(kinked) + dim,) * 2)
    label = connected_components(links, directed=False)[1]
    of_term, of_coordinate = label[: len(kinked)], label[len(kinked) :]
    of_coordinate[~np.isin(of_coordinate, of_term)] = of_term[0]
    groups: dict[int, list[Pieces]] = {}
    for term, own in zip(kinked, of_term.tolist()):
        groups.setdefault(own, []).append(term)
    for term in terms:
        if term.count == 1:
            for own, group in groups.items():
                slopes = term.slopes.where(of_coordinate[term.slopes.row] == own)
                group.append(Pieces(offsets=term.offsets * float(own == of_term[0]), slopes=slopes, dim=dim))
    return list(groups.values())
