"""Choosing among the columns that names suggest, by what a sample of rows shows of each.

The rows can only speak against a column. A poll has one row a vehicle and so shows less than a history does, but of the
columns that are left, both take the one with the most telling name.
"""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import groupby

import numpy as np
import polars as pl

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.core.clock import DAY_S, US
from stc_pipeline.core.errors import InputError
from stc_pipeline.core.units import METRES_PER_DEGREE
from stc_pipeline.traces.inference import values
from stc_pipeline.traces.inference.columns import PARENT, VAGUE_TIME, Roles, assign_roles, candidates, level, rank
from stc_pipeline.traces.inference.coordinates import to_wgs84
from stc_pipeline.traces.inference.times import find_date_order, parse_times, time_column
from stc_pipeline.traces.rows import NO_TIME, OFFSET

# A snapshot has no more rows than this, and half of its times lie this close together. Fewer rows tell nothing.
SNAPSHOT_ROWS, SNAPSHOT_US, FEWEST_ROWS = 50_000, 180 * US, 20
# A step beyond this speed and noise is a jump. An id with this share of jumps is that of several vehicles.
FASTEST_MPS, NOISE_M, MOST_JUMPS = 70, 100, 0.3
MOST_GAPS = 0.1
# A reply's typical fix is no older than this. A time from longer before is that of something else.
FIX_AGE_US = 600 * US
# The levels of the names of ids. From TRIP on, a column may as well number the rows.
VEHICLE, DEVICE, DRIVER, TRIP, BARE_ID = range(5)
Read = Callable[[Roles], pl.DataFrame | None]


def choose_roles(names: list[str], read: Read | None, settings: TraceSettings, file: str) -> Roles:
    """`read` gives the first rows of some columns. Without it, names alone decide."""

    def sift(role: str, offered: list[int], roles: Roles) -> list[int]:
        if read is None or role not in ("time", "vehicle") or not {role, *roles} >= {"time", "lon", "lat"}:
            return offered
        is_doubtful = level(names[offered[0]], role) >= (TRIP if role == "vehicle" else VAGUE_TIME)
        if not (offered[1:] or is_doubtful):
            return offered
        sample = _Sample(names, read, offered, roles, settings)
        if sample.rows.is_empty():
            return offered[:1]
        if role == "time":
            return [] if is_doubtful and sample.has_time_in_date() else sample.own_times()
        if left := sample.ids_of_tracks():
            return left
        cause = f"the column {names[offered[0]]!r} differs in every row, so it may number the rows"
        fix = 'Set traces.vehicle_column to the column of vehicle ids, or to "" to take the id from the file name'
        raise InputError(file, cause, fix)

    return assign_roles(names, settings, file, sift)


