"""The fine run as a convolution of the coarse run and the loads with fitted kernels.

The paper's rectification has a matrix for each step, so it ends where the training runs end. Here
one map serves all steps, and every step of every run is a sample of it.
"""

from collections.abc import Mapping

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Matrix, State
from nirb_core.data.fitting import FineField, Fit, Inputs, TrainingRuns
from nirb_core.data.products import InnerProducts
from nirb_core.method.bases.pod import POD
from nirb_core.method.blocks import squared_norms
from nirb_core.method.dynamics.filter_bank import fit_readout
from nirb_core.method.dynamics.predictions import Decoder, fitted, part
from nirb_core.method.dynamics.samples import Samples, enough
from nirb_core.method.dynamics.steps import interpolated

_MODES = 32  # of the coarse runs: the most that a readout takes
# A linear readout and a rich one. From the first alone, the search misses a strong nonlinearity.
_STARTS = (
    {"degree": 1, "filters": 2, "products": 0, "drivers": 16},
    {"degree": 1, "filters": 2, "products": 4, "drivers": 16},
)


@attrs.frozen
class Convolution:
    """Corrects a coarse run of any length. It is stable because the coarse solver is."""

    needs = frozenset({"coarse", "loads"})

    def fit(self, training: TrainingRuns, /) -> Fit:
        """Choose the filters and fit their readout, leaving out whole runs."""
        if not enough(training.inputs):
            return Fit({}, {}, {})
        samples, inputs = Samples.of(training), training.inputs
        state = _coarse_basis(training)
        drivers = _drivers(state, inputs, samples.times)
        # The modes of all coarse fields together, the strongest first.
        rows = drivers.reshape(-1, drivers.shape[2])
        rotation = np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, :_MODES]
        state |= {f"dual.{name}": W @ rotation for name, W in part(state, "dual").items()}
        # Cross-validation flatters the slowest filters, since it sees no long run. It wrongs the
        # terms in the parameters, since a run at the end of a range is extrapolated when left out.
        narrower: dict[str, tuple[int, ...]] = {"filters": (0, 1, 2, 4)}
        if 0 < samples.parameters.shape[1] <= len(inputs) / 8:
            narrower["degree"] = (1, 2, 3)
        readout = fit_readout(samples, drivers @ rotation, _STARTS, narrower)
        return fitted(training, samples, readout, state)

    def prepare(self, state: State) -> tuple[State, Decoder]:
        """The state, with its readout assembled."""
        return state, Decoder.of(state)

    def predict(
        self, prepared: tuple[State, Decoder], inputs: Inputs, /
    ) -> tuple[Mapping[str, Floats], Mapping[str, Floats]]:
        """The coordinates and their spread, for as long as `inputs.times` lasts."""
        state, decoder = prepared
        times, parameters, loads = decoder.units.sample(inputs)
        return decoder.predict(inputs, parameters, _drivers(state, inputs, times), loads)


def _drivers(state: State, inputs: Inputs, times: Floats) -> Floats:
    """The coarse runs' coordinates `(runs, times, modes)`."""
    runs = [
        weights
        @ sum(
            (run[name].reshape(len(run.times), -1) - state[f"centre.{name}"]) @ dual
            for name, dual in part(state, "dual").items()
        )
        for run, weights in zip(inputs.coarse, inputs.weights, strict=True)
    ]
    return interpolated(np.array(runs), inputs.times, times)


def _coarse_basis(training: TrainingRuns) -> dict[str, Floats]:
    """For each coarse field, its first state and the matrix that gives its POD coordinates."""
    coarse, fine = training.inputs.coarse, training.fields
    related = [name for name in coarse[0].fields if name in fine and fine[name].related]
    state, duals = {}, {}
    for name in related or coarse[0].fields:
        centre = state[f"centre.{name}"] = coarse[0][name][0].reshape(-1).copy()
        runs = [run[name].reshape(len(run.times), -1) - centre for run in coarse]
        A = _product(runs, fine.get(name))
        modes = POD(max_modes=_MODES, tolerance=1e-6, rotate=False).build(runs, InnerProducts(A, A))
        size = np.sqrt(max(squared_norms(run, A).max() for run in runs))
        duals[name] = A @ modes.modes.T / (size or 1)
    start, total = 0, max(1, sum(dual.shape[1] for dual in duals.values()))
    for name, dual in duals.items():
        end = start + dual.shape[1]
        state[f"dual.{name}"], start = np.pad(dual, [(0, 0), (start, total - end)]), end
    return state


def _product(runs: list[Floats], field: FineField | None) -> Matrix:
    """L² and H¹ with equal weight, through the fine mesh; or else the Euclidean product."""
    from scipy.sparse import eye_array

    identity = eye_array(runs[0].shape[1], format="csr")
    if field is None or field.transfer is None:
        return identity
    P, products = field.transfer, field.products
    M, K = P.T @ products.mass @ P, P.T @ products.stiffness @ P
    l2, h1 = (max(squared_norms(run, A).max() for run in runs) for A in (M, K))
    # The identity covers the coarse values that no fine value depends on.
    A = M + 1e-6 * M.diagonal().mean() * identity
    return A + l2 / h1 * K if h1 > 1e-10 * l2 * K.diagonal().max() / M.diagonal().max() else A
