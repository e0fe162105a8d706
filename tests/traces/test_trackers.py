"""What a file says of its own fixes, and trackers that differ from the fleet."""

from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

from stc_pipeline.config.traces import TraceSettings
from stc_pipeline.traces.cache.staging import stage
from stc_pipeline.traces.cleaning import records, speeds
from tests.traces.conftest import write_files
from tests.traces.test_lies import START, north, rejected, text

STEADY = 200.0 * np.arange(30)


def seconds(found, vehicle="v"):
    return (found.frame.filter(vehicle_id=vehicle)["recorded_at"].dt.epoch("ms") / 1000 - START).to_list()


def in_full(root, content, **settings):
    write_files(root, content if isinstance(content, dict) else {"a.csv": content})
    staged = stage(root, TraceSettings(paths=["traces"], **settings), "UTC", root / "cache")
    return pl.concat(good for day in staged.days for good, _ in staged.read_in_full(day, 1000))


def speedometer(kmh, n=30, seed=0):
    return (kmh * np.random.default_rng(seed).normal(1, 0.02, n)).round(2)


@pytest.mark.parametrize(
    ("name", "good", "bad", "error_m"),
    [("accuracy", 6, 900, 6), ("accuracy", "6 m", "900 m", 6), ("HDOP", 1.2, 99.9, 6), ("hdop", 12, 999, 6)],
)
def test_a_fix_that_claims_no_accuracy_is_rejected(read, tmp_path, name, good, bad, error_m):
    content = text(north(STEADY, 20, **{name: [bad if at % 4 == 1 else good for at in range(30)]}))
    assert rejected(read(content), "inaccurate") == list(range(1, 30, 4))
    assert read(content, accuracy_column="").reasons == {}
    assert in_full(tmp_path, content)["fix_error_m"].to_numpy() == pytest.approx(error_m)


def test_an_accuracy_in_another_unit_rejects_nothing(read):
    found = read(text(north(STEADY, 20, accuracy=[600] * 30)))
    assert (found.reasons, "not to be in metres" in found.warnings) == ({}, True)


@pytest.mark.parametrize(("name", "per_second"), [("secsSinceReport", 1), ("age_ms", 1000)])
def test_the_age_comes_off_a_polls_time_but_not_off_a_fixs(read, name, per_second):
    ages = np.random.default_rng(0).integers(0, 40, (5, 30))
    polled = [north(STEADY, 60, f"v{n}", **{name: age * per_second}) for n, age in enumerate(ages)]
    own = [rows.with_columns(pl.col("time") - age) for rows, age in zip(polled, ages, strict=True)]
    for drives in (polled, own):
        assert seconds(read(text(*drives)), "v0") == (60 * np.arange(30) - ages[0]).tolist()


@pytest.mark.parametrize("hours", [2, -5, 5.5])
def test_a_clock_that_is_whole_hours_off_is_put_right(read, tmp_path, hours):
    right = north(STEADY, 30).with_columns(server_time=pl.col("time") + 3)
    content = text(right.with_columns(pl.col("time") + int(3600 * hours)), right.with_columns(vehicle_id=pl.lit("w")))
    found = read(content)
    assert seconds(found) == seconds(found, "w") == (30 * np.arange(30)).tolist()
    assert "whole hours off" in found.warnings
    judged = (
        in_full(tmp_path, content).select("vehicle_id", "tracker_clock_s", "tracker_faults").unique().sort("vehicle_id")
    )
    assert judged.rows() == [("v", 3600 * hours, "wrong_clock"), ("w", 0, None)]


def test_a_late_upload_and_a_server_in_another_zone_move_no_clock(read):
    uploaded = north(STEADY, 30).with_columns(received_at=START + 3600 + 450)
    local = pl.from_epoch(pl.col("time") + 7200).dt.strftime("%F %T")
    for content in (text(uploaded), text(north(STEADY, 30).with_columns(received_at=local))):
        assert seconds(read(content)) == (30 * np.arange(30)).tolist()


@pytest.mark.parametrize(
    ("name", "real", "made_up", "settings"),
    [("Monitored", True, False, {}), ("live", "Y", "N", {"valid_column": "live"}), ("is_interpolated", 0, 1, {})],
)
def test_a_flag_is_believed_of_positions_that_move(read, name, real, made_up, settings):
    drives = north(STEADY, 20, "ghost", **{name: [made_up] * 30}), north(STEADY, 20, **{name: [real] * 30})
    assert read(text(*drives), **settings).reasons == dict.fromkeys(range(1, 31), "no_fix")


def test_a_feed_that_never_sets_monitored_is_read(read):
    assert read(text(north(STEADY, 20, Monitored=[False] * 30))).reasons == {}


def mixed_units():
    per_unit = [1.852] * 6 + [1.0] * 3 + [0.1]
    return text(*(north(STEADY, 20, f"v{n}", speed=speedometer(36 / f, seed=n)) for n, f in enumerate(per_unit)))


