"""Loading steps one at a time into the arrays of a trajectory."""

import logging
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.mesh import Mesh
from nirb_core.files.guards import FileError, check_memory, reading
from nirb_core.files.steps.layout import Layout, lay_out, main_pieces
from nirb_core.files.steps.pieces import Grids, Key, Piece, Step
from nirb_core.files.steps.selection import Fields, choose, is_label

logger = logging.getLogger(__name__)


def collect(
    steps: Sequence[Step], fields: Fields
) -> tuple[Mesh, list[float | None], dict[Key, Floats]]:
    """The mesh, the time that each step holds, and the fields `(steps, n, components)`."""
    collector = _Collector(len(steps), fields)
    for step in steps:
        with reading(step.source):
            collector.add(step)
    return collector.finish(steps[0].source)


def _is_open_ended(path: Path) -> bool:
    """Nothing marks the end of these, so a cut between two fields leaves a valid file."""
    return path.suffix.lower() in (".vtk", ".msh")


def _lacks(step: int, name: str) -> str:
    return (
        f"step {step} lacks the field {name!r}, which other steps hold: "
        "the file is truncated, or `fields` must name only those in every step"
    )


class _Collector:
    first: Layout
    layout: Layout

    def __init__(self, count: int, fields: Fields) -> None:
        self.count, self.fields = count, fields
        self.grids: Grids = {}
        self.times: list[float | None] = []
        self.chosen: dict[Key, Key] = {}
        self.values: dict[Key, Floats] = {}
        self.absent: dict[str, Path] = {}  # a field → a file that lacks it
        self.not_finite: dict[Key, str] = {}

    def add(self, step: Step) -> None:
        pieces = main_pieces(step.load(self.grids))
        held = [key for key in pieces[0].data if all(key in piece.data for piece in pieces)]
        unlabelled = [
            key
            for piece in pieces
            for key, array in piece.data.items()
            if not is_label(key[1], array.dtype.kind != "f")
        ]
        if not self.times:
            self.start(step, pieces, held, unlabelled)
        elif not self.layout.fits(pieces):
            self.layout = lay_out(pieces)
            if not self.layout.mesh.matches(self.first.mesh):
                raise InputError(
                    f"the mesh changes between steps: step {len(self.times)} has "
                    f"{self.layout.mesh!r}, unlike {self.first.mesh!r} in {self.origin.name}. "
                    "Moving and adapted meshes are not supported"
                )
        if len(self.grids) > 4 * len(pieces) + 16:  # every step has its own copy of the mesh
            self.grids.clear()
        if self.fields is None:
            for _, name in (key for key in unlabelled if key not in self.chosen):
                if self.times and name not in self.absent and _is_open_ended(self.origin):
                    raise FileError(f"{self.origin}: {_lacks(0, name)}")
                self.absent.setdefault(name, self.origin)
        for ours, theirs in list(self.chosen.items()):
            if theirs in held:
                self.store(step, pieces, ours, theirs)
            elif self.fields is None and not _is_open_ended(step.source):
                self.absent[theirs[1]] = step.source
                del self.chosen[ours], self.values[ours]
            else:
                raise InputError(_lacks(len(self.times), theirs[1]))
        self.times.append(pieces[0].time if step.time is None else step.time)

    def start(self, step: Step, pieces: list[Piece], held: list[Key], wanted: list[Key]) -> None:
        self.origin = step.source
        self.first = self.layout = lay_out(pieces)
        if self.fields is not None:
            self.chosen = choose(self.fields, held)
        else:
            self.chosen = {key: key for key in held if key in wanted}
            self.labels = sorted({key[1] for key in held if key not in wanted})
            logger.debug("%s: arrays left out as labels: %s", step.source, self.labels)
        shapes = {ours: self.layout.gather(pieces, key).shape for ours, key in self.chosen.items()}
        check_memory(8 * self.count * sum(n * components for n, components in shapes.values()))
        self.values = {key: np.empty((self.count, *shape)) for key, shape in shapes.items()}

    def store(self, step: Step, pieces: list[Piece], ours: Key, theirs: Key) -> None:
        n, values = len(self.times), self.layout.gather(pieces, theirs)
        if values.shape != self.values[ours].shape[1:]:
            raise InputError(
                f"field {theirs[1]!r} has {values.shape[1]} components in step {n}, "
                f"but {self.values[ours].shape[2]} before"
            )
        if not np.isfinite(values).all():  # no fault if the field is left out in the end
            self.not_finite.setdefault(
                ours,
                f"{step.source}: field {theirs[1]!r} is not finite (NaN, infinity or a missing "
                f"value) in step {n}",
            )
            values = np.zeros(values.shape)
        self.values[ours][n] = values

    def finish(self, source: Path) -> tuple[Mesh, list[float | None], dict[Key, Floats]]:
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
        return self.first.mesh, self.times, self.values
