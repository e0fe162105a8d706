import json
from datetime import datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest
import shapely
from pytest import approx

from stc_pipeline.answers import route, routes
from stc_pipeline.answers.drives import fit_trips
from stc_pipeline.engine.pipeline import TableBuild
from stc_pipeline.store.schemas import TABLES
from stc_pipeline.tables.drives import trip_factors
from tests.projects import stc
from tests.scenes import lonlat
from tests.sql.handmade import MONDAY, TUESDAY, City, road

A, B, C, HALFWAY = (13.40, 52.50), (13.41, 52.50), (13.41, 52.51), (13.405, 52.5001)
ROADS = [
    road("ab", "a", "b", "High Street", None),
    road("bc", "b", "c", "=Mill Lane", None),
    road("ac", "a", "c", "Bypass", None, 3000.0),
]


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    """From a to c is 144 s by way of b, and 216 s by the bypass."""
    city = City(tmp_path_factory.mktemp("routes"), (MONDAY, TUESDAY), roads=ROADS)
    for day in city.days:
        city.speeds("bc", "08:00", [10] * 4, day=day)
    city.speeds("ab", "00:00", [10], day=TUESDAY)
    city.build()
    return city


def ask(city, origin, destination, depart, style="json"):
    ends = (f"--from={origin[0]},{origin[1]}", "--to", f"{destination[0]},{destination[1]}")
    return stc("route", "--project", city.root, *ends, "--depart", depart, "--format", style)


@pytest.mark.parametrize(
    ("depart", "ids", "seconds"),
    [
        ("2024-05-06 07:00", ["ab", "bc"], 144),
        ("2024-05-06 8:00", ["ac"], 216),
        # The jam begins, and ends, before Mill Lane is reached.
        ("2024-05-06 07:59", ["ac"], 216),
        ("2024-05-06 08:59", ["ab", "bc"], 144),
        ("2024-05-06T06:30:00Z", ["ac"], 216),
        ("weekday 08:30", ["ac"], 216),
        ("Weekday 12:00", ["ab", "bc"], 144),
    ],
)
def test_the_quickest_way_goes_by_its_own_clock(city, depart, ids, seconds):
    found = json.loads(ask(city, A, C, depart).out)
    assert (found["segment_ids"], found["travel_time_s"]) == (ids, approx(seconds, abs=0.2))
    assert found["travel_time_low_s"] < seconds == approx(found["expected_time_s"], abs=0.2)
    assert seconds < found["travel_time_high_s"]


def test_a_route_covers_part_of_a_segment_and_runs_past_midnight(city):
    # 18 s at 50 km/h leave 250 m to drive at 10.
    found = route(city.root, HALFWAY, B, datetime(2024, 5, 6, 23, 59, 42))
    assert (found.length_m, found.travel_time_s, found.segment_ids) == (
        approx(500, abs=1),
        approx(108, abs=0.5),
        ["ab"],
    )


def test_a_trip_is_expected_to_take_what_the_fleets_own_drives_do(tmp_path):
    city = City(tmp_path, roads=ROADS)
    city.add("trip_factors", None, factor=2.0, ends_s=30.0)
    city.build("road_segments", "completed_speeds", "trip_factors")
    hop, trip = routes(tmp_path, [(A, end, f"{MONDAY} 07:00") for end in ((A[0] + 0.0002, A[1]), C)])
    assert hop.expected_time_s == approx(2.5 * hop.travel_time_s, abs=0.1)
    assert trip.expected_time_s == trip.travel_time_high_s == approx(2 * 144 + 30, abs=0.5)


