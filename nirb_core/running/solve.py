"""One call of a solver, with whatever goes wrong turned into a `SolverError` or a `Failure`."""

import logging
import math
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import attrs

from nirb_core.data.errors import InputError, NirbWarning, SolverError
from nirb_core.data.parameters import Point
from nirb_core.data.trajectory import Trajectory
from nirb_core.files.guards import OptionError
from nirb_core.protocols.recipes import Component
from nirb_core.running.external.run_folder import RunError, RunFolder, StartError, holding
from nirb_core.running.failures import cause_of, failed
from nirb_core.running.store.entry import peak_of, write_entry
from nirb_core.running.store.selections import selection_of
from nirb_core.running.trust import UntrustedError, guard

logger = logging.getLogger(__name__)

_HUGE = 1e100  # squares of such values, summed and weighted, come near overflow

Answer = Trajectory | SolverError


def solve_once(solver: Component, mu: Point) -> Trajectory:
    """The run at `mu`. Raises a `SolverError` that names `mu`."""
    try:
        with guard(solver):
            run = solver.value.solve(dict(mu))  # a copy, which the solver may change
    except (RunError, UntrustedError):
        raise
    except (Exception, SystemExit) as error:
        raise SolverError(failed(mu, cause_of(error))) from error
    if not isinstance(run, Trajectory):
        returned = "None" if run is None else f"a {type(run).__name__}"
        raise SolverError(failed(mu, f"{solver.label} returned {returned}, not a nirb Trajectory"))
    return run


@attrs.frozen
class Failure:
    """`setup` is the cause, where it may lie in the set-up; it is `certain` if it must."""

    message: str
    setup: str | None = None
    certain: bool = False


@attrs.frozen
class Success:
    """`run` is None once stored. `log` and `folder` are those of an external program."""

    run: Trajectory | None
    seconds: float
    log: str
    folder: RunFolder | None
    warnings: tuple[str, ...] = ()


def attempt(solver: Component, mu: Point, path: Path | None) -> Success | Failure:
    """Solve, and store the run at `path`; a distant worker has no path, and sends the run back.

    On this machine a program's folder stays, since the run may yet prove to have ended early.
    """
    said: list[str] = []
    try:
        with holding() as folders:
            start = time.perf_counter()
            with _collecting(said):
                run = solve_once(solver, mu)
            seconds = math.nan if solver.precomputed else time.perf_counter() - start
            _refuse_huge(run, mu)
            if path:
                write_entry(path, run, solver.label, mu, seconds, selection_of(solver), said)
    except SolverError as error:
        for message in said:  # one may name the cause
            warnings.warn(message, NirbWarning, stacklevel=2)
        logger.debug("the solver's traceback", exc_info=True)
        cause = error.__cause__
        if isinstance(error, RunError) and (option := _option_at_fault(error)):
            return Failure(str(error), str(option), certain=True)
        certain = isinstance(cause, StartError)
        refused = isinstance(cause, InputError) and not isinstance(error, RunError)
        return Failure(str(error), str(cause) if certain or refused else None, certain)
    folder = folders[0] if folders else None
    log = folder.ending() if folder else ""
    if folder and path is None:
        folder.remove()
        folder = None
    elif folder:
        folder.disown()  # it must outlast this worker
    return Success(None if path else run, seconds, log, folder, tuple(said))


@contextmanager
def _collecting(said: list[str]) -> Iterator[None]:
    """Hold back the texts of NirbWarnings, which are stored with the run and given at each use."""
    if threading.current_thread() is not threading.main_thread():  # catch_warnings is global
        yield
        return
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if category is not NirbWarning:
            usual(message, category, *where, **more)
        elif str(message) not in said:
            said.append(str(message))

    with warnings.catch_warnings(action="always", category=NirbWarning):
        warnings.showwarning = show
        yield


def _refuse_huge(run: Trajectory, mu: Point) -> None:
    for name, u in (*run.point_data.items(), *run.cell_data.items()):
        if (peak := peak_of(u)) > _HUGE:
            raise SolverError(failed(mu, f"the field {name!r} reaches {peak:.1e}: it has diverged"))


def _option_at_fault(error: BaseException | None) -> BaseException | None:
    while error and not isinstance(error, OptionError):
        error = error.__cause__
    return error
