"""The checks of what a run may hold besides its fields. `Trajectory` describes each."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats, Indices, frozen, seal
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.mesh import Mesh
from nirb_core.data.series import Series, checked_series

EXTRAS = ("series", "boundary_data", "motion", "steps", "support")


def series_of(given: Any) -> Mapping[str, Series]:
    checked = {}
    for name, pair in _items("series", given, '{"drag": (times, values)}'):
        if not name.isprintable():
            raise InputError(f"a series' name must be one line of text, not {name!r}")
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise InputError(f"series {name!r} must be a pair (times, values)")
        checked[name] = checked_series(f"series {name!r}", *pair)
    return MappingProxyType(checked)


def boundary_data_of(
    given: Any, mesh: Mesh, cell_data: Mapping[str, Floats]
) -> Mapping[str, Mapping[str, Floats]]:
    checked, example = {}, '{"p": {"inlet": values}}'
    for name, patches in _items("boundary_data", given, example):
        if name not in cell_data:
            raise InputError(f"boundary_data: {unknown('cell field', name, cell_data)}")
        if np.iscomplexobj(cell_data[name]):
            raise InputError(f"boundary_data: {name!r} is complex, and must be real")
        values, (steps, _, *components) = {}, cell_data[name].shape
        for region, array in _items("boundary_data", patches, example):
            what = f"the boundary_data of {name!r} on {region!r}"
            shape = steps, len(_part(mesh, region, "faces", "boundary_data")), *components
            u = frozen(array, what)
            if u.shape not in (shape, (*shape, 1)):
                raise InputError(f"{what} has shape {u.shape}; expected {shape}, with time first")
            if not np.isfinite(u).all():
                raise InputError(f"{what} is not finite (NaN or infinity)")
            values[region] = u.reshape(shape)
        if values:
            checked[name] = MappingProxyType(values)
    return MappingProxyType(checked)


def motion_of(given: ArrayLike | None, mesh: Mesh, steps: int) -> Floats | None:
    if given is None:
        return None
    x = frozen(given, "motion")
    x = x[:, :, None] if x.ndim == 2 else x
    if x.ndim != 3 or x.shape[:2] != (steps, mesh.n_points) or not mesh.dim <= x.shape[2] <= 3:
        raise InputError(
            f"motion has shape {x.shape}; expected {(steps, *mesh.points.shape)}: "
            "the mesh's points at each time"
        )
    if not np.isfinite(x).all():
        raise InputError("motion holds NaN or infinity")
    dim, size = x.shape[2], np.abs(x).max()
    while dim > mesh.dim and np.abs(x[:, :, dim - 1]).max() <= 1e-9 * size:  # as `Mesh` does
        dim -= 1
    if np.abs(x[0, :, : mesh.dim] - mesh.points).max() > 1e-5 * size:  # six digits of a text file
        raise InputError(
            "motion must start at the mesh's points: it holds positions, not displacements, "
            "and the mesh is that of the first step"
        )
    return frozen(x[:, :, :dim])


def steps_of(given: Any, fields: Mapping[str, Any], count: int) -> Mapping[str, Indices]:
    """A field that is known at every step is left out."""
    checked = {}
    for name, indices in _items("steps", given, '{"u": [0, 5]}'):
        if name not in fields:
            raise InputError(f"steps: {unknown('field', name, fields)}")
        rows = frozen(indices, f"the steps of {name!r}")
        if rows.ndim != 1 or not rows.size or not np.isin(rows, np.arange(count)).all():
            raise InputError(f"the steps of {name!r} must be a list of indices, 0 to {count - 1}")
        if len(known := np.unique(rows).astype(np.int64)) < count:
            checked[name] = seal(known)
    return MappingProxyType(checked)


def support_of(given: Any, mesh: Mesh, fields: Mapping[str, Any]) -> Mapping[str, str]:
    checked = dict(_items("support", given, '{"U": "fluid"}'))
    for name, region in checked.items():
        if name not in fields:
            raise InputError(f"support: {unknown('field', name, fields)}")
        _part(mesh, region, "cells", "support")
    return MappingProxyType(checked)


def _part(mesh: Mesh, region: object, part: str, what: str) -> Any:
    if not isinstance(region, str) or region not in mesh.regions:
        raise InputError(f"{what}: {unknown('region', region, mesh.regions)}")
    if (members := getattr(mesh.regions[region], part)) is None:
        raise InputError(f"{what}: the region {region!r} has no {part}")
    return members


def _items(what: str, given: Any, example: str) -> list[tuple[str, Any]]:
    if given is None:
        return []
    if not (isinstance(given, Mapping) and all(isinstance(key, str) and key for key in given)):
        raise InputError(f"{what} must be a mapping by name, such as {example}")
    return list(given.items())
