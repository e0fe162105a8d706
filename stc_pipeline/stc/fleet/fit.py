"""Choose each layer's strength, from the top down, by how well it predicts each fold of the fleet from the others.

The roads are copied once for each fold. A copy has the history and the other folds' driving, and is judged on its own
fold's. So one run of the ordinary ladder does all five trials.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple, TypeVar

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
    trials = _set_up_trials(places, days, evidence, revealed, starts_s, interval_s)
    all_day = _fit_all_day(trials)
    usual = all_day | _fit_time_of_day(trials, all_day)
    hindsight = usual | _fit_today(trials, usual)
    return {None: hindsight} | _fit_forecasts(trials, hindsight)


class _Trials(NamedTuple):
    """The five trials side by side. Each has a copy of the sampled roads, and its own numbers for their segments."""

    roads: Places
    held_out: Evidence
    """The free driving of each copy's own fold, which is to be predicted."""
    others: Evidence
    """That of the other folds."""
    revealed: Evidence
    """All the driving of the other folds, as it became known."""
    earlier: History
    with_others: History
    """The earlier days, and the other folds' driving of today."""
    misplaced: Array
    starts_s: Array
    interval_s: int


def _set_up_trials(
    places: Places,
    days: Iterable[tuple[DaySums, bool]],
    evidence: Evidence,
    revealed: Evidence,
    starts_s: Array,
    interval_s: int,
) -> _Trials:
    segments = sample_of(places, np.bincount(evidence.segment, minlength=len(places)))
    number = np.full(len(places), -1, np.int32)
    number[segments] = np.arange(n := len(segments))
    sample, roads = copies(places, segments, 1), copies(places, segments, c.N_FOLDS)
    history = add_days(sample, ((_within(day, number), is_alike) for day, is_alike in days))
    free, misplaced = _free_driving(sample, history, _within(evidence, number), starts_s, interval_s)
    held_out, others = free._replace(segment=free.fold.astype(np.int32) * n + free.segment), _in_other_copies(free, n)
    earlier = History(*(np.concatenate([values] * c.N_FOLDS) for values in history))
    slot = starts_s[others.interval] // c.SLOT_S
    today = DaySums(others.segment, slot, others.time_s, others.distance_m, 0 * others.time_s)
    with_others = add_days(roads, [(today, True)], earlier)
    in_time = _in_other_copies(_within(revealed.only(revealed.interval < len(starts_s)), number), n)
    return _Trials(roads, held_out, others, in_time, earlier, with_others, misplaced, starts_s, interval_s)


def _free_driving(
    places: Places, history: History, evidence: Evidence, starts_s: Array, interval_s: int
) -> tuple[Evidence, Array]:
    """The evidence without what was driven in jams, and `_misplaced` for each of its rows."""
    with_today = add_days(places, [(day_sums(places, evidence, starts_s, interval_s), True)], history)
    found, rows = new_day(places, learn_usual(places, with_today, DEFAULTS), starts_s, interval_s, True).sort(evidence)
    return evidence._replace(time_s=found.free_s, distance_m=found.free_m), _misplaced(places, rows)


def _fit_all_day(trials: _Trials) -> dict[str, Strength]:
    roads, history, held_out = trials.roads, trials.with_others, trials.held_out
    asked = _rows(held_out, 0 * held_out.interval, roads.free_pace[held_out.segment])
    return _fit_window(Window(roads, DAY_S), ALWAYS, all_day_rows(roads, history.time_s, history.distance_m), asked)[0]


def _fit_time_of_day(trials: _Trials, above: Strengths) -> dict[str, Strength]:
    roads, history, held_out = trials.roads, trials.with_others, trials.held_out
    pace = usual_pace(roads, history.time_s, history.distance_m, above)
    asked = _rows(held_out, trials.starts_s[held_out.interval] // c.SLOT_S, pace[held_out.segment])
    return _fit_window(Window(roads, c.SLOT_S), CLOCK, clock_rows(history, pace), asked)[0]


def _fit_today(trials: _Trials, above: Strengths) -> dict[str, Strength]:
    """Today's layers with the whole day in view."""
    usual = learn_usual(trials.roads, trials.with_others, above)
    day = new_day(trials.roads, usual, trials.starts_s, trials.interval_s, looks_ahead=True)
    given, asked = (_rows(some, some.interval, day.pace_of(some)) for some in (trials.others, trials.held_out))
    return _fit_window(day.window, TODAY, given, asked, trials.misplaced)[0]


def _fit_forecasts(trials: _Trials, hindsight: dict[str, Strength]) -> dict[int | None, Strengths]:
    """Today's layers once more for each lead time, from only what was known that long before."""
    leads_s, held_out = lead_times(trials.interval_s), trials.held_out
    if not trials.earlier.time_s.any():  # today's layers would be fitted to stand in for the missing history
        defaults = {name: DEFAULTS[name]._replace(error=found.error) for name, found in hindsight.items()}
        return dict.fromkeys(leads_s, defaults)
    usual = learn_usual(trials.roads, trials.earlier, hindsight)
    day = new_day(trials.roads, usual, trials.starts_s, trials.interval_s, looks_ahead=False)
    given, asked = day.sort(trials.revealed)[1], _rows(held_out, held_out.interval, day.pace_of(held_out))
    leads = [lead_s // trials.interval_s for lead_s in leads_s]
    by_lead = _fit_window(day.window, TODAY, given, asked, trials.misplaced, leads)
    return {lead_s: hindsight | strengths for lead_s, strengths in zip(leads_s, by_lead, strict=True)}


def _rows(evidence: Evidence, at: Array, pace: Array) -> Rows:
    return Rows(evidence.segment, at, evidence.time_s, evidence.distance_m * pace)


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
    def faded_sums(memory_s: float) -> tuple[Array, Array]:
        return faded(sums, window.fading(memory_s), window.group(layer)[asked.segment], asked.at)

    def factors(strength: Strength) -> Array:
        weight = strength.weight * window.fading(strength.memory_s).decay ** lead
        return factor(*faded_sums(strength.memory_s), strength.prior_s, weight)

    @cache
    def saved(strength: Strength) -> float:
        """Of the Poisson deviance."""
        return _total(taken_s * np.log(found := factors(strength)) - expected_s * (found - 1))

    def merit(strength: Strength) -> float:
        doublings = [math.log2(new / old) for new, old in zip(strength[:3], default[:3], strict=True) if new != old]
        penalty = c.PRIOR_PENALTY * sum(value**2 for value in doublings)
        return saved(strength) / lump_s - min(penalty, c.MOST_PRIOR_PENALTY)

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
