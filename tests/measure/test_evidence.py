import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from stc_pipeline.measure.evidence import between_junctions, fleet_fold, probe_evidence
from tests.scenes import DAY, drive, instants, match, records


def one_pass(entered_s, left_s, known_s, metres, step_s=60.0):
    times = {"entered_at": entered_s, "left_at": left_s, "known_at": known_s}
    columns = {name: instants([seconds]) for name, seconds in times.items()}
    columns["step_s"] = [step_s]
    return pl.DataFrame({"vehicle_id": ["cab"], "segment": [0], "distance_m": [float(metres)], **columns})


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ((60, 160, 170), [(0, 2, 0.2, 20, 100), (1, 1, 0.8, 80, 400)]),
        ((-75, 25, 25), [(0, 0, 1, 100, 500)]),
        ((-100, 0, 25), [(0, 0, 1, 100, 500)]),
    ],
    ids=["over two intervals", "across midnight", "before midnight"],
)
def test_a_pass_is_shared_among_its_intervals(times, expected):
    sums = probe_evidence([], [one_pass(*times, metres=500)], DAY)
    found = sums["interval", "delay_intervals", "n_passes", "pass_time_s", "pass_distance_m"].rows()
    assert found == [pytest.approx(row) for row in expected]


@pytest.mark.parametrize(("step_s", "weight"), [(10.0, 1), (90.0, 1), (300.0, 0.3)])
def test_a_pass_of_a_vehicle_that_seldom_reports_counts_less(step_s, weight):
    sums = probe_evidence([], [one_pass(0, 5, 8, 50, step_s)], DAY)
    assert sums["pass_weight"].to_list() == pytest.approx([weight])


def test_a_pass_has_the_step_in_which_it_ended(road):
    passes = match(road, records([0, 20, 50], [(100, 0), (200, 0), (300, 0)])).passes
    assert passes["step_s"][-1] == 30


def test_a_report_at_either_end_of_its_segment_is_left_out():
    points = pl.DataFrame({"segment": [0, 0, 0, 1, None], "offset_m": [0, 50, 100, 100, None], "speed_kmh": 9.0})
    assert between_junctions(points, np.array([100.0, 200.0]))["speed_kmh"].to_list() == [None, 9, None, 9, None]


def test_a_report_stands_for_the_time_since_the_one_before_if_a_timer_took_it(road):
    places = [(x, 0) for x in (100, 300, 340, 350, 390)]
    trip = records([0, 40, 80, 90, 130], places, speed_kmh=[36, 18, 3.6, 36, 7.2])
    sums = probe_evidence([match(road, trip).points], [], DAY)
    # None stands for more than 15 s. The first and the fourth were set off by something else.
    assert sums["interval", "n_reports", "report_time_s", "report_distance_m"].rows() == [
        (0, 1, 15, pytest.approx(75)),
        (1, 1, 30, pytest.approx(15 + 30)),
    ]


def test_the_sums_keep_all_time_and_distance_however_the_rows_are_chunked(road):
    fleet = [drive([(20, 0), (700, 0), 60, (1180, 0)], 17, 5, n, True, vehicle=f"cab{n:02d}") for n in range(12)]
    matched = match(road, *fleet)
    whole = probe_evidence([matched.points], [matched.passes], DAY)
    assert whole["pass_distance_m"].sum() == pytest.approx(matched.metres, abs=0.2)
    assert whole["pass_time_s"].sum() == pytest.approx(matched.passes["seconds"].sum())
    assert whole["n_passes"].sum() == pytest.approx(len(matched.passes))
    chunks = (rows.partition_by("vehicle_id") for rows in (matched.points, matched.passes))
    assert_frame_equal(probe_evidence(*chunks, DAY), whole, check_exact=True)


def test_a_vehicles_fold_is_the_crc_of_its_id():
    # The check value of CRC-32 is 0xCBF43926, and that of "a" 0xE8B7BE43.
    assert fleet_fold(pl.Series(["123456789", "123456789", "a"])).to_list() == [0xCBF43926 % 5] * 2 + [0xE8B7BE43 % 5]
