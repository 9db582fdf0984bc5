"""A certified bound is charged for rounding, and for every slope that is more than rounding."""

import numpy as np
import pyomo.environ as pyo
import pytest
from models import blank

import polysuperset as ps
from polysuperset.engine import gate
from polysuperset.engine.algorithms.duality import dual_bound
from polysuperset.engine.model.pair_reading import read_uncertainty
from polysuperset.engine.model.reading import read_model
from polysuperset.engine.model.stages import Stages


def bound_from(m, x, rows):
    model = read_model(m, read_uncertainty(m, []), Stages())
    none = np.zeros(0)
    claim = gate.Multipliers(x=np.array(x), rows=np.array(rows, float), worst=none, along=none, kinks=none)
    with np.errstate(all="ignore"):
        bound = dual_bound(model, claim, 1e-6)
    return -np.inf if bound is None else bound.value


@pytest.mark.parametrize("huge", [1e9, 1e13, 1e17])
def test_huge_multipliers_that_cancel_prove_nothing(huge):
    m = blank(2)
    m.cost = pyo.Objective(expr=-m.x[0])
    m.same = pyo.Constraint(range(2), rule=lambda m, _: m.x[0] - m.x[1] == 0)
    m.limit = pyo.Constraint(expr=m.x[0] + m.x[1] <= 4)
    assert bound_from(m, [0.0, 0.0], [1, huge, -huge, 0]) <= -2


@pytest.mark.parametrize("slope", [1e-8, 1e-9, 1e-10])
def test_a_faint_slope_is_not_taken_for_the_solvers_error(slope):
    m = blank(2, bounds=(0, 1e12))
    m.cost = pyo.Objective(expr=m.x[0] - (1 + slope) * m.x[1])
    m.ahead = pyo.Constraint(expr=m.x[0] - m.x[1] >= 1)
    least = 1 - slope * 1e12
    assert bound_from(m, [1.0, 0.0], [1, 1]) <= least + 0.01
    m.ahead.set_value(m.x[0] - m.x[1] >= m.u[0])
    result = ps.solve(m, [(m.u, ps.Box(0.5, 1))])
    assert result.bound is None or result.bound <= least + 0.01


@pytest.mark.parametrize("domain", [pyo.UnitInterval, pyo.Binary])
@pytest.mark.parametrize("big", [1e12, 1e15, 1e17])
def test_digits_lost_to_a_big_m_are_charged_to_the_bound(big, domain):
    m = blank(bounds=(0, 100))
    m.on = pyo.Var(domain=domain)
    m.gain = pyo.Objective(expr=m.x[0] + 1000 * m.on, sense=pyo.maximize)
    m.row = pyo.Constraint(expr=m.u[0] * m.x[0] <= 7.3 + big * (1 - m.on))
    result = ps.solve(m, [(m.u, ps.Box(0.5, 1))])
    assert result.bound is None or result.bound >= 1007.3 - 1e-3
