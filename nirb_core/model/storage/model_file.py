"""Writing a model's data, and reading it back whole or not at all."""

import math
from pathlib import Path

import attrs

from nirb_core.data.errors import InputError
from nirb_core.data.trajectory import increasing_times
from nirb_core.data.vectors import Vectors, size_of
from nirb_core.model.data import ModelData
from nirb_core.model.storage.archive import FORMAT_VERSION, damaged, read_archive, write_archive
from nirb_core.model.storage.lifts import with_lifts, without_lifts
from nirb_core.model.storage.tree import packed, unpacked

_SMALL = 32e6  # bytes; below this, the time to open a model counts for more than its size


def write_model(path: Path, data: ModelData) -> None:
    """A model that would rival its fine runs in size is made compact. It is then slower to open."""
    tree, arrays = packed(data := _needed(data))
    values = sum(math.prod(layout.shape) for layout in data.grids.layouts)
    runs = 8 * len(data.design) * len(data.grids.times) * values
    if compact := sum(array.nbytes for array in arrays.values()) > max(_SMALL, 0.9 * runs):
        tree, arrays = packed(without_lifts(data))
    write_archive(path, {"model": tree, "compact": compact}, arrays, compact)


def _needed(data: ModelData) -> ModelData:
    """Without the bases that no method uses."""
    used = {f.layout.name: f.basis.modes for f in data.fields}
    baselines = {name: b for name, b in data.baselines.items() if b.basis.modes is used[name]}
    return attrs.evolve(data, baselines=baselines, teacher=data.teacher and _needed(data.teacher))


def read_model(path: Path) -> ModelData:
    version, description, arrays = read_archive(path)
    try:
        if version < FORMAT_VERSION:
            from nirb_core.model.storage.migrations import migrated

            data = migrated(version, description, dict(arrays))
        else:
            data = unpacked(description["model"], arrays)
        del arrays  # a sparse matrix has copied its own
        _check(data)
        if description.get("compact"):
            data = with_lifts(data)
    except (
        InputError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from error
    return data


def _check(data: ModelData) -> None:
    """Refuse parts that do not fit together here, so that no later use ends in a traceback."""
    origin, mesh, runs = data.origin, data.grids.mesh, len(data.design)
    increasing_times(data.grids.times)
    for field, f in zip(data.fields, data.grids.layouts, strict=True):
        N = len(field.basis.modes)
        if isinstance(mesh, Vectors):
            n = size_of(mesh, f.name) or f.shape[0]
        else:
            n = {"point": mesh.n_points, "cell": mesh.n_cells}[f.location]
        L, values = (0, math.prod(f.shape)) if field.functions is None else field.functions.shape
        last = max(method.parts[f.name].stop for method in data.methods if f.name in method.parts)
        shapes = f.shape[0], field.basis.modes.shape, field.stiffness.shape, field.integrals.shape
        if (f, last, *shapes) != (
            field.layout,
            N + L,
            n,
            (N, values),
            (N, N),
            (N + L, f.components),
        ):
            raise ValueError(f"the arrays of the field {f.name!r} do not fit its mesh")
    if data.estimator.table.shape[-2:] != (len(data.fields), 2) or len(data.record.held_out) > runs:
        raise ValueError("its record does not fit its runs")
    texts = [*data.names, *origin.labels.values(), *origin.exports, origin.study or "", origin.code]
    texts += [x for r in origin.recipes.values() for x in (r.kind, r.name, r.package, r.study_dir)]
    texts += [origin.labels[f"method {method.name}"] for method in data.methods]
    tables = [origin.versions, origin.marks, *(r.options for r in origin.recipes.values())]
    tables += origin.marks.values()
    if not all(isinstance(x, str) for x in texts) or not all(isinstance(x, dict) for x in tables):
        raise ValueError("its description is malformed")
    str(data.verdict)
    if data.teacher is not None:
        _check(data.teacher)
