"""XDMF: grids over time, described in XML, with their arrays in the XML or in HDF5 files.

An element may be repeated by XInclude or by the Reference attribute. Both are followed here: the
standard library follows neither, and its XPath lacks what the usual pointers need.
"""

import math
import os
import re
import zlib
from functools import cache, partial
from itertools import count
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape, quoteattr

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.data.trajectory import Location
from nirb_core.files.formats.cells import SHAPES, XDMF_CELLS
from nirb_core.files.guards import check_memory, reading
from nirb_core.files.hdf5 import new_hdf5
from nirb_core.files.publish import COMPONENTS, SIGNATURE, publish
from nirb_core.files.result import Field, Result, fields_of, in_space
from nirb_core.files.steps.pieces import Array, Block, Grid, Grids, Key, Piece, Step, numbers

_STEP = re.compile(r"(//?)([\w*]+)((?:\[[^]]*\])*)")


def parse_with_references(path: Path) -> Element:
    """The tree of `path`, with each reference to a part of it replaced by that part."""
    root = ElementTree.parse(path).getroot()
    document = Element("")
    document.append(root)
    select = cache(lambda pointer: _select(document, pointer))
    for parent in list(root.iter()):
        children = []
        for child in parent:
            pointer = child.get("Reference")
            if pointer == "XML":
                pointer = child.text or ""
            if child.tag.endswith("}include"):
                if child.get("href"):
                    raise InputError(
                        f"including another file ({child.get('href')}) is not supported"
                    )
                pointer = child.attrib["xpointer"]
            found = [child] if pointer is None else select(pointer.strip())
            if pointer is not None and any(parent in element.iter() for element in found):
                raise InputError(f"the reference {pointer!r} includes itself")
            children += found
        parent[:] = children
    return root


def _select(document: Element, pointer: str) -> list[Element]:
    if numbered := re.fullmatch(r"element\(([/\d]+)\)", pointer):
        path = re.sub(r"\d+", r"*[\g<0>]", numbered[1])
    else:
        path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer)
    found = [] if _STEP.sub("", path) else [document]
    for axis, tag, tests in _STEP.findall(path):
        found = [match for e in found for match in e.findall(tag if axis == "/" else f".//{tag}")]
        for test in re.findall(r"\[([^]]*)\]", tests):
            if test.isdigit():
                found = found[int(test) - 1 : int(test)]
            elif attribute := re.fullmatch(r"""@(\w+)\s*=\s*["'](.*)["']""", test):
                found = [e for e in found if e.get(attribute[1]) == attribute[2]]
            else:
                found = [e for e in found if e.tag in re.findall(r"self::(\w+)", test)]
    if not found:
        raise InputError(f"cannot follow the reference {pointer!r}")
    return found


_CENTRES: dict[str, Location] = {"node": "point", "cell": "cell"}
_BY_NAME = {kind.lower(): name for name, (kind, _) in XDMF_CELLS.items()} | {
    "tri_6": "triangle6",
    "quad_9": "quad9",
    "tet_10": "tetra10",
}
_BY_CODE = {code: name for name, (_, code) in XDMF_CELLS.items()}


def read_piece(path: Path, element: Element, grids: Grids) -> Piece:
    topology, geometry = element.find("Topology"), element.find("Geometry")
    if topology is None or geometry is None:
        raise InputError(f"grid {element.get('Name')!r} has no Topology or no Geometry")
    if (text := (path, *topology.itertext(), *geometry.itertext())) not in grids:
        blocks = _blocks(path, topology)
        grids[text] = Grid(_points(path, geometry), blocks, sum(len(b.rows) for b in blocks))
    grid = grids[text]
    data: dict[Key, Array] = {}
    for attribute in element.iterfind("Attribute"):
        name = attribute.attrib["Name"]
        if attribute.get("ItemType") == "FiniteElementFunction":
            raise InputError(
                f"{name!r} is a FiniteElementFunction (a FEniCS checkpoint), which is not "
                "supported: save it with XDMFFile.write instead of write_checkpoint"
            )
        if location := _CENTRES.get(attribute.get("Center", "Node").lower()):
            values = read_item(path, attribute.findall("DataItem")[0])
            size = len(grid.points) if location == "point" else grid.n_cells
            if attribute.get("AttributeType") == "Vector" and values.shape == (3 * size,):
                values = values.reshape(size, 3)
            if (note := attribute.find(f"Information[@Name='{COMPONENTS}']")) is not None:
                values = values[:, : int(note.attrib["Value"])]
            data[location, name] = values
    return Piece(grid, data)


def _points(path: Path, geometry: Element) -> Array:
    kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
        raise InputError(f"the XDMF geometry {kind} is not supported")
    arrays = [read_item(path, item).ravel() for item in geometry.iterfind("DataItem")]
    return np.column_stack(arrays) if "_" in kind else arrays[0].reshape(-1, len(kind))


