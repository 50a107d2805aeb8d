"""An OpenFOAM case as a solver."""

import contextlib
import os
import re
import shutil
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import attrs

from nirb_core import Command, InputError, NirbWarning, SolverError, Trajectory
from nirb_openfoam_adapter import edits
from nirb_openfoam_adapter.case import CONTROL, Case, Files, preparations, walk
from nirb_openfoam_adapter.export import check_free, write_case
from nirb_openfoam_adapter.foam_file import FoamFile, content, stored
from nirb_openfoam_adapter.meshing import applied, changed, meshed
from nirb_openfoam_adapter.results import time_folders

Steps = Sequence[str] | Sequence[Sequence[str]]

_RESULTS = "case.foam"
# Six digits of text would be noise to a model, and purging would drop steps.
_WRITING = {
    "writeFormat": "binary",
    "writeCompression": "off",
    "purgeWrite": "0",
    "runTimeModifiable": "false",
}
_INSTALL = (
    "On Debian or Ubuntu, run: sudo apt-get install openfoam. "
    "With another installation, source its etc/bashrc first."
)
_STEP = re.compile(rb"\n(Time = |Iteration: ).*\nExecutionTime", re.DOTALL)
_FATAL = re.compile(rb"FOAM FATAL (?:IO )?ERROR[^\n]*\s+([^\n]*)|sigFpe::sigHandler")
# Pure numbers that are near 1 or below it. A run that blows up soon passes any bound.
_MEASURES = (b"Courant Number mean: ", b"continuity errors : sum local = ")
_DIVERGED = 1e8
_TAIL = 2**16  # bytes of a log that hold its last steps and any error


