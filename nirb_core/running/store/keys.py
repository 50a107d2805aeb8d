"""What a stored run is filed under: everything that decides its values, and nothing else.

Stores outlive versions of nirb. A change to what is hashed here discards every user's runs.
"""

import hashlib
import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from nirb_core.data.parameters import Point
from nirb_core.data.signal import Signal, digest_of
from nirb_core.protocols.recipes import Component
from nirb_core.protocols.registry import installed
from nirb_core.running.inputs import digest, fixed_inputs, named_inputs
from nirb_core.running.store.fingerprint import fingerprint
from nirb_core.running.store.origins import package_marks


def solver_key(solver: Component) -> str:
    """Raises `OpaqueError` for a solver that has no recipe and cannot be fingerprinted."""
    recipe, kind = solver.recipe, type(solver.value)
    if recipe is None:
        return fingerprint(solver.value)
    idle = {field.alias for field in attrs.fields(kind) if not field.eq} if attrs.has(kind) else ()
    options = {key: value for key, value in recipe.options.items() if key not in idle}
    origin = [recipe.package, mark] if (mark := code_mark(solver)) else []
    return _hashed([recipe.kind, recipe.name, options, origin])


def code_mark(solver: Component) -> str:
    """A third party's version and source, since a plugin may change while its version does not."""
    if solver.recipe is None or solver.recipe.package == "nirb-core":
        return ""
    recipe = solver.recipe
    factory = installed().find(recipe.kind, recipe.name, recipe.package).value
    homes = {getattr(x, "__module__", "").partition(".")[0] for x in (factory, type(solver.value))}
    foreign = sorted(homes - {"", "nirb_core", *sys.stdlib_module_names})
    return _hashed([recipe.version, [package_marks(home, set()) for home in foreign]])


def component_marks(components: Mapping[str, Component]) -> dict[str, Any]:
    """What a model notes of its components, by kind, to notice later that they have changed.

    `code` marks the third-party plugins that a prediction calls. `inputs` holds the digests of
    the files that the coarse solver names by absolute path, for which no copy can stand.
    """
    online = {kind: each for kind, each in components.items() if kind not in ("fine", "basis")}
    fixed = fixed_inputs(online["coarse"]) if "coarse" in online else []
    return {
        "code": {kind: mark for kind, each in online.items() if (mark := code_mark(each))},
        "inputs": {path.as_posix(): digest(path) for path in fixed},
    }


def run_key(solver: str, inputs: "Inputs", mu: Point) -> str:
    return _hashed([solver, inputs.key, {name: _keyed(value) for name, value in mu.items()}])


def _keyed(value: Any) -> object:
    """An integer counts as the equal float, so declaring a parameter whole keeps its runs."""
    if isinstance(value, Signal):
        return ["signal", digest_of(value)]
    return ["choice", value] if isinstance(value, str) else float(value).hex()


class Inputs:
    """A solver's input files, as they were when its runs began."""

    def __init__(self, solver: Component) -> None:
        named = named_inputs(solver)
        self._stamps = {path: stamp(path) for path in named.values()}
        self._digests = {path: digest(path) for path in named.values()}
        self.key = _hashed({name: self._digests[path] for name, path in named.items()})
        if revision := getattr(solver.value, "results_revision", 0):
            self.key = _hashed([self.key, str(revision)])

    def edited(self) -> Path | None:
        """A file that has changed since."""
        for path, before in self._stamps.items():
            if (now := stamp(path)) != before:
                if now is None or digest(path) != self._digests[path]:
                    return path
                self._stamps[path] = now
        return None


def stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


def _hashed(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
