"""A model of loads that vary in time, as a map from one even step to the next."""

from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices
from nirb_core.method.dynamics import monomials
from nirb_core.method.dynamics.filter_bank import Readout
from nirb_core.method.dynamics.predictions import Decoder
from nirb_core.method.dynamics.recurrence import CONTRACTION, RADIUS, Recurrence


@attrs.frozen(eq=False, repr=False)
class System:
    """A recurrence that drives a readout. A method whose `system` gives one can be stepped."""

    recurrence: Recurrence
    decoder: Decoder

    @property
    def readout(self) -> Readout:
        return self.decoder.readout

    @property
    def size(self) -> int:
        """The length of a state: 1 before the first step and else 0, then z, then the filters."""
        return int(1 + self.recurrence.weights.shape[2] + self.readout.weights.shape[1])

    def coordinates(self, parameters: Floats) -> Floats:
        """The matrix `(L, size)` that gives a state's coordinates, less the decoder's origin."""
        powers = monomials.of_parameters(self.readout.terms, parameters[None])[0]
        C = np.tensordot(powers, self.readout.matrices, 1).T
        return np.pad(C, [(0, 0), (self.size - C.shape[1], 0)])


class Transition:
    """One step of a `System` at fixed parameters, with as few calls of NumPy as possible.

    It agrees to round-off with `Recurrence.advance` and `FilterBank.states`, which serve many runs
    at once. All values are in the system's units.
    """

    def __init__(self, system: System, parameters: Floats) -> None:
        recurrence, bank = system.recurrence, system.readout.bank
        W = recurrence.matrices(parameters[None])[0].T
        r, n = len(W), recurrence.limits.shape[1]
        self._r, self._linear, self._size = r, recurrence.linear, system.size
        self._A, self._G = W[:, : self._linear].copy(), W[:, self._linear :].copy()
        self._recurrence = _Monomials(recurrence.terms, recurrence.limits)
        self._inputs = self._recurrence.values[r:n]

        # One table gives the bank's monomials at the start of the step and then at its end.
        k = bank.limits.shape[1]
        at_start = np.where(bank.terms > k, bank.terms + k, bank.terms)
        at_end = np.where(bank.terms > 0, at_start + k, 0)
        self._bank = _Monomials(np.hstack([at_start, at_end]), np.tile(bank.limits, 2))
        self._ends = self._bank.values.reshape(2, k)
        self._decay = bank.filters[:, 0].repeat(bank.terms.shape[1])
        self._gains, self._initial = bank.filters[:, 1:].copy(), bank.initial

    def start(self, loads: Sequence[float]) -> Floats:
        """The state at time 0, under these loads."""
        self._ends[:, : self._r], self._ends[:, self._r :] = 0, loads
        x = np.outer(self._initial, self._bank().reshape(2, -1)[0])
        return np.concatenate([[1], np.zeros(self._r), x.ravel()])

    def __call__(self, state: Floats, means: list[float], rises: list[float]) -> Floats:
        """The next state, for loads with these means and rises over the step."""
        r, ends, first = self._r, self._ends, state.item(0)
        before = after = means
        if any(rises):
            before = [mean - rise / 2 for mean, rise in zip(means, rises, strict=True)]
            after = [mean + rise / 2 for mean, rise in zip(means, rises, strict=True)]
        if first:
            state = self.start(before)
        z = self._recurrence.values[:r] = ends[0, :r] = state[1 : 1 + r]
        self._inputs[:] = (*means, *rises, first)
        m = self._recurrence()
        free = self._A.dot(m[: self._linear])
        if (square := free.dot(free)) > RADIUS**2:
            free *= min(1, max(RADIUS, CONTRACTION * np.linalg.norm(z)) / square**0.5)
        new = np.zeros(self._size)
        new[1 : 1 + r] = ends[1, :r] = free + self._G.dot(m[self._linear :])
        ends[:, r:] = before, after
        forced = self._gains.dot(self._bank().reshape(2, -1)).ravel()
        np.add(forced, self._decay * state[1 + r :], new[1 + r :])
        return new


class _Monomials:
    """`monomials.evaluate` for the one row `values`, which the caller fills."""

    def __init__(self, terms: Indices, limits: Floats) -> None:
        n = limits.shape[1]
        self._variables = np.ones(1 + 2 * n)
        self.values, self._clipped = self._variables[1 : 1 + n], self._variables[1 + n :]
        self._first, *self._factors = terms
        self._low, self._high = limits

    def __call__(self) -> Floats:
        variables = self._variables
        if self._factors:
            np.minimum(np.maximum(self.values, self._low), self._high, out=self._clipped)
        m: Floats = variables[self._first]
        for factor in self._factors:
            m *= variables[factor]
        return m
