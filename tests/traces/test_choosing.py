"""Columns are chosen by what their rows show, and alike in a poll and in a history."""

import json

import polars as pl
import pytest

T = 1714978800


def onebusaway(van, fix_s, reply_s, place):
    status = {"vehicleId": van, "lastUpdateTime": reply_s * 1000, "position": {"lat": 1, "lon": 2}}
    times = {"lastUpdateTime": (fix_s + 2) * 1000, "lastLocationUpdateTime": fix_s * 1000}
    return {"vehicleId": van, **times, "location": place, "tripId": "t" + van, "tripStatus": status}


def siri(van, fix_s, reply_s, place):
    journey = {"VehicleRef": van, "OperatorRef": "A", "LocationRecordedAtTime": fix_s, "VehicleLocation": place}
    return {"RecordedAtTime": reply_s, "ValidUntilTime": reply_s + 60, "MonitoredVehicleJourney": journey}


def traccar(van, fix_s, reply_s, place):
    times = {"serverTime": reply_s, "deviceTime": fix_s + 1, "fixTime": fix_s}
    return {"id": f"{van}{fix_s}", "deviceId": van, **times, **place, "attributes": {"operator": fix_s // 60}}


SHAPES = {
    "onebusaway": onebusaway,
    "siri": siri,
    "traccar": traccar,
    "samsara": lambda van, fix_s, _, place: {
        "id": van,
        "externalIds": {"samsara.vin": "V" + van},
        "gps": {"time": fix_s, **place},
        "engineState": {"time": T},
    },
    "one van has no plate": lambda van, fix_s, _, place: (
        {"id": van, "plate": None if van == "c" else "P" + van, "time": fix_s} | place
    ),
    "the vehicle is a kind": lambda van, fix_s, _, place: {"vehicle": "bus", "id": van, "time": fix_s} | place,
    "the reply's time in each row": lambda van, fix_s, reply_s, place: (
        {"id": van, "timestamp": reply_s, "last_seen": fix_s} | place
    ),
    "an unset time": lambda van, fix_s, _, place: {"id": van, "gps_time": 0, "timestamp": fix_s} | place,
    "two names for one van": lambda van, fix_s, _, place: {"vin": "V" + van, "imei": van, "time": fix_s} | place,
}


@pytest.mark.parametrize("as_polls", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
def test_polls_and_their_history_give_the_same_ids_and_times(read, shape, as_polls):
    fixes = [
        [
            (van, T + 45 * n + at, T + 45 * n + 20, {"lat": 52.5 + n / 500, "lon": 13 + at / 9})
            for at, van in enumerate("abc")
        ]
        for n in range(3)
    ]
    polls = [json.dumps({"currentTime": poll[0][2], "list": [SHAPES[shape](*fix) for fix in poll]}) for poll in fixes]
    found = read({f"{n}.json": poll for n, poll in enumerate(polls)} if as_polls else {"a.jsonl": "\n".join(polls)})
    assert found.errors == ""
    assert found.frame.select("vehicle_id", pl.col("recorded_at").dt.epoch("s")).rows() == sorted(
        fix[:2] for poll in fixes for fix in poll
    )


@pytest.mark.parametrize("other", ["trip_id", "device_id"])
def test_a_stray_gap_does_not_change_the_id(read, other):
    rows = [f"{'' if n == 7 else 'v'},x,{T + 30 * n},13.4,{52.5 + n / 500}\n" for n in range(20)]
    found = read(f"vehicle_id,{other},time,lon,lat\n" + "".join(rows))
    assert (set(found.frame["vehicle_id"]), found.reasons) == ({"v"}, {8: "missing_vehicle"})


def test_a_time_that_stands_still_is_not_the_fixes(read):
    rows = [f"v,{T},{T + 30 * n},13.4,{52.5 + n / 500}\n" for n in range(4)]
    assert read("id,timestamp,ts,lon,lat\n" + "".join(rows)).frame["recorded_at"].n_unique() == 4


def test_an_unreadable_time_is_not_replaced_in_silence(read):
    assert "traces.time_format" in read(f"id,time,created_at,lon,lat\nv,7h05,{T},13.4,52.5\n").errors


def test_times_that_the_rows_do_not_tell_apart_are_asked_about(read):
    assert "could each be" in read(f"id,time,timestamp,lon,lat\nv,{T},{T + 5},13.4,52.5\n").errors


@pytest.mark.parametrize(("lat", "ids"), [(52.5, {"7"}), (52.6, {"7 (A)", "7 (B)"})])
def test_after_hours_only_the_place_tells_another_operator(read, lat, ids):
    found = read(f"id,operator,time,lon,lat\n7,A,{T},13.4,52.5\n7,B,{T + 9000},13.4001,{lat}\n")
    assert set(found.frame["vehicle_id"]) == ids


def test_a_date_with_its_time_comes_before_the_time_of_an_edit(read):
    found = read(f"id,date,last_update,lon,lat\nv,2024-05-06 07:00:10,{T + 900},13.4,52.5\n")
    assert found.rows[0][1] == "2024-05-06T07:00:10"


def test_a_vehicles_last_position_does_not_hide_its_fixes(read):
    fixes = [{"time": T + 30 * n, "lat": 52.5, "lon": 13.4} for n in range(3)]
    van = {"id": "v", "lastUpdate": T, "lat": 52.5, "lon": 13.4, "fixes": fixes}
    assert len(read({"a.json": json.dumps([van])}).rows) == 3


def test_times_are_compared_with_the_month_first_too(read):
    rows = [f"{n},5/13/2024 07:00:30,5/13/2024 07:00:1{n},13.{n},52.5\n" for n in range(2)]
    found = read("id,timestamp,last_seen,lon,lat\n" + "".join(rows))
    assert [row[1] for row in found.rows] == ["2024-05-13T07:00:10", "2024-05-13T07:00:11"]


def test_row_numbers_do_not_fill_the_gaps_of_a_short_file(read):
    rows = [f"{n},{van},{T + 30 * n},13.4,52.5\n" for n, van in enumerate(["v", "v", ""])]
    assert read("id,device,time,lon,lat\n" + "".join(rows)).reasons == {3: "missing_vehicle"}
