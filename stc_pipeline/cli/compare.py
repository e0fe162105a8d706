"""stc compare"""

from pathlib import Path
from typing import Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, local_path, say, warn, warn_if_stale
from stc_pipeline.cli.report import TitleOption
from stc_pipeline.cli.studies import HoursOption, PeriodOption
from stc_pipeline.cli.tables import Format, FormatOption, print_frame

DAYS_HELP = "DAY..DAY, one day, or several of either between commas."
SHOWN = ("name", "before_s", "after_s", "change_s", "change_low_s", "change_high_s", "network_change_pct", "verdict")
MOST_SHOWN = 40


def compare(
    before: Annotated[str, typer.Option(metavar="DAYS", help=DAYS_HELP)],
    after: Annotated[str, typer.Option(metavar="DAYS", help=DAYS_HELP)],
    hours: HoursOption = None,
    period: PeriodOption = None,
    corridor: Annotated[str | None, typer.Option(metavar="NAME", help="Default: every corridor and street.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", callback=local_path, help="Also write .html, .csv or .json.")
    ] = None,
    title: TitleOption = None,
    project: ProjectOption = None,
    style: FormatOption = Format.table,
) -> None:
    """Compare observed travel times before and after."""
    from stc_pipeline.answers import comparison
    from stc_pipeline.answers.closures.stored import closure_note
    from stc_pipeline.answers.selection import named_period
    from stc_pipeline.project import open_project
    from stc_pipeline.publish.comparison import write_comparison
    from stc_pipeline.publish.output import HTML, check_suffix
    from stc_pipeline.publish.study_output import PLAIN_SUFFIXES

    if out:
        check_suffix(out, (*HTML, *PLAIN_SUFFIXES))
    opened = open_project(project)
    chosen = named_period(opened, hours, period)
    days = comparison.built_days(opened, before, after, period or hours)
    rows = comparison.compare(opened.root, days[0], days[1], chosen.hours, corridor)
    say(f"Like days compared: {len(days[0])} before and {len(days[1])} after.")
    n_thin = int((rows["verdict"] == comparison.TOO_LITTLE).sum())
    if rows.is_empty():
        warn("the network names no street. Name a corridor under [corridors] in stc.toml.")
    elif n_thin:
        warn(f"{n_thin:,} of {len(rows):,} have {comparison.TOO_LITTLE}. More days or more hours give more.")
    if has_closure := rows["closure"].count():
        warn(closure_note(rows))
    warn_if_stale(opened, [comparison.MODEL], [*days[0], *days[1]])
    if out:
        write_comparison(opened, rows, days, chosen.hours, out, title)
        say(f"Wrote {out}")
    if style == Format.table:
        print_frame(rows.select(*SHOWN, *(["closure"] if has_closure else [])).head(MOST_SHOWN), style)
        if len(rows) > MOST_SHOWN:
            say(f"The surest {MOST_SHOWN} of {len(rows):,} are shown; --format csv gives them all.")
    else:
        print_frame(rows, style)
