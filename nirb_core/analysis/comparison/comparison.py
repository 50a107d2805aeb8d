"""What a comparison finds, as a table and as a plot."""

import io
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from nirb_core.analysis.validation.cases import Validation
from nirb_core.data.errors import InputError, import_extra, unknown
from nirb_core.files.tables.table import write_rows
from nirb_core.model.model import Model
from nirb_core.model.verdict import Errors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row: TypeAlias = Mapping[str, Any]

_FORMATS = ("text", "csv", "latex")
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the end of a row, either would be read as an option of it
    "*": "{*}",
}


class Comparison(Mapping[str, Validation]):
    """Each variant's `Validation`, by name. Print it for a table. `compare` makes one."""

    def __init__(
        self,
        validations: Mapping[str, Validation],
        models: Mapping[str, Model],
        rows: Sequence[Row],
        against: str,
    ) -> None:
        self._validations, self._models, self._against = validations, models, against
        kept = [key for key in rows[0] if any(row[key] is not None for row in rows)]
        self._rows = [{key: row[key] for key in kept} for row in rows]

    @property
    def models(self) -> Mapping[str, Model]:
        """Each variant's model."""
        return dict(self._models)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The table: a mapping for each variant, and for each number of runs or modes.

        The errors are over the unseen points. Those of the `coarse` solver, and of the `fine` one
        against a reference, are medians. The seconds of `training` are without solves, and those
        of a `prediction` with its coarse solve.
        """
        return [dict(row) for row in self._rows]

    def table(self, format: str = "text") -> str:
        """The `rows` as text.

        Args:
            format: "text", the default; "csv", with all digits; or "latex", a `tabular`.
        """
        if format not in _FORMATS:
            raise InputError(unknown("format", format, _FORMATS))
        header = list(self._rows[0])
        if format == "csv":
            write_rows(text := io.StringIO(), header, (row.values() for row in self._rows))
            return text.getvalue()
        cells = [header, *([_cell(x, format) for x in row.values()] for row in self._rows)]
        if format == "latex":
            first, *others = (" & ".join(row) + r" \\" for row in cells)
            begin, rule = rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\hline"
            return "\n".join([begin, rule, first, rule, *others, rule, r"\end{tabular}", ""])
        name, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        return "\n".join(
            "  ".join([row[0].ljust(name), *map(str.rjust, row[1:], widths)]) for row in cells
        )

    def plot(self, norm: str = "h1") -> "Figure":
        """The median error against the number of runs or of modes, with bars up to the worst.

        Args:
            norm: "h1", the default, or "l2".
        """
        if norm not in Errors._fields:
            raise InputError(unknown("norm", norm, Errors._fields))
        figure = import_extra("matplotlib.figure", "plot", "a plot").Figure(layout="constrained")
        axes, lines, labels = figure.subplots(), [], []
        for name in self:
            rows = sorted((r for r in self._rows if r["variant"] == name), key=self._size)
            median, worst = ([r[f"{key} {norm}"] for r in rows] for key in ("median", "worst"))
            above = [[0] * len(rows), [w - m for m, w in zip(median, worst, strict=True)]]
            x = [*map(self._size, rows)]
            lines.append(axes.errorbar(x, median, above, marker="o", elinewidth=0.6, capsize=2))
            labels.append(name.replace("$", r"\$"))
        for level, style in ("coarse", "--"), ("fine", ":"):
            errors = {f"{e:.3g}": e for r in self._rows if (e := r.get(f"{level} {norm}"))}
            drawn = [axes.axhline(e, color="grey", linestyle=style) for e in errors.values()]
            lines, labels = lines + drawn[:1], labels + [f"{level} solver"] * bool(drawn)
        xlabel = "fine runs" if self._against == "runs" else "modes"
        axes.set(yscale="log", xlabel=xlabel, ylabel=f"relative {norm} error")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.grid(alpha=0.3)
        axes.legend(lines, labels)
        return figure  # type: ignore[no-any-return]

    def _size(self, row: Row) -> int:
        return int(row[self._against])

    def __getitem__(self, name: str) -> Validation:
        return self._validations[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._validations)

    def __len__(self) -> int:
        return len(self._validations)

    def __repr__(self) -> str:
        return self.table()


def _cell(value: Any, format: str) -> str:
    if isinstance(value, str):
        text = " ".join(value.split())
        return "".join(_LATEX.get(c, c) for c in text) if format == "latex" else text
    if value is None or value != value:  # recorded runs have no time
        return "--" if format == "latex" else "-"
    text = str(value) if isinstance(value, int) else f"{value:.2e}"
    if format == "latex":
        return re.sub(r"(.+)e(.+)", lambda m: rf"${m[1]} \times 10^{{{int(m[2])}}}$", text)
    return text
