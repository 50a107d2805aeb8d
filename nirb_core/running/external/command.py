"""Any program as a solver: an argument list, a fresh folder, and the files that it writes."""

import glob
import os
import shlex
import shutil
import signal
import time
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import attrs

from nirb_core.data.checks import is_number
from nirb_core.data.copies import changed
from nirb_core.data.errors import InputError, NirbWarning, SolverError
from nirb_core.data.parameters import Point
from nirb_core.data.series import Series
from nirb_core.data.signal import Signal
from nirb_core.data.trajectory import Resampled, Trajectory
from nirb_core.files.read import check_options, read_results
from nirb_core.running.external import command_options as options
from nirb_core.running.external.process import run_program
from nirb_core.running.external.run_folder import RunError, RunFolder, StartError
from nirb_core.running.external.series_files import read_series
from nirb_core.running.external.template import (
    MARK,
    Filler,
    is_marked,
    load_files,
    number,
    replaced,
    template_files,
    walk,
)

_T = TypeVar("_T")


@attrs.frozen
class Command:
    """Runs a program in a fresh folder, without a shell, and reads the files that it writes.

    In `run`, `env` and `results`, `{name}` or `{name:.12g}` stands for a parameter, and
    `{study_dir}` for the study's folder. For a load, `{name}` is a file in the run's folder, with
    lines "time value", and `{name:duration}` is its last time.

    Args:
        run: An argument list, or a list of them to run in turn.
        results: A file, an index or a glob, in the run's folder.
        fields: The fields to keep, as for `read_result`. Default: all.
        times: For files that hold no times, as for `read_result`.
        timeout: Seconds allowed for all the steps of one run. Default: no limit.
        env: Variables to add to the environment.
        template: A folder to copy for each run. A file `NAME.template` becomes `NAME`, with
            `@{name}` and `@{name:.12g}` filled in.
        depends: Further files, folders or globs whose content decides the result.
        study_dir: Where `template` and `depends` start from. Default: the current folder.
        series: CSV files or globs in the run's folder, each with a column `time`. Each other column
            is kept as the series `FILE.COLUMN`, without the suffix; or as `FILE`, if it is alone.
    """

    run: Sequence[Sequence[str]] = attrs.field(converter=options.steps)
    results: str = attrs.field(converter=options.pattern)
    fields: Sequence[str] | Mapping[str, str] | None = None
    times: Sequence[float] | Mapping[str, float] | None = None
    timeout: float | None = attrs.field(default=None, converter=options.seconds, eq=False)
    env: Mapping[str, str] = attrs.field(factory=dict, converter=options.variables)
    template: str | None = attrs.field(default=None, converter=options.folder)
    depends: Sequence[str] = attrs.field(default=(), converter=options.paths)
    study_dir: Path = attrs.field(factory=Path.cwd, converter=options.absolute, repr=False)
    series: Sequence[str] = attrs.field(default=(), converter=options.tables, kw_only=True)

    def __attrs_post_init__(self) -> None:
        check_options(self.fields, self.times)

    @property
    def program(self) -> str:
        """Everything that is run, a step a line."""
        env = "".join(f"{_shown([name])}={_shown([value])} " for name, value in self.env.items())
        where = f"(in a copy of {self.template!r})\n" if self.template else ""
        return where + "\n".join(env + _shown(step) for step in self.run)

    def inputs(self) -> list[Path]:
        """The template's files, `depends`, and the files that `run` and `env` name in full."""
        paths = list(self._template().values())
        for entry in self.depends:
            names = [entry] if (self.study_dir / entry).exists() else self._glob(entry)
            for path in (self.study_dir / name for name in names):
                paths += walk(path) if path.is_dir() else [path]
        words = [word for step in self.run for word in step[1:]]
        words += [value for value in self.env.values() if "{study_dir}" in value]
        # An installed program is no input: an update of the system would discard every run.
        words += [step[0] for step in self.run if _is_own(self._path(step[0]), self.study_dir)]
        named = (self._path(word) for word in words if not word.endswith(".log"))
        paths += [path for path in named if path.is_absolute()]
        files = sorted({Path(os.path.normpath(path)) for path in paths if _is_file(path)})
        for folder in self._named_folders():
            _warn_if_unseen(folder, self.study_dir, files)
        return files

    def folders(self) -> list[Path]:
        """The folders that must exist, even empty: the template's, and those that `run` names."""
        top = [self.study_dir / self.template] if self.template else []
        inside = [path for path in self._template().values() if path.is_dir()]
        return [*top, *inside, *self._named_folders()]

    def solve(self, mu: Point) -> Trajectory:
        """Run the program at the parameters `mu`, and read its results."""
        return self.solve_with(mu)

    def fill(
        self,
        text: str,
        mu: Point,
        where: str,
        *,
        used: set[str] | None = None,
        marked: bool = False,
        width: int | None = None,
        load: Callable[[str, Signal], str] | None = None,
    ) -> str:
        """Fill the placeholders in an adapter's own text.

        Args:
            text: With `{name}` or `{name:format}` for a parameter, and `{study_dir}`.
            mu: The parameters.
            where: The key or the file that `text` comes from, for messages.
            used: A set that gains the name of each placeholder that is filled.
            marked: Whether placeholders start with `@`, as in a template's files.
            width: The most characters that the program reads of a number. A value without a
                format keeps as many digits as fit; one whose format is too long is refused.
            load: Gives the text for a load, from its name and its `Signal`: the table in the
                program's own syntax. By default it is the name of a file that each run is given,
                and that `files` may replace.
        """
        filler = self._filler(mu, width, load)
        filled = filler.marked(text, where) if marked else filler.argument(text, where)
        if used is not None:
            used |= filler.used
        return filled

    @staticmethod
    def replaced(text: str, pairs: Mapping[str, str], where: str) -> str:
        """`text` with literal replacements, for an adapter's key `replace`.

        Args:
            text: A file's content.
            pairs: Each old text → the new one. One that is not in `text` exactly once is refused.
            where: The file's name, for messages.
        """
        return replaced(text, pairs, where)

    def solve_with(
        self,
        mu: Point,
        *,
        files: Mapping[str, Path | bytes] | None = None,
        used: Collection[str] = (),
        check: Callable[[Path], object] | None = None,
    ) -> Trajectory:
        """Solve, for an adapter that is built on this class.

        Args:
            mu: The parameters.
            files: Relative names in the run's folder → a file to copy there, a folder to make
                there (empty), or the bytes to write there.
            used: The parameters that reach the program through `files`. Any other must have a
                placeholder in `run`, `env` or the template.
            check: Called with the run's folder, whose `nirb.log` holds the output, once all steps
                have exited with 0. A `SolverError` or an `InputError` from it fails the run.
        """
        results = self._filler(mu).argument(self.results, "results", exact=False)
        tables = [self._filler(mu).argument(each, "series", exact=False) for each in self.series]

        def read(folder: RunFolder) -> Trajectory:
            if check:
                check(folder.path)
            _refuse_stale(folder, "results", results)
            run = read_results(folder.path, results, fields=self.fields, times=self.times)
            series = _series(folder, tables, run.times[-1])
            if not series:
                return run
            whole = changed(run, series={**run.series, **series})
            return Resampled(whole, run.errors) if isinstance(run, Resampled) else whole

        return self._execute(mu, read, files or {}, used, results)

    def run_with(
        self,
        mu: Point,
        read: Callable[[Path], _T],
        *,
        files: Mapping[str, Path | bytes] | None = None,
        used: Collection[str] = (),
    ) -> _T:
        """Run the steps for something other than `results`, such as a mesh.

        Args:
            mu: The parameters.
            read: Takes what is to be kept from the run's folder, before that is removed. Its
                value is returned. It may fail the run, as the `check` of `solve_with` does.
            files: As for `solve_with`.
            used: As for `solve_with`.
        """
        return self._execute(mu, lambda folder: read(folder.path), files or {}, used, self.results)

    def _filler(
        self, mu: Point, width: int | None = None, load: Callable[[str, Signal], str] | None = None
    ) -> Filler:
        if "study_dir" in mu:
            raise InputError("a parameter cannot be named 'study_dir', which is a placeholder")
        return Filler({**mu, "study_dir": str(self.study_dir)}, width, load)

    def _execute(
        self,
        mu: Point,
        read: Callable[[RunFolder], _T],
        files: Mapping[str, Path | bytes],
        used: Collection[str],
        results: str,
    ) -> _T:
        fill, files = self._filler(mu), {**load_files(mu), **files}
        template = {name: path for name, path in self._template().items() if name not in files}
        contents = {name: fill.file(path) for name, path in template.items() if is_marked(path)}
        steps = [[fill.argument(word, "run") for word in step] for step in self.run]
        env = {name: fill.argument(value, f"env.{name}") for name, value in self.env.items()}
        if unused := [name for name in mu if name not in fill.used and name not in used]:
            raise InputError(
                f"the parameter {unused[0]!r} never reaches the program: write {{{unused[0]}}} in "
                f"run or env, or @{{{unused[0]}}} in a file of the template named *{MARK}"
            )
        copies = template | {name: x for name, x in files.items() if not isinstance(x, bytes)}

        folder = RunFolder([*template, *files, results, *self.series])
        try:
            folder.receive(copies, contents)
            for name, content in files.items():
                if isinstance(content, bytes):
                    _write(folder.path / name, content)
            self._run(steps, {**os.environ, "PWD": str(folder.path), **env}, folder)
            result = read(folder)
        except (InputError, SolverError, OSError) as error:
            at = ", ".join(f"{name}={number(x) if is_number(x) else x}" for name, x in mu.items())
            raise RunError(f"the run at {at} failed: {error}\n{folder.report()}") from error
        except BaseException:
            folder.remove()
            raise
        folder.release()
        return result

    def _run(self, steps: list[list[str]], env: Mapping[str, str], folder: RunFolder) -> None:
        start = time.monotonic()
        for n, step in enumerate(steps, 1):
            name = _shown(step[:1]) + (f" (step {n} of {len(steps)})" if len(steps) > 1 else "")
            left = self.timeout and self.timeout - (time.monotonic() - start)
            with folder.log.open("ab") as log:
                try:
                    status = run_program(step, folder.path, env, log, left)
                except OSError as error:
                    hint = self._hint(step, folder) or _START_HINTS.get(type(error), "")
                    raise StartError(f"{name} could not start ({error.strerror}).{hint}") from None
            if status is None:
                raise SolverError(f"{name} timed out after {self.timeout:g} s (the key timeout).")
            if status < 0:
                cause = signal.strsignal(-status)
                raise SolverError(f"{name} was ended by signal {-status} ({cause}).")
            if status > 0:
                raise SolverError(f"{name} exited with code {status}.{self._hint(step, folder)}")

    def _hint(self, step: Sequence[str], folder: RunFolder) -> str:
        """Explain the commonest mistake: a path that is relative to the study."""
        for word in step:
            if _is_file(self.study_dir / word) and not (folder.path / word).exists():
                corrected = Path("{study_dir}", word)
                return f' Each run has a fresh folder: to reach {word}, write "{corrected}".'
        if " " in step[0] and shutil.which(step[0].split(" ")[0].rstrip(";")):
            return " No shell is involved: give each argument separately, and each step as a list."
        return ""

    def _template(self) -> dict[str, Path]:
        if self.template is None:
            return {}
        if not (folder := self.study_dir / self.template).is_dir():
            raise InputError(f"template: {folder} is not a folder")
        return template_files(folder)

    def _named_folders(self) -> list[Path]:
        words = [word for step in self.run for word in step if "{study_dir}" in word]
        paths = (os.path.normpath(self._path(word)) for word in words)
        return list(map(Path, filter(os.path.isdir, paths)))

    def _glob(self, entry: str) -> list[str]:
        if names := glob.glob(entry, root_dir=self.study_dir, recursive=True):  # noqa: PTH207
            return names
        raise InputError(f"depends: nothing matches {entry!r} in {self.study_dir}")

    def _path(self, word: str) -> Path:
        """The path that an argument would name, also in the form --mesh={study_dir}/a.msh."""
        _, found, rest = word.partition("{study_dir}")
        return Path(f"{self.study_dir}{rest}" if found else word)


