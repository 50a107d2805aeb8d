"""The solvers that know no PDE."""

from nirb_core.protocols.hooks import hookimpl
from nirb_core.running.external.command import Command
from nirb_core.running.python_function import PythonFunction
from nirb_core.running.recorded import Recorded

_SOLVERS: dict[str, type] = {"command": Command, "files": Recorded, "python": PythonFunction}


@hookimpl
def nirb_hf_solvers() -> dict[str, type]:
    return _SOLVERS


@hookimpl
def nirb_coarse_solvers() -> dict[str, type]:
    return _SOLVERS
