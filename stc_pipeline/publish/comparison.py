"""The page of `stc compare`: one HTML file, whose only script is the search."""

from datetime import date
from html import escape
from pathlib import Path
from typing import Any

import polars as pl

from stc_pipeline.answers.comparison import TOO_LITTLE
from stc_pipeline.answers.selection import spelt_days
from stc_pipeline.core.units import spelt_length
from stc_pipeline.project import Project
from stc_pipeline.publish.output import output_file
from stc_pipeline.publish.pages import fill, page_text
from stc_pipeline.publish.study_output import PLAIN_SUFFIXES, write_plain

# The scale runs from minus to plus one of REACHES_PCT: the smallest that holds the share SHARE_WITHIN of the bars.
REACHES_PCT, SHARE_WITHIN = (10, 20, 50, 100, 200), 0.8
MIDDLE_PX, HALF_PX = 150, 130


def write_comparison(
    project: Project, rows: pl.DataFrame, days: list[list[date]], hours: str | None, out: Path
) -> None:
    """As a page, unless the suffix asks for the plain rows."""
    with output_file(project, out) as draft:
        if (suffix := out.suffix.lower()) in PLAIN_SUFFIXES:
            write_plain(rows, suffix, draft)
        else:
            draft.write_text(_page(project, rows, days, hours), encoding="utf-8")


def _page(project: Project, rows: pl.DataFrame, days: list[list[date]], hours: str | None) -> str:
    publish, before_s = project.settings.publish, pl.col("before_s").clip(0.1)
    rows = rows.with_columns((100 * pl.col(f"change_{end}_s") / before_s).alias(end) for end in ("low", "high"))
    widest = rows.select(pl.max_horizontal(-pl.col("low"), "high").quantile(SHARE_WITHIN, "higher")).item() or 0
    reach = next((reach for reach in REACHES_PCT if reach >= widest), REACHES_PCT[-1])
    groups = {
        "Corridors": rows.filter(kind="corridor"),
        "Streets, the surest changes first": rows.filter(kind="street"),
    }
    withheld = f"Quarters of an hour with fewer than {publish.min_vehicles} vehicles on a segment are left out."
    parts = {
        "title": escape(project.root.name),
        "subtitle": escape(f"Before: {spelt_days(days[0])} · After: {spelt_days(days[1])} · {hours or 'all day'}"),
        "chance": _chance(rows),
        "withheld": withheld if publish.min_vehicles > 1 else "",
        "scale": _scale(reach),
        "groups": "".join(
            f"<section><h2>{title}</h2><ul>"
            + "".join(_item(row, reach, publish.is_in_miles) for row in group.to_dicts())
            + "</ul></section>"
            for title, group in groups.items()
            if len(group)
        ),
        "script": "\n".join(map(page_text, ("search.js", "comparison.js"))),
    }
    return fill("comparison.html", parts)


def _chance(rows: pl.DataFrame) -> str:
    warning = "<b>Chance alone marks about one row in twenty as changed.</b>"
    if (verdicts := rows.filter(kind="street")["verdict"]).is_empty():
        return warning
    n_judged, n_changed = (verdicts != TOO_LITTLE).sum(), verdicts.is_in(["slower", "faster"]).sum()
    return (
        f"{warning} Streets with enough evidence: {n_judged:,} of {len(verdicts):,}. Marked as changed: {n_changed:,},"
        f" where chance would give about {n_judged / 20:,.0f}. Choose the street before you look at the results."
    )


def _minutes(seconds: float) -> str:
    return "{}:{:02d}".format(*divmod(round(seconds), 60))


def _percent(value: float, decimals: int = 0) -> str:
    return f"{value:+.{decimals}f}%" if round(value, decimals) else f"{0:.{decimals}f}%"


def _item(row: dict[str, Any], reach: int, is_in_miles: bool) -> str:
    name = f"<b>{escape(row['name'])}</b>"
    if row.get("closure"):
        name += f"<span>Closed for part of the time: {escape(row['closure'])}</span>"
    if row["verdict"] == TOO_LITTLE:
        # Most of a city's streets have too little evidence, so those are hidden until a search finds them.
        mark = ' class="thin" hidden' if row["kind"] == "street" and not row.get("closure") else ""
        return f"<li{mark}><p>{name}<span>Too little evidence. Try more days or more hours.</span></p></li>"
    network = row["network_change_pct"]
    return (
        f'<li class="{row["verdict"].split()[0]}"><p>{name}'
        f"<span>{_minutes(row['before_s'])} → {_minutes(row['after_s'])}"
        f" over {spelt_length(row['length_m'], is_in_miles)}"
        f" · {row['passes_before']:,} and {row['passes_after']:,} passes</span></p>{_bar(row, reach)}"
        f"<p><b>{_percent(row['change_pct'], 1)}, {row['verdict']}</b>"
        f"<span>{_percent(row['low'])} to {_percent(row['high'])}"
        f"{'' if network is None else f' · other roads {_percent(network, 1)}'}</span></p></li>"
    )


def _bar(row: dict[str, Any], reach: int) -> str:
    paths = {"grid": "".join(f"M{_x(side * reach / 2, reach)} 0v24" for side in (-2, -1, 1, 2))}
    paths["zero"] = f"M{MIDDLE_PX} 0v24"
    if row["network_change_pct"] is not None:
        paths["rest"] = f"M{_x(row['network_change_pct'], reach)} 1v22"
    paths["bar"] = f"M{_x(row['low'], reach)} 12H{_x(row['high'], reach)}"
    if cut := [side for side, end in ((-1, "low"), (1, "high")) if side * row[end] > reach]:
        paths["beyond"] = "".join(f"M{_x(side * reach, reach)} 6l{10 * side} 6l{-10 * side} 6z" for side in cut)
    shapes = "".join(f'<path class="{name}" d="{path}"/>' for name, path in paths.items())
    if abs(row["change_pct"]) <= reach:
        shapes += f'<circle cx="{_x(row["change_pct"], reach)}" cy="12" r="4.5"/>'
    return f'<svg viewBox="0 0 300 24" aria-hidden="true">{shapes}</svg>'


def _scale(reach: int) -> str:
    ticks = (side * reach / 2 for side in range(-2, 3))
    return "".join(f'<text x="{_x(tick, reach)}" y="27">{_percent(tick)}</text>' for tick in ticks)


def _x(percent: float, reach: int) -> int:
    return round(MIDDLE_PX + HALF_PX * max(min(percent / reach, 1), -1))
