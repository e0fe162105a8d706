"""stc summary and stc bottlenecks, and the exports of several days, on speeds that are written by hand."""

import json
from datetime import date
from shutil import copytree

import polars as pl
import pyogrio
import pytest
import shapely
from pytest import approx

from stc_pipeline.publish.study_output import SUFFIXES
from tests.projects import configure, query, stc
from tests.publish.files import report, unpack
from tests.sql.handmade import MONDAY, SATURDAY, TUESDAY, City, road

HOLIDAY, NAME = date(2024, 5, 9), "=<b>Mill</b> Lane"
ROADS = [
    road("ab", "a", "b", "High Street", None),
    road("ba", "b", "a", "High Street", None),
    road("bc", "b", "c", NAME, None, 500.0, "residential"),
]
SETTINGS = """[calendar]
country = "DE"
[periods]
am = { weekdays = "mon-thu", hours = "08:00-09:00" }
[zones]
path = "zones.geojson"
"""


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    """From 08:00 to 09:00, High Street eastbound takes 180 s on Monday, 120 s on Tuesday and 360 s on the holiday."""
    city = City(tmp_path_factory.mktemp("studies"), (MONDAY, TUESDAY, HOLIDAY, SATURDAY), roads=ROADS)
    west = {"type": "Feature", "properties": {"name": "West"}}
    west["geometry"] = shapely.geometry.mapping(shapely.box(13.39, 52.49, 13.4025, 52.52))
    lake = west | {
        "properties": {"name": "Lake"},
        "geometry": shapely.geometry.mapping(shapely.box(13, 52, 13.1, 52.1)),
    }
    (city.root / "zones.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [west, lake]}))
    city.configure(SETTINGS)
    for day, speeds in ((MONDAY, [10, 20, 30, 60]), (TUESDAY, [30] * 4), (HOLIDAY, [10] * 4), (SATURDAY, [50] * 4)):
        city.speeds("ab", "08:00", speeds, day=day)
        city.speeds("bc", "08:00", [25] * 4, day=day)
        for segment in ("ab", "bc"):
            city.speeds(segment, "10:00", [50] * 40, "history", day)
        city.quarters("ab", "08:00", [150] * 4, day)
        # The fleet likes this road far more, which must not make it the worst.
        for number in range(40):
            city.drive(f"cab{number}", "bc", f"08:{number:02}", 72, day, 500)
    city.build()
    return city.root


def ask(root, command, *options):
    result = stc(command, "--project", root, "--format", "json", *options)
    assert result.code == 0, result.err
    return json.loads(result.out)


def by_name(root, *options):
    return {row["name"]: row for row in ask(root, "summary", *options)}


def test_a_summary_is_length_over_mean_time(city):
    found = by_name(city, "--days", f"{MONDAY}..{TUESDAY}", "--hours", "08:00-09:00", "--by", "street")
    assert found["High Street"] == {
        "name": "High Street",
        "length_m": 2000,
        "travel_time_s": 150 + 72,
        "speed_kmh": 32.4,
        "free_flow_kmh": 50,
        "travel_time_index": 1.54,
        "planning_time_index": approx(249 / 144, abs=0.01),
        "level_of_service": "E",
        "observed_share": 0.5,
        "graded_share": 0.5,
        "base_free_flow_kmh": 61.5,
        "assumed_limit_share": 1,
        "closure": None,
    }


@pytest.mark.parametrize(
    ("options", "seconds"),
    [
        (("--days", MONDAY, "--hours", "08:00-08:15"), 360),
        (("--days", MONDAY, "--hours", "08:10-08:20"), 270),
        (("--days", MONDAY, "--hours", "08:00-09:00,12:00-13:00"), 126),
        (("--days", MONDAY, "--hours", "23:00-01:00"), 72),
        (("--period", "am"), 150),
        (("--days", "weekday", "--hours", "08:00-09:00"), 150),
        (("--days", "weekend", "--hours", "08:00-09:00"), 216),
    ],
)
def test_any_days_and_hours_can_be_chosen_and_a_holiday_is_no_weekday(city, options, seconds):
    assert by_name(city, *options, "--by", "segment")["ab"]["travel_time_s"] == approx(seconds)


def test_a_holiday_is_no_weekday_in_the_marts_or_a_comparison(city):
    rows = query(city, "from typical_speeds where segment_id = 'ab' and hour_of_day = 8 order by day_type")
    assert [(row["n_hours"], row["speed_kmh"]) for row in rows] == [(2, approx(24)), (2, approx(50 / 3, 0.01))]
    assert query(city, f"select holiday from calendar where day = '{HOLIDAY}'") == [{"holiday": "Ascension Day"}]
    assert "Choose like days" in stc("compare", "--project", city, "--before", MONDAY, "--after", HOLIDAY).err


def test_a_zone_has_only_its_part_of_a_road(city):
    [row] = ask(city, "summary", "--period", "am", "--by", "zone")
    assert (row["name"], row["length_m"], row["travel_time_s"]) == ("West", approx(500), approx(222 / 4, abs=0.1))


def test_the_sql_that_is_shown_gives_the_same_rows(city):
    for command in ("summary", "bottlenecks"):
        shown = stc(command, "--project", city, "--period", "am", "--show-sql").out
        assert query(city, shown) == ask(city, command, "--period", "am") != []


def test_bottlenecks_rank_by_the_delay_of_one_pass_and_need_evidence(city):
    first, second = ask(city, "bottlenecks", "--period", "am", "--min-passes", 8)
    assert (first["name"], first["heading"], first["to_street"]) == ("High Street", "Eastbound", NAME)
    assert (second["name"], second["from_street"], second["to_street"]) == (NAME, "High Street", "the road's end")
    assert [row["delay_s_per_pass"] for row in (first, second)] == [78, 36]
    assert [row["name"] for row in ask(city, "bottlenecks", "--period", "am")] == [NAME]


def test_volumes_rank_by_vehicle_hours_in_the_report_too(tmp_path):
    city = City(tmp_path, roads=[road | {"daily_volume": n} for road, n in zip(ROADS, (240, 0, 24_000), strict=True)])
    for segment, kmh in (("ab", 10), ("bc", 25)):
        city.speeds(segment, "08:00", [kmh] * 4 + [50] * 40)
        city.quarters(segment, "08:00", [100] * 12)
    city.build()
    options = ("--hours", "08:00-09:00", "--min-passes", 1)
    found = ask(tmp_path, "bottlenecks", *options)
    assert [(row["name"], row["vehicle_h_per_day"]) for row in found] == [(NAME, 10), ("High Street", 0.8)]
    assert ask(tmp_path, "bottlenecks", *options, "--rank-by", "delay")[0]["name"] == "High Street"
    shown = unpack(report(tmp_path, tmp_path / "report.html"))[0]["bottlenecks"]
    assert (shown["isByVolume"], [row["name"] for row in shown["worst"]]) == (True, [NAME, "High Street"])


def test_a_target_speed_takes_the_place_of_free_flow(city):
    """High Street takes 180 s on Monday and 120 s on Tuesday, where 25 km/h would take 144 s."""
    [row] = ask(city, "bottlenecks", "--period", "am", "--min-passes", 8, "--target-kmh", 25)
    assert (row["name"], row["delay_s_per_pass"], row["congested_h_per_day"]) == ("High Street", 18, 0.5)
    assert "no speed of a road" in stc("bottlenecks", "--project", city, "--target-kmh", "nan").err


def test_a_grade_and_a_planning_index_need_evidence(city):
    seen, unseen, mostly_unseen = (
        by_name(city, "--days", MONDAY, "--hours", hours, "--by", "segment")["ab"]
        for hours in ("08:00-09:00", "14:00-16:00", "08:00-12:00")
    )
    assert [row["level_of_service"] for row in (seen, unseen, mostly_unseen)] == ["E", None, None]
    assert (seen["planning_time_index"], unseen["planning_time_index"]) == (None, 1)
    assert (seen["segment_id"], seen["street"]) == ("ab", "High Street")
    assert by_name(city, "--days", MONDAY, "--hours", "08:00-08:15")["primary"]["level_of_service"] is None


@pytest.fixture(scope="module")
def avenue(tmp_path_factory):
    """Twelve blocks with a limit of 25 mph, driven at 40 km/h but for one at 6, and a forecourt of the same name."""
    names = ["Saint-Émile Avenue"] * 10 + ["ST EMILE AVE.", "St. Emile Av"]
    blocks = [
        road(f"p{at:02}", "a", "b", name, None, 200.0)
        | {"from_node": f"n{at}", "to_node": f"n{at + 1}", "speed_limit_kmh": 40.23, "is_limit_posted": True}
        for at, name in enumerate(names)
    ]
    forecourt = road("yard", "b", "c", names[0], None, 5000.0, "service") | {"speed_limit_kmh": 5.0}
    city = City(tmp_path_factory.mktemp("avenue"), roads=[*blocks, forecourt])
    for at, block in enumerate(blocks):
        city.speeds(block["segment_id"], "00:00", [6 if at == 5 else 40] * 96)
        city.quarters(block["segment_id"], "08:00", [100] * 4)
    city.build("free_flow_speeds", "stg_travel_times")
    return city.root


def test_a_block_that_is_slow_all_day_is_a_bottleneck(avenue):
    [row] = ask(avenue, "bottlenecks", "--hours", "08:00-09:00")
    assert (row["segment_ids"], row["free_flow_kmh"], row["delay_s_per_pass"]) == (["p05"], 28, approx(94.3))


def test_a_street_is_one_row_without_its_service_roads_and_is_graded_by_the_manual(avenue):
    result = stc("summary", "--project", avenue, "--hours", "08:00-09:00", "--by", "street", "--format", "json")
    [row] = json.loads(result.out)
    assert (row["name"], row["length_m"], row["speed_kmh"]) == ("Saint-Émile Avenue", 2400, 27.2)
    assert (row["base_free_flow_kmh"], row["level_of_service"]) == (approx(35.35 * 1.609, abs=0.1), "D")
    assert (row["assumed_limit_share"], "assumed" in result.err) == (0, False)


def test_assumed_limits_and_zones_without_roads_are_spoken_of(city):
    said = stc("summary", "--project", city, "--period", "am", "--by", "zone").err
    assert "only service roads: Lake." in said
    assert "1 of the grades rest on speed limits that are assumed" in said


def test_a_changed_interval_is_refused(city, tmp_path):
    configure(root := copytree(city, tmp_path / "copy"), interval_s=3600)
    result = stc("summary", "--project", root)
    assert (result.code, "another interval" in result.err) == (1, True)


@pytest.mark.parametrize(
    "command",
    [
        ("summary", "--out"),
        ("bottlenecks", "--out"),
        ("compare", "--before", MONDAY, "--after", TUESDAY, "--out"),
        ("report", "--out"),
        ("export", "csv", "--out"),
        ("export", "valhalla", "--tiles", "tiles", "--out"),
        ("evaluate", "--out"),
        ("demo",),
        ("init", "--network", "roads.osm"),
    ],
)
def test_no_command_takes_an_address_for_a_folder(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    result = stc(*command, "s3://bucket/out.csv")
    assert (result.code, "s3://bucket/out.csv: only local" in result.err, list(tmp_path.iterdir())) == (1, True, [])


def test_a_file_is_what_its_suffix_says(city, tmp_path):
    compare = ("compare", "--before", MONDAY, "--after", TUESDAY)
    assert stc(*compare, "--project", city, "--out", tmp_path / "change.csv").code == 0
    assert "High Street" in pl.read_csv(tmp_path / "change.csv")["name"]
    for command, name in ((compare, "x.xlsx"), (("report",), "x.csv"), (("export", "geojson"), "x.gpkg")):
        assert "names no format" in stc(*command, "--project", city, "--out", tmp_path / name).err


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "parquet", "csv"])
def test_a_summary_is_written_for_gis_and_spreadsheets(city, tmp_path, suffix):
    out = tmp_path / f"streets.{suffix}"
    assert stc("summary", "--project", city, "--period", "am", "--by", "street", "--out", out).code == 0
    if suffix == "csv":
        assert pl.read_csv(out).select("name", "travel_time_s").rows() == [(f"'{NAME}", 72), ("High Street", 222)]
        return
    rows = pl.read_parquet(out) if suffix == "parquet" else pl.DataFrame(pyogrio.read_arrow(out)[1])
    assert rows.select("name", "travel_time_s").rows() == [(NAME, 72), ("High Street", 222)]
    assert shapely.get_num_geometries(shapely.from_wkb(rows[:, -1].to_list())).tolist() == [1, 2]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(("min_passes", "n_rows"), [(8, 2), (10_000, 0)])
