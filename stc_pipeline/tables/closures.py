"""closed_segments and closures."""

import polars as pl

from stc_pipeline.answers.closures.joining import closure_rows, named_spells
from stc_pipeline.answers.closures.spells import EVIDENCE, closed_spells
from stc_pipeline.answers.closures.usual import learn_traffic
from stc_pipeline.core.clock import Span
from stc_pipeline.engine.pipeline import Need, TableBuild
from stc_pipeline.engine.stored import evidence_reader, no_rows
from stc_pipeline.store.schemas import SEGMENT, Column, Table
from stc_pipeline.tables.model import calendar_sources, earlier_days
from stc_pipeline.tables.state.days import is_partial
from stc_pipeline.tables.support.declaring import GRID, ROADS, table

NAMES = Need("segment_names")
ENDED = Column("ended_at", "TIMESTAMPTZ", "When it was last seen to be closed; NULL while that is going on.")
CLOSURE_COLUMNS = (
    Column("name", "VARCHAR", "The street that lost the most driving."),
    Column("heading", "VARCHAR", "Its direction, or `Both ways`."),
    Column("started_at", "TIMESTAMPTZ", "When passes began to be missing."),
    ENDED,
    Column("segment_ids", "VARCHAR[]", "Its segments, starting with the one that misses the most passes."),
    Column("length_m", "FLOAT", "Their length, with each direction counted."),
    Column("n_passes", "FLOAT", "Passes over that first segment while it was closed, on two days in a row at most."),
    Column("expected_passes", "FLOAT", "The passes that it would have had if it were open."),
)


@table(
    Table(
        "closed_segments",
        "answers",
        "One row per segment and spell in which it was closed. A spell that began the day before has a row there too.",
        (
            SEGMENT,
            Column("name", "VARCHAR", "The name of the closure that it is part of."),
            Column("started_at", "TIMESTAMPTZ", "When passes began to be missing, on this day or the one before."),
            ENDED,
            Column("n_passes", "FLOAT", "Its passes in that time."),
            Column("expected_passes", "FLOAT", "The passes that it would have had if it were open."),
        ),
    ),
    needs=lambda settings: (
        ROADS,
        NAMES,
        Need("probe_evidence", min(settings.completion.history_days, 1)),
        Need("pace_sums", settings.completion.history_days),
    ),
    settings=GRID,
    sources=calendar_sources,
)
def closed_segments(build: TableBuild) -> None:
    """Finds where the usual passes are missing. It looks at yesterday too, for a closure through midnight."""
    network, grid = build.network, build.grid
    grids = [grid.shifted(-1), grid] if build.has_yesterday("probe_evidence") else [grid]
    n_before = sum(other.n_intervals for other in grids[:-1])
    first_us, count = grid.start_us - n_before * grid.interval_us, n_before + grid.n_intervals
    evidence = pl.concat(
        rows.select(EVIDENCE).with_columns(pl.col("interval") + (n_before if other is grid else 0))
        for other in grids
        for rows in evidence_reader(network, other)()
    )
    usual = learn_traffic(network.roads, earlier_days(build).rows(grid.day))
    spells = closed_spells(
        network.roads, usual, evidence, Span(grid.day, grid.timezone, grid.interval_s, first_us, count)
    )
    midnight, next_midnight = (pl.lit(us).cast(pl.Datetime("us", "UTC")) for us in (grid.start_us, grid.end_us))
    has_end = pl.col("is_over") | (not is_partial(build.store, grid.day))
    spells = spells.with_columns(ended_at=pl.when(has_end).then(pl.min_horizontal("ended_at", next_midnight)))
    spells = spells.filter((pl.col("ended_at") > midnight).fill_null(True))
    with build.writer("closed_segments") as out:
        out.write(named_spells(network.roads.graph, build.store.read("segment_names"), spells))


@table(
    Table("closures", "answers", "One row per road and spell in which it was closed.", CLOSURE_COLUMNS, is_daily=False),
    needs=(ROADS, NAMES, Need("closed_segments")),
)
def closures(build: TableBuild) -> None:
    """Joins the closed segments that touch, also from one day to the next."""
    network, store = build.network, build.store
    days = (store.read("closed_segments", day) for day in build.days_read("closed_segments"))
    spells = pl.concat([no_rows("closed_segments"), *days])
    # A day that has not been built again may still have the segments of an earlier network.
    spells = network.with_rows(spells.filter(pl.col("segment_id").is_in(network.roads.ids.implode())))
    with build.writer("closures") as out:
        out.write(
            closure_rows(network.roads.graph, named_spells(network.roads.graph, store.read("segment_names"), spells))
        )
