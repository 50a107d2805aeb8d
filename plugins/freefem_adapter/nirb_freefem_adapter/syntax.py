"""A FreeFem++ script as its compiler sees it: tokens, statements and declarations.

Includes and macros are expanded, and each token remembers where it is written. No library parses
this language, and FreeFem++ cannot print its own tree.
"""

import re
from collections import ChainMap, Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import attrs

from nirb_core import InputError

MAX_TOKENS = 500_000  # read while expanding: stops a macro or an include that calls itself
MAX_NESTING = 150  # of statements; keeps the parser within Python's recursion limit

STRING = r'"(?:[^"\\\n]|\\.)*+"'
COMMENT = r"//[^\n]*|/\*.*?(?:\*/|\Z)"
SLOT = r"\0(\d+)\0"  # stands for a placeholder, until a run fills it
_HEAD = r"\s+(?P<{0}name>[\w#]+)(?:\s*\((?P<{0}parameters>[\w\s,]*+)\))?"
_TOKEN = re.compile(
    rf"(?P<comment>{COMMENT})|(?P<string>{STRING}|\"[^\n]*)"
    # A macro ends at the first //, even one inside a string or another comment.
    rf"|(?P<macro>macro{_HEAD.format('macro')}(?P<macrobody>.*?)(?://[^\n]*|\Z))"
    rf"|(?P<new>NewMacro{_HEAD.format('new')}(?P<newbody>.*?)(?:\bEndMacro\b|\Z))"
    rf"|(?P<name>[A-Za-z]\w*)|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?i?|{SLOT})"
    r"|(?P<sign>\+\+|--|<<|>>|\.[*/]=?|[-+*/<>=!]=|\S)",
    re.DOTALL | re.ASCII,
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_CHANGES = {"=", "+=", "-=", "*=", "/=", "++", "--"}


@attrs.define(eq=False)
class Source:
    """The user's file `path`, which the script knows as `name`; only an `own` one is copied.

    Once `text` has gained or lost lines, `lines` holds the user's number for each.
    """

    name: str
    path: Path
    text: str
    own: bool
    lines: list[int] | None = None

    def line(self, number: int) -> int:
        """The user's number for a line of `text`."""
        return self.lines[min(max(number, 1), len(self.lines)) - 1] if self.lines else number

    def where(self, offset: int) -> str:
        number = self.text.count("\n", 0, offset) + 1
        return f"{self.name}, line {self.line(number)}"


class Token(NamedTuple):
    kind: str
    text: str
    source: Source
    start: int
    end: int

    @property
    def where(self) -> str:
        return self.source.where(self.start)


class Macro(NamedTuple):
    """`body` is one token that spans the text between the parameters and the end mark."""

    name: str
    parameters: list[str]
    body: Token
    tokens: list[Token]


@attrs.define(eq=False)
class Statement:
    """The tokens `first` to `last`. `kind` is the first one's text, or "function"."""

    kind: str
    first: int
    last: int
    parent: "Statement | None"
    children: list["Statement"] = attrs.Factory(list)

    @property
    def is_loop(self) -> bool:
        return self.kind in ("for", "while")

    def ancestors(self) -> Iterator["Statement"]:
        statement = self
        while statement.parent:
            yield (statement := statement.parent)


@attrs.frozen
class Declaration:
    """The name at token `index`, and `rest`: what follows it, such as `= 1` or `(Th, P1)`.

    In `Vh [u, v]`, `component` is (1, 2) for v. `type` ends in [] for an array.
    """

    type: str
    index: int
    rest: range
    scope: Statement
    component: tuple[int, int] = (0, 1)
    is_complex: bool = False


def lex(source: Source, start: int = 0, end: int | None = None) -> list[Token]:
    """The tokens as written, with comments. The definition of a macro is one token."""
    found = _TOKEN.finditer(source.text, start, len(source.text) if end is None else end)
    return [Token(match.lastgroup or "", match[0], source, *match.span()) for match in found]


def names_in(expression: str) -> list[str]:
    """The variables and functions that an expression names."""
    tokens = lex(Source("", Path(), expression, own=False))
    before = ["", *(token.text for token in tokens)]
    return [t.text for t, b in zip(tokens, before, strict=False) if t.kind == "name" and b != "."]


def _code(source: Source, start: int = 0, end: int | None = None) -> list[Token]:
    return [token for token in lex(source, start, end) if token.kind != "comment"]


class _Expansion:
    """FreeFem++'s preprocessor: `include`, `load`, macros and `IFMACRO`."""

    def __init__(self, main: Source, find: Callable[[Source, str], Source | None]) -> None:
        self.tokens: list[Token] = []
        self.macros: list[Macro] = []
        self.waiting, self.budget = _code(main)[::-1], MAX_TOKENS
        self.scopes: ChainMap[str, Macro] = ChainMap()
        while self.waiting:
            token = self.waiting.pop()
            following = self.waiting[-1] if self.waiting else token
            if token.kind in ("macro", "new"):
                self.define(token)
            elif token.text in ("include", "load") and following.kind == "string":
                self.waiting.pop()
                if token.text == "include" and (file := find(token.source, following.text[1:-1])):
                    self.spend(
                        1000 + len(file.text) // 20, token
                    )  # the work of finding and reading
                    self.push(_code(file), token)
            elif token.text == "IFMACRO":
                if not self.holds(self.arguments(token)):
                    self.skip(("ELSEIFMACRO", "ENDIFMACRO"))
            elif token.text == "ELSEIFMACRO":
                self.skip(("ENDIFMACRO",))
            elif token.kind == "name" and token.text in self.scopes:
                self.call(self.scopes[token.text], token)
            elif token.text != "ENDIFMACRO":
                self.emit(token)

    def emit(self, token: Token) -> None:
        self.tokens.append(token)
        if token.text == "{":
            if len(self.scopes.maps) > MAX_NESTING:
                raise InputError(f"{token.where}: more than {MAX_NESTING} blocks are nested")
            self.scopes = self.scopes.new_child()
        elif token.text == "}":
            self.scopes = self.scopes.parents

    def spend(self, count: int, cause: Token) -> None:
        self.budget -= count + 1
        if self.budget < 0:
            raise InputError(
                f"{cause.where}: macros and includes give more than {MAX_TOKENS:,} tokens. "
                "Does one call itself?"
            )

    def push(self, tokens: Sequence[Token], cause: Token) -> None:
        self.spend(len(tokens), cause)
        self.waiting += reversed(tokens)

    def define(self, token: Token) -> None:
        if match := _TOKEN.match(token.source.text, token.start, token.end):
            name, parameters, text = (match[token.kind + k] for k in ("name", "parameters", "body"))
            body = Token("body", text, token.source, *match.span(token.kind + "body"))
            self.spend(len(text) // 4, token)  # about its tokens, before the work of finding them
            tokens = _code(token.source, body.start, body.end)
            self.scopes[name] = Macro(name, re.findall(r"\w+", parameters or ""), body, tokens)
            self.macros.append(self.scopes[name])

    def arguments(self, caller: Token) -> list[list[Token]]:
        if not self.waiting or self.waiting.pop().text != "(":
            raise InputError(f"{caller.where}: {caller.text} lacks its arguments")
        arguments: list[list[Token]] = [[]]
        depth = 0
        while self.waiting:
            token = self.waiting.pop()
            depth += (token.text in _CLOSING) - (token.text in _CLOSING.values())
            if depth < 0:
                return arguments
            if token.text == "," and not depth:
                arguments.append([])
            else:
                arguments[-1].append(token)
        raise InputError(f"{caller.where}: the arguments of {caller.text} are not closed")

    def holds(self, condition: list[list[Token]]) -> bool:
        name, *value = ("".join(token.text for token in part) for part in condition)
        macro = self.scopes.get(name.removeprefix("!"))
        found = macro is not None and value in ([], ["".join(t.text for t in macro.tokens)])
        return found != name.startswith("!")

    def skip(self, ends: Sequence[str]) -> None:
        depth = 0
        while self.waiting:
            text = self.waiting.pop().text
            if text in ends and not depth:
                return
            depth += (text == "IFMACRO") - (text == "ENDIFMACRO")

    def call(self, macro: Macro, caller: Token) -> None:
        arguments = self.arguments(caller) if macro.parameters else []
        given = dict(zip(macro.parameters, arguments, strict=False))
        tokens: list[Token] = []
        for written in macro.tokens:
            self.spend(len(parts := given.get(written.text, [written])), caller)
            for token in parts:
                if len(tokens) > 1 and tokens[-1].text == "#":
                    text = tokens[-2].text + token.text
                    self.spend(len(text), caller)
                    tokens[-2:] = [tokens[-2]._replace(text=text)]
                else:
                    tokens.append(token)
        self.push(tokens, caller)


class Program:
    """The `tokens` of `main`, its `statements` in order from `top`, and its `declarations`.

    `find(includer, name)` gives an included file, or None to pass over it.
    """

    def __init__(self, main: Source, find: Callable[[Source, str], Source | None]) -> None:
        expansion = _Expansion(main, find)
        self.main, self.tokens, self.macros = main, expansion.tokens, expansion.macros
        self.words = [token.text for token in self.tokens] + [""] * 4  # to look past the end
        self.partner = self._brackets()
        self.declarations: dict[str, list[Declaration]] = {}
        self.mentions: dict[str, list[int]] = {}
        for i, token in enumerate(self.tokens):
            if token.kind == "name" and self.words[i - 1] != ".":
                self.mentions.setdefault(token.text, []).append(i)
        self._uses = Counter((token.source, token.start) for token in self.tokens)
        self.top = Statement("{", -1, len(self.tokens), None)
        self.statements: list[Statement] = []
        self._block(self.top, 0)

    def visible(self, name: str, at: int) -> Declaration | None:
        """What `name` means just before token `at`."""
        known = reversed(self.declarations.get(name, []))
        return next((d for d in known if d.index < at <= d.scope.last), None)

    def changes(self, name: str) -> list[int]:
        """The tokens at which a variable of this name is given a value, as a whole."""
        found = []
        for i in self.mentions.get(name, []):
            before, after = self.words[i - 1], self.words[i + 1]
            # In f(a, t = 1), t names an argument.
            assigned = after in _CHANGES and not (after == "=" and self._is_argument(i))
            if assigned or before in ("++", "--", ">>"):
                found.append(i)
        return found

    def statement_at(self, index: int) -> Statement:
        """The innermost statement that holds a token."""
        return next((s for s in reversed(self.statements) if s.first <= index <= s.last), self.top)

    def is_single(self, index: int) -> bool:
        """Whether the token's text is used only here, and so can be edited for this use."""
        inside = 0 <= index < len(self.tokens)
        return inside and self._uses[self.tokens[index].source, self.tokens[index].start] == 1

    def split(self, span: range, separator: str = ",") -> list[range]:
        """Cut at the separators that are in no bracket."""
        parts, start, i = [], span.start, span.start
        while i < span.stop:
            if self.words[i] == separator:
                parts.append(range(start, i))
                start = i + 1
            i = self.partner.get(i, i) + 1
        return [*parts, range(start, span.stop)]

    def inside(self, bracket: int) -> range:
        return range(bracket + 1, self.partner.get(bracket, bracket + 1))

    def text(self, span: range) -> str:
        return " ".join(self.words[span.start : span.stop])

    def _is_argument(self, index: int) -> bool:
        if self.words[index - 1] != ",":
            return False
        around = max((a for a, b in self.partner.items() if a < index < b), default=None)
        return around is not None and self.words[around] == "(" and self.words[around - 1] != "for"

    def _brackets(self) -> dict[int, int]:
        partner, opened = {}, []
        for i, word in enumerate(self.words):
            if word in _CLOSING:
                opened.append(i)
            elif word in _CLOSING.values():
                if not opened or _CLOSING[self.words[opened[-1]]] != word:
                    raise InputError(f"{self.tokens[i].where}: this {word} closes nothing")
                partner[opened.pop()] = i
        if opened:
            token = self.tokens[opened[-1]]
            raise InputError(f"{token.where}: this {token.text} is never closed")
        return partner

    def _block(self, block: Statement, depth: int) -> None:
        i = block.first + 1
        while i < block.last:
            i = self._statement(i, block, block.last, depth + 1).last + 1

    def _statement(self, i: int, parent: Statement, stop: int, depth: int) -> Statement:
        if i >= stop or depth > MAX_NESTING:
            fault = "a statement is missing" if i >= stop else "statements are nested too deeply"
            raise InputError(f"{self.tokens[i - 1].where}: {fault}")
        words = self.words
        statement = Statement(words[i], i, i, parent)
        parent.children.append(statement)
        self.statements.append(statement)

        def child(first: int) -> None:
            statement.last = self._statement(first, statement, stop, depth + 1).last

        if words[i] == "{":
            statement.last = self.partner[i]
            self._block(statement, depth)
        elif words[i] in ("for", "while", "if", "catch") and i + 1 in self.partner:
            if words[i : i + 2] == ["for", "("]:
                self._declare(self.split(self.inside(i + 1), ";")[0], statement)
            elif words[i] == "for":  # for [i, value : array]
                for part in self.split(self.split(self.inside(i + 1), ":")[0]):
                    self._add(Declaration("auto", part.start, range(0), statement))
            child(self.partner[i + 1] + 1)
            if words[i] == "if" and words[statement.last + 1] == "else":
                child(statement.last + 2)
        elif words[i] == "try":
            child(i + 1)
        else:
            end = i
            while end < stop and words[end] not in (";", "{"):
                end = self.partner.get(end, end) + 1
            if end < stop and words[end] == "{":  # a function, or a border
                statement.kind = "function"
                head = next((j for j in range(i, end) if words[j] == "("), end)
                for part in self.split(self.inside(head)) if head < end else ():
                    self._add(Declaration("auto", part.stop - 1, range(0), statement))
                self._add(Declaration("function", head - 1, range(head, end), parent))
                child(end)
            else:
                statement.last = min(end, stop - 1)
                self._declare(range(i, end), parent)
        return statement

    def _declare(self, span: range, scope: Statement) -> None:
        """Note what `span` declares: a type is any name that another name follows."""
        words, i = self.words, span.start + 1
        kind = words[span.start]
        if len(span) < 2 or not kind.isidentifier() or kind in ("return", "else"):
            return
        is_space = any(d.type == "fespace" for d in self.declarations.get(kind, [])[-1:])
        is_complex = words[i : i + 3] == ["<", "complex", ">"]
        i += 3 * (words[i] == "<" and words[i + 2] == ">")
        while words[i] == "[" and words[i + 1] in ("int", "string") and words[i + 2] != "(":
            kind, i = kind + "[]", self.partner[i] + 1
        if i >= span.stop or not (words[i].isidentifier() or (is_space and words[i] == "[")):
            return
        for part in filter(None, self.split(range(i, span.stop))):
            group = self.split(self.inside(part.start)) if words[part.start] == "[" else [part]
            rest = range(self.partner.get(part.start, part.start) + 1, part.stop)
            for n, name in enumerate(group):
                self._add(Declaration(kind, name.start, rest, scope, (n, len(group)), is_complex))

    def _add(self, declaration: Declaration) -> None:
        if (name := self.words[declaration.index]).isidentifier():
            self.declarations.setdefault(name, []).append(declaration)
