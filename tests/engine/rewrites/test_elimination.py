"""Eliminated second stages, against the linear program that they replace."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import polysuperset as ps
from polysuperset.engine.algorithms.records import Options
from polysuperset.engine.algorithms.solve_model import solve_model
from polysuperset.engine.model.pair_reading import read_uncertainty
from polysuperset.engine.model.reading import read_model
from polysuperset.engine.model.second_stage import (
    linear_stage,
)
from polysuperset.engine.model.stages import read_stages
from polysuperset.engine.rewrites.elimination import Elimination, eliminate


def staged(m, uncertainty, **options):
    pairs = read_uncertainty(m, uncertainty)
    return read_model(m, pairs, read_stages(m, pairs, **options))


@pytest.mark.parametrize("seed", range(12))
def test_the_projection_gives_the_linear_programs_verdict_and_cost(seed):
    rng = np.random.default_rng(seed)
    table = rng.integers(-2, 3, (5, 4)) * (rng.random((5, 4)) < 0.7)
    table[np.arange(5), rng.integers(4, size=5)] = 1
    cost, ties = rng.integers(1, 4, 4), seed % 3
    bounds = [(-3, None), (0, 4), (-2, 2), (-5, None)]
    m = pyo.ConcreteModel()
    m.u = pyo.Param(range(5), initialize=0, mutable=True)
    m.y = pyo.Var(range(4), bounds=lambda m, j: bounds[j])
    m.cost = pyo.Objective(expr=cost @ list(m.y.values()))
    sides = [table[i] @ list(m.y.values()) - m.u[i] for i in range(5)]
    m.rows = pyo.Constraint(range(5), rule=lambda m, i: sides[i] == 0 if i < ties else sides[i] <= 0)
    model = staged(m, [(m.u, ps.Box([-9] * 5, [9] * 5))], second_stage=[m.y])
    found = eliminate(linear_stage(model, model.waits), np.arange(1, 6), 0, 1000)
    for u in rng.uniform(-4, 6, (15, 5)):
        truth = linprog(cost, table[ties:], u[ties:], table[:ties], u[:ties], bounds)
        rest = np.append(0, -u)
        rows = found.rows.weights @ rest + found.rows.constants
        assert (np.where(found.equal, abs(rows), rows) <= 1e-9).all() == truth.success
        if truth.success:
            pieces = found.pieces.weights @ rest + found.pieces.constants
            assert sum(pieces[found.term == term].max() for term in set(found.term)) == pytest.approx(truth.fun)


def shops(count):
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(count), initialize=5, mutable=True)
    m.stock = pyo.Var(bounds=(0, 10))
    m.left, m.short = pyo.Var(range(count), bounds=(0, None)), pyo.Var(range(count), bounds=(0, None))
    m.balance = pyo.Constraint(range(count), rule=lambda m, i: m.left[i] - m.short[i] == m.stock - m.demand[i])
    m.cost = pyo.Objective(expr=sum(m.left[:]) + 3 * sum(m.short[:]))
    return m, [(m.demand, ps.Ellipsoid([5] * count, radii=2))]


def test_a_sum_of_maxima_keeps_its_joint_worst_case():
    m, uncertainty = shops(3)
    model = Elimination.apply(staged(m, uncertainty, second_stage=[m.left, m.short]), 100).model
    slopes = np.array(list(itertools.product([-1, 3], repeat=3)))
    stock = np.linspace(5, 7, 200_001)[:, None]
    truth = ((5 - stock) * slopes.sum(axis=1) + 2 * np.linalg.norm(slopes, axis=1)).max(axis=1).min()
    assert solve_model(model, Options()).incumbent.objective == pytest.approx(truth, abs=1e-4)


def test_what_cannot_be_eliminated_is_left_alone():
    m, uncertainty = shops(8)
    assert Elimination.apply(staged(m, uncertainty, second_stage=[m.left, m.short]), 100) is None
    m, uncertainty = shops(2)
    assert Elimination.apply(staged(m, uncertainty, second_stage=[([m.left, m.short], m.demand[0])]), 100) is None
    m.cost.expr += m.demand[0] * m.left[1]
    assert Elimination.apply(staged(m, uncertainty, second_stage=[m.left, m.short]), 100) is None
