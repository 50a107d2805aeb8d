"""The invariants of a method, and of a prolongator."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from hypothesis import strategies as st
from scipy import sparse

from nirb_core.data.arrays import Floats, Matrix, seal
from nirb_core.data.errors import NirbError
from nirb_core.data.fitting import FineField, Fit, Inputs, Projection, TrainingRuns
from nirb_core.data.mesh import Mesh
from nirb_core.data.products import InnerProducts
from nirb_core.data.signal import Signal
from nirb_core.data.trajectory import Location, Trajectory
from nirb_core.data.vectors import Vectors
from nirb_core.fem.finite_volumes import volumes_and_centroids
from nirb_core.fem.products import field_products, inner_products
from nirb_core.fem.transfer import transfer
from nirb_core.method.bases.pod import POD
from nirb_core.method.bases.projection import project
from nirb_core.method.fits import NotFinite, checked_fit
from nirb_core.method.mixture import prepared
from nirb_core.method.prolongators import Prolonged
from nirb_core.protocols.components import Method, Prolongator
from nirb_core.testing.invariants import (
    STATELESS,
    ConformanceError,
    attempt,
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


def check_method(method: Method | Prolongator, *, examples: int = 12) -> None:
    """Raise ConformanceError unless `method` keeps its protocol. No gain is demanded.

    It is tried on `examples` (12) seeded cases, in 1 to 3 dimensions, on point and cell data.
    Unless it needs them, some cases have no mesh, and some no transfer. Two components stand for
    complex values, as they do in training.
    """
    checked = component("method", method)
    needs = getattr(_as_method(checked.value), "needs", ())
    cases = st.fixed_dictionaries({"runs": _runs(needs)})
    search(checked, _verify, cases, examples)


def check_prolongator(prolongator: Prolongator, *, examples: int = 12) -> None:
    """`check_method` for a `prolongator`, on `examples` (12) cases."""
    check_method(prolongator, examples=examples)


@attrs.frozen(eq=False, repr=False)
class _Runs:
    """The `fine` runs of the field "u", `(runs, times, n, components)`, and what goes with them."""

    mesh: Mesh
    location: Location
    fine: Floats
    inputs: Inputs
    products: InnerProducts
    transfer: Matrix

    @property
    def parameters(self) -> Floats:
        return self.inputs.parameters

    def training(self, kept: Sequence[int]) -> TrainingRuns:
        inputs, c, at = self.inputs.take(kept), self.fine.shape[3], self.location

        @functools.cache
        def projection() -> Projection:
            return project(field, POD().build(field.runs, field.products), len(inputs.times))

        field = FineField(
            location=at,
            components=c,
            runs=tuple(seal(self.fine[k].reshape(len(inputs.times), -1).copy()) for k in kept),
            products=self.products,
            transfer=self.transfer,
            related=True,
            uniform=False,
            projection=projection,
        )
        bounds = np.sort(self.inputs.parameters, axis=0)[[0, -1]]
        return TrainingRuns(
            mesh=self.mesh, inputs=inputs, fields={"u": field}, wanted=["u"], bounds=bounds
        )

    def __repr__(self) -> str:
        return f"{len(self.fine)} runs of {self.location} data on {self.mesh!r}"


@st.composite
def _runs(draw: st.DrawFn, needs: Collection[str]) -> _Runs:
    """Travelling waves that differ little, sampled on two unrelated meshes of one domain."""
    loads = "loads" in needs
    cells, location = draw(st.sampled_from(_CELLS)), draw(_LOCATIONS)
    coarse_mesh, mesh = sorted((draw(meshes(cells)) for _ in range(2)), key=lambda m: m.n_cells)
    times, random, unit = draw(time_grids(max_size=5)), draw(RANDOM), draw(UNITS)
    times = np.linspace(0, 1, 12) if loads else times
    runs, components = draw(st.sampled_from([4, 1, 2, 3, 5, 6])), draw(st.integers(1, 2))
    parameters = seal(random.uniform(-1, 2, (runs, draw(st.integers(1, 2)))))
    numbers = random.uniform(1, 3, (mesh.dim, components))
    heights = 1 + 0.02 * loads * random.uniform(size=(runs, len(times)))

    def waves(on: Mesh) -> Floats:
        x = on.points if location == "point" else volumes_and_centroids(on)[1]
        phases = 0.02 * parameters.sum(axis=1)[:, None] + (times - times[0]) / (np.ptp(times) or 1)
        shape = np.sin(x @ numbers - phases[:, :, None, None])
        return np.asarray(unit * heights[:, :, None, None] * shape)

    fine, coarse, P = waves(mesh), 0.9 * waves(coarse_mesh), None
    if "transfer" in needs or "mesh" in needs or draw(st.booleans()):
        scalar = transfer(coarse_mesh, location, mesh, location)
        P = sparse.kron(scalar, sparse.eye_array(components), format="csr")
    if "mesh" not in needs and draw(st.booleans()):
        mesh, coarse_mesh = (Vectors(inner_products(m, location).mass) for m in (mesh, coarse_mesh))
        location = "point"
    data = ({f"{location}_data": {"u": u}} for u in coarse)
    inputs = Inputs(
        fields=["u"],
        parameters=parameters,
        times=times,
        coarse=[Trajectory(coarse_mesh, times, **each) for each in data],  # type: ignore[arg-type]
        weights=[sparse.eye_array(len(times), format="csr")] * runs,
        loads=[{"load": Signal(times, row)} for row in heights] if loads else (),
    )
    products = field_products(mesh, "u", location, fine.shape[2:])
    return _Runs(mesh, location, fine, inputs, products, P)


def _verify(original: Any, runs: _Runs) -> None:
    every, first = range(len(runs.fine)), runs.inputs.take([0])
    method = fresh(original)
    if (fit := _fit(method, runs.training(every))) is None:
        return  # a method may leave a field to the others
    result = _predict(method, fit, first)

    def again(by: Any, other: Fit | None) -> float:
        return gap(result, _predict(by, other, first)) if other else np.inf

    repeated = again(method, _fit(method, runs.training(every)))
    require_same(repeated, "is repeatable", "the results of two equal fits")
    try:
        loaded = again(fresh(original), fit)
    except ConformanceError as error:
        detail = f"on a new object, as in a loaded model, {error.detail}"
        raise ConformanceError(STATELESS, f"{detail}; return all from fit()") from error
    require_same(loaded, STATELESS, "the results of the fitted and a new object")

    # Noise in one fine run cannot be foreseen. Only settings and functions may be shared with it.
    u, noisy = runs.fine[0].reshape(result.shape), runs.fine.copy()
    noisy[0] = np.abs(u).max() * np.random.default_rng(0).standard_normal(noisy[0].shape)
    odd = _fit(method, attrs.evolve(runs, fine=noisy).training(every))
    require_same(again(method, fit), STATELESS, "the results before and after another fit")
    if odd and len(every) > 1 and u.size >= 20:
        miss = np.linalg.norm(_held_out(odd) - noisy[0].reshape(u.shape))
        detail = "held_out foretells a fine run of pure noise, so it has seen that run"
        require(miss > 0.3 * np.linalg.norm(noisy[0]), "leaves each run out", detail)

    if len(every) > 3 and (without := _fit(method, runs.training(every[1:]))):
        # Settings that were chosen with the run in view may lower its error a few times.
        allowed = 5 * np.linalg.norm(_held_out(fit) - u) + 0.5 * np.linalg.norm(u)
        require(
            np.linalg.norm(_predict(method, without, first) - u) <= allowed,
            "predicts what held_out says",
            "a fit without a run predicts it far worse than held_out does",
        )


def _fit(given: Any, training: TrainingRuns) -> Fit | None:
    """With the functions and the held-out coordinates of "u" as matrices."""
    try:
        fit = call(_as_method(given).fit, training)
        nested = {key: s for key, s in getattr(fit, "state", {}).items() if isinstance(s, Mapping)}
        for state in nested.values() or [getattr(fit, "state", {})]:
            stored(state)
        fit = checked_fit(fit, training, given)
    except NirbError as error:
        invariant = "returns finite values" if isinstance(error, NotFinite) else _SHAPES
        raise ConformanceError(invariant, str(error)) from error
    if "u" not in fit.functions:
        return None
    own = fit.functions["u"] is None
    return attrs.evolve(fit, functions={"u": training.fields["u"].basis().modes}) if own else fit


def _held_out(fit: Fit) -> Floats:
    return np.asarray(fit.held_out["u"][0] @ fit.functions["u"])


def _predict(given: Any, fit: Fit, inputs: Inputs) -> Floats:
    method = _as_method(given)
    state = attempt(prepared, method, fit.state)

    def predict(_stored: object, inputs: Inputs) -> Any:
        return method.predict(state, inputs)  # what `prepare` made may hold a cache

    earlier = fresh(call(predict, fit.state, inputs))
    result = call(predict, fit.state, inputs)
    pair = isinstance(result, tuple) and len(result) == 2
    require(pair and all(isinstance(each, Mapping) for each in result), _SHAPES, _PAIR)
    alpha, spread = (each.get("u") for each in result)
    shape = 1, *fit.held_out["u"].shape[1:]
    require(np.shape(alpha) == shape, _SHAPES, f"it predicted {np.shape(alpha)}, not {shape}")
    require_finite(alpha, "the predicted coordinates")
    require_same(gap(earlier[0]["u"], alpha), "is repeatable", "two predictions from one state")
    both = (spread is None) == ("u" not in fit.spread)
    require(both, _SHAPES, "fit() and predict() must both give a spread, or neither")
    if spread is not None:
        detail = f"the spread of one run has the shape {np.shape(spread)}, not (1,) or (1, 2)"
        require(np.shape(spread) in ((1,), (1, 2)), _SHAPES, detail)
        require_finite(spread, "the spread")
    return np.asarray(alpha[0] @ fit.functions["u"])


_PAIR = "predict() must return two mappings by field: the coordinates and the spreads"


def _as_method(given: Any) -> Any:
    return given if hasattr(given, "predict") else Prolonged(_Checked(given))


@attrs.frozen(repr=False)
class _Checked:
    """A prolongator whose faults are reported as those of its own two calls."""

    prolongator: Prolongator

    def fit(self, training: Any, /) -> Any:
        fit = call(self.prolongator.fit, training)
        require(hasattr(fit, "held_out"), _SHAPES, f"fit() returned {type(fit).__name__}")
        stored(fit.state)
        return fit

    def apply(self, *arguments: Any) -> Any:
        return call(self.prolongator.apply, *arguments)
