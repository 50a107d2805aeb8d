"""MED 3 and later, the HDF5 format of code_aster and Salome, with every step of its fields.

meshio's reader leaves volume cells inside out, and keeps only six digits of each time.
"""

from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from nirb_core.data.errors import InputError
from nirb_core.data.mesh import CELL_TYPES
from nirb_core.data.polytopes import pack_polygons, pack_polyhedra
from nirb_core.files.formats.views import View, at_points, view_steps, warn
from nirb_core.files.guards import check_memory, reading
from nirb_core.files.hdf5 import open_hdf5
from nirb_core.files.steps.pieces import Array, Block, Grid, Group, Step

# In the order in which MED numbers a mesh's cells.
_CELLS = {
    **{"PO1": "vertex", "SE2": "line", "SE3": "line3"},
    **{"TR3": "triangle", "QU4": "quad", "TR6": "triangle6", "QU8": "quad8", "QU9": "quad9"},
    **{"TE4": "tetra", "PY5": "pyramid", "PE6": "wedge", "HE8": "hexahedron", "T10": "tetra10"},
    **{"P13": "pyramid13", "P15": "wedge15", "P18": "wedge18"},
    **{"H20": "hexahedron20", "H27": "hexahedron27", "POG": "polygon", "POE": "polyhedron"},
}
# For each of our nodes, its place in MED's list, which goes round the base the other way.
_ORDERS = {
    "tetra": [0, 2, 1, 3, 6, 5, 4, 7, 9, 8],
    "pyramid": [0, 3, 2, 1, 4, 8, 7, 6, 5, 9, 12, 11, 10],
    "wedge": [0, 2, 1, 3, 5, 4, 8, 7, 6, 11, 10, 9, 12, 14, 13, 17, 16, 15],
    "hexahedron": [
        *(0, 3, 2, 1, 4, 7, 6, 5, 11, 10, 9, 8, 15, 14, 13, 12, 16, 19, 18, 17),
        *(21, 23, 24, 22, 20, 25, 26),
    ],
}
_NO_STEP = -1
_GROUP_NAME_BYTES = 80
_WHOLE = "MED_NO_PROFILE_INTERNAL"


def med_steps(path: Path, fields: list[str] | None = None) -> list[Step]:
    with reading(path), open_hdf5(path) as file:
        if "ENS_MAA" not in file:
            raise InputError("it holds no MED mesh")
        if (version := file["INFOS_GENERALES"].attrs["MAJ"]) < 3:
            raise InputError(f"MED {version} is not supported: convert it with medimport")
        grid_of = cache(partial(_grid, file))
        views: list[View] = []
        for name, field in file.get("CHA", {}).items():
            for step in field.values():
                number = int(step.attrs["NDT"])
                time = None if number == _NO_STEP else float(step.attrs["PDT"])
                grid = grid_of(_text(field.attrs["MAI"]), *map(int, _mesh_step(step)))
                supports = _supports(step, grid)
                if not supports and len(step) and fields is None:
                    warn(path, f"{name!r} is left out: it has no values on the mesh's main cells")
                for place, groups in supports.items():
                    read = partial(_values, path, name, grid, groups, place)
                    views.append(View(grid, (place, name), time, max(number, 0), read))
    if not views:
        raise InputError(f"{path}: it holds no fields")
    # A field without steps, such as a material's, holds at every step of the others.
    steps = {(view.time, view.number) for view in views if view.time is not None}
    every = [
        view._replace(time=time, number=number)
        for view in views
        for time, number in (steps if steps and view.time is None else [(view.time, view.number)])
    ]
    return view_steps(path, every, fields)


def _mesh_step(step: Any) -> tuple[Any, Any]:
    return step.attrs.get("RDT", _NO_STEP), step.attrs.get("ROR", _NO_STEP)


def _grid(file: Any, name: str, number: int, iteration: int) -> Grid:
    mesh = file["ENS_MAA"][name]
    if mesh.attrs.get("TYP", 0):
        raise InputError("structured MED meshes are not supported: save it as unstructured")
    if mesh.attrs.get("REP", 0):
        raise InputError("cylindrical and spherical coordinates are not supported")
    # A step of a mesh holds only what has changed since the one before.
    steps = sorted(mesh.values(), key=lambda step: (step.attrs["NDT"], step.attrs["NOR"]))
    past = [s for s in steps if (s.attrs["NDT"], s.attrs["NOR"]) <= (number, iteration)]
    latest = (past or steps[:1])[::-1]
    coordinates = next(step["NOE/COO"] for step in latest if "NOE/COO" in step)
    points = _array(coordinates).reshape(int(mesh.attrs["ESP"]), -1).T
    cells: Any = next((step["MAI"] for step in latest if len(step.get("MAI", ()))), {})
    for code in set(cells) - set(_CELLS):
        raise InputError(f"cells of MED type {code} are not supported")
    blocks, count, families = [], 0, _families(file, name)
    points_held: Any = next((step["NOE"] for step in latest if "NOE/FAM" in step), {})
    groups = _groups(families, points_held, "point", np.arange(len(points)))
    for code, kind in _CELLS.items():
        if code in cells:
            nodes = _nodes(kind, cells[code])
            blocks.append(Block(kind, CELL_TYPES[kind][0], nodes, count + np.arange(len(nodes))))
            groups += _groups(families, cells[code], "cell", blocks[-1].rows)
            count += len(nodes)
    return Grid(points, blocks, count, groups)


