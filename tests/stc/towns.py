"""Made-up places and driving, for the tests of the fleet's estimator."""

import numpy as np

from stc_pipeline.stc.fleet.evidence import Evidence
from stc_pipeline.stc.fleet.history import add_days, day_sums, learn_usual
from stc_pipeline.stc.fleet.ladder import DEFAULTS
from stc_pipeline.stc.fleet.places import Joins, Places
from stc_pipeline.stc.fleet.predict import new_day, predict, summarise_evidence

STARTS_S = np.arange(0, 86400, 300)
COARSE = ("road_type", "junction", "type_and_junction", "district", "fast_or_slow", "tile", "street")
FREE_KMH = 36.0


def ring(n_stretches):
    """Stretches of two segments, each of 100 m and 10 s. The coarse groups halve them in unrelated ways."""
    segment = np.arange(2 * n_stretches, dtype=np.int32)
    stretch, ones = segment // 2, np.ones(len(segment), np.float32)
    groups = {name: (stretch >> bit) & 1 for bit, name in enumerate(COARSE)}
    groups |= {"city": 0 * segment, "stretch": stretch, "segment": segment}
    return Places(100 * ones, 50 * ones, 0.1 * ones, groups, Joins(segment[1::2], np.roll(segment[::2], -1)))


def passes(segment, interval, time_s, n_vehicles=1, fold=0, share=1.0):
    """`time_s` is of each vehicle. `share` is the part of its pass that lies in the interval."""
    segment, interval, fold, time_s, n = (
        values.ravel() for values in np.broadcast_arrays(segment, interval, fold, time_s, n_vehicles)
    )
    n = n.astype(np.float32)
    whole = (values.astype(np.int32) for values in (segment, interval, fold))
    return Evidence(*whole, (n * time_s).astype(np.float32), 100 * n * share, n * share, n, 0 * n)


def joined(*parts):
    return Evidence(*map(np.concatenate, zip(*parts, strict=True)))


NOTHING = passes([], [], [])


def as_days(places, days, is_alike=True):
    return [(day_sums(places, day, STARTS_S, 300), is_alike) for day in days]


def summary_of(places, today, days=(), strengths=DEFAULTS, looks_ahead=True, is_alike=True, interval_s=300):
    usual = learn_usual(places, add_days(places, as_days(places, days, is_alike)), strengths)
    return summarise_evidence(
        new_day(places, usual, STARTS_S * interval_s // 300, interval_s, looks_ahead), today, strengths
    )


def speeds(places, today, days=(), strengths=DEFAULTS, **options):
    every = np.arange(len(STARTS_S))
    return predict(
        summary_of(places, today, days, strengths, **options), strengths, np.arange(len(places)), every, every
    )
