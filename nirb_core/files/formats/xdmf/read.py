"""Reading XDMF 2 and 3: grids over time, described in XML, with their arrays there or in files.

meshio reads only the layouts that it writes itself.
"""

import math
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import accumulate
from operator import mul
from pathlib import Path
from xml.etree.ElementTree import Element

import attrs
import numpy as np

from nirb_core.data.arrays import ranges
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import CELL_TYPES
from nirb_core.data.polytopes import pack_polygons, pack_polyhedra
from nirb_core.data.trajectory import Location
from nirb_core.files.formats.views import at_points, warn
from nirb_core.files.formats.xdmf.items import is_real, option, parse_with_references, read_item
from nirb_core.files.guards import reading
from nirb_core.files.publish import COMPONENTS, MOVING, REGION
from nirb_core.files.steps.pieces import (
    Array,
    Block,
    Grid,
    Grids,
    Key,
    Piece,
    Step,
    number,
    saved_groups,
)

# name → (TopologyType, code in a mixed topology)
XDMF_CELLS = {
    "vertex": ("Polyvertex", 1),
    "line": ("Polyline", 2),
    "polygon": ("Polygon", 3),
    "triangle": ("Triangle", 4),
    "quad": ("Quadrilateral", 5),
    "tetra": ("Tetrahedron", 6),
    "pyramid": ("Pyramid", 7),
    "wedge": ("Wedge", 8),
    "hexahedron": ("Hexahedron", 9),
    "polyhedron": ("Polyhedron", 16),
    "line3": ("Edge_3", 34),
    "quad9": ("Quadrilateral_9", 35),
    "triangle6": ("Triangle_6", 36),
    "quad8": ("Quadrilateral_8", 37),
    "tetra10": ("Tetrahedron_10", 38),
    "pyramid13": ("Pyramid_13", 39),
    "wedge15": ("Wedge_15", 40),
    "wedge18": ("Wedge_18", 41),
    "hexahedron20": ("Hexahedron_20", 48),
    "hexahedron27": ("Hexahedron_27", 50),
}
_BY_CODE = {code: name for name, (_, code) in XDMF_CELLS.items()}
_BY_NAME = {kind.lower(): name for name, (kind, _) in XDMF_CELLS.items()} | {
    **{"tri_6": "triangle6", "quad_8": "quad8", "quad_9": "quad9", "tet_10": "tetra10"},
    **{"hex_20": "hexahedron20", "hex_27": "hexahedron27"},
}
_STRUCTURED = {f"{dim}d{kind}mesh" for dim in (2, 3) for kind in ("s", "rect", "corect")}
_CENTRES: dict[str, Location] = {"node": "point", "cell": "cell"}
_COMPONENTS = {"vector": (2, 3), "tensor": (4, 9), "tensor6": (6,)}
_When = tuple[float | None, int | None]  # a time and its repeat, or None and the place in a series


def xdmf_steps(path: Path, fields: list[str] | None = None) -> list[Step]:
    """Grids of one time make one step: its pieces, or fields that have a collection each."""
    with reading(path):
        tops = parse_with_references(path).findall("Domain/Grid")
        every = [entry for top in tops for entry in _leaves(path, top, (None, None))]
        # Beside a series, a grid without a time holds the mesh or its tags.
        leaves = [entry for entry in every if entry[0] != (None, None)] or every
        steps: dict[_When, dict[Element, None]] = {}
        for when, grid in leaves:
            steps.setdefault(when, {})[grid] = None
        read = {grid for _, grid in leaves}
        held = [(grid, a) for grid in read for a in grid.findall("Attribute") if _is_field(a)]
        names = {attribute.get("Name") for _, attribute in held}
        if fields and {*fields} <= names:  # else the error lists them all
            for grid, attribute in held:
                if (name := attribute.get("Name", "")) not in fields and "vtkGhost" not in name:
                    grid.remove(attribute)
        else:
            _warn_of_unread(path, {grid for _, grid in every}, read)
    return [Step(path, partial(_load, path, list(grids)), t) for (t, _), grids in steps.items()]


