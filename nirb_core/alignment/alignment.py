"""Bringing a run to the model's times and reference mesh, and a prediction to its own shape."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Literal, TypeAlias, get_args

import attrs
import numpy as np

from nirb_core.alignment.maps import DomainMaps, morphed
from nirb_core.alignment.motion import at_rest
from nirb_core.alignment.shapes import ShapeMap
from nirb_core.data.arrays import Floats, Matrix
from nirb_core.data.copies import at_steps, changed
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import Mesh, has_geometry, renumbering, same_cells, with_points
from nirb_core.data.parameters import Point, show, show_value
from nirb_core.data.times import same_times
from nirb_core.data.trajectory import Location, Trajectory
from nirb_core.method.lagrange import centred_weights

# How a level's meshes differ: not at all; in their points; in their cells, on one domain; on
# domains that a stretch of the box makes alike; or that the user's maps do.
Meshes: TypeAlias = Literal["fixed", "morphed", "remeshed", "stretched", "mapped"]
Change: TypeAlias = Callable[[Floats, Location], Floats]  # of a field's values `(times, n, …)`

_KNOWN = attrs.validators.in_(get_args(Meshes))
_SAME_POINTS = 1e-5  # of the domain's size: coordinates written with six digits differ so much
_FEWER_CELLS = 0.8  # a mesher's number of cells varies by less than this between runs
_STILL_CHANGING = 0.01  # of a field's range; a run that has converged changes by less


@attrs.frozen(eq=False)
class Alignment:
    """What training found of its runs' times and meshes.

    Attributes:
        end: Where the fine runs ended, unless all of them had the model's times.
        shapes: Predicts the points of "morphed" fine meshes, or the box of "stretched" ones.
        errors: `(columns,)`, typical of resampling a fine run; the `remedy` would lessen them.
        scale: `(2,)`, from an l2 and an h1 error on the reference mesh to one on a run's own.
        coarse_cells: How many cells each coarse run had, if they were remeshed.
        columns: The names of the numbers that `shapes` takes, as `ParameterSpace.columns` has them.
        motion: If the mesh moves in time, the components of its displacement; else 0.
        scripts: The user's maps, if they were given by name; with their `files`.
    """

    steady: bool = False
    hold: bool = False
    fine: Meshes = attrs.field(default="fixed", validator=_KNOWN)
    coarse: Meshes = attrs.field(default="fixed", validator=_KNOWN)
    end: float | None = None
    shapes: ShapeMap | None = None
    errors: Floats | None = None
    scale: Floats | None = None
    remedy: str = ""
    scripts: Sequence[str] = ()
    files: Mapping[str, bytes] = attrs.field(factory=dict)
    coarse_cells: Floats | None = None
    columns: Sequence[str] = ()
    motion: int = 0

    @property
    def fixed(self) -> bool:
        """Whether each level has one mesh for all its runs."""
        return self.fine == self.coarse == "fixed"

    @property
    def moves(self) -> bool:
        """Whether predictions have meshes of their own."""
        return self.fine not in ("fixed", "remeshed")

    @property
    def remeshes_coarse(self) -> bool:
        """Whether coarse runs are resampled, so that each has the noise of its own mesh."""
        return self.coarse not in ("fixed", "morphed")

    def too_coarse(self, mesh: Mesh) -> bool:
        """Whether a coarse run's `mesh` has far fewer cells than any in training."""
        cells = self.coarse_cells
        return cells is not None and bool(mesh.n_cells < _FEWER_CELLS * cells.min())

    def cuts_short(self, run: Trajectory, times: Floats) -> bool:
        """Under "hold", whether `run` still changes after the last of the `times`."""
        if not self.hold or self.end is None or not self.end < times[-1] < run.times[-1]:
            return False
        n = run.times.searchsorted(times[-1])
        fields = (run[name] for name in run.fields)
        return any(np.abs(u[-1] - u[n]).max() > _STILL_CHANGING * np.ptp(u) for u in fields)

    def physical(self, estimates: Floats) -> Floats:
        """Errors `(…, columns)` of the resampled runs, as errors of the runs themselves."""
        if self.scale is not None:
            estimates = estimates * np.resize(self.scale, estimates.shape[-1])
        return estimates if self.errors is None else np.hypot(estimates, self.errors)

    def timed(self, run: Trajectory, times: Floats, resample: bool) -> Trajectory:
        """A run at the model's `times`. A coarse one, which need not be resampled, keeps its own
        unless they cannot be interpolated as they are. A motion becomes a field.
        """
        if self.motion:
            run = at_rest(run, self.motion)
        elif run.motion is not None:
            raise InputError("the run's mesh moves in time, but that of the training runs did not")
        if self.steady or (resample and len(run.times) == 1 == len(times)):
            return changed(at_steps(run, slice(-1, None)), times=times)
        if not (resample or self.hold) or same_times(times, run.times):
            return run
        weights = centred_weights(run.times, held(times, run.times) if self.hold else times)
        return changed(run, times=times, weights=weights)

    def mesh_at(
        self, reference: Mesh, mu: Point, maps: DomainMaps, shape: Floats | None = None
    ) -> Mesh:
        """The fine mesh at `mu`; with a `shape`, as if `shapes` had predicted that."""
        try:
            if self.shapes is None:
                return maps.back(reference, mu) if self.moves else reference
            shape = self.shapes.at(self._encoded(mu)) if shape is None else shape
            shape = shape.reshape(-1, reference.dim)
            points = stretched(reference, shape) if self.fine == "stretched" else shape
            return morphed(reference, points, "the shape predicted")
        except InputError as error:
            raise InputError(f"at {show(mu)}: {error}") from error

    def _encoded(self, mu: Point) -> Floats:
        """A column that is no parameter's name is "NAME=CHOICE"."""
        chosen = {f"{name}={show_value(x)}" for name, x in mu.items()}
        return np.array([mu.get(name, name in chosen) for name in self.columns or mu], float)

    def to_own_mesh(
        self, reference: Mesh, own: Mesh, mu: Point, maps: DomainMaps, shape: Floats | None = None
    ) -> tuple[Change, bool]:
        """What reads a prediction at `mu` on a fine run's `own` mesh, and whether its shape fits.

        If it does not, the values are compared as if it did.
        """
        if self.fine == "fixed":
            return lambda u, _: u, True
        try:
            predicted = self.mesh_at(reference, mu, maps, shape)
            check_domain(predicted, own, self.fine)
        except InputError:
            if self.fine == "morphed" and _one_topology(own, reference):
                return lambda u, _: u, False
            target = on_reference_domain(own, self.fine, reference, mu, maps)
            return carrier(reference, target, self.fine), False
        return carrier(predicted, own, self.fine), True


