"""Cuts, dives and the cover of the vertices, against one program with a second stage at every vertex."""

import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import Bounds, LinearConstraint, milp

import polysuperset as ps
from polysuperset.engine.algorithms.recourse import generation
from polysuperset.engine.gate.recourse import check_second_stage
from polysuperset.engine.model.pair_reading import read_uncertainty
from polysuperset.engine.model.reading import read_model
from polysuperset.engine.model.stages import read_stages
from polysuperset.engine.separation.recourse.linear import LinearRecourse
from polysuperset.engine.separation.recourse.programs import WarmStage
from polysuperset.engine.separation.recourse.vertex_cover import VertexCover
from polysuperset.engine.separation.recourse.worst_case import RecourseSeparator

TOWNS, DEPOTS, SURGES = 8, 3, 4
RNG = np.random.default_rng(3)
FREIGHT, RENT, SURGE = RNG.uniform(1, 9, (DEPOTS, TOWNS)), RNG.uniform(20, 40, DEPOTS), RNG.uniform(2, 6, TOWNS)
SIZE, USUAL = 14.0, 3.0
VERTICES = USUAL + SURGE * np.array(
    [np.isin(range(TOWNS), own) for own in itertools.combinations(range(TOWNS), SURGES)]
)


def depots(most=3):
    """Rent whole halls at each depot, and then ship to the towns, of which four may surge."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(range(TOWNS), initialize=USUAL, mutable=True)
    m.halls = pyo.Var(range(DEPOTS), domain=pyo.Integers, bounds=(0, most))
    m.ship = pyo.Var(range(DEPOTS), range(TOWNS), bounds=(0, None))
    m.room = pyo.Constraint(range(DEPOTS), rule=lambda m, i: sum(m.ship[i, :]) <= SIZE * m.halls[i])
    m.lane = pyo.Constraint(range(DEPOTS), range(TOWNS), rule=lambda m, i, j: m.ship[i, j] <= 4 * m.halls[i])
    m.served = pyo.Constraint(range(TOWNS), rule=lambda m, j: sum(m.ship[:, j]) == m.demand[j])
    m.cost = pyo.Objective(
        expr=sum(RENT[i] * m.halls[i] for i in m.halls) + sum(FREIGHT[k] * m.ship[k] for k in m.ship)
    )
    return m, [(m.demand, ps.Budget([USUAL] * TOWNS, SURGE, SURGES, down=0))]


def freight(halls, demand):
    """The least cost of shipping; infinite if it cannot be done."""
    rows = [
        LinearConstraint(np.kron(np.eye(DEPOTS), np.ones(TOWNS)), ub=SIZE * halls),
        LinearConstraint(np.tile(np.eye(TOWNS), DEPOTS), demand, demand),
    ]
    found = milp(FREIGHT.ravel(), constraints=rows, bounds=Bounds(0, np.repeat(4 * halls, TOWNS)))
    return found.fun if found.success else np.inf


@pytest.fixture(scope="module")
def optimum():
    best = np.inf
    for halls in sorted(map(np.array, itertools.product(range(4), repeat=DEPOTS)), key=RENT.dot):
        costs = (RENT @ halls + freight(halls, demand) for demand in VERTICES[::-1])
        seen = list(itertools.takewhile(lambda cost, best=best: cost < best, costs))
        best = max(seen) if len(seen) == len(VERTICES) else best
    return best


def recourse_of_depots():
    m, uncertainty = depots()
    pairs = read_uncertainty(m, uncertainty)
    stages = read_stages(m, pairs, second_stage=[m.ship], states=None, objective="worst_case", nominal_only=None)
    model = read_model(m, pairs, stages)

    def plan(halls):
        x = np.zeros(len(model.waits))
        for k in np.flatnonzero(~model.waits):
            x[k] = halls[model.variables.components[k].index()]
        return x

    return LinearRecourse.of(model), plan


@pytest.mark.slow
@pytest.mark.parametrize("many", [200, 0], ids=["cuts", "dive"])
def test_a_plan_with_integers(many, optimum, monkeypatch):
    monkeypatch.setattr(generation, "MANY_INTEGERS", many)
    m, uncertainty = depots()
    result = ps.solve(m, uncertainty, second_stage=[m.ship])
    assert (result.status, result.certified, result.objective) == ("optimal", True, approx(optimum, rel=2e-6))
    assert result.history.bound.max() <= optimum * (1 + 1e-9)
    # With the halls kept, a unit more of each limit is worth what it is in the worst scenario.
    halls, worst = np.array([own.value for own in m.halls.values()]), result.scenarios.iloc[0].to_numpy()
    slopes = [(freight(halls, worst + 1e-4 * own) - freight(halls, worst)) / 1e-4 for own in np.eye(TOWNS)]
    assert [result.duals[f"served[{j}]"] for j in range(TOWNS)] == approx(slopes, abs=1e-3)


def test_a_conflict_names_the_rows_behind_a_cut():
    m, uncertainty = depots(most=1)  # 42 units cover the usual demand, but not the four largest surges
    assert VERTICES.sum(axis=1).max() > SIZE * DEPOTS
    result = ps.solve(m, uncertainty, second_stage=[m.ship])
    assert (result.status, result.nominal_feasible) == ("infeasible", True)
    assert {name.split("[")[0] for name in result.conflict} >= {"served", "halls"}


@pytest.mark.parametrize("halls", [(2, 1, 1), (1, 0, 1)], ids=["feasible", "infeasible"])
def test_a_cut_is_tight_at_its_plan_and_valid_at_others_whatever_its_multipliers(halls):
    recourse, plan = recourse_of_depots()
    psi = recourse.model.basis.evaluate
    case = RecourseSeparator(recourse=recourse, deadline=-np.inf).separate(plan(halls)).worst_cases[0]
    weights, coefficients = recourse.cut(case.parameters, case.weights)
    value, truth = coefficients @ psi(plan(halls)), freight(np.array(halls), case.parameters)
    assert value == approx(truth) if weights[0] else value > 0 and truth == np.inf

    spoilt = case.weights + (np.arange(len(weights)) > 0) * ~recourse.model.equal * RNG.uniform(0, 1, len(weights))
    for multipliers, other in itertools.product((case.weights, spoilt), [(2, 2, 2), (0, 3, 1), (3, 0, 1)]):
        weights, coefficients = recourse.cut(case.parameters, multipliers)
        assert coefficients @ psi(plan(other)) <= weights[0] * freight(np.array(other), case.parameters) + 1e-7


@pytest.mark.slow
def test_the_cover_bounds_every_vertex_from_fewer_programs():
    recourse, plan = recourse_of_depots()
    halls = np.array([2, 2, 2])
    stage = recourse.parts_at(plan(halls))[1][0].with_bounds
    vertices = recourse.space.vertices(1000)
    costs = np.array([freight(halls, demand) for demand in vertices])
    cover = VertexCover(vertices, WarmStage(stage))
    cover.split(costs.max(), np.random.default_rng(0))
    cover.solve(cover.open(costs.max()))
    found = cover.certificate(0, 100)
    bounds = found.weights @ stage.values(found.points, np.vstack([own.toarray() for own in found.decisions]))
    assert found.weights @ found.points == approx(vertices) and len(found.points) < len(vertices) / 2
    assert (bounds >= costs - 1e-7).all() and bounds.max() == approx(costs.max())


@pytest.mark.parametrize("fault", ["points", "weights"])
def test_a_cover_that_misses_the_vertices_is_not_believed(fault):
    recourse, plan = recourse_of_depots()
    found = RecourseSeparator(recourse=recourse).separate(plan((2, 2, 2)))
    worst = RENT.sum() * 2 + max(freight(np.full(DEPOTS, 2), demand) for demand in VERTICES)
    assert check_second_stage(recourse, found)[0] == approx(worst)
    [own] = found.certificates
    weights = own.weights * 0.9 if fault == "weights" else own.weights[np.zeros(own.weights.shape[0], int)]
    assert check_second_stage(recourse, replace(found, certificates=(replace(own, weights=weights),))) is None
