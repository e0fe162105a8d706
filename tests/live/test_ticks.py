import json
import time
from datetime import date, timedelta
from shutil import rmtree

import dagster as dg
import polars as pl
import pytest

from stc_pipeline.defs import StcResource, load_definitions
from stc_pipeline.project import open_project
from tests.fleets import DAY_S, high_street, straight, traffic, write_roads, write_traces
from tests.live.feeds import feed_server, positions
from tests.live.street import BLOCKS, CORRIDOR, NINE_S, instant, live, morning_with_a_jam, series, tick, until_now
from tests.projects import TUESDAY, build, configure, identities, query, stale, status, stc

ENDS = ("--from", ",".join(map(str, CORRIDOR[0])), "--to", ",".join(map(str, CORRIDOR[1])))


def test_a_tick_shows_the_jam_that_is_going_on_and_forecasts_its_end(street):
    write_traces(street, morning_with_a_jam(), "tuesday.csv")
    before = identities(street)
    assert "1 jam;" in tick(street, NINE_S).out
    assert {name: found for name, found in identities(street).items() if "live" not in name} == before
    starts = [instant(NINE_S + lead_s) for lead_s in range(-300, 3600, 300)]
    assert series(street, "h04", "interval_start") == starts
    kmh, typical = series(street, "h04"), series(street, "h04", "typical_speed_kmh")
    assert kmh[0] < 6
    assert kmh == sorted(kmh[:6]) + kmh[6:]
    assert [kmh[-1], *typical, *series(street, "h10")] == pytest.approx([36] * 27, rel=0.1)
    (event,) = query(street, "select name, ended_at, list_contains(segment_ids, 'h04') as has from live_events")
    assert event == {"name": "High Street", "ended_at": None, "has": True}
    with StcResource(project_dir=street).connect() as session:
        assert session.sql("select count(distinct segment_id) from live_speeds").fetchall()[0] == (
            len(live(street)) // 13,
        )


def test_later_repeated_and_shuffled_records_change_nothing(street):
    records = morning_with_a_jam()
    write_traces(street, known := records.filter(pl.col("recorded_at") < instant(NINE_S)), "tuesday.csv")
    tick(street, NINE_S)
    plain = live(street)
    write_traces(street, known[:200], "tuesday.csv")
    tick(street, NINE_S)
    assert not live(street).equals(plain)
    write_traces(street, records[100:].sample(fraction=1, shuffle=True, seed=0), "late.csv")
    rmtree(street / "data" / ".cache" / "live")
    tick(street, NINE_S)
    assert live(street).equals(plain)


def test_when_the_feed_stops_speeds_fade_to_typical_and_everything_says_so(street):
    write_traces(street, morning_with_a_jam().filter(pl.col("recorded_at") < instant(NINE_S)), "tuesday.csv")
    assert "STALE: the newest record is 2 h old" in tick(street, NINE_S + 7200).out
    rows = live(street)
    assert rows["speed_kmh"].equals(rows["typical_speed_kmh"])
    assert set(rows["source"]) == {"history", "default"}
    assert instant(NINE_S - 30) < rows["newest_record_at"][0] < instant(NINE_S)
    assert live(street, "live_events").is_empty()
    assert "Live speeds: stale" in stc("status", "--project", street).out


def test_a_jam_lasts_through_midnight(street):
    shift_s = 2 * DAY_S - NINE_S - 100
    write_traces(
        street, morning_with_a_jam().with_columns(pl.col("recorded_at") + timedelta(seconds=shift_s)), "late.csv"
    )
    tick(street, 2 * DAY_S + 30)
    assert series(street, "h04", "interval_start")[:2] == [instant(2 * DAY_S - 300), instant(2 * DAY_S)]
    assert live(street, "live_events")["started_at"].to_list() < [instant(2 * DAY_S - 300)]
    assert series(street, "h04")[0] < 6


def test_the_hour_ahead_is_an_elapsed_one_when_the_clocks_change(street):
    configure(street, timezone="Europe/Berlin")
    assert stc("live", "--project", street, "--once", "--at", "2024-10-27T02:40+02:00").code == 0
    starts = pl.Series(series(street, "h04", "interval_start"))
    assert starts.diff().drop_nulls().to_list() == [timedelta(minutes=5)] * 12


