"""stc export"""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from stc_pipeline.cli.common import ProjectOption, local_path, say, warn, warn_if_stale
from stc_pipeline.cli.report import DayOption
from stc_pipeline.cli.studies import PeriodOption
from stc_pipeline.core.errors import InputError, StcError

if TYPE_CHECKING:
    from stc_pipeline.core.compiled import Array
    from stc_pipeline.project import Project
    from stc_pipeline.publish.day import PublishedDay, Rows
    from stc_pipeline.publish.lines import Lines

SPREADSHEET_ROWS = 1_048_576
LEAST_SHARE_FOUND = 0.8


class ExportFormat(StrEnum):
    geojson = "geojson"
    geoparquet = "geoparquet"
    csv = "csv"
    osrm = "osrm"
    r5 = "r5"
    valhalla = "valhalla"


SUFFIXES = {
    "geojson": (".geojson", ".json"),
    "geoparquet": (".parquet", ".geoparquet"),
    "csv": (".csv",),
    "osrm": (".csv",),
    "r5": (".csv",),
    "valhalla": (".tar",),
}


def export(
    style: Annotated[ExportFormat, typer.Argument(metavar="FORMAT", help="The kind of file.")],
    out: Annotated[
        Path,
        typer.Option(metavar="FILE", callback=local_path, help="The file to write; for a week for valhalla, a folder."),
    ],
    project: ProjectOption = None,
    day: DayOption = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="08:30, a period such as 07:00-09:00, or now. Default: the whole day."),
    ] = None,
    days: Annotated[
        str | None,
        typer.Option("--days", metavar="DAYS", help="The mean of DAY..DAY, or of a typical weekday or weekend."),
    ] = None,
    period: PeriodOption = None,
    tiles: Annotated[Path | None, typer.Option(metavar="PATH", help="For valhalla: your tile folder or .tar.")] = None,
    onto: Annotated[
        Path | None, typer.Option(metavar="LINES", help="Put the speeds on these lines, such as a city's centreline.")
    ] = None,
    onto_id: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column with the lines' ids.")] = None,
    onto_layer: Annotated[
        str | None, typer.Option(metavar="NAME", help="The layer, or file in a zip, with the lines.")
    ] = None,
    onto_crs: Annotated[
        str | None, typer.Option(metavar="CRS", help="The lines' coordinate system, such as EPSG:2248.")
    ] = None,
    closures: Annotated[
        bool, typer.Option("--closures", help="For osrm and valhalla: close the roads that were found closed.")
    ] = False,
) -> None:
    """Write speeds for a GIS, a spreadsheet, OSRM, R5 or Valhalla."""
    if onto is None and (onto_id or onto_layer or onto_crs):
        raise StcError("--onto-id, --onto-layer and --onto-crs describe the file of lines. Give it with --onto.")
    if onto and style in (ExportFormat.osrm, ExportFormat.r5, ExportFormat.valhalla):
        raise StcError(f"{style} knows roads by its own ids, so it takes no --onto. Export geojson, geoparquet or csv.")
    is_now = at is not None and at.strip().lower() == "now"
    if (days or period) and (is_now or style == ExportFormat.valhalla or (day and days) or (at and period)):
        raise StcError("give --day or --days, and --at or --period. Neither goes with valhalla or with --at now.")
    if is_now and (day or style == ExportFormat.csv):
        raise StcError(
            "--at now exports the live speeds. It takes no --day, and is not for csv, which has whole hours."
        )
    if closures and (days or period or not (style == ExportFormat.osrm or (style == ExportFormat.valhalla and is_now))):
        raise StcError("--closures is for osrm on one day or now, and for valhalla with --at now.")
    from stc_pipeline.publish.output import check_suffix, output_file

    check_suffix(out, SUFFIXES[style])
    if style == ExportFormat.valhalla:
        if tiles is None or day or (at and not is_now):
            raise StcError("`stc export valhalla` needs --tiles, and takes no --day or --at but --at now.")
        if is_now:
            _export_live_traffic(project, tiles, out, closures)
        else:
            _export_valhalla(project, tiles, out)
        return
    from stc_pipeline.answers.selection import select
    from stc_pipeline.core.periods import parse_period
    from stc_pipeline.project import open_project
    from stc_pipeline.publish.day import intervals_of
    from stc_pipeline.publish.exports import WRITERS, require_osm_nodes, require_osm_ways, write_osrm
    from stc_pipeline.publish.loading import load_day, load_mean_day, load_now

    opened = open_project(project)
    if style == ExportFormat.osrm:
        require_osm_nodes(opened)
    if style == ExportFormat.r5:
        require_osm_ways(opened)
    lines = onto and _read_lines(opened, onto, out, id_column=onto_id, layer=onto_layer, crs=onto_crs)
    if days or period:
        selection = select(opened, [day] if day else days, at, period)
        for note in selection.notes:
            warn(note)
        speeds, rows = load_mean_day(opened, selection, by_hour=style == ExportFormat.csv)
    else:
        span = None if at is None or is_now else parse_period(at)
        speeds = load_now(opened) if is_now else load_day(opened, day)
        rows = intervals_of(speeds.axes, span)
    if lines:
        speeds = _lay_on_lines(speeds, lines)
    with output_file(opened, out) as draft:
        if closures:
            count = write_osrm(speeds, rows, draft, _closed(opened, speeds, rows, is_now))
        else:
            count = WRITERS[style](speeds, rows, draft)
    when = "now" if is_now else speeds.axes.mean_of or f"{speeds.axes.grid.day}{f' at {at}' if at else ''}"
    print(f"{out}: {count:,} rows for {when}")
    days_read = speeds.axes.mean_of.days if speeds.axes.mean_of else [speeds.axes.grid.day]
    warn_if_stale(opened, ["free_flow_speeds"], [] if is_now else days_read)
    if style == ExportFormat.csv and count >= SPREADSHEET_ROWS:
        warn(f"a spreadsheet holds {SPREADSHEET_ROWS:,} rows. Export fewer hours, as with --at 07:00-10:00.")


