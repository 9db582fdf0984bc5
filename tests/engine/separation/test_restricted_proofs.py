"""Large offsets, terms beyond SCIP's range and holes in a row's domain must not pass for a proof."""

import math

import pyomo.environ as pyo
import pytest

import polysuperset as ps
from polysuperset.engine.separation.search import separator, subdivision


def largest_x(bounds=(0, 100), nominal=1.5):
    m = pyo.ConcreteModel()
    m.u = pyo.Param(initialize=nominal, mutable=True)
    m.x = pyo.Var(bounds=bounds, initialize=1)
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    return m, [(m.u, ps.Box([1], [2]))]


def spike(u):
    """Its top is 1, and the start points miss it."""
    return 1 / (1 + 1e12 * (u - 1.3217) ** 2) ** 2


@pytest.fixture
def scip_alone(monkeypatch):
    """Subdivision is left only to show that a row is defined."""
    subdivide = subdivision.subdivide
    monkeypatch.setattr(
        subdivision, "subdivide", lambda *given: subdivide(*given) if given[-1] else (None, ([math.inf], None))
    )
    monkeypatch.setattr(separator, "closed_form", lambda *_: (math.inf, None))


@pytest.mark.parametrize("offset", [1e6, 1e9])
@pytest.mark.parametrize("shape", [pyo.sin, spike])
def test_a_large_offset_excuses_no_violation(offset, shape):
    m, uncertainty = largest_x()
    m.s = pyo.Var(bounds=(None, offset + 2))
    m.law = pyo.Constraint(expr=m.s == offset + m.x * shape(m.u))
    result = ps.solve(m, uncertainty, states=[m.s], time_limit=20)
    assert result.status in ("optimal", "feasible")
    assert 1.9 < m.x.value <= 2 + 2e-4


TERMS = {  # each is largest at u = 2, where it is 1
    "ordinary": lambda u: math.exp(-2) * pyo.exp(u),
    "tiny term": lambda u: math.exp(25) * pyo.exp(-50 / u),
    "huge term": lambda u: math.exp(-60) * pyo.exp(30 * u),
    "tiny coefficient": lambda u: math.exp(-24) * pyo.exp(12 * u),
}


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("alone", [False, True])
def test_only_intervals_are_believed_beyond_the_range_of_scip(name, alone, request):
    if alone:
        request.getfixturevalue("scip_alone")
    m, uncertainty = largest_x()
    m.row = pyo.Constraint(expr=m.x * (TERMS[name](m.u) + pyo.sin(m.u - 2) / 10 - (m.u - 2) / 20) <= 2)
    result = ps.solve(m, uncertainty, time_limit=20)
    assert (result.status == "optimal") == (name == "ordinary" or not alone)
    assert 1.5 < m.x.value <= 2 + 1e-6


def test_scip_proves_nothing_of_a_row_with_a_hole(scip_alone):
    m, uncertainty = largest_x()
    m.row = pyo.Constraint(expr=m.x * (pyo.sqrt((m.u - 1.3217) ** 2 - 1e-12) - m.u / 4) <= 2)
    with pytest.raises(ps.InputError, match="undefined at u = 1.3217"):
        ps.solve(m, uncertainty, time_limit=20)


def test_a_row_not_shown_to_be_defined_stays_in_doubt(scip_alone, monkeypatch):
    m, uncertainty = largest_x()
    m.row = pyo.Constraint(expr=m.x * (pyo.sqrt(m.u**2 - 2 * m.u + 2) - m.u / 4) <= 2)
    assert ps.solve(m, uncertainty).status == "optimal"
    monkeypatch.setattr(subdivision, "subdivide", lambda *_: (None, ([math.inf], None)))
    result = ps.solve(m, uncertainty)
    assert result.status == "unproven" and "may be undefined" in result.message


def test_a_conflict_names_its_bounds_and_no_idle_row():
    m, uncertainty = largest_x(bounds=(0, 3))
    m.y = pyo.Var(bounds=(0, None))
    m.law = pyo.Constraint(expr=m.y == 2 * m.u)
    m.cover = pyo.Constraint(expr=m.y <= m.x)
    m.idle = pyo.Constraint(expr=m.y <= 2 * m.x + 5)
    assert set(ps.solve(m, uncertainty, states=[m.y]).conflict) == {"law", "cover", "x.ub"}


def test_a_root_just_beyond_the_bounds_does_not_count():
    """At x = u = 2 the two roots meet, at the bound of s."""
    m, uncertainty = largest_x(bounds=(0, 10))
    m.gain.sense = pyo.minimize
    m.s = pyo.Var(bounds=(0, None), initialize=1)
    m.law = pyo.Constraint(expr=m.s**2 == m.x - m.u)
    result = ps.solve(m, uncertainty, states=[m.s])
    assert result.status == "optimal" and result.objective == pytest.approx(2)
