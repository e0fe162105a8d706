"""Read a day from the store, withholding what publish.min_vehicles asks."""

from datetime import date

import numpy as np
import polars as pl

from stc_pipeline.core.errors import StcError
from stc_pipeline.core.zones import today
from stc_pipeline.project import Project
from stc_pipeline.publish.day import SOURCES, DayAxes, PublishedDay, Speeds, free_flow_of_day
from stc_pipeline.publish.pooling import pooled_day
from stc_pipeline.store.grids import require_on_map, stored_grid
from stc_pipeline.store.partitions import Store

BATCH_ROWS = 1_000_000
SPEED_COLUMNS = ("speed_kmh", "speed_low_kmh", "speed_high_kmh")


def load_day(project: Project, day: date | None = None) -> PublishedDay:
    """By default the latest day on which anything was measured."""
    store, min_vehicles = project.store, project.settings.publish.min_vehicles
    day = _choose_day(store, day, today(project.settings.timezone))
    for table, partition in (("road_segments", None), ("completed_speeds", day), ("interval_speeds", day)):
        _require(store, table, partition)
    axes = DayAxes(stored_grid(store, project.grid(day)), store.read("road_segments"))
    if _require(store, "completed_speeds", day) != axes.shape[0] * axes.shape[1]:
        raise _stale(axes)
    require_on_map(store, "interval_speeds", day)
    measurements = _numbered(axes, store.read("interval_speeds", day), pl.col("interval_start"))
    if min_vehicles > 1:
        if day < store.forgotten_before():
            cause = f"{day} is forgotten, and publish.min_vehicles needs its passes to count the vehicles"
            raise StcError(f"{cause}. Choose a later day, or set publish.min_vehicles = 1.")
        _require(store, "traversals", day)
        passes = _traffic(store, day)
        # A pass that ended before midnight, revealed by a record after it, belongs to the day before.
        passes = passes.filter(pl.col("left_at").dt.epoch("us") >= axes.grid.start_us)
        return pooled_day(axes, measurements, _numbered(axes, passes, pl.col("left_at")), min_vehicles)
    return _completed_day(store, axes, measurements)


def _traffic(store: Store, day: date) -> pl.DataFrame:
    """Passes of release 0.1.0 have neither `is_traffic` nor `dwell_s`."""
    passes = store.read("traversals", day)
    missing = {name: pl.lit(None) for name in ("is_traffic", "dwell_s") if name not in passes}
    passes = passes.with_columns(**missing).filter(pl.col("is_traffic").fill_null(True))
    return passes.select(
        "vehicle_id", "segment_id", "entered_at", "left_at", "distance_m", pl.col("dwell_s").fill_null(0)
    )


def read_model(store: Store, name: str, columns: list[str]) -> pl.DataFrame | None:
    """None if the model has not been built, or if the user's own version of it has other columns."""
    if store.read_record(name) is None:
        return None
    rows = store.read(name)
    return rows.select(columns) if set(columns) <= set(rows.columns) else None


def _choose_day(store: Store, day: date | None, last: date) -> date:
    built = [other for other in store.days("completed_speeds") if other <= last or other == day]
    if not built:
        raise StcError(f"{store.root}: no day has been built. Run `stc run` first.")
    if day is None:
        is_measured = (
            other for other in reversed(built) if getattr(store.read_record("interval_speeds", other), "rows", 0)
        )
        return next(is_measured, built[-1])
    if day not in built:
        raise StcError(f"{day} has not been built. `stc status` lists the days; the latest built is {built[-1]}.")
    return day


def _require(store: Store, table: str, day: date | None) -> int:
    if (built := store.read_record(table, day)) is None:
        raise store.damage_error(table, day)
    return built.rows


def _stale(axes: DayAxes) -> StcError:
    return StcError(f"{axes.grid.day} was built with another network, interval or time zone. Run `stc run` first.")


def _numbered(axes: DayAxes, rows: pl.DataFrame, instant: pl.Expr) -> pl.DataFrame:
    """Add `segment` and `interval`, the rows' places in the day's arrays."""
    grid, ids = axes.grid, pl.Enum(axes.segments["segment_id"])
    rows = rows.with_columns(
        segment=pl.col("segment_id").cast(ids, strict=False).to_physical().cast(pl.Int64),
        interval=(instant.dt.epoch("us") - grid.start_us) // grid.interval_us,
    )
    if rows["segment"].has_nulls() or not rows["interval"].is_between(0, grid.n_intervals - 1).all():
        raise _stale(axes)
    return rows


def _completed_day(store: Store, axes: DayAxes, measurements: pl.DataFrame) -> PublishedDay:
    # Untouched zeros take no memory, so a method without a band costs none.
    speeds, low, high = (np.zeros(axes.shape, np.float32) for _ in SPEED_COLUMNS)
    source, has_band = np.zeros(axes.shape, np.uint8), True
    for batch in store.batches("completed_speeds", axes.grid.day, BATCH_ROWS):
        rows = _numbered(axes, batch, pl.col("interval_start"))
        cells = rows["interval"].to_numpy(), rows["segment"].to_numpy()
        speeds[cells] = rows["speed_kmh"].to_numpy()
        source[cells] = rows["source"].cast(pl.Enum(SOURCES)).to_physical().to_numpy()
        if has_band := has_band and not rows["speed_low_kmh"].has_nulls():
            low[cells], high[cells] = rows["speed_low_kmh"].to_numpy(), rows["speed_high_kmh"].to_numpy()
    measured = measurements.select("interval", "segment", "speed_kmh", "n_vehicles")
    return PublishedDay(
        axes, speeds, source, (low, high) if has_band else None, measured, free_flow(store, axes, speeds), 1
    )


def free_flow(store: Store, axes: DayAxes, speeds: Speeds) -> Speeds:
    """The model's, so that pages and tables agree; the day's own if the model is missing or behind the network."""
    if (model := read_model(store, "free_flow_speeds", ["segment_id", "free_flow_kmh"])) is not None:
        known = axes.segments.join(model, on="segment_id", how="left", maintain_order="left")["free_flow_kmh"]
        if len(known) == len(axes.segments) and not known.has_nulls():
            return known.to_numpy().astype(np.float32)
    return free_flow_of_day(axes, speeds)
