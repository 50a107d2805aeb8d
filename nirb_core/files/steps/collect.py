"""Loading steps one at a time into the arrays of a trajectory."""

import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.mesh import Mesh
from nirb_core.files.guards import FileError, check_memory, reading
from nirb_core.files.steps.layout import Layout, lay_out, main_pieces, stray_cells
from nirb_core.files.steps.pieces import Array, Grids, Key, Piece, Step
from nirb_core.files.steps.selection import Fields, choose, is_label


class Collected(NamedTuple):
    """The time that each step holds, and the fields `(steps, n, components)` on one mesh."""

    mesh: Mesh
    times: list[float | None]
    values: dict[Key, Floats]
    left_out: list[str]
    resampling_errors: dict[Key, tuple[float, float]]


def collect(steps: Sequence[Step], fields: Fields) -> Collected:
    collector = _Collector(len(steps), fields)
    for step in steps:
        with reading(step.source):
            collector.add(step)
    return collector.finish(steps[0].source)


def _is_open_ended(path: Path) -> bool:
    """Nothing marks the end of these, so a cut between two fields leaves a valid file."""
    return path.suffix.lower() in (".vtk", ".msh", ".pos")


def _lacks(step: int, name: str) -> str:
    return (
        f"step {step} lacks the field {name!r}, which other steps hold: "
        "the file is truncated, or `fields` must name only those in every step"
    )


