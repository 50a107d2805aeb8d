"""The reference that is made from the code: each command's options, and each study key."""

import html
import inspect
import re

import click

import nirb_core as nirb
from nirb_core.cli.main import main
from nirb_core.protocols.registry import KINDS, installed

ENTRY = re.compile(r"^    (\w+): (.*(?:\n {8}.*)*)", re.MULTILINE)


def commands():
    """A section for each command, from the text of its `--help`."""
    root, parts = click.Context(main, info_name="nirb"), []
    for name in main.list_commands(root):
        command = main.get_command(root, name)
        context = click.Context(command, info_name=name, parent=root)
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        options = (each for each in command.params if isinstance(each, click.Option))
        records = filter(None, (option.get_help_record(context) for option in options))
        rows = [(_code(flag), _cell(text)) for flag, text in records]
        text = html.escape(inspect.cleandoc(command.help).replace("\b\n", ""), quote=False)
        parts += [f"### nirb {name}", _code(usage), text, _table(["Option", "Meaning"], rows)]
    return "\n\n".join(parts)


def keys():
    """A section for each table and `use` of a study, from the docstrings of what they make."""
    made = [
        ("training", "sobol", nirb.sobol),
        ("training", "adaptive", nirb.Adaptive),
        *((r.kind, r.name, r.value) for r in installed().registrations if KINDS[r.kind].methods),
        ("time", "", nirb.TimeGrid),
        ("geometry", "", nirb.Geometry),
    ]
    order = ["training", "fine", "coarse", "method", "basis", "interpolator", "rectifier"]
    made.sort(key=lambda item: [*order, item[0]].index(item[0]))
    tables = {}
    for table, use, factory in made:
        tables.setdefault((use, factory), []).append(f"[{table}]")
    parts = []
    for (use, factory), names in tables.items():
        title = " ".join([", ".join(names), *[f'use = "{use}"'] * bool(use)])
        text = inspect.getdoc(factory).partition("\nArgs:")[0]
        rows = [(_code(key), _cell(meaning)) for key, meaning in options_of(factory).items()]
        parts += [f"### `{title}`", text, _table(["Key", "Meaning"], rows)]
    return "\n\n".join(parts)


def options_of(factory):
    """Each option that a study can set, with its meaning. A class's parent may describe it."""
    texts = map(inspect.getdoc, getattr(factory, "__mro__", [factory]))
    meanings = {}
    for text in list(texts)[::-1]:
        meanings |= dict(ENTRY.findall(text or ""))
    names = inspect.signature(factory).parameters
    return {name: meanings.get(name, "") for name in names if name not in ("space", "study_dir")}


def _code(text):
    return f"<code>{html.escape(text).replace('|', '&#124;').replace('[', '&#91;')}</code>"


def _cell(text):
    """Markdown for one cell: signs outside code stay as they are written."""
    parts = " ".join(text.split()).split("`")
    parts[::2] = (html.escape(part, quote=False).replace("|", "&#124;") for part in parts[::2])
    return "`".join(parts)


def _table(header, rows):
    lines = [header, ["---"] * len(header), *rows] if rows else []
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
