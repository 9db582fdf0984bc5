"""Random two-stage linear programs with any policy. The judge copies the second stage at every vertex of the set.

The judge's sets are small. Half of the time the solver's has more coordinates, which no row uses, so that it has too
many vertices to list and must search the set instead.
"""

import itertools
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

import polysuperset as ps
from polysuperset.engine.backends.quiet import compiled_output_hidden
from soak.convex import describe, sparse_normal
from soak.counterpart import Verdict
from soak.grading import JUDGE_ERROR, Inspection, Problem
from soak.program import SHARE_OF_TERMS, Program, Row
from soak.regions import Region, cube_with, listed, vertices
from soak.statement import draw_style, point_of, state

KINDS = ["box", "budget", "one-sided budget", "nested sums", "polytope", "flat", "scenarios"]
IDLE = 22  # coordinates that no row uses


def polytope(rows, limits, lower=-1.0):
    """The builder of lower <= z <= 1 with rows @ z <= limits."""
    return lambda c, r: ps.Box(c + lower * r, c + r) & ps.Polytope(rows / r, limits + rows @ (c / r))


def draw_set(rng, kind, dim, idle):
    """Return (the builder of a set with `idle` more coordinates, the vertices of its shadow on the first `dim`)."""

    def padded(rows, fill):
        return np.hstack([rows, np.full((len(rows), idle), fill)])

    if kind == "box":
        return lambda c, r: ps.Box(c - r, c + r), np.array(list(itertools.product([-1.0, 1.0], repeat=dim)))
    if kind == "budget":
        gamma = float(rng.choice([1, 1.5, 2, 2.3, 3]))
        signs = np.array(list(itertools.product([-1.0, 1.0], repeat=dim)))
        return lambda c, r: ps.Budget(c, r, gamma), vertices(*cube_with(signs, np.full(len(signs), gamma)))
    if kind == "one-sided budget":
        rows, limits = np.ones((1, dim)), rng.choice([1, 1.4, 2, 3], 1)
        return polytope(padded(rows, 1), limits, 0.0), vertices(*cube_with(rows, limits, 0.0))
    if kind == "nested sums":
        rows, limits = np.vstack([np.ones(dim), np.arange(dim) < 2]), np.array([rng.choice([2, 2.5, 3]), 1])
        return polytope(np.vstack([padded(rows[:1], 1), padded(rows[1:], 0)]), limits, 0.0), vertices(
            *cube_with(rows, limits, 0.0)
        )
    if kind == "scenarios":
        points = np.vstack([np.zeros(dim), rng.uniform(-1, 1, (rng.integers(1, 7), dim))])
        return lambda c, r: ps.Scenarios(c + r * points), points
    rows = rng.normal(size=(rng.integers(1, 4), dim))
    limits = rng.uniform(0.2, 0.8, len(rows)) * abs(rows).sum(axis=1)
    if kind == "flat":
        rows, limits = np.vstack([rows[1:], rows[0], -rows[0]]), np.append(limits[1:], [0, 0])
    return polytope(padded(rows, 0), limits), vertices(*cube_with(rows, limits))


def draw_program(rng, region, dim, first, second, whole_later):
    """A program in (x, y) that is feasible at the nominal point, and often not at every vertex for every x."""
    count = first + second
    integer = np.append(rng.random(first) < 0.3, rng.random(second) < 0.4 * whole_later)
    point = np.concatenate([[1.0], np.where(integer, 2, rng.uniform(1, 3, count))])
    blocks = rng.integers(0, rng.choice([1, 1, 2, 3]), second)  # the second stage may fall into parts
    strength = rng.choice([0.5, 1.0, 2.5])
    times_first = 0.2 * (rng.random() < 0.4)

    def row(uncertain, block=None):
        base = np.concatenate([[0.0], sparse_normal(rng, count, 0.7)])
        if block is not None:
            base[1 + first :] *= blocks == block
        slope = np.zeros((len(region.center), 1 + count))
        slope[:dim, : 1 + first] = sparse_normal(rng, (dim, 1 + first), 0.6) * np.r_[1, np.full(first, times_first)]
        slope *= strength * uncertain / region.radii[:, None]
        return Row(base=base - region.nominal @ slope, slopes={0: slope} if slope.any() else {})

    def through_point(row, margin):
        return row.plus(-(row.base + sum(region.nominal @ slope for slope in row.slopes.values())) @ point - margin)

    margins = rng.uniform(0.1, 2, rng.integers(2, 8))
    rows = [through_point(row(rng.random() < 0.75, rng.choice(blocks)), margin) for margin in margins]
    rows[0] = through_point(row(True, blocks[0]).plus(1.0, feature=1 + first), margins[0])
    for _ in range(rng.choice([0, 0, 1, 2])):
        j = int(rng.integers(second))
        rows.append(replace(through_point(row(True, blocks[j]).plus(3.0, feature=1 + first + j), 0), width=0.0))
    if rows[-1].width == 0 and rng.random() < 0.2:  # a balance that repeats another
        rows.append(rows[-1].times(2.0))
    objective = row(rng.random() < 0.3)
    if rng.random() < 0.1:  # the second stage need only be feasible
        objective.base[1 + first :] = 0
    endless = (np.arange(count) >= first) & ~integer & (rng.random(count) < 0.4) & (objective.base[1:] >= 0)
    return Program(
        lower=np.where(integer | (rng.random(count) < 0.6), 0.0, -6.0),
        upper=np.where(endless, np.inf, np.where(integer, 3.0, 6.0)),
        integer=integer,
        terms=[],
        regions=[region],
        objective=objective,
        rows=rows,
    )


