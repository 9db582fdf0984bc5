"""Models in which variables wait, with no decision rule. Each answer is derived by hand, unless it says otherwise."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pytest import approx

import polysuperset as ps
from polysuperset.engine.algorithms.recourse import policies
from polysuperset.engine.separation.recourse import bilinear, worst_case


def parameters(*values):
    return pyo.Param(range(len(values)), initialize=dict(enumerate(values)), mutable=True)


def cover(count=3, most=None):
    """A margin that covers the sum of |u|. An affine rule must cover each |u| at its largest, all at once."""
    m = pyo.ConcreteModel()
    m.u, m.margin, m.y = parameters(*[0] * count), pyo.Var(bounds=(0, most)), pyo.Var(range(count))
    m.above = pyo.Constraint(range(count), [-1, 1], rule=lambda m, i, sign: m.y[i] >= sign * m.u[i])
    m.total = pyo.Constraint(expr=sum(m.y.values()) <= m.margin)
    m.cost = pyo.Objective(expr=m.margin)
    return m


def budget(m, gamma=2):
    return [(m.u, ps.Budget([0] * len(m.u), 1, gamma))]


def newsvendor():
    """Order at 1; then pay 4 for each unit short, and 1 for each spare. Over [2, 12] it is best to order 10, for 18."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=6, mutable=True)
    m.order, m.short, m.over = (pyo.Var(bounds=(0, None)) for _ in range(3))
    m.balance = pyo.Constraint(expr=m.order + m.short - m.over == m.demand)
    m.cost = pyo.Objective(expr=m.order + 4 * m.short + m.over)
    return m, [m.short, m.over]


def assert_solved(result, optimum):
    assert (result.status, result.certified) == ("optimal", True), result.message
    assert result.objective == approx(optimum, rel=2e-6, abs=1e-7)


@pytest.fixture
def searching(monkeypatch):
    """No list of vertices is short enough, and the local search gets one start, so the MILP has to do the work."""
    for name in ("FEW_VERTICES", "SOME_VERTICES", "MOST_VERTICES"):
        monkeypatch.setattr(worst_case, name, 1)
    monkeypatch.setattr(worst_case, "SHAKES", 0)
    monkeypatch.setattr(worst_case, "RANDOM_STARTS", 0)


def test_any_policy_beats_the_affine_rule_and_each_says_what_it_claims():
    m = cover()
    assert_solved(ps.solve(m, budget(m), second_stage=[m.y]), 2)
    ruled = ps.solve(m, budget(m), second_stage=[m.y], decision_rule="affine")
    assert_solved(ruled, 3)
    assert "among affine rules" in ruled.message


def test_infeasible_means_that_no_policy_exists():
    m = cover(most=2.5)
    assert ps.solve(m, budget(m), second_stage=[m.y], decision_rule="affine").status == "infeasible"
    assert_solved(ps.solve(m, budget(m), second_stage=[m.y]), 2)

    m = cover(most=1.5)
    failed = ps.solve(m, budget(m), second_stage=[m.y])
    assert (failed.status, failed.certified, failed.nominal_feasible) == ("infeasible", True, True)
    assert {"total", "margin.ub"} < set(failed.conflict) and failed.message.startswith("No policy")
    assert (failed.scenarios.abs().sum(axis=1) > 1.5).all() and len(failed.scenarios)


@pytest.mark.parametrize(
    ("region", "optimum"),
    [
        (ps.Budget([0] * 4, [1, 2, 3, 4], 2), 7),
        (ps.Budget([0] * 4, [1, 2, 3, 4], 2.5), 8),
        (ps.Budget([0] * 4, [1, 2, 3, 4], 1.5, down=[9, 0, 0, 1]), 11),
        (ps.Box([-1, -2, 0, 0], [0.5, 1, 3, 4]), 10),
        (ps.Box([0] * 4, [2] * 4) & ps.Polytope([[1, 2, 3, 4]], [7.5]), 4.5),  # fill the lightest first
    ],
    ids=["budget", "fractional budget", "lopsided budget", "box", "knapsack"],
)
def test_the_search_finds_what_the_local_search_misses(searching, region, optimum):
    m = cover(4)
    result = ps.solve(m, [(m.u, region)], second_stage=[m.y])
    assert_solved(result, optimum)
    assert set(result.history.phase) == {"recourse"}


