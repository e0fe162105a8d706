"""What must not leave the project: vehicle ids, and speeds of fewer than publish.min_vehicles vehicles."""

import json

import pyarrow.parquet as pq
import pytest

from tests.projects import WEDNESDAY, configure, query
from tests.publish.files import FORMATS, csv_rows, export, properties, report, unpack
from tests.sql.handmade import ROADS, City, road

THREE = "[publish]\nmin_vehicles = 3\n"
INPUTS = ("road_segments", "completed_speeds", "interval_speeds", "traversals")


def test_no_output_holds_a_vehicle_id(morning, tmp_path):
    files = {style: export(morning.root, style, tmp_path / style) for style in FORMATS}
    page = report(morning.root, tmp_path / "page")
    texts = [file.read_text(encoding="utf-8") for file in (page, files["geojson"], files["csv"], files["osrm"])]
    # Names are packed in these two. Trace files are often named after their vehicle, as the rejected one is here.
    texts += [str(pq.read_table(files["geoparquet"]).to_pylist()), json.dumps(unpack(page)[:2])]
    assert all("High Street" in text for text in texts[-2:])
    assert [text[:80] for text in texts if "cab1" in text or "cab2" in text] == []


def _city(root):
    city = City(root)
    city.configure(THREE)
    city.speeds("ab", "08:00", [20], vehicles=3)
    return city


def _speed(city, segment, at):
    row = properties(export(city.root, "geojson", city.root / "out", "--at", at))[segment]
    return row["speed_kmh"], row["source"]


def test_two_vehicles_leave_no_mark_on_any_export(tmp_path):
    without, with_them = _city(tmp_path / "without"), _city(tmp_path / "with")
    with_them.speeds("ba", "03:00", [137], vehicles=2)
    with_them.speeds("ba", "03:15", [130, 120], "correlated")
    for vehicle in ("cab1", "cab2"):
        with_them.drive(vehicle, "ba", "03:01", 26)
    cities = (without, with_them)
    for city in cities:
        city.build(*INPUTS, "free_flow_speeds")
    for style in FORMATS:
        one, other = (export(city.root, style, city.root / "out", "--at", "03:00").read_bytes() for city in cities)
        assert one == other
    one, other = (report(city.root, city.root / "out", "--title", "T").read_bytes() for city in cities)
    assert one == other
    assert _speed(with_them, "ab", "08:00") == (20, "measured")
    with_them.configure()
    assert _speed(with_them, "ba", "03:00") == (137, "measured")


def test_thin_cells_are_pooled_by_hour_then_day_then_class(tmp_path):
    others = [road(f"r{number}", "b", "c", None, None, road_class="residential") for number in range(4)]
    city = _city(tmp_path)
    city.roads = [*ROADS[:2], *others]
    for number, seconds in enumerate([60, 120, 180]):
        city.drive(f"cab{number}", "ab", f"10:{number}0", seconds)
        city.drive(f"cab{number}", "ab", f"1{2 + number}:00", 2 * seconds)
        city.drive(f"cab{number}", f"r{number}", "10:00", 3 * seconds)
        # Already published in the measured cell, so part of no pool.
        city.drive(f"cab{number}", "ab", "08:00", 180)
    city.build(*INPUTS)
    assert _speed(city, "ab", "10:45") == (30, "pooled")
    assert _speed(city, "ab", "12:00") == _speed(city, "ab", "08:15") == (15, "pooled")
    assert _speed(city, "r0", "10:00") == _speed(city, "r3", "10:00") == (10, "default")
    assert _speed(city, "r0", "11:00") == _speed(city, "ba", "10:00") == (50, "default")


@pytest.mark.parametrize(("vehicles", "distance_m"), [(["cab1"] * 3, 1000), (["cab1", "cab2", "cab3"], 10)])
def test_repeated_and_glancing_passes_make_no_crowd(tmp_path, vehicles, distance_m):
    city = _city(tmp_path)
    city.drive("cab1", "ba", "10:00", 300)
    for vehicle in vehicles:
        city.drive(vehicle, "ba", "10:20", 300, distance_m=distance_m)
    city.build(*INPUTS)
    assert _speed(city, "ba", "10:00") == (50, "default")


def test_one_vehicles_delay_is_no_published_bottleneck(tmp_path):
    city = _city(tmp_path)
    for number in range(12):
        city.drive("cab1", "ba", "03:00", 900)
        city.drive(f"cab{number % 3}", "bc", "10:00", 96, distance_m=500)
        city.drive(f"cab{number % 3}", "bc", f"{11 + number // 3}:00", 36, distance_m=500)
    city.speeds("ba", "03:00", [4] * 4 + [50] * 24, vehicles=1)
    city.build()

    def ranked():
        facts, network, _ = unpack(report(tmp_path, tmp_path / "out"))
        return [network["id"][queue["segments"][0]] for queue in facts["bottlenecks"]["worst"]]

    assert ranked() == ["bc"]
    city.configure()
    assert ranked() == ["ba"]


def test_a_simulated_town_shows_exactly_the_cells_with_enough_vehicles(town, tmp_path):
    configure(town, publish={"min_vehicles": 3})
    counts = "count(*) as n_cells, count_if(n_vehicles >= 3 and is_covered)::int as n_public"
    [cells] = query(town, f"select {counts} from interval_speeds where day = '{WEDNESDAY}'")
    facts, _, planes = unpack(report(town, tmp_path / "page"))
    is_shown = planes["vehicles"] > 0
    assert 0 < is_shown.sum() == cells["n_public"] < cells["n_cells"]
    assert planes["vehicles"][is_shown].min() == 3
    assert ((planes["source"] == facts["sources"].index("measured")) == is_shown).all()
    assert min(float(row["speed_kmh"]) for row in csv_rows(export(town, "csv", tmp_path / "csv"))) >= 1
