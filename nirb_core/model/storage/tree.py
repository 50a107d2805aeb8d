"""Frozen values as a tree of JSON with numbered arrays. Only the classes listed here are made.

A class is stored by its name, with its attributes by theirs. So these names belong to the format:
a new attribute needs a default, and any other change a migration.
"""

import importlib
import types
import typing
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from nirb_core.data.designs import Design
from nirb_core.data.mesh import Mesh, mesh_arrays, mesh_from_arrays
from nirb_core.data.parameter_json import (
    point_from_json,
    point_to_json,
    space_from_json,
    space_to_json,
)
from nirb_core.data.parameters import checked_point

_CLASSES = {
    "alignment.alignment": "Alignment",
    "alignment.shapes": "ShapeMap",
    "data.reduced": "Basis",
    "method.bands": "Band",
    "method.constraints": "Constraint",
    "method.estimate": "Estimator",
    "method.mixture": "FittedMethod Part",
    "method.regressions.gaussian_process": "GaussianProcess",
    "method.regressions.parameter_map": "ParameterMap",
    "model.data": "Baseline Grids ModelData Origin",
    "model.fields": "FieldLayout ReducedField",
    "model.patches": "PatchMap",
    "model.plausibility": "CoarseSamples",
    "model.record": "Record",
    "outputs.kriging": "Kriging",
    "outputs.learning": "Route Table",
    "outputs.learnt": "Learnt",
    "protocols.recipes": "Recipe",
}
_MODULES = {name: module for module, names in _CLASSES.items() for name in names.split()}
_SPARSE = ("data", "indices", "indptr")


def packed(root: object) -> tuple[Any, dict[str, NDArray[Any]]]:
    """The tree and its arrays. An array that stands in several places is stored once."""
    arrays: dict[int, tuple[str, NDArray[Any]]] = {}

    def pack(value: Any) -> Any:
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, np.ndarray):
            return {"array": arrays.setdefault(id(value), (f"arrays/{len(arrays)}", value))[0]}
        if isinstance(value, bytes):
            return {"bytes": pack(np.frombuffer(value, np.uint8))}
        if isinstance(value, Mesh):
            return {"mesh": pack(mesh_arrays(value))}
        if isinstance(value, Design):
            return {"design": [space_to_json(value.space), [*map(point_to_json, value)]]}
        if isinstance(value, list | tuple):
            items = [*map(pack, value)]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, Mapping):
            return {"mapping": {key: pack(item) for key, item in value.items()}}
        if getattr(value, "format", None) == "csc":
            return {"csc": [value.shape, *(pack(getattr(value, key)) for key in _SPARSE)]}
        if (name := type(value).__name__) not in _MODULES:
            raise TypeError(f"a model file cannot hold a {name}")
        fields = attrs.fields(type(value))
        return {name: {f.alias: pack(getattr(value, f.name)) for f in fields if f.init}}

    return pack(root), dict(arrays.values())


def unpacked(tree: Any, arrays: Mapping[str, NDArray[Any]]) -> Any:
    """The inverse of `packed`."""
    if not isinstance(tree, dict):
        return [unpacked(item, arrays) for item in tree] if isinstance(tree, list) else tree
    ((kind, content),) = tree.items()
    if kind == "array":
        return arrays[content]
    if kind == "design":
        return design_of(space_from_json(content[0]), content[1])
    if kind in _MODULES or kind == "mapping":
        items = {key: unpacked(item, arrays) for key, item in content.items()}
        if kind == "mapping":
            return items
        made = getattr(importlib.import_module(f"nirb_core.{_MODULES[kind]}"), kind)
        for field in attrs.fields(made):
            if field.alias in items and not _is_a(items[field.alias], field.type):
                raise TypeError(f"the {field.alias} of its {kind} is of another type")
        return made(**items)
    makers: dict[str, Any] = {
        "bytes": np.ndarray.tobytes,
        "mesh": mesh_from_arrays,
        "tuple": tuple,
        "csc": lambda parts: sparse_matrix(*parts),
    }
    return makers[kind](unpacked(content, arrays))


def _is_a(value: Any, hint: Any) -> bool:
    """Whether `value` has the annotated type, and so have its items."""
    origin, parts = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(_is_a(value, part) for part in parts)
    if origin is typing.Literal:
        return value in parts
    if origin is Any or not isinstance(origin, type):
        return True
    if not isinstance(value, int | float if origin is float else origin):
        return False
    if isinstance(value, Mapping) and parts:
        return all(_is_a(item, parts[1]) for item in value.values())
    return not (isinstance(value, list | tuple) and parts) or all(_is_a(x, parts[0]) for x in value)


def design_of(space: Any, points: Any) -> Design:
    return Design(tuple(checked_point(point_from_json(mu), space.ranges) for mu in points), space)


def sparse_matrix(shape: Any, *parts: NDArray[Any]) -> Any:
    from scipy import sparse

    matrix = sparse.csc_array(tuple(part.copy() for part in parts), tuple(shape))
    matrix.check_format()
    return matrix
