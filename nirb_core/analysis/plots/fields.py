"""One run's fields by the fine solver, the coarse solver and the model, and their errors."""

import functools
import textwrap
from typing import Any

import numpy as np

from nirb_core.analysis.plots.common import COARSE, FINE, MODEL, as_text, is_distilled, show_time
from nirb_core.analysis.plots.panels import Panel, Plot
from nirb_core.data.arrays import Floats
from nirb_core.data.mesh import Mesh, has_geometry
from nirb_core.data.parameters import show
from nirb_core.fem.locate import Locator
from nirb_core.fem.transfer import Sampler
from nirb_core.model.data import ModelData
from nirb_core.model.fields import FieldLayout

_PIXELS = 240


def sample_fields(data: ModelData) -> Plot | None:
    """A row of panels for each field; None without a mesh."""
    if not has_geometry(data.grids.mesh):
        return None
    section, panels = _Section(data.grids.mesh), []
    model = MODEL + " before distillation" * is_distilled(data)
    for layout, sample in zip(data.grids.layouts, data.record.sample, strict=True):
        panels += _panels(section, layout, sample, [FINE, *[COARSE] * (len(sample) > 2), model])
    columns = 2 * len(data.record.sample[0]) - 1
    return Plot(panels, columns, section.height, title=as_text(sample_name(data)))


def sample_name(data: ModelData) -> str:
    (k, n), times = data.record.sample_at, data.grids.times
    return show(data.design[k]) + f", t = {show_time(times, n)}" * (len(times) > 1)


def _panels(
    section: "_Section", layout: FieldLayout, sample: Floats, names: list[str]
) -> list[Panel]:
    """The rows of `sample`, and their differences from the first. A vector shows its length."""
    count, vector = len(sample), layout.components > 1
    values = sample.reshape(count, -1, layout.components)
    matrix = Sampler(section.mesh, layout.location).matrix(section.points[section.inside])
    images = [matrix @ u for u in (*values, *(values[1:] - values[0]))]
    images = [np.linalg.norm(u, axis=1) if vector else u[:, 0] for u in images]
    name, panels = f"|{layout.name}|" if vector else layout.name, []
    for k, image in enumerate(images):
        if k < count:
            title, style = names[k], ("viridis", np.min(images[:count]), np.max(images[:count]))
        else:
            peak = np.abs(image).max()
            title, peak = f"error of the {names[k - count + 1]}, up to {peak:.1e}", peak or 1
            style = ("Reds", 0, peak) if vector else ("RdBu_r", -peak, peak)
        draw = functools.partial(section.draw, as_text(name), title, image, style)
        panels.append(Panel(f"{name}: {title}", draw))
    return panels


class _Section:
    """The pixels of a mesh's picture, and which of them are `inside` it."""

    def __init__(self, mesh: Mesh) -> None:
        pixels, self._axes, self._note = _pixels(mesh)
        self.mesh, self.points, self._shape = mesh, pixels.reshape(-1, mesh.dim), pixels.shape[:-1]
        self.inside = Locator(mesh).find(self.points)[0] >= 0
        spans = np.ptp(self.points[:, self._axes], axis=0)
        self._aspect = spans[-1] / spans[0]
        self.height = 2.8 if mesh.dim == 1 else 1.6 + 2.2 * float(np.clip(self._aspect, 0.4, 1))

    def draw(
        self, name: str, title: str, values: Floats, style: tuple[str, float, float], ax: Any
    ) -> None:
        (colours, low, high), image = style, np.full(len(self.points), np.nan)
        image[self.inside] = values
        ax.set_title("\n".join(textwrap.wrap(title, 28)), fontsize="medium")
        ax.set_xlabel("xyz"[self._axes[0]])
        ax.locator_params(nbins=4)
        if self.mesh.dim == 1:
            margin = 0.05 * (high - low) or 0.05 * abs(high) or 1
            ax.plot(self.points[:, 0], image, color="#1f8ad0")
            ax.set(ylabel=name, ylim=(low - margin, high + margin))
            ax.ticklabel_format(axis="y", scilimits=(-2, 7), useOffset=False)
            return
        shown = self.points[:, self._axes]
        picture = ax.imshow(
            image.reshape(self._shape),
            colours,
            vmin=low,
            vmax=high,
            origin="lower",
            extent=np.column_stack([shown.min(axis=0), shown.max(axis=0)]).ravel(),
            aspect="equal" if 0.25 < self._aspect < 4 else "auto",
            interpolation="none",
        )
        bar = ax.figure.colorbar(picture, ax=ax, location="bottom", pad=0.03)
        bar.ax.locator_params(nbins=4)
        bar.formatter.set_powerlimits((-2, 4))
        ax.set_ylabel(f"{name}{self._note}\n{'xyz'[self._axes[1]]}")


def _pixels(mesh: Mesh) -> tuple[Floats, list[int], str]:
    """Pixels over the mesh, or over a cut across its thinnest side; the axes shown; a caption."""
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    ticks = [
        a + (b - a) * (np.arange(_PIXELS) + 0.5) / _PIXELS for a, b in zip(low, high, strict=True)
    ]
    shown, note = list(range(mesh.dim)), ""
    if mesh.dim == 3:
        cut = shown.pop(2 - int(np.argmin((high - low)[::-1])))
        # Through the cell nearest to the middle, so that the cut is never empty.
        centres = mesh.points[next(iter(mesh.cells.values())), cut].mean(axis=1)
        ticks[cut] = centres[[np.abs(centres - (low + high)[cut] / 2).argmin()]]
        note = f" at {'xyz'[cut]} = {ticks[cut][0]:.3g}"
    points = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    if mesh.dim > 1:
        points = points.reshape(_PIXELS, _PIXELS, mesh.dim).swapaxes(0, 1)
    return points, shown, note
