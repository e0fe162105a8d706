"""The default method in the pipeline, against the simulator's truth."""

import re

import numpy as np
import polars as pl
import pytest

from stc_pipeline.compat.steps import Measured, PlusDay, stored_day
from stc_pipeline.engine.stored import load_network
from stc_pipeline.project import open_project
from tests.projects import MONDAY, WEDNESDAY, build, configure, export_again, trace_file

CELL = ["segment_id", "interval_start"]


def read(root, table, day=WEDNESDAY):
    return open_project(root).store.read(table, day)


def with_truth(root, table, day=WEDNESDAY):
    truth = pl.read_parquet(root / "inputs" / "truth" / f"speeds-{day}.parquet").rename({"speed_kmh": "truth"})
    return read(root, table, day).join(truth, on=CELL)


def error(cells, column="speed_kmh"):
    return np.linalg.norm(cells[column] - cells["truth"]) / np.linalg.norm(cells["truth"])


def test_it_beats_the_published_method_from_the_first_day(built_town, town):
    configure(town, method="stc")
    build(town, up_to="completed_speeds")
    for table in ("completed_speeds", "predicted_speeds"):
        for day in (MONDAY, WEDNESDAY):
            assert error(with_truth(built_town, table, day)) < 0.8 * error(with_truth(town, table, day))


def test_history_improves_it(built_town, town):
    configure(town, completion={"history_days": 0})
    build(town, [WEDNESDAY], up_to="completed_speeds")
    assert error(with_truth(built_town, "predicted_speeds")) < error(with_truth(town, "predicted_speeds"))


def test_a_thin_measurement_is_taken_as_noisy(built_town):
    measured = read(built_town, "interval_speeds").filter("is_covered").select(*CELL, measured="speed_kmh")
    cells = with_truth(built_town, "completed_speeds").join(measured, on=CELL)
    assert error(cells) < 0.8 * error(cells, "measured")


def test_the_band_holds_most_true_speeds(built_town):
    cells = with_truth(built_town, "completed_speeds")
    assert cells["speed_kmh"].is_between(cells["speed_low_kmh"], cells["speed_high_kmh"]).all()
    assert 0.7 < cells["truth"].is_between(cells["speed_low_kmh"], cells["speed_high_kmh"]).mean() < 0.97


def test_a_cell_crossed_between_records_is_marked_as_traversed(built_town):
    passed = read(built_town, "probe_evidence").select(CELL).unique()
    cells = read(built_town, "completed_speeds")
    assert set(cells.join(passed, on=CELL)["source"]) == {"measured", "traversed"}
    assert "traversed" not in cells.join(passed, on=CELL, how="anti")["source"]


@pytest.mark.parametrize("look_ahead", [False, True])
def test_later_evidence_changes_no_forecast(built_town, look_ahead):
    """Matching may revise a vehicle's last few records, so the evidence itself is what changes here."""
    project = open_project(built_town)
    network, grid = load_network(project.store), project.grid(WEDNESDAY)
    today, cut = stored_day(network, grid), grid.n_intervals * 3 // 5
    is_later = pl.col("interval") + pl.col("delay_intervals") >= cut
    slowed = pl.when(is_later).then(pl.col("pass_distance_m") / 3).otherwise("pass_distance_m")
    evidence = today.evidence.filter(~is_later | (pl.col("fold") < 3)).with_columns(pass_distance_m=slowed)
    changed = Measured(evidence)
    one, other = (PlusDay(network, grid, day, project.store.days("probe_evidence")[1::-1]) for day in (today, changed))
    np.testing.assert_array_equal(one.forecast()[: cut + 1], other.forecast()[: cut + 1])
    same = np.array_equal(one.complete(look_ahead).speeds[:cut], other.complete(look_ahead).speeds[:cut])
    assert same != look_ahead


@pytest.mark.parametrize("method", ["stc", "stc_plus"])
def test_the_forecast_is_unchanged_when_the_afternoons_records_go(town, method):
    configure(town, method=method)
    build(town, up_to="completed_speeds")
    whole = read(town, "predicted_speeds")
    file = trace_file(town, WEDNESDAY)
    morning = re.sub(r".*T(1[3-9]|2\d):.*\n", "", file.read_text())
    export_again(file).write_text(morning)
    build(town, up_to="completed_speeds")
    changed = whole.filter(pl.col("speed_kmh") != read(town, "predicted_speeds")["speed_kmh"])
    zone = open_project(town).settings.timezone
    assert changed["interval_start"].dt.convert_time_zone(zone).dt.hour().min() == 13
