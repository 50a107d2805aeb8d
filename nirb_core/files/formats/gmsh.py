"""Gmsh's ASCII .msh, versions 2 and 4.1, with every step of its NodeData and ElementData."""

import io
import logging
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nirb_core.data.errors import InputError
from nirb_core.data.trajectory import Location
from nirb_core.files.formats.cells import GMSH_CELLS, GMSH_ORDERS, SHAPES
from nirb_core.files.guards import check_memory, reading
from nirb_core.files.steps.pieces import Array, Block, Grid, Grids, Key, Piece, Step, numbers


def gmsh_grid(version: int, nodes: bytes, elements: bytes) -> tuple[Grid, dict[Location, Array]]:
    """The grid in these two sections, and the tags of its points and cells."""
    node_tags, points = (_nodes_2 if version == 2 else _nodes_4)(numbers(nodes))
    tables = (_elements_2 if version == 2 else _elements_4)(numbers(elements, int))
    grid, cell_tags = _grid(node_tags, points, tables)
    return grid, {"point": node_tags, "cell": cell_tags}


def positions(known: Array, tags: Array) -> Array:
    """Where each tag stands in `known`: tags can have gaps, and any order."""
    order = np.argsort(known, kind="stable")
    rows: Array = order[np.searchsorted(known, tags, sorter=order).clip(max=len(known) - 1)]
    if (wrong := known[rows] != tags).any():
        raise InputError(f"it uses the tag {tags[wrong][0]}, which its mesh does not define")
    return rows


def _nodes_2(flat: Array) -> tuple[Array, Array]:
    table = flat[1:].reshape(int(flat[0]), 4)
    return table[:, 0].astype(np.int64), table[:, 1:]


def _nodes_4(flat: Array) -> tuple[Array, Array]:
    tags, points, position = [], [], 4
    for _ in range(int(flat[0])):
        dim, _, parametric, count = map(int, flat[position : position + 4])
        start, width = position + 4 + count, 3 + dim * parametric
        tags.append(flat[position + 4 : start])
        position = start + count * width
        points.append(flat[start:position].reshape(count, width)[:, :3])
    return np.concatenate(tags).astype(np.int64), np.concatenate(points)


def _elements_2(flat: Array) -> dict[str, Array]:
    """For each cell type, rows of the element's tag and its nodes' tags."""
    found: dict[str, list[tuple[int, int]]] = {}
    values, position = flat.data, 1
    for _ in range(values[0]):
        name, start = _cell_name(values[position + 1]), position + 3 + values[position + 2]
        found.setdefault(name, []).append((position, start))
        position = start + SHAPES[name][1]
    tables = {}
    for name, places in found.items():
        tags, starts = np.array(places).T
        tables[name] = flat[np.column_stack([tags, starts[:, None] + np.arange(SHAPES[name][1])])]
    return tables


def _elements_4(flat: Array) -> dict[str, Array]:
    found: dict[str, list[Array]] = {}
    position = 4
    for _ in range(int(flat[0])):
        name, count = _cell_name(int(flat[position + 2])), int(flat[position + 3])
        start, width = position + 4, 1 + SHAPES[name][1]
        position = start + count * width
        if count:
            found.setdefault(name, []).append(flat[start:position].reshape(count, width))
    return {name: np.concatenate(tables) for name, tables in found.items()}


def _cell_name(code: int) -> str:
    if code not in GMSH_CELLS:
        raise InputError(f"cells of Gmsh type {code} are not supported")
    return GMSH_CELLS[code]


def _grid(node_tags: Array, points: Array, elements: dict[str, Array]) -> tuple[Grid, Array]:
    blocks, count = [], 0
    for name, table in elements.items():
        nodes = positions(node_tags, table[:, 1:])[:, GMSH_ORDERS.get(name, slice(None))]
        # Version 2 repeats an element for each physical group that it is in.
        first = np.sort(np.unique(nodes, axis=0, return_index=True)[1])
        blocks.append(Block(name, SHAPES[name][0], nodes[first], count + first))
        count += len(table)
    return Grid(points, blocks, count), np.concatenate([t[:, 0] for t in elements.values()])


