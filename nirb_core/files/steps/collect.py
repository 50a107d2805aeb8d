"""Loading steps one at a time into the arrays of a trajectory."""

import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, in_space
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.mesh import Mesh, same_cells, with_points, with_regions
from nirb_core.files.guards import FileError, check_memory, reading
from nirb_core.files.steps import coverage
from nirb_core.files.steps.layout import Layout, main_pieces, stray_cells
from nirb_core.files.steps.pieces import Array, Grids, Key, Piece, Step
from nirb_core.files.steps.regions import regions_of
from nirb_core.files.steps.selection import Fields, choose, is_label
from nirb_core.files.steps.welding import welded

MOTION: Key = "point", ""  # the points of each step go with the fields, under no field's name


class Collected(NamedTuple):
    """The time that each step holds, and the fields `(steps, n, components)` on one mesh.

    `chosen` gives each field's key in the files, and `support` its region if it has one.
    """

    mesh: Mesh
    times: list[float | None]
    values: dict[Key, Floats]
    chosen: dict[Key, Key]
    support: dict[str, str]
    left_out: list[str]
    resampling_errors: dict[Key, tuple[float, float]]


def collect(steps: Sequence[Step], fields: Fields) -> Collected:
    collector = _Collector(len(steps), fields)
    for step in steps:
        with reading(step.source):
            collector.add(step)
    collector.judge_fields()
    return collector.on_one_mesh(steps)


def _is_open_ended(path: Path) -> bool:
    """Nothing marks the end of these, so a cut between two fields leaves a valid file."""
    return path.suffix.lower() in (".vtk", ".msh", ".pos")


def _lacks(step: int, name: str) -> str:
    return (
        f"step {step} lacks the field {name!r}, which other steps hold: "
        "the file is truncated, or `fields` must name only those in every step"
    )


def _warn(message: str) -> None:
    warnings.warn(message, NirbWarning, stacklevel=3)


