"""A basis of the coarse runs themselves, for a cheap model that has no transfer."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.fitting import Inputs
from nirb_core.fem.products import field_products
from nirb_core.method.bases.frame import compress

_MODES = 40  # of a field; no regression here compares runs in more directions
_ACCURACY = 1e-8
_ROUND_OFF = 1e-13  # of the largest field: scaled up to its size, such a field would be pure noise


class CoarseModes(NamedTuple):
    """A step of one field times `projector` `(values, N)` gives its L²-orthonormal coefficients."""

    projector: Floats
    stiffness: Floats


def coarse_modes(inputs: Inputs) -> list[CoarseModes]:
    """For each field of the coarse runs, in the order of their names."""
    first, found, sizes = inputs.coarse[0], [], []
    for name, location in sorted(first.fields.items()):
        products = field_products(first.mesh, name, location, first[name].shape[1:])
        runs = (run[name].reshape(len(run.times), -1) for run in inputs.coarse)
        frame = compress(runs, products, _ACCURACY, _MODES)
        found.append(CoarseModes(products.mass @ frame.vectors.T, frame.stiffness))
        sizes.append(max(np.linalg.norm(each) for each in frame.spatial))
    return [
        each if size > _ROUND_OFF * max(sizes) else CoarseModes(each[0][:, :0], np.zeros((0, 0)))
        for each, size in zip(found, sizes, strict=True)
    ]


def coarse_coefficients(projectors: Sequence[Floats], inputs: Inputs) -> Floats:
    """The coarse runs in those modes, at the fine times: `(runs, times, all fields' N)`."""
    each = []
    for run, weights in zip(inputs.coarse, inputs.weights, strict=True):
        fields = zip(sorted(run.fields), projectors, strict=True)
        alpha = [run[name].reshape(len(run.times), -1) @ P for name, P in fields]
        each.append(weights @ np.concatenate(alpha, axis=1))
    return np.array(each)
