"""What the commands share. They import the rest when called, so that `stc sql` does not wait for Dagster."""

import atexit
import gc
import sys
from datetime import date
from pathlib import Path
from shlex import quote
from shutil import which
from typing import Annotated

import typer

ProjectOption = Annotated[
    Path | None,
    typer.Option("--project", metavar="DIR", help="The project. Default: STC_PROJECT, then the current folder."),
]


def parse_day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a day; write it as 2024-05-31") from None


def collect_garbage_rarely() -> None:
    """Dagster, Numba and SQLAlchemy load millions of lasting objects; walking them again and again takes a second."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def program() -> str:
    """This command, for suggestions to paste. Under `make demo`, for one, it is not on the PATH."""
    return "stc" if which("stc") or Path(sys.argv[0]).name != "stc" else quote(sys.argv[0])


def say(message: str) -> None:
    """Progress goes to stderr, leaving stdout to results."""
    print(message, file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"warning: {message}")
