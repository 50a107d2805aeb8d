"""Fine, coarse and rectified fields side by side, with their errors."""

from typing import Any

import numpy as np

from nirb_core.data.arrays import Floats
from nirb_core.data.mesh import Mesh
from nirb_core.data.trajectory import Location
from nirb_core.fem.locate import Locator
from nirb_core.fem.transfer import Sampler

TITLES = ("fine", "coarse", "rectified", "error of coarse", "error of rectified")
_PIXELS = 240


def draw_field(axes: Any, mesh: Mesh, location: Location, label: str, sample: Floats) -> None:
    """Draw `sample` `(3, n, components)` on five axes. A vector shows its length."""
    panels = np.concatenate([sample, sample[1:] - sample[0]])
    points, shown, note = _section(mesh)
    flat = points.reshape(-1, mesh.dim)
    inside = Locator(mesh).find(flat)[0] >= 0
    images = np.full((len(panels), len(flat)), np.nan)
    matrix = Sampler(mesh, location).matrix(flat[inside])
    for image, panel in zip(images, panels, strict=True):
        u = matrix @ panel
        image[inside] = u[:, 0] if u.shape[1] == 1 else np.linalg.norm(u, axis=1)

    low, high = images[:3, inside].min(), images[:3, inside].max()
    corners = np.ravel([(flat[:, i].min(), flat[:, i].max()) for i in shown])
    for i, (ax, image, title) in enumerate(zip(axes, images, TITLES, strict=True)):
        size = f"\nup to {np.abs(image[inside]).max():.1e}" if i >= 3 else ""
        ax.set_title(title + size, fontsize="medium")
        ax.set_xlabel("xyz"[shown[0]])
        if mesh.dim == 1:
            ax.plot(flat[:, 0], image)
            if 0 < i < 3:
                ax.sharey(axes[0])
                ax.autoscale_view()
            ax.ticklabel_format(axis="y", scilimits=(-2, 4))
            continue
        peak = np.abs(image[inside]).max() or 1
        style = ("viridis", low, high) if i < 3 else ("RdBu_r", -peak, peak)
        if i >= 3 and sample.shape[2] > 1:
            style = ("Reds", 0, peak)
        options = dict(zip(("cmap", "vmin", "vmax"), style, strict=True))
        picture = ax.imshow(
            image.reshape(points.shape[:2]), origin="lower", extent=corners, **options
        )
        if not 0.25 < np.ptp(corners[:2]) / np.ptp(corners[2:]) < 4:
            ax.set_aspect("auto")
        bar = ax.figure.colorbar(picture, ax=ax, location="bottom", pad=0.03)
        bar.ax.locator_params(nbins=4)
        bar.formatter.set_powerlimits((-2, 4))
        ax.tick_params(labelleft=i == 0)
    name = f"|{label}|" if sample.shape[2] > 1 else label
    axes[0].set_ylabel(name if mesh.dim == 1 else f"{name}{note}\n{'xyz'[shown[1]]}")


def _section(mesh: Mesh) -> tuple[Floats, list[int], str]:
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