class _Collector:
    layout: Layout

    def __init__(self, count: int, fields: Fields) -> None:
        self.count, self.fields = count, fields
        self.grids: Grids = {}
        self.times: list[float | None] = []
        # Of each step. Both are the same objects while the cells, or the points, do not change.
        self.meshes: list[Mesh] = []
        self.points: list[Floats] = []
        self.moving = False
        self.chosen: dict[Key, Key] = {}
        self.values: dict[Key, Any] = {}  # one array, or a list of steps once the cells change
        self.support: dict[Key, str] = {}
        self.outside: dict[Key, Array] = {}
        self.absent: dict[str, Path] = {}  # a field → a file that lacks it
        self.not_finite: dict[Key, tuple[int, str]] = {}  # from which step, and the message
        self.diverged: set[Key] = set()
        self.disputes: dict[Key, str] = {}
        self.labels: list[str] = []
        self.left_out: list[str] = []

    def add(self, step: Step) -> None:
        pieces = main_pieces(loaded := step.load(self.grids))
        held = list(dict.fromkeys(key for piece in pieces for key in piece.data))
        unlabelled = [
            key
            for piece in pieces
            for key, array in piece.data.items()
            if not is_label(key[1], array.dtype.kind != "f")
        ]
        if self.fields is None:
            held = [key for key in held if not coverage.is_partial(pieces, key)]
        self.moving |= pieces[0].moving
        if not self.times:
            self.start(step, loaded, pieces, held, unlabelled)
        else:
            self.follow(loaded, pieces)
        if len(self.grids) > 4 * len(pieces) + 16:  # every step has its own copy of the mesh
            self.grids.clear()
        if self.fields is None:
            for _, name in (key for key in unlabelled if key not in self.chosen):
                if self.times and name not in self.absent and _is_open_ended(self.origin):
                    raise FileError(f"{self.origin}: {_lacks(0, name)}")
                self.absent.setdefault(name, self.origin)
        for ours, theirs in list(self.chosen.items()):
            if theirs in held:
                self.store(step, ours, theirs, *self.layout.gather(pieces, theirs))
            elif self.fields is None and not _is_open_ended(step.source):
                self.absent[theirs[1]] = step.source
                del self.chosen[ours], self.values[ours]
            else:
                raise InputError(_lacks(len(self.times), theirs[1]))
        self.times.append(pieces[0].time if step.time is None else step.time)

    def start(
        self, step: Step, loaded: list[Piece], pieces: list[Piece], held: list[Key], real: list[Key]
    ) -> None:
        self.origin = step.source
        if self.fields is not None:
            self.chosen = choose(self.fields, held)
        else:
            self.chosen = {key: key for key in held if key in real}
            self.labels = sorted({key[1] for key in held if key not in real})
        self.lay_out(loaded, pieces)
        mesh, shapes = self.layout.mesh, {}
        for ours, key in self.chosen.items():
            array = next(piece.data[key] for piece in pieces if key in piece.data)
            shapes[ours] = len(self.layout.rows[key[0]]), int(np.prod(array.shape[1:]))
            if _is_open_ended(step.source) and coverage.is_partial(pieces, key):
                _warn(f"{step.source} gives {key[1]!r} on a part of its mesh, or is truncated.")
        check_memory(8 * self.count * sum(n * components for n, components in shapes.values()))
        self.values = {key: np.empty((self.count, *shape)) for key, shape in shapes.items()}
        self.meshes, self.points = [mesh], [mesh.points]
        self.left_out = _left_out(loaded, self.labels)
        for note in self.layout.notes:
            _warn(f"{step.source}: {note}.")
        if not self.layout.partial and (stray := stray_cells(loaded, mesh)):
            _warn(
                f"{step.source}: left out its {' and '.join(stray)} cells, which reach beyond "
                "those of the highest dimension. To keep them, save them as a result of their own."
            )

    def lay_out(self, loaded: list[Piece], pieces: list[Piece]) -> None:
        layout, inside = coverage.lay_out_fields(pieces, self.chosen.values())
        mesh = with_regions(layout.mesh, regions_of(layout, loaded))
        self.layout, self.support = coverage.with_support(attrs.evolve(layout, mesh=mesh), inside)
        self.outside = {key: coverage.outside(mesh, key, cells) for key, cells in inside.items()}

    def follow(self, loaded: list[Piece], pieces: list[Piece]) -> None:
        """Note the mesh of a step after the first."""
        mesh, points = self.meshes[-1], self.layout.points_of(pieces)
        if points is None:
            self.lay_out(loaded, pieces)
            points = self.layout.mesh.points
            if len(points) != mesh.n_points or not same_cells(self.layout.mesh, mesh):
                mesh = self.layout.mesh
                self.values = {key: list(steps) for key, steps in self.values.items()}
        elif points is not self.points[-1] and len(self.points) == 1:
            check_memory(8 * self.count * points.size)
        self.meshes.append(mesh)
        self.points.append(points)

    def store(self, step: Step, key: Key, theirs: Key, values: Array, dispute: str) -> None:
        n, name, components = len(self.times), theirs[1], self.values[key][0].shape[1]
        if values.shape[1] != components:
            raise InputError(
                f"field {name!r} has {values.shape[1]} components in step {n}, "
                f"but {components} before"
            )
        if theirs in self.outside:
            values[self.outside[theirs]] = 0
        self.diverged.discard(key)
        if not (finite := np.isfinite(values)).all():  # no fault if the field is left out
            fault = f"is not finite (NaN, infinity or a missing value) in step {n}"
            first, _ = self.not_finite.setdefault(
                key, (n, f"{step.source}: field {name!r} {fault}")
            )
            # A field that was sound and ends mostly NaN shows a run that blew up.
            if first and finite.mean() <= 0.5:
                self.diverged.add(key)
            values = np.zeros(values.shape)
        if dispute:
            self.disputes.setdefault(key, f"{dispute} in step {n}")
        self.values[key][n] = values

    def judge_fields(self) -> None:
        """Leave out, or refuse, the fields that are not whole."""
        faults = {key: text for key, (_, text) in self.not_finite.items() if key in self.values}
        for key, text in faults.items():
            if self.fields is not None or key in self.diverged or len(faults) == len(self.values):
                raise InputError(text)
        for key, text in faults.items():
            del self.chosen[key], self.values[key]
            _warn(f"{text}, so it is left out. Name the wanted ones in `fields` to silence this.")
        lacking = "; ".join(f"{name!r} is not in {file}" for name, file in self.absent.items())
        if not self.values and lacking:
            raise InputError(
                f"no field is in every step and piece: {lacking}. "
                "To read one that covers a part of the mesh, name it in `fields`"
            )
        if not self.values:
            hint = f", only labels. To read one, name it in `fields`: {', '.join(self.labels)}"
            raise InputError(f"{self.origin} holds no fields{hint if self.labels else ''}")
        if lacking:
            _warn(
                f"left out fields that some steps or pieces lack: {lacking}. "
                "Name the wanted ones in `fields` to silence this."
            )
        if disputes := [text for key, text in self.disputes.items() if key in self.values]:
            _warn(
                f"{self.origin}: the pieces disagree where they meet: {'; '.join(disputes)}. "
                "The first piece's values were kept. Save a field that jumps there as cell data."
            )

    def on_one_mesh(self, steps: Sequence[Step]) -> Collected:
        mesh, values = self.meshes[0], self.values
        errors: dict[Key, tuple[float, float]] = {}
        support = {k[1]: self.support[own] for k, own in self.chosen.items() if own in self.support}
        remeshed = any(other is not mesh for other in self.meshes)
        if not remeshed and not all(x is mesh.points for x in self.points):
            from nirb_core.files.steps.resampling import boundary_moves

            with reading(self.origin):
                if self.moving or boundary_moves(mesh, self.points):
                    values[MOTION] = np.stack([in_space(x) for x in self.points])
                else:  # points that slide in a domain at rest adapt its mesh
                    remeshed = not all(_placed(mesh, x).matches(mesh) for x in self.points)
        if remeshed:
            from nirb_core.files.steps.resampling import check_still, resample

            meshes = [mesh]
            for n in range(1, len(steps)):
                with reading(steps[n].source):
                    own = _placed(self.meshes[n], self.points[n])
                    meshes.append(meshes[-1] if own.matches(meshes[-1]) else own)
                    if meshes[-1] is not meshes[-2]:
                        check_still(mesh, own, n)
            with reading(self.origin):
                (mesh, values, errors), support = resample(meshes, values), {}
        elif not steps[0].origin:  # a whole trajectory is as its maker wants it
            mesh, values = welded(mesh, values)
        return Collected(mesh, self.times, values, self.chosen, support, self.left_out, errors)


def _placed(mesh: Mesh, points: Floats) -> Mesh:
    return mesh if points is mesh.points else with_points(mesh, points)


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
