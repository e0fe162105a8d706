"""What the vehicles' receivers make of the truth."""

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array
from stc_pipeline.demo.city import to_lonlat
from stc_pipeline.demo.fleet import Fleet, SimulatedFixes
from stc_pipeline.demo.streets import Streets

WILD_SHARE = 0.003
MIN_WILD_M, MAX_WILD_M = 80, 400
SPEED_NOISE_KMH, HEADING_NOISE_DEG = 1.5, 6.0


def observe(
    fixes: SimulatedFixes, fleet: Fleet, streets: Streets, rng: np.random.Generator
) -> tuple[pl.DataFrame, Array]:
    """Noisy positions, speeds and headings, and which of the positions are wild."""
    n = len(fixes.second)
    points, heading = streets.locate(fixes.segment, fixes.offset_m)
    points += rng.standard_normal((n, 2), np.float32) * fleet.noise_m[fixes.vehicle, None]
    is_wild = rng.random(n) < WILD_SHARE
    angle = rng.uniform(0, 2 * np.pi, is_wild.sum())
    points[is_wild] += (rng.uniform(MIN_WILD_M, MAX_WILD_M, len(angle)) * [np.cos(angle), np.sin(angle)]).T
    is_moving = fixes.speed_ms > 0
    speed_kmh = np.maximum(3.6 * fixes.speed_ms + SPEED_NOISE_KMH * rng.standard_normal(n, np.float32), 0) * is_moving
    # A receiver takes its heading from its motion, so a standing one wanders.
    heading += HEADING_NOISE_DEG * np.where(is_moving, 1, 5) * rng.standard_normal(n, np.float32)
    lon, lat = to_lonlat(points).round(6).T
    observed = {"lon": lon, "lat": lat, "speed_kmh": speed_kmh.round(1), "heading": np.rint(heading).astype(int) % 360}
    return pl.DataFrame(observed), is_wild


def bad_rows(records: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
    """One of each fault that fleet exports have: a repeat, no fix, a lost value, an impossible one, a broken time."""
    faults = [
        [],
        [pl.lit(0.0).alias("lon"), pl.lit(0.0).alias("lat")],
        [pl.lit(None, pl.Float64).alias("lat")],
        [pl.lit(999.0).alias("lon")],
        [pl.lit("no clock").alias("timestamp")],
    ]
    return pl.concat(records.slice(int(rng.integers(records.height)), 1).with_columns(fault) for fault in faults)