def on_reference_domain(
    mesh: Mesh, kind: Meshes, reference: Mesh, mu: Point, maps: DomainMaps
) -> Mesh:
    """A run's mesh, moved to the domain of the `reference` mesh."""
    from nirb_core.fem.boundary import bounds

    if kind == "mapped":
        return maps.forth(mesh, mu)
    if kind == "remeshed" or mesh.dim != reference.dim:
        return mesh
    return with_points(mesh, stretched(mesh, bounds(reference)))


def on_reference(
    run: Trajectory, kind: Meshes, reference: Mesh, mu: Point, maps: DomainMaps
) -> Trajectory:
    """A run on its level's `reference` mesh. Values move with their points, and are not turned."""
    if kind == "fixed":
        return on_mesh(run, reference)
    if kind == "morphed" and _one_topology(run.mesh, reference):
        return changed(run, mesh=reference)
    mesh = on_reference_domain(run.mesh, kind, reference, mu, maps)
    carry = carrier(mesh, reference, kind)
    point_data = {name: carry(u, "point") for name, u in run.point_data.items()}
    cell_data = {name: carry(u, "cell") for name, u in run.cell_data.items()}
    return Trajectory(reference, run.times, point_data, cell_data, series=run.series)


def carrier(source: Mesh, target: Mesh, kind: Meshes) -> Change:
    """What takes values from one mesh to another of the same domain."""
    from nirb_core.fem.transfer import transfer

    if _coincide(source, target):
        return lambda u, _: u

    @functools.cache
    def matrix(location: Location) -> Matrix:
        with _explained(kind):
            return transfer(source, location, target, location)

    return lambda u, location: along(matrix(location), u, axis=1)


def check_domain(source: Mesh, target: Mesh, kind: Meshes | None) -> None:
    """Refuse another domain, with advice for a run's mesh of this `kind`."""
    from nirb_core.fem.boundary import Boundary
    from nirb_core.fem.domains import check_same_domain

    if not _coincide(source, target):
        with _explained(kind) if kind else nullcontext():
            check_same_domain(Boundary(source), Boundary(target))


@contextmanager
def _explained(kind: Meshes) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        cause = (
            "to_reference does not take it to the domain that it takes the other runs to. The map "
            "is wrong, or the run was made at other parameters"
            if kind == "mapped"
            else "its mesh covers another domain than the other runs', and no stretch of its box "
            "makes them alike. Give [geometry] with to_reference and from_reference (geometry= in "
            "Python)"
        )
        raise InputError(f"{cause}. The evidence: {error}") from error


def _one_topology(one: Mesh, other: Mesh) -> bool:
    return one.points.shape == other.points.shape and same_cells(one, other)


def _coincide(one: Mesh, other: Mesh) -> bool:
    slack = _SAME_POINTS * np.ptp(one.points, axis=0).max()
    return _one_topology(one, other) and np.abs(one.points - other.points).max() <= slack


def stretched(mesh: Mesh, box: Floats) -> Floats:
    """The mesh's points, moved so that its bounds become `box` `(2, dim)`."""
    from nirb_core.fem.boundary import bounds

    low, high = bounds(mesh)
    scale = np.divide(box[1] - box[0], high - low, out=np.ones(mesh.dim), where=high > low)
    return np.asarray(box[0] + (mesh.points - low) * scale)


def held(times: Floats, own: Floats) -> Floats:
    return np.asarray(np.minimum(times, own[-1]))


def along(matrix: Matrix, u: Floats, axis: int) -> Floats:
    """A sparse matrix applied to one axis of `u`."""
    v = np.moveaxis(u, axis, 0)
    product: Floats = matrix @ v.reshape(len(v), -1)
    return np.moveaxis(product.reshape(-1, *v.shape[1:]), 0, axis)


def on_mesh(run: Trajectory, mesh: Mesh) -> Trajectory:
    """`run`, if it lies on the `mesh` of training, which may have its cells grouped by type."""
    if run.mesh.matches(mesh):
        return run
    if (rows := renumbering(run.mesh, mesh)) is None:
        from nirb_core.fem.boundary import bounds
        from nirb_core.fem.domains import show_box

        ours, theirs = (
            f"{each!r} in {show_box(bounds(each))}" if has_geometry(each) else repr(each)
            for each in (run.mesh, mesh)
        )
        raise InputError(
            "the coarse run has another mesh, or another numbering, than in training: "
            f"{ours} against {theirs}"
        )
    cell_data = {name: u[:, rows] for name, u in run.cell_data.items()}
    return changed(run, mesh=mesh, cell_data=cell_data)
