"""The value of an expression in one run. Fields are built a block of steps at a time."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.errors import InputError
from nirb_core.outputs import tensors
from nirb_core.outputs.expression import SPATIAL, TEMPORAL, Expression, Node
from nirb_core.outputs.series import Values, averaging_weights, common_times, crossing
from nirb_core.outputs.sites import Sites
from nirb_core.outputs.source import Source
from nirb_core.outputs.syntax import refuse

_BLOCK = 250_000  # sites × steps built at once: 18 MB of tensors
_POINTWISE: dict[str, Callable[..., Floats]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "negative": np.negative,
    "abs": np.abs,
    "norm": tensors.norm,
    "mises": tensors.mises,
    "principal": tensors.principal,
}
_Where = Callable[[int], Sites]  # the sites at a step


class Outside(InputError):
    """A point that this run's shape does not hold."""


def evaluate(
    expression: Expression,
    source: Source,
    mu: Mapping[str, Any] | None = None,
    outputs: Mapping[str, Values] | None = None,
) -> Values:
    """∞ for a level that is never crossed, and NaN where arithmetic has no result.

    The caller must tell the user of both. `outputs` holds those that the expression names.
    """
    with np.errstate(all="ignore"):
        named = {} if outputs is None else outputs  # it may be empty until it is asked
        result = _Evaluation(expression.text, source, mu or {}, named).of(expression.root)
    if np.iscomplexobj(result.values):
        refuse(expression.text, 0, "this output is complex: take abs(…) of it")
    return result


def at_sites(text: str, over: Node, part: Node | None, source: Source) -> tuple[Sites, Floats]:
    """The sites of the function of space `over`, and a `part` of its argument there, if given."""
    sites = source.geometry(0).sites(over.op, over.value, over.arguments[0].location)
    if part is None:
        return sites, np.zeros(0)
    steps = np.arange(len(source.times))
    return sites, _Evaluation(text, source, {}, {}).at(part, sites, steps)


def pointwise(op: str, value: Any, arguments: list[Floats]) -> Floats:
    if op == "index":
        return arguments[0][..., value : value + 1]
    return _POINTWISE[op](*arguments)


def check_places(expression: Expression, source: Source) -> None:
    """Refuse a point outside the mesh, or a region of the wrong kind, and read no field."""
    for node in expression.root.walk():
        if node.op in (*SPATIAL, "at", "flux") and node.value is not None:
            _sites(expression.text, node, source, 0)


def _sites(text: str, node: Node, source: Source, step: int) -> Sites:
    location = node.arguments[0].location or "point"
    try:
        return source.geometry(step).sites(node.op, node.value, location)
    except InputError as error:
        if node.op == "at":
            when = f"at t = {source.times[step]:g}, " if source.moves else ""
            raise Outside(f"{when}{error}") from error
        refuse(text, node.place, str(error))


def _apply(node: Node, arguments: list[Floats]) -> Floats:
    return pointwise(node.op, node.value, arguments)


def _affine(node: Node) -> bool:
    """Whether the mean of this field is its value at the means of its parts."""
    fields = [argument for argument in node.arguments if argument.location]
    fits = {"*": len(fields) == 1, "/": fields == list(node.arguments[:1])}
    plain = node.op in ("field", "+", "-", "negative", "index")
    return fits.get(node.op, plain) and all(map(_affine, fields))


