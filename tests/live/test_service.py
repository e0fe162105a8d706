"""What other systems rely on: a jam's identity, late feeds, the addresses and the alerts."""

import json
import random
import re
import socket
import time
from datetime import timedelta
from types import SimpleNamespace
from urllib.parse import urlsplit

import polars as pl
import pytest
import requests

from stc_pipeline.core.clock import US
from stc_pipeline.engine.runner import run_step
from stc_pipeline.live.estimate import estimate
from stc_pipeline.live.model import load_model
from stc_pipeline.live.records import recent_records
from stc_pipeline.live.serving import serving
from stc_pipeline.project import open_project
from stc_pipeline.tables.registry import open_pipeline
from tests.fleets import high_street, straight, traffic, write_roads, write_traces
from tests.live.feeds import feed_server, positions
from tests.live.street import NINE_S, instant, live, morning_with_a_jam, series, tick, until_now
from tests.projects import STC, configure, stc
from tests.scenes import lonlat
from tests.servers import started, wait_for

pytestmark = pytest.mark.slow
OK = (200, {}, b"")


def before(records, second):
    return records.filter(pl.col("recorded_at") < instant(second))


def jam_that_clears():
    """The last slow vehicle has left by 09:03, and from then on the street is free."""
    later = traffic(straight(3600), 30, day=1).with_columns(
        pl.col("recorded_at") + timedelta(minutes=62), vehicle_id="late" + pl.col("vehicle_id")
    )
    return pl.concat([morning_with_a_jam(), later])


def test_a_long_jam_keeps_its_id_and_its_start(street):
    write_traces(street, morning_with_a_jam(n_held=110), "tuesday.csv")
    seen = []
    for second in (NINE_S, NINE_S + 3000, NINE_S + 5700):
        tick(street, second)
        seen += live(street, "live_events").select("event_id", "started_at", "queue_m").rows()
    assert seen == [(seen[0][0], instant(NINE_S - 600), pytest.approx(240, abs=1))] * 3
    tick(street, NINE_S - 60)
    assert live(street, "live_events")["event_id"].item() != seen[0][0], "a replay that goes back starts anew"


def test_a_jam_outlasts_a_lull_but_not_ten_minutes(street):
    write_traces(street, jam_that_clears(), "tuesday.csv")
    assert [re.search(r"(\d) jam", tick(street, NINE_S + later).out)[1] for later in (0, 520, 900)] == ["1", "1", "0"]


def test_a_late_feed_keeps_its_jam_at_its_depth_and_shows_its_delay(street):
    write_traces(street, before(morning_with_a_jam(), NINE_S), "tuesday.csv")
    tick(street, NINE_S + 60)
    timely = series(street, "h04")[0]
    tick(street, NINE_S + 360)
    assert (series(street, "h04")[0], len(live(street, "live_events"))) == (pytest.approx(timely, rel=0.1), 1)
    write_traces(street, before(morning_with_a_jam(), NINE_S + 60), "tuesday.csv")
    tick(street, NINE_S + 420)
    assert re.search("traces is usually 4 min late", stc("status", "--project", street).out)


def test_a_jam_that_has_faded_does_not_return_as_the_records_grow_later(street):
    write_traces(street, morning_with_a_jam(), "tuesday.csv")
    project, newest_us = open_project(street), int(instant(NINE_S + 620).timestamp()) * US
    model = load_model(project, instant(NINE_S).date())
    rows = recent_records(project, newest_us - 3000 * US, newest_us).rows
    assert len({len(estimate(model, rows, newest_us + lag_s * US, lag_s * US).events) for lag_s in (140, 160)}) == 1


def test_a_tick_between_two_maps_uses_the_new_one(street):
    write_traces(street, morning_with_a_jam(), "tuesday.csv")
    configure(street, publish={"min_vehicles": 2})
    write_roads(street, high_street(range(0, 3601, 600)))
    pipeline = open_pipeline(open_project(street))
    run_step(pipeline, pipeline.step_of["road_segments"], None)
    tick(street, NINE_S)
    assert set(live(street)["segment_id"]) == set(live(street, "road_segments")["segment_id"])


@pytest.fixture
def get(street):
    with serving(lambda: open_project(street), 0) as address:
        yield lambda path, **options: requests.get(address + path, timeout=60, **options)


