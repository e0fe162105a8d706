"""stc run"""

import time
import warnings
from collections import defaultdict
from datetime import date, timedelta
from typing import TYPE_CHECKING, Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, collect_garbage_rarely, parse_day, say, warn
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.zones import today

if TYPE_CHECKING:
    from stc_pipeline.engine.freshness import Freshness
    from stc_pipeline.engine.pipeline import Pipeline
    from stc_pipeline.engine.queue import BuildQueue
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
    from stc_pipeline.engine.runner import run_step
    from stc_pipeline.store.atomic import sweep
    from stc_pipeline.store.catalog import refresh_catalog
    from stc_pipeline.tables.registry import open_pipeline
    from stc_pipeline.tables.sql_models import remove_dropped_models
    from stc_pipeline.tables.state.days import known_days, require_trace_files
    from stc_pipeline.tables.traces import keep_undated_rejects

    sweep(project.store.scratch_root)
    pipeline = open_pipeline(project)
    require_trace_files(pipeline)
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
    for day in days if from_files else ():
        run_step(pipeline, pipeline.step_of["raw_traces"], day, from_files=True)
    failed = [failure.file for failure in unreadable] + _build(pipeline, days)
    stale = Freshness(pipeline, known_days(pipeline)).stale_days() if first or last else []
    if waiting := [day for day in stale if str(day) not in failed]:
        say(f"Days still missing, stale or short of history: {len(waiting)}. `stc run` builds them.")
    if failed:
        raise StcError(f"failed: {', '.join(failed)}. Everything else was built.")


def _build(pipeline: "Pipeline", days: list[date]) -> list[str]:
    """Returns what failed."""
    from stc_pipeline.engine.freshness import Freshness
    from stc_pipeline.engine.queue import BuildQueue, steps_at_once
    from stc_pipeline.tables.state.status import FAULTY, fresh_status

    freshness = Freshness(pipeline, days)
    stale = freshness.stale_days()
    if fresh := [fresh_status(freshness, day) for day in days if day not in stale]:
        print("\n".join(f"{row.day}: {row.state if row.state in FAULTY else 'fresh'}" for row in fresh), flush=True)
    freshness.ledger.save()
    # With nothing to build there is no need to load Dagster.
    if not (stale or freshness.stale_steps(None)):
        _warn_of_lasting_faults(freshness)
        return []

    if pipeline.project.settings.execution.dask_scheduler:
        failed = _run_days(pipeline, stale, None)
    else:
        # The definitions silence this for a moment, which is not safe while other threads change the filters too.
        warnings.filterwarnings("ignore", ".*currently in preview")
        queue = BuildQueue(pipeline, stale)
        with queue.running(steps_at_once(pipeline, stale)):
            failed = _run_days(pipeline, stale, queue)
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
        warn(f"{days[0]}{f' and {len(days) - 1:,} more days' * (len(days) > 1)}: {fault}")


def _run_days(pipeline: "Pipeline", days: list[date], queue: "BuildQueue | None") -> list[str]:
    last_line_at = time.perf_counter()
    if queue:
        queue.wait_for_slack()
    from stc_pipeline.hosting.execute import run_days

    failed: list[str] = []
    warned: set[str] = set()
    for report in run_days(pipeline, days, queue):
        for warning in report.warnings:
            if warning not in warned:
                warn(warning)
            warned.add(warning)
        for error in report.errors:
            say(f"error: {report.label}: {error}")
        failed += [report.label] * bool(report.errors)
        steps = ", ".join(f"{name} {seconds:.1f}" for name, seconds in report.seconds.items() if seconds >= 0.5)
        # Steps run side by side, so their own times add up to more.
        elapsed_s, last_line_at = time.perf_counter() - last_line_at, time.perf_counter()
        done = f"built in {elapsed_s:.1f} s" + (f" ({steps})" if steps else "")
        print(f"{report.label}: {'failed' if report.errors else done if report.seconds else 'fresh'}", flush=True)
    return failed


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
