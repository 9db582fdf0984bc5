"""The exact route on continuous models, against closed forms and counterparts derived by hand."""

import logging
import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import polysuperset as ps
from polysuperset.engine.algorithms.exact import continuous
from polysuperset.engine.reductions.some_rows import SomeRows
from polysuperset.studies.benchmark import problems

CENTER = np.array([1.0, 2.0, 1.5, 0.5])
RADII = np.array([0.3, 0.8, 0.5, 0.2])
POINTS = CENTER + RADII * np.random.default_rng(0).uniform(-1, 1, (7, 4))
FACTOR = np.random.default_rng(1).normal(size=(4, 4)) / 5
WEIGHTS = np.array([0.1, 0.2, 0.3, 0.4])


def budget_reach(h, gamma):
    return cp.sum_largest(cp.abs(h), gamma)


def chi_squared_reach(h):
    """The set's sum((p - q)^2 / q) <= 0.05 keeps every p positive, so it is a ball within sum(p) = 1."""
    return WEIGHTS @ h + 0.05**0.5 * cp.norm(cp.multiply(WEIGHTS**0.5, h - WEIGHTS @ h))


# name -> (the set, the largest u @ h over it)
SETS = {
    "box": (lambda: ps.Box(CENTER - RADII, CENTER + RADII), lambda h: CENTER @ h + RADII @ cp.abs(h)),
    "ball": (lambda: ps.Ellipsoid(CENTER, radii=RADII), lambda h: CENTER @ h + cp.norm(cp.multiply(RADII, h))),
    "tilted": (lambda: ps.Ellipsoid(CENTER, shape=FACTOR @ FACTOR.T), lambda h: CENTER @ h + cp.norm(FACTOR.T @ h)),
    "budget": (lambda: ps.Budget(CENTER, RADII, 2), lambda h: CENTER @ h + budget_reach(cp.multiply(RADII, h), 2)),
    "3-norm": (lambda: ps.NormBall(CENTER, RADII, 3), lambda h: CENTER @ h + cp.pnorm(cp.multiply(RADII, h), 1.5)),
    "scenarios": (lambda: ps.Scenarios(POINTS), lambda h: cp.max(POINTS @ h)),
    "chi2": (lambda: ps.Divergence(WEIGHTS, 0.05, kind="chi2"), chi_squared_reach),
    "conic": (
        lambda: ps.Conic(4, lambda u: [cp.norm1((u - CENTER) / RADII) <= 1]),
        lambda h: CENTER @ h + cp.norm_inf(cp.multiply(RADII, h)),
    ),
}


def with_parameters(values=CENTER):
    m = pyo.ConcreteModel()
    m.u = pyo.Param(range(len(values)), initialize=dict(enumerate(map(float, values))), mutable=True)
    return m


def assert_exact(result, optimum, accuracy=2e-6):
    assert (result.status, result.certified) == ("optimal", True), result.message
    assert set(result.history.phase) == {"exact"}
    assert result.objective == pytest.approx(optimum, rel=accuracy, abs=1e-7)


@pytest.mark.parametrize("name", SETS)
def test_every_shape_of_slopes_over_every_set(name):
    """Rows whose slopes are general, shared by two sides, sparse, of rank one, constant, and of known sign."""
    region, largest = SETS[name]
    m = with_parameters()
    m.x = pyo.Var(range(4), bounds=(-3, 3))
    m.y = pyo.Var(bounds=(0, 5))
    u = m.u
    x = m.x
    m.cost = pyo.Objective(expr=-x[0] + x[1] - 2 * x[2] + x[3] - m.y + u[1] * x[0] / 4)
    m.ranged = pyo.Constraint(expr=(-1, sum(u[i] * x[i] for i in range(4)), 2))
    m.sparse = pyo.Constraint(expr=u[0] * x[2] - u[3] * (x[1] + 1) <= 2)
    m.rank_one = pyo.Constraint(expr=(u[0] - 2 * u[2]) * (x[1] - x[3]) <= 1)
    m.constant = pyo.Constraint(expr=-x[1] <= u[0] + u[1] - u[3])
    m.signed = pyo.Constraint(expr=(u[0] + u[1]) * m.y + x[0] <= 4)
    result = ps.solve(m, [(m.u, region())], method="exact")

    z = cp.Variable(4, bounds=[-3, 3])
    y = cp.Variable(bounds=[0, 5])
    rows = [
        largest(z) <= 2,
        largest(-z) <= 1,
        largest(cp.hstack([z[2], 0, 0, -z[1] - 1])) <= 2,
        largest(np.array([1, 0, -2, 0]) * (z[1] - z[3])) <= 1,
        largest(cp.Constant([-1, -1, 0, 1])) <= z[1],
        largest(np.array([1, 1, 0, 0]) * y) + z[0] <= 4,
    ]
    cost = np.array([-1, 1, -2, 1]) @ z - y + largest(np.array([0, 0.25, 0, 0]) * z[0])
    assert_exact(result, cp.Problem(cp.Minimize(cost), rows).solve(cp.CLARABEL))


