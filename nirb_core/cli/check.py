"""`nirb check`: does a component keep its protocol?"""

from collections.abc import Callable, Container, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from nirb_core.cli import common

if TYPE_CHECKING:
    from nirb_core.protocols.recipes import Component
    from nirb_core.protocols.registry import Registration

_SOLVERS = ("fine", "coarse")
_KINDS = (*_SOLVERS, "basis", "interpolator", "rectifier", "method")
_NOT_LOADED: dict[str, Any] = {"status": "failed", "invariant": "loads"}


class _Case(NamedTuple):
    """A component to check. Without a `component`, `status` and `note` say why it cannot be."""

    kind: str
    name: str
    component: "Component | None" = None
    space: Any = None  # a ParameterSpace
    note: str = ""
    status: str = "skipped"
    invariant: str | None = None
    tables: Container[str] = ()  # those of its study


@click.command()
@click.argument("targets", nargs=-1, metavar="[NAME | STUDY.toml]...")
@click.option(
    "--examples",
    type=click.IntRange(min=1),
    help="Cases to try on each component. For a solver, each is a run; its default is 4.",
)
@common.as_json
def check(targets: Sequence[str], examples: int | None, as_json: bool) -> None:
    """Check that components follow their protocols.

    With no argument, all that are installed. NAME is a component or a whole plugin. A study's
    components are checked with its options, over its parameter ranges.
    """
    rows, counts = [], {"passed": 0, "failed": 0, "skipped": 0}
    for case in [case for target in targets or [""] for case in _cases(target)]:
        done = _run(case, examples) if case.component else case
        counts[done.status] += 1
        keys = "kind", "name", "status", "invariant", "note"
        rows.append({key: getattr(done, key) for key in keys})
        if not as_json:
            note = f"\n{done.note}" if done.status == "failed" else done.note
            line = f"{done.status:<8} {done.kind:<13} {done.name:<16} {note}"
            click.echo("\n    ".join(text.rstrip() for text in line.splitlines()))
    summary = ", ".join(f"{count} {status}" for status, count in counts.items() if count)
    common.emit(as_json, {"checks": rows, **counts}, summary)
    if counts["failed"] or not counts["passed"]:  # it is a failure if nothing could be checked
        raise SystemExit(1)


def _cases(target: str) -> list[_Case]:
    from nirb_core.data.errors import InputError, unknown
    from nirb_core.protocols.registry import installed

    registrations = [
        registration for registration in installed().registrations if registration.kind in _KINDS
    ]
    cases = [
        _Case("plugin", plugin, note=reason, **_NOT_LOADED)
        for plugin, reason in installed().broken.items()
        if target in ("", plugin.partition(" ")[0])
    ]
    for registration in registrations:
        if target in (
            "",
            registration.name,
            registration.plugin,
            f"{registration.plugin}:{registration.name}",
        ):
            cases.append(_registered(registration, asked=bool(target)))
    if cases:
        return cases
    if target.endswith(".toml") or Path(target).exists():
        return [case for kind in _KINDS for case in _in_study(Path(target), kind)]
    names = [
        name for registration in registrations for name in (registration.name, registration.plugin)
    ]
    broken = "".join(f"\nThe plugin {plugin} failed to load." for plugin in installed().broken)
    raise InputError(unknown("component", target, names) + broken)


def _registered(registration: "Registration", asked: bool) -> _Case:
    """With its default options, or as an example study makes it: a solver needs its ranges."""
    from nirb_core.data.errors import NirbError
    from nirb_core.protocols.recipes import create
    from nirb_core.protocols.registry import installed

    full = f"{registration.plugin}:{registration.name}"
    shared = any(registration in group for group in installed().conflicts())
    case = _Case(registration.kind, full if shared else registration.name)
    reason = "no example study gives its parameters"
    if registration.kind not in _SOLVERS:
        try:
            return case._replace(component=create(registration.kind, full, {}, Path.cwd()))
        except NirbError as error:
            if error.__cause__:  # the factory crashed; it did not ask for an option
                return case._replace(note=str(error), **_NOT_LOADED)
            reason = str(error)
    try:
        # The example with the fewest parameters is the simplest, and the quickest to shrink.
        use = min(_uses(registration), key=lambda use: len(use.space.ranges), default=None)
    except NirbError as error:
        return case._replace(note=f"an example cannot be read: {error}", **_NOT_LOADED)
    if use is None:
        return case._replace(note=f"{reason}; run: nirb check STUDY.toml")
    if use.component and hasattr(use.component.value, "program") and not asked:
        return case._replace(note=f"it starts an external program; run: nirb check {case.name}")
    return use._replace(name=case.name)


def _uses(registration: "Registration") -> Iterator[_Case]:
    """Where the examples of its own plugin use `registration`."""
    from nirb_core.protocols.registry import installed

    for example in installed().registrations:
        if (example.kind, example.plugin) == ("example", registration.plugin):
            for case in _in_study(Path(example.value, "study.toml"), registration.kind):
                recipe = case.component.recipe if case.component else None
                own = registration.name, registration.package
                if recipe and (recipe.name, recipe.package) == own:
                    yield case._replace(note=f"as in the example {example.name}")


def _in_study(path: Path, kind: str) -> list[_Case]:
    from nirb_core.study.document import Document
    from nirb_core.study.read import component_of, methods_of, space_of

    document = Document.read(path)
    if kind == "method":
        components = [entry.given for entry in methods_of(document) if entry.named]
    else:
        absent = kind == "coarse" and kind not in document.tables
        components = [] if absent else [component_of(document, kind)]
    space, tables = space_of(document), list(document.tables)
    return [_Case(kind, each.label, each, space, tables=tables) for each in components]


def _run(case: _Case, examples: int | None) -> _Case:
    from nirb_core import testing

    checks: dict[str, Callable[..., None]] = {
        "fine": testing.check_hf_solver,
        "coarse": testing.check_coarse_solver,
        "basis": testing.check_basis_builder,
        "interpolator": testing.check_time_interpolator,
        "rectifier": testing.check_rectifier,
        "method": testing.check_method,
    }
    options: dict[str, Any] = {"examples": examples} if examples else {}
    if case.kind in _SOLVERS:
        options |= {"where": case.space, "same_mesh": "geometry" not in case.tables}
    if case.kind == "fine":
        options["same_times"] = "time" not in case.tables
    if case.component and case.component.precomputed:  # it has its table's points only
        options["where"] = case.component.value.points(case.space.ranges)[:examples]
    try:
        checks[case.kind](case.component, **options)
    except testing.ConformanceError as error:
        return case._replace(status="failed", note=str(error), invariant=error.invariant)
    return case._replace(status="passed")
