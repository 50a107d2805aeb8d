"""Which methods compete: the user's list, resolved, and checked against what the runs offer."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from nirb_core.data.checks import is_number
from nirb_core.data.errors import InputError, unknown
from nirb_core.method.prolongators import as_method
from nirb_core.protocols.recipes import Component, as_component, create
from nirb_core.protocols.registry import CORE, installed

AUTO = "auto"  # all of nirb's own methods, in the order of their registration
NEEDS = {
    "coarse": "a coarse run",
    "transfer": "a transfer of the coarse runs to the fine fields",
    "algebraic": "Vectors, complex values or the option transfer",
    "mesh": "a mesh",
    "loads": "a parameter that varies in time",
    "common times": "constant parameters, with the same times in every run",
}
_SOLVE_MARGIN = 1.1  # the price of a coarse solve for each prediction


@attrs.frozen
class Entry:
    """A method under the `name` that the verdict and the model file give it.

    `given` is the component as the user gave it, and `component` that as a `Method`.
    """

    name: str
    given: Component
    component: Component
    named: bool

    @property
    def needs(self) -> tuple[str, ...]:
        return tuple(getattr(self.component.value, "needs", ()))

    @property
    def margin(self) -> float:
        return float(getattr(self.given.value, "margin", _SOLVE_MARGIN ** ("coarse" in self.needs)))

    @property
    def reach(self) -> float | None:
        return getattr(self.given.value, "reach", None)

    @property
    def takes_rectifier(self) -> bool:
        return hasattr(self.given.value, "with_rectifier")

    def lacks(self, available: Collection[str]) -> str:
        """What it needs that is not `available`, in words; empty if nothing."""
        return next((NEEDS[need] for need in self.needs if need not in available), "")


def entries_of(
    methods: object,
    rectifier: object,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    folder: Path | None = None,
) -> list[Entry]:
    """`methods` is a name, an object or a list of such; `options` has those of methods by name."""
    items = list(methods) if isinstance(methods, list | tuple) else [methods]
    if not items:
        raise InputError(f'name at least one method, or "{AUTO}"')
    options, folder = dict(options or {}), folder or Path.cwd()
    entries: dict[str, Entry] = {}
    names = set[str]()
    for item in items:
        auto = isinstance(item, str) and item == AUTO
        for each in builtin_names() if auto else [item]:
            if isinstance(each, str):
                if each in names and each in entries and entries[each].named:
                    continue  # named twice
                names.add(each)
                each = _created(each, options.get(each, {}), folder)
            given = as_component("method", each)
            name = _name(given)
            if name in entries and auto:
                continue
            while name in entries and entries[name].named:  # as with other options
                name += "'"
            component = attrs.evolve(given, value=as_method(given.value, rectifier))
            entries[name] = _checked(Entry(name, given, component, not auto))
    for name in sorted(options.keys() - names):
        raise InputError(f"there are options for the method {name!r}, which does not compete")
    return list(entries.values())


def builtin_names() -> list[str]:
    return [r.name for r in installed().registrations if (r.kind, r.package) == ("method", CORE)]


def usable(entries: Sequence[Entry], available: Collection[str]) -> tuple[list[Entry], list[str]]:
    """Those whose needs are `available`, and why each that the user named is not."""
    able = [entry for entry in entries if not entry.lacks(available)]
    reasons = [
        f"The method {entry.name} is passed over: it needs {entry.lacks(available)}."
        for entry in entries
        if entry not in able and (entry.named or not able)
    ]
    if not able:
        raise InputError(" ".join(["no method can be used.", *reasons]))
    return able, reasons


def _created(name: str, options: Mapping[str, Any], folder: Path) -> Component:
    names = [each.name for each in installed().registrations if each.kind == "method"]
    if name.rpartition(":")[2] not in names and not installed().broken:
        raise InputError(unknown("method", name, [AUTO, *names]))
    return create("method", name, options, folder, CORE if name in builtin_names() else None)


def _name(given: Component) -> str:
    """Only nirb's own methods are reported under their names."""
    package = given.recipe.package if given.recipe else "own"
    taken = package != CORE and given.label in builtin_names()
    return f"{package}:{given.label}" if taken else given.label


def _checked(entry: Entry) -> Entry:
    for need in set(entry.needs) - NEEDS.keys():
        raise InputError(f"the method {entry.name} has an {unknown('need', need, NEEDS)}")
    for key in ("margin", "reach"):
        if (x := getattr(entry.given.value, key, None)) is not None and not (
            is_number(x) and x > 0
        ):
            raise InputError(f"the {key} of the method {entry.name} must be above 0, not {x!r}")
    return entry