def at(row, u):
    return row.base + sum(u @ slope for slope in row.slopes.values())


def judge(program, first, points, costed, plan=None, presolve=True):
    """The optimum with a copy of y at each of the `points`, of which those in `costed` count in the objective.

    With a `plan`, x is fixed and each row is excused what the solver may miss it by.
    """
    blocks, lower, upper = [], [], []
    for k, u in enumerate(points):
        rows = [*program.rows, *[program.objective] * (k in costed)]
        table = np.array([at(row, u) for row in rows])
        spare = 0 if plan is None else 0.1 * SHARE_OF_TERMS * abs(table[:, : 1 + first]) @ abs(np.append(1, plan))
        height = -1.0 * (np.arange(len(rows)) == len(program.rows))
        own = [table[:, 1 + first :] if copy == k else None for copy in range(len(points))]
        blocks.append([table[:, 1 : 1 + first], height[:, None], *own])
        upper.append(spare - table[:, 0])
        lower.append(-spare - table[:, 0] - [row.width for row in rows])

    def stacked(values, height, fixed=None):
        return np.concatenate([values[:first] if fixed is None else fixed, [height], *[values[first:]] * len(points)])

    table = sp.block_array([[part if part is None else sp.coo_array(part) for part in row] for row in blocks])
    constraints = LinearConstraint(table, np.concatenate(lower), np.concatenate(upper))
    cost = np.eye(1, table.shape[1], first)[0]
    lowest, highest = stacked(program.lower, -np.inf, plan), stacked(program.upper, np.inf, plan)
    whole = stacked(program.integer, 0) > 0
    settings = {"mip_rel_gap": 1e-9, "presolve": presolve}
    with compiled_output_hidden():  # SciPy's own copy of HiGHS prints a line now and then, whatever the settings say
        answer = milp(
            cost, constraints=constraints, bounds=Bounds(lowest, highest), integrality=whole, options=settings
        )
    status = {0: "optimal", 2: "infeasible"}.get(answer.status, "unknown")
    if status == "optimal" and whole.any():  # without the leaks that branch and bound allows
        fixed = Bounds(np.where(whole, answer.x.round(), lowest), np.where(whole, answer.x.round(), highest))
        answer = milp(cost, constraints=constraints, bounds=fixed)
        status = "optimal" if answer.status == 0 else "unknown"
    return Verdict(status, answer.fun if status == "optimal" else None)


def draw(family, seed, rng):
    kind = str(rng.choice(KINDS))
    dim, first, second = int(rng.integers(2, 5)), int(rng.integers(1, 4)), int(rng.integers(1, 6))
    idle = IDLE * (kind not in ("box", "scenarios") and rng.random() < 0.5)
    build, corners = draw_set(rng, kind, dim, idle)
    corners = np.hstack([corners, np.zeros((len(corners), idle))])
    shape = listed(build, corners)
    region = Region(kind, shape, center=rng.uniform(-2, 2, dim + idle), radii=rng.uniform(0.3, 2, dim + idle))
    program = draw_program(rng, region, dim, first, second, whole_later=kind == "scenarios")
    style = draw_style(rng, program)
    units = style.units

    options = {}
    points = region.center + region.radii * corners
    costed = range(len(points))
    if rng.random() < 0.2:
        options["objective"] = "nominal"
        points, costed = np.vstack([region.nominal, points]), [0]
    if rng.random() < 0.15:
        options["tol"] = float(rng.choice([1e-2, 1e-4, 1e-8]))
    if rng.random() < 0.08:
        options["max_iter"] = int(rng.integers(1, 3))

    def state_problem():
        m, uncertainty = state(program, style)
        return m, uncertainty, options | {"second_stage": [m.x[first + i] for i in range(second)]}

    def inspect(model, result, polak):
        """Solve the plan's second stage at every vertex, and then try the result's own policy at each."""
        plan = point_of(model, units)[:first]
        worst = judge(program, first, points, costed, plan)
        if worst.status != "optimal":
            return Inspection([f"the plan's second stage is {worst.status} at some vertex"], np.nan)
        table = result.policy_table(points * units.parameters[0])
        decided = table.reindex(columns=[own.name for own in model.x.values()], fill_value=0).to_numpy()
        broken, costs = [], []
        for k, (u, x) in enumerate(zip(points, decided / units.variables)):
            rows = [Row(base=at(row, u), width=row.width) for row in program.rows]
            broken += [f"at {u[:dim]}, {fault}" for fault in replace(program, rows=rows).broken(x)]
            costs += [at(program.objective, u) @ np.append(1, x)] * (k in costed)
        # A plan that is not proven exactly is reported with an upper limit on its worst cost.
        reported = result.objective / units.objective
        actual = max(worst.optimum, *costs)
        return Inspection(broken, reported if actual <= reported + JUDGE_ERROR * max(1, abs(actual)) else actual)

    return Problem(
        family=family,
        seed=seed,
        traits=["searched"] * bool(idle)
        + ["integer"] * program.integer.any().item()
        + describe(program, style, options),
        state=state_problem,
        objective_unit=units.objective,
        verdict=judge(program, first, points, costed),
        second_opinion=lambda: judge(program, first, points, costed, presolve=False),
        inspect=inspect,
    )
