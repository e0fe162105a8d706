"""stc status"""

import time
from dataclasses import astuple, fields
from typing import Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, collect_garbage_rarely, warn
from stc_pipeline.cli.tables import Format, FormatOption, print_rows
from stc_pipeline.core.errors import StcError


def status(
    project: ProjectOption = None,
    style: FormatOption = Format.table,
    check: Annotated[
        bool, typer.Option("--check", help="Exit with 1 if a day or a check has failed, or the live speeds are stale.")
    ] = False,
) -> None:
    """Show the state of each day.

    Built, stale, missing or failed, and why; records kept and set aside; shares matched and covered.
    Long notes are cut short; as JSON or CSV, `details` has them whole, and `set_aside` and `fleets` have
    each day's counts. In JSON, the last row also has the state of the live speeds, as `live`.
    """
    collect_garbage_rarely()
    from stc_pipeline.project import open_project
    from stc_pipeline.store.live import health, tick_facts
    from stc_pipeline.tables.registry import open_pipeline
    from stc_pipeline.tables.state.status import DayStatus, added_up, in_words, statuses

    pipeline = open_pipeline(open_project(project))
    found = statuses(pipeline)
    names, rows = [field.name for field in fields(DayStatus)], [astuple(row) for row in found]
    if style == Format.table:
        names, rows = names[:-3], [(day or "all days", *map(_readable, rest)) for day, *rest, _, _, _ in rows]
    settings, facts, now_us = pipeline.project.settings, tick_facts(pipeline.store), time.time_ns() // 1000
    live = health(facts, settings, now_us) if facts or settings.is_live else None
    if style == Format.json and live:
        *earlier, last = rows or [(None,) * len(names)]
        names, rows = [*names, "live"], [*((*row, None) for row in earlier), (*last, live)]
    print_rows(names, rows, style)
    if style == Format.table and (totals := added_up(row.set_aside for row in found)):
        print(f"\nSet aside: {in_words(totals)}")
    if style == Format.table and (totals := added_up(row.fleets for row in found)):
        print()
        for name, count in totals.items():
            days = [row.day for row in found if added_up([row.fleets])[name]]
            print(f"Fleet {name}: {count:,} records" + (f", from {days[0]} to {days[-1]}" if days else ""))
    if style == Format.table and facts:
        print(f"\nLive speeds: {facts.summary(now_us, settings.live.stale_after_s)}")
    for failure in pipeline.staged.failures:
        warn(failure.message)
    faults = [f"{row.day or 'all days'}: {row.notes}" for row in found if row.has_failed]
    faults += [f"the live speeds are stale: {live['reason']}"] if live and live["reason"] else []
    if check and faults:
        raise StcError("; ".join(faults[:3]) + (f"; and {len(faults) - 3:,} more." if len(faults) > 3 else "."))


def _readable(value: object) -> object:
    return "" if value is None else f"{value:.1%}" if isinstance(value, float) else value
