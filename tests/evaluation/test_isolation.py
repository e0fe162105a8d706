"""What an experiment takes away must reach no method, and what it leaves must give the pipeline's own speeds."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from stc_pipeline.engine.stored import covered_speeds, load_network
from stc_pipeline.evaluation.experiments.cells import OURS, hiding, predictions, recoveries
from stc_pipeline.evaluation.experiments.contenders import completions, forecasts
from stc_pipeline.evaluation.experiments.days import open_variant
from stc_pipeline.evaluation.experiments.masks import choose_hidden, held_out_vehicles, sample_cells
from stc_pipeline.evaluation.experiments.variant import with_settings
from stc_pipeline.evaluation.experiments.vehicles import holding_out
from stc_pipeline.evaluation.options import Options, Pattern
from stc_pipeline.project import open_project
from stc_pipeline.stages.network import number_of
from tests.projects import TUESDAY, build, configure, export_again, identities, trace_file

MEASURED = ("traversals", "interval_speeds", "probe_evidence", "lag_tables", "correlation_windows")


@pytest.fixture(scope="module")
def variant(built_town):
    return open_variant(open_project(built_town), [TUESDAY])[0]


def measured_tables(variant):
    for table in MEASURED:
        variant.build(table, TUESDAY)
    return {table: variant.network.store.read(table, TUESDAY) for table in MEASURED}


def stored_speeds(root, table):
    store = open_project(root).store
    rows = load_network(store).with_rows(store.read(table, TUESDAY)).sort("interval_start", "segment")
    return rows["speed_kmh"].to_numpy().reshape(-1, store.read_record("road_segments").rows)


def as_stored(speeds):
    return (np.rint(speeds * 10) / 10).astype(np.float32)


@pytest.mark.slow
def test_changing_hidden_evidence_changes_no_estimate(variant):
    grid, rng = variant.pipeline.project.grid(TUESDAY), np.random.default_rng(0)
    reference = covered_speeds(variant.network, grid)
    is_hidden = choose_hidden(~np.isnan(reference), Pattern.random, 0.3, grid.interval_s, rng)
    cells = sample_cells(is_hidden, 200, rng)
    hidden = pl.Series(np.flatnonzero(is_hidden)).implode()
    is_in = (number_of("recorded_at", grid).cast(pl.Int64) * is_hidden.shape[1] + pl.col("segment")).is_in(hidden)
    follows = pl.col("is_in").shift().over("vehicle_id")

    def falsify(points):
        """Move the hidden records and change their speeds, and with them the steps to and from them."""
        matched = points.filter(pl.col("segment").is_not_null()).with_columns(is_in=is_in)
        return matched.with_columns(
            pl.when("is_in").then(pl.col("speed_kmh", "offset_m") / 2).otherwise(pl.col("speed_kmh", "offset_m")),
            step_m=pl.when(pl.col("is_in") | follows).then(pl.col("step_m") / 2).otherwise("step_m"),
            previous_offset_m=pl.when(follows).then(pl.col("previous_offset_m") / 2).otherwise("previous_offset_m"),
        )

    def outcome(start):
        with hiding(start, TUESDAY, is_hidden) as branch:
            assert np.isnan(covered_speeds(branch.completion_build(TUESDAY, "stc").network, grid)[is_hidden]).all()
            return measured_tables(branch), dict(recoveries(branch, TUESDAY, cells))

    with variant.branch() as falsified:
        falsified.edit("matched_points", TUESDAY, falsify)
        true, false = measured_tables(variant), measured_tables(falsified)
        assert [table for table in MEASURED if true[table].equals(false[table])] == []
        (tables, estimates), (other_tables, other_estimates) = outcome(variant), outcome(falsified)
    assert [table for table in MEASURED if not tables[table].equals(other_tables[table])] == []
    assert estimates.keys() == {*OURS, "knn", "kriging", "arima", "last_value", "linear"}
    for method, speeds in estimates.items():
        assert np.isfinite(speeds).mean() > 0.5, method
        assert_array_equal(speeds, other_estimates[method], method)


@pytest.mark.slow
def test_no_forecast_sees_the_interval_it_predicts(variant):
    grid = variant.pipeline.project.grid(TUESDAY)
    is_covered = ~np.isnan(covered_speeds(variant.network, grid))
    now = int(is_covered.sum(axis=1).argmax())
    is_covered[: now - 1] = is_covered[now + 2 :] = False
    cells = sample_cells(is_covered, 10**6, np.random.default_rng(0))
    slowed = pl.col("speed_kmh", "step_m") / pl.when(number_of("recorded_at", grid) >= now).then(2).otherwise(1)
    with variant.branch() as jammed:
        jammed.edit("matched_points", TUESDAY, lambda points: points.with_columns(slowed))
        others = dict(predictions(jammed, TUESDAY, cells))
    for method, speeds in predictions(variant, TUESDAY, cells):
        assert_array_equal(speeds[cells.interval <= now], others[method][cells.interval <= now], method)
        assert (np.abs(speeds - others[method])[cells.interval > now] > 0.1).any(), method


def test_holding_vehicles_out_equals_a_run_that_never_had_their_records(variant, town):
    fleet = variant.network.store.read("raw_traces", TUESDAY)["vehicle_id"]
    held = held_out_vehicles(fleet, 0)
    file = trace_file(town, TUESDAY)
    lines = file.read_text().splitlines(keepends=True)
    export_again(file).write_text("".join(line for line in lines if line.split(",")[0] not in held))
    build(town, [TUESDAY], up_to="completed_speeds")
    with holding_out(variant, TUESDAY, Options()) as (branch, trips):
        [(_, speeds)] = completions(branch, TUESDAY, ("stc_plus",))
    assert set() < set(trips.rows["vehicle_id"]) <= set(held)
    assert_array_equal(as_stored(speeds), stored_speeds(town, "completed_speeds"))
    assert (as_stored(speeds) != stored_speeds(variant.stored.project.root, "completed_speeds")).any()


@pytest.mark.slow
def test_other_settings_give_what_a_run_with_them_would(variant, town):
    before = identities(variant.stored.project.root)
    with variant.branch(with_settings(variant.settings, 1800, window=6)) as branch:
        [(_, speeds)] = completions(branch, TUESDAY, ("stc",))
        predicted = dict(forecasts(branch, TUESDAY))
    assert identities(variant.stored.project.root) == before
    assert not branch.network.store.root.exists()
    configure(town, interval_s=1800, completion={"window": 6})
    build(town, [TUESDAY.replace(day=TUESDAY.day - 1), TUESDAY], up_to="completed_speeds")
    assert_array_equal(as_stored(predicted["stc_plus_causal"]), stored_speeds(town, "predicted_speeds"))
    configure(town, method="stc")
    build(town, [TUESDAY], up_to="completed_speeds")
    assert_array_equal(as_stored(speeds), stored_speeds(town, "completed_speeds"))
    assert_array_equal(as_stored(predicted["stc"]), stored_speeds(town, "predicted_speeds"))