def _closed(project: "Project", day: "PublishedDay", rows: "Rows", is_now: bool) -> "Array":
    """By segment: whether it is closed in all of these intervals."""
    from stc_pipeline.answers.closures.stored import closed_cells, live_spells, numbered, stored_spells

    grid, ids = day.axes.grid, day.axes.segments["segment_id"]
    spells = live_spells(project.store) if is_now else stored_spells(project.store, [grid])
    is_closed = closed_cells(numbered(spells, ids), grid.starts_us()[rows], len(ids)).all(axis=0)
    say(f"Closed segments: {is_closed.sum():,}")
    return cast("Array", is_closed)


def _read_lines(project: "Project", file: Path, out: Path, **options: Any) -> "Lines":
    from stc_pipeline.config.network import NetworkSettings
    from stc_pipeline.publish.lines import read_lines

    if out.expanduser().resolve() == file.expanduser().resolve():
        raise InputError(out, "it is the file of lines, which the export would replace", "Give --out another name")
    limits = project.settings.network.model_dump(include={"max_segments", "max_unpacked_mb"})
    lines = read_lines(file, NetworkSettings(**limits, **options))
    for warning in lines.warnings:
        warn(warning)
    return lines


def _lay_on_lines(day: "PublishedDay", lines: "Lines") -> "PublishedDay":
    from stc_pipeline.publish.onto import day_on_lines

    day = day_on_lines(day, lines)
    length_m, found = (day.axes.segments[name].to_numpy().reshape(-1, 2) for name in ("length_m", "found_share"))
    if not found.any():
        fix = "Check that they are of this place, and give --onto-crs if their coordinate system is wrong"
        raise InputError(lines.path, "none of its lines lies on the project's roads", fix)
    share = (length_m * found).max(axis=1).sum() / length_m[:, 0].sum()
    ids = f", with ids from the column {lines.id_column}" if lines.id_column else ""
    say(f"{lines.path}: {share:.0%} of the lines' length was found in at least one direction{ids}")
    if share < LEAST_SHARE_FOUND:
        warn("much of the lines is not in the project's network, or is drawn elsewhere there; see found_share.")
    return day


def _export_valhalla(project: Path | None, tiles: Path, out: Path) -> None:
    from stc_pipeline.project import open_project
    from stc_pipeline.publish.valhalla import export_week

    n_edges, share = export_week(opened := open_project(project), tiles, out)
    warn_if_stale(opened, ["typical_speeds"], opened.store.days("completed_speeds")[-1:])
    print(f"{out}: a week of speeds for {n_edges:,} edges, on {share:.0%} of the network's length")
    if share < LEAST_SHARE_FOUND:
        warn("much of the network is not in these tiles, or is drawn elsewhere there.")
    if not tiles.expanduser().is_dir():
        warn(
            "valhalla_add_predicted_traffic changes a folder of tiles, and never a tar. Unpack the tar into "
            "mjolnir.tile_dir, add the traffic, and pack it again with valhalla_build_extract --overwrite."
        )


def _export_live_traffic(project: Path | None, tiles: Path, out: Path, closures: bool) -> None:
    import numpy as np

    from stc_pipeline.answers.journeys import stored_segments
    from stc_pipeline.project import open_project
    from stc_pipeline.publish.day import HISTORY
    from stc_pipeline.publish.loading import load_now
    from stc_pipeline.publish.valhalla_live import export_traffic
    from stc_pipeline.store.live import tick_facts

    opened = open_project(project)
    segments, facts = stored_segments(opened), tick_facts(opened.store)
    if facts and (stale := facts.staleness(facts.now_us(), opened.settings.live.stale_after_s)):
        warn(f"{stale}, so every live speed is cleared.")
        kmh, is_live, is_closed = np.ones(len(segments)), np.zeros(len(segments), bool), None
    else:
        now = load_now(opened)
        kmh, is_live = now.speeds[0], now.source[0] < HISTORY
        is_closed = _closed(opened, now, np.arange(1), is_now=True) if closures else None
    n_edges = export_traffic(segments, kmh, is_live, facts.as_of_us // 10**6 if facts else 0, tiles, out, is_closed)
    print(f"{out}: live speeds for {n_edges:,} edges")
