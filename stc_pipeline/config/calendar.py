"""The [calendar], [periods] and [zones] of stc.toml: when and where a study looks."""

import re
from datetime import date, timedelta
from functools import lru_cache
from typing import TYPE_CHECKING

from pydantic import Field, field_validator

from stc_pipeline.config.section import Section
from stc_pipeline.core.errors import StcError
from stc_pipeline.core.periods import parse_hours

if TYPE_CHECKING:
    import holidays

WEEKDAY, WEEKEND = "weekday", "weekend"
DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


@lru_cache(maxsize=4)
def _public_holidays(country: str) -> "holidays.HolidayBase":
    import holidays

    code, _, region = country.partition("-")
    found = holidays.country_holidays(code.upper())
    spellings = {name.casefold(): name for name in (*found.subdivisions, *found.subdivisions_aliases)}
    # Otherwise the names would follow the locale of whoever runs the build.
    language = "en_US" if "en_US" in found.supported_languages else found.default_language
    return holidays.country_holidays(
        code.upper(), subdiv=spellings.get(region.casefold(), region.upper() or None), language=language
    )


class CalendarSettings(Section):
    country: str | None = Field(
        default=None, description='Country or region, such as "DE" or "US-CA", for its public holidays and its weekend.'
    )
    holidays: tuple[date, ...] = Field(
        default=(), description="More days that are not ordinary weekdays, such as [2024-05-27]."
    )
    working_days: tuple[date, ...] = Field(
        default=(), description="Days that are weekdays, whatever the calendar says."
    )

    def holiday(self, day: date) -> str | None:
        if day in self.working_days:
            return None
        public = _public_holidays(self.country).get(day) if self.country else None
        return str(public) if public else "Listed in stc.toml" if day in self.holidays else None

    def day_type(self, day: date) -> str:
        """A holiday counts as a day of the weekend, which its traffic resembles."""
        is_worked = _public_holidays(self.country).is_working_day(day) if self.country else day.weekday() < 5
        return WEEKDAY if day in self.working_days or (is_worked and not self.holiday(day)) else WEEKEND

    def weekend(self, near: date) -> set[int]:
        """The days of an ordinary week that are not worked, with Monday as 0. Countries change them now and then."""
        if not self.country:
            return {5, 6}
        week = (near - timedelta(back) for back in range(7))
        return {day.weekday() for day in week if _public_holidays(self.country).is_weekend(day)}

    def warnings(self) -> list[str]:
        if not self.country or "-" in self.country:
            return []
        national = _public_holidays(self.country)
        ordinary = [day for back in range(365) if (day := date.today() - timedelta(back)) not in national]
        for region in (f"{self.country}-{name}" for name in national.subdivisions):
            if any(day in _public_holidays(region) for day in ordinary):
                cause = f'calendar.country = "{self.country}" leaves out the regional holidays'
                return [f'{cause}. Add your region, as in "{region}"; there are {", ".join(national.subdivisions)}.']
        return []

    def are_alike(self, one: date, other: date) -> bool:
        return self.day_type(one) == self.day_type(other)

    @field_validator("country")
    @classmethod
    def _is_known(cls, country: str | None) -> str | None:
        try:
            _ = country and _public_holidays(country)
        except NotImplementedError:
            raise ValueError(
                'no holidays are known for it; give a code such as "DE", "US-CA" or "ES-Barcelona"'
            ) from None
        return country or None


PLAIN = CalendarSettings()


def weekday_numbers(text: str) -> set[int]:
    """From such as "tue-thu" or "sat,sun", with Monday as 0."""
    numbers: set[int] = set()
    for part in re.split(r"\s*,\s*", text.strip().lower()):
        ends = [
            [at for at, name in enumerate(DAY_NAMES) if len(end) > 1 and name.startswith(end)]
            for end in re.split(r"\s*-\s*", part)
        ]
        if len(ends) > 2 or not all(ends):
            raise ValueError('write days of the week as "tue-thu" or "sat,sun"')
        numbers |= {(ends[0][0] + later) % 7 for later in range((ends[-1][0] - ends[0][0]) % 7 + 1)}
    return numbers


class PeriodSettings(Section):
    weekdays: str | None = None
    hours: str | None = None

    def has_day(self, day: date, calendar: CalendarSettings) -> bool:
        """A holiday is no Tuesday."""
        return self.weekdays is None or (day.weekday() in weekday_numbers(self.weekdays) and not calendar.holiday(day))

    @field_validator("weekdays")
    @classmethod
    def _are_days(cls, text: str | None) -> str | None:
        return text if text and weekday_numbers(text) else None

    @field_validator("hours")
    @classmethod
    def _are_hours(cls, text: str | None) -> str | None:
        try:
            return text if text and parse_hours(text) else None
        except StcError as error:
            raise ValueError(str(error).rstrip(".")) from None


class ZoneSettings(Section):
    path: str | None = Field(default=None, description="Polygons of districts, in any vector format of a network.")
    name_column: str | None = Field(default=None, description="Column with each zone's name.")
    layer: str | None = Field(default=None, description="The layer of a GeoPackage, or the file in a zip.")
    crs: str | None = Field(default=None, description="Coordinate system; overrides the file's own.")
