"""The days and hours that a study is about."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, timedelta

from stc_pipeline.config.calendar import WEEKDAY, WEEKEND, PeriodSettings
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.periods import Period, parse_hours
from stc_pipeline.project import Project

LONGEST_RANGE_DAYS = 3660
MOST_DAYS_NAMED = 3
Days = str | Iterable[date]


@dataclass(frozen=True)
class Selection:
    days: list[date]
    hours: list[Period]
    notes: list[str]
    """Warnings about the days that were asked for but are left out."""

    def __str__(self) -> str:
        return f"{spelt_days(self.days)}, {spelt_hours(self.hours)}"


def spelt_days(days: list[date]) -> str:
    """A range is named only if it has every day in it, or says how many of them it has."""
    n_spanned = (days[-1] - days[0]).days + 1
    if len(days) == n_spanned > 1:
        return f"{len(days)} days from {days[0]} to {days[-1]}"
    if len(days) > MOST_DAYS_NAMED:
        return f"{len(days)} of the {n_spanned} days from {days[0]} to {days[-1]}"
    return " and ".join(", ".join(map(str, days)).rsplit(", ", 1))


def spelt_clock(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}"


def spelt_hours(hours: list[Period]) -> str:
    spans = ("-".join(dict.fromkeys(map(spelt_clock, period))) for period in hours)
    return " and ".join(spans).replace("00:00-24:00", "all day")


def hours_a_day(hours: list[Period]) -> int:
    """How many hours of the clock they touch."""
    return len({hour for start, end in hours for hour in range(start // 3600, (end - 1) // 3600 + 1)})


def parse_days(text: str) -> list[date]:
    """2024-05-06..2024-05-10, one day, or several of either between commas."""
    days: list[date] = []
    for part in text.split(","):
        try:
            ends = [date.fromisoformat(end.strip()) for end in part.split("..", 1)]
        except ValueError:
            raise StcError(f"{part!r} is not a day or a range. Write it as 2024-05-06..2024-05-10.") from None
        if not 0 <= (length := (ends[-1] - ends[0]).days) <= LONGEST_RANGE_DAYS:
            raise StcError(f"{part!r} must end after it starts, and within ten years.")
        days += [ends[0] + timedelta(later) for later in range(length + 1)]
    return days


def named_period(project: Project, hours: str | None, period: str | None) -> PeriodSettings:
    """The period of that name in stc.toml. Any other text is read as hours, on every day."""
    periods = project.settings.periods
    if hours and period:
        raise StcError("give --hours or --period, not both.")
    if (name := period or hours) in periods:
        return periods[str(name)]
    if period:
        fix = (
            f"It has {', '.join(periods)}" if periods else 'Add one under [periods], as am = { hours = "07:00-09:00" }'
        )
        raise StcError(f"stc.toml has no period {period!r}. {fix}.")
    parse_hours(hours)
    return PeriodSettings(hours=hours)


def select(project: Project, days: Days | None, hours: str | None = None, period: str | None = None) -> Selection:
    """`days` may also be "weekday" or "weekend". Those, and no days at all, mean the days that the marts cover."""
    store, calendar, chosen = project.store, project.settings.calendar, named_period(project, hours, period)
    if not (built := set(store.days("hourly_speeds"))) or not store.read_record("stg_days"):
        raise StcError(f"{store.root}: no day has been built. Run `stc run` first.")
    if days is None or days in (WEEKDAY, WEEKEND):
        asked = {day for day in store.read("stg_days")["day"] if days in (None, calendar.day_type(day))}
    else:
        asked = set(parse_days(days) if isinstance(days, str) else days)
    wanted = {day for day in asked if chosen.has_day(day, calendar)}
    # A day without measurements has speeds too, but they only repeat those of other days.
    silent = {day for day in wanted & built if not getattr(store.read_record("interval_speeds", day), "rows", 1)}
    if not (found := sorted(wanted & built - silent)):
        cause = "is in that period" if asked and not wanted else "has been built with measurements"
        raise StcError(f"none of those days {cause}. `stc status` lists the days.")
    notes = [
        f"{len(left_out):,} of the days, such as {min(left_out)}, {why} and are left out."
        for left_out, why in ((wanted - built, "are not built"), (silent, "have no measurements"))
        if left_out
    ]
    return Selection(found, parse_hours(chosen.hours), notes)
