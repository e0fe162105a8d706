"""Rows that hold a whole trip."""

import io
import json

import polars as pl
import pytest

T = 1714978800
LINE = [[-8.61, 41.14], [-8.611, 41.141], [-8.612, 41.142]]
TRIPS = [
    {"TRIP_ID": "1", "TAXI_ID": "20", "TIMESTAMP": T, "MISSING_DATA": False, "POLYLINE": LINE},
    {"TRIP_ID": "2", "TAXI_ID": "21", "TIMESTAMP": T, "MISSING_DATA": False, "POLYLINE": []},
    {"TRIP_ID": "3", "TAXI_ID": "22", "TIMESTAMP": T, "MISSING_DATA": True, "POLYLINE": LINE[:1]},
]
ROWS = [("20", f"2024-05-06T07:00:{15 * n:02}", *point) for n, point in enumerate(LINE)]


def as_csv(trips):
    return pl.DataFrame([trip | {"POLYLINE": json.dumps(trip["POLYLINE"])} for trip in trips]).write_csv()


def as_parquet(trips):
    pl.DataFrame(trips).write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


FORMS = {
    "a.csv": as_csv,
    "a.parquet": as_parquet,
    "a.json": lambda trips: json.dumps({"trips": trips}),
    "a.jsonl": lambda trips: "\n".join(map(json.dumps, trips)),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_position_is_a_record(read, name):
    found = read({name: FORMS[name](TRIPS)}, period_s=15)
    assert ([row[:4] for row in found.rows], found.errors) == (ROWS, "")
    assert found.reasons == {4: "missing_position", 5: "no_fix"}


def test_the_period_is_not_guessed(read):
    assert "traces.period_s" in read(as_csv(TRIPS)).errors


def test_a_file_may_give_the_period_and_a_local_start(read):
    text = f'taxi,start_time,interval_s,path\n20,2024-05-06 08:00:00,15,"{LINE}"\n'
    assert [row[:4] for row in read(text, "Europe/Lisbon").rows] == ROWS


def test_latitude_may_come_first(read):
    text = as_csv([TRIPS[0] | {"POLYLINE": [point[::-1] for point in LINE]}])
    assert [row[:4] for row in read(text, period_s=15, near=LINE[0]).rows] == ROWS


@pytest.mark.parametrize("rows", ["", f"20,{T},[]\n"])
def test_an_export_without_positions_is_no_error(read, rows):
    found = read("TAXI_ID,TIMESTAMP,POLYLINE\n" + rows, period_s=15)
    assert (found.rows, found.errors) == ([], "")
