"""What a model is compared with: the projection on the basis, plain NIRB, and interpolation."""

from collections.abc import Mapping

from nirb_core.alignment.alignment import Meshes, on_reference
from nirb_core.data.arrays import Floats
from nirb_core.data.fitting import bounds_of
from nirb_core.data.parameters import Point
from nirb_core.data.trajectory import Trajectory
from nirb_core.method.bases.projection import on_steps, projector
from nirb_core.method.blocks import gram
from nirb_core.method.regressions.parameter_map import fit_field_map
from nirb_core.model.data import Baseline
from nirb_core.model.predictor import CoarseRun, Predictor
from nirb_core.training.grids import operators_of
from nirb_core.training.true_errors import Values


class Baselines:
    """`baselines` has an entry for each field of the model."""

    def __init__(self, predictor: Predictor, baselines: Mapping[str, Baseline]) -> None:
        data, bounds = predictor.data, bounds_of(predictor.space)
        self._predictor, self._baselines = predictor, baselines
        self._operators = dict(zip(data.names, operators_of(data.grids), strict=True))
        self._projectors, self._maps = {}, {}
        for name, ops in self._operators.items():
            basis, B = baselines[name].basis, baselines[name].coefficients
            if ops.transfer is not None:
                self._projectors[name] = projector(ops.transfer, ops.products.mass, basis)
            if B is not None and not predictor.space.loads:
                K = gram(basis.modes, ops.products.stiffness)
                self._maps[name] = fit_field_map(data.parameters, on_steps(basis, B), K, bounds)

    def at(
        self, mu: Point, fine: Trajectory, kind: Meshes, coarse: CoarseRun | None
    ) -> dict[str, Values]:
        """By their names in a `Case`. `kind` tells how the `fine` run's mesh differs."""
        predictor, data = self._predictor.lasting(mu), self._predictor.data
        fine = data.alignment.timed(fine, predictor.times, resample=True)
        fine = on_reference(fine, kind, data.grids.mesh, mu, predictor.maps)
        found: dict[str, dict[str, Floats]] = {"projection": {}, "plain": {}, "parameters": {}}
        for name, ops in self._operators.items():
            basis, u = self._baselines[name].basis, fine[name].reshape(len(fine.times), -1)
            found["projection"][name] = on_steps(basis, (ops.products.mass @ u.T).T @ basis.modes.T)
            if coarse and name in self._projectors:
                alpha = coarse.run[name].reshape(len(coarse.run.times), -1) @ self._projectors[name]
                found["plain"][name] = on_steps(basis, coarse.weights @ alpha)
            if each := self._maps.get(name):
                kernel = each.process.kernel(predictor.space.encode([mu]))
                found["parameters"][name] = each.at(kernel)[0]
        return {label: self._decoded(each) for label, each in found.items() if each}

    def _decoded(self, coefficients: Mapping[str, Floats]) -> Values:
        def values(name: str, steps: slice) -> Floats:
            u = coefficients[name][steps] @ self._baselines[name].basis.modes
            return u.reshape(len(u), *self._predictor.fine_space.fields[name].layout.shape)

        return values
