"""What a fine run loses when it is resampled to the model's times and mesh."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import attrs
import numpy as np

from nirb_core.alignment.alignment import Alignment, along, held
from nirb_core.alignment.maps import DomainMaps
from nirb_core.alignment.motion import at_rest
from nirb_core.alignment.runs import RunSet
from nirb_core.data.arrays import Floats
from nirb_core.data.mesh import Mesh, extent, has_geometry
from nirb_core.data.products import InnerProducts
from nirb_core.data.trajectory import Location
from nirb_core.fem.products import field_products
from nirb_core.method.blocks import blocks
from nirb_core.method.lagrange import centred_weights
from nirb_core.method.norms import column_norms, floored_seminorm, with_total

_RUNS_TRIED = 7  # their median is all that is kept
NEGLIGIBLE = 1e-10  # an error of round-off
_REMEDIES = (
    "let the fine runs save more steps",
    "give the fine runs finer meshes, or the same cells; or give a finer [geometry] mesh",
    "save the steps of each fine run on one mesh, or adapt it more finely",
)


class MeshNorms:
    """The norms of fields on one run's mesh."""

    def __init__(self, mesh: Mesh) -> None:
        self._width, self._by_name = extent(mesh), not has_geometry(mesh)
        self._products: Callable[..., InnerProducts] = functools.cache(
            functools.partial(field_products, mesh)
        )

    def squares(self, values: Iterable[Floats], location: Location, name: str = "") -> Floats:
        """The squared norms `(len(values), times, 2)` of fields `(times, n[, components])`."""
        each = []
        for u in values:
            c = math.prod(u.shape[2:])
            columns = u.reshape(len(u), -1).T.copy()
            products = self._products(name * self._by_name, location, u.shape[1:])
            each.append(column_norms(columns, products, c)[0])
        return np.array(each)

    def relative(self, squares: Floats) -> Floats:
        """The relative errors `(errors, columns)`, from `squares` `(1 + errors, times, fields, 2)`
        of a run and of its errors.
        """
        peaks = with_total(squares).max(axis=1)
        size, errors = peaks[0], peaks[1:]
        size[1::2] = floored_seminorm(size[::2], size[1::2], self._width)
        return np.asarray(np.sqrt(errors / np.where(size > 0, size, 1)))


def with_errors(
    alignment: Alignment, solved: RunSet, aligned: RunSet, maps: DomainMaps, shapes: Floats | None
) -> Alignment:
    """The alignment, with what the `solved` fine runs lost in becoming the `aligned` ones.

    `shapes` are each run's, as the other runs predict it.
    """
    tried = tried_runs(solved)
    if aligned is solved and not any(map(solved.resampling_errors, tried)):
        return alignment
    each = [
        _losses(alignment, solved, aligned, k, maps, None if shapes is None else shapes[k])
        for k in tried
    ]
    errors = np.median(np.linalg.norm(each, axis=1), axis=0)
    if errors[:2].max() < NEGLIGIBLE:
        return alignment
    cause = int(np.mean(each, axis=0)[:, 0].argmax())
    shape_errs = cause == 1 and alignment.fine == "morphed"
    remedy = "add runs, to predict the mesh's points better" if shape_errs else _REMEDIES[cause]
    return attrs.evolve(alignment, errors=errors, remedy=remedy)


def tried_runs(runs: RunSet) -> list[int]:
    return sorted({round(k) for k in np.linspace(0, len(runs) - 1, _RUNS_TRIED)})


def _losses(
    alignment: Alignment,
    solved: RunSet,
    aligned: RunSet,
    k: int,
    maps: DomainMaps,
    shape: Floats | None,
) -> Floats:
    """The relative errors `(3, columns)` of run `k`, in the order of `_REMEDIES`.

    In time it is the cubic's difference from a quintic; in space, what is lost on the way to the
    reference mesh and back.
    """
    run, there, adapted = solved[k], aligned[k], solved.resampling_errors(k)
    run, times = at_rest(run, alignment.motion) if alignment.motion else run, there.times
    timed, norms = alignment.timed(run, times, resample=True), MeshNorms(run.mesh)
    back, _ = alignment.to_own_mesh(aligned.mesh, run.mesh, solved.points[k], maps, shape)
    levels = len(run.times) - 1 if 2 < len(run.times) < 5 else 6
    other = centred_weights(run.times, held(times, run.times) if alignment.hold else times, levels)
    in_time = timed is not run and not alignment.steady
    squares = np.zeros((4, len(times), len(there.fields), 2))
    for f, (name, location) in enumerate(there.fields.items()):
        for t in blocks(len(times), there[name][0].size):
            u = timed[name][t]
            values: Sequence[Floats] = (
                u,
                u - along(other[t], run[name], axis=0) if in_time else 0 * u,
                u - back(there[name][t], location),
            )
            squares[:3, t, f] = norms.squares(values, location, name)
        squares[3, :, f] = squares[0, :, f] * np.square(adapted.get(name, 0))
    return norms.relative(squares)
