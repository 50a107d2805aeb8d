"""A mesh's points, or a domain's box, as a function of the parameters."""

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.method.regressions.parameter_map import ParameterMap, fit_map


@attrs.frozen(eq=False)
class ShapeMap:
    """[1, μ − centre] @ `trend`, which alone holds most shapes exactly; and a map of the `rest`."""

    centre: Floats
    trend: Floats
    rest: ParameterMap

    def at(self, parameters: Floats) -> Floats:
        """The coordinates `(m,)` at one point `(d,)`."""
        rest = self.rest.at(self.rest.process.kernel(parameters[None]))[0, :, 0]
        return np.asarray(np.append(1, parameters - self.centre) @ self.trend + rest)


def fit_shapes(
    parameters: Floats, shapes: Floats, bounds: Floats | None = None
) -> tuple[ShapeMap, Floats]:
    """The map through `shapes` `(runs, m)`, and each shape as the others predict it."""
    runs, centre = len(parameters), parameters.mean(axis=0)
    widths = np.append(1, np.where(np.ptp(parameters, axis=0) > 0, np.ptp(parameters, axis=0), 1))
    X = np.column_stack([np.ones(runs), parameters - centre]) / widths
    trend, spread = np.linalg.lstsq(X, shapes)[0], np.ptp(shapes, axis=0).max()
    # A nonlinear shape gets no trend: the Gaussian process's transforms may make it linear.
    # A departure from the trend in the sixth digit is rounding in the files.
    if np.abs(shapes - X @ trend).max() > 1e-5 * np.abs(shapes).max().clip(max=100 * spread):
        trend[0], trend[1:] = shapes.mean(axis=0), 0
    rest = (shapes - X @ trend)[:, :, None]
    tolerance = 1e-9 * spread  # less is round-off
    fitted = fit_map(parameters, rest, np.ones((1, 1)), tolerance, bounds=bounds)
    held_out = X @ trend + fitted.process.held_out(rest)[0][:, :, 0]
    return ShapeMap(centre, trend / widths[:, None], fitted), held_out
