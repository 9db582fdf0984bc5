"""States: variables that the equalities fix once the parameters are known."""

import json
import math
import re
import time

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from places import ROOT

import polysuperset as ps
from polysuperset.engine import tolerances
from polysuperset.engine.separation.states import StateEquations

CASE_14 = ROOT.parent / "shared" / "data" / "pglib" / "case14_ieee.m"


def with_state(equation, bounds=(None, None), start=1):
    """Maximize x in [0, 10], where equation(x, u, s) fixes s."""
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=1.5, mutable=True)
    m.x = pyo.Var(bounds=(0, 10), initialize=1)
    m.s = pyo.Var(bounds=bounds, initialize=start)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.law = pyo.Constraint(expr=equation(m.x, m.u, m.s))
    return m, [(m.u, ps.Box([1], [2]))]


def cubic():
    """s <= 2 allows u * x <= 10, so x = 5."""
    return with_state(lambda x, u, s: s + s**3 == u * x, bounds=(None, 2))


def test_an_implicit_state_with_one_bound():
    m, uncertainty = cubic()
    result = ps.solve(m, uncertainty, states=[m.s])
    assert (result.status, result.objective) == ("optimal", pytest.approx(5, rel=1e-6))
    assert m.s.value + m.s.value**3 == pytest.approx(1.5 * 5, rel=1e-6)
    assert result.worst_case["s.ub"] == {"u": 2}


@pytest.mark.parametrize(
    "equation, bounds, start, most",
    [
        (lambda x, u, s: s**3 - 12 * s == 4 * u * x, (-5, 5), -3, 65 / 8),  # a fold at x = 2, and then s = 5
        (lambda x, u, s: s**3 - 12 * s == 4 * u * x, (None, None), -3, 10),
        (lambda x, u, s: s**2 == 1 + u * x, (-2, 4), -1.5, 7.5),  # the root leaves the bounds at x = 1.5
    ],
)
def test_the_end_of_one_root_is_no_optimum_where_another_goes_on(equation, bounds, start, most):
    m, uncertainty = with_state(equation, bounds, start)
    result = ps.solve(m, uncertainty, states=[m.s])
    assert (result.status, result.objective) == ("optimal", pytest.approx(most, rel=1e-6))


def test_a_root_that_leads_no_further_does_not_replace_the_users():
    m, uncertainty = with_state(lambda x, u, s: s**2 == 1 + u * x, (-3, 3), -1.5)
    result = ps.solve(m, uncertainty, states=[m.s])
    assert (result.status, result.objective) == ("optimal", pytest.approx(4, rel=1e-6))
    assert result.policy({"u": 2})["s"] == pytest.approx(-3, rel=1e-6) and len(result.history) == 1


def test_the_policy_solves_for_the_states_and_survives_saving(tmp_path):
    m, uncertainty = cubic()
    ps.solve(m, uncertainty, states=[m.s]).save(tmp_path / "result.json")
    result = ps.load_result(tmp_path / "result.json")
    u = np.linspace(-3, 9, 10_000)
    began = time.process_time()
    table = result.policy_table(pd.DataFrame({"u": u}))
    assert time.process_time() - began < 2
    assert (table["s"] + table["s"] ** 3).to_numpy() == pytest.approx(u * m.x.value, abs=1e-9)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data.pop("root"),
        lambda data: data["root"].append(1),
        lambda data: data.update(names="s"),
        lambda data: data["formulas"]["steps"].insert(0, ["__import__", [], 0]),
        lambda data: data["formulas"]["steps"].insert(0, ["exp", [0], 0]),
        lambda data: data["formulas"]["steps"].append(["add", [0], 0]),
        lambda data: data["formulas"]["steps"].append(["input", [], 7]),
        lambda data: data["formulas"]["outputs"].__setitem__(0, -1),
    ],
)
def test_malformed_state_equations_are_refused(damage):
    m, uncertainty = cubic()
    data = json.loads(json.dumps(ps.solve(m, uncertainty, states=[m.s])._policy.states.as_data()))
    StateEquations.from_data(data)
    damage(data)
    with pytest.raises((ValueError, KeyError, TypeError)):
        StateEquations.from_data(data)


