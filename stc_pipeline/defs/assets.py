"""A Dagster asset for each table, made from the steps."""

from collections.abc import Iterator
from datetime import date
from functools import lru_cache
from pathlib import Path

import dagster as dg

from stc_pipeline.core.errors import StcError
from stc_pipeline.defs.runs import OWNER_TAG, process_name
from stc_pipeline.engine.freshness import fingerprint
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.engine.runner import Outcome, catch_up, explain, is_disk_full, run_step
from stc_pipeline.engine.step import Step
from stc_pipeline.project import open_project
from stc_pipeline.store.catalog import refresh_catalog
from stc_pipeline.store.schemas import DAY, Table
from stc_pipeline.tables.registry import open_pipeline

SETTLED_TAG = "stc/settled_files_only"
COMMAND_TAG = "stc/command"
BACKFILL_TAG = "dagster/backfill"
PARTITION_TAG = "dagster/partition"


class BuildConfig(dg.Config):
    """A partition that is fresh is left as it is, unless `force` is set."""

    force: bool = False


def _spec(step: Step, table: Table, days: dg.DailyPartitionsDefinition | None) -> dg.AssetSpec:
    columns = [dg.TableColumn(c.name, c.type, c.description) for c in (*table.columns, *[DAY] * table.is_daily)]
    return dg.AssetSpec(
        table.name,
        # Earlier days are not declared. A backfill would spread to the days after its range, take a run for every
        # step, and give up on each day that follows a failed one. `_join_backfill` keeps the order instead.
        deps=[need.table for need in step.needs],
        description=table.description,
        group_name=table.group,
        kinds={"parquet"},
        metadata={"dagster/column_schema": dg.TableSchema(columns), "dagster/table_name": table.name},
        partitions_def=days,
        skippable=True,
    )


def _materialisation(pipeline: Pipeline, table: str, day: date | None, outcome: Outcome) -> dg.MaterializeResult[None]:
    built = pipeline.store.read_record(table, day)
    assert built is not None
    metadata = {
        "dagster/partition_row_count" if day else "dagster/row_count": built.rows,
        **{name: round(value, 5) if isinstance(value, float) else value for name, value in built.stats.items()},
        "seconds": round(outcome.seconds, 2),
        "was_fresh": not outcome.was_built,
    }
    if outcome.warnings:
        metadata["warnings"] = "\n".join(outcome.warnings)
    # Without it, passing over a fresh table would make the UI show everything after it as out of date.
    version = dg.DataVersion(fingerprint(built.inputs))
    return dg.MaterializeResult(asset_key=table, metadata=metadata, data_version=version)


@lru_cache(maxsize=1)
def _pipeline_of_run(root: Path, run_id: str, settled_only: bool) -> Pipeline:
    """Read once for each run: stc.toml and the trace files may have changed since the definitions were loaded."""
    project = open_project(root)
    return open_pipeline(project, project.settings.schedule.settle_s if settled_only else 0)


def _join_backfill(context: dg.AssetExecutionContext, pipeline: Pipeline, step: Step, day: date) -> None:
    """A backfill's days run side by side, so the history of one may not be there yet."""
    if BACKFILL_TAG not in context.run.tags or not any(need.days_before for need in step.needs):
        return
    runs = context.instance.get_runs(dg.RunsFilter(tags={BACKFILL_TAG: context.run.tags[BACKFILL_TAG]}))
    runs = [run for run in runs if PARTITION_TAG in run.tags and not run.is_failure_or_canceled]
    everything = [dg.AssetKey(table) for table in pipeline.step_of]
    tables = {key.path[-1] for run in runs for key in run.asset_selection or everything}
    catch_up(pipeline, step, day, {date.fromisoformat(run.tags[PARTITION_TAG]) for run in runs}, tables)


def asset_of(root: Path, step: Step, all_days: dg.DailyPartitionsDefinition) -> dg.AssetsDefinition:
    days = all_days if step.is_daily else None

    @dg.multi_asset(
        name=step.name,
        specs=[_spec(step, table, days) for table in step.outputs],
        check_specs=[
            dg.AssetCheckSpec(check.name, asset=check.table, description=check.description, partitions_def=days)
            for check in step.checks
        ],
        can_subset=True,
    )
    def build(context: dg.AssetExecutionContext, config: BuildConfig) -> Iterator[object]:
        day = date.fromisoformat(context.partition_key) if step.is_daily else None
        try:
            run = context.run
            pipeline = _pipeline_of_run(root, run.run_id, SETTLED_TAG in run.tags)
            if OWNER_TAG not in run.tags and pipeline.project.settings.execution.dask_scheduler is None:
                context.instance.add_run_tags(run.run_id, {OWNER_TAG: process_name()})
            if (current := pipeline.step_of.get(step.name)) is None:
                raise StcError(f"{step.name} is no longer a table of this project. Reload the definitions.")
            if tables := [t.name for t in step.outputs if dg.AssetKey(t.name) in context.selected_asset_keys]:
                if day:
                    _join_backfill(context, pipeline, current, day)
                outcome = run_step(pipeline, current, day, config.force)
                # A command refreshes it once, when the run ends.
                if COMMAND_TAG not in run.tags:
                    refresh_catalog(pipeline.store)
                for warning in outcome.warnings:
                    context.log.warning(warning)
                yield from (_materialisation(pipeline, table, day, outcome) for table in tables)
            for check in current.checks:
                if dg.AssetCheckKey(dg.AssetKey(check.table), check.name) in context.selected_asset_check_keys:
                    verdict = check.run(pipeline, day)
                    yield dg.AssetCheckResult(
                        asset_key=check.table, check_name=check.name, passed=verdict.passed, description=verdict.message
                    )
        except Exception as error:
            if isinstance(error, StcError) or is_disk_full(error):
                raise dg.Failure(explain(error), allow_retries=False) from None
            raise

    return build
