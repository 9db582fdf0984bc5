"""Read the function g of a set that is given by formulas."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

from polysuperset.engine.algebra.basis import Basis, Definitions, Norms
from polysuperset.engine.algebra.curvature import Curvature
from polysuperset.engine.algebra.reader import Reader, Unreadable, deep_recursion
from polysuperset.engine.algebra.symbolic import times
from polysuperset.engine.algebra.terms import TermTable
from polysuperset.engine.arrays import Array
from polysuperset.errors import InputError


@dataclass(frozen=True, eq=False)
class SetFunction:
    """The entries of g are table @ psi(u). Column 1 + k of the basis is u[k]."""

    table: Array
    basis: Basis
    definitions: Definitions
    norms: Norms

    @property
    def curved(self) -> Array:
        """Which entries are not affine."""
        return np.count_nonzero(self.table[:, 1 + len(self.basis.scale) :], axis=1) > 0

    def convex_entries(self, lower: Array, upper: Array) -> Array:
        """Which entries are proven convex on a box, where they are defined."""
        return Curvature.of(self.basis, lower, upper, self.definitions).convex_rows(sp.csr_array(self.table))

    def function(self, chosen: Array) -> ca.Function:
        """Some entries, for CasADi."""
        u = ca.SX.sym("u", len(self.basis.scale))
        weights = sp.csr_array(self.table[chosen][:, self.basis.columns])
        return ca.Function("g", [u], [times(weights, self.basis.symbolic_values(u, u))])


def read_function(g: Callable[[list[Any]], Any], dim: int) -> SetFunction:
    scratch = pyo.ConcreteModel()
    scratch.u = pyo.Var(range(dim))
    u = list(scratch.u.values())
    advice = "It takes a list and returns a list of expressions, built with operators and Pyomo's exp, log and sqrt."
    try:
        entries = g(u)
        entries = list(entries) if isinstance(entries, list | tuple | np.ndarray) else [entries]
    except Exception as error:
        reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise InputError(f"Smooth: g failed on a list of {dim} symbols ({reason}). {advice}") from error
    reader = Reader([], TermTable(largest_term=math.inf))
    for variable in u:
        reader.terms(variable)  # so that u[k] gets column 1 + k
    rows = []
    for k, entry in enumerate(entries):
        if isinstance(entry, bool) or (hasattr(entry, "is_logical_type") and entry.is_logical_type()):
            raise InputError(f"Smooth: entry {k} of g is a comparison. Write 'left - right' for 'left <= right'.")
        try:
            with deep_recursion():
                rows.append(reader.terms(entry))
        except Unreadable as fault:
            raise InputError(f"Smooth: entry {k} of g {fault}") from None
    if len(reader.table.components) > dim:
        name = reader.table.components[dim].name
        raise InputError(f"Smooth: g uses the variable '{name}'. A set may depend on u alone.")
    basis, definitions, norms = reader.table.finish(np.array([0, *(column for row in rows for column in row)]))
    table = np.zeros((len(rows), basis.size))
    for k, row in enumerate(rows):
        table[k, list(row)] = list(row.values())
    if not np.isfinite(table).all():
        raise InputError(f"Smooth: g contains a NaN or an infinity. {advice}")
    return SetFunction(table, basis, definitions, norms)
