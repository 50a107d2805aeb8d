"""A deck's cards, and the mesh and the sets that they define."""

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

from nirb_core import InputError

_CARD = re.compile(r"^[ \t]*\*(?!\*)(.*)$", re.M)
_BLANKS = str.maketrans("", "", " \t\r")
_SOLID = re.compile(r"(?:D?C|F)3D(\d+)")
_NODES = re.compile(r"(?:CPS|CPE|CAX|M3D|S|B[23]|T[23]D)(\d)")
_EXTENDING = ("CYCLICSYMMETRYMODEL", "PRE-TENSIONSECTION")  # copy sectors, or split nodes


class Card(NamedTuple):
    """In capitals and without blanks, as CalculiX reads it: `*EL FILE` has the `name` ELFILE."""

    name: str
    options: dict[str, str]
    body: str

    def rows(self) -> Iterator[list[str]]:
        for line in self.body.translate(_BLANKS).upper().split("\n"):
            if line and not line.startswith("**"):
                yield line.rstrip(",").split(",")


def cards(text: str) -> Iterator[Card]:
    parts = _CARD.split(text)
    for head, body in zip(parts[1::2], parts[2::2], strict=True):
        name, *options = head.translate(_BLANKS).upper().split(",")
        yield Card(
            name, {key: value for key, _, value in (o.partition("=") for o in options)}, body
        )


class Element(NamedTuple):
    type: str
    nodes: list[int]


class Definition:
    """The mesh of a deck and its sets, all by the deck's own numbers and names.

    A surface lists elements, each with the label of a face, such as S3. `layers` counts those of
    each composite shell, and `thickness` is the least size of a shell's or a beam's section.
    If it `is_extended`, the result may hold elements and nodes that CalculiX has added.
    """

    def __init__(self, text: str) -> None:
        self.nodes: dict[int, list[float]] = {}
        self.elements: dict[int, Element] = {}
        self.node_sets: dict[str, list[int]] = {}
        self.element_sets: dict[str, list[int]] = {}
        self.surfaces: dict[str, list[tuple[int, str]]] = {}
        self.node_surfaces: dict[str, list[int]] = {}
        self.layers: dict[int, int] = {}
        self.thickness: dict[int, float] = {}
        # CalculiX reads the cards in this order, wherever they stand.
        readers = {
            "NODE": self._nodes,
            "ELEMENT": self._elements,
            "NSET": self._set,
            "ELSET": self._set,
            "SURFACE": self._surface,
            "SHELLSECTION": self._section,
            "MEMBRANESECTION": self._section,
            "BEAMSECTION": self._section,
        }
        deck = list(cards(text))
        self.is_extended = any(card.name in _EXTENDING for card in deck)
        known = [card for card in deck if card.name in readers]
        for card in sorted(known, key=lambda card: list(readers).index(card.name)):
            try:
                readers[card.name](card)
            except (ValueError, KeyError, IndexError, OverflowError) as error:
                raise InputError(f"a card *{card.name} is not understood ({error})") from error

    def _nodes(self, card: Card) -> None:
        new = {int(row[0]): [*map(_real, row[1:4]), 0.0, 0.0, 0.0][:3] for row in card.rows()}
        self.nodes |= new
        if name := card.options.get("NSET"):
            self.node_sets.setdefault(name, []).extend(new)

    def _elements(self, card: Card) -> None:
        kind, new, rows = card.options["TYPE"], {}, card.rows()
        solid, other = _SOLID.match(kind), _NODES.match(kind)
        # A beam's name gives its degree. Any other type has all its nodes on one line.
        count = int(solid[1]) if solid else int(other[1]) + (kind[0] == "B") if other else 0
        for row in rows:
            while len(row) <= count and (more := next(rows, None)):
                row = row[:16] + more  # CalculiX reads 16 entries of a line
            new[int(row[0])] = Element(kind, [int(n or 0) for n in row[1:][: count or None]])
        self.elements |= new
        if name := card.options.get("ELSET"):
            self.element_sets.setdefault(name, []).extend(new)

    def _set(self, card: Card) -> None:
        of_nodes = card.name == "NSET"
        sets, defined = (
            (self.node_sets, self.nodes) if of_nodes else (self.element_sets, self.elements)
        )
        members = dict.fromkeys(sets.setdefault(card.options[card.name], []))
        for row in card.rows():
            if any(option.startswith("GENERATE") for option in card.options):
                span = range(int(row[0]), int(row[1]) + 1, int([*row, ""][2] or 1))
                is_short = len(span) < len(defined)
                members |= dict.fromkeys(span if is_short else (n for n in defined if n in span))
            else:
                members |= dict.fromkeys(n for entry in row for n in _members(entry, sets))
        sets[card.options[card.name]] = list(members)

    def _surface(self, card: Card) -> None:
        name = card.options["NAME"]
        for row in card.rows():
            if card.options.get("TYPE", "").startswith("NODE"):
                self.node_surfaces.setdefault(name, []).extend(_members(row[0], self.node_sets))
            else:
                faces = [(n, row[1]) for n in _members(row[0], self.element_sets)]
                self.surfaces.setdefault(name, []).extend(faces)

    def _section(self, card: Card) -> None:
        rows, members = list(card.rows()), self.element_sets[card.options["ELSET"]]
        if "COMPOSITE" in card.options:
            self.layers |= dict.fromkeys(members, len(rows))
        if rows:
            sizes = rows[0][:2] if card.name == "BEAMSECTION" else [row[0] for row in rows]
            self.thickness |= dict.fromkeys(members, min(map(_real, sizes)))


@functools.lru_cache(maxsize=1)  # a run needs it before it starts, and again for its result
def definition(text: str) -> Definition:
    return Definition(text)


def _members(entry: str, sets: dict[str, list[int]]) -> list[int]:
    return [int(entry)] if entry.lstrip("+").isdigit() else sets[entry] if entry else []


def _real(text: str) -> float:
    """Fortran's syntax, in which 1.5D3 and 1.5+3 are 1.5E3."""
    try:
        return float(text[:20] or 0)
    except ValueError:
        return float(re.sub(r"D|(?<=[\d.])(?=[-+])", "E", text[:20]))
