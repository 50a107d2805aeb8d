"""The layout of a model in its archive. A change here needs a new version in `migrations`."""

import inspect
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import attrs
import numpy as np
from numpy.typing import NDArray

from nirb_core.alignment.shapes import ShapeMap
from nirb_core.data.designs import Design
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import mesh_arrays, mesh_from_arrays
from nirb_core.data.parameters import ParameterSpace, checked_point
from nirb_core.data.reduced import Basis
from nirb_core.data.trajectory import increasing_times
from nirb_core.method.bands import Band
from nirb_core.method.choice import Mixture
from nirb_core.method.methods import Methods
from nirb_core.method.regressions.parameter_map import maps_of, state_of
from nirb_core.model.alignment import Alignment
from nirb_core.model.data import Grids, ModelData, Origin
from nirb_core.model.fields import FieldLayout, ReducedField
from nirb_core.model.local import LocalFit
from nirb_core.model.record import Record
from nirb_core.model.storage.archive import Arrays, as_array, damaged, read_archive, write_archive
from nirb_core.model.storage.migrations import migrate
from nirb_core.protocols.recipes import Recipe

_MESHES = ("mesh", "coarse_mesh")
_SPARSE = ("data", "indices", "indptr")
_ORIGIN = ("labels", "versions", "code", "study", "marks", "exports")
_ALIGNMENT = ("steady", "hold", "fine", "coarse", "end", "remedy", "scripts")
_T = TypeVar("_T")


def write_model(path: Path, data: ModelData) -> None:
    grids, origin, record, methods = data.grids, data.origin, data.record, data.methods
    arrays = _arrays(grids, "") | _arrays(record, "record/") | _arrays(methods.mixture, "mixture/")
    for i, field in enumerate(data.fields):
        at = f"fields/{i}/"
        arrays |= _arrays(field, at) | _arrays(field.basis, at) | _arrays(field.band, f"{at}band/")
        arrays |= {f"{at}decay": record.decay[i], f"{at}sample": record.sample[i]}
        if field.local is not None:
            arrays |= {f"{at}local/{key}": getattr(field.local, key) for key in _SPARSE}
            arrays[f"{at}local/times"] = data.local[field.layout.name].times

    # Names that users and plugins choose go in the description; their arrays are numbered.
    groups: dict[str, Any] = {key: mesh_arrays(getattr(grids, key)) for key in _MESHES}
    groups |= attrs.asdict(methods.rectification, recurse=False) if methods.rectification else {}
    groups |= {"maps": state_of(methods.maps), "cube": methods.mixture and methods.mixture.cube}
    groups |= {f"local{data.names.index(name)}": fit.state for name, fit in data.local.items()}
    for key in ("files", "fine_files"):
        groups[key] = {name: as_array(content) for name, content in getattr(origin, key).items()}
    alignment, shapes = data.alignment, data.alignment.shapes
    arrays |= _arrays(alignment, "alignment/") | _arrays(shapes, "alignment/")
    groups["shapes"] = shapes and state_of([shapes.rest])
    groups["map_files"] = {name: as_array(content) for name, content in alignment.files.items()}
    groups = {key: group for key, group in groups.items() if group is not None}
    for key, group in groups.items():
        arrays |= {f"{key}/{i}": array for i, array in enumerate(group.values())}

    description = {
        "ranges": dict(data.design.space.ranges),
        "log": sorted(data.design.space.log),
        "points": data.design.points,
        "layouts": [attrs.asdict(layout) for layout in grids.layouts],
        "volumes": [field.volume for field in data.fields],
        "names": {key: list(group) for key, group in groups.items()},
        "local": {name: [fit.weight, fit.channels] for name, fit in data.local.items()},
        "alignment": {key: getattr(alignment, key) for key in _ALIGNMENT},
        "recipes": {kind: attrs.asdict(recipe) for kind, recipe in origin.recipes.items()},
        **{key: getattr(record, key) for key in ("sample_at", "reason", "notes")},
        **{key: getattr(origin, key) for key in _ORIGIN},
    }
    write_archive(path, description, arrays)


def read_model(path: Path) -> ModelData:
    version, description, arrays = read_archive(path)
    try:
        data = _assemble(*migrate(version, description, arrays))
        _check(data)
    except (
        InputError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
    ) as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from error
    return data


def _arrays(value: Any, prefix: str) -> dict[str, NDArray[Any]]:
    """Those attributes of an attrs object that are arrays."""
    items = attrs.asdict(value, recurse=False).items() if value is not None else ()
    return {prefix + key: item for key, item in items if isinstance(item, np.ndarray)}


def _made(kind: Callable[..., _T], arrays: Arrays, prefix: str, **others: Any) -> _T:
    """The inverse of `_arrays`."""
    names = inspect.signature(kind).parameters
    return kind(**{n: arrays[prefix + n] for n in names if prefix + n in arrays} | others)


