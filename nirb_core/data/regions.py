"""A named part of a mesh: a patch, a zone, a set of nodes or of elements, a physical group."""

from collections.abc import Mapping
from itertools import chain
from types import MappingProxyType
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Indices, seal
from nirb_core.data.errors import InputError
from nirb_core.data.polytopes import MAX_WIDTH

PARTS = ("points", "cells", "faces")


@attrs.frozen(init=False, eq=False, repr=False)
class Region:
    """Some points, cells or faces of a mesh. A part that is not given is None.

    Args:
        points: Point numbers, or a boolean for each point. They are kept sorted.
        cells: The cells' places in cell data, likewise.
        faces: A row of point numbers for each face, on the boundary or inside: an edge in 2-D,
            and one point in 1-D. Rows may differ in length, or be padded with −1.

    Attributes:
        faces: `(count, width)`, in the order given. A short row repeats its last point.
    """

    points: Indices | None
    cells: Indices | None
    faces: Indices | None

    def __init__(
        self, *, points: ArrayLike | None = None, cells: ArrayLike | None = None, faces: Any = None
    ) -> None:
        if points is None and cells is None and faces is None:
            raise InputError("a region needs points, cells or faces")
        object.__setattr__(self, "points", None if points is None else _members("points", points))
        object.__setattr__(self, "cells", None if cells is None else _members("cells", cells))
        object.__setattr__(self, "faces", None if faces is None else _face_rows(faces))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Region):
            return False
        a, b = parts_of(self), parts_of(other)
        return a.keys() == b.keys() and all(np.array_equal(a[part], b[part]) for part in a)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return region_of, (parts_of(self),)

    def __repr__(self) -> str:
        return f"Region({', '.join(f'{len(x)} {part}' for part, x in parts_of(self).items())})"


def parts_of(region: Region) -> dict[str, Indices]:
    return {part: x for part in PARTS if (x := getattr(region, part)) is not None}


def region_of(parts: Mapping[str, Any]) -> Region:
    """The inverse of `parts_of`."""
    for part in parts.keys() - set(PARTS):
        raise InputError(f"a region has points, cells or faces, not {part!r}")
    return Region(**parts)


def checked_regions(
    regions: Mapping[str, Region] | None, n_points: int, n_cells: int
) -> Mapping[str, Region]:
    if regions is not None and not isinstance(regions, Mapping):
        raise InputError('regions must be a mapping such as {"inlet": Region(faces=rows)}')
    for name, region in (regions or {}).items():
        if not isinstance(name, str) or not name or not name.isprintable():
            raise InputError(f"a region's name must be one line of text, not {name!r}")
        if not isinstance(region, Region):
            raise InputError(f"region {name!r} must be a nirb Region, not {type(region).__name__}")
        for part, members in parts_of(region).items():
            what, count = ("cell", n_cells) if part == "cells" else ("point", n_points)
            if members.max(initial=0) >= count:
                raise InputError(
                    f"region {name!r} names {what} {members.max()}, "
                    f"but the {what}s are numbered 0 to {count - 1}"
                )
    return MappingProxyType(dict(regions or {}))


def _members(part: str, given: Any) -> Indices:
    try:
        members = np.asarray(sorted(given) if isinstance(given, set | frozenset) else given)
    except (TypeError, ValueError):
        members = np.asarray(None)
    if members.ndim == 1 and members.dtype == bool:
        members = np.flatnonzero(members)
    sound = not members.size or (members.dtype.kind in "iu" and members.min() >= 0)
    if members.ndim != 1 or not sound:
        raise InputError(f"a region's {part} must be a list of integers from 0, or of booleans")
    return seal(np.unique(members).astype(np.int64))


def _face_rows(faces: Any) -> Indices:
    refusal = InputError("a region's faces must be rows of point numbers, as [[0, 1], [1, 2]]")
    try:
        if isinstance(faces, np.ndarray) and faces.ndim == 2:
            sizes, flat = np.full(len(faces), faces.shape[1]), faces.ravel()
        else:
            sizes, flat = np.array([len(x) for x in faces]), np.array([*chain.from_iterable(faces)])
    except (TypeError, ValueError):
        raise refusal from None
    if not len(sizes):
        return seal(np.empty((0, 1), dtype=np.int64))
    if flat.ndim != 1 or flat.dtype.kind not in "iu" or flat.min() < -1:
        raise refusal
    owners = np.arange(len(sizes)).repeat(sizes)[flat >= 0]
    sizes, flat = np.bincount(owners, minlength=len(sizes)), flat[flat >= 0]
    if sizes.min() == 0 or sizes.max() > MAX_WIDTH:
        raise InputError(f"each face of a region needs 1 to {MAX_WIDTH} points")
    places = np.minimum(np.arange(sizes.max()), sizes[:, None] - 1)
    return seal(flat[places + (sizes.cumsum() - sizes)[:, None]].astype(np.int64))
