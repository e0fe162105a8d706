"""A Dagster asset for each table, made from the steps."""

from collections.abc import Iterator
from datetime import date
from pathlib import Path

import dagster as dg

from stc_pipeline.errors import StcError
from stc_pipeline.project import open_project
from stc_pipeline.steps.pipeline import open_work
from stc_pipeline.steps.running import Outcome, run_step
from stc_pipeline.steps.step import Need, Step
from stc_pipeline.steps.work import Work
from stc_pipeline.store.schemas import DAY, Table

SETTLED_TAG = "stc/settled_files_only"


class BuildConfig(dg.Config):
    """A partition that is fresh is left as it is, unless `force` is set."""

    force: bool = False


def _dependency(need: Need) -> dg.AssetDep:
    if not need.days_before:
        return dg.AssetDep(need.table)
    window = dg.TimeWindowPartitionMapping(start_offset=-need.days_before, allow_nonexistent_upstream_partitions=True)
    return dg.AssetDep(need.table, partition_mapping=window)


def _spec(step: Step, table: Table, days: dg.DailyPartitionsDefinition | None) -> dg.AssetSpec:
    columns = [dg.TableColumn(c.name, c.type, c.description) for c in (*table.columns, *[DAY] * table.is_daily)]
    return dg.AssetSpec(
        table.name,
        deps=[_dependency(need) for need in step.needs],
        description=table.description,
        group_name=table.group,
        kinds={"parquet"},
        metadata={"dagster/column_schema": dg.TableSchema(columns), "dagster/table_name": table.name},
        partitions_def=days,
        skippable=True,
    )


def _materialisation(work: Work, table: str, day: date | None, outcome: Outcome) -> dg.MaterializeResult[None]:
    built = work.store.build(table, day)
    assert built is not None
    metadata = {
        "dagster/partition_row_count" if day else "dagster/row_count": built.rows,
        **built.stats,
        "seconds": round(outcome.seconds, 2),
        "was_fresh": not outcome.was_built,
    }
    if outcome.warnings:
        metadata["warnings"] = "\n".join(outcome.warnings)
    return dg.MaterializeResult(asset_key=table, metadata=metadata)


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
            # Read again, since stc.toml may have changed since the definitions were loaded.
            project = open_project(root)
            work = open_work(project, project.settings.schedule.settle_s if SETTLED_TAG in context.run.tags else 0)
            current = work.step_of[step.name]
            if tables := [t.name for t in step.outputs if dg.AssetKey(t.name) in context.selected_asset_keys]:
                outcome = run_step(work, current, day, config.force)
                for warning in outcome.warnings:
                    context.log.warning(warning)
                yield from (_materialisation(work, table, day, outcome) for table in tables)
            for check in current.checks:
                if dg.AssetCheckKey(dg.AssetKey(check.table), check.name) in context.selected_asset_check_keys:
                    verdict = check.run(work, day)
                    yield dg.AssetCheckResult(
                        asset_key=check.table, check_name=check.name, passed=verdict.passed, description=verdict.message
                    )
        except StcError as error:
            raise dg.Failure(str(error), allow_retries=False) from None

    return build
