"""How models and predictions show themselves in a notebook."""

from collections.abc import Iterable, Sequence
from html import escape


def summary(title: str, rows: Iterable[Sequence[str]]) -> str:
    """A table whose first column heads each row. All is text, and has the notebook's own style."""
    cell = '<{0} style="text-align:left;vertical-align:top;white-space:pre-wrap">{1}</{0}>'.format
    body = "".join(
        f"<tr>{cell('th', escape(head))}{''.join(cell('td', escape(text)) for text in rest)}</tr>"
        for head, *rest in rows
    )
    return f"<div><strong>{escape(title)}</strong><table>{body}</table></div>"