Q = np.array([[2.0, 0.7, -0.3], [0.7, 1.0, 0.2], [-0.3, 0.2, 0.5]])
SHIFT = np.array([-1, 0, 1])
LONG = np.linspace(-1, 1, 60)

# name -> (a convex term in Pyomo, the same in CVXPY)
TERMS = {
    "square": (lambda x: (x[0] - 2 * x[1] + 1) ** 2, lambda x: cp.square(x[0] - 2 * x[1] + 1)),
    "cross terms": (
        lambda x: sum(Q[i, j] * x[i] * x[j] for i in range(3) for j in range(3)),
        lambda x: cp.quad_form(x, Q),
    ),
    "abs": (lambda x: abs(x[0] - 1) + abs(x[1] - x[2]), lambda x: cp.abs(x[0] - 1) + cp.abs(x[1] - x[2])),
    "norm": (
        lambda x: pyo.sqrt((x[0] - 1) ** 2 + 4 * (x[1] - 1) ** 2),
        lambda x: cp.norm(cp.hstack([x[0] - 1, 2 * x[1] - 2])),
    ),
    "variance": (
        lambda x: pyo.sqrt(sum(Q[i, j] * x[i] * x[j] for i in range(3) for j in range(3))),
        lambda x: cp.norm(np.linalg.cholesky(Q).T @ x),
    ),
    "4-norm": (lambda x: sum((x[i] - i + 1) ** 4 for i in range(3)) ** 0.25, lambda x: cp.pnorm(x - SHIFT, 4)),
    "3-norm": (lambda x: sum(abs(x[i] - i + 1) ** 3 for i in range(3)) ** (1 / 3), lambda x: cp.pnorm(x - SHIFT, 3)),
    "exp": (lambda x: pyo.exp(x[0] - x[1]), lambda x: cp.exp(x[0] - x[1])),
    "cosh": (lambda x: pyo.cosh(x[0] - 1), lambda x: (cp.exp(x[0] - 1) + cp.exp(1 - x[0])) / 2),
    "log": (lambda x: -pyo.log(30 * x[0] + x[1]), lambda x: -cp.log(30 * x[0] + x[1])),
    "root": (lambda x: -pyo.sqrt(x[0] + x[2]), lambda x: -cp.sqrt(x[0] + x[2])),
    "powers": (lambda x: x[0] ** 3 + x[1] ** 1.5 + 1 / x[2], lambda x: x[0] ** 3 + x[1] ** 1.5 + cp.inv_pos(x[2])),
    "log-sum-exp": (
        lambda x: pyo.log(1 + pyo.exp(x[0]) + 3 * pyo.exp(x[1] - x[2])),
        lambda x: cp.log_sum_exp(cp.hstack([0, x[0], math.log(3) + x[1] - x[2]])),
    ),
    "long log-sum-exp": (
        lambda x: pyo.log(sum(pyo.exp(a * x[0] + a * a * x[1]) for a in LONG.tolist())) - 3,
        lambda x: cp.log_sum_exp(LONG * x[0] + LONG**2 * x[1]) - 3,
    ),
    "nested": (
        lambda x: pyo.exp((x[0] - 1) ** 2 - pyo.log(x[1])) + (x[2] ** 2 + 0.1) ** 2 - pyo.log(pyo.sqrt(x[0]) + x[1]),
        lambda x: (
            cp.exp(cp.square(x[0] - 1) - cp.log(x[1])) + cp.square(cp.square(x[2]) + 0.1) - cp.log(cp.sqrt(x[0]) + x[1])
        ),
    ),
    "posynomial": (lambda x: x[0] ** -0.5 * x[1] ** -1, lambda x: cp.exp(-0.5 * cp.log(x[0]) - cp.log(x[1]))),
}


