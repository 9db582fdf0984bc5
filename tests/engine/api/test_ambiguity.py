"""Input that probably means something else is refused, and following the advice gives the answer."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib import pyros
from pytest import approx

import polysuperset as ps

BOX = ps.Box([1, 1], [2, 2])
TILTED = ps.Ellipsoid([1.5, 1.5], shape=[[0.2, 0.1], [0.1, 0.2]])


def plant(nominal=1.5):
    m = pyo.ConcreteModel()
    m.u = pyo.Param([0, 1], initialize=nominal, mutable=True)
    m.x, m.y = pyo.Var(range(8), bounds=(0, 4)), pyo.Var(bounds=(-99, 99))
    m.gain = pyo.Objective(expr=m.x[0] + m.x[1], sense=pyo.maximize)
    return m


def with_pyros(m, **options):
    solver = pyo.SolverFactory("polysuperset")
    return solver.solve(m, [m.x], [], [m.u], pyros.BoxSet([(1, 2), (1, 2)]), **options)


@pytest.mark.parametrize("region", [BOX, TILTED])
@pytest.mark.parametrize(
    "law, finding",
    [
        (lambda m: m.y == m.u[0] * (m.x[0] - m.x[1]), "seems to define 'y'"),
        (lambda m: m.x[0] / m.u[0] == m.y, "seems to define 'y'"),
        (lambda m: m.y - m.u[0] * m.x[0] - m.u[1] * m.x[1] == 0, r"pinning 'x\[.\]'"),
        (lambda m: 2 * m.y == m.u[0] * (m.x[0] + m.x[1]), r"pinning 'x\[1\]'"),
        (lambda m: 2 * m.y == m.u[0] * (m.x[0] - m.x[1]) + m.u[1] * (m.x[0] + m.x[1] - 3), r"pinning 'x\[0\]'"),
        (lambda m: 2 * m.y == m.x[0] / m.u[0], r"pinning 'x\[0\]'"),
        (lambda m: 2 * m.y == pyo.sqrt(m.u[0] + m.x[0]), r"its term in 'x\[0\]'"),
        (lambda m: m.y + m.x[0] == m.u[1], "cannot hold"),
        (lambda m: m.y + m.x[0] == m.u[1] ** 2, "cannot hold"),
    ],
)
def test_a_forgotten_state_is_refused(law, finding, region):
    m = plant()
    m.law = pyo.Constraint(rule=law)
    with pytest.raises(ps.InputError, match=f"'law' .*{finding}.*states=.*identities="):
        ps.solve(m, [(m.u, region)])
    assert m.y.value is None
    assert ps.solve(m, [(m.u, region)], states=[m.y]).objective == approx(8)


@pytest.mark.parametrize(
    "law, finding",
    [
        (lambda m: m.y == m.u[0] * m.x[0], r"pinning 'x\[0\]'"),
        (lambda m: 3 * m.y == m.x[0] / m.u[0], r"pinning 'x\[0\]'"),
        (lambda m: m.y == m.u[0] + m.x[0], "cannot hold"),
    ],
)
def test_a_state_that_is_forgotten_behind_a_listed_one_is_refused(law, finding):
    m = plant()
    m.waste = pyo.Var()
    m.law = pyo.Constraint(rule=law)
    m.loss = pyo.Constraint(expr=m.waste == 0.3 * m.y)
    with pytest.raises(ps.InputError, match=f"'loss' ties 'waste'.*{finding}.*states="):
        ps.solve(m, [(m.u, BOX)], states=[m.y])
    assert ps.solve(m, [(m.u, BOX)], states=[m.y, m.waste]).objective == approx(8)


@pytest.mark.parametrize("rest", [lambda m: (1 - m.u[0]) * m.x[0], lambda m: m.x[0] - m.u[0] * m.x[2]])
def test_a_total_of_states_that_can_be_constant_is_no_forgotten_state(rest):
    m = plant()
    m.rest = pyo.Var()
    m.first = pyo.Constraint(expr=m.y == m.u[0] * m.x[0])
    m.second = pyo.Constraint(expr=m.rest == rest(m))
    m.total = pyo.Constraint(expr=m.x[1] == m.y + m.rest)
    assert ps.solve(m, [(m.u, BOX)], states=[m.y, m.rest]).objective == approx(8)


@pytest.mark.parametrize("loss", [lambda m: 2 * m.y, lambda m: m.y**2 + m.z, lambda m: pyo.exp(m.z) - m.x[2]])
def test_a_state_that_is_forgotten_behind_nonlinear_ones_is_refused(loss):
    m = plant()
    m.z, m.waste = pyo.Var(bounds=(-9, 9)), pyo.Var()
    m.law = pyo.Constraint(expr=m.y + m.y**3 == m.u[0] * m.x[0])
    m.next = pyo.Constraint(expr=m.z + m.z**3 == m.y)
    m.loss = pyo.Constraint(expr=m.waste == loss(m))
    with pytest.raises(ps.InputError, match="'loss' ties 'waste'.*states="):
        ps.solve(m, [(m.u, BOX)], states=[m.y, m.z])
    assert ps.solve(m, [(m.u, BOX)], states=[m.y, m.z, m.waste]).objective == approx(8)


def test_a_decision_that_sets_a_state_is_no_forgotten_state():
    """The inlet's pressure is chosen, and one of the two balances is spare. 2 u**2 must not exceed 9 - x."""
    m = plant()
    m.inlet, m.outlet = pyo.Var(), pyo.Var(bounds=(0, 20))
    m.pump = pyo.Constraint(expr=m.x[2] == m.inlet - 5)
    m.source, m.sink = pyo.Constraint(expr=m.y == m.u[0]), pyo.Constraint(expr=-3 * m.y == -3 * m.u[0])
    m.pipe = pyo.Constraint(expr=m.inlet - m.outlet == 2 * m.y**2 + m.x[0])
    assert ps.solve(m, [(m.u, BOX)], states=[m.y, m.inlet, m.outlet]).objective == approx(1 + 4)


