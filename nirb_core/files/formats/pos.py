"""The .pos files of Gmsh and GetDP: a .msh file by another name, or views that list their cells.

In the second form, "parsed", each cell has its own coordinates and the values of all steps:
`View "T" { ST(x, y, z, ...){values}; TIME{0, 0.5}; };`. No library but Gmsh itself reads it.
"""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from nirb_core.data.errors import InputError
from nirb_core.files.formats.cells import SHAPES
from nirb_core.files.formats.gmsh import NodalView, gmsh_steps, is_nodal_basis, placed, reordered
from nirb_core.files.formats.views import view_steps
from nirb_core.files.guards import check_memory, reading
from nirb_core.files.steps.pieces import Array, Block, Grid, Step, numbers

_COMPONENTS = {"S": 1, "V": 3, "T": 9}
_CELLS = {
    **{"P": "vertex", "L": "line", "T": "triangle", "Q": "quad"},
    **{"S": "tetra", "H": "hexahedron", "I": "wedge", "Y": "pyramid"},
    **{"L2": "line3", "T2": "triangle6", "Q2": "quad9"},
    **{"S2": "tetra10", "H2": "hexahedron27", "I2": "wedge18", "Y2": "pyramid14"},
}
_COMMENT = re.compile(r'("[^"]*")|//[^\n]*|/\*.*?(?:\*/|\Z)', re.DOTALL)
_OPENING = re.compile(r'\s*View\s*"([^"]*)"\s*\{')
_CLOSING = re.compile(r"\s*\}\s*;")
_CELL = re.compile(r"\s*([SVT])([PLTQSHIY]2?)\s*\(([^(){};]*)\)\s*\{([^{};]*)\}\s*;")
_TIMES = re.compile(r"\s*TIME\s*\{([^{};]*)\}\s*;")
_SCHEME = re.compile(r"\s*INTERPOLATION_SCHEME([^;]*);")
_CAPTION = re.compile(r'\s*T[23]\s*\([^()]*\)\s*\{(?:"[^"]*"|[^"{}])*\}\s*;')
_OPTION = re.compile(r'\s*[\w.\[\]-]+\s*=(?:"[^"]*"|[^";])*;')  # as View[0].Visible = 0;
_SAME_POINT = 1e-10  # of the mesh's size: neighbours compute a shared point each in their own way

# cell type → its cells' places in the view, points (cells, n, 3), values (cells, steps, n, c)
_Cells = dict[str, tuple[Array, Array, Array]]


def pos_steps(path: Path, fields: list[str] | None = None) -> list[Step]:
    with reading(path):
        with path.open("rb") as file:
            if file.read(4096).lstrip().startswith(b"$"):
                return gmsh_steps(path, fields)
        check_memory(4 * path.stat().st_size)
        text = _COMMENT.sub(r"\1", path.read_text("utf-8-sig", errors="replace"))
        views: list[NodalView] = []
        grids: dict[tuple[bytes, ...], Grid] = {}
        counts: dict[tuple[str, Grid], int] = {}
        for name, cells, times in _views(text):
            shape = tuple(points.tobytes() for _, points, _ in cells.values())
            grid = grids[shape] = grids.get(shape) or _grid(cells)
            before = counts.get((name, grid), 0)  # a program may append a view for each step
            for n, time in enumerate(times):
                views.append(
                    NodalView(grid, name, time, before + n, partial(_step, grid, cells, n))
                )
            counts[name, grid] = before + len(times)
        if not views:
            raise InputError("it holds no view with values on cells")
        return view_steps(path, placed(path, views), fields)