def _path(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _absolute(folder: Path | str) -> Path:
    return Path(folder).absolute()


@attrs.frozen
class OpenFoam:
    """Runs an edited copy of an OpenFOAM case, and reads its time folders as cell data.

    `{name}` or `{name:.12g}` stands for a parameter in the values of `set`, in the new texts of
    `replace`, and in `mesh`, `run` and `env`.

    Args:
        case: The case's folder, from `study_dir`. It is never written to.
        mesh: An argument list, or a list of them, that makes the mesh. It runs once in a process,
            unless a parameter changes the mesh. Default: `blockMesh`, if the case has no mesh or
            its blockMeshDict is edited.
        run: The same, for each run. Default: the controlDict's `application`.
        set: `{"FILE:ENTRY": value}`. The keys of a nested entry are joined by dots or slashes.
        replace: `{"FILE": {"old": "new"}}`, for literal text that occurs once.
        fields: The fields to keep, as for `read_result`. Default: all that every time holds.
        timeout: Seconds allowed for `mesh`, and again for `run`. Default: no limit.
        env: Variables to add to the environment.
        depends: Further files, folders or globs that the run needs, from `study_dir`.
        study_dir: Default: the current folder.
    """

    exports: ClassVar[tuple[str, ...]] = (".foam",)

    case: str = attrs.field(converter=_path)
    mesh: Steps | None = None
    run: Steps | None = None
    set: Mapping[str, Any] = attrs.field(factory=dict, converter=edits.settings)
    replace: Mapping[str, Mapping[str, str]] = attrs.field(
        factory=dict, converter=edits.replacements
    )
    fields: Sequence[str] | Mapping[str, str] | None = None
    timeout: float | None = attrs.field(default=None, eq=False)
    env: Mapping[str, str] = attrs.field(factory=dict)
    depends: Sequence[str] = ()
    study_dir: Path = attrs.field(factory=Path.cwd, converter=_absolute, repr=False)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.case, str) or not self.case or "\0" in self.case:
            raise InputError(f"case must be the path of a folder, not {self.case!r}")
        for key, steps in {"mesh": self.mesh, "run": self.run}.items():
            if isinstance(steps, str):
                raise InputError(f"{key} must be a list, as in {key} = {steps.split()}")
        self._command(["none"] if self.run is None else self.run)
        try:
            self._command(["none"] if self.mesh in (None, [], ()) else self.mesh)
        except InputError as error:
            raise InputError(re.sub(r"\brun\b", "mesh", str(error))) from None

    @property
    def program(self) -> str:
        """Everything that is run, a step a line."""
        commands = filter(None, self._commands(self._control()))
        return "\n".join([f"(in a copy of the case {self.case!r})", *(c.program for c in commands)])

    def inputs(self) -> list[Path]:
        """The case's files without its results, `depends`, and what the steps name in full."""
        mesh, run = self._commands(control := self._control())
        named = [path for command in (mesh, run) if command for path in command.inputs()]
        return sorted({*self._case(control, mesh, run).inputs(), *named})

    def solve(self, mu: Mapping[str, float]) -> Trajectory:
        """Run the case at the parameters `mu`, and return each time that it wrote."""
        with _naming_the_package():
            case, run, files = self._prepared(mu, lambda _: None)
            files[CONTROL] = _with_writing(files, self.set)
            files[_RESULTS] = b""
            check = partial(_check_run, case.start)
            return _ready(run).solve_with(mu, files=files, used=mu, check=check)

    def export(self, path: Path, run: Trajectory, mu: Mapping[str, float]) -> None:
        """Write a case that starts from `run`, with the mesh and the boundary conditions of `mu`.

        Args:
            path: `DIR/NAME.foam`. The folder must hold no case.
            run: Fields on this solver's mesh. Of a steady case, its last step becomes the initial
                state; otherwise each time gets a folder, and the case starts from the latest.
            mu: The parameters.
        """
        path = Path(path)
        with _naming_the_package():
            _, command, files = self._prepared(mu, partial(check_free, path))
            # Steps such as setFields may set boundary values too.
            solver = self._control().value("application")
            last = next((n for n, step in enumerate(command.run) if solver in step), -1)
            steps = [s for s in command.run[:last] if not {"decomposePar", "-parallel"} & {*s}]
            if steps:
                files = applied(
                    files, changed(_ready(self._command(steps)), mu, files, _check_logs)
                )
        names = self.fields if isinstance(self.fields, Mapping) else {}
        names = {ours: re.sub("^(cell|point):", "", theirs) for ours, theirs in names.items()}
        write_case(
            path, {n: f for n, f in files.items() if not n.startswith("processor")}, run, names
        )

    @property
    def _folder(self) -> Path:
        return Path(os.path.normpath(self.study_dir / self.case))

    @property
    def _edited(self) -> list[str]:
        return list(dict.fromkeys([*self.replace, *(key.partition(":")[0] for key in self.set)]))

    def _edit(self, name: str, fill: Callable[[str, str], str], data: bytes) -> bytes:
        pairs = {old: fill(new, "replace") for old, new in self.replace.get(name, {}).items()}
        data = os.fsencode(Command.replaced(os.fsdecode(data), pairs, name))
        for key, value in self.set.items():
            file, _, entry = key.partition(":")
            if file == name:
                data = edits.with_entry(data, entry, fill(value, f"set: {key}"), name)
        return data

    def _control(self) -> FoamFile:
        """The edited controlDict, as far as it is the same for all parameters."""
        if not stored(path := self._folder / CONTROL):
            raise InputError(f"case: {self._folder} is no OpenFOAM case: it has no {CONTROL}")
        data = self._edit(
            CONTROL, lambda text, _: re.sub(r"@?\{[^{};]+\}", "0", text), content(path)
        )
        return FoamFile(data, path)

    def _command(self, steps: Any) -> Command:
        # ["blockMesh", "setFields"] is two programs: neither could be the other's argument.
        if isinstance(steps, list | tuple) and all(map(_is_program, steps)):
            steps = [[word] for word in steps]
        keys = ("fields", "timeout", "env", "depends", "study_dir")
        return Command(steps, _RESULTS, **{key: getattr(self, key) for key in keys})

    def _commands(self, control: FoamFile) -> tuple[Command | None, Command]:
        application = (control.value("application") or "").strip('"')
        if self.run is None and not re.fullmatch(r"[\w.+-]+", application):
            raise InputError(f'{control.name} names no application: give run = ["PROGRAM"]')
        run, mesh = self._command(self.run or [application]), self.mesh
        scripted = any("blockMesh" in step or "Allrun" in " ".join(step) for step in run.run)
        if mesh is None and not scripted:
            meshless = not stored(self._folder / "constant/polyMesh/points")
            if meshless or any("blockMeshDict" in name for name in self._edited):
                mesh = ["blockMesh"]
        return self._command(mesh) if mesh else None, run

    def _case(self, control: FoamFile, mesh: Command | None, run: Command) -> Case:
        steps = [*(mesh.run if mesh else ()), *run.run]
        words = [word for step in steps for word in step]
        depends = walk(self.study_dir, self.depends).values()
        return Case(self._folder, control, self._edited, words, depends, steps[0] == ("blockMesh",))

    def _check_steps(self, case: Case, mesh: Command | None, run: Command) -> None:
        """The default steps are not enough for every case: without setFields, a tank is empty."""
        words = [word for step in (*(mesh.run if mesh else ()), *run.run) for word in step]
        scripted = preparations(self._folder, run.run[0][0]) if self.run is None else []
        missed = ", ".join(name for name in scripted if name not in words and name != "blockMesh")
        if mesh and self.mesh is None and not any("blockMeshDict" in n for n in case.sources):
            raise InputError(
                f"{self._folder} has neither a mesh nor a blockMeshDict: give the key mesh the "
                "steps that make one" + f". Its Allrun starts {missed}" * bool(missed)
            )
        if missed and not stored(self._folder / "constant/polyMesh/points"):
            message = (
                f"the case's Allrun starts {missed} before {run.run[0][0]}, and this study does "
                "not. List the steps that you want in mesh and run"
            )
            warnings.warn(message, NirbWarning, stacklevel=2)

    def _prepared(
        self, mu: Mapping[str, float], vet: Callable[[Files], None]
    ) -> tuple[Case, Command, Files]:
        """The case's files at `mu`, with the mesh. `vet` may refuse them before that is made."""
        mesh, run = self._commands(control := self._control())
        case, used = self._case(control, mesh, run), {"study_dir"}

        def fill(text: str, where: str) -> str:
            return run.fill(text.replace("@{", "{"), mu, where, used=used)

        files = case.copy({name: partial(self._edit, name, fill) for name in self._edited})
        for key, command in {"mesh": mesh, "run": run}.items():
            for step in [*command.run, command.env.values()] if command else ():
                for word in step:
                    fill(word, key)
        if unused := [name for name in mu if name not in used]:
            raise InputError(
                f"the parameter {unused[0]!r} never reaches OpenFOAM: write "
                f'set = {{ "FILE:ENTRY" = "{{{unused[0]}}}" }}, or use it in replace'
            )
        self._check_steps(case, mesh, run)
        vet(files)
        if mesh:
            control_file = files.get(CONTROL) or content(self._folder / CONTROL)
            given = {**files, CONTROL: _with_writing(files, self.set)}
            files = meshed(_ready(mesh), mu, case, given, _check_logs)
            if files[CONTROL] is given[CONTROL]:
                files[CONTROL] = control_file
        return case, run, files


