"""Stored tables as the stages want them: segments as row numbers, times as interval numbers."""

from collections.abc import Iterator
from copy import copy
from datetime import date
from functools import cached_property, lru_cache

import polars as pl
import pyarrow.parquet as pq

from stc_pipeline.config.traces import KEPT
from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.digests import fingerprint
from stc_pipeline.core.errors import StcError
from stc_pipeline.measure.evidence import no_evidence
from stc_pipeline.network.routing.labels import Labels, build_labels
from stc_pipeline.network.upstream import Pairs, index_pairs
from stc_pipeline.stages.learn import ReadEvidence
from stc_pipeline.stages.match import is_in_lead
from stc_pipeline.stages.network import Network, instant_of, number_of
from stc_pipeline.stages.published import speed_matrix
from stc_pipeline.store.caches import cached_arrays
from stc_pipeline.store.partitions import Store, whole_runs, whole_vehicles
from stc_pipeline.store.schemas import TABLES

LABELS_FORMAT = 3
PART_ROWS, MOST_HELD_ROWS = 250_000, 2_000_000


class StoredNetwork(Network):
    """Its pairs are those of upstream_pairs, and its labels are kept on disk."""

    def __init__(self, store: Store, version: str) -> None:
        columns = [name for name in TABLES["road_segments"].arrow_schema.names if not name.startswith("osm_")]
        super().__init__(read_columns(store, "road_segments", None, columns))
        self.store, self.version = store, version

    @cached_property
    def pairs(self) -> Pairs:
        columns = ["upstream_id", "segment_id", "distance_m"]
        parts = list(map(self.with_rows, self.store.batches("upstream_pairs", None, 1_000_000, columns, self.id_type)))
        return index_pairs(pl.concat(parts or [self.with_rows(self.store.read("upstream_pairs"))]), len(self.roads))

    @cached_property
    def labels(self) -> Labels:
        """On a large network they take longer to build than a day takes to match."""

        def build() -> dict[str, Array]:
            return build_labels(self.roads.graph, self.roads.banned_turns)._asdict()

        return Labels(**cached_arrays(self.store, "routes", f"{LABELS_FORMAT}-{self.version}", build))

    def in_store(self, store: Store) -> "StoredNetwork":
        """For a store with the same network, which so need not be loaded again."""
        other = copy(self)
        other.store, other.labels, other.pairs, other.places = store, self.labels, self.pairs, self.places
        other.roads = self.roads
        return other


def load_network(store: Store) -> StoredNetwork:
    """Shared by the steps that run in one process, for as long as the stored network stays the same."""
    segments, pairs = store.read_record("road_segments"), store.read_record("upstream_pairs")
    if segments is None:
        raise StcError(f"{store.root}: road_segments has not been built. Run `stc run` first.")
    return _network(store, fingerprint(segments.inputs), fingerprint(pairs and pairs.inputs))


@lru_cache(maxsize=1)
def _network(store: Store, version: str, pairs_version: str) -> StoredNetwork:
    return StoredNetwork(store, version)


def segment_labels(store: Store) -> pl.Series:
    """What to call each segment."""
    return store.read("segment_names", columns=["label"])["label"]


def stored_columns(store: Store, table: str, day: date | None, columns: list[str]) -> list[str]:
    """Those of the columns that a partition has. One kept from an earlier release or other settings may lack some."""
    present = pq.read_schema(store.path(table, day)).names
    return [name for name in (column.removeprefix(KEPT) for column in columns) if name in present]


def in_shape(rows: pl.DataFrame, table: str, columns: list[str]) -> pl.DataFrame:
    """Exactly these columns, NULL where the rows lack one."""
    types = no_rows(table).schema
    stored = {column: column.removeprefix(KEPT) for column in columns}
    return rows.with_columns(
        pl.lit(None, types.get(name, pl.String)).alias(name) for name in stored.values() if name not in rows.columns
    ).select(pl.col(name).alias(column) for column, name in stored.items())


def no_rows(table: str) -> pl.DataFrame:
    return pl.DataFrame(TABLES[table].arrow_schema.empty_table())


def read_columns(store: Store, table: str, day: date | None, columns: list[str]) -> pl.DataFrame:
    return in_shape(store.read(table, day, stored_columns(store, table, day, columns)), table, columns)


