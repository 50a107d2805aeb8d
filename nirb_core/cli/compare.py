"""`nirb compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from nirb_core.cli import common

if TYPE_CHECKING:
    from nirb_core.study.study import StudyFile
    from nirb_core.training.setup import Setup

_TABLES = {".csv": "csv", ".tex": "latex", ".txt": "text"}
_UNSEEN = 8  # points, if none are named


@click.command()
@click.argument("studies", nargs=-1, required=True, metavar="STUDY...", type=common.PATH)
@click.option("--method", "methods", multiple=True, metavar="NAME", help="A variant: this method.")
@click.option("--rectifier", "rectifiers", multiple=True, metavar="NAME", help="Likewise.")
@click.option("--at", multiple=True, metavar="a=1,b=2", help="An unseen point.")
@click.option("--table", type=common.PATH, help="A CSV file of unseen points.")
@click.option("--sobol", type=click.IntRange(1), metavar="N", help=f"N of them [{_UNSEEN}].")
@click.option("--reference", type=common.PATH, help="A study whose [fine] is the truth.")
@click.option("--runs", metavar="4,8", help="Also train on the first so many runs.")
@click.option("--modes", metavar="2,4", help="Also train with so many modes.")
@common.output("The table: .csv, .tex or .txt.")
@click.option("--plot", type=common.PATH, help="The errors as a picture: .png, .svg or .pdf.")
@common.training
@common.as_json
def compare(
    studies: tuple[Path, ...],
    methods: tuple[str, ...],
    rectifiers: tuple[str, ...],
    at: tuple[str, ...],
    table: Path | None,
    sobol: int | None,
    reference: Path | None,
    runs: str | None,
    modes: str | None,
    output: Path | None,
    plot: Path | None,
    as_json: bool,
    skip_failed: bool,
    **options: Any,
) -> None:
    """Compare studies or methods on the same fine runs."""
    from nirb_core.analysis.comparison.compare import compare_with
    from nirb_core.data import designs
    from nirb_core.data.errors import InputError
    from nirb_core.files.atomic import replacing
    from nirb_core.study.design import read_points
    from nirb_core.study.document import Document
    from nirb_core.study.read import component_of, read_study_file

    if at or table or sobol:
        common.exactly_one({"--at": at, "--table": table, "--sobol": sobol})
    if output and output.suffix.lower() not in _TABLES:
        raise InputError(f"cannot write {output}: the name must end in {', '.join(_TABLES)}")
    if output:
        common.check_output(output, output.suffix, *studies, table)
    common.check_picture(plot, output, "matplotlib", "plot")
    files = [read_study_file(path) for path in studies]
    first, space = files[0], files[0].space
    if table or at:
        unseen = read_points(table, space) if table else common.parse_points(at, space.ranges)
    else:
        seed = first.document.tables.get("training", {}).get("seed", 0)
        unseen = list(designs.sobol(space, sobol or _UNSEEN, seed + 1))
    truth = component_of(Document.read(reference), "fine") if reference else None
    setups, sizes = _variants(files, methods, rectifiers), (_counts(runs), _counts(modes))
    with first.runner(**options) as runner:
        found = compare_with(runner, setups, first.points, unseen, truth, *sizes, skip_failed)
    if output:
        with replacing(output) as temporary:
            temporary.write_text(found.table(_TABLES[output.suffix.lower()]), "utf-8")
    if plot:
        common.save_picture(found.plot(), plot)
    common.emit(as_json, {"rows": found.rows}, found.table(), common.wrote(output, plot))


def _variants(
    files: "list[StudyFile]", methods: tuple[str, ...], rectifiers: tuple[str, ...]
) -> "dict[str, Setup]":
    """Each study, and each with the methods and rectifiers named."""
    import attrs

    from nirb_core.data.errors import InputError
    from nirb_core.running.store.keys import Inputs, solver_key
    from nirb_core.training.methods import entries_of
    from nirb_core.training.setup import component

    def identity(solver: Any) -> tuple[str, str]:
        return solver_key(solver), Inputs(solver).key

    first, setups = files[0], {}
    stems = [file.document.path.stem for file in files]
    for file, stem in zip(files, stems, strict=True):
        same = file.space == first.space and file.points == first.points
        if not same or identity(file.setup.fine) != identity(first.setup.fine):
            raise InputError(
                f"{file.document.path} differs from {first.document.path} in [parameters], "
                "[training] or [fine]. Variants share their fine runs"
            )
        name = stem if stems.count(stem) == 1 else str(file.document.path)
        setups[name] = setup = attrs.evolve(file.setup, fine=first.setup.fine)
        prefix = f"{name}, " * (len(files) > 1)
        for method in methods:
            own = [each for each in setup.methods if each.name == method]  # with its options
            entries = [attrs.evolve(each, named=True) for each in own]
            entries = entries or entries_of(method, setup.rectifier.value)
            setups[prefix + method] = attrs.evolve(setup, methods=entries)
        for label in rectifiers:
            rectifier = setup.rectifier
            if rectifier.label != label:
                rectifier = component("rectifier", label)
            entries = [each for each in entries_of("auto", rectifier.value) if each.takes_rectifier]
            setups[prefix + label] = attrs.evolve(setup, methods=entries, rectifier=rectifier)
    return setups


def _counts(text: str | None) -> list[int]:
    words = [word.strip() for word in text.split(",")] if text else []
    if not all(word.isascii() and word.isdigit() and len(word) < 10 for word in words):
        raise click.UsageError(f"write whole numbers with commas, as in 4,8,16; not {text!r}")
    return [*map(int, words)]
