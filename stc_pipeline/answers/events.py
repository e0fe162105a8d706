"""Jams as events: jammed cells joined over neighbouring segments and intervals, and borne out by vehicles."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.csgraph import connected_components

from stc_pipeline.core.clock import US, DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.ragged import spread
from stc_pipeline.measure.sums import interval_of
from stc_pipeline.network.graph import KMH_PER_MS, Graph
from stc_pipeline.stc.plus.fleet.constants import SLOT_S

# A cell is part of an event if it is more likely jammed than not.
LIKELY = 0.5
# A jam is one event across a lull of this long, and across a segment this short that does not show it.
LULL_S, BRIDGED_M = 600, 60.0
# One slow vehicle may have stopped for reasons of its own. A vehicle counts once it has lost this long in the jam.
FEWEST_VEHICLES, LEAST_DELAY_S = 2, 15.0
# The head is sought among the segments that are jammed for at least this share of the longest time.
CORE_SHARE = 0.5
# Earlier days are looked at from this long before the event's start to this long after its end.
LEEWAY_S = 900


class Jams(NamedTuple):
    cells: pl.DataFrame
    """Columns event, segment, interval and speed_kmh."""
    usual_kmh: Array
    downstream: csr_array


def find_jams(cells: pl.DataFrame, usual_kmh: Array, graph: Graph, interval_s: int) -> Jams:
    """`cells` are the jammed ones, with columns segment, interval and speed_kmh."""
    cells = cells.sort("segment", "interval")
    segment, interval = (cells[name].to_numpy().astype(np.int64) for name in ("segment", "interval"))
    downstream, lull = _downstream(graph), LULL_S // interval_s + 1
    keys = segment * (width := interval.max(initial=0) + lull + 2) + interval
    one, at = spread(downstream.indptr, segment)
    firsts, seconds = [lasting := np.flatnonzero(np.diff(keys) <= lull)], [lasting + 1]
    for step in (-1, 0, 1):
        wanted = downstream.indices[at].astype(np.int64) * width + interval[one] + step
        other = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        firsts.append(one[keys[other] == wanted])
        seconds.append(other[keys[other] == wanted])
    ends = np.concatenate(firsts), np.concatenate(seconds)
    event = connected_components(coo_array((np.ones(len(ends[0])), ends), (len(keys), len(keys))), directed=False)[1]
    return Jams(cells.with_columns(event=event), usual_kmh, downstream)


def _downstream(graph: Graph) -> csr_array:
    """[segment, segment]. The other direction of a street has queues of its own."""
    before, at = spread(graph.leaving_start, graph.head)
    is_onwards, n = graph.leaving[at] != graph.twin[before], len(graph.head)
    turns = csr_array((np.ones(is_onwards.sum()), (before[is_onwards], graph.leaving[at][is_onwards])), (n, n))
    reach = csr_array(turns + turns @ diags_array((graph.length_m < BRIDGED_M).astype(float)) @ turns)
    reach.eliminate_zeros()
    return reach


def slow_passes(jams: Jams, passes: pl.DataFrame, grid: DayGrid) -> pl.DataFrame:
    """Of rows of traversals, the vehicles that lost time in each event: columns event, vehicle_id and delay_s."""
    entered, left = (pl.col(name).dt.epoch("us") for name in ("entered_at", "left_at"))
    time_s = (left - entered) / US - pl.col("dwell_s").fill_null(0)
    usual_s = KMH_PER_MS * pl.col("distance_m") / pl.Series(jams.usual_kmh).gather(passes["segment"])
    spans = pl.int_ranges(interval_of(entered, grid), interval_of(left, grid) + 1, dtype=pl.Int32)
    return (
        passes.with_columns(time_s=time_s, usual_s=usual_s)
        .filter(pl.col("is_traffic").fill_null(True))
        .select("vehicle_id", "segment", "time_s", "usual_s", interval=spans)
        .with_row_index("pass")
        .explode("interval")
        .join(jams.cells, on=["segment", "interval"], maintain_order="left")
        .unique(["event", "pass"], keep="first", maintain_order=True)
        .group_by("event", "vehicle_id", maintain_order=True)
        .agg(pl.col("time_s", "usual_s").cast(pl.Float64).sum())
        .select("event", "vehicle_id", delay_s=(pl.col("time_s") - pl.col("usual_s")).round().cast(pl.Int64))
        .filter(pl.col("delay_s") >= LEAST_DELAY_S)
    )


def describe_events(jams: Jams, witnesses: pl.DataFrame, graph: Graph) -> pl.DataFrame:
    """A row for each event with enough `slow_passes`. `first` and `last` are intervals."""
    seen = witnesses.group_by("event").agg(n_vehicles=pl.len(), fleet_delay_s=pl.col("delay_s").sum())
    cells = jams.cells.join(seen := seen.filter(pl.col("n_vehicles") >= FEWEST_VEHICLES), on="event", how="semi")
    cells = cells.sort("event", "segment", "interval")
    pace_lost = KMH_PER_MS * (1 / pl.col("speed_kmh").clip(1) - 1 / pl.Series(jams.usual_kmh).gather(cells["segment"]))
    cells = cells.with_columns(length_m=pl.Series(graph.length_m).gather(cells["segment"]))
    cells = cells.with_columns(lost_s=pl.col("length_m") * pace_lost.clip(0))
    worst = cells.group_by("event", "interval").agg(
        pl.col("length_m", "lost_s").round(1).sum().round(1), pl.col("speed_kmh").min()
    )
    events = worst.group_by("event").agg(
        first=pl.col("interval").min(),
        last=pl.col("interval").max(),
        max_queue_m=pl.col("length_m").max(),
        max_delay_s=pl.col("lost_s").max(),
        min_speed_kmh=pl.col("speed_kmh").min(),
    )
    return events.join(seen, on="event").join(_heads(cells, jams.downstream), on="event").sort("first", "segment")


def _heads(cells: pl.DataFrame, downstream: csr_array) -> pl.DataFrame:
    """The furthest downstream of the segments that are jammed for long."""
    members = cells.group_by("event", "segment").agg(pl.len(), pl.col("lost_s").round().sum())
    members = members.with_columns(is_core=pl.col("len") >= CORE_SHARE * pl.col("len").max().over("event"))
    keys = members["event"].to_numpy().astype(np.int64) * downstream.shape[0]
    segment, is_core = members["segment"].to_numpy(), members["is_core"].to_numpy()
    one, at = spread(downstream.indptr, segment)
    leads_on = np.bincount(one, np.isin(keys[one] + downstream.indices[at], (keys + segment)[is_core]), len(keys)) > 0
    ranked = members.with_columns(leads_on=leads_on).sort(~pl.col("is_core"), "leads_on", -pl.col("lost_s"), "segment")
    return ranked.group_by("event").agg(
        pl.col("segment").first(), segments=pl.col("segment"), core=pl.col("segment").filter("is_core")
    )


def recurrence(events: pl.DataFrame, graph: Graph, clock_s: Array, days: Iterable[pl.DataFrame]) -> pl.Series:
    """Whether the place was jammed at that time on at least half of the earlier days that saw it; null if none did.

    `days` are rows of pace_sums. A day was jammed if as much as one pass of a segment was.
    """
    clock = pl.Series(clock_s)
    spans = events.select(
        "event", segment="core", since=clock.gather(events["first"]), until=clock.gather(events["last"])
    )
    spans = spans.explode("segment")
    spans = spans.with_columns(length_m=pl.Series(graph.length_m).gather(spans["segment"]))
    is_then = pl.col("clock_s").is_between(pl.col("since") - LEEWAY_S - SLOT_S, pl.col("until") + LEEWAY_S, "right")
    verdicts = [spans.select("event", is_jammed=False).clear()]
    for rows in days:
        then = rows.join(spans, on="segment", maintain_order="left").filter(is_then)
        passes = then.group_by("event", "segment").agg(n=(pl.col("jammed_distance_m") / pl.col("length_m")).sum())
        verdicts.append(passes.group_by("event").agg(is_jammed=pl.col("n").max() >= 1))
    found = pl.concat(verdicts).group_by("event").agg(is_recurring=pl.col("is_jammed").mean() >= 0.5)
    return events.join(found, on="event", how="left", maintain_order="left")["is_recurring"]
