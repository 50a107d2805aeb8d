"""`nirb sensitivity`."""

import math
import re
from pathlib import Path
from typing import Any

import click

from nirb_core.cli import common, outputs
from nirb_core.data.errors import InputError, unknown

_LAWS = {
    "normal": "MEAN,SD",
    "uniform": "LOW,HIGH",
    "loguniform": "LOW,HIGH",
    "lognormal": "MEDIAN,SD_OF_LOG",
    "triangular": "LOW,MODE,HIGH",
}


@click.command()
@common.model
@outputs.options
@click.option(
    "--distribution",
    multiple=True,
    metavar="NAME=LAW",
    help=f"One of {', '.join(f'{law}({words})' for law, words in _LAWS.items())}.",
)
@common.fix
@click.option("--samples", type=int, metavar="N", help="Base samples [until within ±0.01].")
@common.seed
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

    By default it takes the named outputs, or else each field's mean, at all times; and parameters
    that are uniform over the trained range.
    It takes thousands of predictions: distil a model whose solver is slow.
    """
    import attrs

    from nirb_core.analysis.sensitivity import indices_of, under_fixed_loads
    from nirb_core.files.tables.table import write_table
    from nirb_core.model.storage.load import load

    if output:
        common.check_output(output, ".csv", model)
    common.check_picture(plot, output, "matplotlib", "plot")
    loaded = load(model, trust=trust)
    laws = common.parse_point(fix, loaded.space.ranges)
    for name, law in map(_distribution, distribution):
        if laws.setdefault(name, law) is not law:
            raise InputError(f"the parameter {name!r} is given twice")
    steps = under_fixed_loads(loaded, laws).times
    s = indices_of(
        loaded, outputs.parse(loaded, wanted, "all", steps), laws, samples, seed, jobs, executor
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
        common.save_picture(s.plot(), plot)
    common.emit(as_json, attrs.asdict(s, recurse=False), str(s), common.wrote(output, plot))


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
