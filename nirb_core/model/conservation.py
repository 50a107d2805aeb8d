"""The integral of a conserved field. It is predicted as an output is, by the best of its routes."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.mesh import Mesh
from nirb_core.data.trajectory import Location
from nirb_core.model.fields import FineSpace
from nirb_core.outputs.learning import Route, Table, fit_routes, predicted, unit_rows

if TYPE_CHECKING:
    from nirb_core.model.predictor import CoarseRun, Predictor
    from nirb_core.model.solution import Solution

# For each field, and each of its components, the routes by name: the best first.
Integrals: TypeAlias = Mapping[str, Sequence[Mapping[str, Route]]]


def volumes(space: FineSpace, name: str) -> Floats:
    """The weights `(n,)` of a field's values in its integral."""
    return _volumes(space.mesh, space.reference.field(name).layout.location) * support(space, name)


def support(space: FineSpace, name: str) -> Floats:
    """`(n,)`: 0 for the cells outside the region in which a field exists, and else 1."""
    layout, region = space.reference.field(name).layout, space.extras.get("support", {}).get(name)
    cells = space.mesh.regions[region].cells if region and layout.location == "cell" else None
    if cells is None:
        return np.ones(layout.shape[0])
    return np.isin(np.arange(layout.shape[0]), cells).astype(float)


@functools.lru_cache(maxsize=4)
def _volumes(mesh: Mesh, location: Location) -> Floats:
    from nirb_core.fem.products import inner_products

    return np.asarray(inner_products(mesh, location).mass.sum(axis=0))


def guides(
    predictor: "Predictor", solution: "Solution", run: "CoarseRun | None", name: str
) -> dict[str, Floats]:
    """The integrals `(times, components)` of the field as the methods give it, and of the `run`."""
    field = solution.space.field(name)
    found = {"field": solution.coordinates[name] @ field.integrals}
    if run and predictor.data.grids.by_meshes:
        coarse = _volumes(run.run.mesh, run.run.fields[name]) @ np.atleast_3d(run.run[name])
        found["coarse"] = run.weights @ coarse @ np.eye(coarse.shape[1], field.layout.components)
    return found


def constrained(
    predictor: "Predictor", solution: "Solution", run: "CoarseRun | None"
) -> "Solution":
    """The `solution` with the model's constraints, and the integrals that they prescribe."""
    data, goals = predictor.data, {}
    for name, components in data.integrals.items():
        X, own = unit_rows(predictor.space, [solution.mu]), guides(predictor, solution, run, name)
        goals[name] = own["field"].copy()
        for c, routes in enumerate(components):
            rows = {route: guide[None, :, c] for route, guide in own.items()}
            if (interval := predicted(routes, X, rows.get, np.inf)) is not None:
                goals[name][:, c] = interval.value[0]
    return attrs.evolve(solution, constraints=data.constraints, goals=goals)


def left_out_goals(integrals: Integrals, k: int) -> dict[str, Floats]:
    """The integrals of training run `k`, as the other runs predict them."""
    return {
        name: np.column_stack([next(iter(routes.values())).held_out[k] for routes in components])
        for name, components in integrals.items()
    }


def taught_integrals(teacher: "Predictor", solutions: Sequence["Solution"]) -> Integrals:
    """The routes of a model without a solver, from its teacher's `solutions`."""
    X, taught = unit_rows(teacher.space, [solution.mu for solution in solutions]), {}
    for name in teacher.data.integrals:
        goals = np.stack([solution.goals[name].T for solution in solutions], axis=1)
        taught[name] = [fit_routes(Table(X, each, {})) for each in goals]
    return taught
