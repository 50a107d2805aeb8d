"""The components of the method."""

from nirb_core.method import METHODS, method_class
from nirb_core.method.bases.greedy import Greedy
from nirb_core.method.bases.per_step_greedy import PerStepGreedy
from nirb_core.method.bases.pod import POD
from nirb_core.method.bases.pod_greedy import PODGreedy
from nirb_core.method.two_grid.interpolators import Linear, Quadratic
from nirb_core.method.two_grid.rectifiers.global_ import Global
from nirb_core.method.two_grid.rectifiers.identity import Identity
from nirb_core.method.two_grid.rectifiers.parametric import Parametric
from nirb_core.method.two_grid.rectifiers.per_step import PerStep
from nirb_core.method.two_grid.rectifiers.windowed import Windowed
from nirb_core.protocols.hooks import hookimpl


@hookimpl
def nirb_basis_builders() -> dict[str, type]:
    return {"pod-greedy": PODGreedy, "greedy": Greedy, "pod": POD, "per-step-greedy": PerStepGreedy}


@hookimpl
def nirb_time_interpolators() -> dict[str, type]:
    return {"quadratic": Quadratic, "linear": Linear}


@hookimpl
def nirb_rectifiers() -> dict[str, type]:
    return {
        "windowed": Windowed,
        "per-step": PerStep,
        "global": Global,
        "none": Identity,
        "parameters": Parametric,
    }


@hookimpl
def nirb_methods() -> dict[str, type]:
    return {name: method_class(name) for name in METHODS}
