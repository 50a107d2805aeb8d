"""Fitting a model into a page: first its weak terms go, then some of the points that are drawn."""

from collections.abc import Sequence

import attrs
import numpy as np

from nirb_core.alignment.motion import MOTION
from nirb_core.analysis.explore.views import View
from nirb_core.data.arrays import Floats
from nirb_core.data.reduced import Basis
from nirb_core.method.regressions.parameter_map import ParameterMap
from nirb_core.model.fields import ReducedField

_LOSSLESS = 1e-7  # of a field's variation: a smaller loss changes none of its six digits
_SINGLE = 1e-5  # a field with a smaller error has bands that single precision would blur
_MOST_VERTICES = 200_000  # a browser redraws more only with a lag
_FEWEST_VERTICES = 1000  # of a view; with fewer, the picture suffers more than from lost terms
_HARMLESS = 0.3  # of the model's own error: a loss that adds 4% to it


class Truncation:
    """The higher-order SVD of a field's map, in parameters, time and space, judged at `samples`."""

    def __init__(
        self, field: ReducedField, whole: ParameterMap, samples: Floats, error: float
    ) -> None:
        """`error` is the field's own, relative. It sets the `bytes` of each number."""
        self.bytes = 8 if error < _SINGLE else 4
        if not field.size:  # a field that is zero has no mode; the page's arrays need one
            modes = np.zeros((1, field.basis.modes.shape[1]))
            field = attrs.evolve(field, basis=Basis(modes), stiffness=np.zeros((1, 1)))
            times = whole.core.shape[1] if whole.temporal is None else len(whole.temporal)
            whole = attrs.evolve(whole, core=np.zeros((len(whole.core), times, 1)), temporal=None)
        self.field, self.whole, self._kernel = field, whole, whole.process.kernel(samples)
        sizes = np.sqrt(np.mean((self._kernel @ whole.dual + whole.offset) ** 2, axis=0))
        C = sizes[:, None, None] * whole.core
        strengths = np.linalg.norm(C, axis=(1, 2))
        self._directions = np.argsort(-strengths)
        (in_time, self._histories), (in_space, self._modes) = (
            np.linalg.svd(np.linalg.qr(np.vstack([*each]), mode="r"), full_matrices=False)[1:]
            for each in (C.mT, C)
        )
        # Against the variation, since an offset such as that of kelvin shows in no picture.
        scale = max(np.linalg.norm(in_space[1:]), 1e-3 * np.linalg.norm(in_space), 1e-300)
        self._tails = [
            np.sqrt(np.cumsum((sigma[::-1] / scale) ** 2))
            for sigma in (strengths[self._directions], in_time, in_space)
        ]

    def ranks(self, tolerance: float) -> list[int]:
        return [max(int(np.count_nonzero(tail > tolerance)), 1) for tail in self._tails]

    def at(self, tolerance: float) -> tuple[ParameterMap, Floats]:
        """The smaller map, and its modes' coefficients `(n, N)` in the field's."""
        whole, (r, q, n) = self.whole, self.ranks(tolerance)
        kept, H, V = self._directions[:r], self._histories[:q], self._modes[:n]
        temporal = H.T if whole.temporal is None else whole.temporal @ H.T
        core = H @ whole.core[kept] @ V.T
        return ParameterMap(
            whole.process, whole.dual[:, kept], whole.offset[kept], core, temporal
        ), V

    def loss(self, tolerance: float) -> Floats:
        """The median relative `l2` and `h1` errors that `at` adds."""
        (small, V), squares, errors = self.at(tolerance), self.field.squares, []
        for k in self._kernel[:, None]:
            alpha = self.whole.at(k)[0]
            miss, size = squares(np.stack([alpha - small.at(k)[0] @ V, alpha])).max(axis=1)
            errors.append(np.sqrt(miss / (size + 1e-14 * size.max() + 1e-300)))
        return np.asarray(np.median(errors, axis=0))


def fit(
    views: Sequence[View],
    points: Floats,
    fields: Sequence[Truncation],
    error: float,
    per_place: int,
    room: float,
) -> tuple[list[View], float]:
    """The views and the tolerance with which the page's arrays take at most `room` bytes.

    `error` is the model's own, and `per_place` the numbers that give a vertex or a centroid.
    """
    on_cells = any(each.field.layout.location == "cell" for each in fields)

    def size(views: Sequence[View], tolerance: float) -> int:
        sites = {
            "point": sum(view.weights.shape[0] for view in views),
            "cell": len(np.unique(np.concatenate([view.cells for view in views]))) * on_cells,
        }
        numbers = per_place * sum(sites.values())
        numbers += sum(view.simplices.size + len(view.cells) * on_cells for view in views)
        for each in fields:
            (r, q, n), whole, layout = each.ranks(tolerance), each.whole, each.field.layout
            times = whole.core.shape[1] if whole.temporal is None else len(whole.temporal)
            values = sites[layout.location] * layout.components
            numbers += 2 * r * (len(whole.dual) + 1) + min(times, 4) * values  # the latter: a band
            numbers += each.bytes // 4 * (q * (r * n + times) + n * values)
            if layout.name == MOTION:
                numbers += n * layout.components * sum(sites.values())
        return 4 * numbers

    def thinned(most: int) -> list[View]:
        return [view.thinned(points, most) for view in views]

    most = min(max(view.weights.shape[0] for view in views), _MOST_VERTICES)
    shown, harmless = thinned(most), float(np.clip(_HARMLESS * error, 1e-5, 1e-2))
    while (needed := size(shown, harmless)) > room and most > _FEWEST_VERTICES:
        most = max(int(most * np.clip(room / needed, 0.1, 0.85)), _FEWEST_VERTICES)
        shown = thinned(most)
    for tolerance in np.geomspace(_LOSSLESS, 0.1, 49).tolist():
        if (needed := size(shown, tolerance)) <= room:
            return shown, tolerance
    raise TooLarge(needed - room)


@attrs.frozen
class TooLarge(Exception):
    """No reduction that leaves a picture will do: `excess` bytes are still too many."""

    excess: float
