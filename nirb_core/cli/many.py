"""The commands that predict many times: `sweep`, `calibrate`, `sensitivity` and others."""

import math
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from nirb_core.cli import common, outputs
from nirb_core.data.errors import InputError, import_extra, unknown

_model = click.argument("model", type=common.PATH)
_seed = click.option("--seed", type=int, default=0, help="Of the Sobol points.")
_fix = click.option("--fix", multiple=True, metavar="NAME=VALUE", help="A parameter that is known.")
_PICTURES = (".png", ".svg", ".pdf")
_LAWS = {
    "normal": "MEAN,SD",
    "uniform": "LOW,HIGH",
    "loguniform": "LOW,HIGH",
    "lognormal": "MEDIAN,SD_OF_LOG",
    "triangular": "LOW,MODE,HIGH",
}


@click.command()
@_model
@click.option("--table", type=common.PATH, help="A CSV file of parameters.")
@click.option("--sobol", type=click.IntRange(1), metavar="N", help="N points in the trained range.")
@click.option("--grid", type=click.IntRange(2), metavar="N", help="N values of each parameter.")
@_seed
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

    By default a row holds the mean of each field at the last time.
    """
    import numpy as np

    from nirb_core.analysis import sweep as analysis
    from nirb_core.analysis.statistics import Moments
    from nirb_core.data import designs
    from nirb_core.files.tables.table import write_table
    from nirb_core.files.write import check_result_path, write_result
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
    if table:
        points, labels = analysis.read_labelled(table, space)
    elif sobol:
        points = list(designs.sobol(space, sobol, seed))
    else:
        line = space.from_unit(np.linspace([0] * len(space.ranges), 1, grid or 2))
        points = list(designs.grid({n: sorted({mu[n] for mu in line}) for n in space.ranges}))
    quantities, moments = outputs.parse(loaded, wanted, "last"), Moments() if statistics else None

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


@click.command()
@_model
@click.argument("measurements", type=common.PATH)
@_fix
@click.option("--starts", type=int, default=4, show_default=True, help="Fits to try.")
@click.option(
    "--posterior", type=common.PATH, metavar="CSV", help="Sample the posterior into this."
)
@click.option("--plot", type=common.PATH, help="Draw its corner plot: .png, .svg or .pdf.")
@_seed
@common.trust
@common.as_json
def calibrate(
    model: Path,
    measurements: Path,
    fix: tuple[str, ...],
    starts: int,
    posterior: Path | None,
    plot: Path | None,
    seed: int,
    trust: bool,
    as_json: bool,
) -> None:
    """Fit parameters to a CSV file of measurements.

    Its columns are time, x, y, z, field and value; optionally sigma and component.
    """
    import attrs
    import numpy as np

    import nirb_core as nirb
    from nirb_core.files.tables.table import write_table

    if posterior:
        common.check_output(posterior, ".csv", model, measurements)
    _check_picture(plot, posterior, "corner", "posterior")
    loaded, fixed = nirb.load(model, trust=trust), common.parse_point(fix)
    sampled = bool(posterior or plot)
    fit = nirb.calibrate(
        loaded, measurements, fixed=fixed, starts=starts, seed=seed, posterior=sampled
    )
    figures = attrs.asdict(fit, recurse=False)
    if samples := figures.pop("samples"):
        figures["posterior"] = {
            name: {"mean": x.mean(), "std": x.std(), "interval_90": np.quantile(x, [0.05, 0.95])}
            for name, x in samples.items()
        }
    if posterior:
        write_table(posterior, list(samples), zip(*samples.values(), strict=True))
    if plot:
        _save(fit.plot(), plot)
    common.emit(as_json, figures, str(fit), common.wrote(posterior, plot))


@click.command()
@_model
@outputs.options
@click.option(
    "--distribution",
    multiple=True,
    metavar="NAME=LAW",
    help=f"One of {', '.join(f'{law}({words})' for law, words in _LAWS.items())}.",
)
@_fix
@click.option("--samples", type=int, metavar="N", help="Base samples [until within ±0.01].")
@_seed
@common.output("A CSV file of the indices and their intervals.")
@click.option("--plot", type=common.PATH, help="Draw them: .png, .svg or .pdf.")
@common.parallel
@common.trust
@common.as_json
def sensitivity(
    model: Path,
    distribution: tuple[str, ...],
    fix: tuple[str, ...],
    samples: int | None,
    seed: int,
    output: Path | None,
    plot: Path | None,
    jobs: int,
    executor: str | None,
    trust: bool,
    as_json: bool,
    **wanted: tuple[str, ...],
) -> None:
    """Rank the parameters by their Sobol indices.

    By default the outputs are each field's mean at all times, and the parameters are uniform over
    the trained range. It takes thousands of predictions: distil a model whose solver is slow.
    """
    import attrs

    from nirb_core.analysis.sensitivity import indices_of
    from nirb_core.files.tables.table import write_table
    from nirb_core.model.storage.load import load

    if output:
        common.check_output(output, ".csv", model)
    _check_picture(plot, output, "matplotlib", "plot")
    laws: dict[str, Any] = dict(common.parse_point(fix))
    for name, law in map(_distribution, distribution):
        if laws.setdefault(name, law) is not law:
            raise InputError(f"the parameter {name!r} is given twice")
    loaded = load(model, trust=trust)
    s = indices_of(
        loaded, outputs.parse(loaded, wanted, "all"), laws, samples, seed, jobs, executor
    )
    if output:
        header = [f"{kind}{end}" for kind in ("first", "total") for end in ("", "_low", "_high")]
        each = {
            p: (s.first[p], *s.first_interval[p], s.total[p], *s.total_interval[p]) for p in s.first
        }
        rows = (
            [name, t, parameter, *(index[n, c] for index in indices), s.mean[n, c], s.std[n, c]]
            for c, name in enumerate(s.outputs)
            for n, t in enumerate(s.times)
            for parameter, indices in each.items()
        )
        write_table(output, ["output", "time", "parameter", *header, "mean", "std"], rows)
    if plot:
        _save(s.plot(), plot)
    common.emit(as_json, attrs.asdict(s, recurse=False), str(s), common.wrote(output, plot))


def _distilling(runs: int) -> Callable[[Any], Any]:
    meaning, store = "Coarse runs to distil from.", "A run store that keeps the coarse runs [none]."

    def options(command: Any) -> Any:
        command = click.option("--store", type=common.PATH, help=store)(common.parallel(command))
        return click.option("--runs", default=runs, show_default=True, help=meaning)(command)

    return options


@click.command()
@_model
@common.output("The model that needs no solver.", required=True)
@_distilling(1024)
@common.trust
@common.as_json
def distill(model: Path, output: Path, trust: bool, as_json: bool, **options: Any) -> None:
    """Make a model that needs no solver, from many predictions."""
    from nirb_core.model.storage.load import load
    from nirb_core.model.model import predictor_of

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
@_model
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


def _distribution(text: str) -> tuple[str, Any]:
    """Read NAME=LAW(NUMBERS)."""
    from scipy import stats

    if not (match := re.fullmatch(r"([^=]+)=\s*(\w+)\s*\((.*)\)\s*", text)):
        raise InputError(f"write a distribution as in 'a=normal(3,0.2)', not {text!r}")
    if (law := match[2]) not in _LAWS:
        raise InputError(unknown("distribution", law, _LAWS))
    x = [common.parse_number(word, f"a number in {text!r}") for word in match[3].split(",")]
    if len(x) != len(_LAWS[law].split(",")):
        raise InputError(f"write {law}({_LAWS[law]}), not {text!r}")
    width = x[-1] - x[0]
    made = {
        "normal": lambda: stats.norm(*x),
        "uniform": lambda: stats.uniform(x[0], width),
        "loguniform": lambda: stats.loguniform(*x),
        "lognormal": lambda: stats.lognorm(x[1], scale=x[0]),
        "triangular": lambda: stats.triang((x[1] - x[0]) / (width or math.nan), x[0], width),
    }[law]()
    if math.isnan(made.support()[0]):
        raise InputError(f"{text!r} is no valid {law}({_LAWS[law]})")
    return match[1].strip(), made


def _check_picture(path: Path | None, table: Path | None, module: str, extra: str) -> None:
    if path is None:
        return
    if path.suffix.lower() not in _PICTURES:
        raise InputError(f"cannot write {path}: the name must end in {', '.join(_PICTURES)}")
    if table and table.resolve() == path.resolve():
        raise click.UsageError("the table and the plot need different files")
    common.check_output(path, path.suffix)
    import_extra(module, extra, "--plot")


def _save(figure: Any, path: Path) -> None:
    from nirb_core.files.atomic import replacing

    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=150)
