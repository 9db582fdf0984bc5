"""A fault in any reduction or backend of the iterating routes may cost the answer, but never makes a false one."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from pytest import approx

import polysuperset as ps
from polysuperset.engine import gate
from polysuperset.engine.algorithms import monitor
from polysuperset.engine.algorithms.certify import certify
from polysuperset.engine.algorithms.duality import dual_bound, farkas_proof
from polysuperset.engine.api import driver
from polysuperset.engine.backends import nlp
from polysuperset.engine.model.pair_reading import read_uncertainty
from polysuperset.engine.model.reading import read_model
from polysuperset.engine.model.stages import Stages
from polysuperset.engine.reductions.epigraphs import AbsoluteValues
from polysuperset.engine.reductions.equalities import UncertainEqualities
from polysuperset.engine.reductions.independent import IndependentEqualities
from polysuperset.engine.reductions.phase_one import FreeTerms, PhaseOne
from polysuperset.engine.reductions.presolve import Presolve
from polysuperset.engine.reductions.scaling import Scaling
from polysuperset.engine.reductions.standard_form import StandardForm

REDUCTIONS = [StandardForm, UncertainEqualities, AbsoluteValues, Presolve, Scaling, IndependentEqualities]
RETRY_REDUCTIONS = [PhaseOne, FreeTerms]  # reached only once a solve has failed
OPTIMUM = -5 + 1 + 2


def every_reduction(least=0.0):
    """Maximize 3 x0 + 4 x1 on the unit disc, and pay |x2 - 2| with x2 = 3 and w * x3 with x3 >= 1.

    A `least` of 2 makes it infeasible.
    """
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4))
    m.u = pyo.Param(range(2), initialize=0, mutable=True)
    m.w = pyo.Param(initialize=1, mutable=True)
    m.cost = pyo.Objective(expr=-3 * m.x[0] - 4 * m.x[1] + abs(m.x[2] - 2) + m.w * m.x[3])
    m.disc = pyo.Constraint(expr=m.u[0] * m.x[0] + m.u[1] * m.x[1] <= 1)
    m.steady = pyo.Constraint(expr=m.w * (m.x[2] - 3) == 0)
    m.one = pyo.Constraint(expr=m.x[3] >= 1)
    m.both = pyo.Constraint(expr=m.x[0] + m.x[1] >= least)
    return m, [(m.u, ps.Ellipsoid([0, 0], radii=1)), (m.w, ps.Box(1, 2))]


def assert_nothing_false(result, m, least=0.0):
    """Judged by hand, with no use of the package."""
    assert result.status != "unbounded"
    if result.objective is None:
        assert all(variable.value is None for variable in m.x.values())
    else:
        x = [variable.value for variable in m.x.values()]
        assert np.hypot(x[0], x[1]) <= 1 + 1e-7 and x[2] == approx(3, abs=1e-7)
        assert x[3] >= 1 - 1e-7 and x[0] + x[1] >= least - 1e-7
        assert result.objective == approx(-3 * x[0] - 4 * x[1] + abs(x[2] - 2) + 2 * x[3], abs=1e-9)
    if least < 2**0.5:
        assert result.status != "infeasible"
        assert result.bound is None or result.bound <= OPTIMUM + 1e-7
        assert result.status != "optimal" or result.objective == approx(OPTIMUM, rel=2e-6)


def permuted_columns(problem):
    first, second = problem.variables.basis.variable_columns[[0, 3]]
    order = np.arange(problem.variables.basis.size)
    order[[first, second]] = second, first
    robust = replace(problem.robust, base=problem.robust.base[:, order], slope=problem.robust.slope[:, order])
    return replace(problem, robust=robust, certain=replace(problem.certain, terms=problem.certain.terms[:, order]))


def negated_rows(problem):
    certain = replace(problem.certain, terms=sp.csr_array(-problem.certain.terms))
    return replace(problem, certain=certain, robust=replace(problem.robust, base=sp.csr_array(-problem.robust.base)))


def shrunken_sets(problem):
    return replace(problem, robust=replace(problem.robust, slope=problem.robust.slope / 2))


def negated_cost(problem):
    return replace(problem, objective=replace(problem.objective, cost=-problem.objective.cost))


PROBLEM_FAULTS = [permuted_columns, negated_rows, shrunken_sets, negated_cost]
ANSWER_FAULTS = {
    "permuted": lambda answer: replace(answer, y=answer.y[::-1].copy()),
    "negated": lambda answer: replace(answer, certain=-answer.certain, worst=-answer.worst),
    "inflated": lambda answer: replace(answer, y=1.01 * answer.y, robust=50 * answer.robust, worst=3 * answer.worst),
}


def solve(m, uncertainty, method="auto"):
    return ps.solve(m, uncertainty, method=method, nlp_solver="ipopt", max_iter=4, identities=[m.steady])


def fail_first_solves(monkeypatch):
    """Every solve fails until the linear relaxation is tried, which takes the plan through all of restoration."""
    honest_solve, honest_relaxation, relaxed = nlp.solve, FreeTerms.apply, []

    def failing(program, *arguments):
        minimizes_violation = (
            program.lower.min(where=program.cost[program.basis.variable_columns] != 0, initial=1) == -1e-3
        )
        if relaxed or minimizes_violation and not program.equal.any():
            return honest_solve(program, *arguments)
        rows, nowhere = np.zeros(len(program.equal)), np.full(len(program.start), 7.0)
        if minimizes_violation:
            return replace(honest_solve(program, *arguments), y=nowhere, converged=False)
        return nlp.Solution(
            y=nowhere,
            multipliers=rows,
            bound_multipliers=nowhere,
            objective=0,
            converged=False,
            diverged=False,
            status="",
        )

    monkeypatch.setattr(nlp, "solve", failing)
    monkeypatch.setattr(FreeTerms, "apply", lambda *arguments: (relaxed.append(1), honest_relaxation(*arguments))[1])


def model_for(reduction, monkeypatch):
    m, uncertainty = every_reduction()
    if reduction in RETRY_REDUCTIONS:
        m.wave = pyo.Constraint(expr=pyo.sin(m.x[0]) <= 2)  # always holds, and calls for the linear relaxation
        fail_first_solves(monkeypatch)
    return m, uncertainty


@pytest.mark.parametrize("least, status", [(0, "optimal"), (2, "infeasible")])
@pytest.mark.parametrize("method", ["auto", "combined"])
def test_with_no_fault_the_answer_is_found(method, least, status):
    m, uncertainty = every_reduction(least)
    result = ps.solve(m, uncertainty, method=method, nlp_solver="ipopt", identities=[m.steady])
    assert result.status == status
    assert_nothing_false(result, m, least)


@pytest.mark.slow
@pytest.mark.parametrize("fault", PROBLEM_FAULTS)
@pytest.mark.parametrize("reduction", REDUCTIONS + RETRY_REDUCTIONS)
def test_a_fault_in_applying_a_reduction(reduction, fault, monkeypatch):
    m, uncertainty = model_for(reduction, monkeypatch)
    honest, calls = reduction.apply, []

    def faulty(*arguments, **options):
        calls.append(step := honest(*arguments, **options))
        return replace(step, problem=fault(step.problem))

    monkeypatch.setattr(reduction, "apply", faulty)
    assert_nothing_false(solve(m, uncertainty), m)
    assert calls


@pytest.mark.parametrize("fault", ANSWER_FAULTS)
@pytest.mark.parametrize("reduction", REDUCTIONS + RETRY_REDUCTIONS[:1])
def test_a_fault_in_inverting_a_reduction(reduction, fault, monkeypatch):
    m, uncertainty = model_for(reduction, monkeypatch)
    honest, calls = reduction.invert, []

    def faulty(step, answer):
        calls.append(step)
        return honest(step, ANSWER_FAULTS[fault](answer))

    monkeypatch.setattr(reduction, "invert", faulty)
    assert_nothing_false(solve(m, uncertainty), m)
    assert calls


BACKEND_FAULTS = {
    "permuted": lambda found: replace(found, y=np.roll(found.y, 1), converged=True),
    "negated point": lambda found: replace(found, y=-found.y, converged=True),
    "negated duals": lambda found: replace(found, multipliers=-found.multipliers),
    "too far": lambda found: replace(found, y=1.001 * found.y, converged=True),
    "not far enough": lambda found: replace(found, y=0.9 * found.y, converged=True),
    "says solved": lambda found: replace(found, converged=True, status="Solve_Succeeded"),
    "says infeasible": lambda found: replace(found, y=found.y + 1, status="Infeasible_Problem_Detected"),
    "says unbounded": lambda found: replace(found, y=1e16 * found.y, diverged=True),
    "runs to the edge": lambda found: replace(found, y=1e4 * found.y, converged=True),
    "huge duals": lambda found: replace(found, y=0.9 * found.y, multipliers=1e16 * found.multipliers),
    "not a number": lambda found: replace(found, y=np.nan * found.y, multipliers=np.nan * found.multipliers),
}


@pytest.mark.slow
@pytest.mark.parametrize("method, least", [("auto", 0), ("auto", 2), ("polak", 0)])
@pytest.mark.parametrize("fault", BACKEND_FAULTS)
def test_a_fault_in_the_nlp_backend(fault, method, least, monkeypatch):
    honest = nlp.solve
    monkeypatch.setattr(nlp, "solve", lambda *arguments: BACKEND_FAULTS[fault](honest(*arguments)))
    m, uncertainty = every_reduction(least)
    assert_nothing_false(solve(m, uncertainty, method), m, least)


def test_the_judge_would_notice_a_gate_that_passes_everything(monkeypatch):
    honest_check, honest_apply = gate.check_point, Scaling.apply

    def lenient(*arguments, **options):
        point = honest_check(*arguments, **options)
        return replace(point, holds=np.ones(len(point.holds), bool))

    def faulty(*arguments):
        step = honest_apply(*arguments)
        return replace(step, problem=shrunken_sets(step.problem))

    monkeypatch.setattr(gate, "check_point", lenient)
    monkeypatch.setattr(gate, "check_prices", lambda model, point, *_: point)
    monkeypatch.setattr(monitor, "owes_lead_to_tolerance", lambda *_: False)
    monkeypatch.setattr(driver, "discrepancy", lambda *_: None)
    monkeypatch.setattr(Scaling, "apply", faulty)
    m, uncertainty = every_reduction()
    with pytest.raises(AssertionError):
        assert_nothing_false(solve(m, uncertainty), m)


def as_read(m, uncertainty):
    return read_model(m, read_uncertainty(m, uncertainty), Stages())


@pytest.mark.slow
def test_no_multipliers_prove_more_than_is_true():
    model, rng = as_read(*every_reduction()), np.random.default_rng(0)
    for _ in range(40):
        claim = gate.Multipliers(
            x=rng.normal(size=4),
            rows=rng.normal(size=model.slots.count) * 10 ** rng.uniform(-2, 2),
            worst=2 * rng.normal(size=model.slots.size),
            along=rng.normal(size=model.slots.size),
            kinks=2 * rng.normal(size=1),
        )
        with np.errstate(all="ignore"):
            bound = dual_bound(model, claim, 1e-6)
            assert bound is None or bound.value <= OPTIMUM + 1e-9
            assert farkas_proof(model, claim) is None


@pytest.mark.parametrize("distance", [1e6, 1e14, 1e22, 1e36])
def test_a_point_far_down_a_valley_gives_no_bound(distance):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1])
    m.cost = pyo.Objective(expr=(m.x[0] - m.x[1]) ** 2 - m.x[0])
    none = np.zeros(0)
    claim = gate.Multipliers(x=np.full(2, distance), rows=np.ones(1), worst=none, along=none, kinks=none)
    with np.errstate(all="ignore"):
        assert dual_bound(as_read(m, []), claim, 1e-6) is None


@pytest.mark.parametrize("domain", [pyo.Binary, pyo.UnitInterval])
@pytest.mark.parametrize("big", [1e3, 1e6, 1e9])
def test_a_big_m_term_that_is_off_excuses_no_leak(big, domain):
    m = pyo.ConcreteModel()
    m.x, m.on = pyo.Var(), pyo.Var(domain=domain)
    m.cost = pyo.Objective(expr=-m.x)
    m.row = pyo.Constraint(expr=m.x <= 10 + big * (1 - m.on))
    model = as_read(m, [])
    assert gate.check_point(model, np.array([10.0, 1.0])).feasible
    assert not gate.check_point(model, np.array([10 + 2e-6, 1.0])).feasible


@pytest.mark.parametrize("far", [1e9, 1e13, 1e17])
@pytest.mark.parametrize("kind", ["certain", "equality", "affine", "nonlinear"])
def test_huge_values_that_cancel_excuse_no_violation(kind, far):
    """Each row says z <= 1 or z == 1, wherever x equals y."""
    m = pyo.ConcreteModel()
    m.z, m.x, m.y = pyo.Var(), pyo.Var(), pyo.Var()
    m.u = pyo.Param(initialize=0, mutable=True)
    m.cost = pyo.Objective(expr=-m.z)
    rows = {
        "certain": m.z + m.x - m.y <= 1,
        "equality": m.z + m.x - m.y == 1,
        "affine": m.z + m.u * m.x - m.u * m.y <= 1,
        "nonlinear": m.z + m.x - m.y + m.u**2 <= 2,
    }
    m.row = pyo.Constraint(expr=rows[kind])
    model = as_read(m, [(m.u, ps.Box([0], [1]))])

    def passes(z, both):
        values = {"z": z, "x": both, "y": both}
        x = [0 if variable is None else values[variable.name] for variable in model.variables.components]
        return certify(model, np.array(x, dtype=float)).feasible

    assert passes(1, 5)
    assert not passes(1 + 1e-16 * far + 1e-5, far)


def test_an_optimum_that_does_lie_far_out_is_accepted():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var(bounds=(0, 1e15))
    m.cost = pyo.Objective(expr=-m.x)
    m.row = pyo.Constraint(expr=m.x - m.y <= 1)
    result = ps.solve(m, [])
    assert result.status == "optimal"
    assert result.objective == approx(-1e15)


def test_records_are_frozen_and_their_arrays_read_only():
    model = as_read(*every_reduction())
    with pytest.raises(AttributeError):
        model.sense = -1
    for array in (model.variables.lower, model.certain.data, model.uncertain.indices, model.slots.center):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