def test_a_search_that_understates_the_worst_case_is_not_believed(searching, monkeypatch):
    monkeypatch.setattr(bilinear, "search", lambda *_: bilinear.Verdict(upper_bound=-5.0))
    m, later = newsvendor()
    result = ps.solve(m, [(m.demand, ps.Box([2], [12]))], second_stage=later)
    assert result.objective == approx(18) and result.rules  # the plan was proven by a rule instead


def test_a_decision_that_breaks_a_row_is_not_believed(monkeypatch):
    decisions = worst_case.WarmStage.decisions
    monkeypatch.setattr(worst_case.WarmStage, "decisions", lambda self, points: 0 * decisions(self, points))
    m = cover()
    result = ps.solve(m, budget(m), second_stage=[m.y])
    assert (result.status, result.objective, result.bound) == ("feasible", approx(3), approx(2))


def test_a_parameter_may_multiply_the_first_stage():
    """With a yield in [0.5, 1], making x at 1 and buying the rest of 10 at 3 costs x + 3 (10 - x / 2)+."""
    m = pyo.ConcreteModel()
    m.share = pyo.Param(initialize=0.8, mutable=True)
    m.made, m.bought = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(0, 17.5)), pyo.Var(bounds=(0, None))
    m.enough = pyo.Constraint(expr=m.share * m.made + m.bought >= 10)
    m.cost = pyo.Objective(expr=-m.made - 3 * m.bought, sense=pyo.maximize)
    result = ps.solve(m, [(m.share, ps.Box([0.5], [1]))], second_stage=[m.bought])
    assert_solved(result, -21.5)
    assert result.worst_case["cost"] == {"share": 0.5} and result.scenarios.iloc[0].tolist() == [0.5]


@pytest.mark.slow
def test_independent_blocks_add_up():
    """Thirty newsvendors in a box have 2**30 vertices, but two each."""
    m = pyo.ConcreteModel()
    m.demand, m.order, m.paid = parameters(*[6] * 30), pyo.Var(range(30)), pyo.Var(range(30))
    m.short = pyo.Constraint(range(30), rule=lambda m, i: m.paid[i] >= 4 * (m.demand[i] - m.order[i]))
    m.over = pyo.Constraint(range(30), rule=lambda m, i: m.paid[i] >= m.order[i] - m.demand[i])
    m.cost = pyo.Objective(expr=sum(m.order.values()) + sum(m.paid.values()))
    result = ps.solve(m, [(m.demand, ps.Box([2] * 30, [12] * 30))], second_stage=[m.paid])
    assert_solved(result, 30 * 18)


def test_a_state_beside_the_second_stage():
    m, later = newsvendor()
    result = ps.solve(m, [(m.demand, ps.Box([2], [12]))], second_stage=[m.short], states=[m.over])
    assert_solved(result, 18)
    assert result.policy({"demand": 3}) == approx({"order": 10, "short": 0, "over": 7})


def test_a_nominal_objective_and_a_nominal_row():
    m, later = newsvendor()
    m.short.setub(3)  # so at least 9 must be ordered
    uncertainty = [(m.demand, ps.Box([2], [12]))]
    assert_solved(ps.solve(m, uncertainty, second_stage=later, objective="nominal"), 9 + 3)
    m.spare = pyo.Constraint(expr=m.over >= 4)
    result = ps.solve(m, uncertainty, second_stage=later, objective="nominal", nominal_only=[m.spare])
    assert_solved(result, 10 + 4)


def test_the_prices_are_those_of_the_two_stage_problem():
    m = cover()
    assert ps.solve(m, budget(m), second_stage=[m.y]).duals["total"] == approx(-1)


def test_an_unbounded_model():
    m, later = newsvendor()
    m.cost.expr -= 3 * m.order
    assert ps.solve(m, [(m.demand, ps.Box([2], [12]))], second_stage=later).status == "unbounded"


