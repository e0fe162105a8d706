import numpy as np
import pytest

from stc_pipeline.stc.fleet import constants
from stc_pipeline.stc.fleet.fit import fit
from stc_pipeline.stc.fleet.ladder import DEFAULTS
from tests.stc.towns import NOTHING, STARTS_S, as_days, passes, ring, speeds

PLACES = ring(32)
PLACES.groups["tile"] = PLACES.groups["fast_or_slow"]


def day(seed, slowness=1.0, n_rows=20_000, shape=4.0):
    """`slowness` is by segment and interval."""
    rng = np.random.default_rng(seed)
    segment, interval, fold = rng.integers(0, [64, 288, 5], (n_rows, 3)).T
    mean_s = 10 * np.broadcast_to(slowness, (64, 288))[segment, interval]
    return passes(segment, interval, mean_s * rng.gamma(shape, 1 / shape, n_rows), fold=fold)


def fitted(today, days=()):
    return fit(PLACES, as_days(PLACES, days), today, today, STARTS_S, 300)


def waves(group, hold):
    steps = np.random.default_rng(9).uniform(0.6, 1.6, (64, 288 // hold))
    return np.repeat(steps, hold, axis=1)[PLACES.groups[group]]


def test_a_layer_that_explains_the_held_out_vehicles_gets_a_small_prior_and_the_gain():
    slowness = np.random.default_rng(1).uniform(0.6, 1.6, (32, 1))[PLACES.stretch]
    real, flat = (fitted(day(0, values, shape=1.0))[None] for values in (slowness, 1.0))
    assert max(real, key=lambda name: real[name].gain) == "always_stretch"
    assert real["always_stretch"].prior_s < flat["always_stretch"].prior_s / 100
    assert max(strength.gain for strength in flat.values()) < 0.002


def test_the_memory_follows_how_long_slowdowns_last():
    brief, lasting = (fitted(day(0, waves("stretch", hold)), [day(1)])[None]["today_stretch"] for hold in (1, 24))
    assert brief.memory_s < lasting.memory_s


def test_a_forecast_gains_less_the_further_it_looks_and_never_loses():
    found = fitted(day(0, waves("street", 6)), [day(1), day(2)])
    gains = [sum(s.gain for name, s in found[lead].items() if name.startswith("today")) for lead in (0, 300, 900, 3600)]
    assert gains == sorted(gains, reverse=True)
    assert gains[1] > 0.02
    assert gains[-1] > -0.002


def test_a_first_day_tells_the_forecasts_how_even_its_traffic_is():
    """All drive close to 18 km/h. Were their times taken to vary as at signals, short cells would be 22% quicker."""
    first = day(0, 2.0, shape=400.0)
    kmh = speeds(PLACES, NOTHING, [first], fitted(first)[300], interval_s=80).kmh
    assert kmh.mean() == pytest.approx(18, rel=0.02)


def test_a_vehicle_is_not_taken_to_predict_itself():
    """Each fold has a pace of its own in each cell, which tells nothing of the others'."""
    once = day(0, n_rows=4000)
    repeated = once.only(np.repeat(np.arange(4000), 5))
    assert max(strength.gain for strength in fitted(repeated)[None].values()) < 0.002


def test_time_that_is_put_on_the_wrong_segment_all_day_earns_todays_layers_nothing():
    """Each stretch takes its usual time, but 70% of it is put on one half. Real slowdowns move every three hours."""
    segment, interval = np.indices((64, 288))

    def gain_of_today(is_slow):
        found = fitted(day(0, np.where(is_slow, 1.4, 0.6)), [day(1), day(2)])[None]
        return sum(strength.gain for name, strength in found.items() if name.startswith("today"))

    assert gain_of_today(segment % 2) < 0.02
    assert gain_of_today((segment + interval // 36) % 2) > 0.2


@pytest.mark.parametrize("today", [day(0, n_rows=20), day(0)._replace(fold=np.zeros(20_000, np.int32))])
def test_little_evidence_keeps_the_defaults(today):
    for strengths in fitted(today).values():
        assert {name: s[:3] for name, s in strengths.items()} == {name: s[:3] for name, s in DEFAULTS.items()}


def test_a_large_day_is_fitted_on_some_of_its_tiles(monkeypatch):
    today = day(0, np.where(PLACES.groups["tile"], 2.0, 1.0)[:, None])
    assert fitted(today)[None]["always_stretch"].gain > 0.1
    monkeypatch.setattr(constants, "FIT_ROWS", 5000)
    assert fitted(today)[None]["always_stretch"].gain < 0.01


def test_the_band_widens_with_the_held_out_errors():
    widths = []
    for today in (day(0, shape=40.0), day(0, shape=2.0)):
        found = speeds(PLACES, today, [today], fitted(today)[None])
        widths.append(np.log(found.high_kmh / found.low_kmh).mean())
    assert widths[1] > 1.5 * widths[0]
