"""What an expression is evaluated on: a solver's run, or a prediction."""

from collections.abc import Mapping
from typing import Any, Protocol

from nirb_core.data.arrays import Floats, Indices
from nirb_core.data.kinds import Choice
from nirb_core.data.mesh import Mesh, has_geometry
from nirb_core.data.parameters import ParameterSpace
from nirb_core.data.trajectory import Trajectory
from nirb_core.outputs.expression import Field, Node, Scope
from nirb_core.outputs.sites import Geometry, Reader, Sites


class Source(Protocol):
    """Fields at `times`. If the mesh `moves`, they are read one step at a time."""

    times: Floats
    moves: bool
    series: Mapping[str, tuple[Floats, Floats]]

    def geometry(self, step: int) -> Geometry: ...

    def known_steps(self, field: str) -> Indices | None:
        """The steps at which the field is known; None for all."""

    def read(self, field: str, reader: Reader, steps: Indices) -> Floats:
        """The values `(steps, rows, components)`."""

    def on_patch(self, field: str, sites: Sites, steps: Indices) -> Floats | None:
        """The same on the faces of a region, if the solver gave them."""

    def ready(self, node: Node) -> Floats | None:
        """The values `(times, components)` of a function of space, if they need no reading."""


class Run:
    """A trajectory as a `Source`. Runs on one mesh may share a `geometry`."""

    def __init__(self, run: Trajectory, geometry: Geometry | None = None) -> None:
        self._run, self.times, self.moves = run, run.times, run.motion is not None
        self.series: Mapping[str, tuple[Floats, Floats]] = run.series
        fits = geometry and not self.moves and _same(geometry.mesh, run.mesh)
        self._step, self._geometry = 0, geometry if geometry and fits else Geometry(run.mesh)

    def geometry(self, step: int) -> Geometry:
        if self.moves and step != self._step:
            self._step, self._geometry = step, Geometry(self._run.mesh_at(step))
        return self._geometry

    def known_steps(self, field: str) -> Indices | None:
        return self._run.steps.get(field)

    def read(self, field: str, reader: Reader, steps: Indices) -> Floats:
        u = self._run[field]
        return reader.combine(u.reshape(*u.shape[:2], -1)[steps[:, None], reader.columns])

    def on_patch(self, field: str, sites: Sites, steps: Indices) -> Floats | None:
        u = self._run.boundary_data.get(field, {}).get(sites.patch or "")
        return None if u is None else u.reshape(*u.shape[:2], -1)[steps]

    def ready(self, node: Node) -> Floats | None:
        return None


def _same(one: Mesh, other: Mesh) -> bool:
    if one is other or not has_geometry(one):
        return True
    return one.matches(other) and dict(one.regions) == dict(other.regions)


def _of_texts(kind: object) -> bool:
    return isinstance(kind, Choice) and isinstance(kind.choices[0], str)


def parameter_names(space: ParameterSpace) -> dict[str, Any]:
    """The part of a `Scope` that the parameters make."""
    kinds = space.ranges
    return {
        "parameters": tuple(kinds),
        "loads": tuple(space.loads),
        "choices": tuple(name for name, kind in kinds.items() if _of_texts(kind)),
    }


def mesh_names(mesh: Mesh) -> dict[str, Any]:
    """The part that the mesh makes."""
    return {"dim": mesh.dim, "regions": tuple(mesh.regions)} if has_geometry(mesh) else {"dim": 0}


def scope_of(run: Trajectory, space: ParameterSpace | None = None) -> Scope:
    fields = {
        name: Field(location, run[name][0, 0].size, run.support.get(name), run[name].shape[1])
        for name, location in run.fields.items()
    }
    names = parameter_names(space) if space else {}
    series = {name: values[0].size for name, (_, values) in run.series.items()}
    return Scope(fields=fields, series=series, **mesh_names(run.mesh), **names)
