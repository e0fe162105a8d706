"""Match a day's records, a chunk of vehicles at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from stc_pipeline.config.matching import MatchingSettings
from stc_pipeline.config.traces import KEPT
from stc_pipeline.core.clock import US
from stc_pipeline.core.compiled import Array, ordered_map
from stc_pipeline.core.ragged import within_ranges
from stc_pipeline.core.workers import shared_map
from stc_pipeline.matching import parking
from stc_pipeline.matching.beside import drives_beside, without_steps
from stc_pipeline.matching.greedy import match_greedy
from stc_pipeline.matching.grid import Grid, build_grid
from stc_pipeline.matching.habits import Habits, learn_habits, no_habits
from stc_pipeline.matching.hmm import match_hmm
from stc_pipeline.matching.identities import describe_ids, find_sightings, identify
from stc_pipeline.matching.moves import (
    DUPLICATE,
    OFF_NETWORK,
    OTHER_MODE,
    PARKED,
    STATUSES,
    Fixes,
    Matches,
    Rules,
    settle_jitter,
    unmatched,
)
from stc_pipeline.matching.passes import Steps, find_passes, find_routes
from stc_pipeline.matching.samples import in_sample
from stc_pipeline.matching.waits import find_waits, join_waits
from stc_pipeline.network.graph import KMH_PER_MS, Roads
from stc_pipeline.network.routing.labels import Labels, build_labels
from stc_pipeline.network.routing.router import new_router

# Small enough that a day of one chunk keeps every thread busy, large enough that Python's share is slight.
PIECE_ROWS = 40_000
# The most records that habits are learnt from. They are matched twice.
HABIT_RECORDS = 120_000
# Records this far apart in time and this close in space come from a parked vehicle.
HEARTBEAT_S, PARKED_DRIFT_M = 90.0, 100.0
# Between records further apart than this, a vehicle may have run any errand.
LONGEST_PERIOD_S = 960.0
CARRIED = pl.selectors.starts_with(KEPT, "trip_ref", "journey_start", "is_at_stop")
# A receiver's accuracy is the radius that holds two fixes in three, which is this many times the error along one axis.
ACCURACY_SIGMAS = 1.5
# Trains and ferries are put this far off, where no road is.
NOWHERE_M = 1e8
TRACK = {name: pl.col(name) for name in ("id", "record", "x", "y", "is_on_trip")} | {
    "time_s": pl.col("recorded_at").dt.epoch("us") / US
}


@dataclass(frozen=True)
class Matcher:
    roads: Roads
    labels: Labels
    grid: Grid
    settings: MatchingSettings
    habits: Habits


def prepare(roads: Roads, settings: MatchingSettings, labels: Labels | None = None) -> Matcher:
    grid = build_grid(roads, float(settings.max_distance_m))
    return Matcher(
        roads, labels or build_labels(roads.graph, roads.banned_turns), grid, settings, no_habits(roads.graph)
    )


def with_habits(matcher: Matcher, chunks: Iterable[pl.DataFrame], n_records: int, threads: int = 0) -> Matcher:
    """The matcher, taught by a sample of the vehicles in `chunks`, which hold about `n_records` rows of raw_traces."""
    if matcher.settings.matcher != "hmm":
        return matcher
    samples = (chunk.filter(in_sample(chunk["vehicle_id"], HABIT_RECORDS / max(n_records, 1))) for chunk in chunks)
    pieces = (piece for sample in samples if len(sample) for piece in _pieces(sample))
    parts = list(ordered_map(lambda piece: _steps(piece, *_match_fixes(matcher, piece)), pieces, threads))
    if not parts:
        return matcher
    graph, steps = matcher.roads.graph, Steps(*map(np.concatenate, zip(*parts, strict=True)))
    return replace(matcher, habits=learn_habits(graph, steps, find_routes(graph, matcher.labels, steps)))


def match_day(
    matcher: Matcher, chunks: Iterable[pl.DataFrame], scratch: Path, threads: int = 0
) -> Iterator[pl.DataFrame]:
    """Rows of matched_points (with segments as row numbers) for chunks of raw_traces that split no vehicle.

    The rows also have `own_stop`, the reason for a wait that is no traffic. That depends on every other vehicle, as
    does `first_vehicle_id`, so chunks wait in `scratch` until all are matched.
    """
    pieces = ((number, piece) for number, chunk in enumerate(chunks) for piece in _pieces(chunk))
    matched = shared_map(partial(_match_numbered, matcher), pieces, scratch, threads)
    stops, ids, sightings, first_id, first_record = [], [], [], [0], [0]
    flowing, chunk_of, is_on_line = [np.empty(0, np.int64)], [], np.zeros(len(matcher.roads), bool)
    for piece, (chunk, found) in enumerate(matched):
        is_on_line[found.on_line] = True
        # Ids and records are numbered through the whole day.
        number = pl.col("id") + first_id[-1]
        points = found.points.with_columns(number).with_row_index("record", first_record[-1])
        points.write_ipc(scratch / f"{piece}.arrow", compression="uncompressed")
        chunk_of.append(chunk)
        stops.append(found.waits.with_columns(number))
        sightings.append(found.sightings.with_columns(number))
        ids.append(found.ids)
        first_id.append(first_id[-1] + len(found.ids))
        first_record.append(first_record[-1] + len(points))
        flowing.append(found.flowing)
        if sum(map(len, flowing)) > 3 * len(flowing[0]):
            flowing = [parking.distinct(np.concatenate(flowing))]
    if not stops:
        return

    def read(piece: int) -> pl.DataFrame:
        return pl.read_ipc((scratch / f"{piece}.arrow").read_bytes())

    def read_tracks(wanted: Array) -> pl.DataFrame:
        its_pieces = np.unique(np.searchsorted(first_id, wanted, "right") - 1)
        return pl.concat(read(piece).filter(pl.col("id").is_in(wanted)).select(**TRACK) for piece in its_pieces)

    names, rules = pl.concat(ids), _rules(matcher.settings)
    vehicle, duplicates = identify(names, pl.concat(sightings), read_tracks, rules)
    first_names = names["vehicle_id"].gather(vehicle).set(pl.Series(np.bincount(vehicle)[vehicle] == 1), None)
    waits, joined = join_waits(pl.concat(stops), vehicle, rules)
    keys, parked_after_s = parking.distinct(np.concatenate(flowing)), matcher.settings.parked_after_s
    reasons = parking.own_reasons(matcher.roads.graph, waits, keys, parked_after_s)[joined]
    reasons_by_piece = np.split(reasons, np.cumsum([len(found) for found in stops]))

    def finish(piece: int) -> pl.DataFrame:
        points = _off_the_road(read(piece), is_on_line)
        points = points.with_columns(
            first_vehicle_id=first_names.gather(points["id"]), is_duplicate=np.isin(points["record"], duplicates)
        )
        return _finish(points, stops[piece], reasons_by_piece[piece])

    by_chunk = (list(its_pieces) for _, its_pieces in groupby(range(len(stops)), chunk_of.__getitem__))
    yield from ordered_map(lambda its_pieces: pl.concat(map(finish, its_pieces), rechunk=True), by_chunk, threads)


def _pieces(records: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Whole vehicles, about PIECE_ROWS records at a time."""
    ends = np.cumsum(records["vehicle_id"].rle().struct.field("len").to_numpy(), dtype=np.int64)
    cuts = ends[np.diff(ends // PIECE_ROWS, prepend=0) > 0]
    return (records[first:end] for first, end in pairwise(sorted({0, *cuts.tolist(), len(records)})))


def _fixes(roads: Roads, records: pl.DataFrame, noise_m: float = 0) -> Fixes:
    vehicle = records["vehicle_id"].rle_id().to_numpy()
    start = np.searchsorted(vehicle, np.arange(int(vehicle[-1]) + 2))
    speed, heading = (records[name].cast(pl.Float64).to_numpy() for name in ("speed_kmh", "heading_deg"))
    # Some receivers send 0 for want of a heading; one that never changes says nothing.
    is_stuck = (np.fmax.reduceat(heading, start[:-1]) == 0)[vehicle]
    time_s = records["recorded_at"].dt.epoch("us").to_numpy() / US
    x, y = roads.plane.project(records["lon"].to_numpy(), records["lat"].to_numpy())
    heading = np.where(is_stuck, np.nan, np.radians(heading))
    fixes = Fixes(start, time_s, x, y, speed / KMH_PER_MS, heading, _periods(vehicle, time_s, x, y))
    if "fix_error_m" in records.columns and records["fix_error_m"].count():
        fixes = fixes._replace(
            noise_m=np.fmax(records["fix_error_m"].to_numpy() / ACCURACY_SIGMAS, noise_m, dtype=float)
        )
    return fixes._replace(x=np.where(records["is_on_road"], x, NOWHERE_M)) if "is_on_road" in records.columns else fixes


def _periods(vehicle: Array, time_s: Array, x: Array, y: Array) -> Array:
    """Each vehicle's median time between records, or 0. A parked tracker's heartbeat is left out."""
    seconds, metres = np.diff(time_s), np.hypot(np.diff(x), np.diff(y))
    is_driving = (np.diff(vehicle) == 0) & ((metres > PARKED_DRIFT_M) | (seconds < HEARTBEAT_S))
    gaps = pl.DataFrame({"vehicle": vehicle[1:][is_driving], "seconds": seconds[is_driving]}).set_sorted("vehicle")
    usual = gaps.group_by("vehicle").agg(pl.col("seconds").quantile(0.5, "lower"))
    period_s = np.zeros(int(vehicle[-1]) + 1)
    period_s[usual["vehicle"].to_numpy()] = usual["seconds"].to_numpy()
    return np.where(period_s <= LONGEST_PERIOD_S, period_s, 0.0)


def _rules(settings: MatchingSettings) -> Rules:
    limits = (settings.gps_noise_m, settings.max_gap_s, settings.max_speed_kmh / KMH_PER_MS, settings.gap_periods)
    return Rules(*map(float, limits))


def _match_fixes(matcher: Matcher, records: pl.DataFrame) -> tuple[Fixes, Matches]:
    graph, settings, n = matcher.roads.graph, matcher.settings, len(records)
    rules, fixes, matches = _rules(settings), _fixes(matcher.roads, records, settings.gps_noise_m), unmatched(n)
    if settings.matcher == "hmm":
        match_hmm(graph, matcher.grid, new_router(matcher.labels), rules, matcher.habits, fixes, matches)
    else:
        match_greedy(graph, matcher.grid, new_router(matcher.labels), rules, fixes, matches)
    settle_jitter(matches, np.empty(n, np.int64), np.empty(n), np.empty(n, np.int64))
    # Noise can stretch a step of a second or two beyond what any vehicle could drive.
    longest_m = rules.max_speed_ms * (fixes.time_s - fixes.time_s[matches.previous])
    np.minimum(matches.step_m, longest_m, out=matches.step_m)
    return fixes, matches


class _Piece(NamedTuple):
    points: pl.DataFrame
    waits: pl.DataFrame
    flowing: Array
    on_line: Array
    ids: pl.DataFrame
    sightings: pl.DataFrame


def _match_numbered(matcher: Matcher, piece: tuple[int, pl.DataFrame]) -> tuple[int, _Piece]:
    return piece[0], _match_piece(matcher, piece[1])


def _match_piece(matcher: Matcher, records: pl.DataFrame) -> _Piece:
    graph, settings = matcher.roads.graph, matcher.settings
    fixes, matches = _match_fixes(matcher, records)
    if "is_on_road" in records.columns:
        matches.status[~records["is_on_road"].to_numpy()] = OTHER_MODE
    points = records.select("vehicle_id", "recorded_at", "speed_kmh", CARRIED).with_columns(
        segment=matches.segment.astype(np.int32),
        offset_m=matches.offset_m.astype(np.float32),
        error_m=matches.error_m.astype(np.float32),
        status=matches.status,
        previous=matches.previous.astype(np.int32),
        step_m=matches.step_m.astype(np.float32),
        id=pl.col("vehicle_id").rle_id().cast(pl.Int64),
        x=fixes.x,
        y=fixes.y,
        is_on_trip=pl.col("trip_ref").is_not_null() if "trip_ref" in records.columns else False,
    )
    beside, on_line = drives_beside(matcher.roads, settings.gps_noise_m, fixes, matches)
    beside *= settings.matcher == "hmm"
    steps = _steps(records, fixes, without_steps(matches, beside > 0))
    flowing = parking.flowing_minutes(graph, find_passes(graph, matcher.labels, steps))
    waits = find_waits(matcher.roads, records, fixes, matches, _rules(settings), float(settings.parked_after_s))
    ids = describe_ids(fixes).with_columns(records["vehicle_id"].gather(fixes.start[:-1]))
    sightings = find_sightings(fixes, matches.segment >= 0, _rules(settings))
    return _Piece(points.with_columns(beside=beside), waits, flowing, on_line, ids, sightings)


def _steps(records: pl.DataFrame, fixes: Fixes, matches: Matches) -> Steps:
    time_us = records["recorded_at"].dt.epoch("us").to_numpy()
    end = np.flatnonzero(matches.previous >= 0)
    start = matches.previous[end]
    vehicle = np.repeat(np.arange(len(fixes.start) - 1), np.diff(fixes.start))[end]
    places = (matches.segment[start], matches.offset_m[start], matches.segment[end], matches.offset_m[end])
    speeds = (fixes.speed_ms[start], fixes.speed_ms[end])
    return Steps(vehicle, time_us[start], time_us[end], *places, matches.step_m[end], *speeds)


def _off_the_road(points: pl.DataFrame, is_on_line: Array) -> pl.DataFrame:
    """Unmatch the drives beside a road that others drove on its line, so that they lend it no speed."""
    drive, before = points["beside"].to_numpy(), points["previous"].to_numpy()
    is_gone = (drive > 0) & (np.bincount(drive, is_on_line[points["segment"].to_numpy()])[drive] > 0)
    if not is_gone.any():
        return points
    gone = {"segment": -1, "status": OFF_NETWORK, "offset_m": np.nan, "error_m": np.nan}
    points = points.with_columns(points[name].set(pl.Series(is_gone), value) for name, value in gone.items())
    return points.with_columns(points["previous"].set(pl.Series(is_gone | is_gone[before]), -1))


def _finish(points: pl.DataFrame, waits: pl.DataFrame, reasons: Array) -> pl.DataFrame:
    """Mark the vehicles' own waits, and cut the steps into and out of them: part of their time was spent waiting.

    Records that another id has too get no step and no wait, so that the vehicle counts once.
    """
    first, last = waits["first"].to_numpy(), waits["last"].to_numpy()
    is_own, reason = np.zeros(len(points), bool), np.full(len(points), -1)
    for number in reversed(range(len(parking.REASONS))):
        is_its = reasons == number
        is_within = within_ranges(first[is_its], last[is_its], len(points))
        is_own |= is_within
        reason[is_within] = reason[first[is_its]] = number
    before, is_duplicate = points["previous"].to_numpy(), points["is_duplicate"].to_numpy()
    is_unmatched, status = points["segment"].to_numpy() < 0, points["status"].to_numpy().astype(int)
    status = np.select([is_unmatched, is_duplicate, is_own], [status, DUPLICATE, PARKED], status)
    # A step may pass over records that could not be matched.
    n_marked = np.cumsum(reason >= 0)
    is_cut = (before < 0) | is_own[before] | (n_marked > n_marked[before]) | is_duplicate | is_duplicate[before]
    previous = pl.Series(before).set(pl.Series(is_cut), None)
    time_us = points["recorded_at"].dt.epoch("us")
    return points.select(
        "vehicle_id",
        "first_vehicle_id",
        "recorded_at",
        "speed_kmh",
        CARRIED,
        pl.col("offset_m", "error_m").fill_nan(None),
        segment=pl.when(pl.col("segment") >= 0).then("segment"),
        status=pl.Series(STATUSES).gather(status),
        step_m=pl.when(previous.is_not_null()).then("step_m"),
        step_s=(time_us - time_us.gather(previous)) / US,
        previous_segment=points["segment"].gather(previous),
        previous_offset_m=points["offset_m"].gather(previous),
        own_stop=pl.Series([*parking.REASONS, None]).gather(np.where(is_duplicate, -1, reason)),
    )


def own_stops(points: pl.DataFrame) -> pl.DataFrame:
    """Rows of vehicle_stops, from those that `match_day` gives. Waits that touch are one, with the best reason."""
    is_own, time = pl.col("own_stop").is_not_null(), pl.col("recorded_at")
    # A wait that no record saw lies within the step before the record that is marked.
    is_unseen = (pl.col("status") == "matched") & (pl.col("vehicle_id") == pl.col("vehicle_id").shift())
    rows = points.with_columns(
        stop=pl.struct("vehicle_id", is_own).rle_id(), since=pl.when(is_unseen).then(time.shift()).otherwise(time)
    )
    return (
        rows.filter(is_own)
        .group_by("stop", maintain_order=True)
        .agg(
            pl.col("vehicle_id").first(),
            pl.col("segment").drop_nulls().mode().min(),
            started_at=pl.col("since").first(),
            ended_at=time.last(),
            reason=pl.col("own_stop").cast(pl.Enum(parking.REASONS)).min().cast(pl.String),
        )
        .with_columns(duration_s=(pl.col("ended_at") - pl.col("started_at")).dt.total_microseconds() / US)
    )
