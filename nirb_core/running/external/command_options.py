"""Check the options of a `Command`, and bring each to one form."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nirb_core.data.checks import is_number
from nirb_core.data.errors import InputError
from nirb_core.running.external.template import number


def steps(run: Any) -> tuple[tuple[str, ...], ...]:
    """An argument list, or a list of them, as a list of them."""
    several = _is_list(run) and all(_is_list(step) for step in run)
    lists = run if several else [run]
    if not lists or not all(_is_list(step) and step and step[0] != "" for step in lists):
        raise InputError(
            'run must be a list of arguments such as ["python", "{study_dir}/solve.py"], or a list '
            f"of such lists, not {run!r}. No shell splits a line into words."
        )
    return tuple(tuple(_word(word, "each argument of run") for word in step) for step in lists)


def pattern(results: Any) -> str:
    return _in_run_folder(results, "results", "u_*.vtu")


def tables(series: Any) -> tuple[str, ...]:
    listed = series if _is_list(series) else [series]
    return tuple(_in_run_folder(each, "series", "forces.csv") for each in listed)


def _in_run_folder(value: Any, key: str, example: str) -> str:
    text = _path(value, key)
    if Path(text).is_absolute() or "{study_dir}" in text or not Path(text).parts:
        raise InputError(
            f'{key} must name files in the run\'s own folder, such as "{example}", not {text!r}'
        )
    return text


def seconds(timeout: Any) -> float | None:
    if timeout is not None and not (is_number(timeout) and timeout > 0):
        raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}")
    return None if timeout is None else float(timeout)


def variables(env: Any) -> dict[str, str]:
    if not isinstance(env, Mapping):
        raise InputError(f"env must be a table such as {{ OMP_NUM_THREADS = 1 }}, not {env!r}")
    for name in env:
        if not isinstance(name, str) or not name or "=" in name or "\0" in name:
            raise InputError(f"env: {name!r} cannot be the name of an environment variable")
    return {name: _word(value, f"env.{name}") for name, value in env.items()}


def folder(template: Any) -> str | None:
    return None if template is None else _path(template, "template")


def paths(depends: Any) -> tuple[str, ...]:
    if not _is_list(depends):
        raise InputError(f'depends must be a list such as ["mesh.msh"], not {depends!r}')
    return tuple(_path(entry, "each entry of depends") for entry in depends)


def absolute(study_dir: Path | str) -> Path:
    return Path(study_dir).absolute()


def _word(value: Any, what: str) -> str:
    if is_number(value):
        return number(value)
    if not isinstance(value, str | os.PathLike) or "\0" in os.fspath(value):
        raise InputError(f"{what} must be text or a finite number, not {value!r}")
    return os.fspath(value)


def _path(value: Any, what: str) -> str:
    if not isinstance(value, str | os.PathLike) or not value or "\0" in os.fspath(value):
        raise InputError(f"{what} must be a path, not {value!r}")
    return os.fspath(value)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)
