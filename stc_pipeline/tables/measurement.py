"""The steps from accepted records to what they measure."""

import numpy as np
import polars as pl

from stc_pipeline.core.compiled import Array
from stc_pipeline.measure import evidence, lags, speeds
from stc_pipeline.measure.correlations import correlation_windows
from stc_pipeline.tables.builder import Job
from stc_pipeline.tables.matching import TRACKING_LEAD_S, _phase
from stc_pipeline.tables.network_file import check_cells
from stc_pipeline.tables.stored import covered_speeds, instant_of, tracked_lags


def build_interval_speeds(job: Job) -> None:
    n_segments = len(job.network.roads)
    check_cells(job.settings, n_segments, job.work.project.network_path)
    chunks = job.chunks("matched_points", speeds.COLUMNS)
    cells = speeds.interval_speeds(chunks, job.grid, job.settings.completion.min_records, job.threads)
    with job.writer("interval_speeds") as out:
        out.write(job.network.with_ids(cells).with_columns(interval_start=instant_of(pl.col("interval"), job.grid)))
        out.stats["covered_share"] = cells["is_covered"].sum() / (n_segments * job.grid.n_intervals)


def build_probe_evidence(job: Job) -> None:
    chunks = _phase(job, 0, 50).chunks("matched_points", evidence.POINT_COLUMNS)
    points = (evidence.between_junctions(chunk, job.network.roads.graph.length_m) for chunk in chunks)
    sums = evidence.probe_evidence(points, _phase(job, 50, 100).chunks("traversals"), job.grid, job.threads)
    with job.writer("probe_evidence") as out:
        for part in sums.iter_slices(1_000_000):
            out.write(job.network.with_ids(part).with_columns(interval_start=instant_of(pl.col("interval"), job.grid)))


def build_lag_tables(job: Job) -> None:
    network, window = job.network, job.settings.completion.window
    chunks = job.chunks("matched_points", lags.COLUMNS, lead_s=TRACKING_LEAD_S)
    tracked = lags.track_lags(chunks, network.roads.graph, network.pairs, job.grid, window, job.threads)
    with job.writer("lag_tables") as out:
        for part in tracked.iter_slices(1_000_000):
            out.write(_as_window_rows(job, part))


def _as_window_rows(job: Job, rows: pl.DataFrame) -> pl.DataFrame:
    start = instant_of(pl.col("window"), job.grid, job.settings.completion.window)
    return job.network.with_pair_ids(rows).with_columns(window_start=start)


def lags_of_day(job: Job) -> Array:
    """[window + 1, pair], as `lags_by_window` gives them, starting from how the day before ended."""
    network, window = job.network, job.settings.completion.window
    recent = lags.free_flow_lags(network.roads.graph, network.pairs, job.grid.interval_s)
    if job.has_yesterday("lag_tables"):
        last = tracked_lags(network, job.grid.shifted(-1), window).unique("pair", keep="last")
        recent[last["pair"].to_numpy()] = np.minimum(last["lag_intervals"].to_numpy(), lags.MAX_LAG)
    return lags.lags_by_window(tracked_lags(network, job.grid, window), recent, -(-job.grid.n_intervals // window))


def speeds_with_lead(job: Job, lead: int) -> tuple[Array, int]:
    """The day's covered speeds after up to `lead` intervals of the day before, and the row where the day starts."""
    today = covered_speeds(job.network, job.grid)
    if not (lead and job.has_yesterday("interval_speeds")):
        return today, 0
    before = covered_speeds(job.network, job.grid.shifted(-1))[-lead:]
    return np.concatenate([before, today]), len(before)


def build_correlation_windows(job: Job) -> None:
    by_window, window = lags_of_day(job)[1:], job.settings.completion.window
    observed, first = speeds_with_lead(job, int(by_window.max(initial=0)))
    windows = correlation_windows(observed, first, job.network.pairs, by_window, window, job.threads)
    with job.writer("correlation_windows") as out:
        for done, rows in enumerate(windows, 1):
            out.write(_as_window_rows(job, rows))
            job.report(done, len(by_window))