def test_the_addresses_give_the_last_tick(street, get):
    assert [get(path).status_code for path in ("health", "speeds.geojson", "")] == [503] * 3
    write_traces(street, morning_with_a_jam(), "tuesday.csv")
    tick(street, NINE_S)
    assert (get("health").status_code, get("health").json()["feeds"][0]["name"]) == (200, "traces")
    assert {"stc_up 1", "stc_jams 1", 'stc_feed_up{feed="traces"} 1'} <= set(get("metrics").text.splitlines())
    (event,) = get("events.json").json()
    assert (event["kind"], event["name"], event["started_at"]) == ("jam", "High Street", "2024-05-07T08:50:00+00:00")
    assert len(get("speeds.geojson").json()["features"]) == len(live(street, "road_segments"))
    box = ",".join(map(str, lonlat([(1050, -5), (1100, 5)]).ravel()))
    for lead_s, column in ((0, 1), (1800, 7)):
        (feature,) = get(f"speeds.geojson?bbox={box}&lead_s={lead_s}").json()["features"]
        assert feature["properties"]["speed_kmh"] == pytest.approx(series(street, "h04")[column], abs=0.06)
        assert feature["geometry"]["coordinates"][0] == pytest.approx(lonlat([(960, 0)])[0], abs=1e-6)
    for wrong in ("lead_s=9999", "lead_s=nan", "lead_s=soon", "bbox=1,2,3", "bbox=0,9,1,8", "box=1,2,3,4"):
        assert get(f"speeds.geojson?{wrong}").status_code == 400
    assert get("health", headers={"Host": "elsewhere.example"}).status_code == 400
    assert requests.post(get("health").url, timeout=60).status_code == 405

    configure(street, publish={"min_vehicles": 20})
    assert (get("events.json").json(), "stc_jams 0" in get("metrics").text) == ([], True)
    assert get(f"speeds.geojson?bbox={box}").json()["features"][0]["properties"]["speed_kmh"] > 30


def test_a_reader_who_stops_reading_holds_up_nobody(street, get):
    tick(street, NINE_S)
    with socket.create_connection(("127.0.0.1", urlsplit(get("health").url).port)) as reader:
        reader.sendall(b"GET /speeds.geojson HTTP/1.1\r\nHost: localhost\r\n\r\nGET /health HTT")
        tick(street, NINE_S + 60)
        assert get("speeds.geojson").json()["as_of"] == instant(NINE_S + 60).isoformat()


def test_status_checks_the_live_speeds_and_the_days(street):
    def check():
        result = stc("status", "--project", street, "--check", "--format", "json")
        return result.code, json.loads(result.out)[-1].get("live"), result.err

    assert check() == (0, None, "")
    tick(street)
    code, state, message = check()
    assert (code, state["status"], "the live speeds are stale" in message) == (1, "stale", True)
    assert stc("status", "--project", street).code == 0
    write_traces(street, until_now(morning_with_a_jam()), "today.csv")
    tick(street)
    assert check()[0] == 0
    configure(street, checks={"min_records": 10**6})
    assert (check()[0], "2024-05-06: check enough_records failed" in check()[2]) == (1, True)


def hook(street, url, **more):
    configure(
        street, live={"webhooks": [{"url": url + "/${HOOK_PATH}", "headers_from_env": {"x-key": "HOOK_KEY"}}], **more}
    )


@pytest.fixture(autouse=True)
def keys(monkeypatch):
    monkeypatch.setenv("HOOK_PATH", "secret/path77")
    monkeypatch.setenv("HOOK_KEY", "hunter22")
    monkeypatch.setattr("stc_pipeline.live.webhooks.WAITS_S", (0, 0))


def test_a_feed_jams_clears_dies_and_returns(street, get):
    records, healths = jam_that_clears(), []
    with feed_server(lambda _: OK) as (url, posts):
        hook(street, url)
        for now_s, until_s in ((-900, -900), (0, 0), (60, 60), (1200, 1200), (2100, 1200), (2160, 1200), (2400, 2400)):
            write_traces(street, before(records, NINE_S + until_s), "tuesday.csv")
            tick(street, NINE_S + now_s)
            healths.append(get("health").status_code)
    assert [post.body["type"] for post in posts] == ["jam_started", "jam_ended", "feed_stale", "feed_recovered"]
    assert healths == [200, 200, 200, 200, 503, 503, 200]
    assert posts[0].body["event_id"] == posts[1].body["event_id"]
    assert len({post.body["id"] for post in posts}) == 4
    assert (posts[0].path, posts[0].headers["x-key"]) == ("/secret/path77", "hunter22")
    assert not [
        file for file in street.rglob("*") if file.is_file() and re.search(b"hunter22|path77", file.read_bytes())
    ]


