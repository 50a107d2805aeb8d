"""A CalculiX result: the fields of a .frd file, with the sets and tables of the files beside it."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import attrs
import numpy as np

from nirb_calculix_adapter import rounding
from nirb_calculix_adapter.blocks import ELEMENTS, Array, File, Frame, rows_of
from nirb_calculix_adapter.cards import definition
from nirb_calculix_adapter.dat import read_series
from nirb_calculix_adapter.deck import Deck
from nirb_calculix_adapter.regions import regions_of
from nirb_core import InputError, Mesh, NirbWarning, Trajectory


def read_frd(path: Path, fields: Sequence[str] | None = None) -> Trajectory:
    """Read the point data of `fields`, or of all fields, each at the times that hold it."""
    file = File(path.read_bytes(), fields)
    if file.nodes is None or not file.elements:
        raise InputError("it holds no mesh")
    frames = _on_one_axis([frame for frame in file.frames if frame.blocks], path)
    dim = max(ELEMENTS[kind][1] for kind in file.elements)
    cells = {k: block for k, block in file.elements.items() if ELEMENTS[k][1] == dim}
    if lower := [ELEMENTS[kind][0] for kind in file.elements if kind not in cells]:
        _warn(f"{path.name}: left out the {', '.join(lower)} elements beside the {dim}-D ones")
    ids = np.unique(np.concatenate([block[:, 2:].ravel() for block in cells.values()]))
    rows_of(file.nodes.nodes, ids)
    ids = file.nodes.nodes[np.isin(file.nodes.nodes, ids)]  # in the file's order
    frames, names, ids = _chosen(frames, fields, ids, path)

    blocks, places, numbers = {}, {}, {}
    for kind, block in cells.items():
        name, _, order = ELEMENTS[kind]
        if len(block := block[np.isin(block[:, 2:], ids).all(axis=1)]):
            blocks[name] = rows_of(ids, block[:, 2:][:, list(order)])
            places[name], numbers[name] = block[:, 0], block[:, 1]
    if not blocks:
        raise InputError(
            f"no element has values of {', '.join(names)} at all its nodes: the deck's analysis "
            "did not compute them, or it asks for them on too few nodes"
        )
    points = file.nodes.values[rows_of(file.nodes.nodes, ids)]
    mesh = Mesh(points, blocks, cell_numbers=places)
    if file.is_text:
        _check_rounding(points, max(blocks.values(), key=len), path)
    if (deck := path.with_suffix(".inp")).is_file():
        written = np.concatenate([block[:, 1] for block in file.elements.values()])
        try:
            sets = definition(Deck(deck, {}, deck.parent).text)
            found = regions_of(sets, mesh, ids, numbers, written) if sets.elements else {}
            mesh = Mesh(points, blocks, cell_numbers=places, regions=found)
            if any(element.type.startswith("CAX") for element in sets.elements.values()):
                _warn(
                    "the deck is axisymmetric, but mean, integral and flux are taken over the mesh "
                    "as it is written, not the whole body of revolution"
                )
        except InputError as error:
            _warn(f"the sets of {deck.name} are not read as regions: {error}")

    data, steps = {}, {}
    for name in names:
        known = [n for n, frame in enumerate(frames) if name in frame.blocks]
        values = [b.values[rows_of(b.nodes, ids)] for n in known if (b := frames[n].blocks[name])]
        if len({step.shape for step in values}) > 1:
            raise InputError(f"the number of components of {name} changes in time")
        latest = np.searchsorted(known, range(len(frames)), side="right") - 1
        data[name] = np.array([values[max(n, 0)] for n in latest])
        if len(known) < len(frames):
            steps[name] = known
    series, times = {}, [frame.value for frame in frames]
    if (tables := path.with_suffix(".dat")).is_file():
        axis = "mode" if frames[0].analysis.endswith("modes") else frames[0].analysis
        series = read_series(tables.read_text("latin-1"), axis, times)
    return Trajectory(mesh, times, data, series=series, steps=steps)


def _on_one_axis(frames: list[Frame], path: Path) -> list[Frame]:
    """The frames in time; or else those of the last analysis, by frequency or by mode."""
    kinds = list(dict.fromkeys(frame.analysis for frame in reversed(frames)))
    if not kinds:
        raise InputError("it holds no results: the deck asks for them with *NODE FILE or *EL FILE")
    kind = "time" if "time" in kinds else kinds[0]
    if others := [other for other in kinds if other != kind]:
        titles = {"sweep": "frequency sweep", "time": "steps in time"}
        _warn(
            f"{path.name}: read the {titles.get(kind, kind)}, and left out the "
            f"{' and the '.join(titles.get(other, other) for other in others)}: times, frequencies "
            "and modes cannot share an axis. Ask for fields only in the steps that you want"
        )
    frames = [frame for frame in frames if frame.analysis == kind]
    if kind.endswith("modes"):
        return _numbered(frames, path)
    kept: list[Frame] = []
    for frame in frames:
        if kept and frame.value == kept[-1].value:
            if frame.blocks.keys() & kept[-1].blocks.keys():
                _warn(f"{path.name}: of the steps at t = {frame.value:g}, only the last is read")
            kept[-1].blocks |= frame.blocks
        else:
            kept.append(frame)
    return kept


def _numbered(frames: list[Frame], path: Path) -> list[Frame]:
    """Modes by their numbers, since two may share a frequency, and frequencies move."""
    count = len({frame.step for frame in frames})
    if frames[0].analysis == "buckling modes":
        # Each such step first writes the state under its load, with the factor 0.
        count = sum(frame.value == 0 for frame in frames)
        if not (frames := [frame for frame in frames if frame.value != 0]):
            raise InputError("it holds the static state of a *BUCKLE step, but no mode")
    if count > 1:
        _warn(f"{path.name}: the modes of its {count} steps are numbered as one sequence")
    # Under cyclic symmetry only one of each pair of modes is written: 1, 3, 5 for each diameter.
    gaps = np.diff([frame.mode for frame in frames])
    usual = gaps[gaps > 0].min() if (gaps > 0).any() else 1
    numbers = np.cumsum([frames[0].mode or 1, *np.where(gaps > 0, gaps, usual)]).tolist()
    return [attrs.evolve(frame, value=n) for frame, n in zip(frames, numbers, strict=True)]


def _chosen(
    frames: list[Frame], fields: Sequence[str] | None, ids: Array, path: Path
) -> tuple[list[Frame], list[str], Array]:
    """The frames and the fields to read, and those of the nodes `ids` that hold them all."""
    written = list(dict.fromkeys(name for frame in frames for name in frame.blocks))
    if absent := [name for name in fields or () if name not in written]:
        raise InputError(f"it holds no field {absent[0]}, only {', '.join(written)}")
    covered = {name: np.ones(len(ids), bool) for name in fields or written}
    for name, held in covered.items():
        for block in (frame.blocks.get(name) for frame in frames):
            if block and not np.array_equal(block.nodes, ids):
                held &= np.isin(ids, block.nodes)
    names = list(fields or [name for name in written if covered[name].all()] or written)
    if lacking := [name for name in covered if name not in names]:
        _warn(
            f"left out fields that some nodes lack: {', '.join(lacking)}. "
            "Name the wanted ones in `fields` to silence this."
        )
    held = np.all([covered[name] for name in names], axis=0)
    if held.any() and not held.all():
        _warn(f"{path.name}: the mesh is cut to the {held.sum()} of {len(ids)} nodes with values")
    return [frame for frame in frames if frame.blocks.keys() & set(names)], names, ids[held]


def _check_rounding(points: Array, cells: Array, path: Path) -> None:
    # Twice the limit at which the solver asks for binary output, which it has only estimated.
    if (change := rounding.distortion(points, cells)) > 2 * rounding.LIMIT:
        _warn(
            f"{path.name}: its coordinates are rounded to six digits, which may change the size of "
            f"its elements by {min(change, 1):.0%}, and integrals and gradients with it. Write "
            "*NODE OUTPUT and *ELEMENT OUTPUT in the deck, for *NODE FILE and *EL FILE"
        )


def _warn(message: str) -> None:
    warnings.warn(message, NirbWarning, stacklevel=3)
