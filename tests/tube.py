"""A heated tube with a flow, by finite differences; and models of it that several tests share."""

import functools

import attrs
import numpy as np

import nirb_core as nirb


@attrs.frozen
class Tube:
    """T' = 0.01 T'' − flow T' − loss (T − 20) + heat s(x), from T = 20; saved once a second."""

    cells: int = 40
    substeps: int = 4

    def solve(self, mu):
        x, dt = np.linspace(0, 1, self.cells + 1), 1 / self.substeps
        one, up, down = (np.eye(len(x), k=k) for k in (0, 1, -1))
        down[-1, -2] = 2
        A = 0.01 * self.cells**2 * (2 * one - up - down) + mu["loss"] * one
        C = self.cells / 2 * (up - down)
        A[0], C[0], C[-1] = 0, 0, 0
        inverse, source = np.linalg.inv(one + dt * A), np.exp(-(((x - 0.3) / 0.1) ** 2)) * (x > 0)
        seconds = int(min(mu["flow"].times[-1], mu["heat"].times[-1]))
        t, rows = dt * np.arange(1, seconds * self.substeps + 1), [0 * x]
        for flow, heat in zip(mu["flow"](t), mu["heat"](t), strict=True):
            rows.append(inverse @ (rows[-1] + dt * (heat * source - flow * (C @ rows[-1]))))
        T = 20 + np.array(rows[:: self.substeps])
        return nirb.Trajectory(nirb.Mesh.grid(x), np.arange(seconds + 1.0), point_data={"T": T})


FINE, COARSE = Tube(), Tube(6, 2)
SPACE = nirb.ParameterSpace(
    {
        "loss": (0.02, 0.05),
        "heat": nirb.SignalRange(0, 10, duration=40, shortest=2),
        "flow": nirb.SignalRange(0, 0.1, duration=40, shortest=2),
    }
)
OUTPUTS = {"outlet": "at(T, 1)", "hottest": "max(T)"}


@functools.cache
def trained(method):
    coarse = None if method == "state-space" else COARSE
    return nirb.train(FINE, coarse, nirb.sobol(SPACE, 6), method=method, outputs=OUTPUTS)


def waves(duration=200, loss=0.03):
    """Loads of a shape that no design makes."""
    t = np.arange(duration + 1.0)
    heat, flow = 5 + 5 * np.sin(t / 7), 0.05 + 0.045 * np.cos(t / 13)
    return {"loss": loss, "heat": nirb.Signal(t, heat), "flow": nirb.Signal(t, flow)}


def held(mu):
    """With each load held for a second at a time, as a stepper holds it."""
    t = mu["heat"].times
    corners = np.column_stack([t[:-1] + 1e-9, t[1:]]).ravel()
    return mu | {name: nirb.Signal(corners, mu[name](t[:-1]).repeat(2)) for name in SPACE.loads}


def loads_at(mu, t):
    return {name: mu[name](t) for name in SPACE.loads}


def h1_error(found, true):
    return np.linalg.norm(np.diff(found - true), axis=1).max() / (
        np.linalg.norm(np.diff(true), axis=1).max()
    )
