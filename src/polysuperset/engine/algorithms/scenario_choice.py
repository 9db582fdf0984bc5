"""Choose the samples of the restricted route: the first ones, and those that a point's violations call for."""

from dataclasses import replace

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, join
from polysuperset.engine.gate import CheckedPoint
from polysuperset.engine.gate.samples import KEPT, Sampled
from polysuperset.engine.model.model import OBJECTIVE, Model
from polysuperset.engine.reductions.sampling import invert
from polysuperset.engine.reductions.scenarios import Scenario, ScenarioPool
from polysuperset.engine.separation.lower_level import lower_level_at
from polysuperset.engine.separation.search.newton import Branch
from polysuperset.engine.separation.system import system_of

FIRST_SAMPLES = {1: 16, 2: 24, 3: 14, 4: 16}  # by the number of parameters; more parameters start from one sample
FIRST_STATES = 300  # in the copies that the first samples bring
MOST_NEW_COPIES = 4  # of the states in one round, beyond which a row gets only its worst sample
FIRST_ENTRIES = 5000  # coefficients that the first samples may add
CLUSTER_REACH = 3  # active samples within this many times the nearest one's distance from a worst case surround it
CLUSTER_SHRINK = 0.1  # new samples surround the same spot, this much closer
OTHER_ROOT_STARTS = 8
SAME_ROOT = 0.01  # relative: a double root is known only roughly


def inequalities(model: Model, chosen: Array) -> Array:
    """The chosen rows that can be given to any sample. An equality would soon follow from its other samples."""
    pinned = system_of(model).pinned
    plain = chosen & ~model.equal & ~model.nominal
    plain[[*pinned, *pinned.values()]] = False
    return plain


