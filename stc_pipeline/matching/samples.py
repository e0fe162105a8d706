"""Parts of the fleet, by a hash of each vehicle's id that is the same on every machine and in every release."""

import math
import zlib

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array


def vehicle_hashes(vehicle_ids: pl.Series) -> Array:
    runs = vehicle_ids.rle().struct.unnest()
    return np.repeat(np.array([zlib.crc32(name.encode()) for name in runs["value"]], np.uint32), runs["len"].to_numpy())


def in_sample(vehicle_ids: pl.Series, share: float) -> Array:
    """Up to `share` of the vehicles. It is rounded down to a power of two, so a few more records seldom change it."""
    if share >= 1:
        return np.ones(len(vehicle_ids), bool)
    # CRCs of similar ids have related bits; the multiplication mixes them.
    mixed = vehicle_hashes(vehicle_ids) * np.uint32(0x9E3779B1)
    return np.asarray(mixed < 2.0 ** (32 + math.floor(math.log2(max(share, 1e-9)))))
