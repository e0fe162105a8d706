"""Buses by route and by leg, on calls that are written by hand."""

import json
from datetime import timedelta
from itertools import pairwise
from shutil import copytree

import pyarrow.parquet as pq
import pyogrio
import pytest
import shapely
from pytest import approx

from tests.projects import stc
from tests.publish.pages import text
from tests.sql.handmade import MONDAY, TUESDAY, City

STOPS, FEED = "ABCDE", 'gtfs = "gtfs.zip"\n'
NAME = "<b>10</b>"
LEGS = ("bottlenecks", "--by", "leg", "--target-kmh", "20", "--min-passes", "1")


def trip(city, bus, clock, running_s=100, stops=STOPS, seen=None, route="10", late_s=0, trip_id=None, untimed=""):
    """Legs of 500 m, for which the timetable allows 90 s. A stop takes 20 s, and at B 5 of them are holding."""
    start = city.at(clock)
    for at, stop in enumerate(stops):
        left = start + timedelta(seconds=at * (running_s + 20))
        day = MONDAY if left < city.at("00:00", TUESDAY) else TUESDAY
        call = {"vehicle_id": bus, "trip_id": trip_id or clock, "service_date": MONDAY, "direction_id": "0"}
        call |= {"route_id": route, "route_name": NAME if route == "10" else route, "headsign": "East"}
        call |= {"stop_id": stop, "stop_name": stop, "stop_number": at + 1, "n_stops": len(stops)}
        call |= {"arrived_at": left - timedelta(seconds=20), "departed_at": left, "dwell_s": 20}
        call |= {"holding_s": 5 if stop == "B" else 0, "running_s": running_s if at and stop not in untimed else None}
        call |= {"scheduled_at": start + timedelta(seconds=90 * at), "delay_s": late_s, "is_timepoint": stop != "B"}
        if stop in (seen or stops):
            city.add("stop_calls", day, **call)


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    city = City(tmp_path_factory.mktemp("buses"), (MONDAY, TUESDAY))
    city.configure(FEED)
    trip(city, "a", "08:00", trip_id="again", untimed="D")
    trip(city, "a", "08:20", trip_id="again", late_s=200)
    trip(city, "b", "08:40", 160, late_s=400)
    trip(city, "c", "09:00", stops="ABC", late_s=-100)
    trip(city, "c", "09:20", seen="CDE")
    trip(city, "c", "09:40", seen="AE")
    trip(city, "d", "23:55")
    trip(city, "e", "12:00", 450, stops="BC", route="20")
    for day in city.days:
        city.speeds("ab", "08:00", [20], day=day)
        for route in ("10", "20"):
            for at, (a, b) in enumerate(pairwise(STOPS)):
                line = shapely.LineString([(13.4 + 0.002 * at, 52.5), (13.402 + 0.002 * at, 52.5)]).wkb
                city.add("stop_legs", day, route_id=route, from_stop_id=a, to_stop_id=b, distance_m=500, geometry=line)
    city.build("stop_calls", "stop_legs", "hourly_speeds", "stg_days", "interval_speeds")
    return city.root


def changed(city, folder, settings):
    root = copytree(city, folder / "copy")
    (root / "stc.toml").write_text((city / "stc.toml").read_text().replace(FEED, settings))
    return root


def ask(root, *words):
    result = stc(*words, "--project", root, "--format", "json", "--days", str(MONDAY))
    assert result.code == 0, result.err
    return json.loads(result.out)


def routes(root, *options):
    return [row for row in ask(root, "summary", "--by", "route", *options) if row["route_id"] == "10"]


def test_a_route_is_timed_by_its_whole_trips_of_one_pattern(city):
    (row,) = routes(city)
    assert (row["name"], row["n_trips"], row["n_partial_trips"], row["n_other_trips"]) == (f"{NAME} East", 4, 2, 1)
    assert (row["travel_time_s"], row["p90_travel_time_s"], row["scheduled_time_s"]) == (520, 628, 360)
    assert (row["dwell_share"], row["holding_share"]) == approx((55 / 520, 5 / 520), abs=1e-3)


def test_a_trip_belongs_to_the_hour_in_which_it_left_even_if_it_passes_midnight(city):
    (row,) = routes(city, "--hours", "23:00-24:00")
    assert (row["n_trips"], row["travel_time_s"]) == (1, 460)
    assert [(row["hour_of_day"], row["n_trips"]) for row in routes(city, "--hourly")] == [
        (None, 4),
        (8, 3),
        (9, 0),
        (23, 1),
    ]


def test_the_window_for_on_time_is_a_setting(city, tmp_path):
    hours = ("--hours", "08:00-09:10")
    assert routes(city, *hours)[0]["on_time_share"] == approx(8 / 14, abs=1e-3)
    root = changed(city, tmp_path, FEED + "[publish]\non_time_early_s = 120\non_time_late_s = 100")
    assert routes(root, *hours)[0]["on_time_share"] == approx(6 / 14, abs=1e-3)
    assert "from 120 s early to 100 s late" in stc("summary", "--by", "route", "--project", root).err


