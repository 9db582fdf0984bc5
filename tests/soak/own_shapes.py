"""Our own kinds of set. Each function takes a random generator and a dimension, and returns a `Shape`."""

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

import polysuperset as ps
from soak.regions import Shape, cube_with, listed, norm_shape, stretched_ball, vertices


def box(rng, d):
    return norm_shape(lambda c, r: ps.Box(c - r, c + r), np.inf)


def ellipsoid(rng, d):
    return norm_shape(lambda c, r: ps.Ellipsoid(c, radii=r), 2)


def tilted(rng, d):
    factor = np.linalg.qr(rng.normal(size=(d, d)))[0] * rng.uniform(0.1, 1, d)
    return stretched_ball(lambda c, r: ps.Ellipsoid(c, shape=np.outer(r, r) * (factor @ factor.T)), factor)


def flat(rng, d):
    factor = np.linalg.qr(rng.normal(size=(d, d)))[0][:, : max(1, d - 1)]
    return stretched_ball(lambda c, r: ps.Ellipsoid(c, shape=np.outer(r, r) * (factor @ factor.T)), factor, solid=False)


def polytope(rng, d):
    A, b = cube_with(rng.normal(size=(3, d)), rng.uniform(0.3, 1.2, 3))
    return listed(lambda c, r: ps.Polytope(A / r, b + (A / r) @ c), vertices(A, b))


def budget_shape(build, gamma):
    def worst(g):
        return np.sort(np.abs(g))[::-1] @ np.clip(gamma - np.arange(len(g)), 0, 1)

    def conic(g):
        price = cp.Variable(nonneg=True)
        return gamma * price + cp.sum(cp.pos(cp.abs(g) - price))

    return Shape(build=build, worst=worst, conic=conic, solid=gamma > 0)


def budget(rng, d):
    gamma = float(rng.choice([0, 1, d, rng.uniform(0.3, d)], p=[0.05, 0.25, 0.1, 0.6]))
    return budget_shape(lambda c, r: ps.Budget(c, r, gamma), gamma)


def conic_budget(rng, d):
    gamma = rng.uniform(0.5, d)
    return budget_shape(lambda c, r: ps.Conic(d, lambda u: [cp.norm1((u - c) / r) <= gamma, cp.abs(u - c) <= r]), gamma)


def norm_ball(rng, d):
    p = float(rng.choice([1, 1.5, 2, 3, 4, np.inf]))
    return norm_shape(lambda c, r: ps.NormBall(c, r, p), p)


def conic_ball(rng, d):
    return norm_shape(lambda c, r: ps.Conic(d, lambda u: [cp.norm((u - c) / r, 3) <= 1]), 3)


def quartic(u, c, r):
    return sum(((u[k] - float(c[k])) / float(r[k])) ** 4 for k in range(len(c)))


def smooth(rng, d):
    """Alone, the quartic has a closed form. In an even dimension an idle second entry sends it the general way."""

    def g(u, c, r):
        idle = (sum((a - b) / s for a, b, s in zip(u, c, r)) / d) ** 2 - 4
        return [quartic(u, c, r) - 1, *([] if d % 2 else [idle])]

    return norm_shape(lambda c, r: ps.Smooth(lambda u: g(u, c, r), c - 1.5 * r, c + 1.5 * r), 4, has_cone_form=False)


def scenarios(rng, d):
    points = rng.uniform(-1, 1, (rng.integers(1, 8), d))
    return listed(lambda c, r: ps.Scenarios(c + r * points), points, inside=points[0], solid=False)


def clipped_shape(build, side):
    """The unit ball inside abs(z) <= side. The worst z is g times a number, clipped."""

    def worst(g):
        size = np.sort(np.abs(g))[::-1]
        for clipped in range(len(g)):
            rest = np.linalg.norm(size[clipped:])
            room = np.sqrt(max(1 - clipped * side**2, 0))
            if size[clipped] * room <= side * rest:
                return side * size[:clipped].sum() + room * rest
        return side * size.sum()

    def conic(g):
        part = cp.Variable(g.shape)
        return cp.norm(g - part) + side * cp.norm1(part)

    return Shape(build=build, worst=worst, conic=conic)


def clipped(rng, d):
    side = rng.uniform(0.5, 0.95)
    return clipped_shape(lambda c, r: ps.Ellipsoid(c, radii=r) & ps.Box(c - side * r, c + side * r), side)


