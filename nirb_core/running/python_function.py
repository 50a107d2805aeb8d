"""A function in a Python file of the user's as a solver: `use = "python"`."""

import ast
import copy
import importlib.machinery
import importlib.util
import sys
import threading
import traceback
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import attrs

from nirb_core.data.errors import InputError, SolverError, unknown
from nirb_core.data.parameters import Point
from nirb_core.data.trajectory import Trajectory
from nirb_core.running.external import command_options
from nirb_core.running.external.command import Command
from nirb_core.running.external.run_folder import StartError
from nirb_core.running.failures import cause_of
from nirb_core.running.store.keys import stamp

_Stamps = dict[Path, tuple[int, int] | None]

_scripts: dict[Path, tuple[_Stamps, ModuleType]] = {}
_mutex = threading.RLock()


@attrs.frozen
class PythonFunction:
    """Calls `function(mu, **args)`, which returns a `Trajectory`.

    The file is not imported before the first solve, so a model can be opened without running it.

    Args:
        function: "FILE.py:NAME", relative to `study_dir`. The file is an input, and so are the
            modules beside it that it imports.
        args: Further arguments, by name.
        depends: Other files, folders or globs whose content decides the result.
        study_dir: The folder against which paths resolve; by default the current one.
    """

    function: str
    args: Mapping[str, Any] = attrs.field(factory=dict)
    depends: Sequence[str] = attrs.field(default=(), converter=command_options.paths)
    study_dir: Path = attrs.field(factory=Path.cwd, converter=command_options.absolute, repr=False)

    def __attrs_post_init__(self) -> None:
        split_reference(self.function, self.study_dir)
        if not isinstance(self.args, Mapping):
            raise InputError(f"args must be a table such as {{ cells = 100 }}, not {self.args!r}")

    @property
    def program(self) -> str:
        """What is run. A solver that has this needs trust."""
        return f"the Python function {self.function!r}"

    def inputs(self) -> list[Path]:
        declared = Command(["none"], "none", depends=self.depends, study_dir=self.study_dir)
        script, _ = split_reference(self.function, self.study_dir)
        return sorted({*source_files(script), *declared.inputs()})

    def solve(self, mu: Point) -> Trajectory:
        script, name = split_reference(self.function, self.study_dir)
        try:
            function = load_function(script, name)
        except InputError as error:
            raise StartError(str(error)) from error
        try:
            run: Trajectory = function(mu, **copy.deepcopy(self.args))
        except (Exception, SystemExit) as error:
            if not (where := _place(error, script)):  # it was not even entered
                raise StartError(
                    f"{self.function} is called as {name}(mu, **args): {error}"
                ) from error
            raise SolverError(cause_of(error) + where) from error
        if not isinstance(run, Trajectory):
            returned = "None" if run is None else f"a {type(run).__name__}"
            raise SolverError(
                f"{self.function} returned {returned}, not a nirb.Trajectory(mesh, times, fields)"
            )
        return run


def split_reference(reference: object, study_dir: Path) -> tuple[Path, str]:
    """The file and the name in "FILE.py:NAME"."""
    file, _, name = reference.rpartition(":") if isinstance(reference, str) else ("", "", "")
    if not (file.endswith(".py") and name.isidentifier()) or "\0" in file:
        raise InputError(f'name a function as "solvers.py:heat", not {reference!r}')
    return study_dir / file, name


def source_files(script: Path) -> list[Path]:
    """The script, and the modules and packages beside it that it imports, however indirectly."""
    if not script.is_file():
        raise InputError(f"the Python file {script} does not exist")
    found = [script]
    for path in found:
        for name in _imported(path):
            module, package = script.with_name(f"{name}.py"), script.with_name(name)
            files = [module] if module.is_file() else sorted(package.rglob("*.py"))
            found += [file for file in files if file not in found]
    return found


def load_function(script: Path, name: str) -> Callable[..., Any]:
    """Run `script` as a module, unless it has been since its last edit; and take a function."""
    with _mutex:
        stamps, module = _scripts.get(script, ({}, None))
        fresh = module is not None and all(stamp(path) == then for path, then in stamps.items())
        if not fresh:
            stamps = {path: stamp(path) for path in source_files(script)}
        if not fresh or sys.path[:1] != [str(script.parent)]:
            _make_importable(script, stamps, edited=not fresh and module is not None)
        if not fresh or module is None:
            module = _execute(script)
            _scripts[script] = stamps, module
    if not callable(function := getattr(module, name, None)):
        own = [k for k, v in vars(module).items() if getattr(v, "__module__", 0) == module.__name__]
        raise InputError(f"{script}: {unknown('function', name, own)}")
    return function  # type: ignore[no-any-return]


def _make_importable(script: Path, sources: _Stamps, edited: bool) -> None:
    """Let the script import its neighbours: not another study's, nor these before their edit."""
    folder = str(script.parent)
    sys.path[:] = [folder, *(entry for entry in sys.path if entry != folder)]
    importlib.invalidate_caches()
    names = {path.relative_to(folder).parts[0].removesuffix(".py") for path in [*sources][1:]}
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] in names - sys.stdlib_module_names:
            file = Path(getattr(module, "__file__", None) or "")
            if edited or file not in sources:
                del sys.modules[name]


class _Uncached(importlib.machinery.SourceFileLoader):
    """Cached bytecode would miss an edit that keeps the file's size and its second."""

    def path_stats(self, path: str) -> Mapping[str, Any]:
        raise OSError


def _execute(script: Path) -> ModuleType:
    name = f"nirb_script_{uuid.uuid4().hex}"
    loader = _Uncached(name, str(script))
    spec = importlib.util.spec_from_file_location(name, script, loader=loader)
    assert spec
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        loader.exec_module(module)
    except (Exception, SystemExit) as error:
        del sys.modules[name]
        message = f"{script.name} cannot be imported: {cause_of(error)}{_place(error, script)}"
        raise InputError(message) from error
    return module


def _imported(path: Path) -> Iterator[str]:
    try:
        tree = ast.parse(path.read_bytes())
    except (OSError, SyntaxError, ValueError, RecursionError, MemoryError):
        return  # importing it will say why
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]


def _place(error: BaseException, script: Path) -> str:
    """The last line of the user's own code that the error passed through."""
    sources = {str(path) for path in source_files(script)}
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in sources]
    return f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
