"""The kernels of `stc_plus`, each against a plain version of the same maths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stc_pipeline.compat.matrix import both_ways, link_weights
from stc_pipeline.stc.matrix import features, regressor
from stc_pipeline.stc.matrix.evidence import RoadHierarchy
from stc_pipeline.stc.matrix.neighbours import strongest
from stc_pipeline.stc.matrix.profile import History, build_profile
from stc_pipeline.stc.matrix.regressor import Regressor, Samples, gradient, predict, train, untrained
from stc_pipeline.stc.matrix.week import day_weight


@given(st.integers(0, 2**32), st.sampled_from([(0.0, 0), (0.4, 1), (0.9, -1)]))
def test_a_smoother_is_a_fading_mean(seed, smoother):
    (decay, direction), rng = smoother, np.random.default_rng(seed)
    weight, value, centre = rng.random((3, 9, 3), np.float32)
    mean, sureness, *votes = out = np.zeros((4, 9, 3), np.float32)
    features._smooth(np.stack([weight, weight * value]), centre, decay, direction, 0.5, mean, sureness, out[2:])
    steps = (np.arange(9)[:, None] - np.arange(9)) * direction
    fading = np.where(steps > 0, decay ** np.maximum(steps - 1, 0), 0) if direction else np.eye(9)
    total, count = fading @ (weight * value), fading @ weight
    np.testing.assert_allclose(
        mean, features.GAIN * (total - count * centre) / (count + features.PRIOR_WEIGHT_FLOOR), atol=1e-4
    )
    np.testing.assert_allclose(sureness**2, count / (count + features.HALF_SATURATION_WEIGHT), atol=1e-5)
    np.testing.assert_allclose(votes, [count / 2, total / 2], atol=1e-5)


@pytest.mark.parametrize(("horizon", "downstream_at"), [(0, 3), (1, 4)])
def test_an_upstream_speed_arrives_after_its_lag_and_a_queue_at_once(horizon, downstream_at):
    own = np.zeros((2, 2, 8), np.float32)
    own[..., 3] = 1
    from_upstream, from_downstream = both_ways(*np.array([[0], [1], [2]]), np.array([0.5]), 2)
    pooled = [features._pooled(own, side, np.arange(2), horizon)[0] for side in (from_upstream, from_downstream)]
    assert [np.argwhere(side == 0.5).tolist() for side in pooled] == [[[5, 1]], [[downstream_at, 0]]]


@given(st.integers(0, 2**32))
def test_the_strongest_links_are_kept(seed):
    rng = np.random.default_rng(seed)
    segment, weight = rng.integers(0, 3, 20), rng.permutation(20) + 1.0
    best = strongest(segment, np.arange(20), np.arange(20) + 1, weight, 3, most=4)
    for row in range(3):
        expected = [link for link in np.argsort(-weight) if segment[link] == row][:4]
        assert best.segment[row][best.weight[row] > 0].tolist() == expected
        assert (best.lag[row][best.weight[row] > 0] - 1).tolist() == expected


def test_nearness_shared_traffic_and_correlation_each_strengthen_a_link():
    distance, tracked, correlation = np.array([[200, 10, 0.2], [100, 10, 0.2], [200, 80, 0.2], [200, 10, 0.8]]).T
    usual, *others = link_weights(distance, tracked, np.full(4, 100), correlation, np.full(4, 200))
    assert all(weight > 1.2 * usual for weight in others)


def test_an_unvisited_segment_is_like_its_quiet_neighbours_not_like_the_one_jam():
    layout = RoadHierarchy(np.full(7, 50.0), np.full(7, 100.0), np.array([0] * 6 + [1]), np.zeros(7, int))
    weight, share = np.array([[0, 2, 2, 2, 2, 200, 5], [0, 0.8, 0.8, 0.8, 0.8, 0.1, 0.4]])[:, :, None] * np.ones(24)
    usual = build_profile(History(np.array([weight, weight * share], np.float32), 1), layout).usual
    np.testing.assert_allclose(usual[1:], share[1:], atol=0.03)
    assert np.all((usual[0] > 0.6) & (usual[0] < 0.8))


def test_days_of_the_other_type_fade_out_as_days_alike_accumulate():
    weights = [day_weight(True, False, n_alike) for n_alike in range(5)]
    assert weights == sorted(weights, reverse=True)
    assert (weights[0], weights[-1], day_weight(True, True, 9)) == (1, 0, 1)


def samples(values, error, count):
    ones = np.ones(len(error), values.dtype)
    return Samples(values, error.astype(values.dtype), ones, count * ones, ones, 2)


def test_the_gradient_is_that_of_the_loss():
    rng = np.random.default_rng(0)
    batch = samples(rng.normal(size=(40, 5)), rng.normal(0, 0.1, 40), rng.integers(1, 4, 40))
    start = untrained(5, 2, (16, 8))
    model = Regressor(start.sizes, start.parameters + rng.normal(0, 0.05, len(start.parameters)))
    held_miss = predict(model, batch.values.T)[0] - batch.error

    def loss(parameters):
        change, state, vehicle = predict(Regressor(model.sizes, parameters), batch.values.T)
        variance = state + vehicle / batch.count
        squares = np.mean((change - batch.error) ** 2) / (2 * float(regressor.OFFSET_UNIT) ** 2)
        return squares + regressor.VARIANCE_WEIGHT * np.mean(np.log(variance) + held_miss**2 / variance)

    slope = Regressor(model.sizes, np.zeros_like(model.parameters))
    gradient(model, batch, slope)
    for step in rng.normal(0, 1e-7, (5, len(model.parameters))):
        change = (loss(model.parameters + step) - loss(model.parameters - step)) / 2
        assert slope.parameters @ step == pytest.approx(change, rel=1e-3)


def test_training_tells_the_spread_of_traffic_from_that_of_one_vehicle():
    rng, n = np.random.default_rng(0), 20_000
    values, count = rng.normal(size=(n, 4)).astype(np.float32), rng.integers(1, 9, n).astype(np.float32)
    error = 0.1 * values[:, 0] + rng.normal(0, 0.08, n) + rng.normal(0, 0.25, n) / np.sqrt(count)
    change, state, vehicle = predict(train(untrained(4, 2, (16, 8)), samples(values, error, count), 800), values.T)
    assert np.std(change - 0.1 * values[:, 0]) < 0.02
    assert np.sqrt([state.mean(), vehicle.mean()]) == pytest.approx([0.08, 0.25], rel=0.15)
