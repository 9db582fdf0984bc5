"""Where the parameters range: start points for a search, and formulas for the sets that a row uses."""

import math
from dataclasses import dataclass
from itertools import product

import casadi as ca
import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.symbolic import Batch
from polysuperset.engine.algebra.tape import Unsupported
from polysuperset.engine.arrays import Array, join
from polysuperset.engine.caching import cached
from polysuperset.engine.geometry.region import Region
from polysuperset.engine.model.pairs import Uncertainty

SAMPLE_INSIDE = 1e-9  # of a set's width: a sample no farther outside than this counts as inside
START_POINTS = 256  # the proof finds what they miss
POINTS_ON_A_LINE = 129
FEWEST_POINTS = 16
MOST_STATE_VALUES = 10_000  # points times implicit states
BOUNDARY_POINTS = 64  # vertices or support points
MOST_LISTED = 1_000_000  # combinations of scenarios


@dataclass(frozen=True, kw_only=True, eq=False)
class Part:
    region: Region
    numbers: Array  # of its parameters

    @cached
    def is_large_box(self) -> bool:
        """Its parameters then vary independently, and a row need look only at its own."""
        if self.region.dim <= tolerances.LARGE_SET or self.region.points is not None:
            return False
        algebra = self.region.algebra()
        return algebra.exact and not len(algebra.equal)


@dataclass(frozen=True, kw_only=True, eq=False)
class Formulas:
    """y is the parameters, part after part, and then the sets' auxiliary variables. A finite set has only its box."""

    lower: Array
    upper: Array
    constraints: ca.Function  # of y: at most zero, or zero where `equal`
    equal: Array
    exact: bool  # otherwise they describe a larger set

    @cached
    def linearization(self) -> Batch:
        """The constraints, and their Jacobian row after row."""
        y = ca.SX.sym("y", len(self.lower))
        return Batch(y, self.constraints(y), ca.vec(ca.densify(ca.jacobian(self.constraints(y), y)).T))


