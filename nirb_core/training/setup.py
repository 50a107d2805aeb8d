"""All that decides a model, the parameter points aside."""

from pathlib import Path

import attrs

from nirb_core.protocols.recipes import Component, as_component, create

DEFAULTS = {"basis": "pod-greedy", "interpolator": "quadratic", "rectifier": "windowed"}


@attrs.frozen
class Setup:
    fine: Component
    coarse: Component
    basis: Component
    interpolator: Component
    rectifier: Component

    @classmethod
    def of(cls, **components: object) -> "Setup":
        """Each component is an object, a registered name, or None for the default."""
        return cls(**{kind: component(kind, value) for kind, value in components.items()})

    @property
    def components(self) -> dict[str, Component]:
        return attrs.asdict(self, recurse=False)


def component(kind: str, value: object) -> Component:
    value = DEFAULTS.get(kind) if value is None else value
    return (
        create(kind, value, {}, Path.cwd()) if isinstance(value, str) else as_component(kind, value)
    )
