"""The `nirb` command. Its modules import nothing heavy at the top, so that --help is quick."""

import importlib
import logging
import os
import sys
import traceback
import warnings
from collections import UserDict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from nirb_core.cli.common import printable
from nirb_core.data.errors import NirbError, NirbWarning

# Each command, in the order of use, and its module, which is imported only for that command.
_MODULES = {
    "demo": "examples",
    "init": "examples",
    "solve": "offline",
    "train": "offline",
    "predict": "online",
    "validate": "offline",
    "compare": "compare",
    "distill": "distill",
    "sweep": "sweep",
    "calibrate": "calibrate",
    "sensitivity": "sensitivity",
    "optimize": "optimize",
    "explore": "distill",
    "export": "export",
    "report": "offline",
    "inspect": "inspect",
    "store": "store",
    "plugins": "plugins",
    "check": "check",
}


class _Imported(UserDict[str, Any]):
    def __getitem__(self, name: str) -> Any:
        if isinstance(entry := self.data[name], str):
            return getattr(importlib.import_module(f"nirb_core.cli.{entry}"), name)
        return entry


class _Error(click.ClickException):
    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


class _PrintableFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order of use

    def invoke(self, ctx: click.Context) -> Any:
        from nirb_core.running.failures import unforeseen
        from nirb_core.running.progress import showing

        try:
            with _plain_warnings(), showing():
                return super().invoke(ctx)
        except NirbError as error:
            if ctx.params["verbose"] and error.__cause__:
                click.echo(printable(traceback.format_exc()), err=True)
            raise _Error(str(error)) from error
        except BrokenPipeError:
            raise  # click ends quietly
        except OSError as error:
            where = f"{os.fsdecode(error.filename)}: " if error.filename else ""
            raise _Error(f"{where}{error.strerror or error}") from error
        except MemoryError as error:
            raise _Error(f"out of memory. {error}") from error
        except KeyboardInterrupt:
            click.echo("\nInterrupted.", err=True)
            ctx.exit(130)
        except (click.ClickException, click.Abort, click.exceptions.Exit):
            raise
        except Exception as error:
            if ctx.params["verbose"]:
                click.echo(printable(traceback.format_exc()), err=True)
            hint = "`nirb -v ...` shows the traceback"
            raise _Error(f"{unforeseen(error)}; {hint}.") from error


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each of nirb's warnings once, as one line."""
    seen, usual = set(), warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
        if not issubclass(category, NirbWarning):
            usual(message, category, *rest, **more)
        elif str(message) not in seen:
            seen.add(str(message))
            sys.stderr.write(printable(f"Warning: {message}\n"))

    with warnings.catch_warnings():
        warnings.simplefilter("always", NirbWarning)
        warnings.showwarning = show
        yield


@click.group(
    cls=_Commands,
    commands=_Imported(_MODULES),
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="nirb-core", message="nirb %(version)s")
@click.option("-v", "--verbose", is_flag=True, help="Log what nirb does.")
def main(verbose: bool) -> None:
    """Train once on a few fine and coarse runs, then turn each coarse run into a fine one.

    Start with: nirb demo heat
    """
    if verbose:
        handler = logging.StreamHandler()
        handler.setFormatter(_PrintableFormatter("%(name)s: %(message)s"))
        logging.basicConfig(handlers=[handler])
        logging.getLogger("nirb_core").setLevel(logging.INFO)
