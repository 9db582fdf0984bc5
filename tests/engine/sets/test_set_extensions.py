"""Users' own sets and cuts, labelled data, and the arguments of the newer sets."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from models import OPTIMUM, example, support_model, values
from pyomo.contrib.pyros import BoxSet
from pytest import approx
from scipy.optimize import brentq
from scipy.special import xlog1py

import polysuperset as ps
from polysuperset.engine.sets import as_set, cuts


class Disc(ps.UncertaintySet):
    dim = 2

    def support(self, direction):
        return direction / np.linalg.norm(direction)

    def project(self, point):
        return point / max(1, np.linalg.norm(point))


@pytest.mark.parametrize("method", ["auto", "superset", "polak"])
def test_the_papers_example_with_a_disc_of_ones_own(method):
    m, _ = example()
    uncertainty = [(m.u, Disc() & ps.Box([0, 0], [1, 2]))]
    assert ps.solve(m, uncertainty, method=method).objective == approx(-2 * OPTIMUM, rel=1e-5)
    assert ps.audit(m, uncertainty).violation.max() == approx(0, abs=1e-4)


def test_a_subclass_inherits_the_other_questions():
    disc = Disc()
    assert disc.contains([0.6, 0.8]) and not disc.contains([0.7, 0.8]) and disc.convex
    assert disc.bounding_box().upper == approx([1, 1]) and disc.cut([2, 0]).b == approx([1])
    assert disc.scaled(3).support([3, 4]) == approx([1.8, 2.4]) and np.linalg.norm(disc.sample(50), axis=1).max() <= 1


def test_a_subclass_of_a_built_in_set_is_not_read_as_its_parent():
    class Round(ps.Box):
        support, project = Disc.support, Disc.project

    m = support_model([3, 4])
    assert ps.solve(m, [(m.u, Round([0, 0], [0.1, 0.1]))]).objective == approx(5, rel=1e-5)
    assert as_set(Round([0, 0], [0.1, 0.1])).halfspaces() is None


class OracleDisc(ps.UncertaintySet):
    dim, radius = 2, 1

    def support(self, direction):
        return self.radius * direction / np.linalg.norm(direction)

    def project(self, point):
        return point / max(1, np.linalg.norm(point) / self.radius)


class ConeDisc(ps.UncertaintySet):
    dim, radius = 2, 1

    def as_constraints(self):
        return ps.Constraints.of_cones(2, ("second_order", np.eye(3, 2, -1), [self.radius, 0, 0]))


@pytest.mark.parametrize("kind", [OracleDisc, ConeDisc])
@pytest.mark.parametrize(
    "built, factor",
    [
        (lambda disc: disc & ps.Box([-9, -9], [9, 9]), 1),
        (lambda disc: disc.scaled(2), 2),
        (lambda disc: disc.scaled(2) & ps.Box([-9, -9], [9, 9]), 2),
    ],
)
def test_a_set_that_holds_a_subclass_is_solved_with_its_current_data(kind, built, factor):
    m, disc = support_model([3, 4]), kind()
    region = built(disc)
    for disc.radius in (1, 2):
        assert ps.solve(m, (m.u, region)).objective == approx(5 * factor * disc.radius, rel=1e-5)
        assert disc.bounding_box().upper == approx([disc.radius] * 2, rel=1e-5)


class Oblong(ps.UncertaintySet):
    dim, labels = 2, ("b", "a")

    def as_constraints(self):
        return ps.Constraints.of_cones(2, ("nonnegative", np.vstack([np.eye(2), -np.eye(2)]), [0, 0, 1, 5]))


@pytest.mark.parametrize(
    "law",
    [
        lambda seen: ps.Wasserstein(seen, 0.1, support=Oblong()),
        lambda seen: ps.Moments(seen.mean(), 0.01 * np.eye(2), support=Oblong()),
    ],
)
def test_the_labels_of_a_subclass_count_in_a_support(law):
    m = pyo.ConcreteModel()
    m.u, m.x = pyo.Param(["a", "b"], initialize=0.5, mutable=True), pyo.Var()
    m.cost, m.row = pyo.Objective(expr=m.x), pyo.Constraint(expr=m.x >= m.u["a"])
    assert ps.solve(m, (m.u, law(pd.DataFrame({"a": [0.3, 0.4], "b": [0.2, 0.4]})))).objective == approx(5)


def test_labels_that_change_inside_another_set_are_refused():
    oblong = Oblong()
    region = oblong.scaled(2)
    oblong.labels = ("a", "b")
    with pytest.raises(ps.InputError, match="labels of Oblong"):
        region.bounding_box()


def test_a_pyros_set_inside_an_intersection_is_solved_with_its_current_data():
    m, theirs = support_model([3, 4]), BoxSet([(0, 1), (0, 1)])
    region = ps.Box([0, 0], [9, 9]) & theirs
    for top in (1, 2):
        theirs.bounds = [(0, top), (0, top)]
        assert ps.solve(m, (m.u, region)).objective == approx(7 * top)


@pytest.mark.parametrize(
    "lower, upper, A, b, point",
    [
        ([2, 1], [9, 9], [[1, 1]], [3], [2, 1]),
        ([0.1, 0.2], [9, 9], [[1, 1]], [0.3], [0.1, 0.2]),
        ([0, 1], [np.inf, np.inf], [[1, 1]], [1], [0, 1]),
        ([-9, -9], [0, 3], [[-1e8, -1e8], [1e8, 1e8]], [-3e8, 3e8], [0, 3]),
        ([2, -2], [3, -2], [[-3, 1], [3, -1]], [-9.5, 9.5], [2.5, -2]),
    ],
)
def test_rows_that_leave_one_point_of_a_box(lower, upper, A, b, point):
    m = support_model([3, 4])
    region = ps.Box(lower, upper) & ps.Polytope(A, b)
    assert ps.solve(m, (m.u, region)).objective == approx(np.dot([3, 4], point))


def test_a_term_as_small_as_a_rows_rounding_keeps_its_range():
    region = ps.Box([1, -5], [2, 5]) & ps.Polytope([[1, 1e-20]], [1])
    assert region.bounding_box().upper[1] >= 0


def test_a_support_that_is_a_subclass_is_solved_with_its_current_data():
    """The radius lets all of the mass go to the farthest point of the disc."""
    m, disc = pyo.ConcreteModel(), ConeDisc()
    m.u, m.x = pyo.Param([0, 1], initialize=0, mutable=True), pyo.Var(bounds=(1, 2))
    m.cost = pyo.Objective(expr=m.x + 3 * m.u[0] + 4 * m.u[1])
    law = ps.Wasserstein([[0, 0]], 10, norm=2, support=disc)
    for disc.radius in (1, 2):
        assert ps.solve(m, (m.u, law)).objective == approx(1 + 5 * disc.radius, rel=1e-5)


def test_a_subclass_that_gives_cones_takes_the_exact_route_with_its_current_data():
    class Round(ps.Box):
        def as_constraints(self):
            return ps.Constraints.of_cones(2, ("second_order", np.eye(3, 2, -1), [self.radius, 0, 0]))

    m, region = support_model([3, 4]), Round([0, 0], [0.1, 0.1])
    for region.radius in (1, 2):
        assert ps.solve(m, (m.u, region), method="exact").objective == approx(5 * region.radius, rel=1e-6)


@pytest.mark.parametrize(
    "members, words",
    [
        ({"dim": 2}, "must define both"),
        ({"dim": 2, "as_constraints": lambda _: []}, "must return"),
        ({"dim": 2, "as_constraints": lambda _: ps.Constraints.of_cones(2, ("round", np.eye(2), 0))}, "kind of cone"),
        ({"dim": 2, "as_constraints": lambda _: ps.Constraints.of_cones(2, ("zero", [[1]], 0))}, "2 columns"),
        ({"dim": 2, "support": Disc.support}, "must define both"),
        ({"dim": 2, "project": Disc.project}, "must define both"),
        ({"support": Disc.support, "project": Disc.project}, "dim must be"),
        ({"dim": 2, "support": lambda _, d: 1.0, "project": Disc.project}, "2 finite numbers"),
        ({"dim": 2, "support": lambda _, d: d[5], "project": Disc.project}, "IndexError"),
        ({"dim": 2, "support": lambda _, d: -d, "project": Disc.project}, "goes farther"),
        ({"dim": 2, "support": lambda _, d: 0.9 * d, "project": Disc.project}, "goes farther"),
    ],
)
def test_a_faulty_subclass_is_refused(members, words):
    m = support_model([1, 1])
    with pytest.raises(ps.InputError, match=words):
        ps.solve(m, [(m.u, type("Mine", (ps.UncertaintySet,), members)())])


@pytest.fixture
def register(monkeypatch):
    monkeypatch.setattr(cuts, "_registered", {})
    return ps.register_cut


OWN_CUTS = {
    "radial": lambda region, point: ps.Polytope([point], [np.linalg.norm(point)]),
    "too deep": lambda region, point: ps.Polytope([point], [0]),
    "facing away": lambda region, point: ps.Polytope([-point, [0, 0]], [-5, -1]),
    "silent": lambda region, point: None,
}


@pytest.mark.parametrize("name", OWN_CUTS)
def test_no_registered_cut_can_break_the_promise(name, register):
    m, uncertainty = example()
    seen = []
    register(name, lambda region, point: seen.append(region) or OWN_CUTS[name](region, point))
    result = ps.solve(m, uncertainty, method="superset", cut=name)
    assert seen and all(region is uncertainty[0][1] for region in seen)
    assert result.objective == approx(-2 * OPTIMUM, rel=1e-5) and np.linalg.norm(values(m.x) ** 2) <= 6 + 1e-8


def test_a_registered_cut_works_in_the_users_units(register):
    register("upright", lambda region, point: ps.Polytope([[2, 0]], [point[0] + 130]))
    made = ps.Ellipsoid([100, 5], radii=[30, 1]).cut([150, 5.5], "upright")
    assert approx(np.array([[1, 0]])) == made.A and made.b == approx([140])


def test_faulty_cuts_are_refused(register):
    disc = ps.Ellipsoid([0, 0], radii=1)
    for name, function, words in [("kelley", print, "cannot be named"), ("mine", 3, "must be a function")]:
        with pytest.raises(ps.InputError, match=words):
            register(name, function)
    for function, words in [(lambda r, p: (p, 1), "Return a Polytope"), (lambda r, p: 1 / 0, "ZeroDivisionError")]:
        register("mine", function)
        with pytest.raises(ps.InputError, match=words):
            disc.cut([2, 2], "mine")


MEAN = pd.Series({"wind": 10.0, "sun": 20.0})
SPREAD = pd.Series({"sun": 2.0, "wind": 1.0})
COVARIANCE = pd.DataFrame(np.diag([4.0, 1.0]), ["sun", "wind"], ["sun", "wind"])


@pytest.mark.parametrize(
    "region",
    [
        ps.Box(MEAN - 5, (MEAN + SPREAD)[["sun", "wind"]]),
        ps.Ellipsoid(MEAN, radii=SPREAD),
        ps.Ellipsoid(MEAN, shape=COVARIANCE),
        ps.Budget(MEAN, SPREAD, 1),
        ps.NormBall(MEAN, SPREAD, 3),
        ps.Scenarios(pd.DataFrame({"wind": [11, 9], "sun": [18, 22]})),
        ps.Box([0, 0], 99) & ps.Budget(MEAN, SPREAD, 1),
    ],
    ids=repr,
)
def test_series_are_aligned_by_their_labels(region):
    assert region.labels == region.scaled(2).labels == region.scaled(0).labels == ("wind", "sun")
    assert region.support([1, 0])[0] == approx(11) and region.support(pd.Series({"sun": 1, "wind": 0}))[1] == approx(22)


def test_a_matrix_is_read_row_by_row_and_plain_data_has_no_labels():
    region = ps.Ellipsoid([[1, 2], [3, 4]], radii=[[1, 0], [2, 0]])
    assert region.support([[0, 0], [1, 0]]) == approx([1, 2, 5, 4])
    assert region.labels is None and ps.Box(pd.Series([0, 1]), 2).labels is None


def test_scenarios_are_only_their_points():
    region = ps.Scenarios([[0, 0], [2, 0], [0, 2]])
    assert region.contains([2, 0]) and not region.contains([1, 0]) and not region.convex
    assert region.project([1.2, 0.1]) == approx([2, 0]) and region.cut([0.5, 0.5]) is None
    assert (region & ps.Polytope([[1, 0]], [1])).points.tolist() == [[0, 0], [0, 2]]
    assert (region & ps.Scenarios([[5, 5], [2, 0]])).points.tolist() == [[2, 0]]
    assert ps.Scenarios([3, 1, 2]).dim == 1 and ps.Box(0, 1).points is None


@pytest.mark.parametrize(
    "region, farthest",
    [
        (ps.Budget([1, 1, 1], [1, 0, 2], 0), 6),
        (ps.Budget([1, 1, 1], [1, 0, 2], np.inf), 13),
        (ps.Budget([1, 1, 1], 0, 2), 6),
        (ps.NormBall([1, 1, 1], [0, 0, 2], 1.5), 12),
        (ps.Scenarios([[1, 1, 1]]), 6),
        (ps.Scenarios([[1, 1, 1], [2, 2, 2], [1, 1, 1]]), 12),
        (ps.Divergence([0.5, 0.5, 0], 0), 1.5),
        (ps.Divergence([0.5, 0.5, 0], 99), 2),
        (ps.Divergence([0.5, 0.5, 0], 0.04, "chi2"), 1.6),
        (ps.Divergence([0, 1, 0], 1), 2),
        (ps.Divergence([0.5, 0.5, 0], 2e-10), 1.5 + 1e-5),
    ],
    ids=repr,
)
@pytest.mark.parametrize("method", ["auto", "combined"])
def test_degenerate_sets(region, farthest, method):
    m = support_model([1, 2, 3])
    assert region.support([1, 2, 3]) @ [1, 2, 3] == approx(farthest, rel=1e-9)
    assert all(region.contains(point) for point in region.sample(3))
    assert ps.solve(m, [(m.u, region)], method=method).objective == approx(farthest, rel=2e-6)


@pytest.mark.parametrize("region", [ps.Budget(range(50), 2, 1.5), ps.NormBall(range(50), 2, 3)], ids=repr)
def test_a_marginal_is_the_shadow(region):
    coordinates, direction = np.array([4, 30, 7]), np.array([1.0, -2, 3])
    whole = region.support(np.bincount(coordinates, direction, 50))
    assert region.marginal(coordinates).support(direction) == approx(whole[coordinates])
    assert region.marginal(coordinates).affine_map.normalized is region.marginal(np.arange(3)).affine_map.normalized


@pytest.mark.parametrize("radius", [1e-12, 1e-3, 0.1, 5])
def test_the_range_of_each_probability_in_a_divergence_ball(radius):
    """An outcome moves farthest when the others keep their proportions, which leaves a divergence between two."""
    q = np.array([1e-6, 0.02, 0.979999])
    region = ps.Divergence(q, radius)
    box = region.bounding_box()
    for k, own in enumerate(q):

        def excess(p, own=own):
            return xlog1py(p, (p - own) / own) + xlog1py(1 - p, (own - p) / (1 - own)) - radius

        for sign, end, bound in ((-1, 0, box.lower[k]), (1, 1, box.upper[k])):
            exact = end if excess(end) <= 0 else brentq(excess, own, end, xtol=1e-18)
            assert region.support(sign * np.eye(3)[k])[k] - own == approx(exact - own, rel=1e-6)
            assert sign * bound >= sign * exact


@pytest.mark.parametrize("limit", [0.9, 1.1])
@pytest.mark.parametrize(
    "other",
    [
        lambda limit: ps.Conic(2, lambda u: [cp.norm(u, 3) <= limit]),
        lambda limit: ps.Conic(2, lambda u: [cp.SOC(limit + u[1], u)]),
        lambda limit: ps.NormBall([0, 0], limit, 3),
        lambda limit: Disc().scaled(limit),
    ],
)
def test_a_single_point_must_meet_the_other_constraints(other, limit):
    region = ps.Box([1, 0], [1, 0]) & other(limit)
    if limit > 1:
        assert region.support([1, 1]) == approx([1, 0])
    else:
        with pytest.raises(ps.InputError, match="empty"):
            region.support([1, 1])


def test_a_budget_is_sampled_uniformly():
    """The corner |z| > 1/2 of a 3-dimensional diamond is a copy of half the size, along each of 3 axes."""
    points = ps.Budget([0, 0, 0], 1, 1).sample(20000)
    assert (abs(points).max(axis=1) > 0.5).mean() == approx(3 / 8, abs=0.015)
    assert (ps.Budget([0, 0, 0], 1, 1, down=3).sample(20000) > 0).mean() == approx(1 / 4, abs=0.015)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: ps.Budget([0, 0], 1, -1), "gamma must be"),
        (lambda: ps.Budget([0, 0], [1, -1], 1), "negative"),
        (lambda: ps.Budget([0, 0], 1, 1, down=-1), "down is negative"),
        (lambda: ps.Budget([0, 0], [1, 1, 1], 1), "dimension"),
        (lambda: ps.NormBall([0, 0], 1, 0.5), "p must be"),
        (lambda: ps.NormBall([0, 0], 1, np.nan), "p must be"),
        (lambda: ps.Scenarios([]), "not empty"),
        (lambda: ps.Scenarios([[1, 2], [3]]), "real numbers"),
        (lambda: (ps.Scenarios([[1, 2]]) & ps.Box([5, 5], 6)).affine_map, "empty"),
        (lambda: (ps.Scenarios([[1, 2], [2, 1]]) & ps.Box([1.4, 1.4], 1.6)).affine_map, "no scenario"),
        (lambda: ps.Divergence([0.5, 0.6], 1), "add up to 1.1"),
        (lambda: ps.Divergence([-0.5, 1.5], 1), "negative"),
        (lambda: ps.Divergence([0.5, 0.5], 1, "tv"), "kind must be"),
        (lambda: ps.Box([0], [1]).scaled(-1), "factor must be"),
        (lambda: ps.Box([0], [1]).sample(2.5), "n must be"),
        (lambda: ps.Box([0], [1]).sample(2, seed="a"), "seed must be"),
        (lambda: ps.Box(np.zeros((2, 3)), np.ones((3, 2))), "shape"),
        (lambda: ps.Budget(MEAN, pd.Series({"wind": 1, "tide": 1}), 1), "tide"),
        (lambda: ps.Box(MEAN, 99) & ps.Box(SPREAD, 99) & ps.Box([0, 1], 99), "different orders"),
    ],
)
def test_bad_arguments_are_refused(make, words):
    with pytest.raises(ps.InputError, match=words):
        make()


def test_importing_the_package_leaves_out_the_slow_libraries():
    code = "import sys, polysuperset; assert not {'cvxpy', 'matplotlib', 'mosek'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