@pytest.mark.parametrize("setting", [{"alert_min_delay_s": 10**5}, {"alert_min_vehicles": 9}])
def test_a_small_jam_is_not_posted(street, setting):
    write_traces(street, morning_with_a_jam(), "tuesday.csv")
    with feed_server(lambda _: OK) as (url, posts):
        hook(street, url, **setting)
        assert ("1 jam" in tick(street, NINE_S).out, posts) == (True, [])


def test_a_hook_that_is_down_gets_everything_later_and_the_other_does_not_wait(street):
    write_traces(street, jam_that_clears(), "tuesday.csv")
    is_down = True
    with feed_server(lambda post: (503, {}, b"") if is_down and post.path == "/down" else OK) as (url, posts):
        configure(street, live={"webhooks": [{"url": f"{url}/down"}, {"url": f"{url}/up"}]})
        assert "status 503. Its changes are kept" in tick(street, NINE_S).err
        tick(street, NINE_S + 1200)
        is_down = False
        for later_s in (1260, 1320, 1380):
            tick(street, NINE_S + later_s)
    assert [post.body["type"] for post in posts if post.path == "/up"] == ["jam_started", "jam_ended"]
    assert [post.body["type"] for post in posts if post.path == "/down"] == ["jam_started"] * 5 + ["jam_ended"]
    assert json.loads((street / "data/.live/state.json").read_text())["changes"] == {}


def test_a_clock_that_is_set_back_loses_no_change(street, monkeypatch):
    write_traces(street, jam_that_clears(), "tuesday.csv")
    with feed_server(lambda _: OK) as (url, posts):
        hook(street, url)
        tick(street, NINE_S)
        monkeypatch.setattr("stc_pipeline.live.state.time", SimpleNamespace(time_ns=lambda: 0))
        tick(street, NINE_S + 1200)
    assert [post.body["type"] for post in posts] == ["jam_started", "jam_ended"]


def test_a_hook_may_not_have_its_key_written_out_and_needs_it_set(street, monkeypatch):
    configure(street, live={"webhooks": [{"url": "http://127.0.0.1:9/hook?token=hunter22"}]})
    message = stc("live", "--project", street, "--once").err
    assert ("live.webhooks: a url holds a key" in message, "hunter22" in message) == (True, False)
    hook(street, "http://127.0.0.1:9")
    monkeypatch.delenv("HOOK_KEY")
    assert "Set HOOK_KEY" in stc("live", "--project", street, "--once").err


def test_a_damaged_state_is_reported_and_the_ticks_go_on(street):
    tick(street, NINE_S)
    (street / "data/.live/state.json").write_text("{")
    assert "was damaged" in tick(street, NINE_S).err
    assert "was damaged" not in tick(street, NINE_S).err


def test_no_kill_loses_a_change(street, tmp_path):
    """A polled feed falls silent and returns, again and again, while the command is killed at random moments."""
    rng, is_alive, log = random.Random(0), True, tmp_path / "live.log"

    def reply(request):
        return 200, {}, positions([("bus", int(time.time()), *lonlat([(500, 0)])[0])] if is_alive else [])

    with feed_server(reply) as (feed_url, _), feed_server(lambda _: (200, {}, [rng.random() / 5])) as (url, posts):
        hook(street, url, every_s=0.3, stale_after_s=8, feeds=[{"url": feed_url, "name": "buses"}])
        for is_alive, kind in [(False, "feed_stale"), (True, "feed_recovered")] * 2:  # noqa: B007
            n_before = len({post.body["id"] for post in posts})
            while not (len({post.body["id"] for post in posts}) > n_before and posts[-1].body["type"] == kind):
                log.write_text("")
                with started([*STC, "live", "--project", street, "--port", 0], log) as loop:
                    wait_for(lambda: "records of" in log.read_text(), "a tick", loop)
                    time.sleep(rng.random())
    types = list({post.body["id"]: post.body["type"] for post in posts}.values())
    assert types == ["feed_stale", "feed_recovered"] * 2
