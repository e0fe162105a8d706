"""The entry point."""

import os
import sys
from io import TextIOWrapper
from pathlib import Path
from typing import Annotated

import typer

from stc_pipeline.cli import (
    compare,
    demo,
    evaluate,
    export,
    forget,
    init,
    live,
    publish,
    report,
    route,
    run,
    sql,
    status,
    studies,
    tune,
    ui,
)
from stc_pipeline.cli.common import say
from stc_pipeline.core.errors import StcError

app = typer.Typer(
    help="A speed for every road and every few minutes, from a fleet's GPS traces.",
    epilog="Start with `stc demo`, or with `stc init` and `stc run` on your own data.",
    context_settings={"help_option_names": ["-h", "--help"]},
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    demo.demo,
    init.init,
    run.run,
    live.live,
    status.status,
    ui.ui,
    sql.sql,
    route.route,
    studies.summary,
    studies.bottlenecks,
    compare.compare,
    report.report,
    export.export,
    publish.publish,
    evaluate.evaluate,
    tune.tune,
    forget.forget,
):
    app.command()(command)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"stc-pipeline {version('stc-pipeline')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def _use_utf8() -> None:
    """Some cron jobs have an ASCII locale, in which no name with an accent can be printed, or opened as a file."""
    is_command = Path(sys.argv[0]).name == "stc" and Path(sys.argv[0]).is_file()
    if is_command and sys.getfilesystemencoding() == "ascii" and os.environ.get("PYTHONUTF8") != "1":
        os.execve(sys.executable, sys.orig_argv, os.environ | {"PYTHONUTF8": "1"})
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, TextIOWrapper):
            stream.reconfigure(encoding="utf-8" if stream.encoding == "ascii" else None, errors="backslashreplace")


def main() -> None:
    _use_utf8()
    # Nothing here multiplies large matrices, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except StcError as error:
        say(f"error: {error}")
        sys.exit(1)
    except Exception as error:
        from stc_pipeline.engine.attempts import DISK_FULL, explain

        if not isinstance(error, OSError) and not any(words in str(error) for words in DISK_FULL):
            raise
        say(f"error: {explain(error)}")
        sys.exit(1)