def test_legs_are_ranked_over_all_the_routes_that_share_them(city):
    worst = ask(city, *LEGS)[0]
    assert (worst["name"], worst["routes"], worst["n_trips"]) == ("B to C", f"20 {NAME}", 6)
    assert worst["bus_h_per_day"] == approx((4 * 10 + 70 + 360) / 3600, abs=0.005)
    assert (worst["running_time_s"], worst["dwell_time_s"], worst["holding_time_s"]) == (168, 15, 5)
    both_days = json.loads(stc(*LEGS, "--project", city, "--format", "json", "--days", f"{MONDAY}..{TUESDAY}").out)
    assert both_days[0]["bus_h_per_day"] == approx(worst["bus_h_per_day"] / 2, abs=0.01)


def test_the_shown_query_gives_the_same_rows(city):
    query = stc(*LEGS, "--project", city, "--days", str(MONDAY), "--show-sql").out
    assert json.loads(stc("sql", query, "--project", city, "--format", "json").out) == ask(city, *LEGS)


def test_too_few_vehicles_are_withheld_and_cannot_be_found_by_subtraction(city, tmp_path):
    root = changed(city, tmp_path, FEED + "[publish]\nmin_vehicles = 2")
    assert [row["route_id"] for row in ask(root, "summary", "--by", "route")] == ["10"]
    assert [(row["hour_of_day"], row["n_trips"]) for row in routes(root, "--hourly")] == [(None, 3), (8, 3)]
    legs = ask(root, "summary", "--by", "leg", "--hourly", "--hours", "08:00-10:00")
    assert [(row["hour_of_day"], row["n_trips"]) for row in legs if row["from_stop_id"] == "A"] == [(None, 3), (8, 3)]
    assert ask(root, *LEGS, "--hours", "12:00-13:00") == []


@pytest.mark.parametrize(
    ("words", "n_lines"), [(("summary", "--by", "route"), 4), (("summary", "--by", "leg"), 1), (LEGS, 1)]
)
def test_rows_go_to_a_gis_with_their_lines(city, tmp_path, words, n_lines):
    assert stc(*words, "--project", city, "--out", tmp_path / "out.gpkg").code == 0
    lines = shapely.from_wkb(pyogrio.read_arrow(tmp_path / "out.gpkg")[1]["geom"].to_pylist())
    assert shapely.get_num_geometries(lines).max() == n_lines


def test_what_cannot_be_answered_gets_a_reason(city, tmp_path):
    assert "--target-kmh 20" in stc("bottlenecks", "--by", "leg", "--project", city).err
    assert "--by route" in stc("summary", "--hourly", "--project", city).err
    assert "traces.gtfs" in stc("summary", "--by", "route", "--project", changed(city, tmp_path / "a", "")).err
    file = (root := changed(city, tmp_path, FEED)) / f"data/stop_calls/day={MONDAY}/data.parquet"
    old = pq.ParquetFile(file)
    pq.write_table(old.read().drop_columns("n_stops").replace_schema_metadata(old.metadata.metadata), file)
    assert "earlier release" in stc("summary", "--by", "route", "--project", root).err


@pytest.mark.slow
def test_the_page_shows_the_chosen_route_and_hour(city, tmp_path, visit):
    assert stc("summary", "--by", "route", "--project", city, "--out", tmp_path / "routes.html").code == 0
    page = visit(tmp_path / "routes.html")
    page.select_option("#route", label=f"{NAME} East")
    page.select_option("#hour", label="08:00")
    assert text(page, "#title") == f"{NAME} East"
    assert text(page, "#hours [aria-current=true]") == "08:00 3 9.0 6.0 67%"
    assert text(page, "#finding") == "The slowest leg is C to D, where buses run at 14 km/h."
    assert "C to D 14 km/h Running 2 min 10 s" in text(page, "#bottlenecks li")


@pytest.mark.slow
def test_the_page_of_a_ranking_says_where_buses_lose_the_most_time(city, tmp_path, visit):
    assert stc(*LEGS, "--project", city, "--out", tmp_path / "legs.html").code == 0
    page = visit(tmp_path / "legs.html")
    assert text(page, "#finding").startswith("Buses lose the most time from B to C: ")
    assert text(page, "#legend-title") == "Speed as a share of 20 km/h, %"


def test_a_forgotten_day_is_left_out(city, monkeypatch):
    monkeypatch.setattr("stc_pipeline.store.partitions.Store.forgotten_before", lambda store: TUESDAY)
    both_days = stc("summary", "--by", "route", "--project", city, "--days", f"{MONDAY}..{TUESDAY}")
    assert both_days.code == 0 and "1 of the days are forgotten" in both_days.err
    assert "Choose later days" in stc(*LEGS, "--project", city, "--days", str(MONDAY)).err
