"""All that lets a store outlive the version of nirb that wrote it: entry formats, and keys.

Nothing here may be changed, only added to. Each format has a fixture in tests/fixtures, and the
keys are held against those that the first release gave.
"""

from typing import Any

import attrs

from nirb_core.data.checks import is_number
from nirb_core.data.complex_values import complex_fields
from nirb_core.data.mesh import Mesh, mesh_arrays
from nirb_core.data.parameters import Point
from nirb_core.data.run_arrays import extra_arrays
from nirb_core.data.trajectory import Trajectory

# Entries

FORMAT = 3
_CELLS_OF_1 = {
    *("line", "line3", "triangle", "triangle6", "quad", "quad9"),
    *("tetra", "tetra10", "hexahedron", "wedge"),
}


def entry_format(run: Trajectory, mu: Point) -> dict[str, Any]:
    """The part of `meta` that lists the arrays other than times and fields.

    Format 1 lists the cell types. Format 2 lists the mesh's arrays, and adds other cell types,
    surfaces in space and a file's order of cells. Format 3 adds regions, a run's extras, vectors,
    complex values and parameters that are no numbers. The lowest that will do is written, so that
    colleagues with an older nirb can share the store; `extras` is in all, and marks this release.
    """
    mesh, arrays = run.mesh, list(mesh_arrays(run.mesh))
    keys = [key for key in arrays if not key.startswith("regions.")]
    later = {"regions": arrays[len(keys) :], "extras": list(extra_arrays(run))}
    later["complex"] = sorted(complex_fields(run))
    if any(later.values()) or "vectors" in keys or not all(map(is_number, mu.values())):
        return {"format": 3, "mesh": keys, **later}
    plain = mesh.cells.keys() <= _CELLS_OF_1 and mesh.dim == mesh.cell_dim
    if plain and len(keys) == 1 + len(mesh.cells):
        return {"format": 1, "cells": list(mesh.cells), **later}
    return {"format": 2, "mesh": keys, **later}


def migrated(meta: dict[str, Any]) -> dict[str, Any]:
    """An entry's `meta`, with the keys of the newest format."""
    if meta["format"] not in range(1, FORMAT + 1):
        raise ValueError(f"it has format {meta['format']}, from a newer nirb")
    meta["predates_extras"] = "extras" not in meta
    if meta["format"] == 1:
        meta["mesh"] = ["points", *(f"cells.{name}" for name in meta["cells"])]
    return {"peaks": {}, "regions": [], "extras": [], "complex": []} | meta


def is_outdated(meta: dict[str, Any]) -> bool:
    """Whether a run must be solved again, for a cause that only its results show.

    The first two releases kept a symmetric tensor in OpenFOAM's order of components.
    """
    tensors = any(list(shape[1:]) == [6] for *_, shape in meta["fields"])
    return bool(meta["predates_extras"] and meta["solver"] == "openfoam" and tensors)


# Keys. The first release hashed the module of each class and function. Those modules are now mere
# labels, by which a name is known wherever it moves. A later name is known by its package.
# The private ones are converters, which a subclass made with attrs inherits.

