"""The experiments' tables as PNG pictures."""

from collections.abc import Callable
from io import BytesIO

import numpy as np
import polars as pl
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, PercentFormatter

from stc_pipeline.evaluation.experiments.lags import CHOICES
from stc_pipeline.evaluation.methods import METHODS, label

PATTERN_TITLES = {"random": "Cells at random", "runs": "Runs of two hours", "segments": "Whole segments"}
# A figure from fewer cases than this shows chance, not the methods.
FEWEST_CASES = 20
SHOWN_THRESHOLDS = (1, 2, 3, 5, 10)
LOOK_AHEAD_NOTE = "* looks ahead"


def plot(name: str, table: pl.DataFrame) -> bytes:
    title, draw = PLOTS[name]
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    figure.suptitle(title, x=0.01, ha="left", fontweight="bold")
    draw(figure, table)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e6e6e6")
        axes.set_axisbelow(True)
    out = BytesIO()
    figure.savefig(out, format="png", dpi=130, metadata={"Software": None})
    return out.getvalue()


def _method_lines(figure: Figure, table: pl.DataFrame, x: str) -> list[Axes]:
    """A panel for each pattern, if the table has them."""
    panels = table.partition_by("pattern") if "pattern" in table.columns else [table]
    row: list[Axes] = list(figure.subplots(1, len(panels), sharey=True, squeeze=False)[0])
    for axes, panel in zip(row, panels, strict=True):
        for (method,), rows in panel.partition_by("method", as_dict=True).items():
            style, is_ours = METHODS[method], method.startswith("stc")
            axes.plot(
                rows[x].to_numpy(),
                rows["relative_error"].cast(pl.Float64).to_numpy(),
                "--" if style.looks_ahead else "-",
                color=style.colour,
                label=label(method),
                linewidth=2.0 if is_ours else 1.1,
                marker="o",
                markersize=3,
                zorder=3 if is_ours else 2,
            )
        if "pattern" in panel.columns:
            axes.set_title(PATTERN_TITLES[panel["pattern"][0]], fontsize=10)
    row[0].set_ylabel("Relative error")
    note = LOOK_AHEAD_NOTE if table["looks_ahead"].any() else None
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right center", frameon=False, title=note)
    return row


def _by_ratio(figure: Figure, table: pl.DataFrame) -> None:
    for axes in _method_lines(figure, table, "missing_ratio"):
        axes.set(xlabel="Covered cells hidden", xlim=(0, 1), xticks=np.arange(0.1, 1, 0.2))
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def _by_hour(figure: Figure, table: pl.DataFrame) -> None:
    is_shown = pl.col("n") >= pl.col("n").max().clip(upper_bound=FEWEST_CASES)
    keys = [name for name in ("pattern", "method", "looks_ahead") if name in table.columns]
    # Every hour gets a row, so that a line breaks where there is nothing to show.
    hours = (
        table.select(keys)
        .unique(maintain_order=True)
        .join(
            table.select(hour=pl.int_range(pl.col("hour").min(), pl.col("hour").max() + 1)),
            how="cross",
            maintain_order="left_right",
        )
    )
    shown = table.filter(is_shown).with_columns(pl.col("hour").cast(pl.Int64))
    for axes in _method_lines(figure, hours.join(shown, on=[*keys, "hour"], how="left", maintain_order="left"), "hour"):
        axes.set_xlabel("Hour of the day")
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 3, 6], min_n_ticks=1))


def _bars(figure: Figure, table: pl.DataFrame) -> None:
    axes, methods = figure.subplots(), table["method"].to_list()
    errors, margins = (table[name].cast(pl.Float64).fill_null(0).to_numpy() for name in ("relative_error", "margin"))
    bars = axes.barh(list(map(label, methods)), errors, xerr=margins, color=[METHODS[name].colour for name in methods])
    axes.bar_label(bars, fmt="%.3f", padding=4)
    axes.invert_yaxis()
    axes.margins(x=0.08)
    note = f"    {LOOK_AHEAD_NOTE}" if table["looks_ahead"].any() else ""
    axes.set_xlabel(f"Relative error, with its 95% interval{note}")


