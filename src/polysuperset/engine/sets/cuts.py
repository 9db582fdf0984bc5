"""Cuts: half-spaces normal @ v <= offset that contain a set. The paper's three (Section 3.3), and users' own."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.geometry.normalized import NormalizedSet
from polysuperset.errors import InputError

CUT_DEPTH = 1e-10  # a cut must remove its point by this much, or rounding would decide
CUT_ACTIVE = 1e-6  # at a projection, a constraint this near gives a tangent

BUILT_IN = ("kelley", "projection", "gradient_free")
Cuts = tuple[Array, Array, Array]  # for each cut: its point's index, its unit normal and its offset
_registered: dict[str, Callable[[Any, Array], Any]] = {}


def cut_names() -> tuple[str, ...]:
    return (*BUILT_IN, *_registered)


def register_cut(name: str, function: Callable[[Any, Array], Any]) -> None:
    """Add a cut of your own, for the superset algorithm.

    Each half-space is moved out, if need be, until it holds the whole set, so a wrong cut costs time and never the
    promise. Where nothing is removed, the gradient-free cut stands in.

    Args:
        name: what `cut=` calls it.
        function: takes a set and a point outside it, in the user's units. It returns a `Polytope` that removes the
            point, or None.
    """
    if not isinstance(name, str) or not name or name in BUILT_IN:
        raise InputError(
            f"a cut cannot be named {name!r}. Choose a string other than {', '.join(map(repr, BUILT_IN))}."
        )
    if not callable(function):
        raise InputError(f"the cut {name!r} must be a function of (region, point), not {function!r}.")
    _registered[name] = function


def make_cuts(
    normalized: NormalizedSet, kind: str, points: Array, nearest: Array, normals: Array, regions: Sequence[Any] = ()
) -> Cuts:
    """Cuts that remove `points`, given their projections and the normals there. Point k belongs to regions[k].

    Where a cut does not exist or removes nothing, the gradient-free cut stands in.
    """
    outside = np.flatnonzero(normals.any(axis=1))
    chosen = (np.zeros(0, np.int64), np.zeros((0, normalized.dim)), np.zeros(0))
    if not len(outside):
        return chosen
    if kind in _registered:
        chosen = _users_cuts(normalized, kind, points, outside, regions)
    elif kind != "gradient_free" and normalized.constraints.has_all_tangents:
        chosen = _tangents(normalized, points, points if kind == "kelley" else nearest, outside)
    rest = outside[~np.isin(outside, chosen[0])]
    # The paper's offset is normal @ nearest, which cuts into the set when the projection is inexact.
    stand_ins = _supporting(normalized, points, rest, normals[rest], np.full(len(rest), -np.inf))
    owner, normal, offset = (np.concatenate(parts) for parts in zip(chosen, stand_ins))
    return owner, normal, offset


def _tangents(normalized: NormalizedSet, points: Array, at: Array, outside: Array) -> Cuts:
    """The tangents of the constraints that are active or broken at `at`."""
    at = at[outside]
    if normalized.constraints.function is not None:  # g is known to be convex only inside its box
        at = np.clip(at, -1, 1)
    with np.errstate(all="ignore"):
        values, gradients = normalized.constraints.curved(at)
        lengths = np.linalg.norm(gradients, axis=2)
        units = gradients / lengths[..., None]
        depths = values / lengths
        offsets = np.einsum("pjk,pk->pj", units, at) - depths + tolerances.SET_ROUNDING
        removes = np.einsum("pjk,pk->pj", units, points[outside]) - offsets > CUT_DEPTH
        wanted = removes & (depths > -CUT_ACTIVE) & np.isfinite(lengths)
    return outside[np.nonzero(wanted)[0]], units[wanted], offsets[wanted]


def _supporting(normalized: NormalizedSet, points: Array, owner: Array, normals: Array, offsets: Array) -> Cuts:
    """The half-spaces, each raised to the set's support, that still remove their points."""
    lengths = np.linalg.norm(normals, axis=1)
    lengths[lengths == 0] = 1
    units = normals / lengths[:, None]
    raised = np.maximum(offsets / lengths, normalized.support(units)[1] + tolerances.SET_ROUNDING)
    useful = (units * points[owner]).sum(axis=1) - raised > CUT_DEPTH
    return owner[useful], units[useful], raised[useful]


def _users_cuts(normalized: NormalizedSet, kind: str, points: Array, outside: Array, regions: Sequence[Any]) -> Cuts:
    owner = [np.zeros(0, np.int64)]
    normals = [np.zeros((0, normalized.dim))]
    offsets = [np.zeros(0)]
    for k in outside:
        region = regions[k]
        hull = region.affine_map
        try:
            made = _registered[kind](region.as_given, hull.to_user(points[k]))
        except Exception as error:
            if type(error).__module__.startswith("polysuperset"):  # a time limit, or a message of our own
                raise
            raise InputError(f"the cut {kind!r} failed on {region!r} ({type(error).__name__}: {error}).") from error
        if made is None:
            continue
        rows = made.halfspaces() if hasattr(made, "halfspaces") else None
        if rows is None or made.dim != region.dim:
            raise InputError(
                f"the cut {kind!r} returned {made!r}. Return a Polytope of dimension {region.dim}, or None."
            )
        A, b = rows
        owner.append(np.full(len(b), k))
        normals.append(A @ hull.T)
        offsets.append(b - A @ hull.center)
    return _supporting(normalized, points, np.concatenate(owner), np.vstack(normals), np.concatenate(offsets))
