import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from stc_pipeline.measure.lags import MAX_LAG, free_flow_lags, lags_by_window, track_lags
from stc_pipeline.network.upstream import find_pair, index_pairs, upstream_pairs
from tests.scenes import DAY, blocks, drive, instants, match, streets

WINDOW = 12
WINDOW_S = WINDOW * DAY.interval_s


@pytest.fixture
def track(road, pairs):
    return lambda *chunks, threads=1: track_lags(chunks, road.graph, pairs, DAY, WINDOW, threads)


def points(*fixes, vehicle="cab"):
    """Rows of matched_points from (second, metres along the road); the centres are at 200, 600 and 1,000 m."""
    seconds, metres = np.array(fixes, float).T
    columns = {"recorded_at": instants(seconds), "segment": (metres // 400).astype(int), "offset_m": metres % 400}
    constants = {"vehicle_id": pl.lit(vehicle), "status": pl.lit("matched")}
    return pl.DataFrame(columns).with_columns(step_m=pl.Series(metres).diff(), **constants)


@pytest.mark.parametrize("every_s", [5, 60])
def test_a_planted_lag_is_recovered_window_by_window(road, track, every_s):
    # From centre to centre is 400 m: 200 s or 2.5 intervals in the first window, 100 s in the fourth.
    fleet = [
        drive([(20, 0), (1180, 0)], every_s, 4, n, speed_ms=speed, start_s=start_s + 30 * n, vehicle=f"{speed}-{n}")
        for speed, start_s in ((2, 0), (4, 3 * WINDOW_S))
        for n in range(5)
    ]
    lags = track(match(road, *fleet).points)
    assert lags["window", "pair", "lag_intervals", "n_vehicles"].rows()[:2] == [(0, 0, 2, 5), (0, 1, 2, 5)]
    assert lags.filter(window=3)["lag_intervals"].to_list() == [1, 1, 2]
    assert lags["travel_time_s"].to_list() == pytest.approx([200, 200, 400, 100, 100, 200], rel=0.02)


def test_the_records_nearest_the_centres_are_used_and_scaled_to_them(track):
    # 180 to 630 m in 90 s is 5 m/s, so 400 m take 80 s. Any other two records give another speed.
    lags = track(points((0, 10), (50, 180), (55, 390), (60, 410), (140, 630), (141, 700)))
    assert lags["pair", "travel_time_s", "lag_intervals"].rows() == [(0, 80, 1)]


def test_of_equally_near_records_upstream_the_latest_is_used(track):
    assert track(points((0, 200), (30, 200), (60, 200), (100, 600)))["travel_time_s"].to_list() == [40]


def test_of_equally_near_records_downstream_the_earliest_is_used(track):
    assert track(points((0, 200), (40, 600), (70, 600), (100, 600)))["travel_time_s"].to_list() == [40]


def test_the_lag_is_the_floor_of_the_mean_travel_time(track):
    fleet = [points((0, 200), (seconds, 600), vehicle=str(seconds)) for seconds in (70, 159, 250)]
    assert track(*fleet)["travel_time_s", "lag_intervals", "n_vehicles"].rows() == [(pytest.approx(479 / 3), 1, 3)]


@pytest.mark.parametrize(("arrives_s", "windows"), [(WINDOW_S - 1, [0]), (WINDOW_S, [1]), (10, [0]), (-10, [])])
def test_a_track_belongs_to_the_window_of_its_arrival_though_it_began_before_midnight(track, arrives_s, windows):
    assert track(points((arrives_s - 100, 200), (arrives_s, 600)))["window"].to_list() == windows


def test_no_track_crosses_the_end_of_a_trip_or_joins_two_vehicles(track):
    assert track(points((0, 200), (100, 600)).with_columns(step_m=pl.lit(None, pl.Float64))).is_empty()
    assert track(points((0, 200), (100, 600)).with_columns(vehicle_id=pl.Series(["a", "b"]))).is_empty()


@pytest.mark.parametrize(
    ("plan", "n_vehicles"),
    [
        ([(600, 200)], [1]),
        ([(400, 200), (400, 400), (200, 400), (200, 200), (600, 200)], [1]),
        ([(600, 200), (600, 400), (200, 400), (200, 200), (600, 200)], [1]),
        ([(400, 200), (400, 600), (200, 600), (200, 400), (400, 400), (400, 200), (600, 200)], []),
    ],
    ids=["direct", "a lap first", "twice", "an errand between"],
)
def test_a_vehicle_counts_once_and_only_for_a_direct_drive(plan, n_vehicles):
    town = streets(two_way=blocks(3, 200))
    pairs = index_pairs(upstream_pairs(town.graph, 2000.0), len(town))
    lags = track_lags([match(town, drive([(250, 200), *plan], 5)).points], town.graph, pairs, DAY, WINDOW)
    lags = lags.filter(pair=find_pair(pairs, town.ids.index_of("e11"), town.ids.index_of("e21")))
    assert lags["n_vehicles"].to_list() == n_vehicles
    assert lags["travel_time_s"].to_list() == pytest.approx([20] * len(n_vehicles), abs=0.1)


def test_threads_and_chunks_change_nothing(track):
    rng = np.random.default_rng(0)
    fleet = [
        points(*np.sort(rng.uniform(0, [3000, 1200], (12, 2)), axis=0), vehicle=f"{number:02d}") for number in range(30)
    ]
    whole = track(pl.concat(fleet))
    assert len(whole) > 5
    assert_frame_equal(track(*fleet, threads=3), whole, check_exact=True)


def test_a_pair_keeps_its_last_lag_and_starts_from_distance_over_speed(road, pairs):
    initial = free_flow_lags(road.graph, pairs, 10)  # 400 m at 50 km/h take 28.8 s
    tracked = pl.DataFrame({"pair": [0, 0, 2], "window": [0, 2, 1], "lag_intervals": [7, 3, 500]})
    assert lags_by_window(tracked, initial, 3).T.tolist() == [[2, 7, 7, 3], [2, 2, 2, 2], [5, 5, MAX_LAG, MAX_LAG]]
