"""Each vehicle against the rest of the fleet. This catches faults that no rule knows by name."""

import numpy as np
import polars as pl

from stc_pipeline.core.clock import US
from stc_pipeline.core.compiled import Array
from stc_pipeline.matching.passes import Routes, passes_at_even_pace, steps_of
from stc_pipeline.network.graph import Graph

# Passes are compared within slots of this length. A shorter drive than this says little about its pace.
SLOT_S, SHORTEST_PASS_M = 900, 20.0
# A vehicle is set aside if it disagrees over this share of the distance compared, which must be at least this long.
ODD_SHARE, LEAST_COMPARED_M = 0.75, 2000.0
# A slot's quartiles are the fleet's only with this many passes, if the vehicle is itself among them.
FEWEST_PASSES = 3
SET_ASIDE = ("too_slow", "too_fast")


def compare_paces(graph: Graph, points: pl.DataFrame, routes: Routes, most: float) -> pl.DataFrame:
    """Columns vehicle_id, pace_ratio and `verdict`, which is one of SET_ASIDE if its pace is off by more than `most`.

    A pass is held against the nearer quartile, since drivers differ and a quarter of a fleet is no fault. It disagrees
    only if it does so with the slots before and after it too. So the first vehicles to meet a jam are borne out by
    those that follow.
    """
    steps, vehicle_ids = steps_of(points)
    passes = passes_at_even_pace(graph, steps, routes.with_passes(steps))
    passes = passes.filter(pl.col("distance_m") >= SHORTEST_PASS_M)
    row, metres = passes["row"].to_numpy(), passes["distance_m"].to_numpy()
    seconds = (passes["left_us"] - passes["entered_us"]).to_numpy() / US
    slot = (passes["entered_us"].to_numpy() - steps.start_us.min(initial=2**62)) // (SLOT_S * US) + 1
    keys, cell, count = np.unique(
        passes["segment"].to_numpy().astype(np.int64) << 16 | slot, return_inverse=True, return_counts=True
    )
    vehicle, pace = steps.vehicle[row], seconds / metres
    quartiles, is_next = _quartiles(cell, count, pace), np.diff(keys) == 1
    before, after = np.full((2, *quartiles.shape), np.nan)
    before[1:][is_next], after[:-1][is_next] = quartiles[:-1][is_next], quartiles[1:][is_next]
    quick, slow = np.stack([before, np.where(count[:, None] >= FEWEST_PASSES, quartiles, np.nan), after]).T
    is_compared = (np.sum(~np.isnan(slow), axis=1) >= 2)[cell]
    slowest, fastest = np.fmax.reduce(slow, axis=1)[cell], np.fmin.reduce(quick, axis=1)[cell]
    other_s, other_m = (np.bincount(cell, values)[cell] - values for values in (seconds, metres))
    is_shared = count[cell] > 1
    sums = pl.DataFrame(
        {
            "vehicle": vehicle,
            "row": row,
            "own_s": seconds * is_shared,
            "fleet_s": np.divide(metres * other_s, other_m, out=np.zeros(len(row)), where=is_shared),
            "compared_m": metres * is_compared,
            "too_slow": metres * (is_compared & (pace > most * slowest)),
            "too_fast": metres * (is_compared & (pace * most < fastest)),
        }
    )
    sums = sums.group_by("vehicle", maintain_order=True).agg(pl.col("row").first(), pl.exclude("row").sum())
    is_judged = (pl.col("compared_m") >= LEAST_COMPARED_M) & (most > 0)
    verdicts = (
        pl.when(is_judged, pl.col(name) >= ODD_SHARE * pl.col("compared_m")).then(pl.lit(name)) for name in SET_ASIDE
    )
    return sums.select(
        vehicle_id=vehicle_ids.gather(sums["row"]),
        pace_ratio=(pl.col("own_s") / pl.col("fleet_s")).fill_nan(None),
        verdict=pl.coalesce(verdicts),
    )


def _quartiles(group: Array, count: Array, values: Array) -> Array:
    """The bits of a positive float sort as it does, so one plain sort orders the groups and the values within them."""
    ordered = np.sort(group.astype(np.int64) << 32 | values.astype(np.float32).view(np.int32))
    end, outside = np.cumsum(count), (count + 1) // 4
    return np.asarray(ordered[np.c_[end - count + outside, end - 1 - outside]].astype(np.int32).view(np.float32))


def describe_vehicles(points: pl.DataFrame, paces: pl.DataFrame) -> pl.DataFrame:
    """A row for each vehicle in rows of matched_points, with what `compare_paces` found."""
    own = points.group_by("vehicle_id", maintain_order=True).agg(
        n_records=pl.len(),
        period_s=pl.col("recorded_at").dt.epoch("us").diff().median() / US,
        matched_share=pl.col("segment").is_not_null().mean(),
    )
    own = own.join(paces, on="vehicle_id", how="left", maintain_order="left")
    return own.with_columns(is_set_aside=pl.col("verdict").is_not_null())


def describe_trackers(records: pl.DataFrame) -> pl.DataFrame:
    """A row for each vehicle in rows of raw_traces."""
    ahead_s, behind_s = pl.col("tracker_clock_s").max(), pl.col("tracker_clock_s").min()
    return records.group_by("vehicle_id", maintain_order=True).agg(
        speed_unit=pl.col("tracker_unit").drop_nulls().last(),
        clock_error_s=pl.when(ahead_s > 0).then(ahead_s).otherwise(behind_s).fill_null(0),
        faults=pl.col("tracker_faults").drop_nulls().last(),
    )


def with_trackers(vehicles: pl.DataFrame, trackers: pl.DataFrame) -> pl.DataFrame:
    """Rows of vehicle_days."""
    faults = pl.concat_str("verdict", "faults", separator=",", ignore_nulls=True).replace("", None)
    return vehicles.join(trackers, on="vehicle_id", how="left", maintain_order="left").with_columns(faults=faults)
