"""The shipped models against values worked by hand. The `week` fixture holds the inputs."""

from datetime import date, timedelta

import pytest
from pytest import approx

from stc_pipeline.sql import runner as model_runner
from stc_pipeline.sql.models import load_models
from tests.sql.handmade import MONDAY, ROADS, SATURDAY, TUESDAY, City, road


def test_hourly_speed_is_length_over_mean_travel_time(week):
    [row] = week.sql(f"from hourly_speeds where segment_id = 'ab' and day = '{MONDAY}' and hour_of_day = 8")
    # 360, 180, 120 and 60 s make a mean of 180 s, where the plain mean of the speeds would say 30 km/h.
    assert row["speed_kmh"] == approx(20)
    assert (row["min_speed_kmh"], row["max_speed_kmh"]) == (10, 60)
    assert (row["hour_start"], row["day_type"]) == (week.at("08:00"), "weekday")
    assert (row["fleet_distance_m"], row["fleet_time_s"]) == (2000, 480)


def test_hourly_counts_follow_the_source(week):
    columns = "n_intervals, n_measured, n_traversed, n_default, measured_share"
    rows = week.sql(f"select {columns} from hourly_speeds where segment_id = 'ab' and hour_of_day = 8 order by day")
    assert [tuple(row.values()) for row in rows] == [(4, 4, 0, 0, 1), (4, 0, 0, 0, 0), (4, 1, 3, 0, 0.25)]


def test_free_flow_ignores_hours_of_defaults(week):
    rows = week.sql("from free_flow_speeds order by segment_id")
    # The 85th percentile of 20, 30, 40, 60, 60. The others have nothing but their defaults.
    assert [tuple(row.values()) for row in rows] == [("ab", 60, 5), ("ba", 50, 0), ("bc", 50, 0)]


def test_typical_speeds_keep_weekdays_and_weekends_apart(week):
    weekday, weekend = week.sql("from typical_speeds where segment_id = 'ab' and hour_of_day = 8 order by day_type")
    # Monday's 20 km/h and Tuesday's 30 take 180 and 120 s.
    assert weekday["speed_kmh"] == approx(24)
    assert [weekday[f"p{p}_speed_kmh"] for p in (15, 50, 85)] == approx([21.5, 25, 28.5])
    assert (weekday["n_hours"], weekday["measured_share"], weekday["free_flow_kmh"]) == (2, 0.5, 60)
    assert (weekend["speed_kmh"], weekend["n_hours"]) == (approx(40), 1)


def test_reliability_comes_from_observed_passes_only(tmp_path):
    city = City(tmp_path)
    city.speeds("ab", "08:00", [60] * 16)
    city.quarters("ab", "08:00", [60, 120, 180, 360])
    city.drive("cab", "ab", "09:10", 500, distance_m=100)
    city.build("segment_reliability")
    [morning] = city.sql("from segment_reliability")
    assert (morning["period"], morning["n_quarters"], morning["free_flow_time_s"]) == ("weekday_06_10", 4, 60)
    assert [morning[f"p{p}_time_s"] for p in (50, 80, 95)] == approx([150, 252, 333], rel=0.04)
    assert [morning[name] for name in ("lottr", "travel_time_index", "planning_time_index")] == approx(
        [1.68, 3, 5.55], rel=0.04
    )


@pytest.mark.slow
def test_luck_at_a_signal_is_no_unreliability_and_a_bad_hour_is(tmp_path):
    """Both ways have the same times. Eastbound they alternate, and westbound they last for an hour."""
    city = City(tmp_path, [MONDAY + timedelta(later) for later in range(5)])
    for day in city.days:
        city.quarters("ab", "06:00", [40, 70, 40, 40, 70, 40, 70, 40] * 2, day)
        city.quarters("ba", "06:00", [40] * 10 + [70] * 6, day)
    city.build("segment_reliability")
    east, west = (row["lottr"] for row in city.sql("from segment_reliability order by segment_id"))
    assert east < 1.2 < 1.5 < west


@pytest.mark.slow
def test_a_corridor_varies_as_much_as_its_passes_though_its_estimates_do_not(tmp_path):
    city = City(tmp_path, [MONDAY + timedelta(later) for later in range(5)])
    city.add("corridor_segments", None, corridor="high", segment_id="ab", length_m=1000.0)
    for day in city.days:
        city.quarters("ab", "06:00", [100] * 8 + [150] * 4 + [100] * 4, day)
        for hour in range(6, 10):
            start = city.at(f"{hour:02}:00", day)
            city.add("corridor_times", day, corridor="high", interval_start=start, travel_time_s=112.0)
    city.build("corridor_reliability")
    assert city.sql("select lottr from corridor_reliability") == [{"lottr": 1.5}]


