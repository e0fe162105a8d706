"""stc forget"""

from datetime import date
from typing import TYPE_CHECKING, Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, parse_day, warn
from stc_pipeline.config.fleets import ASIDE
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.zones import today

if TYPE_CHECKING:
    from stc_pipeline.project import Project
    from stc_pipeline.tables.forgetting.plan import Plan


def forget(
    before: Annotated[date, typer.Option(parser=parse_day, metavar="DAY", help="The first day to keep whole.")],
    project: ProjectOption = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="List what would be removed, and stop.")] = False,
) -> None:
    """Remove vehicle ids from old days, and keep their speeds.

    Those days can never be built again. Your trace files are left for you to delete.
    """
    from stc_pipeline.project import open_project
    from stc_pipeline.tables.forgetting import plan as forgetting
    from stc_pipeline.tables.registry import open_pipeline

    opened = open_project(project)
    if before > today(opened.settings.timezone):
        raise StcError(f"{before} is in the future, so days to come could never be built. Give today at the latest.")
    pipeline = open_pipeline(opened)
    plan = forgetting.plan_forgetting(pipeline, before)
    print(f"Days to forget: {_span(plan.days)}.")
    _print_list("To remove:", _removed(opened, plan))
    if dry_run:
        print("This was a dry run: nothing was removed.")
    else:
        forgetting.forget(pipeline, plan)
        n_days = sum(day < before for day in opened.store.days("completed_speeds"))
        print(f"All of that was removed. Days before {before} whose speeds are kept: {n_days:,}.")
    _print_list("Vehicles or people may still be named in:", _remaining(opened, plan))
    if files := plan.trace_files:
        warn(f"trace files that still hold those days: {len(files):,}, such as {files[0]}. Delete them yourself.")


def _print_list(heading: str, lines: list[str]) -> None:
    print(heading, *(f"  {line}" for line in lines or ["nothing"]), sep="\n", flush=True)


def _span(days: list[date]) -> str:
    if len(days) > 1:
        return f"{len(days):,} days from {days[0]} to {days[-1]}"
    return str(days[0]) if days else "none"


def _removed(project: "Project", plan: "Plan") -> list[str]:
    from stc_pipeline.tables.forgetting.models import Fate

    lines = []
    for table, rulings in plan.tables(Fate.REMOVED).items():
        days = [ruling.day for ruling in rulings if ruling.day]
        extent = _span(days) if days else "whole, until `stc run` builds it from the days that remain"
        lines.append(f"{table}, {extent}: {rulings[-1].reason}")
    if plan.cache_pieces:
        lines.append(f"parsed copies of trace files in the cache: {len(plan.cache_pieces):,}")
    paths = (path.parent if ASIDE in path.parts else path for path in plan.other_files)
    return lines + list(dict.fromkeys(path.relative_to(project.root).as_posix() for path in paths))


def _remaining(project: "Project", plan: "Plan") -> list[str]:
    from stc_pipeline.tables.forgetting.columns import is_personal_name
    from stc_pipeline.tables.forgetting.models import Fate

    traces = [fleet.traces for fleet in project.settings.all_fleets]
    lines = [
        "your trace files, and their names in the cache's index for as long as they exist",
        "Dagster's history and logs, in data/.dagster or in the instance of a host",
        "evaluations written outside evaluation/, exports, reports, backups, and files of your own in data/",
    ]
    if kept := plan.tables(Fate.KEPT):
        lines.append(f"your models that were made from vehicles' records and stay: {', '.join(kept)}")
        if others := [name for name in project.settings.kept if not is_personal_name(name, *traces)]:
            lines[-1] += f". They may hold kept columns that are not in traces.personal_columns: {', '.join(others)}"
    if unjudged := plan.tables(Fate.UNJUDGED):
        lines.append(f"days forgotten earlier of models that cannot be judged now: {', '.join(unjudged)}")
    return lines
