"""Before and after: corridors' and streets' travel times from the passes that were observed."""

from collections.abc import Iterator
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import scipy

from stc_pipeline.answers.changes import Changes, Seen, Study
from stc_pipeline.answers.closures.stored import closed_during
from stc_pipeline.answers.corridors import corridor_rows
from stc_pipeline.answers.journeys import stored_segments
from stc_pipeline.answers.places import RoadFinder
from stc_pipeline.answers.selection import Days, hours_a_day, named_period, parse_days
from stc_pipeline.answers.streets import street_metres
from stc_pipeline.config.calendar import WEEKEND
from stc_pipeline.core.clock import US, DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.periods import Period, parse_hours
from stc_pipeline.network.graph import build_roads
from stc_pipeline.network.spelling import one_spelling
from stc_pipeline.project import Project, open_project
from stc_pipeline.retention import require_on_map

MODEL = "stg_travel_times"
COLUMNS = ["segment_id", "quarter_start", "travel_time_s", "distance_m", "n_vehicles"]
QUARTER_S = 900
# A corridor is compared if this share of it takes part, and a street if this much of it does.
LEAST_SHARE, LEAST_STREET_M = 0.6, 100.0
# And if its segments have this many passes on each side, on average.
FEWEST_PASSES = 8
TOO_LITTLE = "too little evidence"


def compare(
    project_dir: str | Path | None, before: Days, after: Days, hours: str | None = None, corridor: str | None = None
) -> pl.DataFrame:
    """A row for each corridor and each named street, or for the one `corridor`.

    Days may be given as text, and `hours` may be the name of a period.
    """
    project = open_project(Path(project_dir) if project_dir else None)
    segments, spans = stored_segments(project), parse_hours(named_period(project, hours, None).hours)
    sides = built_days(project, before, after, hours)
    first, second = (partial(observed, project, segments, side, spans) for side in sides)
    study = Study((first, second), segments["length_m"].to_numpy(), hours_a_day(spans))
    parts = [corridor_legs(project, segments, corridor)]
    if corridor is None:
        parts.append(street_legs(segments, study.takes_part))
    legs, grids = pl.concat(parts, how="vertical_relaxed"), [project.grid(day) for side in sides for day in side]
    closed = closed_during(project.store, grids, spans, segments["segment_id"]).select("segment", closure="name")
    names = pl.col("closure").unique().sort().str.join("; ")
    closed = (
        legs.join(closed.cast({"segment": legs.schema["segment"]}), on="segment").group_by("name", "kind").agg(names)
    )
    return compared(study, legs).join(closed, on=["name", "kind"], how="left", maintain_order="left")


def built_days(project: Project, before: Days, after: Days, hours: str | None = None) -> list[list[date]]:
    """Those of each side that are built, and of a type of day that the other side has too."""
    asked = [set(parse_days(days) if isinstance(days, str) else days) for days in (before, after)]
    if both := asked[0] & asked[1]:
        raise StcError(f"{min(both)} is both before and after. Give each day to one side.")
    calendar, period = project.settings.calendar, named_period(project, hours, None)
    built = {day for day in project.store.days(MODEL) if period.has_day(day, calendar)}
    sides = [sorted(days & built) for days in asked]
    for name, days in zip(("before", "after"), sides, strict=True):
        if not days:
            also = " and is in that period" if period.weekdays else ""
            raise StcError(f"none of the days {name} has been built{also}. `stc status` lists the days.")
    if not (shared := set(map(calendar.day_type, sides[0])) & set(map(calendar.day_type, sides[1]))):
        raise StcError("one side has only weekdays and the other only weekend days or holidays. Choose like days.")
    return [[day for day in days if calendar.day_type(day) in shared] for days in sides]


