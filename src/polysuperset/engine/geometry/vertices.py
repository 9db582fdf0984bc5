"""The vertices of a small polytope, by trying every choice of rows. Degeneracy and flatness cannot mislead that."""

import itertools
import math

import numpy as np
import scipy.linalg

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import Array
from polysuperset.engine.geometry.parts import LinearRows

MOST_ENTRIES = 10_000_000  # in all the linear systems together, which is about a second's work


def enumerate_vertices(rows: LinearRows, most: int) -> Array | None:
    """None if there are more than `most` vertices, or too many choices of rows to try."""
    if math.prod(rows.normals.shape) > MOST_ENTRIES or rows.normals.shape[1] - rows.equal.sum() >= most:
        return None
    normals = rows.normals.toarray()
    origin = np.zeros(normals.shape[1])
    plane = np.eye(normals.shape[1])
    if rows.equal.any():
        origin = np.linalg.lstsq(normals[rows.equal], rows.offsets[rows.equal], rcond=None)[0]
        plane = scipy.linalg.null_space(normals[rows.equal], tolerances.SET_RANK)
    A = normals[~rows.equal] @ plane
    b = rows.offsets[~rows.equal] - normals[~rows.equal] @ origin
    size = plane.shape[1]
    if size == 0:
        return origin[None]
    if not 0 < math.comb(len(b), size) * (size**2 + len(b)) <= MOST_ENTRIES:
        return None
    choices = np.array(list(itertools.combinations(range(len(b)), size)), dtype=np.int64)
    lengths = np.linalg.svd(A[choices], compute_uv=False)
    choices = choices[lengths[:, -1] > tolerances.SET_RANK * lengths[:, 0]]
    corners = np.linalg.solve(A[choices], b[choices][..., None])[..., 0]
    corners = corners[(corners @ A.T - b <= tolerances.SET_NEARLY_INSIDE).all(axis=1)]
    found = distinct(origin + corners @ plane.T)
    return found if 0 < len(found) <= most else None


def distinct(points: Array) -> Array:
    """The rows that differ by more than rounding, in their first order."""
    keys = np.round(points / tolerances.SET_INSIDE) + 0.0  # adding zero makes -0.0 into 0.0
    return points[np.sort(np.unique(keys, axis=0, return_index=True)[1])]
