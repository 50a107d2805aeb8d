"""All that decides a model, the parameter points aside."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

import attrs

from nirb_core.alignment.maps import DomainMaps
from nirb_core.data.alignment import Geometry, TimeGrid
from nirb_core.data.errors import InputError, unknown
from nirb_core.data.mesh import Mesh, has_geometry
from nirb_core.data.parameters import ParameterSpace
from nirb_core.method.constraints import Constraint, constraints_of
from nirb_core.method.selection import Norm
from nirb_core.model.data import Grids
from nirb_core.model.maps import domain_maps
from nirb_core.outputs.named import Definition, checked_definitions
from nirb_core.protocols.recipes import Component, as_component, create
from nirb_core.training.methods import AUTO, Entry, entries_of, usable
from nirb_core.training.transfers import Transfer, transfer_of

DEFAULTS = {"basis": "pod-greedy", "interpolator": "quadratic", "rectifier": "windowed"}


@attrs.frozen
class Setup:
    """The components; the `methods` that compete, and the `norm` that chooses among them; the
    model's times; and the user's maps and reference mesh, if any.
    """

    fine: Component
    coarse: Component | None
    basis: Component
    interpolator: Component
    rectifier: Component
    methods: Sequence[Entry]
    norm: Norm
    time: TimeGrid
    maps: DomainMaps
    mesh: Mesh | None
    transfer: Transfer = None
    outputs: Mapping[str, Definition] = attrs.field(factory=dict, kw_only=True)
    physics: Mapping[str, Constraint] = attrs.field(factory=dict, kw_only=True)

    @classmethod
    def of(
        cls,
        fine: object,
        coarse: object,
        *,
        method: object = AUTO,
        method_options: Mapping[str, Mapping[str, Any]] | None = None,
        norm: Any = "h1",
        basis: object = None,
        interpolator: object = None,
        rectifier: object = None,
        time: TimeGrid | None = None,
        geometry: Geometry | None = None,
        transfer: object = None,
        folder: Path | None = None,
        outputs: object = None,
        physics: object = None,
    ) -> "Setup":
        """Each component is an object, a registered name, or None for the default.

        The files that the options name lie in `folder`, by default the current one.
        """
        given = {"basis": basis, "interpolator": interpolator, "rectifier": rectifier}
        components = {kind: component(kind, value) for kind, value in given.items()}
        methods = entries_of(method, components["rectifier"].value, method_options, folder)
        rectifying = [entry for entry in methods if entry.takes_rectifier]
        if rectifier is not None and not rectifying:
            raise InputError("a rectifier belongs to the two-grid method: remove one of the two")
        auto = isinstance(method, str) and method == AUTO
        if auto and coarse is not None and (basis is not None or rectifier is not None):
            methods = rectifying
        if coarse is None and transfer is not None:
            raise InputError("a transfer belongs to a coarse solver, and there is none")
        if norm not in get_args(Norm):
            raise InputError(unknown("norm", norm, get_args(Norm)))
        if not (isinstance(time, TimeGrid | None) and isinstance(geometry, Geometry | None)):
            raise InputError("time must be a nirb.TimeGrid, and geometry a nirb.Geometry")
        geometry = geometry or Geometry()
        maps, mesh = domain_maps(geometry, folder or Path.cwd()), geometry.mesh
        if not isinstance(mesh, Mesh | None):
            from nirb_core.files.read import read_mesh_file

            mesh = read_mesh_file(Path(folder or ".", mesh))
        return cls(
            fine=component("fine", fine),
            coarse=None if coarse is None else component("coarse", coarse),
            **components,
            methods=methods,
            norm=norm,
            time=time or TimeGrid(),
            maps=maps,
            mesh=mesh,
            physics=constraints_of(physics),
            outputs=checked_definitions(outputs),
            transfer=transfer_of(transfer, folder or Path.cwd()),
        )

    @property
    def components(self) -> dict[str, Component]:
        values = attrs.asdict(self, recurse=False).items()
        return {kind: value for kind, value in values if isinstance(value, Component)}

    def competing(
        self, space: ParameterSpace, grids: Grids | None = None
    ) -> tuple[list[Entry], list[Entry], list[str]]:
        """The methods that these runs allow; nirb's own that do; and why any is passed over.

        Before any run, `grids` are not known, and all that they may offer counts.
        """
        available = {"mesh", "loads" if space.loads else "common times"}
        available |= {"coarse", "transfer", "algebraic"} if self.coarse else set()
        if grids:
            if grids.by_meshes and not any(layout.complex for layout in grids.layouts):
                available -= {"algebraic"}
            available -= set() if grids.transferred else {"transfer"}
            meshes = [grids.mesh, grids.coarse_mesh or grids.mesh][: 1 + grids.transferred]
            available -= set() if all(map(has_geometry, meshes)) else {"mesh"}
        elif isinstance(self.transfer, str):
            available -= {"transfer"}
        entries, reasons = usable(self.methods, available)
        own = entries_of(AUTO, self.rectifier.value)
        return entries, [entry for entry in own if not entry.lacks(available)], reasons


def component(kind: str, value: object) -> Component:
    value = DEFAULTS.get(kind) if value is None else value
    return (
        create(kind, value, {}, Path.cwd()) if isinstance(value, str) else as_component(kind, value)
    )