def test_a_small_second_stage_over_a_ball_is_exact():
    m = cover(4)
    assert_solved(ps.solve(m, [(m.u, ps.Ellipsoid([0] * 4, radii=1))], second_stage=[m.y]), 2)


@pytest.mark.slow
def test_a_long_sum_of_maxima():
    m = pyo.ConcreteModel()
    m.u, m.x = parameters(*[1] * 20), pyo.Var(range(20))
    m.cost = pyo.Objective(expr=sum(ps.maximum(m.x[i] - m.u[i], m.u[i] - m.x[i]) for i in range(20)))
    assert_solved(ps.solve(m, [(m.u, ps.Budget([1] * 20, 0.5, 2))]), 1)


@pytest.mark.slow
def test_out_of_reach_the_gap_is_true(monkeypatch):
    monkeypatch.setattr(policies, "MOST_ELIMINATED", 1)
    m = cover(4)
    ball = [(m.u, ps.Ellipsoid([0] * 4, radii=1))]
    result = ps.solve(m, ball, second_stage=[m.y])
    assert (result.status, result.certified, result.objective) == ("feasible", True, approx(4))
    assert result.bound == approx(2, rel=1e-3) and "polytope" in result.message
    assert set(result.rules) == {f"y[{i}]" for i in range(4)}
    assert ps.audit(m, ball, result=result).proven.all()

    m.margin.setub(3)
    assert ps.solve(m, ball, second_stage=[m.y]).status == "undecided"  # no rule exists, but a policy does


@pytest.mark.parametrize("stop", [{"max_iter": 1}, {"callback": lambda row: True}], ids=["max_iter", "callback"])
def test_the_first_stop_has_a_plan_and_a_bound(stop):
    m = pyo.ConcreteModel()
    m.u, m.room, m.y = parameters(0, 0, 0), pyo.Var(range(3)), pyo.Var(range(3))
    m.follow = pyo.Constraint(range(3), rule=lambda m, i: m.y[i] == m.u[i])
    m.fits = pyo.Constraint(range(3), rule=lambda m, i: m.y[i] <= m.room[i])
    m.cost = pyo.Objective(expr=sum(m.room.values()))
    result = ps.solve(m, budget(m, 1), second_stage=[m.y], **stop)
    assert (result.status, result.iterations, result.certified) == ("feasible", 1, True)
    assert result.bound < 3 and result.objective == approx(3)


@pytest.mark.slow
def test_a_proof_that_is_given_up_leaves_the_rule_and_says_how_to_go_on(searching, monkeypatch):
    def endless(*_):
        now[0] += policies.PATIENCE
        return bilinear.Verdict()

    now = [0.0]
    monkeypatch.setattr(policies.limits, "clock", lambda: now[0])
    monkeypatch.setattr(bilinear, "search", endless)
    m = cover()
    result = ps.solve(m, budget(m), second_stage=[m.y])
    assert (result.status, result.certified, result.objective) == ("feasible", True, approx(3))
    assert result.bound <= 2 + 1e-6 and "time_limit" in result.message


def two_periods():
    """Guess the second parameter after seeing the first, and pay for the error."""
    m = pyo.ConcreteModel()
    m.u, m.guess, m.error = parameters(0, 0), pyo.Var(), pyo.Var()
    m.misses = pyo.Constraint([-1, 1], rule=lambda m, sign: m.error >= sign * (m.guess - m.u[1]))
    m.cost = pyo.Objective(expr=m.error)
    return m, [([m.guess], [m.u[0]]), m.error]


def test_scenarios_that_look_alike_share_a_decision():
    m, stages = two_periods()
    uncertainty = [(m.u, ps.Scenarios([[0, 0], [0, 4], [1, 9], [2, 1], [2, 2]]))]
    result = ps.solve(m, uncertainty, second_stage=stages)
    assert_solved(result, 2)
    table = result.policy_table(uncertainty[0][1].points)
    assert table.guess.iloc[:3].tolist() == approx([2, 2, 9], abs=1e-5) and table.guess[3] == table.guess[4]
    assert ps.audit(m, uncertainty, result=result).violation.max() < 1e-8
    with pytest.raises(ps.InputError, match="not one of the scenarios"):
        result.policy({"u[0]": 0.5, "u[1]": 0})


