"""Messages and progress bars."""

from __future__ import annotations

import contextlib
import re
import sys
from collections.abc import Iterator
from typing import Any

from dask.callbacks import Callback
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

# The library's messages name keyword arguments; these have a flag of the same name.
_FLAGS = "overwrite|skip_bad|date|dayfirst|columns|vertical|spacecraft|damping|max_wavenumber"


def say(text: Any) -> None:
    """Print a line in which no character of a user's can steer the terminal."""
    print(_printable(str(text)), flush=True)


def complain(level: str, problem: Any) -> None:
    """Print a warning or an error as one line, in the command line's own terms."""
    problem = re.sub(r"columns=\[(.*?\.\.\.)\]", _as_flag, str(problem)) or type(problem).__name__
    text = re.sub(
        rf"\b({_FLAGS})=(True)?",
        lambda found: "--" + found[1].replace("_", "-") + ("" if found[2] else " "),
        " ".join(problem.replace("dayfirst=False", "--monthfirst").split()),
    )
    text = re.sub(r" \.(?= |$)", ".", text)
    print(_printable(f"{level}: {text}"), file=sys.stderr, flush=True)


def _as_flag(found: re.Match[str]) -> str:
    names = found[1].replace("'", "").replace(", ", ",")
    return f"--columns '{names}'"


def _printable(text: str) -> str:
    text = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "replace").decode(encoding)


@contextlib.contextmanager
def progress(description: str) -> Iterator[None]:
    """Show, on a terminal, how far the dask work inside the block has come."""
    console = Console(stderr=True)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn())
    quiet = not console.is_terminal
    with Progress(
        *columns, TimeElapsedColumn(), console=console, transient=True, disable=quiet
    ) as bar:
        task = bar.add_task(description, total=None)

        def update(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
            total = sum(len(state[part]) for part in ("ready", "waiting", "running", "finished"))
            bar.update(task, completed=len(state["finished"]), total=total)

        with Callback(posttask=update):
            yield
