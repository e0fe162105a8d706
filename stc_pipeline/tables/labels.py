"""calendar, segment_names and zone_segments: the words by which days and roads are grouped."""

from datetime import date, timedelta
from importlib.metadata import version

import polars as pl

from stc_pipeline.core.digests import files_digest, fingerprint
from stc_pipeline.engine.pipeline import Pipeline, TableBuild
from stc_pipeline.network.formats.files import network_files
from stc_pipeline.network.naming import name_segments
from stc_pipeline.store.schemas import DAY, SEGMENT, Column, Table
from stc_pipeline.tables.support.declaring import ROADS, table

FIRST_DAY, LAST_DAY = date(1990, 1, 1), date(2069, 12, 31)


def _holiday_sources(pipeline: Pipeline, day: date | None) -> dict[str, str]:
    return {"holidays package": version("holidays")} if pipeline.project.settings.calendar.country else {}


@table(
    Table(
        "calendar",
        "network",
        "One row per day from 1990 to 2069.",
        (
            DAY,
            Column("day_type", "VARCHAR", "`weekday` or `weekend`. A holiday counts as `weekend`."),
            Column("holiday", "VARCHAR", "The holiday's name; NULL on other days."),
        ),
        is_daily=False,
    ),
    settings=("calendar",),
    sources=_holiday_sources,
    revision="2",
)
def calendar(build: TableBuild) -> None:
    """Lists each day with its type, and the holiday that it is."""
    rules = build.settings.calendar
    build.warnings.extend(rules.warnings())
    days = [FIRST_DAY + timedelta(later) for later in range((LAST_DAY - FIRST_DAY).days + 1)]
    types = [rules.day_type(day) for day in days]
    with build.writer("calendar") as out:
        names = pl.Series([rules.holiday(day) for day in days], dtype=pl.String)
        out.write(pl.DataFrame({"day": days, "day_type": types, "holiday": names}))
        out.stats["content"] = fingerprint(types)


@table(
    Table(
        "segment_names",
        "network",
        "One row per directed segment: what to call it and its ends. No value is NULL.",
        (
            SEGMENT,
            Column("label", "VARCHAR", "Its street's name, in one spelling, or such as `Ramp to US 101`."),
            Column("heading", "VARCHAR", "Such as `Northbound`."),
            Column(
                "from_street",
                "VARCHAR",
                "Another street at its start, or else the nearest. On a map from GTFS, a stop.",
            ),
            Column("to_street", "VARCHAR", "The same at its end."),
        ),
        is_daily=False,
    ),
    needs=(ROADS,),
    revision="3",
)
def segment_names(build: TableBuild) -> None:
    """Names every segment and its two ends."""
    with build.writer("segment_names") as out:
        out.write(name_segments(build.network.segments, build.network.roads))


def _zone_sources(pipeline: Pipeline, day: date | None) -> dict[str, str]:
    """A file that is missing fails this table alone."""
    path = pipeline.project.zones_path
    files = network_files(path) if path and path.exists() else []
    return {"zones file": files_digest(files)} if path else {}


@table(
    Table(
        "zone_segments",
        "network",
        "One row per zone and segment in it; empty without `zones.path`.",
        (
            Column("zone", "VARCHAR", "The zone's name."),
            SEGMENT,
            Column("length_m", "DOUBLE", "Length of the segment within the zone."),
        ),
        is_daily=False,
    ),
    needs=(ROADS,),
    settings=("zones",),
    sources=_zone_sources,
    revision="2",
)
def zone_segments(build: TableBuild) -> None:
    """Cuts the segments at the borders of the zones."""
    with build.writer("zone_segments") as out:
        if path := build.pipeline.project.zones_path:
            from stc_pipeline.network.zones import read_zones, zone_lengths  # loads GDAL and PROJ

            names, areas = read_zones(path, build.settings.zones, build.settings.network.max_unpacked_mb)
            out.write(rows := zone_lengths(names, areas, build.network.segments))
            out.stats["without_roads"] = empty = sorted(set(names) - set(rows["zone"]))
            if rows.is_empty():
                build.warnings.append(
                    f"{path}: no road lies in any zone. Check that they are of this place, and zones.crs."
                )
            elif empty:
                build.warnings.append(f"{path}: no road lies in {', '.join(empty)}.")
