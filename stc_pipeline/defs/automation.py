"""The schedule that builds yesterday, and the sensor that rebuilds what changed files have made stale."""

import json
import time
from datetime import UTC, date, datetime, timedelta
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

import dagster as dg

from stc_pipeline.config.settings import Settings
from stc_pipeline.core.digests import fingerprint
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.zones import today, zone
from stc_pipeline.defs.background import within_tick
from stc_pipeline.defs.location import JOB, SCHEDULE, SENSOR, Location
from stc_pipeline.defs.materialise import FIRST_DAY_TAG, PARTITION_TAG, SETTLED_TAG
from stc_pipeline.defs.partitions import quick_pipeline
from stc_pipeline.defs.runs import fail_dead_runs, free_slots, give_way_to_backfills, is_busy
from stc_pipeline.engine.freshness import Freshness
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.project import Project, open_project
from stc_pipeline.tables.registry import open_pipeline
from stc_pipeline.tables.state.days import archive_end, known_days, prepare_days
from stc_pipeline.tables.traces import keep_undated_rejects

RETRY_AFTER_S = 3600


def daily_schedule(project: Project, location: Location | None = None) -> dg.ScheduleDefinition:
    settings, place = project.settings, location or Location(project.root)
    hour, minute = divmod(settings.schedule.delay_minutes, 60)

    @dg.schedule(
        name=place.name(SCHEDULE),
        job_name=place.name(JOB),
        cron_schedule=f"{minute} {hour} * * *",
        execution_timezone=settings.timezone,
        default_status=dg.DefaultScheduleStatus.RUNNING,
    )
    def build_yesterday(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        """Builds the day that has just ended, with traces or without: a silent feed must show as failed checks."""
        day = context.scheduled_execution_time.astimezone(ZoneInfo(settings.timezone)).date() - timedelta(days=1)
        if not (settings.schedule.first_day or day) <= day <= (settings.schedule.last_day or day):
            return dg.SkipReason(f"{day} is outside schedule.first_day and schedule.last_day.")
        if not settings.schedule.last_day and (last := archive_end(known_days(quick_pipeline(project)), day)):
            return dg.SkipReason(f"The traces end on {last}, so this is taken for an archive.")
        return _request(str(day))

    return build_yesterday


def _last_due_day(settings: Settings) -> date:
    """Later days are still collecting traces, and are left to the schedule."""
    now = datetime.now(UTC).astimezone(zone(settings.timezone))
    return (now - timedelta(days=1, minutes=settings.schedule.delay_minutes)).date()


def _stale_days(pipeline: Pipeline) -> dict[str, str]:
    """For each stale day, a key that changes with its inputs and with its progress."""
    due, built = _last_due_day(pipeline.project.settings), set(pipeline.store.days("raw_traces"))
    # A day that is not over would be built again for every new record.
    now = today(pipeline.project.settings.timezone)
    days = [day for day in known_days(pipeline) if day < now and (day <= due or day in built)]
    freshness = Freshness(pipeline, days)

    def key(day: date | None) -> str:
        return fingerprint(
            [(freshness.inputs(step, day), freshness.stored(step.name, day)) for step in freshness.due_steps(day)]
        )

    stale = {str(day): key(day) for day in freshness.due_days()}
    fresh = [day for day in days if str(day) not in stale]
    # Any day's run also brings the tables without days up to date. Ticks see to those that read live ones.
    if fresh and any(not pipeline.reads_live(step) for step in freshness.due_steps(None)):
        return stale or {str(fresh[-1]): key(None)}
    return stale


def trace_sensor(project: Project, location: Location | None = None) -> dg.SensorDefinition:
    place = location or Location(project.root)

    @dg.sensor(
        name=place.name(SENSOR),
        job_name=place.name(JOB),
        minimum_interval_seconds=project.settings.schedule.sensor_interval_s,
        default_status=dg.DefaultSensorStatus.RUNNING,
    )
    def rebuild_stale_days(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        """Rebuilds the days that new, changed or removed trace files affect, as data or as history."""
        return _tick(place, context)

    return rebuild_stale_days


def _wait_for_others(
    context: dg.SensorEvaluationContext, location: Location, pipeline: Pipeline
) -> dg.SensorResult | None:
    try:
        instance = context.instance
    except dg.DagsterInvariantViolationError:  # called directly, with no instance
        return None
    tables = [table for table, step in pipeline.step_of.items() if not step.is_live]
    fail_dead_runs(instance, job_name=None if location.is_alone else location.name(JOB))
    free_slots(instance)
    if give_way_to_backfills(instance, location, tables):
        # With an empty cursor, whatever the backfill leaves stale is asked for at once.
        return dg.SensorResult(skip_reason="Waiting for a backfill of the project's tables.", cursor="{}")
    if is_busy(instance, location, tables):
        return dg.SensorResult(skip_reason="Waiting for the project's runs in progress.")
    return None


def _look(pipeline: Pipeline) -> tuple[Pipeline, dict[str, str]]:
    """The stale days, with the pipeline that found them: a later tick may be the one that gets them."""
    prepare_days(pipeline)
    keep_undated_rejects(pipeline)
    return pipeline, _stale_days(pipeline)


def _tick(location: Location, context: dg.SensorEvaluationContext) -> dg.SensorResult:
    try:
        project = open_project(location.root)
        pipeline = open_pipeline(project, project.settings.schedule.settle_s)
        if waiting := _wait_for_others(context, location, pipeline):
            return waiting
        found = within_tick(location, partial(_look, pipeline))
    except StcError as error:
        raise dg.Failure(str(error)) from None
    if found is None:
        return dg.SensorResult(skip_reason="Still reading the trace files. The next tick carries on.")
    pipeline, stale = found
    # A backfill may have been launched during the look.
    if stale and (waiting := _wait_for_others(context, location, pipeline)):
        return waiting
    # While a file is being written, a day that looks stale may be about to get it: renamed, say, or packed.
    # In a project that has no day yet, it may be about to get a backfill.
    hold_s = pipeline.settle_s if pipeline.unsettled or not pipeline.store.days("raw_traces") else 0
    due, cursor = _due(stale, json.loads(context.cursor or "{}"), hold_s)
    if not stale and pipeline.staged.failures:
        raise dg.Failure("\n".join(failure.message for failure in pipeline.staged.failures))
    if due:
        batch = {FIRST_DAY_TAG: min(due)}
        return dg.SensorResult(run_requests=[_request(day, batch) for day in due], cursor=json.dumps(cursor))
    if pipeline.unsettled:
        reason = f"Waiting for files that are still being written, such as {min(pipeline.unsettled)}."
    elif not all(state["asked"] for state in cursor.values()):
        reason = "Waiting for schedule.settle_s, in case a backfill is launched."
    else:
        reason = f"Still stale after a run; see `stc status`: {', '.join(stale)}" if stale else "Every day is fresh."
    return dg.SensorResult(skip_reason=reason, cursor=json.dumps(cursor))


def _due(stale: dict[str, str], seen: dict[str, Any], hold_s: float) -> tuple[list[str], dict[str, Any]]:
    """The days to ask for, and the next cursor. A day that stays stale is asked for again once in a while."""
    now, due, cursor = time.time(), [], {}
    for day, key in stale.items():
        state = seen.get(day, {})
        if state.get("key") != key:
            state = {"key": key, "since": now, "asked": 0}
        if now - state["since"] >= hold_s and now - state["asked"] >= RETRY_AFTER_S:
            due.append(day)
            state = {**state, "asked": now}
        cursor[day] = state
    return due, cursor


def _request(day: str, tags: dict[str, str] | None = None) -> dg.RunRequest:
    """With the tag, it may be a day unknown to these definitions. The run loads them afresh, and then it exists."""
    return dg.RunRequest(partition_key=day, tags={SETTLED_TAG: "true", PARTITION_TAG: day, **(tags or {})})