def _leaves(path: Path, grid: Element, when: _When) -> Iterator[tuple[_When, Element]]:
    members = grid.findall("Grid")
    temporal = _is_temporal(grid)
    times = _times(path, grid, len(members))
    if len(times) == 1 and not temporal and when[0] is None:
        when = times[0], 0
    if not members and option(grid, "GridType") not in ("collection", "tree"):
        yield when, grid
    listed = temporal and grid.find("Time/DataItem") is not None
    if listed and len(times) != len(members):
        raise InputError(f"it lists {len(times)} times for {len(members)} grids")
    if not any(map(_is_temporal, grid.iter("Grid"))) and when[0] is None:
        given = {time for member in members for time in _times(path, member, 0)}
        when = (given.pop(), 0) if len(given) == 1 else when  # one piece may give the time of all
    seen: Counter[tuple[float, tuple[str | None, ...]]] = Counter()
    for n, member in enumerate(members):
        own = ((times[n], 0) if listed else (None, n)) if temporal else when
        leaves = list(_leaves(path, member, own))
        stated = {time for (time, _), _ in leaves if time is not None}
        if temporal and len(stated) == 1:
            step = stated.pop(), tuple(field.get("Name") for field in member.iter("Attribute"))
            leaves = [((step[0], seen[step]), leaf) for _, leaf in leaves]
            seen[step] += 1
        yield from leaves
    # A restart repeats some times. Zeros throughout stand for no times at all.
    if min(seen.values(), default=0) > 1 and (latest := max(time for time, _ in seen)):
        raise InputError(f"it holds t = {latest:g} twice, and so every other time")


def _is_temporal(grid: Element) -> bool:
    return grid.get("CollectionType", "").lower() == "temporal"


def _times(path: Path, grid: Element, count: int) -> list[float]:
    if (time := grid.find("Time")) is None:
        return []
    if (item := time.find("DataItem")) is None:
        return [number(time.attrib["Value"])] if "Value" in time.attrib else []
    values = read_item(path, item).ravel().astype(float)
    if option(time, "TimeType") == "hyperslab":
        values = values[0] + values[1] * np.arange(count)
    return [] if option(time, "TimeType") == "range" else list(map(float, values))


def _warn_of_unread(path: Path, every: set[Element], read: set[Element]) -> None:
    """Name the real values that lie on faces, edges or sets, or on a grid outside the series."""
    names = {
        attribute.get("Name", "")
        for grid in every
        for attribute in grid.iter("Attribute")
        if not (grid in read and attribute in list(grid) and _is_field(attribute))
        and any(map(is_real, attribute))
    }
    if names:
        listed = ", ".join(map(repr, sorted(names)))
        warn(path, f"left out what is not on the points or cells of a step: {listed}")


def _is_field(attribute: Element) -> bool:
    return _is_function(attribute) or attribute.get("Center", "Node").lower() in _CENTRES


def _is_function(attribute: Element) -> bool:
    return attribute.get("ItemType") == "FiniteElementFunction"


def _load(path: Path, leaves: list[Element], grids: Grids) -> list[Piece]:
    with reading(path):
        return [_piece(path, leaf, grids) for leaf in leaves]


def _piece(path: Path, element: Element, grids: Grids) -> Piece:
    topology, geometry = element.find("Topology"), element.find("Geometry")
    if option(element, "GridType") == "subset":
        raise InputError("XDMF grids of the type Subset are not supported")
    if topology is None or geometry is None:
        raise InputError(f"grid {element.get('Name')!r} has no Topology or no Geometry")
    arrays = {
        attribute: [read_item(path, item) for item in attribute.iterfind("DataItem")]
        for attribute in filter(_is_field, element.iterfind("Attribute"))
    }
    parts = (*topology.iter(), *geometry.iter())
    if (text := (path, *((e.text, *e.attrib.items()) for e in parts))) not in grids:
        if option(topology, "TopologyType") in _STRUCTURED:
            largest = max((items[0].size for items in arrays.values()), default=0)
            grids[text] = _structured(path, topology, geometry, largest)
        else:
            points = _points(path, geometry)
            blocks = _blocks(path, topology, len(points))
            grids[text] = Grid(points, blocks, sum(len(block.rows) for block in blocks))
    grid = grids[text]
    notes = [e for e in element.iterfind("Information") if e.get("Name", "").startswith(REGION)]
    if regions := {note.attrib["Name"]: read_item(path, note[0]) for note in notes}:
        grid = attrs.evolve(grid, groups=saved_groups(regions))
    data: dict[Key, Array] = {}
    for attribute, items in arrays.items():
        place, values = (_function if _is_function(attribute) else _field)(
            path, attribute, grid, items
        )
        if (key := (place, attribute.attrib["Name"])) in data and (data[key] != values).any():
            raise InputError(f"a grid holds two different fields {key[1]!r}")
        data[key] = values
    return Piece(grid, data, moving=element.find(f"Information[@Name='{MOVING}']") is not None)


