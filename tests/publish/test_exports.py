"""`stc export` against values worked by hand. The `morning` fixture holds the inputs."""

import json
from datetime import date
from itertools import pairwise

import pyarrow.parquet as pq
import pyogrio.raw
import pytest
import shapely
from pytest import approx

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.network.read import read_network
from tests.projects import WEDNESDAY, query, stc
from tests.publish.files import csv_rows, export, properties
from tests.sql.handmade import MONDAY, ROADS, TUESDAY, City, road

INPUTS = ("road_segments", "completed_speeds", "interval_speeds")


def test_a_time_gives_its_interval_with_the_band(morning, tmp_path):
    assert properties(export(morning.root, "geojson", tmp_path / "out", "--at", "08:20"))["ab"] == {
        "segment_id": "ab",
        "name": "High Street",
        "road_class": "primary",
        "length_m": 1000,
        "speed_limit_kmh": 50,
        "period_start": "2024-05-06T08:15:00+02:00",
        "period_end": "2024-05-06T08:30:00+02:00",
        "speed_kmh": 20,
        "speed_low_kmh": 16,
        "speed_high_kmh": 24,
        "travel_time_s": 180,
        "free_flow_kmh": 60,
        "free_flow_share": 0.333,
        "measured_share": 1,
        "source": "measured",
    }


def test_a_standstill_is_a_speed(morning, tmp_path):
    rows = properties(export(morning.root, "geojson", tmp_path / "out", "--at", "08:15"))
    assert (rows["ba"]["speed_kmh"], rows["ba"]["travel_time_s"], rows["ba"]["source"]) == (0, 3600, "traversed")


def test_a_method_without_a_band_gives_nulls(tmp_path):
    City(tmp_path).build(*INPUTS)
    row = properties(export(tmp_path, "geojson", tmp_path / "out", "--at", "08:15"))["ab"]
    assert (row["speed_low_kmh"], row["speed_high_kmh"], row["source"]) == (None, None, "default")


def test_a_period_is_averaged_by_way_of_travel_time(morning, tmp_path):
    row = properties(export(morning.root, "geojson", tmp_path / "out", "--at", "08:00-10:00"))["ab"]
    # 360, 180, 120 and 60 s, then four times 72 s.
    assert (row["travel_time_s"], row["speed_kmh"]) == (126, 28.6)
    assert (row["measured_share"], row["speed_low_kmh"], row["period_end"][11:16]) == (0.5, None, "10:00")


def test_without_a_time_the_period_is_the_day(morning, tmp_path):
    row = properties(export(morning.root, "geojson", tmp_path / "out"))["ab"]
    assert (row["period_start"], row["period_end"]) == ("2024-05-06T00:00:00+02:00", "2024-05-07T00:00:00+02:00")
    assert row["travel_time_s"] == (720 + 8 * 60 + 84 * 72) / 96


def test_gdal_reads_the_geojson_with_lines_in_the_direction_of_travel(morning, tmp_path):
    meta, _, lines, (ids, *_) = pyogrio.raw.read(export(morning.root, "geojson", tmp_path / "out.geojson"))
    assert (meta["crs"], meta["geometry_type"], list(ids)) == ("EPSG:4326", "LineString", ["ab", "ba", "bc"])
    assert list(shapely.from_wkb(lines[1]).coords) == [(13.41, 52.5), (13.4, 52.5)]


def test_geoparquet_holds_what_geojson_does(morning, tmp_path):
    table = pq.read_table(export(morning.root, "geoparquet", tmp_path / "out.parquet", "--at", "08:00"))
    geo = json.loads(table.schema.metadata[b"geo"])
    assert geo["columns"][geo["primary_column"]]["encoding"] == "WKB"
    assert table["geometry"].to_pylist() == [segment["geometry"] for segment in ROADS]
    features = properties(export(morning.root, "geojson", tmp_path / "out.geojson", "--at", "08:00"))
    assert table.drop_columns("geometry").to_pylist() == list(features.values())


def test_csv_has_whole_hours(morning, tmp_path):
    rows = csv_rows(export(morning.root, "csv", tmp_path / "out", "--at", "08:20-09:01"))
    assert [(row["hour_of_day"], row["segment_id"]) for row in rows] == [
        (h, s) for h in "89" for s in ("ab", "ba", "bc")
    ]
    assert list(rows[0].values())[3:] == ["2024-05-06T08:00:00+02:00", "8", "20.0", "10.0", "60.0", "60.0", "1.0"]


def test_csv_agrees_with_hourly_speeds_on_a_simulated_town(built_town, tmp_path):
    rows = csv_rows(export(built_town, "csv", tmp_path / "out"))
    exported = {(row["segment_id"], int(row["hour_of_day"])): row for row in rows}
    hourly = query(built_town, f"from hourly_speeds where day = '{WEDNESDAY}'")
    assert len(rows) == len(hourly) > 0
    for column, slack in {"speed_kmh": 0.051, "min_speed_kmh": 0.051, "measured_share": 0.001}.items():
        values = [float(exported[row["segment_id"], row["hour_of_day"]][column]) for row in hourly]
        assert values == approx([row[column] for row in hourly], abs=slack)


