"""Corridors, comparisons and events on a street whose traffic is known."""

import json
from datetime import date, datetime
from shutil import copytree

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy.sparse import csr_array

from stc_pipeline.answers import compare
from stc_pipeline.answers.changes import Seen, Study
from stc_pipeline.answers.comparison import compared
from stc_pipeline.answers.corridors import corridor_path, corridor_rows
from stc_pipeline.answers.events import find_jams
from stc_pipeline.answers.places import RoadFinder
from stc_pipeline.answers.streets import street_metres
from tests.fleets import START_S, high_street, init, project_of, straight, traffic, write_roads, write_traces
from tests.projects import configure, query, stale, stc
from tests.publish.files import report, unpack
from tests.scenes import avenue, blocks, drive, lonlat, streets

NAME = "+it's <b>main</b>"
STREET = high_street(range(0, 2001, 200))
WAY = lonlat([(300, 3), (1000, -2), (1700, 0)]).tolist()
MONDAY, TUESDAY, WEDNESDAY, THURSDAY = (f"2024-05-0{day}" for day in range(6, 10))


def crawl(day, first_s, n, start_m, name):
    """Vehicles that take 100 s for each of two blocks."""
    crawling = [step for x in range(start_m + 20, start_m + 401, 20) for step in (8, (x, 0))]
    plan = [(0, 0), (start_m, 0), *crawling, (2000, 0)]
    starts = first_s + day * 86_400 + 70 * np.arange(n)
    return pl.concat(drive(plan, 10, 3, at, start_s=start, vehicle=f"{name}{at}") for at, start in enumerate(starts))


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    """36 km/h, and 30 on Thursday. A queue at 12:00 every day, a crash at 15:00 on Wednesday, and one slow van."""
    days = [traffic(straight(2000), 15, n=60, kmh=30 if day == 3 else 36, day=day) for day in range(4)]
    queues = [crawl(day, 12 * 3600, 14, 400, "queue") for day in range(3)]
    others = [crawl(2, 15 * 3600, 14, 1200, "crash"), crawl(2, 20 * 3600, 1, 800, "van")]
    free = [drive([(0, 0), (2000, 0)], 15, start_s=START_S + 25_300 + 200 * at, vehicle=f"free{at}") for at in range(4)]
    records, root = pl.concat([*days, *queues, *others, *free]), tmp_path_factory.mktemp("street")
    return project_of(root, STREET, records, f"corridors.{NAME}={WAY}", models=True)


def test_a_corridor_runs_from_point_to_point(street):
    legs = query(street, "from corridor_segments order by position")
    assert [(leg["corridor"], leg["segment_id"]) for leg in legs] == [(NAME, f"h{at:02d}") for at in range(1, 9)]
    assert [leg["start_m"] for leg in legs] == approx([0, *range(100, 1301, 200)], abs=1)
    rows = query(street, f"from corridor_times where day = '{TUESDAY}' order by interval_start")
    morning, noon, night = rows[9 * 12], rows[12 * 12 + 1], rows[0]
    assert (len(rows), morning["travel_time_s"], noon["travel_time_s"]) == (288, approx(140, 0.05), approx(300, 0.15))
    assert morning["travel_time_low_s"] < 140 < morning["travel_time_high_s"]
    assert (morning["observed_share"], night["observed_share"]) == (approx(1), 0)
    [period] = query(street, "from corridor_reliability where period = 'weekday_06_10'")
    assert (period["n_quarters"], period["p50_time_s"]) == (64, approx(140, 0.07))


def test_a_corridor_keeps_to_its_street_and_turns_where_its_points_do():
    roads = streets(two_way=blocks(3, 200), limits={f"e{x}1": 100 for x in range(3)})
    names = roads.ids.str.replace(r"-?(e)\d(\d)|-?(n)(\d)\d", "$1$2$3$4")
    points = [tuple(point) for point in lonlat([(500, 0), (100, 0), (0, 300)])]
    assert roads.ids.gather(corridor_path(RoadFinder(roads), names, points).segment).to_list() == [
        "-e20",
        "-e10",
        "-e00",
        "n00",
        "n01",
    ]


@pytest.mark.parametrize(("apart_m", "metres", "words"), [(40, 1000, "direct road"), (150, 5300, "Move the points")])
def test_a_corridor_on_the_wrong_side_is_mended_or_spoken_of(apart_m, metres, words):
    back = {f"back{at}": [(x, apart_m), (x - 200, apart_m)] for at, x in enumerate(range(3000, 0, -200))}
    ends = {"up": [(3000, 0), (3000, apart_m)], "down": [(0, apart_m), (0, 0)]}
    roads, said = streets(avenue(15, 200) | back | ends), []
    points = [tuple(point) for point in lonlat([(1010, apart_m), (2010, apart_m)])]
    rows = corridor_rows(RoadFinder(roads), roads.ids, {"main": points}, said.append)
    assert rows["length_m"].sum() == approx(metres, abs=5)
    assert words in said[0]


