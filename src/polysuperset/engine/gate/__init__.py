"""The gate: every point, bound and verdict is checked here, against the `Model` as it was read.

An algorithm hands in a claim and gets back a checked record, or nothing. Only checked records reach the user. So a
fault in a reduction, a retry or a solver can cost an answer, but cannot make a false one.
"""

from polysuperset.engine.gate.bounds import (
    check_bound,
    check_infeasible,
    gap_at,
    objective_size,
    relative_gap,
)
from polysuperset.engine.gate.convexity import is_convex
from polysuperset.engine.gate.points import check_point, check_separation, relative_violations
from polysuperset.engine.gate.prices import check_prices
from polysuperset.engine.gate.rays import check_endless_fall, check_ray
from polysuperset.engine.gate.records import CheckedBound, CheckedPoint, Multipliers
from polysuperset.engine.gate.trees import Tree, check_tree_bound, check_tree_conflict

__all__ = [
    "CheckedBound",
    "CheckedPoint",
    "Multipliers",
    "Tree",
    "check_bound",
    "check_endless_fall",
    "check_infeasible",
    "check_point",
    "check_prices",
    "check_ray",
    "check_tree_bound",
    "check_tree_conflict",
    "check_separation",
    "gap_at",
    "is_convex",
    "objective_size",
    "relative_gap",
    "relative_violations",
]