def test_each_tracker_has_its_own_unit(tmp_path):
    found = in_full(tmp_path, mixed_units()).group_by("vehicle_id", maintain_order=True)
    found = found.agg(pl.col("speed_kmh").mean().round(), pl.col("tracker_unit", "tracker_faults").first())
    expected = [(36, "knots", None)] * 6 + [(36, "km/h", "other_unit")] * 3 + [(None, None, "unscaled_speed")]
    assert found.drop("vehicle_id").rows() == expected


def test_a_unit_that_is_set_is_never_replaced(tmp_path):
    found = in_full(tmp_path, mixed_units(), speed_unit="knots")
    assert found["tracker_unit"].drop_nulls().unique().to_list() == ["knots"]
    assert found["speed_kmh"].max() < 40


@pytest.mark.parametrize(("factor", "kmh"), [(1.3, 36 / 1.3), (3.6, 36)])
def test_siblings_outvote_a_files_noise_but_not_its_unit(read, factor, kmh):
    factors = enumerate([1, 1, 1, factor])
    files = {f"day{n}.csv": text(north(STEADY, 20, f"v{n}", speed=speedometer(36 / f))) for n, f in factors}
    assert read(files).frame.filter(vehicle_id="v3")["speed_kmh"].mean() == pytest.approx(kmh, rel=0.02)


@pytest.mark.parametrize("apart_s", [0, 1])
def test_a_backlog_that_is_stamped_on_arrival_is_rejected(read, apart_s):
    rows = north(60.0 * np.arange(50), 10)
    time = rows["time"].to_numpy().copy()
    time[20:30] = time[29] - apart_s * np.arange(10)[::-1]
    assert read(text(rows.with_columns(time=time))).reasons == dict.fromkeys(range(21, 31), "late_stamp")


def test_quick_records_at_a_turn_after_a_silence_are_real(read):
    time_s = np.r_[0:300:30, 600:606, 630:900:30]
    rows = north(8.0 * (time_s - 300 * (time_s >= 600)), 1).with_columns(time=START + time_s)
    assert read(text(rows)).reasons == {}


def test_an_old_position_that_is_sent_again_is_rejected(read):
    metres = STEADY.copy()
    metres[[6, 13, 14, 29]] = metres[[3, 10, 11, 26]]
    metres[20] = STEADY[17] + 1  # one that was never recorded
    assert read(text(north(metres, 30))).reasons == dict.fromkeys([7, 14, 15, 21, 30], "old_position")


def test_a_vehicle_may_drive_back_over_its_own_positions(read):
    assert read(text(north([*STEADY[:10], *STEADY[8::-1]], 30))).reasons == {}


@pytest.mark.parametrize("is_newest_first", [False, True])
def test_times_that_are_cut_to_the_minute_are_spread_by_their_order(read, is_newest_first):
    rows = north(STEADY, 35)
    stamps = [f"{datetime.fromtimestamp(time, UTC):%Y%m%d %H:%M}" for time in rows["time"]]
    rows = rows.with_columns(time=pl.Series(stamps))
    found = read(text(rows.reverse() if is_newest_first else rows))
    assert found.frame["lat"].is_sorted()
    assert np.abs(np.diff(seconds(found)) - 35).mean() < 4


def only(name):
    """Records that no rule but this one finds."""
    driving, zeros = speedometer(36), np.zeros(30)
    return {
        "flagged": north(STEADY, 20, valid=np.arange(30) != 9),
        "left_listed": north(STEADY.clip(max=4000), 20, speed=np.r_[driving[:20], [36] * 10]),
        "polled_again": north(np.arange(30) // 3 * 150.0, 20),
        "stalled": north(np.where((STEADY > 2000) & (STEADY < 3000), 2000, STEADY), 20),
        "sent_again": north(np.where(STEADY == 3000, 2400, STEADY), 30),
        "backlog": north(STEADY / 3, 10).with_columns(time=START + np.r_[0:100:10, 145:151, 160:300:10]),
        "contradicted": north(STEADY, 20, speed=np.r_[driving[:20], [5] * 10]),
        "zeros_while_driving": north(STEADY, 40, speed=np.r_[driving[:20] * 0.7, zeros[:10]]),
        "never_set": north(200.0 * (np.arange(30) // 6) + np.arange(30), 20, speed=zeros),
        "passing_zeros": north(STEADY, 20, speed=np.where(np.arange(30) % 7 == 3, 0, driving)),
        "coded": north(STEADY, 20, speed=np.where(np.arange(30) % 9 == 3, 199, driving)),
        "too_fast": north(STEADY, 20, speed=np.where(np.arange(30) == 3, 300, driving)),
    }[name]


@pytest.mark.parametrize(
    ("module", "rule"), [pytest.param(m, r, id=r.name) for m in (records, speeds) for r in m.RULES]
)
def test_each_rule_finds_what_no_other_does(read, monkeypatch, module, rule):
    def outcome():
        found = read(text(only(rule.name).rename({"speed": "kmh"}, strict=False)))
        return found.reasons, found.frame["speed_kmh"].null_count()

    reasons, n_blank = outcome()
    if module is records:
        assert set(reasons.values()) == {rule.reason.name.lower()}
    monkeypatch.setattr(module, "RULES", [other for other in module.RULES if other != rule])
    assert outcome() != (reasons, n_blank)