@pytest.mark.parametrize(
    ("points", "words"),
    [
        (WAY[::-1], "no lawful way"),
        ([WAY[0], [13.5, 52.5]], "from the nearest road"),
        (WAY[:1], "two or more points"),
        (WAY[:1] * 2, "one place"),
    ],
)
def test_init_explains_a_bad_corridor(tmp_path, points, words):
    write_roads(tmp_path, STREET)
    result = init(tmp_path, f"corridors.main={points}")
    assert result.code == 1
    assert "'main'" in result.err
    assert words in result.err


@pytest.mark.slow
def test_a_bad_corridor_holds_up_nothing_else(street, tmp_path):
    root = copytree(street, tmp_path / "copy")
    configure(root, corridors={"back": WAY[::-1]})
    (root / f"data/completed_speeds/day={MONDAY}/data.parquet").unlink()
    result = stc("run", "--project", root, "--from", MONDAY, "--to", MONDAY)
    assert (result.code, result.err.count("no lawful way")) == (1, 1)
    assert {name for name, _ in stale(root)} == {"corridor_segments", "corridor_times"}


def test_a_change_is_found_and_none_is_invented(street, tmp_path):
    options = ("--project", street, "--hours", "08:00-10:00", "--before", f"{MONDAY}..{TUESDAY}", "--format", "json")
    same, slower = (json.loads(stc("compare", *options, "--after", day).out) for day in (WEDNESDAY, THURSDAY))
    assert [row["name"] for row in slower[:2]] == [NAME, "High Street"]
    assert (slower[0]["before_s"], slower[0]["after_s"]) == (approx(140, 0.02), approx(168, 0.02))
    assert 0 < slower[0]["change_low_s"] < 28 < slower[0]["change_high_s"]
    assert slower[0]["network_change_pct"] == approx(20, abs=3)
    assert (same[0]["verdict"], same[0]["change_s"]) == ("no clear change", approx(0, abs=3))
    assert {(row["verdict"], row["change_s"]) for row in slower[2:]} == {("too little evidence", None)}
    result = stc(
        "compare", *options[:-1], "csv", "--after", THURSDAY, "--corridor", NAME, "--out", tmp_path / "page.html"
    )
    assert result.out.splitlines()[1].startswith(f"'{NAME},")
    facts = unpack(tmp_path / "page.html")[0]
    assert (facts["rows"][0][0], "slower" in facts["rows"][0], list(facts["corridors"])) == (NAME, True, [NAME])


def test_a_divided_street_counts_once_however_its_sides_are_cut():
    lines = avenue(5, 200) | {"back": [(600, 30), (0, 30)], "other": [(1000, -40), (0, -40)]}
    roads = streets(lines)
    street, everything = (roads.ids == "other").to_numpy().astype(int), np.arange(len(roads))
    for takes_part in (np.ones(len(roads), bool), (roads.ids != "back").to_numpy()):
        metres = street_metres(roads, everything, street, takes_part)
        assert np.bincount(street, metres * takes_part) == approx([1000, 1000], abs=15)


def test_a_street_under_100_m_gets_no_verdict():
    length_m, segment = np.array([90.0, 110.0]), np.repeat([0, 1], 20)
    day = Seen(segment, np.zeros(40, int), np.arange(40) % 2, np.full(40, 10.0), length_m[segment])
    legs = pl.DataFrame({"name": ["short", "long"], "kind": "street", "segment": [0, 1], "length_m": length_m})
    rows = compared(Study((lambda: [day], lambda: [day]), length_m, 4), legs).select(
        "name", "verdict", "observed_share"
    )
    assert rows.rows() == [("long", "no clear change", 0.25), ("short", "too little evidence", 0.25)]


def test_an_answer_from_stale_tables_says_so(street, tmp_path):
    root = copytree(street, tmp_path / "copy")
    commands = [
        ("summary",),
        ("bottlenecks",),
        ("compare", "--before", MONDAY, "--after", TUESDAY),
        ("route", "--from={},{}".format(*WAY[0]), "--to={},{}".format(*WAY[-1]), "--depart", f"{MONDAY} 09:00"),
        ("export", "csv", "--out", tmp_path / "out.csv"),
        ("report",),
    ]
    assert "out of date" not in stc("summary", "--project", street).err
    configure(root, corridors={NAME: WAY[:2]})
    assert "corridor_segments is stale, since the setting corridors changed" in stc("summary", "--project", root).err
    assert "out of date" not in stc("summary", "--project", root, "--by", "street").err
    write_traces(root, traffic(straight(2000), 15, n=50, kmh=20))
    assert "trace files changed" in stc("summary", "--project", root, "--by", "street").err
    assert [args for args in commands if "out of date" not in stc(*args, "--project", root).err] == []


