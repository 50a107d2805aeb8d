"""The outputs' formulas as C. No user's text enters it: a parameter is known by its place."""

from collections.abc import Sequence

import numpy as np

from nirb_core.analysis.fmu.literals import array, number
from nirb_core.model.stepping.formulas import Formula

# Where each of a tensor's nine entries is among its 4, 6 or 9 components.
_ENTRIES = {4: (0, 1, None, 2, 3, *[None] * 4), 6: (0, 3, 5, 3, 1, 4, 5, 4, 2), 9: range(9)}
_FORMS = {
    **{op: f"{{}} {op} {{}}" for op in "+-*/"},
    "**": "pow({}, {})",
    "negative": "-({})",
    "abs": "fabs({})",
}


def outputs_function(formulas: Sequence[Formula], names: Sequence[str]) -> str:
    """`outputs(c, p, y)`: from the coordinates, and the values of `names`, to all components."""
    writer = _Writer(names)
    values = [value for formula in formulas for value in writer.values(formula)]
    lines = [*writer.lines, *(f"y[{k}] = {value};" for k, value in enumerate(values))]
    head = "static void outputs(const double *c, const double *p, double *y) {\n    int i = 0;\n"
    return "".join([*writer.tables, head, *(f"    {line}\n" for line in lines), "}\n"])


class _Writer:
    def __init__(self, names: Sequence[str]) -> None:
        self._names = list(names)
        self._numbers: dict[Formula, list[str]] = {}
        self.tables: list[str] = []
        self.lines: list[str] = []

    def values(self, formula: Formula) -> list[str]:
        """An expression for each component; for a field, at the site `i`."""
        if formula.sites > 1:
            return self._values(formula)
        if formula not in self._numbers:
            self._numbers[formula] = self._values(formula)
        return self._numbers[formula]

    def _values(self, formula: Formula) -> list[str]:
        op, count = formula.op, formula.components
        if op == "number":
            return [f"({number(formula.value)})"]
        if op == "parameter":
            return [f"p[{self._names.index(formula.value)}]"]
        if op == "linear":
            table, site = self._table(formula.value), "i" if formula.sites > 1 else "0"
            rows = (f"{table} + ({site} * {count} + {k}) * COORDINATES" for k in range(count))
            return [self._new(f"dot({row}, c, COORDINATES)") for row in rows]
        if op in ("sum", "max", "min"):
            return self._over_sites(formula)
        parts = [self.values(argument) for argument in formula.arguments]
        if op in _FORMS:
            columns = ([part[k % len(part)] for part in parts] for k in range(count))
            return [self._new(_FORMS[op].format(*column)) for column in columns]
        (u,) = parts
        if op == "index":
            return [u[formula.value]]
        if len(u) == 6 or op != "norm":
            u = ["0" if k is None else u[k] for k in _ENTRIES[len(u)]]
        if op == "norm":
            return [self._new(f"sqrt({' + '.join(f'{x} * {x}' for x in u)})")]
        tensor = f"v{len(self.lines)}"
        self.lines.append(f"double {tensor}[] = {{{', '.join(u)}}};")
        if op == "principal":
            self.lines.append(f"principal({tensor}, {tensor});")
            return [f"{tensor}[{k}]" for k in range(3)]
        return [self._new(f"{op}({tensor})")]

    def _over_sites(self, formula: Formula) -> list[str]:
        (inner,) = formula.arguments
        self._before_the_loop(inner)
        start, update = {
            "max": ("-INFINITY", "{0} = larger({0}, {1});"),
            "min": ("INFINITY", "{0} = smaller({0}, {1});"),
        }.get(formula.op) or ("0", f"{{0}} += {self._table(formula.value)}[i] * {{1}};")
        totals = [self._new(start) for _ in range(formula.components)]
        self.lines.append(f"for (i = 0; i < {inner.sites}; i++) {{")
        updates = [update.format(*pair) for pair in zip(totals, self.values(inner), strict=True)]
        self.lines += [*updates, "}"]
        return totals

    def _before_the_loop(self, formula: Formula) -> None:
        """Numbers are the same at every site, and may need loops of their own."""
        if formula.sites == 1:
            self.values(formula)
        else:
            for argument in formula.arguments:
                self._before_the_loop(argument)

    def _new(self, value: str) -> str:
        name = f"v{len(self.lines)}"
        self.lines.append(f"double {name} = {value};")
        return name

    def _table(self, values: np.typing.ArrayLike) -> str:
        name = f"table{len(self.tables)}"
        self.tables.append(array(name, values))
        return name
