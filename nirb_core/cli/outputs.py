"""The options that ask for outputs: by name, as expressions, or in the short forms."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import click

from nirb_core.cli.common import parse_number
from nirb_core.data.errors import InputError

if TYPE_CHECKING:
    from nirb_core.data.arrays import Floats
    from nirb_core.model.model import Model
    from nirb_core.model.outputs import Outputs
    from nirb_core.outputs.learnt import Output

_F = TypeVar("_F", bound=Callable[..., Any])
_KINDS = ("integral", "mean", "max", "min")
_OPTIONS = {
    "quantity": ("OUTPUT", "A name from [outputs], or an expression such as 'max(mises(S))'."),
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


def parse(
    model: "Model", wanted: Mapping[str, tuple[str, ...]], when: str, steps: "Floats | None" = None
) -> "Outputs":
    """The outputs of these options, at the time `when` unless they give others.

    The default is the named outputs, or else each field's mean. `steps` replace the model's times.
    """
    from nirb_core.model.model import predictor_of
    from nirb_core.model.outputs import Outputs, parse_output
    from nirb_core.model.predicted import predicted_scope

    predictor = predictor_of(model)
    scope = predicted_scope(predictor.fine_space, model.space)
    for text in wanted["probe"]:
        field, found, place = text.rpartition("@")
        if not found:
            raise InputError(f"write --probe FIELD@X,Y, as in u@0.5,0.5; not {text!r}")
        if scope.dim and not scope.dim <= len(place.split(",")) <= 3:
            form = f"{field}@{','.join('XYZ'[: scope.dim])}"
            raise InputError(f"the mesh is {scope.dim}-D: write --probe {form}, not {text!r}")
    words = [*wanted["quantity"], *wanted["probe"]]
    words += [f"{kind}({field})" for kind in _KINDS for field in wanted[kind]]
    words = words or [*predictor.data.outputs] or [f"mean({name})" for name in scope.fields]
    outputs = {output.columns: output for output in (parse_output(w, predictor) for w in words)}
    steps = model.times if steps is None else steps
    if not wanted["time"] and not any(output.root.timed for output in outputs.values()):
        when = "last"
    named = {"all": steps.tolist(), "last": steps[-1:].tolist()}
    times = [
        t for w in wanted["time"] or [when] for t in named.get(w) or [parse_number(w, "--time")]
    ]
    return Outputs(predictor, list(outputs.values()), times)


def as_figures(outputs: Mapping[str, "Output"]) -> dict[str, dict[str, Any]]:
    """For --json. Only a series has `times`."""
    return {
        name: {"value": own.value, "low": own.low, "high": own.high}
        | ({} if own.times is None else {"times": own.times})
        for name, own in outputs.items()
    }