def first_scenarios(model: Model, chosen: Array) -> list[Scenario]:
    """The parameters' current values and points far apart in the sets, which save the first rounds."""
    system = system_of(model)
    space = system.space
    if not chosen.any():
        return []
    lower = np.where(np.isfinite(system.lower), system.lower, np.minimum(system.upper - 1, 0.5))
    upper = np.where(np.isfinite(system.upper), system.upper, np.maximum(system.lower + 1, 1.0))
    states = model.variables.start[system.states]
    states = np.where(np.isnan(states), (lower + upper) / 2, states)
    robust = chosen & ~model.nominal
    robust[list(system.pinned.values())] = False
    nominal = chosen & model.nominal
    if np.array_equal(space.inner_point, space.nominal):
        firsts = [(space.nominal, robust | nominal)]
    else:
        firsts = [(space.nominal, nominal), (space.inner_point, robust)]
    plain = inequalities(model, chosen)
    count = FIRST_SAMPLES.get(len(space.nominal), 0)
    if count and len(system.states):
        count = min(count, 2 ** len(space.nominal), FIRST_STATES // len(system.states))
    count = min(count, FIRST_ENTRIES // max(1, int(chosen[model.coefficients.row].sum())))
    points = _far_apart(space.start_points, space.inner_point, space.unit, count)
    wanted = np.tile(plain, (len(points), 1))
    for side in np.flatnonzero((robust & ~plain)[system.rows] & (system.signs > 0)) if points else ():
        steps = ((np.array(points) - space.inner_point) / space.unit)[:, system.parameters[[side]].indices]
        wanted[_independent(steps), system.rows[side]] = True
    firsts += zip(points, wanted)
    return [Scenario(parameters=u, states=states, rows=np.flatnonzero(rows)) for u, rows in firsts if rows.any()]


def _independent(steps: Array) -> list[int]:
    """The first rows that are linearly independent. An equality that holds at these holds to first order."""
    kept: list[int] = []
    for row in range(len(steps) if steps.size else 0):
        if np.linalg.matrix_rank(steps[[*kept, row]], tolerances.SAME_BASIN) > len(kept):
            kept.append(row)
    return kept


def _far_apart(start_points: Array, first: Array, unit: Array, count: int) -> list[Array]:
    points: list[Array] = []
    distance = np.linalg.norm((start_points - first) / unit, axis=1)
    while len(points) < count and distance.max() > 0:
        points.append(start_points[distance.argmax()])
        distance = np.minimum(distance, np.linalg.norm((start_points - points[-1]) / unit, axis=1))
    return points


def violators(model: Model, chosen: Array, point: CheckedPoint, height: float, pool: ScenarioPool) -> list[Scenario]:
    """New samples where `point` breaks a chosen row, or has an objective above `height`."""
    system = system_of(model)
    plain = inequalities(model, chosen)
    as_equality = {below: above for above, below in system.pinned.items()}
    usual = point.x[system.states]
    found = [(case.row, case.value, case.parameters, case.states) for case in point.local_maxima]
    for row in np.flatnonzero(chosen & model.affine & (~point.holds | (np.arange(len(chosen)) == OBJECTIVE))).tolist():
        found.append((row, point.excess[row], _support_point(model, point.x, row), usual))

    wanted: dict[bytes, tuple[Array, Array, set[int]]] = {}
    served = set()
    for row, value, u, states in sorted(found, key=lambda entry: -entry[1]):
        broken = value > height if row == OBJECTIVE else value > 0 and not point.holds[row]
        row = as_equality.get(row, row)
        is_old = row in pool.rows_at(u)
        is_first = row not in served
        has_room = plain[row] and (not system.stateful[row] or len(wanted) < MOST_NEW_COPIES)
        if broken and not is_old and not model.nominal[row] and (is_first or has_room):
            served.add(row)
            rows = wanted.setdefault(u.tobytes(), (u, np.where(np.isfinite(states), states, usual), set()))[2]
            rows.add(row)
            if system.stateful[row]:  # the copy of the states is paid for, and their bounds keep a solver on course
                rows.update(np.flatnonzero(plain & system.stateful).tolist())
    return [Scenario(parameters=u, states=states, rows=np.array(sorted(rows))) for u, states, rows in wanted.values()]


def closer_scenarios(
    model: Model, sampled: Sampled, multipliers: Array, point: CheckedPoint, new: list[Scenario]
) -> list[Scenario]:
    """More samples near the `new` ones, which save rounds where a row touches its limit inside a set.

    There the active samples close in on the spot only by halves, but their mean, weighted by the multipliers, is
    already very near it. So their pattern is repeated around that mean, much smaller.
    """
    space = system_of(model).space
    if len(space.nominal) > tolerances.FEW_PARAMETERS or not all(part.region.convex for part in space.whole.parts):
        return []
    if len(system_of(model).states) and len(new) > 1:
        return []
    plain = inequalities(model, ~model.affine)
    found = []
    for case in point.local_maxima:
        sample = next((sample for sample in new if sample.parameters is case.parameters), None)
        own = np.flatnonzero((sampled.source == case.row) & (sampled.sample != KEPT))
        if sample is None or not plain[case.row] or (space.start_points == case.parameters).all(axis=1).any():
            continue
        own = own[multipliers[own] > tolerances.INVOLVED * multipliers[own].max(initial=0)]
        active = sampled.parameters[sampled.sample[own]]
        distance = np.linalg.norm((active - case.parameters) / space.unit, axis=1)
        near = distance <= min(CLUSTER_REACH * distance.min(initial=np.inf), 1)
        if near.any() and space.whole.contains(center := np.average(active[near], 0, multipliers[own[near]])):
            around = [case.parameters, *(active[near] if near.sum() > 1 else [])][: 2 + len(center)]
            found += [replace(sample, parameters=center + CLUSTER_SHRINK * (u - center)) for u in around]
    return found


def at_other_roots(model: Model, sampled: Sampled, x: Array, multipliers: Array) -> Array | None:
    """x, with another root at each sample whose own root holds it back by ending, at a fold or at a state's bound.

    Any root within the bounds will do, so such an x is a local optimum of the sampled model, but not of the model.
    None if no such root is found.
    """
    system = system_of(model)
    if system.linear.all():
        return None
    force = sampled.model.unsigned_certain @ abs(np.nan_to_num(sampled.model.basis.evaluate(x)))
    force[1:] *= abs(multipliers[1:])  # the objective has a weight of 1
    binding = (force > tolerances.INVOLVED * force.max()) & system.stateful[sampled.source] & (sampled.sample != KEPT)
    of_root = np.isin(sampled.source, join([system.equations, system.rows[system.bounding]], int))
    samples = np.setdiff1d(sampled.sample[binding & of_root], sampled.sample[binding & ~of_root])
    if not len(samples):
        return None
    plan = invert(model, sampled, x)
    lower_level = lower_level_at(model, plan)
    branch = Branch.of(lower_level, plan)
    roots, excess = branch.from_afar(sampled.parameters[samples], OTHER_ROOT_STARTS)
    own = x[sampled.states[samples][:, system.implicit]]
    distance = np.where(excess == 0, (abs(roots - own) / (abs(own) + branch.scale)).max(axis=2), 0)
    found = np.flatnonzero(distance.max(axis=0) > SAME_ROOT)
    if not len(found):
        return None
    others = roots[distance.argmax(axis=0)[found], found]
    x = x.copy()
    x[sampled.states[samples[found]]] = lower_level.evaluate(sampled.parameters[samples[found]], others).states
    return x


def _support_point(model: Model, x: Array, row: int) -> Array:
    """Where an affine row is worst."""
    slots = model.slots
    space = system_of(model).space
    own = np.flatnonzero(slots.u_row == row)
    direction = np.zeros(len(space.nominal))
    direction[slots.parameter[own]] = model.uncertain[own] @ np.nan_to_num(model.basis.evaluate(x))
    domain = space.domain(join([slots.parameter[own]], int))
    u = space.inner_point.copy()
    u[domain.numbers] = domain.support(direction[domain.numbers])
    return u
