"""The page of `stc compare`: one HTML file without scripts."""

from datetime import date
from html import escape
from pathlib import Path
from typing import Any

import polars as pl

from stc_pipeline.answers.comparison import TOO_LITTLE
from stc_pipeline.project import Project
from stc_pipeline.publish.output import output_file
from stc_pipeline.publish.report import fill

MOST_ROWS = 200
# The bars reach this many percent either way.
REACH_PCT = 50


def write_comparison(
    project: Project, rows: pl.DataFrame, days: list[list[date]], hours: str | None, out: Path
) -> None:
    streets = rows.filter(pl.col("kind") == "street", pl.col("verdict") != TOO_LITTLE)
    groups = {"Corridors": rows.filter(kind="corridor"), "Streets, the surest changes first": streets.head(MOST_ROWS)}
    notes = []
    if n_streets := len(rows.filter(kind="street")):
        notes.append(
            f"{len(streets):,} of {n_streets:,} streets have enough evidence, and up to {MOST_ROWS} are shown."
        )
        notes.append(f"Chance alone would mark up to {len(streets) / 20:,.0f} of them as changed.")
    if (fewest := project.settings.publish.min_vehicles) > 1:
        notes.append(f"Quarters of an hour with fewer than {fewest} vehicles on a segment are left out.")
    parts = {
        "title": escape(project.root.name),
        "subtitle": escape(f"Before: {_span(days[0])} · After: {_span(days[1])} · {hours or 'all day'}"),
        "groups": "".join(
            f"<h2>{title}</h2><ul>{''.join(map(_item, group.to_dicts()))}</ul>"
            for title, group in groups.items()
            if len(group)
        ),
        "notes": " ".join(notes),
    }
    with output_file(project, out) as draft:
        draft.write_text(fill("comparison.html", parts), encoding="utf-8")


def _span(days: list[date]) -> str:
    return f"{len(days)} days from {days[0]} to {days[-1]}" if len(days) > 1 else str(days[0])


def _minutes(seconds: float) -> str:
    return "{}:{:02d}".format(*divmod(round(seconds), 60))


def _item(row: dict[str, Any]) -> str:
    name = f"<b>{escape(row['name'])}</b>"
    if row["verdict"] == TOO_LITTLE:
        return f"<li><p>{name}<span>Too little evidence. Try more days or more hours.</span></li>"
    low, high = (100 * row[f"change_{end}_s"] / max(row["before_s"], 0.1) for end in ("low", "high"))
    change, network = row["change_pct"], row["network_change_pct"]
    rest = "" if network is None else f'<path class="rest" d="M{_x(network)} 1v22"/>'
    bar = f'<path class="zero" d="M150 0v24"/>{rest}<path class="bar" d="M{_x(low)} 12H{_x(high)}"/>'
    times = f"{_minutes(row['before_s'])} → {_minutes(row['after_s'])}"
    return (
        f'<li class="{row["verdict"].split()[0]}"><p>{name}<span>{times}'
        f" over {row['length_m']:,.0f} m · {row['passes_before']:,} and {row['passes_after']:,} passes</span></p>"
        f'<svg viewBox="0 0 300 24" aria-hidden="true">{bar}<circle cx="{_x(change)}" cy="12" r="4.5"/></svg>'
        f"<p><b>{change:+.1f}%, {row['verdict']}</b><span>{low:+.0f}% to {high:+.0f}%"
        f"{'' if network is None else f' · other roads {network:+.1f}%'}</span></p></li>"
    )


def _x(percent: float) -> int:
    return round(150 + 144 * max(min(percent / REACH_PCT, 1), -1))