def test_names_are_no_formulas_in_csv_and_unchanged_in_geojson(tmp_path):
    names = {
        "=1+1": "'=1+1",
        "+1": "'+1",
        "-1": "'-1",
        "@SUM(A1)": "'@SUM(A1)",
        "\uff1d1": "'\uff1d1",
        " =1": " '=1",
        '"=1': "\"'=1",
        "\t=1": "'\t'=1",
        "\r=1": "'\r'=1",
        "a;=1;=2": "a;'=1;'=2",
        "a\n=1": "a\n'=1",
        'Rue d\'Été, "Nord"-Süd 中山路': 'Rue d\'Été, "Nord"-Süd 中山路',
    }
    roads = [road(f"-{number}", "a", "b", name, None, road_class="=x") for number, name in enumerate(names)]
    city = City(tmp_path, roads=roads)
    city.build(*INPUTS)
    file = export(tmp_path, "csv", tmp_path / "out.csv", "--at", "08:00")
    rows = csv_rows(file)
    assert [row["name"] for row in rows] == list(names.values())
    assert (rows[0]["segment_id"], rows[0]["road_class"]) == ("'-0", "'=x")
    assert file.read_bytes().startswith(b"\xef\xbb\xbfsegment_id,")
    features = properties(export(tmp_path, "geojson", tmp_path / "out.geojson"))
    assert [row["name"] for row in features.values()] == list(names)


def test_osrm_gets_adjacent_nodes_in_the_direction_of_travel(morning, tmp_path):
    assert export(morning.root, "osrm", tmp_path / "out", "--at", "08:00").read_text().splitlines() == [
        "1,9000000001,10",
        "9000000001,2,10",
        "2,9000000001,45",
        "9000000001,1,45",
        "2,3,50",
    ]


def test_r5_gets_one_speed_a_way_that_keeps_the_time_to_drive_it(tmp_path):
    ways = zip([*ROADS, road("cb", "c", "b", None, None)], [7, 7, 9_000_000_001, None], strict=True)
    city = City(tmp_path, roads=[segment | {"osm_way_id": way} for segment, way in ways])
    for segment, kmh in {"ab": 10, "ba": 40, "bc": 0}.items():
        city.speeds(segment, "08:00", [kmh])
    city.build(*INPUTS)
    rows = export(tmp_path, "r5", tmp_path / "out", "--at", "08:00").read_text().split()
    assert rows == ["osm_id,max_speed,speed_type", "7,16.0,km/h", "9000000001,1.0,km/h"]


def test_r5_is_refused_without_way_ids(built_town, tmp_path):
    assert "no OpenStreetMap way ids" in stc("export", "r5", "--project", built_town, "--out", tmp_path / "a.csv").err


def test_a_standstill_does_not_close_the_road_in_osrm(morning, tmp_path):
    assert "2,9000000001,1" in export(morning.root, "osrm", tmp_path / "out", "--at", "08:15").read_text().split()


def test_osrm_closes_a_closed_road_only_if_asked_and_only_for_its_hours(tmp_path):
    city = City(tmp_path)
    city.close("bc", "09:00", "12:00")
    city.build(*INPUTS, "closed_segments")

    def last_row(*options):
        return export(tmp_path, "osrm", tmp_path / "out", *options).read_text().split()[-1]

    assert last_row("--at", "10:00-12:00", "--closures") == "2,3,0"
    assert last_row("--at", "10:00-12:00") == last_row("--at", "11:00-13:00", "--closures") == "2,3,50"
    assert "--closures is for" in stc("export", "csv", "--project", tmp_path, "--out", "x.csv", "--closures").err


def test_overlapping_ways_give_osrm_the_lower_speed_once(tmp_path):
    roads = [road("x", "a", "b", None, [1, 2]), road("y", "a", "b", None, [1, 2]), road("z", "b", "c", None, None)]
    city = City(tmp_path, roads=roads)
    city.speeds("y", "08:00", [7])
    city.build(*INPUTS)
    assert export(tmp_path, "osrm", tmp_path / "out", "--at", "08:00").read_text() == "1,2,7\n"


def test_the_pieces_of_a_cut_road_give_osrm_their_mean_speed(tmp_path):
    city = City(tmp_path, roads=[road("x#1", "a", "b", None, [1, 2]), road("x#2", "b", "c", None, [1, 2])])
    city.speeds("x#2", "08:00", [10])
    city.build(*INPUTS)
    assert export(tmp_path, "osrm", tmp_path / "out", "--at", "08:00").read_text() == "1,2,17\n"


