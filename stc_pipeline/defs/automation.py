"""The schedule that builds yesterday, and the sensor that rebuilds what changed files have made stale."""

import json
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import dagster as dg

from stc_pipeline.defs.assets import SETTLED_TAG
from stc_pipeline.defs.instance import UNFINISHED, fail_dead_runs
from stc_pipeline.errors import StcError
from stc_pipeline.project import Project, open_project
from stc_pipeline.settings import Settings
from stc_pipeline.steps.freshness import Plan, fingerprint, known_days
from stc_pipeline.steps.pipeline import open_work

JOB = "build_day"


def daily_schedule(project: Project) -> dg.ScheduleDefinition:
    settings = project.settings
    hour, minute = divmod(settings.schedule.delay_minutes, 60)

    @dg.schedule(
        job_name=JOB,
        cron_schedule=f"{minute} {hour} * * *",
        execution_timezone=settings.timezone,
        default_status=dg.DefaultScheduleStatus.RUNNING,
    )
    def build_yesterday(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        """Builds the day that has just ended, with traces or without: a silent feed must show as failed checks."""
        day = context.scheduled_execution_time.astimezone(ZoneInfo(settings.timezone)).date() - timedelta(days=1)
        if not (settings.schedule.first_day or day) <= day <= (settings.schedule.last_day or day):
            return dg.SkipReason(f"{day} is outside schedule.first_day and schedule.last_day.")
        return dg.RunRequest(partition_key=str(day), tags={SETTLED_TAG: "true"})

    return build_yesterday


def _last_due_day(settings: Settings) -> date:
    """Later days are still collecting traces, and are left to the schedule."""
    now = datetime.now(UTC).astimezone(ZoneInfo(settings.timezone))
    return (now - timedelta(days=1, minutes=settings.schedule.delay_minutes)).date()


def _stale_days(project: Project) -> tuple[dict[str, str], list[str]]:
    """For each stale day a key that changes with its inputs and its progress; and the files that cannot be read."""
    work = open_work(project, project.settings.schedule.settle_s)
    due, built = _last_due_day(project.settings), set(work.store.days("raw_traces"))
    days = [day for day in known_days(work) if day <= due or day in built]
    plan, stale = Plan(work, days), {}
    for day in days:
        if steps := plan.stale_steps(day):
            stale[str(day)] = fingerprint([(plan.inputs(step, day), plan.stored(step.name, day)) for step in steps])
    return stale, [failure.message for failure in work.staged.failures]


def trace_sensor(project: Project) -> dg.SensorDefinition:
    @dg.sensor(
        job_name=JOB,
        minimum_interval_seconds=project.settings.schedule.sensor_interval_s,
        default_status=dg.DefaultSensorStatus.RUNNING,
    )
    def rebuild_stale_days(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        """Rebuilds the days that new, changed or removed trace files affect, as data or as history."""
        return _tick(project.root, context)

    return rebuild_stale_days


def _tick(root: Path, context: dg.SensorEvaluationContext) -> dg.SensorResult:
    if context.instance_ref is not None:
        fail_dead_runs(context.instance)
        if context.instance.get_runs(dg.RunsFilter(statuses=UNFINISHED), limit=1):
            return dg.SensorResult(skip_reason="Waiting for the runs in progress.")
    try:
        stale, unreadable = _stale_days(open_project(root))
    except StcError as error:
        raise dg.Failure(str(error)) from None
    # A day that failed is asked for again only when something about it has changed.
    asked = json.loads(context.cursor or "{}")
    requests = [_request(context, day) for day, key in stale.items() if asked.get(day) != key]
    if requests:
        return dg.SensorResult(run_requests=requests, cursor=json.dumps(stale))
    if unreadable:
        raise dg.Failure("\n".join(unreadable))
    waiting = f"Still stale after a run; see `stc status`: {', '.join(stale)}"
    return dg.SensorResult(skip_reason=waiting if stale else "Every day is fresh.", cursor=json.dumps(stale))


def _request(context: dg.SensorEvaluationContext, day: str) -> dg.RunRequest:
    tags = {SETTLED_TAG: "true"}
    days = context.repository_def.get_job(JOB).partitions_def if context.repository_def else None
    if days is None or days.has_partition_key(day):
        return dg.RunRequest(partition_key=day, tags=tags)
    # A day before the first that these definitions know. The run loads them afresh, and then it exists.
    return dg.RunRequest(tags={**tags, "dagster/partition": day})
