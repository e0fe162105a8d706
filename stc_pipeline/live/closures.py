"""The roads that are closed now. A tick's own records are too few to tell, so it keeps the earlier ticks' passes."""

from contextlib import suppress

import polars as pl

from stc_pipeline.answers.closures.joining import closure_rows, named_spells
from stc_pipeline.answers.closures.spells import EVIDENCE, closed_spells
from stc_pipeline.core.clock import DAY_S, US, Span
from stc_pipeline.live.model import Model

# A tick knows nothing of the steps that end in the first minutes of its span, so there an earlier tick knew better.
SETTLING_S = 600


def open_closures(model: Model, evidence: pl.DataFrame, span: Span) -> pl.DataFrame:
    """Rows of live_closures. `evidence` is the tick's, in the intervals of `span`."""
    roads, n_before = model.network.roads, DAY_S // span.interval_s
    whole = Span(
        span.day, span.timezone, span.interval_s, span.start_us - n_before * span.interval_us, n_before + span.count
    )
    passes = _with_earlier_ticks(model, evidence, span).filter(pl.col("start_us") >= whole.start_us)
    passes = passes.with_columns(interval=((pl.col("start_us") - whole.start_us) // span.interval_us).cast(pl.Int32))
    spells = closed_spells(roads, model.traffic, passes, whole).filter(~pl.col("is_over"))
    spells = spells.with_columns(ended_at=pl.lit(None, spells.schema["ended_at"]))
    return closure_rows(roads.graph, named_spells(roads.graph, model.network.store.read("segment_names"), spells))


def _with_earlier_ticks(model: Model, evidence: pl.DataFrame, span: Span) -> pl.DataFrame:
    """The metres driven by `segment` and `start_us`, for a day before the span and within it."""
    store = model.network.store
    file = store.cache / "live" / f"passes-{model.network.version}.parquet"
    passes = evidence.select(EVIDENCE).group_by("segment", "interval", maintain_order=True).sum()
    passes = passes.select(
        pl.exclude("interval"), start_us=span.start_us + pl.col("interval").cast(pl.Int64) * span.interval_us
    )
    with suppress(OSError, pl.exceptions.PolarsError):  # it is only a cache
        is_wanted = pl.col("start_us").is_between(span.start_us - DAY_S * US, span.start_us + SETTLING_S * US, "left")
        earlier = pl.read_parquet(file.read_bytes()).filter(is_wanted)
        passes = pl.concat([earlier, passes.join(earlier.select("start_us").unique(), on="start_us", how="anti")])
    for old in set(file.parent.glob("passes-*")) - {file}:
        old.unlink()
    with store.replacing(file) as draft, draft.open("wb") as out:
        passes.write_parquet(out, compression="lz4")
    return passes
