"""Our exports inside the real Valhalla and OSRM, whose wheels need Python 3.12."""

import json
import subprocess
import tarfile
import time
from dataclasses import asdict
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
import shapely

from stc_pipeline.project import open_project
from stc_pipeline.store.live import TickFacts
from tests.projects import stc
from tests.publish.files import export
from tests.sql.handmade import MONDAY, City

valhalla, osrm = pytest.importorskip("valhalla"), pytest.importorskip("osrm")
pytestmark = pytest.mark.slow

# High Street runs east for 1,358 m, and Back Lane leaves it and joins it again.
NODES = {1: (13.399, 52.5), 2: (13.4, 52.5), 3: (13.42, 52.5), 4: (13.421, 52.5), 5: (13.4, 52.503), 6: (13.42, 52.503)}
WAYS = {
    1: ("High Street", [1, 2]),
    2: ("High Street", [2, 3]),
    3: ("High Street", [3, 4]),
    4: ("Back Lane", [2, 5, 6, 3]),
}
# Too near each other for Back Lane to be of use.
WEST, EAST = (13.408, 52.5), (13.412, 52.5)


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    """Eastwards, High Street does 10 km/h from 07:00 to 10:00. All else does 50."""
    import osmium

    roads, root = [], tmp_path_factory.mktemp("routers")
    with osmium.SimpleWriter(root / "map.osm.pbf") as out:
        for number, place in NODES.items():
            out.add_node(osmium.osm.mutable.Node(id=number, location=place))
        for number, (name, nodes) in WAYS.items():
            out.add_way(osmium.osm.mutable.Way(id=number, nodes=nodes, tags={"highway": "secondary", "name": name}))
            for way, order in ((f"{number}", nodes), (f"-{number}", nodes[::-1])):
                points = np.array([NODES[node] for node in order])
                shape = {"geometry": shapely.LineString(points).wkb, "osm_node_ids": order, "osm_way_id": number}
                ends = {"from_node": str(order[0]), "to_node": str(order[-1]), "speed_limit_kmh": 50.0}
                length_m = shapely.LineString(points * (67_900, 111_300)).length
                roads.append({"segment_id": way, "name": name, "length_m": length_m, **shape, **ends})
    city = City(root / "project", (MONDAY,), roads=roads)
    city.speeds("2", "07:00", [10] * 12)
    city.build()
    return city


def test_valhalla_is_slow_in_the_jam_and_quick_at_night(city, tmp_path):
    (tiles := tmp_path / "tiles").mkdir()
    config, tools = valhalla.get_config(tile_extract="", tile_dir=tiles), Path(valhalla.__file__).parent / "bin"
    (tmp_path / "valhalla.json").write_text(json.dumps(config))
    run(tools / "valhalla_build_tiles", "-c", tmp_path / "valhalla.json", city.root.parent / "map.osm.pbf")
    for _ in range(2):
        export(city.root, "valhalla", tmp_path / "traffic", "--tiles", tiles)
    run(tools / "valhalla_add_predicted_traffic", "-c", tmp_path / "valhalla.json", "-t", tmp_path / "traffic")
    actor = valhalla.Actor(config)

    def kmh(points, depart):
        places = [{"lon": lon, "lat": lat} for lon, lat in points]
        asked = {"locations": places, "costing": "auto", "date_time": {"type": 1, "value": depart}}
        summary = actor.route(asked)["trip"]["summary"]
        return 3600 * summary["length"] / summary["time"]

    assert kmh([WEST, EAST], "2024-05-14T08:30") == pytest.approx(10, abs=1.5)
    assert kmh([WEST, EAST], "2024-05-14T02:00") == pytest.approx(50, abs=4)
    assert kmh([EAST, WEST], "2024-05-14T08:30") == pytest.approx(50, abs=4)
    assert kmh([WEST, EAST], "2024-05-12T08:30") == pytest.approx(50, abs=4)
    for given, out, words in ((tiles, tiles, "other than an earlier export"), (city.root, tmp_path / "new", "no edge")):
        result = stc("export", "valhalla", "--project", city.root, "--tiles", given, "--out", out)
        assert result.code == 1
        assert words in result.err


@pytest.mark.parametrize(("at", "metres"), [("02:00", 1455), ("08:30", 2120)])
def test_osrm_drives_round_the_jam(city, tmp_path, at, metres):
    """A row without a rate sets the weight from the speed, so it changes the route and not only its time."""
    home, base = Path(osrm.__file__).parent, tmp_path / "map.osrm"
    (tmp_path / "map.osm.pbf").write_bytes((city.root.parent / "map.osm.pbf").read_bytes())
    run(home / "bin/osrm-extract", "-p", home / "share/profiles/car.lua", tmp_path / "map.osm.pbf")
    run(home / "bin/osrm-partition", base)
    run(
        home / "bin/osrm-customize",
        base,
        "--segment-speed-file",
        export(city.root, "osrm", tmp_path / "speeds.csv", "--at", at),
    )
    engine = osrm.OSRM(storage_config=str(base), algorithm="MLD", use_shared_memory=False)
    found = engine.Route(osrm.RouteParameters(coordinates=[(13.3993, 52.5), (13.4207, 52.5)]))["routes"][0]
    assert found["distance"] == pytest.approx(metres, rel=0.02)
    assert 3.6 * found["distance"] / found["duration"] == pytest.approx(50, abs=5)