def test_undetermined_states_are_named():
    m, uncertainty = cubic()
    m.left = pyo.Var()
    m.right = pyo.Var()
    m.total = pyo.Constraint(expr=m.left + m.right == m.s)
    with pytest.raises(ps.InputError, match=r"leave 'left', 'right' undetermined: there are 3 states.* only 2"):
        ps.solve(m, uncertainty, states=[m.s, m.left, m.right])
    m.again = pyo.Constraint(expr=2 * m.left + 2 * m.right == 2 * m.s)
    with pytest.raises(ps.InputError, match="follow from the others"):
        ps.solve(m, uncertainty, states=[m.s, m.left, m.right])
    assert m.x.value == 1


def test_a_spare_equality_must_hold_for_all_parameters():
    m, uncertainty = with_state(lambda x, u, s: s == u * x)
    m.again = pyo.Constraint(expr=m.s == 3 * m.u)
    result = ps.solve(m, uncertainty, states=[m.s])
    assert (result.status, result.objective) == ("optimal", pytest.approx(3, rel=1e-6))


def test_a_second_root_is_reported_and_bounds_exclude_it():
    m, uncertainty = with_state(lambda x, u, s: s**2 == u + x)
    m.limit = pyo.Constraint(expr=m.x - m.s <= 5)
    result = ps.solve(m, uncertainty, states=[m.s])
    assert result.status == "unproven"
    assert "second solution" in result.message and "'s'" in result.message and "'limit'" in result.message
    m.s.setlb(0)
    result = ps.solve(m, uncertainty, states=[m.s])
    assert (result.status, result.objective) == ("optimal", pytest.approx(8, rel=1e-6))


def test_a_narrow_window_with_no_root_is_a_violation():
    """s >= 0.5 needs 4 - x * spike >= 0.25. Beyond x = 4 the window has no root, and no row could fail there."""
    m, uncertainty = with_state(lambda x, u, s: s**2 == 4 - x * pyo.exp(-(((u - 1.2345) / 1e-4) ** 2)), (0.5, 5))
    result = ps.solve(m, uncertainty, states=[m.s])
    assert (result.status, result.objective) == ("optimal", pytest.approx(3.75, rel=1e-6))


@pytest.mark.slow
def test_no_root_is_never_called_feasible():
    m, uncertainty = with_state(lambda x, u, s: s**2 == 4 - x * pyo.exp(-(((u - 1.2345) / 1e-4) ** 2)))
    result = ps.solve(m, uncertainty, states=[m.s], time_limit=20)
    assert result.status in ("unproven", "undecided") or result.objective <= 4 + 1e-6


@pytest.mark.parametrize("unit", [1e-4, 1, 1e8])
def test_a_state_that_idles_on_its_bound(unit):
    """Making is cheaper than buying, so the rule makes all that is wanted."""
    m, uncertainty = with_state(lambda x, u, s: unit * x + s == unit * 3.3 * u, bounds=(0, None))
    m.gain.expr = -m.x - 2 * m.s / unit
    result = ps.solve(m, uncertainty, states=[m.s], second_stage=[m.x], decision_rule="affine", objective="nominal")
    assert (result.status, result.objective) == ("optimal", pytest.approx(-3.3 * 1.5, rel=1e-6))


def test_an_infeasible_model_with_nonconvex_equations():
    """s <= 2 needs x <= 5, and s >= 1.9 needs x >= 8.76."""
    m, uncertainty = cubic()
    m.s.setlb(1.9)
    result = ps.solve(m, uncertainty, states=[m.s])
    assert result.status == "infeasible"
    assert "for every parameter in the set" in result.message


def test_audit_finds_a_window_with_no_root_behind_a_second_state():
    m, uncertainty = with_state(lambda x, u, s: s**2 == 4 - 5 * pyo.exp(-(((u - 1.2345) / 1e-4) ** 2)))
    m.rest = pyo.Var()
    m.total = pyo.Constraint(expr=m.rest == m.u - m.s)
    table = ps.audit(m, uncertainty, states=[m.s, m.rest])
    assert table["violation"]["law"] == math.inf
    assert table["worst_case"]["law"]["u"] == pytest.approx(1.2345, abs=1e-4)


