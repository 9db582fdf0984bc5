"""Moving cuts: a tangent for each smooth constraint of each slot, whose weight lam and contact point w are variables.

Each adds lam * offset(w) to its robust row's value and takes lam * normal(w) from the rows that match h.
"""

from dataclasses import dataclass
from functools import cache
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.algebra.templates import Template
from polysuperset.engine.arrays import Array, join, row_numbers, sum_by
from polysuperset.engine.backends.program import ProgramBuilder
from polysuperset.engine.geometry.normalized import NormalizedSet
from polysuperset.engine.geometry.parts import Quadric
from polysuperset.engine.model.slots import Slots

FIRST_WEIGHT_RANGE = (0.01, 100)  # of a smooth set's tangent, whose steepness is only guessed
CLEAR_OF_TIP = 3  # added to the first weight of a ball, which keeps the start away from the singularity at zero
FAINT_DIRECTION = 1e-3  # a direction shorter than this says little of where the contact point will be
FIRST_CONTACT_REACH = 0.9  # the search for a first contact point starts this far towards the box
FIRST_CONTACT_SHRINK = 0.7  # and steps back by this factor while it is outside the set
FIRST_CONTACT_STEPS = 12  # at most so often


@dataclass(frozen=True, kw_only=True)
class _Batch:
    """The slots of one family, a row for each."""

    directions: Array  # h at the starting point
    value_rows: Array
    match_rows: Array


def add_moving_cuts(
    builder: ProgramBuilder, slots: Slots, directions: Array, value_rows: Array, match_rows: Array, convex: bool
) -> bool:
    """Return whether some ball took the `convex` form, which makes the program singular where its weight is zero."""
    ellipsoids = []
    singular = False
    for family in slots.families:
        batch = _Batch(
            directions=directions[family.places],
            value_rows=value_rows[family.rows],
            match_rows=match_rows[family.places],
        )
        constraints = family.normalized.constraints
        if convex and family.normalized.is_unit_ball:
            _add_ball(builder, batch)
            singular = True
        else:
            ellipsoids += [(quadric, batch) for quadric in constraints.quadrics]
        if constraints.function is not None:
            _add_tangents(builder, family.normalized, constraints.function, batch)
    if ellipsoids:
        _add_ellipsoids(builder, ellipsoids)
    return singular


def _add_ball(builder: ProgramBuilder, batch: _Batch) -> None:
    """||v|| <= 1 implies w'v <= (w'w + 1) / 2. In y = lam * w that cut is convex, so lam cannot stick at zero.

    It is singular at lam = 0 instead, which suits a ball alone but not one whose work other rows can take over.
    """
    lengths = np.linalg.norm(batch.directions, axis=1)
    lam = builder.add_variables(lengths + CLEAR_OF_TIP, 0, np.inf)
    y = builder.add_variables(batch.directions.ravel(), -np.inf, np.inf)
    arguments = np.column_stack([y.numbers, np.repeat(lam.numbers, batch.directions.shape[1])])
    squares = builder.add_terms(_square_over(), arguments)
    builder.add_entries(0.5, batch.value_rows, lam.columns)
    builder.add_entries(0.5, batch.value_rows[:, None], squares.reshape(batch.directions.shape))
    builder.add_entries(-1.0, batch.match_rows.ravel(), y.columns)


def _add_ellipsoids(builder: ProgramBuilder, ellipsoids: list[tuple[Quadric, _Batch]]) -> None:
    """||M v + m|| <= 1 implies w'(M v + m) <= (w'w + 1) / 2. All of them share one template, whatever their number."""
    weights = []
    contacts = []
    for quadric, batch in ellipsoids:
        M = quadric.matrix
        squares = sum_by(M.indices, M.data**2, M.shape[1])
        guess = (M @ (batch.directions / np.where(squares > 0, squares, 1)).T).T
        lengths = np.linalg.norm(guess, axis=1)
        lam = builder.add_variables(lengths + tolerances.FIRST_WEIGHT, 0, np.inf)
        builder.add_entries(0.5, batch.value_rows, lam.columns)
        first_contact = guess / (lengths[:, None] + FAINT_DIRECTION)
        weights.append(np.repeat(lam.numbers, M.shape[0]))
        contacts.append(builder.add_variables(first_contact.ravel(), -2, 2).numbers)
    terms = builder.add_terms(_weighted_powers(), np.column_stack([join(weights, int), join(contacts, int)]))
    for (quadric, batch), own in zip(ellipsoids, np.split(terms, np.cumsum([len(part) for part in weights]))):
        M = quadric.matrix
        linear, square = own.T.reshape(2, len(batch.value_rows), -1)
        builder.add_entries(0.5, batch.value_rows[:, None], square)
        builder.add_entries(-M.data, batch.match_rows[:, M.indices], linear[:, row_numbers(M)])
        if quadric.shift.any():
            builder.add_entries(-quadric.shift, batch.value_rows[:, None], linear)