def _is_program(word: object) -> bool:
    """OpenFOAM's programs are in camel case, unlike those that start another: mpirun, nice."""
    named = isinstance(word, str) and re.fullmatch(r"[a-z]+[A-Z]\w*", word)
    return bool(named and shutil.which(str(word)))


def _with_writing(files: Files, settings: Mapping[str, object]) -> bytes:
    """The controlDict with `_WRITING` at its end, where it overrides all but the user's `set`."""
    held = files.get(CONTROL) or files[f"{CONTROL}.gz"]
    lines = (f"\n{k} {v};" for k, v in _WRITING.items() if f"{CONTROL}:{k}" not in settings)
    return (held if isinstance(held, bytes) else content(held)) + f"{''.join(lines)}\n".encode()


def _ready(command: Command) -> Command:
    """With WM_PROJECT_DIR, which is all that Debian's programs need, and which it does not set."""
    env = {**os.environ, **command.env}
    folders = (Path(path).parent / "share/openfoam" for path in os.get_exec_path(env))
    found = next((folder for folder in folders if os.path.isdir(folder / "etc")), None)  # noqa: PTH112
    if "WM_PROJECT_DIR" in env or found is None:
        return command
    return attrs.evolve(command, env={**command.env, "WM_PROJECT_DIR": str(found)})


@contextlib.contextmanager
def _naming_the_package() -> Iterator[None]:
    try:
        yield
    except SolverError as error:
        if "could not start" in str(error) and not shutil.which("blockMesh"):
            error.args = (f"{error}\nOpenFOAM was not found. {_INSTALL}",)
        if "RunFunctions: No such file" in str(error):
            error.args = (
                f"{error}\nDebian's OpenFOAM lacks that: list the steps in mesh and run.",
            )
        if "Floating point exception" in str(error):
            error.args = (f"{error}\nThe solution has probably diverged: try a smaller deltaT.",)
        raise


def _logs(folder: Path) -> list[Path]:
    """nirb's own, and those of a script such as Allrun."""
    return list(filter(Path.is_file, [folder / "nirb.log", *sorted(folder.glob("log*"))]))


def _check_logs(folder: Path) -> None:
    """A script goes on after a program's error, and a solver after it has diverged."""
    for log in _logs(folder):
        with log.open("rb") as file:
            file.seek(max(0, log.stat().st_size - _TAIL))
            tail = file.read()
        if fatal := _FATAL.search(tail):
            cause = (fatal[1] or b"floating point exception").decode(errors="replace").strip()
            raise SolverError(f"OpenFOAM exited with 0 after an error in {log.name}: {cause!r}.")
        for measure in _MEASURES:
            _, found, rest = tail.rpartition(measure)
            value = re.match(rb"-?(?:nan|inf|\d+\.?\d*(?:e[-+]\d+)?)", rest)
            if found and value and not float(value[0]) < _DIVERGED:
                raise SolverError(f"the solution diverged: {(found + value[0]).decode()}.")


def _check_run(start: str, folder: Path) -> None:
    _check_logs(folder)
    places = [folder, *filter(Path.is_dir, folder.glob("processor*"))]
    times = {t for place in places for t in time_folders(place)}
    # potentialFoam and its like write their result over the initial fields.
    marker = (folder / _RESULTS).stat().st_mtime_ns
    fresh = (path.stat().st_mtime_ns > marker for path in folder.glob(f"{start}/*"))
    stepped = any(_STEP.search(content(log, _TAIL)) for log in _logs(folder))
    if len(times) < 2 and (stepped or not any(fresh)):
        raise SolverError(
            f"it wrote no time after t = {start}: see endTime and writeInterval in {CONTROL}."
        )
