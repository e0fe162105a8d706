"""stc run"""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import closing
from datetime import date, timedelta
from typing import TYPE_CHECKING, Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, collect_garbage_rarely, parse_day, say, warn
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.zones import today

if TYPE_CHECKING:
    from stc_pipeline.engine.freshness import Freshness
    from stc_pipeline.engine.pipeline import Pipeline
    from stc_pipeline.hosting.pool import RunReport
    from stc_pipeline.project import Project


def run(
    project: ProjectOption = None,
    first: Annotated[date | None, typer.Option("--from", parser=parse_day, metavar="DAY", help="First day.")] = None,
    last: Annotated[date | None, typer.Option("--to", parser=parse_day, metavar="DAY", help="Last day.")] = None,
    from_files: Annotated[
        bool, typer.Option("--from-files", help="Give up the retained records of those days: use today's files alone.")
    ] = False,
) -> None:
    """Build what is missing or stale. By default, every day with traces."""
    collect_garbage_rarely()
    from stc_pipeline.project import open_project

    if from_files and not (first and last):
        raise StcError("--from-files gives up records for good, so name its days with both --from and --to.")
    run_project(open_project(project), first, last, from_files)


def run_project(
    project: "Project", first: date | None = None, last: date | None = None, from_files: bool = False
) -> None:
    collect_garbage_rarely()

    from stc_pipeline.engine.freshness import Freshness
    from stc_pipeline.store.atomic import sweep
    from stc_pipeline.store.catalog import refresh_catalog
    from stc_pipeline.tables.registry import open_pipeline
    from stc_pipeline.tables.sql_models import remove_dropped_models
    from stc_pipeline.tables.state.days import known_days, prepare_days
    from stc_pipeline.tables.traces import keep_undated_rejects

    sweep(project.store.scratch_root)
    for feed in project.settings.all_feeds:
        from stc_pipeline.live.polling import retry_replies_put_aside

        retry_replies_put_aside(project, feed)
    pipeline = open_pipeline(project)
    prepare_days(pipeline)
    for warning in pipeline.staged.warnings:
        warn(warning)
    keep_undated_rejects(pipeline)
    for warning in remove_dropped_models(pipeline):
        warn(warning)
    refresh_catalog(project.store)
    if undated := pipeline.staged.rows_read(None):
        rows = "1 row belongs" if undated == 1 else f"{undated:,} rows belong"
        warn(f"{rows} to no day; see rejected_records where day is null.")
    unreadable = [failure for failure in pipeline.staged.failures if not failure.days]
    if len(unreadable) == 1 and not known_days(pipeline):
        raise StcError(unreadable[0].message)
    for failure in unreadable:
        say(f"error: {failure.message}")
    days = _days(pipeline, first, last)
    failed = [failure.file for failure in unreadable] + _build(pipeline, days, from_files)
    stale = Freshness(pipeline, known_days(pipeline)).stale_days() if first or last else []
    if waiting := [day for day in stale if str(day) not in failed]:
        say(f"Days still missing, stale or short of history: {len(waiting)}. `stc run` builds them.")
    if failed:
        raise StcError(f"failed: {', '.join(failed)}. Everything else was built.")


def _build(pipeline: "Pipeline", days: list[date], from_files: bool) -> list[str]:
    """Returns what failed."""
    from stc_pipeline.core.memory import release_memory
    from stc_pipeline.engine.freshness import Freshness
    from stc_pipeline.hosting.execute import run_days
    from stc_pipeline.tables.state.status import FAULTY, fresh_status

    freshness = Freshness(pipeline, days)
    due = days if from_files else freshness.due_days()
    for day in days:
        if day not in due:
            state = fresh_status(freshness, day).state
            print(f"{day}: {state if state in FAULTY else 'fresh'}", flush=True)
    freshness.ledger.save()
    # With nothing to build there is no need to load Dagster.
    if not (due or freshness.due_steps(None)):
        _warn_of_lasting_faults(freshness)
        return []
    release_memory()  # from here on this process only waits
    with closing(run_days(pipeline, due, from_files)) as reports:
        failed = _print_reports(reports)
    _warn_of_lasting_faults(Freshness(pipeline, days))
    return failed


def _warn_of_lasting_faults(freshness: "Freshness") -> None:
    """No run can mend these. Looking also enters the new days in the ledger, where the next command finds them."""
    from stc_pipeline.tables.state.status import FAULTY, fresh_status

    faults = defaultdict(list)
    for day in sorted((freshness.days or set()) - set(freshness.stale_days())):
        if (row := fresh_status(freshness, day)).state in FAULTY:
            faults[row.details].append(day)
    freshness.ledger.save()
    for fault, days in faults.items():
        others = f" and {len(days) - 1:,} more days" if len(days) > 1 else ""
        warn(f"{days[0]}{others}: {fault}")


def _print_reports(reports: Iterable["RunReport"]) -> list[str]:
    """Returns what failed."""
    failed: list[str] = []
    warned: set[str] = set()
    for report in reports:
        for warning in report.warnings:
            if warning not in warned:
                warn(warning)
            warned.add(warning)
        for error in report.errors:
            say(f"error: {report.label}: {error}")
        if report.errors:
            failed.append(report.label)
            print(f"{report.label}: failed", flush=True)
        elif report.seconds:
            steps = ", ".join(f"{name} {seconds:.1f}" for name, seconds in report.seconds.items() if seconds >= 0.5)
            print(f"{report.label}: built in {report.elapsed_s:.1f} s" + (f" ({steps})" if steps else ""), flush=True)
        else:
            print(f"{report.label}: fresh", flush=True)
    return list(dict.fromkeys(failed))


def _days(pipeline: "Pipeline", first: date | None, last: date | None) -> list[date]:
    from stc_pipeline.tables.state.days import known_days

    known, settings = known_days(pipeline), pipeline.project.settings
    if not (first or last):
        if not known:
            raise StcError("no trace file has a usable record. Check traces.paths, and `rejected_records` for reasons.")
        return known
    start = first or min([*known, *filter(None, [last])])
    end = last or max([*known, start])
    if start > end:
        raise StcError(f"--from {start} is after --to {end}. Swap them.")
    if end > today(settings.timezone):
        raise StcError(f"{end} is in the future. End the range with today at the latest.")
    if start < (settings.schedule.first_day or start) or end > (settings.schedule.last_day or end):
        raise StcError(f"{start} to {end} goes beyond schedule.first_day or last_day. Narrow it, or change stc.toml.")
    span, limit = (max([*known, end]) - min([*known, start])).days + 1, settings.traces.max_span_days
    if span > limit:
        raise StcError(f"with {start} to {end} the project would span {span:,} days, over traces.max_span_days.")
    every = [start + timedelta(days=n) for n in range((end - start).days + 1)]
    # Only a range with both ends asks for the days without traces between them.
    return every if first and last else [day for day in every if day in known or day in (first, last)]
