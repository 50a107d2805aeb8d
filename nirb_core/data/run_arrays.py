"""What a run holds besides its mesh and its fields, as named arrays for an archive."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.errors import InputError
from nirb_core.data.extras import EXTRAS
from nirb_core.data.trajectory import Trajectory


def extra_arrays(run: Trajectory) -> dict[str, NDArray[Any]]:
    """`motion`, `series.times.<name>`, `series.values.<name>`, `boundary_data.<field>@<region>`,
    `steps.<field>` and `support.<field>`, which is the region's name.
    """
    arrays: dict[str, NDArray[Any]] = {} if run.motion is None else {"motion": run.motion}
    for name, (times, values) in run.series.items():
        arrays |= {f"series.times.{name}": times, f"series.values.{name}": values}
    for name, on in run.boundary_data.items():
        arrays |= {f"boundary_data.{name}@{region}": u for region, u in on.items()}
    arrays |= {f"steps.{name}": rows for name, rows in run.steps.items()}
    return arrays | {f"support.{name}": np.array(region) for name, region in run.support.items()}


def is_extra(key: str) -> bool:
    group, _, name = key.partition(".")
    return group in EXTRAS and (group == "motion") != bool(name)


def extras_from_arrays(arrays: Mapping[str, Any], fields: Collection[str]) -> dict[str, Any]:
    """The inverse of `extra_arrays`, as keyword arguments of a `Trajectory` with these `fields`."""
    extras: dict[str, Any] = {group: {} for group in EXTRAS} | {"motion": arrays.get("motion")}
    for key in filter(is_extra, arrays):
        group, _, name = key.partition(".")
        if group == "series":
            name = name.partition(".")[2]
            pair = f"series.times.{name}", f"series.values.{name}"
            if key not in pair or not all(each in arrays for each in pair):
                raise InputError(f"{key!r}: a series is series.times.NAME and series.values.NAME")
            extras[group][name] = tuple(arrays[each] for each in pair)
        elif group == "boundary_data":
            owners = [field for field in fields if name.startswith(f"{field}@")]
            field = max(owners, key=len, default=name.partition("@")[0])
            extras[group].setdefault(field, {})[name[len(field) + 1 :]] = arrays[key]
        elif group != "motion":
            extras[group][name] = str(arrays[key]) if group == "support" else arrays[key]
    return extras
