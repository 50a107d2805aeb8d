"""A conformance check for each protocol, and Hypothesis strategies for nirb's values."""

from nirb_core.testing.bases import check_basis_builder
from nirb_core.testing.interpolators import check_time_interpolator
from nirb_core.testing.invariants import ConformanceError
from nirb_core.testing.methods import check_method, check_prolongator
from nirb_core.testing.rectifiers import check_rectifier
from nirb_core.testing.solvers import check_coarse_solver, check_hf_solver
from nirb_core.testing.strategies import (
    SnapshotSet,
    meshes,
    parameter_spaces,
    snapshot_sets,
    time_grids,
    trajectories,
    vectors,
)

__all__ = [
    "ConformanceError",
    "SnapshotSet",
    "check_basis_builder",
    "check_coarse_solver",
    "check_hf_solver",
    "check_method",
    "check_prolongator",
    "check_rectifier",
    "check_time_interpolator",
    "meshes",
    "parameter_spaces",
    "snapshot_sets",
    "time_grids",
    "trajectories",
    "vectors",
]
