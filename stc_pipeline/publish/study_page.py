"""The page of a summary or a ranking: a finding, a map, charts and a table. page/study.js draws them."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from stc_pipeline.publish.packing import pack_json
from stc_pipeline.publish.pages import render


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


def render_study(page: Page, rows: pl.DataFrame, network: dict[str, Any], **more: Any) -> str:
    """`rows` are worst first, and their column `segments` numbers lines of `network`. `more` is for the script."""
    facts = {"title": page.title, "subtitle": page.subtitle, "inMiles": page.is_in_miles}
    facts |= {"worstBy": page.bar_column, "targetKmh": page.target_kmh, "hours": [], "curves": [], "zones": []}
    return render("study.html", page.title, method=page.method, packed=pack_rows(rows, network, facts | more))


def pack_rows(rows: pl.DataFrame, network: dict[str, Any], facts: dict[str, Any]) -> dict[str, str]:
    """What page/rows.js opens."""
    table = {"columns": rows.columns, "rows": rows.fill_nan(None).rows(), "sources": []}
    return {"facts": pack_json(facts | table), "network": pack_json(network)}
