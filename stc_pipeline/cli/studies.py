"""stc summary and stc bottlenecks"""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, collect_garbage_rarely, local_path, say, warn, warn_if_stale
from stc_pipeline.cli.report import TitleOption
from stc_pipeline.cli.tables import Format, FormatOption, print_frame
from stc_pipeline.core.errors import StcError

if TYPE_CHECKING:
    from stc_pipeline.answers.selection import Selection
    from stc_pipeline.project import Project
    from stc_pipeline.publish.studies import Question

DaysOption = Annotated[
    str | None,
    typer.Option(
        "--days", metavar="DAYS", help="DAY..DAY, days between commas, weekday or weekend. Default: the last 28."
    ),
]
HoursOption = Annotated[
    str | None, typer.Option("--hours", metavar="HOURS", help="Such as 07:00-09:00,16:00-19:00. Default: all day.")
]
PeriodOption = Annotated[str | None, typer.Option("--period", metavar="NAME", help="One of [periods] in stc.toml.")]
OutOption = Annotated[
    Path | None,
    typer.Option(
        "--out", metavar="FILE", callback=local_path, help="Write .html, .csv, .json, .geojson, .gpkg or .parquet."
    ),
]
ShowSqlOption = Annotated[bool, typer.Option("--show-sql", help="Print the query, for `stc sql`, and do not run it.")]
# These are for joins, and are left out of a printed table.
IDS = ("segment_ids", "segment_id", "route_id", "from_stop_id", "to_stop_id")


class By(StrEnum):
    corridor = "corridor"
    street = "street"
    road_class = "road_class"
    zone = "zone"
    segment = "segment"
    route = "route"
    leg = "leg"


class Ranked(StrEnum):
    queue = "queue"
    leg = "leg"


class RankBy(StrEnum):
    delay = "delay"
    volume = "volume"


def summary(
    days: DaysOption = None,
    hours: HoursOption = None,
    period: PeriodOption = None,
    by: Annotated[By | None, typer.Option(help="Default: corridor, or road_class if there is none.")] = None,
    hourly: Annotated[bool, typer.Option("--hourly", help="By route or leg: add a row for each hour.")] = False,
    out: OutOption = None,
    title: TitleOption = None,
    show_sql: ShowSqlOption = False,
    project: ProjectOption = None,
    style: FormatOption = Format.table,
) -> None:
    """Sum up speeds and travel times for any days and hours."""
    opened, selection = _open(project, days, hours, period, by in (By.route, By.leg))
    from stc_pipeline.publish.bus_studies import bus_summary
    from stc_pipeline.publish.studies import summary_question

    by = by or (By.corridor if opened.settings.corridors else By.road_class)
    if by in (By.route, By.leg):
        question: Question = bus_summary(opened, selection, by.value, hourly)
    elif hourly:
        raise StcError("--hourly needs --by route or --by leg. For roads, use --hours, or the table hourly_speeds.")
    else:
        question = summary_question(opened, selection, by.value)
    _answer(question, show_sql, out, title, style)


def bottlenecks(
    days: DaysOption = None,
    hours: HoursOption = None,
    period: PeriodOption = None,
    by: Annotated[Ranked, typer.Option(help="Queues on roads, or buses' legs from stop to stop.")] = Ranked.queue,
    top: Annotated[int, typer.Option(metavar="N", min=1, help="How many to list.")] = 10,
    min_passes: Annotated[int, typer.Option(metavar="N", min=1, help="Observed passes that a row needs.")] = 10,
    rank_by: Annotated[RankBy | None, typer.Option(help="Default: volume, if the network has volumes.")] = None,
    target_kmh: Annotated[
        float | None, typer.Option(metavar="KMH", help="Count the time lost against this speed. Default: free flow.")
    ] = None,
    out: OutOption = None,
    title: TitleOption = None,
    show_sql: ShowSqlOption = False,
    project: ProjectOption = None,
    style: FormatOption = Format.table,
) -> None:
    """Rank the worst queues or bus legs of any days and hours."""
    if target_kmh is not None and not 1 <= target_kmh <= 300:
        raise StcError(f"--target-kmh {target_kmh:g} is no speed of a road. Give one from 1 to 300, such as 20.")
    opened, selection = _open(project, days, hours, period, by == Ranked.leg)
    from stc_pipeline.publish.bus_studies import leg_ranking
    from stc_pipeline.publish.studies import bottleneck_question

    if by == Ranked.queue:
        by_volume = None if rank_by is None else rank_by == RankBy.volume
        question = bottleneck_question(opened, selection, top, min_passes, by_volume, target_kmh)
    elif rank_by or target_kmh is None:
        raise StcError(
            "--by leg ranks by bus-hours lost against a speed. Give one, as --target-kmh 20, and no --rank-by."
        )
    else:
        question = leg_ranking(opened, selection, top, min_passes, target_kmh)
    _answer(question, show_sql, out, title, style)


def _open(
    folder: Path | None, days: str | None, hours: str | None, period: str | None, is_of_buses: bool
) -> tuple["Project", "Selection"]:
    collect_garbage_rarely()
    from stc_pipeline.answers.selection import select
    from stc_pipeline.project import open_project
    from stc_pipeline.publish.bus_studies import days_with_calls

    selection = select(project := open_project(folder), days, hours, period)
    if is_of_buses:
        selection = days_with_calls(project, selection)
    for note in selection.notes:
        warn(note)
    return project, selection


def _answer(question: "Question", show_sql: bool, out: Path | None, title: str | None, style: Format) -> None:
    from stc_pipeline.publish.bus_output import write_bus_study
    from stc_pipeline.publish.bus_studies import BusQuestion, open_bus_study
    from stc_pipeline.publish.loading import open_study
    from stc_pipeline.publish.output import check_suffix
    from stc_pipeline.publish.study_output import SUFFIXES, write_study

    project = question.project
    if show_sql:
        print(question.sql())
        return
    if out:
        check_suffix(out, SUFFIXES, needs_one=True)
    is_of_buses = isinstance(question, BusQuestion)
    opener, writer = (open_bus_study, write_bus_study) if is_of_buses else (open_study, write_study)
    with opener(project, question.selection) as study:
        rows = study.answer(question)
        if out:
            writer(study, question, rows, out, title or project.root.name)
    say(str(question.selection))
    if isinstance(question, BusQuestion):
        say(question.method)
    for note in question.notes(rows):
        warn(note)
    warn_if_stale(project, question.tables, question.selection.days)
    if out:
        print(f"{out}: {len(rows):,} rows")
        return
    if style == Format.table:
        rows = rows.select(column for column in rows if column.name not in IDS and column.count() >= min(len(rows), 1))
    print_frame(rows, style, project.settings.publish.is_in_miles)
