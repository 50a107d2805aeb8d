"""A pilot of a method on a few time steps, which shows whether a whole fit can win."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from nirb_core.data.errors import NirbError, call_plugin
from nirb_core.data.fitting import TrainingRuns
from nirb_core.method.cross_validation import Candidate, CrossValidation
from nirb_core.method.fits import checked_fit
from nirb_core.method.norms import peaks_of
from nirb_core.method.selection import mixed_errors
from nirb_core.training.methods import Entry
from nirb_core.training.subsets import at_steps

_STEPS = 3
_LOSSES = 2  # the fields of one problem are much alike, so the race ends after so many
# Times the best error, up to which a pilot passes. A method that states its `reach` is slow, and
# must come close: on the hard problems, `local` halves the error after pilots of up to 1.2, and
# loses after those of 2.8 or more. Of any other method nothing is known.
_CLOSE, _LEEWAY = 1.75, 3.0


def may_win(
    entry: Entry, runs: TrainingRuns, wanted: Sequence[str], fields: Mapping[str, CrossValidation]
) -> bool:
    """Whether a pilot passes on one of the `wanted` fields, which come in order of promise."""
    method, times = entry.component.value, len(runs.inputs.times)
    pilot = getattr(method, "pilot", method)
    if pilot is None or runs.inputs.loads or not all(fields[name].candidates for name in wanted):
        return True
    if times <= 2 * _STEPS and pilot is method:  # it would cost about as much as the whole fit
        return True
    steps = np.unique(((np.arange(_STEPS) + 0.7) * times / _STEPS).astype(int)).tolist()
    if pilot is method:  # it may step in time, and need even steps for that
        steps = [steps[0] + k * (times // _STEPS) for k in range(_STEPS)]
    for name in wanted[:_LOSSES]:
        cv, few = fields[name], at_steps(attrs.evolve(runs, wanted=[name]), steps)
        try:
            fit = checked_fit(call_plugin(pilot, "fit", few), few, pilot)
        except NirbError:  # it may need all the steps; if not, the whole fit reports the fault
            return True
        if name not in fit.functions:
            continue
        trial = CrossValidation(few.fields[name], cv.sizes[:, steps], cv.norm, few.groups)
        trial.enter(Candidate(entry.name, 1, fit.functions[name], fit.held_out[name], None))
        scale = np.sqrt(peaks_of(cv.sizes) / peaks_of(cv.sizes[:, steps]))
        best = np.median((scale * mixed_errors(cv.products, cv.choice()))[:, steps].max(axis=1), 0)
        i = int(cv.norm == "h1")
        if trial.best[i] <= (_CLOSE if entry.reach else _LEEWAY) * best[i]:
            return True
    return False
