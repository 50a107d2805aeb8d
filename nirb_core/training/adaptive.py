"""The adaptive design: cheap coarse runs choose where the fine runs go."""

import logging
import warnings

import attrs
import numpy as np

from nirb_core.alignment.time_rules import any_times, none_cut_short
from nirb_core.alignment.times import ends_anywhere
from nirb_core.data.arrays import Floats
from nirb_core.data.designs import Adaptive, candidates_of
from nirb_core.data.errors import InputError, NirbWarning, unknown
from nirb_core.data.reduced import Coefficients
from nirb_core.fem.products import field_products
from nirb_core.method.bases.frame import compress
from nirb_core.method.distances import separations
from nirb_core.method.two_grid.interpolators import Linear
from nirb_core.method.two_grid.rectifiers.kernel import describe, window_weights
from nirb_core.model.model import Model, predictor_of
from nirb_core.running.failures import combined
from nirb_core.running.runner import Runner
from nirb_core.running.runs import Runs
from nirb_core.training.aimed import run_aimed
from nirb_core.training.align import comparable, solve_pairs
from nirb_core.training.offline import offline
from nirb_core.training.pairs import Pairs
from nirb_core.training.runs import snapshots
from nirb_core.training.setup import Setup

# No fine run is there yet to choose a kernel by, so these are from the middle of its settings.
WINDOW = 0.06
LOCALITY = 0.15
_MODES = 40  # a few more than the kernel compares runs in
_STEPS = 60  # likewise, than it has knots


def rank(candidates: Runs, parameters: Floats, size: int) -> list[int]:
    """Pivoted Gram–Schmidt in the windowed kernel, at all its knots at once."""
    runs = _coefficients(candidates, parameters)
    common = describe(runs)
    X = runs.coarse[:, common["knots"]].swapaxes(0, 1) @ common["features"]
    window = window_weights(common["knots"], WINDOW, runs.coarse.shape[1])
    window /= window.sum(axis=1, keepdims=True)

    variance = window @ np.vecdot(X, X)
    peaks = np.maximum(variance.max(axis=0), 1e-12 * variance.max() or 1)
    noise = 1e-13 * peaks.max()
    L = np.zeros((*variance.shape, min(size, len(candidates))))
    gaps = np.full(len(candidates), np.inf)
    order: list[int] = []
    for j in range(L.shape[2]):
        need = variance.max(axis=0) / peaks
        need[order] = 0
        # Once the runs are explained to round-off, fill the widest gap between parameters.
        k = int(need.argmax() if need.max() > 1e-11 else gaps.argmax())
        order.append(k)
        apart = separations(common, runs.parameters[k, None])[0].sum(axis=1)
        gaps, near = np.minimum(gaps, apart), np.exp(-LOCALITY * apart)
        column = window @ np.vecdot(X, X[:, k, None]) * near - np.vecdot(L, L[:, k, None])
        L[:, :, j] = column / np.sqrt(np.maximum(column[:, k, None], 0) + noise)
        variance -= L[:, :, j] ** 2
    return order


def _coefficients(runs: Runs, parameters: Floats) -> Coefficients:
    """The coarse runs in a small basis of their own, at common times."""
    from scipy.linalg import block_diag

    times = runs.times(0)[:: 1 + len(runs.times(0)) // _STEPS]
    parts: list[Floats] = []
    stiffnesses = []
    for name, (location, shape) in runs.shapes.items():
        products = field_products(runs.mesh, name, location, shape)
        aligned = (
            Linear().weights(runs.times(k), times) @ u for k, u in enumerate(snapshots(runs, name))
        )
        frame = compress(aligned, products, 1e-8, _MODES)
        parts.append(np.stack(frame.coordinates()))
        stiffnesses.append(frame.stiffness)
    A, sizes = np.concatenate(parts, axis=2), tuple(map(len, stiffnesses))
    return Coefficients(A, A, parameters, block_diag(*stiffnesses), sizes)


logger = logging.getLogger(__name__)

_ROUND = 4  # fine runs between two looks at the estimate; fixed, so that jobs change no result


def run_adaptive(runner: Runner, setup: Setup, design: Adaptive, skip_failed: bool) -> Pairs:
    """The order of the runs does not depend on `size`, so a larger size only adds runs."""
    if setup.coarse is None:
        raise InputError('the adaptive design chooses by coarse runs: without any, use "sobol"')
    if design.output is not None and design.output not in setup.outputs:
        raise InputError(unknown("output", design.output, setup.outputs))
    points = candidates_of(design)
    rule = any_times if ends_anywhere(setup.time) else none_cut_short
    candidates = runner.run(setup.coarse, points, "coarse candidates", times=rule, same_mesh=False)
    failures = [f"coarse solver: {message}" for _, message in candidates.failures]
    if not candidates:
        raise combined(failures, len(points))
    order = rank(comparable(setup, candidates), design.space.encode(candidates.points), design.size)
    chosen = [candidates.points[k] for k in order]
    if design.output is not None:
        pairs = run_aimed(runner, setup, design, candidates, chosen, skip_failed)
        return attrs.evolve(pairs, failures=failures + pairs.failures)
    rounds = range(2 * _ROUND, len(chosen), _ROUND) if design.target is not None else ()
    for size in [*rounds, len(chosen)]:
        pairs = solve_pairs(runner, setup, chosen[:size], skip_failed)
        if design.target is None:
            break
        worst = _worst_estimate(offline(setup, pairs, design.space, None), candidates)
        logger.info("%d fine runs: the worst estimated h1 error is %.1e", size, worst)
        if worst <= design.target:
            break
    else:
        message = (
            f"after {len(chosen)} fine runs the worst estimated h1 error is {worst:.1e}, above "
            f"the target {design.target:g}: raise size"
        )
        warnings.warn(message, NirbWarning, stacklevel=2)
    return attrs.evolve(pairs, failures=failures + pairs.failures)


def _worst_estimate(model: Model, candidates: Runs) -> float:
    pairs = zip(candidates.points, candidates, strict=True)
    predictor = predictor_of(model)
    solutions = (predictor.solutions([mu], [predictor.aligned(run, mu)])[0] for mu, run in pairs)
    return max(solution.estimate.h1 for solution in solutions)
