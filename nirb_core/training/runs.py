"""The aligned runs as methods are given them, and the sizes that errors are relative to."""

import functools
import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from nirb_core.alignment.horizon import loads_of
from nirb_core.alignment.time_transfer import TimeTransfer
from nirb_core.data.arrays import Floats, seal
from nirb_core.data.errors import SolverError, call_plugin
from nirb_core.data.fitting import FineField, Inputs, Mapped, Projection, TrainingRuns, bounds_of
from nirb_core.data.mesh import extent, mesh_arrays
from nirb_core.data.parameters import ParameterSpace
from nirb_core.method.bases.projection import checked_basis, project
from nirb_core.method.blocks import blocks
from nirb_core.method.clusters import groups_of, shape_of
from nirb_core.method.norms import column_norms, floored_seminorm
from nirb_core.model.data import Grids
from nirb_core.running.progress import track
from nirb_core.running.runs import Runs
from nirb_core.training.grids import Operators, operators_of
from nirb_core.training.pairs import Pairs
from nirb_core.training.subsets import subset

_UNRELATED = 0.3  # the mean cosine of the two levels' steps is near 1 even for a poor coarse run
_IN_MEMORY = 2**24  # values of one level: 130 MB
_T = TypeVar("_T")


@attrs.frozen(eq=False, slots=False)
class Training:
    """The `runs`; and the squared norms `(runs, times, fields, 2)` of the fine ones, and of their
    differences from the coarse ones. `projections` has those that some method has asked for.

    `every` has the fine runs that lack a coarse one too, after the others, and no coarse runs.
    `builder` describes the builder of the bases.
    """

    runs: TrainingRuns
    sizes: Floats
    coarse_errors: Floats | None
    projections: dict[str, Projection]
    every: TrainingRuns
    builder: str = ""

    def mark(self) -> bytes:
        """A digest of all that a method is given. The first call reads every run."""
        return self._digest

    @functools.cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha256(self.builder.encode())
        for key, array in self._arrays():
            digest.update(repr((key, array.shape)).encode())
            digest.update(np.ascontiguousarray(array).data)
        return digest.digest()

    def _arrays(self) -> Iterator[tuple[object, Any]]:
        runs, inputs = self.every, self.runs.inputs
        yield from enumerate([runs.inputs.parameters, inputs.times, runs.bounds, self.sizes])
        yield from mesh_arrays(runs.mesh).items()
        for name, field in runs.fields.items():
            yield from (((name, field.location), run) for run in field.runs)
            if field.transfer is not None:  # a matrix or an operator, so it shows by its effect
                yield name, field.transfer @ np.cos(np.arange(field.transfer.shape[1]))[:, None]
        for loads in runs.inputs.loads:
            yield from ((name, np.array([s.times, s.values])) for name, s in loads.items())
        for run, weights in zip(inputs.coarse, inputs.weights, strict=True):
            yield from mesh_arrays(run.mesh).items()
            yield from ((each, run[each[0]]) for each in run.fields.items())
            yield from enumerate([run.times, weights @ np.cos(np.arange(len(run.times)))])


def snapshots(runs: Runs, name: str) -> Sequence[Floats]:
    """One field of each run, as `(times, values)`, read when it is indexed."""
    return Mapped(lambda k: runs.field(k, name).reshape(len(runs.times(k)), -1), range(len(runs)))


def _cached(items: Sequence[_T], runs: Runs) -> Sequence[_T]:
    """Training reads each run many times. If all the `runs` are small, they are read once."""
    step = sum(math.prod(shape) for _, shape in runs.shapes.values())
    small = step * sum(map(len, runs.all_times())) <= _IN_MEMORY
    return Mapped(functools.cache(items.__getitem__), range(len(items))) if small else items


