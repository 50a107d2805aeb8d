"""A model of loads in a page: its `System`, for `dynamics.js`, and its outputs as formulas."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nirb_core.analysis.explore.packing import packed
from nirb_core.data.errors import InputError
from nirb_core.method.dynamics import coverage, recurrence
from nirb_core.method.dynamics.system import System
from nirb_core.model.predictor import Predictor
from nirb_core.model.stepping.formulas import Formula
from nirb_core.model.stepping.twin import Twin
from nirb_core.outputs.expression import SPATIAL, Expression, Node


def system_of(system: System) -> dict[str, Any]:
    def doubles(source: object, *names: str) -> dict[str, Any]:
        return {name: packed(getattr(source, name), "<f8") for name in names}

    decoder, steps = system.decoder, system.recurrence
    units, covered = decoder.units, decoder.coverage
    return {
        **doubles(decoder, "origin"),
        "step": units.step,
        "units": doubles(units, "logarithmic", "parameter_ends", "parameter_scales", "load_scales"),
        "recurrence": {
            **doubles(steps, "terms", "limits", "parameter_terms", "weights"),
            "linear": steps.linear,
            "radius": recurrence.RADIUS,
            "contraction": recurrence.CONTRACTION,
        },
        "bank": doubles(system.readout.bank, "filters", "initial", "terms", "limits"),
        "readout": doubles(system.readout, "terms", "weights"),
        "coverage": {
            **doubles(covered, "variation", "sizes"),
            **{"duration": covered.duration, "drift": covered.drift, **coverage.THRESHOLDS},
        },
    }


def formula_outputs(predictor: Predictor, room: float) -> tuple[list[dict[str, Any]], list[str]]:
    """The outputs that follow from the coordinates in `room` bytes; and notes on the others."""
    named, notes = predictor.named, []
    entries: list[dict[str, Any]] = []
    for name, learnt in named.learnt.items():
        expression = named.declared.definitions.get(name)
        try:
            if not isinstance(expression, Expression) or named.route(name) != "field":
                raise InputError("it does not follow from the fields alone")
            if predictor.fine_space.moves:
                raise InputError("the domain changes with the parameters")
            if predictor.data.constraints.keys() & expression.root.names("field"):
                raise InputError("it reads a field that is bounded or conserved")
            sizes: list[int] = []
            tree = _tree(expression.root, expression, Twin.of(predictor), entries, sizes)
            if 8 * sum(sizes) > room:
                raise InputError("it reads too many values for a page of this size")
        except InputError as error:
            notes.append(f"The page lacks the output {name!r}: {error}.")
            continue
        room -= 8 * sum(sizes)
        width = learnt.routes["field"].predict(np.zeros((1, 0)), np.zeros((1, 1)), 0.95).high.item()
        entry = {"name": name, "series": expression.root.timed, "formula": tree}
        entries.append(entry | {"width": width, "size": learnt.size})
    return entries, notes


def _tree(
    node: Node, whole: Expression, twin: Twin, earlier: Sequence[dict[str, Any]], sizes: list[int]
) -> dict[str, Any]:
    """The functions of space become a stepper's formulas; the page does the rest itself."""
    if node.op == "output":
        if not (found := [k for k, each in enumerate(earlier) if each["name"] == node.value]):
            raise InputError(f"it needs {node.value!r}")
        return {"op": "output", "value": found[0]}
    if node.op in (*SPATIAL, "at", "flux", "series") or not node.arguments:
        formula = twin.lowered(Expression(whole.text, node, ()))
        sizes.append(formula.size)
        return _formula(formula)
    parts = [_tree(each, whole, twin, earlier, sizes) for each in node.arguments]
    return _node(node.op, node.value, parts)


def _formula(formula: Formula) -> dict[str, Any]:
    value = packed(formula.value, "<f8") if isinstance(formula.value, np.ndarray) else formula.value
    return _node(formula.op, value, [_formula(each) for each in formula.arguments])


def _node(op: str, value: Any, parts: list[dict[str, Any]]) -> dict[str, Any]:
    if op == "principal":
        raise InputError("a page finds no eigenvalues")
    return {"op": op, "value": value, "parts": parts}
