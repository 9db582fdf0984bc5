"""What proves the worst case of one part of a second stage."""

from dataclasses import dataclass

from polysuperset.engine.arrays import Array, Matrix
from polysuperset.engine.separation.interface import Certificate, SolverTree


@dataclass(frozen=True, kw_only=True, eq=False)
class VertexDecisions(Certificate):
    """A decision at each of some points. Convex combinations of these serve the vertices, and so the whole set."""

    part: int
    most: int  # what `space.vertices` were listed with
    weights: Matrix  # the vertices are weights @ points
    points: Array  # a row each; they need not lie in the set
    decisions: tuple[Matrix, ...]  # a row for each point, in batches


@dataclass(frozen=True, kw_only=True, eq=False)
class SearchedStage(SolverTree):
    """A search has found no point that is infeasible or costs more than `upper_bound`. This one comes nearest."""

    part: int
    parameters: Array
    decision: Array
