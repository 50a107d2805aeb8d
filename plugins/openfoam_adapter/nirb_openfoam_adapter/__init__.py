"""OpenFOAM cases as solvers, unchanged, and their results."""

from collections.abc import Callable

from nirb_core import Trajectory, hookimpl
from nirb_openfoam_adapter.results import read_case
from nirb_openfoam_adapter.solver import OpenFoam

__all__ = ["OpenFoam"]


@hookimpl
def nirb_hf_solvers() -> dict[str, Callable[..., OpenFoam]]:
    return {"openfoam": OpenFoam}


@hookimpl
def nirb_coarse_solvers() -> dict[str, Callable[..., OpenFoam]]:
    return {"openfoam": OpenFoam}


@hookimpl
def nirb_result_readers() -> dict[str, Callable[..., Trajectory | list[Trajectory]]]:
    return {".foam": read_case}
