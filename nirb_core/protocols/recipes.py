"""A component together with the recipe that rebuilds it in another process or from a model file."""

import dataclasses
import inspect
import json
import os
import types
import typing
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import attrs
import numpy as np

from nirb_core.data.errors import InputError, NirbError, unknown
from nirb_core.data.parameters import Point
from nirb_core.data.trajectory import Trajectory
from nirb_core.protocols.components import HFSolver
from nirb_core.protocols.registry import KINDS, Registration, installed

Solver: TypeAlias = HFSolver | Callable[[Point], Trajectory]

_PLAIN_TYPES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


@attrs.frozen
class Recipe:
    """A registered name and its options, as plain JSON values."""

    kind: str
    name: str
    options: dict[str, Any]
    package: str
    version: str
    study_dir: str


@attrs.frozen
class Component:
    """`recipe` is None for a component that no plugin offers, or whose options are not plain."""

    value: Any
    recipe: Recipe | None

    @property
    def precomputed(self) -> bool:
        """Whether this solver only reads runs made elsewhere, which its `points(names)` lists.

        Those are neither stored nor timed, and are read on this machine.
        """
        return getattr(self.value, "precomputed", False) is True

    @property
    def label(self) -> str:
        if isinstance(self.value, FunctionSolver):
            return str(getattr(self.value.function, "__name__", "function"))
        return self.recipe.name if self.recipe else type(self.value).__name__


@attrs.frozen
class FunctionSolver:
    """A plain function in a solver's place."""

    function: Callable[[Point], Trajectory]

    def solve(self, mu: Point, /) -> Trajectory:
        return self.function(mu)


def create(
    kind: str, name: str, options: Mapping[str, Any], study_dir: Path, package: str | None = None
) -> Component:
    """Call the factory registered as `name` with `options`."""
    registration = installed().find(kind, name, package)
    parameters = inspect.signature(registration.value, eval_str=False).parameters
    _check_options(name, options, parameters)
    place = {"study_dir": study_dir} if "study_dir" in parameters else {}
    try:
        value = registration.value(**options, **place)
    except NirbError:
        raise
    except Exception as error:
        raise InputError(f"{name} refused its options: {type(error).__name__}: {error}") from error
    _check_methods(kind, value)
    defaults = {key: parameter.default for key, parameter in parameters.items()}
    return Component(value, _recipe(registration, options, defaults, study_dir))


def as_component(kind: str, value: Any) -> Component:
    """Check a component made in a script, and find its recipe if its class is registered."""
    if isinstance(value, Component):
        return value
    if isinstance(value, type):
        raise InputError(f"the {KINDS[kind].noun} must be an instance: write {value.__name__}()")
    solver = kind in ("fine", "coarse")
    if solver and callable(value) and not hasattr(value, "solve"):
        return Component(FunctionSolver(value), None)
    _check_methods(kind, value)
    kinds = (kind, "fine", "coarse") if solver else (kind,)
    registrations = [
        o
        for k in kinds
        for o in installed().registrations
        if o.kind == k and o.value is type(value)
    ]
    options = _options(value) if registrations else None
    if options is None:
        return Component(value, None)
    study_dir = Path(options.pop("study_dir", Path.cwd()))
    defaults = {key: p.default for key, p in inspect.signature(type(value)).parameters.items()}
    if attrs.has(type(value)):
        for field in attrs.fields(type(value)):
            default: Any = field.default
            if hasattr(default, "factory") and not default.takes_self:
                defaults[field.alias] = default.factory()
    return Component(value, _recipe(registrations[0], options, defaults, study_dir))


def _options(value: Any) -> dict[str, Any] | None:
    """The arguments that made `value`, where its class shows them."""
    if attrs.has(type(value)):
        return {f.alias: getattr(value, f.name) for f in attrs.fields(type(value)) if f.init}
    if dataclasses.is_dataclass(value):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
    return None if inspect.signature(type(value)).parameters else {}


def _recipe(
    registration: Registration,
    options: Mapping[str, Any],
    defaults: Mapping[str, Any],
    study_dir: Path,
) -> Recipe | None:
    """Options at their default are left out, so that a new option changes no stored key."""
    kept = {}
    for key, value in options.items():
        try:
            kept[key] = _plain(value)
        except TypeError:
            if value is not defaults.get(key):
                return None
            continue
        try:
            if key in defaults and kept[key] == _plain(defaults[key]):
                del kept[key]
        except TypeError:
            pass  # no default, or none that JSON could hold
    return Recipe(
        registration.kind,
        registration.name,
        kept,
        registration.package,
        registration.version,
        str(study_dir),
    )


def _plain(value: Any) -> Any:
    def convert(item: object) -> object:
        if isinstance(item, Mapping):
            return dict(item)
        if isinstance(item, np.generic):
            return item.item()
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        raise TypeError(item)

    return json.loads(json.dumps(value, default=convert))


def _check_methods(kind: str, value: object) -> None:
    prolongator = kind == "method" and hasattr(value, "apply")
    for method in ("fit", "apply") if prolongator else KINDS[kind].methods:
        if not callable(getattr(value, method, None)):
            raise InputError(f"{value!r} is no {KINDS[kind].noun}: it has no method {method}()")


def _check_options(
    name: str, options: Mapping[str, Any], parameters: Mapping[str, inspect.Parameter]
) -> None:
    named = {
        key: parameter
        for key, parameter in parameters.items()
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        and key != "study_dir"
    }
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    for key, value in options.items():
        if key in named:
            _check_type(key, value, named[key].annotation)
        elif not takes_any or key == "study_dir":
            raise InputError(unknown(f"{name} key", key, named))
    for key, parameter in named.items():
        if parameter.default is parameter.empty and key not in options:
            raise InputError(f"{name} needs the key {key!r}")


def _check_type(key: str, value: object, annotation: Any) -> None:
    """Check the plainest annotations; anything richer is for the factory to check."""
    union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    members = set(typing.get_args(annotation) if union else [annotation])
    if isinstance(annotation, str):  # under `from __future__ import annotations`
        named = {"None": type(None), **{plain.__name__: plain for plain in _PLAIN_TYPES}}
        members = {named.get(word.strip(), object) for word in annotation.split("|")}
    plain = [member for member in _PLAIN_TYPES if member in members]
    if members - {*plain, type(None)} or type(value) in members:
        return
    if not (type(value) is int and float in members):
        expected = " or ".join(_PLAIN_TYPES[member] for member in plain)
        raise InputError(f"{key} must be {expected}, not {value!r}")
