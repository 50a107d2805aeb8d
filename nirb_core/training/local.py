"""Trying the local method on each field that the global modes serve badly."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from nirb_core.data.arrays import Floats, Matrix, seal
from nirb_core.data.errors import NirbError, call_plugin
from nirb_core.data.products import InnerProducts
from nirb_core.data.prolongation import FieldRuns, Prolongation
from nirb_core.fem.products import inner_products
from nirb_core.method.blocks import applied, blocks, combined
from nirb_core.method.choice import BASIS, FEWEST_RUNS, LOCAL, PARAMETERS
from nirb_core.method.methods import Candidates
from nirb_core.method.metric import signal_fields
from nirb_core.method.norms import floored_seminorm, of_fields
from nirb_core.method.rectification import checked_state, coefficients_of
from nirb_core.model.data import Grids
from nirb_core.model.fields import ReducedField, norms_of
from nirb_core.model.local import LocalFit, coarse_channels
from nirb_core.protocols.components import Prolongator
from nirb_core.running.progress import track
from nirb_core.running.runs import Runs
from nirb_core.training.bases import Snapshots
from nirb_core.training.grids import Operators
from nirb_core.training.pairs import Pairs
from nirb_core.training.projection import column_norms
from nirb_core.training.setup import Setup

# The local method gains 5 to 50 times on the coarse run, and is dear to fit. So it is not tried
# where another method gains more than that already, or leaves nothing that matters.
_OUT_OF_REACH = 50
_GOOD_ENOUGH = 1e-3


@attrs.frozen(eq=False)
class LocalTrial:
    """A field with its local functions, their `fit`, and the runs' left-out coordinates."""

    field: ReducedField
    fit: LocalFit
    held_out: Floats


def try_local(
    setup: Setup,
    pairs: Pairs,
    grids: Grids,
    fields: Sequence[ReducedField],
    operators: Sequence[Operators],
    candidates: Candidates,
) -> dict[int, LocalTrial]:
    """The trial of each field that had one. Their errors are entered in `candidates`."""
    runs, norms = candidates.runs, norms_of(fields)
    signal = signal_fields(coefficients_of(runs, norms))
    informative = [
        f for f, part in enumerate(norms.fields) if part in signal and len(fields[f].basis)
    ]
    # A field that is uniform in space would gain only the noise of single precision.
    l2, h1 = of_fields(runs.size).max(axis=(0, 1)).T
    varies = h1 > 2 * floored_seminorm(l2, 0 * h1, np.ptp(grids.mesh.points))
    wanted = [f for f in informative if LOCAL in setup.allowed and varies[f]]
    if len(setup.allowed) > 1:
        wanted = [f for f in wanted if _may_gain(candidates, f)]
    times = _coarse_times(pairs.coarse, grids)
    trials = {}
    with track("local method", len(wanted)) as advance:
        for f in wanted:
            where = fields[f].layout.coarse_location
            others = [
                g for g in informative if g != f and fields[g].layout.coarse_location == where
            ]
            channels = [fields[g] for g in (f, *others)]
            training = _field_runs(pairs, grids, channels, times, runs.parameters)
            with np.errstate(all="ignore"):  # a run that has blown up overflows single precision
                fitted = _checked(setup.method.value, training, optional=len(setup.allowed) > 1)
            advance()
            if fitted is None:
                continue
            fit = LocalFit(fitted.state, 1.0, times, [field.layout.name for field in channels])
            field = _with_functions(fields[f], fitted.functions, operators[f].products.mass)
            trials[f] = LocalTrial(field, fit, fitted.held_out)
            _enter_errors(
                candidates, f, norms.fields[f], trials[f], pairs.fine, operators[f].products
            )
    return trials


def with_local(
    fields: Sequence[ReducedField], trials: Mapping[int, LocalTrial], weights: Floats
) -> tuple[tuple[ReducedField, ...], dict[str, LocalFit]]:
    """The fields, with local functions where their mix uses any; and those fields' fits."""
    kept, fits = list(fields), {}
    for f, weight in enumerate(weights[:, LOCAL].tolist()):
        if weight:
            kept[f] = trials[f].field
            fits[kept[f].layout.name] = attrs.evolve(trials[f].fit, weight=weight)
    return tuple(kept), fits


def _may_gain(candidates: Candidates, f: int) -> bool:
    runs = candidates.runs
    if len(runs.fine) < FEWEST_RUNS:
        return False
    h1 = np.sqrt(
        np.abs(candidates.products[f, :, :, 1][..., [BASIS, PARAMETERS], [BASIS, PARAMETERS]])
    )
    coarse = np.median(of_fields(runs.relative(runs.coarse_error))[:, :, f, 1].max(axis=1))
    return bool(np.median(h1.max(axis=1), axis=0).min() > max(coarse / _OUT_OF_REACH, _GOOD_ENOUGH))