def test_a_running_valhalla_follows_the_live_traffic_and_forgets_it_when_stale(city, tmp_path):
    (tiles := tmp_path / "tiles").mkdir()
    config, tools = valhalla.get_config(tile_extract="", tile_dir=tiles), Path(valhalla.__file__).parent / "bin"
    (tmp_path / "valhalla.json").write_text(json.dumps(config))
    run(tools / "valhalla_build_tiles", "-c", tmp_path / "valhalla.json", city.root.parent / "map.osm.pbf")
    with tarfile.open(extract := tmp_path / "tiles.tar", "w") as archive:
        for file in sorted(tiles.rglob("*.gph")):
            archive.add(file, file.relative_to(tiles))

    def publish(kmh, *options, age_s=0):
        store_live_speeds(city.root, {"2": kmh}, age_s)
        return export(city.root, "valhalla", tmp_path / "traffic.tar", "--tiles", extract, "--at", "now", *options)

    config["mjolnir"] |= {"tile_extract": str(extract), "traffic_extract": str(publish(12))}
    actor = valhalla.Actor(config)

    def kmh(points=(WEST, EAST)):
        places = [{"lon": lon, "lat": lat} for lon, lat in points]
        summary = actor.route({"locations": places, "costing": "auto", "date_time": {"type": 0}})["trip"]["summary"]
        return 3600 * summary["length"] / summary["time"]

    free = kmh((EAST, WEST))
    assert free > 40
    assert kmh() == pytest.approx(12, abs=1.5)
    publish(0.5)
    (place,) = actor.locate({"locations": [{"lon": WEST[0], "lat": WEST[1]}], "verbose": True})
    assert {edge["live_speed"].get("overall_speed") for edge in place["edges"]} == {2, None}
    with open_project(city.root).store.writer("live_closures", None, {}) as out:
        closure = {"name": "High Street", "segment_ids": ["2"], "started_at": 0}
        out.write(pa.Table.from_pylist([closure], out.schema))
    for options, closed in (((), {False}), (("--closures",), {False, True})):
        publish(12, *options)
        (place,) = actor.locate(
            {
                "locations": [{"lon": WEST[0], "lat": WEST[1], "search_filter": {"exclude_closures": False}}],
                "verbose": True,
            }
        )
        assert {edge["live_speed"].get("overall_speed") == 0 for edge in place["edges"]} == closed
    publish(12, age_s=3600)
    assert kmh() == pytest.approx(free, rel=0.05)
    result = stc("export", "valhalla", "--project", city.root, "--tiles", extract, "--out", extract, "--at", "now")
    assert "was left as it is" in result.err
    store_live_speeds(city.root, {"2": 12})
    assert "2,3,12\n" in export(city.root, "osrm", tmp_path / "speeds.csv", "--at", "now").read_text()


def store_live_speeds(root, kmh, age_s=0):
    """Those segments have just been driven at those speeds. The others have only their history."""
    store, now_us = open_project(root).store, time.time_ns() // 1000
    edges_us = [now_us + minutes * 60 * 10**6 for minutes in (-60, 0, 60)]
    facts = TickFacts(now_us, edges_us, now_us - age_s * 10**6, 9, 9, False, 1, store.map_version())
    speed, instant = (
        pl.col("segment_id").replace_strict(kmh, default=50.0, return_dtype=pl.Float32),
        pl.Datetime("us", "UTC"),
    )
    rows = store.read("road_segments", columns=["segment_id"]).join(
        pl.DataFrame({"interval_start": edges_us[:2]}), how="cross"
    )
    rows = rows.with_columns(
        pl.col("interval_start").cast(instant),
        **dict.fromkeys(("speed_kmh", "speed_low_kmh", "speed_high_kmh", "typical_speed_kmh"), speed),
        **dict.fromkeys(("as_of", "newest_record_at"), pl.lit(now_us).cast(instant)),
        **dict.fromkeys(("jam_probability", "pooled_speed_kmh")),
        source=pl.when(speed == 50).then(pl.lit("history")).otherwise(pl.lit("traversed")),
    )
    with store.writer("live_speeds", None, {}) as out:
        out.write(rows)
        out.stats["tick"] = asdict(facts)