def _views(text: str) -> Iterator[tuple[str, _Cells, list[float | None]]]:
    position, end = 0, len(text.rstrip())

    def take(pattern: re.Pattern[str]) -> re.Match[str] | None:
        nonlocal position
        if match := pattern.match(text, position):
            position = match.end()
        return match

    def fault() -> InputError:
        rest = text[position:].lstrip()
        line = text.count("\n", 0, len(text) - len(rest)) + 1
        return InputError(
            f"it is truncated, or more than a list of views: line {line}, {rest[:40]!r}"
        )

    while position < end:
        if not (opening := take(_OPENING)):
            if not take(_OPTION):
                raise fault()
            continue
        name, times, count = opening[1] or "view", [], 0
        listed: dict[tuple[str, str], list[tuple[int, str, str]]] = {}
        while True:
            if match := take(_CELL):
                listed.setdefault((match[1], _CELLS[match[2]]), []).append(
                    (count, match[3], match[4])
                )
                count += 1
            elif match := take(_TIMES):
                times = _list(match[1]).tolist()
            elif match := take(_SCHEME):
                matrices = [
                    re.findall(r"\{([^{}]*)", m) for m in re.split(r"\}\s*\}", match[1])[:2]
                ]
                rows = ([_list(row) for row in matrix if row.strip()] for matrix in matrices)
                if not is_nodal_basis(*map(np.array, rows)):
                    raise InputError(f"{name!r} holds coefficients of a modal basis")
            elif take(_CLOSING):
                break
            elif not take(_CAPTION):
                raise fault()
        if listed:
            cells = _cells(name, listed)
            counts = {values.shape[1] for *_, values in cells.values()}
            if len(counts | ({len(times)} if times else set())) > 1:
                raise InputError(
                    f"the cells and the TIME of {name!r} differ in their number of steps"
                )
            yield name, cells, times or [None] * counts.pop()


def _cells(name: str, listed: dict[tuple[str, str], list[tuple[int, str, str]]]) -> _Cells:
    """The cells of the highest dimension."""
    if len({kind for kind, _ in listed}) > 1:
        raise InputError(f"the view {name!r} mixes scalars, vectors and tensors")
    dim, cells = max(SHAPES[cell][0] for _, cell in listed), {}
    for (kind, cell), entries in listed.items():
        if SHAPES[cell][0] == dim:
            size, (rows, *texts) = SHAPES[cell][1], zip(*entries, strict=True)
            points, values = (_list(",".join(column)) for column in texts)
            alike = all(len({text.count(",") for text in column}) == 1 for column in texts)
            step = len(rows) * size * _COMPONENTS[kind]
            if not alike or len(points) != 3 * size * len(rows) or len(values) % step:
                raise InputError(f"the {cell} cells of {name!r} do not all have {size} nodes' data")
            values = values.reshape(len(rows), len(values) // step, size, _COMPONENTS[kind])
            cells[cell] = np.array(rows), points.reshape(-1, size, 3), values
    return cells


def _list(text: str) -> Array:
    return numbers(text.replace(",", " "))


def _grid(cells: _Cells) -> Grid:
    """Cells that share their coinciding points, which are numbered as they first appear."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    every = np.concatenate([points.reshape(-1, 3) for _, points, _ in cells.values()])
    if not np.abs(every).max() < 1e150:  # so that squared distances are finite
        raise InputError("the mesh's points hold NaN or infinity")
    distinct, copies = np.unique(every, axis=0, return_inverse=True)
    # A point has only a few copies nearby, and the copies of a copy join the same group.
    reach = _SAME_POINT * np.ptp(distinct, axis=0).max()
    near = KDTree(distinct).query(distinct, k=8, distance_upper_bound=reach)[1]
    one, k = np.nonzero(near < len(distinct))
    pairs = coo_array((np.ones(len(one)), (one, near[one, k])), shape=(len(distinct),) * 2)
    groups = connected_components(pairs, directed=False)[1][copies.ravel()]
    first = np.unique(groups, return_index=True)[1]
    nodes, blocks = first.argsort().argsort()[groups], []
    for name, (rows, points, _) in cells.items():
        own, nodes = np.split(nodes, [points.size // 3])
        blocks.append(
            Block(name, SHAPES[name][0], reordered(name, own.reshape(len(rows), -1)), rows)
        )
    return Grid(every[np.sort(first)], blocks, 1 + max(int(block.rows[-1]) for block in blocks))


def _step(grid: Grid, cells: _Cells, n: int) -> list[tuple[Array, Array, Array]]:
    return [
        (block.rows, block.nodes, reordered(block.name, values[:, n]))
        for block, (*_, values) in zip(grid.blocks, cells.values(), strict=True)
    ]
