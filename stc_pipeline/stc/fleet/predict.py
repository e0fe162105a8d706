"""Apply fitted strengths to a day's evidence: first to all of it, kept sparse, then to the cells that are asked for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.fleet import constants as c
from stc_pipeline.stc.fleet.evidence import Evidence
from stc_pipeline.stc.fleet.history import N_SLOTS, Usual
from stc_pipeline.stc.fleet.jams import Sorted, chain, sort_evidence
from stc_pipeline.stc.fleet.ladder import JAM_DEPTH, LADDER, OWN_LUCK, TODAY, Layer, Strengths, layers_of
from stc_pipeline.stc.fleet.layers import Rows, Window, climb, columns, factor_grid
from stc_pipeline.stc.fleet.places import Places, find_neighbours
from stc_pipeline.stc.fleet.sums import Fading, Sums, faded_grid, pass_on
from stc_pipeline.stc.result import CORRELATED, DEFAULT, HISTORY

KMH_PER_MS = 3.6
DEPTH_STRENGTHS = {layer.name: layer.default for layer in JAM_DEPTH}


@dataclass(frozen=True)
class Day:
    """Some intervals on some roads, and what is usual there."""

    window: Window
    usual: Usual
    clock_s: Array
    """By interval: the time of day at its middle."""

    def sort(self, evidence: Evidence) -> tuple[Sorted, Rows]:
        """The evidence sorted into free and jammed, and its free driving as rows for today's layers."""
        found = sort_evidence(self.window, evidence, self.usual.pace, self._at_rows(self.usual.jam_share, evidence))
        return found, Rows(evidence.segment, evidence.interval, found.free_s, found.free_m * self.pace_of(evidence))

    def pace_of(self, evidence: Evidence) -> Array:
        """The usual one, at each row's place and time."""
        return np.asarray(self.usual.pace[evidence.segment] * self._at_rows(self.usual.clock_factor, evidence))

    def at_intervals(self, by_slot: Array, intervals: Array) -> Array:
        """From [row, slot] to [row, interval], drawn straight between the slots' middles."""
        earlier, later, share = (values[intervals] for values in self._slots)
        return np.asarray(by_slot.take(earlier, axis=1) * (1 - share) + by_slot.take(later, axis=1) * share)

    def _at_rows(self, by_slot: Array, evidence: Evidence) -> Array:
        earlier, later, share = (values.take(evidence.interval) for values in self._slots)
        first = self.window.places.stretch.take(evidence.segment) * np.int64(N_SLOTS)
        return np.asarray(by_slot.take(first + earlier) * (1 - share) + by_slot.take(first + later) * share)

    @cached_property
    def _slots(self) -> tuple[Array, Array, Array]:
        earlier, share = np.divmod(self.clock_s / c.SLOT_S - 0.5, 1)
        return earlier.astype(int) % N_SLOTS, (earlier.astype(int) + 1) % N_SLOTS, share.astype(np.float32)


def new_day(places: Places, usual: Usual, starts_s: Array, interval_s: int, looks_ahead: bool) -> Day:
    """`starts_s` is each interval's start on the clock."""
    neighbours = find_neighbours(places, usual.pace, usual.passes, interval_s)
    return Day(Window(places, interval_s, looks_ahead, neighbours), usual, starts_s + interval_s / 2)


@dataclass(frozen=True)
class EvidenceSummary:
    """All that a day's evidence says. It takes no room by the cell."""

    day: Day
    free: dict[Layer, Sums]
    jammed: dict[Layer, Sums]
    own: Sums
    """By stretch: the odds of a jam, and the witnesses."""
    nearby: Sums
    """By stretch: its neighbours' witnesses of a jam, and all their witnesses."""


def _fewness(window: Window) -> float:
    """A longer cell holds more vehicles, whose waits even out."""
    return c.FEW_CYCLES_S / max(window.step_s, c.SIGNAL_CYCLE_S)


def _luck(window: Window) -> float:
    """How far a cell's speed follows its luck at signals. Only a short cell's does, since travel times must add up."""
    return max(1 - 1 / _fewness(window), 0)


