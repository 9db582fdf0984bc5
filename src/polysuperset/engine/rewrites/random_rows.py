"""What the rewrites of random parameters share: the model's rows as `Sums`, and the new model that they go into."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.linalg

from polysuperset.engine.algebra.terms import STRIDE, Terms
from polysuperset.engine.arrays import Array, join
from polysuperset.engine.caching import cached
from polysuperset.engine.cones.sums import Sums
from polysuperset.engine.distributions import Distribution, Gaussian
from polysuperset.engine.distributions.reformulation import Reformulation, Solution
from polysuperset.engine.model.draft import Draft
from polysuperset.engine.model.model import Model, Source
from polysuperset.engine.model.pairs import Pair, Uncertainty
from polysuperset.engine.model.second_stage import nonlinear_in, rows_using
from polysuperset.engine.rewrites.builder import Builder
from polysuperset.engine.sets import UncertaintySet


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of `solve` that speak of random parameters."""

    level: float = 0.0  # of the objective's CVaR; 0 for its expected value
    chance: Mapping[Any, float] = field(default_factory=dict)  # the entry of a constraint -> its probability
    may_branch: bool = False  # the method can take binary variables of ours

    def probabilities(self, model: Model) -> Array:
        """With which each row must hold; 0 for one that must hold everywhere."""
        if not self.chance:
            return np.zeros(len(model.sources))
        by_id = {id(entry): probability for entry, probability in self.chance.items()}
        return np.array([by_id.get(id(own.component), 0.0) if own.sign else 0.0 for own in model.sources])


@dataclass(frozen=True, kw_only=True, eq=False)
class RandomVector:
    """Some of the parameters. They are independent of all others."""

    distribution: Distribution
    numbers: Array  # in rising order


def random_vectors(uncertainty: Uncertainty) -> list[RandomVector]:
    """One for each pair with a distribution, except that all the Gaussians make one."""
    starts = uncertainty.starts
    vectors = [
        RandomVector(distribution=pair.distribution, numbers=np.arange(starts[k], starts[k + 1]))
        for k, pair in enumerate(uncertainty.pairs)
        if pair.distribution is not None
    ]
    normal = [(own.distribution, own.numbers) for own in vectors if isinstance(own.distribution, Gaussian)]
    if len(normal) < 2:
        return vectors
    joint = Gaussian(
        join([own.mean for own, _ in normal]), scipy.linalg.block_diag(*(own.covariance for own, _ in normal))
    )
    others = [own for own in vectors if not isinstance(own.distribution, Gaussian)]
    return [*others, RandomVector(distribution=joint, numbers=join([numbers for _, numbers in normal], int))]


def as_sums(expressions: Sequence[Terms]) -> Sums:
    return Sums(
        count=len(expressions),
        row=np.repeat(np.arange(len(expressions)), np.fromiter(map(len, expressions), np.int64)),
        column=np.fromiter(chain.from_iterable(expressions), np.int64),
        value=np.fromiter(chain.from_iterable(terms.values() for terms in expressions), float),
    )


def _own_pair(region: UncertaintySet) -> Pair:
    """A set of ours, with parameters that belong to no model."""
    parameters = pyo.Param(range(region.dim), mutable=True, name="auxiliary parameter")
    parameters.construct()
    return Pair(parameters=tuple(parameters[k] for k in range(region.dim)), region=region)


