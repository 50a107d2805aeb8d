"""The result formats."""

from collections.abc import Callable
from typing import Any

from nirb_core.protocols.hooks import hookimpl


@hookimpl
def nirb_result_readers() -> dict[str, Callable[..., Any]]:
    return {}


@hookimpl
def nirb_result_writers() -> dict[str, Callable[..., None]]:
    return {}
