"""The layout of a model in its archive. A change here needs a new version in `migrations`."""

from pathlib import Path
from typing import Any

import attrs
from numpy.typing import NDArray

from nirb_core.data.designs import Design
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.data.parameters import ParameterSpace
from nirb_core.data.reduced import Basis
from nirb_core.method.rectification import Rectification
from nirb_core.model.archive import Arrays, as_array, damaged, read_archive, write_archive
from nirb_core.model.data import Grids, ModelData, Origin
from nirb_core.model.fields import FieldLayout, ReducedField
from nirb_core.model.migrations import migrate
from nirb_core.model.record import Record
from nirb_core.protocols.recipes import Recipe

_MESHES = ("mesh", "coarse_mesh")
_FIELD = ("projector", "stiffness", "integrals")
_RECORD = ("coarse", "projection", "held_out", "misses", "field_l2", "seconds")


def write_model(path: Path, model_data: ModelData) -> None:
    grids, origin, record = model_data.grids, model_data.origin, model_data.record
    arrays: dict[str, NDArray[Any]] = {"times": grids.times}
    if grids.coarse_times is not None:
        arrays["coarse_times"] = grids.coarse_times
    arrays |= {f"record/{key}": getattr(record, key) for key in _RECORD}
    for i, field in enumerate(model_data.fields):
        own = {key: getattr(field, key) for key in _FIELD} | attrs.asdict(field.basis)
        own |= {"decay": record.decay[i], "sample": record.sample[i]}
        arrays |= {f"fields/{i}/{key}": array for key, array in own.items() if array is not None}
    # Names that users and plugins choose go in the description; their arrays are numbered.
    groups: dict[str, Any] = attrs.asdict(model_data.rectification, recurse=False)
    groups["files"] = {name: as_array(content) for name, content in origin.files.items()}
    for key in _MESHES:
        arrays[f"{key}/points"] = getattr(grids, key).points
        groups[key] = getattr(grids, key).cells
    for key, group in groups.items():
        arrays |= {f"{key}/{i}": array for i, array in enumerate((group or {}).values())}
    description = {
        "ranges": dict(model_data.design.space.ranges),
        "log": sorted(model_data.design.space.log),
        "points": model_data.design.points,
        "layouts": [attrs.asdict(layout) for layout in grids.layouts],
        "volumes": [field.volume for field in model_data.fields],
        "names": {key: list(group) for key, group in groups.items() if group is not None},
        "sample_at": record.sample_at,
        "labels": origin.labels,
        "recipes": {kind: attrs.asdict(recipe) for kind, recipe in origin.recipes.items()},
        "versions": origin.versions,
        "code": origin.code,
        "study": origin.study,
    }
    write_archive(path, description, arrays)


def read_model(path: Path) -> ModelData:
    version, description, arrays = read_archive(path)
    try:
        return _assemble(*migrate(version, description, arrays))
    except (InputError, KeyError, TypeError, ValueError) as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from error


def _assemble(about: dict[str, Any], arrays: Arrays) -> ModelData:
    groups = {
        key: {name: arrays[f"{key}/{i}"] for i, name in enumerate(names)}
        for key, names in about["names"].items()
    }
    layouts = tuple(
        FieldLayout(**layout | {key: tuple(layout[key]) for key in ("shape", "coarse_shape")})
        for layout in about["layouts"]
    )
    mesh, coarse_mesh = (Mesh(arrays[f"{key}/points"], groups[key]) for key in _MESHES)
    fields = tuple(
        ReducedField(
            layout,
            Basis(arrays[f"fields/{i}/modes"], arrays.get(f"fields/{i}/steps")),
            **{key: arrays[f"fields/{i}/{key}"] for key in _FIELD},
            volume=about["volumes"][i],
        )
        for i, layout in enumerate(layouts)
    )
    record = Record(
        **{key: arrays[f"record/{key}"] for key in _RECORD},
        decay=[arrays[f"fields/{i}/decay"] for i in range(len(fields))],
        sample=[arrays[f"fields/{i}/sample"] for i in range(len(fields))],
        sample_at=tuple(about["sample_at"]),
    )
    origin = Origin(
        about["labels"],
        {kind: Recipe(**recipe) for kind, recipe in about["recipes"].items()},
        {name: content.tobytes() for name, content in groups["files"].items()},
        about["versions"],
        about["code"],
        about["study"],
    )
    return ModelData(
        Design(tuple(about["points"]), ParameterSpace(about["ranges"], about["log"])),
        Grids(mesh, coarse_mesh, arrays["times"], arrays.get("coarse_times"), layouts),
        fields,
        Rectification(groups.get("rectifier"), groups["kernel"], groups["estimator"]),
        record,
        origin,
    )
