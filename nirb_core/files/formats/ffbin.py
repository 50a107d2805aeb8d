"""The binary trajectory that FreeFem++ writes with nirb.idp; that file gives the layout."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.data.trajectory import Trajectory
from nirb_core.files.guards import check_memory, reading

_MAGIC = b"nirb-ff1"
_END, _TIME, _FIELD = range(3)
_CELLS = {2: "line", 3: "triangle", 4: "tetra"}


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

    def array(self, dtype: type = np.float64) -> NDArray[Any]:
        return np.frombuffer(self.take(8 * self.integer()), dtype)


def read_ffbin(path: Path) -> Trajectory:
    with reading(path):
        check_memory(2 * path.stat().st_size)
        stream = _Stream(path.read_bytes())
        if stream.take(len(_MAGIC)) != _MAGIC:
            raise InputError("it was not written by nirb.idp")
        mesh = _mesh(stream)
        times, steps = _steps(stream, mesh.n_points)
        return Trajectory(mesh, times, {name: _field(name, steps) for name in steps[0]})


def _mesh(stream: _Stream) -> Mesh:
    coordinates = [stream.array() for _ in "xyz"]
    cells, corners = stream.array(np.int64), stream.integer()
    if corners not in _CELLS or len(cells) % corners or len(set(map(len, coordinates))) > 1:
        raise InputError("its mesh is damaged")
    return Mesh(np.column_stack(coordinates), {_CELLS[corners]: cells.reshape(-1, corners)})


def _steps(stream: _Stream, n: int) -> tuple[list[float], list[dict[str, list[NDArray[Any]]]]]:
    """The times, and for each the components of each field."""
    times: list[float] = []
    steps: list[dict[str, list[NDArray[Any]]]] = []
    while (record := stream.integer()) != _END:
        if record == _TIME:
            times.append(stream.take(8).cast("d")[0])
            steps.append({})
        elif record == _FIELD:
            name = bytes(stream.take(stream.integer())).decode(errors="replace")
            values = stream.array()
            if not steps:
                raise InputError("nirbField comes before the first nirbStep")
            if len(values) != n:
                raise InputError(
                    f"field {name!r} has {len(values)} values for {n} vertices: "
                    "give nirbField a P1 function on the mesh of nirbOpen"
                )
            steps[-1].setdefault(name, []).append(values)
        else:
            raise InputError(f"it is damaged at byte {stream.position - 8}")
    if stream.position != len(stream.data):
        raise InputError("it goes on after nirbClose")
    if not steps:
        raise InputError("it holds no step: call nirbStep(t), then nirbField")
    layouts = [sorted(name for name, parts in step.items() for _ in parts) for step in steps]
    for t, layout in zip(times, layouts, strict=True):
        if layout != layouts[0]:
            raise InputError(f"t = {t:g} has the fields {layout}, but the first step {layouts[0]}")
    return times, steps


def _field(name: str, steps: list[dict[str, list[NDArray[Any]]]]) -> NDArray[Any]:
    first = steps[0][name]
    values = np.empty((len(steps), len(first[0]), len(first)))
    for row, step in zip(values, steps, strict=True):
        np.stack(step[name], axis=1, out=row)
    values.flags.writeable = False
    return values
