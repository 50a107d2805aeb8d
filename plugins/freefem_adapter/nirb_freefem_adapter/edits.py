"""The keys `replace` and `set`: changes to nirb's copy of a script."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from nirb_core import InputError
from nirb_freefem_adapter.options import nearest
from nirb_freefem_adapter.syntax import SLOT, Declaration, Program, Source, Token, lex

_PLACEHOLDER = re.compile(r"\{\{[^\W\d][^\s{}]*\}\}|@?\{[^\W\d][\w.-]*(?::[^\s{}]*)?\}")
# For a value that only FreeFem++ can work out. 1e-9 forgives round-off, as in 0.3/0.1.
WHOLE = (
    "func int nirbWhole(real nirbReal, string nirbWhat) {"
    " if (abs(nirbReal - rint(nirbReal)) > 1e-9*abs(nirbReal)) {"
    ' cout << nirbWhat << " is an int, and FreeFem++ would truncate " << nirbReal << endl;'
    " exit(1); } return lrint(nirbReal); } "
)


class Edit(NamedTuple):
    source: Source
    start: int
    end: int
    text: str


def listed(places: Iterable[str]) -> str:
    unique = list(dict.fromkeys(places))
    return "; ".join(unique[:8]) + "; ..." * (len(unique) > 8)


class Slots:
    """The placeholders in the new texts. Marks stand for them, so one parse serves all runs."""

    def __init__(self) -> None:
        self.placeholders: list[tuple[str, str]] = []  # each with the key that holds it
        self.quoted: set[int] = set()

    def mark(self, text: str, key: str) -> str:
        def slot(match: re.Match[str]) -> str:
            if match[0].startswith("{{"):
                return match[0][1:-1]
            self.placeholders.append((match[0].removeprefix("@"), key))
            return f"\0{len(self.placeholders) - 1}\0"

        return _PLACEHOLDER.sub(slot, text)

    def note_strings(self, source: Source) -> None:
        tokens = lex(source)
        for token in tokens[:]:
            tokens += lex(source, token.start + 1, token.end) * (token.kind in ("macro", "new"))
        strings = "".join(token.text for token in tokens if token.kind == "string")
        self.quoted |= set(map(int, re.findall(SLOT, strings)))

    def literals(self, fill: Callable[[str, str], str], loads: Sequence[str]) -> list[str]:
        """Each slot's value as FreeFem++ must see it, where 1/2 is 0 and -2^2 is -4."""
        literals = []
        for n, (placeholder, key) in enumerate(self.placeholders):
            text = fill(placeholder, key)
            if n in self.quoted:
                text = _quoted(text)[1:-1]
            elif placeholder in loads:
                text = _quoted(text)
            elif placeholder != "{study_dir}":
                text = text.strip()
                text += "." * (text.lstrip("+-").isdigit() and not placeholder.endswith("d}"))
                text = f"({text})" if text.startswith(("+", "-")) else text
            literals.append(text)
        return literals


def find_once(text: str, sources: Sequence[Source], key: str, *, comments: bool = False) -> Token:
    """The one place of `text`: in code, or else in a string, or else, if allowed, in a comment."""
    pattern = re.compile(r"\r?\n".join(map(re.escape, text.replace("\r\n", "\n").split("\n"))))
    found: dict[str, list[Token]] = {"code": [], "string": [], "comment": []}
    for source in sources:
        inert = iter([token for token in lex(source) if token.kind in found])
        around = next(inert, None)
        for match in pattern.finditer(source.text):
            while around and around.end <= match.start():
                around = next(inert, None)
            within = around and around.start <= match.start() and match.end() <= around.end
            kind = around.kind if around and within else "code"
            found[kind].append(Token(kind, text, source, *match.span()))
    places = found["code"] or found["string"] or found["comment"]
    if not places:
        lines = {
            line.strip(): f"{source.name}, line {source.line(n)}"
            for source in sources
            for n, line in enumerate(source.text.split("\n"), 1)
            if line.strip()
        }
        words = set(re.findall(r"\w+", text))
        best = max(lines, key=lambda line: len(words & set(re.findall(r"\w+", line))), default="")
        hint = (
            f" The nearest is {lines[best]}: {best[:120]!r}"
            if words & set(re.findall(r"\w+", best))
            else ""
        )
        raise InputError(f"{key}: {text!r} is not in {sources[0].name} or its includes.{hint}")
    where = listed(place.where for place in places[:20])
    if places[0].kind == "comment" and not comments:
        raise InputError(f"{key}: {text!r} is only in a comment ({where})")
    if len(places) > 1:
        raise InputError(
            f"{key}: {text!r} occurs {len(places)} times ({where}). Lengthen it until it is unique"
        )
    return places[0]


