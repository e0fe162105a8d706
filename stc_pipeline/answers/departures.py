"""A time of departure as a user writes it, and the speeds that hold from then on."""

import re
import sys
from dataclasses import dataclass
from datetime import date, datetime

import numpy as np
import polars as pl

from stc_pipeline.answers.driving import PLAIN_SD, SpeedTable, log_sd
from stc_pipeline.core.clock import DAY_S, US, day_of
from stc_pipeline.core.compiled import Array
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.zones import zone
from stc_pipeline.project import Project
from stc_pipeline.retention import stored_grid
from stc_pipeline.store.grids import read_grid
from stc_pipeline.store.live import TickFacts, read_live, tick_facts

LIVE, TYPICAL = "live", r"(weekday|weekend)\s+([01]?\d|2[0-3]):([0-5]\d)"
SPEED_COLUMNS = ("speed_kmh", "speed_low_kmh", "speed_high_kmh")
EXAMPLES = 'Write it as "2024-05-16 08:00" or now, or for a typical day as "weekday 08:00" or "weekend 08:00"'


@dataclass(frozen=True)
class Departure:
    day: date | str
    """A local day, `weekday`, `weekend` or LIVE."""
    second: float
    """Seconds since that day's midnight. For LIVE, seconds since the epoch."""


def parse_departure(when: datetime | str, project: Project) -> Departure:
    """A time without an offset is on the project's clock."""
    if isinstance(when, str) and (typical := re.fullmatch(TYPICAL, when.strip().lower())):
        return Departure(typical[1], 3600 * int(typical[2]) + 60 * int(typical[3]))
    facts, is_now = tick_facts(project.store), isinstance(when, str) and when.strip().lower() == "now"
    if is_now:
        facts = fresh_facts(project)
    instant_us = (
        facts.now_us() if facts and is_now else parse_instant(when, project, f"a time of departure. {EXAMPLES}")
    )
    day = day_of(instant_us, project.settings.timezone)
    # A replay does not take the place of a day that has been built.
    is_built = facts and facts.is_replay and project.store.read_record("completed_speeds", day)
    if facts and (is_now or (facts.edges_us[0] <= instant_us <= facts.edges_us[-1] and not is_built)):
        return Departure(LIVE, instant_us / US)
    return Departure(day, (instant_us - project.grid(day).start_us) / US)


def tables_read(when: str, project: Project) -> tuple[list[str], list[date]]:
    """The tables and days that a route at that time rests on. The live speeds speak of their own age."""
    if when.strip().lower() == "now":
        return ["road_segments"], []
    if re.fullmatch(TYPICAL, when.strip().lower()):
        return ["typical_speeds"], project.store.days("completed_speeds")[-1:]
    return ["closed_segments", "completed_speeds"], [day_of(parse_instant(when, project), project.settings.timezone)]


def parse_instant(when: datetime | str, project: Project, what: str = 'a time. Write it as "2024-05-16 08:00"') -> int:
    """In microseconds since the epoch. A time without an offset is on the project's clock."""
    if isinstance(when, str):
        try:
            when = datetime.fromisoformat(re.sub(r" (\d:)", r" 0\1", when.strip()) if ":" in when else "")
        except ValueError:
            raise StcError(f"{when!r} is not {what}.") from None
    rules = zone(project.settings.timezone)
    instant = (when if when.tzinfo else when.replace(tzinfo=rules)).timestamp()
    if not when.tzinfo and datetime.fromtimestamp(instant, rules).replace(tzinfo=None) != when:
        raise StcError(f"the clocks skipped {when:%H:%M} on {when.date()}. Choose another time.")
    return round(instant * US)