def test_several_stages_over_a_box_are_optimal_where_the_rule_meets_the_bound():
    m, stages = two_periods()
    result = ps.solve(m, [(m.u, ps.Box([-1, -3], [1, 3]))], second_stage=stages)
    assert_solved(result, 3)
    assert "guess" in result.rules


def test_a_nominal_point_with_no_second_stage_gets_that_of_a_scenario_and_says_so():
    m = pyo.ConcreteModel()
    m.u, m.x, m.pairs = pyo.Param(initialize=3, mutable=True), pyo.Var(), pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.even = pyo.Constraint(expr=2 * m.pairs == m.u)
    m.covered = pyo.Constraint(expr=m.pairs <= m.x)
    m.cost = pyo.Objective(expr=m.x)
    result = ps.solve(m, [(m.u, ps.Scenarios([[2], [8]]))], second_stage=[m.pairs])
    assert_solved(result, 4)
    assert m.pairs.value == 1 and "those for 'u = 2'" in result.message


def test_an_integer_second_stage():
    m = pyo.ConcreteModel()
    m.tons = pyo.Param(initialize=7, mutable=True)
    m.owned, m.hired = pyo.Var(domain=pyo.NonNegativeIntegers), pyo.Var(domain=pyo.NonNegativeIntegers)
    m.carry = pyo.Constraint(expr=4 * m.owned + 3 * m.hired >= m.tons)
    m.full = pyo.Constraint(expr=3 * m.hired <= m.tons + 2)
    m.cost = pyo.Objective(expr=5 * m.owned + 2 * m.hired)
    result = ps.solve(m, [(m.tons, ps.Scenarios([1, 7, 13]))], second_stage=[m.hired])
    assert_solved(result, 10)
    assert result.policy({"tons": 10}) == {"owned": 0, "hired": 4}
    # Over the interval the same policy serves, but only a constant number of trucks can be proven: 3 owned, 1 hired.
    result = ps.solve(m, [(m.tons, ps.Box([1], [13]))], second_stage=[m.hired])
    assert (result.status, result.objective, result.bound) == ("feasible", approx(17), approx(10))


def tracking():
    """y follows u at a cost of (y - x)**2 + (y - u)**2, so y = (x + u) / 2 and the cost is (x - u)**2 / 2."""
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=1, mutable=True)
    m.x, m.y = pyo.Var(bounds=(-9, 9)), pyo.Var(bounds=(-9, 9))
    m.cost = pyo.Objective(expr=(m.y - m.x) ** 2 + (m.y - m.u) ** 2)
    return m


def test_a_nonlinear_second_stage_over_scenarios(tmp_path):
    m = tracking()
    result = ps.solve(m, [(m.u, ps.Scenarios([0, 1, 4]))], second_stage=[m.y])
    assert_solved(result, 2)
    assert m.y.value == approx(1.5, abs=1e-3)  # the best for its own scenario, which is not the worst one
    result.save(tmp_path / "plan.json")
    assert ps.load_result(tmp_path / "plan.json").policy({"u": 3})["y"] == approx(2.5, abs=1e-3)


@pytest.mark.slow
def test_a_nonlinear_second_stage_over_an_interval():
    m = tracking()
    result = ps.solve(m, [(m.u, ps.Box([0], [4]))], second_stage=[m.y])
    assert (result.status, result.objective) == ("optimal", approx(2, rel=1e-5))


