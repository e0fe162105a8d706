"""A closed road, from the records to the answers. From 09:00 on Tuesday all vehicles go round h04 by Back Lane."""

import json
from datetime import timedelta
from shutil import copytree

import polars as pl
import pytest

from stc_pipeline.answers import route
from stc_pipeline.project import open_project
from stc_pipeline.publish.live_json import open_events
from tests.browser import browser_page
from tests.fleets import DAY_S, HOUR_S, feature, high_street, project_of, traffic, write_traces
from tests.live.street import instant, live, tick
from tests.projects import build, configure, query, stc
from tests.scenes import lonlat

pytestmark = pytest.mark.slow
ROUND = [(800, 0), (800, 120), (1000, 120), (1000, 0)]
WEST, MIDDLE, EAST = lonlat([(500, 0), (900, 0), (1500, 0)]).tolist()


def morning(day, closed=range(0), later_s=0):
    records = traffic(lambda number, rng: [(0, 0), *(ROUND if number in closed else ()), (2000, 0)], 15, day=day)
    return records.with_columns(pl.col("recorded_at") + timedelta(seconds=later_s))


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    roads = [*high_street(range(0, 2001, 200)), feature(ROUND[1:3], id="back", name="Back Lane", highway="residential")]
    records = pl.concat([morning(0), morning(1, range(75, 150))])
    return project_of(tmp_path_factory.mktemp("closed"), roads, records, f"corridors.high={[WEST, EAST]}", models=True)


@pytest.fixture
def town(built, tmp_path):
    return copytree(built, tmp_path / "town")


def minutes(root, table="closures"):
    since = f"(epoch(#) - {instant(DAY_S).timestamp()}) / 60"
    times = ", ".join(f"{since.replace('#', name)} as {name}" for name in ("started_at", "ended_at"))
    return [tuple(row.values()) for row in query(root, f"select name, segment_ids[1] as first, {times} from {table}")]


def test_the_closure_is_found_and_the_corridor_names_it(built):
    assert minutes(built) == [("High Street", "h04", pytest.approx(540, abs=5), pytest.approx(600, abs=5))]
    named = query(built, "select distinct hour(interval_start) as hour, closure from corridor_times where closure > ''")
    assert {"hour": 9, "closure": "High Street"} in named
    assert {row["hour"] for row in named} <= {8, 9, 10}


@pytest.mark.parametrize(("hours", "closure"), [("08:00-08:45", None), ("08:00-09:30", "High Street")])
def test_summaries_and_comparisons_name_it_in_its_hours(built, tmp_path, hours, closure):
    sides = ("--before", "2024-05-06", "--after", "2024-05-07", "--out", tmp_path / "study.html")
    for command in (("summary", "--by", "street"), ("compare", *sides)):
        result = stc(*command, "--project", built, "--hours", hours, "--format", "json")
        named = {row["name"]: row["closure"] for row in json.loads(result.out)}
        assert (named["High Street"], named["Back Lane"]) == (closure, None)
        assert ("closed for part of this time: High Street" in result.err) == bool(closure)
    with browser_page() as page:
        page.goto((tmp_path / "study.html").as_uri())
        page.wait_for_selector("[data-state=ready]")
        assert bool(page.get_by_text("Closed for part of the time: High Street").count()) == bool(closure)


def test_a_route_goes_round_while_it_is_closed_and_says_so(built):
    before, during = (route(built, WEST, EAST, f"2024-05-07 {clock}") for clock in ("08:30", "09:30"))
    assert ("h04" in before.segment_ids, before.closures_avoided) == (True, [])
    assert ("Back Lane" in during.streets, during.closures_avoided, during.closures_met) == (True, ["High Street"], [])
    assert "h04" in route(built, WEST, EAST, "weekday 09:30").segment_ids
    ends = ("--from", "{},{}".format(*WEST), "--to", "{},{}".format(*MIDDLE))
    result = stc("route", "--project", built, *ends, "--depart", "2024-05-07 09:30", "--format", "json")
    assert "no way avoids the closure of High Street" in result.err
    assert json.loads(result.out)["travel_time_s"] == pytest.approx(40, rel=0.2)


def test_a_closure_through_midnight_is_one_row_from_its_true_start(town):
    """Only a quarter of an hour of it lies before midnight, which is too little to be found on that day."""
    nights = [morning(day, range(56, 150) if day == 3 else (), 15 * HOUR_S) for day in (0, 1, 2, 3)]
    write_traces(town, pl.concat(nights), "nights.csv")
    build(town, up_to="closures")
    start, end = (pytest.approx(2 * 1440 + minute, abs=5) for minute in (1425, 1500))
    assert minutes(town)[1:] == [("High Street", "h04", start, end)]


def test_ticks_find_it_keep_its_start_and_drop_it_when_vehicles_pass_again(town):
    write_traces(town, pl.concat([morning(2, range(150)), morning(2, (), 3 * HOUR_S)]), "wednesday.csv")
    start_s = 2 * DAY_S + 8 * HOUR_S
    assert "1 closure" in tick(town, start_s + 2700).out
    assert route(town, WEST, EAST, "now").closures_avoided == ["High Street"]
    assert json.loads((town / "data/.live-page/now.json").read_text())["closures"][0]["name"] == "High Street"
    tick(town, start_s + 3 * HOUR_S)
    assert minutes(town, "live_closures") == [("High Street", "h04", pytest.approx(1440 + 480, abs=5), None)]
    next((town / "data/.cache/live").glob("passes-*")).write_bytes(b"damaged")
    tick(town, start_s + 3 * HOUR_S + 900)
    assert live(town, "live_closures").is_empty()


def test_a_lone_pass_over_a_closed_road_is_not_published(town):
    write_traces(town, morning(2, set(range(150)) - {40}), "wednesday.csv")
    configure(town, publish={"min_vehicles": 3})
    tick(town, 2 * DAY_S + 9 * HOUR_S + 1800)
    (drawn,) = json.loads((town / "data/.live-page/now.json").read_text())["closures"]
    assert (drawn["passes"], open_events(open_project(town))[0]["n_passes"]) == (None, None)
