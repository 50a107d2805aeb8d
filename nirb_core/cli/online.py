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
@click.option("--coarse-result", type=common.PATH, help="Use this coarse result; run no solver.")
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

    to_table, asked = bool(output and output.suffix.lower() == ".csv"), outputs.asked(wanted)
    needs = "needs --quantity, --probe, --integral, --mean, --max or --min"
    if not (asked or to_table):
        if level:
            raise click.UsageError(f"--level {needs}")
        if wanted["time"]:
            raise click.UsageError(f"--time {needs}; -o writes every step")
    if output:
        common.check_output(output, output.suffix, model, coarse_result)
    loaded = load(model, trust=trust)
    predictor = predictor_of(loaded)
    if to_table and not (asked or predictor.data.outputs):
        raise click.UsageError(f"a CSV file {needs}")
    mu = common.parse_point(assignments, loaded.space.ranges)
    if output and not to_table and not (predictor.export and predictor.export.handles(output)):
        from nirb_core.files.write import check_result_path

        check_result_path(output)
    quantities = outputs.parse(loaded, wanted, "all") if asked or to_table else None
    prediction = loaded.predict(mu, coarse_result=coarse_result)
    figures, lines = {"mu": prediction.mu, "estimate": prediction.estimate, "output": output}, []
    if predictor.data.outputs and (as_json or not asked):
        figures["outputs"] = outputs.as_figures(prediction.outputs)
        lines = [f"{name} = {each}" for name, each in prediction.outputs.items()]
    l2, h1 = prediction.estimate
    estimates = [f"Estimated relative error: l2 {l2:.1e}, h1 {h1:.1e}"]
    if quantities:
        if loaded.space.loads:
            quantities = outputs.parse(loaded, wanted, "all", prediction.times)
        columns = quantities.table(solution_of(prediction), level)
        figures["values"], rows = columns, list(zip(*columns.values(), strict=True))
        if output and to_table:
            from nirb_core.files.tables.table import write_table

            write_table(output, list(columns), rows)
        else:
            lines = [common.aligned([list(columns), *([f"{x:.8g}" for x in r] for r in rows)])]
        read = {name for each in quantities.outputs for name in each.root.names("field")}
        own = {name: e for name, e in prediction.field_estimates.items() if name in read}
        figures["field_estimates"] = own
        if len(prediction.field_estimates) > 1:
            estimates += [f"  of {name}: l2 {e.l2:.1e}, h1 {e.h1:.1e}" for name, e in own.items()]
    if output and not to_table:
        prediction.write(output)
    common.emit(as_json, figures, *lines, *estimates, common.wrote(output))
