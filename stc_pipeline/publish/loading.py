"""The one reader of the speeds that leave the project. It withholds what publish.min_vehicles asks.

`load_day` reads a built day. A usual day, a study of several days and their mean come from the marts, or from
`load_day` where speeds must be withheld. The live speeds come from the last tick.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import date, datetime
from functools import lru_cache
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

from stc_pipeline.answers.closures.stored import stored_spells
from stc_pipeline.answers.departures import SPEED_COLUMNS, fresh_facts, typical_hours
from stc_pipeline.answers.journeys import stored_segments
from stc_pipeline.answers.selection import Selection
from stc_pipeline.core.clock import US, DayGrid, Span, day_of
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.zones import today, zone
from stc_pipeline.project import Project, open_project
from stc_pipeline.publish.day import (
    DEFAULT,
    HISTORY,
    POOLED,
    SLOWEST_KMH,
    SOURCES,
    TRAVERSED,
    DayAxes,
    LiveView,
    PublishedDay,
    Rows,
    Speeds,
    TypicalDay,
    free_flow_of_day,
    free_flow_of_hours,
)
from stc_pipeline.publish.pooling import pooled_day
from stc_pipeline.publish.studies import BY_HOUR, Question, Study
from stc_pipeline.retention import require_on_map, stored_grid
from stc_pipeline.sql.runner import open_session, select_stored
from stc_pipeline.stc import result
from stc_pipeline.store.catalog import require_whole_tables
from stc_pipeline.store.live import TickFacts, read_live
from stc_pipeline.store.partitions import Store

BATCH_ROWS = 1_000_000
# With publish.min_vehicles the usual day is the mean of this many days as they would be published, at most.
MOST_POOLED_DAYS = 7
# The tables that a study may ask about.
DAILY = ("stg_intervals", "hourly_speeds", "completed_speeds", "stg_travel_times")
UNDATED = ("road_segments", "segment_names", "free_flow_speeds", "corridor_segments", "zone_segments")
_AS_PUBLISHED = np.array([SOURCES.index(name) for name in result.SOURCES], np.uint8)


def load_day(project: Project, day: date | None = None) -> PublishedDay:
    store, min_vehicles = project.store, project.settings.publish.min_vehicles
    day = choose_day(project, day)
    for table, partition in (("road_segments", None), ("completed_speeds", day), ("interval_speeds", day)):
        _require(store, table, partition)
    axes = DayAxes(stored_grid(store, project.grid(day)), store.read("road_segments"))
    if _require(store, "completed_speeds", day) != axes.shape[0] * axes.shape[1]:
        raise _stale(axes)
    require_on_map(store, "interval_speeds", day)
    measurements = _numbered(axes, store.read("interval_speeds", day), pl.col("interval_start"))
    if min_vehicles > 1:
        if store.is_forgotten(day):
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
        "^(first_)?vehicle_id$", "segment_id", "entered_at", "left_at", "distance_m", pl.col("dwell_s").fill_null(0)
    )


def read_model(store: Store, name: str, columns: list[str]) -> pl.DataFrame | None:
    """None if the model has not been built, or if the user's own version of it has other columns."""
    if store.read_record(name) is None:
        return None
    rows = store.read(name)
    return rows.select(columns) if set(columns) <= set(rows.columns) else None


def choose_day(project: Project, day: date | None) -> date:
    """By default the latest day on which anything was measured."""
    store, last = project.store, today(project.settings.timezone)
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
        axes, speeds, source, (low, high) if has_band else None, measured, _free_flow(store, axes, speeds), 1
    )


def _free_flow(store: Store, axes: DayAxes, speeds: Speeds) -> Speeds:
    """The model's, so that pages and tables agree; the day's own if the model is missing or behind the network."""
    stored = stored_free_flow(store, axes.segments)
    return free_flow_of_day(axes, speeds) if stored is None else stored


def stored_free_flow(store: Store, segments: pl.DataFrame) -> Speeds | None:
    if (model := read_model(store, "free_flow_speeds", ["segment_id", "free_flow_kmh"])) is None:
        return None
    known = segments.join(model, on="segment_id", how="left", maintain_order="left")["free_flow_kmh"]
    return known.to_numpy().astype(np.float32) if len(known) == len(segments) and not known.has_nulls() else None


