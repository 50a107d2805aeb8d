"""A small recurrence takes the place of the coarse solver, and a filter bank corrects it."""

from collections.abc import Mapping

import attrs

from nirb_core.data.arrays import Floats, State
from nirb_core.data.fitting import Fit, Inputs, TrainingRuns
from nirb_core.method.dynamics.filter_bank import fit_readout
from nirb_core.method.dynamics.predictions import Decoder, arrays, fitted, part
from nirb_core.method.dynamics.recurrence import Recurrence
from nirb_core.method.dynamics.samples import Samples, enough
from nirb_core.method.dynamics.system import System
from nirb_core.method.state_space.inference import infer


@attrs.frozen
class StateSpace:
    """Predicts from the loads alone, for any length of time. Bounded loads give bounded fields."""

    needs = frozenset({"loads"})

    def fit(self, training: TrainingRuns, /) -> Fit:
        """Infer the recurrence, then fit the readout to its simulations of the runs left out.

        So the readout learns how far to trust the recurrence on a run that it has not seen.
        """
        if not enough(training.inputs):
            return Fit({}, {}, {})
        samples = Samples.of(training)
        recurrence, states = infer(samples)
        start = {"degree": 0, "filters": 1, "products": 0, "drivers": states.shape[2]}
        result = fit_readout(samples, states, [start], {})
        return fitted(training, samples, result, arrays("recurrence", recurrence))

    def prepare(self, state: State) -> System:
        """The recurrence and its readout."""
        return System(Recurrence(**part(state, "recurrence")), Decoder.of(state))

    def system(self, prepared: System) -> System:
        """What `Model.stepper` advances."""
        return prepared

    def predict(
        self, system: System, inputs: Inputs, /
    ) -> tuple[Mapping[str, Floats], Mapping[str, Floats]]:
        """The coordinates and their spread, for as long as `inputs.times` lasts."""
        _, parameters, loads = system.decoder.units.sample(inputs)
        states = system.recurrence.simulate(system.recurrence.matrices(parameters), loads)
        return system.decoder.predict(inputs, parameters, states, loads)
