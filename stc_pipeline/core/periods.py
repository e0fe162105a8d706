"""A time of day, as a user writes it."""

import re

from stc_pipeline.core.clock import DAY_S
from stc_pipeline.core.errors import StcError

Period = tuple[int, int]
"""Seconds on the local clock: from, and up to but without."""


def parse_period(text: str) -> Period:
    """08:30, or 07:00-09:00."""
    times = [re.fullmatch(r"(\d{1,2}):([0-5]\d)", part.strip()) for part in text.split("-", 1)]
    seconds = [int(time[1]) * 3600 + int(time[2]) * 60 for time in times if time]
    if len(seconds) < len(times) or seconds[0] >= DAY_S or seconds[-1] > DAY_S:
        raise StcError(f"{text!r} is not a time of day. Write it as 08:30, or a period as 07:00-09:00.")
    if len(seconds) == 1:
        return seconds[0], seconds[0] + 1
    if seconds[0] >= seconds[1]:
        raise StcError(f"{text!r} must end after it starts, within one day. Write the end of the day as 24:00.")
    return seconds[0], seconds[1]


def parse_hours(text: str | None) -> list[Period]:
    """One or more periods between commas, in order and apart. One that runs through midnight becomes two."""
    parts: list[Period] = []
    for part in text.split(",") if text else ["00:00-24:00"]:
        start, dash, end = part.partition("-")
        is_overnight = dash and end.strip() != "24:00" and parse_period(end) < parse_period(start)
        parts.append(parse_period(f"{start}-24:00" if is_overnight else part))
        if is_overnight and parse_period(end)[0]:
            parts.append(parse_period(f"00:00-{end}"))
    merged = [min(parts)]
    for start_s, end_s in sorted(parts):
        merged[-1:] = (
            [(merged[-1][0], max(end_s, merged[-1][1]))] if start_s <= merged[-1][1] else [merged[-1], (start_s, end_s)]
        )
    return merged
