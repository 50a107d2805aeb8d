"""`nirb optimize`."""

from pathlib import Path
from typing import Any

import click

from nirb_core.cli import common, outputs


@click.command()
@click.argument("source", metavar="STUDY_OR_MODEL", type=common.PATH)
@click.option("--minimize", metavar="OUTPUT", help="A name from [outputs], or an expression.")
@click.option("--maximize", metavar="OUTPUT", help="In place of --minimize.")
@click.option("--subject-to", multiple=True, metavar="LIMIT", help="Such as 'stress <= 2e8'.")
@common.fix
@click.option("--runs", type=click.IntRange(1), default=6, help="The most fine checks [6].")
@click.option("--tolerance", type=float, default=1e-3, help="A gain not worth a check [0.001].")
@click.option("--model", type=common.PATH, help="The study's model, to spare its training.")
@common.seed
@common.output("The model, whose outputs have learnt from the checks.")
@common.training
@common.trust
@common.as_json
def optimize(
    source: Path,
    minimize: str | None,
    maximize: str | None,
    subject_to: tuple[str, ...],
    fix: tuple[str, ...],
    model: Path | None,
    output: Path | None,
    trust: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Find the best parameters, and check them with the fine solver.

    A study is trained first, from the runs in its store. A model alone gives a predicted optimum.
    """
    from nirb_core.analysis.optimize import optimum_of
    from nirb_core.analysis.problem import Problem
    from nirb_core.model.storage.archive import is_model
    from nirb_core.model.storage.load import load
    from nirb_core.running.runner import Runner
    from nirb_core.study.read import read_study_file

    common.exactly_one({"--minimize": minimize, "--maximize": maximize})
    problem = Problem.of(minimize, maximize, subject_to)
    if output:
        common.check_output(output, ".nirb", source)
    study = None if is_model(source) else read_study_file(source)
    if model and not study:
        raise click.UsageError("--model goes with a study, which names the fine solver")
    where = [options.pop(key) for key in ("store", "jobs", "executor")]
    skip_failed = options.pop("skip_failed")
    with study.runner(*where) if study else Runner() as runner:
        if study and not model:
            fixed = common.parse_point(fix, study.space.ranges)
            trained = study.train(runner, skip_failed)
        else:
            trained = load(model or source, trust=trust)
            fixed = common.parse_point(fix, trained.space.ranges)
        best = optimum_of(
            trained, problem, fixed, study.setup.fine if study else None, runner, **options
        )
    if output:
        best.model.save(output)
    figures = {
        "mu": best.mu,
        "outputs": outputs.as_figures(best.outputs),
        "solved": best.solved,
        "predicted": outputs.as_figures(best.predicted),
        "runs": best.runs,
    }
    common.emit(as_json, figures, str(best), common.wrote(output))
