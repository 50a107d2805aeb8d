"""The commands that distil a model: `distill` and `explore`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from nirb_core.cli import common


def _distilling(runs: int) -> Callable[[Any], Any]:
    meaning, store = "Coarse runs to distil from.", "A run store that keeps the coarse runs [none]."

    def options(command: Any) -> Any:
        command = click.option("--store", type=common.PATH, help=store)(common.parallel(command))
        return click.option("--runs", default=runs, show_default=True, help=meaning)(command)

    return options


@click.command()
@common.model
@common.output("The model that needs no solver.", required=True)
@_distilling(1024)
@common.trust
@common.as_json
def distill(model: Path, output: Path, trust: bool, as_json: bool, **options: Any) -> None:
    """Make a model that needs no solver, from many predictions."""
    from nirb_core.model.model import predictor_of
    from nirb_core.model.storage.load import load

    common.check_output(output, ".nirb", model)
    loaded = load(model, trust=trust)
    fast = loaded.distill(**options)
    fast.save(output)
    before = f"Before distillation: median {loaded.verdict.median.h1:.1e}"
    if not predictor_of(loaded).needs_solver:
        before = f"{model} needs no solver already, so it is only copied."
    figures = {"verdict": fast.verdict, "teacher": loaded.verdict, "output": output}
    common.emit(as_json, figures, str(fast.verdict), before, common.wrote(output))


@click.command()
@common.model
@common.output("The HTML page.", required=True)
@click.option("--slice", "planes", multiple=True, metavar="AXIS=VALUE", help="A cut of a solid.")
@click.option("--megabytes", default=20.0, show_default=True, help="The page's largest size.")
@_distilling(256)
@common.trust
@common.as_json
def explore(
    model: Path, output: Path, planes: tuple[str, ...], trust: bool, as_json: bool, **options: Any
) -> None:
    """Write a page with sliders, which needs only a browser.

    A model that needs a solver is distilled first.
    """
    import nirb_core as nirb

    common.check_output(output, ".html", model)
    slices = [plane for text in planes for plane in common.parse_point([text]).items()]
    nirb.explore(nirb.load(model, trust=trust), output, slices=slices, **options)
    size = output.stat().st_size
    figures = {"output": output, "bytes": size}
    common.emit(as_json, figures, f"{common.wrote(output)} ({size / 1e6:.2g} MB)")
