"""Where the page knows values: at all views' vertices, and in the cells that they show."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nirb_core.alignment.motion import MOTION
from nirb_core.analysis.explore.packing import packed
from nirb_core.analysis.explore.views import View
from nirb_core.data.arrays import Floats
from nirb_core.data.mesh import Mesh, with_points
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.model.fields import FieldLayout, FineSpace


def drawn_mesh(space: FineSpace) -> Mesh:
    """The model's mesh, in the dimension of its motion: a flat membrane may bend out of plane."""
    mesh = space.mesh
    dim = space.fields[MOTION].layout.components if space.moves_in_time else mesh.dim
    return with_points(mesh, _padded(mesh.points, dim)) if dim > mesh.dim else mesh


class Sites:
    """The vertices of the `views` of `mesh`; and, if some field is `on_cells`, their cells."""

    def __init__(self, mesh: Mesh, views: Sequence[View], on_cells: bool) -> None:
        from scipy import sparse

        self.mesh, self._views = mesh, views
        self._weights = sparse.vstack([view.weights for view in views], format="csr")
        self._cells = np.unique(np.concatenate([view.cells for view in views]))
        self._cells = self._cells if on_cells else self._cells[:0]

    def values(self, rows: Floats, layout: FieldLayout, support: str | None = None) -> Floats:
        """From `(k, values)` to `(k, sites, components)`; 0 in the cells outside `support`."""
        u = rows.reshape(len(rows), -1, layout.components)
        if layout.location == "point":
            return np.array([self._weights @ v for v in u])
        inside = self.mesh.regions[support].cells if support else None
        return u[:, self._cells] * (1 if inside is None else np.isin(self._cells, inside)[:, None])

    def places(self, mesh: Mesh) -> Floats:
        """The vertices, and then the cells' centroids, in a moved copy of the mesh."""
        centroids = [volumes_and_centroids(mesh)[1][self._cells]] if len(self._cells) else []
        return _padded(np.vstack([self._weights @ mesh.points, *centroids]), self.mesh.dim)

    def displacements(self, rows: Floats) -> Floats:
        """Those `(k, places, dim)` of the `places`, for k displacements of the mesh's points."""
        from nirb_core.fem.transfer import Sampler

        u, matrices = rows.reshape(len(rows), -1, self.mesh.dim), [self._weights]
        if len(self._cells):
            matrices.append(Sampler(self.mesh).matrix(self.places(self.mesh)[-len(self._cells) :]))
        return np.array([np.vstack([matrix @ v for matrix in matrices]) for v in u])

    def views(self) -> list[dict[str, Any]]:
        ends = np.cumsum([0, *(view.weights.shape[0] for view in self._views)]).tolist()
        return [
            {
                "name": view.name,
                "axes": view.axes,
                "linear": view.linear,
                "first": first,
                "end": end,
                "simplices": packed(view.simplices + first, "<u4"),
                "cells": packed(
                    self._cells.searchsorted(view.cells) if len(self._cells) else [], "<u4"
                ),
            }
            for view, first, end in zip(self._views, ends, ends[1:], strict=False)
        ]


def _padded(points: Floats, dim: int) -> Floats:
    return np.pad(points, [(0, 0), (0, dim - points.shape[1])])
