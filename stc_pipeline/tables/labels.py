"""calendar, segment_names and zone_segments: the words by which days and roads are grouped."""

from datetime import date, timedelta
from importlib.metadata import version

import polars as pl

from stc_pipeline.engine.pipeline import Pipeline, fingerprint
from stc_pipeline.network.formats.files import network_files
from stc_pipeline.network.naming import name_segments
from stc_pipeline.tables.support.builder import ROADS, TableBuild, table
from stc_pipeline.tables.support.network_file import file_digest

FIRST_DAY, LAST_DAY = date(1990, 1, 1), date(2069, 12, 31)


def _holiday_sources(pipeline: Pipeline, day: date | None) -> dict[str, str]:
    return {"holidays package": version("holidays")} if pipeline.project.settings.calendar.country else {}


@table(settings=("calendar",), sources=_holiday_sources)
def calendar(build: TableBuild) -> None:
    """Lists each day with its type, and the holiday that it is."""
    rules = build.settings.calendar
    days = [FIRST_DAY + timedelta(later) for later in range((LAST_DAY - FIRST_DAY).days + 1)]
    types = [rules.day_type(day) for day in days]
    with build.writer("calendar") as out:
        names = pl.Series([rules.holiday(day) for day in days], dtype=pl.String)
        out.write(pl.DataFrame({"day": days, "day_type": types, "holiday": names}))
        out.stats["content"] = fingerprint(types)


@table(reads=(ROADS,), revision="2")
def segment_names(build: TableBuild) -> None:
    """Names every segment and its two ends."""
    segments = build.store.read("road_segments", columns=["segment_id", "name", "road_class", "geometry"])
    with build.writer("segment_names") as out:
        out.write(name_segments(segments, build.network.roads))


def _zone_sources(pipeline: Pipeline, day: date | None) -> dict[str, str]:
    """A file that is missing fails this table alone."""
    path = pipeline.project.zones_path
    files = network_files(path) if path and path.exists() else []
    return {"zones file": fingerprint([file_digest(file) for file in files])} if path else {}


@table(reads=(ROADS,), settings=("zones",), sources=_zone_sources)
def zone_segments(build: TableBuild) -> None:
    """Cuts the segments at the borders of the zones."""
    with build.writer("zone_segments") as out:
        if path := build.pipeline.project.zones_path:
            from stc_pipeline.network.zones import read_zones, zone_lengths  # loads GDAL and PROJ

            names, areas = read_zones(path, build.settings.zones, build.settings.network.max_unpacked_mb)
            out.write(rows := zone_lengths(names, areas, build.store.read("road_segments")))
            if rows.is_empty():
                build.warnings.append(
                    f"{path}: no road lies in any zone. Check that they are of this place, and zones.crs."
                )
