from datetime import date

import numpy as np
import pytest

from stc_pipeline.config.calendar import CalendarSettings


def test_a_weekend_day_that_is_worked_is_a_weekday():
    days = [date(2024, 4, 27), date(2024, 4, 28), date(2024, 5, 1)]
    assert list(map(CalendarSettings(country="CN").day_type, days)) == ["weekend", "weekday", "weekend"]
    assert set(map(CalendarSettings(country="CN", working_days=days).day_type, days)) == {"weekday"}


@pytest.mark.parametrize("country", ["ES-Barcelona", "es-barcelona", "ES-Catalunya", "ES-ct"])
def test_a_region_goes_by_its_code_or_its_name(country):
    assert CalendarSettings(country=country).day_type(date(2024, 9, 11)) == "weekend"


def test_an_unknown_region_is_refused():
    with pytest.raises(ValueError, match="no holidays are known"):
        CalendarSettings(country="ES-Atlantis")


def test_a_bare_country_with_regional_holidays_is_warned_of():
    (warning,) = CalendarSettings(country="DE").warnings()
    assert "regional holidays" in warning
    assert not any(CalendarSettings(country=country).warnings() for country in ("DE-BY", "DK", None))


@pytest.mark.parametrize(("country", "quick_days"), [(None, [0, 6]), ("EG", [5, 6])])
def test_valhallas_week_has_the_countrys_weekend(country, quick_days):
    pytest.importorskip("valhalla")
    from stc_pipeline.publish.valhalla import week_of

    weekend = CalendarSettings(country=country).weekend(date(2024, 5, 15))
    noons = week_of(np.repeat([[20.0, 60.0]], 24, axis=1), weekend).reshape(7, 2, -1)[:, 1, 0]
    assert np.flatnonzero(noons > 40).tolist() == quick_days
