import functools

import pytest
from waves import COARSE, FINE, POINTS

import nirb_core as nirb


@functools.cache
def _trained(kind):
    if kind == "distilled":
        return _trained("basis").distill(64)
    return nirb.train(FINE, COARSE, POINTS, method=kind)


@pytest.fixture
def fast():
    return _trained("distilled")


@pytest.fixture
def two_grid():
    return _trained("basis")


@pytest.fixture(params=["basis", "local", "parameters", "distilled"])
def any_model(request):
    """A model of the waves, by each method."""
    return _trained(request.param)
