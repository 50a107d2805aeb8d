"""The names that a script gives to the labels of its boundary and to its regions."""

import re
from collections import Counter
from collections.abc import Iterator

from nirb_freefem_adapter.syntax import Program

BOUNDARY, CELLS = 0, 1  # what a number marks; see nirb.idp


def named_labels(program: Program, at: int, dimension: int) -> dict[tuple[str, int], str]:
    """For each name known before token `at`, and what it marks: the expression of its number."""
    names = {
        (name, kind): name
        for name, kind in _uses(program, dimension)
        if _is_constant(program, name, at)
    }
    borders = dict(_borders(program, at))
    shared = Counter(borders.values())
    for name, label in borders.items():
        is_known = label == name or label.isdigit() or _is_constant(program, label, at)
        # A label that several borders share marks more than any one of them.
        if is_known and shared[label] == 1:
            names.setdefault((name, BOUNDARY), label)
    return names


def _is_constant(program: Program, name: str, at: int) -> bool:
    variable = program.visible(name, at)
    return bool(variable and variable.type == "int" and len(program.changes(name)) == 1)


def _uses(program: Program, dimension: int) -> Iterator[tuple[str, int]]:
    """The words that stand where FreeFem++ expects a label, or a region's number."""
    words = program.words
    for i, word in enumerate(words):
        spans, kind = [], CELLS if word == "region" else BOUNDARY
        if word == "region" and words[i - 1] == ".":  # int core = Th(0, 0).region
            opening = next((a for a, b in program.partner.items() if b == i - 2), 3)
            yield words[opening - 3], CELLS
        elif word in ("label", "region") and words[i + 1] in ("=", "=="):
            spans = [range(i + 2, program.partner.get(i + 2, i + 2) + 1)]
        elif words[i + 1 : i + 2] == ["("] and (integral := re.fullmatch(r"on|int(\d)d", word)):
            spans = [span for span in program.split(program.inside(i + 1)) if len(span) == 1]
            kind = CELLS if integral[1] == str(dimension) else BOUNDARY
        for j in (j for span in spans for j in span):
            array = program.visible(words[j], j)
            members = array.rest if array and array.type == "int[]" else [j]
            yield from ((words[member], kind) for member in members)


def _borders(program: Program, at: int) -> Iterator[tuple[str, str]]:
    """Each border with its label. One that has none gets a number, for which its name stands."""
    words = program.words
    for border in (s for s in program.statements if words[s.first] == "border"):
        name, body = words[border.first + 1], range(border.first, border.last)
        hidden = (other := program.visible(name, at)) and other.index > border.last
        given = [i for i in body if words[i : i + 2] == ["label", "="]]
        if hidden or not border.parent or not border.last < at <= border.parent.last:
            continue
        if not given:
            yield name, name
        elif len(given) == 1 and words[given[0] + 3] == ";":
            yield name, words[given[0] + 2]
