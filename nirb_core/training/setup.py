"""All that decides a model, the parameter points aside."""

from pathlib import Path

import attrs

from nirb_core.data.alignment import Geometry, TimeGrid
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.mesh import Mesh
from nirb_core.method.choice import BASIS, LOCAL, PARAMETERS
from nirb_core.model.maps import DomainMaps, domain_maps
from nirb_core.protocols.recipes import Component, as_component, create
from nirb_core.protocols.registry import installed

DEFAULTS = {"basis": "pod-greedy", "interpolator": "quadratic", "rectifier": "windowed"}
CHOICES = {"auto": (BASIS, PARAMETERS, LOCAL), "basis": (BASIS,), "parameters": (PARAMETERS,)}


@attrs.frozen
class Setup:
    """The components, with the prolongator as `method`; the methods `allowed` to be chosen; the
    model's times; and the user's maps and reference mesh, if any.
    """

    fine: Component
    coarse: Component
    basis: Component
    interpolator: Component
    rectifier: Component
    method: Component
    allowed: tuple[int, ...]
    time: TimeGrid
    maps: DomainMaps
    mesh: Mesh | None

    @classmethod
    def of(
        cls,
        method: object = "auto",
        time: TimeGrid | None = None,
        geometry: Geometry | None = None,
        folder: Path | None = None,
        **given: object,
    ) -> "Setup":
        """Each component is an object, a registered name, or None for the default.

        The files that `geometry` names lie in `folder`, by default the current one.
        """
        allowed: tuple[int, ...]
        if not isinstance(method, str) or method not in CHOICES:
            prolongator, allowed = component("method", method), (LOCAL,)
        else:
            named = given["basis"] is not None or given["rectifier"] is not None
            prolongator = component("method", "local")
            allowed = CHOICES["basis" if named and method == "auto" else method]
        if given["rectifier"] is not None and BASIS not in allowed:
            raise InputError('a rectifier belongs to the method "basis": remove one of the two')
        components = {kind: component(kind, value) for kind, value in given.items()}
        if not (isinstance(time, TimeGrid | None) and isinstance(geometry, Geometry | None)):
            raise InputError("time must be a nirb.TimeGrid, and geometry a nirb.Geometry")
        geometry, time = geometry or Geometry(), time or TimeGrid()
        maps, mesh = domain_maps(geometry, folder or Path.cwd()), geometry.mesh
        if not isinstance(mesh, Mesh | None):
            from nirb_core.files.read import read_mesh_file

            mesh = read_mesh_file(Path(folder or ".", mesh))
        return cls(
            **components, method=prolongator, allowed=allowed, time=time, maps=maps, mesh=mesh
        )

    @property
    def components(self) -> dict[str, Component]:
        values = attrs.asdict(self, recurse=False).items()
        return {kind: value for kind, value in values if isinstance(value, Component)}


def component(kind: str, value: object) -> Component:
    value = DEFAULTS.get(kind) if value is None else value
    if not isinstance(value, str):
        return as_component(kind, value)
    if kind == "method":
        check_method(value)
    return create(kind, value, {}, Path.cwd())


def check_method(name: str) -> None:
    """A misspelt method may be meant as one of the choices, which no plugin registers."""
    names = [each.name for each in installed().registrations if each.kind == "method"]
    if name.rpartition(":")[2] not in names and not installed().broken:
        raise InputError(unknown("method", name, [*CHOICES, *names]))
