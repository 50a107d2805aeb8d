"""The coarse run, interpolated to the fine mesh and the fine times."""

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from nirb_core.data.arrays import State
from nirb_core.data.fitting import Fit, Inputs, TrainingRuns


@attrs.frozen
class Uncorrected:
    """Its functions are the columns of the transfer matrix. It learns nothing."""

    needs: ClassVar = ("coarse", "transfer")
    pilot: ClassVar = None  # the whole fit is quick
    margin: ClassVar = 1.0  # it costs nothing beside the coarse solve, and cannot go wrong
    reach: ClassVar = 1.5  # it can still be chosen, or mixed in, where others gain up to this

    def fit(self, training: TrainingRuns, /) -> Fit:
        state: dict[str, State] = {name: {} for name in training.wanted}
        functions = {name: training.fields[name].transfer.T for name in state}
        return Fit(state, functions, self.predict(state, training.inputs)[0])

    def predict(self, state: Mapping[str, State], inputs: Inputs, /) -> tuple[Any, Any]:
        runs = list(zip(inputs.weights, inputs.coarse, strict=True))
        return {
            name: np.array([W @ run[name].reshape(len(run.times), -1) for W, run in runs])
            for name in state
        }, {}
