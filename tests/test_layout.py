"""Imports point one way, reach no private name, and wait until they are needed."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import nirb_core

ROOT = Path(__file__).parents[1]
LAYERS = (
    "data protocols fem method alignment outputs files running model training analysis study "
    "testing|builtins cli __main__"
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


def test_no_module_reaches_a_private_name_of_another():
    faults = []
    for path in (*ROOT.glob("nirb_core/**/*.py"), *ROOT.glob("plugins/**/*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if ast.unparse(node.value) in ("self", "cls")}
        own |= {node.id for node in nodes if isinstance(node, ast.Name)}
        own |= {"_replace", "_asdict", "_fields", "_exit"}  # public, for all their spelling
        names = [node.attr for node in attributes if node.attr not in own]
        names += [parts[-1] for parts in imports(path)]
        faults += [(path.name, name) for name in names if re.fullmatch("_[a-z].*[^_]", name)]
    assert faults == []


def test_discovering_the_plugins_imports_nothing_heavy():
    script = (
        "import sys; from nirb_core.protocols.registry import installed; "
        "print(installed().broken, {'scipy', 'skfem', 'h5py', 'vtkmodules'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "{} set()\n"
