"""The page of a summary or a ranking: a map, charts and a table. Each picture is an SVG that stands alone."""

from dataclasses import dataclass
from html import escape
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
import shapely

from stc_pipeline.core.units import in_miles, spelt_speed
from stc_pipeline.network.roads import Array, lines_of
from stc_pipeline.publish.pages import fill, page_text

# As on the report's map: slowest first, by the speed as a percentage of free flow.
COLOURS, BREAKS = ("#54093f", "#cf2e35", "#f5a033", "#a3cbe3", "#3b82b8"), (40, 55, 70, 85)
INK, SOFT, GREY = "#1c2530", "#5b6775", "#dde2e7"
WIDTH, MOST_BARS, MOST_ROWS, MOST_PINS = 900, 20, 500, 20
HEADINGS = {
    "travel_time_s": "Travel time, s",
    "delay_s_per_pass": "Delay a pass, s",
    "congested_h_per_day": "Congested, h a day",
    "vehicle_h_per_day": "Vehicle-hours a day",
    "bus_h_per_day": "Bus-hours lost a day",
    "n_trips": "Trips",
    "n_passes": "Passes seen",
    "observed_share": "Share observed",
    "from_street": "From",
    "to_street": "To",
}
UNITS = {"_kmh": ", km/h", "_mph": ", mph", "_m": ", m", "_mi": ", mi", "_s": ", s"}


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    method: str
    """How the figures were made."""
    bar_column: str
    is_in_miles: bool
    target_kmh: float | None = None
    """For legs of buses, which have no free flow."""


def render_study(page: Page, rows: pl.DataFrame, shapes: Array, segments: pl.DataFrame, hours: pl.DataFrame) -> str:
    """`rows` are worst first. `hours` has the speed of all their roads by hour_of_day."""
    share = (
        rows["running_speed_kmh"] / page.target_kmh if page.target_kmh else rows["speed_kmh"] / rows["free_flow_kmh"]
    )
    rank = np.searchsorted(BREAKS, 100 * share.to_numpy(), "right")
    against = spelt_speed(page.target_kmh, page.is_in_miles) if page.target_kmh else "free flow"
    pictures = {
        f"Speed as a share of {against}": _map(lines_of(segments), shapes, rank, has_pins=len(rows) <= MOST_PINS),
        f"{_heading(page.bar_column)}, the worst first": _bars(rows.head(MOST_BARS), page.bar_column, rank),
        "Speed of all these roads by the hour": _by_hour(hours, page.is_in_miles) if len(hours) > 1 else None,
    }
    figures = (_figure(title, page.subtitle, *found) for title, found in pictures.items() if found and len(rows))
    method = page.method
    if len(rows) > MOST_ROWS:
        method = f"The worst {MOST_ROWS} of {len(rows):,} rows are listed. A CSV file has them all. {method}"
    if segments["osm_way_id"].count():
        method += " Roads © OpenStreetMap contributors."
    parts = {
        "title": escape(page.title),
        "subtitle": escape(page.subtitle),
        "figures": "".join(figures),
        "table": _table(rows.head(MOST_ROWS).drop("segment_ids", "segment_id", strict=False), page.is_in_miles),
        "method": escape(method),
        "script": page_text("pictures.js"),
    }
    return fill("study.html", parts)


def _heading(column: str) -> str:
    unit = next((suffix for suffix in UNITS if column.endswith(suffix)), "")
    return HEADINGS.get(column) or column.removesuffix(unit).replace("_", " ").capitalize() + UNITS.get(unit, "")


def _table(rows: pl.DataFrame, is_in_miles: bool) -> str:
    if rows.is_empty():
        return "<p>Nothing has enough evidence in these days and hours.</p>"
    rows = rows.select(column for column in rows if column.count())
    kinds = [' class="number"' if dtype.is_numeric() else "" for dtype in rows.dtypes]
    lines = [[in_miles(*cell) if is_in_miles else cell for cell in row.items()] for row in rows.to_dicts()]
    head = "".join(f"<th{kind}>{_heading(name)}</th>" for kind, (name, _) in zip(kinds, lines[0], strict=True))
    body = "".join(
        "<tr>" + "".join(f"<td{kind}>{_spelt(*cell)}</td>" for kind, cell in zip(kinds, line, strict=True))
        for line in lines
    )
    return f"<table><thead><tr>{head}</thead><tbody>{body}</tbody></table>"


def _spelt(column: str, value: Any) -> str:
    if not isinstance(value, float):
        return escape("" if value is None else str(value))
    decimals = 2 if column.endswith(("_index", "_share", "_mi")) else 0 if column.endswith(("_m", "_s")) else 1
    return f"{value:,.{decimals}f}"


def _text(x: float, y: float, words: object, anchor: str = "start", fill: str = INK, size: int = 13) -> str:
    # XML has no way to write a control character, and the picture must open by itself.
    plain = "".join(letter if letter.isprintable() else " " for letter in str(words))
    return (
        f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" fill="{fill}" font-size="{size}">{escape(plain)}</text>'
    )


