"""Imports point one way. Those inside functions and for type checking count too."""

import ast
import graphlib
from collections import Counter
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1] / "dtam_torch"
# A part may import those before it.
ORDER = [
    "operators",
    "formats",
    "core",
    "recovery",
    "losses",
    "means",
    "numerics",
    "steps",
    "scores",
    "layer",
    "engine",
    "kernel",
    "theory",
    "network",
    "baselines",
    "checkpoints",
    "search",
    "dictionaries",
    "imaging",
    "experiments",
    "deepinv",
    "sklearn",
    "cli",
    "__main__",
]
FILES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports(module):
    path = FILES[module]
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                target = f"{base}.{alias.name}" if f"{base}.{alias.name}" in FILES else base
                if target in FILES:
                    yield target


def test_there_is_no_circle():
    order = graphlib.TopologicalSorter({module: set(imports(module)) for module in FILES})
    assert len(list(order.static_order())) == len(FILES)


def test_parts_import_only_those_below_them():
    def level(module):
        return ORDER.index(module.split(".")[1]) if "." in module else len(ORDER)

    upward = [(a, b) for a in FILES for b in imports(a) if level(b) > level(a)]
    assert upward == []


def test_no_two_classes_share_a_name():
    paths = [*FILES.values(), *(ROOT.parent / "training").glob("*.py")]
    modules = (ast.parse(path.read_text(encoding="utf-8")) for path in paths)
    names = Counter(one.name for tree in modules for one in tree.body if type(one) is ast.ClassDef)
    assert [name for name, count in names.items() if count > 1] == []


def test_few_files_lie_at_the_top():
    assert len([path for path in ROOT.iterdir() if path.is_file()]) <= 13
