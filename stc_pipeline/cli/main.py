"""The entry point."""

import os
import sys

import typer

from stc_pipeline.cli import demo, evaluate, export, init, report, run, sql, status, tune, ui
from stc_pipeline.cli.common import say
from stc_pipeline.errors import StcError

app = typer.Typer(
    help="A speed for every road and every few minutes, from a fleet's GPS traces.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo.demo, init.init, run.run, status.status, ui.ui, sql.sql, report.report, export.export):
    app.command()(command)
for experiment in (evaluate.evaluate, tune.tune):
    app.command()(experiment)


def main() -> None:
    try:
        app()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python would complain again when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except StcError as error:
        say(f"error: {error}")
        sys.exit(1)
    except Exception as error:
        from stc_pipeline.steps.running import DISK_FULL, explain

        if not isinstance(error, OSError) and not any(words in str(error) for words in DISK_FULL):
            raise
        say(f"error: {explain(error)}")
        sys.exit(1)
