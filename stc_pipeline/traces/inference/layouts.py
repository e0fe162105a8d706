"""What the columns of a file without a header hold: by their content, or by the files beside it."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import permutations
from statistics import median

import numpy as np

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.errors import InputError
from stc_pipeline.traces.inference.columns import (
    CLOCK,
    DATE,
    DECIMAL,
    MAIN_ROLES,
    NEAR_DEGREES,
    NUMBER,
    POINT,
    STAMP,
    is_swapped,
    rank,
)
from stc_pipeline.traces.inference.coordinates import is_projected, to_wgs84


class UnknownLayout(InputError):
    """The file alone does not show what its columns are. Its siblings may."""


def borrowed_names(own: list[str], siblings: Iterable[tuple[list[str], bool]]) -> list[list[str]]:
    """The names to try on a file without a header, best first: those of a header, then the commonest.

    `own` is what it shows by itself, if anything. Each sibling has its names, and whether they are a header's.
    """
    counts = Counter((has_header, tuple(names)) for names, has_header in siblings if names)
    ranked = sorted(counts, key=lambda key: (not key[0], -counts[key], key))
    if not own:
        return [list(names) for _, names in ranked[:3]]
    # What it shows by itself stands, and a header that agrees adds the rest, such as the speed.
    return [list(names) for has_header, names in ranked if has_header and _agree(own, names)][:1]


def _agree(guessed: Sequence[str], header: Sequence[str]) -> bool:
    pairs = zip(guessed, header, strict=False)
    return len(guessed) == len(header) and all(
        rank(name, role) is not None for role, name in pairs if role in MAIN_ROLES
    )


def name_columns(rows: Sequence[Sequence[str]], settings: TraceSettings, file: str) -> list[str]:
    """Names for the columns of a file without a header, from rows of equal length."""
    width = len(rows[0])
    if settings.columns is not None:
        if len(settings.columns) != width:
            cause = f"it has no header and {width} columns, but traces.columns names {len(settings.columns)}"
            raise UnknownLayout(file, cause, "Correct the setting, or give the file a header")
        return settings.columns
    names = ["-"] * width
    for role in MAIN_ROLES:
        if (given := str(getattr(settings, f"{role}_column"))).isdecimal() and 1 <= int(given) <= width:
            names[int(given) - 1] = role
    values = [[row[index] for row in rows if row[index]] for index in range(width)]

    def free(kind: re.Pattern[str]) -> list[int]:
        fits = [sum(bool(kind.fullmatch(value)) for value in column) > len(column) / 2 for column in values]
        return [index for index in range(width) if names[index] == "-" and fits[index]]

    fix = 'Name its columns in traces.columns, such as ["vehicle", "time", "lon", "lat", "-"] ("-" skips one)'
    if "time" not in names:
        stamps, dates, clocks = free(STAMP), free(DATE), free(CLOCK)
        stamps = [index for index in stamps if not NUMBER.fullmatch(values[index][0])] or stamps
        if len(dates) == len(clocks) == 1:
            names[dates[0]], names[clocks[0]] = "date", "time"
        elif len(stamps) == 1:
            names[stamps[0]] = "time"
        else:
            raise UnknownLayout(file, "it has no header, and which column holds the time is not clear", fix)
    if len(points := free(POINT)) == 1:
        names[points[0]] = "geometry"
    elif is_projected(settings) and (axes := _axes_near(values, free(NUMBER), settings)):
        names[axes[0]], names[axes[1]] = "lon", "lat"
    is_placed = "geometry" in names or ("lon" in names and "lat" in names)
    pair = [] if is_placed else free(DECIMAL)
    if "vehicle" not in names and names[0] == "-" and 0 not in pair:
        names[0] = "vehicle"
    if is_placed:
        return names
    if len(pair) != 2:
        raise UnknownLayout(file, "it has no header, and which columns hold the position is not clear", fix)
    readings = [
        [{lon: "lon", lat: "lat"}.get(index, name) for index, name in enumerate(names)]
        for lon, lat in (pair, pair[::-1])
    ]
    first, second = (_typical(values[index], DECIMAL) for index in pair)
    if abs(second) <= 90 < abs(first) <= 180 or is_swapped(second, first, settings):
        return readings[0]
    if abs(first) <= 90 < abs(second) <= 180 or is_swapped(first, second, settings):
        return readings[1]
    raise UnknownLayout(file, f"it has no header, and column {pair[0] + 1} could be longitude or latitude", fix)


def _typical(values: Sequence[str], kind: re.Pattern[str]) -> float:
    numbers = [float(value.replace(",", ".")) for value in values if kind.fullmatch(value)]
    return median([number for number in numbers if number] or [0])


def _axes_near(values: list[list[str]], columns: list[int], settings: TraceSettings) -> tuple[int, int] | None:
    """The columns which, as easting and northing, lie nearest to `near`."""
    if settings.near is None or len(columns) < 2:
        return None
    typical = {index: _typical(values[index], NUMBER) for index in columns[:30]}
    pairs = list(permutations(typical, 2))
    x, y = np.array([[typical[index] for index in pair] for pair in pairs], float).T
    apart = [
        math.dist(place, settings.near) for place in np.nan_to_num(np.column_stack(to_wgs84(x, y, settings)), nan=1e3)
    ]
    return pairs[int(np.argmin(apart))] if min(apart) < NEAR_DEGREES else None
