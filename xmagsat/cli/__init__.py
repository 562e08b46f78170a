"""The ``xmagsat`` command. Each subcommand is the function of that name in its own module."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence
from importlib import import_module, util

import typer

import xmagsat
from xmagsat.cli import _console
from xmagsat.errors import XmagsatError, XmagsatWarning

__all__ = ["main"]

_COMMANDS = ("demo", "map", "info", "invert", "predict", "sound", "convert", "samples")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit. A user's mistake gets one line and a non-zero status."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback(invoke_without_command=True)(_options)
    for name in _COMMANDS:
        if util.find_spec(f"xmagsat.cli._{name}"):
            app.command(name)(import_module(f"xmagsat.cli._{name}").command)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", XmagsatWarning)
            warnings.showwarning = lambda message, *_, **__: _console.complain("Warning", message)
            status = app(arguments, prog_name="xmagsat", standalone_mode=False)
    except (XmagsatError, OSError, MemoryError) as error:
        _console.complain("Error", error)
        status = 1
    except Exception as error:
        # Typer does not export the class of its usage errors.
        if not hasattr(error, "format_message"):
            raise
        _console.complain("Error", f"{error.format_message().rstrip('.')}. See --help.")
        status = 2
    sys.exit(status or 0)


def _options(
    context: typer.Context,
    version: bool = typer.Option(False, "--version", help="Print the version."),
) -> None:
    """Map and model the crust and mantle from satellite magnetometer data."""
    if context.invoked_subcommand is None:
        _console.say(f"xmagsat {xmagsat.__version__}" if version else context.get_help())