logger = logging.getLogger(__name__)

_DATA: dict[str, Location] = {"NodeData": "point", "ElementData": "cell"}
_OPENING = re.compile(rb"\s*\$(\w+)\s*?\n")


class _View(NamedTuple):
    """One field at one step, or a partition's share of it; `text` has a tag, then values, a row."""

    key: Key
    time: float
    number: int
    shape: tuple[int, int]
    text: bytes


def gmsh_steps(path: Path) -> list[Step]:
    with reading(path):
        version = _version(path)
        check_memory(path.stat().st_size)
        mesh: dict[str, bytes] = {}
        views, per_element_node = [], False
        for name, text in _sections(path.read_bytes()):
            if name in _DATA:
                views.append(_view(_DATA[name], text))
            elif name in ("Nodes", "Elements") and mesh.setdefault(name, text) != text:
                raise InputError("the mesh changes between steps")
            per_element_node |= name == "ElementNodeData"
        if per_element_node:
            logger.info("%s: ElementNodeData is left out", path)
        if not views or len(mesh) < 2:
            raise InputError(
                "it holds no mesh with NodeData or ElementData"
                + ": ElementNodeData is not supported" * per_element_node
            )
        grid, tags = gmsh_grid(version, mesh["Nodes"], mesh["Elements"])
    # Gmsh writes 0 where it was given no time, and some programs write 0 for every step number.
    timed = any(view.time for view in views) or not any(view.number for view in views)
    steps: dict[float, list[_View]] = {}
    for view in views:
        steps.setdefault(view.time if timed else view.number, []).append(view)
    return [
        Step(
            path,
            partial(_load, grid, tags, steps[label]),
            label if timed else None,
            None if timed else int(label),
        )
        for label in sorted(steps)
    ]


def _version(path: Path) -> int:
    with path.open("rb") as file:
        head = re.search(rb"\$MeshFormat\s+(\S+)\s+(\d)", file.read(4096))
    if not head:
        raise InputError("it is not a Gmsh file, or is truncated: it has no $MeshFormat")
    if head[2] != b"0":
        raise InputError("binary Gmsh files are not supported: save it with Mesh.Binary = 0")
    if not head[1].startswith((b"2", b"4.1")):
        raise InputError(f"Gmsh format {head[1].decode()} is not supported: save it as 4.1 or 2.2")
    return int(head[1][:1])


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while opening := _OPENING.match(data, position):
        closing = b"$End" + opening[1]
        if (end := data.find(closing, opening.end())) < 0:
            raise InputError(f"it is truncated: ${opening[1].decode()} has no end")
        yield opening[1].decode(), data[opening.end() : end]
        position = end + len(closing)
    if data[position:].strip():
        raise InputError(f"it is truncated or damaged at byte {position}")


def _view(location: Location, text: bytes) -> _View:
    stream = io.BytesIO(text)
    names, reals, integers = (
        [stream.readline().strip() for _ in range(min(int(stream.readline()), 99))]
        for _ in range(3)
    )
    name = names[0].decode(errors="replace").strip('"')
    number, components, count = map(int, integers[:3])
    time = float(reals[0]) if reals else 0.0
    return _View((location, name), time, number, (count, components), stream.read())


def _load(grid: Grid, tags: dict[Location, Array], views: list[_View], _: Grids) -> list[Piece]:
    data: dict[Key, Array] = {}
    for view in views:
        (count, components), known = view.shape, tags[view.key[0]]
        table = numbers(view.text).reshape(count, 1 + components)
        rows = positions(known, table[:, 0].astype(np.int64))
        values = data.setdefault(view.key, np.full((len(known), components), np.nan))
        earlier = values[rows]
        if np.isfinite(earlier).all() and not np.array_equal(earlier, table[:, 1:]):
            raise InputError(f"it holds {view.key[1]!r} twice at t = {view.time:g}")
        values[rows] = table[:, 1:]
    return [Piece(grid, data)]
