"""A datum of the problem: a function of place, time and parameters, however it was given."""

import functools
import inspect
import math
import textwrap
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.typing import NDArray

from nirb_core import InputError
from nirb_heat_p1.expression import degree_in_time, evaluate, nearest, parse

Floats: TypeAlias = NDArray[np.float64]
Given: TypeAlias = float | str | Callable[..., Any]

VARIABLES = ("x", "y", "z", "t")


def is_finite(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


@attrs.frozen(eq=False)
class Coefficient:
    """The option `option`, as a function of a mapping that holds `names`."""

    option: str
    function: Callable[[Mapping[str, Any]], Any]
    names: tuple[str, ...]
    degree_in_time: float

    @property
    def parameters(self) -> list[str]:
        return [name for name in self.names if name not in VARIABLES]

    def __call__(self, points: Floats, t: float, mu: Mapping[str, float]) -> Floats:
        """The values `(n,)` at `points`, `(dim, n)`."""
        if "z" in self.names and len(points) < 3:
            raise InputError(f"heat_p1: {self.option} uses z, but the mesh is 2-D")
        # As columns, so that a function which takes x for all coordinates, and reads x[0], gives
        # a shape that is refused rather than a constant.
        known = {**mu, **dict(zip("xyz", points[:, :, None], strict=False)), "t": t}
        shape = (points.shape[1], 1)
        with np.errstate(all="ignore"):
            values = np.asarray(self.function({name: known[name] for name in self.names}))
        if values.dtype.kind not in "fiub" or values.shape not in ((), shape):
            raise InputError(
                f"heat_p1: {self.option} must return a real number, or an array of the shape of "
                f"its arguments x, y and z, {shape}; it gave {values.dtype} of shape {values.shape}"
            )
        values = np.broadcast_to(values, shape)[:, 0].astype(np.float64)
        if not (finite := np.isfinite(values)).all():
            at = {**dict(zip("xyz", points[:, finite.argmin()], strict=False)), "t": t, **mu}
            where = ", ".join(f"{name}={value:g}" for name, value in at.items())
            raise InputError(f"heat_p1: {self.option} is not finite at {where}")
        return values


def coefficient(option: str, given: Given) -> Coefficient:
    """Read a number, an expression, or a function whose arguments are named like its variables."""
    if callable(given):
        names = _arguments(option, given)
        degree = math.inf if "t" in names else 0
        return Coefficient(option, functools.partial(_call, given), names, degree)
    if not (isinstance(given, str) or is_finite(given)):
        raise InputError(
            f"heat_p1: {option} must be a finite number, an expression such as "
            f'"sin(pi*x) * y", or a Python function, not {given!r}'
        )
    text = given if isinstance(given, str) else repr(float(given))
    try:
        tree, variables = parse(text)
    except InputError as error:
        raise InputError(f"heat_p1: {option} = {textwrap.shorten(text, 80)!r}: {error}") from None
    function = functools.partial(evaluate, tree)
    return Coefficient(option, function, tuple(variables), degree_in_time(tree))


def _call(function: Callable[..., Any], values: Mapping[str, Any]) -> Any:
    return function(**values)


def _arguments(option: str, function: Callable[..., Any]) -> tuple[str, ...]:
    try:
        arguments = inspect.signature(function).parameters.values()
        named = all(a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY) for a in arguments)
    except (TypeError, ValueError):
        named = False
    if not named:
        raise InputError(
            f"heat_p1: the function given as {option} must name each of its arguments, "
            "as in lambda x, y, t, mu: ..."
        )
    return tuple(a.name for a in arguments if a.default is a.empty or a.name in (*VARIABLES, "mu"))


def read_parameters(mu: Mapping[str, float], data: Mapping[str, Coefficient]) -> dict[str, float]:
    """The values of the diffusivity `mu` and of the parameters that `data` name."""
    users = {name: datum.option for datum in data.values() for name in datum.parameters}
    names = list(dict.fromkeys(["mu", *users]))
    if not isinstance(mu, Mapping):
        raise InputError(f"heat_p1 takes a mapping with {', '.join(names)}, not {mu!r}")
    extra = [name for name in mu if name not in names]
    faults = [f"{name!r} is unknown.{nearest(name, names)}" for name in extra]
    for name in names:
        if name not in mu and name in users:
            hint = nearest(name, [*mu, *VARIABLES, "pi"])
            faults.append(f"{name!r}, which {users[name]} uses, is missing.{hint}")
        elif name not in mu:
            faults.append(f"{name!r} is missing.")
        elif not is_finite(mu[name]):
            faults.append(f"{name!r} must be a finite number, not {mu[name]!r}.")
        elif name == "mu" and mu[name] <= 0:
            faults.append(f"'mu', the diffusivity, must be > 0, not {mu[name]:g}.")
    if faults:
        raise InputError(f"heat_p1 takes the parameters {', '.join(names)}: {' '.join(faults)}")
    return {name: float(mu[name]) for name in names}


def default_source(dim: int, stationary: bool) -> str:
    """The source for which μ = 1 gives u = 10 t Π x²(1 − x)², or its stationary value at t = 1."""
    axes = "xyz"[:dim]
    bumps = [f"({x}*(1 - {x}))**2" for x in axes]
    laplacian = " + ".join(
        "*".join([f"(12*{x}*({x} - 1) + 2)", *bumps[:i], *bumps[i + 1 :]])
        for i, x in enumerate(axes)
    )
    return f"-10*({laplacian})" if stationary else f"10*({'*'.join(bumps)} - t*({laplacian}))"
