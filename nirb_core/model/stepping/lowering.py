"""From an output's expression to a `Formula` on the coordinates of a system."""

from collections.abc import Callable

import numpy as np

from nirb_core.data.errors import InputError
from nirb_core.model.stepping.formulas import Formula
from nirb_core.outputs.evaluation import at_sites, evaluate
from nirb_core.outputs.expression import SPATIAL, TEMPORAL, Expression, Node
from nirb_core.outputs.source import Source

_CAUSES = {
    **dict.fromkeys((*TEMPORAL, "crossing"), "{}(…) needs the whole run"),
    "when": "it is taken at a fixed time",
    "series": "it reads a table of the solver",
    "grad": "it takes the gradient of something that is not linear in one field",
    "flux": "it takes the flux of something that is not linear in one field",
}


class CannotStep(InputError):
    """An output that does not follow from the fields of one instant."""


def lowered(expression: Expression, modes: Source, named: Callable[[str], Formula]) -> Formula:
    """Each part that is linear in a field becomes a matrix.

    Args:
        modes: Its step k holds the fields of the k-th unit vector of coordinates.
        named: The formula of an output that the expression names.
    """
    text = expression.text

    def lower(node: Node, over: Node | None) -> Formula:
        """`over` is the function of space whose sites a field is read at."""
        op, part = node.op, Expression(text, node, ())
        if part.linear:
            if node.location and over:
                values = at_sites(text, over, node, modes)[1]
            else:
                values = evaluate(part, modes).values[:, None]
            matrix = np.ascontiguousarray(np.moveaxis(values, 0, 2))
            return Formula("linear", (), matrix, *matrix.shape[:2])
        if op in _CAUSES:
            raise CannotStep(_CAUSES[op].format(op))
        if op == "output":
            return named(node.value)
        if op not in (*SPATIAL, "at"):
            parts = tuple(lower(argument, over) for argument in node.arguments)
            sites = max((each.sites for each in parts), default=1)
            return Formula(op, parts, node.value, sites, node.components)
        inner = lower(node.arguments[0], node)
        if op in ("at", "max", "min"):
            return Formula(op.replace("at", "max"), (inner,), None, 1, node.components)
        weights = at_sites(text, node, None, modes)[0].weights
        assert weights is not None
        weights = weights / (weights.sum() if op == "mean" else 1)
        return Formula("sum", (inner,), weights, 1, node.components)

    return lower(expression.root, None)
