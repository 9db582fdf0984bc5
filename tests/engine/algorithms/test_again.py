"""A model that is solved again keeps its cone program. Every answer is held against a closed form."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import polysuperset as ps
from polysuperset.engine.algorithms.exact.again import LastCounterpart

RADIUS = 0.5
BALL = ps.Ellipsoid([0, 0], radii=RADIUS)


def workshop():
    """The most of price @ x, with u @ x <= room over a disc, and x[0] + x[1] >= least."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1])
    m.u = pyo.Param([0, 1], initialize=0, mutable=True)
    m.price = pyo.Param([0, 1], initialize=1, mutable=True)
    m.room = pyo.Param(initialize=1, mutable=True)
    m.least = pyo.Param(initialize=0.5, mutable=True)
    m.gain = pyo.Objective(expr=sum(m.price[k] * m.x[k] for k in m.x) + m.room, sense=pyo.maximize)
    m.fits = pyo.Constraint(expr=sum(m.u[k] * m.x[k] for k in m.x) <= m.room)
    m.enough = pyo.Constraint(expr=m.x[0] + m.x[1] >= m.least)
    return m


def solve(m, room, price=(1, 1), least=0.5):
    m.room, m.least, m.price[0], m.price[1] = room, least, *price
    return ps.solve(m, [(m.u, BALL)])


def optimum(room, price=(1, 1)):
    return room + room / RADIUS * np.linalg.norm(price)


def is_reused(result):
    return result.history["attempt"].tolist() == ["counterpart, again"]


def warmed_up():
    m = workshop()
    solve(m, 1)
    solve(m, 2, (2, 3), 0.25)
    return m


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.lists(st.tuples(*[st.floats(1, 9)] * 3), min_size=1, max_size=3))
def test_new_constants_and_costs_go_into_the_last_program(steps):
    m = warmed_up()
    for room, *price in steps:
        result = solve(m, room, price)
        assert result.status == "optimal" and result.certified and is_reused(result)
        assert result.objective == pytest.approx(optimum(room, price), rel=1e-6)
        assert result.duals["fits"] == pytest.approx(np.linalg.norm(price) / RADIUS, rel=1e-4)


@pytest.mark.parametrize("room", [1e-9, 1e-4, 1e7, 1e12])
def test_numbers_that_outgrow_the_last_scaling_are_solved_all_the_same(room):
    result = solve(warmed_up(), room, least=room / 2)
    assert result.status == "optimal" and result.objective == pytest.approx(optimum(room), rel=1e-6)


def test_a_model_can_become_infeasible_and_feasible_again():
    m = warmed_up()
    assert solve(m, 1, least=3).status == "infeasible"  # the disc reaches x[0] + x[1] = 2.83
    assert solve(m, 3, least=3).objective == pytest.approx(optimum(3))


@pytest.mark.parametrize("room", [1, 3])
def test_a_stale_program_gives_no_answer(monkeypatch, room):
    m = warmed_up()
    monkeypatch.setattr(LastCounterpart, "_updated", lambda self, model: self.counterpart)
    result = solve(m, room, (2, 3))
    assert not is_reused(result) and result.objective == pytest.approx(optimum(room, (2, 3)))


def test_a_new_coefficient_or_bound_takes_a_new_program():
    m = workshop()
    m.weight = pyo.Param(initialize=1, mutable=True)
    m.cap = pyo.Param(initialize=1, mutable=True)
    m.tie = pyo.Constraint(expr=m.x[1] == m.weight * m.x[0])
    m.limit = pyo.Constraint(expr=m.x[0] <= m.cap)
    for weight, cap in [(1, 1), (2, 0.5), (3, 0.5), (3, 0.25), (3, 9), (1, 9)]:
        m.weight, m.cap = weight, cap
        result = solve(m, 1)
        assert not is_reused(result)
        assert result.objective == pytest.approx(1 + (1 + weight) * min(cap, 1 / RADIUS / np.hypot(1, weight)))


def test_other_options_or_sets_take_a_new_program():
    m = warmed_up()
    assert ps.solve(m, [(m.u, BALL)], method="superset").history["attempt"].iloc[0] == "cutting planes"
    result = ps.solve(m, [(m.u, BALL.scaled(2))])
    assert not is_reused(result) and result.objective == pytest.approx(2 + 2 * np.hypot(2, 3))