def _threshold_lines(figure: Figure, table: pl.DataFrame, x: str, marker: str) -> Axes:
    axes = figure.subplots()
    for shade, least in zip(np.linspace(0, 0.85, len(SHOWN_THRESHOLDS)), SHOWN_THRESHOLDS, strict=True):
        means = table.filter(min_records=least).group_by(x).agg(pl.col("covered_share").mean()).sort(x)
        axes.plot(*means.to_numpy().T, marker=marker, color=colormaps["viridis"](shade), label=str(least))
    axes.set(ylabel="Segments covered", ylim=(0, None))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside right center", frameon=False, title="N_thr")
    return axes


def _coverage(figure: Figure, table: pl.DataFrame) -> None:
    axes, ticks = _threshold_lines(figure, table, "interval_s", "o"), table["interval_s"].unique().sort().to_list()
    axes.set(xscale="log", xlabel="T, in seconds")
    axes.set_xticks(ticks, list(map(str, ticks)))
    axes.xaxis.set_minor_locator(NullLocator())


def _coverage_over_day(figure: Figure, table: pl.DataFrame) -> None:
    _threshold_lines(figure, table, "clock_h", "").set(xlabel="Hour of the day", xlim=(0, 24), xticks=range(0, 25, 3))


def _lags(figure: Figure, table: pl.DataFrame) -> None:
    is_shown = (pl.col("tracked_lag") == "all") | (pl.col("n") >= FEWEST_CASES)
    panels = table.filter(is_shown).partition_by("tracked_lag")[:4]
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, rows in zip(row, panels, strict=True):
        colours = ["#0b3d91" if lag == CHOICES[0] else "#a9b4c2" for lag in rows["lag"]]
        means, margins = rows["mean_correlation"].to_numpy(), rows["margin"].fill_null(0).to_numpy()
        axes.bar(range(len(rows)), means, yerr=margins, color=colours)
        axes.set_xticks(range(len(rows)), ["own", *CHOICES[1:]])
        axes.axhline(0, color="black", linewidth=0.6)
        group = rows["tracked_lag"][0]
        title = "All tracked pairs" if group == "all" else f"Tracked lag {group}"
        axes.set_title(f"{title}\n{rows['n'][0]:,} windows", fontsize=10)
    row[0].set_ylabel("Mean correlation, with its 95% interval")
    figure.supxlabel("Lag in intervals: the pair's own tracked lag, or a fixed one", fontsize=10)


def _stationarity(figure: Figure, table: pl.DataFrame) -> None:
    titles = {"speed_kmh": "Speed within a window, in km/h", "correlation": "Correlation, between windows"}
    for axes, (quantity, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        rows = table.filter(quantity=quantity)
        for column, name, colour in (("sd", "as measured", "#0b3d91"), ("shuffled_sd", "shuffled", "#a9b4c2")):
            axes.plot(rows["window"].to_numpy(), rows[column].to_numpy(), marker="o", color=colour, label=name)
        axes.set(xlabel="w, in intervals", ylabel="Standard deviation", ylim=(0, None), xticks=rows["window"].to_list())
        axes.set_title(title, fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)


def _live(figure: Figure, table: pl.DataFrame) -> None:
    axes, minutes = figure.subplots(), table["lead_s"].to_numpy() / 60
    gain, margin = (table[name].cast(pl.Float64).fill_null(0).to_numpy() for name in ("gain", "gain_margin"))
    axes.errorbar(minutes, gain, margin, marker="o", color="#0b3d91", capsize=3)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(xlabel="Minutes ahead", ylabel="Error saved, with its 95% interval", xticks=minutes.round())
    axes.yaxis.set_major_formatter(PercentFormatter(1))


PLOTS: dict[str, tuple[str, Callable[[Figure, pl.DataFrame], None]]] = {
    "hidden": ("Error on hidden cells, by missing ratio", _by_ratio),
    "hidden_by_hour": ("Error on hidden cells over the day, all ratios together", _by_hour),
    "forecast": ("Error of the forecast, one interval ahead", _bars),
    "forecast_by_hour": ("Error of the forecast over the day", _by_hour),
    "vehicles": ("Error in held-out vehicles' trip times", _bars),
    "vehicles_by_hour": ("Error in held-out vehicles' trip times over the day", _by_hour),
    "coverage": ("Coverage against T and N_thr, in hours with records", _coverage),
    "coverage_over_day": ("Coverage over the day", _coverage_over_day),
    "lags": ("Correlation of upstream pairs at tracked and fixed lags", _lags),
    "live": ("Live speeds against typical ones, on held-out trips", _live),
    "stationarity": ("How steady speeds and correlations are", _stationarity),
}
