"""The headline table, and the page that sums up an evaluation in one file."""

from base64 import b64encode
from collections.abc import Mapping
from html import escape
from urllib.parse import quote

import polars as pl

from stc_pipeline.evaluation.methods import METHODS, label
from stc_pipeline.evaluation.options import Experiment
from stc_pipeline.evaluation.output.plots import PLOTS

Tables = Mapping[str, pl.DataFrame]
HEADLINE_NOTE = "Relative error; lower is better. * marks a method that looks ahead."
SECTIONS = {
    Experiment.hidden: (
        "Hidden cells",
        "Covered cells are hidden with all the evidence that fed them, and every method is scored on the same sample "
        "of them. The reference is itself the mean of a few records, so no method can come near 0.",
    ),
    Experiment.forecast: (
        "Forecast",
        "Each method predicts the same covered cells from what was known when their interval began.",
    ),
    Experiment.vehicles: (
        "Held-out vehicles",
        "A fifth of the fleet is removed before matching. Its trips, in pieces of about 2 km, are then driven through "
        "each method's speeds, and the times are compared with the real ones.",
    ),
    Experiment.coverage: (
        "Coverage",
        "A segment is covered in an interval of T seconds if at least N_thr records gave a speed on it.",
    ),
    Experiment.lags: (
        "Lags",
        "The same pairs and windows are correlated at the lag that tracked vehicles gave, and at fixed lags. "
        "Where T is longer than the drive between a pair, its tracked lag is 0.",
    ),
    Experiment.live: (
        "Live",
        "The day is replayed without a fifth of the fleet, with a tick about every ten minutes. That fifth's trips are "
        "driven through the speeds that a tick gave for their time, and through the typical speeds.",
    ),
    Experiment.stationarity: (
        "Stationarity",
        "The published method assumes that a road's speed is steady within a window, and that a pair's correlation is "
        "steady from one window to the next. If a spread is no smaller than that of the same speeds in shuffled "
        "order, it is only noise.",
    ),
}
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { overflow-wrap: anywhere } h2 { margin-top: 2.5rem } img { width: 100% } summary { cursor: pointer }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #dde2e8; text-align: left } .number { text-align: right }
.best { font-weight: 700; background: #e8f1fb } .note { color: #566170 }
"""


def headline(tables: Tables) -> pl.DataFrame | None:
    """Relative errors with a row a method: by pattern (the mean over its ratios), of the forecast, and of trips."""
    columns = {
        "hidden": "hidden_" + pl.col("pattern"),
        "forecast": pl.lit("forecast"),
        "vehicles": pl.lit("trip_times"),
    }
    parts = [
        tables[name].select("method", pl.col("relative_error").cast(pl.Float64), column=column)
        for name, column in columns.items()
        if name in tables
    ]
    return _by_method(parts) if parts else None


def by_length(tables: Tables) -> pl.DataFrame | None:
    """Relative errors of trip times with a row a method, and a column for each length of trip."""
    if "vehicles_by_length" not in tables:
        return None
    name = pl.format("trips_{}_km", pl.col("length_m") // 1000)
    return _by_method([tables["vehicles_by_length"].select("method", "relative_error", column=name)])


def _by_method(parts: list[pl.DataFrame]) -> pl.DataFrame:
    wide = pl.concat(parts).pivot("column", index="method", values="relative_error", aggregate_function="mean")
    wide = wide.sort(pl.col("method").cast(pl.Enum(list(METHODS))))
    return wide.with_columns(method=pl.Series(map(label, wide["method"])))


def render_page(
    title: str, facts: str, results: Mapping[Experiment, Tables], pictures: Mapping[str, bytes], notes: list[str]
) -> str:
    tables = {name: table for found in results.values() for name, table in found.items()}
    body = [f"<h1>{escape(title)}</h1>", *(f'<p class="note">{escape(text)}</p>' for text in (facts, *notes))]
    if (errors := headline(tables)) is not None:
        body += [_table(errors, marks_best=True), f'<p class="note">{HEADLINE_NOTE}</p>']
    for experiment, found in results.items():
        heading, text = SECTIONS[experiment]
        body += [f"<h2>{heading}</h2>", f"<p>{text}</p>"]
        for name in filter(pictures.__contains__, found):
            source = "data:image/png;base64," + b64encode(pictures[name]).decode()
            body.append(f'<img alt="{escape(PLOTS[name][0])}" src="{source}">')
        if (lengths := by_length(found)) is not None:
            body.append(_table(lengths, marks_best=True))
        if "live_jams" in found:
            body.append(_table(found["live_jams"]))
        body.append(f"<details><summary>The figures</summary>{_table(found[experiment.value])}</details>")
        body.append("<p>" + ", ".join(f'<a href="{quote(name)}.csv">{name}.csv</a>' for name in found) + "</p>")
    if errors is not None:
        used = [method for method in METHODS if label(method) in errors["method"]]
        glossary = {"method": list(map(label, used)), "what it is": [METHODS[method].description for method in used]}
        body += ["<h2>Methods</h2>", _table(pl.DataFrame(glossary))]
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    return f'<!doctype html>\n<html lang="en">{head}<style>{STYLE}</style>\n' + "\n".join(body) + "\n</html>\n"


def _table(table: pl.DataFrame, marks_best: bool = False) -> str:
    kinds = ["number" if kind.is_numeric() else "text" for kind in table.dtypes]
    lowest = [column.min() if marks_best and column.dtype.is_float() else None for column in table]

    def cell(value: object, kind: str, least: object) -> str:
        text = "" if value is None else f"{value:.3f}" if isinstance(value, float) else escape(str(value))
        return f'<td class="{kind}{" best" if value is not None and value == least else ""}">{text}</td>'

    head = "".join(f'<th class="{kind}">{escape(name)}</th>' for name, kind in zip(table.columns, kinds, strict=True))
    rows = "".join(f"<tr>{''.join(map(cell, row, kinds, lowest))}</tr>" for row in table.rows())
    return f'<div class="scroll"><table><tr>{head}</tr>{rows}</table></div>'
