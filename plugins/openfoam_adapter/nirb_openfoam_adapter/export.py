"""A trajectory as a case that the solver can start from."""

import os
import shutil
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from nirb_core import InputError, Mesh, NirbError, NirbWarning, Trajectory
from nirb_openfoam_adapter.case import CONTROL, Files
from nirb_openfoam_adapter.dictionary import Dictionary
from nirb_openfoam_adapter.domain import Part, read_domain
from nirb_openfoam_adapter.edits import with_entry
from nirb_openfoam_adapter.fields import Field, field_class
from nirb_openfoam_adapter.foam_file import Array, content, stored
from nirb_openfoam_adapter.folders import is_time, time_folders
from nirb_openfoam_adapter.poly_mesh import Patch
from nirb_openfoam_adapter.results import case_regions, meshes_of

_POINTS = (
    b'FoamFile { version 2.0; format binary; arch "LSB;label=32;scalar=64"; class vectorField; '
    b"object points; }\n%d\n(%s)\n"
)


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
    regions = case_regions(case, [], start)
    domain = read_domain(meshes_of(case, [], regions, [t0])[t0], {})
    if not _same_cells(domain.mesh, run.mesh):
        raise InputError(
            "the fields are not on the mesh that the case has at these parameters, so they cannot "
            "be its initial values. Write a .vtu or a .pvd file instead"
        )
    steady = len(run.times) == 1 or all(_is_steady(case, region) for region in regions)
    steps = {len(run.times) - 1: t0} if steady else dict(enumerate(run.times.tolist()))
    digits = next(n for n in range(6, 18) if _told_apart(list(steps.values()), n))
    targets = {n: start if t == t0 else case / f"{t:.{digits}g}" for n, t in steps.items()}
    fields = {
        region: _fields(case, start / region, part, run, names)
        for region, part in domain.parts.items()
    }
    if not any(fields.values()):
        raise InputError(f"the case starts from none of the fields {', '.join(run.fields)}")
    others = [p for p in start.rglob("*") if p.is_file() and not field_class(p)]
    shared = any(b"internalField" in content(p) for p in others if p.name != "phi")
    # The old flux would not be that of the new velocity; without it, the solver computes it.
    fluxes = ["phi", "phi.gz"] * ("U" in (names.get(name, name) for name in run.fields))
    _make_folders(start, list(targets.values()), others, fluxes)
    # The first folder comes last, since the others are made from its files.
    for n, top in reversed(targets.items()):
        for region, part in domain.parts.items():
            (folder := top / region).mkdir(exist_ok=True)
            for ours, field in fields[region].items():
                values, patches = _values(run, n, ours, field, part)
                initial = top == start and not steady
                data = field.with_values(values, {} if initial else patches, shared)
                (folder / field.path.name).write_bytes(data)
            for name in [*(f"{field.path.name}.gz" for field in fields[region].values()), *fluxes]:
                (folder / name).unlink(missing_ok=True)
            if run.motion is not None and (n or top != start):
                points = run.motion[n, part.whole.points].astype("<f8")
                (folder / "polyMesh").mkdir(exist_ok=True)
                (folder / "polyMesh/points").write_bytes(_POINTS % (len(points), points.tobytes()))
    _warn_of_initial_values(run, fields, domain.parts)
    if not steady:
        control = content(case / CONTROL)
        rules = {"startFrom": "latestTime", "timeFormat": "general", "timePrecision": str(digits)}
        for key, value in rules.items():
            control = with_entry(control, key, value, CONTROL)
        (case / CONTROL).write_bytes(control)


def _is_steady(case: Path, region: str) -> bool:
    if not stored(path := case / "system" / region / "fvSchemes"):
        return False
    return Dictionary.read(path, case).word("ddtSchemes", "default") in (
        "steadyState",
        "localEuler",
    )


def _fields(
    case: Path, folder: Path, part: Part, run: Trajectory, names: Mapping[str, str]
) -> dict[str, Field]:
    """A region's initial file for each field of `run`. One that the solver derives has none.

    The file of a field that the region does not solve for, as U in a solid, is removed.
    """
    fields = {}
    for ours in run.fields:
        path, support = folder / names.get(ours, ours), run.support.get(ours)
        cells = run.mesh.regions[support].cells if support else None
        if path.parent == folder and (held := stored(path)) and (found := field_class(path)):
            if cells is None or np.isin(part.whole.cells, cells).all():
                fields[ours] = Field(path, found[1], case)
            else:
                held.unlink()
    return fields


def _make_folders(start: Path, targets: list[Path], others: list[Path], fluxes: list[str]) -> None:
    """Each time gets the files that fields may include, and the last one all that a start needs."""
    stale = ["uniform", "polyMesh", "*.orig", *fluxes]
    for folder in targets:
        if folder == targets[-1] != start:
            shutil.copytree(start, folder, ignore=shutil.ignore_patterns(*stale))
        elif folder != start:
            folder.mkdir()
            for other in (p.relative_to(start) for p in others):
                if not {*other.parts} & {*stale}:
                    (folder / other).parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(start / other, folder / other)


def _values(
    run: Trajectory, n: int, name: str, field: Field, part: Part
) -> tuple[Array, dict[str, tuple[Patch, Array]]]:
    """A field's values in one region at step `n`, and those on the patches that need them."""
    known = run.boundary_data.get(name, {})
    patches = {
        patch: (part.patches[patch], known[patch][n, part.whole.rows[patch]])
        for patch in field.computed(part.patches)
        if patch in known
    }
    rows = part.whole.cells if run.fields[name] == "cell" else part.whole.points
    return run[name][n, rows], patches


def _warn_of_initial_values(
    run: Trajectory, fields: Mapping[str, Mapping[str, Field]], parts: Mapping[str, Part]
) -> None:
    stale = {
        patch: None
        for region, own in fields.items()
        for name, field in own.items()
        for patch in field.computed(parts[region].patches, stated=True)
        if run.fields[name] == "cell" and patch not in run.boundary_data.get(name, {})
    }
    if stale:
        message = (
            f"the model lacks values on the patches {', '.join(stale)}. They hold their initial "
            "ones until the solver takes a step, so do not post-process them"
        )
        warnings.warn(message, NirbWarning, stacklevel=2)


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
