"""stc export"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, warn
from stc_pipeline.cli.report import DayOption
from stc_pipeline.core.errors import StcError

SPREADSHEET_ROWS = 1_048_576
LEAST_SHARE_IN_TILES = 0.8


class ExportFormat(StrEnum):
    geojson = "geojson"
    geoparquet = "geoparquet"
    csv = "csv"
    osrm = "osrm"
    valhalla = "valhalla"


def export(
    style: Annotated[ExportFormat, typer.Argument(metavar="FORMAT", help="The kind of file.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write; for valhalla, a folder.")],
    project: ProjectOption = None,
    day: DayOption = None,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="08:30, or a period such as 07:00-09:00. Default: the whole day.")
    ] = None,
    tiles: Annotated[Path | None, typer.Option(metavar="PATH", help="For valhalla: your tile folder or .tar.")] = None,
) -> None:
    """Write speeds for a GIS, a spreadsheet, OSRM or Valhalla."""
    if style == ExportFormat.valhalla:
        if tiles is None or day or at:
            raise StcError("`stc export valhalla` needs --tiles. It writes a typical week, and takes no --day or --at.")
        _export_valhalla(project, tiles, out)
        return
    from stc_pipeline.project import open_project
    from stc_pipeline.publish.exports import WRITERS, require_osm_nodes
    from stc_pipeline.publish.loading import load_day
    from stc_pipeline.publish.output import output_file
    from stc_pipeline.publish.periods import intervals_of, parse_period

    period, opened = None if at is None else parse_period(at), open_project(project)
    if style == ExportFormat.osrm:
        require_osm_nodes(opened)
    speeds = load_day(opened, day)
    rows = intervals_of(speeds.axes, period)
    with output_file(opened, out) as draft:
        count = WRITERS[style](speeds, rows, draft)
    print(f"{out}: {count:,} rows for {speeds.axes.grid.day}" + (f" at {at}" if at else ""))
    if style == ExportFormat.csv and count >= SPREADSHEET_ROWS:
        warn(f"a spreadsheet holds {SPREADSHEET_ROWS:,} rows. Export fewer hours, as with --at 07:00-10:00.")


def _export_valhalla(project: Path | None, tiles: Path, out: Path) -> None:
    from stc_pipeline.project import open_project
    from stc_pipeline.publish.valhalla import export_week

    n_edges, share = export_week(open_project(project), tiles, out)
    print(f"{out}: a week of speeds for {n_edges:,} edges, on {share:.0%} of the network's length")
    if share < LEAST_SHARE_IN_TILES:
        warn("much of the network is not in these tiles, or is drawn elsewhere there.")
