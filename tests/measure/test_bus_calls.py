"""Dwell from what the buses do. They drive High Street at 36 km/h, and stand for 20 s at each stop."""

from datetime import UTC, date, datetime

import numpy as np
import polars as pl
import pytest
import shapely

from stc_pipeline.measure.buses.legs import drawn
from stc_pipeline.measure.buses.schedule import with_schedule
from stc_pipeline.project import open_project
from stc_pipeline.tables.passes import timetable_agrees
from stc_pipeline.tables.registry import open_pipeline
from stc_pipeline.traces.formats.gtfs_static import read_timetable
from tests.fleets import START_S, high_street, project_of
from tests.projects import MONDAY
from tests.scenes import drive, lonlat, streets
from tests.tables.test_buses import write_feed

STOPS = {f"s{x}": x for x in range(300, 2800, 400)}
HEADWAY_S, N_BUSES = 600, 12


def clock(seconds):
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def feed(trips, stops=STOPS, **more):
    """`trips` has the stops of each trip, with their times."""
    calls = ((trip, stop, at) for trip, times in trips.items() for stop, at in times.items())
    return more | {
        "trips": ["trip_id,route_id", *(f"{trip},10" for trip in trips)],
        "stops": ["stop_id,stop_lon,stop_lat", *("{},{},{}".format(s, *lonlat([(x, 0)])[0]) for s, x in stops.items())],
        "stop_times": [
            "trip_id,stop_id,stop_sequence,departure_time",
            *(f"{trip},{stop},{n},{'' if at is None else clock(at)}" for n, (trip, stop, at) in enumerate(calls)),
        ],
    }


def run(
    folder,
    extra_s=lambda bus, x: 0,
    listed=STOPS,
    slack_s=lambda bus: 0,
    change=None,
    served=STOPS,
    status=None,
    settings=(),
):
    """The stop_calls, the running speed of the slowest block, and the verdict of the check."""
    records, trips = [], {}
    for bus in range(N_BUSES):
        start_s = START_S + HEADWAY_S * bus
        plan = [(0, 0), *(step for x in STOPS.values() for step in ((x, 0), 20.0 + extra_s(bus, x))), (3000, 0)]
        records.append(
            drive(plan, 10, 3, bus, True, start_s=start_s, vehicle=f"bus{bus:02}").with_columns(
                trip_id=pl.lit(f"t{bus}")
            )
        )
        trips[f"t{bus}"] = {stop: start_s + 50 + 60 * n + slack_s(bus) for n, stop in enumerate(served)}
    records = pl.concat(records)
    records = records if change is None else change(records)
    records = records if status is None else records.with_columns(current_status=status)
    setting = write_feed(folder / "gtfs.zip", feed(trips | {"other": dict.fromkeys(STOPS, 0)}, listed))
    project = open_project(
        project_of(folder, high_street(range(0, 3001, 200)), records, setting, *settings, up_to="stop_calls")
    )
    time_s = (pl.col("left_at") - pl.col("entered_at")).dt.total_microseconds() / 1e6 - pl.col("dwell_s")
    blocks = project.store.read("traversals", MONDAY).filter(
        pl.col("segment_id").is_between(pl.lit("h02"), pl.lit("h12"))
    )
    kmh = blocks.group_by("segment_id").agg(kmh=3.6 * pl.sum("distance_m") / time_s.sum())["kmh"].min()
    return project.store.read("stop_calls", MONDAY), kmh, timetable_agrees(open_pipeline(project), MONDAY)


def held(seconds):
    return lambda bus, x: seconds * (bus % 3 == 0 and x == 1500)


STANDING = pl.when(pl.col("speed_kmh") < 3).then(pl.lit("STOPPED_AT")).otherwise(pl.lit("IN_TRANSIT_TO"))
FREE = pytest.approx(36, rel=0.12)


@pytest.mark.parametrize("hold_s", [180, 500])
def test_waiting_for_the_timetable_is_holding_and_no_traffic(tmp_path, hold_s):
    calls, kmh, verdict = run(tmp_path, held(hold_s), slack_s=lambda bus: hold_s * (bus % 3 == 0))
    assert (kmh, verdict.passed, len(calls)) == (FREE, True, 7 * N_BUSES)
    holding = calls.filter(pl.col("holding_s") > 15)
    assert holding["stop_id"].to_list() == ["s1500"] * 4
    assert holding["holding_s"].to_list() == pytest.approx([hold_s] * 4, abs=20)
    assert holding["delay_s"].to_list() == pytest.approx([0] * 4, abs=15)


@pytest.mark.parametrize(("status", "is_dwell"), [(STANDING, True), (pl.lit("STOPPED_AT"), False), (None, False)])
def test_a_late_bus_that_waits_long_is_in_traffic_unless_a_truthful_feed_says_otherwise(tmp_path, status, is_dwell):
    calls, kmh, _ = run(tmp_path, held(130), status=status)
    assert (kmh == FREE) == is_dwell
    assert calls["holding_s"].max() < 15


def test_a_misplaced_stop_is_found_where_all_buses_stand_and_is_named(tmp_path):
    calls, kmh, verdict = run(tmp_path, listed=STOPS | {"s1500": 1350})
    assert kmh == FREE
    assert calls.drop_nulls("stop_error_m").select("stop_id", "stop_error_m").unique().rows() == [
        ("s1500", pytest.approx(150, abs=20))
    ]
    assert "stops that seem misplaced: s1500" in verdict.message
    legs = open_project(tmp_path).store.read("stop_legs", MONDAY)
    assert legs["distance_m"].to_list() == pytest.approx([400] * 6, abs=20)


