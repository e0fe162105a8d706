import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stc_pipeline.matching.passes import find_routes, steps_of
from stc_pipeline.measure.delays import learning
from stc_pipeline.measure.delays.bins import build_bins
from stc_pipeline.measure.delays.learning import no_delays
from stc_pipeline.measure.delays.paths import build_paths
from stc_pipeline.measure.delays.sharing import RECENT_METRES, RECENT_WAIT, Sweep, share_steps
from stc_pipeline.measure.delays.stops import expected_waits
from stc_pipeline.measure.trackers import ends_by_clock
from stc_pipeline.network.routing.labels import build_labels
from tests import specification
from tests.scenes import avenue, drive, match, streets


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


def fleet_at_a_signal(n_vehicles, sensors=False, gap_s=200):
    """Every other vehicle waits for 40 s in the third of six blocks."""
    plans = ([(0, 0), (540, 0), 40.0 * (n % 2), (1200, 0)] for n in range(n_vehicles))
    options = {"every_s": 50, "noise_m": 4, "sensors": sensors}
    drives = [
        drive([(n * 37 % 190, 0), *plan[1:]], seed=n, start_s=20_000 + gap_s * n, vehicle=f"cab{n:02}", **options)
        for n, plan in enumerate(plans)
    ]
    roads = streets(avenue(6, 200))
    return roads, match(roads, *drives)


@pytest.mark.parametrize("sensors", [False, True])
def test_the_kernel_shares_time_as_the_plain_version_does(sensors):
    roads, matched = fleet_at_a_signal(12, sensors)
    known = no_delays(roads, build_labels(roads.graph, roads.banned_turns), 8.0)
    steps, state = steps_of(matched.points)[0], known.state.copy()
    paths = build_paths(known.bins, steps, find_routes(known.graph, known.labels, steps), 8.0)
    for is_first in (True, False):
        sweep = Sweep(is_first, 8.0, 0.03, np.zeros(2, np.int64), np.ones(2), np.zeros(paths.passes.max() + 1))
        wait_s, seconds = specification.share_time(paths, state, sweep)
        state[:, [RECENT_WAIT, RECENT_METRES]] = 0
        share_steps(paths, 0, len(paths.step), state, sweep)
        assert paths.wait_s == pytest.approx(wait_s, abs=1e-2)
        assert sweep.seconds == pytest.approx(seconds, abs=1e-2)
        assert seconds.sum() == pytest.approx(paths.seconds.sum())


def test_the_sweeps_go_on_until_it_no_longer_matters_which_vehicles_came_first(monkeypatch):
    def difference_s():
        one, other = (fleet_at_a_signal(30, gap_s=gap_s)[1].passes["seconds"] for gap_s in (600, -600))
        return (one - other).abs().mean()

    swept = difference_s()
    monkeypatch.setattr(learning, "MOST_SWEEPS", 1)
    assert swept < difference_s() / 2
