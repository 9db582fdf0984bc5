"""Every kind of set, against the same set written by hand in CVXPY."""

import pickle
from functools import cache

import casadi as ca
import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from models import METHODS, support_model
from pyomo.contrib import pyros
from pytest import approx

import polysuperset as ps
from polysuperset.engine.backends import clarabel, nlp
from polysuperset.engine.backends.cone_program import ConeProgram
from polysuperset.engine.sets import as_set

pytestmark = pytest.mark.slow

C = np.array([1.0, -2, 3, 0.5])
R = np.array([0.5, 2, 1, 1.5])
Q = np.array([0.1, 0.2, 0.3, 0.4])
POINTS = np.random.default_rng(1).normal(size=(7, 4))
ONES = np.ones(4)
DIRECTIONS = np.vstack([np.random.default_rng(0).normal(size=(3, 4)), [0, 0, 1, 1]])


class Ball(ps.UncertaintySet):
    dim = 4
    points = "an attribute of the user's own, which the engine must not take for scenarios"

    def support(self, direction):
        return C + direction / np.linalg.norm(direction)

    def project(self, point):
        return C + (point - C) / max(1, np.linalg.norm(point - C))


class Cap(ps.UncertaintySet):
    """A ball of radius r about C, where the auxiliary r is at most 2 - u[0] / 2."""

    dim = 4

    def as_constraints(self):
        ball = ("second_order", np.eye(5)[[4, 0, 1, 2, 3]], [0, *-C])
        return ps.Constraints.of_cones(4, ball, ("nonnegative", [[-0.5, 0, 0, 0, -1]], 2))


DOWN = np.array([0, 0.5, 3, 0])


def lopsided(gamma):
    def rows(u):
        up, down = cp.Variable(4, nonneg=True), cp.Variable(4, nonneg=True)
        return [u == C + cp.multiply(R, up) - cp.multiply(DOWN, down), up + down <= 1, cp.sum(up + down) <= gamma]

    return rows


def norm(p):
    return lambda u: [cp.norm((u - C) / R, p) <= 1]


def budget(gamma):
    return lambda u: [cp.abs((u - C) / R) <= 1, cp.norm1((u - C) / R) <= gamma]


def entropy(radius):
    return lambda u: [cp.sum(u) == 1, cp.sum(cp.rel_entr(u, Q)) <= radius]


def chi_squared(radius):
    return lambda u: [cp.sum(u) == 1, u >= 0, cp.norm((u - Q) / Q**0.5) <= radius**0.5]


def hull(u):
    shares = cp.Variable(len(POINTS), nonneg=True)
    return [u == shares @ POINTS, cp.sum(shares) == 1]


def capped(rows, cap):
    return lambda u: [*rows(u), u <= cap]


def power(u):
    return [cp.PowCone3D(u[0], u[1], u[2], 0.3), u[0] + u[1] <= 2, cp.abs(u[3]) <= u[0]]


def spectraplex(u):
    return [u[1] == u[2], u.reshape((2, 2), order="C") >> 0, u[0] + u[3] <= 3]


def four_norm(u):
    return [sum(((a - b) / r) ** 4 for a, b, r in zip(u, C, R)) - 1]


def near_q(u):
    return [sum(a * pyo.log(a / q) for a, q in zip(u, Q)) - 0.2, sum(u) - 1, 1 - sum(u)]


