"""nirb's copy of a FreeFem++ script, and what its text tells: the files and flags that it names."""

# ruff: noqa: PTH112, PTH113
import contextlib
import glob
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from os.path import isdir, isfile  # unlike Path's, these take a name of any length
from pathlib import Path
from typing import Any

import attrs

from nirb_core import InputError, NirbWarning, Signal
from nirb_freefem_adapter import edits
from nirb_freefem_adapter.log import verbose_edits
from nirb_freefem_adapter.options import IDP, RECORD_MACROS, nearest
from nirb_freefem_adapter.record import Recorder
from nirb_freefem_adapter.syntax import COMMENT, SLOT, STRING, Program, Source

_COMMENT = re.compile(rf'({STRING})|"[^\n]*|{COMMENT}', re.DOTALL)
# The bounds, far above any file's name, keep the search linear in the text.
_TERM = rf"(?:{STRING}|[\w.]*+[\[(](?:[^()\[\]\"]|\([^()\"]{{0,200}}+\)){{0,200}}+[\])]|[\w.\0]++)"
# A sum such as "disk" + n + ".msh", and what precedes it if that shows its use.
_SUM = re.compile(
    r"(?:(?P<include>\binclude\s*+)|(?P<plugin>\bload\s*+)"
    r"|(?P<output>\b(?:ofstream\s+\w+|savevtk|savesol|nirbOpen)\s*\(\s*+"
    r"|\bsavemesh\s*\(\s*[\w\[\]]+\s*,\s*+|\bps\s*=\s*+)"
    r"|(?P<input>\b(?:ifstream\s+\w+|readmesh\w*|readsol|gmshload\w*|vtkload\w*)\s*\(\s*+))?"
    rf"(?P<sum>(?:(?<![\w.])[\w.]++\s*+\+\s*+){{0,16}}{STRING}(?:\s*+\+\s*+{_TERM})*)"
)
_GET = re.compile(r'\b(?:get|used)ARGV\s*\(\s*(?:"-([^"]*)"\s*(?:,\s*(-?\d+)\s*\)|[,)]))?')
_NUMERIC = re.compile(r'\bgetARGV\s*\(\s*"-([^"]*)"\s*,\s*-?[.\d]')
_DECIMAL = re.compile(r"\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*")
# Other ways to read the command line, which the text does not spell out.
_OPAQUE = re.compile(r'\bARGV\b|\bload\s*"(?:PETSc|SLEPc|hpddm)')
_IMPLIED = ("", ".mesh", ".meshb")  # readmesh3 tries these endings
_OUTPUTS = (".vtu", ".vtk", ".pvd", ".ffbin", ".eps", ".ps", ".png", ".log")


