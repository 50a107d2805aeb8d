"""The two grids of a set of runs, and the matrices that work on them."""

import functools
import math

import attrs
from scipy import sparse

from nirb_core.data.arrays import Matrix
from nirb_core.data.errors import InputError
from nirb_core.data.mesh import has_geometry
from nirb_core.data.products import InnerProducts
from nirb_core.data.times import same_times
from nirb_core.data.trajectory import Location, Trajectory
from nirb_core.fem.products import field_products
from nirb_core.fem.transfer import transfer
from nirb_core.model.data import Grids
from nirb_core.model.fields import FieldLayout
from nirb_core.running.runs import Runs
from nirb_core.training.transfers import Transfer, matrix_for

_ANY_KIND = 'For a cheap model of another kind, set transfer="none".'


@attrs.frozen(eq=False)
class Operators:
    """The fine inner products of a field, and the matrix that brings its coarse values over."""

    products: InnerProducts
    transfer: Matrix


def grids_of(fine: Runs, coarse: Runs | None, transfer: Transfer = None) -> Grids:
    """Check that the two levels have the same fields, unless nothing is to be transferred."""
    if coarse is None:
        return Grids(fine.mesh, None, fine.times(0), None, _layouts(fine))
    alike = all(same_times(coarse.times(0), t) for t in coarse.all_times())
    usual = coarse.times(0) if alike else None
    grids = Grids(fine.mesh, coarse.mesh, fine.times(0), usual, _layouts(fine))
    if transfer is None and not (has_geometry(fine.mesh) and has_geometry(coarse.mesh)):
        transfer = "none"
    if isinstance(transfer, str):
        return attrs.evolve(grids, cheap_layouts=_layouts(coarse))
    layouts = []
    for layout in grids.layouts:
        if (name := layout.name) not in coarse.shapes:
            raise InputError(
                f"the fine solver returns the field {name!r}, but the coarse one only "
                f"{', '.join(map(repr, coarse.shapes))}. Both must use the same names; "
                f"for result files, the key `fields` chooses and renames them. {_ANY_KIND}"
            )
        if layout.complex != (name in coarse.complex_fields):
            raise InputError(f"the field {name!r} is complex at one level only: make both complex")
        location, shape = coarse.shapes[name]
        layouts.append(attrs.evolve(layout, coarse_location=location, coarse_shape=shape))
        counts = layouts[-1].components, math.prod(layouts[-1].coarse_shape[1:])
        # One program may store a plane vector with a zero third component, and another not.
        if counts[0] != counts[1] and set(counts) != {2, 3}:
            raise InputError(
                f"the field {name!r} has {counts[0]} component(s) in the fine runs, "
                f"but {counts[1]} in the coarse ones"
            )
    matrices = {f.name: matrix_for(transfer, f) for f in layouts} if transfer else {}
    if matrices and not (fine.one_mesh and coarse.one_mesh):
        raise InputError("a transfer matrix needs one mesh for all the runs of each level")
    return attrs.evolve(grids, layouts=tuple(layouts), transfer=matrices)


def _layouts(runs: Runs) -> tuple[FieldLayout, ...]:
    return tuple(
        FieldLayout(name, *shape, complex=name in runs.complex_fields)
        for name, shape in runs.shapes.items()
    )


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
            f"the coarse mesh (source) does not fit the fine one (target): {error}\n{_ANY_KIND}"
        ) from error


def operators_of(grids: Grids) -> list[Operators]:
    """Those of each field. They are as large as the fine mesh, so no model keeps them."""

    by_meshes = functools.cache(functools.partial(coarse_to_fine, grids))
    built: dict[FieldLayout, Operators] = {}

    def build(f: FieldLayout) -> Operators:
        # On meshes, fields of one kind share their matrices.
        key = f if grids.transfer or not has_geometry(grids.mesh) else attrs.evolve(f, name="")
        if key not in built:
            matrix = None
            if grids.transferred:
                P = (
                    grids.transfer[f.name]
                    if grids.transfer
                    else by_meshes(f.coarse_location, f.location)
                )
                components = sparse.eye_array(f.components, math.prod(f.coarse_shape[1:]))
                matrix = sparse.kron(P, components, format="csr")
            built[key] = Operators(field_products(grids.mesh, f.name, f.location, f.shape), matrix)
        return built[key]

    return list(map(build, grids.layouts))
