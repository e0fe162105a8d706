import json
from datetime import datetime

import pytest
from pytest import approx

from stc_pipeline.answers import route, routes
from tests.projects import stc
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
    assert found["travel_time_low_s"] < seconds < found["expected_time_s"] <= found["travel_time_high_s"]


def test_a_route_covers_part_of_a_segment_and_runs_past_midnight(city):
    # 18 s at 50 km/h leave 250 m to drive at 10.
    found = route(city.root, HALFWAY, B, datetime(2024, 5, 6, 23, 59, 42))
    assert (found.length_m, found.travel_time_s, found.segment_ids) == (
        approx(500, abs=1),
        approx(108, abs=0.5),
        ["ab"],
    )


def test_a_real_trip_takes_a_share_longer_and_some_time_at_its_ends(city):
    metres_away = (A[0] + 0.0002, A[1])
    trips = [(A, metres_away, "07:00"), (A, C, "07:00"), (B, C, "08:00")]
    hop, free, jammed = routes(city.root, [(start, end, f"{MONDAY} {clock}") for start, end, clock in trips])
    assert hop.travel_time_s < hop.expected_time_s < 2 * hop.travel_time_s
    free_extra_s, jammed_extra_s = (trip.expected_time_s - trip.travel_time_s for trip in (free, jammed))
    assert 30 < free_extra_s < jammed_extra_s
    assert free_extra_s / free.travel_time_s > jammed_extra_s / jammed.travel_time_s


def test_a_trip_is_expected_to_take_longer_on_the_speeds_of_hired_taxis_alone(tmp_path):
    """The whole fleet's speeds are slowed by cruising already, so less is added to them."""
    city = City(tmp_path, roads=ROADS)
    city.speeds("bc", "08:00", [10] * 4)
    city.build("road_segments", "completed_speeds")
    whole_fleet = route(tmp_path, B, C, f"{MONDAY} 08:00")
    city.configure('keep_columns = ["occupied"]\n[measure]\nwhere = "occupied = 1"\n')
    hired = route(tmp_path, B, C, f"{MONDAY} 08:00")
    assert hired.travel_time_s == whole_fleet.travel_time_s
    assert hired.expected_time_s > whole_fleet.expected_time_s


def test_the_expected_time_stays_within_a_narrow_band(tmp_path):
    city = City(tmp_path, roads=ROADS)
    city.speeds("ab", "08:00", [50], band=0)
    city.build("road_segments", "completed_speeds")
    found = route(tmp_path, A, B, f"{MONDAY} 08:00")
    assert found.travel_time_s < found.expected_time_s == found.travel_time_high_s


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
