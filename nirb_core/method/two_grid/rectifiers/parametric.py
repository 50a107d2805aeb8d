"""A rectifier that ignores the coarse run."""

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, State
from nirb_core.data.reduced import Coefficients
from nirb_core.method.regressions.parameter_map import fit_field_map, map_of, state_of
from nirb_core.method.states import prefixed, under


@attrs.frozen
class Parametric:
    """A rectifier that ignores the coarse run: Gaussian-process regression of the fine runs.

    `train(method="parameters")` makes the same regression, and solves nothing online.
    """

    def fit(self, training: Coefficients, /) -> State:
        """The regression of `training.fine` on `training.parameters`."""
        state: dict[str, Floats] = {}
        varied = np.ptp(training.parameters, axis=0).any()  # else nothing is learnt from them
        for f, field in enumerate(training.fields if varied else ()):
            B, K = training.fine[..., field], training.stiffness[field, field]
            state |= prefixed(str(f), state_of(fit_field_map(training.parameters, B, K)))
        return state

    def apply(self, state: State, coarse: Floats, parameters: Floats, /) -> Floats:
        """`state`'s fit `(runs, times, N)` at `parameters` `(runs, d)`; `coarse` is not used."""
        if not state:
            return coarse.copy()
        fields = sorted({key.partition("/")[0] for key in state}, key=int)
        maps = (map_of(under(f, state)) for f in fields)
        return np.concatenate([m.at(m.process.kernel(parameters)) for m in maps], axis=2)
