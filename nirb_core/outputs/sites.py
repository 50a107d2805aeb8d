"""Where an output reads its fields: at points, cells or faces, or at one place in the mesh.

An expression is evaluated at each site, and then summed with the sites' weights. So `mean(F)` is
the exact mean of the interpolant of F. All the matrices that this takes are built here, once.
"""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, Matrix
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh
from nirb_core.data.regions import Region
from nirb_core.data.trajectory import Location
from nirb_core.fem.boundary import Boundary, used_points
from nirb_core.fem.mapping import CHUNK, chunks, coordinates, measures
from nirb_core.fem.subdivision import Block, Pieces
from nirb_core.outputs.expression import Within
from nirb_core.outputs.surfaces import Surface, incidence, surface

if TYPE_CHECKING:
    from nirb_core.fem.reconstruction import LinearReconstruction


@attrs.frozen(eq=False)
class Reader:
    """The linear map that takes a field's values at `columns`, and applies `matrix` if any."""

    columns: Indices
    matrix: Matrix = None

    @classmethod
    def of(cls, matrix: Matrix) -> "Reader":
        matrix = matrix.tocsr()
        columns = np.unique(matrix.indices).astype(np.int64)
        return cls(columns, matrix[:, columns])

    @property
    def rows(self) -> int:
        return len(self.columns) if self.matrix is None else int(self.matrix.shape[0])

    def __call__(self, u: Floats) -> Floats:
        """From a whole field `(steps, n, components)` to `(steps, rows, components)`."""
        return self.combine(u if len(self.columns) == u.shape[1] else u[:, self.columns])

    def combine(self, u: Floats) -> Floats:
        """The same from the values at `columns`."""
        if self.matrix is None:
            return u
        rows = self.matrix @ u.swapaxes(0, 1).reshape(u.shape[1], len(u) * u.shape[2])
        return np.asarray(rows.reshape(len(rows), len(u), u.shape[2]).swapaxes(0, 1))


@attrs.define(eq=False)
class Sites:
    """m places. `reader(location)` gives a field there.

    Attributes:
        weights, normals: Each site's measure `(m,)`, and that times its unit normal `(m, dim)`.
        cells: If the sites are cells, which.
        patch: If they are the faces of a region, its name. `inside` then holds their cells, and
            `offsets` `(m, dim)` the way from each cell's centroid to its face.
        outer: Whether any of those faces is on the boundary.
    """

    geometry: "Geometry"
    _reader: Callable[[Location], Reader]
    weights: Floats | None = None
    normals: Floats | None = None
    cells: Indices | None = None
    patch: str | None = None
    inside: "Sites | None" = None
    offsets: Floats | None = None
    outer: bool = False
    _made: dict[Any, Any] = attrs.field(factory=dict)

    def reader(self, location: Location) -> Reader:
        if location not in self._made:
            self._made[location] = self._reader(location)
        return self._made[location]  # type: ignore[no-any-return]

    def gradient(self, location: Location) -> tuple["Sites", list[Reader]]:
        """The sites at which a field is needed, and from there its derivative along each axis."""
        from scipy import sparse

        if ("grad", location) not in self._made:
            if location == "point" and self.cells is not None:
                axes = self.geometry.nodal_gradients(self.cells, "cell")
            else:
                reader = self.reader(location)
                of = self.geometry.cell_gradients if location == "cell" else None
                axes = (of or self.geometry.nodal_gradients)(reader.columns)
                if reader.matrix is not None:
                    axes = [sparse.csr_array(reader.matrix) @ axis for axis in axes]
            columns = Reader.of(sparse.vstack(axes)).columns
            readers = [Reader(columns, sparse.csr_array(axis)[:, columns]) for axis in axes]
            self._made["grad", location] = self.geometry.own(location, columns), readers
        return self._made["grad", location]  # type: ignore[no-any-return]

    def averaged(self) -> "Sites":
        """One site that holds the weighted mean of these, which is all that a linear map needs."""
        assert self.weights is not None
        shares = self.weights[None] / self.weights.sum()

        def reader(location: Location) -> Reader:
            own = self.reader(location)
            return Reader(own.columns, shares if own.matrix is None else shares @ own.matrix)

        if "mean" not in self._made:
            self._made["mean"] = Sites(self.geometry, reader, self.weights.sum(keepdims=True))
        return self._made["mean"]  # type: ignore[no-any-return]


