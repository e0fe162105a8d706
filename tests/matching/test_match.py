"""What holds for every match: its columns, its passes, and that the division of the work changes nothing."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from scipy.optimize import isotonic_regression

from stc_pipeline.config.matching import MatchingSettings
from stc_pipeline.matching.match import match_day, prepare
from stc_pipeline.matching.moves import STATUSES, settle_jitter, unmatched
from tests.scenes import avenue, blocks, drive, match, records, streets

TOWN = streets(two_way=blocks(4, 200))


def wandering(number):
    """Along the streets at random, with stops, wild fixes and trips beyond the map."""
    rng, plan = np.random.default_rng(number), [(400, 400)]
    for _ in range(25):
        here = next(step for step in reversed(plan) if not np.isscalar(step))
        plan.append(tuple(np.clip(here + 200 * rng.permutation([0, rng.choice([-1, 1])]), 0, 1000)))
        plan += [rng.choice([40, 250])] * (rng.random() < 0.2)
    trip = drive(plan, rng.choice([2, 10, 40]), 6, number, number % 2 == 0, vehicle=f"cab{number:02d}")
    return trip.with_columns(pl.col("lat") + 0.0036 * (rng.random(len(trip)) < 0.02))


FLEET = [wandering(number) for number in range(30)]


@pytest.mark.parametrize("matcher", ["hmm", "greedy"])
def test_threads_and_chunks_change_nothing(tmp_path, monkeypatch, matcher):
    prepared = prepare(TOWN, MatchingSettings(matcher=matcher))

    def matched(vehicles_per_chunk, threads):
        chunks = [pl.concat(FLEET[at : at + vehicles_per_chunk]) for at in range(0, len(FLEET), vehicles_per_chunk)]
        return pl.concat(match_day(prepared, chunks, tmp_path, threads))

    whole = matched(len(FLEET), 1)
    assert {"matched", "parked", "off_network"} <= set(whole["status"])
    assert_frame_equal(matched(1, 1), whole, check_exact=True)
    monkeypatch.setattr("stc_pipeline.matching.match.PIECE_ROWS", 300)
    assert_frame_equal(matched(7, 3), whole, check_exact=True)


def test_every_record_has_a_segment_or_a_status_that_says_why_not():
    points = match(TOWN, *FLEET).points
    assert points["vehicle_id", "recorded_at"].equals(pl.concat(FLEET)["vehicle_id", "recorded_at"])
    assert set(points["status"]) == set(STATUSES) - {"other_mode", "duplicate"}
    assert points["segment"].is_null().equals(points["status"].is_in(["off_network", "outlier"]))


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.sampled_from([0.2, 1, 10, 60, 400]), *[st.integers(-150, 150)] * 2), min_size=1, max_size=40),
    st.sampled_from(["hmm", "greedy"]),
)
def test_passes_account_for_the_time_and_distance_of_the_steps(moves, matcher):
    seconds, *place = np.cumsum(moves, axis=0).T
    matched = match(TOWN, records(seconds, np.column_stack(place) % 800), matcher=matcher)
    points, passes = matched.points.drop_nulls("segment"), matched.passes

    assert points["offset_m"].is_between(0, 200.001).all()
    assert passes["seconds"].sum() == pytest.approx(points["step_s"].sum())
    assert matched.metres == pytest.approx(points["step_m"].sum(), abs=0.5)
    assert passes["distance_m"].is_between(0, 200.001).all()
    assert (passes["entered_at"][1:] >= passes["left_at"][:-1]).all()
    assert (passes["known_at"] >= passes["left_at"]).all()


def test_a_step_without_delay_is_shared_among_its_segments_by_their_limits():
    roads = streets(avenue(3, 200), limits={"s0": 36, "s1": 72, "s2": 36})
    passes = match(roads, records([0, 30], [(100, 0), (500, 0)])).passes
    assert passes["distance_m"].to_list() == pytest.approx([100, 200, 100], abs=0.1)
    assert passes["seconds"].to_list() == pytest.approx([10, 10, 10], abs=0.5)
    assert passes["known_at"].n_unique() == 1


def test_a_delay_goes_mostly_where_the_vehicle_said_it_stood():
    def seconds(speeds_kmh):
        trip = records([0, 80], [(100, 0), (300, 0)], speed_kmh=np.array(speeds_kmh))
        return match(streets(avenue(2, 200)), trip).passes["seconds"].to_list()

    assert seconds([0, 50])[0] > 60
    assert seconds([50, 0])[1] > 50


def test_a_heading_decides_the_side_of_a_lone_fix():
    fixes = [records([0], [(100, 0)], f"{heading:03d}", 40, heading) for heading in (90, 270)]
    assert match(TOWN, *fixes).points["segment_id"].to_list() == ["e00", "-e00"]


def test_a_heading_that_is_always_zero_is_ignored():
    trip = drive([(200, 750), (200, 50)], every_s=30).with_columns(heading_deg=pl.lit(0, pl.Float32))
    assert match(TOWN, trip).route == ["-n13", "-n12", "-n11", "-n10"]


@given(st.lists(st.floats(0, 100), min_size=1, max_size=30))
def test_settled_offsets_are_the_isotonic_regression(offsets):
    n, matches = len(offsets), unmatched(len(offsets))
    matches.segment[:], matches.offset_m[:], matches.previous[:] = 0, offsets, np.arange(n) - 1
    matches.is_along[1:], matches.step_m[1:] = True, np.diff(offsets)
    settle_jitter(matches, np.empty(n, np.int64), np.empty(n), np.empty(n, np.int64))
    expected = isotonic_regression(offsets).x
    assert matches.offset_m == pytest.approx(expected, abs=1e-9)
    assert matches.step_m[1:] == pytest.approx(np.diff(expected), abs=1e-9)


def test_a_day_without_records_gives_no_rows(tmp_path):
    assert list(match_day(prepare(TOWN, MatchingSettings()), [FLEET[0].clear()], tmp_path)) == []
