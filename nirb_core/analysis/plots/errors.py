"""The plots of what training measured: the modes' decay, and the errors of the runs left out."""

import functools
from typing import Any

import numpy as np

from nirb_core.analysis.plots.common import COARSE, MODEL, as_text, is_distilled
from nirb_core.analysis.plots.panels import Panel, Plot
from nirb_core.data.arrays import Floats
from nirb_core.data.kinds import Choice, Integer, ends_of
from nirb_core.model.data import ModelData

_TINY = 1e-16  # a logarithmic axis has no zero
_NORMS = ("l2", "h1")


def decay(data: ModelData) -> Plot | None:
    """None if no field has a basis."""
    each = zip(data.names, data.record.decay, strict=True)
    if not (values := {name: sigma / sigma[0] for name, sigma in each if sigma.any()}):
        return None

    def draw(ax: Any) -> None:
        lines = []
        for sigma in values.values():
            lines += ax.semilogy(np.arange(1, len(sigma) + 1), np.maximum(sigma, _TINY), ".-")
        ax.set(xlabel="mode", ylabel="singular value / the largest")
        ax.set_xlim(0, max(map(len, values.values())) + 1)
        ax.xaxis.get_major_locator().set_params(integer=True, nbins=6)
        ax.legend(lines, map(as_text, values), frameon=False)
        ax.grid(alpha=0.3)

    text = "; ".join(f"{name} falls to {s[-1]:.1e} in {len(s)} modes" for name, s in values.items())
    return Plot([Panel(f"Singular values: {text}", draw)])


def leave_one_out(data: ModelData) -> Plot:
    """A panel for each parameter. A load counts by its mean."""
    space, curves = data.design.space, _curves(data)
    worst = [np.maximum(errors[:, :, 1].max(axis=1), _TINY) for errors, *_ in curves]

    def draw(name: str, ax: Any) -> None:
        kind, x = space.ranges[name], [mu[name] for mu in data.design]
        if name in space.loads:
            x = [np.trapezoid(u.values, u.times) / np.ptp(u.times) for u in x]
        if isinstance(kind, Choice):
            x = [kind.choices.index(choice) for choice in x]
            labels = [as_text(str(choice)) for choice in kind.choices]
            ax.set_xticks(range(len(labels)), labels, rotation=45 * (len("".join(labels)) > 24))
            ax.set_xlim(-0.5, len(labels) - 0.5)
        elif name in space.log and (ends := ends_of(kind))[1] >= 10 * ends[0]:
            ax.set(xscale="log", xlim=(ends[0] / 1.1, ends[1] * 1.1))
            ax.tick_params(axis="x", which="minor", labelbottom=False)
        else:
            ax.locator_params(axis="x", nbins=5, integer=isinstance(kind, Integer))
        for errors, (_, label, colour, marker) in zip(worst, curves, strict=True):
            ax.semilogy(x, errors, marker, c=colour, label=label)
        ax.set(
            xlabel=as_text("mean of " * (name in space.loads) + name), ylabel="relative h1 error"
        )
        ax.grid(alpha=0.3)

    panels = [
        Panel(f"The h1 error of each run, against {name}", functools.partial(draw, name))
        for name in space.ranges
    ]
    return Plot(panels, legend=True)


def error_over_time(data: ModelData) -> Plot | None:
    """None for a stationary model."""
    times, curves = data.grids.times, _curves(data)
    if len(times) == 1:
        return None
    # An exact initial value would stretch the axis down to round-off.
    lowest = max(min(np.quantile(errors, 0.05) for errors, *_ in curves) / 10, _TINY)
    highest = max(3 * max(errors.max() for errors, *_ in curves), 100 * lowest)

    def draw(i: int, ax: Any) -> None:
        for both, label, colour, _ in curves:
            errors = np.maximum(both[:, :, i], _TINY)
            ax.semilogy(times, np.median(errors, axis=0), c=colour, label=label)
            band = errors.min(axis=0), errors.max(axis=0)
            ax.fill_between(
                times, *band, color=colour, alpha=0.2, lw=0, rasterized=len(times) > 500
            )
        ax.set(xlabel="time", ylabel=f"relative {_NORMS[i]} error", ylim=(lowest, highest))
        ax.grid(alpha=0.3)

    panels = [
        Panel(f"The {norm} error over time", functools.partial(draw, i))
        for i, norm in enumerate(_NORMS)
    ]
    return Plot(panels, legend=True)


def learning_curve(data: ModelData) -> Plot | None:
    """None if it was not measured for this model."""
    if len(curve := data.verdict.curve) < 2 or is_distilled(data):
        return None

    def draw(ax: Any) -> None:
        errors = np.maximum(list(curve.values()), _TINY).T
        for norm, values, style in zip(_NORMS, errors, ("s:", "o-"), strict=True):
            ax.semilogy(list(curve), values, style, c="#1f8ad0", label=norm)
        ax.set(xlabel="fine runs", ylabel="median relative error")
        ax.locator_params(axis="x", nbins=6, integer=True)
        ax.grid(alpha=0.3)

    text = ", ".join(f"{errors.h1:.1e} with {runs}" for runs, errors in curve.items())
    return Plot([Panel(f"The h1 error by the number of runs: {text}", draw)], legend=True)


def _curves(data: ModelData) -> list[tuple[Floats, str, str, str]]:
    """The errors `(runs, times, 2)` that are known, each with its label, colour and marker."""
    record, distilled = data.record, is_distilled(data)
    curves = (
        (record.coarse, COARSE, "#d55e00", "s"),
        (record.held_out, MODEL + " (estimate)" * distilled, "#1f8ad0", "o"),
        (None if distilled else record.projection, "projection", "#999999", "."),
    )
    return [(errors, a, b, c) for errors, a, b, c in curves if errors is not None]