class _Sample:
    """The first rows that have a position, with the columns that are `offered` for a role and those already chosen."""

    def __init__(self, names: list[str], read: Read, offered: list[int], roles: Roles, settings: TraceSettings) -> None:
        self.names, self.offered, self.settings = names, offered, settings
        likely = {role: found[0] for role in ("vehicle", "operator") if (found := candidates(names, role, roles))}
        batch = read(likely | roles | {str(index): index for index in offered})
        self.rows = pl.DataFrame()
        if batch is not None:
            x, y = (values.numbers(batch[role], has_hemisphere=True) for role in ("lon", "lat"))
            lon, lat = to_wgs84(x, y, settings)
            self.rows = batch.with_columns(lon=lon, lat=lat).filter(np.isfinite(x + y) & ((x != 0) | (y != 0)))

    def times(self, column: str) -> pl.Series:
        spelled = time_column(self.rows.with_columns(time=column))
        try:
            order = find_date_order([spelled], self.settings.date_order, "")
        except InputError:  # the whole file may settle it, and either order tells the columns apart
            order = "dmy"
        # A spreadsheet's day number is read too: no other spelling of a time is a number of that size.
        times, _ = parse_times(spelled, self.settings.time_format, order, is_workbook=True)
        found = pl.Series(times).replace(NO_TIME, None)
        return found + self.rows[OFFSET] if OFFSET in self.rows else found

    def steps(self, ids: pl.Series, times: pl.Series) -> pl.DataFrame:
        """The metres and seconds of each move of a vehicle, if these were the ids and times."""
        track = ["id", "operator"] if "operator" in self.rows else ["id"]
        rows = self.rows.with_columns(id=ids, us=times).head(SNAPSHOT_ROWS).drop_nulls(["id", "us"])
        east, north = pl.col("lon").diff() * pl.col("lat").radians().cos(), pl.col("lat").diff()
        steps = rows.filter(pl.col("lat").abs() <= 90).sort(*track, "us", maintain_order=True)
        steps = steps.select(
            metres=METRES_PER_DEGREE * (east**2 + north**2).sqrt(),
            seconds=pl.col("us").diff() / US,
            is_step=pl.struct(track).rle_id().diff() == 0,
        )
        return steps.filter("is_step", pl.col("metres") > 0)

    def has_time_in_date(self) -> bool:
        return "date" in self.rows and _is_most(self.times("date") % (DAY_S * US) > 0)

    def own_times(self) -> list[int]:
        """The offered columns that may be the fix's time: every record has it, it moves on, and it is no reply's."""
        times = cache(lambda index: self.times(str(index)))
        ids = self.rows["vehicle"] if "vehicle" in self.rows else pl.repeat("", self.rows.height, eager=True)

        def faults(index: int) -> tuple[bool, ...]:
            # A time that cannot be read is no gap. The file is refused then, with the setting to change.
            gaps = _gap_share(self.rows[str(index)], times(index))
            stands_still = _is_most(self.steps(ids, times(index))["seconds"] == 0)
            rivals = self.offered if level(self.names[index], "time") > 0 else []
            is_of_reply = any(_is_of_reply(times(index), times(other)) for other in rivals if other != index)
            return gaps == 1, stands_still, self.names[index].startswith(PARENT), gaps > MOST_GAPS, is_of_reply

        first, *tied = self._least_faulty(self.offered, "time", faults)
        return [first, *(index for index in tied if not times(index).equals(times(first)))]

    def ids_of_tracks(self) -> list[int]:
        """The offered columns that may be the id: it follows one track, and every record has it."""
        ids = cache(lambda index: values.labels(self.rows[str(index)]))
        left = [i for i in self.offered if level(self.names[i], "vehicle") < TRIP or not self._numbers(ids(i))]
        if not left[1:]:
            return left
        best = self._least_faulty(left, "vehicle", lambda index: (not ids(index).count(), self._jumps(ids(index))))
        if (gappy := ids(best[0])).has_nulls():
            fuller = [i for i in left if _fills(ids(i), gappy) and self._may_replace(i, best[0], gappy)]
            fuller = [index for index in fuller if not self._jumps(ids(index))]
            best = self._least_faulty(fuller, "vehicle", lambda index: (ids(index).null_count(),)) or best
        # Two equally telling names for the same vehicles are no choice to ask about.
        n_vehicles = pl.DataFrame({str(index): ids(index) for index in best}).n_unique()
        is_one_choice = all(ids(index).n_unique() == n_vehicles for index in best)
        return [min(best, key=self.names.__getitem__)] if is_one_choice else best

    def _least_faulty(self, columns: list[int], role: str, faults: Callable[[int], tuple[int, ...]]) -> list[int]:
        """The most telling of them, with any that tie. `faults` gives the gravest first."""
        scores: dict[int, tuple[tuple[int, ...], int]] = {}
        for name_rank, equals in groupby(columns, lambda index: rank(self.names[index], role) or 0):
            scores |= {index: (faults(index), name_rank) for index in equals}
            if not any(min(scores.values())[0]):
                break
        return [index for index, score in scores.items() if score == min(scores.values())]

    @cached_property
    def _times(self) -> pl.Series:
        return self.times("time")

    def _numbers(self, ids: pl.Series) -> bool:
        """Whether it numbers the rows. An id differs in every row of a snapshot too, but its times lie close."""
        times = self._times.drop_nulls().to_numpy()
        if ids.n_unique() < len(ids) or len(times) < FEWEST_ROWS:
            return False
        return bool(len(times) > SNAPSHOT_ROWS or np.ptp(np.percentile(times, [25, 75])) > SNAPSHOT_US)

    def _jumps(self, ids: pl.Series) -> bool:
        steps = self.steps(ids, self._times)
        rounding_s = 60 if (self._times % (60 * US) == 0).all() else 0
        n_jumps = (steps["metres"] > FASTEST_MPS * (steps["seconds"] + rounding_s) + NOISE_M).sum()
        return n_jumps > max(MOST_JUMPS * steps.height, 1)

    def _may_replace(self, index: int, first: int, ids: pl.Series) -> bool:
        """A few gaps are no reason to go by drivers or trips, which other files of the fleet would not do."""
        new, old = (level(self.names[each], "vehicle") for each in (index, first))
        return new <= DEVICE or (new >= BARE_ID and old > VEHICLE) or old >= DRIVER or _is_most(ids.is_null())


def _is_most(flags: pl.Series) -> bool:
    return flags.sum() > len(flags) / 2


def _gap_share(spelled: pl.Series, times: pl.Series) -> float:
    is_unread = times.is_null().to_numpy()
    return float((values.is_missing(spelled, is_unread) | (values.numbers(spelled) == 0)).mean())


def _is_of_reply(times: pl.Series, other: pl.Series) -> bool:
    """A reply gives one time to many vehicles, each of which has its own from a little before."""
    rows = pl.DataFrame({"time": times, "age": times - other}).drop_nulls()
    is_shared = rows.select(pl.col("age").n_unique().over("time") > 1).to_series()
    return _is_most(is_shared) and _is_most(rows["age"].is_between(1, FIX_AGE_US))


def _fills(other: pl.Series, ids: pl.Series) -> bool:
    """Whether another column names whole vehicles that have no id, or many records. A stray gap is a bad row."""
    if other.n_unique() == len(other) and ids.drop_nulls().is_duplicated().any():
        return False  # it numbers the rows
    in_gaps = other.filter(ids.is_null()).drop_nulls()
    is_new = ~in_gaps.is_in(other.filter(ids.is_not_null()).implode())
    return other.count() > ids.count() and (is_new.any() or len(in_gaps) > MOST_GAPS * len(ids))