def _blocks(path: Path, topology: Element) -> list[Block]:
    kind = topology.get("TopologyType", topology.get("Type", ""))
    if kind.lower() not in (*_BY_NAME, "mixed"):
        raise InputError(f"the XDMF topology {kind} is not supported")
    flat = read_item(path, topology.findall("DataItem")[0]).astype(np.int64).ravel()
    if kind.lower() == "mixed":
        return _mixed_blocks(flat)
    dim, size = SHAPES[name := _BY_NAME[kind.lower()]]
    if int(topology.get("NodesPerElement", size)) != size:
        raise InputError(f"{topology.get('NodesPerElement')}-node {kind} cells are not supported")
    nodes = flat.reshape(-1, size) - int(topology.get("BaseOffset", 0))
    return [Block(name, dim, nodes, np.arange(len(nodes)))] if len(nodes) else []


def _mixed_blocks(flat: Array) -> list[Block]:
    """Each cell is its code, then its size if it is a polyvertex or a polyline, then its nodes."""
    found: dict[str, list[tuple[int, int]]] = {}
    values, position, row = flat.data, 0, 0
    while position < len(values):
        if (code := values[position]) not in _BY_CODE:
            kind = {3: "polygon", 16: "polyhedron"}.get(code, f"XDMF type {code}")
            raise InputError(f"{kind} cells are not supported")
        size = SHAPES[name := _BY_CODE[code]][1]
        if code <= 2 and values[position := position + 1] != size:
            raise InputError(f"{values[position]}-node poly{name} cells are not supported")
        found.setdefault(name, []).append((position + 1, row))
        position, row = position + 1 + size, row + 1
    blocks = []
    for name, places in found.items():
        (dim, size), (starts, rows) = SHAPES[name], np.array(places).T
        blocks.append(Block(name, dim, flat[starts[:, None] + np.arange(size)], rows))
    return blocks


def read_item(path: Path, item: Element) -> Array:
    form, kind = item.get("Format", "XML"), item.get("ItemType", item.get("Type", "Uniform"))
    if kind.lower() != "uniform" or form.upper() not in ("XML", "HDF"):
        what = form if kind.lower() == "uniform" else kind
        raise InputError(f"XDMF data items of kind {what} are not supported")
    shape = [int(n) for n in item.attrib["Dimensions"].split()]
    if form.upper() == "XML":
        number = item.get("NumberType", item.get("DataType", "Float"))
        values = numbers(item.text or "", np.float64 if number.lower() == "float" else np.int64)
    else:
        source = (item.text or "").strip()
        colon = source.index(":", 2)  # past any Windows drive
        values = _dataset(path.parent / source[:colon], source[colon + 1 :])
    if values.size != math.prod(shape):
        raise InputError(f"an array of {values.size} values is declared with shape {shape}")
    return values.reshape(shape)


def _dataset(path: Path, name: str) -> Array:
    import h5py

    with reading(path), h5py.File(path, "r") as file:
        if name not in file:
            raise InputError(f"it holds no array {name}, which its index lists")
        check_memory(file[name].nbytes)
        return np.asarray(file[name][()])


def xdmf_steps(path: Path) -> list[Step]:
    """Grids of one time make one step, as when each field has a collection of its own."""
    with reading(path):
        root = parse_with_references(path)
        tops = root.findall("Domain/Grid")
        series = [grid for top in tops for grid in top.iter("Grid") if _is_temporal(grid)]
        # Beside a series, a grid without a time holds the mesh or its tags.
        timed = [grid for grid in tops if _time(grid) is not None]
        steps: dict[tuple[float | None, int], list[Element]] = {}
        for collection in series:
            members, seen = collection.findall("Grid"), set()
            times = _listed_times(path, collection, len(members)) or map(_time, members)
            for n, (time, grid) in enumerate(zip(times, members, strict=True)):
                if time is not None and (time, _names(grid)) in seen:
                    raise InputError(f"it holds t = {time:g} twice")
                seen.add((time, _names(grid)))
                steps.setdefault((time, n if time is None else 0), []).append(grid)
        for grid in [] if series else timed or tops:
            steps.setdefault((_time(grid), 0), []).append(grid)
    return [Step(path, partial(_load, path, grids), time) for (time, _), grids in steps.items()]


def _is_temporal(grid: Element) -> bool:
    return grid.get("CollectionType", "").lower() == "temporal"


def _time(grid: Element) -> float | None:
    time = grid.find(".//Time[@Value]")
    return None if time is None else float(time.attrib["Value"])


def _names(grid: Element) -> tuple[str | None, ...]:
    return tuple(attribute.get("Name") for attribute in grid.iter("Attribute"))


