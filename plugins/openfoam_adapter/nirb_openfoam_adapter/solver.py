"""An OpenFOAM case as a solver."""

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import attrs

from nirb_core import Command, InputError, Signal, SolverError, Trajectory
from nirb_openfoam_adapter import edits, steps
from nirb_openfoam_adapter.case import CONTROL, Case, Files, walk
from nirb_openfoam_adapter.dictionary import Dictionary
from nirb_openfoam_adapter.export import check_free, write_case
from nirb_openfoam_adapter.fields import SYMMETRIC
from nirb_openfoam_adapter.foam_file import FoamFile, content, stored
from nirb_openfoam_adapter.installation import project_dir
from nirb_openfoam_adapter.logs import MARKER, check_logs, check_run
from nirb_openfoam_adapter.meshing import applied, changed, meshed
from nirb_openfoam_adapter.vetting import check_swaps, check_topology, swaps_files, was_misread

Steps = Sequence[str] | Sequence[Sequence[str]]

# Six digits of text would be noise to a model, and purging would drop steps.
_WRITING = {"writeFormat": "binary", "writeCompression": "off", "purgeWrite": "0"}
_INSTALL = (
    "On Debian or Ubuntu, run: sudo apt-get install openfoam. "
    "With another installation, source its etc/bashrc first."
)


