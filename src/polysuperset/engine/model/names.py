"""The names of many Pyomo components at once."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from pyomo.core.base.component_namer import index_repr, name_repr

_quoted = lru_cache(maxsize=1024)(name_repr)


def names_of(components: Iterable[Any]) -> list[str]:
    """Each one's `name`. Pyomo would work out that of an indexed component again for each entry, and look each up."""
    prefixes: dict[int, str] = {}
    names = []
    last, prefix = None, ""
    for component in components:
        parent = component.parent_component()
        if parent is not last:
            last = parent
            prefix = prefixes.get(id(parent)) or prefixes.setdefault(id(parent), _name(parent))
        if parent is component or parent is None:
            names.append(component.name if parent is None else prefix)
            continue
        index = getattr(component, "_index", None)
        if index.__class__ is int:
            names.append(f"{prefix}[{index}]")
        elif index.__class__ is tuple and len(index) == 2 and index[0].__class__ is index[1].__class__ is int:
            names.append(f"{prefix}[{index[0]},{index[1]}]")
        else:
            names.append(prefix + index_repr(component.index()))
    return names


def _name(component: Any) -> str:
    """Most are on the model itself, and Pyomo climbs the blocks several times to learn that."""
    if component is None:
        return ""
    block = component.parent_block()
    return _quoted(component.local_name) if block is not None and block.parent_block() is None else component.name
