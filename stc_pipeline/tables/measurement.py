"""interval_speeds, probe_evidence, lag_tables and correlation_windows: what the matched records measure."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array
from stc_pipeline.engine.pipeline import Need, TableBuild
from stc_pipeline.engine.stored import covered_speeds, tracked_lags
from stc_pipeline.measure import correlations, evidence, lags, speeds
from stc_pipeline.measure.selection import fleet_numbers
from stc_pipeline.stages.match import TRACKING_LEAD_S
from stc_pipeline.stages.measure import MatchedDay, fit_group_ratios, measure_evidence, measure_lags, measure_speeds
from stc_pipeline.stages.network import instant_of
from stc_pipeline.stages.published import lag_matrix
from stc_pipeline.store.schemas import INTERVAL, LAG, SEGMENT, TABLES, UPSTREAM, WINDOW, Column, Table
from stc_pipeline.tables.support.checks import share_check
from stc_pipeline.tables.support.declaring import GRID, PAIRS, ROADS, table
from stc_pipeline.tables.support.network_file import check_cells

# A fleet's fast cells are about at the limit. At this multiple of it, in enough cells, the limits are likely in mph.
MPH_LIKE, FEWEST_CELLS = 1.28, 20
PASS_COLUMNS = ["vehicle_id", "segment_id", "entered_at", "left_at", "distance_m", "dwell_s", "is_traffic"]
VEHICLE_DAYS = Need("vehicle_days")
WINDOWS = (*GRID, "completion.window")
COVERAGE = share_check(
    "interval_speeds", "coverage", "Enough cells are covered.", "covered_share", "A longer interval_s covers more cells"
)


def _matched_day(build: TableBuild, with_ratios: bool) -> MatchedDay:
    passes = build.chunks("traversals", PASS_COLUMNS)
    ratios = fit_group_ratios(build.network, build.settings, passes) if with_ratios else None
    vehicles = build.store.read("vehicle_days", build.day, ["vehicle_id", "is_set_aside"])
    calls = build.store.read("stop_calls", build.day)
    return MatchedDay(build.network, build.settings, build.grid, vehicles, calls, ratios)


def _points(build: TableBuild, columns: list[str], lead_s: float = 0) -> Iterator[pl.DataFrame]:
    return build.chunks("matched_points", [*columns, *build.kept] if build.settings.has_conditions else columns, lead_s)


@table(
    Table(
        "interval_speeds",
        "measurement",
        "One row per segment and interval with any evidence.",
        (
            SEGMENT,
            INTERVAL,
            Column("speed_kmh", "DOUBLE", "Mean of the records' instant and between-record speeds."),
            Column("n_records", "INTEGER", "Records that gave a speed."),
            Column("n_vehicles", "INTEGER", "Vehicles those records came from."),
            Column("is_covered", "BOOLEAN", "Whether `n_records` reaches N_thr."),
        ),
    ),
    needs=(ROADS, Need("matched_points"), VEHICLE_DAYS, Need("stop_calls")),
    settings=(*GRID, "completion.min_records", "measure.where"),
    checks=(COVERAGE,),
)
def interval_speeds(build: TableBuild) -> None:
    """The paper's measured speeds: the mean over each cell's records."""
    n_segments = len(build.network.roads)
    check_cells(build.settings, n_segments, build.pipeline.project.network_path)
    cells = measure_speeds(_matched_day(build, with_ratios=bool(build.settings.fleets)), _points(build, speeds.COLUMNS))
    with build.writer("interval_speeds") as out:
        out.write(build.network.with_ids(cells).with_columns(interval_start=instant_of(pl.col("interval"), build.grid)))
        out.stats["covered_share"] = cells["is_covered"].sum() / (n_segments * build.grid.n_intervals)
    _check_unit_of_limits(build, cells)
    if build.settings.has_conditions and cells.is_empty() and build.n_rows("matched_points"):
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
    Table(
        "probe_evidence",
        "measurement",
        "One row per segment, interval, fleet fold and delay: the sums that `stc_plus` learns from.",
        (
            SEGMENT,
            INTERVAL,
            Column("fold", "INTEGER", "One of five parts of the fleet, by a hash of the vehicle's id."),
            Column("delay_intervals", "INTEGER", "Intervals until the record that revealed this evidence."),
            Column("n_reports", "FLOAT", "Vehicles that reported a speed here."),
            Column("report_time_s", "FLOAT", "Time that those reports stand for. Only timed reports count."),
            Column("report_distance_m", "FLOAT", "Reported speeds times that time."),
            Column("n_passes", "FLOAT", "Passes, each counted by its share of time in the interval."),
            Column("pass_time_s", "FLOAT", "Time they spent on the segment."),
            Column("pass_distance_m", "FLOAT", "Distance they drove on it."),
            Column("pass_weight", "FLOAT", "Like `n_passes`, but a vehicle that seldom reports counts less."),
            Column("live_time_s", "FLOAT", "Like `pass_time_s`, from `traversals.live_time_s`."),
            Column("n_vehicles", "FLOAT", "Different vehicles that made those passes, if they meet `measure.where`."),
        ),
    ),
    needs=(ROADS, Need("matched_points"), Need("traversals"), VEHICLE_DAYS, Need("stop_calls")),
    settings=GRID,
    revision="3",
)
def probe_evidence(build: TableBuild) -> None:
    """Sums the passes and reported speeds of each cell, for `stc_plus`."""
    points = _points(build.in_phase(0, 50), evidence.POINT_COLUMNS)
    passes = build.in_phase(50, 100).chunks("traversals", TABLES["traversals"].arrow_schema.names)
    day = _matched_day(build, with_ratios=True)
    for number, fleet in enumerate(build.settings.all_fleets):
        has_driven = (fleet_numbers(day.vehicles["vehicle_id"], build.settings.all_fleets) == number).any()
        if has_driven and day.ratios is not None and np.isnan(day.ratios[2 * number]).all():
            build.warnings.append(
                f"{build.day}: {fleet.name} shared no road with the first fleet, so its own speeds are used."
            )
    start = instant_of(pl.col("interval"), build.grid)
    with build.store.scratch() as scratch, build.writer("probe_evidence") as out:
        for part in measure_evidence(day, points, passes, build.n_rows("traversals"), scratch):
            out.write(build.network.with_ids(part).with_columns(interval_start=start))


@table(
    Table(
        "lag_tables",
        "measurement",
        "One row per upstream pair and window with tracked vehicles.",
        (
            UPSTREAM,
            SEGMENT,
            WINDOW,
            LAG,
            Column("travel_time_s", "DOUBLE", "Mean time from centre to centre."),
            Column("n_vehicles", "INTEGER", "Vehicles tracked."),
        ),
    ),
    needs=(ROADS, PAIRS, Need("matched_points", days_before=1), VEHICLE_DAYS),
    settings=(*WINDOWS, "measure.where"),
)
def lag_tables(build: TableBuild) -> None:
    """Tracks vehicles from each upstream segment, for the lags of `stc`."""
    tracked = measure_lags(_matched_day(build, with_ratios=False), _points(build, lags.COLUMNS, TRACKING_LEAD_S))
    with build.writer("lag_tables") as out:
        for part in tracked.iter_slices(1_000_000):
            out.write(_as_window_rows(build, part))


def _as_window_rows(build: TableBuild, rows: pl.DataFrame) -> pl.DataFrame:
    start = instant_of(pl.col("window"), build.grid, build.settings.completion.window)
    return build.network.with_pair_ids(rows).with_columns(window_start=start)


def lags_of_day(build: TableBuild) -> Array:
    network, grid, window = build.network, build.grid, build.settings.completion.window
    before = tracked_lags(network, grid.shifted(-1), window) if build.has_yesterday("lag_tables") else None
    return lag_matrix(network, grid, window, tracked_lags(network, grid, window), before)


def speeds_with_lead(build: TableBuild, lead: int) -> tuple[Array, int]:
    """The day's covered speeds after up to `lead` intervals of the day before, and the row where the day starts."""
    today = covered_speeds(build.network, build.grid)
    if not (lead and build.has_yesterday("interval_speeds")):
        return today, 0
    before = covered_speeds(build.network, build.grid.shifted(-1))[-lead:]
    return np.concatenate([before, today]), len(before)


@table(
    Table(
        "correlation_windows",
        "measurement",
        "One row per upstream pair and window with enough observed speeds.",
        (
            UPSTREAM,
            SEGMENT,
            WINDOW,
            LAG,
            Column("correlation", "DOUBLE", "Pearson correlation of the two segments' speeds at that lag."),
            Column("n_intervals", "INTEGER", "Intervals in which both were covered."),
        ),
    ),
    needs=(ROADS, PAIRS, Need("interval_speeds", days_before=1), Need("lag_tables", days_before=1)),
    settings=WINDOWS,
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