class _Collector:
    layout: Layout

    def __init__(self, count: int, fields: Fields) -> None:
        self.count, self.fields = count, fields
        self.grids: Grids = {}
        self.times: list[float | None] = []
        self.meshes: list[Mesh] = []  # of each step; the same object while it does not change
        self.chosen: dict[Key, Key] = {}
        self.values: dict[Key, Any] = {}  # one array, or a list of steps once the mesh has changed
        self.absent: dict[str, Path] = {}  # a field → a file that lacks it
        self.not_finite: dict[Key, str] = {}
        self.disputes: dict[Key, str] = {}
        self.labels: list[str] = []
        self.left_out: list[str] = []

    def add(self, step: Step) -> None:
        pieces = main_pieces(loaded := step.load(self.grids))
        held = [key for key in pieces[0].data if all(key in piece.data for piece in pieces)]
        unlabelled = [
            key
            for piece in pieces
            for key, array in piece.data.items()
            if not is_label(key[1], array.dtype.kind != "f")
        ]
        if not self.times:
            self.start(step, pieces, held, unlabelled)
            self.left_out = _left_out(loaded, self.labels)
            if stray := stray_cells(loaded, self.layout.mesh):
                warnings.warn(
                    f"{step.source}: left out its {' and '.join(stray)} cells, which reach beyond "
                    "those of the highest dimension. To keep them, save them as a result of "
                    "their own.",
                    NirbWarning,
                    stacklevel=2,
                )
        self.meshes.append(self.mesh_of(pieces))
        if len(self.grids) > 4 * len(pieces) + 16:  # every step has its own copy of the mesh
            self.grids.clear()
        if self.fields is None:
            for _, name in (key for key in unlabelled if key not in self.chosen):
                if self.times and name not in self.absent and _is_open_ended(self.origin):
                    raise FileError(f"{self.origin}: {_lacks(0, name)}")
                self.absent.setdefault(name, self.origin)
        for ours, theirs in list(self.chosen.items()):
            if theirs in held:
                self.store(step, ours, theirs[1], *self.layout.gather(pieces, theirs))
            elif self.fields is None and not _is_open_ended(step.source):
                self.absent[theirs[1]] = step.source
                del self.chosen[ours], self.values[ours]
            else:
                raise InputError(_lacks(len(self.times), theirs[1]))
        self.times.append(pieces[0].time if step.time is None else step.time)

    def start(self, step: Step, pieces: list[Piece], held: list[Key], wanted: list[Key]) -> None:
        self.origin, self.layout = step.source, lay_out(pieces)
        if self.fields is not None:
            self.chosen = choose(self.fields, held)
        else:
            self.chosen = {key: key for key in held if key in wanted}
            self.labels = sorted({key[1] for key in held if key not in wanted})
        shapes = {
            ours: (len(self.layout.rows[key[0]]), int(np.prod(pieces[0].data[key].shape[1:])))
            for ours, key in self.chosen.items()
        }
        check_memory(8 * self.count * sum(n * components for n, components in shapes.values()))
        self.values = {key: np.empty((self.count, *shape)) for key, shape in shapes.items()}

    def mesh_of(self, pieces: list[Piece]) -> Mesh:
        if not self.meshes:
            return self.layout.mesh
        if not self.layout.fits(pieces):
            self.layout = lay_out(pieces)
            if not self.layout.mesh.matches(self.meshes[-1]):
                from nirb_core.files.steps.resampling import check_still

                check_still(self.meshes[0], self.layout.mesh, len(self.times))
                self.values = {key: list(steps) for key, steps in self.values.items()}
                return self.layout.mesh
        return self.meshes[-1]

    def store(self, step: Step, key: Key, name: str, values: Array, dispute: str) -> None:
        n, components = len(self.times), self.values[key][0].shape[1]
        if values.shape[1] != components:
            raise InputError(
                f"field {name!r} has {values.shape[1]} components in step {n}, "
                f"but {components} before"
            )
        if not np.isfinite(values).all():  # no fault if the field is left out in the end
            self.not_finite.setdefault(
                key,
                f"{step.source}: field {name!r} is not finite (NaN, infinity or a missing "
                f"value) in step {n}",
            )
            values = np.zeros(values.shape)
        if dispute:
            self.disputes.setdefault(key, f"{dispute} in step {n}")
        self.values[key][n] = values

    def finish(self, source: Path) -> Collected:
        for key in self.values:
            if key in self.not_finite:
                raise InputError(self.not_finite[key])
        lacking = "; ".join(f"{name!r} is not in {file}" for name, file in self.absent.items())
        if not self.values and lacking:
            raise InputError(f"no field is in every step and piece: {lacking}")
        if not self.values:
            hint = f", only labels. To read one, name it in `fields`: {', '.join(self.labels)}"
            raise InputError(f"{source} holds no fields{hint if self.labels else ''}")
        if lacking:
            warnings.warn(
                f"left out fields that some steps or pieces lack: {lacking}. "
                "Name the wanted ones in `fields` to silence this.",
                NirbWarning,
                stacklevel=2,
            )
        if disputes := [text for key, text in self.disputes.items() if key in self.values]:
            warnings.warn(
                f"{source}: the pieces disagree where they meet: {'; '.join(disputes)}. "
                "The first piece's values were kept. Save a field that jumps there as cell data.",
                NirbWarning,
                stacklevel=2,
            )
        if all(mesh is self.meshes[0] for mesh in self.meshes):
            return Collected(self.meshes[0], self.times, self.values, self.left_out, {})
        from nirb_core.files.steps.resampling import resample

        with reading(source):
            mesh, values, errors = resample(self.meshes, self.values)
        return Collected(mesh, self.times, values, self.left_out, errors)


def _left_out(pieces: Sequence[Piece], labels: list[str]) -> list[str]:
    """What a step holds besides its mesh and its fields, in words."""
    dim, lower = max(piece.grid.dim for piece in pieces), Counter[str]()
    for block in (block for piece in pieces for block in piece.grid.blocks if block.dim < dim):
        lower[block.name] += len(block.rows)
    kinds = {
        "cells of a lower dimension": [f"{count} {name}" for name, count in lower.items()],
        "labels, unless named as fields": labels,
        "patches, and arrays that are no fields": sorted(
            {name for piece in pieces for name in piece.unread}
        ),
    }
    return [f"{kind}: {', '.join(names)}" for kind, names in kinds.items() if names]
