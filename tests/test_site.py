"""The reference that the site makes from the code, and the site's search."""

import html
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from browser import chromium
from selenium.webdriver.support.wait import WebDriverWait

from nirb_core.cli.main import main

ROOT = Path(__file__).parents[1]
REFERENCE = runpy.run_path(str(ROOT / "docs/site/reference.py"))


def test_the_reference_has_every_flag_of_every_command():
    sections = dict(s.split("\n", 1) for s in REFERENCE["commands"]().split("### nirb ")[1:])
    assert list(sections) == list(main.commands)
    for name, text in sections.items():
        flags = [flag for p in main.commands[name].params for flag in p.opts if flag[0] == "-"]
        assert [flag for flag in flags if flag not in text] == []


def test_the_reference_has_the_keys_of_each_table():
    sections = html.unescape(REFERENCE["keys"]()).split("### ")
    assert [text for text in sections if "|  |" in text] == [], "a docstring lacks an option"
    for title, key in [
        ('[fine], [coarse] use = "command"', "timeout"),
        ('[fine], [coarse] use = "files"', "table"),
        ('[coarse] use = "heat_p1"', "source"),
        ('[method] use = "local"', "folds"),
        ("[time]", "steady"),
    ]:
        (text,) = (text for text in sections if text.startswith(f"`{title}`"))
        assert f"| <code>{key}</code> | " in text


@pytest.mark.needs("chromium")
def test_a_site_opened_as_a_file_finds_flags_and_names_and_fetches_nothing(tmp_path):
    shutil.copytree(ROOT / "docs/site", tmp_path / "docs/site")
    pages = {"index": "We trust a mode.", "flags": "Give `--trust`.", "keys": "Set `max_modes`."}
    for name, text in pages.items():
        (tmp_path / f"docs/{name}.md").write_text(f"# {name}\n\n## Part\n\n{text} `<b>`\n")
    (tmp_path / "mkdocs.yml").write_text(
        f"INHERIT: {ROOT / 'mkdocs.yml'}\nhooks: []\nwatch: []\nplugins: [search, offline]\n"
        f"nav: [{', '.join(f'{name}.md' for name in pages)}]\n"
    )
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-q"], cwd=tmp_path, check=True)

    with chromium(tmp_path) as driver:

        def found():
            links = "[...document.querySelectorAll('.md-search-result__link')].map(a => a.pathname)"
            return {Path(path).stem for path in driver.execute_script(f"return {links}")}

        for query, expected in {
            "--trust": {"flags"},
            "max_modes": {"keys"},
            "trust": {"index", "flags"},
            "<b>": set(pages),
        }.items():
            driver.get((tmp_path / "site/index.html").as_uri())
            driver.find_element("name", "query").send_keys(query)
            WebDriverWait(driver, 60).until(lambda _, expected=expected: found() == expected)
        assert not driver.find_elements("css selector", ".md-search-result b")
        sources = driver.execute_script("return [...document.scripts].map(s => s.src)")
        assert [source for source in sources if source and not source.startswith("file:")] == []
