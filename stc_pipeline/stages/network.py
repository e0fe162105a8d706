"""A road network, with all that the other stages derive from it."""

from functools import cached_property
from pathlib import Path

import polars as pl

from stc_pipeline.config.settings import CompletionSettings
from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.measure.stretches import build_places
from stc_pipeline.measure.sums import interval_of
from stc_pipeline.network.graph import Roads, build_roads
from stc_pipeline.network.routing.labels import Labels, build_labels
from stc_pipeline.network.upstream import Pairs, index_pairs, upstream_pairs
from stc_pipeline.stc.fleet.places import Places

UPSTREAM_DISTANCE = CompletionSettings().max_upstream_distance
SEGMENT_COLUMNS = ("segment", "upstream", "previous_segment")


class Network:
    """Each part is worked out when it is first needed, and kept."""

    def __init__(
        self, segments: pl.DataFrame, max_upstream_distance: float = UPSTREAM_DISTANCE, static_feed: Path | None = None
    ) -> None:
        self.segments = segments
        """The rows of road_segments."""
        self.max_upstream_distance = max_upstream_distance
        self.static_feed = static_feed
        """The GTFS feed that the network was made from, if it was."""

    def __repr__(self) -> str:
        return f"<Network of {len(self.segments):,} segments>"

    @cached_property
    def roads(self) -> Roads:
        return build_roads(self.segments)

    @cached_property
    def pairs(self) -> Pairs:
        return index_pairs(upstream_pairs(self.roads.graph, float(self.max_upstream_distance)), len(self.roads))

    @cached_property
    def labels(self) -> Labels:
        return build_labels(self.roads.graph, self.roads.banned_turns)

    @cached_property
    def places(self) -> Places:
        return build_places(self.roads, self.pairs)

    @cached_property
    def id_ranks(self) -> Array:
        return self.roads.ids.rank("ordinal").to_numpy()

    @cached_property
    def id_type(self) -> pl.Enum:
        return pl.Enum(self.roads.ids)

    def with_rows(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Replace `segment_id` and its like by `segment`, the row in road_segments."""
        names = {f"{name}_id": name for name in SEGMENT_COLUMNS if f"{name}_id" in frame.columns}
        return frame.with_columns(pl.col(list(names)).cast(self.id_type).to_physical().cast(pl.Int32)).rename(names)

    def with_ids(self, frame: pl.DataFrame) -> pl.DataFrame:
        names = [name for name in SEGMENT_COLUMNS if name in frame.columns]
        return frame.with_columns(self.roads.ids.gather(frame[name]).alias(f"{name}_id") for name in names)

    def with_pair_rows(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Add `pair`, the row in upstream_pairs."""
        pairs = pl.DataFrame({"upstream": self.pairs.upstream, "segment": self.pairs.segment}).with_row_index("pair")
        return self.with_rows(frame).join(pairs, on=["upstream", "segment"], maintain_order="left")

    def with_pair_ids(self, frame: pl.DataFrame) -> pl.DataFrame:
        pair = frame["pair"].to_numpy()
        return self.with_ids(frame.with_columns(upstream=self.pairs.upstream[pair], segment=self.pairs.segment[pair]))


def instant_of(number: pl.Expr, grid: DayGrid, intervals: int = 1) -> pl.Expr:
    """The start of an interval, or of a window of `intervals`, from its number."""
    return (number.cast(pl.Int64) * (grid.interval_us * intervals) + grid.start_us).cast(pl.Datetime("us", "UTC"))


def number_of(column: str, grid: DayGrid, intervals: int = 1) -> pl.Expr:
    return interval_of(pl.col(column).dt.epoch("us"), grid) // intervals
