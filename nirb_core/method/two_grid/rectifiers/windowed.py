"""Windowed rectification: kernel ridge regression of the difference B − A."""

from typing import Literal

import attrs

from nirb_core.data.arrays import Floats, State
from nirb_core.data.checks import auto_or_number
from nirb_core.data.reduced import Coefficients
from nirb_core.method.distances import separations
from nirb_core.method.two_grid.rectifiers.differences import correct
from nirb_core.method.two_grid.rectifiers.kernel import fit_kernel, regress


@attrs.frozen(kw_only=True)
class Windowed:
    """Write a coarse run as a combination of the training runs, and add the same one of B − A.

    The paper's Rⁿ finds that combination from time n alone. Here the runs are compared over a
    window of time. Closed-form leave-one-out chooses the kernel's shape.

    Args:
        window: Its width, as a share of the steps; or "auto", the default.
        delta: The regularisation, relative to the kernel's trace; or "auto", the default.
    """

    window: float | Literal["auto"] = attrs.field(default="auto", validator=auto_or_number)
    delta: float | Literal["auto"] = attrs.field(default="auto", validator=auto_or_number)

    def fit(self, training: Coefficients, /) -> State:
        """The kernel and the regression for `training`."""
        return fit_kernel(
            training, *(None if x == "auto" else x for x in (self.window, self.delta))
        )

    def apply(self, state: State, coarse: Floats, parameters: Floats, /) -> Floats:
        """`coarse` `(runs, times, N)`, solved at `parameters` `(runs, d)`, rectified by `state`."""
        return correct(
            state, coarse.copy(), regress(state, coarse, separations(state, parameters))[0]
        )