_LABELS = {
    "nirb_core.analysis.calibrate": "Calibration calibrate",
    "nirb_core.analysis.cases": "Case Validation",
    "nirb_core.analysis.figures": "figures",
    "nirb_core.analysis.leave_one_out": "leave_one_out",
    "nirb_core.analysis.report": "report",
    "nirb_core.analysis.statistics": "statistics",
    "nirb_core.analysis.validate": "validate",
    "nirb_core.data.designs": "Adaptive Design grid sobol",
    "nirb_core.data.errors": "InputError NirbError NirbWarning SolverError",
    "nirb_core.data.mesh": "Mesh",
    "nirb_core.data.parameters": "ParameterSpace",
    "nirb_core.data.products": "InnerProducts",
    "nirb_core.data.reduced": "Basis Coefficients",
    "nirb_core.data.trajectory": "Trajectory",
    "nirb_core.files.read": "read_result",
    "nirb_core.files.write": "write_result",
    "nirb_core.numerics.bases.greedy": "Greedy",
    "nirb_core.numerics.bases.per_step_greedy": "PerStepGreedy",
    "nirb_core.numerics.bases.pod": "POD",
    "nirb_core.numerics.bases.pod_greedy": "PODGreedy",
    "nirb_core.numerics.interpolators": "Linear Quadratic",
    "nirb_core.numerics.products": "inner_products",
    "nirb_core.numerics.rectifiers.global_": "Global",
    "nirb_core.numerics.rectifiers.identity": "Identity",
    "nirb_core.numerics.rectifiers.per_step": "PerStep",
    "nirb_core.numerics.rectifiers.windowed": "Windowed",
    "nirb_core.protocols.components": (
        "BasisBuilder CoarseSolver HFSolver Rectifier TimeInterpolator"
    ),
    "nirb_core.protocols.parts": "FunctionSolver",
    "nirb_core.running.command": "Command",
    "nirb_core.running.command_options": "absolute folder paths pattern seconds steps variables",
    "nirb_core.study.read": "read_study",
    "nirb_core.study.study": "Study",
    "nirb_core.training.load": "load",
    "nirb_core.training.model": "Model",
    "nirb_core.training.prediction": "Prediction",
    "nirb_core.training.train": "train",
    "nirb_core.training.verdict": "Errors Verdict",
    "nirb_brusselator.backward_euler": "Brusselator",
    "nirb_brusselator.runge_kutta": "CoarseBrusselator",
    "nirb_freefem_adapter.solver": "FreeFem",
    "nirb_heat_p1.options": "read_window",
    "nirb_heat_p1.solver": "CoarseHeat Heat _absolute",
}
_LABEL = {
    (label.partition(".")[0], name): label
    for label, names in _LABELS.items()
    for name in names.split()
}

# It hashed every attribute of an instance too. These still count always; a later one counts only
# if it is an argument, and not at its default.
_HEAT = "cells dt degree scheme window dim mesh source initial reaction study_dir"
_ATTRIBUTES = {
    "Adaptive": "space size target candidates seed",
    "Basis": "modes steps",
    "Command": "run results fields times timeout env template depends study_dir",
    "FreeFem": "script results args fields times timeout env depends executable study_dir",
    "Global": "delta",
    "PerStep": "delta",
    "Windowed": "window delta",
    **dict.fromkeys(["Brusselator", "CoarseBrusselator"], "cells dt end"),
    **dict.fromkeys(["Heat", "CoarseHeat"], _HEAT),
    **dict.fromkeys(["POD", "PODGreedy", "Greedy", "PerStepGreedy"], "max_modes tolerance rotate"),
}


def keyed_module(module: str, qualified_name: str) -> str:
    """What stands in a key for the module of one of nirb's own classes, functions or methods."""
    package = module.partition(".")[0]
    return _LABEL.get((package, qualified_name.partition(".")[0]), package)


def keyed_state(kind: type, arguments: Any, state: Any) -> tuple[Any, Any]:
    """What counts of the pickled form of an instance of nirb's class `kind`, or of a subclass."""
    if kind is Mesh:  # the order of a file's cells came later, and changes neither of these
        return arguments[:2] + arguments[3:], state
    if not (attrs.has(kind) and type(state) is dict):
        return arguments, state
    always = _ATTRIBUTES.get(kind.__name__, "").split()
    idle = {
        field.name
        for field in attrs.fields(kind)
        if field.name not in always and _is_idle(field, state.get(field.name))
    }
    return arguments, {name: value for name, value in state.items() if name not in idle}


def as_released(value: object) -> Any:
    """The pickled form that a mesh or a run had before readers kept regions and extras.

    None for any other value, and for one that holds none of them.
    """
    if type(value) is Mesh and value.regions:
        return Mesh, (value.points, dict(value.cells))
    if type(value) is Trajectory and extra_arrays(value):
        return Trajectory, (value.mesh, value.times, dict(value.point_data), dict(value.cell_data))
    return None


def _is_idle(field: Any, value: object) -> bool:
    if not field.init:
        return True
    default = field.default
    if default is attrs.NOTHING or getattr(default, "takes_self", False):
        return False
    default = default.factory() if hasattr(default, "factory") else default
    default = field.converter(default) if callable(field.converter) else default
    return type(value) is type(default) and (value == default) is True
