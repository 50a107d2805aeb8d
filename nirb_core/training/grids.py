"""The two grids of a set of runs, and the matrices that work on them."""

import functools
import math

import attrs
from scipy import sparse

from nirb_core.data.arrays import Matrix
from nirb_core.data.errors import InputError
from nirb_core.data.products import InnerProducts
from nirb_core.data.times import same_times
from nirb_core.data.trajectory import Location, Trajectory
from nirb_core.fem.products import inner_products
from nirb_core.fem.transfer import transfer
from nirb_core.model.data import Grids
from nirb_core.model.fields import FieldLayout
from nirb_core.running.runs import Runs


@attrs.frozen(eq=False)
class Operators:
    """The fine inner products of a field, and the matrix that brings its coarse values over."""

    products: InnerProducts
    transfer: Matrix


def grids_of(fine: Runs, coarse: Runs | None) -> Grids:
    """Check that the two levels have the same fields."""
    if coarse is None:
        alone = tuple(FieldLayout(name, *shape) for name, shape in fine.shapes.items())
        return Grids(fine.mesh, None, fine.times(0), None, alone)
    layouts = []
    for name, (location, shape) in fine.shapes.items():
        if name not in coarse.shapes:
            raise InputError(
                f"the fine solver returns the field {name!r}, but the coarse one only "
                f"{', '.join(map(repr, coarse.shapes))}. Both must use the same names; "
                "for result files, the key `fields` chooses and renames them"
            )
        layouts.append(FieldLayout(name, location, shape, *coarse.shapes[name]))
        counts = layouts[-1].components, math.prod(layouts[-1].coarse_shape[1:])
        # One program may store a plane vector with a zero third component, and another not.
        if counts[0] != counts[1] and set(counts) != {2, 3}:
            raise InputError(
                f"the field {name!r} has {counts[0]} component(s) in the fine runs, "
                f"but {counts[1]} in the coarse ones"
            )
    alike = all(same_times(coarse.times(0), t) for t in coarse.all_times())
    usual = coarse.times(0) if alike else None
    return Grids(fine.mesh, coarse.mesh, fine.times(0), usual, tuple(layouts))


def with_extras(grids: Grids, run: Trajectory) -> Grids:
    """The grids, with the steps and the regions in which a fine run's fields exist."""
    return attrs.evolve(grids, extras={"steps": dict(run.steps), "support": dict(run.support)})


def coarse_to_fine(grids: Grids, source: Location, target: Location) -> Matrix:
    """The matrix that brings a scalar field from the coarse mesh to the fine one."""
    assert grids.coarse_mesh is not None
    try:
        return transfer(grids.coarse_mesh, source, grids.mesh, target)
    except InputError as error:
        raise InputError(
            f"the coarse mesh (source) does not fit the fine one (target): {error}"
        ) from error


def operators_of(grids: Grids) -> list[Operators]:
    """Those of each field. They are as large as the fine mesh, so no model keeps them."""

    @functools.cache
    def build(source: Location, target: Location, ours: int, theirs: int) -> Operators:
        matrix = None
        if grids.coarse_mesh is not None:
            scalar = coarse_to_fine(grids, source, target)
            matrix = sparse.kron(scalar, sparse.eye_array(ours, theirs), format="csr")
        return Operators(inner_products(grids.mesh, target, ours), matrix)

    return [
        build(f.coarse_location, f.location, f.components, math.prod(f.coarse_shape[1:]))
        for f in grids.layouts
    ]
