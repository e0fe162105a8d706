import numpy as np
import polars as pl
from numpy.testing import assert_allclose

from stc_pipeline.evaluation.experiments.trips import Trips, best_scaled, cut_trips, implied_times, route_trips
from stc_pipeline.network.routing.labels import build_labels
from tests.scenes import DAY, avenue, drive, match, streets


def test_trips_run_from_record_to_record_in_pieces_of_two_kilometres():
    roads = streets(avenue(10, 500))
    long = drive([(50, 0), (4850, 0)], every_s=30, vehicle="long")
    short = drive([(50, 0), (350, 0)], vehicle="short")
    steps = cut_trips(match(roads, long, short).points, DAY)
    labels, rng = build_labels(roads.graph), np.random.default_rng(0)
    trips = route_trips(steps, roads.graph, labels, 10, rng)
    assert trips.rows["vehicle_id"].to_list() == ["long"] * 3
    assert trips.rows["time_s"].to_list() == [210, 210, 60]
    assert_allclose(trips.rows["distance_m"], [2100, 2100, 600], atol=1)
    assert trips.segment[: trips.start[1]].tolist() == [0, 1, 2, 3, 4]
    assert_allclose(implied_times(trips, np.full((1, 10), 36.0), DAY), [210, 210, 60], atol=0.1)
    assert len(route_trips(steps, roads.graph, labels, 2, rng).rows) == 2


def test_a_trip_does_not_span_a_break():
    roads = streets(avenue(10, 500))
    legs = drive([(50, 0), (850, 0)]), drive([(1050, 0), (1750, 0)], start_s=7200)
    steps = cut_trips(match(roads, *legs).points, DAY)
    assert steps.group_by("trip", maintain_order=True).agg(pl.col("step_s").sum())["step_s"].to_list() == [80, 70]


def test_a_drive_changes_speed_with_the_interval_on_its_own_clock():
    def seconds(start_s, speeds):
        rows = pl.DataFrame({"start_us": [DAY.start_us + start_s * 10**6]})
        trips = Trips(rows, np.array([0, 2]), np.array([0, 1]), np.array([300.0, 200.0]))
        return implied_times(trips, np.array(speeds, float), DAY)[0]

    # 200 m at 10 m/s until the interval ends at 80 s, 100 m at 5 m/s, then the second segment at 20 m/s.
    assert_allclose(seconds(60, [[36, 1], [18, 72], [1, 1]]), 20 + 20 + 10)
    # The last interval's speeds hold after it, and 0 km/h counts as 1.
    assert_allclose(seconds(500, [[1, 1], [36, 0]]), 30 + 720)


def test_the_best_factor_is_the_least_squares_one():
    assert_allclose(best_scaled(np.array([1.0, 2]), np.array([4.0, 3])), [2, 4])
