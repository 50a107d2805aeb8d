"""Imports point one way."""

import ast
from pathlib import Path

import nirb_core

ROOT = Path(__file__).parents[1]
LAYERS = (
    "data protocols fem method files running model training analysis study testing|builtins cli "
    "__main__"
)
RANK = {name: rank for rank, layer in enumerate(LAYERS.split()) for name in layer.split("|")}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_a_layer_imports_only_from_those_before_it():
    faults = []
    for path in set(ROOT.glob("nirb_core/**/*.py")) - {ROOT / "nirb_core/__init__.py"}:
        own = path.relative_to(ROOT).with_suffix("").parts[1]
        for package, *rest in imports(path):
            if package == "nirb_core":
                # The package's own names stand above all that they export.
                rank = RANK.get(rest[0] if rest else "", RANK["testing"])
                wrong = rest[:1] != [own] and rank >= RANK[own]
            else:
                wrong = package.startswith("nirb_")
            faults += [(path.name, package, *rest)] * wrong
    assert faults == []


def test_plugins_import_only_public_names():
    paths = [*ROOT.glob("plugins/**/*.py"), *ROOT.glob("examples/*/nirb_*/*.py")]
    names = {
        ".".join(rest)
        for path in paths
        for package, *rest in imports(path)
        if package == "nirb_core"
    }
    assert "Trajectory" in names
    assert names <= {"", *nirb_core.__all__}
