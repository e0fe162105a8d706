"""A corridor's way through its points, and the time to drive it."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import polars as pl

from stc_pipeline.answers.driving import ALONG_A_PATH, Legs, SpeedTable, legs_of, time_and_band
from stc_pipeline.answers.places import SLACK_M, Places, Point, RoadFinder, spelt
from stc_pipeline.answers.search import quickest, trimmed
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import StcError

# The way between two points is nearly the shortest. Faster roads are a little preferred, and the points' own street
# much, so that the corridor does not slip onto a road beside it.
PLAIN_KMH, LIMIT_POWER, OWN_STREET_GAIN = 30.0, 0.3, 1.5
# A way is a detour if it exceeds DETOUR_FACTOR times the straight lines between its points, plus DETOUR_M.
DETOUR_FACTOR, DETOUR_M = 1.6, 300.0
# The points of a detour may have been meant for another carriageway, which is looked for this much further away.
WIDE_SLACK_M = 80.0


def corridor_rows(
    finder: RoadFinder,
    names: pl.Series,
    corridors: Mapping[str, Sequence[Point]],
    warn: Callable[[str], object] = lambda message: None,
) -> pl.DataFrame:
    """The rows of corridor_segments, with `segment` as a number. `names` are the segments' streets."""
    parts = []
    for name, points in corridors.items():
        try:
            path, remark = _mended_path(finder, names, points)
        except StcError as error:
            raise StcError(f"corridor {name!r} in stc.toml: {error}") from None
        if remark:
            warn(f"corridor {name!r}: {remark}")
        columns = {"segment": path.segment, "start_m": np.cumsum(path.metres) - path.metres, "length_m": path.metres}
        rows = pl.DataFrame(columns | {"offset_m": path.from_m}).with_row_index("position", 1)
        parts.append(rows.with_columns(corridor=pl.lit(name), name=names.gather(path.segment)))
    return pl.concat(parts)


def _mended_path(finder: RoadFinder, names: pl.Series, points: Sequence[Point]) -> tuple[Legs, str | None]:
    """The corridor's path, and a warning if its way was far longer than its points suggest."""
    x, y = finder.roads.plane.project(*np.array(points, float).T)
    path, straight_m = corridor_path(finder, names, points), np.hypot(np.diff(x), np.diff(y)).sum()
    if path.metres.sum() <= (longest_m := DETOUR_FACTOR * straight_m + DETOUR_M):
        return path, None
    found = (
        f"the way between the roads nearest its points is {path.metres.sum() / straight_m:.1f} times the straight line"
    )
    if (wider := corridor_path(finder, names, points, WIDE_SLACK_M)).metres.sum() <= longest_m:
        return wider, f"{found}, so a direct road beside them was taken. Check it in corridor_segments."
    return path, f"{found}. Move the points onto the road, in the direction of travel, or add one where it bends."


def corridor_path(finder: RoadFinder, names: pl.Series, points: Sequence[Point], slack_m: float = SLACK_M) -> Legs:
    """Every place that a point may mean is followed up, since only the later points tell which direction is meant."""
    stops = [finder.places(point, slack_m) for point in points]
    starts = stops[0]
    so_far: list[list[Legs]] = [[] for _ in starts.segment]
    for at, ends in enumerate(stops[1:]):
        table = _preferences(finder, names, stops[at], ends)
        tries = (quickest(finder.turns, table, starts, ends.only(end), 0.0) for end in range(len(ends.segment)))
        if not (found := {end: way for end, way in enumerate(tries) if way}):
            cause = f"the network has no lawful way from {spelt(points[at])} to {spelt(points[at + 1])}"
            raise StcError(f"{cause}. Give the points in the direction of travel, on roads that are joined.")
        reached = list(found)
        starts = Places(ends.segment[reached], ends.offset_m[reached], np.array([way[0] for way in found.values()]))
        so_far = [[*so_far[start], path] for _, start, path in found.values()]
    if not len((path := trimmed(_joined(so_far[int(starts.cost_s.argmin())]))).segment):
        raise StcError("its points are all at one place. Give one at each end.")
    return path


def _preferences(finder: RoadFinder, names: pl.Series, starts: Places, ends: Places) -> SpeedTable:
    shared = (set(names.gather(starts.segment)) & set(names.gather(ends.segment))) - {None}
    kmh = PLAIN_KMH * (finder.roads.limit_kmh / PLAIN_KMH) ** LIMIT_POWER
    kmh[names.is_in(list(shared)).fill_null(False).to_numpy()] *= OWN_STREET_GAIN
    return SpeedTable(np.zeros(1), kmh[None])


def _joined(paths: list[Legs]) -> Legs:
    """Each path starts on the segment where the last one ends."""
    return Legs(
        np.concatenate([paths[0].segment[:1], *(path.segment[1:] for path in paths)]),
        np.concatenate([paths[0].from_m[:1], *(path.from_m[1:] for path in paths)]),
        np.concatenate([*(path.to_m[:-1] for path in paths), paths[-1].to_m[-1:]]),
    )


def departure_times(
    table: SpeedTable, sd: Array, is_observed: Array, segments: Array, metres: Array, limit_ms: Array
) -> Array:
    """For a departure as each row starts: the time, its band, and the share of the length that a vehicle was on."""
    times = []
    for depart_s in [0.0, *table.ends_s[:-1].tolist()]:
        seconds, rows = legs_of(table, segments, metres, depart_s)
        observed = min(metres @ is_observed[rows, segments] / metres.sum(), 1)
        times.append((*time_and_band(seconds, sd[rows, segments], metres / limit_ms, ALONG_A_PATH), observed))
    return np.array(times)
