"""Replay a day tick by tick without a fifth of its fleet, and score each lead time on that fifth's trips."""

from collections.abc import Callable, Iterator
from datetime import date

import numpy as np
import polars as pl

from stc_pipeline.core.clock import US
from stc_pipeline.evaluation.experiments.trips import TRIP_M, implied_times
from stc_pipeline.evaluation.experiments.variant import Variant
from stc_pipeline.evaluation.experiments.vehicles import held_out, held_out_drives
from stc_pipeline.evaluation.options import Options
from stc_pipeline.evaluation.scores import margin, relative_error
from stc_pipeline.live.estimate import estimate, past_span
from stc_pipeline.live.model import load_model
from stc_pipeline.project import Project

EVERY_S = 600
# From the tick to the end of the interval: 0 is the one that has just ended.
LEADS_S = (900, 1800, 3600)


def replayed_day(variant: Variant, day: date, options: Options, say: Callable[[str], None]) -> Iterator[pl.DataFrame]:
    """Rows of trips, with a lead_s; and rows of the day's jams, with the minutes until a tick showed them."""
    say(f"{day}: replaying without a fifth of the fleet")
    if (trips := held_out_drives(variant, day, options, (TRIP_M,)).get(TRIP_M)) is None:
        return
    settings = variant.settings.model_copy(
        update={"live": variant.settings.live.model_copy(update={"horizon_s": 3600})}
    )
    project, is_held = Project(variant.stored.project.root, settings), held_out(variant, day, options)
    grid, model, start_us = project.grid(day), load_model(project, day), trips.rows["start_us"].to_numpy()
    records = pl.concat(chunk.filter(~is_held) for chunk in variant.chunks("raw_traces", day))
    time_us, step = records["recorded_at"].dt.epoch("us"), -(-EVERY_S // grid.interval_s)
    leads = sorted({0, 1, *(lead_s // grid.interval_s for lead_s in LEADS_S if settings.method != "stc")})
    first, last = grid.index(np.array([start_us.min(), start_us.max()])).tolist()
    seconds: dict[tuple[int, str], list[pl.DataFrame]] = {}
    shown = []
    for begun in range(first + 1, min(last + 2, grid.n_intervals), step):
        now_us = grid.start_us + begun * grid.interval_us
        tick = estimate(
            model, records.filter(time_us.is_between(past_span(settings, now_us).start_us, now_us, "left")), now_us
        )
        shown += [tick.events.select(segment_id="segment_ids", now_us=now_us)] if len(tick.events) else []
        for lead in (lead for lead in leads if lead < tick.typical_kmh.shape[1]):
            # The trips that set off in that interval, driven through that interval's speeds.
            is_due = grid.index(start_us) == begun - 1 + lead
            for name, kmh in (("live", tick.speeds.kmh), ("typical", tick.typical_kmh)):
                some = trips.only(is_due)
                seconds.setdefault((lead, name), []).append(
                    some.rows.with_columns(estimate=implied_times(some, kmh[:, lead][None], grid))
                )
    for lead in leads:
        if (lead, "live") in seconds:
            live, typical = (pl.concat(seconds[lead, name]) for name in ("live", "typical"))
            yield live.select(
                "vehicle_id", "time_s", "estimate", typical=typical["estimate"], lead_s=lead * grid.interval_s
            )
    yield _minutes_to_show(project.store.read("congestion_events", day), shown)


def _minutes_to_show(jams: pl.DataFrame, shown: list[pl.DataFrame]) -> pl.DataFrame:
    """For each jam that the night's build found with the whole fleet; null if no tick showed any of its segments."""
    start_us, end_us = (pl.col(name).dt.epoch("us") for name in ("started_at", "ended_at"))
    jams = jams.select("n_vehicles", segment_id="segment_ids", start_us=start_us, end_us=end_us).with_row_index("jam")
    seen = (
        pl.concat(shown).explode("segment_id")
        if shown
        else pl.DataFrame(schema={"segment_id": pl.String, "now_us": pl.Int64})
    )
    meetings = jams.explode("segment_id").join(seen, on="segment_id")
    meetings = meetings.filter(pl.col("now_us").is_between("start_us", pl.col("end_us") + EVERY_S * US))
    minutes = meetings.group_by("jam").agg(minutes=((pl.col("now_us") - pl.col("start_us")) / (60 * US)).min())
    return jams.join(minutes, on="jam", how="left").select("n_vehicles", "minutes")


def live_tables(rows: pl.DataFrame) -> dict[str, pl.DataFrame]:
    scores = []
    for part in rows.drop_nulls("lead_s").sort("lead_s", maintain_order=True).partition_by("lead_s"):
        live, typical, real = (part[name].to_numpy() for name in ("estimate", "typical", "time_s"))
        errors = {"live_error": relative_error(live, real), "typical_error": relative_error(typical, real)}
        chance = margin(live, real, part["vehicle_id"].rank("dense").to_numpy(), typical)
        gain = {
            "gain": 1 - errors["live_error"] / errors["typical_error"],
            "gain_margin": chance / errors["typical_error"],
        }
        scores.append({"lead_s": part["lead_s"][0], "n": len(part), **errors, **gain})
    tables = {"live": pl.DataFrame(scores).fill_nan(None)}
    if "minutes" in rows.columns:
        jams, minutes = rows.drop_nulls("n_vehicles"), pl.col("minutes")
        tables["live_jams"] = pl.concat(
            jams.filter(pl.col("n_vehicles") >= fewest).select(
                fewest_vehicles=fewest,
                n_jams=pl.len(),
                shown_share=minutes.is_not_null().mean(),
                median_minutes=minutes.median(),
            )
            for fewest in (2, 5)
        )
    return tables
