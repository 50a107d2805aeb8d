"""The prediction of trained networks: their mean, and how far they disagree."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nirb_core.data.arrays import Floats, State
from nirb_core.data.fitting import Inputs
from nirb_core.method.neighbourhoods.singles import Singles
from nirb_core.method.network import features, patches
from nirb_core.method.network.knots import interpolated
from nirb_core.method.network.perceptron import evaluate

_CHUNK = 1024  # samples whose hidden layers fit the processor's cache


def coarse_values(inputs: Inputs, k: int, names: Sequence[str], widths: Sequence[int]) -> Floats:
    """These fields of coarse run `k` at the fine times, `(times, N, components)`."""
    parts = [np.atleast_3d(inputs.coarse[k][name]) for name in names]
    # A plane vector may come with a zero third component, or without.
    v = np.dstack([u @ np.eye(u.shape[2], c) for u, c in zip(parts, widths, strict=True)])
    return np.asarray(inputs.weights[k] @ v.reshape(len(v), -1)).reshape(-1, *v.shape[1:])


def networks(state: State) -> list[Sequence[Singles]]:
    layers = [state[key] for key in sorted(state) if key.startswith("layer")]
    return list(zip(*layers, strict=True))


def predict(
    state: State, members: Sequence[Sequence[Singles]], run: features.Run, only: int | None = None
) -> tuple[list[Floats], Floats]:
    """Each learnt field's coordinates `(times, L)`, and the spreads `(fields,)`.

    The coordinates are the field's level, its coarse values, and the correction at each fine point.
    The spread is the distance of a member from the mean of the others, relative to the field.
    With `only`, both are those of this member, which has not seen the run.
    """
    (N, knots), decoder = run.values.shape[:2], state["decoder"]
    total = np.zeros((int(state["size"]), knots * decoder.shape[1]), np.float32)
    squares = np.zeros((knots, len(decoder)))
    used = np.flatnonzero(np.diff(state["starts"]))
    for nodes in np.array_split(used, min(len(used) * knots // _CHUNK + 1, len(used))):
        x, means = run.stencils(state, nodes)
        at = nodes.repeat(knots), np.tile(np.arange(knots), len(nodes))
        X = features.inputs(state, x, means, at, run.parameters).T
        y = np.stack([evaluate(layers, X) for layers in members])
        y *= features.amplitudes(x, float(state["floor"])).T
        mean = y.mean(axis=0)
        chosen, y = (mean, y - mean) if only is None else (y[only], y[only, None] - mean)
        squares += np.square(y, out=y).mean(axis=0).reshape(-1, len(nodes), knots).sum(axis=1).T
        series = chosen.T @ decoder.reshape(len(decoder), -1)
        patches.join(state, nodes, series.reshape(len(nodes), total.shape[1], -1).mT, total)
    corrections = total.reshape(len(total), knots, -1)
    coordinates, spreads = [], []
    for own, scale, energy in zip(columns(state), state["scales"], state["energies"], strict=True):
        level, v = state["level"][own], run.values[..., own]
        rows: NDArray[Any] = np.concatenate([v, scale * corrections[..., own]]).swapaxes(0, 1)
        if knots < len(state["fine_steps"]):
            rows = interpolated(state["fine_steps"], state["fine_weights"], rows)
        coordinates.append(np.hstack([np.tile(level, (len(rows), 1)), rows.reshape(len(rows), -1)]))
        size = np.square((v + level) / scale).sum(axis=(0, 2)).max() + 1e-6 * N
        spreads.append(np.sqrt((squares @ energy).max() / size) + 1e-12)
    return coordinates, np.array(spreads)


def columns(state: State) -> list[slice]:
    """Where each learnt field has its components. These fields come first among those read."""
    ends = state["widths"][: len(state["scales"])].cumsum().tolist()
    return [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