@pytest.mark.slow
def test_the_nights_new_model_is_picked_up(street):
    write_traces(street, traffic(straight(3600), 30, kmh=18.0, n=300, day=1), "tuesday.csv")
    tick(street, NINE_S + DAY_S)
    before = series(street, "h07", "typical_speed_kmh")[0]
    build(street, [TUESDAY], models=False)
    tick(street, NINE_S + DAY_S)
    assert series(street, "h07", "typical_speed_kmh")[0] < 0.8 * before


def test_the_published_method_looks_one_interval_ahead(street):
    configure(street, method="stc")
    write_traces(street, traffic(straight(3600), 20, kmh=25.0, day=1), "tuesday.csv")
    tick(street, NINE_S)
    assert series(street, "h07") == pytest.approx([25, 25], rel=0.2)
    assert series(street, "h07", "speed_low_kmh") == [None, None]


def test_a_users_model_of_the_live_tables_follows_each_tick(street):
    (street / "dbt_like_sql").mkdir()
    (street / "dbt_like_sql" / "slow_now.sql").write_text(
        "select distinct segment_id from {{ ref('live_speeds') }} where speed_kmh < 6"
    )
    build(street)
    assert query(street, "from slow_now") == []
    write_traces(street, morning_with_a_jam(), "tuesday.csv")
    tick(street, NINE_S)
    assert query(street, "from slow_now") == [{"segment_id": "h04"}]


def test_routes_and_exports_for_now_use_the_live_speeds(street, tmp_path, monkeypatch):
    def route(depart):
        return stc("route", "--project", street, *ENDS, "--depart", depart, "--format", "json")

    assert "Start `stc live`" in route("now").err
    write_traces(street, until_now(morning_with_a_jam()), "today.csv")
    tick(street)
    soon = instant(time.time() - instant(0).timestamp() + 3000).isoformat()
    now_s, soon_s = (json.loads(route(depart).out)["travel_time_s"] for depart in ("now", soon))
    assert (now_s > soon_s + 5, soon_s) == (True, pytest.approx(300, rel=0.1))
    assert stc("export", "geojson", "--project", street, "--at", "now", "--out", tmp_path / "now.json").code == 0
    found = {
        row["properties"]["segment_id"]: row["properties"]
        for row in json.loads((tmp_path / "now.json").read_text())["features"]
    }
    assert found["h04"]["speed_kmh"] in [round(kmh, 1) for kmh in series(street, "h04")[1:3]]
    later_ns = time.time_ns() + 7200 * 10**9
    monkeypatch.setattr(time, "time_ns", lambda: later_ns)
    assert "the last tick was 2 h ago" in route("now").err


@pytest.mark.parametrize(("n_held", "is_shown"), [(3, False), (8, True)])
def test_min_vehicles_holds_for_the_page_and_the_exports(street, tmp_path, n_held, is_shown):
    configure(street, publish={"min_vehicles": 4})
    write_traces(street, morning_with_a_jam(n_held), "tuesday.csv")
    tick(street, NINE_S)
    assert len(live(street, "live_events")) == 1
    assert len(json.loads((street / "data/.live-page/now.json").read_text())["events"]) == is_shown
    result = stc("export", "geojson", "--project", street, "--at", "now", "--out", tmp_path / "now.json")
    assert "replay" in result.err
    rows = [row["properties"] for row in json.loads((tmp_path / "now.json").read_text())["features"]]
    (row,) = [row for row in rows if row["segment_id"] == "h04"]
    assert (row["speed_kmh"] < 30, row["source"]) == (is_shown, "pooled" if is_shown else "history")


@pytest.mark.slow
def test_a_day_that_is_not_over_is_partial_and_is_built_again_when_it_is(street, monkeypatch):
    # A zone in which it is now about noon.
    configure(street, timezone=f"Etc/GMT{time.gmtime().tm_hour - 12:+d}")
    write_traces(street, until_now(morning_with_a_jam()), "today.csv")
    build(street)
    day = max(filter(None, status(street)))
    assert status(street)[day]["state"] == "partial"
    assert query(street, f"select ended_at from congestion_events where day = '{day}'") == [{"ended_at": None}]
    assert query(street, "select count(*) as n from hourly_speeds where hour_start > now()") == [{"n": 0}]
    assert not stale(street)
    monkeypatch.setattr("stc_pipeline.tables.traces.today", lambda zone: day + timedelta(1))
    assert ("completed_speeds", day) in stale(street)


