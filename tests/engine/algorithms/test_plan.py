"""Each row of the plan has a model that gets its answer with the row, and not without it."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import soak
from models import blank

import polysuperset as ps
from polysuperset.engine import limits
from polysuperset.engine.algorithms import moving, plan
from polysuperset.engine.backends import nlp, scip
from polysuperset.engine.backends.cone_program import ConeStatus, no_point

BALL = ps.Ellipsoid([1, 1], radii=0.5)


class OwnBall(ps.UncertaintySet):
    """The same ball, with no cone form."""

    dim = 2

    def support(self, direction):
        return 1 + 0.5 * np.asarray(direction) / np.linalg.norm(direction)

    def project(self, point):
        away = np.asarray(point) - 1
        return 1 + away / max(1, 2 * np.linalg.norm(away))


def packing(x, u):
    return [u[0] * x[0] + u[1] * x[1] <= 5]


def solve(cost=lambda x: -x[0] - x[1], rows=packing, domain=pyo.NonNegativeReals, region=BALL, **options):
    m = blank(2, 2, domain=domain)
    m.cost = pyo.Objective(expr=cost(m.x))
    m.rows = pyo.ConstraintList()
    for row in rows(m.x, m.u):
        m.rows.add(row)
    return ps.solve(m, [(m.u, region)], **options)


def endless(**options):
    return solve(rows=lambda x, u: [u[0] * x[1] <= u[1] * x[0] + 1], **options)


def logarithm(x):
    return -pyo.log(1 + x[0])


def area(x):
    return -x[0] * x[1]


def parity(x, u):
    return [*packing(x, u), 2 * x[0] - 2 * x[1] == 1]


def folded(x, u):
    """No local solver can prove that a product of two numbers whose sum is at most 5 stays below 9."""
    return [x[0] + x[1] <= 5, x[0] <= 5, x[1] <= 5, u[0] ** 2 * x[0] * x[1] >= 9 * u[1]]


def hill(x, u):
    """The sampled models are not convex, so one local solve proves no bound."""
    return [x[0] <= 5, x[1] <= 5, x[0] + pyo.exp(u[0]) * x[1] <= 5]


def branching_never_ends(patch):
    honest = scip.solve

    def stopped(program, *others):
        return no_point(ConeStatus.STOPPED, "scip") if program.cost[:-1].any() else honest(program, *others)

    patch.setattr(scip, "solve", stopped)


def ipopt_breaks_down(patch):
    honest = nlp.solve

    def broken(program, engine, *others):
        found = honest(program, engine, *others)
        return replace(found, y=np.full(len(found.y), 9.0), converged=False) if engine.name == "ipopt" else found

    patch.setattr(nlp, "solve", broken)


def barrier_fails_far_out(patch):
    honest = nlp.solve

    def failing(program, engine, *others):
        if engine.barrier == "adaptive" and 1e6 < program.basis.scale.max() < 1e10:
            raise limits.SubsolverError("the adaptive barrier failed")
        return honest(program, engine, *others)

    patch.setattr(nlp, "solve", failing)


def convex_form_is_singular(patch):
    def singular(builder, batch):
        raise limits.SubsolverError("singular")

    patch.setattr(moving, "_add_ball", singular)


# row -> the right status, the solve, and the solver's fault that the row is there for, if it is for one
NEEDS = {
    "in a box": ("optimal", lambda: solve(region=ps.Ellipsoid([0, 0], radii=1), method="polak")),
    "outward": ("unbounded", lambda: endless(cost=logarithm, method="moving")),
    "outward, carefully": ("unbounded", lambda: endless(cost=logarithm, method="moving"), barrier_fails_far_out),
    "counterpart": ("optimal", lambda: solve(method="exact")),
    "ray before a search": ("unbounded", lambda: endless(domain=pyo.NonNegativeIntegers), branching_never_ends),
    "search": ("optimal", lambda: solve(domain=pyo.NonNegativeIntegers, method="exact")),
    "least violation": ("infeasible", lambda: solve(rows=lambda x, u: [*packing(x, u), x[0] >= 4], method="exact")),
    "conflict search": ("infeasible", lambda: solve(rows=parity, domain=pyo.NonNegativeIntegers, method="exact")),
    "ray": ("unbounded", lambda: endless(method="exact", max_iter=2)),
    "counterpart, rescaled": ("optimal", lambda: soak.problem("explog", 1).solve(method="exact")[1]),
    "counterpart in a box": ("unbounded", lambda: endless(cost=logarithm, method="exact")),
    "search, precisely": ("optimal", lambda: soak.problem("integer", 5).solve(method="exact")[1]),
    "moving cuts": ("optimal", lambda: solve(cost=area, max_iter=1)),
    "moving cuts, plain form": ("optimal", lambda: solve(cost=area, max_iter=1), convex_form_is_singular),
    "cutting planes": ("optimal", lambda: solve(method="superset", nlp_solver="ipopt")),
    "rescaled": ("optimal", lambda: soak.problem("qp", 15).solve(nlp_solver="ipopt")[1]),
    "filter SQP": ("optimal", lambda: solve(method="moving"), ipopt_breaks_down),
    "restricted": ("optimal", lambda: solve(rows=lambda x, u: [u[0] ** 2 * x[0] + u[1] * x[1] <= 5])),
    "restricted, globally": ("infeasible", lambda: solve(rows=folded)),
    "restricted, thoroughly": ("optimal", lambda: solve(cost=area, rows=hill, globally=True)),
    "sampled sets": ("optimal", lambda: solve(domain=pyo.NonNegativeIntegers, region=OwnBall())),
}


@pytest.mark.slow
@pytest.mark.parametrize("row", plan.PLAN, ids=lambda row: row.name)
def test_a_row_is_needed(row, monkeypatch):
    status, run, *faults = NEEDS[row.name]
    for inject in faults:
        inject(monkeypatch)
    assert run().status == status
    # "rescaled" is the same algorithm with other settings, so it would stand in.
    left_out = {row.name, "rescaled"} if row.name == "cutting planes" else {row.name}
    monkeypatch.setattr(plan, "PLAN", [other for other in plan.PLAN if other.name not in left_out])
    assert run().status != status


def test_the_names_are_only_for_show(monkeypatch):
    monkeypatch.setattr(plan, "PLAN", [replace(row, name="") for row in plan.PLAN])
    for name in ("conflict search", "outward", "counterpart in a box"):
        status, run = NEEDS[name]
        assert run().status == status
