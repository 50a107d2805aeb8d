"""What the report and the page of `explore` share."""

from pathlib import Path

from nirb_core.data.errors import InputError
from nirb_core.files.atomic import check_writable

_SUFFIXES = (".html", ".htm", "")


def check_page(path: Path) -> None:
    """Refuse, before any long work, a name that promises another format."""
    if path.suffix.lower() not in _SUFFIXES and path.suffix[1:2].isalpha():
        advice = ", and print it to PDF from a browser" * (path.suffix.lower() == ".pdf")
        raise InputError(
            f"cannot write {path}: the page is HTML, not {path.suffix}. "
            f"Name it {path.with_suffix('.html').name}{advice}"
        )
    check_writable(path)