KINDS = {
    "box": (lambda: ps.NormBall(C, R, np.inf), norm("inf")),
    "diamond": (lambda: ps.NormBall(C, R, 1), norm(1)),
    "1.5-norm": (lambda: ps.NormBall(C, R, 1.5), norm(1.5)),
    "ball": (lambda: ps.NormBall(C, R, 2), norm(2)),
    "2.5-norm": (lambda: ps.NormBall(C, R, 2.5), norm(2.5)),
    "capped 3-norm": (lambda: ps.NormBall(C, R, 3) & ps.Box(-np.inf, C + 0.4), capped(norm(3), C + 0.4)),
    "budget": (lambda: ps.Budget(C, R, 2.5), budget(2.5)),
    "small budget": (lambda: ps.Budget(C, R, 0.4), budget(0.4)),
    "capped budget": (lambda: ps.Budget(C, R, 2) & ps.Box(-np.inf, C + 0.4), capped(budget(2), C + 0.4)),
    "lopsided budget": (lambda: ps.Budget(C, R, 1.5, down=DOWN), lopsided(1.5)),
    "capped lopsided budget": (
        lambda: ps.Budget(C, R, 2, DOWN) & ps.Box(-np.inf, C + 0.4),
        capped(lopsided(2), C + 0.4),
    ),
    "own cones": (Cap, lambda u: [cp.norm(u - C) <= 2 - u[0] / 2]),
    "kl": (lambda: ps.Divergence(Q, 0.05), entropy(0.05)),
    "wide kl": (lambda: ps.Divergence(Q, 1.0), entropy(1.0)),
    "capped kl": (lambda: ps.Divergence(Q, 0.2) & ps.Box(0, 0.42 * ONES), capped(entropy(0.2), 0.42)),
    "chi2": (lambda: ps.Divergence(Q, 0.05, "chi2"), chi_squared(0.05)),
    "wide chi2": (lambda: ps.Divergence(Q, 1.2, "chi2"), chi_squared(1.2)),
    "scenarios": (lambda: ps.Scenarios(POINTS), hull),
    "simplex": (
        lambda: ps.Polytope([ONES, -ONES, *-np.eye(4)], [1, -1, 0, 0, 0, 0]),
        lambda u: [u >= 0, cp.sum(u) == 1],
    ),
    "capped ball": (lambda: ps.Ellipsoid(C, radii=R) & ps.Box(-np.inf, C + 0.2), capped(norm(2), C + 0.2)),
    "smooth": (lambda: ps.Smooth(four_norm, C - R, C + R), norm(4)),
    "smooth, cut": (
        lambda: ps.Smooth(lambda u: [*four_norm(u), sum(u) - 3], C - R, C + R),
        lambda u: [*norm(4)(u), cp.sum(u) <= 3],
    ),
    "smooth kl": (
        lambda: ps.Smooth(near_q, 0 * Q, 0.42),
        capped(entropy(0.2), 0.42),
    ),
    "spectraplex": (lambda: ps.PSD(2) & ps.Polytope([[1, 0, 0, 1]], [3]), spectraplex),
    "conic kl": (lambda: ps.Conic(4, entropy(0.05)), entropy(0.05)),
    "conic budget": (lambda: ps.Conic(4, budget(2.5)), budget(2.5)),
    "conic power": (lambda: ps.Conic(4, power), power),
    "own": (Ball, lambda u: [cp.norm(u - C) <= 1]),
    "capped own": (lambda: Ball() & ps.Box(-np.inf, C + 0.4), lambda u: [cp.norm(u - C) <= 1, u <= C + 0.4]),
    "scaled kl": (lambda: ps.Divergence(Q, 0.05).scaled(0.5), lambda u: entropy(0.05)(Q + 2 * (u - Q))),
    "scaled, then capped": (
        lambda: ps.Smooth(four_norm, C - R, C + R).scaled(2) & ps.Box(-np.inf, C + 0.9),
        lambda u: [cp.norm((u - C) / R, 4) <= 2, u <= C + 0.9],
    ),
    "product": (
        lambda: pyros.CartesianProductSet(pyros.BoxSet([(0, 1)]), pyros.AxisAlignedEllipsoidalSet(C[1:], R[1:])),
        lambda u: [u[0] >= 0, u[0] <= 1, cp.norm((u[1:] - C[1:]) / R[1:]) <= 1],
    ),
}
NO_CONE_FORM = ("own", "capped own")
every_kind = pytest.mark.parametrize("name", KINDS)
# Each support point of a subclass in an intersection takes tens of solves.
every_quick_kind = pytest.mark.parametrize("name", [name for name in KINDS if name != "capped own"])


