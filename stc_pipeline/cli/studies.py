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


class By(StrEnum):
    corridor = "corridor"
    street = "street"
    road_class = "road_class"
    zone = "zone"
    segment = "segment"


class RankBy(StrEnum):
    delay = "delay"
    volume = "volume"


def summary(
    days: DaysOption = None,
    hours: HoursOption = None,
    period: PeriodOption = None,
    by: Annotated[By | None, typer.Option(help="Default: corridor, or road_class if there is none.")] = None,
    out: OutOption = None,
    title: TitleOption = None,
    show_sql: ShowSqlOption = False,
    project: ProjectOption = None,
    style: FormatOption = Format.table,
) -> None:
    """Sum up speeds and travel times for any days and hours."""
    opened, selection = _open(project, days, hours, period)
    from stc_pipeline.publish.studies import summary_question

    by = by or (By.corridor if opened.settings.corridors else By.road_class)
    _answer(summary_question(opened, selection, by.value), show_sql, out, title, style)


def bottlenecks(
    days: DaysOption = None,
    hours: HoursOption = None,
    period: PeriodOption = None,
    top: Annotated[int, typer.Option(metavar="N", min=1, help="How many to list.")] = 10,
    min_passes: Annotated[int, typer.Option(metavar="N", min=1, help="Observed passes that a segment needs.")] = 10,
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
    """Rank the worst queues of any days and hours."""
    if target_kmh is not None and not 1 <= target_kmh <= 300:
        raise StcError(f"--target-kmh {target_kmh:g} is no speed of a road. Give one from 1 to 300, such as 20.")
    opened, selection = _open(project, days, hours, period)
    from stc_pipeline.publish.studies import bottleneck_question

    by_volume = None if rank_by is None else rank_by == RankBy.volume
    _answer(bottleneck_question(opened, selection, top, min_passes, by_volume, target_kmh), show_sql, out, title, style)


def _open(
    folder: Path | None, days: str | None, hours: str | None, period: str | None
) -> tuple["Project", "Selection"]:
    collect_garbage_rarely()
    from stc_pipeline.answers.selection import select
    from stc_pipeline.project import open_project

    selection = select(project := open_project(folder), days, hours, period)
    for note in selection.notes:
        warn(note)
    return project, selection


def _answer(question: "Question", show_sql: bool, out: Path | None, title: str | None, style: Format) -> None:
    from stc_pipeline.publish.loading import open_study
    from stc_pipeline.publish.output import check_suffix
    from stc_pipeline.publish.study_output import SUFFIXES, write_study

    project = question.project
    if show_sql:
        print(question.sql())
        return
    if out:
        check_suffix(out, SUFFIXES, needs_one=True)
    with open_study(project, question.selection) as study:
        rows = study.answer(question)
        if out:
            write_study(study, question, rows, out, title or project.root.name)
    say(str(question.selection))
    for note in question.notes(rows):
        warn(note)
    warn_if_stale(project, question.tables, question.selection.days)
    if out:
        print(f"{out}: {len(rows):,} rows")
        return
    if style == Format.table:
        rows = rows.select(
            column
            for column in rows
            if column.name not in ("segment_ids", "segment_id") and column.count() >= min(len(rows), 1)
        )
    print_frame(rows, style, project.settings.publish.is_in_miles)