def replace_edits(table: Mapping[str, str], sources: Sequence[Source], slots: Slots) -> list[Edit]:
    """All old texts are looked for in the user's files, so their order does not matter."""
    places = {old: find_once(old, sources, "replace") for old in table}
    return [
        Edit(place.source, place.start, place.end, slots.mark(table[old], f"replace {old!r}"))
        for old, place in places.items()
    ]


def apply(edits: Sequence[Edit]) -> None:
    """Change the sources' texts, and keep track of the user's line numbers."""
    for source in dict.fromkeys(edit.source for edit in edits):
        own = sorted((e for e in edits if e.source is source), key=lambda e: (e.start, e.end))
        if not source.own:
            raise InputError(
                f"{source.where(own[0].start)} would have to change, but nirb edits only the files "
                "that it copies: include this one by a path relative to the script"
            )
        text, lines, limit = source.text, source.lines, len(source.text)
        lines = lines or list(range(1, text.count("\n") + 2))
        for _, start, end, new in reversed(own):
            if end > limit:
                raise InputError(f"{source.where(start)}: two edits overlap")
            first, gone = text.count("\n", 0, start), text.count("\n", start, end)
            old = lines[first : first + gone + 1]
            kept = [old[min(n, gone)] for n in range(new.count("\n") + 1)]
            lines = [*lines[:first], *kept, *lines[first + gone + 1 :]]
            text, limit = text[:start] + new + text[end:], start
        source.text, source.lines = text, lines


def set_edit(program: Program, name: str, value: Any, slots: Slots) -> Edit:
    """Give the variable `name`, or a macro without arguments, another value."""
    key = f"set.{name}"
    known = [d for d in program.declarations.get(name, []) if d.type not in ("auto", "function")]
    # A loop's counter of the same name is not what is meant.
    known = [d for d in known if d.scope.kind != "for"] or known
    macros = [macro for macro in program.macros if macro.name == name and not macro.parameters]
    places = [program.tokens[d.index].where for d in known] + [m.body.where for m in macros]
    if not places:
        hint = nearest(name, [*program.declarations, *(macro.name for macro in program.macros)])
        raise InputError(f"{key}: {program.main.name} declares no variable {name!r}.{hint}")
    if len(places) > 1:
        raise InputError(
            f"{key}: {name!r} is declared {len(places)} times ({listed(places)}). "
            "Use replace for the one that you mean"
        )
    if macros:
        body = macros[0].body
        return Edit(body.source, body.start, body.end, f" {_literal(value, '', slots, key)} ")
    (declaration,) = known
    _check_kept(program, name, declaration)
    text = _literal(value, declaration.type, slots, key)
    if declaration.type in ("int", "bool", "int[]"):
        text = _whole(text, value, declaration.type, f"{name} ({places[0]})")
    return _initialiser(program, declaration, text, f"{key}: {places[0]}")


def _literal(value: Any, kind: str, slots: Slots, key: str) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(_literal(x, kind.removesuffix('[]'), slots, key) for x in value)}]"
    if kind == "string":
        return _quoted(slots.mark(str(value), key))
    if isinstance(value, str):
        return slots.mark(value, key)
    text = repr(int(value) if isinstance(value, bool) else value)
    # A real is written as one, since FreeFem++'s integers overflow; a macro is pasted as text.
    return text + "." * (kind == "real" and isinstance(value, int)) if value >= 0 else f"({text})"


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n") + '"'


def _whole(text: str, value: Any, kind: str, what: str) -> str:
    """Refuse a number that the variable cannot hold; have FreeFem++ check an expression."""
    for item in value if isinstance(value, list | tuple) else [value]:
        if not isinstance(item, str):
            check_fits(item, kind, what)
    if kind == "int" and isinstance(value, str) and not re.fullmatch(SLOT, text.strip()):
        return f"nirbWhole({text}, {_quoted(what)})"
    return text