@attrs.frozen
class Script:
    """`files` and `folders` map the names that the script uses to the user's files and folders."""

    sources: list[Source]  # the script and all that it includes, as edited
    originals: dict[Path, bytes]
    edited: dict[str, str]  # by name, the texts to write in place of a copy
    slots: edits.Slots
    files: dict[str, Path]
    folders: dict[str, Path]
    strings: set[str]
    flags: set[str]  # read by getARGV, without the dash
    numbers: set[str]  # the flags whose default is a number
    integers: set[str]  # the flags whose default is an integer
    targets: dict[str, tuple[str, str]]  # see `edits.integer_targets`
    certain: bool  # no flag but those is read
    is_left_behind: bool  # see `Recorder`
    listings: dict[Path, set[str]]  # of the folders in which names were looked for

    def is_current(self) -> bool:
        """Compares contents, since a file's time can miss a quick edit."""
        try:
            return all(path.read_bytes() == data for path, data in self.originals.items()) and all(
                _listing(folder) == names for folder, names in self.listings.items()
            )
        except OSError:
            return False

    def contents(self, fill: Callable[[str, str], str], mu: Mapping[str, Any]) -> dict[str, bytes]:
        """The edited files for one run. `fill(placeholder, key)` gives a value's text."""
        loads = [f"{{{name}}}" for name, value in mu.items() if isinstance(value, Signal)]
        literals = self.slots.literals(fill, loads)
        for n, literal in enumerate(literals):
            is_number = _DECIMAL.fullmatch(literal.strip("()"))
            if is_number and (target := self.targets.get(f"\0{n}\0")):
                edits.check_fits(float(literal.strip("()")), *target)
        return {
            name: os.fsencode(re.sub(SLOT, lambda slot: literals[int(slot[1])], text))
            for name, text in self.edited.items()
        }

    def check_flags(self, values: Mapping[str, Any], name: str) -> None:
        """FreeFem++ ignores a flag that nothing reads, and the script's default then stands."""
        for flag, value in values.items():
            is_number = not isinstance(value, str | Signal)
            if flag in self.numbers and not is_number and not _DECIMAL.fullmatch(str(value)):
                what = "a load's file" if isinstance(value, Signal) else repr(value)
                if isinstance(value, Signal) or "{" not in value:  # a placeholder of args
                    raise InputError(
                        f"{name} reads -{flag} as a number, but gets {what}. "
                        f'Give it a text as its default: getARGV("-{flag}", "")'
                    )
            if flag in self.integers and is_number and value % 1:
                raise InputError(
                    f"{name} reads -{flag} as an integer, since its default has no decimal point, "
                    f'but {flag} = {value}. Write the default as a real: getARGV("-{flag}", 1.0)'
                )
            if f"-{flag}" in self.targets and is_number:
                edits.check_fits(value, *self.targets[f"-{flag}"])
            if flag in self.flags or (not self.certain and f"-{flag}" in self.strings):
                continue
            hint = nearest(flag, self.flags)
            if self.certain:
                reads = ", ".join(f"-{read}" for read in sorted(self.flags)) or "no flag"
                raise InputError(
                    f"{name} never reads -{flag}.{hint} It reads {reads}. To give a variable a "
                    f'value in any script, write: set = {{ variable = "{{{flag}}}" }}'
                )
            warnings.warn(
                f'"-{flag}" is nowhere in {name}, so the script may never read it.{hint}',
                NirbWarning,
                stacklevel=2,
            )

    def locate(self, message: str) -> str:
        """A failure's message with the user's line numbers, and the line at which it stopped."""
        compiled = re.search(
            r"Error line number (\d{1,9}), in file (?: macro: \w+ in )?(.+), before", message
        )
        if not (stop := compiled or re.search(r"current line = (\d{1,9})", message)):
            return message
        number = int(stop[1])
        # At run time FreeFem++ gives no file, so each of the user's that has such a line is named.
        sources = [
            source
            for source in self.sources
            if (Path(source.name).name == Path(compiled[2]).name if compiled else source.own)
            and number <= source.text.count("\n") + 1
        ]
        places = []
        for source in sources:
            lines = os.fsdecode(self.originals[source.path]).split("\n")
            line = min(source.line(number), len(lines))
            text = "".join(filter(str.isprintable, lines[line - 1].strip()[:120]))
            places += [f"{source.path}, line {line}: {text}"] * bool(text or compiled)
        if len(sources) == 1:
            numbers = r"(line number :?|current line = )(\d{1,9})"
            message = re.sub(numbers, lambda n: f"{n[1]}{sources[0].line(int(n[2]))}", message)
        if compiled and Path(compiled[2]).name == RECORD_MACROS:
            places = ["the statements that record adds: check its time and its fields"]
        first, _, rest = message.partition("\n")
        return (
            "\n".join([first, "It stopped at " + "\n  or at ".join(places), rest])
            if places
            else message
        )