@cache
def region_of(name):
    return as_set(KINDS[name][0]())


@cache
def problems(name):
    """The reference's support and distance, each with its parameter."""
    u, given = cp.Variable(4), cp.Parameter(4)
    rows = KINDS[name][1](u)
    return given, cp.Problem(cp.Maximize(given @ u), rows), cp.Problem(cp.Minimize(cp.norm(u - given)), rows)


def support_value(name, direction):
    given, farthest, _ = problems(name)
    given.value = direction
    return farthest.solve(cp.CLARABEL)


def distance(name, point):
    given, _, nearest = problems(name)
    given.value = point
    return nearest.solve(cp.CLARABEL)


@every_kind
def test_support_points_and_their_bounds(name):
    region = region_of(name)
    hull = region.affine_map
    for direction in DIRECTIONS:
        exact = support_value(name, direction)
        assert direction @ region.exact_support(direction) == approx(exact, abs=2e-6)
        point, bound = hull.normalized.support(hull.direction(direction)[None])
        assert bound[0] + direction @ hull.center == approx(exact, abs=2e-6)
        assert distance(name, hull.to_user(point[0])) < 1e-6 and abs(point).max() <= 1 + 1e-8
    assert hull.normalized.support(np.zeros((1, hull.normalized.dim)))[1] == 0


@every_kind
def test_projections_and_cuts(name):
    region = region_of(name)
    for point in region.affine_map.center + 4 * DIRECTIONS[:2]:
        nearest = region.project(point)
        if region.convex:
            assert np.linalg.norm(nearest - point) == approx(distance(name, point), abs=2e-6)
        assert region.contains(nearest, 1e-6) and not region.contains(point)
        for kind in ("kelley", "projection", "gradient_free"):
            cut = region.cut(point, kind)
            assert (cut.A @ point > cut.b).all() and support_value(name, cut.A[0]) <= cut.b[0] + 1e-6


@every_kind
def test_the_support_form_gives_the_reach_and_the_worst_case(name):
    hull = region_of(name).affine_map
    form = hull.normalized.support_form
    assert (form is None) == (name in NO_CONE_FORM)
    for direction in DIRECTIONS[:2] if form else []:
        h, free = hull.direction(direction), np.full(len(form.cost), np.inf)
        program = ConeProgram(form.cost, sp.csr_array(form.on_extra), form.on_direction @ h, form.cones, -free, free)
        solution = clarabel.solve(program, 1e-9)
        worst = hull.to_user(form.offset - form.on_direction.T @ solution.duals)
        assert solution.objective + form.offset @ h + direction @ hull.center == approx(
            support_value(name, direction), abs=2e-6
        )
        assert direction @ worst == approx(support_value(name, direction), abs=2e-6) and distance(name, worst) < 1e-6
        if hull.normalized.symmetric:
            assert hull.normalized.support(np.array([-h]))[1] == approx(solution.objective, abs=1e-6)


@every_quick_kind
def test_samples_are_inside_and_spread(name):
    region = region_of(name)
    points = region.sample(400, seed=3)
    assert points.shape == (400, 4)
    if region.affine_map.normalized.closed_form:
        assert (points == region.sample(400, seed=3)).all()
    assert max(distance(name, point) for point in points[:5]) < 1e-6
    for direction in DIRECTIONS[:3]:
        top, bottom, values = support_value(name, direction), -support_value(name, -direction), points @ direction
        assert values.max() <= top + 1e-6 and values.min() >= bottom - 1e-6 and np.ptp(values) > 0.6 * (top - bottom)


