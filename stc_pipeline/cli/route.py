"""stc route"""

import json
from dataclasses import asdict
from typing import Annotated

import typer

from stc_pipeline.cli.common import ProjectOption, collect_garbage_rarely, say, warn, warn_if_stale
from stc_pipeline.cli.tables import Format, FormatOption, inert, print_rows
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.units import in_miles


def _point(option: str, text: str) -> tuple[float, float]:
    try:
        lon, lat = map(float, text.split(","))
    except ValueError:
        raise StcError(f"{option} {text!r} is not a point. Write it as LON,LAT, such as -122.42,37.77.") from None
    return lon, lat


def route(
    origin: Annotated[str, typer.Option("--from", metavar="LON,LAT", help="Where to start.")],
    destination: Annotated[str, typer.Option("--to", metavar="LON,LAT", help="Where to end.")],
    depart: Annotated[
        str,
        typer.Option(metavar="TIME", help='now, "2024-05-16 08:00", or for a typical day "weekday 08:00".'),
    ],
    project: ProjectOption = None,
    style: FormatOption = Format.table,
) -> None:
    """Find the quickest way between two places, and its time."""
    collect_garbage_rarely()
    from stc_pipeline import answers
    from stc_pipeline.answers.departures import tables_read
    from stc_pipeline.project import open_project

    found = asdict(answers.route(project, _point("--from", origin), _point("--to", destination), depart))
    if found["closures_avoided"]:
        say(f"The route goes round the closure of {', '.join(found['closures_avoided'])}.")
    if found["closures_met"]:
        warn(f"no way avoids the closure of {', '.join(found['closures_met'])}, which is timed as if it were open.")
    opened = open_project(project)
    warn_if_stale(opened, *tables_read(depart, opened))
    if style == Format.json:
        print(json.dumps(found, ensure_ascii=False))
        return
    row = {name: ", ".join(value) if isinstance(value, list) else value for name, value in found.items()}
    if style == Format.table:
        del row["segment_ids"], row["closures_avoided"], row["closures_met"]
        row = {"expected_time_s": row.pop("expected_time_s"), **row}
        if opened.settings.publish.is_in_miles:
            row = dict(in_miles(*cell) for cell in row.items())
    print_rows(list(row), [[inert(value) if style == Format.csv else value for value in row.values()]], style)
