"""A step as a Dagster asset: its specs, and what happens when it is materialised."""

from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from datetime import date
from functools import lru_cache
from pathlib import Path

import dagster as dg

from stc_pipeline.core.errors import StcError
from stc_pipeline.defs.location import JOB, POOL, Location
from stc_pipeline.defs.runs import OWNER_TAG, process_name
from stc_pipeline.engine.pipeline import Pipeline, Step, Verdict, fingerprint
from stc_pipeline.engine.queue import BuildQueue
from stc_pipeline.engine.runner import Outcome, catch_up, explain, is_disk_full, run_step
from stc_pipeline.project import open_project
from stc_pipeline.store.catalog import refresh_catalog
from stc_pipeline.store.partitions import BuildRecord
from stc_pipeline.store.schemas import DAY, Table
from stc_pipeline.tables.registry import open_pipeline

SETTLED_TAG = "stc/settled_files_only"
COMMAND_TAG = "stc/command"
BACKFILL_TAG = "dagster/backfill"
# The runs that one tick of the sensor asked for.
BATCH_TAG = "stc/batch"
PARTITION_TAG = "dagster/partition"
PROVENANCE = ("sources", "read_with", "carried_with", "content")
Sources = Sequence[tuple[str, ...]]
# Set by `stc run`, which has started the steps already.
QUEUE: ContextVar[BuildQueue | None] = ContextVar("queue", default=None)


class BuildConfig(dg.Config):
    """A partition that is fresh is left as it is, unless `force` is set.

    On raw_traces, `from_files` gives up the day's retained records, and builds it from today's trace files alone.
    """

    force: bool = False
    from_files: bool = False


def asset_spec(
    location: Location, step: Step, table: Table, days: dg.DailyPartitionsDefinition | None, sources: Sources
) -> dg.AssetSpec:
    columns = [dg.TableColumn(c.name, c.type, c.description) for c in (*table.columns, *[DAY] * table.is_daily)]
    metadata: dict[str, object] = {"dagster/column_schema": dg.TableSchema(columns), "dagster/table_name": table.name}
    # Earlier days are shown, and not declared as a partition mapping: docs/architecture.md says why.
    if history := {need.table: need.days_before for need in step.needs if need.days_before}:
        metadata |= {"history_days": max(history.values()), "history_by_table": history}
    return dg.AssetSpec(
        location.key(table.name),
        deps=[*(location.key(need.table) for need in step.needs), *(location.key(*source) for source in sources)],
        description=table.description,
        group_name=location.name(table.group),
        kinds={"parquet"},
        metadata=metadata,
        partitions_def=days,
        skippable=True,
    )


def _materialisation(
    key: dg.AssetKey, built: BuildRecord, day: date | None, outcome: Outcome
) -> dg.MaterializeResult[None]:
    # These are for the engine. File names can also name vehicles, and `stc forget` does not reach Dagster's history.
    stats = {name: value for name, value in built.stats.items() if name not in PROVENANCE}
    metadata = {
        "dagster/partition_row_count" if day else "dagster/row_count": built.rows,
        **{name: round(value, 5) if isinstance(value, float) else value for name, value in stats.items()},
        "seconds": round(outcome.seconds, 2),
        "was_fresh": not outcome.was_built,
    }
    if outcome.warnings:
        metadata["warnings"] = "\n".join(outcome.warnings)
    # Without it, passing over a fresh table would make the UI show everything after it as out of date.
    version = dg.DataVersion(built.stats.get("content") or fingerprint(built.inputs))
    return dg.MaterializeResult(asset_key=key, metadata=metadata, data_version=version)


@lru_cache(maxsize=1)
def _pipeline_of_run(root: Path, run_id: str, settled_only: bool) -> Pipeline:
    """Read once for each run: stc.toml and the trace files may have changed since the definitions were loaded."""
    project = open_project(root)
    return open_pipeline(project, project.settings.schedule.settle_s if settled_only else 0)