@pytest.mark.parametrize("place", ["objective", "uncertain row"])
@pytest.mark.parametrize("name", TERMS)
def test_every_convex_term(name, place):
    ours, theirs = TERMS[name]
    m = with_parameters([1.0])
    m.x = pyo.Var(range(3), bounds=(0.1, 3))
    x = cp.Variable(3, bounds=[0.1, 3])
    gain = np.array([0.4, 0.3, 0.2])
    linear = sum(gain[i] * m.x[i] for i in range(3))
    if place == "objective":
        m.cost = pyo.Objective(expr=ours(m.x) - linear)
        m.row = pyo.Constraint(expr=m.u[0] * m.x[0] + m.x[1] <= 3)
        expected = cp.Problem(cp.Minimize(theirs(x) - gain @ x), [1.5 * x[0] + x[1] <= 3])
    else:
        m.cost = pyo.Objective(expr=-linear)
        m.row = pyo.Constraint(expr=m.u[0] * ours(m.x) + sum(m.x.values()) <= 6)
        expected = cp.Problem(cp.Minimize(-gain @ x), [end * theirs(x) + cp.sum(x) <= 6 for end in (0.5, 1.5)])
    assert_exact(ps.solve(m, [(m.u, ps.Box([0.5], [1.5]))], method="exact"), expected.solve(cp.CLARABEL))


def test_a_coefficient_that_is_positive_on_the_ball_but_not_on_its_box():
    m = with_parameters([0.0, 0.0])
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=-m.x)
    m.row = pyo.Constraint(expr=(1.5 + m.u[0] + m.u[1]) * pyo.exp(m.x) <= 1)
    assert_exact(ps.solve(m, [(m.u, ps.Ellipsoid([0, 0], radii=[1, 1]))], method="exact"), math.log(1.5 + 2**0.5))


def test_the_point_is_accurate_where_the_objective_is_flat():
    m = with_parameters([0.8, 0.4])
    m.x = pyo.Var(range(2))
    m.cost = pyo.Objective(expr=-m.x[0] - m.x[1])
    m.row = pyo.Constraint(expr=m.u[0] * m.x[0] ** 2 + m.u[1] * m.x[1] ** 2 <= 6)
    ps.solve(m, [(m.u, ps.Ellipsoid([0.8, 0.4], radii=0))])
    assert [m.x[0].value, m.x[1].value] == pytest.approx([2.5**0.5, 10**0.5], abs=1e-6)


def small(term=lambda m: m.x[0]):
    """With the default term the optimum is -8/3 over the box [0.5, 1.5]^2, at x = (0, 4/3)."""
    m = with_parameters([1.0, 1.0])
    m.x = pyo.Var(range(2), bounds=(0, 4))
    m.cost = pyo.Objective(expr=-m.x[0] - 2 * m.x[1])
    m.room = pyo.Constraint(expr=m.u[0] * term(m) + m.u[1] * m.x[1] <= 2)
    return m


BOX = ps.Box([0.5, 0.5], [1.5, 1.5])
DISC = ps.Ellipsoid([1, 1], radii=[0.5, 0.5])
SMOOTH = ps.Smooth(lambda u: [u[0] * pyo.exp(u[0]) + pyo.cosh(u[1]) - 6], [0, 0], [2, 2], convex=True)