_START_HINTS: dict[type, str] = {
    FileNotFoundError: " Install it, or give its full path.",
    PermissionError: " Make it executable (chmod +x), or put its interpreter before it.",
    OSError: " A script needs a #! line, or its interpreter before it.",
}


def _refuse_stale(folder: RunFolder, key: str, pattern: str) -> None:
    if stale := folder.stale(pattern):
        raise InputError(
            f"{stale.name} matches {key} = {pattern!r}, but is a copy of your own file "
            f"and the run did not write it. Remove it, or narrow {key}"
        )


def _series(folder: RunFolder, patterns: Sequence[str], end: float) -> dict[str, Series]:
    paths: list[Path] = []
    for pattern in patterns:
        _refuse_stale(folder, "series", pattern)
        whole = folder.path / pattern
        if not (matches := [whole] if whole.is_file() else sorted(folder.path.glob(pattern))):
            raise InputError(f"series: the run wrote no file {pattern!r}")
        paths += matches
    found: dict[str, Series] = {}
    for path in dict.fromkeys(paths):
        series = read_series(path, end)
        for name in series.keys() & found.keys():
            raise InputError(f"series: two files give {name!r}. Give them different names")
        found |= series
    return found


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    if content.startswith(b"#!"):  # a file given as bytes has no permissions to copy
        path.chmod(0o755)


def _is_file(path: Path) -> bool:
    return os.path.isfile(path)  # noqa: PTH113 - Path.is_file raises on a very long argument


def _warn_if_unseen(folder: Path, study_dir: Path, inputs: Sequence[Path]) -> None:
    """A folder is no input by itself, since the program may write there."""
    if Path(os.path.normpath(study_dir)).is_relative_to(folder):
        return
    if any(folder.iterdir()) and not any(path.is_relative_to(folder) for path in inputs):
        name = os.path.relpath(folder, study_dir)
        message = (
            f"run names the folder {name!r}, whose files nirb does not watch or copy into the "
            "model. If the program reads them, list the folder in depends"
        )
        warnings.warn(message, NirbWarning, stacklevel=3)


def _is_own(program: Path, study_dir: Path) -> bool:
    return program.is_relative_to(study_dir) and not _is_file(program.parent.parent / "pyvenv.cfg")


def _shown(words: Sequence[str]) -> str:
    """Quoted as for a shell, with no control character that could hide a word on a terminal."""
    return " ".join(shlex.quote(word) if word.isprintable() else repr(word) for word in words)
