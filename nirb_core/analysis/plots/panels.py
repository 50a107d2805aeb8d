"""A plot as panels. They share one figure, or each gets its own, so that a page can reflow them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import attrs

from nirb_core.analysis.plots.common import new_figure

_WIDTH = 3.6  # inches: 346 CSS pixels, which a phone shows at their own size


@attrs.frozen
class Panel:
    """`draw` fills an `Axes`. `text` says in words what it shows."""

    text: str
    draw: Callable[[Any], None]


@attrs.frozen
class Plot:
    """With `legend`, the labels of the first panel stand above all. `height` is a row's."""

    panels: Sequence[Panel]
    columns: int = 3
    height: float = 3.0
    legend: bool = False
    title: str = ""

    def figure(self) -> Any:
        """One matplotlib figure."""
        columns = min(len(self.panels), self.columns)
        rows = -(-len(self.panels) // columns)
        width = _WIDTH * columns * (0.7 if columns > 3 else 1)
        figure = self._drawn(self.panels, rows, columns, max(width, 7 * (columns == 1)))
        if self.title:
            figure.suptitle(self.title)
        return figure

    def each(self) -> Iterator[tuple[str, Any]]:
        """Each panel's text, and a small figure of it alone."""
        for panel in self.panels:
            yield panel.text, self._drawn([panel], 1, 1, _WIDTH)

    def _drawn(self, panels: Sequence[Panel], rows: int, columns: int, width: float) -> Any:
        figure = new_figure(width, self.height * rows + 0.4 * self.legend)
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(panels))]
        for panel, ax in zip(panels, axes, strict=True):
            panel.draw(ax)
        if self.legend:
            entries, across = axes[0].get_legend_handles_labels(), 2 if width <= _WIDTH else 3
            style = {"frameon": False, "columnspacing": 0.8, "handletextpad": 0.3}
            figure.legend(*entries, loc="outside upper center", ncols=across, **style)
        return figure
