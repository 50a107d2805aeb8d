"""What this package offers to nirb: each hook maps names to factories."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import nirb_core as nirb
from nirb_burgers.basis import IncrementalPOD
from nirb_burgers.interpolator import Spline
from nirb_burgers.profiles import read_profiles, write_profiles
from nirb_burgers.rectifier import Defect
from nirb_burgers.solver import Burgers

__all__ = ["Burgers", "Defect", "IncrementalPOD", "Spline"]


@nirb.hookimpl
def nirb_hf_solvers() -> dict[str, type[nirb.HFSolver]]:
    return {"burgers": Burgers}


@nirb.hookimpl
def nirb_coarse_solvers() -> dict[str, Callable[..., nirb.CoarseSolver]]:
    return {"burgers": partial(Burgers, cells=40, steps=20)}


@nirb.hookimpl
def nirb_basis_builders() -> dict[str, type[nirb.BasisBuilder]]:
    return {"incremental-pod": IncrementalPOD}


@nirb.hookimpl
def nirb_time_interpolators() -> dict[str, type[nirb.TimeInterpolator]]:
    return {"spline": Spline}


@nirb.hookimpl
def nirb_rectifiers() -> dict[str, type[nirb.Rectifier]]:
    return {"defect": Defect}


@nirb.hookimpl
def nirb_result_readers() -> dict[str, Callable[[Path], nirb.Trajectory]]:
    return {".profiles": read_profiles}


@nirb.hookimpl
def nirb_result_writers() -> dict[str, Callable[[Path, nirb.Trajectory], None]]:
    return {".profiles": write_profiles}


@nirb.hookimpl
def nirb_examples() -> dict[str, Path]:
    return {"burgers": Path(__file__).parent / "example"}
