"""MkDocs hooks. The pages are written for a git host; these make a site of the same text."""

import html
import re
import runpy
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbclient import NotebookClient
from nbconvert import MarkdownExporter
from traitlets.config import Config

ROOT = Path(__file__).parents[2]
REFERENCE = runpy.run_path(str(ROOT / "docs/site/reference.py"))
FENCE = re.compile(r"^```(\w*)(.*?)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files, config):
    """The README is the first page, and the notebook is run to make another."""
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    for name, content in {"index.md": readme, **_notebook()}.items():
        files.append(File.generated(config, name, content=content))
    return files


def _notebook():
    notebook = nbformat.read(ROOT / "docs/notebook.ipynb", as_version=4)
    with TemporaryDirectory() as folder:
        no_port = Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}})
        NotebookClient(notebook, config=no_port, resources={"metadata": {"path": folder}}).execute()
    text, resources = MarkdownExporter().from_notebook_node(notebook)
    text += '\n<a href="notebook.ipynb" download>Download this notebook</a>\n'
    return {"notebook.md": text, **resources["outputs"]}


def on_page_markdown(markdown, **_):
    markdown = re.sub(r"<!-- (::: .*?) -->", r"\1", markdown, flags=re.DOTALL)
    markdown = re.sub(r"^`make docs` fills .*", "", markdown, flags=re.MULTILINE)  # for a git host
    # In a table, a git host needs the bars in code escaped, and MkDocs would show the backslashes.
    markdown = re.sub(r"`[^`\n]*\\\|[^`\n]*`", lambda m: m[0].replace(r"\|", "|"), markdown)
    markdown = re.sub(r"<!-- made from the code: (\w+) -->", lambda m: REFERENCE[m[1]](), markdown)
    return FENCE.sub(_block, markdown).replace("notebook.ipynb)", "notebook.md)")


def _block(match):
    language, info, body = match.groups()
    if language == "math":
        return f"\n$$\n{body}$$\n"
    title = re.search(' title=".+?"', info)
    return f"```{language}{title[0] if title else ''}\n{body}```"


def on_page_content(content, **_):
    """MathML, which browsers typeset with no script and no download."""

    def typeset(match):
        display = "block" if match[1] == "div" else "inline"
        return convert(html.unescape(match[2]), display=display)

    return FORMULA.sub(typeset, content)
