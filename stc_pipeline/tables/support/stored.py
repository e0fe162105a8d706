"""Stored tables as the domain code wants them: segments as row numbers, times as interval numbers."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import cached_property, lru_cache

import numpy as np
import polars as pl
import pyarrow.parquet as pq

from stc_pipeline.config.traces import KEPT
from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import StcError
from stc_pipeline.engine.pipeline import fingerprint
from stc_pipeline.measure.stretches import build_places
from stc_pipeline.measure.sums import interval_of
from stc_pipeline.network.graph import Roads, build_roads
from stc_pipeline.network.routing.labels import Labels, build_labels
from stc_pipeline.network.upstream import Pairs, index_pairs
from stc_pipeline.stc.fleet.places import Places
from stc_pipeline.store.partitions import Store
from stc_pipeline.store.schemas import TABLES

SEGMENT_COLUMNS = ("segment", "upstream", "previous_segment")
LABELS_FORMAT = 3


@dataclass(frozen=True)
class Network:
    store: Store
    version: str

    @cached_property
    def roads(self) -> Roads:
        columns = [name for name in TABLES["road_segments"].arrow_schema.names if not name.startswith("osm_")]
        return build_roads(read_columns(self.store, "road_segments", None, columns))

    @cached_property
    def pairs(self) -> Pairs:
        columns = ["upstream_id", "segment_id", "distance_m"]
        parts = list(map(self.with_rows, self.store.batches("upstream_pairs", None, 1_000_000, columns, self.id_type)))
        return index_pairs(pl.concat(parts or [self.with_rows(self.store.read("upstream_pairs"))]), len(self.roads))

    @cached_property
    def places(self) -> Places:
        return build_places(self.roads, self.pairs)

    @cached_property
    def id_ranks(self) -> Array:
        return self.roads.ids.rank("ordinal").to_numpy()

    @cached_property
    def labels(self) -> Labels:
        """Kept on disk: on a large network they take longer to build than a day takes to match."""
        file = self.store.cache / f"routes-{LABELS_FORMAT}-{self.version}.npz"
        if not file.exists():
            labels = build_labels(self.roads.graph, self.roads.banned_turns)
            for old in self.store.cache.glob("routes-*.npz"):
                if old != file:
                    old.unlink(missing_ok=True)
            with self.store.replacing(file) as draft:
                np.savez(draft, **labels._asdict())
            return labels
        with np.load(file) as arrays:
            return Labels(**arrays)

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


def load_network(store: Store) -> Network:
    """Shared by the steps that run in one process, for as long as the stored network stays the same."""
    segments, pairs = store.read_record("road_segments"), store.read_record("upstream_pairs")
    if segments is None:
        raise StcError(f"{store.root}: road_segments has not been built. Run `stc run` first.")
    return _network(store, fingerprint(segments.inputs), fingerprint(pairs and pairs.inputs))


@lru_cache(maxsize=1)
def _network(store: Store, version: str, pairs_version: str) -> Network:
    return Network(store, version)


def segment_labels(store: Store) -> pl.Series:
    """What to call each segment."""
    return store.read("segment_names", columns=["label"])["label"]


def instant_of(number: pl.Expr, grid: DayGrid, intervals: int = 1) -> pl.Expr:
    """The start of an interval, or of a window of `intervals`, from its number."""
    return (number.cast(pl.Int64) * (grid.interval_us * intervals) + grid.start_us).cast(pl.Datetime("us", "UTC"))


def number_of(column: str, grid: DayGrid, intervals: int = 1) -> pl.Expr:
    return interval_of(pl.col(column).dt.epoch("us"), grid) // intervals


def stored_columns(store: Store, table: str, day: date | None, columns: list[str]) -> list[str]:
    """Those of the columns that a partition has. One kept from an earlier release or other settings may lack some."""
    present = pq.read_schema(store.path(table, day)).names
    return [name for name in (column.removeprefix(KEPT) for column in columns) if name in present]


def in_shape(rows: pl.DataFrame, table: str, columns: list[str]) -> pl.DataFrame:
    """Exactly these columns, NULL where the rows lack one."""
    types = pl.DataFrame(TABLES[table].arrow_schema.empty_table()).schema
    stored = {column: column.removeprefix(KEPT) for column in columns}
    return rows.with_columns(
        pl.lit(None, types.get(name, pl.String)).alias(name) for name in stored.values() if name not in rows.columns
    ).select(pl.col(name).alias(column) for column, name in stored.items())


def read_columns(
    store: Store, table: str, day: date | None, columns: list[str], most: int | None = None
) -> pl.DataFrame:
    return in_shape(store.read(table, day, stored_columns(store, table, day, columns), most), table, columns)


def read_tail(store: Store, table: str, grid: DayGrid, seconds: float, columns: list[str]) -> pl.DataFrame:
    """The records of a day's last `seconds`."""
    until = datetime.fromtimestamp(grid.end_us / 1e6, UTC)
    since = until - timedelta(seconds=seconds)
    rows = pl.scan_parquet(store.path(table, grid.day), glob=False, hive_partitioning=False)
    rows = rows.filter(pl.col("recorded_at").is_between(since, until, "left")).select(
        stored_columns(store, table, grid.day, columns)
    )
    return in_shape(rows.collect(engine="streaming"), table, columns)


def covered_cells(network: Network, grid: DayGrid) -> pl.DataFrame:
    """Columns interval, segment and speed_kmh from interval_speeds."""
    columns = ["segment_id", "interval_start", "speed_kmh", "is_covered"]
    cells = network.with_rows(network.store.read("interval_speeds", grid.day, columns).filter("is_covered"))
    return cells.select("segment", "speed_kmh", interval=number_of("interval_start", grid))


def covered_speeds(network: Network, grid: DayGrid) -> Array:
    """[interval, segment], NaN where not covered."""
    cells, speeds = covered_cells(network, grid), np.full((grid.n_intervals, len(network.roads)), np.nan, np.float32)
    speeds[cells["interval"].to_numpy(), cells["segment"].to_numpy()] = cells["speed_kmh"].to_numpy()
    return speeds


def tracked_lags(network: Network, grid: DayGrid, window: int) -> pl.DataFrame:
    """Columns pair, window, lag_intervals and n_vehicles from lag_tables."""
    columns = ["upstream_id", "segment_id", "window_start", "lag_intervals", "n_vehicles"]
    rows = network.with_pair_rows(network.store.read("lag_tables", grid.day, columns))
    return rows.select("pair", "lag_intervals", "n_vehicles", window=number_of("window_start", grid, window))