def _path(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _absolute(folder: Path | str) -> Path:
    return Path(folder).absolute()


@attrs.frozen
class OpenFoam:
    """Runs an edited copy of an OpenFOAM case, and reads its time folders as cell data.

    `{name}` or `{name:.12g}` stands for a parameter in the values of `set`, in the new texts of
    `replace`, and in `mesh`, `run` and `env`. A load is a list of pairs, `((0 1) (5 2))`, and
    `{name:duration}` its last time.

    Args:
        case: The case's folder, from `study_dir`. It is never written to.
        mesh: An argument list, or a list of them, that makes the mesh. It runs once in a process,
            unless a parameter changes the mesh. Default: `blockMesh`, and the steps that split it
            into regions, if the case has no mesh or their dictionaries are edited.
        run: The same, for each run. Default: the controlDict's `application`.
        set: `{"FILE:ENTRY": value}`. The keys of a nested entry are joined by dots or slashes.
        replace: `{"FILE": {"old": "new"}}`, for literal text that occurs once.
        fields: The fields to keep, as for `read_result`. Default: all that every time holds.
        timeout: Seconds allowed for `mesh`, and again for `run`. Default: no limit.
        env: Variables to add to the environment.
        depends: Further files, folders or globs that the run needs, from `study_dir`.
        study_dir: Default: the current folder.
        tensor_order: "vtk" gives a symmetric tensor as xx yy zz xy yz xz, which outputs and
            files assume, and "openfoam" as xx xy xz yy yz zz.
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
    tensor_order: str = "vtk"

    def __attrs_post_init__(self) -> None:
        if self.tensor_order not in ("vtk", "openfoam"):
            raise InputError(f'tensor_order must be "vtk" or "openfoam", not {self.tensor_order!r}')
        if not isinstance(self.case, str) or not self.case or "\0" in self.case:
            raise InputError(f"case must be the path of a folder, not {self.case!r}")
        for key, given in {"mesh": self.mesh, "run": self.run}.items():
            if isinstance(given, str):
                raise InputError(f"{key} must be a list, as in {key} = {given.split()}")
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

    @property
    def results_revision(self) -> int:
        """1 where earlier releases ran this case, or read its results, wrongly."""
        control = self._control()
        return int(was_misread(self._case(control, *self._commands(control)), self._edited))

    def solve(self, mu: Mapping[str, Any]) -> Trajectory:
        """Run the case at the parameters `mu`, and return each time that it wrote."""
        with _naming_the_package():
            case, run, files = self._prepared(mu, check_topology)
            files[CONTROL] = _with_writing(files, self.set)
            check_swaps(case.texts, self._edited)
            check = partial(check_run, case.start)
            with _dated(files) if swaps_files(case.texts) else contextlib.nullcontext(files) as own:
                own = {**own, MARKER: b""}
                return self._ordered(_ready(run).solve_with(mu, files=own, used=mu, check=check))

    def export(self, path: Path, run: Trajectory, mu: Mapping[str, Any]) -> None:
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
            solver = self._application(self._control())
            last = next((n for n, step in enumerate(command.run) if solver in step), -1)
            before = [s for s in command.run[:last] if not {"decomposePar", "-parallel"} & {*s}]
            if before:
                command = _ready(self._command(before))
                files = applied(files, changed(command, mu, files, check_logs))
        names = self.fields if isinstance(self.fields, Mapping) else {}
        names = {ours: re.sub("^(cell|point):", "", theirs) for ours, theirs in names.items()}
        files = {name: held for name, held in files.items() if not name.startswith("processor")}
        write_case(path, files, self._ordered(run), names)

    def _ordered(self, run: Trajectory) -> Trajectory:
        """From nirb's order of a tensor's components to `tensor_order`, or back."""
        if self.tensor_order == "vtk":
            return run

        def turned(data: Mapping[str, Any]) -> dict[str, Any]:
            return {k: u[..., SYMMETRIC] if u.shape[2:] == (6,) else u for k, u in data.items()}

        boundary = {name: turned(patches) for name, patches in run.boundary_data.items()}
        kept: dict[str, Any] = {k: getattr(run, k) for k in ("series", "motion", "support")}
        data = turned(run.point_data), turned(run.cell_data)
        return Trajectory(run.mesh, run.times, *data, boundary_data=boundary, **kept)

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
                data = edits.with_entry(data, entry, fill(value, f"set: {key}"), name, self._folder)
        return data

    def _control(self) -> Dictionary:
        """The edited controlDict, as far as it is the same for all parameters."""
        if not stored(path := self._folder / CONTROL):
            raise InputError(f"case: {self._folder} is no OpenFOAM case: it has no {CONTROL}")
        data = self._edit(
            CONTROL, lambda text, _: re.sub(r"@?\{[^{};]+\}", "0", text), content(path)
        )
        return Dictionary(FoamFile(data, path), path.parent, self._folder)

    def _application(self, control: Dictionary) -> str:
        """In openfoam.org's versions from 11 on, one program runs the solver that a case names."""
        if chosen := self.set.get(f"{CONTROL}:application") or control.word("application"):
            return str(chosen)
        if control.find("regionSolvers"):
            return "foamMultiRun"
        return "foamRun" if control.find("solver") else ""

    def _command(self, given: Any) -> Command:
        # ["blockMesh", "setFields"] is two programs: neither could be the other's argument.
        if isinstance(given, list | tuple) and all(map(steps.is_program, given)):
            given = [[word] for word in given]
        keys = ("fields", "timeout", "env", "depends", "study_dir")
        return Command(given, MARKER, **{key: getattr(self, key) for key in keys})

    def _commands(self, control: Dictionary) -> tuple[Command | None, Command]:
        application = self._application(control) if self.run is None else ""
        if self.run is None and not re.fullmatch(r"[\w.+{}-]+", application):
            raise InputError(f'{control.name} names no application: give run = ["PROGRAM"]')
        run, mesh = self._command(self.run or [application]), self.mesh
        if mesh is None:
            mesh = steps.default_mesh(self._folder, self._edited, run.run)
        return self._command(mesh) if mesh else None, run

    def _case(self, control: Dictionary, mesh: Command | None, run: Command) -> Case:
        every = [*(mesh.run if mesh else ()), *run.run]
        words = [word for step in every for word in step]
        depends = walk(self.study_dir, self.depends).values()
        return Case(self._folder, control, self._edited, words, depends, every[0] == ("blockMesh",))

    def _prepared(
        self, mu: Mapping[str, Any], vet: Callable[[Files], None]
    ) -> tuple[Case, Command, Files]:
        """The case's files at `mu`, with the mesh. `vet` may refuse them before that is made."""
        mesh, run = self._commands(control := self._control())
        case, used = self._case(control, mesh, run), {"study_dir"}

        def fill(text: str, where: str) -> str:
            return run.fill(text.replace("@{", "{"), mu, where, used=used, load=_pairs)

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
        steps.check(
            case,
            self._edited,
            mesh.run if mesh else (),
            run.run,
            solver=run.run[0][0] if self.run is None else _solver_among(run.run),
            own_mesh=self.mesh is None,
            own_run=self.run is None,
        )
        vet(files)
        if mesh:
            control_file = files.get(CONTROL) or content(self._folder / CONTROL)
            given = {**files, CONTROL: _with_writing(files, self.set)}
            files = meshed(_ready(mesh), mu, case, given, check_logs)
            if files[CONTROL] is given[CONTROL]:
                files[CONTROL] = control_file
        return case, run, files


def _solver_among(run: steps.Steps) -> str:
    return next((word for step in run for word in step if word.endswith("Foam")), "getApplication")


def _pairs(_: str, load: Signal) -> str:
    rows = zip(load.times.tolist(), load.values.tolist(), strict=True)
    return "(" + " ".join(f"({t!r} {x!r})" for t, x in rows) + ")"


@contextlib.contextmanager
def _dated(files: Files) -> Iterator[Files]:
    """The files, all old. OpenFOAM notices that one was swapped only if it is 10 s newer."""
    with tempfile.TemporaryDirectory(prefix="nirb-") as folder:
        old = dict(files)
        for n, (name, held) in enumerate(files.items()):
            if "/" in name and "polyMesh/" not in name:
                path = old[name] = Path(folder, str(n))
                if isinstance(held, bytes):
                    path.write_bytes(held)
                else:
                    shutil.copy(held, path)
                os.utime(path, (1e9, 1e9))
        yield old


def _with_writing(files: Files, settings: Mapping[str, object]) -> bytes:
    """The controlDict with `_WRITING` at its end, where it overrides all but the user's `set`."""
    held = files.get(CONTROL) or files[f"{CONTROL}.gz"]
    lines = (f"\n{k} {v};" for k, v in _WRITING.items() if f"{CONTROL}:{k}" not in settings)
    return (held if isinstance(held, bytes) else content(held)) + f"{''.join(lines)}\n".encode()


def _ready(command: Command) -> Command:
    """With WM_PROJECT_DIR, which is all that Debian's programs need, and which it does not set."""
    env = {**os.environ, **command.env}
    if "WM_PROJECT_DIR" in env or (found := project_dir(env)) is None:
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
        if "run as root" in str(error) or "allow-run-as-root" in str(error):
            error.args = (f"{error}\nOpen MPI refuses root: run nirb as an ordinary user.",)
        if "Floating point exception" in str(error):
            error.args = (f"{error}\nThe solution has probably diverged: try a smaller deltaT.",)
        raise
