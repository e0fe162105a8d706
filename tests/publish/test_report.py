"""The data in the report. test_page.py looks at it in a browser."""

import json
from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from stc_pipeline.project import open_project
from stc_pipeline.publish import report as module
from stc_pipeline.publish.day import mean_speed
from stc_pipeline.stc.result import SOURCES as STORED_SOURCES
from tests.projects import WEDNESDAY, build, query, stc
from tests.publish.files import packed_data, report, unpack
from tests.releases.test_stored_project import unpack as released_project
from tests.sql.handmade import MONDAY, TUESDAY, City

INPUTS = ("road_segments", "completed_speeds", "interval_speeds")
EIGHT = slice(32, 36)


def test_the_page_holds_each_cell(morning, tmp_path):
    facts, network, planes = unpack(report(morning.root, tmp_path / "page"))
    assert (facts["title"], facts["day"], facts["clockS"][32]) == ("Newtown", "2024-05-06", 8 * 3600)
    assert {name: plane[0, EIGHT].tolist() for name, plane in planes.items() if name != "usual"} == {
        "speed": [10, 20, 30, 60],
        "measured": [10, 20, 30, 60],
        "vehicles": [5] * 4,
        "source": [0] * 4,
        "below": [4] * 4,
        "above": [4] * 4,
    }
    assert [facts["sources"][code] for code in planes["source"][:, 32]] == ["measured", "traversed", "default"]
    assert (network["isTwoWay"], network["freeFlow"]) == ([1, 1, 0], [60, 50, 50])
    rows = json.loads(stc("summary", "--project", morning.root, "--days", MONDAY, "--format", "json").out)
    observed_m = sum(row["length_m"] * row["observed_share"] for row in rows)
    assert (facts["observedShare"], facts["drivenShare"]) == (pytest.approx(observed_m / 2500, abs=0.001), 2000 / 2500)
    assert observed_m > 0


def test_a_simulated_towns_speeds_arrive_on_the_right_segments(built_town, tmp_path):
    _, network, planes = unpack(report(built_town, tmp_path / "page"))
    speeds = "list(speed_kmh::double order by interval_start) as speeds"
    rows = query(
        built_town, f"select segment_id, {speeds} from completed_speeds where day = '{WEDNESDAY}' group by all"
    )
    stored = {row["segment_id"]: row["speeds"] for row in rows}
    assert np.abs(planes["speed"] - np.array([stored[segment] for segment in network["id"]])).max() <= 0.5


def test_by_default_the_page_goes_into_the_project_and_needs_no_models(tmp_path):
    City(tmp_path).build(*INPUTS)
    assert stc("report", "--project", tmp_path).out == f"{tmp_path / 'report.html'}\n"
    facts, network, planes = unpack(tmp_path / "report.html")
    assert (facts["bottlenecks"], network["freeFlow"], "below" in planes) == (None, [50] * 3, False)
    assert (network["heading"][0], network["toStreet"][0]) == ("Eastbound", "Mill Lane")


@pytest.mark.parametrize("settings", ["", "[publish]\nmin_vehicles = 3\n"])
def test_the_typical_day_leaves_out_the_day_shown(tmp_path, settings):
    city = City(tmp_path, (MONDAY, TUESDAY))
    city.configure(settings)
    for day, kmh in ((MONDAY, 21), (TUESDAY, 5)):
        city.speeds("ab", "08:00", [kmh] * 4, day=day)
    city.build(*INPUTS, "typical_speeds")
    for day, typical_kmh in ((MONDAY, 5), (TUESDAY, 21)):
        facts, _, planes = unpack(report(tmp_path, tmp_path / "page", "--day", day))
        assert (facts["typical"]["nDays"], planes["usual"][0, 8]) == (1, typical_kmh)


@pytest.mark.slow
@pytest.mark.parametrize("is_run", [False, True])
def test_a_day_forgotten_under_release_0_2_gives_a_report(tmp_path, is_run):
    root = released_project(tmp_path, "0.2.0")
    if is_run:
        build(root)
    facts, network, _ = unpack(report(root, tmp_path / "page", "--day", MONDAY))
    assert "excess_delay_s" not in open_project(root).store.read("congestion_events", MONDAY)
    assert facts["events"]["count"] == len(query(root, f"from congestion_events where day = '{MONDAY}'"))
    assert all(network["name"] + network["fromStreet"])


@pytest.mark.parametrize(("interval_s", "most_cells", "frame_s"), [(900, 150, 1800), (80, 3000, 240), (900, 1, 3600)])
def test_a_large_day_is_shown_in_longer_steps_of_whole_minutes(tmp_path, monkeypatch, interval_s, most_cells, frame_s):
    city, step = City(tmp_path, interval_s=interval_s), frame_s // interval_s
    city.speeds("ab", "00:00", [10], vehicles=2)
    city.build(*INPUTS)
    monkeypatch.setattr(module, "MAX_CELLS", most_cells)
    facts, _, planes = unpack(report(tmp_path, tmp_path / "page"))
    assert (facts["frameS"], planes["speed"].shape) == (frame_s, (3, 86400 // frame_s))
    assert planes["speed"][0, 0] == round(step / (1 / 10 + (step - 1) / 50))
    assert (planes["source"][0, 0], planes["measured"][0, 0], planes["vehicles"][0, 0]) == (0, 10, 2)


def test_a_page_that_would_be_too_heavy_gets_longer_steps(built_town, tmp_path, monkeypatch):
    whole = report(built_town, tmp_path / "whole")
    monkeypatch.setattr(module, "MAX_BYTES", limit := len(packed_data(whole)) * 3 // 4)
    light = report(built_town, tmp_path / "light")
    assert len(packed_data(light)) <= limit
    assert unpack(light)[0]["frameS"] > unpack(whole)[0]["frameS"]


def test_the_slider_has_the_hour_that_repeats(tmp_path):
    City(tmp_path, (date(2024, 10, 27),), interval_s=3600).build(*INPUTS)
    assert [s // 3600 for s in unpack(report(tmp_path, tmp_path / "page"))[0]["clockS"]] == [0, 1, 2, *range(2, 24)]


def test_the_page_names_every_source_that_an_estimate_can_have(tmp_path):
    city = City(tmp_path, interval_s=3600)
    for hour, source in enumerate(STORED_SOURCES):
        city.speeds("ab", f"{hour:02}:00", [20], source)
    city.build(*INPUTS)
    facts, _, planes = unpack(report(tmp_path, tmp_path / "page"))
    assert tuple(facts["sources"][code] for code in planes["source"][0, : len(STORED_SOURCES)]) == STORED_SOURCES


@given(arrays(np.float32, st.tuples(st.integers(1, 20), st.just(3)), elements=st.floats(1, 200, width=32)))
def test_a_mean_speed_gives_the_mean_travel_time(speeds):
    assert 3600 / mean_speed(speeds) == pytest.approx(np.mean(3600 / speeds, axis=0), rel=1e-5)
