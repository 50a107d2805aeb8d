"""Writing a prediction as the fine solver's own files, such as a case that it can start from.

A fine solver offers that with `exports`, a tuple of suffixes, and `export(path, run, mu)`.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path

import attrs

from nirb_core.data.errors import call_plugin
from nirb_core.data.parameters import Point
from nirb_core.data.trajectory import Trajectory
from nirb_core.model.patches import PatchMap, with_patches
from nirb_core.protocols.recipes import Component


@attrs.frozen
class Export:
    """`solver` gives the fine solver, or raises the reason why it may not be used."""

    suffixes: Sequence[str]
    solver: Callable[[], Component]
    patches: Mapping[str, PatchMap] = attrs.field(factory=dict)

    def handles(self, path: str | PathLike[str]) -> bool:
        return Path(path).suffix.lower() in self.suffixes

    def write(self, path: str | PathLike[str], run: Trajectory, mu: Point) -> None:
        run = with_patches(run, self.patches) if self.patches else run
        call_plugin(self.solver().value, "export", Path(path), run, dict(mu))


def export_of(solver: Component, patches: Mapping[str, PatchMap] | None = None) -> Export | None:
    suffixes = tuple(getattr(solver.value, "exports", ()))
    same = functools.partial(attrs.evolve, solver)
    return Export(suffixes, same, patches or {}) if suffixes else None