def _coarse_times(coarse: Runs, grids: Grids) -> Floats:
    """The coarse runs' own; if those differ, as many even ones."""
    if grids.coarse_times is not None:
        return grids.coarse_times
    count = int(np.median([len(t) for t in coarse.all_times()]))
    return np.linspace(grids.times[0], grids.times[-1], count if len(grids.times) > 1 else 1)


def _field_runs(
    pairs: Pairs, grids: Grids, channels: Sequence[ReducedField], times: Floats, parameters: Floats
) -> FieldRuns:
    layout = channels[0].layout
    return FieldRuns(
        mesh=grids.mesh,
        location=layout.location,
        times=grids.times,
        fine=Snapshots(pairs.fine, layout.name, (layout.shape[0], layout.components)),
        components=layout.components,
        products=inner_products(grids.mesh, layout.location),
        coarse_mesh=grids.coarse_mesh,
        coarse_location=layout.coarse_location,
        coarse_times=times,
        coarse=seal(np.array([coarse_channels(run, channels, times) for run in pairs.coarse])),
        parameters=seal(parameters.copy()),
    )


def _checked(prolongator: Prolongator, training: FieldRuns, optional: bool) -> Prolongation | None:
    """None if the method is `optional`, and the runs are beyond it."""
    from scipy import sparse

    try:
        fitted = call_plugin(prolongator, "fit", training)
    except NirbError as error:
        if optional and isinstance(error.__cause__, np.linalg.LinAlgError):
            return None
        raise
    if not isinstance(fitted, Prolongation):
        raise NirbError(f"{prolongator!r}.fit returned {type(fitted).__name__}, not a Prolongation")
    functions, held_out = sparse.csc_array(fitted.functions), np.asarray(fitted.held_out)
    values = training.products.mass.shape[0] * training.components
    expected = (
        (functions.shape[0], values),
        (len(training.fine), len(training.times), functions.shape[0]),
    )
    if (functions.shape, held_out.shape) != expected:
        raise NirbError(
            f"the functions and the held-out coordinates of {prolongator!r} have the shapes "
            f"{functions.shape} and {held_out.shape}, not {expected[0]} and {expected[1]}"
        )
    if not (np.isfinite(functions.data).all() and np.isfinite(held_out).all()):
        if optional:
            return None
        raise NirbError(f"{prolongator!r}.fit returned NaN or infinity")
    return Prolongation(functions, checked_state(fitted.state, prolongator), held_out)


def _with_functions(field: ReducedField, functions: Matrix, mass: Matrix) -> ReducedField:
    c = field.layout.components
    integrals = applied(functions, mass @ np.tile(np.eye(c), (field.layout.shape[0], 1)))
    # Random signs, weighted by the lumped mass: a field's products with them have its L² norm.
    lumped = mass.diagonal() * (c * field.volume / mass.diagonal().sum())
    probes = np.random.default_rng(0).choice([-1.0, 1], (len(lumped), 48))
    probes *= np.sqrt(lumped / probes.shape[1])[:, None]
    sketch = np.vstack([field.basis.modes @ probes, applied(functions, probes)])
    integrals = np.vstack([field.integrals, integrals])
    return attrs.evolve(field, local=functions, integrals=integrals, sketch=sketch)


def _enter_errors(
    candidates: Candidates,
    f: int,
    part: slice,
    trial: LocalTrial,
    fine: Runs,
    products: InnerProducts,
) -> None:
    """The products of the local method's left-out errors with its own and the other methods'."""
    field, P = trial.field, candidates.products[f]
    Phi = field.basis.modes
    for k in range(len(fine)):
        values = fine.field(k, field.layout.name).reshape(P.shape[1], -1)
        for t in blocks(*values.shape):
            e = values[t].T - combined(trial.held_out[k, t], field.local).T
            P[k, t, :, LOCAL, LOCAL], *weighted = column_norms(e, products, field.layout.components)
            for i, We in enumerate(weighted):
                others = np.vecdot(candidates.held_out[:, k, t, part], (Phi @ We).T).T
                P[k, t, i, LOCAL, :LOCAL] = np.einsum("tv,vt->t", values[t], We)[:, None] - others
        del values
    runs = candidates.runs
    scales = of_fields(runs.relative(np.ones_like(runs.size)))[:, :, f] ** 2
    P[..., LOCAL, :] *= scales[..., None]
    P[..., :LOCAL, LOCAL] = P[..., LOCAL, :LOCAL]
