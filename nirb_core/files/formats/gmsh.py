"""Gmsh's .msh, versions 2 and 4.1, as text or binary, with every step of its views.

meshio keeps only the last step, and skips ElementNodeData, in which GetDP writes.
"""

import io
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from nirb_core.data.errors import InputError
from nirb_core.files.formats.cells import SHAPES
from nirb_core.files.formats.views import OffMesh, View, at_points, view_steps
from nirb_core.files.guards import check_memory, reading
from nirb_core.files.steps.pieces import Array, Block, Grid, Group, Step, numbers

_CELLS = dict(
    enumerate(
        (
            *("line", "triangle", "quad", "tetra", "hexahedron", "wedge", "pyramid"),
            *("line3", "triangle6", "quad9", "tetra10", "hexahedron27", "wedge18", "pyramid14"),
            *("vertex", "quad8", "hexahedron20", "wedge15", "pyramid13"),
        ),
        start=1,
    )
) | {
    **{26: "line4", 27: "line5", 28: "line6", 21: "triangle10", 23: "triangle15", 25: "triangle21"},
    **{36: "quad16", 37: "quad25", 38: "quad36", 29: "tetra20", 30: "tetra35", 31: "tetra56"},
    **{90: "wedge40", 91: "wedge75", 106: "wedge126"},
    **{92: "hexahedron64", 93: "hexahedron125", 94: "hexahedron216"},
}
_HEXAHEDRON = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
_WEDGE = [*range(7), 9, 7, 12, 14, 13, 8, 10, 11, 15, 17, 16]
_PYRAMID = [*range(6), 8, 10, 6, 7, 9, 11, 12, 13]
# For each of our nodes, its place in Gmsh's list.
_ORDERS = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron20": _HEXAHEDRON[:20],
    "hexahedron27": _HEXAHEDRON,
    "wedge15": _WEDGE[:15],
    "wedge18": _WEDGE,
    "pyramid13": _PYRAMID[:13],
    "pyramid14": _PYRAMID,
}
_MESH_SECTIONS = (
    *("Nodes", "ParametricNodes", "Elements"),
    *("PhysicalNames", "Entities", "PartitionedEntities"),
)
_DIMENSIONS = ("point", "curve", "surface", "volume")
_OPENING = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_ROUND_OFF = 1e-12  # of a field's size, between the nodes of one cell


class NodalView(NamedTuple):
    """A view with values at each cell's own nodes.

    `read()` gives parts: cell rows, nodes `(cells, n)` and values `(cells, n, components)`.
    """

    grid: Grid
    name: str
    time: float | None
    number: int
    read: Callable[[], list[tuple[Array, Array, Array]]]


def gmsh_steps(path: Path, fields: list[str] | None = None) -> list[Step]:
    with reading(path):
        form = _form(path)
        check_memory(path.stat().st_size)
        texts: dict[str, bytes] = {}
        mesh, views, nodal, schemes = None, [], [], {}
        for section, text in _sections(path.read_bytes()):
            if section in _MESH_SECTIONS:
                if texts.get(section) != text:  # each appended view may repeat the mesh
                    texts[section], mesh = text, None
            elif section == "InterpolationScheme":
                name, _, matrices = text.strip().partition(b"\n")
                schemes[name.strip()] = matrices
            elif section in ("NodeData", "ElementData", "ElementNodeData"):
                mesh = mesh or _mesh(form, texts)
                view = _view(form, mesh, section, text, schemes)
                nodal += [view] if isinstance(view, NodalView) else []
                views += [view] if isinstance(view, View) else []
        if not views and not nodal:
            raise InputError("it holds no fields: no NodeData, ElementData or ElementNodeData")
        if mesh is None:
            raise InputError("the mesh changes after the last values: it may be truncated")
        return view_steps(path, views + placed(path, nodal), fields)


