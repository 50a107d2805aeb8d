"""A prediction, as users see it: fields and outputs are built on demand."""

import functools
from collections.abc import Mapping
from os import PathLike

import attrs
import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats, frozen
from nirb_core.data.mesh import has_geometry
from nirb_core.data.parameters import Point, show
from nirb_core.data.trajectory import Trajectory
from nirb_core.model.solution import Solution
from nirb_core.model.verdict import Errors
from nirb_core.outputs.learnt import Output


@attrs.frozen(eq=False, repr=False)
class Prediction:
    """The solution at one parameter point. `Model.predict` makes one."""

    _solution: Solution

    @property
    def mu(self) -> Point:
        """The parameters."""
        return self._solution.mu

    @functools.cached_property
    def coefficients(self) -> Mapping[str, Floats]:
        """Each field's coefficients `(times, N)` in its basis, `Model.bases`."""
        return self._solution.coefficients()

    @property
    def estimate(self) -> Errors:
        """The estimated relative errors of all fields together. They are no bound."""
        return self._solution.estimate

    @property
    def field_estimates(self) -> Mapping[str, Errors]:
        """Each field's estimated errors, relative to its own size."""
        return self._solution.field_estimates

    @functools.cached_property
    def outputs(self) -> Mapping[str, Output]:
        """Each named output, with its 95% interval. One with no finite value gets a warning."""
        named = self._solution.named
        return named.outputs(self._solution) if named else {}

    @property
    def times(self) -> Floats:
        """The model's times `(times,)`."""
        return self._solution.space.times

    def trajectory(self) -> Trajectory:
        """All fields at all times, on the fine mesh of these parameters."""
        return self._solution.trajectory()

    def write(self, path: str | PathLike[str]) -> None:
        """Write all fields, a step at a time.

        Args:
            path: It ends in `.pvd`, `.xdmf`, `.npz`, or a suffix that a plugin or the fine solver
                writes, such as `case.foam`.
        """
        from nirb_core.files.write import write_result

        export = self._solution.export
        if export and export.handles(path):
            export.write(path, self.trajectory(), self.mu)
            return
        write_result(path, self._solution.streamed())

    def probe(self, field: str, points: ArrayLike) -> Floats:
        """A field's values over time at some points, without building it unless it is conserved.

        Args:
            field: Its name.
            points: One point `(dim,)`, or m points `(m, dim)`. They stay where they are if the
                mesh moves in time.

        Returns:
            An array `(times[, m][, components])`.
        """
        return self._solution.space.field(field).layout.as_given(self._probe(field, points))

    def _probe(self, field: str, points: ArrayLike) -> Floats:
        space, x = self._solution.space, frozen(points, "the list of points")
        shape = (len(self.times), *x.shape[:-1], *space.field(field).layout.shape[1:])
        if space.moves_in_time:
            steps = (
                self._solution.values(field, slice(n, n + 1))[0] for n in range(len(self.times))
            )
            values = self._solution.sampled(field, np.atleast_2d(x), steps)
        else:
            values = self._solution.probe(field, np.atleast_2d(x))
        return self._solution.clip(field, values).reshape(shape)

    def band(
        self, field: str, points: ArrayLike | None = None, level: float = 0.95
    ) -> tuple[Floats, Floats]:
        """The band `(low, high)` in which each true value lies with the probability `level`.

        It is pointwise, and calibrated on the training runs left out; it is no bound. For a
        complex field, it holds for the real and the imaginary part.

        Args:
            field: Its name.
            points: As for `probe`, whose shape the band then has. By default it has the field's.
            level: Between 0 and 1.
        """
        if points is None:
            width, values = (
                self._solution.half_width(field, level),
                self._solution.values(field, slice(None)),
            )
        elif self._solution.space.moves_in_time:
            values, widths = self._probe(field, points), self._solution.half_width(field, level)
            width = self._solution.sampled(field, np.atleast_2d(frozen(points)), widths)
            width = np.abs(width).reshape(values.shape)
        else:
            values = self._probe(field, points)
            sampling = self._solution.space.sampling(field, np.atleast_2d(frozen(points)))
            width = self._solution.half_width(field, level, sampling).reshape(values.shape)
        layout = self._solution.space.field(field).layout
        low, high = (self._solution.clip(field, end) for end in (values - width, values + width))
        return layout.as_given(np.minimum(low, values)), layout.as_given(np.maximum(high, values))

    def integral(self, field: str) -> Floats:
        """The integral of `field` over the domain, `(times[, components])`."""
        return self._shaped(field, self._solution.integrals(field)[0])

    def mean(self, field: str) -> Floats:
        """The integral of `field`, divided by the domain's volume, `(times[, components])`."""
        return self._shaped(field, np.divide(*self._solution.integrals(field)))

    def _shaped(self, name: str, values: Floats) -> Floats:
        layout = self._solution.space.fields[name].layout
        return layout.as_given(values.reshape(len(values), *layout.shape[1:]))

    def __repr__(self) -> str:
        return f"Prediction({show(self.mu)}; estimated h1 error {self.estimate.h1:.1e})"

    def _repr_html_(self) -> str:
        from nirb_core.model.display import summary

        t = self.times
        rows = [["field", f"mean at t = {t[-1]:g}", "least", "largest", "estimated l2", "h1"]]
        for name, errors in self.field_estimates.items():
            u = self._solution.values(name, slice(-1, None))[0]
            mean = self.mean(name)[-1] if has_geometry(self._solution.space.mesh) else np.nan
            values = mean, u.min(axis=0), u.max(axis=0)
            texts = [", ".join(f"{x:.5g}" for x in np.ravel(value)) for value in values]
            rows.append([name, *texts, *(f"{error:.1e}" for error in errors)])
        return summary(f"nirb prediction at {show(self.mu)}", rows)


def solution_of(prediction: Prediction) -> Solution:
    """What the rest of nirb works with, as `predictor_of` gives for a model."""
    return prediction._solution
