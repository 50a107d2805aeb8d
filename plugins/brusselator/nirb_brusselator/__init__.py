"""The Brusselator reaction–diffusion system on the unit square, fine and coarse."""

from pathlib import Path

from nirb_brusselator.solver import Brusselator, CoarseBrusselator
from nirb_core import hookimpl

__all__ = ["Brusselator", "CoarseBrusselator"]


@hookimpl
def nirb_hf_solvers() -> dict[str, type]:
    return {"brusselator": Brusselator}


@hookimpl
def nirb_coarse_solvers() -> dict[str, type]:
    return {"brusselator": CoarseBrusselator}


@hookimpl
def nirb_examples() -> dict[str, Path]:
    return {"brusselator": Path(__file__).parent / "examples" / "brusselator"}