def _figure(title: str, subtitle: str, height: float, drawing: str) -> str:
    size = f'viewBox="0 0 {WIDTH} {height + 50:.0f}" width="{WIDTH}" height="{height + 50:.0f}"'
    return (
        f'<figure><svg xmlns="http://www.w3.org/2000/svg" {size} role="img" aria-label="{escape(title)}" '
        f'font-family="Helvetica, Arial, sans-serif"><rect width="100%" height="100%" fill="#fff"/>'
        f'{_text(4, 18, title, size=16)}{_text(4, 36, subtitle, fill=SOFT, size=12)}<g transform="translate(0 50)">'
        f"{drawing}</g></svg></figure>"
    )


def _map(network: Array, shapes: Array, rank: Array, *, has_pins: bool) -> tuple[float, str] | None:
    if not len(shapes):
        return None
    west, south, east, north = shapely.total_bounds(shapes) + np.array([-1, -1, 1, 1]) * 0.004
    shrink = np.cos(np.radians((south + north) / 2))
    scale = min(WIDTH / ((east - west) * shrink), 0.8 * WIDTH / (north - south))
    height, middle = max((north - south) * scale, 240), np.array([west + east, south + north]) / 2

    def flat(lines: Array) -> Array:
        moved = shapely.transform(lines, lambda at: (at - middle) * [scale * shrink, -scale] + [WIDTH / 2, height / 2])
        return np.asarray(shapely.get_parts(shapely.simplify(shapely.clip_by_rect(moved, 0, 0, WIDTH, height), 0.4)))

    def path(lines: Array, colour: str, width: float) -> str:
        points, owner = shapely.get_coordinates(lines, return_index=True)
        moves = np.where(np.diff(owner, prepend=-1) != 0, "M", "L")
        steps = "".join(f"{move}{x:.1f} {y:.1f}" for move, (x, y) in zip(moves, points.tolist(), strict=True))
        return f'<path d="{steps}" fill="none" stroke="{colour}" stroke-width="{width}" stroke-linecap="round"/>'

    width = 4.0 if shapely.get_num_geometries(shapes).sum() < len(network) / 4 + 100 else 1.2
    parts = [path(flat(network), GREY, 0.8)]
    parts += [path(flat(shapes[rank == at]), COLOURS[at], width) for at in reversed(range(len(COLOURS)))]
    for number in reversed(range(len(shapes) if has_pins else 0)):
        points = shapely.get_coordinates(flat(shapes[number : number + 1]))
        x, y = points[np.abs(points - points.mean(axis=0)).sum(axis=1).argmin()] + [11, -11]
        parts += [f'<circle cx="{x:.0f}" cy="{y:.0f}" r="9" fill="{INK}" stroke="#fff"/>']
        parts += [_text(x, y + 4, number + 1, "middle", "#fff", 11)]
    labels = [f"under {BREAKS[0]}%", *(f"{a} to {b}%" for a, b in pairwise(BREAKS)), f"{BREAKS[-1]}% or more"]
    for at, (label, colour) in enumerate(zip(labels, COLOURS, strict=True)):
        parts += [f'<rect x="{4 + 120 * at}" y="{height + 10:.0f}" width="18" height="8" fill="{colour}"/>']
        parts += [_text(28 + 120 * at, height + 19, label, size=12)]
    return height + 30, "".join(parts)


def _bars(rows: pl.DataFrame, column: str, rank: Array) -> tuple[float, str]:
    left, longest, parts = 480, max([*rows[column].drop_nulls(), 1e-9]), []
    for at, row in enumerate(rows.to_dicts()):
        name = row.get("street", row["name"]) + (
            f", {row['heading'].lower()} to {row['to_street']}" if "heading" in row else ""
        )
        length, y = (WIDTH - left - 60) * (row[column] or 0) / longest, 22 * at
        parts += [_text(left - 8, y + 14, f"{at + 1}. {name[:56]}{'…' if len(name) > 56 else ''}", "end")]
        parts += [f'<rect x="{left}" y="{y + 2}" width="{length:.0f}" height="15" fill="{COLOURS[rank[at]]}"/>']
        parts += [_text(left + length + 6, y + 14, f"{row[column] or 0:,.{2 if longest < 10 else 0}f}")]
    return 22 * len(rows) + 6, "".join(parts)


def _by_hour(hours: pl.DataFrame, is_in_miles: bool) -> tuple[float, str]:
    speeds = [in_miles("_kmh", kmh)[1] if is_in_miles else kmh for kmh in hours["speed_kmh"]]
    step, height = min((WIDTH - 60) / len(hours), 90), 170
    parts = [_text(4, 14, "mph" if is_in_miles else "km/h", fill=SOFT)]
    for at, (hour, speed) in enumerate(zip(hours["hour_of_day"], speeds, strict=True)):
        x, y = 50 + step * at, height - (height - 20) * speed / max(speeds)
        parts += [
            f'<rect x="{x + 2:.0f}" y="{y:.0f}" width="{step - 4:.0f}" height="{height - y:.0f}" fill="{COLOURS[-1]}"/>'
        ]
        parts += [_text(x + step / 2, y - 5, f"{speed:.1f}", "middle", size=11)]
        parts += [_text(x + step / 2, height + 15, f"{hour:02}:00", "middle", SOFT, 11)]
    return height + 24, "".join(parts)