def _families(file: Any, mesh: str) -> dict[int, list[str]]:
    """The names of the groups that the members of each family are in."""
    found = {}
    for kind in "NOEUD", "ELEME":
        for family in file.get(f"FAS/{mesh}/{kind}", {}).values():
            if "GRO/NOM" in family:
                rows = _array(family["GRO/NOM"]).reshape(-1, _GROUP_NAME_BYTES)
                names = (row.tobytes().partition(b"\0")[0].decode(errors="replace") for row in rows)
                found[int(family.attrs["NUM"])] = [name.strip() for name in names]
    return found


def _groups(families: dict[int, list[str]], members: Any, place: Any, rows: Array) -> list[Group]:
    numbers = _array(members["FAM"]) if "FAM" in members else np.empty(0, int)
    return [
        Group(name, place, rows[numbers == number])
        for number in np.unique(numbers).tolist()
        for name in families.get(number, ())
    ]


def _nodes(kind: str, group: Any) -> Array:
    if "NOD" not in group:
        raise InputError("cells given by their faces are not supported: save their nodes")
    nodes = _array(group["NOD"]).astype(np.int64) - 1
    if size := CELL_TYPES[kind][1]:
        return _reordered(kind, nodes.reshape(size, -1).T)
    sizes = _lengths(group["INN"], len(nodes))
    if kind == "polygon":
        return pack_polygons(sizes, nodes)
    return pack_polyhedra(_lengths(group["IFN"], len(sizes)), sizes, nodes)


def _lengths(starts: Any, total: int) -> Array:
    lengths = np.diff(_array(starts).astype(np.int64))
    if lengths.min() < 0 or lengths.max() > total or lengths.sum() != total:
        raise InputError("it is damaged: the cells' indexes and nodes do not fit together")
    return lengths


def _reordered(kind: str, per_node: Array) -> Array:
    order = _ORDERS.get(kind.rstrip("0123456789"))
    return per_node if order is None else per_node[:, order[: per_node.shape[1]]]


def _supports(step: Any, grid: Grid) -> dict[Any, list[tuple[str, Block | None]]]:
    """For "point" and "cell", the groups that hold values, each with its cells if it has any."""
    main = {block.name: block for block in grid.blocks if block.dim == grid.dim}
    found: dict[Any, list[tuple[str, Block | None]]] = {}
    for support, group in step.items():
        entity, _, code = support.partition(".")  # NOE: nodes; NOE.HE8: each cell's; MAI.HE8: cells
        block = main.get(_CELLS.get(code, ""))
        if support == "NOE" or (block and entity in ("NOE", "MAI")):
            place = "point" if entity == "NOE" else "cell"
            found.setdefault(place, []).extend((share.name, block) for share in group.values())
    return found


def _values(
    path: Path, name: str, grid: Grid, groups: list[tuple[str, Block | None]], place: str
) -> tuple[Array, Array]:
    parts = []
    with open_hdf5(path) as file:
        components = int(file["CHA"][name].attrs["NCO"])
        for address, block in groups:
            share, profile = file[address], address.rpartition("/")[2]
            rows = np.arange(len(block.rows if block else grid.points))
            if profile != _WHOLE:
                if (chosen := _array(file["PROFILS"][profile]["PFL"]) - 1).min() < 0:
                    raise InputError(f"the profile {profile!r} is damaged")
                rows = rows[chosen]
            shape = components, len(rows), int(share.attrs.get("NGA", 1))
            values = _array(share["CO"]).reshape(shape).transpose(1, 2, 0)
            if block is None:
                parts.append((rows[:, None], values))
            elif place == "point":
                parts.append((block.nodes[rows], _reordered(block.name, values)))
            else:
                parts.append((block.rows[rows], _cell_means(path, name, file, share, values)))
    if place == "point":
        return at_points(path, name, parts)
    return np.concatenate([rows for rows, _ in parts]), np.concatenate([u for _, u in parts])


def _cell_means(path: Path, name: str, file: Any, share: Any, values: Array) -> Array:
    if values.shape[1] == 1:
        return values[:, 0]
    warn(path, f"{name!r} is given at Gauss points, and is read as its mean in each cell")
    rule = file.get(f"GAUSS/{_text(share.attrs['GAU'])}/VAL")
    return np.asarray(np.average(values, 1, None if rule is None else _array(rule)))


def _array(dataset: Any) -> Array:
    check_memory(dataset.nbytes)
    return np.asarray(dataset[()])


def _text(attribute: Any) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)
