"""The two-grid method: project the coarse run on the fine basis, and rectify its coefficients.

The spread is the posterior standard deviation of the windowed kernel regression, whichever
rectifier predicts. Another rectifier adds its distance from that regression.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Indices, State, seal
from nirb_core.data.errors import NirbError, call_plugin
from nirb_core.data.fitting import Fit, Inputs, TrainingRuns
from nirb_core.data.reduced import Coefficients
from nirb_core.method.bases.coarse_basis import coarse_coefficients, coarse_modes
from nirb_core.method.bases.projection import projector
from nirb_core.method.distances import separations
from nirb_core.method.metric import folds
from nirb_core.method.states import checked_state, prefixed, under
from nirb_core.method.two_grid.coefficients import Modes
from nirb_core.method.two_grid.one_run import OneRun
from nirb_core.method.two_grid.rectifiers.differences import correct, samples
from nirb_core.method.two_grid.rectifiers.kernel import fit_kernel, regress, regress_held_out
from nirb_core.method.two_grid.rectifiers.windowed import Windowed
from nirb_core.protocols.components import Rectifier

_MOST_FOLDS = 20  # each costs a fit of the rectifier


@attrs.frozen(eq=False)
class _Fitted:
    """The state, taken apart. `rectifier` is None where the `kernel` regression is the rectifier.

    `scale` `(knots, fields, 2)` is the squared error that goes with a unit of variance, and `least`
    `(fields, 2)` the smallest squared norm that an error is compared with.
    """

    modes: Modes
    projectors: Sequence[Floats]
    kernel: State
    rectifier: State | None
    scale: Floats
    least: Floats
    _last: list[OneRun] = attrs.field(factory=list, init=False)

    def one_run(self, inputs: Inputs) -> OneRun | None:
        """The quicker form, where it applies. It is kept while the coarse times stay the same."""
        usual = self.rectifier is None and len(self.projectors) == len(inputs.fields)
        if len(inputs) > 1 or not usual or any(V is not None for V in self.modes.steps):
            return None
        last = self._last[:]
        if not last or last[0].weights is not inputs.weights[0]:
            self._last[:] = last = [OneRun(self.kernel, inputs.weights[0])]
        return last[0]

    def spread(self, alpha: Floats, regressed: Floats, variance: Floats) -> Floats:
        """`(runs, fields, 2)` of the predictions `alpha`, given the regression's own."""
        knots, squares = self.kernel["knots"], variance.T[:, :, None, None] * self.scale
        at_knots = alpha.take(knots, axis=1)
        if alpha is not regressed:
            squares += self.modes.squares(at_knots - regressed[:, knots])
        size = np.maximum(self.modes.squares(at_knots).max(axis=1), self.least)
        return np.asarray(np.sqrt(squares.max(axis=1) / size))


