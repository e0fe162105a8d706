"""What the commands share. They import the rest when called, so that `stc sql` does not wait for Dagster."""

import atexit
import gc
import re
import sys
from collections.abc import Iterable
from datetime import date
from pathlib import Path
from shlex import quote
from shutil import which
from typing import TYPE_CHECKING, Annotated

import typer

from stc_pipeline.core.errors import StcError

if TYPE_CHECKING:
    from stc_pipeline.project import Project

ProjectOption = Annotated[
    Path | None,
    typer.Option("--project", metavar="DIR", help="The project. Default: STC_PROJECT, then the current folder."),
]


def parse_day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a day; write it as 2024-05-31") from None


def local_path(path: Path | None) -> Path | None:
    """The callback of every path that is written to. As a path, s3://bucket would be a local folder called `s3:`."""
    if path and re.fullmatch(r"[A-Za-z][\w+.-]+:", "".join(path.parts[:1])):
        address = str(path).replace(":/", "://", 1)
        raise StcError(f"{address}: only local files can be written. Give a local path, and copy the result there.")
    return path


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


def warn_if_stale(project: "Project", tables: Iterable[str], days: list[date]) -> None:
    """Every command that answers from the tables ends with this."""
    from stc_pipeline.tables.stale import why_stale

    if reason := why_stale(project, tables, days):
        warn(f"this answer may be out of date: {reason}. `stc run` brings the tables up to date.")