def lens(rng, d):
    """Two unit balls, about +shift and -shift. The worst point is the top of one of them, or on their rim."""
    axis = np.linalg.qr(rng.normal(size=(d, 1)))[0][:, 0]
    distance = rng.uniform(0.2, 0.8)
    shift = distance * axis

    def worst(g):
        along = abs(axis @ g)
        if along >= distance * np.linalg.norm(g):
            return np.linalg.norm(g) - distance * along
        return np.sqrt(1 - distance**2) * np.linalg.norm(g - (axis @ g) * axis)

    def conic(g):
        part = cp.Variable(d)
        return cp.norm(part) + cp.norm(g - part) + shift @ (2 * part - g)

    def build(c, r):
        return ps.Ellipsoid(c + r * shift, radii=r) & ps.Ellipsoid(c - r * shift, radii=r)

    return Shape(build=build, worst=worst, conic=conic)


def semidefinite(rng, d):
    """2 by 2 semidefinite matrices of trace at most 1: the worst case is the largest eigenvalue, or zero."""

    def worst(g):
        return max(0.0, np.linalg.eigvalsh(g.reshape(2, 2) + g.reshape(2, 2).T)[-1] / 2)

    def conic(g):
        return cp.pos(g[0] + g[3] + cp.norm(np.array([[1, 0, 0, -1], [0, 1, 1, 0]]) @ g)) / 2

    return Shape(
        build=lambda c, r: ps.PSD(2) & ps.Polytope([[1, 0, 0, 1]], [1]),
        worst=worst,
        conic=conic,
        inside=np.array([0.3, 0, 0, 0.3]),
        solid=False,
        movable=False,
    )


def kullback_leibler(rng, d):
    """sum(p log(p / q)) <= radius. The worst p is q tilted by exp(t g)."""
    q = rng.dirichlet(np.full(max(d, 2), 5.0))
    radius = 10 ** rng.uniform(-2.5, -0.3)

    def worst(g):
        if np.ptp(g) == 0:
            return g[0]
        level = (g - g.max()) / np.ptp(g)

        def excess(log_t):
            tilt = np.exp(log_t) * level
            return softmax(tilt + np.log(q)) @ tilt - logsumexp(tilt, b=q) - radius

        if excess(40) <= 0:
            return g.max()
        return softmax(np.exp(brentq(excess, -10, 40)) * level + np.log(q)) @ g

    def conic(g):
        level = cp.Variable()
        price = cp.Variable(nonneg=True)
        above = cp.Variable(len(q))
        cone = cp.ExpCone(g - level, price * np.ones(len(q)), above)
        return level + price * (radius - 1) + q @ above, [cone]

    return Shape(lambda c, r: ps.Divergence(q, radius), worst, conic, inside=q, solid=False, movable=False)


def chi_squared(rng, d):
    """sum((p - q)**2 / q) <= radius. The worst p is zero on the smallest entries of g, and affine in g elsewhere."""
    q = rng.dirichlet(np.full(max(d, 2), 5.0))
    radius = 10 ** rng.uniform(-2, 0)

    def worst(g):
        best = q @ g
        for kept in (np.argsort(g)[dropped:] for dropped in range(len(q))):
            mass = q[kept].sum()
            room = radius - (1 - mass) / mass
            mean = q[kept] @ g[kept] / mass
            spread = np.sqrt(q[kept] @ (g[kept] - mean) ** 2)
            if room >= 0 and (np.sqrt(room) * (mean - g[kept]) <= spread / mass + 1e-14 * abs(g).max()).all():
                best = max(best, mean + np.sqrt(room) * spread)
        return best

    def conic(g):
        level = cp.Variable()
        return level + np.sqrt(1 + radius) * cp.norm(cp.multiply(np.sqrt(q), cp.pos(g - level)))

    return Shape(lambda c, r: ps.Divergence(q, radius, kind="chi2"), worst, conic, inside=q, solid=False, movable=False)


class RoundedBox(ps.UncertaintySet):
    """A user's own set: the points within `reach` of a cube whose half-width is `reach`."""

    def __init__(self, middle, reach):
        self.middle = middle
        self.reach = reach
        self.dim = len(middle)

    def support(self, direction):
        direction = np.asarray(direction, dtype=float)
        return self.middle + self.reach * (np.sign(direction) + direction / (np.linalg.norm(direction) or 1))

    def project(self, point):
        corner = np.clip(point, self.middle - self.reach, self.middle + self.reach)
        away = point - corner
        return corner + away * self.reach / max(np.linalg.norm(away), self.reach)


def subclass(rng, d):
    return Shape(
        build=lambda c, r: RoundedBox(c, r[0] / 2),
        worst=lambda g: (np.linalg.norm(g, 1) + np.linalg.norm(g)) / 2,
        conic=lambda g: (cp.norm1(g) + cp.norm(g)) / 2,
        isotropic=True,
        has_cone_form=False,
    )


SHAPES = [box, ellipsoid, tilted, flat, polytope, budget, norm_ball, scenarios, clipped, lens]
SHAPES += [conic_budget, conic_ball, smooth, semidefinite, kullback_leibler, chi_squared, subclass]
