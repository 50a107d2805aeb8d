"""Reading a study file."""

from collections.abc import Sequence
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import attrs

from nirb_core.data.alignment import Geometry, TimeGrid
from nirb_core.data.designs import Adaptive
from nirb_core.data.errors import InputError
from nirb_core.data.parameters import ParameterSpace, Point
from nirb_core.method.constraints import constraints_of
from nirb_core.outputs.named import checked_definitions
from nirb_core.protocols.recipes import Component, create
from nirb_core.study.design import read_design, read_space, within
from nirb_core.study.document import Document, check_keys, pop_use
from nirb_core.study.study import Study, StudyFile
from nirb_core.training.methods import AUTO, Entry, entries_of
from nirb_core.training.setup import DEFAULTS, Setup, component
from nirb_core.training.unpaired import holds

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
    given: dict[str, Any] = {"fine": component_of(document, "fine"), "coarse": None}
    given |= {k: component_of(document, k) for k in ("coarse", *DEFAULTS) if k in document.tables}
    given["transfer"] = document.transfer
    methods_of(document)  # so that a fault in [method] is reported with that table
    given["method"], given["method_options"] = _method_table(document)
    if "selection" in document.tables:
        with document.table("selection") as table:
            check_keys(table, ["norm"])
            given |= table
    if "outputs" in document.tables:
        with document.table("outputs") as table:
            given["outputs"] = checked_definitions(table, space)
    if "physics" in document.tables:
        with document.table("physics") as table:
            constraints_of(table)  # so that a fault is reported with this table
            given["physics"] = table
    time, geometry = _options(document, "time", TimeGrid), _options(document, "geometry", Geometry)
    try:
        setup = Setup.of(**given, time=time, geometry=geometry, folder=document.folder)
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


def methods_of(document: Document) -> list[Entry]:
    use, options = _method_table(document)
    with document.table("method") if "method" in document.tables else nullcontext():
        return entries_of(use, component("rectifier", None).value, options, document.folder)


def _method_table(document: Document) -> tuple[str | list[str], dict[str, Any]]:
    """The names, and each one's options: in [method.NAME], or for a single name in [method]."""
    if "method" not in document.tables:
        return AUTO, {}
    with document.table("method") as table:
        names = table.get("use")
        if isinstance(names, list) and all(isinstance(name, str) for name in names):
            use: str | list[str] = table.pop("use")
        elif (use := pop_use(table, AUTO)) != AUTO and use not in table:
            return use, {use: table}
        for key, value in table.items():
            if not isinstance(value, dict):
                raise InputError(f"unknown key {key!r}. A method's options go in [method.NAME]")
        return use, table


def _design(document: Document, space: ParameterSpace, setup: Setup) -> Sequence[Point] | Adaptive:
    recorded = [
        k for k in ("fine", "coarse") if k in setup.components and setup.components[k].precomputed
    ]
    if recorded and "training" not in document.tables:
        points: list[Point] = []
        for kind in recorded:  # either table may have runs that the other lacks
            with document.table(kind):
                rows = setup.components[kind].value.points(space.ranges)
                points += [mu for mu in rows if not holds(points, mu)]
        return within(points, space)
    with document.table("training") as table:
        if recorded and table.get("use") in ("sobol", "adaptive"):
            raise InputError(f"the table of [{recorded[0]}] is the design: remove [training]")
        return read_design(table, space, document.folder)
