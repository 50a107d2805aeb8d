"""Bringing a run to the model's times and reference mesh, and a prediction to its own shape."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, TypeAlias

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Matrix
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh, same_cells, with_points
from nirb_core.data.parameters import Point, show
from nirb_core.data.trajectory import Location, Trajectory
from nirb_core.method.interpolators import cubic_weights
from nirb_core.method.shapes import ShapeMap
from nirb_core.model.coarse import on_mesh
from nirb_core.model.fields import FineSpace, ReducedField
from nirb_core.model.maps import DomainMaps, morphed
from nirb_core.running.times import same_times

# How a level's meshes differ: not at all; in their points; in their cells, on one domain; on
# domains that a stretch of the box makes alike; or that the user's maps do.
Meshes: TypeAlias = Literal["fixed", "morphed", "remeshed", "stretched", "mapped"]


@attrs.frozen(eq=False)
class Alignment:
    """What training found of its runs' times and meshes.

    `shapes` predicts the points of "morphed" fine meshes, or the box of "stretched" ones. `errors`
    `(columns,)` are the typical ones of resampling a fine run. The user's maps are held as
    `scripts`, with their `files`, if they were given so.
    """

    steady: bool = False
    hold: bool = False
    fine: Meshes = "fixed"
    coarse: Meshes = "fixed"
    shapes: ShapeMap | None = None
    errors: Floats | None = None
    scripts: Sequence[str] = ()
    files: Mapping[str, bytes] = attrs.field(factory=dict)

    @property
    def moves(self) -> bool:
        """Whether predictions have meshes of their own."""
        return self.fine not in ("fixed", "remeshed")

    def timed(self, run: Trajectory, times: Floats, resample: bool) -> Trajectory:
        """A run at the model's `times`. A coarse one, which need not be resampled, keeps its own
        unless they cannot be interpolated as they are.
        """
        if self.steady or (resample and len(run.times) == 1 == len(times)):
            return changed(run, lambda u, _: u[-1:], times=times)
        if not (resample or self.hold) or same_times(times, run.times):
            return run
        weights = cubic_weights(run.times, held(times, run.times) if self.hold else times)
        return changed(run, lambda u, _: along(weights, u, axis=0), times=times)

    def mesh_at(self, reference: Mesh, mu: Point, maps: DomainMaps) -> Mesh:
        """The fine mesh at `mu`."""
        try:
            if self.shapes is None:
                return maps.back(reference, mu)
            shape = self.shapes.at(np.array(list(mu.values()))).reshape(-1, reference.dim)
            points = stretched(reference, shape) if self.fine == "stretched" else shape
            return morphed(reference, points, "the shape predicted")
        except InputError as error:
            raise InputError(f"at {show(mu)}: {error}") from error


def on_reference_domain(mesh: Mesh, kind: Meshes, box: Floats, mu: Point, maps: DomainMaps) -> Mesh:
    """A run's mesh, moved to the reference domain, whose bounds are `box`."""
    if kind == "mapped":
        return maps.forth(mesh, mu)
    if kind == "remeshed" or mesh.dim != box.shape[1]:
        return mesh
    return with_points(mesh, stretched(mesh, box))


def on_reference(
    run: Trajectory, kind: Meshes, reference: Mesh, mu: Point, maps: DomainMaps
) -> Trajectory:
    """A run on its level's `reference` mesh. Values move with their points, and are not turned."""
    from nirb_core.fem.boundary import bounds

    if kind == "fixed":
        return on_mesh(run, reference)
    if (
        kind == "morphed"
        and run.mesh.n_points == reference.n_points
        and same_cells(run.mesh, reference)
    ):
        return Trajectory(reference, run.times, run.point_data, run.cell_data)
    mesh = on_reference_domain(run.mesh, kind, bounds(reference), mu, maps)
    matrix = functools.cache(lambda location: resampling(mesh, reference, location, kind))
    return changed(run, lambda u, location: along(matrix(location), u, axis=1), mesh=reference)


def resampling(source: Mesh, target: Mesh, location: Location, kind: Meshes) -> Matrix:
    from nirb_core.fem.transfer import transfer

    try:
        return transfer(source, location, target, location)
    except InputError as error:
        if kind == "mapped":
            raise InputError(
                f"to_reference does not take it to the reference domain: {error}"
            ) from error
        raise InputError(
            "its mesh covers another domain than the other runs', and no stretch of its box makes "
            "them alike. Give [geometry] with to_reference and from_reference (geometry= in "
            f"Python). The evidence: {error}"
        ) from error


def stretched(mesh: Mesh, box: Floats) -> Floats:
    """The mesh's points, moved so that its bounds become `box` `(2, dim)`."""
    from nirb_core.fem.boundary import bounds

    low, high = bounds(mesh)
    scale = np.divide(box[1] - box[0], high - low, out=np.ones(mesh.dim), where=high > low)
    return np.asarray(box[0] + (mesh.points - low) * scale)


def held(times: Floats, own: Floats) -> Floats:
    return np.minimum(times, own[-1])


def along(matrix: Matrix, u: Floats, axis: int) -> Floats:
    """A sparse matrix applied to one axis of `u`."""
    v = np.moveaxis(u, axis, 0)
    return np.moveaxis((matrix @ v.reshape(len(v), -1)).reshape(-1, *v.shape[1:]), 0, axis)


def changed(
    run: Trajectory,
    change: Callable[[Floats, Location], Floats],
    mesh: Mesh | None = None,
    times: Floats | None = None,
) -> Trajectory:
    point_data = {name: change(u, "point") for name, u in run.point_data.items()}
    cell_data = {name: change(u, "cell") for name, u in run.cell_data.items()}
    return Trajectory(
        mesh or run.mesh, run.times if times is None else times, point_data, cell_data
    )


class MovedSpace(FineSpace):
    """The model's functions, carried to the mesh of one parameter point once that is asked for."""

    def __init__(self, reference: FineSpace, make_mesh: Callable[[], Mesh]) -> None:
        self._reference, self._make_mesh = reference, make_mesh
        self._begin(reference.times)

    @property
    def reference(self) -> FineSpace:
        return self._reference

    @functools.cached_property
    def mesh(self) -> Mesh:  # type: ignore[override]
        return self._make_mesh()

    @functools.cached_property
    def fields(self) -> dict[str, ReducedField]:  # type: ignore[override]
        from nirb_core.fem.products import inner_products

        weights = functools.cache(lambda at: inner_products(self.mesh, at).mass.sum(axis=0))
        fields = self._reference.fields.items()
        return {name: f.integrated(weights(f.layout.location)) for name, f in fields}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return MovedSpace, (self._reference, self._make_mesh)
