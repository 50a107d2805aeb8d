"""Reading a study file."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TypeVar

import attrs

from nirb_core.data.alignment import Geometry, TimeGrid
from nirb_core.data.designs import Adaptive
from nirb_core.data.errors import InputError
from nirb_core.data.parameters import ParameterSpace, Point
from nirb_core.protocols.recipes import Component, create
from nirb_core.study.design import read_design, read_space, within
from nirb_core.study.document import Document, check_keys, pop_use
from nirb_core.study.study import Study, StudyFile
from nirb_core.training.setup import CHOICES, DEFAULTS, Setup, check_method, component

_Options = TypeVar("_Options", TimeGrid, Geometry)


def read_study(path: str | PathLike[str]) -> Study:
    """Check a study file and make its components. This runs no solver.

    Args:
        path: A TOML file, or a folder that holds `study.toml`.
    """
    return Study(read_study_file(path))


def read_study_file(path: str | PathLike[str]) -> StudyFile:
    document = Document.read(Path(path))
    space = space_of(document)
    kinds = [k for k in ("fine", "coarse", *DEFAULTS) if k in document.tables or k not in DEFAULTS]
    given = dict.fromkeys(DEFAULTS) | {kind: component_of(document, kind) for kind in kinds}
    method = method_of(document)
    time, geometry = _options(document, "time", TimeGrid), _options(document, "geometry", Geometry)
    try:
        setup = Setup.of(method, time, geometry, document.folder, **given)
    except InputError as error:
        raise InputError(f"{document.path}: {error}") from error
    return StudyFile(document, space, _design(document, space, setup), setup)


def space_of(document: Document) -> ParameterSpace:
    with document.table("parameters") as table:
        return read_space(table)


def component_of(document: Document, kind: str) -> Component:
    if kind in DEFAULTS and kind not in document.tables:
        return component(kind, None)
    with document.table(kind) as table:
        return create(kind, pop_use(table, DEFAULTS.get(kind)), table, document.folder)


def _options(document: Document, name: str, kind: type[_Options]) -> _Options:
    """An optional table whose keys are the arguments of `kind`."""
    if name not in document.tables:
        return kind()
    with document.table(name) as table:
        check_keys(table, attrs.fields_dict(kind))
        return kind(**table)


def method_of(document: Document) -> Component | str:
    if "method" not in document.tables:
        return "auto"
    with document.table("method") as table:
        if (use := pop_use(table, "auto")) in CHOICES:
            check_keys(table, ())
            return use
        check_method(use)
        return create("method", use, table, document.folder)


def _design(document: Document, space: ParameterSpace, setup: Setup) -> Sequence[Point] | Adaptive:
    recorded = [k for k in ("fine", "coarse") if setup.components[k].precomputed]
    if recorded and "training" not in document.tables:
        with document.table(recorded[0]):
            return within(setup.components[recorded[0]].value.points(list(space.ranges)), space)
    with document.table("training") as table:
        if recorded and table.get("use") in ("sobol", "adaptive"):
            raise InputError(f"the table of [{recorded[0]}] is the design: remove [training]")
        return read_design(table, space, document.folder)
