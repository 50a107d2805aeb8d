"""Errors against fine runs that have meshes of their own, measured on those meshes."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.mesh import Mesh
from nirb_core.data.parameters import Point, show
from nirb_core.data.products import InnerProducts
from nirb_core.data.trajectory import Location, Trajectory
from nirb_core.fem.products import inner_products
from nirb_core.fem.transfer import transfer
from nirb_core.method.blocks import blocks
from nirb_core.method.norms import floored_seminorm, with_total
from nirb_core.model.alignment import Alignment, along, check_domain
from nirb_core.model.predictor import Predictor
from nirb_core.running.runs import Runs
from nirb_core.training.projection import column_norms


def physical_errors(
    predictor: Predictor,
    alignment: Alignment,
    fine: Runs,
    coarse: Runs | None,
    coordinates: Mapping[str, Sequence[Floats]],
) -> dict[str, Floats]:
    """The relative errors `(runs, columns)` of each set of `coordinates`, and of "coarse" runs.

    A set holds `(runs, times, size)` for each field. It is read on the mesh that is predicted, as a
    user would read it.
    """
    data, times, errors = predictor.data, predictor.times, []
    names = [*coordinates, *["coarse"] * (coarse is not None)]
    for k, mu in enumerate(fine.points):
        run = alignment.timed(fine[k], times, resample=True)
        carry, fits = alignment.to_own_mesh(data.grids.mesh, run.mesh, mu, predictor.maps)
        if not fits:
            message = (
                f"at {show(mu)} the predicted mesh does not cover the fine run's domain, and the "
                "errors leave that out: add training runs near there"
            )
            warnings.warn(message, NirbWarning, stacklevel=5)
        rough = None if coarse is None else _CoarseRun(predictor, coarse[k], run, mu)
        norms = MeshNorms(run.mesh)
        squares = np.empty((1 + len(names), len(times), len(data.fields), 2))
        for f, field in enumerate(data.fields):
            name, location = field.layout.name, field.layout.location
            for t in blocks(len(times), len(names) * run[name][0].size):
                u = run[name][t]
                values = [carry(field.expand(c[f][k, t]), location) for c in coordinates.values()]
                values += [rough.values(name, t)] if rough else []
                squares[:, t, f] = norms.squares([u, *(u - v for v in values)], location)
        errors.append(norms.relative(squares))
    return dict(zip(names, np.swapaxes(errors, 0, 1), strict=True))


class MeshNorms:
    """The norms of fields on one run's mesh."""

    def __init__(self, mesh: Mesh) -> None:
        self._width = np.ptp(mesh.points)
        self._products: Callable[[Location, int], InnerProducts] = functools.cache(
            functools.partial(inner_products, mesh)
        )

    def squares(self, values: Iterable[Floats], location: Location) -> Floats:
        """The squared norms `(len(values), times, 2)` of fields `(times, n[, components])`."""
        each = []
        for u in values:
            c = math.prod(u.shape[2:])
            columns = u.reshape(len(u), -1).T.copy()
            each.append(column_norms(columns, self._products(location, c), c)[0])
        return np.array(each)

    def relative(self, squares: Floats) -> Floats:
        """The relative errors `(errors, columns)`, from `squares` `(1 + errors, times, fields, 2)`
        of a run and of its errors.
        """
        peaks = with_total(squares).max(axis=1)
        size, errors = peaks[0], peaks[1:]
        size[1::2] = floored_seminorm(size[::2], size[1::2], self._width)
        return np.asarray(np.sqrt(errors / np.where(size > 0, size, 1)))


class _CoarseRun:
    """A coarse run, read at the times and on the mesh of a `fine` one."""

    def __init__(self, predictor: Predictor, run: Trajectory, fine: Trajectory, mu: Point) -> None:
        try:
            check_domain(run.mesh, fine.mesh, None)
        except InputError as error:
            raise InputError(f"the coarse and the fine run at {show(mu)}: {error}") from error
        self._run = predictor.data.alignment.timed(run, predictor.times, resample=False)
        self._fine, self._weights = fine, predictor.time_transfer.weights(self._run.times)
        self._matrix = functools.cache(
            lambda here, there: transfer(run.mesh, here, fine.mesh, there)
        )

    def values(self, name: str, steps: slice) -> Floats:
        matrix = self._matrix(self._run.fields[name], self._fine.fields[name])
        v = along(matrix, along(self._weights[steps], self._run[name], axis=0), axis=1)
        if v.ndim == 3:  # a plane vector may have a third component at one level only
            v = np.pad(v, [(0, 0), (0, 0), (0, 1)])[..., : self._fine[name].shape[2]]
        return v