def _field(_: Path, attribute: Element, grid: Grid, items: list[Array]) -> tuple[Location, Array]:
    place = _CENTRES[attribute.get("Center", "Node").lower()]
    size = len(grid.points) if place == "point" else grid.n_cells
    # Several items are the components, or else the field's successive parts.
    values = items[0] if len(items) == 1 else np.concatenate([item.ravel() for item in items])
    if len(items) > 1 and all(item.size == size for item in items):
        values = values.reshape(-1, size).T
    # The leading axes count the points or cells; in a flat array, only the type tells.
    components = _COMPONENTS.get(option(attribute, "AttributeType"), ())
    flat = values.ndim == 1 and values.size in [size * n for n in components]
    if size and (flat or size in accumulate(values.shape, mul)):
        values = values.reshape(size, -1)
    if (note := attribute.find(f"Information[@Name='{COMPONENTS}']")) is not None:
        values = values[:, : int(note.attrib["Value"])]
    return place, values


def _function(
    path: Path, attribute: Element, grid: Grid, items: list[Array]
) -> tuple[Location, Array]:
    """A FEniCS checkpoint: each cell's degrees of freedom, by component, its corners' first."""
    name, degree = attribute.attrib["Name"], int(attribute.attrib["ElementDegree"])
    family, block = attribute.get("ElementFamily"), grid.blocks[0]
    if family not in ("CG", "DG") or block.name not in ("line", "triangle", "tetra"):
        raise InputError(
            f"{name!r} is a FiniteElementFunction of the family {family} on {block.name} cells, "
            "which is not supported: save it with XDMFFile.write instead of write_checkpoint"
        )
    each = math.comb(degree + block.dim, block.dim)
    values = items[1].ravel()[items[0].astype(np.int64)].reshape(grid.n_cells, -1, each)
    if not degree:
        return "cell", values[:, :, 0]
    if degree > 1:
        warn(path, f"{name!r} is of degree {degree}, and is read at the cells' corners only")
    corners = values[:, :, : block.dim + 1].swapaxes(1, 2)
    rows, means = at_points(path, name, [(block.nodes, corners)])
    field = np.full((len(grid.points), means.shape[1]), np.nan)
    field[rows] = means
    return "point", field


def _points(path: Path, geometry: Element) -> Array:
    kind = option(geometry, "GeometryType", "xyz")
    if kind not in ("x", "xy", "xyz", "x_y", "x_y_z"):
        raise InputError(f"the XDMF geometry {kind.upper()} is not supported on this topology")
    arrays = [read_item(path, item).ravel() for item in geometry.iterfind("DataItem")]
    return np.column_stack(arrays) if "_" in kind else arrays[0].reshape(-1, len(kind))


