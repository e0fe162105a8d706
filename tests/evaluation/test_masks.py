import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stc_pipeline.evaluation.experiments.masks import choose_hidden, held_out_vehicles, sample_cells, without_cells
from stc_pipeline.evaluation.options import Pattern
from stc_pipeline.measure.evidence import fleet_fold
from tests.scenes import DAY, instants

COVERED = np.random.default_rng(0).random((96, 200)) < 0.3


def hide(pattern, ratio, seed=0):
    return choose_hidden(COVERED, pattern, ratio, 900, np.random.default_rng(seed))


@given(st.sampled_from(Pattern), st.floats(0.05, 0.9), st.integers(0, 100))
def test_the_ratio_is_met_and_a_higher_one_only_adds(pattern, ratio, seed):
    is_hidden = hide(pattern, ratio, seed)
    assert is_hidden[COVERED].mean() == pytest.approx(ratio, abs=0.01)
    assert hide(pattern, ratio + 0.05, seed)[is_hidden].all()
    assert (is_hidden != hide(pattern, ratio, seed + 1)).any()


def test_each_pattern_has_its_shape():
    assert not hide(Pattern.random, 0.5)[~COVERED].any()
    segments = hide(Pattern.segments, 0.5)
    assert (segments == segments[0]).all()
    edges = [np.flatnonzero(np.diff(column)) for column in hide(Pattern.runs, 0.5).T]
    # Two hours are eight intervals, and runs start at all of the eight possible times.
    assert all((np.diff(own) % 8 == 0).all() for own in edges)
    assert {own[0] % 8 for own in edges if len(own)} == set(range(8))


def test_a_sample_has_distinct_wanted_cells_and_at_most_all():
    some = sample_cells(COVERED, 500, np.random.default_rng(0))
    assert COVERED[some].all()
    assert len(set(zip(*some, strict=True))) == 500
    assert len(sample_cells(COVERED, 10**6, np.random.default_rng(0)).segment) == COVERED.sum()


def test_a_hidden_record_takes_the_steps_on_both_sides_with_it():
    points = pl.DataFrame(
        {
            "recorded_at": instants([10, 70, 130, 140, 150]),
            "segment": [0, 1, 1, None, 2],
            "step_m": [100.0, 200, 300, None, 400],
            "step_s": [60.0, 60, 60, None, 20],
            "previous_segment": [1, 0, 1, None, 1],
            "previous_offset_m": [5.0, 5, 5, None, 5],
        }
    )
    is_hidden = np.zeros((DAY.n_intervals, 3), bool)
    is_hidden[0, 1] = is_hidden[-1] = True
    left = without_cells(points, is_hidden, DAY)
    assert left["recorded_at"].equals(instants([10, 130, 140, 150]))
    # The first step began yesterday, which is not hidden.
    assert left.drop("recorded_at", "segment").rows() == [(100, 60, 1, 5), (None,) * 4, (None,) * 4, (400, 20, 1, 5)]


def test_a_fifth_of_the_fleet_is_held_out_across_all_training_folds():
    fleet = [f"cab {number}" for number in range(2000)]
    held = held_out_vehicles(fleet, 0)
    assert len(held) == 400
    assert held == held_out_vehicles(fleet[::-1] + fleet, 0)
    assert np.bincount(fleet_fold(pl.Series(held))) == pytest.approx([80] * 5, abs=25)
    assert len(set(held) & set(held_out_vehicles(fleet, 1))) == pytest.approx(80, abs=25)
    assert [len(held_out_vehicles(fleet[:n], 0)) for n in (0, 1, 2)] == [0, 0, 1]
