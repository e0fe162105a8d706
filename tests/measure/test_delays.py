import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stc_pipeline.measure.delays.bins import build_bins
from stc_pipeline.measure.delays.stops import expected_waits
from stc_pipeline.measure.trackers import ends_by_clock
from tests.scenes import avenue, streets


@pytest.mark.parametrize("excess_s", [-3.0, 4.0, 25.0, 70.0])
@pytest.mark.parametrize(("n_stops", "at_start", "at_end"), [(0.3, 0.05, 0.05), (1.5, 0.6, 0.1)])
def test_expected_waits_agree_with_a_simulation(excess_s, n_stops, at_start, at_end):
    rng, n, sd_s, mean_wait_s = np.random.default_rng(0), 400_000, 5.0, 30.0
    on_way = rng.gamma(rng.poisson(n_stops, n), mean_wait_s)
    first, second = (rng.exponential(mean_wait_s, n) * (rng.random(n) < chance) for chance in (at_start, at_end))
    error = excess_s - on_way - first - second
    likelihood = np.exp(-((error / sd_s) ** 2) / 2)
    simulated = [np.average(x, weights=likelihood) for x in (on_way, first, second, first > 0, second > 0, error**2)]
    found = expected_waits(excess_s, sd_s**2, mean_wait_s, n_stops, at_start, at_end)
    assert found == pytest.approx(simulated, rel=0.06, abs=0.01)


@given(st.integers(1, 12))
def test_bins_do_not_depend_on_plain_cuts(n_pieces):
    whole, cut = (build_bins(streets(avenue(n, 600 / n))) for n in (1, n_pieces))
    assert cut.length_m == pytest.approx(whole.length_m)
    assert cut.zone.tolist() == whole.zone.tolist()


def test_only_a_timers_fixes_count_as_taken_by_the_clock():
    rng, vehicle = np.random.default_rng(0), np.zeros(40, int)
    varied, by_timer = rng.uniform(10, 200, 40), np.where(np.arange(40) % 5, 60.0, 12.0)
    assert ends_by_clock(vehicle, by_timer, varied).tolist() == (by_timer == 60).tolist()
    assert not ends_by_clock(vehicle, varied, np.full(40, 200.0)).any()
    assert not ends_by_clock(vehicle, varied, rng.uniform(10, 900, 40)).any()
