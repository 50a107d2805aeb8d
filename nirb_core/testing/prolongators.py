"""The invariants of a prolongator."""

from collections.abc import Mapping

import attrs
import numpy as np
from hypothesis import strategies as st
from scipy import sparse

from nirb_core.data.arrays import Floats, seal
from nirb_core.data.mesh import Mesh
from nirb_core.data.prolongation import FieldRuns, Prolongation
from nirb_core.data.trajectory import Location
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.fem.products import inner_products
from nirb_core.protocols.components import Prolongator
from nirb_core.testing.invariants import (
    STATELESS,
    ConformanceError,
    call,
    component,
    fresh,
    gap,
    require,
    require_finite,
    require_same,
    stored,
)
from nirb_core.testing.search import search
from nirb_core.testing.strategies import RANDOM, UNITS, meshes, time_grids

_CELLS = (["line"], ["triangle", "quad"], ["tetra", "hexahedron"])
_LOCATIONS: st.SearchStrategy[Location] = st.sampled_from(["point", "cell"])
_SHAPES = "returns the shapes of its protocol"


def check_prolongator(prolongator: Prolongator, *, examples: int = 12) -> None:
    """Raise ConformanceError unless `prolongator` keeps its protocol. No gain is demanded.

    It is tried on `examples` (12) seeded cases, in 1 to 3 dimensions, on point and cell data.
    """
    cases = st.fixed_dictionaries({"training": _field_runs()})
    search(component("method", prolongator), _verify, cases, examples)


@st.composite
def _field_runs(draw: st.DrawFn) -> FieldRuns:
    """Travelling waves, sampled on two unrelated meshes of one domain."""
    cells, location = draw(st.sampled_from(_CELLS)), draw(_LOCATIONS)
    coarse_mesh, mesh = sorted((draw(meshes(cells)) for _ in range(2)), key=lambda m: m.n_cells)
    times, random, unit = draw(time_grids(max_size=5)), draw(RANDOM), draw(UNITS)
    runs, components, others = (draw(st.integers(*span)) for span in [(1, 6), (1, 2), (0, 1)])
    parameters = seal(random.uniform(-1, 2, (runs, draw(st.integers(1, 2)))))
    numbers = random.uniform(1, 3, (mesh.dim, components + others))

    def waves(on: Mesh) -> Floats:
        x = on.points if location == "point" else volumes_and_centroids(on)[1]
        phases = parameters.sum(axis=1)[:, None] + (times - times[0]) / (np.ptp(times) or 1)
        return np.asarray(unit * np.sin(x @ numbers - phases[:, :, None, None]))

    return FieldRuns(
        mesh=mesh,
        location=location,
        times=times,
        fine=tuple(seal(waves(mesh)[..., :components].copy())),
        components=components,
        products=inner_products(mesh, location),
        coarse_mesh=coarse_mesh,
        coarse_location=location,
        coarse_times=times,
        coarse=seal(0.9 * waves(coarse_mesh)),
        parameters=parameters,
    )


def _verify(original: Prolongator, training: FieldRuns) -> None:
    coarse, mu = (
        seal(0.8 * each[0] + 0.3 * each[-1]) for each in (training.coarse, training.parameters)
    )

    def field(by: Prolongator, fit: Prolongation, state: Mapping[str, Floats]) -> Floats:
        result, shape = call(by.apply, state, coarse, mu), fit.held_out.shape[1:]
        detail = f"apply() returned {np.shape(result)}, not {shape}"
        require(np.shape(result) == shape, _SHAPES, detail)
        require_finite(result, "the result of apply()")
        return np.asarray(result @ fit.functions)

    prolongator = fresh(original)
    fit = _fit(prolongator, training)
    state = stored(fit.state)
    result = field(prolongator, fit, state)

    again = _fit(prolongator, training)
    difference = gap(result, field(prolongator, again, stored(again.state)))
    require_same(difference, "is repeatable", "the results of two equal fits")
    try:
        loaded = field(fresh(original), fit, state)
    except ConformanceError as error:
        detail = f"on a new object, as in a loaded model, {error.detail}"
        raise ConformanceError(STATELESS, f"{detail}; return all from fit()") from error
    require_same(gap(result, loaded), STATELESS, "the results of the fitted and a new object")

    # Noise in one fine run cannot be foreseen. Only settings and functions may be shared with it.
    noise = np.random.default_rng(0).standard_normal(training.fine[0].shape)
    noise *= np.abs(training.fine[0]).max()
    odd = _fit(prolongator, attrs.evolve(training, fine=(seal(noise), *training.fine[1:])))
    later = field(prolongator, fit, stored(fit.state))
    require_same(gap(result, later), STATELESS, "the results before and after another fit")
    if len(training.fine) > 1 and noise.size >= 20:
        miss = np.linalg.norm(odd.held_out[0] @ odd.functions - noise.reshape(len(noise), -1))
        require(
            miss > 0.3 * np.linalg.norm(noise),
            "leaves each run out",
            "held_out foretells a fine run of pure noise, so it has seen that run",
        )


def _fit(prolongator: Prolongator, training: FieldRuns) -> Prolongation:
    fit = call(prolongator.fit, training)
    require(isinstance(fit, Prolongation), _SHAPES, f"fit() returned {type(fit).__name__}")
    functions, held_out = sparse.csr_array(fit.functions), np.array(fit.held_out)
    count = functions.shape[0]
    expected = (count, training.fine[0][0].size), (len(training.fine), len(training.times), count)
    require(
        (functions.shape, held_out.shape) == expected,
        _SHAPES,
        f"functions and held_out are {functions.shape} and {held_out.shape}, not {expected}",
    )
    require_finite(functions.data, "the functions")
    require_finite(held_out, "held_out")
    return Prolongation(functions, fit.state, held_out)
