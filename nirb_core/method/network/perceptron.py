"""A multilayer perceptron of gated linear units, and its training. A sample is a column."""

from collections.abc import Sequence

import numpy as np

from nirb_core.data.arrays import Indices
from nirb_core.method.neighbourhoods.singles import Singles
from nirb_core.method.network.soap import Soap

# For the same work, 64 or 96 units, half the batch, or twice the rate each err within 15% of these.
WIDTH, _DEPTH, BATCH = 80, 3, 384
_RATE, _WARM_UP, _DECAY = 1.5e-2, 30, 0.1


def evaluate(layers: Sequence[Singles], x: Singles, tape: list[Singles] | None = None) -> Singles:
    """The outputs for the inputs `x`. Each layer's last column is its bias.

    A hidden layer gives a (1 + tanh b), for two affine maps a and b of its input. After the
    first, it adds that to its input.
    """
    for i, W in enumerate(layers[:-1]):
        z = W[:, :-1] @ x
        z += W[:, -1:]
        value, gate = z[: len(z) // 2], z[len(z) // 2 :]
        np.tanh(gate, out=gate)
        gate += 1
        if tape is not None:
            tape += [x, value, gate]
        x = x + value * gate if i else value * gate
    if tape is not None:
        tape.append(x)
    return np.asarray(layers[-1][:, :-1] @ x + layers[-1][:, -1:])


def gradients(layers: Sequence[Singles], x: Singles, y: Singles) -> list[Singles]:
    """Of the sum of √(1 + |output − y|²) over the samples, by back-propagation.

    That pseudo-Huber loss keeps a few samples that cannot be learnt from spoiling the others.
    """
    tape: list[Singles] = []
    dz = evaluate(layers, x, tape) - y
    dz /= np.sqrt(np.einsum("ij,ij->j", dz, dz) + 1)
    ones = np.ones(x.shape[1], np.float32)
    found = [np.column_stack([dz @ tape.pop().T, dz @ ones])]
    dx = np.zeros((1, 1), np.float32)
    for W in layers[:0:-1]:
        gate, value, x = tape.pop(), tape.pop(), tape.pop()
        dx = W[:, :-1].T @ dz + dx
        dz = np.empty((2 * len(dx), len(ones)), np.float32)
        np.multiply(dx, gate, out=dz[: len(dx)])
        value *= 2 - gate
        np.multiply(dz[: len(dx)], value, out=dz[len(dx) :])
        found.append(np.column_stack([dz @ x.T, dz @ ones]))
    return found[::-1]


def train(X: Singles, Y: Singles, rows: Indices, steps: int, seed: int) -> list[Singles]:
    """Fit these `rows` of `Y` `(samples, outputs)` to those of `X` `(samples, inputs)`."""
    rng = np.random.default_rng(seed)
    layers = [
        np.pad(rng.standard_normal((2 * WIDTH, n), np.float32) * (0.7 / n**0.5), [(0, 0), (0, 1)])
        for n in (X.shape[1], *[WIDTH] * (_DEPTH - 1))
    ]
    layers.append(np.zeros((Y.shape[1], WIDTH + 1), np.float32))
    optimisers = [Soap(*W.shape) for W in layers]
    for step in range(steps):
        batch = rows[rng.integers(len(rows), size=BATCH)]
        rate = _RATE * min((step + 1) / _WARM_UP, 1) * (1 - step / steps)
        found = gradients(layers, X.take(batch, 0).T, Y.take(batch, 0).T)
        for W, optimiser, gradient in zip(layers, optimisers, found, strict=True):
            W *= 1 - rate * _DECAY
            W -= rate * optimiser.direction(gradient)
    return layers
