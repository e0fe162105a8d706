"""Whole cities, through the pipeline's own readers and steps."""

from datetime import date

import polars as pl
import pytest
import tomli_w

from stc_pipeline.engine.runner import run_step
from stc_pipeline.project import open_project
from stc_pipeline.tables.registry import open_pipeline


def matched_points(root, network, traces, timezone, day):
    inputs = {"network": {"path": str(network)}, "traces": {"paths": [str(traces)]}}
    (root / "stc.toml").write_text(tomli_w.dumps({"timezone": timezone, **inputs}))
    work = open_pipeline(open_project(root))
    for table, partition in (("road_segments", None), ("raw_traces", day), ("matched_points", day)):
        run_step(work, work.step_of[table], partition)
    return work.store.read("matched_points", day).join(work.store.read("road_segments"), "segment_id", "left")


def accuracy(points, truth):
    judged = truth.join(points, ["vehicle_id", "recorded_at"], "left", suffix="_found")
    return judged["segment_id_found"].eq_missing(judged["segment_id"]).mean()


@pytest.mark.parametrize(("without", "least"), [([], 0.965), (["speed_kmh", "heading"], 0.94)])
def test_a_simulated_morning_in_berlin(shared_data, tmp_path, without, least):
    city, day, traces = shared_data / "adlershof", date(2024, 5, 7), tmp_path / "traces.csv"
    pl.read_csv(city / "traces" / f"{day}.csv.gz", infer_schema=False).drop(without).write_csv(traces)
    points = matched_points(tmp_path, city / "network.geojson", traces, "Europe/Berlin", day)

    truth = pl.read_parquet(city / "truth" / f"points-{day}.parquet").filter(~pl.col("outlier"))
    truth = truth.with_columns(recorded_at=pl.col("timestamp").cast(points["recorded_at"].dtype))
    assert accuracy(points, truth.drop_nulls("segment_id")) >= least
    # Its queues are long, but nobody parks.
    assert points["status"].eq("parked").mean() < 0.01


@pytest.mark.slow
def test_a_real_day_in_san_francisco(shared_data, tmp_path):
    city, day = shared_data / "san-francisco", date(2008, 5, 20)
    inputs = city / "sf_streets.zip", city / "traces" / f"{day}.csv.gz"
    points = matched_points(tmp_path, *inputs, "America/Los_Angeles", day)

    assert points["segment_id"].is_not_null().mean() >= 0.8
    assert points.filter(name="Yellow Cab Access Road")["status"].eq("parked").mean() > 0.8
    speeds = dict(points.group_by("road_class").agg((3.6 * pl.col("step_m") / pl.col("step_s")).median()).rows())
    assert 80 < speeds["motorway"] < 110
    assert 10 < speeds["residential"] < 30
