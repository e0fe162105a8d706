"""Jams as events: jammed cells joined into queues with one head each, and borne out by vehicles."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy

from stc_pipeline.core.clock import US, DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.components import components
from stc_pipeline.core.ragged import spread
from stc_pipeline.matching.identities import ONE_VEHICLE
from stc_pipeline.measure.sums import interval_of
from stc_pipeline.network.graph import KMH_PER_MS, Graph
from stc_pipeline.stc.fleet.constants import SLOT_S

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
# The usual pace at a time of day is drawn towards the day's median, which counts as this many metres of driving.
USUAL_PRIOR_M = 100.0


class Jams(NamedTuple):
    cells: pl.DataFrame
    """Columns event, segment, interval, speed_kmh and jam_probability."""
    usual_kmh: Array
    downstream: "scipy.sparse.csr_array"


def find_jams(
    cells: pl.DataFrame, usual_kmh: Array, graph: Graph, interval_s: int, street: Array | None = None
) -> Jams:
    """`cells` are the jammed ones. `street` has a number for each segment's name.

    A *spell* is one segment's run of jammed cells. Each spell backs up from one spell downstream at most, so a queue is
    a tree with one head, and a rush hour is many queues.
    """
    cells = cells.sort("segment", "interval")
    segment, interval = (cells[name].to_numpy().astype(np.int64) for name in ("segment", "interval"))
    downstream, lull = _downstream(graph), LULL_S // interval_s + 1
    keys = segment * (interval.max(initial=0) + lull + 2) + interval
    is_first = np.diff(keys, prepend=-lull - 1) > lull
    spell, n_spells = np.cumsum(is_first) - 1, int(is_first.sum())
    one, at = spread(downstream.indptr, segment)
    touching = []
    for step in (-1, 0, 1):
        wanted = keys[one] + (downstream.indices[at] - segment[one]) * (interval.max(initial=0) + lull + 2) + step
        other = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        touching.append(np.c_[spell[one], spell[other]][keys[other] == wanted])
    (behind, ahead), overlap = (values.T for values in np.unique(np.concatenate(touching), axis=0, return_counts=True))
    name, start = (np.zeros(len(graph.head)) if street is None else street)[segment[is_first]], interval[is_first]
    length, is_same_street = np.bincount(spell), name[behind] == name[ahead]
    # A queue continues round a corner only if it grew round it. Two streets that jam at once have a queue each.
    is_backed_up = (length[ahead] >= CORE_SHARE * length[behind]) & (is_same_street | (start[ahead] < start[behind]))
    leads = _best(behind, ahead, is_backed_up, is_same_street, overlap)
    # A brief spill-over beyond a head belongs to the queue behind it.
    is_spill = (length[ahead] < CORE_SHARE * length[behind]) & ~np.isin(ahead, leads[0])
    ends = np.concatenate([leads, _best(ahead, behind, is_spill, is_same_street, overlap)], axis=1)
    event = components(n_spells, *ends)
    return Jams(cells.with_columns(event=event[spell]), usual_kmh, downstream)


def _best(own: Array, other: Array, is_allowed: Array, is_same_street: Array, overlap: Array) -> Array:
    """Choose the one spell that each spell joins: on the same street if possible, and then with the longest overlap.

    The result has two rows: the spells, and the ones that they join.
    """
    order = np.lexsort((other, -overlap, ~is_same_street, own))
    order = order[is_allowed[order]]
    order = order[np.diff(own[order], prepend=-1) != 0]
    return np.stack([own[order], other[order]])


def _downstream(graph: Graph) -> "scipy.sparse.csr_array":
    """[segment, segment]. The other direction of a street has queues of its own."""
    before, at = spread(graph.leaving_start, graph.head)
    is_onwards, n = graph.leaving[at] != graph.twin[before], len(graph.head)
    turns = scipy.sparse.csr_array(
        (np.ones(is_onwards.sum()), (before[is_onwards], graph.leaving[at][is_onwards])), (n, n)
    )
    reach = scipy.sparse.csr_array(
        turns + turns @ scipy.sparse.diags_array((graph.length_m < BRIDGED_M).astype(float)) @ turns
    )
    reach.eliminate_zeros()
    return reach


def slow_passes(jams: Jams, passes: pl.DataFrame, grid: DayGrid) -> pl.DataFrame:
    """The rows of traversals of the vehicles that lost time in each event, with `time_s` and `usual_s` added."""
    entered, left = (pl.col(name).dt.epoch("us") for name in ("entered_at", "left_at"))
    time_s = (left - entered) / US - pl.col("dwell_s").fill_null(0)
    usual_s = KMH_PER_MS * pl.col("distance_m") / pl.Series(jams.usual_kmh).gather(passes["segment"])
    spans = pl.int_ranges(interval_of(entered, grid), interval_of(left, grid) + 1, dtype=pl.Int32)
    return (
        passes.with_columns(vehicle_id=ONE_VEHICLE, time_s=time_s, usual_s=usual_s)
        .filter(pl.col("is_traffic").fill_null(True))
        .select("vehicle_id", "segment", "time_s", "usual_s", "distance_m", left_us=left, interval=spans)
        .with_row_index("pass")
        .explode("interval")
        .join(jams.cells, on=["segment", "interval"], maintain_order="left")
        .unique(["event", "pass"], keep="first", maintain_order=True)
        .select("event", "vehicle_id", "segment", "left_us", pl.col("time_s", "usual_s", "distance_m").cast(pl.Float64))
        .filter((pl.col("time_s") - pl.col("usual_s")).sum().over("event", "vehicle_id").round() >= LEAST_DELAY_S)
    )


def describe_events(jams: Jams, witnesses: pl.DataFrame, graph: Graph) -> pl.DataFrame:
    """A row for each event with enough `slow_passes`. `first` and `last` are intervals."""
    lost_s = (pl.col("time_s") - pl.col("usual_s")).sum().round()
    seen = witnesses.group_by("event").agg(
        n_vehicles=pl.col("vehicle_id").n_unique(), fleet_delay_s=lost_s, seen_us=pl.max("left_us")
    )
    cells = jams.cells.join(seen := seen.filter(pl.col("n_vehicles") >= FEWEST_VEHICLES), on="event", how="semi")
    cells = cells.sort("event", "segment", "interval")
    pace_lost = KMH_PER_MS * (1 / pl.col("speed_kmh").clip(1) - 1 / pl.Series(jams.usual_kmh).gather(cells["segment"]))
    cells = cells.with_columns(length_m=pl.Series(graph.length_m).gather(cells["segment"]))
    cells = cells.with_columns(lost_s=pl.col("length_m") * pace_lost.clip(0))
    worst = cells.group_by("event", "interval").agg(
        pl.col("length_m", "lost_s").round(1).sum().round(1), pl.col("speed_kmh").min(), pl.col("jam_probability").max()
    )
    events = worst.group_by("event").agg(
        first=pl.col("interval").min(),
        last=pl.col("interval").max(),
        max_queue_m=pl.col("length_m").max(),
        queue_m=pl.col("length_m").sort_by("interval").last(),
        max_delay_s=pl.col("lost_s").max(),
        min_speed_kmh=pl.col("speed_kmh").min(),
        probability=pl.col("jam_probability").max(),
    )
    events = events.join(seen, on="event").join(_heads(cells, jams.downstream), on="event")
    return events.sort("first", "segment", "event")  # two can start together, and have one head at different times


def _heads(cells: pl.DataFrame, downstream: "scipy.sparse.csr_array") -> pl.DataFrame:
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


def against_usual(
    events: pl.DataFrame, witnesses: pl.DataFrame, graph: Graph, clock_s: Array, days: Iterable[pl.DataFrame]
) -> pl.DataFrame:
    """Adds `is_recurring` and `excess_delay_s`. `days` are rows of pace_sums of earlier days, never of the day itself.

    A day counts as jammed if one pass of a core segment was. `is_recurring` is null if no day saw the place.
    """
    clock = pl.Series(clock_s)
    spans = events.select(
        "event", "core", segment="segments", since=clock.gather(events["first"]), until=clock.gather(events["last"])
    ).explode("segment")
    spans = spans.with_columns(
        core=pl.col("segment").is_in("core"), length_m=pl.Series(graph.length_m).gather(spans["segment"])
    )
    is_then = pl.col("clock_s").is_between(pl.col("since") - LEEWAY_S - SLOT_S, pl.col("until") + LEEWAY_S, "right")
    sums = pl.col("free_time_s", "free_distance_m", "jammed_distance_m").cast(pl.Float64).sum()
    none = spans.clear().select(
        "event", "segment", "core", "length_m", free_time_s=0.0, free_distance_m=0.0, jammed_distance_m=0.0, day=0
    )
    earlier = pl.concat(
        [
            none.clear(),
            *(
                rows.join(spans, on="segment", maintain_order="left")
                .filter(is_then)
                .with_columns(day=number)
                .select(none.columns)
                for number, rows in enumerate(days)
            ),
        ],
        how="vertical_relaxed",
    )
    passes = (
        earlier.filter("core")
        .group_by("event", "day", "segment")
        .agg(n=(pl.col("jammed_distance_m") / pl.col("length_m")).sum())
    )
    verdicts = passes.group_by("event", "day").agg(is_jammed=pl.col("n").max() >= 1)
    recurring = verdicts.group_by("event").agg(is_recurring=pl.col("is_jammed").mean() >= 0.5)
    today = witnesses.group_by("event", "segment", maintain_order=True).agg(
        pl.col("time_s", "usual_s", "distance_m").sum()
    )
    today = today.join(
        earlier.group_by("event", "segment").agg(sums), on=["event", "segment"], how="left", maintain_order="left"
    ).fill_null(0)
    # The earlier jams are taken to have been as deep as this one.
    metres, jammed_m = pl.col("distance_m") + 1e-9, pl.col("jammed_distance_m")
    usual_time_s = pl.col("free_time_s") + (jammed_m * pl.col("time_s") + USUAL_PRIOR_M * pl.col("usual_s")) / metres
    usual_s = metres * usual_time_s / (pl.col("free_distance_m") + jammed_m + USUAL_PRIOR_M)
    excess = today.group_by("event").agg(excess_delay_s=(pl.col("time_s") - usual_s).sum().round().clip(0))
    return events.join(recurring, on="event", how="left", maintain_order="left").join(
        excess, on="event", how="left", maintain_order="left"
    )
