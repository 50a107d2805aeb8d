"""`nirb predict`."""

import atexit
import gc
from pathlib import Path

import click

from nirb_core.cli import common, outputs


@click.command()
@common.model
@common.assignments
@common.output("The fine fields: .pvd, .xdmf, .npz or a plugin's; or the outputs: .csv.")
@click.option("--coarse-result", type=common.PATH, help="Improve this coarse run; solve nothing.")
@outputs.options
@outputs.level(None)
@common.trust
@common.as_json
def predict(
    model: Path,
    assignments: tuple[str, ...],
    output: Path | None,
    coarse_result: Path | None,
    level: float | None,
    trust: bool,
    as_json: bool,
    **wanted: tuple[str, ...],
) -> None:
    """Predict a fine-quality solution, from one coarse run if the model needs one."""
    # Most of this command's time goes to imports and to the exit, and a tenth of that to looking
    # for garbage among the modules.
    if gc.isenabled():
        gc.disable()
        click.get_current_context().call_on_close(gc.enable)
        atexit.register(gc.freeze)
    from nirb_core.model.model import predictor_of
    from nirb_core.model.prediction import solution_of
    from nirb_core.model.storage.load import load

    mu, to_table = common.parse_point(assignments), bool(output and output.suffix.lower() == ".csv")
    if not outputs.asked(wanted):
        needs = "needs --probe, --integral, --mean, --max or --min"
        if to_table or level:
            raise click.UsageError(f"{'a CSV file' if to_table else '--level'} {needs}")
        if wanted["time"]:
            raise click.UsageError(f"--time {needs}; -o writes every step")
    if output:
        common.check_output(output, output.suffix, model, coarse_result)
    loaded = load(model, trust=trust)
    export = predictor_of(loaded).export
    if output and not to_table and not (export and export.handles(output)):
        from nirb_core.files.write import check_result_path

        check_result_path(output)
    quantities = outputs.parse(loaded, wanted, "all") if outputs.asked(wanted) else None
    prediction = loaded.predict(mu, coarse_result=coarse_result)
    figures, table = {"mu": prediction.mu, "estimate": prediction.estimate, "output": output}, ""
    if quantities:
        values = quantities.of(solution := solution_of(prediction))
        columns = {"time": quantities.times, **dict(zip(quantities.columns, values.T, strict=True))}
        if level:
            from nirb_core.model.outputs import band_columns, band_ends

            ends = band_ends(values, quantities.half_widths(solution, level))
            columns |= zip(band_columns(quantities.columns), ends.T, strict=True)
        figures["values"], rows = columns, list(zip(*columns.values(), strict=True))
        if output and to_table:
            from nirb_core.files.tables.table import write_table

            write_table(output, list(columns), rows)
        else:
            table = common.aligned([list(columns), *([f"{x:.8g}" for x in row] for row in rows)])
    if output and not to_table:
        prediction.write(output)
    l2, h1 = prediction.estimate
    estimate = f"Estimated relative error: l2 {l2:.1e}, h1 {h1:.1e}"
    common.emit(as_json, figures, table, estimate, common.wrote(output))
