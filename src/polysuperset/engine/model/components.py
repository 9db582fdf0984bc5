"""Which Pyomo components we know. Any other could change the problem unseen, so it is refused by name."""

from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import Any, NamedTuple

import pyomo.core.expr as pe
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct, Disjunction

from polysuperset.errors import InputError

MOST_COMPONENTS = 5_000_000  # variables plus constraints; memory runs out not far beyond

_ENTRIES = (ParamData, VarData)
BLOCKS = (pyo.Block, Disjunct)
LOGIC = (Disjunction, pyo.LogicalConstraint, Disjunct)
READ = (pyo.Block, *LOGIC, pyo.Var, pyo.Constraint, pyo.Objective)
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


class Contents:
    """What a model holds, in Pyomo's order, from one walk. Each of Pyomo's own walks costs as much as this one."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.components: list[Any] = []  # the active ones of the active blocks and disjuncts
        self.has_logic = False  # whether any disjunction, disjunct or logical constraint is there, active or not
        self._outside: list[Any] = []  # those of the `components` that are in no disjunct
        self._walk(model, model.active, True, set())

    def _walk(self, block: Any, active: bool, outside: bool, seen: set[int]) -> None:
        components = list(block.component_map().values())
        if active:
            own = [component for component in components if component.active]
            self.components += own
            self._outside += own if outside else ()
        for component in components:
            kind = component.ctype
            self.has_logic |= kind in LOGIC
            for inner in component.values() if kind in BLOCKS else ():
                is_active = active and component.active and inner.active
                if (key := id(inner) if is_active else -id(inner)) not in seen:  # a Reference can repeat a block
                    seen.add(key)
                    self._walk(inner, is_active, outside and kind is pyo.Block, seen)

    def entries(self, kind: type) -> list[Any]:
        """The active objectives, constraints or variables that are in no disjunct."""
        return _active_entries(self._outside, kind)

    def constraints(self) -> Iterable[tuple[Any, tuple[Any, ...]]]:
        """As `stated_constraints`."""
        return stated_constraints(self.model) if self.has_logic else zip(self.entries(pyo.Constraint), repeat(()))


def _active_entries(components: Iterable[Any], kind: type) -> list[Any]:
    """As Pyomo's own walk, which fails on a matrix constraint. One that a Reference repeats comes once."""
    entries = [entry for component in components if component.ctype is kind for entry in component.values()]
    if kind is not pyo.Var:
        entries = [entry for entry in entries if entry.active]
    return list(dict(zip(map(id, entries), entries)).values())


def check_model(model: Any) -> Contents:
    """Refuse what is not a constructed model of known components, of a size that we can take."""
    if getattr(model, "ctype", None) is not pyo.Block or model.is_indexed():
        raise InputError(f"the model must be a Pyomo ConcreteModel, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise InputError("the model is abstract. Pass model.create_instance(data) instead.")
    contents = Contents(model)
    for component in contents.components:
        _check_component(component)
    size = sum(len(component) for component in contents.components if component.ctype in (pyo.Var, pyo.Constraint))
    if size > MOST_COMPONENTS:
        raise InputError(
            f"the model has {size:,} variables and constraints; the limit is {MOST_COMPONENTS:,}. Split it."
        )
    return contents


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


def stated_constraints(block: Any, disjuncts: tuple[Any, ...] = ()) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Each active constraint, with the disjuncts that enclose it. It must hold if they are all chosen."""
    for constraint in _active_entries(block.component_objects(pyo.Constraint, active=True), pyo.Constraint):
        yield constraint, disjuncts
    for disjunct in block.component_data_objects(Disjunct, active=True):
        yield from stated_constraints(disjunct, (*disjuncts, disjunct))


def variables_of(model: Any, ctype: Any = pyo.Var) -> Iterator[Any]:
    """Those of every block and disjunct, active or not."""
    return model.component_data_objects(ctype, descend_into=BLOCKS)


def nodes_of(expressions: Iterable[Any]) -> Iterator[Any]:
    """The operations, variables and parameters in some expressions, each once."""
    seen: dict[int, Any] = {}  # holding each node keeps its id from being reused
    for expression in expressions:
        stack = [expression]
        while stack:
            node = stack.pop()
            if hasattr(node, "is_expression_type") and (key := id(node)) not in seen:
                seen[key] = node
                yield node
                if node.is_expression_type():
                    stack += reversed(node.args)


def leaves_of(expressions: Iterable[Any]) -> Iterator[Any]:
    """The variables and parameters among those."""
    return (node for node in nodes_of(expressions) if not node.is_expression_type())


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
        entries: list[Any] = []
        for item in items:
            last: Any = entries[-1] if entries else None
            is_sibling = item.__class__ is last.__class__ in _ENTRIES and item._component is last._component
            entries += [item] if is_sibling else entries_of(item, root, role)  # its component has passed already
        return entries
    if listed.is_indexed() and listed.is_reference():
        return entries_of(list(listed.values()), root, role)
    component = listed.parent_component()
    if component is None or (component.parent_block() is not root and component.model() is not root):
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