def fresh_facts(project: Project) -> TickFacts:
    """The facts of the last tick. Raises if the live speeds do not reach until now, and warns if stale or replayed."""
    if (facts := tick_facts(project.store)) is None:
        raise StcError("there are no live speeds yet. Start `stc live`.")
    stale = facts.staleness(facts.now_us(), project.settings.live.stale_after_s)
    if facts.now_us() >= facts.edges_us[-1]:
        raise StcError(
            f"the live speeds do not reach until now: {stale or 'their horizon has passed'}. Start `stc live`."
        )
    if facts.is_replay:
        when = datetime.fromtimestamp(facts.as_of_us // US, zone(project.settings.timezone))
        print(f"warning: the live speeds are a replay, so now is taken to be {when:%Y-%m-%d %H:%M}.", file=sys.stderr)
    if stale:
        print(f"warning: the live speeds are stale, and close to typical ones: {stale}.", file=sys.stderr)
    return facts


def live_speeds(project: Project, ids: pl.Series) -> tuple[SpeedTable, Array]:
    """The live speeds, with times in seconds since the epoch, and the log standard deviation of each cell."""
    facts, found = read_live(project.store, ids, list(SPEED_COLUMNS))
    kmh, low, high = (found[name].T for name in SPEED_COLUMNS)
    return SpeedTable(np.array(facts.edges_us[1:]) / US, np.ascontiguousarray(kmh)), log_sd(low, high)


def speeds_between(
    project: Project, ids: pl.Series, day: date, first_s: float, last_s: float
) -> tuple[SpeedTable, Array]:
    """With the log standard deviation of each cell. It runs on into the next day if that is built."""
    today, ends_s, parts = stored_grid(project.store, project.grid(day)), [], []
    grids, tomorrow = [today], project.grid(day).shifted(1)
    if last_s * US >= tomorrow.start_us - today.start_us and project.store.read_record(
        "completed_speeds", tomorrow.day
    ):
        grids.append(stored_grid(project.store, tomorrow))
    for grid in grids:
        ends = (np.append(grid.starts_us()[1:], grid.end_us) - today.start_us) / US
        first, last = np.searchsorted(ends[:-1], [first_s, last_s], "right").tolist()
        parts.append(read_grid(project.store, grid, ids, SPEED_COLUMNS, range(first, last + 1)))
        ends_s.append(ends[first : last + 1])
    kmh, low, high = map(np.concatenate, zip(*parts, strict=True))
    return SpeedTable(np.concatenate(ends_s), np.ascontiguousarray(kmh)), log_sd(low, high)


def typical_hours(project: Project, ids: pl.Series, day_type: str, without: date | None = None) -> Array | None:
    """[hour, segment] from typical_speeds; None if that has no such day, or is of another network."""
    columns, store = ["segment_id", "day_type", "hour_of_day", "speed_kmh"], project.store
    if store.read_record("typical_speeds") is None:
        return None
    try:
        rows = store.read("typical_speeds", None, [*columns, "n_hours"] if without else columns)
        rows = rows.filter(day_type=day_type)
        if without:
            rows = _less_one_day(rows, store.read("hourly_speeds", without, columns))
    except pl.exceptions.ColumnNotFoundError:  # the user's own version of the model
        return None
    rows = rows.with_columns(pl.col("segment_id").cast(pl.Enum(ids), strict=False).to_physical()).drop_nulls()
    hours = np.full((24, len(ids)), np.nan, np.float32)
    hours[rows["hour_of_day"].to_numpy(), rows["segment_id"].to_numpy()] = rows["speed_kmh"].to_numpy()
    for hour in np.flatnonzero(np.isnan(hours).all(axis=1)):  # the clocks skipped it
        hours[hour] = hours[hour - 1]
    return None if np.isnan(hours).any() else hours


def _less_one_day(typical: pl.DataFrame, hourly: pl.DataFrame) -> pl.DataFrame:
    """The typical speed is a harmonic mean, so one day's paces can be taken out of it."""
    keys, speed_kmh = ["segment_id", "day_type", "hour_of_day"], pl.col("speed_kmh").cast(pl.Float64)
    own = hourly.group_by(keys).agg(own_pace=(1 / speed_kmh).sum(), n_own=pl.len())
    rows = typical.join(own, on=keys, how="left").with_columns(pl.col("own_pace", "n_own").fill_null(0))
    n_others = pl.col("n_hours") - pl.col("n_own")
    return rows.filter(n_others > 0).select(
        *keys, speed_kmh=n_others / (pl.col("n_hours") / speed_kmh - pl.col("own_pace"))
    )


def typical_speeds(project: Project, ids: pl.Series, day_type: str) -> tuple[SpeedTable, Array]:
    """Two days of it, for a drive past midnight."""
    if (hours := typical_hours(project, ids, day_type)) is None:
        raise StcError(f"typical_speeds has no {day_type} on this network yet. Build one with `stc run`.")
    table = SpeedTable(np.arange(3600.0, 2 * DAY_S + 1, 3600), np.tile(hours, (2, 1)))
    return table, np.broadcast_to(PLAIN_SD, table.kmh.shape)
