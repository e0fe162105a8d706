"""The live tables as assets. Their sensor does each tick itself: a run a minute would bury the history."""

import json
import math
import time
from collections.abc import Iterator
from functools import partial

import dagster as dg

from stc_pipeline.core.clock import US
from stc_pipeline.core.errors import StcError
from stc_pipeline.defs.background import within_tick
from stc_pipeline.defs.location import Location
from stc_pipeline.defs.materialise import asset_spec
from stc_pipeline.engine.pipeline import Step
from stc_pipeline.project import Project, open_project
from stc_pipeline.store.live import CLOSURES, EVENTS, SPEEDS, TickFacts, tick_facts

CHECK, SENSOR = "is_fresh", "tick_live_speeds"
# The sensor enters the tables in the history this often, and whenever the check's verdict changes.
REPORT_EVERY_S = 900


def _tick(project: Project, is_tick_due: bool = True, is_last: bool = False) -> list[str]:
    """Returns what went wrong without stopping it. `is_last` says that the process ends after it."""
    from stc_pipeline.live.polling import poll
    from stc_pipeline.live.tick import run_tick
    from stc_pipeline.live.webhooks import finish_posting, start_posting

    # A feed without a period of its own is polled with each tick.
    feeds = [feed for feed in project.settings.all_feeds if feed.every_s or is_tick_due]
    faults = [fault for feed in feeds if (fault := poll(project, feed, only_if_due=bool(feed.every_s)))]
    if is_tick_due:
        faults += run_tick(project).faults
        posting = start_posting(project, dg.get_dagster_logger().warning)
        finish_posting(project, posting if is_last else [])
    return faults


def _sensor_interval_s(project: Project) -> int:
    """It divides every period: with ticks of 60 s and a feed of 90 s, the sensor comes every 30 s."""
    periods = [project.settings.live.every_s, *(feed.every_s for feed in project.settings.all_feeds if feed.every_s)]
    return math.gcd(*map(math.ceil, periods))


def _verdict(project: Project, facts: TickFacts | None) -> tuple[bool, str]:
    limits = time.time_ns() // 1000, project.settings.live.stale_after_s
    return (facts.staleness(*limits) is None, facts.summary(*limits)) if facts else (False, "no tick has finished")


def _rows(project: Project, table: str) -> dict[str, int]:
    return {"dagster/row_count": getattr(project.store.read_record(table), "rows", 0)}


def live_assets(location: Location, step: Step) -> dg.AssetsDefinition:
    deps = [location.key(name) for name in ("road_segments", "pace_sums", "model_layers")]
    about = "The last tick and the newest record are within live.stale_after_s."

    @dg.multi_asset(
        name=location.name(SPEEDS),
        specs=[asset_spec(location, step, table, None, ()).merge_attributes(deps=deps) for table in step.outputs],
        check_specs=[dg.AssetCheckSpec(CHECK, asset=location.key(SPEEDS), description=about)],
        can_subset=True,
    )
    def tick(context: dg.AssetExecutionContext) -> Iterator[object]:
        """Polls the feeds, and estimates the speeds for now and the time ahead."""
        try:
            project = open_project(location.root)
            for fault in _tick(project, is_last=True) if context.selected_asset_keys else ():
                context.log.warning(fault)
        except StcError as error:
            raise dg.Failure(str(error), allow_retries=False) from None
        for table in (SPEEDS, EVENTS, CLOSURES):
            if location.key(table) in context.selected_asset_keys:
                yield dg.MaterializeResult(asset_key=location.key(table), metadata=_rows(project, table))
        if context.selected_asset_check_keys:
            passed, message = _verdict(project, tick_facts(project.store))
            yield dg.AssetCheckResult(passed=passed, check_name=CHECK, description=message)

    return tick


def live_sensor(project: Project, location: Location) -> dg.SensorDefinition:
    interval_s = _sensor_interval_s(project)

    @dg.sensor(
        name=location.name(SENSOR),
        minimum_interval_seconds=interval_s,
        default_status=dg.DefaultSensorStatus.RUNNING,
    )
    def tick_live_speeds(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        """Keeps live_speeds up to date, unless `stc live` is doing so, and checks that it is fresh."""
        current, seen = open_project(location.root), json.loads(context.cursor or "{}")
        facts, every_s = tick_facts(current.store), current.settings.live.every_s
        age_s = time.time() - facts.as_of_us / US if facts else math.inf
        is_kept = facts and facts.as_of_us != seen.get("ours") and age_s < 1.5 * every_s
        # The sensor comes more often than a tick is due if a feed has a period of its own.
        is_tick_due = interval_s >= every_s or age_s >= every_s - interval_s / 2
        if not is_kept:
            try:
                faults = within_tick((location, SPEEDS), partial(_tick, current, is_tick_due)) or []
            except StcError as error:  # the check must still come to fail
                faults = [str(error)]
            for fault in faults:
                context.log.warning(fault)
            facts = tick_facts(current.store)
            seen["ours"] = facts and facts.as_of_us
        passed, message = _verdict(current, facts)
        if passed == seen.get("passed") and time.time() - seen["reported"] < REPORT_EVERY_S:
            return dg.SensorResult(skip_reason=f"Live speeds: {message}.", cursor=json.dumps(seen))
        tables = [SPEEDS, EVENTS, CLOSURES] if facts and facts.as_of_us != seen.get("as_of") else []
        made = [dg.AssetMaterialization(location.key(table), metadata=_rows(current, table)) for table in tables]
        check = dg.AssetCheckEvaluation(location.key(SPEEDS), CHECK, passed, description=message)
        seen |= {"passed": passed, "reported": time.time(), "as_of": facts and facts.as_of_us}
        return dg.SensorResult(asset_events=[*made, check], cursor=json.dumps(seen))

    return tick_live_speeds