def placed(path: Path, views: Sequence[NodalView]) -> list[View]:
    """As cell data, each field that is constant in every cell at every step; else as point data."""
    varying = set()
    for view in views:
        if view.name not in varying:
            with np.errstate(all="ignore"):
                parts = [values for *_, values in view.read()]
                size = max((np.abs(values).max() for values in parts), default=0)
                if any(np.ptp(values, axis=1).max() > _ROUND_OFF * size for values in parts):
                    varying.add(view.name)

    def read(shares: list[NodalView]) -> tuple[Array, Array]:
        name, parts = shares[0].name, [part for share in shares for part in share.read()]
        if not parts:
            raise InputError(f"{name!r} has values on the boundary alone")
        rows = np.concatenate([rows for rows, *_ in parts])
        if len(shares) > 1:  # partitions, or a step that a restart repeats
            sums = np.concatenate([values.sum(axis=(1, 2)) for *_, values in parts])
            if len(np.unique([rows, sums], axis=1).T) > len(np.unique(rows)):
                raise InputError(f"it holds {name!r} twice at t = {shares[0].time or 0:g}")
        if name in varying:
            return at_points(path, name, [part[1:] for part in parts])
        return rows, np.concatenate([values[:, 0] for *_, values in parts])

    steps: dict[tuple[Grid, str, float | None, int], list[NodalView]] = {}
    for view in views:
        steps.setdefault(view[:4], []).append(view)
    return [
        View(grid, ("point" if name in varying else "cell", name), time, n, partial(read, shares))
        for (grid, name, time, n), shares in steps.items()
    ]


def reordered(name: str, per_node: Array) -> Array:
    """An array `(cells, nodes, ...)` from Gmsh's order of the nodes to ours."""
    return per_node[:, _ORDERS.get(name, slice(None))]


def is_nodal_basis(coefficients: Array, exponents: Array) -> bool:
    """Whether a scheme's polynomials sum to 1, as Lagrange's do and modal ones do not."""
    return bool(np.allclose(coefficients.sum(axis=0), ~exponents.any(axis=1), atol=1e-6))


# For each cell type, rows of the element's place in the file, its tag and its nodes' tags; and the
# parts of the physical groups, each a dimension, a tag and such places.
_Elements: TypeAlias = tuple[dict[str, Array], list[tuple[int, int, Array]]]


class _Form(NamedTuple):
    version: int
    byte_order: str  # empty for text
    size_bytes: int


class _Stream:
    """A section's numbers, taken in turn from its text or its bytes."""

    def __init__(self, form: _Form, text: bytes, dtype: type = np.float64) -> None:
        self.form, self.text, self.position = form, text, 0
        self.numbers = None if form.byte_order else numbers(text, dtype)

    def records(self, count: int, *columns: tuple[str, int]) -> list[Array]:
        """`count` records of these (kind, width) columns; a kind is "int", "size" or "real"."""
        sizes = {"int": "i4", "size": f"i{self.form.size_bytes}", "real": "f8"}
        types = [np.dtype(self.form.byte_order + sizes[kind]) for kind, _ in columns]
        source = np.frombuffer(self.text, np.uint8) if self.numbers is None else self.numbers
        widths = [
            width * (dtype.itemsize if self.numbers is None else 1)
            for dtype, (_, width) in zip(types, columns, strict=True)
        ]
        end = self.position + count * sum(widths)
        if count < 0 or min(widths) < 0 or end > len(source):
            raise InputError("it is truncated or damaged: a section holds less than it declares")
        table, self.position = source[self.position : end].reshape(count, sum(widths)), end
        parts = []
        for dtype, part in zip(types, np.hsplit(table, np.cumsum(widths)[:-1]), strict=True):
            given = part.copy().view(dtype) if self.numbers is None else part
            with np.errstate(invalid="ignore"):
                parts.append(given.astype(np.float64 if dtype.kind == "f" else np.int64))
            if dtype.kind != "f" and (parts[-1] != given).any():
                raise InputError("it is damaged: a tag or a count is not a whole number")
        return parts

    def integers(self, kind: str, count: int) -> list[int]:
        return list(map(int, self.records(1, (kind, count))[0][0]))

    def rest(self) -> Array:
        """All that is left, as integers."""
        left = len(self.text) // 4 if self.numbers is None else len(self.numbers)
        return self.records(1, ("int", left))[0].ravel()

    @property
    def ended(self) -> bool:
        if self.numbers is None:
            return len(self.text) - self.position <= 2  # a line end
        return self.position == len(self.numbers)


