"""Which Pyomo components we know. Any other could change the problem unseen, so it is refused by name."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import pyomo.core.expr as pe
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.gdp import Disjunct, Disjunction

from polysuperset.errors import InputError

MOST_COMPONENTS = 5_000_000  # variables plus constraints; memory runs out not far beyond

BLOCKS = (pyo.Block, Disjunct)
READ = (*BLOCKS, Disjunction, pyo.LogicalConstraint, pyo.Var, pyo.Constraint, pyo.Objective)
# These hold data or names. They matter only where an expression uses them, and the reader sees to that.
INERT = {
    "BooleanVar",
    "BuildAction",
    "BuildCheck",
    "Connector",
    "ContinuousSet",
    "Expression",
    "ExternalFunction",
    "Param",
    "Port",
    "RangeSet",
    "Set",
    "SetOf",
    "Suffix",
}
_DISCRETIZE = 'that has not been discretized. Apply TransformationFactory("dae.finite_difference") first'
REFUSALS = {
    "Arc": 'whose equations are still missing. Apply TransformationFactory("network.expand_arcs") first',
    "Complementarity": 'that only some solvers read. Restate it by TransformationFactory("mpec.simple_nonlinear")',
    "DerivativeVar": _DISCRETIZE,
    "Integral": _DISCRETIZE,
    "SOSConstraint": "and cannot be solved. Restate it with binary variables",
}
_UNKNOWN = "and we cannot tell what it demands. Restate it with ordinary Blocks, Vars and Constraints, or deactivate it"


def check_model(model: Any) -> None:
    """Refuse what is not a constructed model of known components, of a size that we can take."""
    if getattr(model, "ctype", None) is not pyo.Block or model.is_indexed():
        raise InputError(f"the model must be a Pyomo ConcreteModel, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise InputError("the model is abstract. Pass model.create_instance(data) instead.")
    size = 0
    for block in model.block_data_objects(active=True, descend_into=BLOCKS):
        for component in block.component_objects(active=True, descend_into=False):
            _check_component(component)
            if component.ctype in (pyo.Var, pyo.Constraint):
                size += len(component)
    if size > MOST_COMPONENTS:
        raise InputError(
            f"the model has {size:,} variables and constraints; the limit is {MOST_COMPONENTS:,}. Split it."
        )


def _check_component(component: Any) -> None:
    kind = component.ctype.__name__
    if kind == "Suffix" and component.local_name == "sosno" and len(component):
        kind = "SOSConstraint"
    elif hasattr(component, "_complementarity") or hasattr(component, "_complementarity_type"):
        kind = "Complementarity"  # "mpec.nl" leaves it as a mark that only an NL writer reads
    elif component.ctype in READ or (kind in INERT and component.ctype.__module__.startswith("pyomo.")):
        return
    if kind != "SOSConstraint" or component.ctype is not pyo.Suffix:
        entries = component.values() if component.is_indexed() else [component]
        if not any(getattr(entry, "active", True) for entry in entries):
            return
    article = "an" if kind[0] in "AEIO" else "a"
    raise InputError(f"'{component.name}' is {article} {kind} {REFUSALS.get(kind, _UNKNOWN)}.")


def active_constraints(model: Any) -> Iterator[Any]:
    """As Pyomo's own walk, which fails on a matrix constraint. One that a Reference repeats comes once."""
    seen = set()
    for component in model.component_objects(pyo.Constraint, active=True):
        for constraint in component.values():
            if constraint.active and id(constraint) not in seen:
                seen.add(id(constraint))
                yield constraint