def load_typical(project: Project, ids: pl.Series, day_type: str, without: date | None = None) -> TypicalDay | None:
    """None if no such day is among those that the marts cover. `without` is the day that is to be judged against it."""
    driven, calendar = read_model(project.store, "stg_days", ["day"]), project.settings.calendar
    alike = [day for day in ([] if driven is None else driven["day"].sort()) if calendar.day_type(day) == day_type]
    days = [day for day in alike if day != without]
    if project.settings.publish.min_vehicles == 1:
        hours = typical_hours(project, ids, day_type, without if without in alike else None) if days else None
        return None if hours is None else TypicalDay(day_type, len(days), hours)
    if not (days := [day for day in days if project.store.read_record("traversals", day)][-MOST_POOLED_DAYS:]):
        return None
    paces, counts = np.zeros((24, len(ids))), np.zeros((24, 1))
    for day in days:
        published = load_day(project, day)
        for hour, speeds in zip(published.axes.clock_s // 3600, published.speeds, strict=True):
            paces[hour] += 1 / np.maximum(speeds, SLOWEST_KMH)
            counts[hour] += 1
    for hour in np.flatnonzero(counts == 0):  # the clocks skipped it
        paces[hour], counts[hour] = paces[hour - 1], counts[hour - 1]
    return TypicalDay(day_type, len(days), (counts / paces).astype(np.float32))


@contextmanager
def open_study(project: Project, selection: Selection) -> Iterator[Study]:
    store, is_pooled = project.store, project.settings.publish.min_vehicles > 1
    with store.scratch() as spill, open_session(project.settings.timezone, 0, spill) as session:
        try:
            for table in UNDATED:
                if store.read_record(table) is None and table not in ("corridor_segments", "zone_segments"):
                    raise StcError(f"{table} has not been built. Run `stc run` first.")
                if store.read_record(table):
                    session.execute(f"create view {table} as {select_stored(store, table)}")
            for day in selection.days:
                _require_day(project, day)
            for table in DAILY:
                days = [day for day in selection.days if store.path(table, day).exists()]
                session.execute(f"create view {table} as {select_stored(store, table, days)}")
            spells = stored_spells(store, map(project.grid, selection.days))
            session.register("closed_segments", spells.to_arrow())
            if is_pooled:
                _pool(session, project, selection)
            yield Study(session, is_pooled)
        except (duckdb.CatalogException, duckdb.BinderException) as error:
            cause = str(error).partition("\n")[0]
            raise StcError(f"a table is not as this release builds it ({cause}). Run `stc run` first.") from None
        except (duckdb.IOException, duckdb.InvalidInputException):
            require_whole_tables(store, [*UNDATED, *DAILY])
            raise


def _require_day(project: Project, day: date) -> None:
    for table in DAILY[1:]:
        require_on_map(project.store, table, day)
    grid = project.grid(day)
    # stg_intervals has the intervals as they were built. A forgotten day keeps its own, and is never built again.
    if project.store.is_forgotten(day) or not project.store.read_record("stg_intervals", day):
        return
    starts = project.store.read("stg_intervals", day, ["interval_start"]).to_series()
    if not np.array_equal(starts.dt.epoch("us").sort(), grid.starts_us()):
        raise StcError(f"{day} was built with another interval or time zone. Run `stc run` first.")


def _pool(session: duckdb.DuckDBPyConnection, project: Project, selection: Selection) -> None:
    """With publish.min_vehicles no estimate may leave the project, so the paces are those of the days as published."""
    session.execute(
        "create table paces (segment_id text, hour_start timestamptz, seconds double, pace double, is_observed boolean)"
    )
    free_flow = []
    for day in (load_day(project, day) for day in selection.days):
        axes, ids = day.axes, day.axes.segments["segment_id"]
        ends_s = axes.clock_s + axes.grid.interval_s
        seconds = np.sum([(np.minimum(ends_s, b) - np.maximum(axes.clock_s, a)).clip(0) for a, b in selection.hours], 0)
        for rows in (rows[seconds[rows] > 0] for rows in axes.hours() if seconds[rows].any()):
            hour = ids.to_frame().with_columns(
                hour_start=pl.lit(int(axes.hour_starts_us[rows[0]])).cast(pl.Datetime("us", "UTC")),
                seconds=float(seconds[rows].sum()),
                pace=np.average(3.6 / np.maximum(day.speeds[rows], SLOWEST_KMH), 0, seconds[rows]),
                is_observed=(day.source[rows] < DEFAULT).any(axis=0),
            )
            session.from_arrow(hour.to_arrow()).insert_into("paces")
        free_flow.append(day.free_flow_kmh)
    session.execute("drop view free_flow_speeds")
    rows_kmh = ids.to_frame().with_columns(free_flow_kmh=np.median(free_flow, axis=0))
    session.from_arrow(rows_kmh.to_arrow()).create("free_flow_speeds")


def load_mean_day(project: Project, selection: Selection, *, by_hour: bool) -> tuple[PublishedDay, Rows]:
    """The mean day by the hour, and its chosen hours.

    Without `by_hour`, each chosen hour holds the mean of them all.
    """
    segments = project.store.read("road_segments")
    number = pl.col("segment_id").cast(pl.Enum(segments["segment_id"])).to_physical()
    with open_study(project, selection) as study:
        rows = study.answer(Question(project, selection, BY_HOUR)).with_columns(number)
        free_flow = study.table("from free_flow_speeds").sort(number)["free_flow_kmh"].to_numpy().astype(np.float32)
    if not by_hour:
        weight_s = pl.col("weight_s").cast(pl.Float64)
        rows = rows.with_columns(
            ((weight_s * pl.col("mean_pace")).sum() / weight_s.sum()).over("segment_id").alias("mean_pace")
        )
    # A grid without clock changes, whose rows are the hours 0 to 23.
    axes = DayAxes(DayGrid(selection.days[-1], "UTC", 3600), segments, selection)
    speeds, source = np.full(axes.shape, np.nan, np.float32), np.full(axes.shape, HISTORY, np.uint8)
    cells = rows["hour_of_day"].to_numpy(), rows["segment_id"].to_numpy()
    speeds[cells] = 3.6 / rows["mean_pace"].to_numpy()
    min_vehicles = project.settings.publish.min_vehicles
    source[cells] = np.where(rows["observed_share"] > 0, POOLED if min_vehicles > 1 else TRAVERSED, HISTORY)
    return PublishedDay(axes, speeds, source, None, pl.DataFrame(), free_flow, min_vehicles), np.unique(cells[0])


def live_view(project: Project, facts: TickFacts, columns: dict[str, Array]) -> LiveView:
    """From the columns of live_speeds. With publish.min_vehicles no estimate is shown, as in `pooling`."""
    starts = [datetime.fromtimestamp(start // US, zone(project.settings.timezone)) for start in facts.edges_us[:-1]]
    clock_s = np.array([start.hour * 3600 + start.minute * 60 + start.second for start in starts])
    fewest = project.settings.publish.min_vehicles
    if fewest == 1:
        band = (
            None if np.isnan(columns["speed_low_kmh"][0, 0]) else (columns["speed_low_kmh"], columns["speed_high_kmh"])
        )
        source = _AS_PUBLISHED[columns["source"]]
        return LiveView(facts, clock_s, columns["speed_kmh"], source, band, columns["typical_speed_kmh"])
    by_hour, is_known = _usual_hours(project, starts[1].date())
    typical_kmh, pooled_kmh = by_hour[clock_s // 3600].T, columns["pooled_speed_kmh"]
    is_pooled = ~np.isnan(pooled_kmh) & (facts.min_vehicles >= fewest)
    source = np.where(is_pooled, POOLED, HISTORY if is_known else DEFAULT).astype(np.uint8)
    return LiveView(facts, clock_s, np.where(is_pooled, pooled_kmh, typical_kmh), source, None, typical_kmh)


def _usual_hours(project: Project, day: date) -> tuple[Array, bool]:
    inputs = [getattr(project.store.read_record(table), "inputs", None) for table in ("road_segments", "stg_days")]
    version = repr([inputs, project.settings.publish.min_vehicles])
    return _published_hours(project.root, project.settings.calendar.day_type(day), version)


@lru_cache(maxsize=1)
def _published_hours(root: Path, day_type: str, version: str) -> tuple[Array, bool]:
    """The typical speeds as [hour, segment], and whether they rest on earlier days. If not, they are the limits."""
    segments = stored_segments(project := open_project(root))
    typical = None
    with suppress(StcError):  # the days are being rebuilt, and the live speeds cannot wait for that
        typical = load_typical(project, segments["segment_id"], day_type)
    return (typical.kmh, True) if typical else (np.tile(segments["speed_limit_kmh"].to_numpy(), (24, 1)), False)


def load_live(project: Project) -> LiveView:
    names = [*SPEED_COLUMNS, "typical_speed_kmh", "source", "pooled_speed_kmh"]
    return live_view(project, *read_live(project.store, stored_segments(project)["segment_id"], names))


def load_now(project: Project) -> PublishedDay:
    """The interval that holds this moment, in the shape that the exports take."""
    facts, segments, view = fresh_facts(project), stored_segments(project), load_live(project)
    at = max(int(np.searchsorted(view.facts.edges_us[:-1], facts.now_us(), "right")) - 1, 0)
    start_us, settings = view.facts.edges_us[at], project.settings
    axes = DayAxes(
        Span(day_of(start_us, settings.timezone), settings.timezone, settings.interval_s, start_us, 1), segments
    )
    kmh, source, typical_kmh = (values[None, :, at] for values in (view.kmh, view.source, view.typical_kmh))
    band = view.band and (view.band[0][None, :, at], view.band[1][None, :, at])
    fewest = settings.publish.min_vehicles
    if fewest == 1:
        free_flow_kmh = _free_flow(project.store, axes, typical_kmh)
    else:
        free_flow_kmh = free_flow_of_hours(segments, _usual_hours(project, axes.grid.day)[0])
    return PublishedDay(axes, kmh, source, band, pl.DataFrame(), free_flow_kmh, fewest)
