"""What every format's reader yields: steps made of pieces, still as the file has them."""

import re
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from nirb_core.data.arrays import Indices
from nirb_core.data.errors import InputError
from nirb_core.data.trajectory import Location, Trajectory
from nirb_core.files.publish import REGION

Array: TypeAlias = NDArray[Any]
Key: TypeAlias = tuple[Location, str]

TIME_NAMES = ("TimeValue", "TIME")  # ParaView's and VisIt's
_LAST = 1_987_654_321  # a number that ends no real array


class Block(NamedTuple):
    """Cells of one type: `nodes` is `(count, nodes)`, and `rows` their place in cell data."""

    name: str
    dim: int
    nodes: Indices
    rows: Indices


class Group(NamedTuple):
    """Named rows of a grid's points, or of its cells of any dimension; or faces `(m, corners)`."""

    name: str
    place: Literal["point", "cell", "face"]
    rows: Array


@attrs.frozen(eq=False, repr=False)
class Grid:
    """A piece's points `(n, 1 to 3)` and its cells, of all dimensions."""

    points: Array
    blocks: list[Block]
    n_cells: int
    groups: Sequence[Group] = ()

    def size(self, location: Location) -> int:
        return len(self.points) if location == "point" else self.n_cells

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks), default=0)

    def equals(self, other: "Grid") -> bool:
        return other is self or (
            np.array_equal(self.points, other.points) and self.same_cells(other)
        )

    def same_cells(self, other: "Grid") -> bool:
        return other is self or (
            self.points.shape == other.points.shape
            and len(self.blocks) == len(other.blocks)
            and all(
                a.name == b.name and all(map(np.array_equal, a[2:], b[2:]))
                for a, b in zip(self.blocks, other.blocks, strict=True)
            )
        )


@attrs.frozen(eq=False, repr=False)
class Piece:
    """A grid with its arrays `(n[, components])`, and the time that its file gives, if any.

    Attributes:
        unread: The arrays that can be no fields, such as those of text.
        known: For an array that the file gives on a part of the grid, `(n,)` true there.
        names: Those of the piece, and of the blocks that hold it.
        boundary: Reads the patches that go with the piece. Few steps need them.
        moving: Whether the file says that its points move.
    """

    grid: Grid
    data: dict[Key, Array]
    time: float | None = None
    unread: tuple[str, ...] = ()
    known: dict[Key, Array] = attrs.field(factory=dict)
    names: tuple[str, ...] = ()
    boundary: Callable[[], list["Piece"]] | None = None
    moving: bool = False

    def __attrs_post_init__(self) -> None:
        for (location, name), values in self.data.items():
            if len(values) != (size := self.grid.size(location)):
                raise InputError(f"{name!r} has {len(values)} values for {size} {location}s")
            if values.dtype.kind not in "fiub":
                raise InputError(f"{name!r} must hold real numbers, not {values.dtype}")


# Grids under the text that encodes them: a series repeats that text, and it is decoded once.
Grids: TypeAlias = dict[Hashable, Grid]


@attrs.frozen(eq=False, repr=False)
class Step:
    """A step still on disk. Its `time`, from an index, wins over that of its pieces."""

    source: Path
    load: Callable[[Grids], list[Piece]]
    time: float | None = None
    number: int | None = None  # where the file counts its steps
    appended: bool = False  # if its file can hold steps only in the order of their solving
    origin: tuple[Trajectory, int] | None = None  # if it is a step of a run that was read whole


def saved_groups(arrays: dict[str, Array]) -> list[Group]:
    """The regions that nirb has written, from arrays named "NirbRegion.<part>.<name>"."""
    groups = []
    for key, rows in arrays.items():
        if found := re.fullmatch(rf"{REGION}\.(point|cell|face)s\.(.+)", key):
            place: Any = found[1]
            groups.append(Group(found[2], place, rows if place == "face" else rows.ravel()))
    return groups


def in_order(values: Array) -> list[int]:
    """The distinct integers in `values`, by first appearance."""
    return [int(values[n]) for n in np.sort(np.unique(values, return_index=True)[1])]


def time_in(field_data: dict[str, Array]) -> float | None:
    """The time among a VTK file's own arrays."""
    for name in TIME_NAMES:
        if name in field_data and field_data[name].size == 1:
            # Through its shortest decimal, so that a float32 0.1 becomes 0.1.
            return float(str(field_data[name].flat[0]))
    return None


def as_typed(time: float) -> float:
    """0.1, where single precision has made it 0.10000000149."""
    short = float(f"{time:.6g}")
    return short if abs(short) < 1e38 and float(np.float32(short)) == time else time


def besides_time(field_data: dict[str, Array]) -> list[str]:
    return [name for name in field_data if name not in TIME_NAMES and not name.startswith("Nirb")]


def numbers(text: str | bytes, dtype: Any = np.float64) -> Array:
    """The numbers in `text`, between white space, with Fortran's `1D-3` and `1.0-100`."""
    if isinstance(text, bytes):
        text = text.decode("latin-1")
    if (values := _parsed(text, dtype)) is None:
        values = _parsed(with_c_exponents(text), dtype)
    if values is None:
        raise InputError("it is damaged: an array holds text that is not a number of its type")
    return values


def number(text: str | bytes) -> float:
    return float(numbers(text).item())


def with_c_exponents(text: str) -> str:
    """Fortran's `1D-3` and `1.0-100`, and Windows's `1.#QNAN` and `-nan(ind)`, as C reads them."""
    if "#" in text or re.search("[nN]", text):
        text = re.sub(r"1\.#INF\S*", "inf", text)
        text = re.sub(r"(?i)[-+]?(?:1\.#(?:[QS]NAN|IND)\S*|nan(?:\(\w*\)|[qs])?)", "nan", text)
    text = re.sub(r"(?<=[\d.])[dDqQ](?=[-+]?\d)", "e", text)
    return re.sub(r"(\.\d*)([-+]\d{3})(?!\S)", r"\1e\2", text)


def _parsed(text: str, dtype: Any) -> Array | None:
    # Older NumPy stops at a bad word with a mere warning: a last number shows that it got through.
    try:
        values = np.fromstring(f"{text} {_LAST}", dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        return None
    return values[:-1] if len(values) and values[-1] == np.array(_LAST).astype(dtype) else None
