"""`nirb predict`."""

from pathlib import Path

import click

from nirb_core.cli import common, outputs


@click.command()
@click.argument("model", type=common.PATH)
@common.assignments
@common.output("The fine fields: .pvd, .xdmf or .npz.")
@click.option("--coarse-result", type=common.PATH, help="Improve this coarse run; solve nothing.")
@outputs.options
@common.trust
@common.as_json
def predict(
    model: Path,
    assignments: tuple[str, ...],
    output: Path | None,
    coarse_result: Path | None,
    trust: bool,
    as_json: bool,
    **wanted: tuple[str, ...],
) -> None:
    """Turn one coarse run into a fine-quality solution."""
    from nirb_core.files.write import check_result_path
    from nirb_core.model.load import load
    from nirb_core.model.model import predictor_of
    from nirb_core.model.outputs import Outputs
    from nirb_core.model.prediction import solution_of

    mu = common.parse_point(assignments)
    if wanted["time"] and not any(wanted[key] for key in ("probe", "integral", "mean")):
        raise click.UsageError("--time needs --probe, --integral or --mean; -o writes every step")
    if output:
        check_result_path(output)
        common.check_output(output, output.suffix, model, coarse_result)
    loaded = load(model, trust=trust)
    quantities = Outputs(predictor_of(loaded).fine_space, *outputs.parse(loaded, **wanted))
    prediction = loaded.predict(mu, coarse_result=coarse_result)
    if output:
        prediction.write(output)
    figures, table = {"mu": prediction.mu, "estimate": prediction.estimate, "output": output}, ""
    if quantities.columns:
        values = dict(
            zip(quantities.columns, quantities.of(solution_of(prediction)).T, strict=True)
        )
        values = {"time": quantities.times, **values}
        rows = ([f"{x:.8g}" for x in row] for row in zip(*values.values(), strict=True))
        figures["values"], table = values, common.aligned([list(values), *rows])
    l2, h1 = prediction.estimate
    estimate = f"Estimated relative error: l2 {l2:.1e}, h1 {h1:.1e}"
    common.emit(as_json, figures, table, estimate, common.wrote(output))
