"""Errors against a fine run, measured on its own mesh, as a user would read a prediction there."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from nirb_core.alignment.alignment import Alignment, along, check_domain, on_mesh
from nirb_core.alignment.resampling_errors import MeshNorms
from nirb_core.data.arrays import Floats
from nirb_core.data.errors import InputError, NirbWarning
from nirb_core.data.parameters import Point, show
from nirb_core.data.trajectory import Trajectory
from nirb_core.fem.transfer import transfer
from nirb_core.method.blocks import blocks
from nirb_core.model.fields import FineSpace
from nirb_core.model.predictor import Predictor

Values: TypeAlias = Callable[[str, slice], Floats]  # of a field at some steps, on the model's mesh


def decoded(space: FineSpace, coordinates: Mapping[str, Floats]) -> Values:
    return lambda name, steps: space.fields[name].expand(coordinates[name][steps])


class TrueErrors:
    """It keeps the matrices of the last meshes, which are usually those of the next run too."""

    def __init__(self, predictor: Predictor, alignment: Alignment) -> None:
        self._predictor, self._alignment = predictor, alignment
        self._norms = functools.lru_cache(1)(MeshNorms)
        self._transfer = functools.lru_cache(4)(transfer)

    def of(
        self, mu: Point, fine: Trajectory, coarse: Trajectory | None, given: Mapping[str, Values]
    ) -> dict[str, Floats]:
        """The relative errors `(columns,)` of each of the `given` predictions, and of "coarse"."""
        predictor, alignment, grids = self._predictor, self._alignment, self._predictor.data.grids
        predictor = predictor.lasting(mu)
        run = alignment.timed(fine, predictor.times, resample=True)
        run = on_mesh(run, grids.mesh) if alignment.fine == "fixed" else run
        carry, fits = alignment.to_own_mesh(grids.mesh, run.mesh, mu, predictor.maps)
        if not fits:
            message = (
                f"at {show(mu)} the predicted mesh does not cover the fine run's domain, and the "
                "errors leave that out: add training runs near there"
            )
            warnings.warn(message, NirbWarning, stacklevel=5)
        coarse = coarse if grids.transferred else None
        rough = {} if coarse is None else {"coarse": self._transferred(mu, coarse, run)}
        labels, norms = [*given, *rough], self._norms(run.mesh)
        squares = np.empty((1 + len(labels), len(run.times), len(grids.layouts), 2))
        for f, layout in enumerate(grids.layouts):
            name, location = layout.name, layout.location
            for t in blocks(len(run.times), len(labels) * run[name][0].size):
                u = run[name][t]
                values = [carry(each(name, t), location) for each in given.values()]
                values += [each(name, t) for each in rough.values()]
                squares[:, t, f] = norms.squares([u, *(u - v for v in values)], location, name)
        return dict(zip(labels, norms.relative(squares), strict=True))

    def _transferred(self, mu: Point, coarse: Trajectory, fine: Trajectory) -> Values:
        """A coarse run, read at the times and on the mesh of the fine one."""
        grids = self._predictor.data.grids
        if grids.by_meshes and not self._alignment.fixed:
            try:
                check_domain(coarse.mesh, fine.mesh, None)
            except InputError as error:
                raise InputError(f"the coarse and the fine run at {show(mu)}: {error}") from error
        run = self._alignment.timed(coarse, fine.times, resample=False)
        weights = self._predictor.lasting(mu).time_transfer.weights(run.times)

        def values(name: str, steps: slice) -> Floats:
            at = fine.fields[name]
            if grids.by_meshes:
                matrix = self._transfer(run.mesh, run.fields[name], fine.mesh, at)
            elif self._alignment.fine == "fixed":
                matrix = grids.transfer[name]
            else:
                matrix = self._transfer(grids.mesh, at, fine.mesh, at) @ grids.transfer[name]
            v = along(matrix, along(weights[steps], run[name], axis=0), axis=1)
            if v.ndim == 3:  # a plane vector may have a third component at one level only
                v = np.pad(v, [(0, 0), (0, 0), (0, 1)])[..., : fine[name].shape[2]]
            return v

        return values