def test_speeding_counts_each_moving_vehicle_once(tmp_path):
    """Three in four drive at 30 km/h, and so report twice as often as the rest do at 60."""
    city = City(tmp_path, roads=[ROADS[0] | {"is_limit_posted": True}, *ROADS[1:]])
    for segment in ("ab", "bc"):
        for kmh in [0.0] * 9 + [30.0] * 6 + [60.0]:
            city.add("matched_points", MONDAY, vehicle_id="cab", segment_id=segment, status="matched", speed_kmh=kmh)
    city.build("speeding")
    rows = city.sql("select n_reports, p85_spot_speed_kmh, over_limit_share from speeding order by segment_id")
    assert [tuple(row.values()) for row in rows] == [(7, 60, 0.25), (7, 60, None)]


def test_speeding_counts_a_vehicle_once_whatever_its_period_and_judges_no_conditional_limit(tmp_path):
    posted = [road | {"is_limit_posted": True, "is_limit_conditional": road["segment_id"] == "bc"} for road in ROADS]
    city = City(tmp_path, roads=posted)
    for segment in ("ab", "bc"):
        for vehicle, kmh, step_s, n_reports in (("often", 36.0, 5, 20), ("seldom", 72.0, 50, 1)):
            report = {"segment_id": segment, "status": "matched", "speed_kmh": kmh, "step_s": step_s}
            for _ in range(n_reports):
                city.add("matched_points", MONDAY, vehicle_id=vehicle, **report)
    city.build("speeding")
    assert [row["over_limit_share"] for row in city.sql("from speeding order by segment_id")] == [0.5, None]


def test_a_jam_runs_on_through_midnight_and_those_that_matter_come_first(tmp_path):
    city = City(tmp_path, (MONDAY, TUESDAY))
    for day, segment, ends, excess_s, chance in (
        (MONDAY, "ab", (city.at("23:30"), city.at("00:00", TUESDAY)), 300, 0.9),
        (TUESDAY, "ab", (city.at("00:00", TUESDAY), city.at("00:30", TUESDAY)), 300, 0.8),
        (MONDAY, "ba", (city.at("08:00"), city.at("09:00")), 10, 1.0),
        (MONDAY, "bc", (city.at("12:00"), city.at("13:00")), 700, 0.5),
    ):
        facts = {"excess_delay_s": excess_s, "probability": chance, "fleet_delay_s": 1000, "segment_ids": [segment]}
        city.add("congestion_events", day, segment_id=segment, started_at=ends[0], ended_at=ends[1], **facts)
    city.build("jams")
    rows = city.sql("from jams order by rank")
    assert [(row["segment_id"], row["excess_delay_s"]) for row in rows] == [("ab", 600), ("bc", 700), ("ba", 10)]
    assert rows[0]["ended_at"] - rows[0]["started_at"] == timedelta(hours=1)


def test_lottr_is_rounded_before_it_is_judged(tmp_path):
    city = City(tmp_path)
    city.quarters("ab", "06:00", [2000] * 7 + [2995] * 4)
    city.build("segment_reliability")
    assert city.sql("select lottr from segment_reliability") == [{"lottr": 1.5}]


def test_the_pieces_of_one_queue_are_one_place(tmp_path):
    pieces = [
        road(f"p{at}", "a", "b", "High Street", None, 100.0) | {"from_node": f"n{at}", "to_node": f"n{at + 1}"}
        for at in range(5)
    ]
    city = City(tmp_path, roads=[*pieces, road("long", "b", "c", "Mill Lane", None, 2000.0)])
    # At 50 km/h a piece takes 7.2 s, and the long road 144 s.
    for piece, seconds in enumerate([7.3, 37.2, 47.2, 57.2, 8.2]):
        city.drive("cab", f"p{piece}", "08:00", seconds, distance_m=100)
    city.drive("cab", "long", "08:00", 204, distance_m=2000)
    city.build("bottleneck_places")
    [first] = city.sql("from bottlenecks where rank = 1")
    assert (first["segment_id"], first["delay_min_per_km"]) == ("long", approx(0.5))
    queue, second = city.sql("from bottleneck_places order by rank limit 2")
    assert (queue["segment_id"], queue["segment_ids"], second["segment_id"]) == ("p3", ["p3", "p2", "p1"], "long")
    assert [queue[name] for name in ("length_m", "delay_min_per_day", "delay_min_per_km")] == approx([300, 2, 2 / 0.3])


def test_reliability_periods_include_their_start_and_not_their_end(tmp_path):
    city = City(tmp_path, (MONDAY, SATURDAY))
    for day in city.days:
        city.quarters("ab", "00:00", [120] * 96, day=day)
    city.build("segment_reliability")
    counts = {row["period"]: row["n_quarters"] for row in city.sql("from segment_reliability")}
    assert counts == {"weekday_06_10": 16, "weekday_10_16": 24, "weekday_16_20": 16, "weekend_06_20": 56}


def test_a_quarter_averages_travel_times_and_a_standstill_stays_finite(tmp_path):
    city = City(tmp_path, interval_s=300)
    city.drive("cab1", "ab", "08:00", 180)
    city.drive("cab2", "ab", "08:05", 60)
    city.drive("cab1", "ab", "09:00", 7200)
    city.speeds("ab", "09:00", [0] * 12)
    city.build("stg_travel_times", "hourly_speeds")
    times = [row["travel_time_s"] for row in city.sql("from stg_travel_times order by quarter_start")]
    assert times == approx([120, 3600])
    [hour] = city.sql("from hourly_speeds where segment_id = 'ab' and hour_of_day = 9")
    assert (hour["speed_kmh"], hour["min_speed_kmh"]) == (1, 0)


