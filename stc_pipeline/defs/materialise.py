"""A step as a Dagster asset: its specs, and what happens when it is materialised."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, timedelta
from functools import lru_cache
from inspect import isfunction
from pathlib import Path
from typing import Any

import dagster as dg

from stc_pipeline.core.digests import fingerprint
from stc_pipeline.core.errors import StcError
from stc_pipeline.defs.location import JOB, POOL, Location
from stc_pipeline.defs.runs import OWNER_TAG, process_name
from stc_pipeline.engine.attempts import Outcome, explain, is_disk_full, mark_recorded
from stc_pipeline.engine.pipeline import Pipeline, Step, Verdict
from stc_pipeline.engine.runner import catch_up, run_step
from stc_pipeline.project import open_project
from stc_pipeline.store.catalog import refresh_catalog
from stc_pipeline.store.partitions import BuildRecord
from stc_pipeline.store.schemas import DAY, Table
from stc_pipeline.tables.registry import open_pipeline

SETTLED_TAG = "stc/settled_files_only"
COMMAND_TAG = "stc/command"
BACKFILL_TAG = "dagster/backfill"
PARTITION_TAG = "dagster/partition"
# On the runs that one command or one tick of the sensor asks for: the earliest of their days.
FIRST_DAY_TAG = "stc/first_day"
THREADS_TAG = "stc/threads"
WHY_TAG = "stc/why"
# These figures are for the engine. They hold file names, and `stc forget` does not reach Dagster's history.
PROVENANCE = ("sources", "shared_files", "read_with", "carried_with", "content")
FIGURES_OF_A_BUILD = ("seconds", "why", "warnings")
Sources = Sequence[tuple[str, ...]]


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
    instance: dg.DagsterInstance, key: dg.AssetKey, built: BuildRecord | None, day: date | None, outcome: Outcome
) -> dg.MaterializeResult[None]:
    """A table that a forgotten day has lost is empty. Without a result, Dagster would skip all that follows it."""
    built = built or BuildRecord({}, {}, 0)
    # Without it, passing over a fresh table would make the UI show everything after it as out of date.
    version = built.stats.get("content") or fingerprint(built.inputs)
    stats = {name: value for name, value in built.stats.items() if name not in PROVENANCE}
    metadata = {
        "dagster/partition_row_count" if day else "dagster/row_count": built.rows,
        **{name: round(value, 5) if isinstance(value, float) else value for name, value in stats.items()},
        **(_figures(outcome) if outcome.was_built else _earlier_figures(instance, key, day, version)),
        "was_fresh": not outcome.was_built,
    }
    return dg.MaterializeResult(asset_key=key, metadata=metadata, data_version=dg.DataVersion(version))


def _figures(outcome: Outcome) -> dict[str, Any]:
    figures: dict[str, Any] = {"seconds": round(outcome.seconds, 2), "why": "; ".join(outcome.reasons)}
    if outcome.warnings:
        figures["warnings"] = "\n".join(outcome.warnings)
    return figures


def _earlier_figures(instance: dg.DagsterInstance, key: dg.AssetKey, day: date | None, version: str) -> dict[str, Any]:
    """Those of the build that wrote the partition, since the UI shows only the latest materialisation."""
    wanted = dg.AssetRecordsFilter(key, asset_partitions=[str(day)] if day else None)
    for record in instance.fetch_materializations(wanted, limit=1).records:
        if (made := record.asset_materialization) and (made.tags or {}).get("dagster/data_version") == version:
            return {name: value for name, value in made.metadata.items() if name in FIGURES_OF_A_BUILD}
    return {}


@lru_cache(maxsize=1)
def _pipeline_of_run(root: Path, run_id: str, settled_only: bool, threads: int) -> Pipeline:
    """Read once for each run: stc.toml and the trace files may have changed since the definitions were loaded."""
    project = open_project(root)
    if threads:
        execution = project.settings.execution.model_copy(update={"threads": threads})
        project = replace(project, settings=project.settings.model_copy(update={"execution": execution}))
    return open_pipeline(project, project.settings.schedule.settle_s if settled_only else 0)


def _asked_for_together(
    context: dg.AssetExecutionContext, location: Location, pipeline: Pipeline, day: date
) -> tuple[set[date], set[str]]:
    """The days and tables of the command, tick or backfill that this run belongs to."""
    tags, ours = context.run.tags, {location.key(table): table for table in pipeline.step_of}
    if FIRST_DAY_TAG in tags:
        n_earlier = (day - date.fromisoformat(tags[FIRST_DAY_TAG])).days
        return {day - timedelta(back) for back in range(1, n_earlier + 1)}, set(pipeline.step_of)
    days, tables = set(), set()
    if BACKFILL_TAG in tags:
        for run in context.instance.get_runs(dg.RunsFilter(tags={BACKFILL_TAG: tags[BACKFILL_TAG]})):
            selected = {ours[key] for key in run.asset_selection or ours if key in ours}
            if selected and PARTITION_TAG in run.tags and not run.is_failure_or_canceled:
                days.add(date.fromisoformat(run.tags[PARTITION_TAG]))
                tables |= selected
    return days, tables


def _tag_run(context: dg.AssetExecutionContext, name: str, value: str) -> None:
    """Unless an earlier step has done so."""
    if (run := context.instance.get_run_by_id(context.run.run_id)) and name not in run.tags:
        context.instance.add_run_tags(run.run_id, {name: value})


def _materialise(
    context: dg.AssetExecutionContext, location: Location, declared: Step, config: BuildConfig
) -> Iterator[object]:
    run, day = context.run, date.fromisoformat(context.partition_key) if declared.is_daily else None
    pipeline = _pipeline_of_run(location.root, run.run_id, SETTLED_TAG in run.tags, int(run.tags.get(THREADS_TAG, 0)))
    # Under a host's executor this process may be one step's alone, and its end would say nothing of the run.
    has_our_executor = location.is_alone or run.job_name == location.name(JOB)
    if has_our_executor and OWNER_TAG not in run.tags and not pipeline.project.settings.execution.dask_scheduler:
        _tag_run(context, OWNER_TAG, process_name())
    if (step := pipeline.step_of.get(declared.name)) is None:
        raise StcError(f"{declared.name} is no longer a table of this project. Reload the definitions.")
    if tables := [table.name for table in step.outputs if location.key(table.name) in context.selected_asset_keys]:
        if day and any(need.days_before for need in step.needs):
            catch_up(pipeline, step, day, *_asked_for_together(context, location, pipeline, day))
        outcome = run_step(pipeline, step, day, config.force, config.from_files, for_dagster=True)
        # A command refreshes it once, when the run ends.
        if COMMAND_TAG not in run.tags:
            refresh_catalog(pipeline.store)
        if outcome.was_built:
            _tag_run(context, WHY_TAG, f"{step.name}: {'; '.join(outcome.reasons)}")
        for warning in outcome.warnings:
            context.log.warning(warning)
        for table in tables:
            built = pipeline.store.read_record(table, day)
            yield _materialisation(context.instance, location.key(table), built, day, outcome)
    checks = [
        c for c in step.checks if dg.AssetCheckKey(location.key(c.table), c.name) in context.selected_asset_check_keys
    ]
    is_forgotten = pipeline.retention().is_forgotten(day)
    for check in checks:
        verdict = Verdict(True, "The day is kept as it was.") if is_forgotten else check.run(pipeline, day)
        yield dg.AssetCheckResult(
            asset_key=location.key(check.table),
            check_name=check.name,
            passed=verdict.passed,
            description=verdict.message,
        )
    # Dagster has stored each result before it asks for the next. A command first has to show the warnings.
    if COMMAND_TAG not in run.tags and len(tables) == len(step.outputs) and len(checks) == len(step.checks):
        mark_recorded(pipeline, step, day)


def asset_of(
    root: Path,
    step: Step,
    all_days: dg.DailyPartitionsDefinition,
    location: Location | None = None,
    sources: Sources = (),
) -> dg.AssetsDefinition:
    days, place = all_days if step.is_daily else None, location or Location(root)

    @dg.multi_asset(
        name=place.name(step.name),
        description=step.build.__doc__ if isfunction(step.build) else None,
        specs=[asset_spec(place, step, table, days, sources) for table in step.outputs],
        check_specs=[
            dg.AssetCheckSpec(c.name, asset=place.key(c.table), description=c.description, partitions_def=days)
            for c in step.checks
        ],
        can_subset=True,
        # Last of the tables without days, because a backfill starts its days as soon as this one is there.
        op_tags={"dagster/priority": -1} if step.name == "calendar" else None,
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
