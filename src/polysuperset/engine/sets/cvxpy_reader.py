"""Read CVXPY constraints as a cone form that describes exactly the set that they state.

By default CVXPY rounds an exponent to a fraction, and drops the pivots of a quadratic form that are small beside the
largest. That changes the set, so such atoms are restated before CVXPY reduces the constraints to cones.
"""

import itertools
import operator
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from polysuperset.engine import tolerances
from polysuperset.engine.arrays import matrix, only_entries
from polysuperset.engine.geometry.cone_form import ConeForm
from polysuperset.engine.geometry.cones import Cone
from polysuperset.engine.sets.ellipsoid import decompose
from polysuperset.errors import InputError

# CVXPY calls some other constraints convex, such as FiniteSet, and then drops them for a continuous solver.
KNOWN_CONSTRAINTS = (
    *("Equality", "Zero", "Inequality", "NonNeg", "NonPos", "SOC", "RSOC", "PSD", "ExpCone", "PowCone3D", "PowConeND"),
    *("RelEntrConeQuad", "OpRelEntrConeQuad"),
)
APPROXIMATE_ATOMS = ("quantum_rel_entr",)  # CVXPY has only a quadrature for these


def read_cones(dim: int, constraints: Callable[[Any], Any]) -> ConeForm:
    """Have CVXPY reduce the user's constraints to cones, once."""
    import cvxpy as cp  # it takes a second to import

    u = cp.Variable(dim)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rows = constraints(u)
            rows = list(rows) if isinstance(rows, list | tuple) else [rows]
            # The objective only marks the columns that hold u, and an idle row keeps the table from being empty.
            stated = cp.Problem(cp.Minimize(np.arange(1.0, dim + 1) @ u), rows or [0 * u[0] <= 1])
            _refuse_unknown(stated)
            if not stated.is_dcp() or stated.is_mixed_integer():
                raise InputError(
                    "Conic: the constraints are not convex by CVXPY's rules (DCP). Restate them so they are."
                )
            exact = _Restater().constraints(rows)
            problem = stated if all(map(operator.is_, exact, rows)) else cp.Problem(stated.objective, exact)
            data = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)[0]
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Conic: constraints failed on a vector of dimension {dim} ({type(error).__name__}: {error}). "
            "It must return a list of CVXPY constraints with finite data."
        ) from error
    return _cone_form(dim, data)


def _inner(node: Any) -> list[Any]:
    """The expressions and constraints that a node holds. A perspective keeps its function apart from its arguments."""
    import cvxpy as cp

    if isinstance(node, cp.Problem):
        return [node.objective, *node.constraints]
    held = getattr(getattr(node, "_parent", None), "constraints", [])  # by a support function
    return [*node.args, *held, *([node.f] if type(node).__name__ == "perspective" else [])]


def _refuse_unknown(problem: Any) -> None:
    """Refuse a constraint class that we do not know, be it among the rows or held by one of their atoms."""
    import cvxpy as cp

    waiting = [problem]
    seen = set()
    while waiting:
        node = waiting.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        kind = type(node)
        known = kind.__name__ in KNOWN_CONSTRAINTS and kind.__module__.startswith("cvxpy.")
        if isinstance(node, cp.constraints.constraint.Constraint) and not known:
            raise InputError(
                f"Conic: a {kind.__name__} constraint is not supported. Use <=, ==, >> and CVXPY's cones; "
                "for finitely many points, use Scenarios."
            )
        if kind.__name__ in APPROXIMATE_ATOMS:
            raise InputError(f"Conic: CVXPY only approximates {kind.__name__}. State the cones that you mean instead.")
        waiting += _inner(node)


