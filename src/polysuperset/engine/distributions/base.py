"""What every distribution answers, and the measure of risk."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from polysuperset.engine.arrays import Array
from polysuperset.engine.caching import restore
from polysuperset.engine.cones.sums import Sums
from polysuperset.engine.distributions.atoms import Atoms
from polysuperset.engine.distributions.pieces import Pieces, as_one_maximum, repeated
from polysuperset.engine.distributions.reformulation import Reformulation, Solution
from polysuperset.engine.distributions.support import Extension, Support
from polysuperset.engine.sets import UncertaintySet, as_set
from polysuperset.engine.sets.labels import Labels
from polysuperset.errors import InputError


@dataclass(frozen=True)
class CVaR:
    """The conditional value at risk: the mean of the objective over its worst 1 - `level` of outcomes.

    The worst outcomes are the high ones if the model minimizes, and the low ones if it maximizes.

    Args:
        level: at least 0 and below 1. 0.95 averages the worst 5%, and 0 gives the expected value.

    Example:
        ps.solve(m, [(m.returns, ps.Wasserstein(history, 0.01))], objective=ps.CVaR(0.95))
    """

    level: float

    def __post_init__(self) -> None:
        if isinstance(self.level, bool) or not isinstance(self.level, numbers.Real) or not 0 <= self.level < 1:
            raise InputError(
                f"CVaR: level must be at least 0 and below 1, not {self.level!r}. For the worst 5%, use 0.95."
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class Risk:
    """An expression in a reformulation's variables that is never below a worst expected value or CVaR."""

    value: Sums
    worst: Callable[[Solution], Atoms]  # a distribution of the ambiguity set; the worst one, unless approximated
    approximation: str = ""  # a clause that says why the least value may be above the truth; empty if it is exact


class Distribution:
    """A distribution of some parameters, or an ambiguity set of them. It goes in `uncertainty` where a set would.

    A subclass gives `region`, `member`, and `expectation`.
    """

    dim: int
    given_labels: Labels = None  # these three are as for a set
    partly_labelled = False
    exchangeable = False
    most_pieces = math.inf  # of one maximum, up to which `expectation` is worth its size
    is_diffuse = False  # some member gives no probability to a hyperplane, unless that holds all of `region`

    def __setattr__(self, name: str, value: object) -> None:
        """Its checks and all that follows from its data are done once, so changed data would be ignored in silence."""
        if name in vars(self):
            raise InputError(f"{type(self).__name__}: its {name} cannot be changed. Build a new one with that value.")
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore(self, state)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim})"

    def __and__(self, other: object) -> NoReturn:
        raise InputError(f"{self!r} is a distribution, and only sets can be intersected. Pass the set as its support=.")

    @property
    def labels(self) -> Labels:
        return None if isinstance(self.given_labels, range) else self.given_labels

    @property
    def region(self) -> UncertaintySet:
        """The support, or a bounded part of it that has the same affine hull."""
        raise NotImplementedError

    @property
    def member(self) -> Atoms:
        """A distribution under which no convex loss has a higher risk than its worst."""
        raise NotImplementedError

    @property
    def is_bounded(self) -> bool:
        """Whether `region` is the whole support."""
        return True

    @property
    def extent(self) -> tuple[Array, Array]:
        """The lower and upper ends of a box around the support. They may be infinite."""
        box = self.region.bounding_box()
        return box.lower, box.upper

    def allows(self, point: Array) -> bool:
        """Whether a point is in an unbounded support."""
        return True

    def extend(self, program: Reformulation, rows: Pieces) -> Extension:
        """Carry rows that are to be at most 0 from `region` to all of an unbounded support."""
        raise NotImplementedError

    def quantile_region(self, level: float) -> UncertaintySet | None:
        """A set over which an affine row holds exactly if it holds with probability `level`; None if there is none."""
        return None

    def at_quantile(self, slopes: Array, level: float) -> Atoms:
        """What decides a row with these slopes, if there is a `quantile_region`."""
        raise NotImplementedError

    def expectation(self, program: Reformulation, pieces: Pieces) -> Risk:
        """The worst expected value of the largest piece, exactly."""
        raise NotImplementedError

    def risk(self, program: Reformulation, terms: Sequence[Pieces], level: float) -> Risk:
        """The worst CVaR of a sum of terms, each the largest of its pieces. At level 0, the worst expected value."""
        if math.prod(term.count for term in terms) <= self.most_pieces:
            return self.expectation(program, with_tail(program, as_one_maximum(terms), level))
        parts = [self.expectation(program, with_tail(program, term, level)) for term in terms]  # both are subadditive
        return Risk(
            value=sum((part.value for part in parts[1:]), parts[0].value),
            worst=parts[-1].worst,
            approximation="each maximum in the sum has its own worst distribution",
        )


class OnSupport(Distribution):
    """One whose parameters range over a convex set, which may be unbounded."""

    support: Support

    def on(self, support: UncertaintySet) -> "OnSupport":
        """The same data on another support."""
        raise NotImplementedError

    def afresh(self) -> "OnSupport":
        """The same distribution, with a user's own support read again, since its data may have changed."""
        support = as_set(self.support.region)
        if support is self.support.region:
            return self
        fresh = self.on(support)
        vars(fresh).update(given_labels=self.given_labels, partly_labelled=self.partly_labelled)
        return fresh

    @property
    def is_bounded(self) -> bool:
        return self.support.is_bounded

    @property
    def extent(self) -> tuple[Array, Array]:
        return self.support.extent

    def allows(self, point: Array) -> bool:
        return not len(self.support.outside(point[None]))

    def extend(self, program: Reformulation, rows: Pieces) -> Extension:
        return self.support.extend(program, rows)


def with_tail(program: Reformulation, pieces: Pieces, level: float) -> Pieces:
    """Pieces whose least expected maximum is the CVaR of the given ones.

    CVaR(loss) is the least, over t, of the expected value of max(t, t + (loss - t) / (1 - level)).
    """
    if not level:
        return pieces
    threshold = Pieces.constant(program.variables(1), pieces.dim)
    shift = Pieces.constant(repeated(threshold.offsets, pieces.count) * (-level / (1 - level)), pieces.dim)
    return Pieces.stacked([threshold, pieces * (1 / (1 - level)) + shift])


def normalized(weights: Array) -> Array:
    """Multipliers as probabilities along the last axis. Where all of them vanish, the first takes everything."""
    weights = np.maximum(weights, 0)
    weights[..., 0] += ~weights.any(axis=-1)
    return weights / weights.sum(axis=-1, keepdims=True)
