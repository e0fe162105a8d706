"""A small neural network that weighs a cell's departures, and says how sure the result is.

It is written on NumPy because it must give the same bits on every run and start in milliseconds. Arrays are
[feature, cell]. Its outputs are an offset, two log variances, and a gain for each departure.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from stc_pipeline.core.compiled import Array, non_allocating_kernel

BATCH = 256
RATE = 4e-3
WARM_UP_STEPS = 30
WEIGHT_DECAY = np.float32(0.1)
# What an output of 1 adds, and the spreads that an untrained network states; all are shares of free flow.
OFFSET_UNIT, GAIN_UNIT = np.float32(0.1), np.float32(0.05)
STATE_SD, VEHICLE_SD = 0.15, 0.2
# The variances share the hidden layers with the speed, and must not take them over.
VARIANCE_WEIGHT = 0.1
OFFSET, STATE, VEHICLE, GAINS = 0, 1, 2, 3


@dataclass(frozen=True)
class Samples:
    """Held-out evidence, and the features of its cells without it."""

    values: Array
    """[sample, feature]"""
    error: Array
    """Its speed less the plain guess."""
    weight: Array
    count: Array
    known: Array
    """The interval in which it became known; negative if on another day."""
    n_departures: int

    def __len__(self) -> int:
        return len(self.error)

    @property
    def columns(self) -> tuple[Array, Array, Array, Array, Array]:
        return self.values, self.error, self.weight, self.count, self.known

    def take(self, rows: Array) -> "Samples":
        values, error, weight, count, known = (column[rows] for column in self.columns)
        return Samples(values, error, weight, count, known, self.n_departures)

    @staticmethod
    def join(parts: list["Samples"]) -> "Samples":
        values, error, weight, count, known = map(np.concatenate, zip(*(part.columns for part in parts), strict=True))
        return Samples(values, error, weight, count, known, parts[0].n_departures)


@dataclass(frozen=True)
class Regressor:
    sizes: tuple[int, ...]
    parameters: Array

    @cached_property
    def layers(self) -> list[tuple[Array, Array]]:
        """Each layer's weights and biases, as views of `parameters`."""
        flat = self.parameters
        found, at = [], 0
        for inputs, outputs in pairwise(self.sizes):
            end = at + inputs * outputs
            found.append((flat[at:end].reshape(outputs, inputs), flat[end : end + outputs, None]))
            at = end + outputs
        return found


def untrained(n_features: int, n_departures: int, hidden: tuple[int, ...]) -> Regressor:
    """Its last layer is zero, so it adds nothing to the plain guess."""
    sizes = (n_features, *hidden, GAINS + n_departures)
    model = Regressor(sizes, np.zeros(sum((a + 1) * b for a, b in pairwise(sizes)), np.float32))
    random = np.random.default_rng(0)
    for weights, _ in model.layers[:-1]:
        weights[:] = random.normal(0, weights.shape[1] ** -0.5, weights.shape)
    return model


def _forward(layers: list[tuple[Array, Array]], values: Array) -> list[Array]:
    stages = [values]
    for weights, biases in layers:
        stage = weights @ stages[-1]
        _activate(stage, biases, np.float32(-np.inf if weights is layers[-1][0] else 0))
        stages.append(stage)
    return stages


@non_allocating_kernel
def _activate(stage: Array, biases: Array, least: np.float32) -> None:
    for row in range(len(stage)):
        bias = biases[row, 0]
        for at in range(stage.shape[1]):
            stage[row, at] = max(stage[row, at] + bias, least)


def _read(values: Array, out: Array) -> tuple[Array, Array, Array]:
    gained = np.einsum("fn,fn->n", out[GAINS:], values[: len(out) - GAINS])
    variances = np.exp(np.clip(out[STATE:GAINS], -8, 4))
    return OFFSET_UNIT * out[OFFSET] + GAIN_UNIT * gained, STATE_SD**2 * variances[0], VEHICLE_SD**2 * variances[1]


def predict(model: Regressor, values: Array) -> tuple[Array, Array, Array]:
    """What to add to the plain guess; the variance of traffic's speed about that; of one vehicle about traffic."""
    return _read(values, _forward(model.layers, values)[-1])


def gradient(model: Regressor, batch: Samples, out: Regressor) -> None:
    """Of weighted squared error for the speed, and of the Gaussian likelihood for the variances alone.

    A sample of n vehicles varies by state + vehicle / n, which is what tells the two variances apart.
    """
    layers = model.layers
    stages = _forward(layers, np.ascontiguousarray(batch.values.T))
    change, state, vehicle = _read(stages[0], stages[-1])
    miss, noise, weight = change - batch.error, vehicle / batch.count, batch.weight / len(batch)
    mean_slope = miss * weight / OFFSET_UNIT**2
    # The bound keeps one freak measurement from throwing the weights.
    spread = np.maximum(1 - miss**2 / (state + noise), -30) / (state + noise) * weight * VARIANCE_WEIGHT
    slope = np.empty_like(stages[-1])
    slope[OFFSET], slope[STATE], slope[VEHICLE] = OFFSET_UNIT * mean_slope, spread * state, spread * noise
    np.multiply(stages[0][: len(slope) - GAINS], GAIN_UNIT * mean_slope, out=slope[GAINS:])
    for number, (weights, biases) in reversed(list(enumerate(out.layers))):
        np.matmul(slope, stages[number].T, out=weights)
        slope.sum(axis=1, keepdims=True, out=biases)
        if number:
            slope = layers[number][0].T @ slope
            slope *= stages[number] > 0


def train(start: Regressor, samples: Samples, steps: int) -> Regressor:
    """Adam with weight decay, at a rate that rises briefly and then falls to nothing."""
    model = Regressor(start.sizes, start.parameters.copy())
    slope = Regressor(start.sizes, np.zeros_like(start.parameters))
    mean, square = np.zeros((2, len(model.parameters)), np.float32)
    samples = replace(samples, weight=samples.weight / samples.weight.mean())
    random = np.random.default_rng(0)
    order = np.concatenate([random.permutation(len(samples)) for _ in range(steps * BATCH // len(samples) + 1)])
    for step in range(steps):
        gradient(model, samples.take(order[step * BATCH : (step + 1) * BATCH]), slope)
        rate = RATE * min((step + 1) / WARM_UP_STEPS, 1) * (1 - step / steps)
        _adam(model.parameters, slope.parameters, mean, square, np.float32(rate), np.float32(1 - 0.99 ** (step + 1)))
    return model


@non_allocating_kernel
def _adam(parameters: Array, slope: Array, mean: Array, square: Array, rate: np.float32, warmed: np.float32) -> None:
    # Keeps the moments of an unused weight out of the subnormal numbers.
    floor = np.float32(1e-20)
    for at in range(len(parameters)):
        mean[at] += np.float32(0.1) * (slope[at] - mean[at]) + floor
        square[at] += np.float32(0.01) * (slope[at] ** 2 - square[at]) + floor
        step = mean[at] / (np.sqrt(square[at] / warmed) + np.float32(1e-7))
        parameters[at] -= rate * (step + WEIGHT_DECAY * parameters[at])
