"""What a case shows before it is run, and would spoil its results."""

import os
import posixpath
import re
import warnings
from collections.abc import Collection, Mapping

from nirb_core import InputError, NirbWarning
from nirb_openfoam_adapter.case import CONTROL, Case, Files
from nirb_openfoam_adapter.foam_file import content, uncommented

# Classes that add or remove cells or faces as the mesh moves, and the same in openfoam.org's words.
_REMESHING = re.compile(
    rb"\bdynamicFvMesh\s+(\w*Topo\w*|\w*FvMeshAMI|linearValve\w*|mixerFvMesh)\s*;"
    rb"|\b(meshToMesh|layerAdditionRemoval)\b"
)
_REFINING = re.compile(rb"\b(dynamicRefineFvMesh|topoChanger)\b")
_MOVING = re.compile(rb"\b(motionSolver|solvers|mover)\b")
_MISREAD = re.compile(rb"\b(referenceLevel|timeActivatedFileUpdate|motionSolver)\b")
_UNIT = re.compile(rb"[\d)]\s+\[[^\]]*\]\s*;")
_SWAPPED = re.compile(rb'\bfileToUpdate\s+"([^"]+)"')


def check_topology(files: Files) -> None:
    """A mesh may move, or be refined in a fixed domain. One that does both has no common cells."""
    for name, held in files.items():
        if posixpath.basename(name).removesuffix(".gz") == "dynamicMeshDict":
            text = uncommented(held if isinstance(held, bytes) else content(held))
            found = _REMESHING.search(text) or (_MOVING.search(text) and _REFINING.search(text))
            if found:
                raise InputError(
                    f"{name} changes the mesh's topology as it moves "
                    f"({found[found.lastindex or 0].decode()}), and nirb follows a moving mesh by "
                    "its cells. Use a motion that keeps them, such as dynamicMotionSolverFvMesh"
                )


def was_misread(case: Case, edited: Collection[str]) -> bool:
    """Whether the case has something that the first two releases ran or read wrongly."""
    tagged = [os.fsencode(f'"<{name.replace("/", ">/", 1)}"') for name in edited]
    for name, text in case.texts.items():
        text = uncommented(text)
        if (
            _MISREAD.search(text)
            or (name.startswith(case.start) and b"#if" in text)
            or (name in edited and _UNIT.search(text))
            or (name.endswith("Dict") and name != CONTROL and any(x in text for x in tagged))
        ):
            return True
    return False


def swaps_files(texts: Mapping[str, bytes]) -> bool:
    return any(b"timeActivatedFileUpdate" in text for text in texts.values())


def check_swaps(texts: Mapping[str, bytes], edited: Collection[str]) -> None:
    """An edit is lost when the case swaps that file in mid-run."""
    texts = {name: uncommented(text) for name, text in texts.items() if b"fileToUpdate" in text}
    for target in (found for text in texts.values() for found in _SWAPPED.findall(text)):
        for name in edited:
            if posixpath.basename(name).encode() == posixpath.basename(target):
                message = (
                    f"the case swaps {name} for another file during the run "
                    "(timeActivatedFileUpdate). Your edit ends there, unless that file has it too"
                )
                warnings.warn(message, NirbWarning, stacklevel=2)
