"""Idle bounds make a huge big-M, and with it an objective that seems far larger than it is."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import polysuperset as ps
from polysuperset.engine.rewrites import maxima


def tents(seed, reach):
    """Minima of planes, plus a penalty on leaving `target` that is steeper than all else. So `target` is optimal."""
    rng = np.random.default_rng(seed)
    planes = rng.normal(size=(3, 2, 4)).round(2)
    target = rng.uniform(-3, 3, 3).round(2)
    steep = float(abs(planes[:, :, :3]).max(axis=1).sum(axis=0).max() + 1.2)

    def minima(x, least):
        return sum(least(*(sum(plane[i] * x[i] for i in range(3)) + plane[3] for plane in pair)) for pair in planes)

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-reach, reach))
    m.u = pyo.Param(range(2), initialize=0, mutable=True)
    penalty = steep * sum(abs(m.x[i] - target[i]) for i in range(3))
    m.cost = pyo.Objective(expr=minima(m.x, ps.minimum) + penalty + m.u[0] * m.x[0] + m.u[1] * m.x[1])
    return ps.solve(m, [(m.u, ps.Box([-1, -1], [1, 1]))]), minima(target, min) + abs(target[:2]).sum()


@pytest.mark.slow
@pytest.mark.parametrize("reach", [1e4, 1e9, 1e11])
def test_idle_bounds_do_not_move_the_optimum_of_a_sum_of_minima(reach):
    result, optimum = tents(0, reach)
    assert result.status == "optimal" and result.certified
    assert result.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_a_search_whose_objective_was_scaled_out_of_sight_gives_no_false_bound(seed, monkeypatch):
    monkeypatch.setattr(maxima, "LARGEST_BIG_M", math.inf)
    result, optimum = tents(seed, 1e9)
    assert result.bound is None or result.bound <= optimum + 1e-5
    assert result.status != "optimal" or result.objective == pytest.approx(optimum, rel=1e-5)
