"""XDMF's indirection: the elements that references name, and the arrays that DataItems describe.

The standard library follows no XPointer and no Reference attribute, and its XPath lacks what the
usual pointers need.
"""

import math
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from nirb_core.data.errors import InputError
from nirb_core.files.guards import MAX_INDEX_BYTES, check_memory, reading
from nirb_core.files.hdf5 import open_hdf5
from nirb_core.files.steps.pieces import Array, numbers

MAX_DEPTH = 32  # of elements, of references and of included files; real files stay under 10
_GROWTH = 50  # a step's reference repeats a mesh of a few elements; nested ones multiply
_FOLDER = "nirb-folder"  # the attribute that keeps the folder of an item's own XML file
_STEP = re.compile(r"(//?)([\w*]+)((?:\[[^]]*\])*)")
_TERM = re.compile(r"\s*(?:([-+]?[\d.]+(?:e[-+]?\d+)?)\s*\*\s*)?\$(\d+)\s*")
_Select = Callable[[str], list[Element]]


def parse_with_references(path: Path) -> Element:
    """The tree of `path`, with each XInclude and Reference replaced by the elements it names."""
    parsed = 0

    @cache
    def document(file: Path, depth: int) -> tuple[Element, _Select]:
        nonlocal parsed
        if depth > MAX_DEPTH:
            raise InputError(f"{file.name} includes itself, or files nest over {MAX_DEPTH} deep")
        root = ElementTree.parse(file).getroot()
        parsed += sum(1 for _ in root.iter())
        for item in root.iter("DataItem"):
            item.set(_FOLDER, str(file.parent))

        def other(name: str) -> tuple[Element, _Select]:
            with reading(file.parent / name, MAX_INDEX_BYTES):
                return document((file.parent / name).resolve(), depth + 1)

        # A pointer may lead through another, so each round follows those that it can.
        for _ in range(MAX_DEPTH):
            elements = _elements(root, 10_000 + _GROWTH * parsed)
            select = _selector(root)
            pending = [child for parent in elements for child in parent if _is_reference(child)]
            if not pending:
                return root, select
            targets, room = {}, 10_000
            for reference in pending:
                targets[reference] = _follow(reference, select, other)
                if (room := room - len(targets[reference])) + _GROWTH * parsed < 0:
                    raise _too_many()
            if not any(targets.values()):
                raise InputError(f"cannot follow the reference {_pointer(pending[0])!r}")
            for parent in elements:
                if any(child in targets for child in parent):
                    parent[:] = [e for child in parent for e in targets.get(child) or [child]]
        raise InputError(f"a reference includes itself, or they nest over {MAX_DEPTH} deep")

    return document(path, 0)[0]


def _elements(root: Element, limit: int) -> list[Element]:
    """Each element once. Refuses a tree too deep, or too large with its repeats written out."""
    sizes: dict[Element, int] = {}

    def size(element: Element, depth: int) -> int:
        if depth > MAX_DEPTH:
            raise InputError(f"a reference includes itself, or elements nest over {MAX_DEPTH} deep")
        if element not in sizes:
            sizes[element] = 1 + sum(size(child, depth + 1) for child in element)
        return sizes[element]

    if size(root, 0) > limit:
        raise _too_many()
    return list(sizes)


def _too_many() -> InputError:
    return InputError(f"its nested references repeat its content over {_GROWTH} times, the limit")


def _is_reference(element: Element) -> bool:
    return element.tag.endswith("}include") or "Reference" in element.attrib


def _pointer(reference: Element) -> str:
    pointer = reference.get("Reference", reference.get("xpointer", ""))
    return (reference.text or "" if pointer == "XML" else pointer).strip()


def _follow(
    reference: Element, select: _Select, other: Callable[[str], tuple[Element, _Select]]
) -> list[Element]:
    if reference.get("parse") == "text":
        raise InputError(f"including {reference.get('href')} as text is not supported")
    if name := reference.get("href"):
        root, select = other(name)
        if not _pointer(reference):
            return root.findall("Domain/*") if root.tag == "Xdmf" else [root]
    return select(_pointer(reference))


def _selector(root: Element) -> _Select:
    """Selects by pointer. Each step of a path is cached, as a series has many that start alike."""
    top = Element("")
    top.append(root)

    @cache
    def found(steps: tuple[str, ...]) -> list[Element]:
        if not steps:
            return [top]
        before, step = steps[:-1], steps[-1]
        if step.startswith("/"):
            path = f".{step}" if step.startswith("//") else step[1:]
            return list(dict.fromkeys(match for e in found(before) for match in e.findall(path)))
        if step.isdigit():
            return found(before)[int(step) - 1 : int(step)]
        if attribute := re.fullmatch(r"""@(\w+)\s*=\s*["'](.*)["']""", step):
            return by_attribute(before, attribute[1]).get(attribute[2], [])
        return [e for e in found(before) if e.tag in re.findall(r"self::(\w+)", step)]

    @cache
    def by_attribute(steps: tuple[str, ...], name: str) -> dict[str | None, list[Element]]:
        groups: dict[str | None, list[Element]] = {}
        for element in found(steps):
            groups.setdefault(element.get(name), []).append(element)
        return groups

    def select(pointer: str) -> list[Element]:
        if numbered := re.fullmatch(r"element\(([/\d]+)\)", pointer):
            path = re.sub(r"\d+", r"*[\g<0>]", numbered[1])
        else:
            path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer)
        steps: list[str] = []
        for axis, tag, tests in _STEP.findall(path):
            steps += [axis + tag, *re.findall(r"\[([^]]*)\]", tests)]
        return found(tuple(steps)) if steps and not _STEP.sub("", path) else []

    return select


