"""pace_sums and model_layers: what `stc_plus` learns from a day."""

from datetime import date, timedelta
from functools import partial

from stc_pipeline.config.calendar import PLAIN
from stc_pipeline.engine.pipeline import Need, Pipeline, TableBuild
from stc_pipeline.engine.stored import evidence_reader, pace_sums_of
from stc_pipeline.stages.learn import EarlierDays, fit_layers, sum_paces
from stc_pipeline.store.schemas import (
    SEGMENT,
    Column,
    Table,
)
from stc_pipeline.tables.support.declaring import GRID, PAIRS, ROADS, table


@table(
    Table(
        "pace_sums",
        "measurement",
        "One row per segment and half hour with any driving: what later days learn the usual speeds from.",
        (
            SEGMENT,
            Column("clock_s", "INTEGER", "Start of the half hour on the local clock, in seconds after 00:00."),
            Column("free_time_s", "FLOAT", "Time driven outside jams. A long lone stop counts only in part."),
            Column("free_distance_m", "FLOAT", "Distance driven outside jams."),
            Column("jammed_distance_m", "FLOAT", "Distance driven in jams."),
            Column("pass_distance_m", "FLOAT", "Distance of all passes. Unlike the others, it is not weighted."),
        ),
    ),
    needs=(ROADS, PAIRS, Need("probe_evidence")),
    settings=("timezone",),
    revision="4",
)
def pace_sums(build: TableBuild) -> None:
    """Sums the day's driving by segment and half hour, for later days to add up."""
    evidence = evidence_reader(build.network, build.grid)()
    with build.writer("pace_sums") as out:
        out.write(build.network.with_ids(sum_paces(build.network, build.grid, evidence)))


def earlier_days(build: TableBuild) -> EarlierDays:
    return EarlierDays(build.days_read("pace_sums")[1:], partial(pace_sums_of, build.network), build.settings.calendar)


def calendar_sources(pipeline: Pipeline, day: date | None) -> dict[str, str]:
    """The holidays in this day's history. A holiday that is added later then rebuilds only the days that read it."""
    settings = pipeline.project.settings
    if day is None or settings.calendar == PLAIN:
        return {}
    days = [day - timedelta(back) for back in range(settings.completion.history_days + 1)]
    changed = [str(other) for other in days if settings.calendar.day_type(other) != PLAIN.day_type(other)]
    return {"holidays": " ".join(changed)} if changed else {}


@table(
    Table(
        "model_layers",
        "speeds",
        "One row per layer of `stc_plus` and lead time: its strength, as fitted on the day's held-out vehicles.",
        (
            Column("layer", "VARCHAR", "Its window and its group of roads, such as `clock_street`."),
            Column("position", "INTEGER", "Its place in the ladder, from 1 at the top."),
            Column("lead_s", "INTEGER", "How far ahead it forecasts; 0 for now; NULL for the whole day in hindsight."),
            Column("prior_s", "DOUBLE", "Seconds of driving at which the layer applies half of what it measures."),
            Column("memory_s", "DOUBLE", "Time over which evidence fades to 37%; NULL if it does not fade."),
            Column("weight", "DOUBLE", "Share of its effect that is applied. It is 1 except for the neighbours."),
            Column("gain", "DOUBLE", "Share of the held-out vehicles' deviance that it removed."),
            Column("error", "DOUBLE", "Their mean error after it, as a share of their time; NULL if not fitted."),
        ),
    ),
    # The next day's forecasts use this day's fit. With one day less here, they still rest on `history_days` in all.
    needs=lambda settings: (
        ROADS,
        PAIRS,
        Need("probe_evidence"),
        Need("pace_sums", max(settings.completion.history_days - 1, 0)),
    ),
    settings=GRID,
    sources=calendar_sources,
    revision="3",
)
def model_layers(build: TableBuild) -> None:
    """Fits the strength of each layer, by how well each fold of the day's fleet is predicted from the others."""
    evidence = evidence_reader(build.network, build.grid)
    with build.writer("model_layers") as out:
        out.write(fit_layers(build.network, build.grid, evidence, earlier_days(build)))