def supply(**bounds):
    """Two sources, bought once the demand is known. The cheaper one gives at most 1."""
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=1.5, mutable=True)
    m.y, m.total = pyo.Var([0, 1], bounds=lambda m, i: (0, (1, 9)[i])), pyo.Var(**bounds)
    m.demand = pyo.Constraint(expr=m.y[0] + m.y[1] >= m.u)
    return m, [(m.u, ps.Box(1, 2))]


@pytest.mark.parametrize(
    "bounds, total, cost",
    [
        ((0, 50), lambda m: 3 * m.y[1], lambda m: m.total + m.y[0]),
        ((None, None), lambda m: 3 * m.y[1] + m.y[0] / 2, lambda m: m.total + m.y[0] / 2),
        ((0, 50), lambda m: 3 * m.y[1] + m.y[0], lambda m: m.total),
    ],
)
def test_a_variable_that_is_forgotten_behind_the_second_stage_is_refused(bounds, total, cost):
    m, uncertainty = supply(bounds=bounds)
    m.law = pyo.Constraint(expr=m.total == total(m))
    m.cost = pyo.Objective(expr=cost(m))
    with pytest.raises(ps.InputError, match="'law' seems to define 'total'.*second_stage="):
        ps.solve(m, uncertainty, second_stage=[m.y], objective="nominal")
    assert ps.solve(m, uncertainty, second_stage=[m.y, m.total], objective="nominal").objective == approx(2.5)
    assert ps.solve(m, uncertainty, second_stage=[m.y], decision_rule="static").objective == approx(4)


def test_an_order_that_the_second_stage_shares_out_is_no_forgotten_variable():
    m, uncertainty = supply(bounds=(0, None))
    m.law = pyo.Constraint(expr=m.total == m.y[0] + m.y[1])
    m.cost = pyo.Objective(expr=m.total + m.y[1])
    assert ps.solve(m, uncertainty, second_stage=[m.y]).objective == approx(3)


def test_a_range_with_no_width_is_an_equality_unless_its_rule_gives_others_one():
    m = plant()
    m.law = pyo.Constraint(expr=pyo.inequality(0, m.y - m.u[0] * m.x[0], 0))
    with pytest.raises(ps.InputError, match=r"'law' .*pinning 'x\[0\]'"):
        ps.solve(m, [(m.u, BOX)])
    assert ps.solve(m, [(m.u, BOX)], states=[m.y]).objective == approx(8)
    m.law.deactivate()
    m.output = pyo.Constraint([0, 1], rule=lambda m, i: pyo.inequality(0, m.u[i] * m.x[i], 6 * i))  # the first is idle
    assert ps.solve(m, [(m.u, BOX)]).objective == approx(3)


def test_an_identity_is_taken_at_its_word():
    m = plant()
    m.law = pyo.Constraint(expr=m.y == m.u[0] * m.x[0])
    assert ps.solve(m, [(m.u, BOX)], identities=[m.law]).objective == approx(4)
    assert ps.largest_scale(m, [(m.u, BOX)], identities=[m.law]) == np.inf
    assert ps.solve(m, [(m.u, ps.Box([1.5, 1], [1.5, 2]))]).objective == approx(8)  # u[0] cannot change
    with pytest.raises(ps.InputError, match="'y' is in identities but is a Var"):
        ps.solve(m, [(m.u, BOX)], identities=[m.y])
    with pytest.raises(ps.InputError, match="'law' seems"):
        ps.largest_scale(m, [(m.u, BOX)])


@pytest.mark.parametrize("error", [lambda m: m.u[0] - m.u[1], lambda m: m.u[0] ** 3, lambda m: sum(m.wind[:])])
def test_participation_factors_need_no_argument(error):
    m = plant()
    m.wind = pyo.Param(range(20), initialize=1.5, mutable=True)
    m.limit = pyo.Constraint(expr=m.y <= m.u[0] + m.wind[0])
    m.balance = pyo.Constraint(expr=m.y + error(m) * sum(m.x[:]) == 1 + error(m))
    assert ps.solve(m, [(m.u, TILTED), (m.wind, ps.Box([1] * 20, 2))]).objective == approx(1)


