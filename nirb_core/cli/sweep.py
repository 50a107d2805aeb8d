"""`nirb sweep`."""

import time
from pathlib import Path

import click

from nirb_core.cli import common, outputs


@click.command()
@common.model
@click.option("--table", type=common.PATH, help="A CSV file of parameters.")
@click.option("--sobol", type=click.IntRange(1), metavar="N", help="N points in the trained range.")
@click.option(
    "--grid", type=click.IntRange(2), metavar="N", help="N values of each, and all choices."
)
@common.seed
@common.output("The CSV file of outputs and estimates.", required=True)
@outputs.options
@outputs.level(0.95)
@click.option("--statistics", type=common.PATH, help="Write mean and variance fields here.")
@common.parallel
@common.trust
@common.as_json
def sweep(
    model: Path,
    table: Path | None,
    sobol: int | None,
    grid: int | None,
    seed: int,
    output: Path,
    level: float,
    statistics: Path | None,
    jobs: int,
    executor: str | None,
    trust: bool,
    as_json: bool,
    **wanted: tuple[str, ...],
) -> None:
    """Predict at many parameters, into a CSV file.

    By default a row holds the named outputs, or else each field's mean, at the last time.
    """
    import numpy as np

    from nirb_core.analysis import sweep as analysis
    from nirb_core.analysis.statistics import Moments
    from nirb_core.data import designs
    from nirb_core.data.kinds import Choice
    from nirb_core.files.tables.table import write_table
    from nirb_core.files.write import check_result_path, write_result
    from nirb_core.model.model import predictor_of
    from nirb_core.model.storage.load import load
    from nirb_core.running.failures import combined
    from nirb_core.running.runner import Runner

    common.exactly_one({"--table": table, "--sobol": sobol, "--grid": grid})
    common.check_output(output, ".csv", model, table)
    if statistics:
        check_result_path(statistics)
        if statistics.resolve() == output.resolve():
            raise click.UsageError("-o and --statistics need different files")
    loaded = load(model, trust=trust)
    space = loaded.space
    labels: dict[str, list[str]] = {}
    if space.loads and not table:
        raise click.UsageError("a model with loads is swept over a --table")
    if table:
        points, labels = analysis.read_labelled(table, space)
    elif sobol:
        points = list(designs.sobol(space, sobol, seed))
    else:
        line = space.from_unit(np.linspace([0] * len(space.ranges), 1, grid or 2))
        levels = {name: list(dict.fromkeys(mu[name] for mu in line)) for name in space.ranges}
        choices = {name: kind for name, kind in space.ranges.items() if isinstance(kind, Choice)}
        points = list(designs.grid(levels | choices))
    steps = None
    if space.loads:  # the table has one set of times: those that all rows reach
        steps = min((predictor_of(loaded).lasting(mu).times for mu in points), key=len)
    quantities = outputs.parse(loaded, wanted, "last", steps)
    moments = Moments() if statistics else None

    start = time.perf_counter()
    with Runner(jobs=jobs, executor=executor) as runner:
        result = analysis.sweep(loaded, points, quantities, runner, moments, level)
    write_table(output, *result.table(labels))
    seconds = time.perf_counter() - start
    if statistics and moments and not result.failures:
        write_result(statistics, moments.result())
    if result.failures:
        rest = "; statistics of only some runs would mislead, and are not" if statistics else ""
        raise combined([*result.failures.values()], len(points), f"{output} is written{rest}.")
    l2, h1 = result.estimates.max(axis=0).tolist()
    common.emit(
        as_json,
        {"points": len(points), "seconds": seconds, "worst_estimate": {"l2": l2, "h1": h1}},
        f"{len(points)} predictions in {seconds:.3g} s",
        f"Worst estimated error: l2 {l2:.1e}, h1 {h1:.1e}",
        common.wrote(output, statistics),
    )
