from collections import defaultdict

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from stc_pipeline.measure import sums
from stc_pipeline.measure.speeds import interval_speeds
from tests.scenes import DAY, drive, instants, match, records


def along(vehicle, *fixes):
    """From (second, metres along the road, reported km/h)."""
    seconds, metres, speeds = np.array(fixes, float).T
    return records(seconds, np.column_stack([metres, 0 * metres]), vehicle, speeds)


# The paper's figure: r is s1, from 400 to 800 m, and the interval runs from 80 to 160 s.
V1 = along("v1", (70, 300, 50), (90, 500, 30), (120, 750, 20))
V2 = along("v2", (60, 250, 10), (100, 450, 40), (110, 600, 44))


@pytest.mark.parametrize("matcher", ["hmm", "greedy"])
def test_the_papers_two_vehicles(road, matcher):
    # v1 drives 200 m in 20 s (36 km/h), then 250 m in 30 s (30); v2 200 m in 40 s (18), then 150 m in 10 s (54).
    # With the four speeds reported on r: (36 + 30 + 18 + 54 + 30 + 20 + 40 + 44) / 8 = 34.
    cells = interval_speeds([match(road, V1, V2, matcher=matcher).points], DAY, 2)
    assert cells["segment", "interval", "speed_kmh", "n_records", "n_vehicles"].rows() == [
        (0, 0, pytest.approx((50 + 10) / 2), 2, 2),
        (1, 1, pytest.approx(34, abs=0.01), 4, 2),
    ]


def test_without_reported_speeds_the_positions_give_them(road):
    points = match(road, pl.concat([V1, V2]).with_columns(speed_kmh=pl.lit(None, pl.Float32))).points
    assert interval_speeds([points], DAY, 2)["segment", "speed_kmh", "n_records"].rows() == [
        (1, pytest.approx((36 + 30 + 18 + 54) / 4, abs=0.01), 4)
    ]


@pytest.mark.parametrize(("n_thr", "covered"), [(2, [True, True]), (3, [False, True]), (5, [False, False])])
def test_a_cell_is_covered_from_n_thr_records(road, n_thr, covered):
    assert interval_speeds([match(road, V1, V2).points], DAY, n_thr)["is_covered"].to_list() == covered


def test_standing_still_is_a_speed_of_zero(road):
    points = match(road, drive([(600, 0), 70], sensors=True)).points
    assert interval_speeds([points], DAY, 2)["speed_kmh", "is_covered"].rows() == [(0, True)]


def test_an_interval_includes_its_start_and_not_its_end(road):
    points = match(road, along("cab", (79.999, 500, 20), (80, 500, 20), (160, 600, 20))).points
    assert interval_speeds([points], DAY, 1)["interval", "n_records"].rows() == [(0, 1), (1, 1), (2, 1)]


ROW = st.tuples(
    st.sampled_from("abcd"),
    st.integers(0, 200),
    st.integers(0, 1),
    st.sampled_from(["matched", "matched", "parked", "outlier"]),
    st.none() | st.floats(0, 128, width=32),
    st.none() | st.floats(0, 512, width=32),
)
SCHEMA = {"vehicle_id": str, "second": int, "segment": int, "status": str, "speed_kmh": float, "step_m": float}


@given(st.lists(ROW, min_size=1, max_size=40))
def test_cells_agree_with_a_plain_loop_however_the_rows_are_chunked(rows):
    found = defaultdict(list)
    for vehicle, second, segment, status, reported, step_m in rows:
        speeds = [speed for speed in (reported, step_m and step_m / 20 * 3.6) if speed is not None]
        if status == "matched" and speeds:
            found[segment, second // 80].append((vehicle, speeds))
    points = pl.DataFrame(rows, SCHEMA, orient="row").sort("vehicle_id")
    points = points.with_columns(recorded_at=instants(points["second"]), step_s=20.0)

    cells = interval_speeds([points], DAY, 2)

    assert cells["segment", "interval"].rows() == sorted(found)
    for cell in cells.to_dicts():
        vehicles, speeds = zip(*found[cell["segment"], cell["interval"]], strict=True)
        assert cell["speed_kmh"] == pytest.approx(np.concatenate(speeds).mean(), abs=1e-5)
        assert (cell["n_records"], cell["n_vehicles"]) == (len(vehicles), len(set(vehicles)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sums, "SMALLEST_MERGE_ROWS", 0)
        assert_frame_equal(interval_speeds(points.partition_by("vehicle_id"), DAY, 2), cells, check_exact=True)