@pytest.mark.parametrize("solver", ["highs", "clarabel", "scip"])
def test_the_chosen_solver_is_used(solver):
    m = small()
    result = ps.solve(m, [(m.u, BOX)], solver=solver)
    assert_exact(result, -8 / 3)
    assert solver in result.solvers
    assert result.duals["room"] == pytest.approx(-4 / 3)


@pytest.mark.parametrize(
    "term, region, options, words",
    [
        (lambda m: pyo.sin(m.x[0]), BOX, {"method": "exact"}, "'room' has a term with no cone form"),
        (lambda m: m.x[0] ** 2, ps.Box([-1, 0], [1, 1]), {"method": "exact"}, "'room' has a term with no cone form"),
        (lambda m: m.x[0] * m.x[1], BOX, {"solver": "clarabel"}, "'room' has a term with no cone form"),
        (lambda m: m.x[0], SMOOTH, {"method": "exact"}, "Smooth.*'room'.*no cone form"),
        (lambda m: m.x[0], DISC, {"solver": "highs"}, "HiGHS solves linear"),
        (lambda m: m.x[0], BOX, {"solver": "scip", "solver_options": {"scip": {"no/such": 1}}}, "'no/such'"),
    ],
)
def test_what_the_route_cannot_take_is_named(term, region, options, words):
    m = small(term)
    with pytest.raises(ps.InputError, match=words):
        ps.solve(m, [(m.u, region)], **options)
    assert m.x[0].value is None


@pytest.mark.parametrize(
    "region, options, exact",
    [(DISC, {}, True), (DISC, {"trace": True}, False), (DISC, {"nlp_solver": "ipopt"}, False), (SMOOTH, {}, False)],
)
def test_which_route_auto_takes(region, options, exact):
    m = small()
    result = ps.solve(m, [(m.u, region)], **options)
    assert result.status == "optimal"
    assert ("exact" in set(result.history.phase)) == exact


def test_auto_moves_on_when_the_solver_gives_up():
    m = small()
    result = ps.solve(m, [(m.u, DISC)], solver_options={"clarabel": {"max_iter": 1}})
    assert result.status == "optimal"
    assert result.history.phase.iloc[-1] != "exact"


@pytest.mark.parametrize("far", [1e9, 1e15, 1e30])
def test_huge_idle_limits_change_nothing(far):
    m = with_parameters([1.0, 1.0])
    m.x = pyo.Var(range(2), bounds=(-far, far))
    m.cost = pyo.Objective(expr=-m.x[0] - m.x[1])
    m.room = pyo.Constraint(expr=m.u[0] * m.x[0] + m.u[1] * m.x[1] <= 2)
    m.idle = pyo.Constraint(expr=m.u[0] * m.x[0] - m.x[1] <= far)
    assert_exact(ps.solve(m, [(m.u, DISC)], method="exact"), -4 / (2 + 0.5 * 2**0.5))


@pytest.mark.parametrize("region", [BOX, DISC])
def test_infeasible_comes_with_the_parameters_that_prove_it(region):
    m = small()
    m.need = pyo.Constraint(expr=m.x[0] + m.x[1] >= 1.8)
    result = ps.solve(m, [(m.u, region)], method="exact")
    assert (result.status, result.certified, result.nominal_feasible) == ("infeasible", True, True)
    assert {"room", "need"} <= set(result.conflict)
    assert 1.8 * min(result.worst_case["room"].values()) > 2


@pytest.mark.parametrize("cost", [lambda x: -x, lambda x: -pyo.log(x)])
def test_unbounded_along_a_ray_or_a_curve(cost):
    m = with_parameters([1.0, 1.0])
    m.x = pyo.Var(range(2), bounds=(1, None))
    m.cost = pyo.Objective(expr=cost(m.x[0]))
    m.row = pyo.Constraint(expr=m.u[0] * m.x[0] <= m.u[1] * m.x[1])
    assert ps.solve(m, [(m.u, DISC)], method="exact").status == "unbounded"


