"""Midnight, clock changes and empty days, on one straight road driven at known speeds."""

import json
import math
from datetime import UTC, date, datetime, timedelta

import pyproj
import pytest
import tomli_w

from tests.projects import build, configure, query, run, status

SEGMENT_M = 600
MIDNIGHT = datetime.fromisoformat("2024-05-07T00:00+02:00")


def position(metres):
    return pyproj.Geod(ellps="WGS84").fwd(13.4, 52.5, 90, metres)[:2]


def trip(vehicle, start, speed_kmh=36.0):
    """From one end of the road to the other, with a fix every 10 s."""
    seconds = range(0, int((4 * SEGMENT_M - 100) / (speed_kmh / 3.6)), 10)
    return [
        (vehicle, (start + timedelta(seconds=s)).isoformat(), *position(50 + s * speed_kmh / 3.6), speed_kmh)
        for s in seconds
    ]


def road_project(root, rows, method="stc_plus"):
    """The one-way segments s0 to s3, in Berlin, with intervals of 80 s."""
    features = [
        {
            "type": "Feature",
            "properties": {"segment_id": f"s{n}", "oneway": "yes", "maxspeed": 50},
            "geometry": {"type": "LineString", "coordinates": [position(SEGMENT_M * end) for end in (n, n + 1)]},
        }
        for n in range(4)
    ]
    (root / "road.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    lines = ["vehicle_id,timestamp,lon,lat,speed_kmh", *(",".join(map(str, row)) for row in rows)]
    (root / "traces.csv").write_text("\n".join(lines) + "\n")
    inputs = {"network": {"path": "road.geojson"}, "traces": {"paths": ["traces.csv"]}}
    (root / "stc.toml").write_text(tomli_w.dumps({"timezone": "Europe/Berlin", "method": method, **inputs}))
    return root


@pytest.mark.parametrize("method", ["stc", "stc_plus"])
@pytest.mark.parametrize(("day", "hours"), [(date(2024, 3, 31), 23), (date(2024, 10, 27), 25)])
def test_a_day_on_which_the_clocks_change(tmp_path, day, hours, method):
    # A trip each hour, from the day before to the day after.
    start = datetime(day.year, day.month, day.day, 0, 20, tzinfo=UTC) - timedelta(hours=4)
    root = road_project(tmp_path, [row for n in range(30) for row in trip(f"v{n}", start + timedelta(hours=n))], method)
    configure(root, interval_s=420)
    build(root, [day], models=method == "stc_plus")

    n_intervals = math.ceil(hours * 3600 / 420)
    for table in ("completed_speeds", "predicted_speeds"):
        grid = f"""select count(speed_kmh) as cells, count(distinct interval_start) as intervals,
            min(interval_start)::timestamp as first, epoch(max(interval_start)) - epoch(min(interval_start)) as span
            from {table} where day = '{day}'"""
        expected = {"intervals": n_intervals, "first": f"{day}T00:00:00", "span": (n_intervals - 1) * 420}
        assert query(root, grid) == [{"cells": 4 * n_intervals, **expected}]
    assert query(root, f"select count(distinct vehicle_id) as n from raw_traces where day = '{day}'") == [{"n": hours}]
    measured = query(root, f"select speed_kmh from interval_speeds where day = '{day}' and segment_id = 's1'")
    assert [row["speed_kmh"] for row in measured] == pytest.approx([36] * len(measured), abs=0.5)
    assert len(measured) >= hours


def test_a_trip_across_midnight_is_one_trip(tmp_path):
    root = road_project(tmp_path, trip("night", MIDNIGHT - timedelta(seconds=58)))
    build(root, up_to="lag_tables")

    first = query(root, "select step_m, step_s from matched_points where day = '2024-05-07' order by recorded_at")[0]
    assert first == {"step_m": pytest.approx(100, abs=1), "step_s": 10}
    passes = query(root, "select sum(distance_m) as metres from traversals group by segment_id order by segment_id")
    assert [row["metres"] for row in passes] == pytest.approx([550, 600, 600, 450], abs=2)
    # It is on s0 only before midnight, and on s1 only after it.
    lags = query(root, "select day, travel_time_s from lag_tables where upstream_id = 's0' and segment_id = 's1'")
    assert lags == [{"day": "2024-05-07", "travel_time_s": pytest.approx(60, abs=10)}]


def test_the_first_window_of_a_day_reaches_into_the_day_before(tmp_path):
    starts = [MIDNIGHT + timedelta(seconds=40 * n) for n in range(-60, 40)]
    rows = [row for n, start in enumerate(starts) for row in trip(f"v{n}", start, 22 + 4 * math.sin(n / 5))]
    root = road_project(tmp_path, rows, "stc")
    build(root, models=False)

    pair = f"upstream_id = 's0' and segment_id = 's1' and window_start = '{MIDNIGHT}'"
    (window,) = query(root, f"select lag_intervals, n_intervals from correlation_windows where {pair}")
    assert window["lag_intervals"] >= 1
    assert window["n_intervals"] == 12
    # The limit of 50 km/h is all that a forecast for midnight could go by without the day before.
    forecasts = query(root, f"select speed_kmh from predicted_speeds where interval_start = '{MIDNIGHT}'")
    assert [row["speed_kmh"] for row in forecasts] == pytest.approx([22] * 4, abs=6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["stc", "stc_plus"])
def test_a_day_without_traces_gets_estimates_and_a_warning(tmp_path, method):
    root = road_project(tmp_path, trip("day", MIDNIGHT - timedelta(hours=12)), method)

    assert "2024-05-07 has no traces" in build(root, [date(2024, 5, 6), date(2024, 5, 7)])

    assert run(root, "--from", "2024-05-07", "--to", "2024-05-07").out == "2024-05-07: fresh\n"
    counts = "count(speed_kmh) as speeds, count_if(source = 'measured') as measured"
    assert query(root, f"select {counts} from completed_speeds where day = '2024-05-07'") == [
        {"speeds": 4 * 1080, "measured": 0}
    ]
    assert "check enough_records failed" in status(root)[date(2024, 5, 7)]["notes"]