@every_quick_kind
def test_scaling_is_about_a_point_of_the_set(name):
    region = region_of(name)
    center = region.scaled(0).support(ONES)
    assert distance(name, center) < 1e-6
    direction = DIRECTIONS[0]
    grown = region.scaled(2.5).support(direction)
    assert direction @ (grown - center) == approx(2.5 * (support_value(name, direction) - direction @ center), abs=1e-5)


@every_kind
def test_the_algebra_has_the_same_support(name):
    algebra = region_of(name).algebra()
    assert np.isfinite([algebra.lower, algebra.upper]).all() and algebra.exact == (name not in NO_CONE_FORM)
    y, direction = ca.SX.sym("y", len(algebra.lower)), DIRECTIONS[1]
    engine = nlp.Engine(tolerance=1e-8)
    solver = nlp.build({"x": y, "f": -ca.dot(direction, y[:4]), "g": algebra.function(y)}, engine)
    start = algebra.lower + 0.45 * (algebra.upper - algebra.lower)
    if name == "scenarios":
        start[4:] = np.eye(7)[(POINTS @ direction).argmax()]
    floor = np.where(algebra.equal, 0, -np.inf)
    box = {"lbx": algebra.lower, "ubx": algebra.upper, "lbg": floor, "ubg": np.zeros(len(floor))}
    found = direction @ nlp.run(solver, engine, x0=start, **box)[0]["x"][:4]
    if name == "scenarios":  # too many equalities for Ipopt
        assert abs(algebra.function(np.append(POINTS[2], np.eye(7)[2])).full()).max() < 1e-12
        assert abs(algebra.function(np.append(POINTS.mean(axis=0), np.full(7, 1 / 7))).full()).max() > 0.1
    elif algebra.exact:
        assert found == approx(support_value(name, direction), abs=1e-5)
    else:
        assert found >= support_value(name, direction) - 1e-6


@pytest.mark.parametrize(
    "name, count",
    [
        ("box", 16),
        ("diamond", 8),
        ("budget", 96),
        ("lopsided budget", 33),
        ("simplex", 4),
        ("scenarios", 7),
        ("ball", None),
        ("kl", None),
    ],
)
def test_vertices(name, count):
    corners = region_of(name).vertices(100)
    assert (corners is None) if count is None else len(corners) == count
    if count:
        assert (DIRECTIONS @ corners.T).max(axis=1) == approx([support_value(name, d) for d in DIRECTIONS], abs=1e-6)
        assert region_of(name).vertices(count - 1) is None


def test_the_quick_test_of_a_divergence_ball_agrees_with_its_formula():
    p = np.random.default_rng(0).dirichlet(8 * Q, 400)
    for kind, divergence in [("kl", (p * np.log(p / Q)).sum(axis=1)), ("chi2", ((p - Q) ** 2 / Q).sum(axis=1))]:
        hull = ps.Divergence(Q, 0.2, kind).affine_map
        points = (p - hull.center) / hull.values
        assert 50 < (divergence <= 0.2).sum() < 350
        assert np.array_equal(hull.normalized.holds(points, 1e-10), divergence <= 0.2)
        assert not hull.normalized.holds(points + 1e-8, 1e-10).any()  # these probabilities do not add up to 1


def test_the_quick_test_of_a_hull_agrees_with_its_constraints():
    normalized = ps.Scenarios(POINTS).affine_map.normalized
    corners = normalized.support(np.random.default_rng(0).normal(size=(50, normalized.dim)))[0]
    points = normalized.inner_point + np.linspace(0.5, 1.5, 50)[:, None] * (corners - normalized.inner_point)
    points[::5, 0] += 1e-8
    inside = normalized.holds(points, 1e-10)
    assert inside.sum() == 20
    assert np.array_equal(inside, normalized.constraints.holds(points, 1e-10))


def test_only_ellipsoids_say_that_they_are():
    center, factor = region_of("ball").ellipsoid
    assert center == approx(C) and factor @ factor.T == approx(np.diag(R**2))
    assert [name for name in KINDS if region_of(name).ellipsoid] == ["ball"]