def test_coverage_by_class(week):
    primary, residential = week.sql(
        f"from network_coverage where hour_start = '{week.at('08:00').isoformat()}' order by road_class"
    )
    assert (primary["n_segments"], primary["length_km"], primary["n_cells"]) == (2, 2, 8)
    assert (primary["measured_share"], primary["default_share"], primary["fleet_distance_km"]) == (0.5, 0.5, 2)
    assert primary["speed_kmh"] == approx(2 / (1 / 20 + 1 / 50))
    assert (residential["length_km"], residential["measured_share"]) == (0.5, 0)


def test_bottlenecks_rank_by_time_lost(week):
    worst, second = week.sql("from bottlenecks order by rank")
    # Against 60 s: 120 + 240 s at eight and 30 s at noon. The fast pass at night makes up for none of it.
    assert (worst["rank"], worst["name"], worst["from_street"], worst["to_street"]) == (
        1,
        "High Street",
        "the road's end",
        "Mill Lane",
    )
    # Nobody drove on Saturday, so it is not among the days.
    assert worst["delay_min_per_day"] == approx(390 / 60 / 2)
    assert (worst["delay_s_per_pass"], worst["passes_per_day"]) == approx((390 / 4, 4 / 2))
    assert (worst["worst_hour"], worst["worst_speed_kmh"]) == (8, approx(15))
    assert (worst["first_day"], worst["last_day"]) == (MONDAY, TUESDAY)
    # 500 m at 50 km/h take 36 s. "ba" was driven faster than its free flow, so it is not listed.
    assert (second["segment_id"], second["delay_s_per_pass"]) == ("bc", approx(30))


def test_a_depot_is_no_bottleneck(tmp_path):
    city = City(tmp_path, roads=[ROADS[0], road("bc", "b", "c", "Depot", None, road_class="service")])
    city.drive("cab1", "ab", "08:00", 100)
    city.drive("cab1", "bc", "09:00", 900)
    city.build("bottlenecks")
    assert [row["segment_id"] for row in city.sql("from bottlenecks")] == ["ab"]


def test_every_shipped_test_passes(week):
    pipeline = week.pipeline
    checks = [(check, MONDAY if step.is_daily else None) for step in pipeline.steps for check in step.checks]
    assert len(checks) > 20
    assert [check.name for check, day in checks if not check.run(pipeline, day).passed] == []


@pytest.mark.parametrize("name", load_models().usable)
def test_every_column_is_described_with_its_stored_type(week, name):
    table = load_models().usable[name].table
    stored = [(row["column_name"], row["column_type"]) for row in week.sql(f"describe {name}")]
    described = [(c.name, c.type.replace("TIMESTAMPTZ", "TIMESTAMP WITH TIME ZONE")) for c in table.columns]
    # Parquet marks a column as geometry only if it holds some, and this week has no buses.
    assert [(column, kind.replace("BLOB", "GEOMETRY")) for column, kind in stored] == described + [
        ("day", "DATE")
    ] * table.is_daily
    assert all(column.description for column in table.columns)
    assert table.description.startswith("One row per")


@pytest.mark.parametrize(
    ("zone", "day", "hours"),
    [
        ("Europe/Berlin", date(2024, 3, 31), [0, 1, *range(3, 24)]),
        ("Europe/Berlin", date(2024, 10, 27), [0, 1, 2, *range(2, 24)]),
        ("Asia/Kathmandu", MONDAY, list(range(24))),
    ],
)
def test_hours_follow_the_local_clock(tmp_path, zone, day, hours):
    city = City(tmp_path, (day,), zone=zone)
    city.build("hourly_speeds")
    rows = city.sql("from hourly_speeds where segment_id = 'ab' order by hour_start")
    assert [row["hour_of_day"] for row in rows] == hours
    assert {row["n_intervals"] for row in rows} == {4}


def test_a_window_keeps_the_latest_days(tmp_path):
    city = City(tmp_path, tuple(MONDAY + timedelta(days) for days in range(3)))
    city.model("days.sql", "select distinct day from {{ ref('completed_speeds') }} order by day")
    city.model("days.yml", "window_days: 2")
    city.build("days")
    assert [row["day"] for row in city.sql("from days")] == list(city.days[1:])


@pytest.mark.slow
def test_building_by_parts_changes_nothing(tmp_path, monkeypatch):
    def typical(folder):
        city = City(tmp_path / folder, (MONDAY, TUESDAY))
        city.speeds("ab", "00:00", range(1, 97))
        city.build("typical_speeds")
        return city.sql("from typical_speeds order by all")

    whole = typical("whole")
    monkeypatch.setattr(model_runner, "ROWS_PER_PART", 40)
    assert len(whole) == 72
    assert typical("parts") == whole
