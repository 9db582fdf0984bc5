"""Polytopic supersets of the slots' sets, and the cuts that shrink them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array, Matrix, ReadOnly, join, matrix, row_numbers, stack, sum_by
from polysuperset.engine.model.pairs import FirstSuperset
from polysuperset.engine.model.slots import Family, Slots
from polysuperset.engine.sets.cuts import make_cuts


@dataclass(frozen=True, kw_only=True, eq=False)
class Halfspaces(ReadOnly):
    """normals @ v <= offsets, or == where `equal`. Each belongs to one robust row. The paper's (B, d)."""

    normals: Matrix
    offsets: Array
    row: Array
    equal: Array

    def __len__(self) -> int:
        return len(self.offsets)

    def only(self, chosen: Array) -> "Halfspaces":
        return Halfspaces(
            normals=self.normals[np.flatnonzero(chosen)],
            offsets=self.offsets[chosen],
            row=self.row[chosen],
            equal=self.equal[chosen],
        )


def together(slots: Slots, parts: list[Halfspaces]) -> Halfspaces:
    return Halfspaces(
        normals=stack([part.normals for part in parts] or [sp.csr_array((0, slots.size))]),
        offsets=join([part.offsets for part in parts]),
        row=join([part.row for part in parts], int),
        equal=join([part.equal for part in parts], bool),
    )


class CutPool:
    """The cuts so far."""

    def __init__(self) -> None:
        self.parts: list[Halfspaces] = []

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def add(self, cuts: Halfspaces) -> None:
        if len(cuts):
            self.parts.append(cuts)


@dataclass(frozen=True, kw_only=True, eq=False)
class Projection(ReadOnly):
    """Points over v, the nearest points of the sets, and the outward normals there (zero for a point inside)."""

    points: Array
    nearest: Array
    normals: Array


def project(slots: Slots, v: Array, wanted: Array) -> Projection:
    """Rows that are not `wanted` get their inner points."""
    nearest = slots.inner_point.copy()
    normals = np.zeros(slots.size)
    for family in slots.select(wanted):
        weights = slots.projection_weights(family)
        nearest[family.places], normals[family.places] = family.normalized.project(v[family.places], weights)
    return Projection(points=v, nearest=nearest, normals=normals)


def distance(slots: Slots, projection: Projection) -> float:
    """The largest Euclidean distance of a row's point from its sets, in the user's units."""
    away = slots.T @ (projection.points - projection.nearest)
    return float(np.sqrt(sum_by(slots.u_row, away**2, slots.count).max(initial=0)))


def first_supersets(slots: Slots, given: Mapping[int, FirstSuperset], lean: bool) -> Halfspaces:
    """Each set's own linear rows, with the user's first superset for it, or else the faces of its bounding box.

    `lean` leaves out the faces that moving cuts can probably do without.
    """
    parts = []
    for family in slots.families:
        pair = slots.slot_pair[family.slots]
        chosen = np.isin(pair, list(given))
        for members, own_faces_only in ((~chosen, False), (chosen, True)):
            if members.any():
                rows = family.normalized.first_rows(lean, own_faces_only)
                parts.append(_for_each(slots, family.only(members), rows.normals, rows.offsets, rows.equal))
        for number in np.unique(pair[chosen]):
            superset = given[number]
            equal = np.zeros(len(superset.offsets), bool)
            parts.append(
                _for_each(slots, family.only(pair == number), sp.csr_array(superset.normals), superset.offsets, equal)
            )
    return together(slots, parts)


def cuts_at(slots: Slots, kind: str, projection: Projection) -> Halfspaces:
    """Cuts that remove the projected points from their supersets (Section 3.3)."""
    parts = []
    for family in slots.families:
        at = family.places
        if family.normalized.needs_cuts and projection.normals[at].any():
            regions = [slots.regions[slot] for slot in family.slots]
            owner, normals, offsets = make_cuts(
                family.normalized, kind, projection.points[at], projection.nearest[at], projection.normals[at], regions
            )
            parts.append(_one_each(slots, family.only(owner), normals, offsets))
    return together(slots, parts)


def supporting_cuts(slots: Slots, directions: Array, wanted: Array) -> Halfspaces:
    """Cuts that touch the curved sets from these directions, and so make the supersets exact for them."""
    parts = []
    for whole in slots.select(wanted):
        if whole.normalized.needs_cuts:
            lengths = np.linalg.norm(directions[whole.places], axis=1)
            family = whole.only(lengths > 0)
            normals = directions[family.places] / lengths[lengths > 0, None]
            support_value = family.normalized.support(normals)[1]
            parts.append(_one_each(slots, family, normals, support_value + tolerances.SET_ROUNDING))
    return together(slots, parts)


def _for_each(slots: Slots, family: Family, normals: Matrix, offsets: Array, equal: Array) -> Halfspaces:
    """The same half-spaces for every slot of a family."""
    copies = len(family.rows)
    numbers = len(offsets) * np.arange(copies)[:, None] + row_numbers(normals)
    places = family.places[:, normals.indices]
    return Halfspaces(
        normals=matrix(
            np.tile(normals.data, copies), numbers.ravel(), places.ravel(), (copies * len(offsets), slots.size)
        ),
        offsets=np.tile(offsets, copies),
        row=np.repeat(family.rows, len(offsets)),
        equal=np.tile(equal, copies),
    )


def _one_each(slots: Slots, family: Family, normals: Array, offsets: Array) -> Halfspaces:
    """A half-space of its own for each slot of a family."""
    numbers, coordinates = normals.nonzero()
    return Halfspaces(
        normals=matrix(
            normals[numbers, coordinates], numbers, family.places[numbers, coordinates], (len(offsets), slots.size)
        ),
        offsets=offsets,
        row=family.rows,
        equal=np.zeros(len(offsets), bool),
    )
