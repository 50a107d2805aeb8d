"""Fitting a model into a page: first its weak terms go, then some of the points that are drawn."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from nirb_core.alignment.motion import MOTION
from nirb_core.analysis.explore.packing import packed, packed_map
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


class Whole:
    """A field as the model has it. Its relative `error` sets the `bytes` of each of its numbers."""

    def __init__(self, field: ReducedField, error: float) -> None:
        self.field, self.bytes = field, 8 if error < _SINGLE else 4
        if not field.size:  # a field that is zero has no mode; the page's arrays need one
            modes = np.zeros((1, field.basis.modes.shape[1]))
            self.field = attrs.evolve(field, basis=Basis(modes), stiffness=np.zeros((1, 1)))

    def size(self, tolerance: float) -> tuple[int, int]:
        """The number of modes, and the bytes of what gives their coefficients."""
        return len(self.field.basis.modes), 0

    def reduced(self, tolerance: float) -> tuple[Floats, dict[str, Any]]:
        """Those modes, and what gives their coefficients."""
        return self.field.basis.modes, {}

    def loss(self, tolerance: float) -> Floats:
        """The median relative `l2` and `h1` errors that the reduction adds."""
        return np.zeros(2)


class Truncation(Whole):
    """The higher-order SVD of a field's map, in parameters, time and space, judged at `samples`."""

    def __init__(
        self, field: ReducedField, whole: ParameterMap, samples: Floats, error: float
    ) -> None:
        super().__init__(field, error)
        if not field.size:
            times = whole.core.shape[1] if whole.temporal is None else len(whole.temporal)
            whole = attrs.evolve(whole, core=np.zeros((len(whole.core), times, 1)), temporal=None)
        self.whole, self._kernel = whole, whole.process.kernel(samples)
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

    def size(self, tolerance: float) -> tuple[int, int]:
        (r, q, n), whole = self.ranks(tolerance), self.whole
        times = whole.core.shape[1] if whole.temporal is None else len(whole.temporal)
        return n, 8 * r * (len(whole.dual) + 1) + self.bytes * q * (r * n + times)

    def reduced(self, tolerance: float) -> tuple[Floats, dict[str, Any]]:
        (small, V), dtype = self.at(tolerance), f"<f{self.bytes}"
        entry = packed_map(small, dtype) | {"temporal": packed(small.temporal, dtype)}
        return V @ self.field.basis.modes, entry

    def loss(self, tolerance: float) -> Floats:
        (small, V), squares, errors = self.at(tolerance), self.field.squares, []
        for k in self._kernel[:, None]:
            alpha = self.whole.at(k)[0]
            miss, size = squares(np.stack([alpha - small.at(k)[0] @ V, alpha])).max(axis=1)
            errors.append(np.sqrt(miss / (size + 1e-14 * size.max() + 1e-300)))
        return np.asarray(np.median(errors, axis=0))


def fit(
    views: Sequence[View],
    points: Floats,
    fields: Sequence[Whole],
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
        total = 4 * numbers
        for each in fields:
            (n, own), layout = each.size(tolerance), each.field.layout
            values = sites[layout.location] * layout.components
            total += own + (each.bytes * n + 4 * len(each.field.band.spread)) * values
            total += 4 * n * layout.components * sum(sites.values()) * (layout.name == MOTION)
        return total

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