def _assemble(about: dict[str, Any], arrays: Arrays) -> ModelData:
    groups = {
        key: {name: arrays[f"{key}/{i}"] for i, name in enumerate(names)}
        for key, names in about["names"].items()
    }
    layouts = tuple(
        FieldLayout(**layout | {key: tuple(layout[key]) for key in ("shape", "coarse_shape")})
        for layout in about["layouts"]
    )
    fields, local = [], {}
    for i, layout in enumerate(layouts):
        at, functions = f"fields/{i}/", None
        basis = _made(Basis, arrays, at)
        if layout.name in about["local"]:
            from scipy import sparse

            shape = len(arrays[f"{at}integrals"]) - len(basis.modes), basis.modes.shape[1]
            functions = sparse.csc_array(
                tuple(arrays[f"{at}local/{k}"].copy() for k in _SPARSE), shape
            )
            functions.check_format()
            weight, channels = about["local"][layout.name]
            times = arrays[f"{at}local/times"]
            local[layout.name] = LocalFit(groups[f"local{i}"], weight, times, channels)
        band = _made(Band, arrays, f"{at}band/") if f"{at}band/tau" in arrays else None
        rest = {"volume": about["volumes"][i], "local": functions, "band": band}
        fields.append(_made(ReducedField, arrays, at, layout=layout, basis=basis, **rest))
    record = _made(
        Record,
        arrays,
        "record/",
        **{k: [arrays[f"fields/{i}/{k}"] for i in range(len(fields))] for k in ("decay", "sample")},
        sample_at=tuple(about["sample_at"]),
        reason=about["reason"],
        notes=tuple(about["notes"]),
    )
    files: dict[str, Any] = {
        k: {n: a.tobytes() for n, a in groups[k].items()} for k in ("files", "fine_files")
    }
    origin = Origin(
        recipes={kind: Recipe(**recipe) for kind, recipe in about["recipes"].items()},
        **files,
        **{key: about[key] for key in _ORIGIN},
    )
    rectification = None
    if groups.get("kernel"):
        from nirb_core.method.rectification import Rectification

        rectification = Rectification(
            groups.get("rectifier"), groups["kernel"], groups["estimator"]
        )
    methods = Methods(
        rectification,
        maps_of(groups["maps"]),
        _made(Mixture, arrays, "mixture/", cube=groups["cube"]) if "cube" in groups else None,
    )
    mesh, coarse_mesh = (mesh_from_arrays(groups[key]) for key in _MESHES)
    return ModelData(
        Design(tuple(about["points"]), ParameterSpace(about["ranges"], about["log"])),
        Grids(mesh, coarse_mesh, arrays["times"], arrays.get("coarse_times"), layouts),
        tuple(fields),
        methods,
        local,
        record,
        origin,
        _alignment(about["alignment"], arrays, groups),
    )


def _alignment(about: dict[str, Any], arrays: Arrays, groups: Mapping[str, Arrays]) -> Alignment:
    shapes = None
    if "shapes" in groups:
        shapes = _made(ShapeMap, arrays, "alignment/", rest=maps_of(groups["shapes"])[0])
    files = {name: array.tobytes() for name, array in groups.get("map_files", {}).items()}
    return _made(Alignment, arrays, "alignment/", shapes=shapes, files=files, **about)


def _check(data: ModelData) -> None:
    """Refuse parts that do not fit together here, so that no later use ends in a traceback."""
    origin, mesh = data.origin, data.grids.mesh
    runs, times = len(data.design), len(increasing_times(data.grids.times))
    for mu in data.design.points:
        checked_point(mu, data.design.space.ranges)
    for field in data.fields:
        f, N = field.layout, len(field.basis.modes)
        n = {"point": mesh.n_points, "cell": mesh.n_cells}[f.location]
        shapes = f.shape[0], field.basis.modes.shape, field.stiffness.shape, field.projector.shape
        if shapes != (n, (N, n * f.components), (N, N), (math.prod(f.coarse_shape), N)):
            raise ValueError(f"the arrays of the field {f.name!r} do not fit its mesh")
    if data.record.misses.shape != (runs, times, sum(len(f.stiffness) for f in data.fields)):
        raise ValueError("its record does not fit its runs")
    texts = [*data.names, *origin.labels.values(), *origin.exports, origin.study or "", origin.code]
    texts += [x for r in origin.recipes.values() for x in (r.kind, r.name, r.package, r.study_dir)]
    tables = [origin.versions, origin.marks, *(r.options for r in origin.recipes.values())]
    tables += origin.marks.values()
    if not all(isinstance(x, str) for x in texts) or not all(isinstance(x, dict) for x in tables):
        raise ValueError("its description is malformed")
    str(data.verdict)
    if data.needs_solver and data.methods.rectification is None:
        raise ValueError("its rectification is missing")