@dataclass(frozen=True, kw_only=True, eq=False)
class Domain:
    """The product of some sets."""

    parts: tuple[Part, ...]

    @cached
    def numbers(self) -> Array:
        return join([part.numbers for part in self.parts], int)

    @cached
    def places(self) -> list[slice]:
        """Where each part's parameters are among `numbers`."""
        ends = np.cumsum([0, *(part.region.dim for part in self.parts)]).tolist()
        return [slice(begin, end) for begin, end in zip(ends, ends[1:])]

    @cached
    def has_support(self) -> bool:
        return all(part.region.convex or part.region.points is not None for part in self.parts)

    @cached
    def box(self) -> tuple[Array, Array]:
        boxes = [_box(part.region) for part in self.parts]
        return join([lower for lower, _ in boxes]), join([upper for _, upper in boxes])

    @cached
    def formulas(self) -> Formulas:
        u = ca.SX.sym("u", len(self.numbers))
        symbols = [u]
        lower = [self.box[0]]
        upper = [self.box[1]]
        constraints = [ca.SX(0, 1)]
        equal = []
        exact = True
        for part, place in zip(self.parts, self.places):
            if part.region.points is None:
                algebra = part.region.algebra()
                symbols.append(ca.SX.sym("auxiliary", len(algebra.lower) - part.region.dim))
                lower.append(algebra.lower[part.region.dim :])
                upper.append(algebra.upper[part.region.dim :])
                if len(algebra.equal):
                    constraints.append(algebra.function(ca.vertcat(u[place], symbols[-1])))
                    equal.append(algebra.equal)
                exact = exact and algebra.exact
        return Formulas(
            lower=join(lower),
            upper=join(upper),
            constraints=ca.Function("sets", [ca.vertcat(*symbols)], [ca.vertcat(*constraints)]),
            equal=join(equal, bool),
            exact=exact,
        )

    def boxes(self) -> tuple[Array, Array]:
        """Boxes over y that cover the domain, a row each: one for each choice of points of the finite sets."""
        if math.prod(len(part.region.points) for part in self.parts if part.region.points is not None) > MOST_LISTED:
            raise Unsupported
        lower = self.formulas.lower[None].copy()
        upper = self.formulas.upper[None].copy()
        for part, place in zip(self.parts, self.places):
            if (points := part.region.points) is not None:
                chosen = np.repeat(points, len(lower), axis=0)
                lower = np.tile(lower, (len(points), 1))
                upper = np.tile(upper, (len(points), 1))
                lower[:, place] = chosen
                upper[:, place] = chosen
        return lower, upper

    def support(self, direction: Array) -> Array:
        return join([part.region.exact_support(direction[place]) for part, place in zip(self.parts, self.places)])

    def support_value(self, direction: Array) -> float:
        """A proven upper bound on direction @ u."""
        total = 0.0
        for part, place in zip(self.parts, self.places):
            affine_map = part.region.affine_map
            total += direction[place] @ affine_map.center
            if affine_map.normalized.dim:
                total += affine_map.normalized.support(affine_map.direction(direction[place])[None])[1][0]
        return total

    def vertices(self, most: int) -> Array | None:
        lists: list[Array] = []
        for part in self.parts:
            found = part.region.vertices(most // math.prod(len(known) for known in lists))
            if found is None:
                return None
            lists.append(found)
        return np.array([join(choice) for choice in product(*lists)])

    def contains(self, u: Array) -> bool:
        """`u` has all of the model's parameters."""
        return all(part.region.contains(u[part.numbers], SAMPLE_INSIDE) for part in self.parts)


def _box(region: Region) -> tuple[Array, Array]:
    if region.points is not None:
        return region.points.min(axis=0), region.points.max(axis=0)
    algebra = region.algebra()
    return algebra.lower[: region.dim], algebra.upper[: region.dim]


class Space:
    """All of a model's sets. It keeps what is found of them, since they are searched at many points x."""

    def __init__(self, uncertainty: Uncertainty, implicit_states: int) -> None:
        starts = uncertainty.starts
        parts = [
            Part(region=pair.region, numbers=np.arange(starts[k], starts[k + 1]))
            for k, pair in enumerate(uncertainty.pairs)
        ]
        self.whole = Domain(parts=tuple(parts))
        self._part_of = np.repeat(np.arange(len(parts)), np.diff(starts))
        self._most_points = max(FEWEST_POINTS, MOST_STATE_VALUES // max(implicit_states, 1))
        self.nominal = uncertainty.nominal
        self.unit = np.where(uncertainty.half_width > 0, uncertainty.half_width, 1)
        self._domains: dict[tuple[bytes, bool], Domain] = {}
        self._by_numbers = {self.whole.numbers.tobytes(): self.whole}  # equal ones share their formulas

    def domain(self, used: Array, projected: bool = False) -> Domain:
        """The sets of the parameters numbered `used`. A large box is cut down to those, and with `projected`, so is
        every set whose coordinate projection has a closed form."""
        key = (used.tobytes(), projected)
        if key not in self._domains:
            parts = []
            owners = self._part_of[used]
            for number in np.unique(owners).tolist():
                part = self.whole.parts[number]
                own = np.unique(used[owners == number])
                smaller = len(own) < part.region.dim and (projected or part.is_large_box)
                region = part.region.marginal(own - part.numbers[0]) if smaller else None
                parts.append(part if region is None else Part(region=region, numbers=own))
            domain = Domain(parts=tuple(parts))
            self._domains[key] = self._by_numbers.setdefault(domain.numbers.tobytes(), domain)
        return self._domains[key]

    @cached
    def reference_points(self) -> Array:
        """The start points, the inner point, and last the parameters' current values, which may be outside the sets."""
        return np.vstack([self.start_points, self.inner_point, self.nominal])

    @cached
    def inner_point(self) -> Array:
        """The parameters' current values if they are in the sets, and otherwise some point that is."""
        return self.nominal if self.whole.contains(self.nominal) else self.start_points[-1]

    @cached
    def start_points(self) -> Array:
        """Points of the sets, a row each. Vertices and other points of the boundary come first."""
        parts = self.whole.parts
        rng = np.random.default_rng(0)
        size = min(POINTS_ON_A_LINE if len(self.nominal) == 1 else START_POINTS, self._most_points)
        per_set = [_start_points(part.region, size, rng) for part in parts]
        if len(parts) <= 1:
            return per_set[0] if parts else np.zeros((1, 0))
        size = max(size, *map(len, per_set))
        return np.hstack([own[rng.permutation(size) % len(own)] for own in per_set])


def _start_points(region: Region, size: int, rng: np.random.Generator) -> Array:
    if region.points is not None:
        return region.points
    if not region.convex:
        return region.sample(size)
    if region.dim == 1:
        ends = [region.exact_support([sign]) for sign in (-1.0, 1.0)]
        return np.vstack([*ends, np.linspace(ends[0], ends[1], size)[1:-1]])
    vertices = region.vertices(BOUNDARY_POINTS)
    if vertices is not None:  # mixtures of few vertices reach the edges and faces too
        weights = rng.dirichlet(np.full(len(vertices), 2 / len(vertices)), size)
        return np.vstack([vertices, weights @ vertices])
    affine_map = region.affine_map
    directions = rng.normal(size=(min(BOUNDARY_POINTS, size), affine_map.normalized.dim)) * (affine_map.metric > 0)
    return np.vstack([affine_map.to_user(affine_map.normalized.support(directions)[0]), region.sample(size)])
