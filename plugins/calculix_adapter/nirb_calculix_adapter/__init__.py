"""CalculiX decks as solvers, and their results."""

from collections.abc import Callable
from pathlib import Path

from nirb_calculix_adapter.frd import read_frd
from nirb_calculix_adapter.solver import CalculiX
from nirb_core import Trajectory, hookimpl

__all__ = ["CalculiX"]


@hookimpl
def nirb_hf_solvers() -> dict[str, Callable[..., CalculiX]]:
    return {"calculix": CalculiX}


@hookimpl
def nirb_coarse_solvers() -> dict[str, Callable[..., CalculiX]]:
    return {"calculix": CalculiX}


@hookimpl
def nirb_result_readers() -> dict[str, Callable[..., Trajectory]]:
    return {".frd": read_frd}


@hookimpl
def nirb_examples() -> dict[str, Path]:
    return {"plate": Path(__file__).parent / "examples" / "plate"}
