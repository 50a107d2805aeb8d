"""The options that ask for values at points, integrals and means."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import click

from nirb_core.cli.common import parse_number
from nirb_core.data.errors import InputError

if TYPE_CHECKING:
    from nirb_core.model.model import Model
    from nirb_core.model.outputs import Output

_F = TypeVar("_F", bound=Callable[..., Any])
_OPTIONS = {
    "--probe": ("FIELD@X,Y", "A field's value at a point."),
    "--integral": ("FIELD", "A field's integral over the domain."),
    "--mean": ("FIELD", "A field's mean over the domain."),
    "--time": ("T", "When to take these outputs: a time, 'last' or 'all'."),
}


def options(command: _F) -> _F:
    for flag, (value, meaning) in reversed(_OPTIONS.items()):
        command = click.option(flag, multiple=True, metavar=value, help=meaning)(command)
    return command


def parse(
    model: "Model",
    probe: tuple[str, ...],
    integral: tuple[str, ...],
    mean: tuple[str, ...],
    time: tuple[str, ...],
) -> tuple[list["Output"], list[float]]:
    from nirb_core.model.outputs import Output

    outputs = []
    for text in probe:
        field, found, place = text.rpartition("@")
        if not found:
            raise InputError(f"write --probe FIELD@X,Y, as in u@0.5,0.5; not {text!r}")
        point = tuple(parse_number(x, f"a coordinate in {text!r}") for x in place.split(","))
        if not (dim := model.mesh.dim) <= len(point) <= 3:
            form = f"{field}@{','.join('XYZ'[:dim])}"
            raise InputError(f"the mesh is {dim}-D: write --probe {form}, not {text!r}")
        outputs.append(Output("probe", field, point))
    outputs += [Output("integral", field) for field in integral]
    outputs += [Output("mean", field) for field in mean]
    named = {"all": model.times.tolist(), "last": model.times[-1:].tolist()}
    times = [t for w in time or ["all"] for t in named.get(w) or [parse_number(w, "--time")]]
    return list(dict.fromkeys(outputs)), times
