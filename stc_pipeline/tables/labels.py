"""calendar, segment_names, map_backdrop and zone_segments: the words and shapes that days and roads are told by."""

from datetime import date, timedelta
from importlib.metadata import version

import polars as pl

from stc_pipeline.core.digests import files_digest, fingerprint
from stc_pipeline.engine.pipeline import Pipeline, TableBuild
from stc_pipeline.network.formats.files import format_of, network_files, unpacked
from stc_pipeline.network.naming import name_segments
from stc_pipeline.network.roads import lines_of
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


@table(
    Table(
        "map_backdrop",
        "network",
        "One row per body of water, park and district on the pages' map; empty unless the network is OpenStreetMap.",
        (
            Column("kind", "VARCHAR", "`water`, `park` or `district`."),
            Column("name", "VARCHAR", "A district's name."),
            Column("geometry", "GEOMETRY", "A polygon in WGS 84, or for a district a point."),
        ),
        is_daily=False,
    ),
    needs=(ROADS,),
)
def map_backdrop(build: TableBuild) -> None:
    """Reads what the pages draw under the roads."""
    path, segments = build.pipeline.project.network_path, build.network.segments
    with build.writer("map_backdrop") as out:
        if build.store.read("road_segments", columns=["osm_way_id"]).to_series().count():
            from stc_pipeline.network.backdrop import read_backdrop  # osmium is slow to load

            try:
                with unpacked(path, build.settings.network) as file:
                    if format_of(file) == "OpenStreetMap":
                        out.write(read_backdrop(file, lines_of(segments)))
            except RuntimeError as error:  # the roads can be read from files that are too untidy for this
                build.warnings.append(f"{path}: the pages' map gets no water or parks ({error}).")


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
