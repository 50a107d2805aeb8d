"""Fewer fields than a stored run holds: the option `fields` narrowed, reordered or renamed.

The option is part of a run's key, so a wider run lies under another key. Entries tell which
selections to try, and the key then proves that all else is equal.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import attrs

from nirb_core.files.steps.selection import stored_names
from nirb_core.protocols.recipes import Component
from nirb_core.running.store.entry import StoredField, Summary

_MOST_PERMUTED = 6  # fields, of which all 720 orders are tried


def selection_of(solver: Component) -> Any:
    """The `fields` by which a program's results are read, or recorded; None for all."""
    if not (solver.recipe and hasattr(type(solver.value), "program")):
        return None  # to another solver, the option may mean anything
    options = solver.recipe.options
    return (options["record"] if _records(options) else options).get("fields")


def with_selection(solver: Component, selection: Any) -> Component:
    """The solver as it is keyed with another `fields`."""
    assert solver.recipe
    options = dict(solver.recipe.options)
    table = options
    if _records(options):
        table = options["record"] = dict(options["record"])
    table["fields"] = selection
    if selection is None:
        del table["fields"]
    return Component(solver.value, attrs.evolve(solver.recipe, options=options))


def selections_behind(entry: Summary) -> Iterator[Any]:
    """The selections that may have given this entry. The first release did not note it."""
    if "selection" in entry.meta:
        yield entry.meta["selection"]
        return
    names = sorted({field.name for field in entry.fields})
    yield from (None, {name: name for name in names})
    orders = itertools.permutations(names) if len(names) <= _MOST_PERMUTED else [entry.shapes]
    yield from map(list, orders)


def narrowed(entry: Summary, held: Any, wanted: Any) -> Summary | None:
    """The entry, which was read with `held`, as if read with `wanted`; None if it lacks a field."""
    sources = _sources(held) if held is not None else None
    cells_first = sorted(entry.fields, key=lambda field: field.location)
    chosen: list[StoredField] = []
    for ours, (place, theirs) in _sources(wanted).items():
        for field in cells_first:
            was_place, was = ("", field.name) if sources is None else sources[field.name]
            # With no place, cell data would be taken, and a field read as point: may have some.
            fits = place == field.location if place else was_place != "point"
            if was == theirs and fits:
                chosen.append(field._replace(name=ours))
                break
        else:
            return None
    points_first = sorted(chosen, key=lambda field: field.location == "cell")
    return attrs.evolve(entry, fields=tuple(points_first))


def _records(options: Mapping[str, Any]) -> bool:
    return "fields" not in options and isinstance(options.get("record"), Mapping)


def _sources(selection: Any) -> dict[str, tuple[str, str]]:
    """Each name in nirb → the place, if one is given, and the name in the file."""
    written = selection.values() if isinstance(selection, Mapping) else selection
    names = [stored_names([text])[0] for text in written]
    places = (text.removesuffix(name)[:-1] for text, name in zip(written, names, strict=True))
    ours = selection if isinstance(selection, Mapping) else names
    return dict(zip(ours, zip(places, names, strict=True), strict=True))
