"""A day's rows from all its files: merged, cleaned and handed over in chunks of whole vehicles."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import polars as pl

from stc_pipeline.config.traces import KEPT
from stc_pipeline.traces.cache import pieces
from stc_pipeline.traces.cache.manifest import Feed, Piece
from stc_pipeline.traces.cleaning.faults import tracker_faults
from stc_pipeline.traces.cleaning.operators import by_operator
from stc_pipeline.traces.cleaning.records import judge_records
from stc_pipeline.traces.cleaning.speeds import FAULT_NAMES, FROZEN, UNSCALED, speed_faults
from stc_pipeline.traces.cleaning.stamps import spread_minutes
from stc_pipeline.traces.cleaning.track import track_of
from stc_pipeline.traces.inference.motion import own_factors
from stc_pipeline.traces.inference.units import KMH_PER_UNIT
from stc_pipeline.traces.rows import HARMLESS, REASON_NAMES, Column, Rows, concat, no_text

# A tracker's speeds are in a known unit if they come within this factor of it.
UNIT_TOLERANCE = 1.2


class _Pending(NamedTuple):
    first_vehicle: str
    load: Callable[[], Rows]


def read_feeds(
    feeds: Sequence[Feed], cache: Path, max_speed_kmh: float, chunk_rows: int, span_us: tuple[int, int] | None = None
) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """Yield chunks of accepted and rejected rows. `span_us` limits them to a span of time, without its end."""
    files = pl.DataFrame(
        [(f.name, f.digest, f.kmh_per_unit, f.is_unit_forced, f.is_unit_given) for f in feeds],
        {"trace_file": str, "trace_digest": str, "kmh_per_unit": float, "is_forced": bool, "is_given": bool},
        orient="row",
    )
    with tempfile.TemporaryFile(dir=cache) as spill:
        for rows in _within(feeds, *span_us) if span_us else _whole_vehicles(_pending(feeds, spill), chunk_rows):
            rows = spread_minutes(by_operator(rows))
            order, reason = judge_records(rows, max_speed_kmh)
            vehicle = rows["vehicle"][order]
            start = 0
            while start < len(rows):
                end = _chunk_end(vehicle, start, chunk_rows)
                yield _split(rows, order[start:end], reason[start:end], files, max_speed_kmh)
                start = end


def _load(feed: Feed, source: int, piece: Piece) -> Rows:
    rows = pieces.read_cached(feed.path, piece, feed.name)
    return rows.replace(
        speed=(rows["speed"].astype(float) * (feed.kmh_per_unit or np.nan)).astype(np.float32),
        heading=rows["heading"] * np.float32(1 if feed.has_headings else np.nan),
        source=np.full(len(rows), source, dtype=np.int32),
    )


@lru_cache(maxsize=100_000)
def _times(path: Path, piece: Piece, name: str) -> tuple[int, int]:
    """The first and last time in a piece. Cache files are named by their content, so the answer cannot change."""
    time_us = pieces.read_cached(path, piece, name)["time_us"]
    return int(time_us.min()), int(time_us.max())


def _within(feeds: Sequence[Feed], since_us: int, until_us: int) -> Iterator[Rows]:
    parts = []
    for source, feed in enumerate(feeds):
        for piece in feed.rows.pieces:
            first_us, last_us = _times(feed.path, piece, feed.name)
            if first_us < until_us and last_us >= since_us:
                rows = _load(feed, source, piece)
                parts.append(rows.take((rows["time_us"] >= since_us) & (rows["time_us"] < until_us)))
    if parts := [rows for rows in parts if len(rows)]:
        yield concat(parts)


def newest_time(feeds: Sequence[Feed], before_us: int) -> int | None:
    """The time of the newest row before an instant."""
    newest_us = None
    found = ((_times(feed.path, piece, feed.name), feed, piece) for feed in feeds for piece in feed.rows.pieces)
    for (first_us, last_us), feed, piece in found:
        if first_us < before_us <= last_us:
            time_us = _load(feed, 0, piece)["time_us"]
            last_us = int(time_us[time_us < before_us].max())
        if last_us < before_us:
            newest_us = max(newest_us or last_us, last_us)
    return newest_us


def _pending(feeds: Sequence[Feed], spill: IO[bytes]) -> list[_Pending]:
    """The day's pieces in the order of their first vehicles."""
    pending = [
        _Pending(piece.first_vehicle, partial(_load, feed, source, piece))
        for source, feed in enumerate(feeds)
        for piece in feed.rows.pieces
    ]
    # A merge holds about one piece of each file. Snapshots of the whole fleet would so all be in memory at once.
    if sum(feed.rows.pieces[0].n_rows for feed in feeds) > 2 * pieces.RUN_ROWS:
        batches, pending = (item.load() for item in pending), []
        for run in pieces.runs(batches):
            written = pieces.write_pieces(run.take(run.by_vehicle()), spill)
            pending += [_Pending(piece.first_vehicle, partial(pieces.read_piece, spill, piece)) for piece in written]
    return sorted(pending, key=lambda item: item.first_vehicle)