def summarise_evidence(day: Day, evidence: Evidence, strengths: Strengths) -> EvidenceSummary:
    evidence = evidence.only(evidence.interval < len(day.clock_s))
    found, free = day.sort(evidence)
    cells, witnesses = found.cells.sums, np.minimum(found.cells.n_witnesses, 1)
    chance = found.chance[found.cells.of_row]
    slow, chance = evidence.only(chance > c.BAND_TAIL), chance[chance > c.BAND_TAIL]
    usual_s = slow.distance_m * day.usual.pace[slow.segment]
    jammed = Rows(slow.segment, slow.interval, chance * slow.time_s, chance * usual_s * c.UNSEEN_JAM_RATIO)
    assert day.window.neighbours
    return EvidenceSummary(
        day,
        climb(day.window, layers_of(TODAY) + ([OWN_LUCK] if _luck(day.window) else []), strengths, free),
        climb(day.window, JAM_DEPTH, DEPTH_STRENGTHS, jammed),
        cells._replace(found=found.odds, expected=witnesses),
        pass_on(cells._replace(found=found.chance * witnesses, expected=witnesses), day.window.neighbours),
    )


class Speeds(NamedTuple):
    """Arrays of [segment, column]."""

    kmh: Array
    jam_probability: Array
    low_kmh: Array
    high_kmh: Array
    source: Array


class _States(NamedTuple):
    free_kmh: Array
    jammed_kmh: Array
    chance: Array
    jam_weight: Array
    wait_variance: Array
    """Of the logarithm of a free cell's speed, by its vehicles' luck at signals."""
    top_kmh: Array

    @property
    def kmh(self) -> Array:
        return np.asarray(self.free_kmh + self.jam_weight * (self.jammed_kmh - self.free_kmh))


def _sharpened(chance: Array) -> Array:
    """Squaring the odds keeps a likely jam at its depth, and a free road clear of an unlikely one."""
    return np.asarray(chance**2 / (chance**2 + (1 - chance) ** 2))


def _jam_chances(summary: EvidenceSummary, stretches: Array, known: Array, wanted: Array) -> tuple[Array, Array]:
    """[stretch, column]: the chance of a jam in the interval `wanted`, and the weight that its speed gets."""
    window, usual, n = summary.day.window, summary.day.usual, len(summary.day.clock_s)
    fading = window.fading(c.JAM_S)
    share = summary.day.at_intervals(usual.jam_share[stretches], np.arange(n))
    jammed, seen = faded_grid(summary.nearby, fading, stretches, n)
    odds, keep = faded_grid(summary.own, Fading(0.0, False), stretches, n)[0], np.full(share.shape, fading.decay, "f4")
    odds[odds == 0], keep[:, 0] = 1, 0
    with_spill = share + (1 - share) * np.float32(c.SPILL_SHARE) * jammed / (seen + np.float32(c.SPILL_PRIOR))
    chance = chain(keep.ravel(), with_spill.ravel(), odds.ravel(), window.looks_ahead).reshape(share.shape)
    now, then = columns(chance, known), columns(share, wanted)
    if (wanted == known).all():
        return now, _sharpened(now)
    # A jam that has already lasted is likely to last longer: it comes of a blockage, and not of one bad signal.
    earlier, earliest = (chance[:, np.maximum(known - round(age_s / window.step_s), 0)] for age_s in c.JAM_AGES_S)
    life_s = c.JAM_S * (1 + c.AGE_GAIN * earlier * (1 + earliest))
    kept = np.exp(((known - wanted) * window.step_s).astype(np.float32) / life_s)
    # To slow a later interval, a jam must both last and stay as deep as it is.
    return kept * now + (1 - kept) * then, kept**2 * _sharpened(now) + (1 - kept**2) * _sharpened(then)