def _structured(path: Path, topology: Element, geometry: Element, largest: int) -> Grid:
    """Dimensions count points, as z y x; x runs fastest. `largest` is the size of a field on it."""
    kind = option(geometry, "GeometryType", "xyz")
    shape = [
        int(n) for n in topology.get("Dimensions", topology.get("NumberOfElements", "")).split()
    ]
    if (
        not 0 < len(shape) < 4
        or min(shape) < 1
        or math.prod(max(n - 1, 1) for n in shape) > largest
    ):
        raise InputError(f"it holds no field that fills a structured grid of {shape} points")
    if kind.startswith(("origin_dxdy", "vxvy")):
        arrays = [read_item(path, item).ravel() for item in geometry.iterfind("DataItem")]
        if kind.startswith("vxvy"):
            axes = arrays[::-1]
        else:  # as z y x too, which is how ParaView reads them
            axes = [x + dx * np.arange(n) for x, dx, n in zip(*arrays, shape, strict=True)]
        if list(map(len, axes))[-len(shape) :] != shape or math.prod(map(len, axes)) > 8 * largest:
            raise InputError(f"its axes do not fit a structured grid of {shape} points")
        points = np.column_stack([x.ravel() for x in np.meshgrid(*axes, indexing="ij")[::-1]])
    else:
        points = _points(path, geometry)
    if len(points) != math.prod(shape):
        raise InputError(f"{len(points)} points do not fill a structured grid of {shape}")
    index = np.arange(len(points)).reshape([n for n in shape if n > 1])
    if not (dim := index.ndim):
        return Grid(points, [], 0)
    bits = np.array([0, 1, 3, 2, 4, 5, 7, 6][: 2**dim]) >> np.arange(dim)[::-1, None] & 1
    nodes = index[(slice(-1),) * dim].reshape(-1, 1) + index[tuple(bits)]
    name = ("line", "quad", "hexahedron")[dim - 1]
    return Grid(points, [Block(name, dim, nodes, np.arange(len(nodes)))], len(nodes))


def _blocks(path: Path, topology: Element, n_points: int) -> list[Block]:
    kind, base = option(topology, "TopologyType"), int(topology.get("BaseOffset", 0))
    if kind not in (*_BY_NAME, "mixed"):
        raise InputError(f"the XDMF topology {kind} is not supported")
    item = topology.find("DataItem")
    given = base + np.arange(n_points) if item is None else read_item(path, item).astype(np.int64)
    if kind == "mixed":
        return _mixed_blocks(given.ravel(), base)
    if kind == "polyhedron":
        return _mixed_blocks(given.ravel(), base, XDMF_CELLS[kind][1])
    name = _BY_NAME[kind]
    size = int(topology.get("NodesPerElement", 0)) or CELL_TYPES[name][1] or given.shape[-1]
    nodes = given.reshape(-1, size) - base
    if order := topology.get("Order"):
        nodes = nodes[:, list(map(int, order.split()))]
    return [_block(name, nodes, np.arange(len(nodes)))] if len(nodes) else []


def _block(name: str, nodes: Array, rows: Array) -> Block:
    (dim, usual), size = CELL_TYPES[name], nodes.shape[1]
    if name == "polygon":
        return Block(name, dim, pack_polygons(np.full(len(nodes), size), nodes.ravel()), rows)
    return Block(name if size == usual else f"{size}-node {XDMF_CELLS[name][0]}", dim, nodes, rows)


def _mixed_blocks(flat: Array, base: int, only: int = 0) -> list[Block]:
    """Each cell is its code (unless all have `only`), its size if that can vary, and its nodes.

    A polyhedron has its number of faces, and for each face its size and its nodes.
    """
    found: dict[tuple[str, int], list[tuple[int, int]]] = {}
    polyhedra: list[tuple[int, int]] = []
    faces: list[tuple[int, int]] = []
    values, position, row = np.ascontiguousarray(flat).data, 0, 0

    def length() -> int:
        nonlocal position
        if not 0 < values[position] < len(values) - position:
            raise InputError(f"its mixed topology is damaged at cell {row}")
        position += 1
        return values[position - 1]

    while position < len(values):
        if (code := only or values[position]) not in _BY_CODE:
            raise InputError(f"XDMF type {code} cells are not supported")
        name, position = _BY_CODE[code], position + (not only)
        if name == "polyhedron":
            polyhedra.append((count := length(), row))
            for _ in range(count):
                faces.append((size := length(), position))
                position += size
        else:
            size = length() if code <= 3 else CELL_TYPES[name][1]
            found.setdefault((name, size), []).append((position, row))
            position += size
        row += 1
    blocks = []
    for (name, size), places in found.items():
        starts, rows = np.array(places).T
        blocks.append(_block(name, flat[starts[:, None] + np.arange(size)] - base, rows))
    if polyhedra:
        (counts, rows), (sizes, starts) = np.array(polyhedra).T, np.array(faces).T
        corners = flat[ranges(starts, sizes)]
        blocks.append(Block("polyhedron", 3, pack_polyhedra(counts, sizes, corners - base), rows))
    return blocks