def test_the_policy_is_solved_again_and_can_be_saved(tmp_path):
    m, later = newsvendor()
    m.short.setub(5)
    uncertainty = [(m.demand, ps.Box([2], [12]))]
    ps.solve(m, uncertainty, second_stage=later).save(tmp_path / "plan.json")
    result = ps.load_result(tmp_path / "plan.json")
    assert (m.short.value, m.over.value) == approx((0, 4)) and sorted(result.scenarios.demand) == [2, 12]
    days = pd.DataFrame({"demand": [3, 11, 14, 17]})
    assert result.policy_table(days).short.tolist() == approx([0, 1, 4, np.nan], nan_ok=True)
    table = ps.simulate(m, uncertainty, days, result)
    assert table.objective.tolist() == approx([17, 14, 26, 30]) and table.violation.clip(0).tolist() == approx(
        [0, 0, 0, 2]
    )
    with pytest.raises(ps.InputError, match="no feasible second stage"):
        result.policy({"demand": 17})
    with pytest.raises(ps.InputError, match='decision_rule="affine"'):
        _ = result.rules


def test_audit_proves_the_second_stage_or_finds_where_it_fails():
    m = cover()
    result = ps.solve(m, budget(m), second_stage=[m.y])
    table = ps.audit(m, budget(m), result=result)
    assert table.proven.all() and table.violation.max() < 1e-8 and "total" in table.index
    wider = ps.audit(m, budget(m, 3), result=result)
    assert wider.violation.max() == approx(1) and not wider.proven.any()
    assert ps.audit(m, [(m.u, ps.Ellipsoid([0] * 3, radii=1.1))], result=result).proven.all()
    assert not ps.audit(m, [(m.u, ps.Ellipsoid([0] * 3, radii=1.2))], result=result).proven.any()


@pytest.mark.slow
def test_the_largest_scale_is_that_of_the_best_policy():
    m = cover(most=3)
    assert ps.largest_scale(m, budget(m), second_stage=[m.y], precision=1e-3) == approx(1.5, rel=2e-3)


def test_the_papers_methods_solve_for_a_rule_first():
    m = cover()
    result = ps.solve(m, budget(m), second_stage=[m.y], method="superset", trace=True)
    assert_solved(result, 2)
    assert result.history.phase[0] == "rule" and len(result.trace) == result.iterations
    with pytest.raises(ps.InputError, match='decision_rule="affine"'):
        ps.solve(m, budget(m), second_stage=[m.y], method="polak")


def test_the_scenarios_of_a_static_solve_are_where_its_constraints_bind():
    m = pyo.ConcreteModel()
    m.u, m.v, m.x = parameters(1), parameters(5), pyo.Var()
    m.tight, m.slack = pyo.Constraint(expr=m.x >= m.u[0]), pyo.Constraint(expr=m.x >= -m.u[0] - m.v[0])
    m.cost = pyo.Objective(expr=m.x)
    result = ps.solve(m, [(m.u, ps.Box([0], [2])), (m.v, ps.Box([4], [7]))])
    assert result.scenarios.to_dict("index") == {"tight": {"u[0]": 2, "v[0]": 5}}


def test_audit_of_a_second_stage_that_is_in_no_constraint():
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=1, mutable=True)
    m.x, m.y = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(1, 2))
    m.cost = pyo.Objective(expr=m.x + m.y)
    m.need = pyo.Constraint(expr=m.x >= m.u)
    result = ps.solve(m, [(m.u, ps.Box(0, 2))], second_stage=[m.y])
    table = ps.audit(m, [(m.u, ps.Box(0, 3))], result=result)
    assert table.violation["need"] == pytest.approx(1) and table.violation.drop("need").max() <= 0


def test_audit_does_not_hold_a_disjunct_that_waits_to_the_whole_set():
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=1, mutable=True)
    m.x = pyo.Var(bounds=(0, 9))
    m.cost = pyo.Objective(expr=m.x)
    m.either = Disjunction(expr=[[m.u <= 1], [m.u >= 2, m.x >= m.u]])
    uncertainty = [(m.u, ps.Scenarios([1, 3]))]
    result = ps.solve(m, uncertainty, second_stage=[own.indicator_var for own in m.either.disjuncts])
    with pytest.raises(ps.InputError, match="is in the second stage.*ps.simulate"):
        ps.audit(m, uncertainty, result=result)
    assert (ps.simulate(m, uncertainty, [1, 3], result).violation <= 0).all()
