"""A prediction as a source of outputs. A field is built only where nothing less will do."""

from collections.abc import Mapping
from weakref import WeakKeyDictionary

import numpy as np

from nirb_core.alignment.motion import MOTION
from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.parameters import ParameterSpace
from nirb_core.method.blocks import applied, blocks
from nirb_core.model.fields import FineSpace, ReducedField
from nirb_core.model.solution import Solution
from nirb_core.outputs.expression import Field, Node, Scope
from nirb_core.outputs.sites import Geometry, Reader, Sites
from nirb_core.outputs.source import Run, Source, mesh_names, parameter_names

_MOST_VALUES = 2_000_000  # in a functional that is kept, or in the fields built at once: 16 MB
_geometries: "WeakKeyDictionary[FineSpace, Geometry]" = WeakKeyDictionary()
_functionals: "WeakKeyDictionary[Reader, dict[str, Floats | None]]" = WeakKeyDictionary()


def predicted_scope(space: FineSpace, parameters: ParameterSpace) -> Scope:
    support = space.extras.get("support", {})
    layouts = [field.layout for name, field in space.fields.items() if name != MOTION]
    fields = {
        f.name: Field(f.location, f.components // (1 + f.complex), support.get(f.name), f.shape[0])
        for f in layouts
    }
    return Scope(fields=fields, **mesh_names(space.mesh), **parameter_names(parameters))


def is_linear(space: FineSpace) -> bool:
    """Whether a field at a fixed place is a fixed combination of its coordinates."""
    fields = space.reference.fields.values()
    return not (space.moves_in_time or any(field.layout.complex for field in fields))


def source_of(solution: Solution) -> Source:
    if is_linear(solution.space) and solution.constraints:
        return _Constrained(solution)
    if is_linear(solution.space):
        return Predicted(solution.space, solution.coordinates)
    return Run(solution.trajectory(), _geometry(solution.space))


def _geometry(space: FineSpace) -> Geometry:
    if space not in _geometries:
        _geometries[space] = Geometry(space.mesh)
    return _geometries[space]


class Predicted:
    """Fields with the `coordinates` `(steps, size)`. If `stacked`, the rows are not the model's
    steps but any others: those of many predictions, say, for an output that takes each alone.
    """

    def __init__(
        self, space: FineSpace, coordinates: Mapping[str, Floats], stacked: bool = False
    ) -> None:
        self._space, self._coordinates, self._stacked = space, coordinates, stacked
        self.times = space.times
        if stacked:
            self.times = np.arange(len(next(iter(coordinates.values()))), dtype=float)
        self.moves = False
        self.series: Mapping[str, tuple[Floats, Floats]] = {}

    def geometry(self, step: int) -> Geometry:
        return _geometry(self._space)

    def known_steps(self, field: str) -> Indices | None:
        steps = self._space.reference.extras.get("steps", {}).get(field)
        return None if self._stacked or steps is None else np.array(steps)

    def read(self, field: str, reader: Reader, steps: Indices) -> Floats:
        reduced, alpha = self._space.reference.field(field), self._coordinates[field][steps]
        known = _functionals.setdefault(reader, {})
        if field not in known:
            known[field] = _functional(reduced, reader)
        if (functional := known[field]) is not None:
            return np.tensordot(alpha, functional, 1)
        n, c = reduced.layout.shape[0], reduced.layout.components
        blocks = np.array_split(alpha, min(1 + len(alpha) * n * c // _MOST_VALUES, len(alpha)))
        parts = [reader(reduced.expand(a).reshape(len(a), n, c)) for a in blocks]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def on_patch(self, field: str, sites: Sites, steps: Indices) -> Floats | None:
        return None

    def ready(self, node: Node) -> Floats | None:
        """A field's integral or mean, which the model holds for each function."""
        (inner,) = node.arguments
        leaf = inner.arguments[0] if inner.op == "index" else inner
        if node.op not in ("mean", "integral") or node.value is not None or leaf.op != "field":
            return None
        if self.known_steps(leaf.value) is not None:
            return None
        field = self._space.field(leaf.value)
        functional = field.integrals / (field.volume if node.op == "mean" else 1)
        picked = functional if inner is leaf else functional[:, inner.value : inner.value + 1]
        return np.asarray(self._coordinates[leaf.value] @ picked)


class _Constrained(Predicted):
    """A prediction with fields that have bounds or are conserved."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution.space, solution.coordinates)
        self._solution = solution

    def read(self, field: str, reader: Reader, steps: Indices) -> Floats:
        if field not in self._solution.constraints:
            return super().read(field, reader, steps)
        parts = (steps[part] for part in blocks(len(steps), len(reader.columns)))
        u = np.concatenate(
            [reader.combine(self._solution.at(field, reader.columns, t)) for t in parts]
        )
        if reader.matrix is not None:  # weights that add up to one give a value of the field
            own = np.abs(reader.matrix @ np.ones(len(reader.columns)) - 1) < 1e-9
            u[:, own] = self._solution.clip(field, u[:, own])
        return u

    def ready(self, node: Node) -> Floats | None:
        linear = self._solution.constraints.keys().isdisjoint(node.names("field"))
        return super().ready(node) if linear else None


def _functional(field: ReducedField, reader: Reader) -> Floats | None:
    """The reader's result `(size, rows, components)` for each function, if that is small."""
    n, c = field.layout.shape[0], field.layout.components
    if field.size * len(reader.columns) * c <= _MOST_VALUES:
        picked = (c * reader.columns[:, None] + np.arange(c)).ravel()
        parts = [field.basis.modes[:, picked]]
        if field.functions is not None:
            parts.append(field.functions[:, picked].toarray())
        return reader.combine(np.vstack(parts).reshape(field.size, len(reader.columns), c))
    if reader.rows > 1 or reader.matrix is None:
        return None
    weights = np.zeros((n, 1))
    weights[reader.columns] = reader.matrix.T @ np.ones((1, 1))
    W = np.asarray(np.kron(weights, np.eye(c)), float)
    parts = [field.basis.modes @ W]
    if field.functions is not None:
        parts.append(applied(field.functions, W))
    return np.vstack(parts)[:, None]
