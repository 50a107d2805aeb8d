"""`nirb export`."""

from pathlib import Path

import click

from nirb_core.cli import common


@click.command()
@common.model
@common.output("The FMU.", required=True)
@click.option("--quantity", multiple=True, help="An output's name or an expression [all named].")
@click.option("--compiler", help="A C compiler, which builds for this machine alone [Zig, or cc].")
@common.trust
@common.as_json
def export(
    model: Path,
    output: Path,
    quantity: tuple[str, ...],
    compiler: str | None,
    trust: bool,
    as_json: bool,
) -> None:
    """Write a model with loads as an FMU for co-simulation.

    A model that needs a solver is distilled first.
    """
    import zipfile

    import nirb_core as nirb

    common.check_output(output, ".fmu", model)
    nirb.export_fmu(nirb.load(model, trust=trust), output, quantity or None, compiler=compiler)
    with zipfile.ZipFile(output) as fmu:
        platforms = [name.split("/")[1] for name in fmu.namelist() if name.startswith("binaries/")]
    figures = {"output": output, "platforms": platforms}
    common.emit(as_json, figures, f"{common.wrote(output)}, for {', '.join(platforms)}")
