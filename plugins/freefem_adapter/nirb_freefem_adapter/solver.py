"""A FreeFem++ script as a solver: finding the program, running it, and reading its log."""

import contextlib
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs

import nirb_core
from nirb_core import InputError, SolverError
from nirb_freefem_adapter import options
from nirb_freefem_adapter.options import IDP, RECORD_MACROS, RECORDED

if TYPE_CHECKING:  # these load with the first script, not with the plugin
    from nirb_core import Command, Trajectory
    from nirb_freefem_adapter.script import Script

INSTALL = "sudo apt-get install freefem++ libfreefem++ libfreefem++-dev"
_LAUNCHERS = ("ff-mpirun", "mpirun", "mpiexec", "srun")
_KEPT = 32  # scripts that stay parsed: a study has two
_scripts: dict[str, "Script"] = {}  # not on the solver, whose state may be hashed or pickled


def _text(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(str(word) if type(word) is int else _text(word) for word in value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _absolute(folder: Path | str) -> Path:
    return Path(folder).absolute()


@attrs.frozen
class FreeFem:
    """A FreeFem++ script as a fine or a coarse solver.

    Each run has a fresh folder, with copies of the script and of the files that it names. `set`,
    `replace` and `record` change those copies, never the user's files. A parameter goes to its
    placeholders there, such as `{k}` or `{k:.12g}`; one that has none is passed as `-NAME VALUE`.

    Args:
        script: The `.edp` file, relative to `study_dir`.
        results: The file, index or glob that the script writes. Give this or `record`.
        args: Fixed flags, passed as `-NAME VALUE`. Default: none.
        fields: The fields to keep, as for `read_result`. Default: all.
        times: For results that hold no times, as for `read_result`.
        timeout: Seconds allowed for one run. Default: no limit.
        env: Variables added to the environment.
        depends: Further files, folders or globs that the script reads.
        executable: The program, or a list that starts it, such as `["ff-mpirun", "-np", 4]`.
            Default: `FreeFem++` on the `PATH`.
        study_dir: The folder against which paths resolve. Default: the current one.
        set: A variable's name → the value that it is declared with: a number, a list, or an
            expression with placeholders.
        replace: Text that occurs once in the script or its includes → the text in its place.
        record: What to save: `fields` lists finite element functions, or maps names to
            expressions (lists of them for vectors). They are saved at the end of each pass of the
            outermost loop that changes a variable of the expression `time`; without `time`, once,
            at the script's end. `after`, the text of a statement or a list of such, names the
            place instead. With `start`, the state before the loop is saved too, for that time.
            `series` maps names to expressions of one number, saved with each step.
    """

    script: str = attrs.field(converter=_text)
    results: str | None = None
    args: Mapping[str, float | str] = attrs.field(factory=dict, converter=options.arguments)
    fields: Sequence[str] | Mapping[str, str] | None = None
    times: Sequence[float] | Mapping[str, float] | None = None
    timeout: float | None = attrs.field(default=None, eq=False)
    env: Mapping[str, str] = attrs.field(factory=dict)
    depends: Sequence[str] = ()
    executable: str | Sequence[str] = attrs.field(default="FreeFem++", converter=_text)
    study_dir: Path = attrs.field(factory=Path.cwd, converter=_absolute, repr=False)
    set: Mapping[str, Any] = attrs.field(factory=dict, converter=options.settings, kw_only=True)
    replace: Mapping[str, str] = attrs.field(
        factory=dict, converter=options.replacements, kw_only=True
    )
    record: Mapping[str, Any] | None = attrs.field(
        default=None, converter=options.recording, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        if not options.is_text(self.script) or not self.script:
            raise InputError(f"script must be a path, not {self.script!r}")
        words: Any = self.executable if isinstance(self.executable, tuple) else [self.executable]
        if not words or not all(options.is_text(word) and word for word in words):
            raise InputError(
                'executable must be a path, or a list such as ["ff-mpirun", "-np", 4], '
                f"not {self.executable!r}"
            )
        if (self.results is None) == (self.record is None):
            raise InputError(
                "freefem needs either the key 'results', for files that the script writes, or "
                """'record', as in record = { fields = ["u"], time = "t" }"""
            )
        if self.record and any(Path(word).name in _LAUNCHERS for word in words):
            raise InputError(
                "record saves the fields of one process. Under MPI, have the script gather and "
                "write its results, and give results"
            )
        if "np" in self.args and Path(words[0]).name == "ff-mpirun" and "-np" not in words:
            raise InputError('args go to the script. Write executable = ["ff-mpirun", "-np", 4]')
        self._command([])

    @property
    def program(self) -> str:
        """The command line, and the changes to the script."""
        changes = [f"{key} = {value!r}" for key, value in self._changes.items() if value]
        return "\n".join([self._command([]).program, *changes])

    @property
    def results_revision(self) -> int:
        """1 where earlier releases saved the fields at the points of a mesh that had moved on."""
        return int(self._script(self._libraries()).is_left_behind)

    def inputs(self) -> list[Path]:
        """The script, the files that it or `args` name, and `depends`."""
        files = self._files(self._script(self._libraries())).values()
        return sorted({Path(os.path.normpath(path)) for path in files})

    def folders(self) -> list[Path]:
        """The folders that the script or `args` name by a relative path."""
        named = self._script(self._libraries()).folders
        return [path for name, path in named.items() if not Path(name).is_absolute()]

    def solve(self, mu: Mapping[str, Any]) -> "Trajectory":
        """Run the script.

        Args:
            mu: Each parameter's value.

        Raises:
            InputError: FreeFem++ is missing, a change cannot be made, or a value would not arrive.
            SolverError: The run failed. The message has the end of its log.
        """
        from nirb_freefem_adapter.log import check_log

        script, fill = self._script(self._libraries()), self._command([]).fill
        used: set[str] = set()
        contents = script.contents(lambda text, key: fill(text, mu, key, used=used), mu)
        contents |= {RECORD_MACROS: IDP.read_bytes()} if self.record else {}
        passed = {name: mu[name] for name in mu if name not in used or name in script.flags}
        options.check_names(passed, "parameter")
        options.arguments({name: x for name, x in passed.items() if isinstance(x, str)})
        if twice := sorted(mu.keys() & self.args.keys()):
            raise InputError(f"{twice[0]!r} is both a parameter and an entry of args: remove one")
        command = self._command(list(passed), [x for x in passed.values() if isinstance(x, str)])
        paths = self._search_paths(command)
        script.check_flags({**self.args, **passed}, self.script)
        files: dict[str, Path | bytes] = {**script.folders, **self._files(script), **contents}
        if not re.search(r"[*?\[{]", place := str(Path(command.results).parent)):
            files.setdefault(place, self.study_dir)  # FreeFem++ makes no folder to write in
        files = {name: source for name, source in files.items() if not Path(name).is_absolute()}
        env = {**command.env, **{name: ";".join(folders) for name, folders in paths.items()}}
        try:
            command = attrs.evolve(command, env=env)
            return command.solve_with(mu, files=files, used=used, check=check_log)
        except SolverError as error:
            error.args = (script.locate(str(error)),)
            raise

    @property
    def _changes(self) -> dict[str, Any]:
        return {"replace": self.replace, "set": self.set, "record": self.record}

    def _command(self, parameters: Sequence[str], choices: Sequence[str] = ()) -> "Command":
        first, *rest = [self.executable] if isinstance(self.executable, str) else self.executable
        first, name = self._filled(first), f"./{Path(self.script).name}"
        run: list[Any] = [self.study_dir / first if "/" in first else first, *rest]
        # ff-mpirun hands all that precedes the script to mpirun.
        is_launcher = Path(first).name == "ff-mpirun"
        run += [name, "-v", "0"] if is_launcher else ["-nw", "-v", "0", name]
        for flag, value in {**self.args, **{flag: f"{{{flag}}}" for flag in parameters}}.items():
            run += [f"-{flag}", value]
        if is_launcher:
            texts = [self._filled(text) for text in self.args.values() if isinstance(text, str)]
            options.check_launcher(name, [*rest, *texts, *choices])
        keys = ("fields", "times", "timeout", "env", "depends", "study_dir")
        results = RECORDED if self.results is None else self.results
        return nirb_core.Command(run, results, **{key: getattr(self, key) for key in keys})

    def _search_paths(self, command: "Command") -> dict[str, list[str]]:
        """FF_LOADPATH and FF_INCLUDEPATH: the user's folders, then the installation's, then ours.

        Debian's FreeFem++ is set up to look in folders that do not exist.
        """
        env = {**os.environ, **{name: self._filled(text) for name, text in command.env.items()}}
        words = command.run[0][: 1 if isinstance(self.executable, str) else len(self.executable)]
        found = [shutil.which(self._filled(word), path=env.get("PATH")) for word in words]
        if found[0] is None and shutil.which((split := words[0].split() or [""])[0]):
            raise InputError(f"no shell splits executable into words: write {split}")
        if found[0] is None:
            raise InputError(
                f"{words[0]} was not found. On Debian or Ubuntu, run: {INSTALL}\n"
                "Elsewhere, install it from freefem.org, and put it on the PATH or give the key "
                "executable its full path."
            )
        # In ["srun", "FreeFem++-mpi"], the last program shows where FreeFem++ is installed.
        prefix = Path([path for path in found if path][-1]).resolve().parent.parent
        folders = {
            "FF_LOADPATH": [prefix / "lib/freefem++"],
            "FF_INCLUDEPATH": [prefix / "include/freefem++/idp", IDP.parent],
        }
        return {
            name: [folder for folder in env.get(name, "").split(";") if folder]
            + [str(folder) for folder in ours if folder.is_dir()]
            for name, ours in folders.items()
        }

    def _libraries(self) -> list[Path]:
        """The include path. A script's inputs can be listed where FreeFem++ is not installed."""
        with contextlib.suppress(InputError):
            return list(map(Path, self._search_paths(self._command([]))["FF_INCLUDEPATH"]))
        return [IDP.parent]

    def _filled(self, text: str) -> str:
        return text.replace("{study_dir}", str(self.study_dir))

    @property
    def _roots(self) -> list[Path]:
        """Where the script may have been started by hand: its own folder, or the study's."""
        return list(dict.fromkeys([(self.study_dir / self.script).parent, self.study_dir]))

    def _script(self, libraries: Sequence[Path]) -> "Script":
        from nirb_freefem_adapter.script import read_script

        if not (path := self.study_dir / self.script).is_file():
            raise InputError(f"script: {path} is not a file")
        values = [self._filled(value) for value in self.args.values() if isinstance(value, str)]
        arguments = path, values, self._roots, libraries, self._changes
        script = _scripts.get(key := repr(arguments))
        if script is None or not script.is_current():
            if len(_scripts) >= _KEPT:
                _scripts.clear()
            script = _scripts[key] = read_script(*arguments)
        return script

    def _files(self, script: "Script") -> dict[str, Path]:
        """Each name, as seen from the run's folder → the user's file."""
        from nirb_freefem_adapter.script import matches

        files = dict(script.files)
        # What an earlier run by hand left beside the script is no input.
        for name, _ in matches(_text(self.results or RECORDED), self._roots):
            files.pop(name, None)
        if self.depends:
            lister = nirb_core.Command(["-"], "-", depends=self.depends, study_dir=self.study_dir)
            for path in lister.inputs():
                files |= {os.path.relpath(path, root): path for root in reversed(self._roots)}
        return files