def test_hours_that_only_one_side_drove_make_no_change(street):
    [row] = compare(street, [date(2024, 5, 7)], WEDNESDAY, corridor=NAME).to_dicts()
    assert row["change_s"] == approx(0, abs=4)


@pytest.mark.parametrize(
    ("before", "words"),
    [
        (f"{MONDAY}..{THURSDAY}", "both before and after"),
        ("2024-04-01", "has been built"),
        ("May", "not a day"),
        (f"{TUESDAY}..{MONDAY}", "must end after"),
    ],
)
def test_bad_days_are_explained(street, before, words):
    result = stc("compare", "--project", street, "--before", before, "--after", THURSDAY)
    assert result.code == 1
    assert words in result.err


@pytest.mark.parametrize(("n_days", "n_quarters"), [(1, 12), (3, 8), (5, 40)])
def test_about_one_in_twenty_comparisons_of_noise_claims_a_change(n_days, n_quarters):
    rng, n = np.random.default_rng(n_days), 1500
    segment, quarter = np.indices((n, n_quarters)).reshape(2, -1)

    def day():
        times = rng.gamma(6, 5, len(segment)) * rng.lognormal(0, 0.035, n)[segment] * (1 + quarter // 4 % 2)
        return Seen(segment, quarter // 4, quarter // 2, times, np.full(len(segment), 100.0))

    before, after = ([day() for _ in range(n_days)] for _ in range(2))
    found = Study((lambda: before, lambda: after), np.full(n, 100.0)).changes(csr_array(100 * np.eye(n)))
    assert 0.005 < np.mean(abs(found.times_s[1] - found.times_s[0]) > found.margin_s) < 0.07


def test_a_jam_is_one_event_with_its_head_and_habit(street):
    queue, crash = query(street, f"from congestion_events where day = '{WEDNESDAY}' order by started_at")
    assert [(event["segment_id"], event["is_recurring"]) for event in (queue, crash)] == [("h03", True), ("h07", False)]
    assert (crash["segment_ids"], crash["n_vehicles"], crash["max_queue_m"]) == (["h07", "h06"], 14, approx(400, abs=1))
    assert (crash["min_speed_kmh"], crash["fleet_delay_s"]) == (approx(7.2, abs=1.5), approx(14 * 160, rel=0.1))
    minutes = [datetime.fromisoformat(crash[end]).timestamp() % 86_400 / 60 - 900 for end in ("started_at", "ended_at")]
    assert minutes == approx([0, 22], abs=10)
    assert [event["is_recurring"] for event in query(street, f"from congestion_events where day = '{MONDAY}'")] == [
        None
    ]


def test_a_daily_queue_costs_little_beyond_the_usual_and_a_crash_all_of_its_delay(street):
    queue, crash = query(street, f"from congestion_events where day = '{WEDNESDAY}' order by started_at")
    assert queue["excess_delay_s"] < 0.2 * queue["fleet_delay_s"]
    assert crash["excess_delay_s"] == approx(crash["fleet_delay_s"], rel=0.1)
    assert crash["probability"] > 0.9


def test_a_rush_hour_is_a_queue_for_each_street_and_direction():
    roads = streets(one_way=blocks(4, 200))
    street = roads.ids.str.replace(r"(e)\d(\d)|(n)(\d)\d", "$1$2$3$4").rank("dense").to_numpy()
    segment, interval = np.indices((len(roads), 6)).reshape(2, -1)
    jams = find_jams(
        pl.DataFrame({"segment": segment, "interval": interval}), roads.limit_kmh, roads.graph, 300, street
    )
    assert jams.cells.group_by("event").agg(pl.col("segment").n_unique())["segment"].to_list() == [4] * 10


def test_min_vehicles_holds_for_events_comparisons_and_the_usual_day(street, tmp_path):
    root, page = copytree(street, tmp_path / "copy"), tmp_path / "report.html"
    facts, network, planes = unpack(report(root, page, "--day", WEDNESDAY))
    at_noon = network["id"].index("h03"), 12
    assert (facts["events"]["count"], facts["corridors"][0]["corridor"]) == (2, NAME)
    assert planes["usual"][at_noon] < 25
    configure(root, publish={"min_vehicles": 15})
    facts, _, planes = unpack(report(root, page, "--day", WEDNESDAY))
    assert facts["events"]["count"] == 0
    assert compare(root, MONDAY, THURSDAY, corridor=NAME)["before_s"].to_list() == [None]
    configure(root, publish={"min_vehicles": 100})
    assert unpack(report(root, page, "--day", WEDNESDAY))[2]["usual"][at_noon] == 50
