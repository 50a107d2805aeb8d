"""The binary trajectory that FreeFem++ writes with nirb.idp; that file gives the layout."""

from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.arrays import Indices
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh, same_cells, with_regions
from nirb_core.data.regions import Region
from nirb_core.data.trajectory import Trajectory
from nirb_core.files.guards import check_memory, reading

_END, _STEP, _AT_NODES, _MESH, _AT_CELLS, _STEP_IF_LATER, _STEP_IF_NEW = range(7)
_SERIES, _LABELS, _NAME = range(7, 10)
# (dimension, nodes) → the cell type, and FreeFem++'s number for each of its nodes
_CELLS = {
    (1, 2): ("line", [0, 1]),
    (1, 3): ("line3", [0, 1, 2]),
    (2, 3): ("triangle", [0, 1, 2]),
    (2, 6): ("triangle6", [0, 1, 2, 5, 3, 4]),
    (3, 4): ("tetra", [0, 1, 2, 3]),
    (3, 10): ("tetra10", [0, 1, 2, 3, 4, 7, 5, 6, 8, 9]),
}
# By dimension, the corners of a cell's sides. Side i is opposite corner i; in 1-D, at it.
_SIDES = {
    1: [[0], [1]],
    2: [[1, 2], [2, 0], [0, 1]],
    3: [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]],
}


class _Step(NamedTuple):
    record: int
    time: float
    mesh: Mesh
    components: dict[tuple[int, str], list[NDArray[Any]]]  # by record and name
    samples: list[tuple[str, float, float]]  # of the series, until the next step: name, time, value


class _Labels(NamedTuple):
    """The arrays of a mesh's record 8, and the names of its records 9."""

    arrays: list[Indices]
    names: dict[str, tuple[int, int]]


class _Stream:
    def __init__(self, data: bytes) -> None:
        self.data, self.position = memoryview(data), 0

    def take(self, size: int) -> memoryview:
        if not 0 <= size <= len(self.data) - self.position:
            raise InputError("it is cut short: the script stopped early, or never calls nirbClose")
        self.position += size
        return self.data[self.position - size : self.position]

    def integer(self) -> int:
        return self.take(8).cast("q")[0]

    def text(self) -> str:
        return bytes(self.take(self.integer())).decode(errors="replace")

    def array(self, dtype: type = np.float64) -> NDArray[Any]:
        return np.frombuffer(self.take(8 * self.integer()), dtype)


def read_ffbin(path: Path) -> list[Trajectory]:
    """One trajectory, whose mesh may move; or one for each stretch of steps on an adapted mesh."""
    with reading(path):
        check_memory(2 * path.stat().st_size)
        steps: list[_Step] = []
        written, samples, labels = _records(_Stream(path.read_bytes()))
        for step in written:
            if not steps or _counts(step, steps[-1]):
                steps.append(step)
        if not steps:
            raise InputError("it holds no step: the script never reaches the place that saves one")
        layouts = [sorted(k[1] for k, parts in s.components.items() for _ in parts) for s in steps]
        for step, layout in zip(steps, layouts, strict=True):
            if layout != layouts[0] or step.components.keys() != steps[0].components.keys():
                raise InputError(
                    f"t = {step.time:g} has the fields {layout}, but the first step {layouts[0]}"
                )
        series = _series(samples + [sample for step in steps for sample in step.samples])
        parts = [list(part) for _, part in groupby(steps, lambda step: id(step.mesh))]
        if all(same_cells(part[0].mesh, steps[0].mesh) for part in parts):
            parts = [steps]
        return [_trajectory(part, labels.get(id(part[0].mesh)), series) for part in parts]


