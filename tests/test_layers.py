"""Imports point one way, and what differs between metrics has one home."""

import ast
import graphlib
from pathlib import Path

import fastidx
from fastidx.metrics import METRICS

PACKAGE = Path(fastidx.__file__).parent
# Each may import those before it. `__init__` loads the public names only when they are asked for.
LAYERS = [
    *("errors", "_util", "__init__", "io", "storage", "arrays", "values", "metrics", "kernels", "gpu"),
    *("vectors", "projections"),
    *(
        "hashing.family",
        "context",
        "quantizers",
        "store",
        "views",
        "costs",
        "effort",
        "ivf",
        "graph",
        "hashing",
        "sparse",
    ),
    *("structures", "sources", "encoders", "results", "search", "writing", "cluster", "calls", "joins"),
    *("interface", "index", "dedup", "sklearn", "cli", "__main__"),
]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imported_names(tree):
    """Those imported inside functions too, but not those that only annotations need."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            yield from imported_names(node)


def imported_modules(tree):
    for first, *parts in (name.split(".") for name in imported_names(tree)):
        if first == "fastidx":
            ways = (".".join([*parts[:end], *last]) for end in range(len(parts), -1, -1) for last in ([], ["__init__"]))
            yield next(way for way in ways if way in MODULES)


def test_no_layer_imports_one_above_it():
    def layer(module):
        return LAYERS.index(module if module in LAYERS else module.split(".")[0])

    assert [(a, b) for a, tree in MODULES.items() for b in imported_modules(tree) if layer(b) > layer(a)] == []


def test_modules_import_each_other_in_no_circle():
    order = graphlib.TopologicalSorter({name: set(imported_modules(tree)) for name, tree in MODULES.items()})
    assert len(list(order.static_order())) == len(MODULES)


def test_only_kernels_import_numba():
    users = {name for name, tree in MODULES.items() if any(n.split(".")[0] == "numba" for n in imported_names(tree))}
    assert {name.split(".")[0] for name in users} == {"kernels"}


def test_nothing_compares_the_name_of_a_metric():
    comparing = [
        (name, node.lineno)
        for name, tree in MODULES.items()
        for comparison in ast.walk(tree)
        if isinstance(comparison, ast.Compare)
        for node in ast.walk(comparison)
        if isinstance(node, ast.Constant) and node.value in METRICS
    ]
    assert comparing == []


def test_every_class_says_what_it_is():
    classes = [node for tree in MODULES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    assert [node.name for node in classes if len((ast.get_docstring(node) or "").split()) < 3] == []
