"""A small neural network that weighs a cell's departures, and says how sure the result is.

It is written on NumPy because it must give the same bits on every run and start in milliseconds. Arrays are
[feature, cell]. Its outputs are an offset, two log variances, and a gain for each departure.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stc_pipeline.compiled import Array, leaf

import os
HIDDEN = eval(os.environ.get("HID", "(48, 32)"))
BATCH = int(os.environ.get("BATCH", 256))
RATE = float(os.environ.get("RATE", 4e-3))
WEIGHT_DECAY = float(os.environ.get("WD", 0.1))
UNIT = np.float32(0.1)
GAIN_UNIT = np.float32(0.05)
STATE_SD, VEHICLE_SD = 0.15, 0.2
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

    def __len__(self) -> int:
        return len(self.error)

    def take(self, rows: Array) -> "Samples":
        return Samples(*(column[rows] for column in vars(self).values()))

    @staticmethod
    def join(parts: list["Samples"]) -> "Samples":
        return Samples(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True)
class Regressor:
    sizes: tuple[int, ...]
    parameters: Array

    def layers(self, flat: Array | None = None) -> list[tuple[Array, Array]]:
        """Each layer's weights and biases, as views of `flat`."""
        flat = self.parameters if flat is None else flat
        found, at = [], 0
        for inputs, outputs in pairwise(self.sizes):
            end = at + inputs * outputs
            found.append((flat[at:end].reshape(outputs, inputs), flat[end : end + outputs, None]))
            at = end + outputs
        return found


def untrained(n_features: int, n_departures: int, seed: int = 0) -> Regressor:
    """Its last layer is zero, so it adds nothing to the plain guess."""
    sizes = (n_features, *HIDDEN, GAINS + n_departures)
    model = Regressor(sizes, np.zeros(sum((a + 1) * b for a, b in pairwise(sizes)), np.float32))
    random = np.random.default_rng(seed)
    for weights, _ in model.layers()[:-1]:
        weights[:] = random.normal(0, weights.shape[1] ** -0.5, weights.shape)
    return model


def _forward(layers: list[tuple[Array, Array]], values: Array) -> list[Array]:
    stages = [values]
    for weights, biases in layers:
        stage = weights @ stages[-1]
        _activate(stage, biases, np.float32(-np.inf if weights is layers[-1][0] else 0))
        stages.append(stage)
    return stages


@leaf
def _activate(stage: Array, biases: Array, least: float) -> None:
    for row in range(len(stage)):
        bias = biases[row, 0]
        for at in range(stage.shape[1]):
            stage[row, at] = max(stage[row, at] + bias, least)


def _read(values: Array, out: Array) -> tuple[Array, Array, Array]:
    gained = np.einsum("fn,fn->n", out[GAINS:], values[: len(out) - GAINS])
    variances = np.exp(np.clip(out[STATE:GAINS], -8, 4))
    return UNIT * out[OFFSET] + GAIN_UNIT * gained, STATE_SD**2 * variances[0], VEHICLE_SD**2 * variances[1]


def predict(model: Regressor, values: Array) -> tuple[Array, Array, Array]:
    """What to add to the plain guess; the variance of traffic's speed about that; of one vehicle about traffic."""
    return _read(values, _forward(model.layers(), values)[-1])


def gradient(model: Regressor, batch: Samples, out: Array) -> None:
    """Of weighted squared error for the speed, and of the Gaussian likelihood for the variances alone."""
    layers = model.layers()
    stages = _forward(layers, np.ascontiguousarray(batch.values.T))
    change, state, vehicle = _read(stages[0], stages[-1])
    miss, noise = change - batch.error, vehicle / batch.count
    pull = miss * batch.weight / (len(miss) * UNIT**2)
    spread = np.maximum(1 - miss**2 / (state + noise), -30) / (state + noise) * batch.weight * np.float32(float(os.environ.get("VW", 0.1)) / len(miss))
    slope = np.empty_like(stages[-1])
    slope[OFFSET], slope[STATE], slope[VEHICLE] = UNIT * pull, spread * state, spread * noise
    np.multiply(stages[0][: len(slope) - GAINS], GAIN_UNIT * pull, out=slope[GAINS:])
    for number, (weights, biases) in reversed(list(enumerate(model.layers(out)))):
        np.matmul(slope, stages[number].T, out=weights)
        slope.sum(axis=1, keepdims=True, out=biases)
        if number:
            slope = layers[number][0].T @ slope
            slope *= stages[number] > 0


def train(start: Regressor, samples: Samples, steps: int, seed: int = 0) -> Regressor:
    """Adam with weight decay, at a rate that rises briefly and then falls to nothing."""
    model = Regressor(start.sizes, start.parameters.copy())
    slope, mean, square = np.zeros((3, len(model.parameters)), np.float32)
    samples = Samples(**{**vars(samples), "weight": samples.weight / samples.weight.mean()})
    random = np.random.default_rng(seed)
    order = np.concatenate([random.permutation(len(samples)) for _ in range(steps * BATCH // len(samples) + 1)])
    for step in range(steps):
        gradient(model, samples.take(order[step * BATCH : (step + 1) * BATCH]), slope)
        rate = RATE * min((step + 1) / 30, 1) * (1 - step / steps)
        _adam(model.parameters, slope, mean, square, np.float32(rate), np.float32(1 - 0.99 ** (step + 1)), np.float32(WEIGHT_DECAY))
    return model


@leaf
def _adam(parameters: Array, slope: Array, mean: Array, square: Array, rate: float, warmed: float, decay: float) -> None:
    for at in range(len(parameters)):
        mean[at] += np.float32(0.1) * (slope[at] - mean[at]) + np.float32(1e-20)
        square[at] += np.float32(0.01) * (slope[at] ** 2 - square[at]) + np.float32(1e-20)
        parameters[at] -= rate * (mean[at] / (np.sqrt(square[at] / warmed) + np.float32(1e-7)) + decay * parameters[at])
