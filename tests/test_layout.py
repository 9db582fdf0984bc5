"""The rules of docs/architecture.md that a program can check."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import polysuperset as ps
from polysuperset.engine import tolerances

PACKAGE = Path(ps.__file__).parent
ENGINE = [
    "algebra",
    "geometry",
    "backends",
    "cones",
    "sets",
    "distributions",
    "model",
    "rewrites",
    "separation",
    "gate",
    "reductions",
    "algorithms",
    "results",
    "api",
]
MOST_GATE_LINES = 11_500
FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in FILES.items()}


def folder(module):
    return (module.replace(".engine.", ".").split(".") + [""])[1]


def imports(module):
    """Those inside functions and under TYPE_CHECKING count too."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            inner = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in FILES else node.module for name in inner}
    return found & FILES.keys()


def test_no_import_cycle():
    order = graphlib.TopologicalSorter({module: imports(module) for module in FILES}).static_order()
    assert len(list(order)) == len(FILES)


def test_the_engines_folders_import_one_way():
    upward = [
        (module, used)
        for module in FILES
        for used in imports(module)
        if folder(module) in ENGINE and folder(used) in ENGINE[ENGINE.index(folder(module)) + 1 :]
    ]
    assert upward == []


def test_the_gate_imports_no_solver_even_indirectly():
    gate = {module for module in FILES if folder(module) == "gate"}
    closure = set(gate)
    while reached := {used for module in closure for used in imports(module)} - closure:
        closure |= reached
    shared = {"arrays", "caching", "errors", "limits", "tolerances"}
    assert {folder(module) for module in closure} - shared == {"algebra", "geometry", "model", "separation", "gate"}
    assert "polysuperset.engine.separation.certificates" in closure
    assert [module for module in closure if ".search" in module] == []
    assert sum(len(FILES[module].read_text(encoding="utf-8").splitlines()) for module in closure) <= MOST_GATE_LINES

    code = f"import sys, {', '.join(gate)}; print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout.split()
    )
    assert not loaded & {"cvxpy", "clarabel", "highspy", "pyscipopt", "mosek"}
    assert not {folder(module) for module in loaded & FILES.keys()} & {"backends", "sets", "algorithms"}


def test_the_textbook_shares_no_algorithm_with_the_engine():
    used = {folder(name) for module in FILES if folder(module) == "textbook" for name in imports(module)}
    assert not used & {"algorithms", "reductions", "gate", "model", "separation"}


def test_nothing_in_the_engine_asks_a_set_which_kind_it_is():
    kinds = {
        node.name
        for module, tree in TREES.items()
        if folder(module) in ("sets", "geometry")
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef)
    } - {"UncertaintySet"}
    asking = [
        module
        for module, tree in TREES.items()
        if folder(module) not in ("geometry", "sets", "studies", "textbook") and "pyros_entry" not in module
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
        if kinds & set(re.findall(r"\w+", ast.unparse(node.args[1])))
    ]
    assert len(kinds) > 10 and asking == []


def test_every_threshold_is_used():
    used = set(re.findall(r"tolerances\.(\w+)", " ".join(path.read_text(encoding="utf-8") for path in FILES.values())))
    assert {name for name in vars(tolerances) if name.isupper()} - used == set()


def test_only_the_gate_builds_checked_records():
    builders = {
        folder(module)
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in ("CheckedPoint", "CheckedBound")
    }
    assert builders == {"gate"}