def _join_batch(
    context: dg.AssetExecutionContext, location: Location, pipeline: Pipeline, step: Step, day: date
) -> None:
    """The days of a backfill or a tick run side by side, so the history of one may not be there yet."""
    tags = {tag: context.run.tags[tag] for tag in (BACKFILL_TAG, BATCH_TAG) if tag in context.run.tags}
    if not tags or not any(need.days_before for need in step.needs):
        return
    ours, days, tables = {location.key(table): table for table in pipeline.step_of}, set(), set()
    for run in context.instance.get_runs(dg.RunsFilter(tags=tags)):
        selected = {ours[key] for key in run.asset_selection or ours if key in ours}
        if selected and PARTITION_TAG in run.tags and not run.is_failure_or_canceled:
            days.add(date.fromisoformat(run.tags[PARTITION_TAG]))
            tables |= selected
    catch_up(pipeline, step, day, days, tables)


def _materialise(
    context: dg.AssetExecutionContext, location: Location, declared: Step, config: BuildConfig
) -> Iterator[object]:
    run, day = context.run, date.fromisoformat(context.partition_key) if declared.is_daily else None
    queue = QUEUE.get()
    pipeline = queue.pipeline(day) if queue else _pipeline_of_run(location.root, run.run_id, SETTLED_TAG in run.tags)
    # Under a host's executor this process may be one step's alone, and its end would say nothing of the run.
    has_our_executor = location.is_alone or run.job_name == location.name(JOB)
    if has_our_executor and OWNER_TAG not in run.tags and not pipeline.project.settings.execution.dask_scheduler:
        context.instance.add_run_tags(run.run_id, {OWNER_TAG: process_name()})
    if (step := pipeline.step_of.get(declared.name)) is None:
        raise StcError(f"{declared.name} is no longer a table of this project. Reload the definitions.")
    if tables := [table.name for table in step.outputs if location.key(table.name) in context.selected_asset_keys]:
        if day:
            _join_batch(context, location, pipeline, step, day)
        outcome = queue.outcome(step, day) if queue else run_step(pipeline, step, day, config.force, config.from_files)
        # A command refreshes it once, when the run ends.
        if COMMAND_TAG not in run.tags:
            refresh_catalog(pipeline.store)
        for warning in outcome.warnings:
            context.log.warning(warning)
        for table in tables:
            if built := pipeline.store.read_record(table, day):
                yield _materialisation(location.key(table), built, day, outcome)
    is_forgotten = day is not None and day < pipeline.store.forgotten_before()
    for check in step.checks:
        if dg.AssetCheckKey(key := location.key(check.table), check.name) in context.selected_asset_check_keys:
            verdict = Verdict(True, "The day is kept as it was.") if is_forgotten else check.run(pipeline, day)
            yield dg.AssetCheckResult(
                asset_key=key, check_name=check.name, passed=verdict.passed, description=verdict.message
            )


def asset_of(
    root: Path,
    step: Step,
    all_days: dg.DailyPartitionsDefinition,
    location: Location | None = None,
    sources: Sources = (),
    description: str | None = None,
) -> dg.AssetsDefinition:
    days, place = all_days if step.is_daily else None, location or Location(root)

    @dg.multi_asset(
        name=place.name(step.name),
        description=description,
        specs=[asset_spec(place, step, table, days, sources) for table in step.outputs],
        check_specs=[
            dg.AssetCheckSpec(c.name, asset=place.key(c.table), description=c.description, partitions_def=days)
            for c in step.checks
        ],
        can_subset=True,
        # It limits nothing until the host gives it a size. Our own instance limits whole runs instead.
        pool=None if place.is_alone else POOL,
    )
    def build(context: dg.AssetExecutionContext, config: BuildConfig) -> Iterator[object]:
        try:
            yield from _materialise(context, place, step, config)
        except Exception as error:
            if isinstance(error, StcError) or is_disk_full(error):
                raise dg.Failure(explain(error), allow_retries=False) from None
            raise

    return build