def test_bottlenecks_are_written_in_every_format_even_if_there_are_none(city, tmp_path, suffix, min_passes, n_rows):
    out = tmp_path / f"worst{suffix}"
    result = stc("bottlenecks", "--project", city, "--period", "am", "--min-passes", min_passes, "--out", out)
    assert (result.code, f"{n_rows} rows" in result.out) == (0, True), result.err
    if n_rows and suffix in (".csv", ".json", ".geojson"):
        text = out.read_text(encoding="utf-8")
        assert text.index("High Street") < text.index("Mill")


def test_an_export_takes_a_typical_weekday(city, tmp_path):
    out = tmp_path / "typical.geojson"
    assert (
        stc("export", "geojson", "--project", city, "--days", "weekday", "--at", "08:00-09:00", "--out", out).code == 0
    )
    assert [road["properties"]["speed_kmh"] for road in json.loads(out.read_text())["features"]] == [24, 50, 25]


def test_miles_are_for_people_and_not_for_programs(city, tmp_path):
    root, options = copytree(city, tmp_path / "copy"), ("--period", "am", "--by", "segment")
    configure(root, publish={"units": "miles"})
    head, _, first, *_ = stc("summary", "--project", root, *options).out.splitlines()
    assert (head.split()[1:4], first.split()[1:4]) == (
        ["length_mi", "travel_time_s", "speed_mph"],
        ["0.62", "150", "14.9"],
    )
    assert by_name(root, *options)["ab"]["speed_kmh"] == 24


def test_no_figure_rests_on_too_few_vehicles(city, tmp_path):
    root = copytree(city, tmp_path / "copy")
    configure(root, publish={"min_vehicles": 6})
    found = by_name(root, "--period", "am", "--by", "segment")
    assert (found["ab"]["speed_kmh"], found["ab"]["observed_share"]) == (50, 0)
    assert found["bc"]["speed_kmh"] < 35
    assert [row["name"] for row in ask(root, "bottlenecks", "--period", "am", "--min-passes", 1)] == [NAME]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--period", "pm"), "It has am"),
        (("--period", "am", "--hours", "08:00-09:00"), "not both"),
        (("--period", "am", "--days", HOLIDAY), "is in that period"),
        (("--days", "2024-01-01"), "has been built"),
        (("--by", "corridor"), "names no corridor"),
        (("--out", "streets.docx"), "names no format"),
    ],
)
def test_a_mistake_gets_one_message(city, options, words):
    result = stc("summary", "--project", city, *options)
    assert (result.code, result.out, result.err.count("\n")) == (1, "", 1)
    assert words in result.err
