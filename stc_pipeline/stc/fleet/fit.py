"""Choose each layer's strength, from the top down, by how well it predicts each fold of the fleet from the others.

The roads are copied once for each fold. A copy has the history and the other folds' driving, and is judged on its own
fold's. So one run of the ordinary ladder does all five trials.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import TypeVar

import numpy as np

from stc_pipeline.core.clock import DAY_S
from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.fleet import constants as c
from stc_pipeline.stc.fleet.evidence import Evidence
from stc_pipeline.stc.fleet.history import (
    DaySums,
    History,
    add_days,
    all_day_rows,
    clock_rows,
    day_sums,
    learn_usual,
    usual_pace,
)
from stc_pipeline.stc.fleet.ladder import (
    ALWAYS,
    CLOCK,
    DEFAULTS,
    NEIGHBOURS,
    TODAY,
    Layer,
    Strength,
    Strengths,
    factor,
    layers_of,
)
from stc_pipeline.stc.fleet.layers import Rows, Window, layer_sums, row_weights, with_layer
from stc_pipeline.stc.fleet.places import Places, copies
from stc_pipeline.stc.fleet.predict import new_day
from stc_pipeline.stc.fleet.sums import Sums, faded

BySegment = TypeVar("BySegment", Evidence, DaySums)
Fitted = Mapping[int | None, Strengths]
"""By lead time in seconds: 0 for the interval that has just ended, and None for the whole day in hindsight."""


def lead_times(interval_s: int) -> list[int]:
    """In whole intervals. The next interval's comes first, since it chooses the memories."""
    return list(dict.fromkeys([interval_s, 0, *(-(-lead_s // interval_s) * interval_s for lead_s in c.LEADS_S)]))


def sample_of(places: Places, rows_by_segment: Array) -> Array:
    """The segments of enough tiles, taken in a scrambled order, to fit on."""
    tile = places.groups["tile"]
    n_rows = np.bincount(tile, rows_by_segment)
    order = np.flatnonzero(n_rows)
    order = order[np.argsort(np.modf(order * (5**0.5 - 1) / 2)[0], kind="stable")]
    n_rows, n_segments = n_rows[order], np.bincount(tile)[order]
    has_room = (np.cumsum(n_rows) - n_rows < c.FIT_ROWS) & (np.cumsum(n_segments) - n_segments < c.FIT_SEGMENTS)
    return np.flatnonzero(np.isin(tile, order[has_room]))


def fit(
    places: Places,
    days: Iterable[tuple[DaySums, bool]],
    evidence: Evidence,
    revealed: Evidence,
    starts_s: Array,
    interval_s: int,
) -> Fitted:
    """`days` are the earlier ones, as for `add_days`. `revealed` is the day's evidence as it became known."""
    if len(np.unique(evidence.fold)) < 2:
        return dict.fromkeys([None, *lead_times(interval_s)], DEFAULTS)
    sample = sample_of(places, np.bincount(evidence.segment, minlength=len(places)))
    number = np.full(len(places), -1, np.int32)
    number[sample] = np.arange(n := len(sample))
    places, folds = copies(places, sample, 1), copies(places, sample, c.N_FOLDS)
    history = add_days(places, ((_within(day, number), is_alike) for day, is_alike in days))
    evidence, revealed = _within(evidence, number), _within(revealed, number)

    with_today = add_days(places, [(day_sums(places, evidence, starts_s, interval_s), True)], history)
    found, rows = new_day(places, learn_usual(places, with_today, DEFAULTS), starts_s, interval_s, True).sort(evidence)
    free, misplaced = evidence._replace(time_s=found.free_s, distance_m=found.free_m), _misplaced(places, rows)
    held_out, others = free._replace(segment=free.fold.astype(np.int32) * n + free.segment), _in_other_copies(free, n)
    slot, before = starts_s // c.SLOT_S, History(*(np.concatenate([values] * c.N_FOLDS) for values in history))
    theirs = DaySums(others.segment, slot[others.interval], others.time_s, others.distance_m, 0 * others.time_s)
    known = add_days(folds, [(theirs, True)], before)

    def rows_of(some: Evidence, at: Array, pace: Array) -> Rows:
        return Rows(some.segment, at, some.time_s, some.distance_m * pace)

    asked = rows_of(held_out, 0 * held_out.interval, folds.free_pace[held_out.segment])
    whole = _fit_window(Window(folds, DAY_S), ALWAYS, all_day_rows(folds, known.time_s, known.distance_m), asked)[0]
    pace = usual_pace(folds, known.time_s, known.distance_m, whole)
    asked = rows_of(held_out, slot[held_out.interval], pace[held_out.segment])
    whole |= _fit_window(Window(folds, c.SLOT_S), CLOCK, clock_rows(known, pace), asked)[0]
    day = new_day(folds, learn_usual(folds, known, whole), starts_s, interval_s, True)
    given, asked = (rows_of(some, some.interval, day.pace_of(some)) for some in (others, held_out))
    whole |= _fit_window(day.window, TODAY, given, asked, misplaced)[0]

    leads = lead_times(interval_s)
    if not history.time_s.any():  # today's layers would be fitted to stand in for the missing history
        return {None: whole} | dict.fromkeys(leads, DEFAULTS)
    day = new_day(folds, learn_usual(folds, before, whole), starts_s, interval_s, False)
    given = day.sort(_in_other_copies(revealed.only(revealed.interval < len(starts_s)), n))[1]
    asked = rows_of(held_out, held_out.interval, day.pace_of(held_out))
    ahead = _fit_window(day.window, TODAY, given, asked, misplaced, [lead_s // interval_s for lead_s in leads])
    return {None: whole} | {lead_s: whole | strengths for lead_s, strengths in zip(leads, ahead, strict=True)}


def _in_other_copies(evidence: Evidence, n_segments: int) -> Evidence:
    copy, row = np.nonzero(evidence.fold != np.arange(c.N_FOLDS)[:, None])
    return evidence.only(row)._replace(segment=(copy * n_segments + evidence.segment[row]).astype(np.int32))


def _misplaced(places: Places, rows: Rows) -> Array:
    """By row: its segment's factor over the whole day, against its tile's.

    The time between two records is shared among segments by what the day's whole fleet has shown. So an error in that
    sharing is the same in every fold, and today's layers must earn nothing for predicting it.
    """
    expected_s = rows.expected_s
    for name in ("tile", "segment"):
        group = places.groups[name][rows.segment]
        found = factor(np.bincount(group, rows.taken_s), np.bincount(group, expected_s), c.MISPLACED_PRIOR_S)[group]
        expected_s = expected_s * found
    return found


def _within(rows: BySegment, number: Array) -> BySegment:
    """The rows on the segments that have a number, under those numbers."""
    kept = np.flatnonzero(number[rows.segment] >= 0)
    return type(rows)(number[rows.segment[kept]], *(values[kept] for values in rows[1:]))


def _fit_window(
    window: Window, name: str, given: Rows, asked: Rows, misplaced: Array | float = 1.0, leads: list[int] | None = None
) -> list[dict[str, Strength]]:
    """The strengths of a window's layers for each lead, which is in time steps."""
    leads = leads or [0]
    fitted: list[dict[str, Strength]] = [{} for _ in leads]
    by_lead = [asked._replace(at=asked.at - lead) for lead in leads]
    for layer in layers_of(name):
        sums, memories = layer_sums(window, layer, given), c.MEMORIES_S.get(name, (np.inf,))
        weight = row_weights(window, layer, given, asked.segment)
        for number, lead in enumerate(leads):
            rows = by_lead[number]
            target = rows._replace(taken_s=weight * rows.taken_s / misplaced, expected_s=weight * rows.expected_s)
            strength, factors = _choose(window, layer, sums, target, memories, lead)
            by_lead[number] = rows = rows._replace(expected_s=rows.expected_s * factors)
            fitted[number][layer.name] = strength._replace(error=_error(rows))
            memories = (fitted[0][layer.name].memory_s,)
        if layer != layers_of(name)[-1]:
            given = with_layer(window, layer, sums, fitted[leads.index(0)][layer.name], given)
    return fitted


def _choose(
    window: Window, layer: Layer, sums: Sums, asked: Rows, memories: tuple[float, ...], lead: int
) -> tuple[Strength, Array]:
    """The likeliest strength, and its factor for each row. It moves from the default a step at a time."""
    taken_s, expected_s = asked.taken_s.astype(np.float32), asked.expected_s.astype(np.float32)
    # A vehicle's seconds come in lumps, so they are worth fewer observations than there are seconds.
    lump_s = max(_total((taken_s - expected_s) ** 2) / max(_total(expected_s), 1e-9), c.WAIT_S)
    default = layer.default
    choices = (
        [default.prior_s * 2.0**doublings for doublings in c.PRIOR_DOUBLINGS],
        memories,
        c.NEIGHBOUR_WEIGHTS if layer.group == NEIGHBOURS else (1.0,),
    )

    @cache
    def heard(memory_s: float) -> tuple[Array, Array]:
        return faded(sums, window.fading(memory_s), window.group(layer)[asked.segment], asked.at)

    def factors(strength: Strength) -> Array:
        weight = strength.weight * window.fading(strength.memory_s).decay ** lead
        return factor(*heard(strength.memory_s), strength.prior_s, weight)

    @cache
    def saved(strength: Strength) -> float:
        """Of the Poisson deviance."""
        return _total(taken_s * np.log(found := factors(strength)) - expected_s * (found - 1))

    def merit(strength: Strength) -> float:
        doublings = [math.log2(new / old) for new, old in zip(strength[:3], default[:3], strict=True) if new != old]
        return saved(strength) / lump_s - min(c.DOUBT * sum(value**2 for value in doublings), c.MOST_DOUBT)

    best = default if default.memory_s in memories else default._replace(memory_s=memories[0])
    while (better := max(_steps_from(best, choices), key=merit)) != best:
        best = better
    deviance = _total(taken_s * np.log((taken_s + 0.5) / (expected_s + 0.5)) - taken_s + expected_s)
    return best._replace(gain=saved(best) / max(deviance, lump_s)), factors(best)


def _error(rows: Rows) -> float:
    missed_s = _total(np.abs(rows.taken_s - rows.expected_s)) + c.DEFAULT_ERROR * c.DEFAULT_ERROR_S
    return missed_s / (_total(rows.taken_s) + c.DEFAULT_ERROR_S)


def _steps_from(strength: Strength, choices: Sequence[Sequence[float]]) -> Iterator[Strength]:
    """Itself, the layer switched off, and the strengths with the next prior, memory or weight either way."""
    yield from (strength, strength._replace(prior_s=choices[0][-1]))
    for name, values in zip(Strength._fields, choices, strict=False):
        at = values.index(getattr(strength, name))
        yield from (strength._replace(**{name: value}) for value in values[max(at - 1, 0) : at + 2])


def _total(values: Array) -> float:
    return float(values.sum(dtype=np.float64))
