"""pace_sums and model_layers: what `stc_plus` learns from a day."""

import numpy as np
import polars as pl

from stc_pipeline.engine.pipeline import Need
from stc_pipeline.stc.fleet.constants import SLOT_S
from stc_pipeline.stc.fleet.fit import fit, sample_of
from stc_pipeline.stc.fleet.history import day_sums
from stc_pipeline.stc.fleet.ladder import LADDER, TODAY
from stc_pipeline.tables.support.builder import GRID, PAIRS, ROADS, TableBuild, table
from stc_pipeline.tables.support.evidence import StoredEvidence, as_evidence, rows_by_segment, whole_fleet
from stc_pipeline.tables.support.plus_inputs import calendar_sources, stored_sums


@table(reads=(ROADS, PAIRS, Need("probe_evidence")), settings=("timezone",), revision="2")
def pace_sums(build: TableBuild) -> None:
    """Sums the day's driving by segment and half hour, for later days to add up."""
    network, grid = build.network, build.grid
    sums = day_sums(network.places, whole_fleet(StoredEvidence(network, grid).parts()), grid.clock_s(), grid.interval_s)
    # Finer digits would only fill the disk.
    rounded = (pl.col("free_time_s", "free_distance_m", "jammed_distance_m") * 16).round() / 16
    with build.writer("pace_sums") as out:
        out.write(network.with_ids(pl.DataFrame(sums._asdict())).with_columns(rounded, clock_s=pl.col("slot") * SLOT_S))


@table(
    # The next day's forecasts use this day's fit. With one day less here, they still rest on `history_days` in all.
    reads=lambda settings: (
        ROADS,
        PAIRS,
        Need("probe_evidence"),
        Need("pace_sums", max(settings.completion.history_days - 1, 0)),
    ),
    settings=GRID,
    sources=calendar_sources,
)
def model_layers(build: TableBuild) -> None:
    """Fits the strength of each layer, by how well each fold of the day's fleet is predicted from the others."""
    network, grid = build.network, build.grid
    is_in_sample = pl.col("segment").is_in(
        pl.Series(sample_of(network.places, rows_by_segment(network, grid))).implode()
    )
    rows = pl.concat(part.filter(is_in_sample) for part in StoredEvidence(network, grid).parts())
    are_alike = build.settings.calendar.are_alike
    days = ((stored_sums(network, day), are_alike(day, grid.day)) for day in build.days_read("pace_sums")[1:])
    fitted = fit(network.places, days, as_evidence(rows), as_evidence(rows, True), grid.clock_s(), grid.interval_s)
    layers = [
        {"lead_s": lead_s, "position": position, "layer": layer.name, **fitted[lead_s][layer.name]._asdict()}
        for lead_s in sorted(fitted, key=lambda lead_s: -1 if lead_s is None else lead_s)
        for position, layer in enumerate(LADDER, 1)
        if lead_s is None or layer.window == TODAY
    ]
    with build.writer("model_layers") as out:
        unknown = pl.col("memory_s", "error").replace([np.inf, np.nan], None)
        out.write(pl.DataFrame(layers, infer_schema_length=None).cast({"memory_s": pl.Float64}).with_columns(unknown))
