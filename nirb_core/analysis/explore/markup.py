"""The page's HTML: the template, a control for each parameter, and the scripts."""

import base64
import hashlib
import json
import math
import re
from collections.abc import Mapping, Sequence
from html import escape
from importlib import resources
from string import Template
from typing import Any

from nirb_core.model.predictor import Predictor

# In the order in which they run: the model, the state, what is drawn of it, and what changes it.
_SCRIPTS = (
    *("arrays", "numbers", "loads", "parameters", "model", "outputs", "dynamics", "formulas"),
    *("fields", "geometry", "state"),
    *("raster", "plots", "picture", "readings", "downloads", "gestures", "controls", "main"),
)
_FOR_LOADS = ("loads", "dynamics", "formulas")
# Indentation, and lines of comment. No string in the scripts spans lines.
_UNREAD = re.compile(r"^ *(//.*\n|/\*\*(?s:.*?)\*/\n)?", re.MULTILINE)


def filled(
    predictor: Predictor, title: str, content: Mapping[str, Any], notes: Sequence[str]
) -> bytes:
    """The whole page. `content` is what its scripts read."""

    def text(name: str) -> str:
        return resources.files(__package__).joinpath(name).read_text("utf-8")

    unused = () if "system" in content else _FOR_LOADS
    script = "\n".join(text(f"{name}.js") for name in _SCRIPTS if name not in unused)
    script = _UNREAD.sub("", script)
    page = Template(text("page.html")).substitute(
        title=escape(title),
        style=text("style.css"),
        parameters="\n".join(_control(i, each) for i, each in enumerate(content["parameters"])),
        notes="".join(f'<p class="note">{escape(note)}</p>' for note in notes),
        verdict=escape(str(predictor.data.verdict)),
        content=json.dumps(content, allow_nan=False).replace("<", r"\u003c"),
        script=script,
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return page.encode(errors="replace")


def _control(i: int, parameter: Mapping[str, Any]) -> str:
    """It holds no value: the script writes the state into it, and a browser restores none."""
    name = escape(parameter["name"])
    if "load" in parameter:
        return (
            f'<div class="control" role="group" aria-label="{name}">'
            f'<span class="name">{name}</span><span><button id="choose-{i}">Choose CSV</button> '
            f'<button id="first-{i}">Reset</button></span>'
            f'<input id="file-{i}" type="file" accept=".csv,.tsv,.txt,.dat" hidden>'
            f'<p id="source-{i}" class="faint"></p><p class="message" role="alert"></p>'
            f'<canvas id="load-{i}" class="chart" role="img"></canvas></div>'
        )
    if "choices" in parameter:
        options = "".join(f"<option>{escape(str(x))}</option>" for x in parameter["choices"])
        target, inputs = "choice", f'<select id="choice-{i}" autocomplete="off">{options}</select>'
    else:
        low, high, log = (parameter[key] for key in ("low", "high", "log"))
        a, b = (math.log10(low), math.log10(high)) if log else (low, high)
        step = "1" if parameter["integer"] and not log else "any"
        shared = 'autocomplete="off"' + " disabled" * (low == high)
        target = "slider"
        inputs = (
            f'<input id="number-{i}" type="text" role="spinbutton" aria-label="{name}" '
            f'aria-valuemin="{low!r}" aria-valuemax="{high!r}" {shared}>'
            f'<input id="slider-{i}" type="range" min="{a!r}" max="{b!r}" step="{step}" {shared}>'
            f"<small></small><small>{'log scale' * log}</small><small></small>"
        )
    return (
        f'<div class="control"><label class="name" for="{target}-{i}">{name}</label>{inputs}'
        '<p class="message" role="alert"></p></div>'
    )
