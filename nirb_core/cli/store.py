"""`nirb store`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from nirb_core.cli import common

if TYPE_CHECKING:
    from nirb_core.running.store.folder import Entry, RunStore

_LEVELS = ("fine", "coarse")


@click.command()
@click.argument("place", metavar="[STUDY_OR_FOLDER]", type=common.PATH, default=".")
@click.option("--clear", is_flag=True, help="Delete the runs that would be listed.")
@click.option("--solver", metavar="NAME", help="Only the runs of this solver, as it is listed.")
@click.option("--level", type=click.Choice(_LEVELS), help="Only a study's runs of this level.")
@common.as_json
def store(place: Path, clear: bool, solver: str | None, level: str | None, as_json: bool) -> None:
    """Show or clear the stored runs and fits: a study's, or all in a folder."""
    from nirb_core.data.errors import InputError, unknown
    from nirb_core.data.parameters import show
    from nirb_core.running.store.folder import RunStore
    from nirb_core.study.study import STORE
    from nirb_core.training.workspace import stored_fits

    if not place.exists():
        raise InputError(f"{place} does not exist")
    if level and place.is_dir():
        raise click.UsageError("--level needs a study file, which tells fine from coarse")
    beside = (place if place.is_dir() else place.parent) / STORE
    folder = beside if beside.exists() or not place.is_dir() else place
    runs = RunStore(folder)
    wipe = clear and place.is_dir() and not solver  # every run is deleted, damaged or not
    held = runs.entries(verify=not wipe)
    entries = held if place.is_dir() else _of_study(place, level, runs, held)
    n_others, others = len(held) - len(entries), ""
    if n_others:
        others = (
            f"{n_others} more are of other solvers or earlier settings: see nirb store {folder}"
        )
    if solver and solver not in (solvers := {e.solver for e in entries}):
        raise InputError(f"{folder}: {unknown('solver', solver, solvers)}")
    entries = [e for e in entries if solver in (None, e.solver)]
    # A fit does not name its runs, so it is deleted with any of them.
    fits = stored_fits(runs.folder) if entries or not held else []
    size = sum(path.stat().st_size for path in fits) / 1e6
    of_fits = f"{len(fits)} fits of methods, {size:,.1f} MB" * bool(fits)
    if clear:
        runs.remove(entries, fits)
        figures = {"store": folder, "deleted": len(entries), "others": n_others, "fits": len(fits)}
        deleted = " and ".join(filter(None, [f"Deleted {len(entries)} runs", of_fits]))
        common.emit(as_json, figures, deleted, others)
        return
    rows = [
        [
            e.solver,
            "damaged" if e.damaged else show(e.mu) + " (set aside)" * e.set_aside,
            "" if e.damaged else f"{e.steps} × {e.values:,} values",
            f"{e.seconds:.3g} s",
            f"{e.bytes / 1e6:.1f} MB",
        ]
        for e in entries
    ]
    total = f"{len(entries)} runs, {sum(e.bytes for e in entries) / 1e6:,.1f} MB, in {folder}"
    figures = {"store": folder, "runs": entries, "others": n_others, "fits": len(fits)}
    common.emit(as_json, figures, common.aligned(rows), total, of_fits, others)


def _of_study(
    study: Path, level: str | None, runs: "RunStore", entries: list["Entry"]
) -> list["Entry"]:
    """The entries that the study's solvers would reuse; and all damaged ones."""
    from nirb_core.running.store.keys import solver_key
    from nirb_core.running.store.solver_store import SolverStore
    from nirb_core.study.document import Document
    from nirb_core.study.read import component_of

    document, own = Document.read(study), set()
    levels = [level] if level else _LEVELS[: 1 + ("coarse" in document.tables)]
    for solver in (component_of(document, kind) for kind in levels):
        solver_store = SolverStore(solver, solver_key(solver), runs, lambda: runs)
        own |= {path for e in entries for path in solver_store.paths(e.mu)}
    return [e for e in entries if e.damaged or e.path in own]
