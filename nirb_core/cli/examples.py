"""`nirb init` and `nirb demo`."""

import shlex
import time
from collections.abc import Callable
from pathlib import Path

import click

from nirb_core.cli import common

_folder = common.output("The folder to write to [nirb-NAME].")


@click.command()
@click.argument("name")
@_folder
def init(name: str, output: Path | None) -> None:
    """Write an example study to edit.

    `nirb plugins` lists the examples.
    """
    from nirb_core.study.examples import write_example

    study = write_example(name, output or Path(f"nirb-{name}"))
    click.echo(f"{common.wrote(study)}\nNext: nirb train {shlex.quote(str(study))} -o model.nirb")


@click.command()
@click.argument("name")
@_folder
@common.parallel
@common.as_json
def demo(name: str, output: Path | None, jobs: int, executor: str | None, as_json: bool) -> None:
    """Train an example, predict, and show errors and speed-up.

    `nirb plugins` lists the examples.
    """
    import numpy as np

    from nirb_core.analysis.validation.validate import validate_with
    from nirb_core.data.parameters import show
    from nirb_core.model.model import predictor_of
    from nirb_core.model.verdict import as_factor
    from nirb_core.study.examples import write_example
    from nirb_core.study.read import read_study_file

    path = write_example(name, output or Path(f"nirb-{name}"))
    study, files = (
        read_study_file(path),
        [path.with_name("model.nirb"), path.with_name("prediction.pvd")],
    )
    with study.runner(None, jobs, executor) as runner:
        model = study.train(runner)
        model.save(files[0])
        (inside,) = model.space.from_unit(np.full((1, len(model.space.ranges)), 0.41))
        mu = {key: float(f"{value:.3g}") for key, value in inside.items()}
        mu = inside if model.space.excess(mu) else mu
        validation = validate_with(runner, model, study.setup.fine, [mu], skip_failed=False)
        (fine,) = runner.run(study.setup.fine, [mu], "fine run").seconds
    model.predict(mu).write(files[1])
    # Timing a first fine run, which assembles its matrices, would overstate the speed-up.
    fine = min(fine, float(predictor_of(model).data.record.seconds[0]))
    online = float(np.median([_seconds(lambda: model.predict(mu)) for _ in range(3)]))
    common.emit(
        as_json,
        {
            "cases": validation.cases,
            "fine_seconds": fine,
            "prediction_seconds": online,
            "speed_up": fine / online,
            "files": [path, *files],
        },
        f"Trained on {len(model.points)} runs. At the new parameter {show(mu)}:\n\n{validation}\n",
        f"Speed-up: {as_factor(fine / online)} times "
        f"(fine solve {fine:.3g} s; prediction, coarse solve included, {1e3 * online:.3g} ms)",
        common.wrote(path, *files),
    )


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start