@pytest.mark.parametrize("status", [None, STANDING])
def test_a_place_where_half_of_the_buses_stand_may_be_a_signal_unless_the_feed_says_it_is_the_stop(tmp_path, status):
    def half(bus, x):
        return -20 * (bus % 2 and x == 1500)

    assert run(tmp_path, half, STOPS | {"s1500": 1350}, status=status)[2].passed == (status is None)


def test_a_bus_that_keeps_its_last_trips_id_still_dwells_and_is_named(tmp_path):
    calls, kmh, verdict = run(tmp_path, served=["s300", "s700"])
    assert kmh == FREE
    assert calls.filter(vehicle_id="bus03").select("trip_id", "wrong_trip_id").rows() == [(None, "t3")] * 7
    assert "buses on the wrong trip: bus00 (claims t0)" in verdict.message


def test_a_trip_has_both_its_ends_though_it_starts_with_a_layover_and_its_id_changes_early(tmp_path):
    def change(records):
        is_on_trip = pl.col("lon") < lonlat([(2600, 0)])[0, 0]
        return records.with_columns(pl.when(is_on_trip).then("trip_id"))

    calls, _, _ = run(tmp_path, lambda bus, x: 400 * (x == 300), slack_s=lambda bus: 400, change=change)
    ends = calls.filter(pl.col("stop_number").is_in([1, 7]))
    assert (len(ends), ends["n_stops"].max()) == (2 * N_BUSES, 7)
    assert ends["delay_s"].to_list() == pytest.approx([0, -25] * N_BUSES, abs=15)
    assert ends["dwell_s"].max() < 15


@pytest.mark.slow
def test_a_trip_that_meets_the_condition_in_part_calls_once_at_each_stop(tmp_path):
    def change(records):
        return records.with_columns(load=(pl.col("lon") < lonlat([(1700, 0)])[0, 0]).cast(int))

    calls, _, _ = run(tmp_path, change=change, settings=('measure.where="load > 0"', 'traces.keep_columns=["load"]'))
    assert (len(calls), calls["running_s"].count()) == (7 * N_BUSES, 6 * N_BUSES)


def test_a_leg_whose_stops_both_lie_beyond_the_way_driven_has_no_length():
    """GEOS and NumPy round a line's length differently."""
    ways = np.cumsum(100 * np.random.default_rng(0).random((50, 5, 2)), axis=1)
    roads = streets(two_way={f"w{n}": [tuple(point) for point in way] for n, way in enumerate(ways)})
    x, y = shapely.get_coordinates(shapely.get_point(roads.lines, -1)).T
    legs = pl.DataFrame({"from_stop_id": roads.ids, "from_x": x, "from_y": y, "x": x, "y": y}).with_columns(
        route_id=0, to_stop_id=0, n_trips=1, segment=pl.concat_list(pl.int_range(pl.len()))
    )
    assert drawn(legs, roads, pl.Series(shapely.to_wkb(roads.lines).tolist()))["distance_m"].max() < 1e-6


def scheduled(tmp_path, times, arrived, stop_number=2, journey_start=None, **more):
    agency = ["agency_timezone", "Europe/Rome"]
    write_feed(tmp_path / "gtfs.zip", feed({"t": dict(zip(STOPS, times, strict=False))}, agency=agency, **more))
    call = {"trip_id": "t", "stop_number": stop_number, "arrived_s": datetime.fromisoformat(arrived).timestamp()}
    calls = pl.DataFrame([call]).with_columns(journey_start=pl.lit(journey_start, pl.String))
    row = with_schedule(calls, read_timetable(tmp_path / "gtfs.zip")).row(0, named=True)
    due = row["scheduled_at_s"] and datetime.fromtimestamp(round(row["scheduled_at_s"]), UTC)
    return row["service_date"], due, row["is_timepoint"]


@pytest.mark.parametrize(
    ("hour", "arrived", "day", "due"),
    [
        (25, "2024-05-07T01:04+02:00", date(2024, 5, 6), "2024-05-07T01:00+02:00"),
        (0, "2024-05-06T23:58+02:00", date(2024, 5, 7), "2024-05-07T00:00+02:00"),
        # Times count from twelve hours before noon. On the day that the clocks go forward, that is 23:00.
        (8, "2024-03-31T08:01+02:00", date(2024, 3, 31), "2024-03-31T08:00+02:00"),
        (27, "2024-03-31T04:01+02:00", date(2024, 3, 30), "2024-03-31T04:00+02:00"),
        (8, "2024-10-27T08:01+01:00", date(2024, 10, 27), "2024-10-27T08:00+01:00"),
    ],
)
def test_a_call_is_due_on_its_service_day(tmp_path, hour, arrived, day, due):
    assert scheduled(tmp_path, [3600 * hour] * 3, arrived) == (day, datetime.fromisoformat(due), True)


def test_a_stop_without_a_time_is_due_between_its_neighbours_and_is_no_timepoint(tmp_path):
    found = scheduled(tmp_path, [28_800, None, None, 28_980], "2024-05-06T08:03+02:00", 3)
    assert found[1:] == (datetime.fromisoformat("2024-05-06T08:02+02:00"), False)


def test_a_trip_that_runs_by_frequency_is_due_from_its_own_start(tmp_path):
    options = {"times": [0, 120, 240], "arrived": "2024-05-06T09:33+02:00", "frequencies": ["trip_id", "t"]}
    due = scheduled(tmp_path, journey_start="20240506 09:30:00", **options)[1]
    assert due == datetime.fromisoformat("2024-05-06T09:32+02:00")
    assert scheduled(tmp_path, **options)[1] is None
