"""Chance constraints, against the normal distribution function, Cantelli's inequality and counts of samples."""

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from scipy.optimize import brentq
from scipy.stats import norm

import polysuperset as ps

NORMAL = ps.Gaussian([30], [[25]])
DAYS = np.arange(11.0, 51, 2)


def depot(most=100):
    m = pyo.ConcreteModel()
    m.demand, m.stock = pyo.Param(initialize=30, mutable=True), pyo.Var(bounds=(0, most))
    m.cost = pyo.Objective(expr=m.stock)
    m.enough = pyo.Constraint(expr=m.stock >= m.demand)
    return m


@pytest.mark.parametrize(("law", "factor"), [(NORMAL, norm.ppf(0.9)), (ps.Moments([30], [[25]]), 3)])
def test_an_affine_constraint_has_an_exact_form(law, factor):
    m = depot()
    result = ps.solve(m, [(m.demand, law)], chance=[(m.enough, 0.9)])
    assert (result.status, result.certified) == ("optimal", True)
    assert result.objective == pytest.approx(30 + 5 * factor)
    assert abs(result.duals["enough"]) == pytest.approx(1, abs=1e-5)
    assert result.scenarios.demand.max() == pytest.approx(result.objective)
    m.stock.setub(35)
    result = ps.solve(m, [(m.demand, law)], chance=(m.enough, 0.9))
    assert result.conflict == ("enough", "stock.ub") and result.nominal_feasible


@pytest.mark.parametrize(
    "law, name", [(NORMAL, "mean"), (ps.Moments([30], [[25]]), "covariance"), (ps.Wasserstein(DAYS, 0.1), "samples")]
)
def test_a_distributions_data_cannot_be_changed(law, name):
    with pytest.raises(ps.InputError, match=f"{name} cannot be changed"):
        setattr(law, name, 2 * getattr(law, name))
    with pytest.raises(ValueError, match="read-only"):
        getattr(law, name)[0] = 1


@pytest.mark.parametrize("law", [NORMAL, ps.Wasserstein(DAYS, 0.1)])
def test_the_deciding_scenarios_have_an_ordinary_parameter_at_its_worst(law):
    m = depot()
    m.spoiled = pyo.Param(initialize=1, mutable=True)
    m.enough.set_value(m.stock - m.spoiled >= m.demand)
    result = ps.solve(m, [(m.demand, law), (m.spoiled, ps.Box([0], [3]))], chance=[(m.enough, 0.9)])
    assert np.allclose(result.scenarios.spoiled, 3)


def test_cvar_stands_in_safely_and_claims_no_more_than_it_knows():
    m = depot()
    result = ps.solve(m, [(m.demand, ps.Wasserstein(DAYS, 0))], chance=[(m.enough, 0.8)])
    assert result.status == "feasible" and "safe approximation" in result.message
    assert result.objective == pytest.approx(DAYS[-4:].mean()) and result.bound <= DAYS[-5]
    assert (result.history.bound.dropna() <= DAYS[-5]).all()
    m = depot(most=42)  # 41 would do, but the CVaR asks for 46
    result = ps.solve(m, [(m.demand, ps.Wasserstein(DAYS, 0))], chance=[(m.enough, 0.8)])
    assert result.status == "undecided" and "safe approximation" in result.message


def test_an_approximation_that_costs_nothing_or_is_not_to_blame_gives_a_verdict():
    m = depot()
    m.floor = pyo.Constraint(expr=m.stock >= 90)
    uncertainty = [(m.demand, ps.Wasserstein(DAYS, 1))]
    assert ps.solve(m, uncertainty, chance=[(m.enough, 0.8)]).status == "optimal"
    m.stock.setub(80)
    assert set(ps.solve(m, uncertainty, chance=[(m.enough, 0.8)]).conflict) == {"floor", "stock.ub"}


def test_two_sides_hold_together():
    m = pyo.ConcreteModel()
    m.error, m.x = pyo.Param(initialize=0, mutable=True), pyo.Var(bounds=(0, 9))
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.band = pyo.Constraint(expr=(-2, m.error * m.x, 3))
    optimum = brentq(lambda x: norm.cdf(3 / x) - norm.cdf(-2 / x) - 0.9, 0.1, 9)
    result = ps.solve(m, [(m.error, ps.Gaussian([0], [[1]]))], chance=[(m.band, 0.9)])
    assert optimum * (1 - 1e-3) < result.objective <= optimum <= result.bound < optimum * (1 + 1e-3)
    assert "safe approximation" in result.message


def test_each_entry_has_its_own_probability_and_a_balance_holds_always():
    m = pyo.ConcreteModel()
    m.error = pyo.Param(initialize=0, mutable=True)
    m.plan, m.share = pyo.Var([0, 1], bounds=(0, None)), pyo.Var([0, 1], bounds=(0, 1))
    output = [m.plan[g] + m.share[g] * m.error for g in (0, 1)]
    m.balance = pyo.Constraint(expr=sum(output) == 100 + m.error)
    m.capacity = pyo.Constraint([0, 1], rule=lambda m, g: output[g] <= (70, 40)[g])
    m.cost = pyo.Objective(expr=m.plan[0] + 2 * m.plan[1])
    result = ps.solve(m, [(m.error, ps.Gaussian([0], [[25]]))], chance=[(m.capacity, 0.95)])
    assert result.status == "optimal" and result.objective == pytest.approx(130)
    assert m.share[1].value == pytest.approx(1, abs=1e-5)


