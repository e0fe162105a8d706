"""completed_speeds, predicted_speeds and pair_correlations."""

from collections.abc import Iterator
from itertools import chain

from stc_pipeline.config.settings import Settings
from stc_pipeline.engine.pipeline import Need, TableBuild
from stc_pipeline.engine.stored import covered_cells, covered_speeds, evidence_from, evidence_reader, pace_sums_of
from stc_pipeline.stages import published
from stc_pipeline.stages.blocks import Block
from stc_pipeline.stages.estimate import FleetDay, completed_blocks, correlate_pairs, first_replayed, predicted_blocks
from stc_pipeline.stc.published.sweep import Problem
from stc_pipeline.store.schemas import (
    INTERVAL,
    SEGMENT,
    UPSTREAM,
    Column,
    Table,
)
from stc_pipeline.tables.measurement import lags_of_day
from stc_pipeline.tables.model import calendar_sources, earlier_days
from stc_pipeline.tables.support.declaring import GRID, PAIRS, ROADS, table
from stc_pipeline.tables.support.grid_files import write_grids
from stc_pipeline.tables.support.network_file import check_cells
from stc_pipeline.tables.support.speed_checks import SPEEDS


def plus_needs(history_days: int) -> tuple[Need, ...]:
    yesterday = min(history_days, 1)
    earlier = Need("pace_sums", history_days), Need("probe_evidence", yesterday), Need("model_layers", yesterday)
    return Need("interval_speeds"), *earlier


def _reads(settings: Settings) -> tuple[Need, ...]:
    days = settings.completion.history_days
    if settings.method == "stc":
        return ROADS, PAIRS, Need("interval_speeds", days), Need("lag_tables", min(days, 1))
    return ROADS, PAIRS, *plus_needs(days)


def _settings(settings: Settings) -> tuple[str, ...]:
    own = ("window", "min_neighbours") if settings.method == "stc" else ("look_ahead",)
    return *GRID, "method", *(f"completion.{name}" for name in own)


def published_problem(build: TableBuild) -> tuple[Problem, int]:
    network, grid = build.network, build.grid
    grids = map(build.pipeline.project.grid, build.days_read("interval_speeds")[1:])
    history = ((earlier, covered_speeds(network, earlier)) for earlier in grids)
    speeds = covered_speeds(network, grid)
    return published.published_problem(network, build.settings, grid, speeds, lags_of_day(build), history)


def plus_problem(build: TableBuild) -> FleetDay:
    network, grid, before = build.network, build.grid, build.grid.shifted(-1)
    has_evidence = build.has_yesterday("probe_evidence") and build.has_yesterday("pace_sums")
    return FleetDay(
        network,
        grid,
        evidence_reader(network, grid),
        pace_sums_of(network, grid.day),
        build.store.read("model_layers", grid.day),
        earlier_days(build),
        evidence_from(network, before, first_replayed(before)) if has_evidence else None,
        build.store.read("model_layers", before.day) if build.has_yesterday("model_layers") else None,
    )


def _completed(build: TableBuild, day: FleetDay) -> Iterator[Block]:
    estimates = day.completing(build.settings.completion.look_ahead)
    with build.writer("pair_correlations") as out:
        out.write(build.network.with_ids(correlate_pairs(day, estimates)))
    with build.store.scratch() as scratch:
        yield from completed_blocks(day, estimates, covered_cells(build.network, build.grid), scratch, build.threads)


def _predicted(build: TableBuild, day: FleetDay) -> Iterator[Block]:
    with build.store.scratch() as scratch:
        yield from predicted_blocks(day, scratch, build.threads)


@table(
    Table(
        "completed_speeds",
        "speeds",
        "One row per segment and interval, without gaps.",
        (
            SEGMENT,
            INTERVAL,
            Column("speed_kmh", "FLOAT", "Estimated mean speed of traffic."),
            Column("speed_low_kmh", "FLOAT", "Lower end of an 80% band; NULL under the published method."),
            Column("speed_high_kmh", "FLOAT", "Upper end of that band."),
            Column(
                "source",
                "VARCHAR",
                "The best evidence behind it: `measured` (a covered cell), `traversed` (a vehicle passed), "
                "`correlated` (recent speeds here or on linked segments), `history` (this segment at other times) "
                "or `default` (similar roads, or the limit).",
            ),
            Column("jam_probability", "FLOAT", "Chance that the road was jammed; NULL under the published method."),
        ),
    ),
    Table(
        "predicted_speeds",
        "speeds",
        "One row per segment and interval: the forecast made when the interval before it ended.",
        (
            SEGMENT,
            Column("interval_start", "TIMESTAMPTZ", "Start of the interval predicted."),
            Column("speed_kmh", "FLOAT", "Forecast mean speed."),
        ),
    ),
    Table(
        "pair_correlations",
        "speeds",
        "One row per near upstream pair that the day's passes correlate; empty under the published method.",
        (
            UPSTREAM,
            SEGMENT,
            Column("lag_intervals", "INTEGER", "Intervals by which upstream leads; negative if a queue grows back."),
            Column("correlation", "FLOAT", "Correlation of different vehicles' delays on the two, at that lag."),
            Column("n_intervals", "INTEGER", "Intervals with a pass on both."),
        ),
    ),
    needs=_reads,
    settings=_settings,
    sources=calendar_sources,
    revision="6",
    checks=SPEEDS,
)
def completed_speeds(build: TableBuild) -> None:
    """Fills every cell of the day, and forecasts each from the intervals before it."""
    check_cells(build.settings, len(build.network.roads), build.pipeline.project.network_path)
    if build.settings.method == "stc":
        with build.writer("pair_correlations"):
            blocks = published.published_blocks(build.network, build.grid, *published_problem(build), build.threads)
            write_grids(build, blocks)
    else:
        # One table after the other, so that only one summary of the evidence is in memory.
        day = plus_problem(build)
        write_grids(build, chain(_completed(build, day), _predicted(build, day)))
