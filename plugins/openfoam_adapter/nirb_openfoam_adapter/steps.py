"""The programs that prepare a case: those that run by default, and those that a study lacks."""

import os
import posixpath
import re
import shutil
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TypeAlias

from nirb_core import InputError, NirbWarning
from nirb_openfoam_adapter.case import Case, with_includes
from nirb_openfoam_adapter.foam_file import content, stored
from nirb_openfoam_adapter.folders import region_groups

Steps: TypeAlias = Sequence[Sequence[str]]

_SPLIT = ("splitMeshRegions", "-cellZones", "-overwrite")
_BLOCKS = ("system/blockMeshDict", "constant/polyMesh/blockMeshDict")
_SCRIPTED = re.compile(
    r"(?m)^[ \t]*(?:run(?:Application|Parallel) +(?:-[ao] +|-\S+ \S+ +|\$\w+ +)*|(?=\./All))"
    r"([\w./]+)([^\n#]*)"
)
_SCRIPT = re.compile(r"(?m)^[ \t]*(?:runApplication +)?\./(All[\w.-]+)[^\n]*")


def is_program(word: object) -> bool:
    """OpenFOAM's programs are in camel case, unlike those that start another: mpirun, nice."""
    named = isinstance(word, str) and re.fullmatch(r"[a-z]+[A-Z]\w*", word)
    return bool(named and shutil.which(str(word)))


def default_mesh(folder: Path, edited: Collection[str], run: Steps) -> Steps:
    """The steps that make the mesh, if the case has none or an edit changes it, and `run` does not.

    They do not depend on Allrun, which is no input, and so is not in a model's copy of the case.
    """
    if any("blockMesh" in step or "Allrun" in " ".join(step) for step in run):
        return []
    regions = [name for names in region_groups(folder).values() for name in names]
    steps: list[tuple[str, ...]] = [("blockMesh",)]
    if regions and not any(_SPLIT[0] in step for step in run):
        if all(stored(folder / f"system/{region}/blockMeshDict") for region in regions):
            steps = [("blockMesh", "-region", region) for region in regions]
        else:
            steps += [*[("topoSet",)] * bool(stored(folder / "system/topoSetDict")), _SPLIT]
        changes = (("changeDictionary", "-region", region) for region in regions)
        steps += [step for step in changes if stored(folder / _dictionary(step))]
    else:
        regions = [""]
    heeded = with_includes(folder, [*_BLOCKS, *map(_dictionary, steps)])
    # Splitting makes the regions' fields from those of the whole mesh.
    undivided = r"|0(\.orig)?/[^/]+" * (_SPLIT in steps)
    names = (posixpath.normpath(name).removesuffix(".gz") for name in edited)
    changed = any(
        name in heeded or re.fullmatch(f".*blockMeshDict.*{undivided}", name) for name in names
    )
    meshed = all(stored(folder / "constant" / region / "polyMesh/points") for region in regions)
    return steps if changed or not meshed else []


def check(
    case: Case,
    edited: Collection[str],
    mesh: Steps,
    run: Steps,
    *,
    solver: str,
    own_mesh: bool,
    own_run: bool,
) -> None:
    """nirb's own steps are not enough for every case: without setFields, a tank is empty."""
    folder, steps = case.folder, [*mesh, *run]
    words = {word for step in steps for word in step}
    splits = own_mesh and bool(mesh) and bool(region_groups(folder))
    scripted = _preparations(folder, solver) if own_run or splits else []
    lacking = (name for name, *_ in scripted if name not in words and name != "blockMesh")
    missed = ", ".join(dict.fromkeys(lacking))
    if mesh and own_mesh and not any("blockMeshDict" in name for name in case.sources):
        raise InputError(
            f"{folder} has neither a mesh nor a blockMeshDict: give the key mesh the "
            "steps that make one" + f". Its Allrun starts {missed}" * bool(missed)
        )
    if splits:
        ours = {(step[0], *sorted(step[1:])) for step in steps}
        other = [
            s for s in scripted if (s[0], *sorted(s[1:])) not in ours and not _is_loop(s, words)
        ]
        if other:
            raise InputError(
                f"the Allrun of {folder} prepares its regions in a way that nirb does not know "
                f"({'; '.join(' '.join(step) for step in other)}): list the steps in mesh"
            )
    if missed and ((mesh and own_mesh) or not stored(folder / "constant/polyMesh/points")):
        _warn(
            f"the case's Allrun starts {missed} before {solver}, and this study does not. "
            "List the steps that you want in mesh and run"
        )
    if all(is_program(step[0]) or "-parallel" in step for step in steps):  # a script may run any
        for name in edited:
            reader = re.fullmatch(r"system/(?:[^/]+/)?(\w+)Dict", name)
            unread = reader and is_program(reader[1]) and not any(reader[1] in w for w in words)
            if reader and unread and name not in with_includes(folder, {*case.texts} - {name}):
                _warn(f"{name} is edited to no effect, since no step in mesh or run is {reader[1]}")


def _dictionary(step: Sequence[str]) -> str:
    region = step[2] if step[1:2] == ("-region",) else ""
    return posixpath.join("system", region, f"{step[0]}Dict")


def _is_loop(step: Sequence[str], words: Collection[str]) -> bool:
    """Whether a script's step is one of ours, in a loop over the regions."""
    return step[0] in words and len(step) == 3 and step[1] == "-region" and "$" in step[2]


def _preparations(folder: Path, application: str) -> list[list[str]]:
    """The steps that the case's Allrun, and the scripts that it calls, take before the solver."""

    def text(name: str) -> str:
        return os.fsdecode(content(folder / name)) if stored(folder / name) else ""

    script = _SCRIPT.sub(lambda call: text(call[1]) or call[0], text("Allrun"))
    script = re.sub(r"(?m)^[ \t]*#.*", "", script)
    before = re.split(rf"getApplication|\b{re.escape(application)}\b", script)
    steps = _SCRIPTED.findall(before[0]) if len(before) > 1 else []
    idle = ("decomposePar", "checkMesh", "foamToVTK", "foamToEnsight")
    return [[name, *rest.split()] for name, rest in steps if name not in idle]


def _warn(message: str) -> None:
    warnings.warn(message, NirbWarning, stacklevel=3)
