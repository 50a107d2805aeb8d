"""The check of what a method's `fit` returns. A wrong shape would mislead all later steps."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nirb_core.data.errors import NirbError
from nirb_core.data.fitting import Fit, TrainingRuns
from nirb_core.data.reduced import Basis
from nirb_core.method.states import checked_state


class NotFinite(NirbError):
    """A method's numbers have overflowed, or are NaN."""


def checked_fit(fit: object, training: TrainingRuns, method: object) -> Fit:
    """A copy whose functions are a `csc_array`, or None for the field's own basis."""
    from scipy import sparse

    if not isinstance(fit, Fit):
        raise NirbError(f"{method!r}.fit returned {type(fit).__name__}, not a nirb Fit")
    functions, held_out, spread, errors = dict[str, Any](), {}, dict[str, Any](), dict[str, Any]()
    runs, times = len(training.inputs), len(training.inputs.times)
    for name, F in fit.functions.items():
        if name not in training.fields or name not in fit.held_out:
            raise NirbError(
                f"{method!r}.fit has functions for {name!r}, but no such held_out field"
            )
        field = training.fields[name]
        own = isinstance(F, Basis) and F is field.basis()
        F = F.modes if isinstance(F, Basis) else F
        functions[name] = None if own else (F := sparse.csc_array(F))
        held_out[name] = np.asarray(fit.held_out[name])
        expected = (F.shape[0], field.products.mass.shape[0]), (runs, times, F.shape[0])
        if (F.shape, held_out[name].shape) != expected:
            raise NirbError(
                f"the functions and the held-out coordinates of {method!r} have the shapes "
                f"{F.shape} and {held_out[name].shape}, not {expected[0]} and {expected[1]}"
            )
        for key, given, kept in ("spread", fit.spread, spread), ("expected", fit.expected, errors):
            if name in given:
                s = np.asarray(given[name], float)
                if s.shape not in ((runs,), (runs, 2)) or (s < 0).any():
                    raise NirbError(
                        f"the {key} of {method!r} must be {runs} numbers, none negative"
                    )
                kept[name] = s.reshape(runs, -1) * np.ones(2)
        arrays = held_out[name], spread.get(name, 0), errors.get(name, 0), 0 if own else F.data
        if not all(np.isfinite(array).all() for array in arrays):
            raise NotFinite(f"{method!r}.fit returned NaN or infinity")
    if not isinstance(fit.state, Mapping):
        raise NirbError(f"the state of {method!r} is {type(fit.state).__name__}, not a mapping")
    nested = {key: each for key, each in fit.state.items() if isinstance(each, Mapping)}
    flat = checked_state({key: a for key, a in fit.state.items() if key not in nested}, method)
    state = {**flat, **{key: checked_state(each, method) for key, each in nested.items()}}
    return Fit(state, functions, held_out, spread, errors)
