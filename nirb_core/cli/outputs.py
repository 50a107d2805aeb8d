"""The options that ask for values at points, integrals, means and extremes."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import click

from nirb_core.cli.common import parse_number
from nirb_core.data.errors import InputError

if TYPE_CHECKING:
    from nirb_core.model.model import Model
    from nirb_core.model.outputs import Outputs

_F = TypeVar("_F", bound=Callable[..., Any])
_OPTIONS = {
    "probe": ("FIELD@X,Y", "A field's value at a point."),
    "integral": ("FIELD", "A field's integral over the domain."),
    "mean": ("FIELD", "A field's mean over the domain."),
    "max": ("FIELD", "A field's largest value; that of its magnitude for '|FIELD|'."),
    "min": ("FIELD", "A field's least value."),
    "time": ("T", "When to take these outputs: a time, 'last' or 'all'."),
}


def options(command: _F) -> _F:
    for name, (value, meaning) in reversed(_OPTIONS.items()):
        command = click.option(f"--{name}", multiple=True, metavar=value, help=meaning)(command)
    return command


def level(default: float | None) -> Callable[[_F], _F]:
    probability = click.FloatRange(0, 1, min_open=True, max_open=True)
    meaning = "Add each output's band at this probability."
    return click.option(
        "--level", type=probability, default=default, show_default=True, help=meaning
    )


def asked(wanted: Mapping[str, tuple[str, ...]]) -> bool:
    return any(words for name, words in wanted.items() if name != "time")


def parse(model: "Model", wanted: Mapping[str, tuple[str, ...]], when: str) -> "Outputs":
    """The outputs of these options. The defaults are each field's mean, and the time `when`."""
    from nirb_core.model.model import predictor_of
    from nirb_core.model.outputs import KINDS, Outputs, parse_output

    space = predictor_of(model).fine_space
    for text in wanted["probe"]:
        field, found, place = text.rpartition("@")
        if not found:
            raise InputError(f"write --probe FIELD@X,Y, as in u@0.5,0.5; not {text!r}")
        if not (dim := space.mesh.dim) <= len(place.split(",")) <= 3:
            form = f"{field}@{','.join('XYZ'[:dim])}"
            raise InputError(f"the mesh is {dim}-D: write --probe {form}, not {text!r}")
    words = [*wanted["probe"], *(f"{kind}({field})" for kind in KINDS for field in wanted[kind])]
    outputs = [parse_output(word, space) for word in words or map("mean({})".format, space.fields)]
    named = {"all": model.times.tolist(), "last": model.times[-1:].tolist()}
    times = [
        t for w in wanted["time"] or [when] for t in named.get(w) or [parse_number(w, "--time")]
    ]
    return Outputs(space, list(dict.fromkeys(outputs)), times)
