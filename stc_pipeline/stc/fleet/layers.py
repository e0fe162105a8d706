"""Climb down the ladder: each layer sums the evidence by its groups, against what the layers above it expected."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.fleet.constants import TYPICAL_ROAD_S
from stc_pipeline.stc.fleet.ladder import ALWAYS, NEIGHBOURS, Layer, Strength, Strengths, factor
from stc_pipeline.stc.fleet.places import Neighbours, Places
from stc_pipeline.stc.fleet.sums import Fading, Sums, add_up, faded, faded_grid, pass_on


class Rows(NamedTuple):
    """Driving on a segment in a time step, which is an interval, a slot of the clock, or 0 for all of history."""

    segment: Array
    at: Array
    taken_s: Array
    expected_s: Array

    def only(self, is_kept: Array) -> "Rows":
        return Rows(*(values[is_kept] for values in self))


@dataclass(frozen=True)
class Window:
    """The roads and the time steps that one window's layers work on."""

    places: Places
    step_s: int
    looks_ahead: bool = True
    neighbours: Neighbours | None = None

    def group(self, layer: Layer) -> Array:
        return self.places.groups["stretch" if layer.group == NEIGHBOURS else layer.group]

    def fading(self, memory_s: float) -> Fading:
        return Fading(math.exp(-self.step_s / memory_s), self.looks_ahead)


def row_weights(window: Window, layer: Layer, evidence: Rows, segment: Array) -> Array | float:
    """The coarse layers of history speak for the roads without evidence, which are not like the few busiest ones.

    Seconds taken are what is bounded, and not those expected, so that one queue cannot slow all roads of its kind.
    """
    if layer.window != ALWAYS or layer.group in ("stretch", "segment"):
        return 1.0
    stretch = window.places.stretch
    driven_s = np.bincount(stretch[evidence.segment], evidence.taken_s, len(window.places.pass_m))
    return np.asarray(1 / (1 + driven_s / TYPICAL_ROAD_S), np.float32)[stretch[segment]]


def layer_sums(window: Window, layer: Layer, rows: Rows) -> Sums:
    group, weight = window.group(layer), row_weights(window, layer, rows, rows.segment)
    taken_s, expected_s = weight * rows.taken_s, weight * rows.expected_s
    sums = add_up(group[rows.segment], rows.at, taken_s, expected_s, int(group.max()) + 1)[0]
    return pass_on(sums, window.neighbours) if layer.group == NEIGHBOURS and window.neighbours else sums


def with_layer(window: Window, layer: Layer, sums: Sums, strength: Strength, rows: Rows) -> Rows:
    """The rows, with the seconds that are expected once this layer is applied."""
    nearby = faded(sums, window.fading(strength.memory_s), window.group(layer)[rows.segment], rows.at)
    return rows._replace(expected_s=rows.expected_s * factor(*nearby, strength.prior_s, strength.weight))


def climb(window: Window, layers: Iterable[Layer], strengths: Strengths, rows: Rows) -> dict[Layer, Sums]:
    found: dict[Layer, Sums] = {}
    for layer in layers:
        if found:
            above = next(reversed(found))
            rows = with_layer(window, above, found[above], strengths[above.name], rows)
        found[layer] = layer_sums(window, layer, rows)
    return found


def factor_grid(
    window: Window, found: dict[Layer, Sums], strengths: Strengths, segments: Array, known: Array, ahead: Array
) -> Array:
    """The product of the layers, as [segment, column]. Column c is `ahead[c]` steps after the step `known[c]`."""
    product = np.ones((len(segments), len(known)), np.float32)
    for layer, sums in found.items():
        strength = strengths[layer.name]
        fading = window.fading(strength.memory_s)
        groups, row = np.unique(window.group(layer)[segments], return_inverse=True)
        taken_s, expected_s = (columns(grid, known) for grid in faded_grid(sums, fading, groups, known.max() + 1))
        # A departure from the usual dies away as quickly as the evidence for it does.
        weight = (strength.weight * fading.decay**ahead).astype(np.float32)
        product *= factor(taken_s, expected_s, strength.prior_s, weight)[row]
    return product


def columns(grid: Array, steps: Array) -> Array:
    """`grid[:, steps]`, without a copy where the steps follow each other."""
    return grid[:, steps[0] : steps[-1] + 1] if (np.diff(steps) == 1).all() else grid[:, steps]
