"""The errors and the warning that nirb raises, and the wording that they share."""

import importlib
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class NirbError(Exception):
    """A failure whose message names its cause; the command line shows it without a traceback."""


class InputError(NirbError, ValueError):
    """A value, an option or a file that cannot be used."""


class SolverError(NirbError, RuntimeError):
    """A solver that failed, or returned something unusable."""


class NirbWarning(UserWarning):
    """A result was produced, but deserves less trust than usual."""


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """Word the refusal of `name`, with the nearest known name if one is close."""
    import difflib

    names = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f" Did you mean {names[nearest[0]]!r}?" if nearest else ""
    return f"unknown {what} {name!r}.{hint} Known: {', '.join(sorted(names.values())) or 'none'}."


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise NirbError(
            f"{purpose} needs the '{extra}' extra ({error}). "
            f'In the nirb checkout, run: pip install ".[{extra}]"'
        ) from error


def call_plugin(component: object, method: str, *arguments: object) -> Any:
    """Call a component's method. Whatever goes wrong in it becomes an error that names it."""
    try:
        return getattr(component, method)(*arguments)
    except (NirbError, Warning, MemoryError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise NirbError(f"{type(component).__name__}.{method}() failed: {cause}") from error
