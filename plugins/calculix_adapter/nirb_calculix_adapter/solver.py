"""A CalculiX deck as a solver."""

import contextlib
import os
import re
import shutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from nirb_calculix_adapter import rounding
from nirb_calculix_adapter.cards import cards, definition
from nirb_calculix_adapter.deck import JOB, Deck, amplitude, filled
from nirb_calculix_adapter.log import check_log
from nirb_core import Command, InputError, NirbWarning, SolverError, Trajectory

_OUTPUT = re.compile(r"^\s*\*\s*(NODE|EL|ELEMENT|CONTACT)\s*(FILE|OUTPUT)", re.I | re.M)
_RENUMBERED = ("BUCKLE", "COMPLEXFREQUENCY", "SELECTCYCLICSYMMETRYMODES")
# Cards that decide the eigenmodes.
_STRUCTURE = re.compile(r"NODE|ELASTIC|DENSITY|CONDUCTIVITY|SPECIFICHEAT|SPRING|MASS|\w+SECTION")


def _path(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _absolute(folder: Path | str) -> Path:
    return Path(folder).absolute()


def _replacements(table: Any) -> dict[str, dict[str, str]]:
    if not isinstance(table, Mapping) or not all(
        isinstance(name, str)
        and isinstance(pairs, Mapping)
        and all(old and isinstance(old, str) and isinstance(new, str) for old, new in pairs.items())
        for name, pairs in table.items()
    ):
        example = '{ "job.inp" = { "50.,0." = "{k},0." } }'
        raise InputError(f"replace must be a table such as {example}, not {table!r}")
    return {name: dict(pairs) for name, pairs in table.items()}


@attrs.frozen
class CalculiX:
    """Runs a copy of a CalculiX deck, and reads its .frd file as point data.

    A value is written with as many digits as fit in the 20 characters that CalculiX reads.

    Args:
        deck: The .inp file, from `study_dir`. In it and in its includes, `@{name}` or
            `@{name:.12g}` stands for a parameter. A load, alone on a line, gives the lines of an
            *AMPLITUDE.
        replace: `{"FILE": {"old": "new"}}`, for literal text that occurs once in the deck or in an
            include. In the new text, `{name}` stands for a parameter.
        fields: The fields to keep, by their names in the .frd file, such as NDTEMP and DISP.
            Default: all.
        timeout: Seconds allowed for one run. Default: no limit.
        env: Variables to add to the environment.
        depends: Further files, folders or globs that the run needs, from `study_dir`.
        executable: The program. Default: `ccx` on the PATH.
        study_dir: Default: the current folder.
    """

    deck: str = attrs.field(converter=_path)
    replace: Mapping[str, Mapping[str, str]] = attrs.field(factory=dict, converter=_replacements)
    fields: Sequence[str] | Mapping[str, str] | None = None
    timeout: float | None = attrs.field(default=None, eq=False)
    env: Mapping[str, str] = attrs.field(factory=dict)
    depends: Sequence[str] = ()
    executable: str = attrs.field(default="ccx", converter=_path)
    study_dir: Path = attrs.field(factory=Path.cwd, converter=_absolute, repr=False)

    def __attrs_post_init__(self) -> None:
        for key in ("deck", "executable"):
            if not isinstance(value := getattr(self, key), str) or not value or "\0" in value:
                raise InputError(f"{key} must be a path, not {value!r}")
        self._command()

    @property
    def program(self) -> str:
        """What is run."""
        return f"(on a copy of {self.deck!r})\n{self._command().program}"

    @property
    def results_revision(self) -> int:
        """1 where earlier releases read other modes, fields or coordinates from this deck's run."""
        text = self._deck().text
        deck = list(cards(text))
        requests: list[set[str]] = [set()]  # the fields that each step asks for
        for card in deck:
            requests += [set()] * (card.name == "STEP")
            if _OUTPUT.match(f"*{card.name}"):
                requests[-1].update(key for row in card.rows() for key in row)
        differ = len({frozenset(keys) for keys in requests if keys}) > 1
        return int(
            any(card.name in _RENUMBERED for card in deck)
            or (differ and len(self.fields or ()) != 1)
            or _with_enough_digits(text) != text
        )

    def inputs(self) -> list[Path]:
        """The deck, its includes, the other files that it names, and `depends`."""
        return sorted({*self._deck().inputs(), *self._command().inputs()})

    def solve(self, mu: Mapping[str, Any]) -> Trajectory:
        """Run the deck at the parameters `mu`, and return each increment that it wrote."""
        command = self._command()
        used: set[str] = set()

        def fill(text: str, width: int | None = None) -> str:
            keys: dict[str, Any] = {"marked": True, "width": width, "load": amplitude}
            return command.fill(text, mu, self.deck, used=used, **keys)

        deck = self._deck()
        if deck.has_choices:
            # A parameter may serve in the files of one choice only.
            used |= {name for name in mu if re.search(rf"@{{{re.escape(name)}[:}}]", deck.text)}
            deck = self._deck(fill)
        text = filled(deck.text, fill, mu)
        for name, value in command.env.items():
            command.fill(value, mu, f"env.{name}", used=used)
        if unused := [name for name in mu if name not in used]:
            raise InputError(
                f"the parameter {unused[0]!r} never reaches CalculiX: write @{{{unused[0]}}} in "
                f"{self.deck}, or {{{unused[0]}}} in a new text of replace"
            )
        _check_steps(text, self.deck)
        _check_modes(deck)
        folder = (self.study_dir / self.deck).parent
        declared = Command(["none"], "none", depends=self.depends, study_dir=self.study_dir)
        files: dict[str, Path | bytes] = {os.path.relpath(p, folder): p for p in declared.inputs()}
        # The job has a fixed name, and so must the files that CalculiX looks for under the job's.
        named = {
            Path(name).suffix: p for name, p in files.items() if name.rpartition(".")[0] == deck.job
        }
        files |= {JOB + ending: p for ending, p in named.items() if ending not in (".frd", ".dat")}
        files |= {name: path for name, path in deck.others.items() if not Path(name).is_absolute()}
        files[f"{JOB}.inp"] = os.fsencode(_with_enough_digits(text + "\n"))
        try:
            return command.solve_with(mu, files=files, used=used, check=check_log)
        except SolverError as error:
            if "could not start" in str(error) and not shutil.which("ccx"):
                error.args = (
                    f"{error}\nOn Debian or Ubuntu, run: sudo apt-get install calculix-ccx. "
                    "Elsewhere, give the key executable the program's full path.",
                )
            raise

    def _deck(self, choose: Callable[[str], str] | None = None) -> Deck:
        path = self.study_dir / self.deck
        is_job = not path.suffix and not path.is_file()  # as ccx itself is given it
        return Deck(Path(f"{path}.inp") if is_job else path, self.replace, self.study_dir, choose)

    def _command(self) -> Command:
        program = self.executable
        if "/" in program and not program.startswith(("/", "{study_dir}")):
            program = f"{{study_dir}}/{program}"
        keys = ("fields", "timeout", "env", "depends", "study_dir")
        return Command([program, "-i", JOB], f"{JOB}.frd", **{k: getattr(self, k) for k in keys})


def _check_steps(text: str, name: str) -> None:
    if not _OUTPUT.search(text):
        raise InputError(
            f"{name} writes no field: its step needs *NODE FILE or *NODE OUTPUT. To add "
            'that, replace "*END STEP" with "*NODE OUTPUT\\nU\\n*END STEP" (NT for temperature)'
        )
    marks = [card.name for card in cards(text) if card.name in ("STEP", "ENDSTEP")]
    if marks[-1:] == ["STEP"]:
        message = f"the last step of {name} lacks *END STEP, so CalculiX does not run it"
        if len(marks) == 1:
            raise InputError(message)
        warnings.warn(message, NirbWarning, stacklevel=3)


def _check_modes(deck: Deck) -> None:
    """Eigenmodes that an earlier job stored do not follow the parameters."""
    if stored := deck.others.get(f"{JOB}.eig"):
        for card in cards(deck.text):
            if _STRUCTURE.fullmatch(card.name) and any("@{" in "".join(r) for r in card.rows()):
                message = (
                    f"a parameter under *{card.name} cannot change the eigenmodes that CalculiX "
                    f"reads from {stored.name}. Begin the deck with a step *FREQUENCY, STORAGE=YES"
                )
                warnings.warn(message, NirbWarning, stacklevel=3)


def _with_enough_digits(text: str) -> str:
    with contextlib.suppress(InputError):  # CalculiX is the judge of its deck
        binary = rounding.with_binary_output(text)
        if binary != text and rounding.expected_distortion(definition(text)) > rounding.LIMIT:
            return binary
    return text
