"""Seeded convex problems over every kind of set, each with a planted optimum."""

import pytest
from random_problems import planted

import polysuperset as ps

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "method, seed",
    [(method, seed) for method in ("auto", "combined") for seed in range(204)] + [("superset", s) for s in range(24)],
)
def test_the_bounds_bracket_the_optimum_and_close(method, seed):
    model, uncertainty, optimum = planted(seed)
    result = ps.solve(model, uncertainty, method=method)
    rounding = 1e-8 * abs(optimum)
    assert result.status == "optimal" and result.certified and result.gap <= 1e-6
    assert not (result.history.bound > optimum + rounding).any()
    gain = 10 * rounding  # a row may miss by 1e-8 of its terms, and their price can exceed the optimum
    assert not (result.history.objective < optimum - gain).any()
    assert result.objective == pytest.approx(optimum, rel=1.01e-6)
    assert ps.audit(model, uncertainty).relative_violation.max() <= 1e-7


@pytest.mark.parametrize("seed", range(24))
def test_polak_rises_to_the_optimum(seed):
    model, uncertainty, optimum = planted(seed)
    result = ps.solve(model, uncertainty, method="polak")
    assert not (result.history.bound > optimum + 1e-8 * abs(optimum)).any()
    assert result.objective == pytest.approx(optimum, rel=2e-5)
    assert ps.audit(model, uncertainty).violation.max() <= result.violation + 1e-7