class _Evaluation:
    def __init__(
        self, text: str, source: Source, mu: Mapping[str, Any], outputs: Mapping[str, Values]
    ) -> None:
        self._text, self._source, self._mu, self._outputs = text, source, mu, outputs
        self._known: dict[Any, Any] = {}

    def of(self, node: Node) -> Values:
        """The value of a node that is no field."""
        if node not in self._known:
            self._known[node] = self._value(node)
        return self._known[node]  # type: ignore[no-any-return]

    def at(self, node: Node, sites: Sites, steps: Indices) -> Floats:
        """The value of a field on a mesh that does not move."""
        return self._field(node, lambda _: sites, steps)

    def _value(self, node: Node) -> Values:
        op = node.op
        if op == "output":
            return self._outputs[node.value]
        if op == "series":
            times, values = self._source.series[node.value]
            return Values(times, values.reshape(len(times), -1))
        if op in ("number", "parameter"):
            value = node.value if op == "number" else self._mu[node.value]
            if node.timed:
                return Values(self._source.times, value(self._source.times)[:, None])
            return Values(None, np.full((1, 1), float(value)))
        if op in (*SPATIAL, "at", "flux"):
            return self._over_space(node)
        parts = [self.of(argument) for argument in node.arguments]
        if op in (*TEMPORAL, "crossing", "when"):
            return Values(None, self._over_time(node, *parts)[None])
        try:
            shared = common_times(parts)
        except InputError as error:
            refuse(self._text, node.place, str(error))
        rows = [part.values if shared is None else part.at(shared) for part in parts]
        return Values(shared, _apply(node, rows))

    def _over_time(self, node: Node, series: Values, number: Values | None = None) -> Floats:
        if (times := series.times) is None:
            refuse(self._text, node.place, "this needs a series in time, and has one number")
        if number is None:
            return _reduced(node.op, iter([(averaging_weights(times), series.values)]))
        x = number.values[0]
        if node.op == "crossing":
            return np.array([crossing(times, values, x[0]) for values in _real(series.values).T])
        if not np.isfinite(x).all():
            return np.full(node.components, np.nan)
        if not series.covers(x).all():
            span = f"{times[0] + 0.0:g} to {times[-1]:g}"
            refuse(self._text, node.place, f"the time {x[0]:g} is outside the series, {span}")
        return np.asarray(series.at(x)[0])

    def _over_space(self, node: Node) -> Values:
        source, (inner,) = self._source, node.arguments
        if (ready := source.ready(node)) is not None:
            return Values(source.times, ready)
        fold = node.op in ("mean", "integral", "sum") and node.value is None and _affine(inner)

        def where(step: int) -> Sites:
            sites = _sites(self._text, node, source, step)
            return sites.averaged() if fold else sites

        # A field that does not vary in time, on a mesh that does, is taken at the last step.
        steps = self._steps(inner) if inner.timed else np.array([len(source.times) - 1])
        rows = [
            _summed(node.op, where(block[0]), self._field(inner, where, block))
            for block in self._blocks(inner, where, steps)
        ]
        return Values(source.times[steps] if inner.timed else None, np.vstack(rows))

    def _steps(self, node: Node) -> Indices:
        """Those at which all parts of a field are known."""
        times = self._source.times
        steps = np.arange(len(times))
        if node.op == "field":
            known = self._source.known_steps(node.value)
            return steps if known is None else known
        if not node.location:
            return steps[self.of(node).covers(times)]
        parts = [self._steps(argument) for argument in node.arguments if argument.timed]
        if not len(steps := functools.reduce(np.intersect1d, parts)):
            refuse(self._text, node.place, "these are not known at any common time")
        return steps

    def _blocks(self, node: Node, where: _Where, steps: Indices) -> Iterator[Indices]:
        width = len(where(steps[0]).reader(node.location or "point").columns)
        size = 1 if self._source.moves else max(_BLOCK // max(width, 1), 1)
        return (steps[n : n + size] for n in range(0, len(steps), size))

    def _field(self, node: Node, where: _Where, steps: Indices) -> Floats:
        """Shape `(steps, sites, components)`, or one that broadcasts to it."""
        source = self._source
        if not node.location:
            return self.of(node).at(source.times[steps])[:, None]
        sites = where(steps[0])
        if node.op == "field":
            given = source.on_patch(node.value, sites, steps) if sites.patch else None
            reader = sites.reader(node.location)
            return source.read(node.value, reader, steps) if given is None else given
        if node.op == "grad":
            return self._gradient(node.arguments[0], where, steps)
        if node.op not in TEMPORAL:
            return _apply(node, [self._field(each, where, steps) for each in node.arguments])
        if (node, sites) not in self._known:
            own = self._steps(inner := node.arguments[0])
            weights = np.zeros(len(source.times))
            weights[own] = averaging_weights(source.times[own])
            blocks = self._blocks(inner, where, own[-1:] if node.op == "last" else own)
            parts = ((weights[block], self._field(inner, where, block)) for block in blocks)
            self._known[node, sites] = _reduced(node.op, parts)[None]
        return self._known[node, sites]  # type: ignore[no-any-return]

    def _gradient(self, node: Node, where: _Where, steps: Indices) -> Floats:
        """For a vector, the nine ∂uᵢ/∂xⱼ."""
        location, sites = node.location or "point", where(steps[0])
        u = self._field(node, lambda step: where(step).gradient(location)[0], steps)
        g = np.stack([axis.combine(u) for axis in sites.gradient(location)[1]], axis=-1)
        if location == "cell" and sites.offsets is not None and sites.normals is not None:
            # Across a face, the difference to its cell: a wall's value is the solver's own.
            inside = self._field(node, lambda step: where(step).inside or sites, steps)
            d, n = sites.offsets[:, None], sites.normals[:, None]
            excess = self._field(node, where, steps) - inside - (g * d).sum(axis=-1)
            g = g + (excess / np.vecdot(d, n))[..., None] * n
        if node.components > 1:
            g = np.pad(g, [(0, 0), (0, 0), (0, 3 - g.shape[2]), (0, 3 - g.shape[3])])
        return g.reshape(*g.shape[:2], -1)


def _real(u: Floats) -> Floats:
    if np.iscomplexobj(u):
        raise InputError("complex values have no order: take abs(…) of them first")
    return u


def _summed(op: str, sites: Sites, u: Floats) -> Floats:
    """From `(steps, sites, components)` to `(steps, components)`."""
    if op in ("max", "min"):
        u = _real(u)
    if op in ("max", "min", "at"):
        return np.asarray(u.min(axis=1) if op == "min" else u.max(axis=1))
    if op == "flux":
        assert sites.normals is not None
        dim = sites.normals.shape[1]
        rows = u[:, :, None] if u.shape[2] <= 3 else tensors.as_matrices(u)
        total = np.einsum("smij,mj->si", rows[..., :dim], sites.normals)
        return np.asarray(total[:, :2] if u.shape[2] == 4 else total)
    assert sites.weights is not None
    return np.asarray(sites.weights @ u / (sites.weights.sum() if op == "mean" else 1))


def _reduced(op: str, parts: Iterator[tuple[Floats, Floats]]) -> Floats:
    """Over time, from blocks of steps: their weights `(steps,)` and values `(steps, …)`."""
    if op == "average":
        return functools.reduce(np.add, (np.tensordot(w, u, 1) for w, u in parts))
    if op == "last":
        return np.asarray([*parts][-1][1][-1])
    extreme = np.maximum if op == "peak" else np.minimum
    return np.asarray(functools.reduce(extreme, (extreme.reduce(_real(u)) for _, u in parts)))
