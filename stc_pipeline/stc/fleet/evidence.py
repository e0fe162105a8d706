"""A day's evidence as the model takes it: seconds and metres of driving, and how many vehicles bear them out."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from stc_pipeline.core.compiled import Array
from stc_pipeline.stc.fleet.constants import LONE_STOP_S, REPORT_WEIGHT
from stc_pipeline.stc.fleet.places import Places
from stc_pipeline.stc.fleet.sums import Sums, add_up


class Evidence(NamedTuple):
    segment: Array
    interval: Array
    fold: Array
    time_s: Array
    distance_m: Array
    n_passes: Array
    """A pass that spans several intervals is shared among them."""
    n_vehicles: Array
    """Those that made the passes."""
    n_reports: Array
    """Vehicles that reported a speed."""

    def only(self, is_kept: Array) -> "Evidence":
        is_all = is_kept.dtype == bool and is_kept.all()
        return self if is_all else Evidence(*(values[is_kept] for values in self))


def evidence_of(table: Mapping[str, Array]) -> Evidence:
    """From the columns of probe_evidence."""
    trust = table["pass_weight"] / np.maximum(table["n_passes"], 1e-9)
    time_s = trust * table["pass_time_s"] + REPORT_WEIGHT * table["report_time_s"]
    distance_m = trust * table["pass_distance_m"] + REPORT_WEIGHT * table["report_distance_m"]
    n_reports = table["n_reports"] * (table["report_time_s"] > 0)
    counts = table["n_passes"], table["n_vehicles"], n_reports
    return Evidence(table["segment"], table["interval"], table["fold"], time_s, distance_m, *counts).only(time_s > 0)


def merged(evidence: Evidence) -> Evidence:
    """Rows of one cell that follow each other become one, whatever their folds."""
    is_first = (np.diff(evidence.segment, prepend=-1) != 0) | (np.diff(evidence.interval, prepend=-1) != 0)
    cell = np.cumsum(is_first) - 1
    sums = (np.bincount(cell, values).astype(np.float32) for values in evidence[3:])
    return Evidence(*(values[is_first] for values in evidence[:3]), *sums)


def joined(parts: Iterable[Evidence]) -> Evidence:
    return Evidence(*map(np.concatenate, zip(*parts, strict=True)))


class Cells(NamedTuple):
    """The evidence by stretch and interval."""

    sums: Sums
    """Seconds taken, and the seconds that the same distance usually takes."""
    n_witnesses: Array
    """Vehicles, of which one that stays alone for several intervals counts once in all."""
    n_passes: Array
    of_row: Array


def cells_of(places: Places, evidence: Evidence, usual_s: Array) -> Cells:
    stretch = places.stretch[evidence.segment]
    sums, of_row = add_up(stretch, evidence.interval, evidence.time_s, usual_s, len(places.pass_m))
    pieces, piece = add_up(evidence.segment, evidence.interval, evidence.n_vehicles, evidence.n_passes, len(places))
    vehicles, passes = pieces.found[piece], pieces.expected[piece]
    # A vehicle whose records are too far apart to be followed has reports, but no passes.
    reports = np.bincount(piece, evidence.n_reports).astype(np.float32)[piece]
    vehicles, passes = (np.where(passes > 0, count, reports) for count in (vehicles, passes))
    # The same vehicles drive along a stretch, so it has as many as its fullest segment.
    n_witnesses, n_passes = np.zeros((2, len(sums.at)), np.float32)
    np.maximum.at(n_passes, of_row, passes)
    np.maximum.at(n_witnesses, of_row, np.maximum(vehicles - 1, 0) + np.minimum(np.minimum(vehicles, passes), 1))
    return Cells(sums, n_witnesses, n_passes, of_row)


def without_lone_stops(evidence: Evidence, usual_s: Array, cells: Cells) -> Array:
    """Each row's seconds, with a cell's delay beyond LONE_STOP_S a vehicle counted by its logarithm.

    Drivers stop for reasons of their own. Such stops lengthen real journeys, but one of them must not slow a road.
    """
    allowed_s = LONE_STOP_S * np.maximum(np.maximum(cells.n_witnesses, cells.n_passes), 1e-3)
    beyond_s = np.maximum(cells.sums.found - cells.sums.expected - allowed_s, 0)
    cut_s = beyond_s - allowed_s * np.log1p(beyond_s / allowed_s)
    delay_s = np.maximum(evidence.time_s - usual_s, 0)
    share = cut_s / np.maximum(np.bincount(cells.of_row, delay_s, len(cut_s)), 1e-9)
    return np.asarray(evidence.time_s - delay_s * share[cells.of_row], np.float32)