def stated_constraints(block: Any, disjuncts: tuple[Any, ...] = ()) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Each active constraint, with the disjuncts that enclose it. It must hold if they are all chosen."""
    for constraint in active_constraints(block):
        yield constraint, disjuncts
    for disjunct in block.component_data_objects(Disjunct, active=True):
        yield from stated_constraints(disjunct, (*disjuncts, disjunct))


def variables_of(model: Any, ctype: Any = pyo.Var) -> Iterator[Any]:
    """Those of every block and disjunct, active or not."""
    return model.component_data_objects(ctype, descend_into=BLOCKS)


def leaves_of(expressions: Iterable[Any]) -> Iterator[Any]:
    """The variables and parameters in some expressions, each once. So is a shared subexpression walked."""
    seen: dict[int, Any] = {}  # holding each node keeps its id from being reused
    for expression in expressions:
        stack = [expression]
        while stack:
            node = stack.pop()
            if id(node) not in seen and hasattr(node, "is_expression_type"):
                seen[id(node)] = node
                if node.is_expression_type():
                    stack += reversed(node.args)
                else:
                    yield node


class Relation(NamedTuple):
    """lower <= body <= upper, where a missing side is None. For an equality, body == upper."""

    lower: Any
    body: Any
    upper: Any
    equal: bool


def relation_of(constraint: Any) -> Relation:
    """A constraint with the body that Pyomo gives it, which fixes the sign of its shadow price."""
    try:
        relation = constraint.expr
    except AttributeError:  # a row of a matrix constraint has no expression
        lower = None if constraint.equality else constraint.lower
        return Relation(lower, constraint.body, constraint.upper, constraint.equality)
    sides = relation.args
    if len(sides) == 3:
        return Relation(sides[0], sides[1], sides[2], False)
    if not sides:  # Constraint.Feasible or Constraint.Infeasible
        return Relation(None, 0 if pyo.value(relation) else 1, 0, False)
    left, right = sides
    equal = isinstance(relation, pe.EqualityExpression)
    if not _may_vary(right) or _may_vary(left):
        return Relation(None, left, right, equal)
    return Relation(None, right, left, True) if equal else Relation(left, right, None, False)


def bounds_of(variable: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """A variable's lower bounds and its upper bounds. There may be two of each: its own and its domain's."""
    return _parts(variable.lower, pe.NPV_MaxExpression), _parts(variable.upper, pe.NPV_MinExpression)


def is_defined_by_bounds(variable: Any) -> bool:
    """Whether one expression is both a lower and an upper bound, as in bounds=(m.u, m.u). That is an equation."""
    lower, upper = bounds_of(variable)
    return any(low is high and hasattr(low, "is_expression_type") for low in lower for high in upper)


def _parts(bound: Any, tightest: type) -> tuple[Any, ...]:
    if bound is None:
        return ()
    return tuple(bound.args) if isinstance(bound, tightest) else (bound,)  # type: ignore[attr-defined]


def _may_vary(side: Any) -> bool:
    return side.__class__ not in native_types and side.is_potentially_variable()


def entries_of(listed: Any, root: Any, role: str) -> list[Any]:
    """The single components in a component, a slice, or a nested list of those. `role` says what they are listed as."""
    kind = getattr(listed, "ctype", None)
    if not isinstance(kind, type):  # a slice, such as model.plant[:].price, has every attribute
        if isinstance(listed, str) or not hasattr(listed, "__iter__"):
            raise InputError(
                f"{listed!r} is listed {role} but is not a Pyomo component. "
                "If it is an entry of an immutable Param, declare that Param with mutable=True."
            )
        items = listed.values() if isinstance(listed, dict) else listed
        return [entry for item in items for entry in entries_of(item, root, role)]
    if listed.is_indexed() and listed.is_reference():
        return entries_of(list(listed.values()), root, role)
    component = listed.parent_component()
    if component is None or component.model() is not root:
        raise InputError(f"'{listed.name}' is not part of this model. After a clone, list the clone's own components.")
    if kind is pyo.Param and not component.mutable:
        raise InputError(
            f"'{listed.name}' is listed {role} but is an immutable Param, so Pyomo has already replaced it "
            "by its value. Declare it with mutable=True."
        )
    if not listed.is_indexed():
        return [listed]
    if kind is pyo.Param and listed.index_set().isfinite():
        return [listed[index] for index in listed.index_set()]  # entries that have only a default count too
    return list(listed.values())
