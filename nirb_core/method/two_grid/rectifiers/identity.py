"""No rectification."""

import attrs

from nirb_core.data.arrays import Floats, State
from nirb_core.data.reduced import Coefficients


@attrs.frozen
class Identity:
    """Plain NIRB: the coarse run's own coefficients."""

    def fit(self, training: Coefficients, /) -> State:
        """An empty state, whatever the `training`."""
        return {}

    def apply(self, state: State, coarse: Floats, parameters: Floats, /) -> Floats:
        """`coarse` `(runs, times, N)` itself; `state` and `parameters` are not used."""
        return coarse
