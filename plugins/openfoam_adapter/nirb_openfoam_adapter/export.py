"""A trajectory as a case that the solver can start from."""

import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from nirb_core import InputError, Mesh, NirbError, Trajectory
from nirb_openfoam_adapter.case import CONTROL, Files
from nirb_openfoam_adapter.edits import with_entry
from nirb_openfoam_adapter.fields import field_class, with_values
from nirb_openfoam_adapter.foam_file import FoamFile, content, stored
from nirb_openfoam_adapter.poly_mesh import read_mesh
from nirb_openfoam_adapter.results import is_time, mesh_files, time_folders


def check_free(path: Path, files: Files) -> None:
    """Refuse a folder in which the case would replace or join anything."""
    folder, tops = path.parent, {name.partition("/")[0] for name in files}
    for name in sorted(os.listdir(folder)) if folder.is_dir() else ():  # noqa: PTH208
        if name in tops or is_time(name) or name.startswith("processor"):
            raise InputError(
                f"{folder / name} exists, and nirb never writes over a case: "
                f"name a new folder, as in new/{path.name}"
            )
    for name, held in files.items():
        if name.startswith("../"):
            there = Path(os.path.normpath(folder.absolute() / name))
            if not there.is_file() or there.read_bytes() != _bytes(held):
                raise InputError(
                    f"the case needs {name}, which is outside it: write the new case beside the "
                    f"old one, or copy that file to {there}"
                )


def write_case(path: Path, files: Files, run: Trajectory, names: Mapping[str, str]) -> None:
    """Write `files` beside `path`, with `run` in place; `names` are its fields' names there."""
    check_free(path, files)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".nirb-", dir=path.parent) as scratch:
            case = Path(scratch)
            for name, held in files.items():
                if not name.startswith("../"):
                    (case / name).parent.mkdir(parents=True, exist_ok=True)
                    (case / name).write_bytes(data := _bytes(held))
                    if data.startswith(b"#!"):
                        (case / name).chmod(0o755)
            _insert(case, run, names)
            for top in list(case.iterdir()):
                top.rename(path.parent / top.name)
        path.touch()
    except OSError as error:
        raise NirbError(f"cannot write the case {path.parent}: {error}") from error


def _insert(case: Path, run: Trajectory, names: Mapping[str, str]) -> None:
    """A steady state becomes the initial one. Other runs get a folder for each time."""
    if not (folders := time_folders(case)):
        raise InputError("the case has no initial fields, whose boundary conditions it could keep")
    t0, start = max(folders.items())
    if not (mesh := mesh_files(case, [t0])[t0]) or not _same_cells(read_mesh(mesh), run.mesh):
        raise InputError(
            "the fields are not on the mesh that the case has at these parameters, so they cannot "
            "be its initial values. Write a .vtu or a .pvd file instead"
        )
    # A field with no initial file is one that the solver derives, as interFoam does with p.
    fields = {}
    for ours in run.fields:
        source = start / names.get(ours, ours)
        if source.parent == start and stored(source) and (found := field_class(source)):
            fields[source.name] = FoamFile.read(source), found[1], run[ours]
    if not fields:
        raise InputError(f"the case starts from none of the fields {', '.join(run.fields)}")
    others = [p for p in start.rglob("*") if p.is_file() and not field_class(p)]
    shared = any(b"internalField" in content(p) for p in others if p.name != "phi")
    schemes = case / "system/fvSchemes"
    scheme = FoamFile.read(schemes).value("ddtSchemes", "default") if stored(schemes) else None
    steady = len(run.times) == 1 or scheme in ("steadyState", "localEuler")
    steps = [(len(run.times) - 1, t0)] if steady else list(enumerate(run.times.tolist()))
    digits = next(n for n in range(6, 18) if _told_apart([t for _, t in steps], n))
    # The old flux would not be that of the new velocity; without it, the solver computes it.
    stale = ["uniform", "polyMesh", "*.orig", *(["phi", "phi.gz"] if "U" in fields else [])]
    for n, t in steps:
        folder = start if t == t0 else case / f"{t:.{digits}g}"
        if t == steps[-1][1] and folder != start:
            shutil.copytree(start, folder, ignore=shutil.ignore_patterns(*stale))
        elif folder != start:
            for other in (p for p in others if p.parent.name not in stale and p.name not in stale):
                (twin := folder / other.relative_to(start)).parent.mkdir(
                    parents=True, exist_ok=True
                )
                shutil.copyfile(other, twin)
        folder.mkdir(exist_ok=True)
        for name in [*(f"{name}.gz" for name in fields), *stale[3:]]:
            (folder / name).unlink(missing_ok=True)
        for name, (file, kind, values) in fields.items():
            (folder / name).write_bytes(with_values(file, values[n], kind, shared))
    if not steady:
        control = content(case / CONTROL)
        rules = {"startFrom": "latestTime", "timeFormat": "general", "timePrecision": str(digits)}
        for key, value in rules.items():
            control = with_entry(control, key, value, CONTROL)
        (case / CONTROL).write_bytes(control)


def _told_apart(times: list[float], digits: int) -> bool:
    """Whether folder names with so many digits put each time within a millionth of a step."""
    rounded = np.array([float(f"{t:.{digits}g}") for t in times])
    return bool(np.abs(rounded - times).max() <= 1e-6 * np.diff(times).min(initial=np.inf))


def _same_cells(a: Mesh, b: Mesh) -> bool:
    """Points are not compared: where they move with the parameters, they are predicted too."""
    return a.cells.keys() == b.cells.keys() and all(
        np.array_equal(block, b.cells[name])
        and np.array_equal(a.cell_numbers[name], b.cell_numbers[name])
        for name, block in a.cells.items()
    )


def _bytes(held: Path | bytes) -> bytes:
    return held if isinstance(held, bytes) else held.read_bytes()