def training_of(
    pairs: Pairs, grids: Grids, space: ParameterSpace, builder: Any, time_transfer: TimeTransfer
) -> Training:
    names, operators = [layout.name for layout in grids.layouts], operators_of(grids)
    coarse = pairs.coarse or ()
    inputs = Inputs(
        fields=names,
        parameters=seal(space.encode(pairs.fine.points)),
        times=grids.times,
        coarse=_cached(coarse, coarse) if coarse else (),
        weights=[time_transfer.weights(t) for t in coarse.all_times()] if coarse else (),
        loads=loads_of(pairs.fine.points),
    )
    fine = {name: _cached(snapshots(pairs.fine, name), pairs.fine) for name in names}
    sizes, errors, cosines = _compare_levels(fine, inputs, grids, operators)
    if not sizes.any():
        raise SolverError("the basis is empty: are the fine runs zero everywhere?")
    l2, h1 = np.moveaxis(sizes, 3, 0)
    floor = floored_seminorm(l2, 0 * h1, extent(grids.mesh))
    uniform = h1.max(axis=(0, 1)) <= 2 * floor.max(axis=(0, 1))
    np.maximum(h1, floor, out=h1)
    noise = np.array([len(c) > 3 and abs(np.mean(c)) < _UNRELATED for c in cosines])
    related = l2.any(axis=(0, 1)) & (~noise | noise.all())
    fields: dict[str, FineField] = {}
    projections: dict[str, Projection] = {}

    def projection(name: str) -> Projection:
        if name not in projections:
            field, times = fields[name], len(grids.times)
            basis = call_plugin(builder, "build", field.runs, field.products)
            basis = checked_basis(basis, field.products, times, builder)
            projections[name] = project(field, basis, times)
        return projections[name]

    for f, (layout, ops) in enumerate(zip(grids.layouts, operators, strict=True)):
        fields[layout.name] = FineField(
            location=layout.location,
            components=layout.components,
            runs=fine[layout.name],
            products=ops.products,
            transfer=ops.transfer,
            related=bool(related[f]),
            uniform=bool(uniform[f]),
            projection=functools.partial(projection, layout.name),
        )
    told = [field for field in fields.values() if field.related]
    shapes = (np.hstack([shape_of(field.runs[k]) for field in told]) for k in range(len(inputs)))
    runs = TrainingRuns(
        mesh=grids.mesh,
        inputs=inputs,
        fields=fields,
        wanted=names,
        bounds=bounds_of(space),
        groups=groups_of(shapes),
    )
    paired = len(coarse) or len(inputs)
    every = attrs.evolve(runs, inputs=attrs.evolve(inputs, coarse=(), weights=()))
    compared = errors[:paired] if grids.transferred else None
    return Training(
        subset(runs, range(paired)), sizes[:paired], compared, projections, every, repr(builder)
    )


def _compare_levels(
    fine: Mapping[str, Sequence[Floats]],
    inputs: Inputs,
    grids: Grids,
    operators: Sequence[Operators],
) -> tuple[Floats, Floats, list[list[float]]]:
    """The squared norms of the fine runs and of the coarse errors; each field's cosines in L²."""
    sizes, errors = np.zeros((2, len(inputs), len(grids.times), len(operators), 2))
    cosines: list[list[float]] = [[] for _ in operators]
    with track("norms", len(inputs)) as advance:
        for k in range(len(inputs)):
            run = inputs.coarse[k] if grids.transferred and k < len(inputs.coarse) else None
            for f, (layout, ops) in enumerate(zip(grids.layouts, operators, strict=True)):
                values, c = fine[layout.name][k], layout.components
                for t in blocks(*values.shape):
                    u = np.ascontiguousarray(values[t].T)
                    sizes[k, t, f], Mu, _ = column_norms(u, ops.products, c)
                    if run is None:
                        continue
                    v = inputs.weights[k][t] @ run[layout.name].reshape(len(run.times), -1)
                    v = ops.transfer @ v.T
                    errors[k, t, f] = column_norms(u - v, ops.products, c)[0]
                    uu, uv = sizes[k, t, f, 0], np.einsum("it,it->t", v, Mu)
                    lengths = np.sqrt(uu) * np.sqrt(np.abs(errors[k, t, f, 0] - uu + 2 * uv))
                    cosines[f] += (uv[lengths > 0] / lengths[lengths > 0]).tolist()
                del values  # or two runs would be in memory while the next is read
            advance()
    return sizes, errors, cosines