def _whole_vehicles(pending: list[_Pending], chunk_rows: int) -> Iterator[Rows]:
    """A vehicle is complete once every unread piece starts at a later one."""
    held: list[Rows] = []
    n_new = 0
    for item in pending:
        if n_new + pieces.PIECE_ROWS > chunk_rows:
            cuts = [
                np.searchsorted(rows["vehicle"], rows.ids.search_sorted(item.first_vehicle, "left")) for rows in held
            ]
            if complete := [rows.take(slice(cut)) for rows, cut in zip(held, cuts, strict=True) if cut]:
                yield concat(complete)
            held = [rows.take(slice(cut, None)) for rows, cut in zip(held, cuts, strict=True) if cut < len(rows)]
            n_new = 0
        held.append(item.load())
        n_new += len(held[-1])
    if held:
        yield concat(held)


def _chunk_end(vehicle: Column, start: int, chunk_rows: int) -> int:
    """The end of the last vehicle that fits, or of the first if even that one does not."""
    if start + chunk_rows >= len(vehicle):
        return len(vehicle)
    end = int(np.searchsorted(vehicle, vehicle[start + chunk_rows]))
    return end if end > start else int(np.searchsorted(vehicle, vehicle[start], side="right"))


def _own_units(rows: Rows, good: Column, files: pl.DataFrame) -> tuple[Column, Column]:
    """For each record, the km/h in one unit of speed: first by its file, then by its own tracker.

    The second is NaN if the tracker's speeds fit no unit.
    """
    of_file, is_forced, is_given = (files[name].to_numpy()[rows["source"][good]] for name in files.columns[2:])
    own = of_file.copy()
    if len(good) and not np.isnan(rows["speed"][good]).all():
        seen = of_file * own_factors(rows, good)[rows["vehicle"][good]]
        apart, known = np.flatnonzero(~np.isnan(seen) & ~is_forced), np.array([*KMH_PER_UNIT.values()])
        misfit = np.abs(np.log(seen[apart, None] / known))
        # A unit that the user has set is never replaced by another.
        fits = (misfit.min(axis=1) < np.log(UNIT_TOLERANCE)) & ~is_given[apart]
        own[apart] = np.where(fits, known[misfit.argmin(axis=1)], np.nan)
    return of_file, own


def _split(
    rows: Rows, order: Column, reason: Column, files: pl.DataFrame, max_speed_kmh: float
) -> tuple[pl.DataFrame, pl.DataFrame]:
    good, bad = order[reason == 0], order[reason != 0]
    track, source = track_of(rows, good, max_speed_kmh), rows["source"][good]
    of_file, kmh_per_unit = _own_units(rows, good, files)
    speed, has_speed = track.speed, ~np.isnan(track.speed)
    speed *= kmh_per_unit / of_file
    fault = speed_faults(track)
    fault[has_speed & np.isnan(speed)] = UNSCALED
    fault[(fault == FROZEN) & files["is_forced"].to_numpy()[source]] = 0  # the user was warned, and has the last word
    speed[fault > 0] = np.nan
    error_m, clock_s = (rows[name][good] if name in rows.columns else 0 * source for name in ("error_m", "clock_s"))
    marked = {str(name): fault == number for number, name in enumerate(FAULT_NAMES) if name}
    marked |= {"other_unit": has_speed & (np.abs(kmh_per_unit - of_file) > 0), "wrong_clock": clock_s != 0}
    texts = {role: column.gather(good) for role, column in rows.texts.items()}
    trip, route, day, clock = (
        texts.get(role, no_text(len(good))) for role in ("trip", "route", "start_date", "start_time")
    )
    unit = np.select(
        [has_speed & (kmh_per_unit == each) for each in KMH_PER_UNIT.values()], range(len(KMH_PER_UNIT)), -1
    )
    accepted = [
        rows.ids.gather(track.vehicle).alias("vehicle_id"),
        pl.Series("recorded_at", track.time_us).cast(pl.Datetime("us", "UTC")),
        pl.Series("lon", track.lon),
        pl.Series("lat", track.lat),
        pl.Series("speed_kmh", speed, nan_to_null=True),
        pl.Series("heading_deg", rows["heading"][good], nan_to_null=True),
        FAULT_NAMES.gather(fault),
        trip.alias("trip_ref"),
        route.alias("route_ref"),
        _journey_starts(trip, day, clock),
        pl.Series("fix_error_m", np.where(error_m > 0, error_m, np.nan).astype(np.float32), nan_to_null=True),
        pl.Series("tracker_unit", [*KMH_PER_UNIT, None]).gather(unit),
        pl.Series("tracker_clock_s", clock_s.astype(np.int32)),
        tracker_faults(rows["vehicle"][order], reason, marked),
        *(column.alias(name) for name, column in texts.items() if name.startswith(KEPT)),
        *files.select("trace_file", "trace_digest")[source],
    ]
    refused = [
        files["trace_file"].gather(rows["source"][bad]).alias("source_file"),
        pl.Series("row_number", rows["row"][bad]),
        REASON_NAMES.gather(reason[reason != 0]),
        pl.Series("is_harmless", np.isin(reason[reason != 0], HARMLESS)),
    ]
    return pl.DataFrame(accepted), pl.DataFrame(refused)


def _journey_starts(trip: pl.Series, day: pl.Series, clock: pl.Series) -> pl.Series:
    """The start date and time of each record's trip, which tell its journeys apart.

    One trip id runs every day, and many times a day where the timetable gives only a frequency.
    """
    start = pl.concat_str("day", "clock", separator=" ", ignore_nulls=True).replace("", None)
    named = pl.DataFrame({"trip": trip, "day": day, "clock": clock})
    return named.select(journey_start=pl.when(pl.col("trip").is_not_null()).then(start)).to_series()