class _Restater:
    """Copies constraints that are convex by CVXPY's rules, with an exact form for each atom that CVXPY would change."""

    def __init__(self) -> None:
        self._added: list[Any] = []
        self._done: dict[int, Any] = {}

    def constraints(self, rows: list[Any]) -> list[Any]:
        return [self._restated(row) for row in rows] + self._added

    def _restated(self, node: Any) -> Any:
        import cvxpy as cp

        if id(node) not in self._done:
            inner = _inner(node)
            parts = [self._restated(part) for part in inner]
            changed = any(new is not old for new, old in zip(parts, inner))
            if changed and (isinstance(node, cp.Problem) or len(inner) > len(node.args)):
                raise InputError(
                    f"Conic: CVXPY would round an exponent or a quad_form inside a {type(node).__name__}. "
                    "Give powers, norms and means approx=False, and write quad_form as sum_squares."
                )
            self._done[id(node)] = self._exact(node.copy(parts) if changed else node)
        return self._done[id(node)]

    def _exact(self, atom: Any) -> Any:
        import cvxpy as cp

        kind = type(atom).__name__.lower().replace("_", "").removesuffix("approx")
        if kind not in ("quadform", "power", "pnorm", "geomean") or atom.is_constant():
            return atom
        x = atom.args[0]
        if kind == "quadform":
            return _as_squares(x, atom.args[1].value, 1 if atom.is_convex() else -1)
        if (
            kind == "power"
            and atom.p.value > 0
            and atom.p.value % 2 == 0
            and x.is_affine()
            and np.log2(atom.p.value) % 1
        ):
            return self._exact(cp.power(cp.abs(x), atom.p.value))  # CVXPY would take u**6 to mean u >= 0 as well
        if atom.approx_error <= tolerances.ROUNDING and (kind != "geomean" or hasattr(atom, "w_dyad")):
            return atom
        if kind == "geomean":
            return self._below_geometric_mean(atom)
        if kind == "power":
            return cp.power(x, atom.p.value, approx=False)
        return cp.pnorm(x, atom.original_p, atom.axis, atom.keepdims, approx=False)

    def _below_geometric_mean(self, atom: Any) -> Any:
        """A variable that is at most the mean, by a chain of power cones that takes in one factor at a time."""
        import cvxpy as cp

        if atom.size > 1:
            raise InputError("Conic: CVXPY would round the weights of a geo_mean along an axis. State each mean alone.")
        weights = np.asarray(atom.p, dtype=float)
        factors = cp.Variable(len(weights))
        means = cp.Variable(len(weights))
        given = cp.vec(atom.args[0], order="F")[getattr(atom, "_keep", slice(None))]
        shares = (weights / np.cumsum(weights))[1:]
        self._added += [
            factors <= given,
            means[0] == factors[0],
            cp.PowCone3D(factors[1:], means[:-1], means[1:], shares),
        ]
        return cp.reshape(means[-1], atom.shape, order="F")


def _as_squares(x: Any, P: Any, sign: int) -> Any:
    """x' P x for a semidefinite sign * P, factored so that its rank does not depend on the units of x."""
    import cvxpy as cp

    if np.iscomplexobj(P) or x.is_complex():
        raise InputError("Conic: a complex quad_form is not supported. Write it as sum_squares.")
    factor = decompose(sign * (P.toarray() if sp.issparse(P) else np.asarray(P)), "Conic: quad_form's matrix").factor
    return sign * cp.sum_squares(factor.T @ cp.vec(x, order="F")) if factor.size else cp.Constant(0)


def _cone_form(dim: int, data: dict[str, Any]) -> ConeForm:
    """From the matrices that CVXPY makes for Clarabel, with u's columns first."""
    marks = data["c"]
    place = np.argsort(np.argsort(np.where(marks > 0, marks, np.inf), kind="stable"))
    by_column = data["A"].tocsc()
    table = matrix(-by_column.data, by_column.indices, place.repeat(np.diff(by_column.indptr)), by_column.shape)
    table = only_entries(table, table.data != 0)
    offset = np.array(data["b"], dtype=float)
    if not (np.isfinite(table.data).all() and np.isfinite(offset).all()):
        raise InputError("Conic: the constraints contain a NaN or an infinity. Correct the data.")
    dims = data["dims"]
    cones = [Cone("zero", dims.zero), Cone("nonnegative", dims.nonneg)]
    for size, run in itertools.groupby(dims.soc):
        cones.append(Cone("second_order" if size > 1 else "nonnegative", size, len(list(run))))
    cones += [Cone("semidefinite", n * (n + 1) // 2, len(list(run))) for n, run in itertools.groupby(dims.psd)]
    cones.append(Cone("exponential", 3, dims.exp))
    cones += [Cone("power", 3, len(list(run)), float(share)) for share, run in itertools.groupby(dims.p3d)]
    if sum(cone.rows for cone in cones) != len(offset):
        raise InputError("Conic: the constraints need a cone that is not supported. Use three-dimensional power cones.")
    if any(data.get(side) is not None for side in ("lower_bounds", "upper_bounds")):
        raise InputError("Conic: a variable has bounds of its own, which would be lost. State them as constraints.")
    return ConeForm(matrix=table, offset=offset, cones=tuple(cone for cone in cones if cone.rows), dim=dim)
