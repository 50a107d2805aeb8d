"""The grammar of outputs, by recursive descent. Nothing in a text is ever run as code.

sum     = product (("+" | "-") product)*
product = signed (("*" | "/") signed)*
signed  = ("+" | "-") signed | indexed ("**" signed)?
indexed = atom ("[" sum "]")*
atom    = NUMBER | 'TEXT' | NAME | NAME "(" sum ("," sum)* ")" | "(" sum ")" | "|" sum "|"
"""

import re
from typing import NamedTuple, NoReturn

from nirb_core.data.errors import InputError

# Far above any output that a person writes, and far below Python's limit of recursion.
MAX_LENGTH = 2000
MAX_TOKENS = 300
MAX_DEPTH = 30

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    | (?P<name>[^\W\d][\w.]*) | (?P<text>'[^']*'|"[^"]*")
    | (?P<sign>\*\*|[-+*/(),|\[\]]) | (?P<other>\w[\w.]*|\S)""",
    re.VERBOSE,
)
_HINTS = {
    "^": "write ** for a power",
    "'": "this quote is never closed",
    '"': "this quote is never closed",
    "@": "inside an expression, write at(FIELD, X, Y)",
}


class Syntax(NamedTuple):
    """A "number", "name", "text", "call" or "operator", whose `word` is at `place` in the text."""

    kind: str
    word: str
    place: int
    arguments: tuple["Syntax", ...] = ()


def refuse(text: str, place: int, cause: str, kind: type[InputError] = InputError) -> NoReturn:
    """Raise an error that shows the text, with a mark under the character `place`."""
    start = max(place - 60, 0)
    line = "".join(c if c.isprintable() else " " for c in text[start : place + 40])
    mark = " " * (place - start) + "^"
    raise kind(f"{cause.removesuffix('.')}. At character {place + 1}:\n  {line}\n  {mark}")


def parse(text: str) -> Syntax:
    if len(text) > MAX_LENGTH:
        refuse(text, MAX_LENGTH, f"an output may have at most {MAX_LENGTH} characters")
    return _Parser(text).whole()


class _Parser:
    def __init__(self, text: str) -> None:
        tokens = [Syntax(str(m.lastgroup), m[0], m.start()) for m in _TOKEN.finditer(text)]
        if len(tokens) > MAX_TOKENS:
            limit = f"an output may have at most {MAX_TOKENS} names, numbers and signs"
            refuse(text, tokens[MAX_TOKENS].place, limit)
        self._text, self._depth = text, 0
        self._tokens = [Syntax("end", "", len(text)), *reversed(tokens)]

    def whole(self) -> Syntax:
        tree = self._sum()
        if self._tokens[-1].kind != "end":
            self._unexpected("an operator, or the end")
        return tree

    def _sum(self) -> Syntax:
        tree = self._product()
        while sign := self._take("+", "-"):
            tree = Syntax("operator", sign.word, sign.place, (tree, self._product()))
        return tree

    def _product(self) -> Syntax:
        tree = self._signed()
        while sign := self._take("*", "/"):
            tree = Syntax("operator", sign.word, sign.place, (tree, self._signed()))
        return tree

    def _signed(self) -> Syntax:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            limit = f"an output may be nested at most {MAX_DEPTH} deep"
            refuse(self._text, self._tokens[-1].place, limit)
        if sign := self._take("+", "-"):
            tree = self._signed()
            if sign.word == "-":
                tree = Syntax("operator", "negative", sign.place, (tree,))
        else:
            tree = self._atom()
            while bracket := self._take("["):
                tree = Syntax("operator", "index", bracket.place, (tree, self._closed("]")))
            if sign := self._take("**"):
                tree = Syntax("operator", "**", sign.place, (tree, self._signed()))
        self._depth -= 1
        return tree

    def _atom(self) -> Syntax:
        if self._take("("):
            return self._closed(")")
        if bar := self._take("|"):
            return Syntax("call", "norm", bar.place, (self._closed("|"),))
        if self._tokens[-1].kind not in ("number", "name", "text"):
            self._unexpected("a number, a name or '('")
        token = self._tokens.pop()
        if token.kind == "text":
            return token._replace(word=token.word[1:-1])
        if token.kind == "number" or not self._take("("):
            return token
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        if not self._take(")"):
            self._unexpected("',' or ')'")
        return Syntax("call", token.word, token.place, tuple(arguments))

    def _closed(self, end: str) -> Syntax:
        tree = self._sum()
        if not self._take(end):
            self._unexpected(repr(end))
        return tree

    def _take(self, *signs: str) -> Syntax | None:
        return self._tokens.pop() if self._tokens[-1].word in signs else None

    def _unexpected(self, wanted: str) -> NoReturn:
        token = self._tokens[-1]
        found = "the end" if token.kind == "end" else repr(token.word[:30])
        refuse(self._text, token.place, _HINTS.get(token.word, f"expected {wanted}, not {found}"))
