"""What the network reads about a coarse node: the run around it, its place, time and parameters.

There are N coarse nodes. The stencil is divided by its amplitude, and the network's output is
multiplied by it. So a weak front teaches about a strong one, and a flat region gets no noise.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, State
from nirb_core.method.neighbourhoods.singles import Singles
from nirb_core.method.network.knots import interpolated

_COMPONENTS = 64  # of a stencil. Half as many err 15% more
_WHITENING = 0.2  # 0.5 would whiten fully, and let the network learn noise


@attrs.frozen(eq=False, repr=False)
class Run:
    """A coarse run at the knots.

    Attributes:
        values: `(N, knots, components)`, of all the fields that are read, less their levels.
        channels: `(N, knots, any)`, of order one: now, a coarse step before and after, and then
            the mean over the node's stencil, which shows a neighbourhood twice as wide.
        parameters: `(d,)`, of order one.
    """

    values: Floats
    channels: Singles
    parameters: Floats

    @classmethod
    def of(cls, state: State, values: Floats, parameters: Floats) -> "Run":
        """From `values` `(times, N, components)` at the fine times."""
        values = (values - state["level"]) * state["used"][:, None]
        v = (values @ state["mixing"]).astype(np.float32)
        lags = interpolated(state["lag_steps"], state["lag_weights"], v).swapaxes(1, 2)
        now, members = np.ascontiguousarray(lags[0]), state["members"]
        wide = sum(now[column] for column in members.T) / members.shape[1]
        z = (warped(parameters, state["floors"]) - state["middle"]) * state["stretch"]
        channels = np.concatenate([*lags, wide], axis=2, dtype=np.float32)
        return cls(values[state["knots"]].swapaxes(0, 1), channels, z.clip(-3, 3))

    def stencils(self, state: State, nodes: Indices) -> tuple[Singles, Singles]:
        """The channels on a small grid about each node, less their present means; and those means.

        Each is `(nodes × knots, any)`.
        """
        near, c = self.channels[state["members"][nodes]], state["mixing"].shape[1]
        x = near.reshape(*near.shape[:2], -1).mT @ state["samples"][nodes].mT
        x = x.reshape(len(nodes) * near.shape[2], -1, c, x.shape[2])
        means = x[:, 0].mean(axis=2)
        x -= means[:, None, :, None]
        return x.reshape(len(x), -1), means


def warped(parameters: Floats, floors: Floats) -> Floats:
    """The logarithm of those with a positive floor."""
    return np.where(floors > 0, np.log(np.maximum(parameters, floors).clip(1e-300)), parameters)


def amplitudes(stencils: Singles, floor: float) -> Singles:
    """The root mean square `(samples, 1)` of each, and at least `floor`."""
    return np.asarray(
        np.sqrt(np.vecdot(stencils, stencils)[:, None] / stencils.shape[1] + floor**2)
    )


def whitening(stencils: Singles) -> Singles:
    """The map to principal components, scaled so that the faint ones count too."""
    squares, axes = np.linalg.eigh(stencils.T.astype(float) @ stencils / len(stencils))
    squares, axes = squares[::-1][:_COMPONENTS], axes[:, ::-1][:, :_COMPONENTS]
    top = squares[0] or 1.0
    sizes = np.maximum(squares / top, 1e-7) ** _WHITENING * top**0.5
    return np.asarray(2 * axes / sizes, np.float32)


def inputs(
    state: State, stencils: Singles, means: Singles, at: Sequence[Indices], parameters: Floats
) -> Singles:
    """`(samples, inputs)`, for the samples `at` these nodes and knots."""
    a = amplitudes(stencils, floor := float(state["floor"]))
    shape = stencils @ state["whitening"] / a, means, np.log(a / floor) - 1
    z = np.broadcast_to(parameters, (len(a), len(parameters)))
    setting = state["places"][at[0]], state["clock"][at[1]], z
    return np.concatenate([*shape, *setting], axis=1, dtype=np.float32)
