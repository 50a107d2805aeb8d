"""A polynomial recurrence whose state is bounded, whatever its weights are."""

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.method.dynamics import monomials

# The training states have |z| ≤ 1. Beyond this radius, the linear part must shrink the state by
# the factor below, which is slower than any decay that a training run can show.
RADIUS = 8.0
CONTRACTION = 0.9999


@attrs.frozen(eq=False, repr=False)
class Recurrence:
    """z ← A(u) z + g(u, z) from z = 0, for the loads u over a step.

    A(u) z is shortened where it would exceed max(RADIUS, CONTRACTION |z|), and g takes z clipped
    to its range in training. So bounded loads give |z| ≤ RADIUS + max |g| / (1 − CONTRACTION).

    Attributes:
        terms: The monomials. Their variables are z and the `inputs`.
        linear: How many of the first ones make up A(u) z.
        limits: Those of the variables, in products.
        parameter_terms: The monomials of the constant parameters.
        weights: `(parameter terms, terms, states)`.
    """

    terms: Indices
    linear: int = attrs.field(converter=int)
    limits: Floats
    parameter_terms: Indices
    weights: Floats

    @staticmethod
    def inputs(loads: Floats) -> Floats:
        """`(runs, steps, 2 loads + 1)`: the loads' means, their rises, and 1 in the first step.

        That last input lets the start of a run depend on its parameters.
        """
        first = np.zeros((*loads.shape[:2], 1))
        first[:, 0] = 1
        return np.concatenate([loads.mean(axis=2), loads[:, :, 1] - loads[:, :, 0], first], axis=2)

    def matrices(self, parameters: Floats) -> Floats:
        """The weights `(runs, terms, states)` at `parameters` `(runs, d)`."""
        powers = monomials.of_parameters(self.parameter_terms, parameters)
        return np.tensordot(powers, self.weights, 1)

    def advance(self, W: Floats, z: Floats, inputs: Floats) -> Floats:
        """The states `(runs, states)` a step later. `W` may also be one matrix for all runs."""
        variables = monomials.extended(np.concatenate([z, inputs], axis=1), self.limits)
        m = monomials.evaluate(self.terms, variables)[:, None]
        free = (m[..., : self.linear] @ W[..., : self.linear, :])[:, 0]
        if np.abs(free).max() ** 2 * z.shape[1] > RADIUS**2:
            most = np.maximum(RADIUS, CONTRACTION * np.linalg.norm(z, axis=1))
            free *= (most / np.maximum(most, np.linalg.norm(free, axis=1)))[:, None]
        return np.asarray(free + (m[..., self.linear :] @ W[..., self.linear :, :])[:, 0])

    def simulate(self, W: Floats, loads: Floats) -> Floats:
        """The states `(runs, times, states)` under `loads` `(runs, steps, 2, loads)`."""
        inputs = self.inputs(loads)
        z = np.zeros((len(loads), loads.shape[1] + 1, W.shape[2]))
        for k in range(loads.shape[1]):
            z[:, k + 1] = self.advance(W, z[:, k], inputs[:, k])
        return z

    def linear_parts(self, parameters: Floats, loads: Floats) -> Floats:
        """Aᵀ `(points, states, states)` at `parameters` `(points, d)` and steady `loads`."""
        r = self.weights.shape[2]
        values = np.zeros((len(loads), r, self.limits.shape[1]))
        values[:, :, :r], values[:, :, r : r + loads.shape[1]] = np.eye(r), loads[:, None]
        m = monomials.evaluate(
            self.terms[:, : self.linear], monomials.extended(values, self.limits)
        )
        return np.asarray(m @ self.matrices(parameters)[:, : self.linear])
