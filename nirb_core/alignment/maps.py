"""The user's maps between a physical domain and the reference one."""

from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.data.alignment import Map
from nirb_core.data.arrays import Floats, frozen, in_space
from nirb_core.data.errors import InputError, NirbError
from nirb_core.data.mesh import Mesh, with_points
from nirb_core.data.parameters import Point

ROLES = ("to_reference", "from_reference")
_INVERSE = 1e-6  # of the domain's size; a map that is inverted by iteration may be off by that


@attrs.frozen
class DomainMaps:
    """`functions` holds those of `ROLES`; or none, and `refusal` then says why."""

    functions: Sequence[Map] = ()
    refusal: str = ""

    def forth(self, mesh: Mesh, mu: Point) -> Mesh:
        """A run's mesh, on the reference domain."""
        points = self._apply(0, mesh.points, mu)
        again = self._apply(1, points, mu)
        miss = np.abs(in_space(again) - in_space(mesh.points)).max(axis=1)
        if miss.max() > _INVERSE * np.ptp(mesh.points, axis=0).max():
            there, back = (
                ", ".join(f"{c:.6g}" for c in x[miss.argmax()]) for x in (mesh.points, again)
            )
            raise InputError(
                f"from_reference is not the inverse of to_reference: together they take the point "
                f"({there}) to ({back})"
            )
        return morphed(mesh, points, "to_reference")

    def back(self, mesh: Mesh, mu: Point) -> Mesh:
        """A mesh of the reference domain, on the physical one."""
        return morphed(mesh, self._apply(1, mesh.points, mu), "from_reference")

    def _apply(self, role: int, points: Floats, mu: Point) -> Floats:
        if not self.functions:
            raise InputError(self.refusal)
        try:
            result = self.functions[role](points.copy(), dict(mu))
        except NirbError:
            raise
        except Exception as error:
            raise InputError(f"{ROLES[role]} failed: {type(error).__name__}: {error}") from error
        x = frozen(result, f"what {ROLES[role]} returned")
        if x.ndim != 2 or len(x) != len(points) or not 1 <= x.shape[1] <= 3:
            raise InputError(f"{ROLES[role]} returned the shape {x.shape}, not {points.shape}")
        if not np.isfinite(x).all():
            raise InputError(f"{ROLES[role]} returned NaN or infinity")
        return x


def morphed(mesh: Mesh, points: Floats, cause: str) -> Mesh:
    from nirb_core.fem.quality import inverted_cells

    if len(inverted := inverted_cells(mesh, points)):
        raise InputError(
            f"{cause} leaves {len(inverted)} of the {mesh.n_cells} cells inverted or flat, such as "
            f"cell {inverted[0]}"
        )
    return with_points(mesh, points)