def read_chunks(
    network: StoredNetwork, table: str, grid: DayGrid, columns: list[str], chunk_rows: int
) -> Iterator[pl.DataFrame]:
    """A day of a table of records: at least one chunk, and no vehicle split between two."""
    store, built = network.store, network.store.read_record(table, grid.day)
    batches: Iterator[pl.DataFrame] = iter(())
    if built and built.rows:
        # After a change of time zone, a day may have kept records that are no longer of that day.
        is_cut = "carried_with" in built.stats
        wanted = list(dict.fromkeys([*columns, "recorded_at"])) if is_cut else columns
        batches = store.batches(
            table, grid.day, chunk_rows, stored_columns(store, table, grid.day, wanted), network.id_type
        )
        if is_cut:
            is_today = pl.col("recorded_at").dt.epoch("us").is_between(grid.start_us, grid.end_us, "left")
            batches = (rows for batch in batches if len(rows := batch.filter(is_today)))
    chunks = whole_vehicles(network.with_rows(in_shape(batch, table, columns)) for batch in batches)
    yield next(chunks, network.with_rows(in_shape(no_rows(table), table, columns)))
    yield from chunks


def read_tail(store: Store, table: str, grid: DayGrid, seconds: float, columns: list[str]) -> pl.DataFrame:
    """The records of a day's last `seconds`."""
    rows = store.scan(table, grid.day).filter(is_in_lead(grid, seconds))
    rows = rows.select(stored_columns(store, table, grid.day, columns))
    return in_shape(rows.collect(engine="streaming"), table, columns)


def covered_cells(network: StoredNetwork, grid: DayGrid) -> pl.DataFrame:
    """Columns interval, segment and speed_kmh from interval_speeds."""
    columns = ["segment_id", "interval_start", "speed_kmh", "is_covered"]
    cells = network.with_rows(network.store.read("interval_speeds", grid.day, columns).filter("is_covered"))
    return cells.select("segment", "speed_kmh", interval=number_of("interval_start", grid))


def covered_speeds(network: StoredNetwork, grid: DayGrid) -> Array:
    """[interval, segment], NaN where not covered."""
    return speed_matrix(network, grid, covered_cells(network, grid))


def tracked_lags(network: StoredNetwork, grid: DayGrid, window: int) -> pl.DataFrame:
    """Columns pair, window, lag_intervals and n_vehicles from lag_tables."""
    columns = ["upstream_id", "segment_id", "window_start", "lag_intervals", "n_vehicles"]
    rows = network.with_pair_rows(network.store.read("lag_tables", grid.day, columns))
    return rows.select("pair", "lag_intervals", "n_vehicles", window=number_of("window_start", grid, window))


def pace_sums_of(network: StoredNetwork, day: date) -> pl.DataFrame:
    return network.with_rows(network.store.read("pace_sums", day))


def evidence_reader(network: StoredNetwork, grid: DayGrid) -> ReadEvidence:
    """A day of modest size is read only once, for all the steps of a run. A large one is left on disk."""
    built = network.store.read_record("probe_evidence", grid.day)
    if built and built.rows <= MOST_HELD_ROWS:
        written_ns = network.store.path("probe_evidence", grid.day).stat().st_ctime_ns
        return lambda: _held_evidence(network, grid, written_ns)
    return lambda: _evidence_parts(network, grid)


@lru_cache(maxsize=1)
def _held_evidence(network: StoredNetwork, grid: DayGrid, written_ns: int) -> list[pl.DataFrame]:
    return list(_evidence_parts(network, grid))


def _evidence_parts(network: StoredNetwork, grid: DayGrid) -> Iterator[pl.DataFrame]:
    batches = network.store.batches("probe_evidence", grid.day, PART_ROWS, None, network.id_type)
    parts = whole_runs((_numbered(network, grid, rows) for rows in batches), "segment")
    yield next(parts, no_evidence())
    yield from parts


def evidence_from(network: StoredNetwork, grid: DayGrid, first_interval: int) -> pl.DataFrame:
    is_late = pl.col("interval_start") >= instant_of(pl.lit(first_interval), grid)
    return _numbered(network, grid, network.store.scan("probe_evidence", grid.day).filter(is_late).collect())


def _numbered(network: Network, grid: DayGrid, rows: pl.DataFrame) -> pl.DataFrame:
    return network.with_rows(rows.with_columns(interval=number_of("interval_start", grid)).drop("interval_start"))