@cache
def _square_over() -> Template:
    z = ca.SX.sym("z", 2)
    return Template.of(z, ca.SX.sym("c", 0), z[0] ** 2 / z[1])


@cache
def _weighted_powers() -> Template:
    z = ca.SX.sym("z", 2)
    return Template.of(z, ca.SX.sym("c", 0), ca.vertcat(z[0] * z[1], z[0] * z[1] ** 2))


_tangent_templates: WeakKeyDictionary[NormalizedSet, Template] = WeakKeyDictionary()


def _tangent_template(normalized: NormalizedSet, g: ca.Function) -> Template:
    """The tangents of g at w, weighted by lam: offset lam'(G w - g) and normal G'lam, where G is g's Jacobian at w."""
    if normalized not in _tangent_templates:
        lam = ca.SX.sym("lam", g.numel_out(0))
        w = ca.SX.sym("w", normalized.dim)
        if (tangents := normalized.constraints.functions[0].tangents) is None:
            total = ca.dot(lam, g(w))
            normal = ca.gradient(total, w)
            outputs = ca.vertcat(ca.dot(normal, w) - total, normal)
        else:
            normal, offset = tangents(w)
            outputs = lam * ca.vertcat(offset, normal)
        _tangent_templates[normalized] = Template.of(ca.vertcat(lam, w), ca.SX.sym("c", 0), outputs)
    return _tangent_templates[normalized]


def _add_tangents(builder: ProgramBuilder, normalized: NormalizedSet, g: ca.Function, batch: _Batch) -> None:
    count = len(batch.value_rows)
    constraints = g.numel_out(0)
    contact = _boundary_towards(normalized, g, batch.directions)
    steepness = np.nan_to_num(
        np.linalg.norm(normalized.constraints.curved(contact)[1][:, -constraints:], axis=2), nan=1
    )
    weight = np.linalg.norm(batch.directions, axis=1, keepdims=True) / (constraints * steepness)
    weight = np.clip(np.nan_to_num(weight), *FIRST_WEIGHT_RANGE)
    lam = builder.add_variables(weight.ravel(), 0, np.inf).numbers.reshape(count, -1)
    w = builder.add_variables(contact.ravel(), -1, 1).numbers.reshape(count, -1)
    terms = builder.add_terms(_tangent_template(normalized, g), np.hstack([lam, w]))
    builder.add_entries(1.0, batch.value_rows, terms[:, 0])
    builder.add_entries(-1.0, batch.match_rows, terms[:, 1:])


def _boundary_towards(normalized: NormalizedSet, g: ca.Function, directions: Array) -> Array:
    """A first contact point: at the centre of a set, g is flat and the solver has no direction to follow."""
    rows = normalized.first_rows(lean=False, own_faces_only=True)
    if rows.equal.any():
        E = rows.normals[np.flatnonzero(rows.equal)].toarray()
        directions = directions - np.linalg.lstsq(E, E @ directions.T, rcond=None)[0].T
    directions = np.where(directions.any(axis=1, keepdims=True), directions, 1.0)
    ray = directions / abs(directions).max(axis=1, keepdims=True)
    ray *= FIRST_CONTACT_REACH * (1 - np.sign(ray) * normalized.inner_point)
    for _ in range(FIRST_CONTACT_STEPS):
        outside = ~(g((normalized.inner_point + ray).T).full().max(axis=0) <= 0)
        if not outside.any():
            break
        ray[outside] *= FIRST_CONTACT_SHRINK
    return np.clip(normalized.inner_point + ray, -1 + tolerances.SET_NOISE, 1 - tolerances.SET_NOISE)