def test_the_factors_are_fitted_on_drives_that_meet_the_condition(tmp_path):
    """Hired cabs take 1.25 times the quickest time and 40 s. Empty ones dawdle, and all wait long between trips."""
    line = shapely.LineString(lonlat([(0, 0), (3000, 0)])).wkb
    city = City(tmp_path, roads=[road("ab", "a", "b", "High Street", None, 3000.0) | {"geometry": line}])
    city.configure('keep_columns = ["hired"]\n[measure]\nwhere = "hired = 1"\n')
    city.build("road_segments", "completed_speeds")
    rows = []
    for cab, (metres, quickest_s) in enumerate([(500.0, 36), (2500.0, 180)] * 200):
        took_s = 1.25 * quickest_s + 40
        plan = [(-900, 0.0, "parked", "0"), (0, 0.0, "parked", "1"), (took_s, metres, "matched", "1")]
        plan += [(took_s + 60, metres, "parked", "1"), (took_s + 600, metres, "parked", "1")]
        plan += [(2000, 0.0, "matched", "0"), (2900, metres, "matched", "0")]
        for second, offset_m, status, hired in plan:
            place = {"segment_id": "ab", "offset_m": offset_m, "step_m": offset_m if status == "matched" else None}
            when = city.at("09:00") + timedelta(seconds=second)
            rows.append({"vehicle_id": f"{cab:03}", "recorded_at": when, "status": status, "hired": hired, **place})
    there_and_back = {"vehicle_id": "loop", "segment_id": "ab", "offset_m": 0.0, "status": "matched", "hired": "1"}
    rows += [there_and_back | {"recorded_at": city.at(clock), "step_m": 350.0} for clock in ("09:00", "09:02")]
    schema = TABLES["matched_points"].with_kept(city.project.settings.kept)
    with city.project.store.writer("matched_points", MONDAY, {}, schema) as out:
        out.write(pa.Table.from_pylist(rows, schema))
    trip_factors(TableBuild(city.pipeline, None, {f"matched_points/{MONDAY}": ""}, print))
    assert city.sql("from trip_factors") == [
        {"factor": approx(1.25, 0.01), "ends_s": approx(40, 0.03), "n_drives": 400}
    ]


def test_drives_that_are_all_alike_give_a_factor_and_no_time_at_the_ends():
    assert fit_trips(np.full(30, 300.0), np.full(30, 360.0)) == approx((1.2, 0), abs=0.01)
    assert fit_trips(np.full(30, 300.0), np.full(30, 290.0)) == (1, 0)


def test_a_banned_turn_is_not_taken(tmp_path):
    city = City(tmp_path, roads=[ROADS[0] | {"banned_turns": ["bc"]}, *ROADS[1:]])
    city.build("road_segments", "completed_speeds")
    assert route(tmp_path, A, C, "2024-05-06 07:00").segment_ids == ["ac"]


def test_many_routes_come_in_order(city):
    trips = [
        (A, C, "2024-05-07 08:00"),
        (C, A, "2024-05-06 08:00"),
        (A, B, "weekday 20:00"),
        (A, A, "2024-05-06 20:00"),
    ]
    assert [found and found.travel_time_s for found in routes(city.root, trips)] == approx([216, None, 72, 0], abs=0.2)


def test_a_name_stays_text_in_csv(city):
    assert ask(city, B, C, "weekday 12:00", "csv").out.count(",bc,'=Mill Lane,") == 1


@pytest.mark.parametrize(
    ("origin", "depart", "words"),
    [
        (C, "weekday 08:00", "no lawful way"),
        ((13.3, 52.5), "weekday 08:00", "m from the nearest road"),
        (A[::-1], "weekday 08:00", "longitude first"),
        (("nan", 1), "weekday 08:00", "not a place"),
        (("here", 1), "weekday 08:00", "not a point"),
        (A, "weekend 08:00", "has no weekend"),
        (A, "2024-05-06", "not a time of departure"),
        (A, "2024-06-01 08:00", "2024-06-01 has not been built"),
        (A, "2024-03-31 02:30", "clocks skipped"),
    ],
)
def test_a_mistake_gets_one_message(city, origin, depart, words):
    result = ask(city, origin, B, depart)
    assert (result.code, result.out, result.err.count("\n")) == (1, "", 1)
    assert words in result.err
