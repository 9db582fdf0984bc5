"""Models built from models, against the Pyomo expressions that they came from."""

import numpy as np
import pyomo.environ as pyo
import pytest

import polysuperset as ps
from polysuperset.engine.algorithms.records import Options
from polysuperset.engine.algorithms.solve_model import solve_model
from polysuperset.engine.model.model import Source
from polysuperset.engine.model.pair_reading import read_uncertainty
from polysuperset.engine.model.reading import read_model
from polysuperset.engine.model.stages import read_stages
from polysuperset.engine.rewrites.builder import Builder, fixed_at
from polysuperset.engine.rewrites.decision_rules import DecisionRules


def staged(m, uncertainty, **options):
    pairs = read_uncertainty(m, uncertainty)
    return read_model(m, pairs, read_stages(m, pairs, **options))


def rows_at(model, x, u):
    numbers = model.variables.parameter
    psi = model.definitions.settle(model.basis, np.where(numbers >= 0, u[numbers], x))[1]
    return model.at_parameters(u[model.slots.parameter]) @ psi


def tangle():
    m = pyo.ConcreteModel()
    m.u = pyo.Param(range(8), initialize=1.2, mutable=True)
    m.x, m.y = pyo.Var(range(8), bounds=(0.5, 2)), pyo.Var(range(8))
    m.cost = pyo.Objective(expr=sum(m.u[:]) * sum(m.y[:]) + m.x[0] ** 2)
    m.rows = pyo.ConstraintList()
    m.rows.add(pyo.exp(abs(m.y[0] - m.u[1]) / 9) + m.u[0] * m.x[1] * m.y[1] <= 0)
    m.rows.add(pyo.sqrt(m.x[2] ** 2 + m.x[2] * m.y[2] + m.y[2] ** 2) + pyo.log(m.u[2] + m.x[3]) <= 0)
    m.rows.add(sum(m.u[:]) * sum(m.x[:]) + m.y[3] / m.u[3] <= 0)
    return m, staged(m, [(m.u, ps.Box([1] * 8, [2] * 8))], second_stage=[(m.y, [m.u[0], m.u[3]])])


def by_pyomo(m, model, x, u):
    m.u.store_values(dict(enumerate(u)))
    for variable, value in zip(model.variables.components, x):
        if variable is not None:
            variable.set_value(value, skip_validation=True)
    return [pyo.value(m.cost), *(pyo.value(row.body) for row in m.rows.values())]


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_rows_under_a_rule_are_the_users_rows_at_the_rules_values(degree):
    m, model = tangle()
    assert set(model.waiting.values()) == {(0, 3)} and len(model.waiting) == 8
    ruled = DecisionRules.apply(model, degree)
    rng = np.random.default_rng(degree)
    x, u = rng.uniform(0.5, 2, len(ruled.model.variables.lower)), rng.uniform(1, 2, 8)
    assert not ruled.model.waiting
    assert rows_at(ruled.model, x, u) == pytest.approx(by_pyomo(m, model, ruled.invert(x, u), u))


def test_a_copy_at_a_scenario_is_certain():
    m, model = tangle()
    rng = np.random.default_rng(0)
    u = rng.uniform(1, 2, 8)
    builder = Builder(model, without=model.waits)
    places = {k: builder.copy_variable(k) for k in model.waiting}
    builder.copy_rows(range(4), builder.substitution({k: builder.variable(places[k]) for k in places}, fixed_at(u)))
    copy = builder.finish()
    x = rng.uniform(0.5, 2, len(copy.variables.lower))
    assert not copy.slots.occupied.any() and copy.affine.all()
    assert rows_at(copy, x, 0 * u) == pytest.approx(by_pyomo(m, copy, x, u))


def test_a_model_of_ones_own_is_solved():
    m = pyo.ConcreteModel()
    m.u, m.x = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(0, 9))
    m.gain, m.limit = pyo.Objective(expr=m.x, sense=pyo.maximize), pyo.Constraint(expr=m.u * m.x <= 12)
    builder = Builder(staged(m, [(m.u, ps.Box([1], [2]))]))
    builder.copy_rows([0, 1])
    assert solve_model(builder.finish(), Options()).incumbent.objective == pytest.approx(-6)
    builder.add_row(builder.variable(0) | {0: -4.0}, Source(m.limit))
    assert solve_model(builder.finish(), Options()).incumbent.objective == pytest.approx(-4)
