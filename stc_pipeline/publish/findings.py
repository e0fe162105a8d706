"""The answers that the report shows, as far as publish.min_vehicles allows."""

from typing import Any

import polars as pl

from stc_pipeline.publish.day import DEFAULT, PublishedDay
from stc_pipeline.publish.loading import read_model
from stc_pipeline.store.partitions import Store

N_BOTTLENECKS, MOST_EVENTS, MOST_GAPS = 10, 100, 10
Rows = list[dict[str, Any]]


def _numbers(day: PublishedDay) -> pl.DataFrame:
    return day.axes.segments.select("segment_id").with_row_index("segment")


def _of_enough_vehicles(store: Store, table: str, day: PublishedDay) -> pl.DataFrame | None:
    if store.read_record(table, day.axes.grid.day) is None:
        return None
    rows = store.read(table, day.axes.grid.day).filter(pl.col("n_vehicles") >= day.min_vehicles)
    return rows.join(_numbers(day), on="segment_id", maintain_order="left")


def corridors(store: Store, ids: pl.Series) -> Rows:
    """Their ways alone: the page works out their times from the speeds that it holds."""
    if store.read_record("corridor_segments") is None:
        return []
    numbers = ids.to_frame().with_row_index("segment")
    legs = store.read("corridor_segments").join(numbers, on="segment_id", maintain_order="left")
    ways = legs.group_by("corridor", maintain_order=True).agg(segments="segment", metres=pl.col("length_m").round(1))
    return ways.to_dicts()


def events(store: Store, day: PublishedDay) -> dict[str, Any] | None:
    if (rows := _of_enough_vehicles(store, "congestion_events", day)) is None:
        return None
    grid, ids = day.axes.grid, pl.Enum(day.axes.segments["segment_id"])
    start, end = (pl.col(name).dt.epoch("s") - grid.start_us // 1_000_000 for name in ("started_at", "ended_at"))
    worst = rows.sort("fleet_delay_s", descending=True, maintain_order=True).head(MOST_EVENTS)
    shown = worst.select(
        "segment",
        segments=pl.col("segment_ids").list.eval(pl.element().cast(ids, strict=False).to_physical().drop_nulls()),
        startS=start,
        endS=end,
        queueM=pl.col("max_queue_m").round(),
        delayMin=(pl.col("fleet_delay_s").cast(pl.Float64) / 60).round(1),
        isRecurring="is_recurring",
    )
    return {"count": len(rows), "worst": shown.to_dicts()}


def gaps(store: Store, day: PublishedDay) -> Rows:
    if (rows := _of_enough_vehicles(store, "network_gaps", day)) is None:
        return []
    worst = rows.sort("n_vehicles", descending=True, maintain_order=True).head(MOST_GAPS)
    return worst.select("segment", "kind", pl.col("lon", "lat").round(4), vehicles="n_vehicles").to_dicts()


def bottlenecks(store: Store, day: PublishedDay) -> Rows | None:
    columns = ["rank", "segment_id", "delay_min_per_day", "first_day", "last_day", "worst_hour", "worst_speed_kmh"]
    found = (read_model(store, name, columns) for name in ("bottleneck_places", "bottlenecks"))
    if (ranked := next((rows for rows in found if rows is not None), None)) is None:
        return None
    segments = _numbers(day)
    if day.min_vehicles > 1:
        # The delay is a sum over the segment's vehicles, so there must be enough. Its worst hour may be one's alone.
        segments = segments.filter(pl.Series((day.source != DEFAULT).any(axis=0)))
        ranked = ranked.with_columns(worst_hour=None, worst_speed_kmh=None)
    return (
        ranked.join(segments, on="segment_id")
        .sort("rank")
        .head(N_BOTTLENECKS)
        .select(
            "segment",
            delayMin=pl.col("delay_min_per_day").cast(pl.Float64).round(1),
            hour="worst_hour",
            speed=pl.col("worst_speed_kmh").cast(pl.Float64).round(),
            firstDay=pl.col("first_day").cast(pl.String),
            lastDay=pl.col("last_day").cast(pl.String),
        )
        .to_dicts()
    )
