import numpy as np
import polars as pl
import pytest

from stc_pipeline.evaluation.experiments.stationarity import compare_spreads, spreads
from stc_pipeline.network.upstream import index_pairs


@pytest.mark.parametrize("is_steady", [True, False])
def test_only_steady_speeds_and_correlations_spread_less_than_shuffled_ones(is_steady):
    rng = np.random.default_rng(0)
    first = 40 + is_steady * np.repeat(rng.normal(0, 8, 100), 48) + rng.normal(0, 2, 4800)
    second = np.roll(first, 1) + rng.normal(0, 0.5, 4800) if is_steady else rng.permutation(first)
    pairs = index_pairs(
        pl.DataFrame({"upstream": [0], "segment": [1], "distance_m": [100.0]}).cast(
            {"upstream": pl.Int32, "segment": pl.Int32}
        ),
        2,
    )
    speeds = np.column_stack([first, second]).astype(np.float32)
    found = compare_spreads(pl.concat(spreads(speeds, pairs, np.ones(1, np.int8), rng))).filter(window=12)
    assert found["quantity"].to_list() == ["speed_kmh", "correlation"]
    assert (found["sd"] / found["shuffled_sd"]).to_list() == pytest.approx([0.25 if is_steady else 1] * 2, abs=0.2)