class _Includes:
    """Finds the files that a script includes as FreeFem++ does, and reads each once."""

    def __init__(self, script: Path, roots: Sequence[Path], libraries: Sequence[Path]) -> None:
        self.roots, self.libraries = roots, libraries
        self.originals: dict[Path, bytes] = {}
        self.read: dict[Path, Source] = {}
        self.main = self._source(Path(script.name), script, own=True)
        self.follow()

    def follow(self) -> None:
        """Walk the includes as the texts now are, in both branches of each `IFMACRO`."""
        self.sources, self.names, self.complete = [self.main], {self.main.name: self.main}, True
        for source in self.sources:
            for use in _SUM.finditer(_uncommented(source)):
                found = self.find(source, use["sum"][1:-1]) if use["include"] else None
                if found and found not in self.sources:
                    self.sources.append(found)

    def find(self, includer: Source, wanted: str) -> Source | None:
        if wanted == RECORD_MACROS:
            return self._source(IDP, IDP, own=False)
        # FreeFem++ looks beside the including file first.
        beside = Path(includer.name).parent / wanted, includer.path.parent / wanted
        local = [beside] * (includer.name in self.names)
        local += [(Path(wanted), root / wanted) for root in self.roots]
        shared = [(folder / wanted,) * 2 for folder in (includer.path.parent, *self.libraries)]
        found = next((pair for pair in local + shared if isfile(pair[1])), None)
        if found is None:
            self.complete = False
            return None
        source = self._source(*found, own=found in local and not found[0].is_absolute())
        if found in local:
            self.names[str(found[0])] = source
        return None if found[1].name == "getARGV.idp" else source

    def _source(self, name: Path, path: Path, *, own: bool) -> Source:
        if (real := path.resolve()) not in self.read:
            try:
                self.originals[path] = path.read_bytes()
            except OSError as error:
                raise InputError(f"cannot read {path}: {error.strerror}") from None
            self.read[real] = Source(str(name), path, os.fsdecode(self.originals[path]), own)
        return self.read[real]


def read_script(
    path: Path,
    values: Sequence[str],
    roots: Sequence[Path],
    libraries: Sequence[Path],
    changes: Mapping[str, Any],
) -> Script:
    """Read the script at `path` and all that it includes, and make the changes on those texts.

    `values` are the texts that it gets as arguments, and `changes` holds `replace`, `set` and
    `record`. Relative names are tried in each of `roots`, the study's folder last, and includes in
    `libraries` after that.
    """
    includes, slots = _Includes(path, roots, libraries), edits.Slots()
    targets: dict[str, tuple[str, str]] = {}
    is_left_behind = False
    if any(changes.values()):
        targets, is_left_behind = _edit(includes, changes, slots)
    else:
        # FreeFem++ is the judge of a script that runs as it is.
        with contextlib.suppress(InputError):
            targets = edits.integer_targets(Program(includes.main, includes.find))
    text = "\n".join(map(_uncommented, includes.sources))
    own = [source for source in includes.sources if source.own]
    made = verbose_edits(includes.main, own)
    if "movemesh" in text and not changes["record"]:
        made.append(edits.Edit(includes.main, 0, 0, "NewMacro nirbMoves 1 EndMacro "))
    edits.apply(made)
    ours = "\n".join(_uncommented(s) for s in includes.sources if s.name in includes.names)
    for n, (placeholder, _) in enumerate(slots.placeholders):
        if placeholder == "{study_dir}":
            ours = ours.replace(f"\0{n}\0", str(roots[-1]))
    files, folders = _named(ours, values, roots)
    files |= {name: source.path for name, source in includes.names.items()}
    reads = list(_GET.finditer(text))
    places = {*roots, *folders.values(), *(file.parent for file in files.values())}
    return Script(
        sources=includes.sources,
        originals=includes.originals,
        edited={name: s.text for name, s in includes.names.items() if s.lines},
        slots=slots,
        files={name: file for name, file in files.items() if isfile(file)},
        folders=folders,
        strings={string[1:-1] for string in re.findall(STRING, text)},
        flags={read[1] for read in reads if read[1]},
        numbers=set(_NUMERIC.findall(text)),
        integers={read[1] for read in reads if read[2]}
        - {read[1] for read in reads if not read[2]},
        targets=targets,
        certain=includes.complete and all(read[1] for read in reads) and not _OPAQUE.search(text),
        is_left_behind=is_left_behind,
        listings={place: _listing(place) for place in places},
    )


