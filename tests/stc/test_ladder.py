import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stc_pipeline.stc.fleet.ladder import DEFAULTS, NEIGHBOURS, TODAY, Strength, layers_of
from stc_pipeline.stc.fleet.layers import Rows, Window, climb, factor_grid
from stc_pipeline.stc.fleet.places import find_neighbours
from stc_pipeline.stc.fleet.predict import predict, typical
from tests import specification
from tests.stc.towns import FREE_KMH, NOTHING, passes, ring, speeds, summary_of

OFF = Strength(1e12)
MORNING, EVENING = np.arange(96, 102), np.arange(216, 222)


@given(st.integers(0, 10**6), st.integers(0, 60), st.booleans(), st.integers(0, 3))
def test_the_kernels_compute_the_plain_ladder(seed, n_rows, looks_ahead, ahead):
    rng, places, n_steps, layers = np.random.default_rng(seed), ring(6), 12, layers_of(TODAY)
    neighbours = find_neighbours(places, rng.uniform(0.1, 0.9, 12), rng.uniform(0, 9, 6), 40)
    rows = Rows(rng.integers(0, 12, n_rows), rng.integers(0, n_steps, n_rows), *rng.uniform(0, 99, (2, n_rows)))
    strengths = {layer.name: Strength(*rng.uniform([5, 20, 0.2], [200, 400, 1]).tolist()) for layer in layers}
    window, plain = Window(places, 40, looks_ahead, neighbours), []
    for layer in layers:
        group, (prior_s, memory_s, weight, *_) = window.group(layer), strengths[layer.name]
        hears = {0: 1.0 * (group[:, None] == group)}
        if layer.group == NEIGHBOURS:
            hears = {lag: np.zeros((12, 12)) for lag in (0, *neighbours.lag)}
            for source, target, lag, share in zip(*neighbours, strict=True):
                hears[lag] += share * np.outer(group == target, group == source)
        plain.append((hears, np.exp(-40 / memory_s), prior_s, weight))
    steps = np.arange(n_steps)
    found = factor_grid(
        window, climb(window, layers, strengths, rows), strengths, np.arange(12), steps, 0 * steps + ahead
    )
    assert found == pytest.approx(specification.ladder(plain, *rows, n_steps, looks_ahead, ahead), rel=1e-3)


LAYERS = {
    "always": ("city", "road_type", "junction", "type_and_junction", "district", "stretch", "segment"),
    "clock": ("fast_or_slow", "tile", "street", "stretch"),
    "today": ("fast_or_slow", "tile", "street", "neighbours", "stretch", "segment"),
}


@pytest.mark.parametrize(("window", "group"), [(window, group) for window in LAYERS for group in LAYERS[window]])
def test_each_layer_finds_a_slowdown_that_the_others_miss(window, group):
    """Segment 0 is slow with its group. Nobody drove it, unless the group is the segment itself."""
    places = ring(128)
    is_slow = places.stretch == 127 if group == NEIGHBOURS else places.groups[group] == 0
    is_hidden = places.groups["segment" if group == "stretch" else "stretch"] == 0
    driven = np.flatnonzero(~is_hidden | (group == "segment"))[:, None]
    intervals = np.concatenate([MORNING, EVENING])
    is_then = np.isin(intervals, MORNING) | (window == "always")
    day = passes(driven, intervals, np.where(is_slow[driven] & is_then, 15, 10), n_vehicles=20)
    today, days = (day, ()) if window == TODAY else (NOTHING, [day, day])
    # With the whole city slow, any coarse layer could stand in for the first.
    others = dict.fromkeys(DEFAULTS, OFF) | {"always_city": DEFAULTS["always_city"]} if group == "city" else DEFAULTS
    found, without = (
        FREE_KMH / speeds(places, today, days, strengths).kmh[0, 99]
        for strengths in (others, {**others, f"{window}_{group}": OFF})
    )
    assert found > 1.03 * without
    assert abs(found - 1.5) < abs(without - 1.5)


def test_every_layer_is_tested():
    assert list(DEFAULTS) == [f"{window}_{group}" for window in LAYERS for group in LAYERS[window]]


def test_a_weekend_does_not_get_the_weekdays_rush_hour():
    places, intervals = ring(2), np.concatenate([MORNING, EVENING])
    day = passes(np.arange(4)[:, None], intervals, np.where(intervals < 200, 15, 10), n_vehicles=20)
    like, unlike = (speeds(places, NOTHING, [day], is_alike=is_alike).kmh[0] for is_alike in (True, False))
    assert like[99] < 0.8 * like[219]
    assert unlike[99] == pytest.approx(unlike[219])


def test_roads_without_evidence_follow_the_typical_road_and_not_the_busiest():
    places = ring(4)
    places.groups.update(dict.fromkeys(places.groups.keys() - {"stretch", "segment"}, places.groups["city"]))
    day = passes([0, 2, 4], 99, [20, 10, 10], n_vehicles=[10_000, 100, 100])
    assert speeds(places, NOTHING, [day]).kmh[6, 99] > 0.7 * FREE_KMH


def test_one_queue_does_not_slow_the_roads_of_its_kind_that_nobody_drove():
    places = ring(5)
    places.groups.update(dict.fromkeys(places.groups.keys() - {"stretch", "segment"}, places.groups["city"]))
    day = passes([0, 2, 4, 6], 99, [40, 10, 10, 10], n_vehicles=10_000)
    assert speeds(places, NOTHING, [day]).kmh[8, 99] == pytest.approx(np.mean([9, 36, 36, 36]), rel=0.03)


@pytest.mark.parametrize(("interval_s", "factor"), [(80, 1 + 11 / 15 * 20 / 100), (300, 1)])
def test_only_a_short_cell_follows_the_luck_of_its_own_vehicles(interval_s, factor):
    """Two vehicles take 20 s each, where 10 s are usual. It says nothing of the next interval."""
    strengths = dict.fromkeys(DEFAULTS, OFF._replace(error=0))
    kmh = speeds(ring(2), passes(0, 99, 20, n_vehicles=2), strengths=strengths, interval_s=interval_s).kmh
    assert FREE_KMH / kmh[0, 98:101] == pytest.approx([1, factor, 1], rel=0.01)


def test_a_forecast_fades_to_the_typical_speed_and_its_band_holds_it():
    places, wanted = ring(2), np.arange(101, 288)
    day = summary_of(places, passes(0, MORNING, 15, n_vehicles=20), looks_ahead=False)
    ahead, usual = (predict(one, DEFAULTS, np.arange(1), 0 * wanted + 101, wanted) for one in (day, typical(day)))
    assert usual.kmh == pytest.approx(FREE_KMH, rel=1e-3)
    assert ahead.kmh[0, 0] < 0.8 * FREE_KMH
    assert (np.diff(ahead.kmh[0]) > -1e-4).all()
    assert ahead.kmh[0, -1] == pytest.approx(usual.kmh[0, -1], rel=1e-3)
    assert ((ahead.low_kmh < ahead.kmh) & (ahead.kmh < ahead.high_kmh)).all()