def test_pyros_matches_coefficients_and_keeps_a_variable_that_its_bounds_fix():
    m = plant()
    m.level = pyo.Param(initialize=3, mutable=True)
    m.held, m.copy = pyo.Var(bounds=(m.level, m.level)), pyo.Var(bounds=(m.u[1], m.u[1]))
    m.pin = pyo.Constraint(expr=m.u[0] * (m.x[0] - 1) == 0)
    m.law = pyo.Constraint(expr=m.held * m.copy == m.y)
    m.limit = pyo.Constraint(expr=m.x[1] + m.y <= 8)
    assert with_pyros(m).final_objective_value == approx(1 + 8 - 3 * 2)


def test_pyros_does_not_pick_which_of_two_unlisted_variables_is_the_state():
    m = plant()
    m.spare = pyo.Var(bounds=(0, 1))
    m.law = pyo.Constraint(expr=m.y + m.spare == m.u[0] * m.x[0])
    with pytest.raises(ps.InputError, match="'y', 'spare' are listed nowhere.*first_stage_variables"):
        with_pyros(m)


@pytest.mark.parametrize(
    "call",
    [
        lambda m: ps.solve(m, [(m.u, BOX)]),
        lambda m: ps.audit(m, [(list(m.u.values()), BOX)]),
        lambda m: ps.largest_scale(m, [(m.u, BOX)]),
        with_pyros,
    ],
)
def test_a_parameter_that_reaches_nothing_is_refused(call):
    m = plant()
    m.x.set_values(dict.fromkeys(range(8), 0))
    m.frozen = pyo.Constraint(expr=pyo.value(m.u[0]) * m.x[0] <= 3)
    m.limit = pyo.Constraint(expr=m.u[0] * m.x[0] <= 3)
    m.limit.deactivate()
    with pytest.raises(ps.InputError, match="'u' reaches no active constraint"):
        call(m)


def test_a_parameter_counts_as_used_where_its_value_makes_no_difference():
    m = plant()
    m.idle = pyo.Constraint(expr=m.u[1] * m.x[2] <= 3)
    m.x[2].fix(0)
    assert ps.solve(m, [(m.u, BOX)]).objective == approx(8)


@pytest.mark.parametrize(
    "options, reason",
    [
        (lambda m: {"second_stage": [m.y]}, "second stage"),
        (lambda m: {"states": [m.y]}, "states"),
        (lambda m: {"nominal_only": [m.law]}, "'law' counts only there"),
        (lambda m: {"objective": "nominal", "identities": [m.law]}, "'gain' counts only there"),
    ],
)
def test_nominal_values_outside_the_set_are_refused_where_they_matter(options, reason):
    m = plant(nominal=0)
    m.law = pyo.Constraint(expr=m.y == m.u[0] * m.x[0])
    m.gain.expr -= m.u[1]
    with pytest.raises(ps.InputError, match=rf"u\[0\] = 0, u\[1\] = 0\) are not in their set.*{reason}"):
        ps.solve(m, [(m.u, BOX)], **options(m))
    assert ps.solve(m, [(m.u, BOX)], identities=[m.law]).objective == approx(2)


def test_the_mean_of_scenarios_and_a_missing_value_are_no_placeholders():
    m = plant()
    m.law = pyo.Constraint(expr=m.y == m.u[0] * m.x[0])
    assert ps.solve(m, [(m.u, ps.Scenarios([[1, 1], [2, 2]]))], states=[m.y]).values["y"] == approx(6)
    with pytest.raises(ps.InputError, match="not in their set"):
        ps.solve(m, [(m.u, ps.Scenarios([[1, 1], [2, 1], [1, 1.6]]))], states=[m.y])
    for entry in m.u.values():
        entry.clear()
    corner = ps.Polytope([[1, 4]], [6]) & BOX
    assert 4 <= ps.solve(m, [(m.u, corner)], states=[m.y]).values["y"] <= 8


def test_the_sets_of_largest_scale_may_shrink_away_from_the_nominal_values():
    m = plant(nominal=1)
    m.law = pyo.Constraint(expr=m.y == m.u[0])
    m.y.setub(1.6)
    assert ps.largest_scale(m, [(m.u, BOX)], states=[m.y], precision=0.5) == approx(0.15, abs=0.051)


@pytest.mark.parametrize("direction, price", [("EXPORT", 77), ("IMPORT", 0.5), ("IMPORT_EXPORT", 0.5)])
def test_a_dual_suffix_that_is_only_for_export_is_left_alone(direction, price):
    m = plant()
    m.limit = pyo.Constraint(expr=m.u[0] * m.x[0] <= 3)
    m.dual = pyo.Suffix(direction=getattr(pyo.Suffix, direction))
    m.dual[m.limit] = 77
    ps.solve(m, [(m.u, BOX)]).load_into(m)
    assert m.dual[m.limit] == approx(price)