class Geometry:
    """The sites of one mesh."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.sites = functools.lru_cache(maxsize=256)(self._sites)
        self._sampler = functools.cache(self._new_sampler)

    def _sites(self, op: str, place: Any, location: Location) -> Sites:
        """Those of the function `op` for a field at `location`, at a point or over a region."""
        if isinstance(place, range):  # entries of a vector with no mesh
            return self.own(location, np.array(place), op == "sum")
        if op == "at":

            def probe(at: Location) -> Reader:
                weights, columns = self._sampler(at).stencils([place])
                used, rank = np.unique(columns, return_inverse=True)
                return Reader(used.astype(np.int64), np.bincount(rank[0], weights[0])[None])

            (sites := Sites(self, probe)).reader(location)  # refuses a point outside the mesh
            return sites
        mesh, plain = self.mesh, op in ("sum", "max", "min")
        place, supports = (place.region, place.supports) if type(place) is Within else (place, ())
        if place is None:
            region = Region(cells=np.arange(mesh.n_cells))
            if plain and location == "point":
                return self.own(location, used_points(mesh), op == "sum")
        else:
            region = mesh.regions[place]
        points, cells, faces = (
            part if part is not None and len(part) else None
            for part in (region.points, region.cells if op != "flux" else None, region.faces)
        )
        has_cell, has_point = self._supported(supports)
        exists = f"the field exists only in {' and '.join(map(repr, supports))}"

        def within(members: Indices, kept: Any) -> Indices:
            if not kept.any():
                raise InputError(f"{exists}, and the region {place!r} is outside that")
            return np.asarray(members[kept])

        if points is not None and plain and location == "point":
            return self.own(location, within(points, has_point[points]), op == "sum")
        if points is not None and cells is None and faces is None:
            cells, faces = self._spanned(points, op != "flux")
        if cells is not None:
            sites = self._on_cells(within(cells, has_cell[cells]), location, plain)
        elif faces is not None:
            kept = has_point[faces].all(axis=1)
            part = within(faces, kept)
            # The solver's values on a patch are read whole: the faces outside stay, with weight 0.
            masked = location == "cell" and not kept.all()
            if masked and op in ("max", "min"):
                names = ", ".join(self._patches_among(part)) or "the faces that are in it"
                raise InputError(f"{exists}, and {place!r} reaches beyond that: use {names}")
            named = place if faces is region.faces else None
            sites = self._on_faces(surface(mesh, faces if masked else part), location, named)
        elif points is not None and (op, location) == ("mean", "point"):
            return self.own(location, within(points, has_point[points]), True)
        else:
            wanted = "faces" if op == "flux" else "cells or faces"
            raise InputError(f"{op} needs {wanted} here, and the region {place!r} holds none whole")
        if op == "flux" and sites.normals is None:
            raise InputError("the edges of a curve or a surface in space have no normal for a flux")
        if op == "sum":
            sites.weights = np.ones(sites.reader(location).rows)
        if cells is None and masked:
            sites.weights = sites.weights * kept
            sites.normals = None if sites.normals is None else sites.normals * kept[:, None]
        return sites

    def _supported(self, supports: tuple[str, ...]) -> tuple[Any, Any]:
        """Whether each cell, and each point, lies in all of these regions of cells."""
        mesh = self.mesh
        cells, points = np.ones(mesh.n_cells, dtype=bool), np.ones(mesh.n_points, dtype=bool)
        for name in supports:
            own = np.isin(np.arange(mesh.n_cells), np.asarray(mesh.regions[name].cells))
            corners = [mesh.cells[t][own[n]].ravel() for t, n in mesh.cell_numbers.items()]
            cells &= own
            points &= np.isin(np.arange(mesh.n_points), np.concatenate(corners))
        return cells, points

    def _patches_among(self, faces: Indices) -> list[str]:
        """The regions whose faces use only the points of these."""
        patches = ((name, region.faces) for name, region in self.mesh.regions.items())
        return [name for name, own in patches if own is not None and np.isin(own, faces).all()]

    def own(self, location: Location, which: Indices, counted: bool = False) -> Sites:
        """Some points or cells. If they are `counted`, each has the weight 1."""

        def reader(at: Location) -> Reader:
            if at == location:
                return Reader(which)
            shares = self._shares(which)  # point data in an expression of cell data
            return Reader.of(shares / shares.sum(axis=1)[:, None])

        weights = np.ones(len(which)) if counted else None
        return Sites(self, reader, weights, cells=which if location == "cell" else None)

    def _on_cells(self, cells: Indices, location: Location, plain: bool) -> Sites:
        if location == "cell":
            return attrs.evolve(self.own("cell", cells), weights=self._volumes[0][cells])
        shares = self._shares(cells)
        points = np.unique(shares.indices).astype(np.int64)
        if plain:  # a node's ∫ φᵢ may be 0
            blocks = ((self.mesh.cells[t], n) for t, n in self.mesh.cell_numbers.items())
            points = np.unique(np.concatenate([b[np.isin(n, cells)].ravel() for b, n in blocks]))
        return attrs.evolve(self.own("point", points), weights=shares.sum(axis=0)[points])

    def _on_faces(self, faces: Surface, location: Location, name: str | None) -> Sites:
        axis = 0 if location == "point" else 1
        weights = faces.measure.sum(axis=axis)
        normals = np.column_stack([n.sum(axis=axis) for n in faces.normal] or [0 * weights])
        if location == "point":
            points = np.unique(faces.measure.indices).astype(np.int64)
            sites = attrs.evolve(self.own("point", points), weights=weights[points])
            return attrs.evolve(sites, normals=normals[points] if faces.normal else None)
        means = faces.measure / weights[:, None]
        centres = means @ self.mesh.points

        def reader(at: Location) -> Reader:
            return Reader.of(means if at == "point" else self._slopes.matrix(faces.cells, centres))

        def inside(at: Location) -> Reader:
            cells, rank = np.unique(faces.cells, return_inverse=True)
            own, spread = self.own("cell", cells).reader(at), incidence(rank[:, None], len(cells))
            return Reader(own.columns, spread if own.matrix is None else spread @ own.matrix)

        offsets = centres - self._volumes[1][faces.cells]
        oriented = normals if faces.normal else None
        cells = Sites(self, inside)
        return Sites(self, reader, weights, oriented, None, name, cells, offsets, faces.outer)

    def _spanned(self, points: Indices, solid: bool) -> tuple[Indices | None, Indices | None]:
        """The cells, or else the boundary's faces, that consist of just these points."""
        mesh, member = self.mesh, np.zeros(self.mesh.n_points, dtype=bool)
        member[points] = True
        whole = {name: member[block].all(axis=1) for name, block in mesh.cells.items()}
        covered = np.concatenate([mesh.cells[name][rows].ravel() for name, rows in whole.items()])
        needed = np.intersect1d(points, used_points(mesh))
        if solid and len(covered) and np.isin(needed, covered).all():
            return np.sort(np.concatenate([mesh.cell_numbers[n][whole[n]] for n in whole])), None
        faces = Boundary(mesh).corners
        faces = faces[member[faces].all(axis=1)]
        if len(faces) and np.isin(needed, surface(mesh, faces).measure.indices).all():
            return None, faces
        return None, None

    def cell_gradients(self, cells: Indices) -> list[Matrix]:
        """For each axis, the matrix `(cells, all cells)` of the least-squares slopes."""
        centres, step = self._volumes[1][cells], np.ptp(self.mesh.points, axis=0).max()
        moves = step * np.eye(self.mesh.dim)
        here = self._slopes.matrix(cells, centres)
        return [(self._slopes.matrix(cells, centres + move) - here) / step for move in moves]

    def nodal_gradients(self, which: Indices, at: Location = "point") -> list[Matrix]:
        """For each axis, the matrix `(which, points)` of the gradient of point data.

        At a point it is the mean of the gradients that the cells round it have there, weighted by
        their volumes. At a cell it is that at the centre.
        """
        pieces = self._pieces
        wanted = np.zeros(len(pieces.points) if at == "point" else self.mesh.n_cells, dtype=bool)
        wanted[which] = True
        rank, entries, volumes = wanted.cumsum() - 1, [], np.zeros(len(which))
        for element, nodes, cells in self._blocks(wanted, at):
            # Just inside the cell: a pyramid's gradient has no limit at the apex.
            xi = element.nodes.T * (1 - 1e-9) if at == "point" else element.centre
            gradients = element.basis(xi)[1]
            adjugates, det = measures(x := coordinates(pieces.points, nodes), gradients, cells)
            slopes = np.einsum("baqm,ibq->aiqm", adjugates, gradients)
            # `measures` makes a mirrored cell's determinants positive, but not its adjugates.
            slopes *= np.sign(np.einsum("aiqm,aim->m", slopes, x - x[:, :1]))
            sites = nodes.T if at == "point" else cells[None]
            kept = wanted[sites]
            volumes += np.bincount(rank[sites[kept]], det[kept], len(which))
            where = np.broadcast_arrays(rank[sites][None], nodes.T[:, None])
            entries.append([each[:, kept].ravel() for each in (*where, *slopes)])
        if not entries:
            raise InputError("these points belong to no cell, so there is no gradient")
        rows, columns, *axes = map(np.concatenate, zip(*entries, strict=True))
        scale = np.where(volumes > 0, volumes, np.inf)[rows]
        return [self._assembled(a / scale, rows, columns, len(which)) for a in axes]

    def _shares(self, cells: Indices) -> Matrix:
        """∫ φᵢ over each of these cells, `(cells, points)`."""
        wanted = np.zeros(self.mesh.n_cells, dtype=bool)
        wanted[cells] = True
        rank, entries = wanted.cumsum() - 1, []
        for element, nodes, own in self._blocks(wanted, "cell"):
            points, weights = element.quadrature(element.order)
            values, gradients = element.basis(points)
            det = measures(coordinates(self._pieces.points, nodes), gradients, own)[1]
            shares = det.T @ (values * weights).T
            entries.append((shares.ravel(), rank[own].repeat(len(values)), nodes.ravel()))
        shares, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return self._assembled(shares, rows, columns, len(cells))

    def _blocks(self, wanted: Any, at: Location) -> Iterator[Block]:
        """The pieces that hold a wanted point, or are part of a wanted cell, a few at a time."""
        for element, nodes, cells in self._pieces.blocks:
            rows = np.flatnonzero(wanted[nodes].any(axis=1) if at == "point" else wanted[cells])
            for part in chunks(len(rows), CHUNK // nodes.shape[1]):
                yield Block(element, nodes[rows[part]], cells[rows[part]])

    def _assembled(self, entries: Floats, rows: Indices, columns: Indices, count: int) -> Matrix:
        from scipy import sparse

        pieces = self._pieces
        matrix = sparse.csr_array((entries, (rows, columns)), shape=(count, len(pieces.points)))
        return matrix if pieces.means is None else matrix @ pieces.means

    def _new_sampler(self, location: Location) -> Any:
        from nirb_core.fem.transfer import Sampler

        return Sampler(self.mesh, location)

    @functools.cached_property
    def _pieces(self) -> Pieces:
        return Pieces(self.mesh)

    @functools.cached_property
    def _volumes(self) -> tuple[Floats, Floats]:
        from nirb_core.fem.finite_volumes import volumes_and_centroids

        return volumes_and_centroids(self.mesh)

    @functools.cached_property
    def _slopes(self) -> "LinearReconstruction":
        from nirb_core.fem.reconstruction import LinearReconstruction

        return LinearReconstruction(self.mesh)
