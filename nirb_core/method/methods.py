"""The methods side by side, as far as coefficients go: fit them, choose, and apply the mix."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, seal
from nirb_core.method.choice import (
    BASIS,
    LOCAL,
    PARAMETERS,
    Mixture,
    choose,
    fit_mixture,
    mixed_errors,
)
from nirb_core.method.norms import ModalNorms, ProjectedRuns, of_fields
from nirb_core.method.regressions.parameter_map import ParameterMap, fit_maps, optimism

if TYPE_CHECKING:  # a model that needs no solver starts without them
    from nirb_core.method.rectification import Rectification
    from nirb_core.protocols.components import Rectifier


@attrs.frozen(eq=False)
class Methods:
    """The two-grid `rectification`, each field's parameters-only map, and their `mixture`.

    Without a mixture, the rectification stands alone. Maps that are not used are kept, so that
    validation can show the alternative.
    """

    rectification: "Rectification | None"
    maps: Sequence[ParameterMap]
    mixture: Mixture | None

    def uses(self, method: int) -> bool:
        return method == BASIS if self.mixture is None else self.mixture.uses(method)

    def apply(
        self, rectifier: Any, norms: ModalNorms, coarse: Floats | None, parameters: Floats
    ) -> tuple[list[Floats], Floats]:
        """Each field's coefficients `(runs, times, N)`, and the estimates `(runs, columns)`.

        The local method's share is the caller's to add. A writeable `coarse` is used up.
        """
        modal, errors = [np.zeros(0)] * len(norms.fields), None
        if self.rectification and coarse is not None:
            alpha, errors = self.rectification.apply(rectifier, norms, coarse, parameters)
            modal = [seal(alpha)[..., field] for field in norms.fields]
            if self.mixture is None:
                return modal, errors
        assert self.mixture is not None
        deviations = np.zeros((len(parameters), len(modal)))
        for f, (each, weights) in enumerate(zip(self.maps, self.mixture.weights, strict=True)):
            if weights[BASIS] < 1:
                kernel = each.process.kernel(parameters)
                deviations[:, f] = each.process.deviation(kernel)
            if weights[PARAMETERS]:
                alpha = each.at(kernel)
                alpha *= weights[PARAMETERS]
            else:
                alpha = np.zeros((len(parameters), *each.core.shape[1:]))
            modal[f] = seal(alpha + weights[BASIS] * modal[f] if weights[BASIS] else alpha)
        return modal, self.mixture.estimate(parameters, errors, deviations)


@attrs.define(eq=False)
class Candidates:
    """The fitted methods before the choice, and how each predicts the runs left out.

    `held_out` is `(2, runs, times, N)`, for "basis" and "parameters". `products` is
    `(fields, runs, times, 2, 3, 3)`, as `choose` takes them; the local method's are NaN until it
    has been tried. `offsets` `(runs, columns)` is what jumps in a level cost "parameters".
    `optimism(f)` is the factor by which that method's left-out errors of field f are too low.
    """

    runs: ProjectedRuns
    rectification: "Rectification"
    maps: list[ParameterMap]
    held_out: Floats
    deviations: Floats
    products: Floats
    offsets: Floats
    optimism: Callable[[int], float]

    def chosen(self, allowed: Sequence[int]) -> tuple[Methods, Floats]:
        """The methods, and each field's weights `(fields, 3)`."""
        tried = np.isfinite(self.products[:, 0, 0, 0, LOCAL, LOCAL])
        products = np.nan_to_num(self.products)
        options = [[m for m in allowed if m != LOCAL or local] or [BASIS] for local in tried]
        weights = np.array([choose(*each) for each in zip(products, options, strict=True)])
        # A solver is not kept for the sake of a field that is zero, or constant.
        exact = mixed_errors(products, np.eye(3)[PARAMETERS]).max(axis=(1, 2, 3)) < 1e-9
        if PARAMETERS in allowed and not exact.all() and (weights[~exact, PARAMETERS] == 1).all():
            weights[:] = np.eye(3)[PARAMETERS]
        alone = (weights[:, BASIS] == 1).all()
        mixture = None
        if not alone:
            mixture = fit_mixture(weights, products, self.runs, self.deviations)
            factors = [[self.optimism(f) if w else 1] for f, w in enumerate(weights[:, PARAMETERS])]
            mixture = attrs.evolve(
                mixture,
                per_deviation=mixture.per_deviation * factors,
                rest=np.hypot(mixture.rest, of_fields(self.offsets)),
            )
        return Methods(self.rectification, self.maps, mixture), weights


def fit_candidates(
    rectifier: "Rectifier", runs: ProjectedRuns, norms: ModalNorms, constants: Sequence[Floats] = ()
) -> Candidates:
    """`constants` are as for `offset_errors`; only the estimates need them."""
    from nirb_core.method.offsets import offset_errors
    from nirb_core.method.rectification import coefficients_of, fit_rectification

    rectification, rectified = fit_rectification(rectifier, runs, norms)
    training = coefficients_of(runs, norms)
    maps = fit_maps(training)
    each = zip(maps, norms.fields, strict=True)
    parts, deviations = zip(
        *(m.process.held_out(training.fine[..., f]) for m, f in each), strict=True
    )
    interpolated = np.concatenate(parts, axis=2)

    def squares(alpha: Floats) -> Floats:
        return np.moveaxis(of_fields(runs.relative(runs.errors(alpha, norms))) ** 2, 2, 0)

    a, b, mean = map(squares, (rectified, interpolated, (rectified + interpolated) / 2))
    products = np.full((*a.shape, 3, 3), np.nan)
    products[..., BASIS, BASIS], products[..., PARAMETERS, PARAMETERS] = a, b
    products[..., BASIS, PARAMETERS] = products[..., PARAMETERS, BASIS] = 2 * mean - (a + b) / 2
    held_out = np.stack([rectified, interpolated])
    offsets = [offset_errors(runs, norms, constants, alpha) for alpha in held_out]
    rest = seal(rectification.estimator["rest"] + offsets[BASIS] ** 2)
    rectification = attrs.evolve(rectification, estimator={**rectification.estimator, "rest": rest})
    spread = np.column_stack(deviations)
    return Candidates(
        runs,
        rectification,
        maps,
        held_out,
        spread,
        products,
        offsets[PARAMETERS],
        lambda f: optimism(training, norms.fields[f], maps[f]),
    )
