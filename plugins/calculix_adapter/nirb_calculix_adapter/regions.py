"""A deck's node sets, element sets and surfaces, as regions of the mesh in its .frd file.

In that file, shells, beams and plane elements are expanded to solids. These keep the element's
number, but their nodes are new.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from nirb_calculix_adapter.blocks import Array
from nirb_calculix_adapter.cards import Definition, Element
from nirb_core import InputError, Mesh, Region

# The corners of the faces S1, S2, ..., from the manual of CalculiX under *SURFACE. They are
# ordered so that the right-hand normal leaves the element, as in *SECTION PRINT.
_FACES = {
    "hexahedron": ["3210", "5674", "1540", "2651", "3762", "0473"],
    "wedge": ["210", "345", "0143", "1254", "2035"],
    "tetra": ["210", "130", "231", "032"],
    # Under OUTPUT=2D, each side of a shell or a beam is the cell itself.
    "quad": ["", "", "01", "12", "23", "30"],
    "line": [""] * 6,
    "triangle": ["", "", "01", "12", "20"],
}
_SIDES = {"SNEG": 1, "SPOS": 2, "SN": 1, "SP": 2}
_PLANE = ("CPS", "CPE", "CAX")  # these number their edges from S1, and shells from S3


class _Cell(NamedTuple):
    number: int
    type: str
    points: list[int]


def regions_of(
    deck: Definition, mesh: Mesh, nodes: Array, elements: Mapping[str, Array], written: Array
) -> dict[str, Region]:
    """`nodes` and `elements` hold the file's numbers for the points and for each type's cells.

    `written` numbers all elements of the file, of which the mesh may have only a part.
    """
    layers = _layers(deck, written)
    cells: dict[int, list[_Cell]] = {}
    for shape, numbers in elements.items():
        rows = numbers.tolist(), mesh.cell_numbers[shape].tolist(), mesh.cells[shape].tolist()
        for number, index, points in zip(*rows, strict=True):
            cells.setdefault(layers.get(number, number), []).append(_Cell(index, shape, points))
    if (unknown := cells.keys() - deck.elements.keys()) and not deck.is_extended:
        raise InputError(f"it lacks the result's element {min(unknown)}")
    cells = {number: parts for number, parts in cells.items() if number not in unknown}
    origins = _origins(deck, cells, nodes)

    parts: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for name, members in (deck.node_surfaces | deck.node_sets).items():
        parts[name]["points"] += np.flatnonzero(np.isin(origins, members)).tolist()
    for name, members in deck.element_sets.items():
        parts[name]["cells"] += [cell.number for n in members for cell in cells.get(n, [])]
    for name, faces in deck.surfaces.items():
        for cell, corners in _faces(faces, deck, cells):
            if corners:
                parts[name]["faces"].append(corners)
            elif name not in deck.element_sets:
                parts[name]["cells"].append(cell.number)
    held = {name: {key: x for key, x in found.items() if x} for name, found in parts.items()}
    return {name: Region(**found) for name, found in held.items() if found}


def _layers(deck: Definition, written: Array) -> dict[int, int]:
    """Each layer's number → its composite shell's. Layers follow the deck's last element."""
    shells = [n for n in sorted(deck.layers.keys() - set(written.tolist())) if n in deck.elements]
    owners = [n for n in shells for _ in range(deck.layers[n])]
    new = sorted(set(written.tolist()) - deck.elements.keys())
    return dict(zip(new, owners, strict=True)) if len(new) == len(owners) else {}


def _origins(deck: Definition, cells: Mapping[int, list[_Cell]], nodes: Array) -> Array:
    """For each point, the deck's node that it is, or that it was expanded from."""
    origins = nodes.copy()
    for number, parts in cells.items():
        element = deck.elements[number]
        for _, _, points in parts:
            if len(points) > len(element.nodes):
                origins[points] = _expanded(element, len(points))
            elif deck.is_extended and len(points) > 3:
                origins[points] = element.nodes[: len(points)]
            elif not set(origins[points].tolist()) <= set(element.nodes):
                raise InputError(f"its element {number} has other nodes than in the result")
    return origins


def _expanded(element: Element, count: int) -> list[int]:
    """The node behind each of the solid's `count` nodes, in meshio's order."""
    nodes = element.nodes
    if element.type.startswith(("B", "T")):
        ends = [nodes[0], nodes[-1], nodes[-1], nodes[0]]
        corners, middles = ends, [nodes[1], nodes[-1], nodes[1], nodes[0]]
    else:
        n = 3 if len(nodes) % 3 == 0 else 4
        corners, middles = nodes[:n], nodes[n:]
    if len(origins := (2 * corners + 2 * middles + corners)[:count]) < count:
        raise InputError(f"its elements of type {element.type} are not those of the result")
    return origins


def _faces(
    members: Iterable[tuple[int, str]], deck: Definition, cells: Mapping[int, list[_Cell]]
) -> Iterator[tuple[_Cell, list[int]]]:
    """Each face's cell and its corners. There are none where the face is the cell itself."""
    for number, label in dict.fromkeys(members):
        if not (layers := cells.get(number)):
            continue
        if not (face := _SIDES.get(label)):
            if not re.match("S[1-6]", label):
                raise InputError(f"a surface has the face {label}")
            shift = 2 * deck.elements[number].type.startswith(_PLANE)
            face = (int(label[1]) + shift - 1) % 6 + 1
        for cell in {1: layers[:1], 2: layers[-1:]}.get(face, layers):
            for corners in _FACES.get(cell.type.rstrip("0123456789"), [])[face - 1 : face]:
                yield cell, [cell.points[int(corner)] for corner in corners]