def option(element: Element, name: str, default: str = "") -> str:
    """An attribute such as GridType or ItemType, which may be spelt Type, in lower case."""
    return (element.get(name) or element.get("Type") or default).lower()


def read_item(path: Path, item: Element, part: tuple[slice, ...] = ()) -> Array:
    """The array of a DataItem, in its declared shape; with `part`, only that part of it."""
    kind, sources = option(item, "ItemType", "uniform"), item.findall("DataItem")
    shape = [int(n) for n in item.get("Dimensions", "").split()]
    form, text = item.get("Format", "XML").lower(), (item.text or "").strip()
    if kind == "hyperslab":
        values = read_item(path, sources[1], _slab(*read_item(path, sources[0]).reshape(3, -1)))
    elif kind == "coordinates":
        places, whole = (read_item(path, source) for source in sources)
        values = whole[tuple(places.astype(np.int64).reshape(-1, whole.ndim).T)]
    elif kind == "function":
        values = _function(item.get("Function", text), [read_item(path, e) for e in sources])
    elif kind != "uniform" or form not in ("xml", "hdf", "binary"):
        what = item.get("Format") if kind == "uniform" else kind
        raise InputError(f"XDMF data items of kind {what} are not supported")
    elif form == "xml":
        values = numbers(text, np.float64 if _number_type(item) == "float" else np.int64)
    elif form == "binary":
        return _binary(_heavy_file(path, item, text), item, shape, part)
    else:
        colon = text.index(":", 2)  # past any Windows drive
        file = _heavy_file(path, item, text[:colon])
        return _dataset(file, text[colon + 1 :].strip(), shape, part)
    return _shaped(values, shape)[part]


def is_real(item: Element) -> bool:
    return _number_type(item) == "float"


def _number_type(item: Element) -> str:
    return item.get("NumberType", item.get("DataType", "Float")).lower()


def _shaped(values: Array, shape: list[int]) -> Array:
    _check_size(values.size, shape)
    return values.reshape(shape or values.shape)


def _check_size(size: int, shape: list[int]) -> None:
    if shape and (size != math.prod(shape) or min(shape) < 0):
        raise InputError(f"an array of {size} values is declared with shape {shape}")


def _slab(starts: Array, strides: Array, counts: Array) -> tuple[slice, ...]:
    rows = [tuple(map(int, row)) for row in zip(starts, strides, counts, strict=True)]
    if any(start < 0 or stride < 1 or count < 0 for start, stride, count in rows):
        raise InputError("a hyperslab has a negative start or count, or a stride below 1")
    return tuple(slice(start, start + stride * count, stride) for start, stride, count in rows)


def _function(formula: str, arrays: list[Array]) -> Array:
    """What writers use to make a vector of scalars: JOIN($0, $1, 0 * $0), or one such term."""
    inner = re.sub(r"(?s)^\s*JOIN\s*\((.*)\)\s*$", r"\1", formula)
    terms = [_TERM.fullmatch(term) for term in inner.split(";" if ";" in inner else ",")]
    if not all(terms) or len(terms) > 100:
        raise InputError(f"the XDMF function {formula[:60]!r} is not supported, only JOIN")
    parts = [arrays[int(t[2])].ravel() * (float(t[1]) if t[1] else 1) for t in terms if t]
    return np.concatenate(parts) if ";" in inner else np.column_stack(parts)


def _heavy_file(path: Path, item: Element, name: str) -> Path:
    """Readers differ on whether an included file's names start from its folder or the index's."""
    beside = Path(item.get(_FOLDER, path.parent)) / name
    return beside if beside.exists() else path.parent / name


def _binary(path: Path, item: Element, shape: list[int], part: tuple[slice, ...]) -> Array:
    if item.get("Compression", "Raw").lower() != "raw":
        raise InputError("compressed binary arrays are not supported: write them raw, or as HDF5")
    order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
    code = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2"}.get(_number_type(item))
    dtype = np.dtype(order + (code or _number_type(item)[0] + item.get("Precision", "4")))
    start, size = int(item.get("Seek", 0)), math.prod(shape) * dtype.itemsize
    with reading(path):
        if not shape or start + size > path.stat().st_size:
            raise InputError(f"it is truncated: its index lists {size} bytes from byte {start}")
        values = np.memmap(path, dtype, "r", start, tuple(shape))[part]
        check_memory(values.nbytes)
        return np.array(values, dtype.newbyteorder("="))


def _dataset(path: Path, address: str, shape: list[int], part: tuple[slice, ...]) -> Array:
    """XDMF 3 may follow the dataset's name with `|starts:strides:counts:whole shape`."""
    name, _, selection = address.partition("|")
    with reading(path), open_hdf5(path) as file:
        if name not in file:
            raise InputError(f"it holds no array {name}, which its index lists")
        dataset = file[name]
        slab: tuple[slice, ...] = ()
        if selection:
            slab = _slab(*(numbers(text, np.int64) for text in selection.split(":")[:3]))
        elif part and len(part) == dataset.ndim:  # a growing dataset outruns what early steps say
            slab, part, shape = part, (), []
        sizes = [len(range(n)[s]) for n, s in zip(dataset.shape, slab, strict=False)]
        size = math.prod([*sizes, *dataset.shape[len(slab) :]])
        _check_size(size, shape)
        check_memory(size * dataset.dtype.itemsize)
        return _shaped(np.asarray(dataset[slab]), shape)[part]