def _edit(
    includes: _Includes, changes: Mapping[str, Any], slots: edits.Slots
) -> tuple[dict[str, tuple[str, str]], bool]:
    """Make the changes, `replace` first; return the `integer_targets`, and `is_left_behind`."""
    main, is_left_behind = includes.main, False
    for source in (source for source in includes.sources if "\0" in source.text):
        raise InputError(f"{source.where(source.text.index(chr(0)))}: a script holds no NUL")
    users = [source for source in includes.sources if source.path != IDP]
    own = [source for source in users if source.own]
    edits.apply(edits.replace_edits(changes["replace"], own, slots))
    includes.follow()
    program = Program(main, includes.find)
    made = [edits.set_edit(program, name, value, slots) for name, value in changes["set"].items()]
    if any("nirbWhole" in edit.text for edit in made):
        made.insert(0, edits.Edit(main, 0, 0, edits.WHOLE))
    if changes["record"]:
        own = [source for source in includes.sources if source.own]
        recorder = Recorder(program, own, changes["record"], slots)
        made, is_left_behind = made + recorder.edits, recorder.is_left_behind
    edits.apply(made)
    for source in includes.sources:
        slots.note_strings(source)
    return edits.integer_targets(Program(main, includes.find)), is_left_behind


def _named(
    text: str, values: Sequence[str], roots: Sequence[Path]
) -> tuple[dict[str, Path], dict[str, Path]]:
    """The files, and the folders, that `values` or the strings in `text` may name."""
    # An include is followed, and so is known, unless a parameter chooses it.
    uses = [use for use in _SUM.finditer(text) if not use["include"] or "\0" in use["sum"]]
    patterns = [(_pattern(use), use) for use in uses]
    given = [glob.escape(value) for value in values]
    folders = {
        name: path
        for pattern in given + [pattern for pattern, _ in patterns]
        for folder in (pattern, pattern.rpartition("/")[0])
        if "*" not in folder
        for name, path in matches(folder, roots)
        if isdir(path)
    }
    files = {name: path for pattern in given for name, path in matches(pattern, roots)}
    for pattern, use in patterns:
        if use["output"] or not re.search(r"\w" if use["input"] else r"^[^*]+$|\.\w+$", pattern):
            continue
        # In `folder + "a.msh"`, the variable may hold any folder that is named.
        starts = [f"{glob.escape(name)}/" for name in folders if pattern[0] == "*"]
        for name, path in (found for at in ["", *starts] for found in matches(at + pattern, roots)):
            if use["input"] or "*" not in pattern or not name.endswith(_OUTPUTS):
                files[name] = path
    return files, folders


def _uncommented(source: Source) -> str:
    return _COMMENT.sub(lambda match: match[1] or " ", source.text)


def _listing(folder: Path) -> set[str]:
    return set(glob.glob("*", root_dir=folder, include_hidden=True))  # noqa: PTH207 - never raises


def matches(pattern: str, roots: Sequence[Path]) -> Iterator[tuple[str, Path]]:
    """The names that fit a glob, with their paths; for one name, the first root's comes last."""
    for root in reversed(roots) if "\0" not in pattern else ():
        for ending in _IMPLIED:
            for name in glob.glob(pattern + ending, root_dir=root):  # noqa: PTH207
                yield str(Path(name)), root / name


def _pattern(use: re.Match[str]) -> str:
    """A glob for the names that a sum may spell."""
    terms = re.findall(_TERM, use["sum"])
    pattern = "".join(glob.escape(term[1:-1]) if term[0] == '"' else "*" for term in terms)
    pattern = re.sub(rf"{SLOT}|\0", "*", pattern)
    return f"{pattern}.so" if use["plugin"] else pattern
