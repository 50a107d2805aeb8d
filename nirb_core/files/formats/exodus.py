"""Exodus II, as MOOSE, Sierra and Albany write it.

vtk's reader joins `stress_xx` and `stress_xy` into a vector, and does not tell that it has.
"""

import glob
import re
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import TypeAlias

import numpy as np

from nirb_core.data.arrays import ranges
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import CELL_TYPES
from nirb_core.data.polytopes import pack_polygons, pack_polyhedra
from nirb_core.files.formats.netcdf import Variable, variables
from nirb_core.files.guards import reading
from nirb_core.files.steps.pieces import (
    Array,
    Block,
    Grid,
    Grids,
    Group,
    Key,
    Piece,
    Step,
    as_typed,
)

_File: TypeAlias = dict[str, Variable]

# By the first three letters of a block's `elem_type`
_FAMILIES = {
    **dict.fromkeys(("SPH", "CIR", "POI", "NOD"), "vertex"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD", "LIN", "STR", "SPR"), "line"),
    **{"TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra"},
    **{"PYR": "pyramid", "WED": "wedge", "HEX": "hexahedron"},
}
# For each of our nodes, its place in Exodus's list.
_ORDERS = {
    "wedge": [*range(9), 12, 13, 14, 9, 10, 11, 15, 16, 17],
    "hexahedron": [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20],
}
# The corners of each side, in the order in which side sets number them
_SIDES = {
    "line": "0 1",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "013 123 032 021",
    "pyramid": "014 124 234 304 0321",
    "wedge": "0143 1254 0352 021 345",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
}
_FULL = [a + b for a, b in product("xyz", repeat=2)]
_SYMMETRIC = [["xx", "yy", "zz", "xy", a, b] for a, b in product(("yz", "zy"), ("xz", "zx"))]
_UNWRITTEN = 9.969e36  # netCDF's fill value, just above this, stands where nothing was written


def exodus_steps(path: Path, fields: list[str] | None = None) -> list[Step]:
    """A solver that adapts its mesh goes on from `out.e` in `out.e-s002`, `out.e-s003` ..."""
    steps = []
    for name in path, *sorted(path.parent.glob(f"{glob.escape(path.name)}-s[0-9]*[0-9]")):
        with reading(name), variables(name) as file:
            times = file["time_whole"].read().tolist() if "time_whole" in file else []
        if not times and name == path:
            steps.append(Step(name, partial(_load, name, None, fields)))
        for n, t in enumerate(times):
            steps.append(Step(name, partial(_load, name, n, fields), as_typed(t), appended=True))
    return steps


def _load(path: Path, step: int | None, fields: list[str] | None, grids: Grids) -> list[Piece]:
    with variables(path) as file:
        grid = grids[path] = grids.get(path) or _grid(file)
        if step is None:
            return [Piece(grid, {})]
        data: dict[Key, Array] = {}
        known: dict[Key, Array] = {}
        nodal, dim = _names(file, "name_nod_var"), grid.points.shape[1]
        for name, parts in _joined(nodal, dim, fields).items():
            columns = [
                file["vals_nod_var"].read((step, k))
                if "vals_nod_var" in file
                else file[f"vals_nod_var{k + 1}"].read(step)
                for k in parts
            ]
            data["point", name] = _values(columns)
        for name, parts in _joined(_names(file, "name_elem_var"), dim, fields).items():
            for b, rows in _block_rows(file).items():
                held = [f"vals_elem_var{k + 1}eb{b}" for k in parts]
                if all(variable in file for variable in held):
                    values = _values([file[variable].read(step) for variable in held])
                    if (key := ("cell", name)) not in data:
                        data["cell", name] = np.full((grid.n_cells, values.shape[1]), np.nan)
                        known["cell", name] = np.zeros(grid.n_cells, bool)
                    data[key][rows], known[key][rows] = values, True  # type: ignore[index]
        return [Piece(grid, data, unread=tuple(_names(file, "name_glo_var")), known=known)]


def _values(columns: list[Array]) -> Array:
    if len(columns) == 2:  # as vtk reads a plane vector
        columns = [*columns, np.zeros_like(columns[0])]
    values = np.column_stack(columns)
    return np.where(values > _UNWRITTEN, np.nan, values)


def _joined(names: list[str], dim: int, fields: list[str] | None) -> dict[str, list[int]]:
    """Each field's variables: a vector's or a whole tensor's components are joined."""
    places = {name.lower(): k for k, name in enumerate(names)}
    joined: dict[str, list[int]] = {}
    for name in names:
        if name.lower().endswith("xx"):
            stem, forms = name[:-2], [_FULL, *_SYMMETRIC]
        elif re.search(r"(?i)(?<!_[yz])x$", name) and f"{name[:-2].lower()}xx" not in places:
            stem, forms = name[:-1], [["x", "y", "z"], *[["x", "y"]] * (dim == 2)]
        else:
            continue
        whole = next((f for f in forms if all(stem.lower() + end in places for end in f)), None)
        plain = stem.removesuffix("_") if stem.removesuffix("_") not in names else stem
        if whole and plain and plain not in names:
            joined[plain] = [places[stem.lower() + end] for end in whole]
    owners = {k: name for name, parts in joined.items() for k in parts}
    found = {}
    for k, name in enumerate(names):
        found[owners.get(k, name)] = joined[owners[k]] if k in owners else [k]
        if name in (fields or ()):
            found[name] = [k]
    return found


def _names(file: _File, key: str) -> list[str]:
    return [_text(row.tobytes()) for row in file[key].read()] if key in file else []


def _text(text: bytes | str) -> str:
    text = text if isinstance(text, str) else text.decode(errors="replace")
    return text.partition("\0")[0].strip()


def _labelled(file: _File, kind: str, word: str) -> dict[int, str]:
    """The blocks or sets by their place from 1, each under its name, or else `word` and its id."""
    ids = file[f"{kind}_prop1"].read().tolist() if f"{kind}_prop1" in file else []
    names = dict(enumerate(_names(file, f"{kind}_names"), 1))
    return {k: names.get(k) or f"{word}_{number}" for k, number in enumerate(ids, 1)}


def _block_rows(file: _File) -> dict[int, Array]:
    rows, count = {}, 0
    for b in _labelled(file, "eb", "block"):
        if held := file.get(f"ebepecnt{b}") or file.get(f"connect{b}"):  # else it is empty
            rows[b] = count + np.arange(len(held.data))
            count += len(held.data)
    return rows


def _grid(file: _File) -> Grid:
    axes = [file[name].read() for name in ("coordx", "coordy", "coordz") if name in file]
    if not axes and "coord" not in file:
        raise InputError("it holds no Exodus mesh")
    points = np.column_stack(axes) if axes else file["coord"].read().T
    rows, names = _block_rows(file), _labelled(file, "eb", "block")
    blocks = [_block(file, b, own) for b, own in rows.items()]
    groups = [Group(names[b], "cell", own) for b, own in rows.items()]
    for k, name in _labelled(file, "els", "elementset").items():
        if f"elem_els{k}" in file:
            groups.append(Group(name, "cell", file[f"elem_els{k}"].read() - 1))
    for k, name in _labelled(file, "ns", "nodeset").items():
        if f"node_ns{k}" in file:
            groups.append(Group(name, "point", file[f"node_ns{k}"].read() - 1))
    for k, name in _labelled(file, "ss", "sideset").items():
        if f"elem_ss{k}" in file:
            cells, sides = (file[f"{key}_ss{k}"].read() - 1 for key in ("elem", "side"))
            shells = [points.shape[1] == 3 and block.dim == 2 for block in blocks]
            for block, shell in zip(blocks, shells, strict=True):
                faces = _faces(block, cells, sides - 2 * shell)  # a shell's two faces come first
                groups += [Group(name, "face", own) for own in faces]
    return Grid(points, blocks, sum(map(len, rows.values())), groups)


def _block(file: _File, b: int, rows: Array) -> Block:
    if f"facconn{b}" in file:
        held = [k for k in _labelled(file, "fa", "faces") if f"fbconn{k}" in file]
        lists = [_lists(file, f"fbconn{k}", f"fbepecnt{k}") for k in held]
        sizes, corners = map(np.concatenate, zip(*lists, strict=True))
        counts, faces = _lists(file, f"facconn{b}", f"ebepecnt{b}")
        corners = corners[ranges((sizes.cumsum() - sizes)[faces], sizes[faces])]
        return Block("polyhedron", 3, pack_polyhedra(counts, sizes[faces], corners), rows)
    if f"ebepecnt{b}" in file:
        return Block(
            "polygon", 2, pack_polygons(*_lists(file, f"connect{b}", f"ebepecnt{b}")), rows
        )
    nodes = file[f"connect{b}"].read().astype(np.int64) - 1
    kind, size = _text(file[f"connect{b}"].attributes["elem_type"]).upper(), nodes.shape[1]
    family = _FAMILIES.get(kind[:3], "")
    if kind.startswith("SHE"):
        family = {2: "line", 3: "triangle", 6: "triangle"}.get(size, family)
    if not family:
        raise InputError(f"cells of Exodus type {kind[:40]} are not supported")
    name = family if size == CELL_TYPES[family][1] else f"{family}{size}"
    if name in CELL_TYPES and family in _ORDERS:
        nodes = nodes[:, _ORDERS[family][:size]]
    return Block(name, CELL_TYPES[family][0], nodes, rows)


def _lists(file: _File, entries: str, lengths: str) -> tuple[Array, Array]:
    """Each list's length, and the entries end to end, counted from 0."""
    flat = file[entries].read().astype(np.int64) - 1
    sizes = file[lengths].read() if lengths in file else np.full(len(flat), flat.shape[1])
    if sizes.min() < 0 or sizes.sum() != flat.size or flat.min() < 0:
        raise InputError("it is damaged: the cells' sizes and nodes do not fit together")
    return sizes.astype(np.int64), flat.ravel()


def _faces(block: Block, cells: Array, sides: Array) -> Iterator[Array]:
    inside = (block.rows[0] <= cells) & (cells <= block.rows[-1])
    for side, corners in enumerate(_SIDES.get(block.name.rstrip("0123456789"), "").split()):
        if len(own := cells[inside & (sides == side)] - block.rows[0]):
            yield block.nodes[own[:, None], list(map(int, corners))]
