"""The structure of the state equations: which are redundant, in what order they can be solved, and which by formula.

A maximum matching of equations to states splits the system into a square part and an overdetermined one (Dulmage and
Mendelsohn). The strong components of the square system are the blocks of its block-triangular form (Duff, Erisman and
Reid, "Direct Methods for Sparse Matrices", chapter 6).
"""

from dataclasses import dataclass
from graphlib import TopologicalSorter

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from polysuperset.engine import limits
from polysuperset.engine.algebra.symbolic import Jacobian, pattern, pick, times
from polysuperset.engine.arrays import Array, Matrix, join, matrix

RANK_RTOL = 1e-11  # a pivot this small, in an equilibrated matrix, is rounding
PREFERENCE = 10.0  # the weight, in pivoting, of an equation that is linear or a state that has no bounds
LARGEST_ELIMINATION = 300  # states in a block of which some are solved for by one dense inverse
LARGEST_SYMBOLIC_INVERSE = 30  # the same, if the coefficients vary with x
ELIMINATION_PASSES = 4


class Undetermined(Exception):
    """The equations do not fix these states. `missing` more are needed; it is 0 if they are enough, but dependent."""

    def __init__(self, states: Array, missing: int = 0) -> None:
        self.states = states
        self.missing = missing


def matching(uses: Matrix) -> Array:
    """An equation for each state, given which equation uses which state."""
    matched = maximum_bipartite_matching(uses, perm_type="row") if uses.shape[0] else np.full(uses.shape[1], -1)
    loose = matched < 0
    if missing := int(loose.sum()):
        while (wider := loose | np.isin(matched, np.flatnonzero(uses @ loose))).sum() > loose.sum():
            loose = wider  # a state that shares an equation with a loose one could as well be the loose one
        raise Undetermined(np.flatnonzero(loose), missing)
    return matched.astype(np.int64)


def blocks_of(uses: Matrix) -> list[Array]:
    """Groups of states that must be solved for together, each after those that it needs. Row k fixes state k."""
    if not uses.shape[0]:
        return []
    count, group = connected_components(uses, connection="strong")
    needs: dict[int, set[int]] = {number: set() for number in range(count)}
    for later, earlier in zip(*(group[side].tolist() for side in uses.nonzero())):
        if later != earlier:
            needs[later].add(earlier)
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    return [members[number] for number in TopologicalSorter(needs).static_order()]


def independent_equations(uses: Matrix, first: Matrix, second: Matrix) -> tuple[Array, Matrix]:
    """An equation for each state, such that they are independent; and multipliers, of shape (equations, equations).

    `first` and `second` are the Jacobian at two generic points. Where a spare equation's derivatives are a constant
    combination of the chosen ones', as with the last balance of a network, its row of multipliers has that combination.
    """
    matched = matching(uses)
    spare = np.ones(uses.shape[0], bool)
    spare[matched] = False
    overdetermined = uses.T @ spare > 0
    while (wider := overdetermined | (uses[matched[overdetermined]].sum(axis=0) > 0)).sum() > overdetermined.sum():
        overdetermined = wider
    states = np.flatnonzero(overdetermined)
    rows = join([matched[states], np.flatnonzero(spare)], int)
    part = uses[rows][:, states]
    count, component = connected_components(sp.block_array([[None, part], [part.T, None]])) if len(states) else (0, [])
    chosen = ~spare
    entries: list[tuple[Array, ...]] = []
    for number in range(count):
        limits.current().check()
        own_rows = rows[component[: len(rows)] == number]
        own_states = states[component[len(rows) :] == number]
        slopes, others = (jacobian[own_rows][:, own_states].toarray() for jacobian in (first, second))
        kept = _pivots(slopes, np.where((slopes == others).all(axis=1), PREFERENCE, 1))
        if len(kept) < len(own_states):  # the blocks will show which states are to blame
            continue
        left = np.setdiff1d(np.arange(len(own_rows)), kept)
        chosen[own_rows] = np.isin(np.arange(len(own_rows)), kept)
        weights = np.linalg.solve(slopes[kept].T, slopes[left].T).T
        weights = np.where(abs(weights - weights.round()) <= RANK_RTOL, weights.round(), weights)
        misfit = abs(others[left] - weights @ others[kept])
        weights *= (misfit <= RANK_RTOL * (abs(others[left]) + abs(weights) @ abs(others[kept]))).all(axis=1)[:, None]
        i, j = weights.nonzero()
        entries.append((weights[i, j], own_rows[left][i], own_rows[kept][j]))
    values, spares, used = zip(*entries) if entries else ((), (), ())
    equations = np.flatnonzero(chosen)
    return equations[matching(uses[equations])], matrix(
        join(values), join(spares, int), join(used, int), (len(spare),) * 2
    )


def _pivots(table: Array, preference: Array) -> Array:
    """A largest set of independent rows, by QR with pivoting."""
    for axis in (1, 0, 1):
        largest = abs(table).max(axis=axis, keepdims=True, initial=0)
        table = table / np.where(largest > 0, largest, 1)
    triangle, order = qr(table.T * preference, mode="r", pivoting=True)
    return order[: int((abs(triangle.diagonal()) > RANK_RTOL).sum())]


@dataclass(frozen=True, kw_only=True, eq=False)
class Reduced:
    """What is left of the equations once each state that has a formula is replaced by it."""

    formulas: ca.SX  # of all the states, in which an implicit one stands for itself
    implicit: Array  # the numbers of the states that have none
    equations: Array  # the one that fixes each implicit state
    blocks: list[Array]  # places among the implicit states, in the order of their dependence
    linear: Array  # whether each block's equations are linear in its own states