class Assembly:
    """A `Reformulation` whose variables and rows go into a draft, each row under the name of a `Source`."""

    def __init__(self, draft: Draft, is_linear: bool = True) -> None:
        self.draft = draft
        self.program = Reformulation(self.new_columns, int(draft.uncertainty.starts[-1]), is_linear)
        self.sources: list[Source] = []
        self.first_row = 0  # the draft's number for the reformulation's row 0

    def new_columns(self, count: int, lower: float = -np.inf, **declaration: Any) -> Array:
        places = self.draft.add_variables(count, lower=lower, **declaration)
        return np.array(self.draft.table.variable_columns[places.start : places.stop], dtype=np.int64)

    def name_rows(self, sources: Source | Sequence[Source]) -> None:
        """Name the rows that have come since the last call: each by its own source, or all as helpers of one."""
        count = self.program.count - len(self.sources)
        self.sources += [sources._replace(sign=0.0)] * count if isinstance(sources, Source) else sources
        assert len(self.sources) == self.program.count

    def write(self) -> None:
        """Add the rows and the sets to the draft, after those that it has."""
        draft = self.draft
        self.first_row = len(draft.sources)
        draft.uncertainty = Uncertainty(pairs=(*draft.uncertainty.pairs, *map(_own_pair, self.program.regions)))
        draft.sources += self.sources
        draft.equal += join(self.program.equal, bool).tolist()
        draft.nominal += [False] * self.program.count
        rows = Sums.stacked(self.program.rows)
        draft.add_entries(self.first_row + rows.row, rows.column, rows.value)

    def solution(self, model: Model, x: Array, multipliers: Array, v: Array) -> Solution:
        """From a point of the finished model, with its rows' multipliers and the worst cases at which they act."""
        slots = model.slots

        def worst(rows: Array, region: UncertaintySet) -> Array:
            numbers = self.program.parameters(region)
            place = np.full(len(model.equal), -1)
            place[self.first_row + rows] = np.arange(len(rows))
            own = (place[slots.u_row] >= 0) & (slots.parameter >= numbers[0]) & (slots.parameter <= numbers[-1])
            u = slots.to_user(slots.pull_inside(np.nan_to_num(v), place >= 0))
            points = np.tile(region.affine_map.to_user(region.affine_map.normalized.inner_point), (len(rows), 1))
            points[place[slots.u_row[own]], slots.parameter[own] - numbers[0]] = u[own]
            return points

        return Solution(psi=model.settle(x)[1], multipliers=multipliers[self.first_row :], worst=worst)


class RandomRows(Assembly):
    """The rewrite of one model. The new one keeps every variable but those that wait."""

    def __init__(self, model: Model, request: Request) -> None:
        self.builder = Builder(model, without=model.waits)
        super().__init__(self.builder, is_linear=not model.basis.blocks)
        self.model = model
        self.request = request
        self.vectors = random_vectors(model.uncertainty)
        self.is_random = model.uncertainty.is_random
        self.nonlinear_columns = nonlinear_in(model, self.is_random)
        self.waiting_columns = model.columns_using(model.waits)
        # The next four have an entry for each row.
        self.random = rows_using(model, parameters=self.is_random, columns=self.nonlinear_columns)
        self.nonlinear = rows_using(model, columns=self.nonlinear_columns)
        self.staged = rows_using(model, columns=self.waiting_columns)
        self.chance = request.probabilities(model) * (self.random | self.staged) * ~model.nominal
        may_fail = self.staged | self.nonlinear
        for vector in self.vectors if self.chance[model.equal].any() else ():
            if not vector.distribution.is_diffuse:
                may_fail |= rows_using(model, parameters=np.isin(np.arange(len(self.is_random)), vector.numbers))
        self.chance[model.equal & ~may_fail] = 0  # such an affine equality holds always, or with probability 0
        self.same = self.builder.substitution({k: {} for k in model.waiting})
        self.unbounded: set[str] = set()  # the names of the rows that were extended to an unbounded support
        self.curved: set[int] = set()  # the new columns that are nonlinear in the variables
        self.bent: set[int] = set()  # the new columns that are nonlinear in ordinary parameters

    @cached
    def old(self) -> Sums:
        """All rows, over the old basis."""
        entries = self.model.coefficients
        keys = STRIDE * (1 + entries.parameter) + entries.column
        return Sums(count=len(self.model.equal), row=entries.row, column=keys, value=entries.value)

    def rest(self, rows: Array) -> Sums:
        """Some rows over the new basis, without their waiting variables."""
        return self.renewed(self.old.take(rows))

    def renewed(self, old: Sums) -> Sums:
        keys, which = np.unique(old.column, return_inverse=True)
        images = as_sums([self.builder.table.unbundled(self.same.term(key)) for key in keys.tolist()])
        columns = images.column[self.model.varying_columns[keys % STRIDE][images.row]] % STRIDE
        self.bent.update(columns[columns > 0].tolist())
        if self.model.basis.blocks:
            columns = images.column[~self.model.curvature.columns.affine[keys % STRIDE][images.row]] % STRIDE
            self.curved.update(columns[columns > 0].tolist())
        return (images.take(which) * old.value).into(old.row, old.count)

    def is_ordinary(self, keys: Array) -> Array:
        """Which keys over the new basis depend on a parameter that is not random."""
        return np.append(False, ~self.is_random)[keys // STRIDE] | np.isin(keys % STRIDE, list(self.bent))
