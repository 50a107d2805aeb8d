"""Whose code a module is: an installed library's, known by its version, or the user's own."""

import dis
import functools
import importlib.util
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType

from nirb_core.protocols.registry import installed
from nirb_core.running.inputs import digest


def is_library(module: str) -> bool:
    top = module.partition(".")[0]
    if top == "__main__":
        return False
    if top in sys.builtin_module_names or top in _own_packages():
        return True
    places = _places(top)
    if top in sys.stdlib_module_names:  # unless a file of the user's hides it
        home = Path(dis.__file__).parent
        return all(place.is_relative_to(home) or place.suffix != ".py" for place in places)
    return bool(places) and all({"site-packages", "dist-packages"} & {*p.parts} for p in places)


def is_own(module: str) -> bool:
    """Whether the module is nirb's, or that of a plugin which nirb ships."""
    return module.partition(".")[0] in _own_packages()


def version(module: str) -> str:
    """A library's version. nirb's own is left out, so that an upgrade keeps every run."""
    top = module.partition(".")[0]
    found = getattr(sys.modules.get(top), "__dict__", {}).get("__version__")
    return found if isinstance(found, str) and top not in _own_packages() else ""


def source_marks(module: str, seen: set[str] | None = None) -> list[str]:
    """Digests of a user's module or package on disk, and of the user's modules that it imports."""
    top, seen = module.partition(".")[0], set() if seen is None else seen
    return [] if not top or top in seen or is_library(top) else package_marks(top, seen)


def package_marks(top: str, seen: set[str]) -> list[str]:
    """The same for a top-level name, even if it is installed."""
    if top == "__main__":
        return []
    seen.add(top)
    marks = []
    for place in _places(top):
        inside = sorted(p for p in place.rglob("*") if p.suffix in (".py", ".so", ".pyd"))
        for path in inside if place.is_dir() else [place]:
            marks.append(digest(path))
            for name in _imports(path):
                marks += source_marks(name, seen)
    return marks


def operands(code: CodeType, *operations: str) -> Iterator[str]:
    """The names that these operations take, in `code` and in the functions inside it."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in operations)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from operands(constant, *operations)


def _imports(path: Path) -> list[str]:
    if path.suffix != ".py":
        return []
    try:
        code = compile(path.read_bytes(), path, "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return []
    return list(operands(code, "IMPORT_NAME"))


def _places(top: str) -> list[Path]:
    """A top-level module's file, or a package's folders. Nothing is imported."""
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return []
    if spec and spec.submodule_search_locations:
        return [Path(folder) for folder in spec.submodule_search_locations]
    return [Path(spec.origin)] if spec and spec.origin and spec.has_location else []


@functools.cache
def _own_packages() -> set[str]:
    """They may be installed as editable, outside site-packages."""
    own = [
        registration.value
        for registration in installed().registrations
        if registration.package == "nirb-core"
    ]
    return {"nirb_core", *(value.__module__.partition(".")[0] for value in own if callable(value))}
