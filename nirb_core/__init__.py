"""The Non-Intrusive Reduced Basis two-grid method, for solvers that cannot be changed.

The names here and in `nirb_core.testing` are public; other modules may change.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nirb_core.analysis.calibration.calibrate import Calibration, calibrate
    from nirb_core.analysis.comparison.compare import compare
    from nirb_core.analysis.comparison.comparison import Comparison
    from nirb_core.analysis.explore.page import explore
    from nirb_core.analysis.fmu.export import export_fmu
    from nirb_core.analysis.optimize import Optimum, optimize
    from nirb_core.analysis.plots.figures import figures
    from nirb_core.analysis.report import report
    from nirb_core.analysis.sensitivity import Sensitivity, sensitivity
    from nirb_core.analysis.statistics import statistics
    from nirb_core.analysis.validation.cases import Case, Validation
    from nirb_core.analysis.validation.leave_one_out import leave_one_out
    from nirb_core.analysis.validation.validate import validate
    from nirb_core.data.alignment import Geometry, TimeGrid
    from nirb_core.data.designs import Adaptive, grid, sobol
    from nirb_core.data.errors import InputError, NirbError, NirbWarning, SolverError
    from nirb_core.data.fitting import Fit, Inputs, TrainingRuns
    from nirb_core.data.kinds import Choice, Integer, SignalRange
    from nirb_core.data.mesh import Mesh
    from nirb_core.data.parameters import ParameterSpace
    from nirb_core.data.products import InnerProducts
    from nirb_core.data.prolongation import FieldRuns, Prolongation
    from nirb_core.data.reduced import Basis, Coefficients
    from nirb_core.data.regions import Region
    from nirb_core.data.signal import Signal
    from nirb_core.data.trajectory import Trajectory
    from nirb_core.data.vectors import Vectors
    from nirb_core.fem.products import inner_products
    from nirb_core.fem.transfer import transfer_matrix
    from nirb_core.files.read import read_result
    from nirb_core.files.tables.loads import read_signal
    from nirb_core.files.write import write_result
    from nirb_core.method.bases.greedy import Greedy
    from nirb_core.method.bases.per_step_greedy import PerStepGreedy
    from nirb_core.method.bases.pod import POD
    from nirb_core.method.bases.pod_greedy import PODGreedy
    from nirb_core.method.local.method import Local
    from nirb_core.method.two_grid.interpolators import Linear, Quadratic
    from nirb_core.method.two_grid.rectifiers.global_ import Global
    from nirb_core.method.two_grid.rectifiers.identity import Identity
    from nirb_core.method.two_grid.rectifiers.parametric import Parametric
    from nirb_core.method.two_grid.rectifiers.per_step import PerStep
    from nirb_core.method.two_grid.rectifiers.windowed import Windowed
    from nirb_core.model.function import Function
    from nirb_core.model.model import Model
    from nirb_core.model.prediction import Prediction
    from nirb_core.model.stepping.stepper import Stepper
    from nirb_core.model.storage.load import load
    from nirb_core.model.verdict import Errors, Verdict
    from nirb_core.outputs.learnt import Output, OutputErrors
    from nirb_core.protocols.components import (
        BasisBuilder,
        CoarseSolver,
        HFSolver,
        Method,
        Prolongator,
        Rectifier,
        TimeInterpolator,
    )
    from nirb_core.protocols.hooks import hookimpl
    from nirb_core.running.external.command import Command
    from nirb_core.study.read import read_study
    from nirb_core.study.study import Study
    from nirb_core.training.archive import fit
    from nirb_core.training.train import train

_HOMES = {
    "data.designs": "Adaptive grid sobol",
    "data.errors": "InputError NirbError NirbWarning SolverError",
    "data.kinds": "Choice Integer SignalRange",
    "data.fitting": "Fit Inputs TrainingRuns",
    "data.mesh": "Mesh",
    "data.regions": "Region",
    "data.signal": "Signal",
    "data.parameters": "ParameterSpace",
    "data.products": "InnerProducts",
    "data.reduced": "Basis Coefficients",
    "data.trajectory": "Trajectory",
    "data.vectors": "Vectors",
    "protocols.components": (
        "BasisBuilder CoarseSolver HFSolver Method Prolongator Rectifier TimeInterpolator"
    ),
    "protocols.hooks": "hookimpl",
    "method.bases.greedy": "Greedy",
    "method.bases.per_step_greedy": "PerStepGreedy",
    "method.bases.pod": "POD",
    "method.bases.pod_greedy": "PODGreedy",
    "method.two_grid.interpolators": "Linear Quadratic",
    "fem.products": "inner_products",
    "fem.transfer": "transfer_matrix",
    "analysis.comparison.compare": "compare",
    "analysis.comparison.comparison": "Comparison",
    "method.two_grid.rectifiers.global_": "Global",
    "method.two_grid.rectifiers.identity": "Identity",
    "method.two_grid.rectifiers.per_step": "PerStep",
    "method.two_grid.rectifiers.windowed": "Windowed",
    "files.read": "read_result",
    "files.tables.loads": "read_signal",
    "files.write": "write_result",
    "running.external.command": "Command",
    "model.storage.load": "load",
    "model.model": "Model",
    "model.prediction": "Prediction",
    "training.archive": "fit",
    "training.train": "train",
    "model.verdict": "Errors Verdict",
    "analysis.calibration.calibrate": "Calibration calibrate",
    "analysis.validation.cases": "Case Validation",
    "analysis.explore.page": "explore",
    "analysis.fmu.export": "export_fmu",
    "model.stepping.stepper": "Stepper",
    "analysis.plots.figures": "figures",
    "analysis.validation.leave_one_out": "leave_one_out",
    "analysis.report": "report",
    "analysis.statistics": "statistics",
    "analysis.validation.validate": "validate",
    "method.two_grid.rectifiers.parametric": "Parametric",
    "method.local.method": "Local",
    "data.prolongation": "FieldRuns Prolongation",
    "analysis.sensitivity": "Sensitivity sensitivity",
    "model.function": "Function",
    "outputs.learnt": "Output OutputErrors",
    "analysis.optimize": "Optimum optimize",
    "data.alignment": "Geometry TimeGrid",
    "study.read": "read_study",
    "study.study": "Study",
}
__all__ = [
    "POD",
    "Adaptive",
    "Basis",
    "BasisBuilder",
    "Calibration",
    "Case",
    "Choice",
    "CoarseSolver",
    "Coefficients",
    "Command",
    "Comparison",
    "Errors",
    "FieldRuns",
    "Fit",
    "Function",
    "Geometry",
    "Global",
    "Greedy",
    "HFSolver",
    "Identity",
    "InnerProducts",
    "InputError",
    "Inputs",
    "Integer",
    "Linear",
    "Local",
    "Mesh",
    "Method",
    "Model",
    "NirbError",
    "NirbWarning",
    "Optimum",
    "Output",
    "OutputErrors",
    "PODGreedy",
    "ParameterSpace",
    "Parametric",
    "PerStep",
    "PerStepGreedy",
    "Prediction",
    "Prolongation",
    "Prolongator",
    "Quadratic",
    "Rectifier",
    "Region",
    "Sensitivity",
    "Signal",
    "SignalRange",
    "SolverError",
    "Stepper",
    "Study",
    "TimeGrid",
    "TimeInterpolator",
    "TrainingRuns",
    "Trajectory",
    "Validation",
    "Vectors",
    "Verdict",
    "Windowed",
    "calibrate",
    "compare",
    "explore",
    "export_fmu",
    "figures",
    "fit",
    "grid",
    "hookimpl",
    "inner_products",
    "leave_one_out",
    "load",
    "optimize",
    "read_result",
    "read_signal",
    "read_study",
    "report",
    "sensitivity",
    "sobol",
    "statistics",
    "train",
    "transfer_matrix",
    "validate",
    "write_result",
]

if not TYPE_CHECKING:
    # Names load on first use, so that `nirb --help` does not wait for numpy.
    def __getattr__(name):
        for module, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(importlib.import_module(f"nirb_core.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module 'nirb_core' has no attribute {name!r}")

    def __dir__():
        return __all__
