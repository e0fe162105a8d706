"""Trackers that send false positions or speeds, and true stops that look the same."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

START = 1_715_000_000


def north(metres, every_s, vehicle="v", **columns):
    """Records at these distances along a meridian."""
    rows = {"time": START + every_s * np.arange(len(metres)), "lat": (52.5 + np.asarray(metres) / 111_195).round(7)}
    return pl.DataFrame(rows | columns).with_columns(vehicle_id=pl.lit(vehicle), lon=13.4)


def text(*drives):
    return pl.concat(drives, how="diagonal_relaxed").write_csv()


def rejected(found, reason):
    return [row - 1 for row, why in found.reasons.items() if why == reason]


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [("valid", "true", "false"), ("status", "A", "V"), ("satellites", 9, 0), ("gps_fix", 3, 1), ("fix", "3d", "none")],
)
def test_a_held_position_without_a_fix_is_rejected(read, name, good, bad):
    metres = [0, 200, 400, 400, 400, 400, 1200, 1400, 1600, 1800]
    found = read(text(north(metres, 10, **{name: [good] * 3 + [bad] * 3 + [good] * 4})))
    assert found.reasons == dict.fromkeys([4, 5, 6], "no_fix")


@pytest.mark.parametrize(("name", "value"), [("satellites", 0), ("valid", "false"), ("status", "V")])
def test_a_flag_that_a_moving_vehicle_never_clears_means_nothing(read, name, value):
    assert read(text(north([0, 100, 200, 200, 200, 300, 400, 500], 10, **{name: [value] * 8}))).reasons == {}


@pytest.mark.parametrize(("poll_s", "update_s"), [(20, 60), (10, 30), (20, 30), (5, 120)])
def test_polls_between_updates_are_stale(read, poll_s, update_s):
    updated_s = np.arange(0, 900, poll_s) // update_s * update_s
    found = read(text(north(8.0 * updated_s, poll_s)))
    assert rejected(found, "stale_position") == (np.flatnonzero(np.diff(updated_s) == 0) + 1).tolist()


def test_a_polled_vehicle_that_really_stands_keeps_its_stop(read):
    updated_s = np.arange(0, 1200, 20) // 60 * 60
    found = read(text(north(8.0 * (updated_s - np.clip(updated_s - 300, 0, 300)), 20)))
    standing = found.frame.filter(pl.col("lat") == found.frame["lat"].mode()[0])["recorded_at"]
    assert (standing.max() - standing.min()).total_seconds() == pytest.approx(300, abs=20)


@pytest.mark.parametrize("every_s", [5, 30])
def test_a_feed_that_stalls_once_is_stale_for_that_spell(read, every_s):
    metres = 12.0 * every_s * np.arange(40)
    metres[15:21] = metres[14]
    assert read(text(north(metres, every_s))).reasons == dict.fromkeys(range(16, 22), "stale_position")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.sampled_from([5, 10, 30]))
def test_real_stops_with_a_pinned_position_and_true_speeds_are_believed(read, seed, every_s):
    rng = np.random.default_rng(seed)
    speed = np.concatenate([np.repeat([rng.uniform(8, 13), 0], rng.integers([40, 10], [150, 120])) for _ in range(12)])
    at = np.arange(0, len(speed), every_s)
    found = read(text(north(np.cumsum(speed)[at], every_s, speed_kmh=(3.6 * speed[at]).round())))
    assert len(found.reasons) <= 0.02 * len(at)
    assert found.frame["speed_kmh"].null_count() == 0


@pytest.mark.parametrize(
    ("spell", "false_kmh", "stands"),
    [
        (slice(20, 30), 36, True),
        (slice(20, 30), 0, False),
        (slice(20, 30), 160, False),
        (slice(5, 60, 9), 199, False),
        (slice(5, 60, 4), 0, False),
        (slice(0, 60), 0, False),
        (slice(0, 60), 120, False),
    ],
)
def test_speeds_that_the_positions_contradict_are_set_aside(read, spell, false_kmh, stands):
    rng = np.random.default_rng(1)
    true, liar = (36 + rng.normal(0, 0.5, 60).round(1) for _ in range(2))
    step_m = np.full(60, 100.0)
    liar[spell], step_m[spell] = false_kmh, 100 * (not stands)
    honest = [north(100 * np.arange(60), 10, name, speed=true) for name in "ab"]
    found = read(text(*honest, north(np.cumsum(step_m) + rng.normal(0, 2, 60), 10, "liar", speed=liar)))
    assert (found.reasons, found.warnings) == ({}, "")
    assert found.frame["speed_kmh"].is_null().arg_true().to_list() == [120 + at for at in range(60)[spell]]


def test_one_id_of_two_operators_is_two_vehicles(read):
    drives = [north(100 * np.arange(9) + 9000 * at, 10, "7", agency_id=[name] * 9) for at, name in enumerate("AB")]
    found = read(text(*drives, north([0, 100], 10, "70", agency_id=["A"] * 2)), chunk_rows=3)
    assert (found.frame["vehicle_id"].to_list(), found.reasons) == (["7 (A)"] * 9 + ["7 (B)"] * 9 + ["70"] * 2, {})