def test_from_a_feeds_address_to_live_speeds_and_a_built_day(tmp_path, monkeypatch):
    records = until_now(traffic(straight(3600), 30, kmh=20.0, n=40, day=1), DAY_S + 30_000)
    rows = records.select("vehicle_id", pl.col("recorded_at").dt.epoch("s"), "lon", "lat").sort("recorded_at").rows()
    answers = [positions(rows[: len(rows) // 2]), positions(rows[len(rows) // 2 :])]
    monkeypatch.setenv("FEED_KEY", "hunter22")
    root, network = tmp_path / "agency", write_roads(tmp_path, high_street(BLOCKS))
    with feed_server(lambda _: (200, {}, answers.pop(0))) as (url, requests):
        made = stc("init", root, "--network", network, "--traces", f"{url}/vehicles?apikey=hunter22", "--interval", 300)
        assert (made.code, "stc live" in made.out, "export FEED_KEY" in made.err) == (0, True, True), made.err
        said = tick(root).out
    assert [request.path for request in requests] == ["/vehicles?apikey=hunter22"] * 2
    assert f"{len(rows)} records" in said
    assert series(root, "h03")[0] == pytest.approx(20, rel=0.15)
    build(root, models=False)
    assert query(root, "select count(*) as n from raw_traces") == [{"n": len(rows)}]
    assert not [file for file in root.rglob("*") if file.is_file() and b"hunter22" in file.read_bytes()]


@pytest.mark.slow
def test_dagster_ticks_without_runs_and_only_when_asked(street, monkeypatch):
    assert [sensor.name for sensor in load_definitions(street).sensors] == ["rebuild_stale_days"]
    configure(street, live={"every_s": 60})
    write_traces(street, until_now(morning_with_a_jam()), "today.csv")
    definitions, cursor = load_definitions(street, "city"), None

    def sense():
        nonlocal cursor
        context = dg.build_sensor_context(cursor=cursor, repository_def=definitions.get_repository_def())
        result = definitions.resolve_sensor_def("city_tick_live_speeds").evaluate_tick(context)
        cursor = result.cursor
        assert not result.run_requests
        return [getattr(event, "passed", event.asset_key.path[-1]) for event in result.asset_events]

    monkeypatch.setenv("DAGSTER_SENSOR_GRPC_TIMEOUT_SECONDS", "900")
    assert sense() == ["live_speeds", "live_events", "live_closures", True]
    assert sense() == []
    (street / "traces" / "today.csv").unlink()
    assert sense()[-1] is False
    (asset,) = [
        asset for asset in definitions.assets if dg.AssetKey(["city", "live_speeds"]) in getattr(asset, "keys", ())
    ]
    assert [check.passed for check in dg.materialize([asset]).get_asset_check_evaluations()] == [False]


def test_forgetting_reaches_the_ticks_copies_of_the_records(street):
    tick(street, 9 * 3600)
    assert list(open_project(street).store.live_trace_cache.glob("*.parquet"))
    assert stc("forget", "--project", street, "--before", date(2024, 5, 7)).code == 0
    assert not open_project(street).store.live_trace_cache.exists()


@pytest.mark.slow
def test_the_replay_experiment_finds_the_gain_of_an_unusual_day(street, tmp_path):
    write_traces(street, traffic(straight(3600), 30, kmh=22.0, day=1), "tuesday.csv")
    build(street, models=False)
    result = stc("evaluate", "--project", street, "--experiment", "live", "--out", tmp_path / "scores")
    assert result.code == 0, result.err
    scores = pl.read_csv(tmp_path / "scores" / "live.csv")
    assert scores["lead_s"].to_list() == [0, 300, 900, 1800, 3600]
    assert scores["gain"][0] > 0.5 > scores["gain"][-1] > 0
