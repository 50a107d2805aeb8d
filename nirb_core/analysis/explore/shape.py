"""The places of the page's sites, as a function of the parameters."""

import contextlib
import math
from typing import Any

import numpy as np

from nirb_core.analysis.explore.packing import packed, packed_mean
from nirb_core.analysis.explore.sites import Sites
from nirb_core.data.arrays import Floats
from nirb_core.data.designs import chebyshev_points
from nirb_core.data.errors import InputError
from nirb_core.data.fitting import bounds_of
from nirb_core.data.parameters import Point
from nirb_core.method.regressions.parameter_map import fit_map
from nirb_core.model.predictor import Predictor

_SHAPES, MOST_SHAPES = 32, 256  # meshes from which a moving one is learnt: for each parameter; all
SHAPE_TERMS = 12  # a shape has about as many as it has parameters


def shape_of(predictor: Predictor, sites: Sites) -> tuple[dict[str, Any], float]:
    """The sites' places about an origin, and their error in units of the domain's size.

    A user's map cannot run in a page, so any mesh that moves is learnt from samples.
    """
    space, mesh = predictor.space, predictor.fine_space.mesh
    origin, places = sites.mesh.points.min(axis=0), sites.places(mesh)
    if not predictor.fine_space.moves:
        return {"origin": origin.tolist(), "core": packed((places - origin)[None])}, 0.0
    size = np.ptp(mesh.points, axis=0).max()
    points = chebyshev_points(space, min(_SHAPES * len(space.columns), MOST_SHAPES))

    def at(mu: Point) -> Floats:
        moved = predictor.data.alignment.mesh_at(mesh, mu, predictor.maps)
        return np.asarray(sites.places(moved) - origin)

    known = [(mu, at(mu)) for mu in predictor.data.design[:1]]  # raises if no mesh can be made
    for mu in points:
        with contextlib.suppress(InputError):  # in a corner of the range, cells may invert
            known += [(mu, at(mu))] * (mu != known[0][0])
    values, tolerance = np.array([x for _, x in known]), 1e-7 * size * math.sqrt(len(places))
    parameters, metric = space.encode(mu for mu, _ in known), np.eye(values.shape[2])
    fitted = fit_map(parameters, values, metric, tolerance, SHAPE_TERMS, bounds_of(space))
    kept = fitted.at(fitted.process.kernel(parameters))
    misses = np.abs(values - fitted.process.held_out(kept)[0]).max(axis=(1, 2))
    shape = {"origin": origin.tolist(), **packed_mean(fitted)}
    return shape, float(np.median(misses) / size) * (len(known) > 1)
