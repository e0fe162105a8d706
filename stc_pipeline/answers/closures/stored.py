"""The closed segments that the answers, pages and exports consult."""

from collections.abc import Iterable
from datetime import timedelta

import numpy as np
import polars as pl

from stc_pipeline.core.clock import DayGrid
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.periods import Period
from stc_pipeline.store.live import CLOSURES
from stc_pipeline.store.partitions import Store
from stc_pipeline.store.schemas import TABLES

NEVER_US = 2**62


def stored_spells(store: Store, grids: Iterable[DayGrid]) -> pl.DataFrame:
    """The rows of closed_segments that reach into these days. A closure may have been found only on the day after."""
    parts = [pl.DataFrame(TABLES["closed_segments"].arrow_schema.empty_table())]
    for grid in grids:
        for day in (grid.day, grid.day + timedelta(1)):
            if store.read_record("closed_segments", day):
                parts.append(
                    store.read("closed_segments", day).filter(pl.col("started_at").dt.epoch("us") < grid.end_us)
                )
    return pl.concat(parts)


def live_spells(store: Store) -> pl.DataFrame:
    """The same for the last tick."""
    if store.read_record(CLOSURES) is None:  # a tick of an earlier release
        return stored_spells(store, [])
    return store.read(CLOSURES).rename({"segment_ids": "segment_id"}).explode("segment_id")


def numbered(spells: pl.DataFrame, ids: pl.Series) -> pl.DataFrame:
    """Adds `segment`, the place in `ids`, and `start_us` and `end_us`. Other segments are left out."""
    return spells.join(
        ids.to_frame("segment_id").with_row_index("segment"), on="segment_id", maintain_order="left"
    ).with_columns(
        start_us=pl.col("started_at").dt.epoch("us"), end_us=pl.col("ended_at").dt.epoch("us").fill_null(NEVER_US)
    )


def closed_cells(spells: pl.DataFrame, instants_us: Array, n_segments: int) -> Array:
    """[instant, segment]: whether it is closed then. `spells` are `numbered`."""
    is_closed = np.zeros((len(instants_us), n_segments), bool)
    for segment, start_us, end_us in spells.select("segment", "start_us", "end_us").iter_rows():
        is_closed[(start_us <= instants_us) & (instants_us < end_us), segment] = True
    return is_closed


def closures_met(spells: pl.DataFrame, segments: Array, instants_us: Array) -> list[str]:
    """The names of the closures on a path, in order, whose segments are reached at these times."""
    path = pl.DataFrame({"segment": segments, "at_us": instants_us}).cast({"segment": spells.schema["segment"]})
    met = path.join(spells, on="segment", maintain_order="left_right")
    return (
        met.filter(pl.col("at_us").is_between("start_us", "end_us", "left"))["name"]
        .unique(maintain_order=True)
        .to_list()
    )


def closed_during(store: Store, grids: list[DayGrid], spans: list[Period], ids: pl.Series) -> pl.DataFrame:
    """The `numbered` spells that touch these hours of these days."""
    spells, chosen = numbered(stored_spells(store, grids), ids), []
    for grid in grids:
        clock_s = grid.clock_s()
        is_chosen = np.any([(clock_s > start - grid.interval_s) & (clock_s < end) for start, end in spans], axis=0)
        chosen.append(grid.starts_us()[is_chosen])
    first, end = np.searchsorted(np.sort(np.concatenate(chosen)), spells.select("start_us", "end_us").to_numpy().T)
    return spells.filter(first < end)


def closure_note(rows: pl.DataFrame) -> str:
    """For an answer whose column `closure` names some."""
    names = ", ".join(rows["closure"].drop_nulls().str.split("; ").explode().unique().sort())
    return f"closed for part of this time: {names}. The figures leave that out of account; see the column closure."
