from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

BERLIN = "Europe/Berlin"


def at(*times, header="time"):
    return f"id;lon;lat;{header}\n" + "".join(f"v;13.4;52.5;{time}\n" for time in times)


def instants(found):
    return [row[1] for row in found.rows]


@pytest.mark.parametrize(
    "spelling",
    [
        *("2024-05-13T13:04:05Z", "2024-05-13T15:04:05+02:00", "2024-05-13 08:04:05-0500", "2024-05-13 15:04:05+02"),
        *("2024-05-13 13:04:05 UTC", "2024-05-13T13:04:05.000000000Z", "2024-05-13 15:04:05", "2024/05/13 15:04:05"),
        *("1715605445", "1715605445.0", "1715605445000", "1715605445000000", "1715605445000000000"),
        *("13/05/2024 15:04:05", "5/13/2024 3:04:05 PM", "13.05.24 15:04:05", "13-May-2024 15:04:05"),
        *("Mon, 13 May 2024 13:04:05 GMT", "May 13, 2024 3:04:05 pm", "20240513150405", "20240513T130405Z"),
    ],
)
def test_spellings(read, spelling):
    assert instants(read(at(spelling), BERLIN)) == ["2024-05-13T13:04:05"]


def test_mixed_spellings_and_fractions(read):
    found = read(
        at("2024-05-13 15:00:00", "2024-05-13T13:00:01.25Z", "2024-05-13T15:00:02+02:00", "1715605203"), BERLIN
    )
    assert instants(found) == [f"2024-05-13T13:00:{second}" for second in ("00", "01.250000", "02", "03")]


def test_noon_and_midnight(read):
    found = read(at("5/13/2024 12:30 AM", "5/13/2024 12:30 PM"))
    assert instants(found) == ["2024-05-13T00:30:00", "2024-05-13T12:30:00"]


@pytest.mark.parametrize("cells", ["2024-05-13;15:04:05", "13/05/2024;3:04:05 PM", "20240513;150405"])
def test_separate_date_and_time(read, cells):
    assert instants(read(at(cells, header="Date;Time"), BERLIN)) == ["2024-05-13T13:04:05"]


def test_day_and_month_are_never_guessed(read):
    unclear = at("06/05/2024 10:00")
    assert "traces.date_order" in read(unclear).errors
    assert read(unclear, date_order="dmy").days == ["2024-05-06"]
    assert read(unclear, date_order="mdy").days == ["2024-06-05"]
    assert read({"2024-06-05.csv": unclear}).days == ["2024-06-05"]
    assert read(at("06/05/2024 10:00", "13/05/2024 10:00")).days == ["2024-05-06", "2024-05-13"]
    assert "this file's dates" in read(at("05/13/2024 10:00"), date_order="dmy").errors


def test_a_format_and_a_zone_by_setting(read):
    assert "traces.time_format" in read(at("15h04 2024-134")).errors
    assert instants(read(at("15h04 2024-134"), BERLIN, time_format="%Hh%M %Y-%j")) == ["2024-05-13T13:04:00"]
    assert instants(read(at("45425.5"), BERLIN, time_format="excel")) == ["2024-05-13T10:00:00"]
    assert instants(read(at("2024-05-13 15:00:00"), BERLIN, timezone="UTC")) == ["2024-05-13T15:00:00"]
    assert instants(read(at("2024-05-13 15:00:00", header="time_utc"), BERLIN)) == ["2024-05-13T15:00:00"]


def test_days_are_local(read):
    assert read(at("2024-05-13T21:59:59Z", "2024-05-14T22:00:00Z"), BERLIN).days == ["2024-05-13", "2024-05-15"]


@pytest.mark.parametrize("step", [1, -1])
def test_the_order_of_rows_places_the_repeated_hour(read, step):
    true = [datetime(2024, 10, 26, 23, tzinfo=UTC) + timedelta(minutes=10 * n) for n in range(24)]
    found = read(at(*(f"{time.astimezone(ZoneInfo(BERLIN)):%F %T}" for time in true[::step])), BERLIN)
    assert found.frame["recorded_at"].to_list() == true


def test_shuffled_rows_do_not_place_the_repeated_hour(read):
    clocks = ["04:00", "01:00", "02:40", "05:00", "02:10", "03:00", "00:30", "06:00"]
    found = read(at(*(f"2024-10-27 {clock}:00" for clock in clocks)), BERLIN)
    assert found.reasons == dict.fromkeys([3, 5], "ambiguous_time")


def test_times_that_a_clock_change_leaves_unclear(read):
    autumn = read(at("2024-10-27 01:30:00", "2024-10-27 02:30:00", "2024-10-27 03:30:00"), BERLIN)
    assert instants(autumn) == ["2024-10-26T23:30:00", "2024-10-27T02:30:00"]
    assert autumn.reasons == {2: "ambiguous_time"}
    spring = read(at("2024-03-31 01:30:00", "2024-03-31 02:30:00", "2024-03-31 03:30:00"), BERLIN)
    assert instants(spring) == ["2024-03-31T00:30:00", "2024-03-31T01:30:00"]
    assert spring.reasons == {2: "nonexistent_time"}


def test_a_stray_date_makes_no_day(read):
    found = read(at("1970-01-01T00:00:00Z", "2024-05-13T10:00:00Z", "2024-05-13T10:01:00Z", "2080-01-06T00:00:00Z"))
    assert found.days == ["2024-05-13"]
    assert found.reasons == {1: "outside_span", 4: "future_time"}
    assert "traces.max_span_days" in found.warnings
