"""The result formats. Each module is imported when its format is first used."""

import importlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nirb_core.protocols.hooks import hookimpl

# A function in files/formats → its suffixes. A reader returns a trajectory or a list of steps.
_READERS = {
    "vtk.indexes.pvd_steps": ".pvd",
    "vtk.indexes.series_steps": ".series",
    "vtk.indexes.dataset_steps": (
        ".vtk .vtu .vtp .vti .vtr .vts .vtm .vtpc .vtpd .pvtu .pvtp .pvti .pvtr .pvts"
    ),
    "xdmf.read.xdmf_steps": ".xdmf .xmf .xdmf2 .xdmf3 .xmf2 .xmf3",
    "gmsh.gmsh_steps": ".msh",
    "vtkhdf.vtkhdf_steps": ".vtkhdf .hdf",
    "exodus.exodus_steps": ".e .exo .ex2 .exii .exoii",
    "cgns.cgns_steps": ".cgns",
    "ensight.ensight_steps": ".case .encas",
    "pos.pos_steps": ".pos",
    "med.med_steps": ".med .rmed",
    "npz.read_npz": ".npz",
    "ffbin.read_ffbin": ".ffbin",
}
_WRITERS = {
    "vtk.pvd.write_pvd": ".pvd",
    "xdmf.write.write_xdmf": ".xdmf",
    "npz.replace_npz": ".npz",
}


@hookimpl
def nirb_result_readers() -> dict[str, Callable[..., Any]]:
    return _by_suffix(_READERS)


@hookimpl
def nirb_result_writers() -> dict[str, Callable[..., None]]:
    return _by_suffix(_WRITERS)


def _by_suffix(table: dict[str, str]) -> dict[str, Callable[..., Any]]:
    return {suffix: _deferred(name) for name, line in table.items() for suffix in line.split()}


def _deferred(name: str) -> Callable[..., Any]:
    module, function = name.rsplit(".", 1)

    def call(path: Path, *more: Any, fields: list[str] | None = None) -> Any:
        target = getattr(importlib.import_module(f"nirb_core.files.formats.{module}"), function)
        if fields is not None and "fields" in inspect.signature(target).parameters:
            return target(path, fields=fields)
        return target(path, *more)

    return call