def _states(summary: EvidenceSummary, strengths: Strengths, segments: Array, known: Array, wanted: Array) -> _States:
    window, usual, places = summary.day.window, summary.day.usual, summary.day.window.places
    stretches, row = np.unique(places.stretch[segments], return_inverse=True)
    all_day = usual.pace[segments, None]
    pace = all_day * summary.day.at_intervals(usual.clock_factor[stretches], wanted)[row]
    own = {OWN_LUCK.name: OWN_LUCK.default._replace(weight=_luck(window))}
    pace *= factor_grid(window, summary.free, {**strengths, **own}, segments, known, wanted - known)
    jammed_pace = factor_grid(window, summary.jammed, DEPTH_STRENGTHS, segments, known, wanted - known)
    jammed_pace *= all_day * c.UNSEEN_JAM_RATIO
    delay_share = np.maximum(1 - places.free_pace[segments, None] / pace, 0)
    wait_variance = (_error(strengths) * c.DELAY_SPREAD) ** 2 * _fewness(window) * delay_share
    # The mean of such speeds is above the speed of the mean time.
    free_kmh = KMH_PER_MS * (1 + _luck(window) * wait_variance) / pace
    limit_kmh = places.limit_kmh[segments, None]
    top_kmh = np.minimum(c.TOP_SHARE * limit_kmh, np.maximum(limit_kmh, c.HIGHEST_KMH))
    free_kmh = np.minimum(np.maximum(free_kmh, c.LOWEST_KMH), top_kmh)
    jammed_kmh = np.minimum(np.maximum(KMH_PER_MS / jammed_pace, c.LOWEST_KMH), free_kmh)
    chance, weight = _jam_chances(summary, stretches, known, wanted)
    return _States(free_kmh, jammed_kmh, chance[row], weight[row], wait_variance, top_kmh)


def _error(strengths: Strengths) -> float:
    return float(np.nan_to_num(strengths[LADDER[-1].name].error, nan=c.DEFAULT_ERROR))


def predict_kmh(summary: EvidenceSummary, strengths: Strengths, segments: Array, known: Array, wanted: Array) -> Array:
    """The speeds of `predict` alone, in half the time."""
    return _states(summary, strengths, segments, known, wanted).kmh


def predict(summary: EvidenceSummary, strengths: Strengths, segments: Array, known: Array, wanted: Array) -> Speeds:
    """Each column is the interval `wanted`, from the evidence up to the interval `known`, or from all of it."""
    states, places = _states(summary, strengths, segments, known, wanted), summary.day.window.places
    kmh, chance, stretch = states.kmh, states.chance, places.stretch[segments]
    passes = summary.day.usual.passes[stretch]
    variance = c.UNSEEN_SPREAD**2 / (1 + passes / c.HALF_KNOWN_PASSES)
    variance += (c.CRUISE_SPREAD * _error(strengths)) ** 2 + c.FLEET_SPREAD**2
    variance += (c.PLACING_M / (places.length_m[segments] + 2 * c.PLACING_M)) ** 2
    width = np.exp(np.sqrt(variance.astype(np.float32)[:, None] + states.wait_variance))
    low, high = states.free_kmh / width, np.minimum(states.free_kmh * width, states.top_kmh)
    may_jam = chance > c.BAND_TAIL
    jammed_kmh, likely = states.jammed_kmh[may_jam], chance[may_jam]
    low[may_jam] = np.minimum(low[may_jam], jammed_kmh * c.JAM_BAND ** (1 - 2 * likely))
    high[may_jam] = np.minimum(high[may_jam], np.where(likely > 1 - c.BAND_TAIL, jammed_kmh * c.JAM_BAND, np.inf))
    return Speeds(kmh, chance, np.minimum(low, kmh), np.maximum(high, kmh), _sources(summary, stretch, known, wanted))


def _sources(summary: EvidenceSummary, stretch: Array, known: Array, wanted: Array) -> Array:
    stretches, row = np.unique(stretch, return_inverse=True)
    fading, n = summary.day.window.fading(c.JAM_S), int(known.max()) + 1
    recent = sum(faded_grid(sums, fading, stretches, n)[1] for sums in (summary.own, summary.nearby))
    has_evidence = columns(np.asarray(recent), known) * fading.decay ** (wanted - known) > c.NOTICEABLE_PASSES
    otherwise = np.where(summary.day.usual.passes[stretches] > 0, HISTORY, DEFAULT).astype(np.uint8)
    return np.asarray(np.where(has_evidence, np.uint8(CORRELATED), otherwise[:, None])[row])


def typical(summary: EvidenceSummary) -> EvidenceSummary:
    """The same day without any evidence of its own."""
    nothing = Sums(np.zeros_like(summary.own.start), *(values[:0] for values in summary.own[1:]))
    return replace(summary, free={}, jammed={}, own=nothing, nearby=nothing)
