"""The core's own components, offered through the same hooks as anyone's."""

from nirb_core.builtins.formats import nirb_result_readers, nirb_result_writers
from nirb_core.builtins.reducers import (
    nirb_basis_builders,
    nirb_methods,
    nirb_rectifiers,
    nirb_time_interpolators,
)
from nirb_core.builtins.solvers import nirb_coarse_solvers, nirb_hf_solvers

__all__ = [
    "nirb_basis_builders",
    "nirb_coarse_solvers",
    "nirb_hf_solvers",
    "nirb_methods",
    "nirb_rectifiers",
    "nirb_result_readers",
    "nirb_result_writers",
    "nirb_time_interpolators",
]