def _records(
    stream: _Stream,
) -> tuple[list[_Step], list[tuple[str, float, float]], dict[int, _Labels]]:
    """The steps, the series' samples that precede them, and the labels by the id of their mesh."""
    if (magic := bytes(stream.take(8))) not in (b"nirb-ff1", b"nirb-ff2"):
        raise InputError("it was not written by nirb.idp")
    mesh = _mesh(stream, has_dimension=False) if magic == b"nirb-ff1" else None
    steps: list[_Step] = []
    samples: list[tuple[str, float, float]] = []
    labels: dict[int, _Labels] = {}
    written = memoryview(b"")
    while (record := stream.integer()) != _END:
        start = stream.position
        if record == _MESH:
            if written and stream.data[start : start + len(written)] == written:
                stream.take(len(written))
            else:
                mesh = _mesh(stream, has_dimension=True)
                written = stream.data[start : stream.position]
        elif record == _LABELS and mesh is not None:
            labels[id(mesh)] = _Labels([stream.array(np.int64) for _ in range(4)], {})
        elif record == _NAME:
            name, (kind, number) = stream.text(), stream.array()
            if id(mesh) in labels:
                labels[id(mesh)].names[name] = int(kind == 1), int(number)
        elif record == _SERIES:
            name, (time, value) = stream.text(), stream.array()
            (steps[-1].samples if steps else samples).append((name, time, value))
        elif record in (_STEP, _STEP_IF_LATER, _STEP_IF_NEW) and mesh is not None:
            steps.append(_Step(record, stream.take(8).cast("d")[0], mesh, {}, []))
        elif record in (_AT_NODES, _AT_CELLS):
            name, values = stream.text(), stream.array()
            if not steps:
                raise InputError("nirbField comes before the first nirbStep")
            n = steps[-1].mesh.n_points if record == _AT_NODES else steps[-1].mesh.n_cells
            if len(values) != n:
                raise InputError(
                    f"field {name!r} has {len(values)} values for {n} vertices: "
                    "give nirbField a P1 function on the mesh of nirbOpen, as it now is"
                )
            steps[-1].components.setdefault((record, name), []).append(values)
        else:
            raise InputError(f"it is damaged at byte {start - 8}")
    if stream.position != len(stream.data):
        raise InputError("it goes on after nirbClose")
    return steps, samples, labels


def _numbered(
    mesh: Mesh, regions: Indices, owners: Indices, sides: Indices, labels: Indices
) -> tuple[dict[int, Region], dict[int, Region]]:
    """The faces of each label, and the cells of each region."""
    (cells,), dim = mesh.cells.values(), mesh.cell_dim
    if len(regions) != len(cells) or min(owners.min(initial=0), sides.min(initial=0)) < 0:
        raise InputError("its labels are damaged")
    faces = cells[owners[:, None], np.array(_SIDES[dim])[sides]]
    return (
        {int(n): Region(faces=faces[labels == n]) for n in np.unique(labels)},
        {int(n): Region(cells=regions == n) for n in np.unique(regions)},
    )


def _regions(mesh: Mesh, labels: _Labels) -> dict[str, Region]:
    """A number that marks both faces and cells stands for the faces."""
    faces, cells = numbered = _numbered(mesh, *labels.arrays)
    regions = {str(n): region for n, region in faces.items()}
    regions |= {f"region{n}" if n in faces else str(n): region for n, region in cells.items()}
    named = {name: numbered[kind].get(n) for name, (kind, n) in labels.names.items()}
    return regions | {name: region for name, region in named.items() if region is not None}


def _series(samples: list[tuple[str, float, float]]) -> dict[str, Any]:
    columns: dict[str, list[tuple[float, float]]] = {}
    for name, time, value in samples:
        columns.setdefault(name, []).append((time, value))
    return {name: tuple(np.transpose(rows)) for name, rows in columns.items()}


def _mesh(stream: _Stream, *, has_dimension: bool) -> Mesh:
    coordinates = [stream.array() for _ in "xyz"]
    cells, nodes = stream.array(np.int64), stream.integer()
    shape = (has_dimension and stream.integer()) or nodes - 1, nodes
    if shape not in _CELLS or len(cells) % nodes or len(set(map(len, coordinates))) > 1:
        raise InputError("its mesh is damaged")
    name, order = _CELLS[shape]
    return Mesh(np.column_stack(coordinates), {name: cells.reshape(-1, nodes)[:, order]})


def _counts(step: _Step, before: _Step) -> bool:
    """A pass that is left early may not have advanced the time, or the solution."""
    if step.record == _STEP:
        return True
    same = step.record == _STEP_IF_NEW and all(
        all(map(np.array_equal, parts, before.components.get(key, [])))
        for key, parts in step.components.items()
    )
    return step.time > before.time and not same


def _trajectory(steps: list[_Step], labels: _Labels | None, series: dict[str, Any]) -> Trajectory:
    data: dict[int, dict[str, NDArray[Any]]] = {_AT_NODES: {}, _AT_CELLS: {}}
    for (record, name), first in steps[0].components.items():
        data[record][name] = values = np.empty((len(steps), len(first[0]), len(first)))
        for row, step in zip(values, steps, strict=True):
            np.stack(step.components[record, name], axis=1, out=row)
        values.flags.writeable = False
    mesh, motion = steps[0].mesh, None
    if any(step.mesh is not mesh for step in steps):
        # A surface that is flat at some steps has fewer coordinates there.
        motion = np.zeros((len(steps), mesh.n_points, max(step.mesh.dim for step in steps)))
        for points, step in zip(motion, steps, strict=True):
            points[:, : step.mesh.dim] = step.mesh.points
    mesh = with_regions(mesh, _regions(mesh, labels)) if labels else mesh
    times = [step.time for step in steps]
    return Trajectory(mesh, times, data[_AT_NODES], data[_AT_CELLS], series=series, motion=motion)
