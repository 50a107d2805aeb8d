"""A pulse in closed form whose place depends on the parameters: global modes hold it badly."""

import attrs
import numpy as np

import nirb_core as nirb

SPACE = nirb.ParameterSpace({"start": (0.15, 0.6), "speed": (0.05, 0.25), "height": (1, 2)})
POINTS, UNSEEN = nirb.sobol(SPACE, 8), nirb.sobol(SPACE, 6, seed=3)


@attrs.frozen
class Pulse:
    """`smear` widens it with time, as a coarse scheme's own diffusion would."""

    cells: int = 240
    steps: int = 4
    smear: float = 0.0

    def solve(self, mu):
        x, t = np.linspace(0, 1, self.cells + 1), np.linspace(0, 1, self.steps + 1)[:, None]
        width = 0.02 * (1 + self.smear * t)
        u = np.exp(-(((x - mu["start"] - mu["speed"] * t) / width) ** 2)) * 0.02 / width
        return nirb.Trajectory(nirb.Mesh.grid(x), t[:, 0], {"u": mu["height"] * u})


FINE, COARSE = Pulse(), Pulse(104, smear=0.3)


def h1(u, exact):
    """The relative error on an even 1-D grid."""
    return (
        np.linalg.norm(np.diff(u - exact), axis=1).max()
        / np.linalg.norm(np.diff(exact), axis=1).max()
    )
