"""The coarse run, plus a polynomial of the parameters that is fitted to its error."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

import nirb_core as nirb


@dataclass(frozen=True)
class Polynomial:
    degree: int = 1
    needs = ("coarse", "transfer", "common times")

    def fit(self, training):
        X = self._monomials(training.inputs.parameters, training.bounds)
        # Row k weighs the other runs as a least-squares fit without run k would.
        others = [X[k] @ np.linalg.pinv(X * z[:, None]) for k, z in enumerate(1 - np.eye(len(X)))]
        state, functions, held_out = {}, {}, {}
        for name in training.wanted:
            field = training.fields[name]
            functions[name] = basis = field.basis()
            projector = field.transfer.T @ (field.products.mass @ basis.modes.T)
            coarse = self._coarse(training.inputs, name, projector)
            error = field.projection().coefficients - coarse
            held_out[name] = coarse + np.tensordot(others, error, 1)
            terms = np.tensordot(np.linalg.pinv(X), error, 1)
            state[name] = {"projector": projector, "terms": terms, "bounds": training.bounds}
        return nirb.Fit(state, functions, held_out)

    def predict(self, state, inputs):
        coordinates = {}
        for name, own in state.items():
            error = np.tensordot(self._monomials(inputs.parameters, own["bounds"]), own["terms"], 1)
            coordinates[name] = self._coarse(inputs, name, own["projector"]) + error
        return coordinates, {}

    def _coarse(self, inputs, name, projector):
        runs = zip(inputs.weights, inputs.coarse, strict=True)
        return np.array([W @ run[name].reshape(len(run.times), -1) @ projector for W, run in runs])

    def _monomials(self, mu, bounds):
        x = [np.ones(len(mu)), *((mu - bounds.mean(0)) / np.maximum(np.ptp(bounds, 0), 1e-300)).T]
        terms = combinations_with_replacement(x, self.degree)
        return np.transpose([np.prod([x[0], *factors], axis=0) for factors in terms])


@nirb.hookimpl
def nirb_methods():
    return {"polynomial": Polynomial}
