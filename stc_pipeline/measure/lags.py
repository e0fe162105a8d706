"""Time lags between upstream pairs, from vehicles tracked over both (the paper's k)."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from stc_pipeline.core.clock import US, DayGrid
from stc_pipeline.core.compiled import Array, inlined, kernel, ordered_map
from stc_pipeline.measure.sums import add_up, sum_by_key
from stc_pipeline.network.graph import Graph
from stc_pipeline.network.upstream import Pairs, find_pair

COLUMNS = ["vehicle_id", "recorded_at", "segment_id", "offset_m", "status", "step_m"]
# A vehicle that drove much further than the shortest way was on an errand, not carrying traffic from u to r.
MAX_DETOUR = 1.5
DETOUR_SLACK_M = 50.0
# Two records closer than this give a speed that is mostly GPS noise.
MIN_TRACKED_M = 10.0
MAX_LAG = 127


def track_lags(
    chunks: Iterable[pl.DataFrame], graph: Graph, pairs: Pairs, grid: DayGrid, window: int, threads: int = 0
) -> pl.DataFrame:
    """Columns pair, window, lag_intervals, travel_time_s and n_vehicles, from rows of matched_points.

    Rows from before the day's start serve only as the upstream end of a track.
    """
    farthest = np.zeros(len(graph.tail))
    np.maximum.at(farthest, pairs.segment, pairs.distance_m + graph.length_m[pairs.upstream] / 2)

    def sums(points: pl.DataFrame) -> pl.DataFrame:
        points = points.filter(pl.col("status") == "matched")
        time_us = points["recorded_at"].dt.epoch("us").to_numpy()
        segment = points["segment"].to_numpy().astype(np.int64)
        from_centre = points["offset_m"].to_numpy() - graph.length_m[segment] / 2
        vehicle = points["vehicle_id"].rle_id().to_numpy().astype(np.int64)
        windows = grid.index(time_us) // window
        step_m = points["step_m"].cast(pl.Float64).to_numpy().copy()
        tracks = _tracks(graph, pairs, farthest, vehicle, time_us.copy(), windows, segment, from_centre, step_m)
        found = pl.DataFrame({"key": tracks[:, 0].copy(), "total_us": tracks[:, 1].copy()})
        return sum_by_key(found.with_columns(n_vehicles=1))

    travel_time_s = pl.col("total_us") / (pl.col("n_vehicles") * US)
    return add_up(ordered_map(sums, chunks, threads)).select(
        pl.col("n_vehicles").cast(pl.UInt32),
        pair=pl.col("key") % max(len(pairs.upstream), 1),
        window=pl.col("key") // max(len(pairs.upstream), 1),
        travel_time_s=travel_time_s,
        lag_intervals=(travel_time_s // grid.interval_s).cast(pl.Int32),
    )


@inlined
def _central_records(from_centre: Array, first: int, end: int) -> tuple[int, int]:
    """Of a visit's records nearest the segment's centre, the earliest (the paper's s'') and the latest (s')."""
    earliest = latest = first
    for row in range(first + 1, end):
        if abs(from_centre[row]) < abs(from_centre[earliest]):
            earliest = latest = row
        elif abs(from_centre[row]) == abs(from_centre[earliest]):
            latest = row
    return earliest, latest


@kernel
def _tracks(
    graph: Graph,
    pairs: Pairs,
    farthest: Array,
    vehicle: Array,
    time_us: Array,
    windows: Array,
    segment: Array,
    from_centre: Array,
    step_m: Array,
) -> Array:
    """Rows of (window * pairs + pair, microseconds from centre to centre); a vehicle counts once in a window."""
    n, n_pairs = len(segment), len(pairs.upstream)
    tracks, count = np.empty((n + 1, 2), np.int64), 0
    counted = np.full(n_pairs, -1, np.int64)
    visits, n_visits = np.empty(n, np.int64), 0
    driven = np.zeros(n)
    end = 0
    while end < n:
        first = end
        if first == 0 or vehicle[first] != vehicle[first - 1] or np.isnan(step_m[first]):
            n_visits = 0
        else:
            driven[first] = driven[first - 1] + step_m[first]
        end += 1
        # A step that is missing, or longer than the offsets differ by, is a new trip or another lap.
        while (
            end < n
            and (vehicle[end], segment[end]) == (vehicle[first], segment[first])
            and step_m[end] < from_centre[end] - from_centre[end - 1] + 1
        ):
            driven[end] = driven[end - 1] + step_m[end]
            end += 1
        here, leaving = _central_records(from_centre, first, end)
        reach = MAX_DETOUR * (farthest[segment[here]] + graph.length_m[segment[here]] / 2) + DETOUR_SLACK_M
        stamp = (vehicle[here] << 32) + windows[here]
        for visit in range(n_visits - 1, -1, -1):
            there = visits[visit]
            if windows[here] < 0 or driven[here] - driven[there] > reach:
                break
            pair = find_pair(pairs, segment[there], segment[here])
            if pair < 0 or counted[pair] == stamp:
                continue
            metres = pairs.distance_m[pair] + from_centre[here] - from_centre[there]
            if metres < MIN_TRACKED_M or driven[here] - driven[there] > MAX_DETOUR * metres + DETOUR_SLACK_M:
                continue
            if count == len(tracks):
                tracks = np.concatenate((tracks, tracks))
            tracks[count, 0] = windows[here] * n_pairs + pair
            tracks[count, 1] = round((time_us[here] - time_us[there]) * pairs.distance_m[pair] / metres)
            counted[pair] = stamp
            count += 1
        visits[n_visits] = leaving
        n_visits += 1
    return tracks[:count]


def free_flow_lags(graph: Graph, pairs: Pairs, interval_s: int) -> Array:
    """Distance over speed, for pairs that no vehicle has been tracked on."""
    speed = (graph.limit_ms[pairs.upstream] + graph.limit_ms[pairs.segment]) / 2
    return np.asarray(np.minimum(pairs.distance_m / speed // interval_s, MAX_LAG), np.int8)


def lags_by_window(tracked: pl.DataFrame, initial: Array, n_windows: int) -> Array:
    """[window + 1, pair]: row 0 is `initial`, row j + 1 each pair's most recent lag when window j has finished."""
    lags = np.empty((n_windows + 1, len(initial)), np.int8)
    lags[0] = initial
    by_window = tracked.partition_by("window", as_dict=True)
    for window in range(n_windows):
        lags[window + 1] = lags[window]
        if (rows := by_window.get((window,))) is not None:
            lags[window + 1, rows["pair"].to_numpy()] = np.minimum(rows["lag_intervals"].to_numpy(), MAX_LAG)
    return lags
