"""Faults injected into the restricted route's reduction and backends."""

import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import polysuperset as ps
from polysuperset.engine.algorithms import restricted
from polysuperset.engine.backends import nlp, scip_search
from polysuperset.engine.reductions.sampling import Sampling
from polysuperset.engine.separation.search import separator, subdivision


def model():
    """x + 2 y is largest at x = 2 / e and y = 1.5."""
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=0, mutable=True)
    m.x = pyo.Var(bounds=(0, 10))
    m.y = pyo.Var(bounds=(0, 10))
    m.s = pyo.Var(bounds=(None, 3))
    m.cost = pyo.Objective(expr=-m.x - 2 * m.y)
    m.row = pyo.Constraint(expr=pyo.exp(pyo.sin(3 * m.u)) * m.x <= 2)
    m.law = pyo.Constraint(expr=m.s == (1 + m.u**2) * m.y)
    return m


OPTIMUM = -2 / math.e - 3


def assert_nothing_false():
    m = model()
    result = ps.solve(m, [(m.u, ps.Box([-1], [1]))], states=[m.s], max_iter=25)
    assert result.status not in ("infeasible", "unbounded")
    assert result.bound is None or result.bound <= OPTIMUM + 1e-6
    if result.status in ("optimal", "feasible"):
        assert math.e * m.x.value <= 2 + 1e-7 and 2 * m.y.value <= 3 + 1e-7
        assert result.objective == pytest.approx(m.cost())
    assert result.status != "optimal" or result.objective == pytest.approx(OPTIMUM, rel=1e-5)
    return result


def test_without_a_fault():
    assert assert_nothing_false().status == "optimal"


def with_table(change):
    def damage(sampled):
        table = sampled.model.certain.toarray()
        change(table)
        return replace(sampled, model=replace(sampled.model, certain=type(sampled.model.certain)(table)))

    return damage


def with_bounds(**bounds):
    def damage(sampled):
        variables = sampled.model.variables
        changed = replace(variables, **{name: np.full(len(variables.lower), value) for name, value in bounds.items()})
        return replace(sampled, model=replace(sampled.model, variables=changed))

    return damage


FAULTS = {
    "tighter rows": with_table(lambda table: table[1:, 0].__imul__(0.5)),
    "looser rows": with_table(lambda table: table[1:, 0].__imul__(2)),
    "wrong sign": with_table(lambda table: table[1:, 0].__imul__(-1)),
    "wrong objective": with_table(lambda table: table[0].__imul__(0.5)),
    "permuted columns": with_table(lambda table: table.__setitem__((slice(None), [1, 2]), table[:, [2, 1]])),
    "tighter bounds": with_bounds(upper=0.5),
    "false equalities": lambda s: replace(s, model=replace(s.model, equal=np.arange(len(s.source)) > 0)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_the_sampling_gives_no_false_answer(fault, monkeypatch):
    apply = Sampling.apply
    monkeypatch.setattr(Sampling, "apply", lambda self, last=None: FAULTS[fault](apply(self, last)))
    assert assert_nothing_false().status != "optimal"


def test_a_sample_outside_its_set_gives_no_bound(monkeypatch):
    add = Sampling.add
    monkeypatch.setattr(
        Sampling, "add", lambda self, sample: add(self, replace(sample, parameters=2 * sample.parameters))
    )
    assert assert_nothing_false().status != "optimal"


def test_a_wrong_inversion_gives_no_false_answer(monkeypatch):
    invert = restricted.invert
    monkeypatch.setattr(restricted, "invert", lambda *arguments: invert(*arguments)[[1, 0, 2, 3]])
    assert assert_nothing_false().status != "optimal"


@pytest.mark.parametrize("factor", [0.5, 1.5])
def test_a_lying_solver_gives_no_false_answer(factor, monkeypatch):
    solve = nlp.solve

    def lying(*arguments):
        solution = solve(*arguments)
        return replace(solution, y=factor * solution.y, converged=True)

    monkeypatch.setattr(nlp, "solve", lying)
    assert_nothing_false()


@pytest.fixture
def scip_alone(monkeypatch):
    """Subdivision is left only to show that a row is defined."""
    subdivide = subdivision.subdivide
    monkeypatch.setattr(
        subdivision, "subdivide", lambda *given: subdivide(*given) if given[-1] else (None, ([math.inf], None))
    )
    monkeypatch.setattr(separator, "closed_form", lambda *_: (math.inf, None))


def narrow_peak():
    m = model()
    m.row.set_value(m.x * (1 + m.u * pyo.atan(m.u) / 4 + 3 / (1 + 1e8 * (m.u - 0.3217) ** 2) ** 2) <= 2)
    return m, ps.solve(m, [(m.u, ps.Box([-1], [1]))], states=[m.s])


def test_scip_finds_and_proves_what_multistart_misses(scip_alone):
    m, result = narrow_peak()
    assert result.status == "optimal" and "scip" in result.solvers
    assert m.x.value == pytest.approx(2 / (4 + 0.3217 * math.atan(0.3217) / 4), rel=1e-5)


@pytest.mark.parametrize("reply", [(-math.inf, None), (-1.0, None), (math.nan, None), (1.0, np.array([7.0]))])
def test_a_lying_prover_proves_nothing(reply, scip_alone, monkeypatch):
    monkeypatch.setattr(scip_search, "maximize", lambda search: scip_search.Maximum(bound=reply[0], point=reply[1]))
    m = model()
    m.row.set_value((pyo.sin(3 * m.u) + m.u) * m.x <= 2)
    assert ps.solve(m, [(m.u, ps.Box([-1], [1]))], states=[m.s]).status == "unproven"
