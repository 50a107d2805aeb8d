"""Each page's code runs, in order, in a folder of its own.

After a block's language, `title="NAME"` writes it to that file, `needs="PROGRAM"` names a program
that the page runs, and `not-run` leaves it out. Other `python` and `sh` blocks are run.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "docs/notebook.ipynb"]
FENCE = re.compile(r"^```(\w*)(.*?)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NOT_CODE = {"text", "json", "math", "mermaid"}
# A package that a page installs goes into the page's folder, and not into this environment.
PIP = 'pip() { python -m pip "$@" --quiet --no-deps --target "$PYTHONPATH"; }\n'


def steps(page):
    """The page as Python statements."""
    if page.suffix == ".ipynb":
        cells = json.loads(page.read_text("utf-8"))["cells"]
        yield from ("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    for language, info, body in FENCE.findall(page.read_text("utf-8")):
        if title := re.search('title="(.+?)"', info):
            yield f"_write({title[1]!r}, {body!r})"
        elif "not-run" in info:
            continue
        elif language == "python":
            yield body
        elif language == "sh":
            yield f"_run(['sh', '-e'], input={PIP + body!r}, text=True, check=True)"


PRELUDE = """
from subprocess import run as _run
from pathlib import Path as _Path

def _write(name, text):
    _Path(name).parent.mkdir(parents=True, exist_ok=True)
    _Path(name).write_text(text, "utf-8")
"""


def with_its_programs(page):
    infos = " ".join(info for _, info, _ in FENCE.findall(page.read_text("utf-8")))
    marks = [pytest.mark.needs(program) for program in re.findall('needs="(.+?)"', infos)]
    return pytest.param(page, marks=marks, id=page.name)


@pytest.mark.parametrize("page", [with_its_programs(page) for page in PAGES if any(steps(page))])
def test_the_code_of_a_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join([PRELUDE, *steps(page)]), "utf-8")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [sys.executable, "page.py"],
        cwd=tmp_path,
        env={**os.environ, "PATH": path, "PYTHONPATH": f"{tmp_path}/pip", "MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Warning" not in done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_block_is_run_or_marked(page):
    for language, info, body in FENCE.findall(page.read_text("utf-8")):
        assert re.fullmatch(r'( not-run| (title|needs)="[^"]+")*', info), body
        assert language in {"python", "sh", *NOT_CODE} or re.search("not-run|title=", info), body
    assert "```" not in prose(page), "a block is indented, or left open"


def prose(page):
    return FENCE.sub("", page.read_text("utf-8"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in prose(PAGES[0])] == []
