"""What basis builders return, and what rectifiers are given."""

import itertools
from collections.abc import Iterable, Sequence

import attrs
import numpy as np
from numpy.typing import ArrayLike

from nirb_core.data.arrays import Floats, frozen, seal
from nirb_core.data.errors import InputError
from nirb_core.data.products import InnerProducts


@attrs.frozen(eq=False, repr=False)
class Basis:
    """L²-orthonormal `modes` `(N, n)` of one field.

    For a basis that changes with time, `steps` `(times, m, N)` gives the modes of step k as
    `steps[k] @ modes`; its rows are orthonormal, or zero where a step has fewer than m.
    """

    modes: Floats = attrs.field(converter=frozen)
    steps: Floats | None = attrs.field(default=None, converter=attrs.converters.optional(frozen))

    def __attrs_post_init__(self) -> None:
        if self.modes.ndim != 2:
            raise InputError(f"modes must have shape (N, n), not {self.modes.shape}")
        if self.steps is not None and self.steps.shape[2:] != (len(self.modes),):
            raise InputError(
                f"steps must have shape (times, m, {len(self.modes)}), not {self.steps.shape}"
            )

    def project(self, values: ArrayLike, products: InnerProducts) -> Floats:
        """The coefficients `(times, N)` of the L² projection on all `modes`.

        Args:
            values: A field `(times, n[, components])`. A complex one counts as two components.
            products: Its inner products, or those of one component.
        """
        if not isinstance(products, InnerProducts):
            raise InputError(
                "products must be nirb.inner_products(mesh), or nirb.InnerProducts(mass, "
                f"stiffness); not {type(products).__name__}"
            )
        u, n = frozen(values, "the values", or_complex=True), products.mass.shape[0]
        size = u[0].size * (1 + np.iscomplexobj(u)) if u.ndim > 1 and len(u) else 0
        if size != self.modes.shape[1] or size % n:
            raise InputError(
                f"modes of {self.modes.shape[1]} values, a field of shape {u.shape} and products "
                f"of {n} values do not fit together. A field is (times, n[, components])"
            )
        weighted = [products.mass @ step.reshape(n, -1) for step in u.view(np.float64)]
        return np.reshape(weighted, (len(u), -1)) @ self.modes.T

    def __len__(self) -> int:
        """The number of modes at one time."""
        return len(self.modes) if self.steps is None else int(self.steps.shape[1])

    def __repr__(self) -> str:
        each = "" if self.steps is None else " a step"
        return f"Basis({len(self)} modes{each}, {self.modes.shape[1]} values)"


@attrs.frozen(eq=False, repr=False)
class Coefficients:
    """The training runs in the basis, at the fine times.

    `coarse` and `fine` `(runs, times, N)` are the paper's A and B, and `parameters` `(runs, d)`
    are where they were run. The fields stand side by side: `sizes` counts the modes of each.
    `stiffness` `(N, N)` holds the H¹ products of the modes; their L² products are the identity.
    """

    coarse: Floats = attrs.field(converter=frozen)
    fine: Floats = attrs.field(converter=frozen)
    parameters: Floats = attrs.field(converter=frozen)
    stiffness: Floats = attrs.field(converter=frozen)
    sizes: tuple[int, ...]

    @property
    def fields(self) -> list[slice]:
        """The columns of each field."""
        return columns(self.sizes)

    def take(self, runs: Sequence[int]) -> "Coefficients":
        """These runs alone."""
        k = list(runs)
        A, B = seal(self.coarse[k]), seal(self.fine[k])
        return attrs.evolve(self, coarse=A, fine=B, parameters=self.parameters[k])

    def __repr__(self) -> str:
        return "Coefficients({} runs, {} times, {} modes)".format(*self.fine.shape)


def columns(sizes: Iterable[int]) -> list[slice]:
    """Consecutive slices of these sizes."""
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]
