"""The hooks through which a plugin offers components. They only register: name → factory.

A factory is called with the options of the study's table. If it has a parameter `study_dir`, that
gets the folder of the study file, against which it resolves its paths.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import pluggy

from nirb_core.protocols.components import (
    BasisBuilder,
    CoarseSolver,
    HFSolver,
    Method,
    Prolongator,
    Rectifier,
    TimeInterpolator,
)

hookimpl = pluggy.HookimplMarker("nirb")
hookspec = pluggy.HookspecMarker("nirb")

_T = TypeVar("_T")
_Factories = Mapping[str, Callable[..., _T]]


@hookspec
def nirb_hf_solvers() -> _Factories[HFSolver]:
    """Solvers for a study's `[fine]` table."""
    return {}


@hookspec
def nirb_coarse_solvers() -> _Factories[CoarseSolver]:
    """Solvers for a study's `[coarse]` table."""
    return {}


@hookspec
def nirb_time_interpolators() -> _Factories[TimeInterpolator]:
    """Components for a study's `[interpolator]` table."""
    return {}


@hookspec
def nirb_basis_builders() -> _Factories[BasisBuilder]:
    """Components for a study's `[basis]` table."""
    return {}


@hookspec
def nirb_rectifiers() -> _Factories[Rectifier]:
    """Components for a study's `[rectifier]` table."""
    return {}


@hookspec
def nirb_methods() -> _Factories[Method]:
    """Methods for a study's `[method]` table."""
    return {}


@hookspec
def nirb_prolongators() -> _Factories[Prolongator]:
    """Prolongators, which that table takes as methods."""
    return {}


@hookspec
def nirb_result_readers() -> Mapping[str, Callable[..., Any]]:
    """Suffix, such as ".frd" → `read(path) -> Trajectory`."""
    return {}


@hookspec
def nirb_result_writers() -> Mapping[str, Callable[..., None]]:
    """Suffix → `write(path, result)`."""
    return {}


@hookspec
def nirb_examples() -> Mapping[str, Path]:
    """Folders for `nirb init` and `nirb demo`, each with a `study.toml` that opens on a comment."""
    return {}