@every_kind
def test_a_used_set_can_be_pickled(name):
    region = region_of(name)
    point = region.support(DIRECTIONS[0])
    assert pickle.loads(pickle.dumps(region)).support(DIRECTIONS[0]) == approx(point, abs=1e-6)
    assert pickle.loads(pickle.dumps(region.affine_map)).normalized.dim == region.affine_map.normalized.dim


@pytest.mark.parametrize("name, method", [(name, method) for name in KINDS for method in ("auto", "polak")])
def test_solving_over_each_kind(name, method):
    m = support_model(DIRECTIONS[0])
    result = ps.solve(m, [(m.u, region_of(name))], method=method)
    assert result.status == "optimal" and result.objective == approx(
        support_value(name, DIRECTIONS[0]), rel=3e-6, abs=3e-6
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_subclass_works_with_every_method(method):
    m = support_model([1, 2, 0, 2])
    assert ps.solve(m, [(m.u, Ball())], method=method).objective == approx(C @ [1, 2, 0, 2] + 3, abs=1e-5)


@every_kind
def test_points_are_pulled_inside(name):
    hull = region_of(name).affine_map
    normalized = hull.normalized
    directions = DIRECTIONS[:2] @ hull.T
    points = normalized.support(directions)[0]
    assert normalized.pull_inside(points) == approx(points, abs=1e-6)
    pulled = normalized.pull_inside(points + 1e-3 * directions)
    assert pulled == approx(points, abs=0.02) and max(distance(name, u) for u in hull.to_user(pulled)) < 1e-7


@pytest.mark.parametrize("p", [1.2, 1.5, 3, 10])
def test_moving_cuts_on_a_norm_ball_with_idle_coordinates(p):
    n = 40
    mean, radii = np.linspace(1.1, 1.2, n), np.linspace(0.02, 0.2, n)
    x = cp.Variable(n, nonneg=True)
    best = cp.Problem(cp.Maximize(mean @ x - cp.pnorm(cp.multiply(radii, x), p / (p - 1))), [cp.sum(x) == 1])
    result = allocate(ps.NormBall(mean, radii, p), "moving")
    assert result.status == "optimal" and result.objective == approx(best.solve(cp.CLARABEL), rel=2e-6)


@pytest.mark.parametrize("method", ["auto", "moving", "superset"])
@pytest.mark.parametrize("stated_as", ["Budget", "Conic"])
def test_the_portfolio_of_bertsimas_and_sim(stated_as, method):
    i = np.arange(1, 151)
    mean, spread = 1.15 + 0.05 * i / 150, 0.05 / 450 * np.sqrt(2 * i * 150 * 151)
    region = ps.Budget(mean, spread, 5)
    if stated_as == "Conic":
        region = ps.Conic(150, lambda u: [cp.norm((u - mean) / spread, "inf") <= 1, cp.norm1((u - mean) / spread) <= 5])
    x = cp.Variable(150, nonneg=True)
    best = cp.Problem(cp.Maximize(mean @ x - cp.sum_largest(cp.multiply(spread, x), 5)), [cp.sum(x) == 1])
    result = allocate(region, method)
    assert region.affine_map.normalized is ps.Budget(0, np.ones(150), 5).affine_map.normalized
    assert result.objective == approx(best.solve(cp.CLARABEL), rel=2e-6) and len(result.history) <= 3


def allocate(region, method, **options):
    m = pyo.ConcreteModel()
    m.x, m.sure = pyo.Var(range(region.dim), bounds=(0, None)), pyo.Var()
    m.u = pyo.Param(range(region.dim), initialize=1, mutable=True)
    m.spent = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.guarantee = pyo.Constraint(expr=m.sure <= sum(m.u[k] * m.x[k] for k in m.x))
    m.goal = pyo.Objective(expr=m.sure, sense=pyo.maximize)
    return ps.solve(m, [(m.u, region)], method=method, **options)