class _Tags:
    """Where each tag stands in `known`: tags can have gaps, and any order."""

    def __init__(self, known: Array, rows: Array | None = None) -> None:
        order = np.argsort(known, kind="stable")
        self.sorted, self.order = known[order], order if rows is None else rows[order]

    def holds(self, tags: Array) -> Array:
        """A view may reach beyond the physical groups, which are all that Gmsh saves of a mesh."""
        places = np.searchsorted(self.sorted, tags).clip(max=len(self.sorted) - 1)
        return np.asarray(self.sorted[places] == tags)

    def rows(self, tags: Array) -> Array:
        places = np.searchsorted(self.sorted, tags).clip(max=len(self.sorted) - 1)
        if (wrong := self.sorted[places] != tags).any():
            raise InputError(f"it uses the tag {tags[wrong][0]}, which its mesh does not define")
        return np.asarray(self.order[places])


class _Mesh(NamedTuple):
    grid: Grid
    nodes: _Tags
    elements: _Tags


def _form(path: Path) -> _Form:
    with path.open("rb") as file:
        start = file.read(4096)
    head = re.search(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+([48])[ \t\r]*\n(.{0,4})", start, re.S)
    if not head and re.match(rb"\s*\d+ +\d+ +\d+\s*\n\s*[-\d.]", start):
        raise InputError("it is a mesh in FreeFem++'s own format, which holds no fields")
    if not head and start.lstrip().startswith((b"$NOD", b"$PostFormat")):
        raise InputError("Gmsh format 1 is not supported: save it as 4.1 or 2.2")
    if not head:
        raise InputError("it is not a Gmsh file, or is truncated: it has no $MeshFormat")
    if not head[1].startswith((b"2", b"4.1")):
        raise InputError(f"Gmsh format {head[1].decode()} is not supported: save it as 4.1 or 2.2")
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(head[4]) if head[2] == b"1" else ""
    if order is None:
        raise InputError("it is damaged: a binary Gmsh file must show its byte order")
    return _Form(int(head[1][:1]), order, int(head[3]))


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


def _mesh(form: _Form, texts: dict[str, bytes]) -> _Mesh:
    nodes = texts.get("Nodes", texts.get("ParametricNodes"))
    if nodes is None or "Elements" not in texts:
        raise InputError("its values come without a mesh: save them with PostProcessing.SaveMesh")
    if form.version == 2:
        tags, points = _nodes_2(form, nodes, parametric="Nodes" not in texts)
        tables, physical = _elements_2(form, texts["Elements"])
    else:
        tags, points = _nodes_4(_Stream(form, nodes))
        tables, physical = _elements_4(
            _Stream(form, texts["Elements"], np.int64), _entities(form, texts)
        )
    if not tables:
        raise InputError("it holds no cells")
    node_tags, blocks = _Tags(tags.ravel()), []
    cell_tags = np.empty(sum(map(len, tables.values())), np.int64)
    kept = np.arange(len(cell_tags))
    for name, table in tables.items():
        cell_tags[table[:, 0]] = table[:, 1]
        # Version 2 repeats an element, under a new tag, for each physical group that it is in.
        _, first, copies = np.unique(table[:, 2:], True, True, axis=0)
        kept[table[:, 0]] = table[first[copies.ravel()], 0]
        table = table[np.sort(first)]
        cells = reordered(name, node_tags.rows(table[:, 2:]))
        blocks.append(Block(name, SHAPES[name][0], cells, table[:, 0]))
    listed = re.findall(rb'(\d)\s+(\d+)\s+"(.*)"', texts.get("PhysicalNames", b""))
    names = {(int(dim), int(tag)): name.decode(errors="replace") for dim, tag, name in listed}
    unnamed = {(dim, tag) for dim, tag, _ in physical} - names.keys()
    for dim, tag in unnamed:  # each dimension has its own numbers
        alone = not any((other, tag) in unnamed for other in range(4) if other != dim)
        names[dim, tag] = str(tag) if alone else f"{_DIMENSIONS[dim]}_{tag}"
    groups = [Group(names[dim, tag], "cell", kept[rows]) for dim, tag, rows in physical]
    return _Mesh(Grid(points, blocks, len(kept), groups), node_tags, _Tags(cell_tags, kept))


def _entities(form: _Form, texts: dict[str, bytes]) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each entity, by its dimension and its tag."""
    found = {}
    for section in texts.keys() & {"Entities", "PartitionedEntities"}:
        stream, partitioned = _Stream(form, texts[section]), section != "Entities"
        if partitioned:
            stream.integers("int", 2 * stream.integers("size", 2)[1])  # the ghost entities
        for dim, count in enumerate(stream.integers("size", 4)):
            for _ in range(count):
                tag, *parent = stream.integers("int", 3 if partitioned else 1)
                if partitioned:
                    stream.integers("int", stream.integers("size", 1)[0])
                stream.records(1, ("real", 6 if dim else 3))
                tags = stream.integers("int", stream.integers("size", 1)[0])
                # A border between partitions has the tags of the entity that it cuts.
                found[dim, tag] = [abs(n) for n in tags if parent[:1] in ([], [dim])]
                if dim:
                    stream.integers("int", stream.integers("size", 1)[0])
    return found


def _nodes_2(form: _Form, text: bytes, parametric: bool) -> Sequence[Array]:
    count, _, text = text.lstrip().partition(b"\n")
    stream = _Stream(form, text)
    if not parametric:
        return stream.records(int(count), ("int", 1), ("real", 3))
    nodes = []
    for _node in range(int(count)):
        tag, point, entity = stream.records(1, ("int", 1), ("real", 3), ("int", 2))
        stream.records(int(entity[0, 0]) % 3, ("real", 1))  # along its curve or surface
        nodes.append((tag, point))
    return [np.concatenate(column) for column in zip(*nodes, strict=True)]


def _nodes_4(stream: _Stream) -> Sequence[Array]:
    tags, points = [], []
    for _ in range(stream.integers("size", 4)[0]):
        (dim, _, parametric), (count,) = stream.integers("int", 3), stream.integers("size", 1)
        tags += stream.records(count, ("size", 1))
        points.append(stream.records(count, ("real", 3), ("real", dim * parametric))[0])
    return np.concatenate(tags), np.concatenate(points)


def _elements_2(form: _Form, text: bytes) -> _Elements:
    declared, _, text = text.lstrip().partition(b"\n")
    flat = _Stream(form, text, np.int64).rest()
    found: dict[str, list[tuple[int, int, int, int]]] = {}
    values, position, row = flat.data, 0, 0
    while position < len(values):
        if form.byte_order:  # type, count, number of labels; then each one's tag, labels and nodes
            code, count, labels = values[position : position + 3]
            position, skip = position + 3, 1 + labels
        else:  # tag, type, number of labels, labels, nodes
            (_tag, code, labels), count = values[position : position + 3], 1
            skip = 3 + labels
        width = skip + SHAPES[name := _cell_name(code)][1]
        if labels < 0 or position + count * width > len(values):
            break
        for _cell in range(count):
            group = values[position + skip - labels] if labels else 0
            found.setdefault(name, []).append((row, position, position + skip, group))
            position, row = position + width, row + 1
    if row != int(declared) or position != len(values):
        raise InputError(f"it is damaged: it declares {int(declared)} elements, but holds {row}")
    tables, physical = {}, []
    for name, places in found.items():
        rows, tags, starts, groups = np.array(places).T
        nodes = flat[starts[:, None] + np.arange(SHAPES[name][1])]
        tables[name] = np.column_stack([rows, flat[tags], nodes])
        for tag in filter(None, np.unique(groups).tolist()):
            physical.append((SHAPES[name][0], abs(tag), rows[groups == tag]))
    return tables, physical


def _elements_4(stream: _Stream, entities: dict[tuple[int, int], list[int]]) -> _Elements:
    found: dict[str, list[Array]] = {}
    row, physical = 0, []
    for _ in range(stream.integers("size", 4)[0]):
        (dim, entity, code), (count,) = stream.integers("int", 3), stream.integers("size", 1)
        name = _cell_name(code)
        (table,) = stream.records(count, ("size", 1 + SHAPES[name][1]))
        if count:
            found.setdefault(name, []).append(np.column_stack([row + np.arange(count), table]))
        physical += [(dim, tag, row + np.arange(count)) for tag in entities.get((dim, entity), ())]
        row += count
    if not stream.ended:
        raise InputError("it is damaged: it holds more elements than it declares")
    return {name: np.concatenate(tables) for name, tables in found.items()}, physical


def _cell_name(code: int) -> str:
    if code not in _CELLS:
        raise InputError(
            f"cells of Gmsh type {code} are not supported: use complete cells of order 5 at most"
        )
    return _CELLS[code]


def _view(
    form: _Form, mesh: _Mesh, section: str, text: bytes, schemes: dict[bytes, bytes]
) -> View | NodalView:
    lines = io.BytesIO(text)
    strings, reals, integers = (
        [lines.readline().strip() for _ in range(min(int(lines.readline()), 99))] for _ in range(3)
    )
    name = (strings or [b""])[0].decode(errors="replace").strip('"') or "view"
    number, components, count = map(int, integers[:3])
    time, body = numbers(reals[0]).item() if reals else 0.0, lines.read()

    def read(tags: _Tags) -> tuple[Array, Array]:
        given, values = _Stream(form, body).records(count, ("int", 1), ("real", components))
        if not (saved := tags.holds(given.ravel())).any() and count:
            raise OffMesh(f"{name!r} uses the tag {given[0, 0]}, which its mesh does not define")
        return tags.rows(given.ravel()[saved]), values[saved]

    if section == "NodeData":
        return View(mesh.grid, ("point", name), time, number, partial(read, mesh.nodes))
    if section == "ElementData":
        return View(mesh.grid, ("cell", name), time, number, partial(read, mesh.elements))
    if strings[1:] and not _is_nodal_scheme(schemes.get(strings[1], b"0")):
        raise InputError(f"{name!r} holds coefficients of a modal basis, not values at nodes")
    parts = partial(_nodal_parts, form, mesh, name, body, count, components)
    return NodalView(mesh.grid, name, time, number, parts)


def _is_nodal_scheme(text: bytes) -> bool:
    stream = _Stream(_Form(2, "", 8), text)
    for _ in range(stream.integers("int", 1)[0]):
        matrices = []
        for _ in range(stream.integers("int", 2)[1]):
            rows, columns = stream.integers("int", 2)
            matrices += stream.records(rows, ("real", columns))
        if not is_nodal_basis(*matrices[:2]):
            return False
    return True


def _nodal_parts(
    form: _Form, mesh: _Mesh, name: str, body: bytes, count: int, components: int
) -> list[tuple[Array, Array, Array]]:
    """Each record is a tag, a number of nodes and their values; like ones are taken in runs."""
    stream, ahead = _Stream(form, body), 1
    runs: dict[int, list[list[Array]]] = {}
    while count > 0:
        start = stream.position
        size = stream.integers("int", 2)[1]
        stream.position = start
        try:
            run = stream.records(min(ahead, count), ("int", 2), ("real", size * components))
            if (run[0][:, 1] != size).any():
                raise InputError("the run holds another type of cell")
        except InputError:
            if ahead == 1:
                raise
            stream.position, ahead = start, 1
            continue
        runs.setdefault(size, []).append(run)
        count, ahead = count - len(run[0]), 2 * ahead
    parts = []
    for size, own in runs.items():
        heads, values = (np.concatenate(column) for column in zip(*own, strict=True))
        saved = mesh.elements.holds(heads[:, 0])
        rows, values = mesh.elements.rows(heads[saved, 0]), values[saved]
        for block in mesh.grid.blocks:
            if block.dim == mesh.grid.dim and (mine := np.isin(rows, block.rows)).any():
                if size != block.nodes.shape[1]:
                    raise InputError(
                        f"{name!r} has {size} values on {block.name} cells: "
                        "save it on a mesh of its own order"
                    )
                nodes = block.nodes[np.searchsorted(block.rows, rows[mine])]
                given = reordered(block.name, values[mine].reshape(-1, size, components))
                parts.append((rows[mine], nodes, given))
    return parts