def eliminate(residuals: ca.SX, u: ca.SX, s: ca.SX, bounded: Array) -> Reduced:
    """Solve by formula for all the states that allow it. There are as many residuals as states."""
    formulas = ca.SX(s)
    implicit = equations = np.arange(s.numel())
    if not s.numel():
        return Reduced(formulas=formulas, implicit=implicit, equations=equations, blocks=[], linear=np.zeros(0, bool))
    for passes in range(ELIMINATION_PASSES + 1):
        unknowns = pick(s, implicit)
        solved = ca.SX(unknowns)
        open_states = np.ones(len(implicit), bool)
        open_rows = np.ones(len(implicit), bool)
        try:
            order = matching(pattern(residuals, unknowns))
            residuals, equations = pick(residuals, order), equations[order]
            system = _SquareSystem(residuals, u, unknowns, bounded[implicit])
            for block in system.blocks if passes < ELIMINATION_PASSES else ():
                limits.current().check()
                rows, states, formula = system.solved(block)
                if len(states):
                    used = system.numbers[rows].indices
                    used = np.unique(used[~open_states[used]])
                    solved[states.tolist()] = ca.substitute(formula, pick(unknowns, used), pick(solved, used))
                    open_rows[rows] = open_states[states] = False
        except Undetermined as fault:
            raise Undetermined(implicit[fault.states]) from None
        if open_states.all():
            break
        formulas, residuals = ca.substitute(
            [formulas, pick(residuals, np.flatnonzero(open_rows))], [unknowns], [solved]
        )
        implicit, equations = implicit[open_states], equations[open_rows]
    linear = np.array([not system.nonlinear[block].any() for block in system.blocks], dtype=bool)
    return Reduced(formulas=formulas, implicit=implicit, equations=equations, blocks=system.blocks, linear=linear)


class _SquareSystem:
    """Residual k fixes unknown k."""

    def __init__(self, residuals: ca.SX, u: ca.SX, unknowns: ca.SX, bounded: Array) -> None:
        self.residuals = residuals
        self.unknowns = unknowns
        self.bounded = bounded
        jacobian = Jacobian.of(residuals, unknowns)
        constants = [float(entry) if entry.is_constant() else np.nan for entry in jacobian.entries.elements()]
        self.numbers = jacobian.stacked(np.array([constants]))  # NaN for a derivative that varies
        self.blocks = blocks_of(jacobian.stacked(np.ones((1, len(constants)))))
        block = np.zeros(unknowns.numel(), np.int64)
        block[join(self.blocks, int)] = np.repeat(np.arange(len(self.blocks)), list(map(len, self.blocks)))
        own = block[jacobian.rows] == block[jacobian.columns]
        entry, used = pattern(jacobian.entries, ca.vertcat(unknowns, u)).nonzero()
        rows = jacobian.rows[entry[own[entry]]]
        same = np.append(block, np.full(u.numel(), -1))[used[own[entry]]] == block[rows]
        # For each residual: whether its slopes in its own block vary with that block, and whether with more than x.
        self.nonlinear = np.isin(np.arange(len(block)), rows[same])
        self.varying = np.isin(np.arange(len(block)), rows)
        self.feeds_nonlinear = np.zeros(len(block), bool)  # for each unknown, whether a nonlinear block needs it
        for own_rows in reversed(self.blocks) if self.nonlinear.any() else ():
            if (self.nonlinear[own_rows] | self.feeds_nonlinear[own_rows]).any():
                self.feeds_nonlinear[self.numbers[own_rows].indices] = True

    def solved(self, block: Array) -> tuple[Array, Array, ca.SX]:
        """Some of a block's equations, as many of its states, and the formulas for those. There may be none."""
        rows = states = block[:0]
        if len(block) == 1:
            # A quotient repeats its parameters, and so has wide intervals. They would spoil the tests of a block below.
            if not (self.nonlinear[block] | (self.varying[block] & self.feeds_nonlinear[block])).any():
                rows = states = block
        elif len(block) <= LARGEST_ELIMINATION:
            numbers = self.numbers[block][:, block].toarray()
            steady = np.isnan(numbers).any() and not self.varying[block].any()
            if steady and len(block) <= LARGEST_SYMBOLIC_INVERSE:
                rows = states = block
            else:
                rows, states = self._tearing(block, numbers)
        if not len(states):
            return rows, states, ca.SX(0, 1)
        own = pick(self.unknowns, states)
        slopes = ca.jacobian(pick(self.residuals, rows), own)
        rest = ca.substitute(pick(self.residuals, rows), own, ca.SX.zeros(len(states)))
        if len(states) == 1:
            return rows, states, -rest / slopes
        if slopes.is_constant():
            return rows, states, -times(sp.csr_array(np.linalg.inv(ca.DM(slopes).full())), rest)
        inverse = ca.inv(slopes)
        condition = ca.sum1(ca.sum2(ca.fabs(inverse.T * slopes)))  # this measure ignores the units of both sides
        return rows, states, -ca.mtimes(inverse * ca.if_else(condition < 1 / RANK_RTOL, 1, np.nan), rest)

    def _tearing(self, block: Array, numbers: Array) -> tuple[Array, Array]:
        """A regular part of the block with constant coefficients: the states that are linear in every equation, such
        as derivatives and pressures, or else the equations that are linear in every state, such as balances."""
        constant = ~np.isnan(numbers)
        columns = np.flatnonzero(constant.all(axis=0))
        if len(columns):
            rows = _pivots(numbers[:, columns], np.where(constant.all(axis=1), PREFERENCE, 1))
            found = block[rows], block[columns]
        else:
            rows = np.flatnonzero(constant.all(axis=1))
            found = block[rows], block[_pivots(numbers[rows].T, np.where(self.bounded[block], 1, PREFERENCE))]
        if len(found[0]) != len(found[1]):
            raise Undetermined(block)
        return found
