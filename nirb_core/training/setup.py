"""All that decides a model, the parameter points aside."""

from pathlib import Path

import attrs

from nirb_core.data.errors import InputError, unknown
from nirb_core.method.choice import BASIS, LOCAL, PARAMETERS
from nirb_core.protocols.recipes import Component, as_component, create
from nirb_core.protocols.registry import installed

DEFAULTS = {"basis": "pod-greedy", "interpolator": "quadratic", "rectifier": "windowed"}
CHOICES = {"auto": (BASIS, PARAMETERS, LOCAL), "basis": (BASIS,), "parameters": (PARAMETERS,)}


@attrs.frozen
class Setup:
    """The components, with the prolongator as `method`; and the methods `allowed` to be chosen."""

    fine: Component
    coarse: Component
    basis: Component
    interpolator: Component
    rectifier: Component
    method: Component
    allowed: tuple[int, ...]

    @classmethod
    def of(cls, method: object = "auto", **given: object) -> "Setup":
        """Each component is an object, a registered name, or None for the default."""
        allowed: tuple[int, ...]
        if not isinstance(method, str) or method not in CHOICES:
            prolongator, allowed = component("method", method), (LOCAL,)
        else:
            named = given["basis"] is not None or given["rectifier"] is not None
            prolongator = component("method", "local")
            allowed = CHOICES["basis" if named and method == "auto" else method]
        if given["rectifier"] is not None and BASIS not in allowed:
            raise InputError('a rectifier belongs to the method "basis": remove one of the two')
        components = {kind: component(kind, value) for kind, value in given.items()}
        return cls(**components, method=prolongator, allowed=allowed)

    @property
    def components(self) -> dict[str, Component]:
        values = attrs.asdict(self, recurse=False).items()
        return {kind: value for kind, value in values if isinstance(value, Component)}


def component(kind: str, value: object) -> Component:
    value = DEFAULTS.get(kind) if value is None else value
    if not isinstance(value, str):
        return as_component(kind, value)
    if kind == "method":
        check_method(value)
    return create(kind, value, {}, Path.cwd())


def check_method(name: str) -> None:
    """A misspelt method may be meant as one of the choices, which no plugin registers."""
    names = [each.name for each in installed().registrations if each.kind == "method"]
    if name.rpartition(":")[2] not in names and not installed().broken:
        raise InputError(unknown("method", name, [*CHOICES, *names]))
