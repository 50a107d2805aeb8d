"""Discovery of plugins through the entry point group `nirb`."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs

from nirb_core.data.errors import InputError, unknown

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint


class Kind(NamedTuple):
    hook: str
    noun: str
    methods: tuple[str, ...]


# A component's kind is its table in a study file.
KINDS = {
    "fine": Kind("nirb_hf_solvers", "fine solver", ("solve",)),
    "coarse": Kind("nirb_coarse_solvers", "coarse solver", ("solve",)),
    "basis": Kind("nirb_basis_builders", "basis builder", ("build",)),
    "interpolator": Kind("nirb_time_interpolators", "time interpolator", ("weights",)),
    "rectifier": Kind("nirb_rectifiers", "rectifier", ("fit", "apply")),
    "method": Kind("nirb_methods", "method", ("fit", "predict")),
    "reader": Kind("nirb_result_readers", "result reader", ()),
    "writer": Kind("nirb_result_writers", "result writer", ()),
    "example": Kind("nirb_examples", "example", ()),
}
HOOKS = {kind.hook: name for name, kind in KINDS.items()} | {"nirb_prolongators": "method"}
CORE = "nirb-core"  # the package of nirb's own components


@attrs.frozen
class Registration:
    """One name that a plugin gave to a hook, and the factory (or example folder) behind it."""

    kind: str
    name: str
    value: Any
    plugin: str
    package: str
    version: str


@attrs.frozen
class Registry:
    """All that the installed plugins offer, and why each plugin in `broken` could not be used."""

    registrations: tuple[Registration, ...]
    broken: Mapping[str, str]

    def conflicts(self) -> list[list[Registration]]:
        """The groups of registrations that claim one name."""
        claims: dict[tuple[str, str], list[Registration]] = {}
        for registration in self.registrations:
            claims.setdefault((registration.kind, registration.name), []).append(registration)
        return [group for group in claims.values() if len(group) > 1]

    def find(self, kind: str, name: str, package: str | None = None) -> Registration:
        """The one called `name` or `plugin:name`; from `package` only, if that is given."""
        noun = KINDS[kind].noun
        registrations = [
            registration for registration in self.registrations if registration.kind == kind
        ]
        found = [
            registration
            for registration in registrations
            if name in (registration.name, f"{registration.plugin}:{registration.name}")
            and package in (None, registration.package)
        ]
        if len(found) == 1:
            return found[0]
        if found:
            choices = " or ".join(f'"{o.plugin}:{o.name}" (from {o.package})' for o in found)
            raise InputError(f"several plugins claim the {noun} {name!r}: write {choices}")
        message = (
            unknown(noun, name, (registration.name for registration in registrations))
            if package is None
            else f"the {noun} {name!r} comes from the package {package!r}: install that package."
        )
        for plugin, reason in self.broken.items():
            message += f"\nThe plugin {plugin} failed to load: {reason}"
        raise InputError(message)


@functools.cache
def installed() -> Registry:
    from importlib import metadata

    return discover(metadata.entry_points(group="nirb"))


def discover(entry_points: Iterable["EntryPoint"]) -> Registry:
    """Load each plugin on its own, since pluggy's loader stops at the first that fails."""
    registrations, broken = [], {}
    for entry in entry_points:
        package, version = (entry.dist.name, entry.dist.version) if entry.dist else ("", "")
        try:
            registrations += [
                Registration(*claim, entry.name, package, version) for claim in _ask(entry.load)
            ]
        except (Exception, SystemExit) as error:
            broken[f"{entry.name} ({package})"] = f"{type(error).__name__}: {error}"
    return Registry(tuple(registrations), broken)


def _ask(load: Callable[[], object]) -> list[tuple[str, str, Any]]:
    import pluggy

    from nirb_core.protocols import hooks

    manager = pluggy.PluginManager("nirb")
    manager.add_hookspecs(hooks)
    manager.register(plugin := load())
    manager.check_pending()
    claims = []
    for hook, kind in HOOKS.items():
        if hasattr(plugin, hook) and not getattr(manager.hook, hook).get_hookimpls():
            raise TypeError(f"{hook} lacks the decorator @nirb.hookimpl")
        for answer in getattr(manager.hook, hook)():
            if not isinstance(answer, Mapping):
                raise TypeError(f"{hook} must return a mapping, not {type(answer).__name__}")
            for name, value in answer.items():
                if not isinstance(name, str) or (kind != "example" and not callable(value)):
                    raise TypeError(
                        f"{hook} must map names to factories, not {name!r} to {value!r}"
                    )
                claims.append((kind, name, value))
    return claims
