"""One predicted solution, as the parts of nirb hand it to each other."""

from collections.abc import Mapping

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Matrix, seal
from nirb_core.data.checks import is_number
from nirb_core.data.errors import InputError
from nirb_core.data.parameters import Point
from nirb_core.method.norms import of_fields
from nirb_core.model.export import Export
from nirb_core.model.fields import FineSpace
from nirb_core.model.verdict import Errors


@attrs.frozen(eq=False)
class Solution:
    """Field f at `mu` is `space.fields[f].expand(coordinates[f])`; those are `(times, size)`.

    Every output is linear in the coordinates, through `space`. `errors` holds the estimate in the
    columns of `with_total`, and `export` writes the fine solver's own files, if it has such.
    """

    mu: Point
    coordinates: Mapping[str, Floats]
    errors: Floats
    space: FineSpace
    export: Export | None = None

    @property
    def estimate(self) -> Errors:
        return Errors(*self.errors[:2].tolist())

    @property
    def field_estimates(self) -> dict[str, Errors]:
        """Each field's errors, relative to its own size."""
        each = zip(self.coordinates, of_fields(self.errors).tolist(), strict=True)
        return {name: Errors(*errors) for name, errors in each}

    def absolute_error(self, name: str) -> float:
        """The estimated L² error of a field, in its own units."""
        size = self.space.field(name).l2(self.coordinates[name]).max()
        return float(self.field_estimates[name].l2 * size)

    def coefficients(self) -> dict[str, Floats]:
        """The coefficients in each field's orthonormal basis."""
        changes = {name: self.space.reference.orthonormal(name)[1] for name in self.coordinates}
        return {
            name: alpha if (change := changes[name]) is None else seal(alpha @ change)
            for name, alpha in self.coordinates.items()
        }

    def half_width(self, name: str, level: float, sampling: Matrix = None) -> Floats:
        """Of the band `(times, n[, components])` that holds the true values with this probability.

        `sampling` `(m, n)` takes it to m points, or to sums such as integrals. Errors may have one
        sign all over, so in a sum the widths add up.
        """
        if not (is_number(level) and 0 < level < 1):
            raise InputError(f"level must be a probability, such as 0.95; not {level!r}")
        field, band = self.space.field(name), self.space.reference.band(name)
        spread = band.spread.reshape(len(band.spread), field.layout.shape[0], -1)
        if sampling is not None:
            spread = np.stack([abs(sampling) @ stretch for stretch in spread])
        width = self.absolute_error(name) * band.half_width(level, spread.reshape(len(spread), -1))
        return np.asarray(width.reshape(len(width), -1, *field.layout.shape[1:]))
