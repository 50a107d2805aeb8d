"""A mesh's points, or a domain's box, as a function of the parameters."""

import attrs
import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.method.parametric import ParameterMap, fit_map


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


def fit_shapes(parameters: Floats, shapes: Floats) -> tuple[ShapeMap, float]:
    """The map through `shapes` `(runs, m)`, and its typical error in a coordinate."""
    runs, centre = len(parameters), parameters.mean(axis=0)
    widths = np.append(1, np.where(np.ptp(parameters, axis=0) > 0, np.ptp(parameters, axis=0), 1))
    X = np.column_stack([np.ones(runs), parameters - centre]) / widths
    trend = np.linalg.lstsq(X, shapes)[0]
    # A curved shape is better left whole to the process, whose transforms may straighten it.
    if np.abs(shapes - X @ trend).max() > 1e-5 * np.ptp(shapes, axis=0).max():
        trend[0], trend[1:] = shapes.mean(axis=0), 0
    rest = (shapes - X @ trend)[:, :, None]
    fitted = fit_map(parameters, rest, np.ones((1, 1)))
    misses = np.abs(rest - fitted.process.held_out(rest)[0]).max(axis=(1, 2))
    return ShapeMap(centre, trend / widths[:, None], fitted), float(np.median(misses))
