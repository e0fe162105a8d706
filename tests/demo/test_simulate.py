from datetime import date
from functools import partial

import numpy as np
import polars as pl
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from stc_pipeline.config.network import NetworkSettings
from stc_pipeline.core.compiled import ordered_map
from stc_pipeline.demo import simulate as simulator
from stc_pipeline.demo.city import to_metres, write_city
from stc_pipeline.demo.simulate import simulate
from stc_pipeline.demo.sizes import SIZES
from stc_pipeline.demo.streets import build_streets
from stc_pipeline.demo.traffic import N_STEPS, STEP_S, add_incident
from stc_pipeline.network.read import read_network

DAY = date(2026, 3, 2)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("demo"), "small", DAY, 2)


@pytest.fixture(scope="module")
def segments(demo):
    return read_network(demo.network, NetworkSettings()).segments


@pytest.fixture(scope="module")
def records(demo):
    """The good rows beside their truth."""
    rows = pl.read_csv(demo.traces / "*.csv")
    assert rows.height == demo.n_records
    rows = rows.with_columns(recorded_at=pl.col("timestamp").str.to_datetime("%FT%T%:z", strict=False))
    good = rows.drop_nulls().filter(pl.col("lon").is_between(1, 180)).unique()
    assert good.height == demo.n_records - demo.n_bad_rows
    joined = good.join(pl.read_parquet(demo.truth / "points-*"), on=["vehicle_id", "recorded_at"], validate="1:1")
    assert joined.height == good.height
    hour = pl.col("recorded_at").dt.convert_time_zone(demo.timezone).dt.hour()
    return joined.with_columns(hour=hour).sort("vehicle_id", "recorded_at")


def test_sizes(tmp_path, demo, segments):
    assert 800 <= segments.height <= 1200
    assert demo.n_records / 2 == pytest.approx(150_000, rel=0.1)
    tiny = simulate(tmp_path, "tiny", DAY, 1)
    assert tiny.n_records == pytest.approx(5000, rel=0.15)
    assert read_network(tiny.network, NetworkSettings()).segments.height < 100


def test_fixes_scatter_round_their_true_segment(records, segments):
    sample = records.sample(20_000, seed=0).join(segments, on="segment_id")
    assert sample.height == 20_000
    lines = shapely.transform(shapely.from_wkb(sample["geometry"].to_numpy()), to_metres)
    error_m = shapely.distance(lines, shapely.points(to_metres(sample.select("lon", "lat").to_numpy())))
    is_wild = sample["is_wild"].to_numpy()
    assert 3 < np.median(error_m) < 6
    assert error_m[~is_wild].max() < 50 < np.median(error_m[is_wild])


def test_reported_speeds_average_to_the_truth(demo, records):
    speeds = pl.read_parquet(demo.truth / "speeds-*").rename({"speed_kmh": "true_kmh"})
    cells = records.filter(~pl.col("is_parked")).with_columns(interval_start=pl.col("recorded_at").dt.truncate("5m"))
    means = cells.join(speeds, on=["segment_id", "interval_start"]).group_by("segment_id")
    busy = means.agg(pl.len(), ratio=pl.col("speed_kmh").mean() / pl.col("true_kmh").mean()).filter(pl.col("len") > 500)
    assert busy["ratio"].mean() == pytest.approx(1, abs=0.02)
    assert busy["ratio"].std() < 0.06


def test_the_day_has_a_shape(records):
    hours = records.filter(~pl.col("is_parked")).group_by("hour").agg(pl.len(), pl.mean("speed_kmh")).sort("hour")
    assert hours["len"][3] < 0.35 * hours["len"][12]
    assert max(hours["speed_kmh"][8], hours["speed_kmh"][17]) < hours["speed_kmh"][12] < hours["speed_kmh"][3]
    assert 0.02 < records["is_parked"].mean() < 0.15


def test_vehicles_never_jump_not_even_at_midnight(records):
    steps = records.filter(~pl.col("is_wild")).select(
        metres=(pl.col("lon").diff() ** 2 + pl.col("lat").diff() ** 2).sqrt() * 111_000,
        seconds=pl.col("recorded_at").diff().over("vehicle_id").dt.total_seconds(),
        is_new_day=pl.col("hour").diff() < 0,
    )
    steps = steps.filter(pl.col("seconds") < 600)
    assert (steps["metres"] / steps["seconds"]).max() < 45
    assert steps["is_new_day"].sum() > 20


def test_a_day_depends_on_its_number_not_its_date_or_the_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(simulator, "VEHICLES_AT_ONCE", 7)

    def days(first_day, n, threads, seed=0):
        monkeypatch.setattr(simulator, "ordered_map", partial(ordered_map, threads=threads))
        files = simulate(tmp_path / f"{first_day}-{seed}", "tiny", first_day, n, seed)
        return [pl.read_csv(path).drop("timestamp") for path in sorted(files.traces.iterdir())]

    first, second = days(DAY, 2, threads=1)
    assert_frame_equal(first, days(date(2025, 10, 5), 1, threads=3)[0])
    assert not first.equals(second)
    assert not first.equals(days(DAY, 1, threads=1, seed=1)[0])


def test_a_queue_spreads_upstream_and_clears(segments):
    streets = build_streets(segments, np.random.default_rng(0))
    blocked = int(np.argmin(streets.remoteness + (segments["road_class"] != "primary").to_numpy()))
    speeds = np.ones((N_STEPS, segments.height))
    add_incident(speeds, streets, blocked, 3600, 1800)
    is_slow = speeds < 0.5
    onset_s = np.where(is_slow.any(axis=0), is_slow.argmax(axis=0) * STEP_S, np.inf)
    assert onset_s[blocked] == 3600 + STEP_S
    queued = np.flatnonzero(np.isfinite(onset_s))
    assert len(queued) > 5
    for segment in set(queued) - {blocked}:
        assert onset_s[streets.turns[[segment]].indices].min() < onset_s[segment]
    assert not is_slow[7200 // STEP_S :].any()


@settings(max_examples=10)
@given(st.sampled_from(["tiny", "small"]), st.integers(0, 10**6))
def test_every_city_is_fully_connected(tmp_path_factory, size, seed):
    path = tmp_path_factory.mktemp("city") / "network.geojson"
    write_city(path, SIZES[size], np.random.default_rng(seed))
    network = read_network(path, NetworkSettings())
    assert "Connected: 100%" in network.notes[-1]
    assert not network.warnings