def test_two_states_in_a_loop():
    """A pipe network: a + b = u x and a**2 = 4 b**2, so a is two thirds of the flow."""
    m, uncertainty = with_state(lambda x, u, s: s <= 100, bounds=(0.1, 4))
    m.b = pyo.Var(bounds=(0.1, 10), initialize=1)
    m.law.set_value(m.s + m.b == m.u * m.x)
    m.drop = pyo.Constraint(expr=m.s**2 == 4 * m.b**2)
    result = ps.solve(m, uncertainty, states=[m.s, m.b])
    assert (result.status, result.objective) == ("optimal", pytest.approx(3, rel=1e-6))


@pytest.mark.parametrize(("rule", "error"), [("static", 1.5), ("affine", 0.125), ("quadratic", 0)])
def test_rules_on_a_nonlinear_model(rule, error):
    """z tracks u**2 on [1, 2]. The best constant errs by 3/2, and the best line by 1/8."""
    m, uncertainty = with_state(lambda x, u, s: s <= 100)
    m.z = pyo.Var()
    m.law.set_value(m.s == m.z - m.u**2)
    m.band = pyo.Constraint([-1, 1], rule=lambda m, sign: sign * m.s <= 9 - m.x)
    result = ps.solve(m, uncertainty, states=[m.s], second_stage=[m.z], decision_rule=rule)
    assert (result.status, result.objective) == ("optimal", pytest.approx(9 - error, rel=1e-6))
    assert result.policy({"u": 2})["s"] == pytest.approx(-error, abs=1e-4)
    table = ps.audit(m, uncertainty, result=result)
    assert table["violation"][["band[-1]", "band[1]"]].to_numpy() == pytest.approx([0, 0], abs=1e-4)
    assert table["proven"].all()


def test_audit_of_a_rule_on_a_wider_set():
    m, uncertainty = with_state(lambda x, u, s: s <= 100)
    m.z = pyo.Var(bounds=(0, 5))
    m.law.set_value(m.z == 2 * m.u + 1)
    result = ps.solve(m, uncertainty, second_stage=[m.z], decision_rule="affine")
    table = ps.audit(m, [(m.u, ps.Box([-2], [4]))], result=result)
    assert table["violation"].to_dict() == pytest.approx({"law": 0, "z.lb": 3, "z.ub": 4}, abs=1e-6)


def test_audit_with_states():
    m, uncertainty = cubic()
    m.x.value = 15
    table = ps.audit(m, uncertainty, states=[m.s])
    assert table["violation"].to_dict() == pytest.approx({"law": 0, "s.ub": 1})
    assert table["proven"].all()


def test_nominal_rows_use_the_nominal_states():
    m, uncertainty = with_state(lambda x, u, s: s + s**3 == u * x)
    m.limit = pyo.Constraint(expr=m.s <= 2)
    m.gain.expr = m.s
    m.u = 1.25
    result = ps.solve(m, uncertainty, states=[m.s], objective="nominal", nominal_only=[m.limit])
    assert (result.status, result.objective) == ("optimal", pytest.approx(2, rel=1e-6))
    assert m.x.value == pytest.approx(8, rel=1e-5)


