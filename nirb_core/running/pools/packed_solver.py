"""A solver on its way to a worker. Pickles are used in transit only, and never stored."""

import contextlib
import functools
import io
import pickle
import sys
import threading
import uuid
from collections.abc import Callable
from typing import Any

import attrs
import cloudpickle

from nirb_core.data.errors import InputError, NirbError
from nirb_core.protocols.recipes import Component, FunctionSolver, Recipe
from nirb_core.running.failures import cause_of
from nirb_core.running.inputs import gather, input_digests, rebuild
from nirb_core.running.store.origins import is_library
from nirb_core.running.trust import Untrusted, no_programs

KEPT = 4  # solvers that a worker's thread keeps, with whatever they have assembled

_thread = threading.local()
_CACHED = type(functools.cache(len))


@attrs.frozen(repr=False)
class PackedSolver:
    """Holds a `pickled` solver, or else the `files` from which its recipe rebuilds it.

    `digests` are those of its inputs, for a distant worker to check. `untrusted` names a solver
    that may start no program.
    """

    label: str
    recipe: Recipe | None
    pickled: bytes | None
    files: dict[str, bytes]
    digests: list[str] | None
    untrusted: str | None
    token: str = attrs.field(factory=lambda: uuid.uuid4().hex)

    def open(self) -> Component:
        if self.untrusted is None:
            return self._open()
        with no_programs(self.untrusted):
            solver = self._open()
        return Untrusted(solver.value, solver.recipe, self.untrusted)

    def _open(self) -> Component:
        try:
            if self.pickled is None and self.recipe:
                solver = rebuild(self.recipe, self.files)
            else:
                solver = Component(pickle.loads(self.pickled or b""), self.recipe)
            there = None if self.digests is None else sorted(input_digests(solver).values())
        except Exception as error:
            raise NirbError(f"a worker cannot set up {self.label}: {cause_of(error)}") from error
        if self.recipe and solver.recipe and solver.recipe.version != self.recipe.version:
            raise NirbError(
                f"a worker has {self.recipe.package} {solver.recipe.version}, but this process "
                f"has {self.recipe.version}: install the same version on both"
            )
        if there != self.digests:
            raise NirbError(
                f"a worker sees other input files for {self.label} than this process does. Only "
                "files that a registered solver names relative to the study are sent to workers"
            )
        return solver


def pack(solver: Component, *, local: bool) -> PackedSolver:
    """For a worker on this machine, a pickle is quickest: it needs no search for plugins."""
    digests = None if local else sorted(input_digests(solver).values())
    untrusted = solver.subject if isinstance(solver, Untrusted) else None
    if local or not solver.recipe:
        try:
            return PackedSolver(
                solver.label, solver.recipe, _pickled(solver), {}, digests, untrusted
            )
        except Exception as error:
            if not solver.recipe:
                raise InputError(
                    f"{solver.label} cannot be sent to a worker ({cause_of(error)}). Make what "
                    "cannot be pickled inside solve(), or use one job"
                ) from error
    return PackedSolver(solver.label, solver.recipe, None, gather(solver), digests, untrusted)


def run_packed(packed: PackedSolver, task: Callable[..., Any], *arguments: Any) -> Any:
    """Run a task in a worker. Each thread has its own solver, which need not be thread-safe."""
    solvers: dict[str, Component] = vars(_thread).setdefault("solvers", {})
    solvers[packed.token] = solvers.pop(packed.token) if packed.token in solvers else packed.open()
    while len(solvers) > KEPT:
        del solvers[next(iter(solvers))]
    return task(solvers[packed.token], *arguments)


def _pickled(solver: Component) -> bytes:
    """The user's own module travels by value: a worker may lack it, or have another version."""
    value = solver.value
    home = (value.function if isinstance(value, FunctionSolver) else value).__module__
    registered = cloudpickle.list_registry_pickle_by_value()
    if not (solver.recipe or home in registered or is_library(home)) and home in sys.modules:
        cloudpickle.register_pickle_by_value(sys.modules[home])
        try:
            with contextlib.suppress(Exception):
                return _dumps(value)
        finally:
            cloudpickle.unregister_pickle_by_value(sys.modules[home])
    return _dumps(value)


def _dumps(value: object) -> bytes:
    _Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Adds functools' caches, which cloudpickle cannot carry out of a script."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is functools.cached_property:
            return functools.cached_property, (value.func,), {"attrname": value.attrname}
        by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
        if type(value) is _CACHED and (
            value.__module__ in by_value or "<locals>" in value.__qualname__
        ):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)
