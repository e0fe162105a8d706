"""The demo's corridor, and the road works that slow it and close a bridge from a chosen day on."""

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array
from stc_pipeline.demo.city import to_lonlat
from stc_pipeline.demo.streets import RANKS, Streets

CORRIDOR = "avenue"
WORKS_SPEED_SHARE = 0.5
WORKS_BLOCKS = 5  # the length of the works, in the middle of the corridor
CLOSED_FROM_H, CLOSED_UNTIL_H = 10, 20


def avenue(streets: Streets, names: pl.Series) -> Array:
    """The segments of the most central avenue, in order, towards the north or the east."""
    rows = pl.DataFrame({"name": names, "remoteness": streets.remoteness}).with_row_index("segment")
    rows = rows.filter(pl.Series(streets.rank == RANKS["primary"]), pl.col("name").str.ends_with("Avenue"))
    segment = rows.filter(name=rows.sort("remoteness", "segment")["name"][0])["segment"].to_numpy()
    start, end = (streets.locate(segment, share * streets.length_m[segment])[0].sum(axis=1) for share in (0, 1))
    return np.asarray(segment[end > start][np.argsort(start[end > start])])


def bridge(streets: Streets, names: pl.Series, corridor: Array) -> Array:
    """Both directions of the most central bridge that does not carry the corridor."""
    is_bridge = names.str.ends_with("Bridge") & (names != names[int(corridor[0])].replace("Avenue", "Bridge"))
    found = np.flatnonzero(is_bridge.to_numpy())
    return np.flatnonzero((names == names[int(found[streets.remoteness[found].argmin()])]).to_numpy())


def points_of(streets: Streets, segments: Array) -> list[list[float]]:
    ends = segments[[0, -1]]
    return list(to_lonlat(streets.locate(ends, streets.length_m[ends] * (0.1, 0.9))[0]).round(5).tolist())
