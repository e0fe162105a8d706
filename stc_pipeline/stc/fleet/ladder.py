"""The model: a cell's pace is that of its speed limit, times one factor for each layer.

    factor = (seconds taken + prior) / (seconds expected by the layers above + prior)

The seconds are summed over a group of roads and a window of time. They fade with the layer's memory.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.fleet.constants import SIGNAL_CYCLE_S

# The windows: all of history, this time of day on this type of day, and today around now.
ALWAYS, CLOCK, TODAY = "always", "clock", "today"
NEIGHBOURS = "neighbours"


class Strength(NamedTuple):
    prior_s: float
    """The seconds of evidence at which a departure from the layers above is believed by half."""
    memory_s: float = math.inf
    """Evidence this long before or after counts 1/e as much."""
    weight: float = 1.0
    """The share of the departure that is passed on."""
    gain: float = 0.0
    """The share of the held-out vehicles' deviance that the layer removed."""
    error: float = math.nan
    """Their mean error after this layer, as a share of their time."""


class Layer(NamedTuple):
    window: str
    group: str
    """A key of `Places.groups`, or NEIGHBOURS."""
    default: Strength
    """What holds until the fleet has shown better: the middle of what the fit finds on our test fleets."""

    @property
    def name(self) -> str:
        return f"{self.window}_{self.group}"


LADDER = (
    Layer(ALWAYS, "city", Strength(300)),
    Layer(ALWAYS, "road_type", Strength(400)),
    Layer(ALWAYS, "junction", Strength(400)),
    Layer(ALWAYS, "type_and_junction", Strength(200)),
    Layer(ALWAYS, "district", Strength(300)),
    Layer(ALWAYS, "stretch", Strength(75)),
    Layer(ALWAYS, "segment", Strength(75)),
    Layer(CLOCK, "fast_or_slow", Strength(1000, 1800)),
    Layer(CLOCK, "tile", Strength(2000, 3600)),
    Layer(CLOCK, "street", Strength(1500, 3600)),
    Layer(CLOCK, "stretch", Strength(1200, 3600)),
    Layer(TODAY, "fast_or_slow", Strength(2000, 1600)),
    Layer(TODAY, "tile", Strength(3000, 1600)),
    Layer(TODAY, "street", Strength(1200, 1600)),
    Layer(TODAY, NEIGHBOURS, Strength(300, 400, 0.5)),
    Layer(TODAY, "stretch", Strength(400, 1600)),
    Layer(TODAY, "segment", Strength(300, 400)),
)
# The pace within a jam is two more layers, over the jammed vehicles alone. They follow the latest of them closely.
JAM_DEPTH = (Layer(TODAY, "stretch", Strength(5, 100)), Layer(TODAY, "segment", Strength(30, 100)))
# A short cell's speed is partly its own vehicles' luck at signals. Other vehicles do not share that luck, so no
# held-out fold can show this layer's strength.
OWN_LUCK = Layer("interval", "segment", Strength(SIGNAL_CYCLE_S, 1e-3))

Strengths = Mapping[str, Strength]
"""By the layer's name."""
DEFAULTS: Strengths = {layer.name: layer.default for layer in LADDER}


def layers_of(window: str) -> list[Layer]:
    return [layer for layer in LADDER if layer.window == window]


def factor(taken_s: Array, expected_s: Array, prior_s: float, weight: float | Array = 1.0) -> Array:
    """With a weight of 1, this is the ratio above."""
    return np.asarray(1 + weight * (taken_s - expected_s) / (expected_s + prior_s))