def power_flow():
    """AC power flow. Set points are chosen in advance, and the first generator takes up the imbalance."""
    tables = (
        re.search(rf"mpc\.{key} = \[\n(.*?)\];", CASE_14.read_text(), re.S)[1]
        for key in ("bus", "gen", "branch", "gencost")
    )
    bus, gen, branch, cost = (np.array([row.split(";")[0].split() for row in t.splitlines()], float) for t in tables)
    admittance = np.diag(bus[:, 4] + 1j * bus[:, 5]) / 100
    for i, j, r, x, charge, tap in branch[:, [0, 1, 2, 3, 4, 8]]:
        ends = np.ix_([int(i) - 1, int(j) - 1], [int(i) - 1, int(j) - 1])
        y, tap = 1 / (r + 1j * x), tap or 1
        admittance[ends] += [[(y + 0.5j * charge) / tap**2, -y / tap], [-y / tap, y + 0.5j * charge]]
    unit_at = {int(number) - 1: g for g, number in enumerate(gen[:, 0])}
    m = pyo.ConcreteModel()
    m.demand = pyo.Param([2, 3], initialize=lambda m, k: bus[k, 2] / 100, mutable=True)
    m.v = pyo.Var(range(14), bounds=lambda m, k: (bus[k, 12], bus[k, 11]), initialize=1)
    m.angle = pyo.Var(range(14), bounds=(-1, 1), initialize=0)
    m.p = pyo.Var(range(5), bounds=lambda m, g: (gen[g, 9] / 100, gen[g, 8] / 100), initialize=0)
    m.q = pyo.Var(range(5), bounds=lambda m, g: (gen[g, 4] / 100, gen[g, 3] / 100), initialize=0)
    m.angle[0].fix()
    m.cost = pyo.Objective(expr=sum(100 * cost[g, 5] * m.p[g] for g in m.p))
    m.balance = pyo.ConstraintList()
    for i in range(14):
        active = reactive = 0
        for j in np.flatnonzero(admittance[i]):
            y, gap = admittance[i, j], m.angle[i] - m.angle[j] if i != j else 0
            active += m.v[i] * m.v[j] * (y.real * pyo.cos(gap) + y.imag * pyo.sin(gap))
            reactive += m.v[i] * m.v[j] * (y.real * pyo.sin(gap) - y.imag * pyo.cos(gap))
        m.balance.add(
            active == (m.p[unit_at[i]] if i in unit_at else 0) - (m.demand[i] if i in m.demand else bus[i, 2] / 100)
        )
        m.balance.add(reactive == (m.q[unit_at[i]] if i in unit_at else 0) - bus[i, 3] / 100)
    return m, [m.p[0], m.q, m.angle, *(m.v[k] for k in m.v if k not in unit_at)]


@pytest.mark.skipif(not CASE_14.exists(), reason="needs PGLib's 14-bus case in ../shared/data/pglib")
@pytest.mark.slow
def test_ac_power_flow_is_proven(monkeypatch):
    monkeypatch.setattr(tolerances, "PROOF_TIME", 300.0)  # on a busy machine too
    m, states = power_flow()
    nominal = np.array([m.demand[k].value for k in m.demand])
    result = ps.solve(m, [(m.demand, ps.Box(0.9 * nominal, 1.1 * nominal))], states=states)
    assert result.status == "optimal" and "scip" not in result.solvers, result.message
    assert 2178 < result.objective < 2178 * 1.15  # PGLib publishes 2178.1 for the nominal case
    for factors in np.array(np.meshgrid(*[np.linspace(0.9, 1.1, 5)] * 2)).reshape(2, -1).T:
        m.demand.store_values(dict(zip(m.demand, factors * nominal)))
        for name, value in result.policy({m.demand[k].name: m.demand[k].value for k in m.demand}).items():
            variable = m.find_component(name)
            variable.set_value(value, skip_validation=True)
            assert variable.lb - 1e-7 <= value <= variable.ub + 1e-7
        assert all(math.isclose(row.slack(), 0, abs_tol=1e-8) for row in m.balance.values())
        assert m.cost() <= result.objective * (1 + 1e-8)


def test_the_policy_finds_the_root_that_is_left_beyond_a_fold():
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=0, mutable=True)
    m.x, m.s = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(-3, 3), initialize=-2)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.law = pyo.Constraint(expr=m.s**3 - 3 * m.s == m.u * m.x)
    result = ps.solve(m, [(m.u, ps.Box(-1, 1))], states=[m.s])
    for s in (2.01, 2.04, 2.2, 2.9):  # the only real root, since s**3 - 3 s > 2
        assert result.policy({"u": s**3 - 3 * s})["s"] == pytest.approx(s, rel=1e-5)
