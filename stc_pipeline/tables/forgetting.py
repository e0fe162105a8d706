"""Remove all that holds a vehicle's id from the days before a date, and keep their speeds."""

from contextlib import suppress
from datetime import date
from pathlib import Path
from shutil import rmtree

import polars as pl

from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.pipeline import Pipeline
from stc_pipeline.store.atomic import sweep
from stc_pipeline.store.catalog import refresh_catalog
from stc_pipeline.store.partitions import FORGOTTEN_FILE, NO_DAY, Store
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables.days import known_days
from stc_pipeline.traces.cache.refresh import forget_days

# A rejected row names its file, and files are often named after vehicles. raw_traces goes last: it has the ids by
# which an interrupted attempt finds the rest.
PERSONAL_TABLES = ("rejected_records", "stop_calls", "traversals", "matched_points", "raw_traces")
# Their values are known to be no vehicle's, though the same numbers may name both.
IMPERSONAL_COLUMNS = (
    "segment_id",
    "upstream_id",
    "previous_segment_id",
    "from_node",
    "to_node",
    "stop_id",
    "from_stop_id",
    "to_stop_id",
    "route_id",
    "direction_id",
)


def forget(pipeline: Pipeline, before: date) -> list[str]:
    """Returns the trace files that still hold those days. They are the user's to delete."""
    store = pipeline.store
    days = [day for day in known_days(pipeline) if day < before]
    if unbuilt := [day for day in days if pipeline.staged.rows_read(day) and not _has_speeds(store, day)]:
        raise StcError(f"{unbuilt[0]} has no speeds yet, and would never get any. Run `stc run` first.")
    files = sorted({file for day in days for file in pipeline.staged.files(day)})
    # First of all, so that no run can take a table that has gone for one to rebuild.
    store.write_text(store.root / FORGOTTEN_FILE, f"{max(before, store.forgotten_before())}\n")
    summaries = [table for table in _derived_models(pipeline) if not pipeline.step_of[table].is_daily]
    ids = {day: _vehicle_ids(store, day) for day in store.days("raw_traces") if day < before}
    everyone = set().union(*ids.values())
    for table in summaries:
        _remove_if_personal(store.path(table), everyone)
    for table in set(_derived_models(pipeline)).difference(summaries):
        for day in ids:
            _remove_if_personal(store.path(table, day), ids[day])
    for table in PERSONAL_TABLES:
        for partition in (NO_DAY, *(str(day) for day in store.days(table) if day < before)):
            rmtree(store.path(table, partition).parent, ignore_errors=True)
    forget_days(store.trace_cache, before)
    for folder in ("failures", "duckdb"):
        rmtree(store.cache / folder, ignore_errors=True)
    (pipeline.project.root / "evaluation" / "vehicle_trips.csv").unlink(missing_ok=True)
    sweep(store.scratch_root)
    refresh_catalog(store)
    return files


def _has_speeds(store: Store, day: date) -> bool:
    return store.read_record("completed_speeds", day) is not None


def _vehicle_ids(store: Store, day: date) -> set[str]:
    is_whole = store.read_record("raw_traces", day) is not None
    return set(store.read("raw_traces", day, ["vehicle_id"])["vehicle_id"].unique()) if is_whole else set()


def _derived_models(pipeline: Pipeline) -> list[str]:
    """The SQL models that a vehicle's id could have reached. What a broken one reads is unknown."""
    reached = list(PERSONAL_TABLES)
    for step in pipeline.steps:
        if step.name not in TABLES and (step.revision == "broken" or any(n.table in reached for n in step.needs)):
            reached.append(step.name)
    return reached[len(PERSONAL_TABLES) :]


def _remove_if_personal(file: Path, ids: set[str]) -> None:
    """A model may have renamed the column, so its values are looked at too."""
    with suppress(FileNotFoundError):
        with file.open("rb") as stream:
            rows = pl.read_parquet(stream).drop(IMPERSONAL_COLUMNS, strict=False)
        texts = (column.explode() if column.dtype == pl.List else column for column in rows)
        has_ids = any(column.dtype == pl.String and column.is_in(list(ids)).any() for column in texts)
        if has_ids or {"vehicle_id", "source_file"} & set(rows.columns):
            file.unlink()
