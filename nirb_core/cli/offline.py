"""The commands that take a study: `solve`, `train`, `validate` and `report`."""

import time
from pathlib import Path
from typing import Any

import click

from nirb_core.cli import common
from nirb_core.cli.inspect import describe_result

_study = click.argument("study", type=common.PATH)


@click.command()
@_study
@common.assignments
@click.option("--level", type=click.Choice(["fine", "coarse"]), required=True)
@common.output("The result: .pvd, .xdmf or .npz.")
@common.as_json
def solve(
    study: Path, assignments: tuple[str, ...], level: str, output: Path | None, as_json: bool
) -> None:
    """Run one solver once, to check a set-up."""
    from nirb_core.data.parameters import checked_point
    from nirb_core.files.write import check_result_path, write_result
    from nirb_core.running.solve import solve_once
    from nirb_core.study.document import Document
    from nirb_core.study.read import component_of, space_of

    document = Document.read(study)
    kinds = space_of(document).ranges
    mu = checked_point(common.parse_point(assignments, kinds), kinds)
    solver = component_of(document, level)
    if output:
        check_result_path(output)
    start = time.perf_counter()
    run = solve_once(solver, mu)
    seconds = time.perf_counter() - start
    if output:
        write_result(output, run)
    figures, text = describe_result(run)
    figures |= {"mu": mu, "seconds": seconds}
    common.emit(as_json, figures, text, f"Solved in {seconds:.3g} s", common.wrote(output))


@click.command()
@_study
@common.output("The model file [STUDY with the suffix .nirb].")
@common.training
@common.as_json
def train(study: Path, output: Path | None, as_json: bool, **options: Any) -> None:
    """Run the solvers and build a model. Resumes after a stop."""
    from nirb_core.model.model import predictor_of
    from nirb_core.study.read import read_study_file
    from nirb_core.study.study import Study

    file = read_study_file(study)
    output = output or file.document.path.with_suffix(".nirb")
    common.check_output(output, ".nirb", file.document.path)
    model = Study(file).train(**options)
    model.save(output)
    fields = {field.layout.name: field for field in predictor_of(model).data.fields}
    modes = {name: len(field.basis) for name, field in fields.items()}
    functions = {name: field.count for name, field in fields.items()}
    sizes = ", ".join(f"{count} for {name}" for name, count in functions.items())
    figures = {"model": output, "runs": len(model.points), "modes": modes, "functions": functions}
    figures["verdict"] = model.verdict
    summary = f"{common.wrote(output)} ({len(model.points)} runs; modes: {sizes})"
    common.emit(as_json, figures, summary, str(model.verdict))


@click.command()
@_study
@click.argument("more", nargs=-1, metavar="")
@click.option("--loo", is_flag=True, help="Leave each training run out in turn.")
@click.option("--table", type=common.PATH, help="A CSV file of parameters.")
@click.option("--at", multiple=True, metavar="a=1,b=2 ...", help="One or more parameter points.")
@common.training
@common.as_json
def validate(
    study: Path,
    more: tuple[str, ...],
    loo: bool,
    table: Path | None,
    at: tuple[str, ...],
    as_json: bool,
    **options: Any,
) -> None:
    """Measure true errors against fine runs."""
    from nirb_core.analysis.validation.cases import COLUMNS
    from nirb_core.study.design import read_points
    from nirb_core.study.read import read_study

    common.exactly_one({"--loo": loo, "--table": table, "--at": at})
    if more and not at:
        raise click.UsageError(f"unexpected argument {more[0]!r}")
    plan = read_study(study)
    count = len(plan.space.ranges)
    # click does not tell which --at each of the further words followed.
    if more and len(at) > 1 and any(word.count("=") < count for word in more):
        raise click.UsageError("write each point as one word, as in --at a=1,b=2 --at a=3,b=4")
    points = (
        read_points(table, plan.space)
        if table
        else common.parse_points(at + more, plan.space.ranges)
    )
    result = plan.validate(None if loo else points, **options)
    cases = [{key: getattr(case, key) for key in ("mu", *COLUMNS)} for case in result.cases]
    figures: dict[str, Any] = {"cases": cases, "median": result.median, "worst": result.worst}
    figures |= {"outputs": result.outputs} if result.outputs else {}
    common.emit(as_json, figures, str(result))


@click.command()
@click.argument("source", metavar="MODEL_OR_STUDY", type=common.PATH)
@common.output("The page [report.html].")
@common.training
def report(source: Path, output: Path | None, **options: Any) -> None:
    """Write one HTML page of plots. A study is trained first."""
    from nirb_core.analysis.page_files import check_page
    from nirb_core.analysis.report import write_page
    from nirb_core.data.errors import import_extra
    from nirb_core.model.model import predictor_of
    from nirb_core.model.storage.archive import is_model
    from nirb_core.model.storage.model_file import read_model
    from nirb_core.study.read import read_study

    import_extra("matplotlib", "plot", "a report")
    output = output or Path("report.html")
    common.check_output(output, ".html", source)
    check_page(output)
    if is_model(source):
        data = read_model(source)
    else:
        data = predictor_of(read_study(source).train(**options)).data
    write_page(data, output, source.name)
    click.echo(common.wrote(output))
