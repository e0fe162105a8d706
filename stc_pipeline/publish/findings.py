"""The answers that the report shows, as far as publish.min_vehicles allows."""

from typing import Any

import polars as pl

from stc_pipeline.answers.closures.joining import closure_rows, named_spells
from stc_pipeline.answers.closures.stored import numbered
from stc_pipeline.answers.selection import select
from stc_pipeline.core.clock import US
from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.stored import load_network
from stc_pipeline.project import Project
from stc_pipeline.publish.day import PublishedDay
from stc_pipeline.publish.loading import open_study
from stc_pipeline.publish.studies import Question, bottleneck_question
from stc_pipeline.store.partitions import Store

MOST_EVENTS, MOST_GAPS = 100, 10
Rows = list[dict[str, Any]]


def _numbers(day: PublishedDay) -> pl.DataFrame:
    return day.axes.segments.select("segment_id").with_row_index("segment")


def _numbered_queue(day: PublishedDay) -> pl.Expr:
    ids = pl.Enum(day.axes.segments["segment_id"])
    return pl.col("segment_ids").list.eval(pl.element().cast(ids, strict=False).to_physical().drop_nulls())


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


def worst_events(rows: pl.DataFrame) -> pl.DataFrame:
    """The day's worst jams, ranked as in the mart `jams`.

    Days forgotten under release 0.2.0 lack two of the columns.
    """
    missing = {name: pl.lit(None, pl.Float32) for name in ("excess_delay_s", "probability") if name not in rows}
    rows = rows.with_columns(**missing).with_columns(delay_s=pl.coalesce("excess_delay_s", "fleet_delay_s"))
    weight = pl.col("probability").fill_null(1) * pl.col("delay_s")
    return rows.sort(-weight, "started_at", "segment_id").head(MOST_EVENTS)


def events(store: Store, day: PublishedDay) -> dict[str, Any] | None:
    if (rows := _of_enough_vehicles(store, "congestion_events", day)) is None:
        return None
    midnight_s = day.axes.grid.start_us // 1_000_000
    shown = worst_events(rows).select(
        "segment",
        segments=_numbered_queue(day),
        startS=pl.col("started_at").dt.epoch("s") - midnight_s,
        endS=pl.col("ended_at").dt.epoch("s") - midnight_s,
        queueM=pl.col("max_queue_m").round(),
        delayS=pl.col("delay_s").round(),
        isExcess=pl.col("excess_delay_s").is_not_null(),
        probability=pl.col("probability").cast(pl.Float64).round(2),
        vehicles="n_vehicles",
        isRecurring="is_recurring",
    )
    return {"count": len(rows), "worst": shown.to_dicts()}


def closures(store: Store, spells: pl.DataFrame, zero_us: int, min_vehicles: int) -> Rows:
    """`spells` are those of closed segments. Times are in seconds after `zero_us`, and null for no end yet."""
    if spells.is_empty():
        return []
    network = load_network(store)
    graph, spells = network.roads.graph, numbered(spells, network.roads.ids)
    spells = named_spells(graph, store.read("segment_names"), spells)
    start, end = ((pl.col(name).dt.epoch("us") - zero_us) // US for name in ("started_at", "ended_at"))
    parts = spells.group_by("closure").agg(spells=pl.struct("segment", startS=start, endS=end))
    rows = closure_rows(graph, spells).join(parts, on="closure", maintain_order="left")
    counts = {
        "passes": pl.when(min_vehicles == 1).then(pl.col("n_passes").round()),
        "expected": pl.col("expected_passes").round(),
    }
    return rows.select("name", "heading", "segments", "spells", startS=start, endS=end, **counts).to_dicts()


def gaps(store: Store, day: PublishedDay) -> Rows:
    if (rows := _of_enough_vehicles(store, "network_gaps", day)) is None:
        return []
    worst = rows.sort("n_vehicles", descending=True, maintain_order=True).head(MOST_GAPS)
    place = pl.col("lon", "lat").round(4)
    return worst.select("segment", "kind", place, vehicles="n_vehicles").to_dicts()


def bottlenecks(project: Project, day: PublishedDay) -> dict[str, Any] | None:
    """The ranking of `stc bottlenecks` for days of this one's type. None where that command would refuse."""
    store, day_type = project.store, project.settings.calendar.day_type(day.axes.grid.day)
    try:
        selection = select(project, day_type)
        if day.min_vehicles > 1:  # a forgotten day's vehicles cannot be counted
            selection = select(project, [other for other in selection.days if not store.is_forgotten(other)])
        question = bottleneck_question(project, selection)
        with open_study(project, selection) as study:
            rows = study.answer(question)
    except StcError:
        return None
    queues = rows.select(
        "name",
        "heading",
        fromStreet="from_street",
        toStreet="to_street",
        segments=_numbered_queue(day),
        lengthM="length_m",
        delayS="delay_s_per_pass",
        vehicleH="vehicle_h_per_day",
    )
    return {
        "dayType": day_type,
        "days": list(map(str, selection.days)),
        "isByVolume": question.worst_by == "vehicle_h_per_day",
        "worst": queues.filter(pl.col("segments").list.len() > 0).to_dicts(),
    }


def observed_share(project: Project, day: PublishedDay) -> float | None:
    """That of `stc summary`, for the whole network and day. None where that command would refuse."""
    query = """select weighted_avg(coalesce(observed_share, 0), length_m)
        from road_segments left join passes using (segment_id)"""
    try:
        with open_study(project, selection := select(project, [day.axes.grid.day])) as study:
            return round(float(study.answer(Question(project, selection, query)).item()), 3)
    except StcError:
        return None
