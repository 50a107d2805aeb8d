"""`nirb inspect`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from nirb_core.cli import common

if TYPE_CHECKING:
    from nirb_core.data.mesh import Mesh
    from nirb_core.data.trajectory import Trajectory


@click.command()
@click.argument("path", type=common.PATH)
@click.argument("more", nargs=-1, metavar="")
@common.output("Convert a result to .pvd, .xdmf, .npz or a plugin's format.")
@click.option("--field", "fields", multiple=True, metavar="NAME", help="Keep only this field.")
@click.option("--times", metavar="START,STEP", help="For files that hold no times.")
@common.as_json
def inspect(
    path: Path,
    more: tuple[str, ...],
    output: Path | None,
    fields: tuple[str, ...],
    times: str | None,
    as_json: bool,
) -> None:
    """Show what a model or a result holds; convert a result.

    A result is a file, an index, or a glob between quotation marks.
    """
    from nirb_core.files.read import read_in_full, split_pattern
    from nirb_core.files.write import check_result_path, write_result
    from nirb_core.model.storage.archive import is_model

    if more:
        raise click.UsageError('give one PATH; put a glob between quotation marks: "u_*.vtu"')
    if is_model(path):
        if output or fields or times:
            raise click.UsageError(f"{path} is a model: to get fields from it, use nirb predict")
        common.emit(as_json, *_describe_model(path))
        return
    if output:
        check_result_path(output)
        common.check_output(output, output.suffix, path)
    steps = None
    if times:
        numbers = [common.parse_number(word, "each of START,STEP") for word in times.split(",")]
        if len(numbers) != 2:
            raise click.UsageError("write --times START,STEP, as in --times 0,0.1")
        steps = dict(zip(("start", "step"), numbers, strict=True))
    run, left_out, errors = read_in_full(*split_pattern(path), list(fields) or None, steps, True)
    if output:
        write_result(output, run)
    figures, text = describe_result(run)
    notes = [f"Left out {what}" for what in left_out]
    if errors:
        changes = ", ".join(f"{name} by {error:.1e}" for name, error in errors.items())
        notes.append(f"The steps' meshes differ. Resampling onto one has changed {changes}")
    figures |= {"left_out": left_out, "resampling_errors": errors}
    common.emit(as_json, figures, text, *notes, common.wrote(output))


def describe_result(run: "Trajectory") -> tuple[dict[str, Any], str]:
    t = run.times
    rows = [("mesh", repr(run.mesh)), ("times", f"{len(t)} in [{t[0]:g}, {t[-1]:g}]")]
    figures: dict[str, Any] = {"mesh": _mesh(run.mesh), "times": t}
    for location, data in (("point", run.point_data), ("cell", run.cell_data)):
        figures[f"{location}_data"] = {}
        for name, u in data.items():
            values, kind = (abs(u), "complex, |value| ") if u.dtype.kind == "c" else (u, "")
            low, high = float(values.min()), float(values.max())
            figures[f"{location}_data"][name] = {"shape": u.shape, "min": low, "max": high}
            rows.append(
                (f"field {name}", f"{location} data {u.shape}, {kind}from {low:.6g} to {high:.6g}")
            )
    return figures, common.aligned(rows)


def _describe_model(path: Path) -> tuple[dict[str, Any], str]:
    """Works from the file alone, so it needs none of the model's plugins."""
    import json

    from nirb_core.analysis.report import facts
    from nirb_core.model.storage.model_file import read_model

    model_data = read_model(path)
    origin, verdict = model_data.origin, model_data.verdict
    options = {kind: recipe.options for kind, recipe in origin.recipes.items()}
    components = {
        kind: {"use": use, **options.get(kind, {})} for kind, use in origin.labels.items()
    }
    # Scripts for earlier releases read these two keys.
    last = components.get(f"method {model_data.methods[-1].name}", {"use": None})
    components = {"rectifier": {"use": None}, **components, "method": last}
    figures: dict[str, Any] = {
        "parameters": model_data.design.space.ranges,
        "points": model_data.design.points,
        "mesh": _mesh(model_data.grids.mesh),
        "coarse_mesh": model_data.grids.coarse_mesh and _mesh(model_data.grids.coarse_mesh),
        "times": model_data.grids.times,
        "modes": {field.layout.name: len(field.basis) for field in model_data.fields},
        "functions": {field.layout.name: field.count for field in model_data.fields},
        "components": components,
        "files": list({**origin.files, **model_data.alignment.files}),
        "versions": origin.versions,
        "study": origin.study,
        "verdict": verdict,
    }
    rows = [
        (key, f"{text} {json.dumps(options[key])}" if options.get(key) else text)
        for key, text in facts(model_data)
    ]
    if (alignment := model_data.alignment).fine != "fixed":
        rows.append(("fine runs' meshes", " ".join([alignment.fine, *alignment.scripts])))
    rows += [("holds the file", repr(name)) for name in figures["files"]]
    return figures, f"{common.aligned(rows)}\n\n{verdict}"


def _mesh(mesh: "Mesh") -> dict[str, Any]:
    from nirb_core.data.mesh import has_geometry

    if not has_geometry(mesh):
        return {"vectors": repr(mesh)}
    cells = {name: len(block) for name, block in mesh.cells.items()}
    return {"dim": mesh.dim, "points": mesh.n_points, "cells": cells}
