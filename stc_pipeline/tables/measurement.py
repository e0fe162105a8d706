"""interval_speeds, probe_evidence, lag_tables and correlation_windows: what the matched records measure."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array
from stc_pipeline.engine.pipeline import Need
from stc_pipeline.measure import correlations, evidence, lags, speeds
from stc_pipeline.measure.selection import only_traffic, other_factors, without_dwell
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables.matching import TRACKING_LEAD_S, in_phase
from stc_pipeline.tables.support.builder import GRID, PAIRS, ROADS, TableBuild, table
from stc_pipeline.tables.support.checks import share_check
from stc_pipeline.tables.support.network_file import check_cells
from stc_pipeline.tables.support.stored import covered_speeds, instant_of, tracked_lags

# A fleet's fast cells are about at the limit. At this multiple of it, in enough cells, the limits are likely in mph.
MPH_LIKE, FEWEST_CELLS = 1.28, 20
# The evidence of more passes than this is summed a range of segments at a time.
PASSES_AT_ONCE = 1_500_000
VEHICLE_DAYS = Need("vehicle_days")
WINDOWS = (*GRID, "completion.window")
COVERAGE = share_check(
    "interval_speeds", "coverage", "Enough cells are covered.", "covered_share", "A longer interval_s covers more cells"
)


def traffic_points(build: TableBuild, columns: list[str], lead_s: float = 0) -> Iterator[pl.DataFrame]:
    where = build.settings.measure.where
    chunks = build.chunks("matched_points", [*columns, *build.kept * bool(where)], lead_s)
    judged = build.store.read("vehicle_days", build.grid.day, ["vehicle_id", "is_set_aside"])
    set_aside = judged.filter("is_set_aside")["vehicle_id"].to_list()
    return (only_traffic(chunk, where, set_aside) for chunk in chunks)


def running_points(build: TableBuild, columns: list[str], *, from_steps: bool) -> Iterator[pl.DataFrame]:
    chunks = traffic_points(build, columns)
    if not build.settings.traces.gtfs:
        return chunks
    calls = build.store.read("stop_calls", build.grid.day)
    return (without_dwell(chunk, calls, from_steps=from_steps) for chunk in chunks)


@table(
    reads=(ROADS, Need("matched_points"), VEHICLE_DAYS, Need("stop_calls")),
    settings=(*GRID, "completion.min_records", "measure.where"),
    checks=(COVERAGE,),
)
def interval_speeds(build: TableBuild) -> None:
    """The paper's measured speeds: the mean over each cell's records."""
    n_segments = len(build.network.roads)
    check_cells(build.settings, n_segments, build.pipeline.project.network_path)
    chunks = running_points(build, speeds.COLUMNS, from_steps=True)
    cells = speeds.interval_speeds(chunks, build.grid, build.settings.completion.min_records, build.threads)
    with build.writer("interval_speeds") as out:
        out.write(build.network.with_ids(cells).with_columns(interval_start=instant_of(pl.col("interval"), build.grid)))
        out.stats["covered_share"] = cells["is_covered"].sum() / (n_segments * build.grid.n_intervals)
    _check_unit_of_limits(build, cells)
    matched = build.store.read_record("matched_points", build.grid.day)
    if build.settings.measure.where and cells.is_empty() and matched and matched.rows:
        build.warnings.append(f"{build.grid.day}: no matched record meets measure.where, so nothing is measured.")


def _check_unit_of_limits(build: TableBuild, cells: pl.DataFrame) -> None:
    roads = build.store.read_record("road_segments")
    if roads and roads.stats.get("is_unit_assumed") and len(cells) >= FEWEST_CELLS:
        fast = np.quantile(
            cells["speed_kmh"].to_numpy() / build.network.roads.limit_kmh[cells["segment"].to_numpy()], 0.85
        )
        if fast > MPH_LIKE:
            build.warnings.append(
                f"{build.grid.day}: the network's limits were taken as km/h, but the fleet often drives at {fast:.1f} "
                'times them, as if they were mph. If so, set network.speed_unit = "mph"; if not, "kmh".'
            )


@table(
    reads=(ROADS, Need("matched_points"), Need("traversals"), VEHICLE_DAYS, Need("stop_calls")),
    settings=GRID,
    revision="3",
)
def probe_evidence(build: TableBuild) -> None:
    """Sums the passes and reported speeds of each cell, for `stc_plus`."""
    chunks = running_points(in_phase(build, 0, 50), evidence.POINT_COLUMNS, from_steps=False)
    points = (evidence.between_junctions(chunk, build.network.roads.graph.length_m) for chunk in chunks)
    passes = partial(in_phase(build, 50, 100).chunks, "traversals", TABLES["traversals"].arrow_schema.names)
    factors = other_factors(passes(), len(build.network.roads)) if build.settings.measure.where else None
    n_passes = getattr(build.store.read_record("traversals", build.grid.day), "rows", 0)
    cuts = np.linspace(0, len(build.network.roads), n_passes // PASSES_AT_ONCE + 2).astype(int)[1:-1].tolist()
    with build.store.scratch() as one, build.store.scratch() as other, build.writer("probe_evidence") as out:
        for part in evidence.evidence_by_range(
            points, passes(), build.grid, build.threads, factors, cuts, (one, other)
        ):
            out.write(
                build.network.with_ids(part).with_columns(interval_start=instant_of(pl.col("interval"), build.grid))
            )


@table(reads=(ROADS, PAIRS, Need("matched_points", days_before=1), VEHICLE_DAYS), settings=(*WINDOWS, "measure.where"))
def lag_tables(build: TableBuild) -> None:
    """Tracks vehicles from each upstream segment, for the lags of `stc`."""
    network, window = build.network, build.settings.completion.window
    chunks = traffic_points(build, lags.COLUMNS, TRACKING_LEAD_S)
    tracked = lags.track_lags(chunks, network.roads.graph, network.pairs, build.grid, window, build.threads)
    with build.writer("lag_tables") as out:
        for part in tracked.iter_slices(1_000_000):
            out.write(_as_window_rows(build, part))


def _as_window_rows(build: TableBuild, rows: pl.DataFrame) -> pl.DataFrame:
    start = instant_of(pl.col("window"), build.grid, build.settings.completion.window)
    return build.network.with_pair_ids(rows).with_columns(window_start=start)


def lags_of_day(build: TableBuild) -> Array:
    """[window + 1, pair], as `lags_by_window` gives them, starting from how the day before ended."""
    network, window = build.network, build.settings.completion.window
    recent = lags.free_flow_lags(network.roads.graph, network.pairs, build.grid.interval_s)
    if build.has_yesterday("lag_tables"):
        last = tracked_lags(network, build.grid.shifted(-1), window).unique("pair", keep="last")
        recent[last["pair"].to_numpy()] = np.minimum(last["lag_intervals"].to_numpy(), lags.MAX_LAG)
    return lags.lags_by_window(tracked_lags(network, build.grid, window), recent, -(-build.grid.n_intervals // window))


def speeds_with_lead(build: TableBuild, lead: int) -> tuple[Array, int]:
    """The day's covered speeds after up to `lead` intervals of the day before, and the row where the day starts."""
    today = covered_speeds(build.network, build.grid)
    if not (lead and build.has_yesterday("interval_speeds")):
        return today, 0
    before = covered_speeds(build.network, build.grid.shifted(-1))[-lead:]
    return np.concatenate([before, today]), len(before)


@table(
    reads=(ROADS, PAIRS, Need("interval_speeds", days_before=1), Need("lag_tables", days_before=1)), settings=WINDOWS
)
def correlation_windows(build: TableBuild) -> None:
    """Correlates the covered speeds of each upstream pair at its lag."""
    by_window, window = lags_of_day(build)[1:], build.settings.completion.window
    observed, first = speeds_with_lead(build, int(by_window.max(initial=0)))
    windows = correlations.correlation_windows(observed, first, build.network.pairs, by_window, window, build.threads)
    with build.writer("correlation_windows") as out:
        for done, rows in enumerate(windows, 1):
            out.write(_as_window_rows(build, rows))
            build.report(done, len(by_window))