def check_fits(value: float, kind: str, what: str) -> None:
    if kind == "bool" and value not in (0, 1):
        raise InputError(f"{what} is a bool, and cannot hold {value}")
    if value % 1 or abs(value) >= 2**63:
        raise InputError(
            f"{what} is an int, so FreeFem++ would truncate {value}. "
            "Give it whole numbers, or declare it real"
        )


def _check_kept(program: Program, name: str, declaration: Declaration) -> None:
    """Refuse a value that the script overwrites before any use."""
    later = [i for i in program.mentions[name] if i > declaration.index]
    if not later or program.words[later[0] + 1] != "=":
        return
    statement = program.statement_at(later[0])
    always = statement.first == later[0] and statement.parent is declaration.scope
    if always and not (later[1:] and later[1] <= statement.last):
        raise InputError(
            f"set.{name} would have no effect: {program.tokens[later[0]].where} gives {name} "
            "another value before it is used. Use replace on that line"
        )


def _initialiser(program: Program, declaration: Declaration, text: str, where: str) -> Edit:
    rest, tokens = declaration.rest, program.tokens
    if declaration.component[1] > 1:
        raise InputError(f"{where} declares it as a part of a vector: use replace")
    sign = next((i for i in rest if program.words[i] == "="), None)
    if sign is not None and len(program.split(rest, "=")) == 1:  # a named argument
        sign = None
    if sign is None and rest and not declaration.type.endswith("[]"):
        raise InputError(f"{where} declares it with arguments, not with a value: use replace")

    def editable(a: int, b: int) -> bool:
        """Whether nothing but the tokens from a to b, or calls that give them, is written there."""
        if not (a <= b and program.is_single(a) and program.is_single(b)):
            return False
        first, last = tokens[a], tokens[b]
        bodies = [m.body for m in program.macros if m.body.source is first.source]
        apart = any(
            (m.start <= first.start < m.end) != (m.start <= last.start < m.end) for m in bodies
        )
        return first.source is last.source and first.start <= last.start and not apart

    if sign is None or declaration.type.endswith("[]"):  # an array takes its new value's size
        before, text = declaration.index, f" = {text}"
    else:
        before = sign
    if editable(before, rest.stop):
        return Edit(tokens[before].source, tokens[before].end, tokens[rest.stop].start, f" {text}")
    if before == sign and editable(sign + 1, rest.stop - 1):  # a macro's argument
        first, last = tokens[sign + 1], tokens[rest.stop - 1]
        return Edit(first.source, first.start, last.end, text)
    raise InputError(f"{where} declares it in text that is used several times: use replace")


def integer_targets(program: Program) -> dict[str, tuple[str, str]]:
    """For a flag (-k) or a slot that an int or a bool takes as it is: that type, and the variable.

    A value that is computed first, as in `int n = T/dt`, is the script's own rounding.
    """
    targets: dict[str, tuple[str, str]] = {}
    holds: dict[int, str] = {}  # a real variable's declaration → the flag or slot that is its value
    words = program.words
    for i in (i for i, word in enumerate(words) if word == "=" and i):
        start, variable = i + 1, program.visible(words[i - 1], i)
        if variable is None or words[i - 2] == "." or start >= len(program.tokens):
            continue
        end = program.partner.get(start + 1, start) if words[start] == "getARGV" else start
        if words[start] == "[":
            end, origins = program.partner[start], [words[j] for j in program.inside(start)]
        elif words[start] == "getARGV":
            origins = [words[start + 2][1:-1]]
        else:
            other = program.visible(words[start], start)
            origins = [holds.get(other.index, "") if other else words[start]]
        if words[end + 1] not in (",", ";"):
            continue
        if variable.type == "real" and variable.index == i - 1 and origins:
            holds[variable.index] = origins[0]
        elif variable.type in ("int", "bool", "int[]"):
            for origin in (o for o in origins if o[:1] in ("-", "\0") and len(o) > 1):
                # A flag that becomes a bool is a switch, for which any number may stand.
                if variable.type != "bool" or origin[0] != "-":
                    what = f"{words[i - 1]} ({program.tokens[i - 1].where})"
                    targets[origin] = variable.type, what
    return targets