def nonzeros(caplog, *arguments):
    """The result, and the size of the largest program that a solver was given."""
    caplog.clear()
    with caplog.at_level(logging.DEBUG, "polysuperset.solvers"):
        result = ps.solve(*arguments, method="exact")
    return result, max(record.nonzeros for record in caplog.records)


def test_rows_pay_only_for_the_parameters_that_they_use(caplog):
    sizes = []
    for count in (3, 30):
        m = with_parameters(np.ones(count))
        m.x = pyo.Var(range(count))
        m.cost = pyo.Objective(expr=-sum(m.x.values()))
        m.pair = pyo.Constraint(
            range(count), rule=lambda m, i: (-1, m.u[i] * m.x[i] + m.u[(i + 1) % len(m.x)] * m.x[(i + 1) % len(m.x)], 1)
        )
        result, size = nonzeros(caplog, m, [(m.u, ps.Budget(np.ones(count), np.ones(count) / 2, 1.5))])
        assert_exact(result, -count / 2.75)
        sizes.append(size)
    assert sizes[1] == 10 * sizes[0]


def polygon():
    """Tangents of the unit circle, each moved in by a tenth of |x|."""
    angles = np.linspace(0, 2 * np.pi, 1600, endpoint=False)
    m = with_parameters([0.0, 0.0])
    m.x = pyo.Var(range(3), bounds=(-2, 2))
    m.cost = pyo.Objective(expr=-m.x[0] - m.x[2])
    m.side = pyo.Constraint(
        range(len(angles)),
        rule=lambda m, k: (
            (math.cos(angles[k]) + m.u[0]) * m.x[0] + (math.sin(angles[k]) + m.u[1]) * m.x[1] + m.x[2] / 4 <= 1.5
        ),
    )
    return m, [(m.u, ps.Ellipsoid([0, 0], radii=[0.1, 0.1]))]


def test_rows_are_added_as_they_are_violated(caplog):
    result, size = nonzeros(caplog, *polygon())
    assert_exact(result, -2 - 1 / 1.1)
    assert size < 1600


def test_a_violated_row_that_is_overlooked_costs_only_the_answer(monkeypatch):
    monkeypatch.setattr(continuous, "_excess", lambda chain, answer: -np.ones(1600))
    assert ps.solve(*polygon(), method="exact").status == "undecided"


def test_multipliers_put_back_in_the_wrong_rows_cost_only_the_bound(monkeypatch):
    honest = SomeRows.invert

    def shifted(self, answer):
        answer = honest(self, answer)
        return replace(answer, robust=np.roll(answer.robust, 400))

    monkeypatch.setattr(SomeRows, "invert", shifted)
    result = ps.solve(*polygon(), method="exact")
    assert result.objective >= -2 - 1 / 1.1 - 1e-7
    assert result.bound is None or result.bound <= -2 - 1 / 1.1 + 1e-7


def test_many_parameters_times_many_variables_take_few_terms(caplog):
    count = 30
    m = with_parameters(np.zeros(count))
    m.x = pyo.Var(range(count), bounds=(-1, 1))
    total = sum(m.u.values())
    m.cost = pyo.Objective(expr=-sum(m.x.values()))
    m.row = pyo.Constraint(expr=sum(m.x[i] * total + m.u[i] * (-1) ** i for i in range(count)) <= 2 * count**0.5)
    result, size = nonzeros(caplog, m, [(m.u, ps.Ellipsoid(np.zeros(count), radii=np.ones(count)))])
    assert_exact(result, -(3**0.5))  # with s = sum(x), the row is sqrt(count * (s^2 + 1)) <= 2 sqrt(count)
    assert size < 4 * count


@pytest.mark.slow
def test_an_interior_point_solver_s_multipliers_bound_an_affine_rule_over_a_budget():
    """A rule's coefficients have no bounds, and there are more of them than multipliers to polish with."""
    case = problems.make("inventory_budget", 24)
    stated = case.state()
    result = ps.solve(stated.model, stated.uncertainty(), **stated.options)
    assert result.history["attempt"].tolist() == ["counterpart"]
    assert result.certified and result.bound == pytest.approx(case.counterpart().solve(), rel=1e-6)
