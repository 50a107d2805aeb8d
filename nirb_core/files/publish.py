"""Replacing an index and its data files, so that every moment shows one whole result.

The data are written to a staging folder, and the index is switched to them. Only then do they take
their lasting names, as hard links, and the index is switched again.
"""

import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from nirb_core.data.errors import NirbError
from nirb_core.files.atomic import replacing

SIGNATURE = "written by nirb"  # in every data file: those without it are never removed
MOVING = "NirbMotion"  # marks a mesh whose points move with the material
REGION = "NirbRegion"  # starts the names of the arrays that hold a mesh's regions
COMPONENTS = "NirbComponents"  # marks a plane vector that was padded for ParaView


def publish(
    index: Path,
    write_data: Callable[[Path], None],
    index_text: Callable[[str], str],
    old_data: Iterable[Path],
) -> None:
    """Replace `index` and the files `old_data`.

    `write_data(folder)` lays out the new files as they will lie beside the index, and
    `index_text(prefix)` lists them, with `prefix` before each name.
    """
    label = f".nirb-{hashlib.sha256(os.fsencode(index.name)).hexdigest()[:16]}."
    stage = index.parent / f"{label}{os.getpid()}.{uuid.uuid4().hex[:8]}.tmp"
    try:
        stage.mkdir(parents=True)
        write_data(stage)
        staged = [file for file in stage.rglob("*") if file.is_file()]
        for file in staged:
            _flush(file)
        _switch(index, stage, index_text(f"{stage.name}/"))
        for file in old_data:
            file.unlink(missing_ok=True)
        for file in staged:
            _link(file, index.parent / file.relative_to(stage))
        _switch(index, stage, index_text(""))
    except OSError as error:
        raise NirbError(f"cannot write {index}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            _remove_stages(index, label, stage)


def _switch(index: Path, stage: Path, text: str) -> None:
    draft = stage / "index"  # where the next write removes it, should this one be killed
    draft.write_text(text, encoding="utf-8")
    _flush(draft)
    draft.replace(index)


def _flush(file: Path) -> None:
    with file.open("rb+") as stream:
        os.fsync(stream.fileno())


def _link(source: Path, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    try:
        target.hardlink_to(source)
    except FileExistsError:
        raise
    except OSError:  # a file system without hard links
        with replacing(target) as temporary:
            shutil.copyfile(source, temporary)


def _remove_stages(index: Path, label: str, own: Path) -> None:
    """Remove this write's stage and those of killed writes, except one that the index lists."""
    import psutil

    listed = index.read_bytes() if index.exists() else b""
    for stage in index.parent.glob(f"{label}*.tmp"):
        parts = re.fullmatch(r"(\d{1,9})\.[0-9a-f]{8}\.tmp", stage.name.removeprefix(label))
        finished = stage == own or (parts and not psutil.pid_exists(int(parts[1])))
        if finished and stage.name.encode() not in listed:
            shutil.rmtree(stage, ignore_errors=True)
