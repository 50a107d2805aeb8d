"""Writing measured tables into the manual."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
STORE = ROOT / ".nirb"


def table(header, rows) -> str:
    first, *others = (f"| {' | '.join(map(str, line))} |" for line in [header, *rows])
    return "\n".join([first, "|---" * len(header) + "|", *others])


def fill(page: str, name: str, markdown: str) -> None:
    """Print `markdown`, and put it between the page's markers <!-- name --> and <!-- /name -->."""
    print(f"{name}\n{markdown}\n", flush=True)
    path, start, end = ROOT / "docs" / page, f"<!-- {name} -->", f"<!-- /{name} -->"
    pattern = re.compile(f"{re.escape(start)}.*?{re.escape(end)}", re.DOTALL)
    text, count = pattern.subn(lambda _: f"{start}\n{markdown}\n{end}", path.read_text("utf-8"))
    if count != 1:
        raise ValueError(f"{path} must hold {start} and {end} once")
    path.write_text(text, "utf-8")
