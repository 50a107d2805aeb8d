"""The mathematics: arrays in, arrays out, no files and no solvers. A method is one folder."""

import importlib

# What "auto" tries, in this order: a method that is slow to fit comes after those it must beat.
METHODS = {
    "basis": "two_grid.method:TwoGrid",
    "multifidelity": "multifidelity.method:Multifidelity",
    "parameters": "parameters.method:Interpolation",
    "convolution": "convolution.method:Convolution",
    "state-space": "state_space.method:StateSpace",
    "coarse": "coarse.method:Uncorrected",
    "local": "local.method:Local",
    "network": "network.method:Network",
}


def method_class(name: str) -> type:
    module, _, kind = METHODS[name].partition(":")
    found: type = getattr(importlib.import_module(f"{__name__}.{module}"), kind)
    return found