def test_osrm_pairs_of_a_read_network_follow_its_ways(tmp_path):
    ways = {"no": [1, 2, 3, 4], "yes": [4, 5, 6], "-1": [1, 7, 6]}
    nodes = "".join(f'<node id="{n}" lon="13.40{n}" lat="52.50{n * n % 7}"/>' for n in range(1, 8))
    lines = ""
    for oneway, refs in ways.items():
        tags = f'<tag k="highway" v="primary"/><tag k="oneway" v="{oneway}"/>'
        lines += f'<way id="{refs[1]}">' + "".join(f'<nd ref="{ref}"/>' for ref in refs) + f"{tags}</way>"
    (tmp_path / "roads.osm").write_text(f'<osm version="0.6">{nodes}{lines}</osm>')
    segments = read_network(tmp_path / "roads.osm", NetworkSettings()).segments
    City(tmp_path, roads=segments.to_dicts()).build(*INPUTS)
    rows = export(tmp_path, "osrm", tmp_path / "out").read_text().split()
    drives = ([1, 2, 3, 4], [4, 3, 2, 1], [4, 5, 6], [6, 7, 1])
    assert sorted(rows) == sorted(f"{start},{end},50" for drive in drives for start, end in pairwise(drive))


def test_osrm_is_refused_without_osm_ids_and_the_old_file_stays(built_town, tmp_path):
    (out := tmp_path / "speeds.csv").write_text("1,2,30\n")
    result = stc("export", "osrm", "--project", built_town, "--out", out)
    assert (result.code, "no OpenStreetMap node ids" in result.err) == (1, True)
    assert (list(tmp_path.iterdir()), out.read_text()) == ([out], "1,2,30\n")


def test_the_default_day_is_the_latest_with_measurements(tmp_path):
    city = City(tmp_path, (MONDAY, TUESDAY, WEDNESDAY))
    city.speeds("ab", "08:00", [11])
    city.speeds("ab", "08:00", [22], day=TUESDAY)
    city.build(*INPUTS)
    assert properties(export(tmp_path, "geojson", tmp_path / "out", "--at", "8:00"))["ab"]["speed_kmh"] == 22
    chosen = export(tmp_path, "geojson", tmp_path / "out", "--at", "8:00", "--day", MONDAY)
    assert properties(chosen)["ab"]["speed_kmh"] == 11


def test_times_follow_the_clock_when_it_changes(tmp_path):
    spring, autumn = date(2024, 3, 31), date(2024, 10, 27)
    City(tmp_path, (spring, autumn)).build(*INPUTS)
    rows = csv_rows(export(tmp_path, "csv", tmp_path / "out", "--day", autumn, "--at", "02:00-03:00"))
    assert [row["hour_start"][11:] for row in rows[::3]] == ["02:00:00+02:00", "02:00:00+01:00"]
    row = properties(export(tmp_path, "geojson", tmp_path / "out", "--day", spring, "--at", "03:00"))["ab"]
    assert row["period_start"] == "2024-03-31T03:00:00+02:00"
    result = stc("export", "csv", "--project", tmp_path, "--out", tmp_path / "out", "--day", spring, "--at", "02:30")
    assert "the clocks skipped that time" in result.err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--at", "8am"], "'8am' is not a time of day"),
        (["--at", "24:00"], "is not a time of day"),
        (["--at", "08:00-"], "is not a time of day"),
        (["--at", "22:00-02:00"], "must end after it starts"),
        (["--day", "2024-05-09"], "2024-05-09 has not been built"),
        (["--out", "."], "it is a folder"),
        (["--out", "file/inside"], "it cannot be written"),
    ],
)
def test_a_mistake_gives_one_message_and_no_file(morning, tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    result = stc("export", "csv", "--project", morning.root, "--out", "out.csv", *options)
    assert (result.code, result.err.count("\n"), words in result.err) == (1, 1, True), result.err
    assert [file.name for file in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize("command", [["report"], ["export", "geoparquet"]])
@pytest.mark.parametrize("name", ["stc.toml", "x", "data/completed_speeds/day=2024-05-06/data.parquet"])
def test_the_projects_own_files_are_not_overwritten(tmp_path, command, name):
    words = "no format" if command == ["report"] and name.endswith(".parquet") else "the project needs"
    City(tmp_path).build(*INPUTS)
    (tmp_path / "x").write_text("the network")
    before = (tmp_path / name).read_bytes()
    result = stc(*command, "--project", tmp_path, "--out", tmp_path / name)
    assert (result.code, words in result.err, (tmp_path / name).read_bytes()) == (1, True, before)


@pytest.mark.parametrize("change", [{"interval_s": 600}, {"zone": "Asia/Tokyo"}, {"roads": ROADS[:2]}])
def test_a_day_built_with_other_settings_is_refused(tmp_path, change):
    City(tmp_path).build(*INPUTS)
    City(tmp_path, **change).build("road_segments")
    result = stc("export", "csv", "--project", tmp_path, "--out", tmp_path / "out")
    assert (result.code, "Run `stc run` first" in result.err) == (1, True)


def test_nothing_built_is_said_so(tmp_path):
    City(tmp_path)
    assert "no day has been built" in stc("export", "csv", "--project", tmp_path, "--out", tmp_path / "out").err