def _listed_times(path: Path, collection: Element, count: int) -> list[float]:
    if (time := collection.find("Time[DataItem]")) is None:
        return []
    values = read_item(path, time[0]).ravel().astype(float)
    if time.get("TimeType", time.get("Type", "")).lower() == "hyperslab":
        values = values[0] + values[1] * np.arange(count)
    if len(values) != count:
        raise InputError(f"it lists {len(values)} times for {count} grids")
    return list(map(float, values))


def _load(path: Path, members: list[Element], grids: Grids) -> list[Piece]:
    with reading(path):
        leaves = [
            leaf for grid in members for leaf in grid.iter("Grid") if not leaf.findall("Grid")
        ]
        return [read_piece(path, leaf, grids) for leaf in leaves]


def write_xdmf(path: Path, result: Result) -> None:
    fields, mesh = list(fields_of(result)), result.mesh
    data_file = _data_file(path)
    topology, cells = _topology(mesh)

    def write_arrays(stage: Path) -> None:
        with new_hdf5(stage / data_file.name) as file:
            file.attrs["origin"] = SIGNATURE
            file["points"], file["cells"] = in_space(mesh.points), cells
            # Numbers, not the fields' names: HDF5 and XDMF give "/" and ":" meanings of their own.
            for n in range(len(result.times)):
                for k, field in enumerate(fields):
                    file[f"field{k}/{n}"] = field.padded_step(n)

    def index_text(prefix: str) -> str:
        source = escape(prefix + data_file.name)
        grid = (
            f'<Topology {topology} NumberOfElements="{mesh.n_cells}">'
            f"{_item(f'{source}:/cells', cells.shape, 'Int')}</Topology>\n"
            '<Geometry GeometryType="XYZ">'
            f"{_item(f'{source}:/points', (mesh.n_points, 3))}</Geometry>\n"
        )
        steps = "".join(
            f'<Grid Name="mesh" GridType="Uniform">\n<Time Value="{float(t)!r}"/>\n{grid}'
            + "".join(_attribute(f, f"{source}:/field{k}/{n}") for k, f in enumerate(fields))
            + "</Grid>\n"
            for n, t in enumerate(result.times)
        )
        return (
            '<?xml version="1.0"?>\n<Xdmf Version="3.0">\n<Domain>\n'
            '<Grid Name="series" GridType="Collection" CollectionType="Temporal">\n'
            f"{steps}</Grid>\n</Domain>\n</Xdmf>\n"
        )

    publish(path, write_arrays, index_text, [data_file])


def _data_file(index: Path) -> Path:
    """`u.h5`, or `u.1.h5`, `u.2.h5` ... if that is somebody else's file."""
    # In the index a colon would end the name, and VTK's reader trips on spaces and accents.
    if (stem := re.sub(r"[^\w.+=,-]", "_", index.stem, flags=re.ASCII)) != index.stem:
        stem += f"-{zlib.crc32(os.fsencode(index.stem)):08x}"
    files = (index.with_name(f"{stem}.{n}.h5" if n else f"{stem}.h5") for n in count())
    return next(file for file in files if not os.path.lexists(file) or _is_ours(file))


def _is_ours(path: Path) -> bool:
    import h5py

    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            return str(file.attrs.get("origin")) == SIGNATURE
    except OSError:
        return False


def _topology(mesh: Mesh) -> tuple[str, NDArray[Any]]:
    """The attributes of the Topology element, and its array."""
    if len(mesh.cells) == 1:
        ((name, block),) = mesh.cells.items()
        return f'TopologyType="{XDMF_CELLS[name][0]}" NodesPerElement="{block.shape[1]}"', block
    rows = []
    for name, block in mesh.cells.items():
        lead = [XDMF_CELLS[name][1], *([2] if name == "line" else [])]  # a polyline has a length
        rows.append(np.hstack([np.tile(lead, (len(block), 1)), block]).ravel())
    return 'TopologyType="Mixed"', np.concatenate(rows)


def _attribute(field: Field, source: str) -> str:
    kind = {1: "Scalar", 2: "Vector", 3: "Vector", 9: "Tensor"}.get(field.components, "Matrix")
    centre = "Node" if field.location == "point" else "Cell"
    shape, note = field.series.shape[1:], ""
    if field.components == 2:
        shape, note = (shape[0], 3), f'<Information Name="{COMPONENTS}" Value="2"/>'
    if kind == "Matrix":
        # One row: VTK counts components by the last two dimensions, ParaView by the last alone.
        shape = (shape[0], 1, shape[1])
    return (
        f'<Attribute Name={quoteattr(field.name)} AttributeType="{kind}" Center="{centre}">'
        f"{_item(source, shape)}{note}</Attribute>\n"
    )


def _item(source: str, shape: tuple[int, ...], kind: str = "Float") -> str:
    return (
        f'<DataItem Dimensions="{" ".join(map(str, shape))}" NumberType="{kind}" Precision="8" '
        f'Format="HDF">{source}</DataItem>'
    )
