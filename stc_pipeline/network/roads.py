"""What every reader hands over: a frame of roads, each drivable one way or both, and what was learnt on the way."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
import polars as pl
import shapely

from stc_pipeline.core.errors import InputError

Array = npt.NDArray[Any]  # not the one in `compiled`, which would make `stc init` wait for Numba

ROAD_SCHEMA: dict[str, pl.DataType] = {
    "label": pl.String(),  # how messages name the row
    "id": pl.String(),
    "from_node": pl.String(),
    "to_node": pl.String(),
    "direction": pl.String(),  # forward, backward, both or closed; NULL where the file does not say
    "name": pl.String(),
    "road_class": pl.String(),
    "forward_kmh": pl.Float64(),  # infinite where the map says that there is no limit
    "backward_kmh": pl.Float64(),
    "osm_way_id": pl.Int64(),
    "osm_node_ids": pl.List(pl.Int64),
    "geometry": pl.Binary(),
    "lanes": pl.Int32(),
    "is_tunnel": pl.Boolean(),
    "daily_volume": pl.Float64(),  # in all its directions
    "is_limit_conditional": pl.Boolean(),
    "from_stop": pl.String(),
    "to_stop": pl.String(),
    "banned_at_start": pl.List(pl.String),  # the roads that may not be entered from it there
    "banned_at_end": pl.List(pl.String),
}
MAX_NAMED = 10


@dataclass(frozen=True)
class RoadNetwork:
    segments: pl.DataFrame  # the rows of `road_segments`, sorted by id
    notes: list[str]  # how the file was understood
    warnings: list[str]  # what was skipped, mended or guessed
    is_unit_assumed: bool = False  # of the speed limits
    unbuilt: dict[str, Array] = field(default_factory=dict)  # the points of each road left out as under construction


@dataclass
class Findings:
    """What there is to tell the user about one network file."""

    path: Path
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    is_unit_assumed: bool = False
    is_of_areas: bool = False  # the file is of zones
    is_of_routes: bool = False  # which need not join up as streets do
    unbuilt: dict[str, Array] = field(default_factory=dict)

    def error(self, cause: str, fix: str) -> InputError:
        return InputError(self.path, cause, fix)

    def warn_about(self, labels: Iterable[str], problem: str) -> None:
        if names := list(dict.fromkeys(labels)):
            self.warnings.append(f"{counted(len(names), 'road')} {problem}: {listed(names)}")


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def listed(names: Iterable[str], most: int = MAX_NAMED) -> str:
    names = [name[:60] for name in names]
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def as_roads(frame: pl.DataFrame) -> pl.DataFrame:
    """Exactly the columns of ROAD_SCHEMA, NULL where `frame` lacks one."""
    return frame.select(
        (pl.col(name) if name in frame.columns else pl.lit(None)).cast(kind).alias(name)
        for name, kind in ROAD_SCHEMA.items()
    )


def lines_of(roads: pl.DataFrame) -> Array:
    return np.asarray(shapely.from_wkb(roads["geometry"].to_numpy()))


def wkb_of(lines: Array) -> pl.Series:
    return pl.Series("geometry", shapely.to_wkb(lines, output_dimension=2, byte_order=1).tolist(), pl.Binary)
