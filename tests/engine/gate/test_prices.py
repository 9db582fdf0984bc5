"""One constraint's tolerance must not open another."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import polysuperset as ps
from polysuperset.engine.algorithms.certify import certify
from polysuperset.engine.model.pair_reading import read_uncertainty
from polysuperset.engine.model.reading import read_model
from polysuperset.engine.model.stages import Stages

HOLDS = {
    "one row": lambda y, z: [y >= 1],
    "a sum and a limit": lambda y, z: [y + z == 2, z <= 1],
    "two inequalities": lambda y, z: [y + z >= 2, y >= z],
}


def valve(hold, upper):
    """The rows of `hold` force y >= 1, so the flow is at most 10 / 1.25."""
    m = pyo.ConcreteModel()
    m.flow, m.spare = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 1))
    m.y, m.z = pyo.Var(bounds=(0, upper)), pyo.Var(bounds=(0, upper))
    m.u = pyo.Param([0, 1], initialize=1, mutable=True)
    m.gain = pyo.Objective(expr=m.flow - m.spare, sense=pyo.maximize)
    m.shut = pyo.Constraint(expr=m.u[0] * m.flow + m.u[1] * m.spare <= 10 + 1e8 * (1 - m.y))
    m.hold = pyo.ConstraintList()
    for row in HOLDS[hold](m.y, m.z):
        m.hold.add(row)
    return m, [(m.u, ps.Ellipsoid([1, 1], radii=0.25))]


@pytest.mark.parametrize("upper", [1, 2])
@pytest.mark.parametrize("kind", ["convex", "nonconvex", "integer"])
@pytest.mark.parametrize("hold", HOLDS)
def test_a_big_m_constraint_does_not_leak_through_those_that_hold_its_switch(hold, kind, upper):
    m, uncertainty = valve(hold, upper)
    if kind == "nonconvex":
        m.idle = pyo.Constraint(expr=m.flow * m.spare <= 500)
    if kind == "integer":
        m.spare.domain = pyo.Binary
    assert ps.solve(m, uncertainty).objective == approx(8, rel=1e-5)


def test_a_constraint_in_one_variable_is_held_as_tightly_as_a_bound():
    m, uncertainty = valve("one row", 2)
    model = read_model(m, read_uncertainty(m, uncertainty), Stages())

    def passes(**values):
        x = [values.get(variable.name, 0.0) for variable in model.variables.components]
        return certify(model, np.array(x)).feasible

    assert passes(flow=8, y=1 - 5e-9)
    assert not passes(flow=8.3, y=1 - 5e-9)
    assert not passes(flow=8.0001, y=1)


def test_a_large_function_of_an_integer_excuses_no_excess_in_the_other_terms():
    """With n at 1 the row says y <= 2. An excess of 1 is under 1e-8 of its terms, and a third of the objective."""
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=1.5, mutable=True)
    m.n, m.y = pyo.Var(bounds=(0, 3), domain=pyo.Integers), pyo.Var(bounds=(0, 5))
    m.gain = pyo.Objective(expr=m.y, sense=pyo.maximize)
    m.limit = pyo.Constraint(expr=m.u * pyo.exp(19 * m.n) + m.y <= 2 * np.exp(19) + 2)
    model = read_model(m, read_uncertainty(m, [(m.u, ps.Box([1], [2]))]), Stages())

    def at(y):
        return np.array([y if variable is m.y else 1.0 for variable in model.variables.components])

    assert certify(model, at(1.999)).feasible
    assert not certify(model, at(3.0)).feasible