def observed(project: Project, segments: pl.DataFrame, days: list[date], spans: list[Period]) -> Iterator[Seen]:
    ids = pl.Enum(segments["segment_id"])
    for day in days:
        require_on_map(project.store, MODEL, day)
        try:
            rows = project.store.read(MODEL, day, COLUMNS)
        except pl.exceptions.ColumnNotFoundError:
            cause = f"{MODEL} of {day} lacks one of the columns {', '.join(COLUMNS)}"
            raise StcError(f"{cause}. Run `stc run`; if the model is your own, add them.") from None
        rows = rows.with_columns(segment=pl.col("segment_id").cast(ids, strict=False).to_physical().cast(pl.Int64))
        if rows["segment"].has_nulls():
            raise StcError(f"{day} was built with another network. Run `stc run` first.")
        quarters = DayGrid(day, project.settings.timezone, QUARTER_S)
        number = (rows["quarter_start"].dt.epoch("us").to_numpy() - quarters.start_us) // (QUARTER_S * US)
        rows = rows.with_columns(clock_s=quarters.clock_s()[number.clip(0, quarters.n_intervals - 1)]).filter(
            pl.any_horizontal(pl.col("clock_s").is_between(start - QUARTER_S, end, "none") for start, end in spans),
            pl.col("n_vehicles") >= project.settings.publish.min_vehicles,
        )
        segment, clock_s, metres = (rows[name].to_numpy() for name in ("segment", "clock_s", "distance_m"))
        time_s = rows["travel_time_s"].to_numpy() * metres / segments["length_m"].to_numpy()[segment]
        is_weekend = project.settings.calendar.day_type(day) == WEEKEND
        yield Seen(segment, clock_s // 3600 + 24 * is_weekend, clock_s // 1800, time_s, metres)


def corridor_legs(project: Project, segments: pl.DataFrame, only: str | None) -> pl.DataFrame:
    corridors = project.settings.corridors
    if only is not None and only not in corridors:
        fix = f"It has {', '.join(corridors)}" if corridors else "Name one under [corridors], then `stc run`"
        raise StcError(f"stc.toml has no corridor {only!r}. {fix}.")
    points = {name: points for name, points in corridors.items() if only in (None, name)}
    if not points:
        return pl.DataFrame(schema={"name": pl.String, "kind": pl.String, "segment": pl.Int64, "length_m": pl.Float64})
    # Traced afresh, so that a corridor can be studied as soon as it is named.
    rows = corridor_rows(RoadFinder(build_roads(segments)), segments["name"], points)
    return rows.select(name="corridor", kind=pl.lit("corridor"), segment="segment", length_m="length_m")


def street_legs(segments: pl.DataFrame, takes_part: Array) -> pl.DataFrame:
    """Forecourts and car parks that bear a street's name are no part of it."""
    roads = build_roads(segments)
    rows = segments.select("road_class", name=one_spelling(segments["name"], roads)).with_row_index("segment")
    rows = rows.filter(pl.col("name").is_not_null(), pl.col("road_class").ne_missing("service"))
    named = rows["segment"].to_numpy()
    metres = street_metres(roads, named, rows["name"].rank("dense").to_numpy(), takes_part[named])
    return rows.select("name", kind=pl.lit("street"), segment="segment", length_m=metres).filter(pl.col("length_m") > 0)


def compared(study: Study, legs: pl.DataFrame) -> pl.DataFrame:
    """`legs` has columns name, kind, segment and length_m. Corridors come first, then the surest changes."""
    legs = legs.with_columns(way=pl.struct("kind", "name").rank("dense").cast(pl.Int64) - 1)
    rows = legs.group_by("way").agg(pl.col("name", "kind").first(), pl.col("length_m").sum()).sort("way")
    cells = legs["way"].to_numpy(), legs["segment"].to_numpy()
    ways = scipy.sparse.csr_array((legs["length_m"].to_numpy(), cells), (len(rows), len(study.length_m)))
    rows = rows.with_columns(compared_m=ways @ study.takes_part, observed_m=ways @ study.observed_share)
    rows = _with_changes(rows, study.changes(ways))
    sureness = pl.col("change_s").abs() / (pl.col("change_high_s") - pl.col("change_low_s"))
    return rows.sort("kind", -sureness.fill_nan(0), "name", nulls_last=True)


def _with_changes(rows: pl.DataFrame, found: Changes) -> pl.DataFrame:
    is_corridor, length_m, compared_m = pl.col("kind") == "corridor", pl.col("length_m"), pl.col("compared_m")
    is_enough = (
        pl.when(is_corridor).then(compared_m >= LEAST_SHARE * length_m).otherwise(compared_m.round() >= LEAST_STREET_M)
    )
    passes = np.nan_to_num(found.passes).round().astype(int)
    is_enough &= pl.Series(passes.min(axis=0) >= FEWEST_PASSES)
    # A corridor's times are scaled up to its whole length. A street's are for the part that was observed.
    scale = pl.when(is_enough).then(pl.when(is_corridor).then(length_m / compared_m).otherwise(1))
    before, after, margin = (scale * pl.Series(values) for values in (*found.times_s, found.margin_s))
    low, high = after - before - margin, after - before + margin
    times = {
        "before_s": before,
        "after_s": after,
        "change_s": after - before,
        "change_low_s": low,
        "change_high_s": high,
    }
    verdict = pl.when(~is_enough).then(pl.lit(TOO_LITTLE)).when(low > 0).then(pl.lit("slower"))
    return rows.select(
        "name",
        "kind",
        **{name: value.round(1) for name, value in times.items()},
        change_pct=(100 * (after / before - 1)).round(1),
        network_change_pct=(100 * pl.Series(found.rest_change)).fill_nan(None).round(1),
        verdict=verdict.when(high < 0).then(pl.lit("faster")).otherwise(pl.lit("no clear change")),
        length_m=pl.when(is_corridor | ~is_enough).then(length_m).otherwise(compared_m).round(),
        observed_share=(pl.col("observed_m") / length_m).round(2),
        passes_before=pl.Series(passes[0]),
        passes_after=pl.Series(passes[1]),
        compared_share=(compared_m / length_m).round(2),
    )
