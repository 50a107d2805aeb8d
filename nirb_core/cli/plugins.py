"""`nirb plugins`."""

import click

from nirb_core.cli import common


@click.command()
@common.as_json
def plugins(as_json: bool) -> None:
    """List the installed components and examples."""
    from nirb_core.protocols.registry import KINDS, installed
    from nirb_core.study.examples import summary

    registry = installed()
    registrations = sorted(
        registry.registrations, key=lambda registration: list(KINDS).index(registration.kind)
    )
    rows = [
        [
            o.kind,
            o.name,
            summary(o.value) if o.kind == "example" else f"{o.plugin} ({o.package} {o.version})",
        ]
        for o in registrations
    ]
    faults = [f"Broken: {plugin} failed to load: {why}" for plugin, why in registry.broken.items()]
    conflicts = []
    for group in registry.conflicts():
        kind, name = group[0].kind, group[0].name
        conflicts.append({"kind": kind, "name": name, "plugins": [o.plugin for o in group]})
        choices = " or ".join(f'"{o.plugin}:{name}" ({o.package})' for o in group)
        faults.append(
            f"Conflict: several plugins claim the {KINDS[kind].noun} {name!r}; write {choices}"
        )
    keys = ("kind", "name", "plugin", "package", "version")
    components = [
        {key: getattr(registration, key) for key in keys} for registration in registrations
    ]
    figures = {"components": components, "broken": registry.broken, "conflicts": conflicts}
    common.emit(as_json, figures, common.aligned(rows), *faults)