def test_a_second_stage_in_a_chance_constraint_follows_a_rule():
    m = depot()
    m.used = pyo.Var()
    m.served = pyo.Constraint(expr=m.used >= m.demand)
    m.enough.set_value(m.used <= m.stock)
    options = {"second_stage": [m.used], "chance": [(m.enough, 0.9)]}
    result = ps.solve(m, [(m.demand, NORMAL)], **options)
    assert result.status == "feasible" and "affine rule" in result.message
    assert result.objective == pytest.approx(30 + 5 * norm.ppf(0.9)) and result.bound <= result.objective
    assert ps.solve(m, [(m.demand, NORMAL)], decision_rule="affine", **options).status == "optimal"


@pytest.mark.parametrize("law", [NORMAL, ps.Wasserstein(DAYS, 1), ps.Moments([30], [[25]], ps.Box([0], [np.inf]))])
def test_a_hard_constraint_on_an_unbounded_support_is_refused_with_the_way_out(law):
    m = depot()
    with pytest.raises(ps.InputError, match=r"'enough'.*chance="):
        ps.solve(m, [(m.demand, law)])
    assert m.stock.value is None


def test_a_disjunction_has_no_big_m_on_an_unbounded_support():
    m = depot()
    m.enough.deactivate()
    m.either = Disjunction(expr=[[m.stock * m.demand <= 0], [m.stock >= 50]])
    with pytest.raises(ps.InputError, match="bounded support"):
        ps.solve(m, [(m.demand, NORMAL)])


def test_an_equality_holds_always_or_is_refused():
    m = depot()
    m.spare = pyo.Var(bounds=(0, 5))
    m.tie = pyo.Constraint(expr=m.spare * m.demand + m.stock * m.demand == 50 * m.demand)
    chance = [([m.enough, m.tie], 0.9)]
    assert ps.solve(m, [(m.demand, NORMAL)], chance=chance).objective == pytest.approx(45)
    with pytest.raises(ps.InputError, match="'tie' is an equality"):
        ps.solve(m, [(m.demand, ps.Scenarios([0, 30], [0.95, 0.05]))], chance=chance)


def test_bad_requests_are_refused_by_name():
    m = depot()
    for chance, words in [
        ([(m.enough, 95)], "'enough' must be above 0 and below 1"),
        ([(m.enough, 0.05)], "'enough'.*0.5 or more"),
        ([(m.stock, 0.9)], "'stock' is in chance but is a Var"),
        ([(m.enough, 0.9), (m.enough, 0.8)], "listed twice"),
        ([m.enough], "list of .constraint, probability. pairs"),
    ]:
        with pytest.raises(ps.InputError, match=words):
            ps.solve(m, [(m.demand, NORMAL)], chance=chance)


def test_simulate_and_its_picture_report_the_mean_the_cvar_and_each_frequency():
    m = depot()
    m.cost.expr = m.stock + m.demand
    result = ps.solve(m, [(m.demand, NORMAL)], chance=[(m.enough, 0.9)], objective=ps.CVaR(0.75))
    table = ps.simulate(m, [(m.demand, NORMAL)], DAYS, result)
    assert table["enough holds"].tolist() == (m.stock.value >= DAYS).tolist()
    assert table.attrs["frequency"] == {"enough": 0.65}
    assert table.attrs["mean"] == pytest.approx(m.stock.value + 30)
    assert table.attrs["cvar"] == pytest.approx(m.stock.value + 45)
    axes = ps.plot_outcomes(table)
    assert "enough holds in 65.0%, for 90% asked" in axes[1].get_title()
    assert [line.get_xdata()[0] for line in axes[0].lines] == [table.attrs["mean"], table.attrs["cvar"]]
    plt.close("all")
    alone = ps.simulate(m, [(m.demand, NORMAL)], DAYS, objective=ps.CVaR(0.9), chance=[(m.enough, 0.5)])
    assert alone.attrs["cvar"] == pytest.approx(m.stock.value + 48) and alone.attrs["frequency"] == {"enough": 0.65}


def test_simulate_keeps_no_array_for_each_term_of_a_long_row():
    m = depot()
    m.stock.value = 1
    m.x = pyo.Var(range(400), initialize=0.5)
    m.long = pyo.Constraint(expr=sum(m.demand * x for x in m.x.values()) <= 0)
    tracemalloc.start()
    table = ps.simulate(m, [(m.demand, NORMAL)], np.full(20_000, 2.0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (table.violation == 400).all() and peak < 20e6  # the terms alone would take 128 MB