@attrs.frozen
class TwoGrid:
    """Global modes of the fine runs, and a rectifier of all fields' coefficients together.

    Without a transfer, the coarse runs' coefficients in their own modes join as further fields, in
    which A = B. The fine fields then have A = 0.
    """

    rectifier: Rectifier = attrs.field(factory=Windowed, init=False)
    needs: ClassVar = ("coarse", "common times")
    pilot: ClassVar = None  # the whole fit is quick

    def with_rectifier(self, rectifier: Rectifier) -> "TwoGrid":
        """The same method with the study's rectifier."""
        object.__setattr__(method := TwoGrid(), "rectifier", rectifier)
        return method

    def fit(self, training: TrainingRuns, /) -> Fit:
        from scipy.linalg import block_diag

        # Step 2: a basis for each field. Step 3: both levels' coefficients in it, A and B.
        projections = [field.projection() for field in training.fields.values()]
        modes, projectors = _modes(training)
        A = seal(modes.confine(_plain(projectors, training.inputs)))
        B = np.concatenate([p.coefficients for p in projections], axis=2)
        B = seal(modes.confine(np.concatenate([B, A[..., B.shape[2] :]], axis=2)))
        sizes = tuple(map(len, modes.stiffnesses))
        runs = Coefficients(A, B, training.inputs.parameters, block_diag(*modes.stiffnesses), sizes)

        # Step 4: the rectification from A to B.
        own: State | None = self._fit(runs)
        if own is not None and type(self.rectifier) is Windowed:
            kernel, own = own, None
        else:
            kernel = checked_state(fit_kernel(runs), fit_kernel)

        weights, variance = regress_held_out(kernel, training.groups)
        regressed = modes.confine(correct(kernel, A.copy(), weights))
        held_out = regressed
        if own is not None:
            held_out = modes.confine(self._cross_validate(runs, training.groups))
        # The scale of the kernel's variance at each knot, by maximum likelihood.
        D = samples(B - A, kernel["knots"], int(kernel["shift"]))
        scale = modes.squares(kernel["factor"].mT @ D).mean(axis=1)
        least = 1e-12 * modes.squares(B).max(axis=(0, 1)) + 1e-300
        fitted = _Fitted(modes, projectors, kernel, own, scale, least)
        state = prefixed("kernel", kernel) | prefixed("rectifier", own or {})
        state |= {"scale": scale, "least": least, "rectified": np.array(own is not None)}
        for f, (P, K, V) in enumerate(zip(projectors, modes.stiffnesses, modes.steps, strict=True)):
            steps = {} if V is None else {"steps": V}
            state |= prefixed(str(f), {"projector": P, "stiffness": K, **steps})
        bases = {name: field.basis() for name, field in training.fields.items()}
        spread = fitted.spread(held_out, regressed, variance)
        coordinates, spreads = _by_field(training.inputs, modes, held_out, spread)
        return Fit(state, bases, coordinates, spreads, expected=spreads)

    def prepare(self, state: State) -> _Fitted:
        fields = [under(str(f), state) for f in range(len(state["least"]))]
        return _Fitted(
            Modes([f["stiffness"] for f in fields], [f.get("steps") for f in fields]),
            [f["projector"] for f in fields],
            under("kernel", state),
            under("rectifier", state) if state["rectified"] else None,
            state["scale"],
            state["least"],
        )

    def predict(self, fitted: _Fitted, inputs: Inputs, /) -> tuple[Any, Any]:
        # Step 5: the coarse run's coefficients at the fine times. Step 6: rectify them.
        modes, kernel, mu = fitted.modes, fitted.kernel, inputs.parameters
        if one_run := fitted.one_run(inputs):
            alpha, variance = one_run(_projected(fitted.projectors, inputs, 0), mu)
            return _by_field(inputs, modes, alpha, fitted.spread(alpha, alpha, variance))
        A = modes.confine(_plain(fitted.projectors, inputs))
        weights, variance = regress(kernel, A, separations(kernel, mu))
        own = fitted.rectifier
        alpha = regressed = modes.confine(correct(kernel, A if own is None else A.copy(), weights))
        if own is not None:
            alpha = modes.confine(self._apply(own, A, mu))
        return _by_field(inputs, modes, alpha, fitted.spread(alpha, regressed, variance))

    def _cross_validate(self, runs: Coefficients, repeats: Indices) -> Floats:
        """Each run as a fit on the others predicts it. Many runs are left out in groups."""
        alpha, groups = runs.coarse.copy(), folds(runs.parameters, repeats, _MOST_FOLDS)
        for fold in np.unique(groups) if len(groups) > 1 else ():
            out = groups == fold
            state = self._fit(runs.take(np.flatnonzero(~out).tolist()))
            alpha[out] = self._apply(state, runs.coarse[out], runs.parameters[out])
        return alpha

    def _fit(self, runs: Coefficients) -> State:
        return checked_state(call_plugin(self.rectifier, "fit", runs), self.rectifier)

    def _apply(self, state: State, coarse: Floats, parameters: Floats) -> Floats:
        result = call_plugin(self.rectifier, "apply", state, seal(coarse), seal(parameters))
        if (alpha := np.array(result, dtype=float)).shape != coarse.shape:
            raise NirbError(
                f"{self.rectifier!r} returned the shape {alpha.shape}, not {coarse.shape}"
            )
        if not np.isfinite(alpha).all():
            raise NirbError(f"{self.rectifier!r} returned NaN or infinity")
        return alpha


def _modes(training: TrainingRuns) -> tuple[Modes, list[Floats]]:
    """The modes, and for each field the matrix that takes a coarse step to its coefficients."""
    fields = list(training.fields.values())
    stiffnesses, steps = (
        [f.projection().stiffness for f in fields],
        [f.basis().steps for f in fields],
    )
    if fields[0].transfer is not None:
        projectors = [projector(f.transfer, f.products.mass, f.basis()) for f in fields]
        return Modes(stiffnesses, steps), projectors
    own = coarse_modes(training.inputs)
    modes = Modes(stiffnesses + [each.stiffness for each in own], steps + [None] * len(own))
    return modes, [np.zeros((0, len(K))) for K in stiffnesses] + [each.projector for each in own]


def _plain(projectors: Sequence[Floats], inputs: Inputs) -> Floats:
    """The coarse runs' coefficients `(runs, times, N)`: plain NIRB."""
    if own := projectors[len(inputs.fields) :]:
        N = sum(P.shape[1] for P in projectors[: len(inputs.fields)])
        return np.pad(coarse_coefficients(own, inputs), [(0, 0), (0, 0), (N, 0)])
    return np.array([W @ _projected(projectors, inputs, k) for k, W in enumerate(inputs.weights)])


def _projected(projectors: Sequence[Floats], inputs: Inputs, k: int) -> Floats:
    """Those of run `k` at its own times."""
    run, fields = inputs.coarse[k], zip(inputs.fields, projectors, strict=True)
    return np.concatenate([run[name].reshape(len(run.times), -1).dot(P) for name, P in fields], 1)


def _by_field(inputs: Inputs, modes: Modes, alpha: Floats, spread: Floats) -> tuple[Any, Any]:
    coordinates = {
        name: alpha[..., f] for name, f in zip(inputs.fields, modes.fields, strict=False)
    }
    return coordinates, dict(zip(inputs.fields, spread.swapaxes(0, 1), strict=False))
