"""`nirb calibrate`."""

from pathlib import Path

import click

from nirb_core.cli import common


@click.command()
@common.model
@click.argument("measurements", type=common.PATH)
@common.fix
@click.option("--starts", type=int, default=4, show_default=True, help="Starting points to try.")
@click.option("--posterior", type=common.PATH, metavar="CSV", help="Write posterior samples here.")
@click.option("--plot", type=common.PATH, help="Draw its corner plot: .png, .svg or .pdf.")
@common.seed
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

    Its columns are time, x, y, z, field and value; optionally sigma and component. A row may
    name an output in place of a field, and then needs no place.
    """
    import attrs
    import numpy as np

    import nirb_core as nirb
    from nirb_core.files.tables.table import write_table

    if posterior:
        common.check_output(posterior, ".csv", model, measurements)
    common.check_picture(plot, posterior, "corner", "posterior")
    loaded = nirb.load(model, trust=trust)
    fixed = common.parse_point(fix, loaded.space.ranges)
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
        common.save_picture(fit.plot(), plot)
    common.emit(as_json, figures, str(fit), common.wrote(posterior, plot))
